"""Numbers as publishers write them, and their marks for a missing one."""

import math
import re
import unicodedata
from collections.abc import Collection
from functools import lru_cache

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

_MISSING = re.compile(
    r"[-.:?*_/ ]*|#?n[./]?[acdev]\.?|<na>|#n/a n/a|nan|nat|null|none|nil|missing|x|s/d|k\.a\."
    r"|no data|not available|(bank )?holiday|closed|kein wert vorhanden"
)
_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2015\u2212"), "-")
_NUMBER = re.compile(r"([-+]?) ?((?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?) ?(?:%|bps?)?")
_NINES = re.compile(r"-?(9+)(\.9+)?")


@lru_cache(maxsize=4096)
def parse_number(text: str) -> float | None:
    """The number in a cell, NaN for a mark that means missing, or None for anything else.

    No yield runs into the thousands, so a comma is always a decimal mark.
    """
    text = unicodedata.normalize("NFKC", text).translate(_DASHES).strip().lower()
    if _MISSING.fullmatch(text):
        return math.nan
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = f"-{text[1:-1]}"
    match = _NUMBER.fullmatch(text)
    number = float(match[1] + match[2].replace(",", ".")) if match else math.inf
    return number if math.isfinite(number) else None


def is_number(text: str) -> bool:
    number = parse_number(text)
    return number is not None and not math.isnan(number)


def is_sentinel(number: float, in_bp: bool) -> bool:
    """Whether a number is a run of nines, such as -999.99, too long to be a yield."""
    match = _NINES.fullmatch(f"{number:.12g}")
    return match is not None and len(match[1]) >= 2 + (number > 0) + in_bp


def parse_numbers(
    cells: Shaped[np.ndarray, " rows"], missing: Collection[str]
) -> Float[np.ndarray, " rows"]:
    """`parse_number` of each cell, with infinity for None and NaN for the marks in `missing`."""
    codes, texts = pd.factorize(cells)
    numbers = np.array([_quickly(text) for text in texts.tolist()], dtype=float)
    for mark in missing:
        numbers[(texts == mark) | (numbers == parse_number(mark))] = np.nan
    return numbers[codes]


def _quickly(text: str) -> float:
    try:
        if "_" not in text:  # which `float` would skip
            return float(text.replace(",", "."))
    except ValueError:
        pass
    number = parse_number(text)
    return math.inf if number is None else number
