"""The numbers of the chosen series, in decimals."""

import dataclasses
import re

import numpy as np
import pandas as pd

from tsjax.data.grid import to_dates
from tsjax.data.maturities import maturity_label
from tsjax.data.quotes import Quote
from tsjax.data.reader.layout import Layout
from tsjax.data.reader.meaning import Series
from tsjax.data.reader.numbers import is_sentinel, parse_numbers
from tsjax.data.reader.options import Options, listed
from tsjax.data.reader.sheet import NoYields, check_size, shown, some
from tsjax.data.svensson import svensson_yields
from tsjax.data.units import (
    Units,
    evidently_decimals,
    infer_units,
    scale_of,
    too_large_for_decimals,
)
from tsjax.errors import InputError

_SVENSSON_YEARS = [float(years) for years in range(1, 11)]


@dataclasses.dataclass(frozen=True)
class Quoted:
    """Yields in decimals by date and years to maturity, and how each maturity is quoted."""

    frame: pd.DataFrame
    quotes: dict[float, Quote | None]


def read_values(layout: Layout, chosen: list[Series], options: Options, notes: list[str]) -> Quoted:
    """Parse the cells of each series, and scale them to decimals."""
    stated = [_stated_units(layout, each) for each in chosen]
    frame = _numbers(layout, chosen, options, "bp" in (options.units, *stated), notes)
    quotes: dict[float, Quote | None]
    if chosen[0].meaning.parameter:
        frame.columns = [each.meaning.parameter for each in chosen]
        years = options.curve_years or _SVENSSON_YEARS
        stated = [stated[frame.columns.get_loc("beta0")]] * len(years)
        frame, quotes = svensson_yields(frame, years), dict.fromkeys(years, "zero")
        notes.append(
            "Maturities: any, from the parameters of a Svensson curve (--maturities). Beyond the "
            "bonds that it was fitted to, such a curve is an extrapolation."
        )
    else:
        quotes = {each.meaning.maturity or 0.0: each.meaning.quote for each in chosen}
        frame.columns = list(quotes)
        pairs = [(s.name, maturity_label(years)) for s, years in zip(chosen, quotes, strict=True)]
        if renamed := [f"{shown(name)} is {label}" for name, label in pairs if name != label]:
            notes.append(f"Columns: {some(renamed, 4)}.")
        if chosen[0].meaning.kind != "yields":
            notes.append(f"Check: the columns read are headed as {chosen[0].meaning.kind}.")
    if frame.isna().all(axis=None):
        raise NoYields("Every yield in it is missing. Check that the export has data.")
    if options.units is None and _is_signed_by_us(layout, chosen):
        notes.append("Units: percent, as in every file that tsjax writes (--units).")
        frame = frame / scale_of("percent")
    else:
        frame = frame / [scale_of(each) for each in _units(frame, stated, options.units, notes)]
    _note_outliers(frame, notes)
    return Quoted(frame.sort_index(axis=1), quotes)


def _numbers(
    layout: Layout, chosen: list[Series], options: Options, in_bp: bool, notes: list[str]
) -> pd.DataFrame:
    sheet, missing = layout.sheet, [str(mark) for mark in listed(options.missing)]
    days, slots = np.unique(layout.days, return_inverse=True)
    check_size(rows=len(days), columns=len(chosen))
    table = np.full((len(days), len(chosen)), np.nan)
    sentinels: set[float] = set()
    for index, series in enumerate(chosen):
        rows = layout.rows[series.positions]
        cells = sheet.cells[rows, series.column]
        numbers = parse_numbers(cells, missing)
        if in_bp:
            numbers[_maybe_thousands(cells)] = np.inf
        if (bad := np.flatnonzero(np.isinf(numbers))).size:
            raise InputError(
                f"{shown(cells[bad[0]])} at {sheet.place(rows[bad[0]], series.column)} "
                f"({shown(series.name)}) is not a finite number. Correct it or, if it marks a "
                "missing yield, name it with --missing."
            )
        large = np.unique(numbers[np.abs(numbers) >= 99]).tolist()
        sentinels.update(number for number in large if is_sentinel(number, in_bp))
        numbers[np.isin(numbers, list(sentinels))] = np.nan
        present = ~np.isnan(numbers)
        _require_distinct_dates(layout, series.positions[present])
        table[slots[series.positions[present]], index] = numbers[present]
    if sentinels:
        notes.append(f"Missing: {some([f'{mark:.12g}' for mark in sorted(sentinels)])}.")
    return pd.DataFrame(table, index=to_dates(days))


