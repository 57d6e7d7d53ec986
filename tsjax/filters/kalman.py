"""The Kalman filter and smoother for affine models."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax._numerics.batching import routed
from tsjax._numerics.linalg import matmul, symmetric_inverse
from tsjax._numerics.staging import jit
from tsjax.data import Panel
from tsjax.filters import kalman_adjoint, kalman_persistent, kalman_scans, kalman_steady
from tsjax.filters.base import AbstractFilter, Build, Key, States, smoothed
from tsjax.filters.kalman_scans import System, Update, predict, scan
from tsjax.measurement import bind
from tsjax.measurement.noise import Noise, NoiseLike, as_noise, persists
from tsjax.models import AbstractModel, Affine
from tsjax.models.affine import require_affine


class KalmanFilter(AbstractFilter):
    """The Kalman filter with exact transition moments, from the stationary distribution.

    It gives the exact likelihood of a Gaussian model. With square-root factors it gives a
    quasi-likelihood: the transition is taken as normal, with its moments evaluated at the
    filtered factors, moved inside the state space.
    """

    _reads_blocks: ClassVar[bool] = True
    _reads_persistence: ClassVar[bool] = True

    def check_model(self, model: AbstractModel) -> None:
        _affine(model)

    def log_densities(
        self, model: AbstractModel, panel: Panel, noise_sd: NoiseLike, key: Key = None
    ) -> Float[Array, " dates"]:
        return _log_densities(_affine(model), panel, as_noise(noise_sd))

    def log_likelihood(
        self, model: AbstractModel, panel: Panel, noise_sd: NoiseLike, key: Key = None
    ) -> Float[Array, ""]:
        if self._is_altered or persists(noise_sd):
            return super().log_likelihood(model, panel, noise_sd, key)
        bound = bind(_affine(model), noise_sd, panel)
        return jnp.where(bound.space.valid, _total(System.of(bound)), jnp.nan)

    @property
    def _is_altered(self) -> bool:
        """Whether a subclass has densities of its own, which the quick derivatives would miss."""
        return type(self).log_densities is not KalmanFilter.log_densities

    def _batching(self, model: AbstractModel) -> dict[str, Any]:
        if _affine(model).structure == "general":  # whose prices cost more than the filter
            return {"costly": lambda args: args[1]}
        return {"width": _width(model.factors) if _affine(model).structure == "cir" else 1}

    def _scores(self, build: Build, x: Array, panel: Panel) -> Float[Array, "dates free"]:
        if self._is_altered or persists(jax.eval_shape(lambda x: build(x)[1], x)):
            return super()._scores(build, x, panel)

        def system(x: Array) -> System:
            model, noise = build(x)
            return System.of(bind(_affine(model), noise, panel))

        def through(updates: Callable[[System], Update]) -> Callable:
            return jax.vmap(
                lambda at, v: eqx.filter_jvp(updates, (at,), (v,)), (None, 0), (None, 0)
            )

        at, moves = jax.vmap(lambda v: eqx.filter_jvp(system, (x,), (v,)), out_axes=(None, 0))(
            jnp.eye(len(x))
        )
        steady = through(lambda s: kalman_steady.scan(s)[0]) if at.boundary is None else None
        filtered, changes = routed(through(lambda s: scan(s)[0]), at, moves, on_cpu=steady)
        return at.measurement.scores(filtered.mean, moves.measurement, changes)

    def states(
        self, model: AbstractModel, panel: Panel, noise_sd: NoiseLike, key: Key = None
    ) -> tuple[States, States]:
        return _states(_affine(model), panel, as_noise(noise_sd))


@jax.custom_vjp
def _total(system: System) -> Float[Array, ""]:
    return jnp.sum(_by_device(kalman_scans.log_densities, kalman_steady.log_densities, system))


_total.defvjp(
    lambda s: _by_device(kalman_adjoint.value_and_gradient, kalman_steady.value_and_gradient, s),
    lambda gradient, weight: (jax.tree.map(lambda a: weight * a, gradient),),
)


def _by_device(general: Callable, steady: Callable, system: System) -> Any:
    if system.boundary is None:
        return routed(general, system, on_cpu=steady)
    return routed(general, system, width=_width(len(system.start.mean)))


def _width(factors: int) -> int:
    """Square-root factors have no steady state. A lone one leaves the vector units to a batch."""
    return 16 if factors == 1 else 1


def _affine(model: AbstractModel) -> Affine:
    return require_affine(model, "The Kalman filter", "The default filter does not.")


@jit
def _log_densities(model: Affine, panel: Panel, noise: Noise) -> Float[Array, " dates"]:
    bound = bind(model, noise, panel)
    if bound.rho is None:
        densities = kalman_scans.log_densities(System.of(bound))
    else:
        densities = kalman_persistent.log_densities(System.of(bound), bound.rho)
    return jnp.where(bound.space.valid, densities, jnp.nan)


@jit
def _states(model: Affine, panel: Panel, noise: Noise) -> tuple[States, States]:
    system = System.of(bound := bind(model, noise, panel))
    return smooth(system) if bound.rho is None else kalman_persistent.states(system, bound.rho)


def smooth(system: System) -> tuple[States, States]:
    """The filtered factors, and the smoothed by the recursion of Rauch, Tung and Striebel."""
    (_, transition, boundary, _), (updates, known) = system, scan(system)
    filtered = States(updates.mean, known.filtered)

    def step(later: States, state: States) -> tuple[States, States]:
        predicted = predict(transition, boundary, state)
        precision, _ = symmetric_inverse(predicted.cov)
        gain = matmul(matmul(state.cov, transition.mean1.T), precision)
        return (smoothed(state, predicted, later, gain),) * 2

    # Starting from the prediction past the last date leaves that date's estimate as it is.
    beyond = predict(transition, boundary, States(filtered.mean[-1], filtered.cov[-1]))
    return filtered, jax.lax.scan(step, beyond, filtered, reverse=True)[1]
