"""A model and its factors on one panel, and the analysis that follows from them."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from tsjax._numerics.staging import compiling, key_of
from tsjax.analysis.bands import band_programs, draw_paths, premia_in_blocks
from tsjax.analysis.ensemble import Ensemble
from tsjax.data import Panel
from tsjax.errors import InputError, require_count, require_level
from tsjax.families import AbstractFamily
from tsjax.families.base import KURTOSIS, NOISE
from tsjax.families.space import ParameterSpace
from tsjax.filters import AbstractFilter, States
from tsjax.measurement.noise import Noise, with_sd
from tsjax.measurement.system import block_fit, contents, curves_along, floors_of, series_of
from tsjax.models import AbstractModel
from tsjax.results.asymptotic import MODELS, Curves, normal_draws
from tsjax.results.frames import Maturities, describe_draws, frame, stack_frames, tails_of, years_of
from tsjax.results.outlook import Outlook
from tsjax.results.tables import states_of, years_spanned
from tsjax.statistics.hypotheses import ChiSquareTest, wald_test
from tsjax.statistics.unit_root import Reversion, interval_ends

_T = TypeVar("_T")

_ENOUGH_FINITE = 0.98
_WIDEST = 0.25  # or three times the range of the yields, if that is more


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AbstractFit(abc.ABC):
    """The fields and analysis of `AbstractResult`, which summaries and shadow rates read.

    Attributes:
        method: the estimator's name, as `--method` spells it.
        is_sample: whether `parameter_draws` are a sampler's own.
        description: the family's name, as summaries give it.
        panel: the data that the factors and fitted yields are of.
        model: the estimated model.
        noise_sd: of measurement error, in decimals: one number, or one for each maturity.
        factor_names: a label for each factor.
        filtered, smoothed: the factors' `States`, given the data up to each date and given all.
        converged: whether the search, or the chains, did.
    """

    method: ClassVar[str]
    is_sample: ClassVar[bool] = False  # whether `parameter_draws` are a sampler's own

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
    filter: AbstractFilter | None = None
    estimated_on: Panel | None = None
    noise: Noise | None = None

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

    def interval(self, level: float = 0.95) -> pd.DataFrame:
        """Confidence intervals or, from a sampler, equal-tailed posterior ones.

        A point estimate's for `kappa_p` and `theta_p` allow for a sample of few half-lives, and so
        are not the estimate plus or minus a multiple of `se`.

        Args:
            level: the probability between `lower` and `upper`.

        Returns:
            `lower` and `upper` for each row of `table`; NaN where a point estimate has no `se`.
        """
        return self._interval(level)

    def wald(self, *hypotheses: str) -> ChiSquareTest:
        """Test equations jointly, by the estimates and their covariance.

        Args:
            hypotheses: in the names of `table`, such as "theta_p = theta_q". The name of a vector
                or matrix stands for each of its entries.

        Returns:
            The chi-square statistic and its p-value.
        """
        return wald_test(hypotheses, self.table["estimate"], self.cov)

    def factors(self, *, smoothed: bool = True) -> pd.DataFrame:
        """The estimated factors.

        Args:
            smoothed: use the whole panel or, if False, only the data up to each date.

        Returns:
            A frame by date and factor, in the model's own units.
        """
        return pd.DataFrame(self._path(smoothed), self.panel.dates, list(self.factor_names))

    def fitted(self, maturities: Maturities = None, *, smoothed: bool = True) -> pd.DataFrame:
        """The model's yields on every date, gaps included, at any maturities.

        Args:
            maturities: labels such as "3M,10Y", or years; by default the panel's.
            smoothed: use the whole panel or, if False, only the data up to each date.

        Returns:
            Decimals, by date and maturity.
        """
        years = self._years(maturities)
        fitted = curves_along(self.model, self.panel, self._path(smoothed), years)
        return frame(fitted, self.panel.dates, years)

    def residuals(self, *, smoothed: bool = True) -> pd.DataFrame:
        """Observed minus fitted yields.

        Args:
            smoothed: use the whole panel or, if False, only the data up to each date.

        Returns:
            Decimals, by date and maturity; NaN in a gap.
        """
        return self.panel.to_frame() - self.fitted(smoothed=smoothed)

    def block_fit(self, *, smoothed: bool = True) -> pd.DataFrame:
        """The panel's blocks, such as surveys, beside the model's values of them.

        Args:
            smoothed: use the whole panel or, if False, only the data up to each date.

        Returns:
            A frame whose `["observed"]` and `["fitted"]` are each by date and series.
        """
        if not self.panel.blocks:
            raise InputError("This fit is to yields alone. See Panel.with_blocks, or --surveys.")
        parts = block_fit(self.model, self.panel, self._path(smoothed))
        tables = [pd.DataFrame(part, self.panel.dates, series_of(self.panel)) for part in parts]
        return pd.concat(tables, axis=1, keys=["observed", "fitted"], names=["kind", "series"])

    def rmse_bp(self) -> pd.Series:
        """The root mean square of `residuals` at each maturity, in basis points."""
        return (1e4 * (self.residuals() ** 2).mean() ** 0.5).rename("rmse_bp")

    def noise_at(self, maturities: Maturities) -> np.ndarray:
        """The noise's standard deviation, interpolated between the panel's maturities.

        Args:
            maturities: labels such as "3M,10Y", or years. None is the panel's.

        Returns:
            Decimals, one for each maturity, shortest first.
        """
        known = np.asarray(self.panel.maturities)
        noise = np.broadcast_to(self.noise_sd, known.shape)
        return np.interp(self._years(maturities), known, noise)

    def expected_short_rates(
        self, maturities: Maturities = None, *, smoothed: bool = True
    ) -> pd.DataFrame:
        """The short rate expected under P, averaged over each maturity.

        Args:
            maturities: labels such as "3M,10Y", or years; by default the panel's.
            smoothed: use the whole panel or, if False, only the data up to each date.

        Returns:
            Decimals, by date and maturity.
        """
        years, path = self._years(maturities), self._path(smoothed)
        expected = curves_along(self.model, self.panel, path, years, "expected_short_rates")
        return frame(expected, self.panel.dates, years)

    def term_premia(self, maturities: Maturities = None, *, smoothed: bool = True) -> pd.DataFrame:
        """`fitted` minus `expected_short_rates`. Except with ACM and JSZ, they include convexity.

        Args:
            maturities: labels such as "3M,10Y", or years; by default the panel's.
            smoothed: use the whole panel or, if False, only the data up to each date.

        Returns:
            Decimals, by date and maturity.
        """
        years = self._years(maturities)
        expected = self.expected_short_rates(years, smoothed=smoothed)
        return self.fitted(years, smoothed=smoothed) - expected

    def term_premium_bands(
        self, maturities: Maturities = None, *, level: float = 0.95, seed: int = 0
    ) -> pd.DataFrame:
        """Term premia over `parameter_draws` and paths of the factors.

        Args:
            maturities: labels such as "3M,10Y", or years; by default the panel's.
            level: the probability between `lower` and `upper`.
            seed: for those draws.

        Returns:
            A frame whose `["mean"]`, `["sd"]`, `["lower"]` and `["upper"]` are each in decimals, by
            date and maturity.
        """
        require_count("seed", seed, 0)
        years, tails = self._years(maturities), tails_of(level)
        at, one = tuple(years.tolist()), (self.model, self._noise)
        ahead = band_programs(one, MODELS, self.panel, self._smooth_filter, at)
        with compiling(*[] if self.is_sample else ahead):
            models, paths = self._models_and_paths(seed)
            premia = premia_in_blocks(models, paths, at, floors_of(self.panel))
            blocks = [_describe(draws, tails) for draws in premia]
        parts = {name: np.vstack([block[name] for block in blocks]) for name in blocks[0]}
        return self._bands(parts, years)

    def outlook(
        self, *, parameter_uncertainty: bool | None = None, paths: int = 10_000, seed: int = 0
    ) -> Outlook:
        """Fan charts, the chance of negative rates, forecast skewness and impulse responses.

        Args:
            parameter_uncertainty: whether to average over `parameter_draws`. By default a sampler's
                result does, and a point estimate is taken as known.
            paths: how many to simulate.
            seed: for the paths and any draws of the parameters.

        Returns:
            An `Outlook`, with a method for each.
        """
        require_count("paths", paths, 2)
        require_count("seed", seed, 0)
        if self.is_sample if parameter_uncertainty is None else parameter_uncertainty:
            ensemble = self._ensemble(self.panel, seed)
        else:
            ensemble = Ensemble.of_one(self.model, self.noise_sd, self.filtered, self.panel)
        return Outlook(ensemble, self.panel, self.factor_names, int(paths), int(seed))

    def parameter_draws(self, seed: int = 0) -> tuple[AbstractModel, Any]:
        """Draw the parameters, with the same care as `interval` takes. A sampler gives its own.

        Args:
            seed: for a point estimate's draws.

        Returns:
            A few hundred models, and their noise, each stacked along a first axis for `jax.vmap`.
        """
        if self.family is None:
            raise InputError(
                "Drawing parameters needs the family, which was your own and so was not saved. "
                "Restore it with dataclasses.replace(result, family=...)."
            )
        if not (self.se > 0).any():
            raise InputError(
                "No parameter has a standard error, so there is no covariance to draw from. See "
                "the fit's warnings, or fit by Bayes()."
            )
        space, estimate = self._space(self.family), self.table["estimate"]
        noises = [name for name in space.names if name.startswith(NOISE)][: np.size(self.noise_sd)]
        # An estimator may leave the noise out of its table.
        estimate = estimate.combine_first(pd.Series(np.ravel(self.noise_sd), noises))
        cov = self.cov.reindex(index=estimate.index, columns=estimate.index)
        reversion = self._reversion(pd.Index(space.free))
        fit = Curves.of(self.model, self.noise_sd, self._path(smoothed=True), self.panel)
        return normal_draws(space, fit, estimate, cov, reversion, seed)

    def _bands(self, parts: dict[str, np.ndarray], years: np.ndarray) -> pd.DataFrame:
        """Those of `describe_draws` as a frame, unless they are too wide to mean anything."""
        width, yields = np.nanmedian(parts["upper"] - parts["lower"], 0).max(), self.panel.yields
        if not self.is_sample and width > max(_WIDEST, 3 * (np.nanmax(yields) - np.nanmin(yields))):
            raise InputError(
                f"The bands would be {100 * width:.0f} points wide, so the fit's covariance says "
                "little about the premia. See its warnings, or fit by Bayes()."
            )
        return stack_frames(parts, self.panel.dates, years, "statistic")

    def _interval(self, level: float = 0.95) -> pd.DataFrame:
        require_level(level)
        estimate, cov = self.table["estimate"], self.cov.to_numpy()
        ends = interval_ends(estimate.to_numpy(), cov, level, self._reversion(estimate.index))
        table = pd.DataFrame(dict(zip(("lower", "upper"), ends, strict=True)), estimate.index)
        return table.where(self.table["se"].notna())

    def _reversion(self, names: pd.Index) -> Reversion | None:
        """The drift's place among these rows of `table`. Tied ones follow, to be looked up."""
        tied = self.table.index[self.table["status"] == "tied"]
        table = self.table.reindex(names.append(tied.difference(names)))
        columns = list(table.index), table["estimate"], table["status"]
        return Reversion.of(self.model, *columns, years_spanned(self.estimated_on or self.panel))

    def _models_and_paths(self, seed: int) -> tuple[AbstractModel, Any]:
        (models, noise_sds), filter = self._draws(seed), self._smooth_filter
        given = models, noise_sds, self.panel, filter, key_of(seed)
        return models, self._remembered("paths", seed, lambda: draw_paths(*given))

    def _draws(self, seed: int) -> tuple[AbstractModel, Any]:
        return self._remembered("draws", seed, lambda: self.parameter_draws(seed))

    def _remembered(self, what: str, seed: int, compute: Callable[[], _T]) -> _T:
        """For the last seed, since a command's summary, tables and report need the same things."""
        memory = vars(self).setdefault("_memory", {})
        if what not in memory or memory[what][0] != seed:
            try:
                memory[what] = seed, compute()
            except InputError as error:  # which may have taken as long to find
                memory[what] = seed, error
        if isinstance(found := memory[what][1], InputError):
            raise found
        return found

    @property
    def _explained(self) -> tuple:
        """What any likelihood is the density of."""
        return contents(self.panel)

    @property
    def _in_years(self) -> bool:
        """Whether time is in years in the parameters, and not in the model's periods."""
        return not hasattr(self.model, "dt") or "kappa_p" in self.table.index.str[:7]

    @property
    def _noise(self) -> Any:
        """What a filter takes."""
        return with_sd(self.noise, self.noise_sd)

    @property
    def _smooth_filter(self) -> AbstractFilter | None:
        """For hundreds of draws a particle filter is too slow, and the usual one stands in."""
        return None if self.filter and self.filter.draws_particles else self.filter

    def _ensemble(self, panel: Panel, seed: int) -> Ensemble:
        return Ensemble.of(*self._draws(seed), panel, self._smooth_filter)

    def _fields_on(self, panel: Panel, whole: Panel) -> dict[str, Any]:
        """For `apply`. `panel` has the fit's maturities, and `whole` all that were given."""
        filtered, smoothed = self._states_in(panel)
        return {"panel": panel, "filtered": filtered, "smoothed": smoothed}

    def _states_in(self, panel: Panel) -> tuple[States, States]:
        """The filtered and smoothed factors of a panel."""
        return states_of(self.model, self._noise, panel, self.filter)

    def _space(self, family: AbstractFamily) -> ParameterSpace:
        return ParameterSpace(family, self.panel, kurtosis=KURTOSIS in self.table.index)

    def _path(self, smoothed: bool) -> np.ndarray:
        return np.asarray((self.smoothed if smoothed else self.filtered).mean)

    def _years(self, maturities: Maturities) -> np.ndarray:
        return years_of(self.panel, maturities)


def _describe(premia: np.ndarray, tails: tuple[float, float]) -> dict[str, np.ndarray]:
    finite = np.isfinite(premia).all(axis=(1, 2))
    if finite.mean() < _ENOUGH_FINITE:
        raise InputError(
            f"Only {finite.mean():.0%} of the draws of the parameters give finite term premia, "
            "so they say little about the uncertainty. See the fit's warnings."
        )
    return describe_draws(premia if finite.all() else premia[finite], tails)
