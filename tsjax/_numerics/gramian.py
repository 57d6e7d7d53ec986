"""The exponential of a small matrix together with its Gramian: all that Gaussian models need.

For a symmetric `c`, those are `E(t) = exp(g t)` and `Z(t)`, the integral of `E c E'` from zero. A
Taylor series covers a tiny fraction of the time, and `Z(2h) = Z(h) + E(h) Z(h) E(h)'` does the
rest. Nothing is inverted or diagonalised, so zero, repeated and complex roots are ordinary points.
`jax.scipy.linalg.expm` could give both from one larger matrix, but Van Loan's loses `Z` to
cancellation at long maturities, and the Kronecker form has n^2 rows.

Results are NaN where a root times the time passes `2**doublings`, too much for the series.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from tsjax._numerics.linalg import matmul, sums

_TAYLOR_TERMS = 7
DOUBLINGS = 14
# For expectations, since data set no upper limit on mean reversion under P.
ANY_SPEED = 42

_Matrix = Float[Array, "n n"]
_Times = Float[Array, " times"]
# E - I, in which a slow root is not rounded away, and Z. Times go last, for the CPU's vector units.
_Pair = tuple[Float[Array, "n n *times"], Float[Array, "n n *times"]]


@functools.partial(jax.jit, static_argnames="doublings")  # so that a shape is traced once
def flow_and_gramian(
    g: _Matrix, c: Float[ArrayLike, "n n"], times: _Times, doublings: int = DOUBLINGS
) -> tuple[Float[Array, "times n n"], Float[Array, "times n n"]]:
    """`E` and `Z` at each time."""
    step = times / 2.0**doublings
    start = tuple(_summed(terms[..., None], step) for terms in _series(g, jnp.asarray(c)))
    (excess, gram), _ = jax.lax.scan(lambda p, _: (_doubled(p), None), start, length=doublings)
    flow = jnp.where(_accurate(g, step), np.eye(len(g))[:, :, None] + excess, jnp.nan)
    return jnp.moveaxis(flow, -1, 0), jnp.moveaxis(gram, -1, 0)


def along_flow(
    g: _Matrix, c: _Matrix, times: _Times, doublings: int = DOUBLINGS
) -> tuple[Float[Array, "times n"], _Times]:
    """The last row of `E` and the last entry of `Z` at each time, for a third of the work.

    All times share one chain of doublings. Each takes the links that its binary digits name.
    """
    longest = jax.lax.stop_gradient(jnp.max(times, initial=0.0))
    step = jnp.where(longest > 0, longest, 1.0) / 2.0**doublings
    whole = jnp.minimum(jax.lax.stop_gradient(times) / step, 2**doublings - 1).astype(int)
    digits = (whole >> np.arange(doublings)[:, None]) & 1 == 1
    flows, grams = _series(g, c)

    def link(carry: tuple, taken: Bool[Array, " times"]) -> tuple[tuple, None]:
        pair, row, entry = carry
        change, weighted = (_product(matrix.T[..., None], row[:, None])[:, 0] for matrix in pair)
        entry += jnp.where(taken, jnp.sum(row * weighted, axis=0), 0.0)
        return (_doubled(pair), row + jnp.where(taken, change, 0.0), entry), None

    rest = times - whole * step
    row = np.eye(len(g))[:, -1:] + _summed(flows[:, -1, :, None], rest)
    start = (_summed(flows, step), _summed(grams, step)), row, _summed(grams[:, -1, -1], rest)
    (_, row, entry), _ = jax.lax.scan(link, start, digits)
    return jnp.where(_accurate(g, step), row.T, jnp.nan), entry


def _series(g: _Matrix, c: _Matrix) -> tuple[Float[Array, "terms n n"], Float[Array, "terms n n"]]:
    """The coefficients of t, t^2, ... in `E` and in `Z`."""

    def following(terms: _Pair, k: Any) -> tuple[_Pair, _Pair]:
        flow, half = (matmul(g, term) / k for term in terms)
        return (flow, half + half.T), terms

    return jax.lax.scan(following, (g, c), np.arange(2.0, _TAYLOR_TERMS + 2))[1]


def _summed(terms: Float[Array, "terms ..."], t: Array) -> Array:
    return functools.reduce(lambda rest, term: t * (term + rest), jnp.unstack(terms)[::-1], 0 * t)


def _doubled(pair: tuple[Array, ...]) -> _Pair:
    excess, gram = pair
    flow = excess + np.eye(len(gram)).reshape(gram.shape[:2] + (1,) * (gram.ndim - 2))
    later = _product(_product(flow, gram), flow.swapaxes(0, 1))
    return excess + _product(flow, excess), gram + later


def _accurate(g: _Matrix, step: Array) -> Array:
    # The sum of the squared roots, unlike a norm, does not depend on the units of the factors.
    return jnp.abs(jnp.sum(g * g.T)) * step**2 < 1


def _product(a: Array, b: Array) -> Array:
    return sums([a[:, :, None] * b[None]], 1)[0]
