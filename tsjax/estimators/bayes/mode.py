"""The posterior's mode and curvature, from which samplers start."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from tsjax._numerics.kept import brief
from tsjax._numerics.staging import (
    compiled,
    compiling,
    each,
    require_start,
    tracing,
    while_loop,
    xp,
)
from tsjax._progress import Progress
from tsjax.estimators.modes import RIVAL, Modes, approximations, chart_at
from tsjax.estimators.qml.likelihood import NegativeLoglik, maximise
from tsjax.families.space import Point
from tsjax.filters import AbstractFilter
from tsjax.mcmc.chains import scatter
from tsjax.mcmc.log_posterior import LogPosterior
from tsjax.optimise.bfgs import Box
from tsjax.optimise.minimise import (
    AbstractCriterion,
    Stopping,
    descent_program,
    evaluate,
    gradient,
    minimise,
)
from tsjax.optimise.multistart import Starts
from tsjax.priors.prior import Prior

_STEP = 1e-3  # of the differences, in standard deviations
_ROUNDS, _EVALUATIONS = 8, 100


class Peaks(NamedTuple):
    """Near each rival mode, the coordinates of `posterior` are roughly `N(centre, root root')`."""

    posterior: LogPosterior
    centres: Float[np.ndarray, "modes free"]
    roots: Float[np.ndarray, "modes free free"]
    modes: Modes


class Laplace(NamedTuple):
    """As `Peaks`, for the best mode alone, and with its exact place and curvature."""

    posterior: LogPosterior
    centre: Float[np.ndarray, " free"]
    root: Float[np.ndarray, "free free"]
    modes: Modes

    def starts(self, chains: int, key: PRNGKeyArray) -> list[np.ndarray]:
        log_density = functools.partial(_log_density, self.posterior)
        return scatter(log_density, self.centre, self.root, chains, key)


class _Penalised(NegativeLoglik):
    """With the priors of single entries. The joint ones' constraints would stop a search."""

    prior: Prior = eqx.field(kw_only=True)

    def value(self, x: Point) -> Float[Array, ""]:
        return super().value(x) - self.prior.marginal_log_density(x)

    def expansion(self, x: Point) -> tuple[Array, ...]:
        return NegativeLoglik(self.space, self.panel, self.filter).expansion(x)


class _Whitened(AbstractCriterion):
    """The negative log posterior at `centre + root @ z`, whose curvature should be near one."""

    posterior: LogPosterior
    centre: Float[np.ndarray, " free"]
    root: Float[np.ndarray, "free free"]

    @property
    def box(self) -> Box:
        wide = np.full(len(self.centre), np.inf)
        return Box(-wide, wide, wide)

    def value(self, x: Point) -> Float[Array, ""]:
        return -self.posterior.log_density(self.centre + self.root @ x)

    def curvature(self, x: Point) -> Any:
        return np.eye(len(x))


def find_peaks(
    prior: Prior, filter: AbstractFilter | None, starts: Starts, progress: Progress, count: int
) -> Peaks:
    """Search as QML does, with a filter that is differentiable."""

    def report(text: str) -> None:
        progress(text.replace("log-likelihood", "log posterior"))

    progress("Compiling the likelihood")
    space, criterion = prior.space, _Penalised(prior.space, prior.panel, filter, prior=prior)
    # A density may be infinite on a bound.
    edge = 1e-6 * np.minimum(space.scale, prior.upper - prior.lower)
    box = Box(prior.lower + edge, prior.upper - edge, space.scale)
    scores = NegativeLoglik(space, prior.panel, filter)
    with compiling(descent_program(criterion, box, None), (NegativeLoglik.scores, scores, edge)):
        # A rival that was dropped on its way up would pass for a mode that the chains had missed.
        ends = maximise(criterion, box, starts, Stopping(1e-3, margin=RIVAL), report)
    modes = Modes.of(ends.value, ends.x)  # a start that was never used is no model to relabel
    modes = modes._replace(rivals=space.relabel_each(modes.rivals))

    progress("Measuring the posterior's curvature")
    xs = modes.distinct(count)
    for chart in (chart_at(prior, xs[0], filter), None):
        posterior = LogPosterior(prior, filter, chart)
        at = functools.partial(_without_key, posterior)
        centres, roots, allowed = approximations(
            prior, posterior.coordinates, xs, lambda x: scores.scores(x)[0], at
        )
        if tracing() or allowed:
            break
    require_start(
        allowed,
        "The prior rules out the models that fit best, by a restriction that cannot be enforced on "
        "this family's parameters. Relax it, or impose it with `bound`.",
    )
    return Peaks(posterior, centres, roots, modes)


def find_mode(
    prior: Prior, filter: AbstractFilter | None, starts: Starts, progress: Progress
) -> Laplace:
    """Climb from the best optimum in unconstrained coordinates.

    The Jacobian moves the mode off any bound, so that it has a curvature.
    """
    posterior, (u,), (root,), modes = find_peaks(prior, filter, starts, progress, 1)

    def climb(state: tuple) -> tuple:
        number, u, root, value, _ = state
        near = _Whitened(posterior, u, root)
        end = minimise(near, xp.zeros(len(u)), near.box, 1e-3, _EVALUATIONS)
        u = u + root @ end.x
        return number + 1, u, _rescaled(_Whitened(posterior, u, root)), end.value, value - end.value

    first = xp.zeros((), int), u, root, -_log_density(posterior, u), xp.ones(())
    _, u, root, *_ = while_loop(lambda s: (s[0] < _ROUNDS) & (s[4] >= 0.01), climb, first)
    return Laplace(posterior, u, root, modes)


def _without_key(posterior: LogPosterior, x: Point) -> Any:
    return log_density_at(posterior, x, None)


def _log_density(posterior: LogPosterior, u: np.ndarray) -> Any:
    there = _Whitened(posterior, u, np.eye(len(u)))
    return -evaluate(there, there.box, np.zeros(len(u)))[0]


@compiled
@brief(lambda _, __, key: key is None)
def log_density_at(posterior: LogPosterior, x: Point, key: PRNGKeyArray | None) -> Array:
    """Of the parameters, and not of their coordinates."""
    return posterior.log_likelihood(x, key) + posterior.prior.log_density(x)


def _rescaled(near: _Whitened) -> np.ndarray:
    """A root of the inverse Hessian, from differences of the gradient along the last root."""
    root, steps = near.root, _STEP * np.eye(len(near.root))
    slopes = each(lambda z: gradient(near, near.box, z), np.vstack([steps, -steps]), threads=True)
    hessian = xp.subtract(*slopes.reshape(2, *steps.shape)) / (2 * _STEP)
    hessian = xp.where(xp.isfinite(hessian).all(), hessian, np.eye(len(root)))
    values, vectors = xp.linalg.eigh((hessian + hessian.T) / 2)
    return root @ vectors / xp.sqrt(xp.maximum(xp.abs(values), 0.04))
