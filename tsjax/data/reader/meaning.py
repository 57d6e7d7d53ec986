"""What headings and titles say in words."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from tsjax.data.maturities import PER_YEAR, RANGE, UNIT_WORDS, fold, maturities_in, snap
from tsjax.data.quotes import Quote
from tsjax.data.reader.codes import Kind, Meaning, look_up
from tsjax.data.reader.options import MaturityUnit, Options
from tsjax.data.reader.sheet import shown
from tsjax.data.units import Units
from tsjax.errors import InputError, some

COMPOUNDED = ("annual", "semiannual")
_LONGEST_YEARS = 150
_FORWARD = r"(zero.coupon )?\b(forwards?|fwds?)\b(?!.looking)( yields)?|terminzins|taux a terme"
_ZERO = r"\bzeros?\b|\bspot\b|\bzc\b|nullkupon|kassazins|cupon cero"
_PAR = r"\bpar[ -](yield|rate|curve|coupon|swap|bond)|^par( \d|$)|\bpar\)?$"
_KINDS: dict[Kind, str] = {
    "forward rates": _FORWARD,
    "spreads or premia": r"\bspreads?\b|\bpremi(um|a)\b|break-?even|\bminus\b",
    "real yields": r"\breal\b(?!-? ?time)|inflation.(index|link|protect|adjust)|\btips\b"
    r"|(?<!overnight.)(?<!non-)index(ed|-linked)",
    "inflation rates": r"inflation",
    "prices": r"discount (factor|function)|(zero.coupon|discount) (bond )?price",
}
# Words that only count in a short label, and that `choose` weighs against the numbers.
_LABEL_KINDS: dict[Kind, str] = {
    "not yields": r"\b(flags?|status|comments?|volume|change|chg|diff|returns?|volatility|std)\b",
    "prices": r"\bprices?\b",
    "notes": r"\b(notes?|se)\b",  # or Treasury notes, or Sweden
}
# In a series code a last D may mean "daily", and P1M is the ISO's way to say "monthly".
FREQUENCY_CODE = re.compile(r"(?i)[a-z]{3,}\d+d|p1[dm]")
_UNITS: dict[Units, str] = {
    "percent": r"%(?![0-9a-f]{2})|\bper ?cent|pro[zc]ent|pour ?cent|por ?cien?to|\bpc(pa|t)\b",
    "bp": r"basis ?p(oin|unk)t|\bbps?\b",
    "decimal": r"\bdecimal\b(?! (place|point|comma|sep|mark|digit))|(in |as |units?: |\()decimals",
}
MATURITY_HEADING = (
    r"maturit|\btenor|\bterm\b|\bttm\b|\btau\b|horizon|laufzeit|echeance|plazo|scadenza|prazo"
    r"|looptijd|残存|期限|만기"
)
# A number whose unit is not written, as in "120", "y0.25" or R's "X120".
_BARE = re.compile(
    r"(?P<prefix>[xyrzt]|yield|yld|rate|zero|spot|mat|maturity|tenor|tau)?[ .]?"
    r"(?P<number>\d+(?:[.,]\d+)?|\.\d+)"
)
_COUNTS = {
    **{"one": 1, "two": 2, "three": 3, "four": 4, "five": 5, "six": 6, "seven": 7, "eight": 8},
    **{"nine": 9, "ten": 10, "twelve": 12, "fifteen": 15, "twenty": 20, "thirty": 30, "forty": 40},
}
_IN_WORDS = re.compile(rf"\b(?<!ty[ -])((twenty|thirty|forty)[ -])?({'|'.join(_COUNTS)})\b")
_UNIT_NAMES: dict[str, MaturityUnit] = {"Y": "years", "M": "months", "W": "weeks", "D": "days"}


@dataclasses.dataclass(frozen=True)
class Series(Meaning):
    """One column of a wide table, or the rows of a long table that share a key."""

    name: str
    headings: Sequence[str]
    column: int
    positions: Int[np.ndarray, " dates"]  # among the rows of data

    @property
    def first_cell(self) -> tuple[int, int]:
        """What tells series apart, as names may repeat."""
        return int(self.positions[0]), self.column


def _digits(words: re.Match[str]) -> str:
    return str(sum(_COUNTS[word] for word in re.split("[ -]", words[0])))


def spelled_maturity(text: str) -> float | None:
    """The maturity in a heading that names exactly one, with its unit."""
    if bare_number(text) is not None:
        return None
    text = _IN_WORDS.sub(_digits, fold(text[:500]))
    text = re.sub(r"(?<=\dj)0\b", "", text)  # the Swiss National Bank's 10J0
    found = {years for years in maturities_in(text) if 0 < years <= _LONGEST_YEARS}
    return found.pop() if len(found) == 1 and not RANGE.search(text) else None


def maturities_said(heading: str) -> tuple[float | None, float | None]:
    """By a series code in the heading, and by its other words."""
    words = [w for w in heading.split() if not (look_up(w) or FREQUENCY_CODE.fullmatch(w))]
    return (look_up(heading) or Meaning()).maturity, spelled_maturity(" ".join(words))


def bare_number(text: str) -> float | None:
    match = _BARE.fullmatch(fold(text[:50]))
    return (float(match["number"].replace(",", ".")) or None) if match else None


def _quote(text: str) -> Quote | None:
    def says(pattern: str) -> bool:
        return re.search(pattern, text, flags=re.MULTILINE) is not None

    if says(r"discount basis|bank discount"):
        return "discount"
    if says(_PAR) and says(_ZERO):
        return None
    if says(_PAR) or (says(r"constant[ -]maturit|\bcmt\b") and not says(_ZERO)):
        return "par-annual" if says(r"(?<!semi-)(?<!semi )\bannual (coupon|pay)") else "par"
    if says(r"(coupon|bond)[ -]equivalent|investment (basis|yield)"):
        return "coupon-equivalent"
    if says(r"\bsimple\b|money.market") and says(r"\bact(ual)? ?/ ?36[05]"):
        return "simple-365" if says(r"/ ?365") else "simple"
    if says(r"semi[ -]?annual(ly)?[ -]compound|compound(ed|ing):? semi"):
        return "semiannual"
    if says(r"annual(ly)?[ -]compound|compound(ed|ing):? annual|effective annual"):
        return "annual"
    return "zero" if says(rf"{_ZERO}|continuous(ly)?[ -]compound") else None


def _units(text: str) -> Units | None:
    named = [units for units, pattern in _UNITS.items() if re.search(pattern, text)]
    return named[0] if len(named) == 1 else None


def _only_forwards(title: str) -> bool:
    rest, mentions = re.subn(_FORWARD, "", title)
    return mentions > 0 and not re.search(rf"{_ZERO}|\byields\b", rest)


def _kind(text: str, kinds: dict[Kind, str]) -> Kind | None:
    return next((kind for kind, words in kinds.items() if re.search(words, text)), None)


def titled_kind(titles: Sequence[str]) -> Kind | None:
    """What a table's first titles call it, leaving aside remarks and lists of several kinds."""
    plain = (t for t in map(fold, titles[:3]) if not re.search("nominal| and |source|note:", t))
    return _kind("\n".join(title for title in plain if len(title) <= 100), _KINDS)


