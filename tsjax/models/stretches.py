"""Sums and discounts of a quadratic rate over many periods of a Gaussian autoregression.

The state is `z = (x, 1)`, so that one matrix holds a quadratic form with its linear and constant
terms. Two stretches of time join into one of the same form, so n periods take log n joins. Unlike
Realdon's recursion of one period at a time, that can be differentiated when n is traced.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from tsjax._numerics.linalg import congruence, matmul, semidefinite_root, symmetric_inverse

_BITS = 16


class Stretch(NamedTuple):
    """Over it, `z' rate z` accrues and `z` moves to `flow @ z` plus a shock of covariance `cov`."""

    rate: Float[Array, "*batch n n"]
    flow: Float[Array, "*batch n n"]
    cov: Float[Array, "*batch n n"]


Join = Callable[[Stretch, Stretch], Stretch]


def expected(first: Stretch, then: Stretch) -> Stretch:
    """Join two stretches whose `rate` is the expected sum of short rates."""
    rate = congruence(first.flow.T, then.rate) + _constant(jnp.sum(first.cov * then.rate), then)
    cov = then.cov + congruence(then.flow, first.cov)
    return Stretch(first.rate + rate, matmul(then.flow, first.flow), cov)


def discounted(first: Stretch, then: Stretch) -> Stretch:
    """Join two stretches whose `rate` is minus the log bond price; NaN if that is infinite.

    Weighting the first's shock by the second's discount leaves it normal, with less spread.
    """
    identity = jnp.eye(len(first.cov))
    root = semidefinite_root(first.cov, jnp.diag(first.cov))
    inverse, determinant = symmetric_inverse(identity + 2 * congruence(root.T, then.rate))
    cov = congruence(root, inverse)
    flow = matmul(identity - 2 * matmul(cov, then.rate), first.flow)
    rate = matmul(first.flow.T, matmul(then.rate, flow)) + _constant(jnp.log(determinant) / 2, then)
    return Stretch(
        first.rate + rate, matmul(then.flow, flow), then.cov + congruence(then.flow, cov)
    )


def _constant(value: Float[Array, ""], like: Stretch) -> Float[Array, "n n"]:
    return value * np.diag(np.eye(len(like.rate))[-1])


def repeat(join: Join, period: Stretch, counts: Int[Array, " k"]) -> Stretch:
    """`period` joined to itself each of `counts` times, from 1 to `2**_BITS`; beyond that, NaN."""

    def double(power: Stretch, totals: Stretch, left: Array) -> tuple[Stretch, Stretch, Array]:
        # The power itself rides along as the last row, so that `join` is compiled once.
        both = jax.tree.map(lambda rows, row: jnp.concatenate([rows, row[None]]), totals, power)
        longer = jax.vmap(join, (None, 0))(power, both)
        odd = (left % 2 == 1)[:, None, None]
        totals = jax.tree.map(lambda new, old: jnp.where(odd, new[:-1], old), longer, totals)
        return jax.tree.map(lambda rows: rows[-1], longer), totals, left // 2

    def step(carry: tuple[Stretch, Stretch, Array], _: None) -> tuple[tuple, None]:
        return jax.lax.cond(jnp.any(carry[2] > 0), double, lambda *same: same, *carry), None

    once = jax.tree.map(lambda a: jnp.broadcast_to(a, (len(counts), *a.shape)), period)
    (_, totals, left), _ = jax.lax.scan(step, (period, once, counts - 1), length=_BITS)
    return totals._replace(rate=jnp.where((left == 0)[:, None, None], totals.rate, jnp.nan))


def average_rate(join: Join, period: Stretch, periods: Float[Array, " k"]) -> Float[Array, "k n n"]:
    """The rate a period over each number of `periods`. Part of one accrues at its forward rate."""
    periods = jnp.maximum(periods, 1.0)
    whole = jnp.floor(periods)
    counts = jnp.concatenate([whole, whole + 1]).astype(int)
    before, after = jnp.split(repeat(join, period, counts).rate, 2)
    part, periods = (periods - whole)[:, None, None], periods[:, None, None]
    return (before + jnp.where(part > 0, part * (after - before), 0.0)) / periods


def forever(period: Stretch) -> Stretch:
    """The flow and covariance after 2^32 periods. What is left of the flow shows instability."""
    still = period._replace(rate=jnp.zeros_like(period.rate))
    return jax.lax.scan(lambda s, _: (expected(s, s), None), still, length=32)[0]
