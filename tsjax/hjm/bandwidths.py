"""Bandwidths and grids of rates chosen from the data."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax.hjm.kernels import Rates, Sample, Smoother, in_blocks, local_sums, solve

# The constants that are optimal for a normal density, so that both kernels smooth alike.
_RULE = {"gaussian": 1.06, "epanechnikov": 2.34}
_MULTIPLES = 2.0 ** np.linspace(-2, 4, 19)
_BLOCKS = 10
_POINTS = 200


def _levels(sample: Sample) -> Array:
    """The levels from which a change starts, and NaN for the others."""
    used = sample.mass > 0
    return jnp.where(used if sample.level.ndim == 2 else used.any(axis=1), sample.level, jnp.nan)


@eqx.filter_jit
def spanning(sample: Sample, tail: float, points: int) -> Rates:
    """Evenly spaced rates that leave out the share `tail` of the levels on each side."""
    low, high = jnp.nanquantile(_levels(sample), jnp.array([tail, 1 - tail]))
    return jnp.linspace(low, high, points)


@eqx.filter_jit
def by_rule(smoother: Smoother, sample: Sample) -> Float[Array, ""]:
    """The normal reference rule: a constant times the level's standard deviation times n^(-1/5)."""
    dates = jnp.sum(jnp.any(sample.mass > 0, axis=1))
    return _RULE[smoother.kernel] * jnp.nanstd(_levels(sample)) * dates**-0.2


@eqx.filter_jit
def by_cross_validation(smoother: Smoother, squares: Sample) -> Float[Array, ""]:
    """The multiple of the rule that best predicts each tenth of the dates from the other nine.

    Leaving out single dates would choose far too little smoothing: neighbours in time have the
    same rate and, in real yields, the same spell of high or low volatility.
    """
    candidates = by_rule(smoother, squares) * _MULTIPLES

    def loss(bandwidth: Array) -> Array:
        return held_out_loss(dataclasses.replace(smoother, bandwidth=bandwidth), squares)

    return candidates[jnp.argmin(jax.lax.map(loss, candidates))]


def held_out_loss(smoother: Smoother, squares: Sample) -> Float[Array, ""]:
    """Minus twice the normal log-likelihood of each block's changes, given the other blocks.

    Unlike squared error, this weighs calm and wild periods, and all maturities, alike. The fit is
    made on a grid and interpolated, so the cost is in proportion to the dates. Where it fails for
    want of data, the prediction is the other blocks' mean.
    """
    levels = _levels(squares)
    grid = jnp.linspace(jnp.nanmin(levels), jnp.nanmax(levels), _POINTS)
    blocks = in_blocks(squares, _BLOCKS)
    sums = jax.lax.map(lambda block: local_sums(smoother, block, grid), blocks)
    totals = jnp.sum(blocks.mass * blocks.value, axis=1), jnp.sum(blocks.mass, axis=1)

    def loss(others: Array, block: Sample) -> Array:
        rest, (total, mass) = jax.tree.map(lambda x: jnp.tensordot(others, x, 1), (sums, totals))
        fit = solve(rest, smoother.local_linear, smoother.min_observations)
        curves = jnp.where(fit.usable & (fit.mean > 0), fit.mean, total / jnp.maximum(mass, 1))
        level = jnp.broadcast_to(block.level.reshape(len(block.mass), -1), block.mass.shape)
        position = (level - grid[0]) / (grid[1] - grid[0])
        below = jnp.clip(jnp.floor(position), 0, _POINTS - 2).astype(int)
        low, high = (jnp.take_along_axis(curves, i, axis=0) for i in (below, below + 1))
        variance = low + (position - below) * (high - low)
        scored = (block.mass > 0) & (variance > 0)
        return jnp.sum(jnp.log(variance) + block.value / variance, where=scored)

    return jax.vmap(loss)(1 - jnp.eye(_BLOCKS), blocks).sum()