def describe(headings: Sequence[str], titles: Sequence[str]) -> Meaning:
    """The meaning of a series, from its own headings (its label first) and the table's titles."""
    own = "\n".join(fold(text[:500]) for text in headings)
    shared = "\n".join(fold(text) for text in titles[:100] if len(text) <= 200)
    units, quote = _units(own) or _units(shared), _quote(own)
    if quote is None or (quote == "zero" and _quote(shared) in (*COMPOUNDED, "coupon-equivalent")):
        quote = _quote(shared)  # "spot" may be above the column, and its compounding in the title
    if coded := next(filter(None, map(look_up, headings)), None):
        quote = quote if coded.parameter and quote in COMPOUNDED else coded.quote
        return dataclasses.replace(coded, quote=quote, units=_units(own) or coded.units or units)
    kind, label = _kind(own, _KINDS), own.partition("\n")[0]
    if not kind and not _quote(own) and _only_forwards(shared):
        kind = "forward rates"
    kind = kind or _kind(label if len(label) <= 40 else "", _LABEL_KINDS)
    surest_first = sorted(headings, key=lambda text: bool(FREQUENCY_CODE.fullmatch(text)))
    maturity = next(filter(None, map(spelled_maturity, surest_first)), None)
    if quote == "coupon-equivalent" and (maturity or 0) > 1:  # no bill is that long
        quote = "semiannual" if re.search(_ZERO, f"{own} {shared}") else "par"
    return Meaning(maturity=maturity, kind=kind or "yields", quote=quote, units=units)


