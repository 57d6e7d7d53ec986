"""From a sampler's draws to an estimate, and from that to the fields of a result."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from tsjax._numerics.staging import compiled, each, tracing, xp
from tsjax.data import Panel
from tsjax.estimators.base import Plan
from tsjax.estimators.estimate import Estimate, Status, first_fault
from tsjax.estimators.modes import Modes
from tsjax.families.space import ParameterSpace
from tsjax.filters import AbstractFilter
from tsjax.mcmc.coordinates import Coordinates
from tsjax.mcmc.diagnostics import diagnose, rhat_and_ess
from tsjax.results import tables

_Draws = Float[np.ndarray, "chains draws free"]

_MODELS_KEPT, _BATCH = 400, 256
_DIVERGENT = 0.005
_GOOD_RHAT, _ENOUGH_DRAWS = 1.05, 100
# The mean of a curved or divided posterior can lie where there is no posterior at all.
_ABOUT_THE_POINT = (
    "",
    "The posterior is curved in these parameters, so their means do not make a model that "
    "fits. The result's model, factors and fitted yields are those of a central point of the "
    "posterior.",
    "The posterior is curved or has several modes, and its mean fits worse than nearly "
    "every draw. The result's model, factors and fitted yields are those of the best draw.",
)


class Point(NamedTuple):
    """The free parameters of a result's model, and which of the three kinds of point that is."""

    x: Float[np.ndarray, " free"]
    kind: Any


class SampleDetails(NamedTuple):
    xs: _Draws
    entries: Float[np.ndarray, "chains draws names"]  # derived quantities included
    diagnostics: Float[np.ndarray, "2 names"]  # R-hat and the effective size
    sample_stats: dict[str, np.ndarray]
    kept: Any  # the arrays of some draws' models, and their noise
    point: Point
    modes: Modes
    own: Any


def representative(
    xs: _Draws, log_densities: Any, log_density: Callable[[Any], Any], central: Any = None
) -> Point:
    """The mean if it fits, or else a `central` point if that does, or else the best draw.

    Draws whose log density is NaN are left out.
    """
    flat, densities = xs.reshape(-1, xs.shape[-1]), log_densities.ravel()
    mean = flat.mean(axis=0, where=~xp.isnan(densities)[:, None])
    best = flat[xp.argmax(xp.nan_to_num(densities, nan=-np.inf))]
    points = xp.stack([mean, mean if central is None else central, best])
    fits = each(log_density, points[:2]) >= xp.nanquantile(densities, 0.01)
    kind = xp.argmax(xp.append(fits, True))
    return Point(points[kind], kind)


