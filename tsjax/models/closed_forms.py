"""The Riccati equations solved without an ODE solver, for Gaussian and for CIR factors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax._numerics.linalg import congruence, matmul, matvec, outer
from tsjax.models.dynamics import Dynamics

_DOUBLINGS = 14
_TAYLOR_TERMS = 7


class LoadingIntegrals(NamedTuple):
    """For `db/dtau = delta1 - kappa' b`: `b`, and the integrals of `b` and `b b'` from zero."""

    b: Float[Array, "maturities d"]
    first: Float[Array, "maturities d"]
    second: Float[Array, "maturities d d"]

    def intercept(self, drift: Float[Array, " d"], cov: Float[Array, "d d"]) -> Array:
        """`a - delta0 tau`, given the factors' drift at zero and instantaneous covariance."""
        return matvec(self.first, drift) - 0.5 * jnp.sum(self.second * cov, axis=(1, 2))


def loading_integrals(
    kappa: Float[Array, "d d"], delta1: Float[Array, " d"], maturities: Float[Array, " maturities"]
) -> LoadingIntegrals:
    """Sum a Taylor series over a tiny fraction of each maturity, then double the interval.

    With z = (b, 1) the equation is `dz/dtau = G z`, and `Z(h)`, the integral of `z z'` up to `h`,
    obeys `Z(2h) = Z(h) + exp(Gh) Z(h) exp(Gh)'`. Nothing is inverted or diagonalised, so zero,
    repeated and complex roots are ordinary points. A general matrix exponential would need
    (d + 1)^2 rows for each maturity.
    """
    d = len(delta1)
    identity = jnp.eye(d + 1)
    step = maturities[:, None, None] / 2**_DOUBLINGS
    g = step * jnp.block([[-kappa.T, delta1[:, None]], [jnp.zeros((1, d + 1))]])
    start = step * outer(identity[d], identity[d])

    def horner(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        flow, gram = carry
        half = matmul(g, gram)
        return (identity + matmul(g, flow) / k, start + (half + half.mT) / (k + 1)), None

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        flow, gram = carry
        return (matmul(flow, flow), gram + congruence(flow, gram)), None

    carry = (jnp.broadcast_to(identity, g.shape), start)
    carry, _ = jax.lax.scan(horner, carry, jnp.arange(_TAYLOR_TERMS, 0.0, -1.0))
    (flow, gram), _ = jax.lax.scan(double, carry, length=_DOUBLINGS)
    # The series is accurate while the step times the fastest root is small: for roots of up to
    # 500 a year at 30 years. `trace(g @ g)` bounds that whatever the units of the factors.
    accurate = jnp.abs(jnp.sum(g * g.mT, axis=(1, 2))) < 1
    b = jnp.where(accurate[:, None], flow[:, :d, d], jnp.nan)
    return LoadingIntegrals(b, gram[:, :d, d], gram[:, :d, :d])


def gaussian_exponents(
    q: Dynamics, delta1: Float[Array, " d"], maturities: Float[Array, " maturities"]
) -> tuple[Float[Array, " maturities"], Float[Array, "maturities d"]]:
    integrals = loading_integrals(q.kappa, delta1, maturities)
    return integrals.intercept(q.b, matmul(q.sigma * q.s0, q.sigma.T)), integrals.b


def cir_exponents(
    q: Dynamics, delta1: Float[Array, " d"], maturities: Float[Array, " maturities"]
) -> tuple[Float[Array, " maturities"], Float[Array, "maturities d"]]:
    """Cox, Ingersoll and Ross's formula, arranged to neither overflow nor cancel."""
    kappa, variance, tau = jnp.diag(q.kappa), jnp.diag(q.sigma) ** 2, maturities[:, None]
    gamma = jnp.sqrt(kappa**2 + 2 * variance * delta1)
    larger = gamma + jnp.where(kappa > 0, kappa, -kappa)
    smaller = 2 * variance * delta1 / larger
    plus, minus = jnp.where(kappa > 0, larger, smaller), jnp.where(kappa > 0, smaller, larger)
    grown = -jnp.expm1(-gamma * tau)
    b = 2 * delta1 * grown / (plus * grown + 2 * gamma * jnp.exp(-gamma * tau))
    integral = (minus * tau + 2 * jnp.log1p(-minus * grown / (2 * gamma))) / variance
    return matvec(integral, q.b), b