def bare_maturities(
    labels: Sequence[str], stub: str, titles: Sequence[str], options: Options, notes: list[str]
) -> Sequence[float | None]:
    """Years for labels that are bare numbers. `stub` is the heading of those labels."""
    numbers = [bare_number(label) or 0.0 for label in labels]
    unit, reason = options.maturity_unit, "as asked"
    if unit is None:
        unit, reason = _stated_unit(stub, titles), "as the file says"
    if unit is None:
        unit, reason = _evident_unit(numbers, labels), "judging by their values"
    if unit is None and "=" in str(options.columns):  # which gives the maturities
        return [None] * len(labels)
    if unit is None:
        raise InputError(
            f"The maturities {some(list(map(shown, labels)))} could be months or years. Pass "
            "--maturity-unit months or --maturity-unit years (or days, or weeks). If they are "
            f"only names, give each its maturity, as in --columns {shown(f'{labels[0]}=10Y')}."
        )
    notes.append(f"Maturities: bare numbers are {unit}, {reason} (--maturity-unit).")
    return [in_years(number, unit) for number in numbers]


def _stated_unit(stub: str, titles: Sequence[str]) -> MaturityUnit | None:
    """The unit in "years:" or "Maturity (months)". A bare "Month" heads the dates instead."""
    stub = fold(stub)
    texts = [text for text in map(fold, (stub, *titles)) if re.search(MATURITY_HEADING, text)]
    if re.fullmatch(r"\W*(years|months|weeks|days|jahre|monate)\W*", stub):
        texts.insert(0, stub)
    for text in texts:
        # A word after a number, as in "the last 5 years", is not the unit of the labels.
        words = re.findall(r"(?<!\d)(?<!\d[ -])\b[^\W\d]{3,}|(?<=\()[^\W\d]+(?=\))", text)
        if len(units := {UNIT_WORDS[word] for word in words if word in UNIT_WORDS}) == 1:
            return _UNIT_NAMES[units.pop()]
    return None


def _evident_unit(numbers: Sequence[float], labels: Sequence[str]) -> MaturityUnit | None:
    longest = max(numbers)
    in_quarters = all(number % 3 == 0 for number in numbers if number > 12)
    if {12, 24, 36, 48} & set(numbers) and 50 < longest <= 720 and (in_quarters or longest > 100):
        return "months"
    if longest <= 100 and min(numbers) < 1:
        return "years"
    if longest <= 100 and all(re.match(r"y ?\d", fold(label)) for label in labels):
        # In y3, y6, y12, y24 the y could as well stand for "yield".
        return None if in_quarters and {6, 12} <= set(numbers) and 5 not in numbers else "years"
    return None


def in_years(number: float, unit: MaturityUnit) -> float:
    """Take 0.08 or 0.083 years for the one month that it was rounded from."""
    years = number / PER_YEAR[unit[0].upper()]
    months = round(12 * years) / 12
    return months if any(round(months, n) == years for n in range(2, 8)) else snap(years)