def constrained(coordinates: Coordinates, us: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parameters and the log Jacobian for each row of `us`."""
    return in_batches(_constrained, coordinates, us)


@compiled
def _constrained(coordinates: Coordinates, us: Array) -> tuple[Array, Array]:
    return jax.lax.map(coordinates.constrain, us)


def in_batches(fn: Callable[[Any, Any], Any], first: Any, rows: np.ndarray) -> Any:
    """Batches of one size, so that a longer run compiles nothing."""
    if tracing():
        return fn(first, rows)
    padded = np.resize(rows, (-(-len(rows) // _BATCH), _BATCH, rows.shape[1]))
    parts = [fn(first, batch) for batch in padded]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(rows)], *parts)


def sample_estimate(
    plan: Plan,
    xs: _Draws,
    point: Point,
    sample_stats: dict[str, Any],
    modes: Modes,
    criterion: Any = None,
    own: Any = None,
    kept: Any = None,
) -> Estimate:
    """Without a `criterion`, the statistics have `loglik`. `kept` are draws to keep models of."""
    space, flat = plan.space, xs.reshape(-1, xs.shape[-1])
    if kept is None:
        kept = flat[np.linspace(0, len(flat) - 1, min(len(flat), _MODELS_KEPT)).astype(int)]
    entries, models, (model, noise) = _evaluate(space, flat, kept, point.x)
    draws, reported = entries.reshape(*xs.shape[:2], -1), entries[:, plan.rows]
    params = xp.where(xp.ptp(reported, axis=0) > 0, reported.mean(axis=0), reported[0])
    cov = (reported - params).T @ (reported - params) / (len(flat) - 1)

    diagnostics = rhat_and_ess(draws)
    rhat, ess = diagnostics[:, np.array(space.statuses) == "free"]
    mixed = xp.all((rhat <= _GOOD_RHAT) & (ess >= _ENOUGH_DRAWS))
    status = first_fault({Status.CHAINS_UNCONVERGED: ~mixed | modes.missed(flat).any()})
    loglik = sample_stats["loglik"].mean() if criterion is None else None
    criterion = criterion if loglik is None else -loglik
    details = SampleDetails(xs, draws, diagnostics, sample_stats, models, point, modes, own)
    return Estimate(params, model, noise, status, loglik, criterion, cov, details)


def posterior_fields(
    plan: Plan, estimate: Estimate, panel: Panel, filter: AbstractFilter | None = None
) -> dict[str, Any]:
    """Every field of `AbstractPosterior`. Estimators add their own warnings."""
    space, details, status = plan.space, estimate.details, np.array(plan.space.statuses)
    rows = (status != "zero") & ((status != "derived") | details.entries.any(axis=(0, 1)))
    draws, names = details.entries[..., rows], pd.Index(np.array(space.names)[rows].tolist())
    flat = draws.reshape(-1, len(names))
    columns = {
        "estimate": np.where(np.ptp(flat, axis=0) > 0, flat.mean(axis=0), flat[0]),
        "se": np.where(status[rows] == "fixed", np.nan, flat.std(axis=0, ddof=1)),
        "status": status[rows].tolist(),
    }
    table = pd.DataFrame(columns, names).join(diagnose(draws, names, details.diagnostics[:, rows]))
    missed = details.modes.missed(details.xs.reshape(-1, len(space.free)))
    doubts = _unconverged(table[table["status"] == "free"], missed)
    doubts += _diverged(details.sample_stats)
    doubts += [_ABOUT_THE_POINT[details.point.kind]] if details.point.kind else []
    return tables.common_fields(space.family, estimate.model, estimate.noise, panel, filter) | {
        "table": table.rename_axis("parameter"),
        "converged": bool(estimate.converged),
        "warnings": tuple(doubts),
        "draws": draws,
        "sample_stats": dict(details.sample_stats),
        "model_arrays": tuple(jax.tree.leaves(details.kept[0])),
        "noise_sds": details.kept[1],
    }


@compiled
def _evaluate(space: ParameterSpace, xs: Array, kept: Array, point: Array) -> tuple:
    def arrays(x: Array) -> Any:
        return eqx.filter(space.build(x), eqx.is_array)

    return jax.lax.map(space.entries, xs), jax.lax.map(arrays, kept), space.build(point)


def _unconverged(free: pd.DataFrame, missed: np.ndarray) -> list[str]:
    """A parameter that never moved has no diagnostics, and counts as the worst."""
    rhat, ess = free["rhat"].fillna(np.inf), free["ess"].fillna(0)
    unvisited = [
        "The chains did not converge: they did not visit another mode about as high, which the "
        f"search found. It differs in {', '.join(free.index[missed][:5])}. The draws describe one "
        "mode only. Bound a parameter to choose between them."
    ] * bool(missed.any())
    if rhat.max() > _GOOD_RHAT:
        what, worst, form = "Largest R-hat", rhat[rhat > _GOOD_RHAT].nlargest(5), ".2f"
    elif ess.min() < _ENOUGH_DRAWS:
        what, worst, form = "Fewest effective draws", ess[ess < _ENOUGH_DRAWS].nsmallest(5), ".0f"
    else:
        return unvisited
    listed = ", ".join(f"{name} ({value:{form}})" for name, value in worst.items())
    return [
        f"The chains did not converge. {what}: {listed}. Run more warm-up and draws, or restrict "
        "the family or its prior.",
        *unvisited,
    ]


def _diverged(stats: dict[str, np.ndarray]) -> list[str]:
    count, total = np.sum(stats.get("diverging", 0)), np.count_nonzero(stats.get("n_steps", 0))
    if count <= _DIVERGENT * total:
        return []
    return [
        f"{count} of {total} trajectories diverged, so a narrow part of the posterior may be "
        "under-sampled. Use a tighter prior or, with Bayes, raise `acceptance`."
    ]
