"""The frames by date and maturity that results return, and the arguments that shape them."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from tsjax.data import Panel, maturity_label
from tsjax.data.maturities import Maturities, parse_maturities
from tsjax.errors import require_level

_STATISTICS = "mean", "sd", "lower", "upper"
_CACHED = 50_000  # numbers


def tails_of(level: float) -> tuple[float, float]:
    """The probabilities at the ends of an equal-tailed interval."""
    require_level(level)
    return (1 - level) / 2, (1 + level) / 2


def years_of(panel: Panel, maturities: Maturities) -> np.ndarray:
    return np.asarray(panel.maturities if maturities is None else parse_maturities(maturities))


def frame(values: Any, index: pd.Index, years: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(np.asarray(values), index, [maturity_label(year) for year in years])


def stack_frames(parts: dict, index: pd.Index, years: np.ndarray, name: str) -> pd.DataFrame:
    frames = {label: frame(values, index, years) for label, values in parts.items()}
    return pd.concat(frames, axis=1, names=[name, "maturity"])


def describe_draws(
    draws: Float[np.ndarray, "draws *shape"], tails: tuple[float, float]
) -> dict[str, Float[np.ndarray, "*shape"]]:
    """The ends are `np.quantile`'s, which takes thrice as long as sorting within the cache."""
    count, columns = len(draws), np.asarray(draws).reshape(len(draws), -1)
    places = (count - 1) * np.array(tails)
    below, above = np.floor(places).astype(int), np.ceil(places).astype(int)

    def describe(some: np.ndarray) -> np.ndarray:
        rows = some.T.copy()
        rows.sort()
        ends = rows[:, below] + (places - below) * (rows[:, above] - rows[:, below])
        ends[np.isnan(rows[:, -1])] = np.nan
        return np.vstack([rows.mean(axis=1), rows.std(axis=1), ends.T])

    parts = np.hstack([*map(describe, np.array_split(columns, 1 + draws.size // _CACHED, axis=1))])
    return dict(zip(_STATISTICS, parts.reshape(4, *draws.shape[1:]), strict=True))
