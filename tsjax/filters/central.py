"""The central-difference Kalman filter and smoother, for any model with a state space."""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._numerics import roots
from tsjax._numerics.linalg import matmul, matvec, semidefinite_root
from tsjax._numerics.roots import Expansion, central_differences, lower_inverse, triangularise
from tsjax._numerics.staging import jit
from tsjax.data import Panel
from tsjax.filters.base import AbstractFilter, Key, Observations, States, smoothed
from tsjax.measurement import bind
from tsjax.measurement.noise import Noise, NoiseLike, as_noise, persists
from tsjax.models import AbstractModel
from tsjax.models.shadow import raised
from tsjax.models.state_space import AbstractStateSpace


class AbstractSigmaPointFilter(AbstractFilter):
    """A filter that takes the factors as normal at each date. A subclass is its forward pass."""

    _reads_blocks: ClassVar[bool] = True

    @abc.abstractmethod
    def _run(self, space: AbstractStateSpace, seen: Observations) -> tuple[Array, "Belief"]:
        """Each date's log density and filtered factors."""

    def log_densities(
        self, model: AbstractModel, panel: Panel, noise_sd: NoiseLike, key: Key = None
    ) -> Float[Array, " dates"]:
        return _log_densities(self, model, panel, as_noise(noise_sd))

    def states(
        self, model: AbstractModel, panel: Panel, noise_sd: NoiseLike, key: Key = None
    ) -> tuple[States, States]:
        return _states(self, model, panel, as_noise(noise_sd))


class CentralDifferenceFilter(AbstractSigmaPointFilter):
    """A sigma-point filter in square-root form, from the stationary distribution.

    It takes the factors as normal at each date, and carries them through the model's yields and
    dynamics by second-order central differences. That gives a smooth quasi-likelihood, which on an
    affine model is the Kalman filter's.
    """

    def _run(self, space: AbstractStateSpace, seen: Observations) -> tuple[Array, "Belief"]:
        return run(space, seen)


class Belief(NamedTuple):
    """A normal distribution of the factors, by its mean and a square root of its covariance."""

    mean: Float[Array, " d"]
    root: Float[Array, "d d"]

    @classmethod
    def at_start(cls, space: AbstractStateSpace) -> "Belief":
        law = space.start()
        return cls(law.mean, roots.cholesky(law.cov))

    @property
    def cov(self) -> Float[Array, "d d"]:
        return matmul(self.root, self.root.mT)

    def triangular(self) -> "Belief":
        return Belief(self.mean, triangularise(self.root, len(self.mean))[0])


def update(space: AbstractStateSpace, prior: Belief, seen: Observations) -> tuple[Array, Belief]:
    """The log density of one date's yields, and the factors given them."""
    return condition(prior, central_differences(raised(space, seen.floor).yields, *prior), seen)


def condition(prior: Belief, yields: Expansion, seen: Observations) -> tuple[Array, Belief]:
    """As `update`, given the yields in terms of the prior's shocks.

    The yields are linear in 2d unit normal variables, of which the last d move the factors. Finding
    those is a least-squares problem, so the work grows only linearly with the maturities.
    """
    d = len(prior.mean)
    expected, first, second = yields
    design = jnp.concatenate([second, first, (seen.yields - expected)[None]]) * seen.inverse_sd
    root, rest = triangularise(jnp.concatenate([design, np.eye(2 * d + 1, 2 * d)], axis=1), 2 * d)
    density = seen.constant - roots.log_volume(root[:-1]) - 0.5 * jnp.sum(rest[-1] ** 2)
    narrowed = matmul(prior.root, lower_inverse(root[d:-1, d:]).T)
    return density, Belief(prior.mean + matvec(narrowed, root[-1, d:]), narrowed)


def predict(space: AbstractStateSpace, now: Belief) -> tuple[Belief, Float[Array, "d d"]]:
    """The factors one step later, and their covariance with today's."""
    boundary = space.boundary
    inside = now.mean if boundary is None else boundary.move_inside(now.mean, now.cov)
    mean, first, second = central_differences(lambda x: space.step(x).mean, inside, now.root)
    shocks = space.step(inside).cov
    parts = [first.T, second.T, semidefinite_root(shocks, jnp.diag(shocks))]
    root, _ = triangularise(jnp.concatenate(parts, axis=1), len(mean))
    return Belief(mean, root), matmul(now.root, first)


def run(space: AbstractStateSpace, observations: Observations) -> tuple[Array, Belief]:
    """Each date's log density and filtered factors."""

    def step(prior: Belief, seen: Observations) -> tuple[Belief, tuple[Array, Belief]]:
        density, filtered = update(space, prior, seen)
        return predict(space, filtered)[0], (density, filtered)

    return jax.lax.scan(step, Belief.at_start(space), observations)[1]


@jit
def _log_densities(
    filter: AbstractSigmaPointFilter, model: AbstractModel, panel: Panel, noise: Noise
) -> Float[Array, " dates"]:
    space, densities, _ = _forward(filter, model, panel, noise)
    return jnp.where(space.valid, densities, jnp.nan)


def _forward(
    filter: AbstractSigmaPointFilter, model: AbstractModel, panel: Panel, noise: Noise
) -> tuple[AbstractStateSpace, Array, Belief]:
    filter._check_extras(panel, persists(noise))
    system = bind(model, noise, panel)
    return system.space, *filter._run(system.space, Observations.of_system(system))


@jit
def _states(
    filter: AbstractSigmaPointFilter, model: AbstractModel, panel: Panel, noise: Noise
) -> tuple[States, States]:
    """The filtered factors of every date, and the smoothed ones."""
    space, _, beliefs = _forward(filter, model, panel, noise)
    filtered = States(beliefs.mean, beliefs.cov)
    predictions, crosses = jax.vmap(lambda now: predict(space, now))(beliefs)

    def step(later: States, known: tuple[States, Belief, Array]) -> tuple[States, States]:
        state, predicted, cross = known
        whiten = lower_inverse(predicted.root)
        gain = matmul(matmul(cross, whiten.T), whiten)
        return (smoothed(state, States(predicted.mean, predicted.cov), later, gain),) * 2

    # Starting from the prediction past the last date leaves that date's estimate as it is.
    beyond = States(predictions.mean[-1], predictions.cov[-1])
    return filtered, jax.lax.scan(step, beyond, (filtered, predictions, crosses), reverse=True)[1]
