"""The series of a table with one column a maturity."""

from dataclasses import replace

import numpy as np

from tsjax.data.reader.codes import is_par_table, look_up, parameter_names
from tsjax.data.reader.layout import Layout
from tsjax.data.reader.meaning import (
    Series,
    bare_maturities,
    bare_number,
    describe,
    spelled_maturity,
)
from tsjax.data.reader.numbers import is_number
from tsjax.data.reader.options import Options
from tsjax.data.reader.sheet import letter


def wide_series(
    layout: Layout, names: list[str], options: Options, notes: list[str]
) -> list[Series]:
    """One series for each column that is not blank. `names` are those of the sheet and file."""
    cells, titles = layout.sheet.cells, [*layout.titles, *names[:-1]]
    label_row = _label_row(layout)
    rows = sorted(layout.header_rows, key=lambda row: row != label_row)
    _note_undated_numbers(layout, rows, notes)
    groups = _group_headings(layout, rows)
    spelled_out = parameter_names(cells[rows[0]] if rows else [])
    series = []
    for column in layout.columns:
        positions, over_dates = layout.blocks.get(column, (np.arange(len(layout.rows)), []))
        headings = list(filter(None, (*cells[rows, column], groups.get(column), *over_dates)))
        if headings or layout.body(column).any():
            name = (cells[rows[0], column] if rows else "") or letter(column)
            meaning = describe([spelled_out.get(text, text) for text in headings], titles)
            series.append(Series(name, headings, column, positions, **vars(meaning)))

    bare = [s for s in series if not (s.maturity or s.parameter) and bare_number(s.name)]
    if bare:
        stub = " ".join(filter(None, cells[rows[0], : bare[0].column]))
        labels = [each.name for each in bare]
        years = bare_maturities(labels, stub, titles, options, notes)
        by_column = dict(zip((each.column for each in bare), years, strict=True))
        series = [replace(s, maturity=by_column.get(s.column, s.maturity)) for s in series]

    labelled = [each for each in series if each.maturity]
    if is_par_table([each.name for each in labelled], titles):
        series = [replace(each, quote=each.quote or "par") for each in series]
    if not labelled and (len(layout.numeric) == 1 or options.columns):
        series = [_described_above(each, layout, names) for each in series]
    return series


def _label_row(layout: Layout) -> int | None:
    """The header row that tells the most maturities apart, and the nearest of equals."""

    def score(row: int) -> tuple[int, int, int]:
        texts = layout.sheet.cells[row, layout.numeric]
        coded = set(filter(look_up, texts))
        spelled = coded | set(filter(spelled_maturity, texts))
        bare = set(filter(bare_number, texts)) - coded
        if len(bare) == 1 and row != layout.header_rows[0]:  # such as "Multiplier: 1"
            bare = set()
        return len(spelled) + len(bare), len(spelled), len(coded)

    return max(layout.header_rows, key=score, default=None)


def _group_headings(layout: Layout, header_rows: list[int]) -> dict[int, str]:
    """Headings such as "Spot" and "Forward" that each span the columns to their right."""
    if not header_rows or header_rows[0] == 0:
        return {}
    cells = layout.sheet.cells[header_rows[0] - 1]
    if not 2 <= sum(bool(cells[column]) for column in layout.numeric) < len(layout.numeric):
        return {}
    groups, current = {}, ""
    for column in layout.columns:
        current = cells[column] or current
        if layout.sheet.cells[header_rows[0], column]:
            groups[column] = current
    return groups


def _described_above(series: Series, layout: Layout, names: list[str]) -> Series:
    """A lone column called VALUE takes its meaning from the titles, or else the file's name."""
    if series.column not in layout.numeric or series.kind not in ("yields", "prices"):
        return series
    for texts in (layout.titles, names):
        headings = [series.name, *series.headings, *texts]
        if (meaning := describe(headings, layout.titles)).maturity:
            # Beside a code, titles are free to mention other maturities.
            sources = series.headings if any(map(look_up, texts)) else headings
            return replace(series, headings=sources, **vars(meaning))
    return series


def _note_undated_numbers(layout: Layout, header_rows: list[int], notes: list[str]) -> None:
    """Numbers between the labels and the first date may be yields that have lost their date."""
    for row in header_rows[1:]:
        numbers = set(filter(is_number, layout.sheet.cells[row, layout.numeric]))
        if row > header_rows[0] and not all(map(str.isdecimal, numbers)):
            notes.append(f"Left out, having no date: {layout.sheet.row_name(row)}.")
