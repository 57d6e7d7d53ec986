"""The series of a table with one row for each date and maturity."""

import dataclasses
import re

import numpy as np
import pandas as pd

from tsjax.data.maturities import fold
from tsjax.data.reader.codes import look_up, parameter_names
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
    r"|ytm\b|收益率"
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
        # A "long-term rate" is no term, as it changes while the dates do not repeat.
        term = _MATURITY_HEADING.search(fold(header[column])) and not most_a_date == 1 < len(texts)
        if column in layout.numeric and not term:
            continue
        # A legend beside the table has each entry once, where a key has it for every date.
        legend = most_a_date < len(codes) and len({*texts} - {""}) == np.sum(texts[codes] != "")
        if len(texts) <= MAX_COLUMNS and not (legend or all(map(split_date, filter(None, texts)))):
            labels[column] = codes, texts
    spelled_out = parameter_names(text for _, texts in labels.values() for text in texts)
    keys = [j for j, (_, texts) in labels.items() if any(map(_names_a_series, texts))]
    numbered = [j for j in labels if _holds_bare(labels[j][1], header[j])][:1]
    if not (keys := list(dict.fromkeys(numbered + keys))):
        keys = [j for j in layout.columns if _identifies(layout, j, header[j])][:1]
        labels |= {j: pd.factorize(layout.body(j)) for j in keys}
        numbered = [j for j in keys if _holds_bare(labels[j][1], header[j])]
    values = [j for j in layout.numeric if j not in labels and not _counts_rows(layout, j)]
    wanted = re.compile("price|discount") if options.quote == "price" else _VALUE_HEADING
    values = [j for j in values if wanted.search(fold(header[j]))] or values
    if not keys or not values:
        return []

    group = _groups(layout.days, {j: codes for j, (codes, _) in labels.items()}, keys)
    if len(values) > 1:  # what never changes within a series, such as its tenor, is no yield
        moves = {j: pd.Series(layout.body(j)).groupby(group).nunique().max() > 1 for j in values}
        values = [j for j in values if moves[j] and header[j]] or values
    years = {}
    if numbered and (bare := list(filter(bare_number, labels[keys[0]][1]))):
        found = bare_maturities(bare, header[keys[0]], titles, options, notes)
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
            meaning = describe([spelled_out.get(text, text) for text in headings], titles)
            if key[0] in years:
                meaning = dataclasses.replace(meaning, maturity=years[key[0]])
            name = key[0] if look_up(key[0]) else " ".join(filter(None, key))
            name = f"{name} {heading}" if len(values) > 1 else name
            series.append(Series(name, headings, column, positions, **vars(meaning)))
    notes.append(
        f"Layout: long, with series named in {', '.join(map(layout.sheet.column_name, keys))} "
        f"and values in {', '.join(map(layout.sheet.column_name, values))}."
    )
    return series


def _names_a_series(text: str) -> bool:
    return bool(look_up(text) or spelled_maturity(text))


def _identifies(layout: Layout, column: int, heading: str) -> bool:
    """Whether a column is one short list, of names or maturities, that every date draws on."""
    cells, most_a_date = layout.body(column), np.unique(layout.days, return_counts=True)[1].max()
    short = 1 < len(set(cells)) == most_a_date <= len(cells) / 2
    yields = column in layout.numeric and _VALUE_HEADING.search(fold(heading))
    return short and not yields and pd.MultiIndex.from_arrays([layout.days, cells]).is_unique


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
