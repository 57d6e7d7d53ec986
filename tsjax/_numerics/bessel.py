"""The non-central chi-square density, which needs a Bessel function that JAX lacks."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array

_SWITCH = 16.0  # where both expansions are good to 1e-7
_SERIES_TERMS = 30
# Debye's polynomials u_k(p) / p^k, in falling powers of p^2 (Abramowitz and Stegun, 9.3.9).
_DEBYE = (
    np.array([-5, 3]) / 24,
    np.array([385, -462, 81]) / 1152,
    np.array([-425425, 765765, -369603, 30375]) / 414720,
    np.array([185910725, -446185740, 349922430, -94121676, 4465125]) / 39813120,
)


def _log_reduced_bessel(order: Array, z: Array) -> Array:
    """`log(I_order(z) / (z / 2)^order)`, which is finite at `z = 0`, for orders above -1."""
    radius = jnp.hypot(order, z)
    large = radius > _SWITCH

    quarter = jnp.where(large, 0.0, z) ** 2 / 4

    def horner(done: Array, total: Array) -> Array:
        k = _SERIES_TERMS - done
        return 1 + total * quarter / (k * (k + order))

    series = jax.lax.fori_loop(0, _SERIES_TERMS, horner, jnp.ones_like(radius))

    r = jnp.where(large, radius, _SWITCH)
    terms = (jnp.polyval(u, (order / r) ** 2) / r**k for k, u in enumerate(_DEBYE, 1))
    debye = r - order * jnp.log((order + r) / 2) - jnp.log(2 * np.pi * r) / 2
    return jnp.where(large, debye + jnp.log1p(sum(terms)), jnp.log(series) - gammaln(order + 1))


def noncentral_chisquare_log_density(x: Array, df: Array, noncentrality: Array) -> Array:
    order, positive = df / 2 - 1, jnp.where(x > 0, x, 1.0)
    bessel = _log_reduced_bessel(order, jnp.sqrt(positive * noncentrality))
    value = bessel + order * jnp.log(positive / 2) - (positive + noncentrality) / 2 - np.log(2)
    return jnp.where(x > 0, value, -jnp.inf)
