"""BlackJAX's no-U-turn sampler, with a warm-up that keeps only running sums."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from tsjax.inference.chains import AbstractKernel, Record

_Vector = Float[Array, " n"]
_Matrix = Float[Array, "n n"]

_WINDOW_ENDS = np.array([0.1, 0.25, 0.5, 0.8])  # as parts of the warm-up
_MEMORY = 5  # how many draws the last window's metric counts for


class Start(NamedTuple):
    """Where a chain begins. Bringing the gradient along saves compiling it once more."""

    position: _Vector | np.ndarray
    log_density: Array | np.ndarray
    gradient: _Vector | np.ndarray


class _Window(NamedTuple):
    """Sums over the positions, and over the gradients."""

    count: Array
    sums: Float[Array, "2 n"]
    squares: Float[Array, "2 n n"]


class NUTSState(NamedTuple):
    point: Any  # BlackJAX's state, in whitened coordinates
    averaging: Any  # BlackJAX's dual averaging of the step size
    metric: _Matrix  # the inverse mass matrix
    window: _Window


class NUTS(AbstractKernel):
    """NUTS with a dense metric, which starts as `root root'` and adapts during `warmup`.

    Each window sets the metric to the geometric mean of the draws' covariance and the inverse of
    their gradients'. That minimises the Fisher divergence from a standard normal, and is exact for
    a normal target from as few draws as it has dimensions, so the windows can be short.

    Args:
        target: has `log_density(x)`.
    """

    target: Any
    centre: _Vector | np.ndarray
    root: _Matrix | np.ndarray
    warmup: Int[np.ndarray, ""] = eqx.field(converter=np.asarray)
    acceptance: float = 0.85
    max_depth: int = 10

    def init(self, key: PRNGKeyArray, x: Start | _Vector) -> NUTSState:
        from blackjax.mcmc.hmc import HMCState

        if not isinstance(x, Start):
            x = Start(x, *jax.value_and_grad(self.target.log_density)(x))
        n, z = len(self.centre), jnp.linalg.solve(self.root, x.position - self.centre)
        point = HMCState(z, x.log_density, x.gradient @ self.root)
        return NUTSState(point, self._averaging()[0](jnp.array(0.2)), jnp.eye(n), _empty(n))

    def step(
        self, key: PRNGKeyArray, state: NUTSState, iteration: Int[Array, ""]
    ) -> tuple[NUTSState, Record]:
        from blackjax.mcmc.nuts import build_kernel

        def log_density(z: _Vector) -> Array:
            return self.target.log_density(self.centre + self.root @ z)

        warming, tuning = iteration < self.warmup, state.averaging
        size = jnp.exp(jnp.where(warming, tuning.log_step_size, tuning.log_step_size_avg))
        size = jnp.where(self.warmup > 0, size, jnp.exp(tuning.log_step_size))
        point, info = build_kernel()(
            key, state.point, log_density, size, state.metric, self.max_depth
        )
        state = state._replace(point=point)
        state = jax.lax.cond(
            warming, lambda: self._adapted(state, info.acceptance_rate, iteration), lambda: state
        )
        return state, {
            "x": self.centre + self.root @ point.position,
            "lp": point.logdensity,
            "diverging": info.is_divergent,
            "energy": info.energy,
            "n_steps": info.num_integration_steps,
            "acceptance_rate": info.acceptance_rate,
            "step_size": size,
        }

    def _averaging(self) -> tuple[Callable[..., Any], ...]:
        from blackjax.adaptation.step_size import dual_averaging_adaptation

        # Four times the usual damping: short windows leave no time for wild swings to die down.
        return dual_averaging_adaptation(self.acceptance, gamma=0.2)

    def _adapted(self, state: NUTSState, acceptance: Array, iteration: Array) -> NUTSState:
        restart, update, final = self._averaging()
        point, tuning = state.point, update(state.averaging, acceptance)
        both = jnp.stack([point.position, point.logdensity_grad])
        window = jax.tree.map(
            jnp.add, state.window, _Window(jnp.ones(()), both, both[:, :, None] * both[:, None])
        )

        def closed() -> NUTSState:
            size = final(tuning)
            fresh = restart(size)._replace(log_step_size_avg=jnp.log(size), mu=jnp.log(2 * size))
            return NUTSState(point, fresh, _metric(window, state.metric), _empty(len(both.T)))

        ending = jnp.any(iteration + 1 == jnp.floor(_WINDOW_ENDS * self.warmup))
        return jax.lax.cond(ending, closed, lambda: NUTSState(point, tuning, state.metric, window))


def _empty(n: int) -> _Window:
    return _Window(jnp.zeros(()), jnp.zeros((2, n)), jnp.zeros((2, n, n)))


def _metric(window: _Window, last: _Matrix) -> _Matrix:
    count, sums, squares = window
    scatter = squares - sums[:, :, None] * sums[:, None] / count
    draws, gradients = scatter + _MEMORY * jnp.stack([last, jnp.linalg.inv(last)])
    half = jnp.linalg.cholesky(draws)
    values, vectors = jnp.linalg.eigh(half.T @ gradients @ half)
    root = half @ vectors * values**-0.25
    return jnp.where(jnp.isfinite(root).all(), root @ root.T, last)
