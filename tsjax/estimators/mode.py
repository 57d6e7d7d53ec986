"""The posterior's mode and curvature, from which samplers start."""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from tsjax.errors import InputError
from tsjax.estimators import cautions
from tsjax.estimators.base import Progress
from tsjax.estimators.qml import QML, NegativeLoglik
from tsjax.families.space import Point
from tsjax.filters import AbstractFilter, usual_filter
from tsjax.inference.coordinates import Coordinates, choose_chart
from tsjax.inference.log_posterior import LogPosterior
from tsjax.inference.optimise import Box, Minimum
from tsjax.inference.priors import Prior

_MARGIN = 1e-3  # how far inside its constraints the second search starts, in scales
_STEP = 1e-3  # of the differences, in standard deviations
_ROUNDS = 8
_RIVAL = 5.0  # in log density


class Laplace(NamedTuple):
    """The coordinates `u` of `posterior` are roughly `N(centre, root root')`."""

    posterior: LogPosterior
    centre: Float[np.ndarray, " free"]
    root: Float[np.ndarray, "free free"]
    optima: tuple[float, ...]  # the log density of `x` where each start ended, best first
    rivals: Float[np.ndarray, "rivals free"]  # the best end, and those nearly as high

    def scatter(self, rng: np.random.Generator) -> np.ndarray:
        """A draw, pulled in if the posterior there is far lower than the normal law says."""
        step = self.root @ rng.normal(size=len(self.centre))
        enough = _evaluate(self.posterior, self.centre)[0] - 2 * len(step) - 5
        tried = (self.centre + length * step for length in 0.7 ** np.arange(20))
        return next((u for u in tried if _evaluate(self.posterior, u)[0] > enough), self.centre)

    def doubts(self, draws: np.ndarray, table: pd.DataFrame) -> list[str]:
        """Warnings of modes that the search may have missed, or that the chains never reached."""
        free = (table["status"] == "free").to_numpy()
        xs = draws.reshape(-1, len(free))[:, free]
        beyond = np.maximum(xs.min(axis=0) - self.rivals, self.rivals - xs.max(axis=0))
        beyond = np.minimum(beyond, np.abs(self.rivals - self.rivals[0]))
        apart = table.index[free][(beyond > 2 * xs.std(axis=0)).any(axis=0)]
        unvisited = (
            "The search found another mode about as high, which the chains did not visit. It "
            f"differs in {', '.join(apart[:5])}. The draws describe one mode only."
        )
        return [*cautions.lone_optimum(self.optima), *([unvisited] if len(apart) else [])]


class _Penalised(NegativeLoglik):
    """With the priors of single entries. The joint ones have walls, which would stop a search."""

    prior: Prior = eqx.field(kw_only=True)

    def value(self, x: Point) -> Float[Array, ""]:
        return super().value(x) - self.prior.marginal_log_density(x)

    def expansion(self, x: Point) -> tuple[Array, ...]:
        return NegativeLoglik(self.space, self.panel, self.filter).expansion(x)


async def find_mode(
    prior: Prior,
    filter: AbstractFilter | None,
    guesses: Iterator[np.ndarray],
    starts: int | None,
    progress: Progress,
) -> Laplace:
    """Search as QML does, and then climb from the best optimum in unconstrained coordinates.

    The Jacobian moves the mode off any bound, so that it has a curvature. The filter must be
    differentiable.
    """
    space, panel = prior.space, prior.panel
    progress("Compiling the likelihood")
    ends = await _search(prior, filter, guesses, starts, progress)
    optima = tuple(-float(end.value) for end in ends)
    close = [end for end in ends if end.value < ends[0].value + _RIVAL]
    rivals = np.array([space.relabel(np.asarray(end.x)) for end in close])
    x = rivals[0]

    progress("Measuring the posterior's curvature")
    centre = np.asarray(_mean_factors(prior, filter, x))
    scores = np.asarray(NegativeLoglik(space, panel, filter).scores(x)[0])
    for chart in (choose_chart(prior, x, centre), None):
        posterior = LogPosterior(prior, filter, chart)
        u, slopes = jax.device_get(_inside(Coordinates(prior), posterior.coordinates, x))
        if np.isfinite(_evaluate(posterior, u)[0]):
            break
    else:
        raise InputError(
            "The prior rules out the models that fit best, by a restriction that cannot be "
            "enforced on this family's parameters. Relax it, or impose it with `bound`."
        )
    # Where the data are silent, a bounded entry may move by one and any other by its scale.
    bounded = np.isfinite(posterior.coordinates.lower) | np.isfinite(posterior.coordinates.upper)
    rows = [np.nan_to_num(scores) @ slopes, slopes / space.scale[:, None], np.diag(1.0 * bounded)]
    root = np.linalg.inv(np.linalg.qr(np.vstack(rows), mode="r"))
    for _ in range(_ROUNDS):
        u, gain = _climb(posterior, u, root)
        root = _whitened(posterior, u, root)
        if gain < 0.01:
            break
    return Laplace(posterior, u, root, optima, rivals)


