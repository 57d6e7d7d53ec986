"""The Kalman filter for AR(1) errors, which join the factors in the state.

Differencing the yields would keep the state small, but fails at a gap. So the work grows as the
cube of the number of series.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, cho_solve, solve_triangular
from jaxtyping import Array, Float

from tsjax.filters.base import States
from tsjax.filters.kalman_scans import System

_Rho = Float[Array, " series"]


def log_densities(system: System, rho: _Rho) -> Float[Array, " dates"]:
    return _scan(system, rho)[0]


def states(system: System, rho: _Rho) -> tuple[States, States]:
    """Of the factors alone."""
    (_, filtered, predicted), flow = _scan(system, rho), _flow(system, rho)

    def step(later: States, date: tuple[States, States]) -> tuple[States, States]:
        state, ahead = date
        gain = cho_solve((jnp.linalg.cholesky(ahead.cov), True), flow @ state.cov).T
        mean = state.mean + gain @ (later.mean - ahead.mean)
        return (States(mean, state.cov + gain @ (later.cov - ahead.cov) @ gain.T),) * 2

    beyond, d = States(predicted.mean[-1], predicted.cov[-1]), len(system.start.mean)
    smoothed = jax.lax.scan(step, beyond, (filtered, predicted), reverse=True)[1]
    first, second = (States(mean[:, :d], cov[:, :d, :d]) for mean, cov in (filtered, smoothed))
    return first, second


def _flow(system: System, rho: _Rho) -> Float[Array, "state state"]:
    return block_diag(system.transition.mean1, jnp.diag(rho))


def _scan(system: System, rho: _Rho) -> tuple[Float[Array, " dates"], States, States]:
    """Each date's log density, its filtered state, and the prediction of the next."""
    (intercept, slopes, sd, series), transition, boundary, start = system
    d, flow, loadings = len(start.mean), _flow(system, rho), jnp.hstack([slopes, jnp.diag(sd)])

    def step(prior: States, values: Array) -> tuple[States, tuple]:
        seen = ~jnp.isnan(values)
        rows = loadings * seen[:, None]
        surprise = jnp.where(seen, values - intercept, 0.0) - rows @ prior.mean
        cross = rows @ prior.cov
        root = jnp.linalg.cholesky(cross @ rows.T + jnp.diag(~seen))
        whitened = solve_triangular(root, jnp.column_stack([cross, surprise]), lower=True)
        gain, z = whitened[:, :-1].T, whitened[:, -1]
        density = -jnp.sum(seen * np.log(2 * np.pi) + z**2) / 2 - jnp.log(jnp.diag(root)).sum()
        mean, cov = now = States(prior.mean + gain @ z, prior.cov - gain @ gain.T)

        x = mean[:d] if boundary is None else boundary.move_inside(mean[:d], cov[:d, :d])
        cov = flow @ cov @ flow.T + block_diag(transition.cov(x), jnp.diag(1 - rho**2))
        later = States(jnp.append(transition.mean(x), rho * mean[d:]), (cov + cov.T) / 2)
        return later, (density, now, later)

    # The errors are in units of their standard deviations.
    first = States(jnp.append(start.mean, 0 * sd), block_diag(start.cov, jnp.eye(len(sd))))
    return jax.lax.scan(step, first, series)[1]
