"""Parameter draws for a result that has only an estimate and a covariance."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from tsjax._numerics.kept import brief
from tsjax._numerics.staging import compiled
from tsjax.data import Panel
from tsjax.errors import InputError
from tsjax.families.base import blank_model
from tsjax.families.space import ParameterSpace
from tsjax.models import AbstractModel
from tsjax.statistics.unit_root import Reversion

MODELS, _TRIED, _BATCH = 400, 4000, 500
_MISSED, _NEAR = 3, 1e-3  # how far a draw may miss the fitted curves: in noises, or else in yield


class Curves(NamedTuple):
    """A few of a fit's curves, which any model drawn about it must be able to match."""

    panel: Panel
    factors: Float[np.ndarray, "curves factors"]
    yields: Float[np.ndarray, "curves maturities"]
    tolerance: Float[np.ndarray, ""]

    @classmethod
    def of(cls, model: AbstractModel, noise_sd: Any, path: np.ndarray, panel: Panel) -> "Curves":
        yields = np.asarray(model.yields(path, panel.maturities))
        dates = np.argsort(yields.mean(axis=1))[np.array([1, 2, 3]) * len(path) // 4]
        tolerance = np.maximum(_MISSED * np.sqrt(np.mean(np.square(noise_sd))), _NEAR)
        return cls(panel, path[dates], yields[dates], np.asarray(tolerance))


def normal_draws(
    space: ParameterSpace,
    curves: Curves,
    estimate: pd.Series,
    cov: pd.DataFrame,
    reversion: Reversion | None,
    seed: int,
) -> tuple[AbstractModel, Any]:
    """Stacked models and noise from the asymptotic distribution, cut to what the family allows.

    A parameter with no standard error stays at its estimate. A long straight step off a curved
    ridge gives a model that fits no curve at all, and such draws are dropped too.
    """
    xs = normal_sample(estimate[space.free], cov, reversion, seed)
    if reversion is not None:  # as for a root, a draw beyond a bound stands for one on it
        drift = np.append(reversion.speeds, reversion.means)
        xs[:, drift] = np.clip(xs, space.lower, space.upper)[:, drift]
    allowed = np.all((xs >= space.lower) & (xs <= space.upper), axis=1)
    batches = []
    for end in range(_BATCH, _TRIED + 1, _BATCH):  # pricing can be costly, so stop at enough
        stacks, valid = _build(space, curves, xs[end - _BATCH : end])
        allowed[end - _BATCH : end] &= valid
        arrays, rest = eqx.partition(stacks, eqx.is_array)
        batches.append(arrays)
        if allowed[:end].sum() >= MODELS:
            break
    kept = require_allowed(allowed[:end])
    return eqx.combine(jax.tree.map(lambda *a: np.concatenate(a)[kept], *batches), rest)


def normal_sample(
    estimate: pd.Series, cov: pd.DataFrame, reversion: Reversion | None, seed: int
) -> Float[np.ndarray, "draws parameters"]:
    spread = cov.loc[estimate.index, estimate.index].fillna(0.0).to_numpy()
    sd = np.sqrt(np.diag(spread))
    units = np.where(sd > 0, sd, 1.0)
    correlation, rng = spread / np.outer(units, units), np.random.default_rng(seed)
    shocks = rng.multivariate_normal(0 * sd, correlation, _TRIED, check_valid="ignore")
    values = estimate.to_numpy()
    draws = values + sd * shocks
    return draws if reversion is None else reversion.redrawn(draws, values, spread)


def require_allowed(allowed: Bool[np.ndarray, " draws"]) -> Int[np.ndarray, " models"]:
    """Which of a `normal_sample` to keep."""
    if allowed.sum() < MODELS:
        raise InputError(
            f"Only {allowed.mean():.0%} of draws from the asymptotic distribution are admissible "
            "and fit the curve, so it says little about the uncertainty. Fit by Bayes() or PMCMC()."
        )
    return np.flatnonzero(allowed)[:MODELS]


@compiled
@brief(lambda space, *_: blank_model(space.family).has_linear_yields)
def _build(space: ParameterSpace, curves: Curves, xs: Any) -> tuple[tuple, Array]:
    def build(x: Array) -> tuple[tuple, Array]:
        model, noise_sd = space.build(x)
        states = model.state_space(curves.panel.maturities, curves.panel.dt)

        def missed(factors: Any, yields: Any) -> Array:
            """After a Gauss-Newton step in the factors."""
            gap, slopes = yields - states.yields(factors), jax.jacfwd(states.yields)(factors)
            for i in range(len(factors)):
                unit = slopes[:, i] / jnp.maximum(jnp.linalg.norm(slopes[:, i]), 1e-12)
                gap, slopes = gap - unit * (unit @ gap), slopes - jnp.outer(unit, unit @ slopes)
            return jnp.sqrt(jnp.mean(gap**2))

        priced = jnp.all(jax.vmap(missed)(curves.factors, curves.yields) < curves.tolerance)
        return eqx.filter((model, noise_sd), eqx.is_array), states.valid & priced

    arrays, valid = jax.lax.map(build, xs)
    return eqx.combine(arrays, space.build(xs[0])), valid
