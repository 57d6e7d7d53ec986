"""What the result of any estimator offers: its analysis, a summary and a file."""

import dataclasses
import os
from typing import Self

from tsjax._display import Summarised, Summary
from tsjax.data import Panel
from tsjax.errors import warn_of
from tsjax.results import applying, forecasting, real, scenario, shadow
from tsjax.results.fit import AbstractFit
from tsjax.results.summary import summarise
from tsjax.saving import archive

KINDS: dict[str, type["AbstractResult"]] = {}  # by the `method` that a saved file names


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AbstractResult(AbstractFit, Summarised):
    """An estimated model. Yields in every method are in decimals, by date and maturity.

    Attributes:
        family: None in a loaded result whose family is not one of tsjax's own.
        table: the `estimate`, `se` and `status` of each parameter and derived quantity.
        warnings: reasons not to take the estimates at face value.
        filter: the one that was given to the estimator; None is the model's usual one.
        estimated_on: after `apply`, the panel that the estimates came from; otherwise None.
        noise: the whole `Noise`, if more of it was estimated than `noise_sd`; otherwise None.
    """

    def __init_subclass__(cls) -> None:
        if "method" in vars(cls):
            KINDS.setdefault(cls.method, cls)

    def summary(self, *, bands: bool = True) -> Summary:
        """The latest term premia, the long-run rate and the fit, then warnings and estimates.

        Args:
            bands: whether the premia have their `term_premium_bands`, which take a few seconds
                the first time.

        Returns:
            Text that shows as tables in Jupyter, and also has `to_latex()`.
        """
        return summarise(self, bands)

    def apply(self, panel: Panel) -> Self:
        """The same estimates and filter on other dates, such as a sample that has grown.

        Factors, fitted yields, premia, forecasts and a QML fit's `loglik` are those of `panel`.
        Standard errors and tests stay those of the fit.

        Args:
            panel: with the fit's time step. Maturities that the fit lacks are left out, and those
                that only the fit has are gaps. If it has no blocks or lower bound, the fit's serve.

        Returns:
            A result of the same kind, whose `estimated_on` is the panel of the fit.
        """
        later = dataclasses.replace(self, **applying.fields_on(self, panel))
        warn_of(later.warnings, known=self.warnings)
        return later

    forecast = forecasting.forecast
    implied_moments = forecasting.implied_moments
    scenario = scenario.scenario
    real_split = real.real_split
    real_split_bands = real.real_split_bands
    shadow_rate = shadow.shadow_rate
    liftoff = shadow.liftoff
    liftoff_history = shadow.liftoff_history

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `result.npz` in `folder`, whole or not at all. `tsjax.load` reads it back.

        Args:
            folder: made if it does not exist.
        """
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        archive.write(folder, self.method, fields)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<{type(self).__name__}: {self.description}, {state}; see summary()>"
