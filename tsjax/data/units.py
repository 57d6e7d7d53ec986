"""Percent, decimals or basis points: what the numbers themselves can tell."""

from typing import Literal

import numpy as np
import pandas as pd

from tsjax.errors import InputError

Units = Literal["percent", "decimal", "bp"]
_SCALES = {"percent": 100.0, "decimal": 1.0, "bp": 10_000.0}


def scale_of(units: str) -> float:
    """The number that stands for a yield of 1 (100%) in `units`."""
    if units not in _SCALES:
        raise InputError(f"Unknown units {units!r}. Choose from {', '.join(_SCALES)}.")
    return _SCALES[units]


def _numbers(frame: pd.DataFrame) -> np.ndarray:
    values = frame.to_numpy()
    return values[~np.isnan(values)]


def _beyond_decimals(values: np.ndarray) -> np.ndarray:
    """Which numbers, as decimals, would be yields above 50% or below -3%."""
    return (values > 0.5) | (values < -0.03)


def too_large_for_decimals(frame: pd.DataFrame) -> bool:
    """Whether, as decimals, some yield would pass 100% or the typical one 50%."""
    sizes = np.abs(_numbers(frame))
    return bool(sizes.size and (sizes.max() > 1 or np.median(sizes) > 0.5))


def evidently_decimals(frame: pd.DataFrame) -> bool:
    """Whether yields (dates by years to maturity) make sense as decimals and not as percent.

    Small numbers alone prove nothing, since bills have stayed under 0.1% for years. But no yield
    of two years or more has stayed that low while moving by under 3 bp a year, and none is quoted
    in percent to more than three places unless it comes from a fitted curve, which moves more.
    """
    values = _numbers(frame)
    long = frame.loc[:, frame.columns >= 2].dropna(how="all")
    if len(long) < 2 or not isinstance(frame.index, pd.DatetimeIndex):
        return False
    if _beyond_decimals(values).any() or np.allclose(values, values.round(3), 0, 1e-9):
        return False
    years = np.diff(long.index.to_numpy()) / np.timedelta64(365, "D")
    moves = _numbers(long.diff().iloc[1:].abs().div(np.sqrt(years), axis=0))
    return bool(moves.size and np.median(moves) < 0.02)


def infer_units(frame: pd.DataFrame) -> Units | None:
    """The only units in which the numbers are credible yields, or None if that is in doubt."""
    values = _numbers(frame)
    if not values.size or np.median(np.abs(values)) > 60:  # basis points, or a crisis
        return None
    # One such number, however often it occurs, may only be a mark for missing yields.
    beyond = values[_beyond_decimals(values)]
    if beyond.size and (beyond.min() < beyond.max() or beyond.size == values.size):
        return "percent"
    return "decimal" if evidently_decimals(frame) else None
