"""Publishers' series codes, each of which fixes a maturity, a kind of rate and its quote."""

import dataclasses
import re
from collections.abc import Iterable
from typing import Literal

from tsjax.data.maturities import PER_YEAR, fold, maturities_in, snap
from tsjax.data.quotes import Quote
from tsjax.data.units import Units

Kind = Literal[
    "yields", "real yields", "inflation rates", "prices",
    "forward rates", "spreads or premia", "curve parameters", "notes", "not yields",
]  # fmt: skip


@dataclasses.dataclass(frozen=True, kw_only=True)
class Meaning:
    """What the headings of a series say about it. None is "they do not say"."""

    maturity: float | None = None
    kind: Kind = "yields"
    quote: Quote | None = None
    units: Units | None = None
    parameter: str | None = None  # of a Svensson curve


def _percent(quote: Quote | None = None, kind: Kind = "yields") -> Meaning:
    return Meaning(kind=kind, quote=quote, units="percent")


_FORWARD, _SPREAD = Meaning(kind="forward rates"), Meaning(kind="spreads or premia")
_N = r"(?P<n>\d\d?)"

# A pattern for upper-case text, what it means, and how many of its `n` make a year unless it
# captures a `unit`. The first match wins.
_CODES: list[tuple[str, Meaning, int]] = [
    (r"\S*_FLAGS", Meaning(kind="not yields"), 1),
    # Federal Reserve Board: H.15, and the staff's fitted curves
    (rf"RIFLGFC(?P<unit>[MY]){_N}_XII\S*", _percent("par", "real yields"), 1),
    (rf"RIFLGFC(?P<unit>[MY]){_N}(_N\S*)?", _percent("par"), 1),
    (rf"RIFSGFS(?P<unit>[WMY]){_N}(_N\S*)?", _percent("discount"), 1),
    (rf"(SVENY|THREEFY|ACMY){_N}", _percent("zero"), 1),
    (rf"SVENPY{_N}", _percent("par"), 1),
    (rf"TIPSY{_N}", _percent("zero", "real yields"), 1),
    (r"(SVEN1?F|TIPS[15]?F|THREEFF)\d\d?", _FORWARD, 1),
    (r"(BKEVEN\w*|THREEF[YF]TP|ACMTP|ACMRNY)\d\d?", _SPREAD, 1),
    # FRED, and the Treasury's own feed
    (rf"[DW]?GS{_N}((?P<unit>M)O?|YR)?", _percent("par"), 1),
    (rf"[DW]?TB{_N}(?P<unit>WK|YR)", _percent("discount"), 12),
    (rf"(DTB|W?TB(?=\dMS)){_N}(MS)?", _percent("discount"), 12),
    (rf"[DW]?FII{_N}", _percent("par", "real yields"), 1),
    (r"T\d\d?[YM](\d\d?[YM]M?|FFM?|IEM?|IFRM?)", _SPREAD, 1),
    (r"RIFSPFF(_N\S*)?|DFF|FEDFUNDS|^(EFFR|SOFR)$", _percent("simple"), 365),
    (rf"BC_{_N}(?P<unit>MONTH|YEAR)", _percent("par"), 1),
    (r"BC_1_5MONTH", _percent("par"), 8),
    (r"BC_30YEARDISPLAY", Meaning(kind="not yields"), 1),
    # European Central Bank
    (r"SR_(?P<span>(\d+[YM]){1,2})", _percent("zero"), 1),
    (r"PY_(?P<span>(\d+[YM]){1,2})", _percent("par-monthly"), 1),
    (r"IF_(\d+[YM]){1,2}", _FORWARD, 1),
    # Bundesbank: R005X is half a year and R10XX ten. Its zero rates compound once a year.
    (r"ZST\.\S*\.R(?P<n>\d\d[\dX])X", _percent("annual"), 10),
    (r"ZAR\.\S*\.R(?P<n>\d\d[\dX])X", _percent("par-annual"), 10),
    # Bank of Canada: ZC025YR is a quarter of a year.
    (r"ZC(?P<n>\d{3,4})YR", Meaning(quote="zero", units="decimal"), 100),
    (rf"BD\.CDN\.{_N}YR\.DQ\.YLD", _percent("par"), 1),
    (r"TB\.CDN\.(?P<n>\d+)(?P<unit>[DY])\.MID", _percent("simple-365"), 1),
    # Reserve Bank of Australia: FZCY25D is a quarter of a year, daily.
    (r"FZCY(?P<n>\d{1,4})D", _percent("zero"), 100),
]
_COMPILED = [
    (re.compile(rf"(?<![A-Z0-9_])(?:{pattern})(?![A-Z0-9_])"), meaning, per_year)
    for pattern, meaning, per_year in _CODES
]
_PARAMETER = re.compile(r"(?:^|\.)(BETA[ _]?[0-3]|TAU[ _]?[12]?)\)?$")
_TREASURY_LABEL = re.compile(r"(1|2|3|4|6) mo|1\.5 mo(nth)?|(1|2|3|5|7|10|20|30) yr")
_JAPANESE_MINISTRY = re.compile(r"interest rate( \(.*\))? \(unit ?: ?%\)|国債金利情報")


def look_up(text: str) -> Meaning | None:
    """The meaning of the series code in `text`, if it holds one."""
    text = text[:500].upper()
    if match := re.search(r"\.ZST\.([BT])(\d)\.", text):  # the Bundesbank's
        name = {"B": "beta", "T": "tau"}[match[1]] + match[2]
        return Meaning(kind="curve parameters", quote="annual", parameter=name)
    if match := _PARAMETER.search(text):
        name = re.sub("[ _]", "", match[1]).lower()
        return Meaning(kind="curve parameters", parameter="tau1" if name == "tau" else name)
    for pattern, meaning, per_year in _COMPILED:
        if not (match := pattern.search(text)):
            continue
        parts = match.groupdict()
        if meaning.kind not in ("yields", "real yields"):
            return meaning
        if "span" in parts:
            years = max(maturities_in(parts["span"]))
        else:
            unit = parts.get("unit")
            count = int(parts.get("n", "1").replace("X", "0"))
            years = count / (PER_YEAR[unit[0]] if unit else per_year)
        return dataclasses.replace(meaning, maturity=snap(years) or None)
    return None


def parameter_names(labels: Iterable[str]) -> dict[str, str]:
    """The full names of b0 and t1, which only their company shows to be a curve's parameters."""
    short = [label for label in labels if re.fullmatch(r"(?i)b(eta)?[0-3]|t[12]", label)]
    full = {label: ("beta" if label[0] in "bB" else "tau") + label[-1] for label in short}
    return full if {"beta1", "beta2"} <= set(full.values()) else {}


def is_par_table(labels: list[str], titles: list[str]) -> bool:
    """Whether a table is the US Treasury's, "1 Mo" to "30 Yr", or the Japanese Ministry's."""
    labels = list(map(fold, labels))
    endings = {label[-2:] for label in labels}
    treasury = endings >= {"mo", "yr"} and all(map(_TREASURY_LABEL.fullmatch, labels))
    return treasury or any(_JAPANESE_MINISTRY.match(fold(title)) for title in titles)