def _evaluate(posterior: LogPosterior, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return jax.device_get(_value_and_gradient(posterior, u))


@eqx.filter_jit
def _value_and_gradient(posterior: LogPosterior, u: Point) -> tuple[Array, Array]:
    return jax.value_and_grad(posterior.log_density)(u)


@eqx.filter_jit
def _mean_factors(prior: Prior, filter: AbstractFilter | None, x: Point) -> Array:
    model, noise_sd = prior.space.build(x)
    return (filter or usual_filter(model)).states(model, prior.panel, noise_sd)[1].mean.mean(axis=0)


@eqx.filter_jit
def _inside(plain: Coordinates, coordinates: Coordinates, x: Point) -> tuple[Array, Array]:
    """The coordinates of a point near `x` and inside its constraints, and the Jacobian there."""
    u = coordinates.unconstrain(plain.constrain(plain.unconstrain(x, _MARGIN))[0], _MARGIN**3)
    return u, jax.jacfwd(lambda u: coordinates.constrain(u)[0])(u)


async def _search(
    prior: Prior,
    filter: AbstractFilter | None,
    guesses: Iterator[np.ndarray],
    starts: int | None,
    progress: Progress,
) -> list[Minimum]:
    criterion, scale = _Penalised(prior.space, prior.panel, filter, prior=prior), prior.space.scale
    edge = 1e-6 * np.minimum(scale, prior.upper - prior.lower)  # a density may be infinite there
    box = Box(prior.lower + edge, prior.upper - edge, scale)
    inside = (np.clip(x, box.lower, box.upper) for x in guesses)

    def report(text: str) -> None:
        progress(text.replace("log-likelihood", "log posterior"))

    return await QML(starts=starts, tolerance=1e-3).search(criterion, box, inside, report)


def _climb(posterior: LogPosterior, u: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, float]:
    """BFGS in whitened coordinates. Returns where it ends and what it gained."""
    import scipy.optimize  # slow to import

    first = float(_evaluate(posterior, u)[0])

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = _evaluate(posterior, u + root @ z)
        if np.isfinite(value) and np.isfinite(slope).all():
            return first - float(value), -slope @ root
        return 1 + z @ z, 2 * z  # worse than the start, and sloping back to it

    options = {"maxiter": 60, "gtol": 1e-2}
    end = scipy.optimize.minimize(loss, 0 * u, jac=True, method="L-BFGS-B", options=options)
    return (u + root @ end.x, -end.fun) if end.fun < 0 else (u, 0.0)


def _whitened(posterior: LogPosterior, u: np.ndarray, root: np.ndarray) -> np.ndarray:
    """A root of the inverse Hessian, from differences of the gradient along the last root."""
    slopes = [[_evaluate(posterior, u + s * _STEP * d)[1] for d in root.T] for s in (-1, 1)]
    hessian = (np.array(slopes[0]) - slopes[1]) @ root / (2 * _STEP)
    if not np.isfinite(hessian).all():
        return root
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return root @ vectors / np.sqrt(np.maximum(np.abs(values), 0.04))
