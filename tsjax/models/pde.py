"""Bond prices for factors with level effects, from the pricing equation by finite differences.

The unknown is not the price but `v = -log(P) / tau` for each maturity `tau`, as the bond's life
runs over `s` from 0 to 1:

    dv/ds = sum_i x_i + tau sum_i drift_i v_i + tau / 2 sum_ij cov_ij (v_ij - tau v_i v_j)

That is nearly linear in the factors however small the price, so a coarse grid is accurate, and it
ends at the yield. Each maturity has its own steps, so no yield depends on which others are wanted.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._numerics.tridiagonal import solve_tridiagonal
from tsjax.models.grid import Axis, Bands, PricingGrid, apply, axis, locate, spline_basis
from tsjax.models.levels import LevelDynamics

_Step = Callable[[Array, Array], Array]

_IDENTITY = np.reshape([0.0, 1.0, 0.0], (3, 1, 1))  # as bands

# In two dimensions, past this rate the correlation fades and variances grow only as a square-root
# factor's do. Little value comes from there, and the sweeps are not stable otherwise.
_FADE = 10.0
_ORDINARY, _DISAGREEMENT = 0.3, 0.01  # two grids must agree this well at rates up to the first


class Curves(eqx.Module):
    """Yields at some maturities as a smooth function of the factors, from one solve."""

    pieces: Array  # the coefficients of cubic splines; maturities are last
    joint: bool = eqx.field(static=True)  # one spline in two factors, and not one for each factor

    def __call__(self, x: Float[Array, "*batch d"]) -> Float[Array, "*batch maturities"]:
        piece, powers = locate(x, self.pieces.shape[1] - 2)
        if self.joint:
            weights = powers[..., 0, :, None] * powers[..., 1, None, :]
            coefficients = self.pieces[piece[..., 0], piece[..., 1]]
        else:
            weights, coefficients = powers, self.pieces[np.arange(x.shape[-1]), piece]
        return jnp.sum(weights[..., None] * coefficients, axis=(-3, -2))


def solve(q: LevelDynamics, maturities: Float[Array, " maturities"], grid: PricingGrid) -> Curves:
    """Independent factors' prices multiply, so each has its own equation and their yields add.

    When extrapolating, a maturity at which the two grids disagree grossly gets NaN.
    """
    joint = q.rho is not None
    march = _correlated if joint else _independent

    def on(cells: int, steps: int) -> Array:
        return jax.vmap(lambda tau: march(q, tau, axis(cells), steps))(maturities)

    cells, values = grid.cells, on(grid.cells, grid.steps)
    if grid.extrapolate:
        cells, fine = cells // 2, values[:, ::2, ::2] if joint else values[..., ::2]
        change = fine - on(cells, grid.steps // 2)
        low = int(np.searchsorted(axis(cells).nodes, _ORDINARY))
        close = jnp.abs(change) < _DISAGREEMENT * (1 + jnp.minimum(jnp.abs(fine), 1))
        settled = jnp.all(close[:, :low, :low] if joint else close[..., :low], axis=(1, 2))
        values = jnp.where(settled[:, None, None], fine + change / 3, jnp.nan)
    basis = spline_basis(cells)
    if joint:
        return Curves(jnp.einsum("api,bqj,mij->abpqm", basis, basis, values), joint)
    return Curves(jnp.einsum("api,mdi->dapm", basis, values), joint)


def _march(step: _Step, shape: tuple[int, ...], steps: int) -> Array:
    """Steps start short, since fast factors do all their work early in the bond's life."""
    lengths = jnp.diff(np.linspace(0, 1, steps + 1) ** 2)
    return jax.lax.scan(lambda v, h: (step(v, h), None), jnp.zeros(shape), lengths)[0]


def _along(x: Axis, drift: Array, variance: Array, tau: Array, v: Array) -> tuple[Array, Bands]:
    """The terms of `dv/ds` in the factor on the last axis, and their tridiagonal Jacobian."""
    slope = apply(x.first, v)
    pull = tau * variance * slope
    rate = x.nodes + tau * ((drift - pull / 2) * slope + variance / 2 * apply(x.second, v))
    return rate, tau * ((drift - pull) * x.first[:, None] + variance / 2 * x.second[:, None])


def _implicit(jacobian: Bands, weight: Array, change: Array) -> Array:
    """Solve `(I - weight jacobian) y = change` along the last axis."""
    return solve_tridiagonal(_IDENTITY - weight * jacobian, change)


def _independent(q: LevelDynamics, tau: Array, x: Axis, steps: int) -> Float[Array, "d nodes"]:
    """Crank and Nicolson's scheme. The squared slope is taken as the product of its old and new
    values, which keeps second order and leaves one linear system a step."""
    nodes = jnp.asarray(x.nodes[:, None])
    drift, variance = q.drift(nodes).T, q.variances(nodes).T

    def step(v: Array, h: Array) -> Array:
        rate, jacobian = _along(x, drift, variance, tau, v)
        return v + _implicit(jacobian, h / 2, h * rate)

    return _march(step, drift.shape, steps)


def _correlated(q: LevelDynamics, tau: Array, x: Axis, steps: int) -> Float[Array, "nodes nodes"]:
    """Craig and Sneyd's alternating-direction scheme: an implicit sweep along each factor, twice,
    the second time with the explicit mixed derivative corrected. That keeps second order."""
    assert q.rho is not None
    nodes = jnp.asarray(x.nodes[:, None])
    fade = 1 + (nodes / _FADE) ** 4
    drift, variance = q.drift(nodes).T, (q.variances(nodes / fade**0.25) * fade**0.25).T
    volatility = jnp.pad(jnp.sqrt(variance[:, 1:]), [(0, 0), (1, 0)])
    coupling = tau * q.rho * jnp.outer(*(volatility / fade.T))

    def mixed(v: Array) -> Array:
        return coupling * apply(x.first, apply(x.first, v.T).T)

    @jax.checkpoint
    def step(v: Array, h: Array) -> Array:
        v_1, v_2 = apply(x.first, v.T).T, apply(x.first, v)
        down, down_bands = _along(x, drift[0] - (coupling * v_2).T, variance[0], tau, v.T)
        across, across_bands = _along(x, drift[1] - coupling * v_1, variance[1], tau, v)
        # Both directions took the product of the slopes as drift, so one is given back.
        rate = down.T + across + mixed(v) + tau * coupling * v_1 * v_2

        def sweeps(change: Array) -> Array:
            return _implicit(across_bands, h / 2, _implicit(down_bands, h / 2, change.T).T)

        return v + sweeps(h * (rate + mixed(sweeps(h * rate)) / 2))

    return _march(step, coupling.shape, steps)
