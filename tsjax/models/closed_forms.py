"""The Riccati equations solved without an ODE solver, for Gaussian and for CIR factors."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._numerics.gramian import DOUBLINGS, along_flow, flow_and_gramian
from tsjax._numerics.linalg import Matrix, Vector, matmul, matvec
from tsjax.models.arguments import Years
from tsjax.models.dynamics import Dynamics

Exponents = tuple[
    Float[Array, " maturities"], Float[Array, "maturities d"]
]  # a - delta0 tau, and b


class LoadingIntegrals(NamedTuple):
    """For `db/dtau = delta1 - kappa' b`: `b`, and the integrals of `b` and `b b'` from zero."""

    b: Float[Array, "maturities d"]
    first: Float[Array, "maturities d"]
    second: Float[Array, "maturities d d"]

    def intercept(self, drift: Vector, cov: Matrix) -> Array:
        """`a - delta0 tau`, given the factors' drift at zero and instantaneous covariance."""
        return matvec(self.first, drift) - 0.5 * jnp.sum(self.second * cov, axis=(1, 2))


def loading_integrals(
    kappa: Matrix, delta1: Vector, maturities: Years, doublings: int = DOUBLINGS
) -> LoadingIntegrals:
    """With z = (b, 1) the equation is linear, and the integral of `z z'` holds both integrals."""
    d = len(delta1)
    last = np.eye(d + 1)[d]
    generator, start = _generator(kappa, delta1), np.outer(last, last)
    flow, gram = flow_and_gramian(generator, start, maturities, doublings)
    return LoadingIntegrals(flow[:, :d, d], gram[:, :d, d], gram[:, :d, :d])


def gaussian_exponents(q: Dynamics, delta1: Vector, maturities: Years) -> Exponents:
    """The slope of `a` is a quadratic form in z."""
    cov, drift = matmul(q.sigma * q.s0, q.sigma.T), q.b[:, None]
    form = jnp.block([[-cov, drift], [drift.T, jnp.zeros((1, 1))]]) / 2
    z, a = along_flow(_generator(q.kappa, delta1).T, form, maturities)
    return a, z[:, :-1]


def _generator(kappa: Matrix, delta1: Vector) -> Float[Array, "d+1 d+1"]:
    return jnp.block([[-kappa.T, delta1[:, None]], [jnp.zeros((1, len(delta1) + 1))]])


def cir_exponents(q: Dynamics, delta1: Vector, maturities: Years) -> Exponents:
    """Cox, Ingersoll and Ross's formula, arranged to neither overflow nor cancel."""
    own = np.eye(len(delta1), dtype=bool)  # on JAX 0.10, `jnp.diag` would leave a branch
    kappa, sigma = (jnp.where(own, matrix, 0.0).sum(axis=1) for matrix in (q.kappa, q.sigma))
    variance, tau = sigma**2, maturities[:, None]
    gamma = jnp.sqrt(kappa**2 + 2 * variance * delta1)
    larger = gamma + jnp.where(kappa > 0, kappa, -kappa)
    smaller = 2 * variance * delta1 / larger
    plus, minus = jnp.where(kappa > 0, larger, smaller), jnp.where(kappa > 0, smaller, larger)
    grown = -jnp.expm1(-gamma * tau)
    b = 2 * delta1 * grown / (plus * grown + 2 * gamma * jnp.exp(-gamma * tau))
    integral = (minus * tau + 2 * jnp.log1p(-minus * grown / (2 * gamma))) / variance
    return matvec(integral, q.b), b
