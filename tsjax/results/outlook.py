"""What a result says about the future, as tables."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from tsjax._numerics.staging import key_of
from tsjax.analysis import scenarios
from tsjax.analysis.ensemble import Ensemble
from tsjax.analysis.scenarios import Shape
from tsjax.data import Panel
from tsjax.errors import InputError, require_count
from tsjax.measurement.padding import lengthened
from tsjax.results.frames import Maturities, frame, stack_frames, years_of

_HORIZONS = "3M,1Y,5Y,10Y"
_DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Outlook:
    """Simulated forecasts of a result's yields under P, from `result.outlook()`.

    Yields are the model's, in decimals and without measurement noise. A `date` picks the last row
    of the panel on or before it, or in a panel without dates is a row number. By default it is the
    last row. Forecasts start from the factors filtered up to it.

    Attributes:
        panel, factor_names: those of the result.
        paths, seed: as given to `outlook`.
    """

    ensemble: Ensemble
    panel: Panel
    factor_names: Sequence[str]
    paths: int
    seed: int

    def draws(
        self, steps: int, maturities: Maturities = None, *, date: Any = None
    ) -> Float[np.ndarray, "paths steps maturities"]:
        """The simulated yields themselves.

        Args:
            steps: how many of the panel's periods ahead.
            maturities: labels such as "3M,10Y", or years; by default the panel's.
            date: to start from; by default the last.

        Returns:
            An array by path, step and maturity. The paths of each parameter draw are next to each
            other.
        """
        require_count("steps", steps, 1)
        return self._draws(self.row(date), steps, years_of(self.panel, maturities))

    def quantiles(
        self,
        steps: int,
        maturities: Maturities = None,
        *,
        probabilities: Sequence[float] = _DECILES,
        date: Any = None,
        every: int = 1,
    ) -> pd.DataFrame:
        """The numbers for a fan chart.

        Args:
            steps: how many of the panel's periods ahead.
            maturities: labels such as "3M,10Y", or years; by default the panel's.
            probabilities: between 0 and 1; by default the deciles.
            date: to start from; by default the last.
            every: saves time over many steps, by crossing so many periods at once.

        Returns:
            A frame in which `[0.1]` holds the lowest deciles, by future date and maturity.
        """
        if not all(0 <= p <= 1 for p in probabilities):
            raise InputError(
                f"probabilities must lie between 0 and 1, such as 0.1, not {list(probabilities)}."
            )
        require_count("steps", steps, 1)
        require_count("every", every, 1, steps)
        years = years_of(self.panel, maturities)
        values = self._quantiles(self.row(date), steps // every, years, probabilities, every)
        later = self.panel.dates[self.row(date) + 1 :]
        dates = later.append(self.panel.future_dates(steps))[every - 1 : steps : every]
        return stack_frames(dict(zip(probabilities, values, strict=True)), dates, years, "quantile")

    def negative_rate_probability(
        self,
        horizons: Maturities = _HORIZONS,
        maturity: str | float = 0.0,
        *,
        below: float = 0.0,
        every: int = 1,
    ) -> pd.DataFrame:
        """The chance, from each date, that a rate will be below a threshold.

        Args:
            horizons: labels such as "1Y,5Y", or years.
            maturity: of the yield, as a label or years; zero is the short rate.
            below: the threshold, in decimals.
            every: saves time on a long panel, by taking one date in so many, back from the last.

        Returns:
            Probabilities, by date and horizon.
        """
        require_count("every", every, 1)
        rows = slice((len(self.panel.days) - 1) % every, None, every)
        return self._by_horizon(self._chance, horizons, maturity, float(below), rows)

    def skewness(
        self, horizons: Maturities = _HORIZONS, maturity: str | float = 0.0
    ) -> pd.DataFrame:
        """The skewness of the forecast of a rate, from each date.

        Args:
            horizons, maturity: as for `negative_rate_probability`.

        Returns:
            A frame by date and horizon.
        """
        return self._by_horizon(self._skewness, horizons, maturity, 0.0, slice(None))

    def impulse_responses(
        self, steps: int, maturities: Maturities = None, *, size: float = 1.0, date: Any = None
    ) -> pd.DataFrame:
        """The yields' mean responses to each factor's shock.

        Args:
            steps: the last period after the shock.
            maturities: labels such as "3M,10Y", or years; by default the panel's.
            size: in standard deviations of one period's shock; it may be negative.
            date: of the shock; by default the last.

        Returns:
            A frame in which `["x1"]` is for that factor, by periods since its shock and maturity.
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
        self, by_date: Callable, horizons: Maturities, maturity: Any, threshold: float, rows: slice
    ) -> pd.DataFrame:
        years = np.zeros(1) if maturity == 0 else years_of(self.panel, [maturity])
        ahead = years_of(self.panel, horizons)
        periods = np.maximum(np.round(ahead / float(self.panel.dt)), 1)
        columns = [by_date(years, int(steps), threshold, rows) for steps in periods]
        return frame(np.transpose(columns), self.panel.dates[rows], ahead)

    def _draws(self, row: int, steps: int, years: np.ndarray, every: int = 1) -> np.ndarray:
        dt, key = np.array(every * float(self.panel.dt)), key_of(self.seed)
        settings: Any = dt, int(steps), self.paths, key
        yields = scenarios.future_yields(self.ensemble.on(row), years, *settings)
        return np.asarray(yields).reshape(-1, steps, len(years))

    def _quantiles(
        self, row: int, steps: int, years: np.ndarray, probabilities: Sequence[float], every: int
    ) -> np.ndarray:
        return np.quantile(self._draws(row, steps, years, every), probabilities, axis=0)

    def _chance(self, years: np.ndarray, steps: int, threshold: float, rows: slice) -> np.ndarray:
        return np.asarray(self._ahead(years, steps, threshold, rows)[0])

    def _skewness(self, years: np.ndarray, steps: int, threshold: float, rows: slice) -> np.ndarray:
        return np.asarray(self._ahead(years, steps, threshold, rows)[1].skewness)

    def _ahead(
        self, years: np.ndarray, steps: int, threshold: float, rows: slice
    ) -> tuple[Any, Shape]:
        settings: Any = np.array(steps), np.array(threshold), self.paths, key_of(self.seed)
        dates = np.arange(len(self.panel.days))[rows]
        ahead = scenarios.yield_ahead(
            self.ensemble.on(lengthened(dates)), years, self.panel.dt, *settings
        )
        return jax.tree.map(lambda a: np.asarray(a)[: len(dates)], ahead)

    def _responses(self, row: int, steps: int, years: np.ndarray, size: float) -> np.ndarray:
        settings = self.panel.dt, np.array(size), steps, self.paths, key_of(self.seed)
        return np.asarray(scenarios.impulse_responses(self.ensemble.on(row), years, *settings))
