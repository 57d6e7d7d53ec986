"""What persistent pricing errors and slow factors leave in doubt, in words."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from tsjax._numerics.staging import jit, xp
from tsjax.data import Panel, maturity_label
from tsjax.measurement import Surveys, system
from tsjax.measurement.noise import persists
from tsjax.models import AbstractModel, Affine
from tsjax.models.base import has_state_space
from tsjax.results.tables import years_spanned
from tsjax.statistics.unit_root import UNMEASURED, slowest

_PERSISTENT = 0.3  # an autocorrelation that makes plain standard errors a quarter too small
_CHANGING = 2.0  # the ratio of the errors' sizes in two quarters of the sample
_CHANCE = 5.0  # standard errors, beyond which neither of those is luck
_ROUNDING = 1e-7
_STEPS = 2**25
_PREMIUM_YEARS, _MOVED = 10.0, 1e-3
_PRICED = 3 * np.log(2)  # in place of `UNMEASURED`, where the curve's shape measures the speed


class Traits(NamedTuple):
    """Of a fit's residuals and smoothed factors. They can be traced, and so a study keeps them."""

    years: Float[np.ndarray, ""]
    autocorrelation: Float[np.ndarray, ""]
    sizes: Float[np.ndarray, "4"]  # root mean squares, in each quarter of the dates
    spare: Float[np.ndarray, ""]  # how many yields there are beyond one for each factor and date
    mean: Float[np.ndarray, " factors"]
    cov: Float[np.ndarray, "factors factors"]


def traits_of(model: AbstractModel, path: Any, panel: Panel) -> Traits:
    path = xp.asarray(path)
    errors = xp.asarray(panel.yields) - system.curves_along(model, panel, path, panel.maturities)
    seen = ~xp.isnan(errors)
    errors, counts, dated = xp.where(seen, errors, 0.0), seen.sum(axis=1), seen.any(axis=1)
    now, before = errors[1:] * seen[:-1], errors[:-1] * seen[1:]
    autocorrelation = 2 * xp.sum(now * before) / xp.maximum(xp.sum(now**2 + before**2), 1e-300)
    dates = xp.maximum(dated.sum(), 1)
    quarters = 1.0 * (4 * (xp.cumsum(dated) - 1) // dates == np.arange(4)[:, None])
    sizes = xp.sqrt(quarters @ xp.sum(errors**2, axis=1) / xp.maximum(quarters @ counts, 1))
    spare = xp.sum(xp.maximum(counts - model.factors, 0))
    mean = xp.where(dated[:, None], path, 0.0).sum(axis=0) / dates
    centred = xp.where(dated[:, None], path - mean, 0.0)
    cov = centred.T @ centred / dates
    return Traits(years_spanned(panel), autocorrelation, sizes, spare, mean, cov)


def about_errors(traits: Traits, noise: Any = None) -> list[str]:
    found, rho, (least, most) = [], float(traits.autocorrelation), np.sort(traits.sizes)[[0, -1]]
    if not (least > _ROUNDING and traits.spare):
        return []
    if not persists(noise) and rho > max(_PERSISTENT, _CHANCE / np.sqrt(traits.spare)):
        found.append(
            f"Pricing errors persist, with an autocorrelation of {rho:.2f}. The default standard "
            "errors of QML allow for that, but likelihoods and posteriors do not, and "
            "volatilities, noise and mean reversion may be biased. More factors, or dates further "
            "apart, reduce it, and an affine model can allow for it (--noise ar1)."
        )
    worth = traits.spare / 4 * (1 - rho**2) / (1 + rho**2)
    if most > _CHANGING * least and np.log(most / least) * np.sqrt(max(worth, 0)) > _CHANCE:
        found.append(
            f"Pricing errors change in size, from {1e4 * least:.2g} to {1e4 * most:.2g} bp "
            "between quarters of the sample, so the worst years count for too much. Fit those "
            "apart (--start, --end), or use more factors."
        )
    return found


def about_persistence(model: AbstractModel, traits: Traits, panel: Panel) -> list[str]:
    if any(isinstance(one, Surveys) and one._anchors(panel) for one in panel.blocks):
        return []
    (speed, cause), affine = slowest_speed(model, panel), model.affine_dynamics
    priced = affine is not None and np.allclose(affine.kappa_p, affine.kappa_q)
    if not 0 < speed * traits.years < (_PRICED if priced else UNMEASURED):
        return []
    found = [about_half_life(cause, speed, float(traits.years))]
    years = min(_PREMIUM_YEARS, float(np.max(np.asarray(panel.maturities))))
    if affine is not None and (moved := _without_reversion(affine, speed, traits, years)) > _MOVED:
        found.append(
            about_premia(
                f"The {maturity_label(years)} term premium rests on that half-life: with a random "
                f"walk it would move by about {1e4 * moved:.0f} bp."
            )
        )
    return found


def slowest_speed(model: AbstractModel, panel: Panel) -> tuple[float, str]:
    """Of mean reversion under P, a year, or NaN if it is unknown; and what sets it."""
    grid = panel.maturities, panel.dt
    if (affine := model.affine_dynamics) is not None:
        kappa = np.asarray(affine.kappa_p)
        return slowest(kappa) if np.isfinite(kappa).all() else np.nan, "kappa_p"
    if has_state_space(model) and np.isfinite(slopes := _step_slopes(model, *grid)).all():
        root = max(np.abs(np.linalg.eigvals(slopes)).max(), 1e-300)
        return -np.log(root) / float(panel.dt), "the model"
    return np.nan, "the model"


def about_half_life(cause: str, speed: float, years: float) -> str:
    return (
        f"Near a unit root: {cause} gives shocks a half-life of {np.log(2) / speed:.3g} years, "
        f"which a sample of {years:.3g} is too short to measure, as is the long-run mean. Read "
        "intervals and not standard errors, and give long forecasts parameter_uncertainty."
    )


def about_premia(doubt: str) -> str:
    return f"{doubt} Quote the bands. Surveys, a longer sample or a prior narrow them."


def _without_reversion(affine: Affine, speed: float, traits: Traits, years: float) -> float:
    """The root mean square change in the expected short rate, if every root loses `speed`."""
    kappa, d = np.asarray(affine.kappa_p), affine.factors
    blocks = np.stack([np.eye(2 * d, k=d)] * 2)
    blocks[:, :d, :d] = years * (speed * np.eye(d) - kappa), -years * kappa
    # Their exponentials to seven digits. SciPy's would take a tenth of a command to import.
    averages = np.linalg.matrix_power(np.eye(2 * d) + blocks / _STEPS, _STEPS)[:, :d, d:]
    slopes = np.asarray(affine.delta1) @ np.subtract(*averages)
    away = slopes @ (traits.mean - np.linalg.solve(kappa, affine.b_p))
    return float(np.sqrt(slopes @ traits.cov @ slopes + away**2))


@jit
def _step_slopes(model: AbstractModel, maturities: Array, dt: Array) -> Array:
    """How the next date's expected factors move with today's, at their long-run mean."""
    space = model.state_space(maturities, dt)
    return jax.jacfwd(lambda x: space.step(x).mean)(space.start().mean)
