"""The Kalman filter for AR(1) errors, which join the factors in the state.

Differencing the yields would keep the state small, but fails at a gap. So the work grows as the
cube of the number of series.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, cho_solve
from jaxtyping import Array, Float

from tsjax._numerics.linalg import congruence, matvec, outer
from tsjax.filters.base import States, smoothed
from tsjax.filters.kalman_scans import System

_Rho = Float[Array, " maturities"]  # any further series have white noise


def log_densities(system: System, rho: _Rho) -> Float[Array, " dates"]:
    return _scan(system, rho)[0]


def states(system: System, rho: _Rho) -> tuple[States, States]:
    """Of the factors alone."""
    (_, filtered, predicted), flow = _scan(system, rho), _flow(system, rho)

    def step(later: States, date: tuple[States, States]) -> tuple[States, States]:
        state, ahead = date
        gain = cho_solve((jnp.linalg.cholesky(ahead.cov), True), flow @ state.cov).T
        return (smoothed(state, ahead, later, gain),) * 2

    beyond, d = States(predicted.mean[-1], predicted.cov[-1]), len(system.start.mean)
    revised = jax.lax.scan(step, beyond, (filtered, predicted), reverse=True)[1]
    first, second = (States(mean[:, :d], cov[:, :d, :d]) for mean, cov in (filtered, revised))
    return first, second


def _flow(system: System, rho: _Rho) -> Float[Array, "state state"]:
    return block_diag(system.transition.mean1, jnp.diag(rho))


def _scan(system: System, rho: _Rho) -> tuple[Float[Array, " dates"], States, States]:
    """Each date's log density, its filtered state, and the prediction of the next."""
    (intercept, slopes, sd, series), transition, boundary, start = system
    d, persists = len(start.mean), np.arange(len(sd)) < len(rho)
    flow, white = _flow(system, rho), jnp.where(persists, 0.0, sd**2)
    loadings = jnp.hstack([slopes, jnp.diag(sd)[:, : len(rho)]])

    def read(state: States, one: tuple[Array, Array, Array]) -> tuple[States, Array]:
        """One series at a time needs no factorisation: Durbin and Koopman, Section 6.4."""
        (row, value, noise), seen = one, ~jnp.isnan(one[1])
        cross = matvec(state.cov, row)
        variance = jnp.where(seen, jnp.sum(row * cross) + noise, 1.0)
        surprise, gain = jnp.where(seen, value, 0.0) - jnp.sum(row * state.mean), seen / variance
        after = States(state.mean + gain * surprise * cross, state.cov - gain * outer(cross, cross))
        return after, -(seen * jnp.log(2 * np.pi * variance) + gain * surprise**2) / 2

    def step(prior: States, values: Array) -> tuple[States, tuple]:
        now, densities = jax.lax.scan(read, prior, (loadings, values - intercept, white))
        mean, cov = now
        x = mean[:d] if boundary is None else boundary.move_inside(mean[:d], cov[:d, :d])
        cov = congruence(flow, cov) + block_diag(transition.cov(x), jnp.diag(1 - rho**2))
        later = States(jnp.append(transition.mean(x), rho * mean[d:]), (cov + cov.T) / 2)
        return later, (densities.sum(), now, later)

    # The errors are in units of their standard deviations.
    first = States(jnp.append(start.mean, 0 * rho), block_diag(start.cov, jnp.eye(len(rho))))
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), first, series)[1]
