"""The series of a table with one row for each date and maturity."""

import dataclasses
import re

import numpy as np
import pandas as pd

from tsjax.data.maturities import fold
from tsjax.data.reader.codes import look_up
from tsjax.data.reader.dates import split_date
from tsjax.data.reader.layout import Layout
from tsjax.data.reader.meaning import (
    MATURITY_HEADING,
    Series,
    bare_maturities,
    bare_number,
    describe,
    spelled_maturity,
)
from tsjax.data.reader.options import Options
from tsjax.data.reader.sheet import MAX_COLUMNS, letter

_VALUE_HEADING = re.compile(
    r"\b(value|yields?|rates?|zero|spot|par|forward|wert|rendite|valeur|taux|valor|tasa|valore)\b"
)
_MATURITY_HEADING = re.compile(rf"{MATURITY_HEADING}|^(years|months|days)$")


def long_series(
    layout: Layout, names: list[str], options: Options, notes: list[str]
) -> list[Series]:
    """One series for each key and column of values, or none if the table is not long."""
    cells, titles = layout.sheet.cells, [*layout.titles, *names[:-1]]
    header = cells[layout.header_rows[0]] if layout.header_rows else [""] * cells.shape[1]
    most_a_date = np.unique(layout.days, return_counts=True)[1].max()
    labels = {}  # for each column that could be part of a key: its codes and distinct texts
    for column in layout.columns:
        codes, texts = pd.factorize(layout.body(column))
        if column in layout.numeric and not _MATURITY_HEADING.search(fold(header[column])):
            # Unheaded maturities show as the one set of numbers that every date runs through.
            if len(layout.numeric) != 2 or not 1 < len(texts) == most_a_date <= len(codes) / 2:
                continue
            if _VALUE_HEADING.search(fold(header[column])) or not all(map(bare_number, texts)):
                continue
        if len(texts) <= MAX_COLUMNS and not all(map(split_date, filter(None, texts))):
            labels[column] = codes, texts
    keys = [j for j, (_, texts) in labels.items() if any(map(_names_a_series, texts))]
    numbered = next((j for j in labels if _holds_bare(labels[j][1], header[j])), None)
    if numbered is not None:
        keys = [numbered, *(j for j in keys if j != numbered)]
    values = [j for j in layout.numeric if j not in labels and not _counts_rows(layout, j)]
    values = [j for j in values if _VALUE_HEADING.search(fold(header[j]))] or values
    if not keys or not values:
        return []

    group = _groups(layout.days, {j: codes for j, (codes, _) in labels.items()}, keys)
    years = {}
    if numbered is not None and (bare := list(filter(bare_number, labels[numbered][1]))):
        found = bare_maturities(bare, header[numbered], titles, options.maturity_unit, notes)
        years = dict(zip(bare, found, strict=True))
    # Text that is the same all down the table, such as a unit, is as good as a title.
    titles += [texts[0] for j, (_, texts) in labels.items() if len(texts) == 1 and j not in keys]
    order = np.argsort(group, kind="stable")
    series = []
    for positions in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        key = list(cells[layout.rows[positions[0]], keys])
        for column in values:
            heading = header[column] or letter(column)
            headings = [*filter(None, key), heading]
            meaning = describe(headings, titles)
            if key[0] in years:
                meaning = dataclasses.replace(meaning, maturity=years[key[0]])
            name = key[0] if look_up(key[0]) else " ".join(filter(None, key))
            name = f"{name} {heading}" if len(values) > 1 else name
            series.append(Series(name, headings, meaning, column, positions))
    notes.append(
        f"Layout: long, with series named in {', '.join(map(layout.sheet.column_name, keys))} "
        f"and values in {', '.join(map(layout.sheet.column_name, values))}."
    )
    return series


def _names_a_series(text: str) -> bool:
    return bool(look_up(text) or spelled_maturity(text))


def _holds_bare(texts: np.ndarray, heading: str) -> bool:
    """Whether a column gives maturities without a unit, as in 0.25 or Y10."""
    some_or_all = any if _MATURITY_HEADING.search(fold(heading)) else all
    return some_or_all(map(bare_number, texts))


def _counts_rows(layout: Layout, column: int) -> bool:
    head = layout.body(column)[:100]
    return all(map(str.isdecimal, head)) and set(np.diff(list(map(float, head)))) == {1}


def _groups(days: np.ndarray, codes: dict[int, np.ndarray], keys: list[int]) -> np.ndarray:
    """Number the rows by series, adding to `keys` any column needed to tell series apart."""

    def refined(group: np.ndarray, column: int) -> np.ndarray:
        return pd.factorize(group * (codes[column].max() + 1) + codes[column])[0]

    def repeats(group: np.ndarray) -> int:
        return len(days) - len(pd.unique((days - days.min()) * (group.max() + 1) + group))

    group = np.zeros(len(days), dtype=np.int64)
    for column in keys:
        group = refined(group, column)
    while (left := repeats(group)) and (others := [j for j in codes if j not in keys]):
        fewest, column = min((repeats(refined(group, j)), j) for j in others)
        if fewest > left / 2:  # a flag that differs between duplicate rows is no key
            break
        keys.append(column)
        group = refined(group, column)
    return group
