"""The numbers of the chosen series, in decimals."""

import dataclasses
import re

import numpy as np
import pandas as pd

from tsjax.data.grid import to_dates
from tsjax.data.maturities import maturity_label
from tsjax.data.quotes import Quote
from tsjax.data.reader.layout import Layout
from tsjax.data.reader.meaning import Series, titled_kind
from tsjax.data.reader.numbers import is_sentinel, parse_numbers
from tsjax.data.reader.options import Options, listed
from tsjax.data.reader.sheet import NoYields, check_size, shown
from tsjax.data.svensson import svensson_yields
from tsjax.data.units import Units, face_value, refuse_prices, scale_of, settle_units
from tsjax.errors import InputError, some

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
    if chosen[0].parameter:
        frame.columns = [each.parameter for each in chosen]
        years = options.curve_years or _SVENSSON_YEARS
        stated = [stated[frame.columns.get_loc("beta0")]] * len(years)
        quotes = dict.fromkeys(years, chosen[0].quote or "zero")
        frame = svensson_yields(frame, years)
        notes.append(
            "Maturities: any, from the parameters of a Svensson curve (--maturities). Beyond the "
            "bonds that it was fitted to, such a curve is an extrapolation."
        )
    else:
        quotes = {each.maturity or 0.0: each.quote for each in chosen}
        frame.columns = list(quotes)
        pairs = [(s.name, maturity_label(years)) for s, years in zip(chosen, quotes, strict=True)]
        if renamed := [f"{shown(name)} is {label}" for name, label in pairs if name != label]:
            notes.append(f"Columns: {some(renamed, 4)}.")
    if frame.isna().all(axis=None):
        raise NoYields("Every yield in it is missing. Check that the export has data.")
    kinds = {each.kind for each in chosen} - {"yields", "curve parameters"}
    kinds = kinds or {titled_kind(layout.titles) or "yields"}
    if others := kinds - {"yields", "prices" if options.quote == "price" else ""}:
        notes.append(f"Check: the columns read are headed as {' and '.join(sorted(others))}.")
    ours = options.units is None and _is_signed_by_us(layout, chosen)
    if not (ours or options.quote or options.units in ("percent", "bp")):
        refuse_prices(frame, "prices" in kinds, any(stated))
    if options.quote == "price":
        notes.append(f"Units: prices of bonds that pay {face_value(frame):g}.")
        frame = frame / face_value(frame)
    elif ours:
        notes.append("Units: percent, as in every file that tsjax writes (--units).")
        frame = frame / scale_of("percent")
    else:
        if options.units is None and "percent" in stated:
            _require_one_scale(layout, chosen)
        frame = frame / list(map(scale_of, settle_units(frame, stated, options.units, notes)))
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
        rows, cells = layout.rows[series.positions], layout.body(series.column, series.positions)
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


def _require_one_scale(layout: Layout, chosen: list[Series]) -> None:
    """Beside cells that show 4.2%, one that has lost its percent format holds 0.042."""
    cells = np.concatenate([layout.body(each.column, each.positions) for each in chosen])
    if "%" in "".join(cells):
        marked, sizes = np.array(["%" in cell for cell in cells]), np.abs(parse_numbers(cells, []))
        plain = np.flatnonzero(~marked & (sizes > 0) & (sizes < 1))
        if plain.size and np.median(sizes[plain]) < np.nanmedian(sizes[marked]) / 20:
            raise InputError(
                f"Some cells are in percent, but {shown(cells[plain[0]])} is not marked so and may "
                "be a decimal. Give all one format or, if it is in percent, pass --units percent."
            )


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
    text = "\n".join(layout.body(series.column, series.positions))
    if "%" in text or "\N{FULLWIDTH PERCENT SIGN}" in text:
        return "percent"
    return "bp" if "bp" in text else series.units


def _is_signed_by_us(layout: Layout, chosen: list[Series]) -> bool:
    """Whether `write_yields` marked the file as percent: its header, and a sign on each number."""
    cells = layout.sheet.cells
    labels = [maturity_label(each.maturity or 0) for each in chosen]
    if cells[0, 0] != "date" or [each.name for each in chosen] != labels:
        return False
    return {cell[:1] for cell in cells[1:, 1:].flat} - {"", "-"} == {"+"}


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
