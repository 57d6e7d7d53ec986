"""The eigenvalues of a small matrix, on any device. `jnp.linalg.eigvals` runs only on some."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from tsjax._numerics.linalg import matmul

_ITERATIONS = 40


def eigenvalues(matrix: Float[Array, "d d"]) -> Complex[Array, " d"]:
    """The roots of the characteristic polynomial, by Aberth's method, in no particular order.

    They have first derivatives. As by any method, a root of multiplicity k has only 1/k of the
    digits.
    """
    d = len(matrix)
    centre = jnp.trace(matrix) / d
    if d == 1:
        return centre[None] + 0j
    coefficients = _characteristic(matrix - centre * np.eye(d))
    known, own = jax.lax.stop_gradient(coefficients), np.eye(d, dtype=bool)

    def refine(_: int, z: Array) -> Array:
        value, slope = _horner(known, z)
        repulsion = jnp.sum(jnp.where(own, 0.0, 1 / (z[:, None] - z + own)), axis=1)
        step = value / (slope - value * repulsion)
        return z - jnp.where(jnp.isfinite(step), step, 0.0)

    radius = jnp.max(jnp.abs(known) ** (1 / np.arange(1, d + 1)))
    circle = np.exp(1j * (0.4 + 2 * np.pi * np.arange(d) / d))
    z = jax.lax.fori_loop(0, _ITERATIONS, refine, radius * circle)
    # A Newton step of length zero carries the derivative.
    change, slope = _horner(coefficients, z)[0], _horner(known, z)[1]
    return centre + z - (change - jax.lax.stop_gradient(change)) / jnp.where(slope == 0, 1.0, slope)


def _characteristic(matrix: Float[Array, "d d"]) -> Float[Array, " d"]:
    """The coefficients after the leading one, by the Faddeev-LeVerrier recursion."""
    power, coefficients = matrix, [-jnp.trace(matrix)]
    for k in range(2, len(matrix) + 1):
        power = matmul(matrix, power + coefficients[-1] * np.eye(len(matrix)))
        coefficients.append(-jnp.trace(power) / k)
    return jnp.stack(coefficients)


def _horner(coefficients: Array, z: Array) -> tuple[Array, Array]:
    value, slope = jnp.ones_like(z), jnp.zeros_like(z)
    for coefficient in coefficients:
        value, slope = value * z + coefficient, slope * z + value
    return value, slope
