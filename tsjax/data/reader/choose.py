"""Which of a table's series are the yield curve."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from fnmatch import fnmatchcase

from tsjax.data.maturities import fold, maturity_label, parse_maturity
from tsjax.data.reader.meaning import Series
from tsjax.data.reader.options import Options, listed
from tsjax.data.reader.sheet import NoYields, letter, shown, some
from tsjax.data.svensson import REQUIRED_PARAMETERS
from tsjax.errors import InputError

_ZERO_COUPON = ("zero", "annual", "semiannual")


def choose(series: list[Series], options: Options, notes: list[str]) -> list[Series]:
    """Series of yields with distinct maturities, or else the parameters of a Svensson curve."""
    asked = options.columns is not None
    chosen = _asked_for(series, options.columns) if asked else _yields(series)
    parameters = [each for each in (chosen if asked else series) if each.meaning.parameter]
    lacking = not chosen or set(options.curve_years or ()) - {s.meaning.maturity for s in chosen}
    if (asked or lacking) and {s.meaning.parameter for s in parameters} >= REQUIRED_PARAMETERS:
        chosen = parameters
    else:
        _require_maturities(chosen)

    left_out = defaultdict(list)
    taken = {each.first_cell for each in chosen}
    for each in series:
        if each.first_cell not in taken:
            left_out[_reason(each, options)].append(shown(each.name))
    lists = [f"{reason}: {some(names, 4)}" for reason, names in left_out.items()]
    if not chosen:
        raise NoYields(
            f"No column holds yields of a known maturity ({'; '.join(lists)}). Head the columns "
            "like 3M and 10Y, or say which to read, as in --columns 'B=3M,C=10Y'."
        )
    notes.extend(f"Left out, {each} (--columns)." for each in lists)
    _require_distinct(chosen)
    return chosen


def _yields(series: list[Series]) -> list[Series]:
    """Nominal yields rather than real ones, and zero-coupon yields rather than par yields."""
    known = [each for each in series if each.meaning.maturity]
    chosen = [each for each in known if each.meaning.kind == "yields"]
    chosen = chosen or [each for each in known if each.meaning.kind == "real yields"]
    zeros = {each.meaning.maturity for each in chosen if each.meaning.quote in _ZERO_COUPON}
    pars = [each for each in chosen if (each.meaning.quote or "").startswith("par")]
    if any(each.meaning.maturity in zeros for each in pars):
        return [each for each in chosen if not (each.meaning.quote or "").startswith("par")]
    return chosen


def _reason(series: Series, options: Options) -> str:
    if options.columns is not None:
        return "not asked for"
    if series.meaning.kind != "yields":
        return series.meaning.kind
    return "other yields of the same curve" if series.meaning.maturity else "no maturity"


def _asked_for(series: list[Series], columns: str | Sequence[str] | None) -> list[Series]:
    """Series by heading, pattern or letter, each perhaps with a maturity: "SVENY*", "B=3M"."""
    items = listed(columns)
    if isinstance(columns, str):  # a list, unless the commas are those of one heading
        whole = _matches(series, columns) or _matches(series, columns.rpartition("=")[0])
        items = [columns] if whole else columns.split(",")
    chosen: dict[tuple[int, int], Series] = {}
    for item in items:
        name, maturity = str(item), None
        if "=" in name and not _matches(series, name):
            name, _, label = name.rpartition("=")
            maturity = parse_maturity(label)
        if not (found := _matches(series, name)):
            raise NoYields(
                f"No column is called {name!r}. Give --columns letters, or names from "
                f"{some([shown(each.name) for each in series], 12)}."
            )
        usable = [each for each in found if each.meaning.maturity or each.meaning.parameter]
        for each in usable or found:
            meaning = dataclasses.replace(each.meaning, maturity=maturity or each.meaning.maturity)
            chosen[each.first_cell] = dataclasses.replace(each, meaning=meaning)
    return list(chosen.values())


def _matches(series: list[Series], name: str) -> list[Series]:
    pattern = fold(name).replace("[", "[[]")
    by_heading = [
        each
        for each in series
        if any(fnmatchcase(fold(text), pattern) for text in (each.name, *each.headings))
    ]
    return by_heading or [each for each in series if letter(each.column) == name.strip()]


def _require_maturities(chosen: list[Series]) -> None:
    for each in chosen:
        if not each.meaning.maturity:
            raise InputError(
                f"The maturity of {shown(each.name)} is not known. Give it in --columns, as in "
                f"{shown(f'{each.name}=10Y')}."
            )


def _require_distinct(chosen: list[Series]) -> None:
    seen: dict[str, Series] = {}
    for each in chosen:
        label = each.meaning.parameter or maturity_label(each.meaning.maturity or 0)
        first = seen.setdefault(label, each)
        if first is not each:
            names = [
                shown(s.name) + (f" ({letter(s.column)})" if first.column != each.column else "")
                for s in (first, each)
            ]
            raise InputError(
                f"Two columns hold {label}: {' and '.join(names)}. Say which to read with "
                "--columns, which takes names, letters or patterns such as '*spot*'."
            )
