"""Forecasts of yields under P."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from tsjax._numerics.linalg import congruence
from tsjax.filters import States
from tsjax.models import Affine
from tsjax.models.boundary import find_boundary


@eqx.filter_jit
def forecast_moments(
    model: Affine,
    state: States,
    maturities: Float[ArrayLike, " maturities"],
    dt: Float[Array, ""],
    steps: int,
) -> tuple[Float[Array, "steps maturities"], Float[Array, "steps maturities"]]:
    """The mean and variance of the model's yields at each step after one date's `state`."""
    transition, boundary = model.p.transition(dt), find_boundary(model.p)

    def step(state: States, _: None) -> tuple[States, States]:
        # The shocks' covariance is affine in the factors, so its mean is its value at theirs.
        inside = state.mean if boundary is None else boundary.clip(state.mean)
        cov = congruence(transition.mean1, state.cov) + transition.cov(inside)
        return (States(transition.mean(inside), cov),) * 2

    _, path = jax.lax.scan(step, state, length=steps)
    intercept, slopes = model.loadings(maturities)
    return intercept + path.mean @ slopes.T, jnp.einsum("mi,tij,mj->tm", slopes, path.cov, slopes)
