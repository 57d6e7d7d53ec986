"""The result of the ACM regressions, whose factors are observed and need no filter."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from tsjax._numerics.staging import jit
from tsjax.analysis.ensemble import Ensemble
from tsjax.data import Panel, maturity_label
from tsjax.data.curves import interpolate
from tsjax.errors import require_count
from tsjax.filters import States
from tsjax.models.discrete import DiscreteGaussian
from tsjax.results.asymptotic import allowed_draws
from tsjax.results.frames import Maturities, describe_draws, stack_frames, tails_of
from tsjax.results.outlook import Outlook
from tsjax.results.point import AbstractPointEstimate
from tsjax.statistics.unit_root import Reversion


def fewest_maturities(factors: int) -> int:
    """That a date needs for its curve to be interpolated."""
    return max(factors + 1, 4)


class Components(NamedTuple):
    """The factors are the curve less `centre`, times `weights`."""

    centre: Float[np.ndarray, " periods"]
    weights: Float[np.ndarray, "periods d"]

    def of(self, curves: Float[np.ndarray, "dates periods"]) -> Float[np.ndarray, "dates d"]:
        return (curves - self.centre) @ self.weights


def within_curve(model: DiscreteGaussian, panel: Panel) -> Panel:
    """The panel at the maturities that the model prices."""
    quoted = np.asarray(panel.maturities)
    kept = (model.dt - 1e-6 <= quoted) & (quoted <= model.dt * model.periods + 1e-6)
    return panel if kept.all() else panel.select(maturities=quoted[kept])


def observed_states(
    factors: Float[np.ndarray, "dates d"], model: DiscreteGaussian, dt: float
) -> tuple[States, States]:
    """Filtered factors, which cross a gap by the VAR, and smoothed ones, which are NaN in it."""
    d, part = model.factors, min(dt / model.dt, 1.0)
    mu, sigma = part * np.asarray(model.mu), np.asarray(model.sigma)
    phi = np.eye(d) + part * (np.asarray(model.phi) - np.eye(d))
    mean, cov = factors.copy(), np.zeros((len(factors), d, d))
    for row in np.flatnonzero(np.isnan(factors[1:, 0])) + 1:
        mean[row] = mu + phi @ mean[row - 1]
        cov[row] = phi @ cov[row - 1] @ phi.T + part * sigma @ sigma.T
    return States(mean, cov), States(factors, np.zeros_like(cov))  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ACMResult(AbstractPointEstimate):
    """What `fit` returns with `ACM`.

    As in Adrian, Crump and Moench, `expected_short_rates` are risk-neutral yields, so `term_premia`
    leave out `model.convexity`. A date with too few yields to interpolate has NaN in both, and in
    `fitted`.

    Attributes:
        centre, weights: the factors are the yields at every period, less one, times the other.
        bonds, pairs: how many bonds' returns were priced, over how many periods.
        weight: how they were weighted; see `ACM`.
        noise_sd: the root mean square of the residuals at each maturity.
    """

    method = "acm"

    model: DiscreteGaussian
    centre: Float[np.ndarray, " periods"]
    weights: Float[np.ndarray, "periods factors"]
    bonds: int
    pairs: int
    weight: str

    def statistics(self) -> dict[str, Any]:
        """The criterion is the root mean square of the return regressions' errors, in bp."""
        model = self.model
        return {
            "criterion": 1e4 * float(model.return_sd),
            "period": maturity_label(model.dt),
            "longest_maturity": maturity_label(model.periods * model.dt),
            "returns": f"{self.pairs} on each of {self.bonds} bonds",
            "weight": self.weight,
            "largest_root": model.largest_root(),
            **(self.correction or {}),
        }

    def outlook(
        self, *, parameter_uncertainty: bool | None = None, paths: int = 10_000, seed: int = 0
    ) -> Outlook:
        """As for any result, except that every model drawn has the same factors."""
        known = super().outlook(paths=paths, seed=seed)
        if not parameter_uncertainty:
            return known
        models, noise = self._draws(seed)
        factors = jax.tree.map(lambda a: np.broadcast_to(a, (len(noise), *a.shape)), self.filtered)
        return dataclasses.replace(known, ensemble=Ensemble(models, noise, factors))  # type: ignore[arg-type]

    def parameter_draws(self, seed: int = 0) -> tuple[DiscreteGaussian, np.ndarray]:
        """Stacked models, with stationary `mu` and `phi` from their asymptotic distribution.

        The prices of risk move with them, so that every model fits the yields as this one does.
        """
        model: Any = jax.tree.map(np.asarray, self.model)
        d, names = model.factors, self.table.index[self.table.index.str.match("mu|phi")]

        def build(xs: np.ndarray) -> tuple[tuple, np.ndarray]:
            mu, phi = xs[:, :d], xs[:, d:].reshape(-1, d, d)
            return (mu, phi), np.abs(np.linalg.eigvals(phi)).max(axis=1) < 1

        law = self.table["estimate"][names], self.cov, self._reversion(names)
        mu, phi = allowed_draws(build, "stationary", *law, seed)
        stack = jax.tree.map(lambda a: np.repeat(a[None], len(mu), 0), (model, self.noise_sd))
        return stack[0].with_dynamics(mu, phi), np.asarray(stack[1])

    def term_premium_bands(
        self, maturities: Maturities = None, *, level: float = 0.95, seed: int = 0
    ) -> pd.DataFrame:
        """Term premia over `parameter_draws`: `["mean"]`, `["sd"]`, `["lower"]` and `["upper"]`
        each give a frame by date and maturity."""
        require_count("seed", seed, 0)
        tails, years = tails_of(level), self._years(maturities)
        models: Any = self._draws(seed)[0]
        fitted, path = self.fitted(years).to_numpy(), self._path(smoothed=True)
        intercepts, slopes = map(np.asarray, _expectation_loadings(models, years))
        parts = {name: np.empty_like(fitted) for name in ("mean", "sd", "lower", "upper")}
        for i in range(len(years)):  # one at a time, as a daily panel's draws are large
            draws = fitted[:, i, None] - intercepts[:, i] - path @ slopes[:, i].T
            for name, values in describe_draws(draws.T, tails).items():
                parts[name][:, i] = values
        return stack_frames(parts, self.panel.dates, years, "statistic")

    def factors_in(self, panel: Panel) -> States:
        """Read the factors from other yields, with this fit's `centre` and `weights`.

        Args:
            panel: any, such as one with later dates.

        Returns:
            The filtered factors, which cross a gap by the VAR.
        """
        return self._states_in(panel)[0]

    def _reversion(self, names: pd.Index) -> Reversion:
        phi, dt = np.asarray(self.model.phi), self.model.dt
        places = np.flatnonzero(names.str.match("phi")), np.arange(phi.size)
        found = Reversion((np.eye(len(phi)) - phi) / dt, self.pairs * dt, *places, slope=-1 / dt)
        return found._replace(unbiased=self.correction is not None)

    def _fields_on(self, panel: Panel, whole: Panel) -> dict[str, Any]:
        return super()._fields_on(whole, whole) | {"panel": panel}  # longer yields shape the curve

    def _states_in(self, panel: Panel) -> tuple[States, States]:
        model = self.model
        years = model.dt * np.arange(1, model.periods + 1)
        yields, quoted = np.asarray(panel.yields), np.asarray(panel.maturities)
        curves = interpolate(yields, quoted, years, fewest_maturities(model.factors))
        factors = Components(self.centre, self.weights).of(curves)
        return observed_states(factors, model, float(panel.dt))


@jit
def _expectation_loadings(models: DiscreteGaussian, years: np.ndarray) -> tuple[Any, Any]:
    return jax.vmap(lambda model: model.expectation_loadings(years))(models)
