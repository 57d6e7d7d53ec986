"""The Kalman filter and smoother for affine models."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from tsjax._numerics.autodiff import as_floats
from tsjax._numerics.linalg import congruence, matmul, matvec, outer, symmetric_inverse
from tsjax.data import Panel
from tsjax.errors import InputError
from tsjax.filters.base import AbstractFilter, States
from tsjax.models import AbstractModel, Affine
from tsjax.models.boundary import Boundary, find_boundary
from tsjax.models.dynamics import Dynamics, Transition
from tsjax.models.panels import noise_by_maturity


class KalmanFilter(AbstractFilter):
    """The Kalman filter with exact transition moments, from the stationary distribution.

    It gives the exact likelihood of a Gaussian model. With square-root factors it gives a
    quasi-likelihood: the transition is taken as normal, with its covariance evaluated at the
    filtered factors, moved inside the state space.
    """

    def log_densities(
        self,
        model: AbstractModel,
        panel: Panel,
        noise_sd: ArrayLike,
        key: PRNGKeyArray | None = None,
    ) -> Float[Array, " dates"]:
        return _log_densities(_affine(model), panel, as_floats(noise_sd))

    def states(
        self,
        model: AbstractModel,
        panel: Panel,
        noise_sd: ArrayLike,
        key: PRNGKeyArray | None = None,
    ) -> tuple[States, States]:
        return _states(_affine(model), panel, as_floats(noise_sd))


def _affine(model: AbstractModel) -> Affine:
    if not isinstance(model, Affine):
        raise InputError(
            f"The Kalman filter needs an Affine model, not {type(model).__name__}. "
            "Pass a filter that suits it."
        )
    return model


@eqx.filter_jit
def _log_densities(model: Affine, panel: Panel, noise_sd: Array) -> Float[Array, " dates"]:
    return _filter(model, panel, noise_sd)[0]


@eqx.filter_jit
def _states(model: Affine, panel: Panel, noise_sd: Array) -> tuple[States, States]:
    _, filtered = _filter(model, panel, noise_sd)
    return filtered, _smooth(model.p.transition(panel.dt), find_boundary(model.p), filtered)


def _filter(model: Affine, panel: Panel, noise_sd: Array) -> tuple[Float[Array, " dates"], States]:
    """Collapse each date's yields to the factors' dimension, then filter in information form.

    A missing yield is one with zero weight, so gaps cost nothing and need no special case.
    """
    intercept, slopes = model.loadings(panel.maturities)
    sd = noise_by_maturity(noise_sd, len(intercept))
    seen = ~jnp.isnan(panel.yields)
    weights = jnp.where(seen, sd**-2, 0.0)
    excess = jnp.where(seen, panel.yields, 0.0) - intercept
    information = jnp.tensordot(weights, outer(slopes, slopes), axes=1)

    start = model.p.stationary()
    filtered, surprise, determinant = _recursion(
        model.p,
        model.p.transition(panel.dt),
        States(start.mean, start.cov),
        information,
        (weights * excess) @ slopes,
    )

    # The usual quadratic form is the minimum of (misfit + distance from the prediction). Summing
    # those two positive terms avoids the cancellation that tiny noise would otherwise cause.
    misfit = weights * (excess - filtered.mean @ slopes.T) ** 2
    terms = jnp.sum(misfit + jnp.where(seen, jnp.log(2 * jnp.pi * sd**2), 0.0), axis=1)
    valid = model.is_admissible() & start.exists & jnp.all(sd > 0)
    return jnp.where(valid, -0.5 * (terms + surprise + jnp.log(determinant)), jnp.nan), filtered


def _predict(transition: Transition, boundary: Boundary | None, state: States) -> States:
    inside = state.mean if boundary is None else boundary.move_inside(*state)
    cov = congruence(transition.mean1, state.cov) + transition.cov(inside)
    return States(transition.mean(state.mean), cov)


def _recursion(
    p: Dynamics,
    transition: Transition,
    start: States,
    information: Float[Array, "dates d d"],
    evidence: Float[Array, "dates d"],
) -> tuple[States, Float[Array, " dates"], Float[Array, " dates"]]:
    """The filtered states, each update's squared length, and det(predicted) / det(filtered)."""
    boundary = find_boundary(p)

    def step(prior: States, data: tuple[Array, Array]) -> tuple[States, tuple]:
        information, evidence = data
        precision, prior_volume = symmetric_inverse(prior.cov)
        cov, sharpness = symmetric_inverse(precision + information)
        update = matvec(cov, evidence - matvec(information, prior.mean))
        state = States(prior.mean + update, cov)
        surprise = jnp.sum(precision * outer(update, update))
        return _predict(transition, boundary, state), (state, surprise, prior_volume * sharpness)

    return jax.lax.scan(step, start, (information, evidence))[1]


def _smooth(transition: Transition, boundary: Boundary | None, filtered: States) -> States:
    """The backward recursion of Rauch, Tung and Striebel."""

    def step(later: States, state: States) -> tuple[States, States]:
        predicted = _predict(transition, boundary, state)
        precision, _ = symmetric_inverse(predicted.cov)
        gain = matmul(matmul(state.cov, transition.mean1.T), precision)
        smoothed = States(
            state.mean + matvec(gain, later.mean - predicted.mean),
            state.cov + congruence(gain, later.cov - predicted.cov),
        )
        return smoothed, smoothed

    # Starting from the prediction past the last date leaves that date's estimate as it is.
    beyond = _predict(transition, boundary, States(filtered.mean[-1], filtered.cov[-1]))
    return jax.lax.scan(step, beyond, filtered, reverse=True)[1]