def _maybe_thousands(cells: np.ndarray) -> list[int]:
    """Cells such as 1,050, unless others show that the comma is a decimal mark."""
    commas = [index for index, cell in enumerate(cells) if "," in cell]
    return commas if all(re.fullmatch(r"[1-9],\d{3}", cells[i]) for i in commas) else []


def _require_distinct_dates(layout: Layout, positions: np.ndarray) -> None:
    days = pd.Index(layout.days[positions])
    if days.has_duplicates:
        day = days[days.duplicated()][0]
        first, second = map(layout.sheet.row_name, layout.rows[positions[days == day][:2]])
        raise InputError(
            f"Duplicate date: {np.datetime64(int(day), 'D')} is in both {first} and {second}. "
            "Remove one of them."
        )


def _stated_units(layout: Layout, series: Series) -> Units | None:
    """The units written in the cells or the headings of a series."""
    text = "\n".join(layout.sheet.cells[layout.rows[series.positions], series.column])
    if "%" in text or "\N{FULLWIDTH PERCENT SIGN}" in text:
        return "percent"
    if "bp" in text:
        return "bp"
    return series.meaning.units


def _is_signed_by_us(layout: Layout, chosen: list[Series]) -> bool:
    """Whether `write_yields` marked the file as percent: its header, and a sign on each number."""
    cells = layout.sheet.cells
    labels = [maturity_label(each.meaning.maturity or 0) for each in chosen]
    if cells[0, 0] != "date" or [each.name for each in chosen] != labels:
        return False
    signs = set()
    for cell in cells[1:, 1:].flat:
        if cell[:1] not in "+-":
            return False
        signs.add(cell[:1])
    return "+" in signs


def _units(
    frame: pd.DataFrame, stated: list[Units | None], asked: Units | None, notes: list[str]
) -> list[Units]:
    """The units of each column: as asked, as stated, or the only ones that are credible."""
    span = f"{frame.min(axis=None):.6g} to {frame.max(axis=None):.6g}"
    if asked == "decimal" and too_large_for_decimals(frame):
        raise InputError(
            f"Its yields run from {span}, too large for --units decimal, in which 1 is 100%. If "
            "they are in percent, pass --units percent."
        )
    if asked:
        notes.append(f"Units: {asked}, as asked.")
        return [asked] * len(stated)
    kinds = sorted(set(filter(None, stated)))
    for kind in kinds:
        part = frame.loc[:, [units == kind for units in stated]]
        if _contradicts(part, kind):
            raise InputError(
                f"It gives its units as {kind}, but yields from {span} do not look it. Pass "
                "--units percent, --units decimal or --units bp."
            )
    unstated = frame.loc[:, [units is None for units in stated]]
    rest = infer_units(unstated) or (kinds[0] if len(kinds) == 1 else None)
    if rest is None and unstated.notna().any(axis=None):
        raise InputError(
            f"It does not give its units, and yields from {span} could be percent or "
            + (
                "basis points. Pass --units percent or --units bp."
                if too_large_for_decimals(unstated)
                else "decimals. Pass --units percent if 0.05 means 0.05%, or --units decimal if 5%."
            )
        )
    units = [each or rest or "percent" for each in stated]
    reason = "as the file says" if set(units) == set(kinds) else f"judging by values from {span}"
    notes.append(f"Units: {' and '.join(sorted(set(units)))}, {reason} (--units).")
    return units


def _contradicts(frame: pd.DataFrame, units: Units) -> bool:
    """Whether numbers belie their units, as cells that Excel shows in percent do a "%" title."""
    if units == "percent":
        return evidently_decimals(frame)
    return too_large_for_decimals(frame) if units == "decimal" else frame.abs().max(axis=None) < 20


def _note_outliers(frame: pd.DataFrame, notes: list[str]) -> None:
    sizes = np.abs(frame.to_numpy())
    far = np.argwhere(sizes > max(0.5, 10 * np.nanmedian(sizes)))
    if far.size:
        row, column = far[0]
        notes.append(
            f"Check: {frame.iat[row, column]:.2%} at {maturity_label(frame.columns[column])} on "
            f"{frame.index[row].date()} is far from the other yields ({len(far)} such in all). It "
            "is kept; if it marks a missing yield, name it with --missing."
        )
