"""What a result says about the future, as tables."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import jax.random as jr
import numpy as np
import pandas as pd
from jaxtyping import Float

from tsjax.analysis import scenarios
from tsjax.analysis.scenarios import Ensemble, Shape
from tsjax.data import Panel, maturity_label
from tsjax.data.maturities import parse_maturities
from tsjax.errors import InputError, require_count

Maturities = str | Iterable[str | float] | None

_HORIZONS = "3M,1Y,5Y,10Y"
_DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Outlook:
    """Simulated forecasts of a result's yields under P, from `result.outlook()`.

    Yields are the model's, in decimals and without measurement noise. A `date` picks the last row
    of the panel on or before it, or in a panel without dates is a row number. By default it is the
    last row. Forecasts start from the factors filtered up to it.
    """

    ensemble: Ensemble
    panel: Panel
    factor_names: Sequence[str]
    paths: int
    seed: int

    def draws(
        self, steps: int, maturities: Maturities = None, *, date: Any = None
    ) -> Float[np.ndarray, "paths steps maturities"]:
        """The simulated yields themselves. Those of each parameter draw are next to each other."""
        require_count("steps", steps, 1)
        return self._draws(self.row(date), steps, years_of(self.panel, maturities))

    def quantiles(
        self,
        steps: int,
        maturities: Maturities = None,
        *,
        levels: Sequence[float] = _DECILES,
        date: Any = None,
    ) -> pd.DataFrame:
        """A fan chart: `[0.1]` is the frame of lowest deciles, by future date and maturity."""
        if not all(0 <= level <= 1 for level in levels):
            raise InputError(f"levels must lie between 0 and 1, such as 0.1, not {list(levels)}.")
        require_count("steps", steps, 1)
        years = years_of(self.panel, maturities)
        values = self._quantiles(self.row(date), steps, years, levels)
        later = self.panel.dates[self.row(date) + 1 :]
        dates = later.append(self.panel.future_dates(steps))[:steps]
        return stack_frames(dict(zip(levels, values, strict=True)), dates, years, "quantile")

    def negative_rate_probability(
        self,
        horizons: Maturities = _HORIZONS,
        maturity: str | float = 0.0,
        *,
        below: float = 0.0,
        every: int = 1,
    ) -> pd.DataFrame:
        """By date and horizon, the chance that the short rate or a given yield is then `below`.

        Args:
            every: saves time on a long panel, by taking one date in so many, back from the last.
        """
        require_count("every", every, 1)
        return self._by_horizon(horizons, maturity, below, every)[0]

    def skewness(
        self, horizons: Maturities = _HORIZONS, maturity: str | float = 0.0
    ) -> pd.DataFrame:
        """By date and horizon, the skewness of the forecast of the short rate or a given yield."""
        return self._by_horizon(horizons, maturity, 0.0, 1)[1]

    def impulse_responses(
        self, steps: int, maturities: Maturities = None, *, size: float = 1.0, date: Any = None
    ) -> pd.DataFrame:
        """`["x1"]` is the mean response to that factor's shock, by periods since it and maturity.

        Args:
            size: in standard deviations of one period's shock; it may be negative.
        """
        require_count("steps", steps, 0)
        if not np.isfinite(size):
            raise InputError(f"size must be a number of standard deviations, not {size}.")
        years = years_of(self.panel, maturities)
        responses = self._responses(self.row(date), int(steps), years, float(size))
        parts = dict(zip(self.factor_names, np.swapaxes(responses, 0, 1), strict=True))
        return stack_frames(parts, pd.RangeIndex(steps + 1, name="periods"), years, "shock")

    def row(self, date: Any) -> int:
        """The row of the panel that `date` picks."""
        dates = self.panel.dates
        if date is None:
            return len(dates) - 1
        try:
            if isinstance(dates, pd.DatetimeIndex) and isinstance(date, str | int):
                date = pd.Period(str(date)).end_time.normalize()
            row = int(dates.searchsorted(date, side="right")) - 1
        except (TypeError, ValueError):
            row = -1
        if row < 0:
            first, last = dates[[0, -1]].astype(str)
            raise InputError(f"date must be one from {first} to {last}, not {date}.")
        return row

    def _by_horizon(
        self, horizons: Maturities, maturity: str | float, threshold: float, every: int
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        years = np.zeros(1) if maturity == 0 else years_of(self.panel, [maturity])
        ahead, dates = years_of(self.panel, horizons), self.panel.dates[::-every][::-1]
        periods = np.maximum(np.round(ahead / float(self.panel.dt)), 1)
        columns = [self._ahead(years, int(steps), float(threshold), every) for steps in periods]
        chance, skewness = np.moveaxis(np.array(columns), 0, -1)
        return frame(chance, dates, ahead), frame(skewness, dates, ahead)

    def _draws(self, row: int, steps: int, years: np.ndarray) -> np.ndarray:
        settings = self.panel.dt, int(steps), self.paths, jr.key(self.seed)
        yields = scenarios.future_yields(self.ensemble.on(row), years, *settings)
        return np.asarray(yields).reshape(-1, steps, len(years))

    def _quantiles(
        self, row: int, steps: int, years: np.ndarray, levels: Sequence[float]
    ) -> np.ndarray:
        return np.quantile(self._draws(row, steps, years), levels, axis=0)

    def _ahead(
        self, years: np.ndarray, steps: int, threshold: float, every: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """By date, the chance of being below `threshold`, and the skewness."""
        settings = np.array(steps), np.array(threshold), self.paths, jr.key(self.seed)
        ensemble = self.ensemble.thinned(every)
        chance, shape = scenarios.yield_ahead(ensemble, years, self.panel.dt, *settings)
        return np.asarray(chance), np.asarray(shape.skewness)

    def _responses(self, row: int, steps: int, years: np.ndarray, size: float) -> np.ndarray:
        settings = self.panel.dt, np.array(size), steps, self.paths, jr.key(self.seed)
        return np.asarray(scenarios.impulse_responses(self.ensemble.on(row), years, *settings))


def compare_changes(panel: Panel, implied: Shape) -> pd.DataFrame:
    """The shape of one period's changes in a model, beside that in the panel."""
    changes = panel.to_frame().diff()
    powers = np.array([(changes**k).mean() for k in range(1, 5)])
    shapes = {"model": implied, "data": Shape.from_powers(powers)}
    rows = {
        (name, source): np.asarray(getattr(shape, name))
        for name in ("sd", "skewness", "kurtosis")
        for source, shape in shapes.items()
    }
    return pd.DataFrame(rows, changes.columns).T


def tails_of(level: float) -> tuple[float, float]:
    """The probabilities at the ends of an equal-tailed interval."""
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
    return (1 - level) / 2, (1 + level) / 2


def years_of(panel: Panel, maturities: Maturities) -> np.ndarray:
    return np.asarray(panel.maturities if maturities is None else parse_maturities(maturities))


def frame(values: Any, index: pd.Index, years: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(np.asarray(values), index, [maturity_label(year) for year in years])


def stack_frames(parts: dict, index: pd.Index, years: np.ndarray, name: str) -> pd.DataFrame:
    frames = {label: frame(values, index, years) for label, values in parts.items()}
    return pd.concat(frames, axis=1, names=[name, "maturity"])
