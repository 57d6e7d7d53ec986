"""Reading one file, and choosing among its sheets."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from tsjax.data.maturities import fold
from tsjax.data.quotes import COUPONS_A_YEAR
from tsjax.data.reader.choose import choose
from tsjax.data.reader.files import open_sheets
from tsjax.data.reader.layout import find_layout
from tsjax.data.reader.long import long_series
from tsjax.data.reader.options import Options, listed
from tsjax.data.reader.sheet import NoYields, Sheet, shown
from tsjax.data.reader.values import Quoted, read_values
from tsjax.data.reader.wide import wide_series
from tsjax.errors import InputError, some

_SAME_CURVE = 1e-6  # a hundredth of a basis point


def read_file(path: Path, options: Options, notes: list[str]) -> dict[str, Quoted]:
    """The yields in the file, or in each sheet of it that was asked for, by a name for messages."""
    own_notes: list[str] = []
    try:
        sheets = open_sheets(path, options, own_notes)

        def read(name: str, notes: list[str]) -> Quoted:
            try:
                return _read_sheet(sheets[name](), [name, path.stem], options, notes)
            except InputError as error:
                raise type(error)(f"Sheet {shown(name)}: {error}" if name else error) from None

        if "" in sheets:
            found = {str(path): read("", own_notes)}
        elif options.sheet is not None:
            found = {}
            for name in (_find_sheet(list(sheets), wanted) for wanted in listed(options.sheet)):
                own_notes.append(f"Sheet: {shown(name)}, as asked.")
                found[f"{path} ({shown(name)})"] = read(name, own_notes)
        else:
            found = {str(path): _best_sheet(list(sheets), read, own_notes)}
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if "" in sheets and options.sheet is not None:
        own_notes.append("Sheet: --sheet does not apply, as this is not a workbook.")
    notes.extend([f"Read {path}", *(f"  {note}" for note in dict.fromkeys(own_notes))])
    return found


def _read_sheet(sheet: Sheet, names: list[str], options: Options, notes: list[str]) -> Quoted:
    layout = find_layout(sheet, options, notes)
    wide_notes: list[str] = []
    series = wide_series(layout, names, options, wide_notes)
    known = sum(bool(each.maturity or each.parameter) for each in series)
    # A long table has no maturity in its header, but its title may name one.
    repeats = not layout.blocks and len(np.unique(layout.days)) < len(layout.days)
    if known <= repeats and (long := long_series(layout, names, options, notes)):
        series = long
    else:
        notes.extend(wide_notes)
    return read_values(layout, choose(layout, series, options, notes), options, notes)


def _find_sheet(names: list[str], wanted: str | int) -> str:
    """A sheet by its name, its number (in its name, or else counting from 1) or part of a name."""
    text = fold(str(wanted))
    matches = [name for name in names if fold(name) == text]
    if text.isdecimal():
        matches = matches or [name for name in names if re.match(rf"{text}\D", name)]
        matches = matches or [name for i, name in enumerate(names, 1) if i == int(text)]
    else:
        matches = matches or [name for name in names if text in fold(name)]
    if len(matches) != 1:
        raise InputError(
            f"{'Several sheets match' if matches else 'No sheet matches'} --sheet {wanted!r}. "
            f"Choose from {some(list(map(shown, matches or names)), 20)}."
        )
    return matches[0]


def _best_sheet(
    names: list[str], read: Callable[[str, list[str]], Quoted], notes: list[str]
) -> Quoted:
    """The one sheet with yields or, of several that show one curve, the one that goes longest."""
    found: dict[str, Quoted] = {}
    sheet_notes: dict[str, list[str]] = {name: [] for name in names}
    refusals: list[InputError] = []
    for name in names:
        try:
            found[name] = read(name, sheet_notes[name])
        except NoYields as refusal:
            refusals.append(refusal)
        except InputError as error:
            advice = " Or read another sheet with --sheet." if len(names) > 1 else ""
            raise InputError(f"{error}{advice}") from None
    if not found:
        # The longest refusal is that of the sheet which came closest to holding yields.
        none = InputError("It holds no table. Save the yields as a matrix, or as CSV.")
        raise max(refusals, key=lambda error: len(str(error)), default=none)
    zeros = {name: each for name, each in found.items() if "zero" in each.quotes.values()}
    pars = {name for name, each in found.items() if {*COUPONS_A_YEAR} & {*each.quotes.values()}}
    if zeros:
        found = {name: each for name, each in found.items() if name not in pars - set(zeros)}
    best = max(found, key=lambda name: (max(found[name].quotes), found[name].frame.size))
    if not all(_agree(found[best], other) for other in found.values()):
        raise InputError(
            f"Several sheets hold yields: {some(list(map(shown, found)), 20)}. Choose with "
            "--sheet, which can be given more than once to join sheets by date."
        )
    if len(names) > 1:
        others = some([shown(name) for name in names if name != best])
        notes.append(f"Sheet: {shown(best)}, and not {others} (--sheet).")
    notes.extend(sheet_notes[best])
    return found[best]


def _agree(first: Quoted, second: Quoted) -> bool:
    """Whether the second has only dates of the first, and the same yields where they overlap."""
    gaps = (first.frame - second.frame).abs()
    within = second.frame.dropna(how="all").index.isin(first.frame.index).all()
    return bool(within and gaps.max(axis=None) < _SAME_CURVE)
