"""Which of a table's series are the yield curve."""

import math
import re
from collections import Counter, defaultdict
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from tsjax.data.maturities import fold, maturity_label, parse_maturity
from tsjax.data.quotes import COUPONS_A_YEAR
from tsjax.data.reader.layout import Layout
from tsjax.data.reader.meaning import COMPOUNDED, FREQUENCY_CODE, Series, in_years, maturities_said
from tsjax.data.reader.numbers import parse_numbers
from tsjax.data.reader.options import Options, listed
from tsjax.data.reader.sheet import NoYields, letter, shown
from tsjax.data.svensson import REQUIRED_PARAMETERS
from tsjax.errors import InputError, some

_ZERO_COUPON = ("zero", *COMPOUNDED)


def choose(
    layout: Layout, series: list[Series], options: Options, notes: list[str]
) -> list[Series]:
    """Series of yields with distinct maturities, or else the parameters of a Svensson curve."""
    asked = options.columns is not None
    series = _weigh_words(layout, series, notes)
    chosen = _asked_for(series, options) if asked else _yields(series, options)
    parameters = [each for each in (chosen if asked else series) if each.parameter]
    lacking = not chosen or set(options.curve_years or ()) - {s.maturity for s in chosen}
    if (asked or lacking) and {s.parameter for s in parameters} >= REQUIRED_PARAMETERS:
        chosen = parameters
    else:
        _require_maturities(chosen, series, notes)

    left_out = defaultdict(list)
    taken = {each.first_cell for each in chosen}
    for each in series:
        if each.first_cell not in taken:
            reason = "other yields of the same curve" if each.maturity else "no maturity"
            reason = reason if each.kind == "yields" else each.kind
            left_out["not asked for" if asked else reason].append(shown(each.name))
    lists = [f"{reason}: {some(names, 4)}" for reason, names in left_out.items()]
    if not chosen:
        first = next((each.name for each in series if each.column in layout.numeric), "B")
        raise NoYields(
            f"No column holds yields of a known maturity ({'; '.join(lists)}). If some do, head "
            f"them like 3M and 10Y, or list them, as in --columns {shown(f'{first}=10Y')}."
        )
    notes.extend(f"Left out, {each} (--columns)." for each in lists)
    _require_distinct(chosen)
    return chosen


def _weigh_words(layout: Layout, series: list[Series], notes: list[str]) -> list[Series]:
    """Take for yields a series that one word speaks against, if two things speak for it.

    They are that no other yields have its maturity, that its numbers are like the other yields,
    and that the word has a second meaning, as in "2-Year Note".
    """

    def level(each: Series) -> float:
        """The typical number, or NaN for counts, and for changes, which do not persist."""
        x = parse_numbers(layout.body(each.column, each.positions), [])
        x = x[np.isfinite(x)]
        steady = len(x) > 1 and np.median(np.abs(np.diff(x))) < np.median(np.abs(x)) / 2
        return float(np.median(x)) if steady and (x % 1).any() else np.nan

    known = [each for each in series if each.maturity and each.column in layout.numeric]
    plain = {each.maturity: each for each in known if each.kind == "yields"}
    doubted = [each for each in known if each.kind in ("notes", "prices", "not yields")]
    levels, kept = np.array([level(each) for each in plain.values() if doubted]), {}
    for each in doubted:
        alike = bool((np.abs(level(each) - levels) < np.abs(levels) / 2).any())
        if (each.maturity not in plain) + alike + (each.kind == "notes") >= 2:
            kept[each.first_cell] = replace(each, kind="yields")
            if each.kind != "notes":
                notes.append(f"Check: {shown(each.name)} is read, as it looks like the yields.")
    for each in series:  # text that shares its maturity with numbers only annotates them
        if each.column not in layout.numeric and each.maturity in plain:
            kept[each.first_cell] = replace(each, kind="not yields")
    return [kept.get(each.first_cell, each) for each in series]


def _yields(series: list[Series], options: Options) -> list[Series]:
    """Nominal yields rather than real ones, and zero-coupon yields rather than par yields."""
    known = [each for each in series if each.maturity]
    kinds = ["prices"] * (options.quote == "price")
    kinds += ["yields", "real yields", "inflation rates", "prices"]
    groups = ([each for each in known if each.kind == kind] for kind in kinds)
    chosen: list[Series] = next(filter(None, groups), [])
    zeros = {each.maturity for each in chosen if each.quote in _ZERO_COUPON}
    pars = [each for each in chosen if each.quote in COUPONS_A_YEAR]
    if any(each.maturity in zeros for each in pars):
        return [each for each in chosen if each.quote not in COUPONS_A_YEAR]
    return chosen


def _asked_for(series: list[Series], options: Options) -> list[Series]:
    """Series by heading, pattern or letter, each perhaps with a maturity: "SVENY*", "B=3M"."""
    items = listed(columns := options.columns)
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
        usable = [each for each in found if each.maturity or each.parameter]
        for each in usable or found:
            numbers = re.findall(r"\d+(?:\.\d+)?", each.name)
            if maturity:  # which overrules the headings
                chosen[each.first_cell] = replace(each, maturity=maturity, headings=[])
            elif options.maturity_unit and len(numbers) == 1 and not usable:  # as in R_K_0.5
                each = replace(each, maturity=in_years(float(numbers[0]), options.maturity_unit))
            chosen.setdefault(each.first_cell, each)
    return list(chosen.values())


def _matches(series: list[Series], name: str) -> list[Series]:
    pattern = fold(name).replace("[", "[[]")
    by_heading = [
        each
        for each in series
        if any(fnmatchcase(fold(text), pattern) for text in (each.name, *each.headings))
    ]
    return by_heading or [each for each in series if letter(each.column) == name.strip()]


def _require_maturities(chosen: list[Series], series: list[Series], notes: list[str]) -> None:
    """Each series needs a maturity, and no heading of its own may give another."""
    pairs = {(text, each.maturity) for each in series for text in each.headings}
    headed = Counter(text for text, years in pairs if years)  # what heads several gives none
    for each in chosen:
        example = shown(f"{each.name}={maturity_label(each.maturity or 10)}")
        remedy = f"List the columns to read, and give this one's, as in --columns {example}."
        if not (years := each.maturity):
            raise InputError(f"The maturity of {shown(each.name)} is not known. {remedy}")
        own = [text for text in each.headings if headed[text] == 1]
        said = [(text, found) for text in own for found in maturities_said(text) if found]
        if not said and FREQUENCY_CODE.fullmatch(each.name):
            notes.append(f"Check: {shown(each.name)} may end in a frequency, not a maturity.")
        for text, other in said:
            if not math.isclose(other, years, rel_tol=0.015, abs_tol=3 / 365):  # 4W is 1M
                source = next((text for text, found in said if found == years), each.name)
                raise InputError(
                    f"The maturity of a column is {maturity_label(years)} by {shown(source)}, but "
                    f"{maturity_label(other)} by {shown(text)}. {remedy}"
                )


def _require_distinct(chosen: list[Series]) -> None:
    seen: dict[str, Series] = {}
    for each in chosen:
        label = each.parameter or maturity_label(each.maturity or 0)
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
