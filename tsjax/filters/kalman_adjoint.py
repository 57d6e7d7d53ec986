"""The Kalman log-likelihood, with its gradient in the form of a smoother.

That stores a tenth of what autodiff would, and compiles to a small loop.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax._numerics.linalg import congruence, matmul, matvec, outer
from tsjax.filters.base import States
from tsjax.filters.kalman_scans import System, Update, at_rest, scan
from tsjax.models.boundary import Boundary
from tsjax.models.dynamics import Transition


@jax.custom_vjp
def total(system: System) -> Float[Array, ""]:
    return jnp.sum(scan(system)[0])


def _forward(system: System) -> tuple[Array, tuple[System, Update]]:
    densities, updates = scan(system)
    return jnp.sum(densities), (system, updates)


def _backward(saved: tuple[System, Update], weight: Array) -> tuple[System]:
    adjoint = _gaussian_adjoint if saved[0].boundary is None else _square_root_adjoint
    return (jax.tree.map(lambda a: weight * a, adjoint(*saved)),)


total.defvjp(_forward, _backward)


def _gaussian_adjoint(system: System, updates: Update) -> System:
    """By Fisher's identity, from the smoothed factors.

    In Durbin and Koopman's notation `score` is r and `information` is N, for the next date's
    predicted factors. Like the filter's covariances, N soon stops changing.
    """
    intercept, slopes, sd, transition, _, start, yields = system

    def refresh(information: Array, cov: Array, precision: Array) -> tuple[Array, Array, Array]:
        carried = matmul(transition.mean1, cov)
        lost = matmul(information, carried)
        smoothed = cov - matmul(carried.T, lost)
        earlier = precision - congruence(precision, smoothed)
        return (earlier + earlier.T) / 2, lost, matmul(slopes, smoothed)

    def step(carry: tuple, data: tuple[Update, Array]) -> tuple[tuple, Array]:
        (score, information, kept, steady, sums), (update, y) = carry, data
        (mean, cov), precision, change, reused = update
        kept = jax.lax.cond(steady, lambda: kept, lambda: refresh(information, cov, precision))
        earlier, lost, blur = kept
        pull = matvec(cov, matvec(transition.mean1.T, score))

        seen, smoothed = ~jnp.isnan(y), mean + pull
        weights = jnp.where(seen, sd**-2, 0.0)
        error = jnp.where(seen, y - intercept - matvec(slopes, smoothed), 0.0)
        d_intercept = weights * error
        d_slopes = outer(d_intercept, smoothed) - weights[:, None] * blur
        d_sd = weights * (error**2 + jnp.sum(blur * slopes, axis=1)) - seen
        d_cov = (outer(score, score) - information) / 2
        d_transition = Transition(score, outer(score, smoothed) - lost, d_cov, None)
        sums = jax.tree.map(jnp.add, sums, (d_intercept, d_slopes, d_sd, d_transition))
        steady = at_rest(information, earlier) & reused
        return (matvec(precision, change + pull), earlier, kept, steady, sums), -d_intercept

    shapes = *start, (start.cov, start.cov, slopes), False, (intercept, slopes, sd, transition)
    zeros = jax.tree.map(jnp.zeros_like, shapes)
    found, d_yields = jax.lax.scan(step, zeros, (updates, yields), reverse=True)
    score, information, _, _, (d_intercept, d_slopes, d_sd, d_transition) = found
    d_start = States(score, (outer(score, score) - information) / 2)
    return System(d_intercept, d_slopes, d_sd / sd, d_transition, None, d_start, d_yields)


def _square_root_adjoint(system: System, updates: Update) -> System:
    intercept, slopes, sd, transition, boundary, start, yields = system
    assert boundary is not None
    is_wall, walls = boundary.is_wall, boundary[1:]

    def step(carry: tuple, data: tuple[Update, Array]) -> tuple[tuple, Array]:
        # `later` holds the derivatives in the next date's predicted mean and covariance.
        (later, sums), (((mean, cov), precision, change, _), y) = carry, data

        def inside(walls: tuple, mean: Array, cov: Array) -> Array:
            return Boundary(is_wall, *walls).move_inside(mean, cov)

        x, back = jax.vjp(inside, walls, mean, cov)
        carried = matmul(later.cov, transition.mean1)
        d_mean1 = outer(later.mean, x) + 2 * matmul(carried, cov)
        d_transition = Transition(later.mean, d_mean1, later.cov, later.cov[..., None] * x)
        through_cov = jnp.sum(later.cov[..., None] * transition.cov1, axis=(0, 1))
        d_walls, d_mean, d_cov = back(matvec(transition.mean1.T, later.mean) + through_cov)
        d_cov = (d_cov + d_cov.T) / 2 + matmul(transition.mean1.T, carried)

        # Back through the update, with this date's density added.
        pull = matvec(cov, d_mean)
        spread = cov + 2 * congruence(cov, d_cov)
        score, passed = matvec(precision, change), matvec(precision, pull)
        curvature = congruence(precision, spread) - precision
        curvature += outer(score, score + passed) + outer(passed, score)

        seen = ~jnp.isnan(y)
        weights = jnp.where(seen, sd**-2, 0.0)
        error = jnp.where(seen, y - intercept - matvec(slopes, mean), 0.0)
        moved, blur = matvec(slopes, pull), matmul(slopes, spread)
        d_intercept = weights * (error - moved)
        d_slopes = outer(d_intercept, mean) + weights[:, None] * (outer(error, pull) - blur)
        d_sd = weights * (error * (error - 2 * moved) + jnp.sum(blur * slopes, axis=1)) - seen
        sums = jax.tree.map(jnp.add, sums, (d_intercept, d_slopes, d_sd, d_transition, d_walls))
        return (States(score + passed, curvature / 2), sums), -d_intercept

    zeros = jax.tree.map(jnp.zeros_like, (start, (intercept, slopes, sd, transition, walls)))
    (d_start, sums), d_yields = jax.lax.scan(step, zeros, (updates, yields), reverse=True)
    d_intercept, d_slopes, d_sd, d_transition, d_walls = sums
    d_boundary = Boundary(None, *d_walls)  # type: ignore[arg-type]
    return System(d_intercept, d_slopes, d_sd / sd, d_transition, d_boundary, d_start, d_yields)
