"""Linear algebra on matrices of a few rows, without BLAS or LAPACK.

A library call costs more than the arithmetic at this size, and stops XLA from compiling the
loop around it to one kernel. Worse, on JAX 0.10 two LAPACK calls on batches of a thousand or so
can each wait for the other's thread for ever. Leading axes broadcast.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._numerics.batching import routed

_FEW_ROWS = 40

Vector = Float[Array, " d"]
Matrix = Float[Array, "d d"]
_Inverse = tuple[Matrix, Float[Array, ""]]


def matvec(a: Float[Array, "*#n i j"], x: Float[Array, "*#n j"]) -> Float[Array, "*n i"]:
    return jnp.sum(a * x[..., None, :], axis=-1)


def matmul(a: Float[Array, "*#n i j"], b: Float[Array, "*#n j k"]) -> Float[Array, "*n i k"]:
    return jnp.sum(a[..., :, :, None] * b[..., None, :, :], axis=-2)


def outer(x: Float[Array, "*#n i"], y: Float[Array, "*#n j"]) -> Float[Array, "*n i j"]:
    return x[..., :, None] * y[..., None, :]


def congruence(a: Float[Array, "*#n i j"], s: Float[Array, "*#n j j"]) -> Float[Array, "*n i i"]:
    """`a @ s @ a.T`."""
    return matmul(matmul(a, s), a.mT)


@jax.custom_jvp
def symmetric_inverse(a: Matrix) -> _Inverse:
    """The inverse and determinant of a symmetric matrix, by the sweep operator.

    The determinant is NaN unless the matrix is positive definite.
    """
    determinant = jnp.ones((), a.dtype)
    for k, is_k in enumerate(np.eye(len(a), dtype=bool)):
        pivot = a[k, k]
        determinant *= jnp.where(pivot > 0, pivot, jnp.nan)
        row = jnp.where(is_k, -1.0, a[k])
        a = jnp.where(is_k | is_k[:, None], 0.0, a) - outer(row, row) * (1 / pivot)
    # Or JAX 0.12 repeats the sweep for every entry of a batch of tangents that it multiplies.
    return jax.lax.optimization_barrier((-a, determinant))


@symmetric_inverse.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Inverse, _Inverse]:
    inverse, determinant = symmetric_inverse(*primals)
    change = matmul(inverse, tangents[0])
    trace = jnp.sum(inverse * tangents[0])
    return (inverse, determinant), (-matmul(change, inverse), determinant * trace)


def solve(a: Matrix, b: Float[Array, " d *columns"]) -> Float[Array, " d *columns"]:
    """`jnp.linalg.solve` for one matrix."""
    return _solve(a, b) if 0 < len(a) <= _FEW_ROWS else routed(jnp.linalg.solve, a, b)


@jax.custom_jvp
def _solve(a: Matrix, b: Array) -> Array:
    return _times(inverse(a), b)


@_solve.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (a, b), (d_a, d_b) = primals, tangents
    x = _times(inverted := inverse(a), b)
    return x, _times(inverted, d_b - _times(d_a, x))


def _times(a: Matrix, b: Array) -> Array:
    return (matvec if b.ndim == 1 else matmul)(a, b)


@jax.custom_jvp
def inverse(a: Matrix) -> Matrix:
    """By Gauss-Jordan elimination, with partial pivoting."""
    d = len(a)
    if d == 1:
        return 1 / a

    def eliminate(k: int, both: Array) -> Array:
        best = jnp.argmax(jnp.where(np.arange(d) >= k, jnp.abs(both[:, k]), -1))
        row, rows = both[best] / both[best, k], np.arange(d)[:, None]
        both = jnp.where(rows == best, both[k], both)
        return jnp.where(rows == k, row, both - outer(both[:, k], row))

    return jax.lax.fori_loop(0, d, eliminate, jnp.hstack([a, np.eye(d)]))[:, d:]


@inverse.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -matmul(matmul(result, tangents[0]), result)


def definite_solve(a: Matrix, b: Vector) -> Vector:
    """`solve` by Cholesky's method, in loops. NaN unless `a` is positive definite."""
    if not 0 < (d := len(a)) <= _FEW_ROWS:
        return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(a, lower=True), b)
    rows = np.arange(d)

    def eliminate(k: int, both: Array) -> Array:
        row = both[k] * jax.lax.rsqrt(both[k, k])
        return jnp.where((rows == k)[:, None], row, both - outer(row[:d] * (rows > k), row))

    def substitute(i: int, x: Array) -> Array:
        found = x[k := d - 1 - i] / upper[k, k]
        return jnp.where(rows == k, found, x - (rows < k) * upper[:, k] * found)

    upper = jax.lax.fori_loop(0, d, eliminate, jnp.column_stack([(a + a.T) / 2, b]))
    return jax.lax.fori_loop(0, d, substitute, upper[:, d])


def semidefinite_root(a: Matrix, scale: Vector) -> Matrix:
    """A Cholesky factor that allows zero pivots: those lost in rounding, relative to `scale`."""
    columns = []
    for k in range(len(a)):
        positive = a[k, k] > 1e3 * jnp.finfo(a.dtype).eps * scale[k]
        column = jnp.where(positive, a[k] / jnp.sqrt(jnp.where(positive, a[k, k], 1.0)), 0.0)
        columns.append(column)
        a = a - outer(column, column)
    return jnp.stack(columns, axis=1)


def sums(terms: list[Array], axis: int) -> list[Array]:
    """`jnp.sum` of several arrays of one shape, in a form that XLA vectorises within one kernel.

    It hands a plain sum of thousands of numbers to a library, which takes ten times as long.
    """
    if terms[0].shape[axis] > _FEW_ROWS:
        return _in_one_pass(terms, axis)
    return [functools.reduce(jnp.add, jnp.unstack(term, axis=axis)) for term in terms]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _in_one_pass(terms: list[Array], axis: int) -> list[Array]:
    zeros = [np.zeros((), term.dtype) for term in terms]
    return jax.lax.reduce(terms, zeros, lambda a, b: jax.tree.map(jax.lax.add, a, b), [axis])


@_in_one_pass.defjvp
def _(axis: int, primals: tuple[list], tangents: tuple[list]) -> tuple[list, list]:
    return _in_one_pass(primals[0], axis), [jnp.sum(term, axis) for term in tangents[0]]
