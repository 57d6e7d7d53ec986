"""What the result of any estimator holds, and the analysis that follows from it."""

import abc
import dataclasses
import os
from collections.abc import Iterable
from statistics import NormalDist
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from tsjax.analysis.forecasts import forecast_moments
from tsjax.data import Panel, maturity_label
from tsjax.data.maturities import parse_maturities
from tsjax.errors import InputError, require_count
from tsjax.estimators import archive
from tsjax.estimators.summary import Summary, summarise
from tsjax.families import AbstractFamily
from tsjax.filters import States
from tsjax.inference.hypotheses import ChiSquareTest, wald_test
from tsjax.models import AbstractModel, Affine

Maturities = str | Iterable[str | float] | None


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AbstractResult(abc.ABC):
    """An estimated model. Yields in every method are in decimals, by date and maturity.

    Attributes:
        family: None in a loaded result whose family is not one of tsjax's own.
        table: the `estimate`, `se` and `status` of each parameter and derived quantity.
        warnings: reasons not to take the estimates at face value.
    """

    method: ClassVar[str]

    family: AbstractFamily | None
    description: str
    panel: Panel
    model: AbstractModel
    noise_sd: Float[Array, "*maturities"]
    table: pd.DataFrame
    factor_names: tuple[str, ...]
    filtered: States
    smoothed: States
    converged: bool
    warnings: tuple[str, ...]

    @property
    @abc.abstractmethod
    def cov(self) -> pd.DataFrame:
        """The covariance of everything in `table`."""

    @abc.abstractmethod
    def statistics(self) -> dict[str, Any]:
        """The estimator's own measures of fit, as plain numbers and strings."""

    @property
    def params(self) -> pd.Series:
        """The estimates, with fixed and tied parameters but without derived quantities."""
        return self.table["estimate"][self.table["status"] != "derived"]

    @property
    def se(self) -> pd.Series:
        """Standard errors of `params`; NaN if fixed, on a bound or unidentified."""
        return self.table["se"][self.params.index]

    @property
    def derived(self) -> pd.DataFrame:
        """Functions of the parameters, such as `theta_q`, with their standard errors."""
        return self.table.loc[self.table["status"] == "derived", ["estimate", "se"]]

    def summary(self) -> Summary:
        """The warnings, estimates and fit as a table of text."""
        return summarise(self)

    def wald(self, *hypotheses: str) -> ChiSquareTest:
        """Test equations in the names of `table` jointly: `wald("theta_p = theta_q")`."""
        return wald_test(hypotheses, self.table["estimate"], self.cov)

    def factors(self, *, smoothed: bool = True) -> pd.DataFrame:
        """The factors given the whole panel or, if not `smoothed`, the yields up to each date."""
        return pd.DataFrame(self._path(smoothed), self.panel.dates, list(self.factor_names))

    def fitted(self, maturities: Maturities = None, *, smoothed: bool = True) -> pd.DataFrame:
        """The model's yields on every date, gaps included, at the panel's or any maturities."""
        years = self._years(maturities)
        return _frame(self.model.yields(self._path(smoothed), years), self.panel.dates, years)

    def residuals(self, *, smoothed: bool = True) -> pd.DataFrame:
        """Observed minus fitted yields."""
        return self.panel.to_frame() - self.fitted(smoothed=smoothed)

    def rmse_bp(self) -> pd.Series:
        """The root mean square of `residuals` at each maturity, in basis points."""
        return (1e4 * (self.residuals() ** 2).mean() ** 0.5).rename("rmse_bp")

    def noise_at(self, maturities: Maturities) -> np.ndarray:
        """The noise's standard deviation, interpolated between the panel's maturities."""
        known = np.asarray(self.panel.maturities)
        return np.interp(
            self._years(maturities), known, np.broadcast_to(self.noise_sd, known.shape)
        )

    def expected_short_rates(
        self, maturities: Maturities = None, *, smoothed: bool = True
    ) -> pd.DataFrame:
        """The short rate expected under P, averaged over each maturity."""
        years = self._years(maturities)
        intercept, slopes = map(np.asarray, self._affine().expectation_loadings(years))
        return _frame(intercept + self._path(smoothed) @ slopes.T, self.panel.dates, years)

    def term_premia(self, maturities: Maturities = None, *, smoothed: bool = True) -> pd.DataFrame:
        """`fitted` minus `expected_short_rates`, so convexity counts as part of the premium."""
        years = self._years(maturities)
        expected = self.expected_short_rates(years, smoothed=smoothed)
        return self.fitted(years, smoothed=smoothed) - expected

    def forecast(
        self, steps: int, maturities: Maturities = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Yields for `steps` periods after the last date: `["mean"]`, `["sd"]`, `["lower"]` and
        `["upper"]` each give a frame by date and maturity.

        The intervals are normal. They allow for today's uncertain factors, future shocks and
        measurement noise, and take the parameters as known.
        """
        require_count("steps", steps, 1)
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
        years = self._years(maturities)
        last = States(*(np.asarray(moment)[-1] for moment in self.filtered))
        moments = forecast_moments(self._affine(), last, years, self.panel.dt, int(steps))
        mean, variance = map(np.asarray, moments)
        sd = np.sqrt(variance + self.noise_at(years) ** 2)
        reach = NormalDist().inv_cdf((1 + level) / 2) * sd
        parts = {"mean": mean, "sd": sd, "lower": mean - reach, "upper": mean + reach}
        dates = self.panel.future_dates(steps)
        frames = {name: _frame(values, dates, years) for name, values in parts.items()}
        return pd.concat(frames, axis=1, names=["statistic", "maturity"])

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `result.npz` in `folder`, whole or not at all. `tsjax.load` reads it back."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        archive.write(folder, self.method, fields)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<{type(self).__name__}: {self.description}, {state}; see summary()>"

    def _path(self, smoothed: bool) -> np.ndarray:
        return np.asarray((self.smoothed if smoothed else self.filtered).mean)

    def _years(self, maturities: Maturities) -> np.ndarray:
        if maturities is None:
            return np.asarray(self.panel.maturities)
        return np.asarray(parse_maturities(maturities))

    def _affine(self) -> Affine:
        if not isinstance(self.model, Affine):
            raise InputError(f"This needs an Affine model, not {type(self.model).__name__}.")
        return self.model


def _frame(values: ArrayLike, dates: pd.Index, years: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(np.asarray(values), dates, [maturity_label(year) for year in years])
