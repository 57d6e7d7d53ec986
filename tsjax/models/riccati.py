"""Bond prices for any affine model, `log P = -a(tau) - b(tau) @ x`, from the Riccati equations."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from tsjax._numerics.autodiff import by_forward_jacobian
from tsjax._numerics.linalg import matmul, matvec, symmetric_inverse
from tsjax.models.dynamics import Dynamics

_Problem = tuple[Dynamics, Float[Array, " d"], Float[Array, " maturities"]]


def riccati_slopes(
    q: Dynamics, delta1: Float[Array, " d"], b: Float[Array, "*batch d"]
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch d"]]:
    """The derivatives of `a - delta0 tau` and of `b` in the maturity."""
    convexity = 0.5 * matvec(q.sigma.T, b) ** 2
    slope = delta1 - matvec(q.kappa.T, b)
    if q.s1 is not None:
        slope = slope - matvec(q.s1.T, convexity)
    return jnp.sum(q.b * b - q.s0 * convexity, axis=-1), slope


def riccati_exponents(
    q: Dynamics, delta1: Float[Array, " d"], maturities: Float[Array, " maturities"]
) -> tuple[Float[Array, " maturities"], Float[Array, "maturities d"]]:
    """`a - delta0 tau` and `b`. Both are NaN from the maturity at which the solution explodes."""
    order = jnp.argsort(maturities)
    solution = _solve((q, delta1, jnp.diff(maturities[order], prepend=0.0)))[jnp.argsort(order)]
    return solution[:, 0], solution[:, 1:]


def rough_exponents(
    q: Dynamics, delta1: Float[Array, " d"], maturities: Float[Array, " maturities"]
) -> tuple[Float[Array, " maturities"], Float[Array, "maturities d"]]:
    """`riccati_exponents` to about 1%, for increasing maturities, with a far cheaper gradient.

    It takes three linearly implicit midpoint steps to each maturity, which no stiffness upsets.
    """

    def step(exponents: tuple[Array, Array], h: Array) -> tuple[tuple[Array, Array], tuple]:
        a, b = exponents
        slope, linear = jax.linearize(lambda b: riccati_slopes(q, delta1, b)[1], b)
        rows = jnp.eye(len(b)) - h / 2 * jax.vmap(linear)(jnp.eye(len(b)))
        change = h * matvec(symmetric_inverse(matmul(rows, rows.T))[0], matvec(rows, slope))
        return ((a + h * riccati_slopes(q, delta1, b + change / 2)[0], b + change),) * 2

    steps = jnp.repeat(jnp.diff(maturities, prepend=0.0) / 3, 3)
    a, b = jax.lax.scan(step, (jnp.zeros(()), jnp.zeros_like(delta1)), steps)[1]
    return a[2::3], b[2::3]


@by_forward_jacobian
def _solve(problem: _Problem) -> Float[Array, "maturities d+1"]:
    """Integrate across the gaps between maturities, each rescaled to the interval [0, 1].

    Fixed end points keep diffrax's run-time checks, which are host callbacks, out of the compiled
    program, and landing on each maturity avoids interpolation error.
    """
    import diffrax  # Gaussian and CIR models never pay for this import.

    q, delta1, gaps = problem
    eps = float(jnp.finfo(gaps.dtype).eps)
    # Only delta1 gives b its units, so the absolute tolerance follows it.
    size = jnp.minimum(jnp.max(jnp.abs(jax.lax.stop_gradient(delta1))) + eps, 1.0)
    rtol = max(1e-10, 100 * eps)
    controller = diffrax.PIDController(rtol, 0.1 * rtol * size, dtmin=1e-7, force_dtmin=False)

    def field(t: ArrayLike, y: Array, gap: Array) -> Array:
        da, db = riccati_slopes(q, delta1, y[1:])
        return gap * jnp.concatenate([da[None], db])

    def advance(y: Array, gap: Array) -> tuple[Array, Array]:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Dopri8(),
            t0=0.0,
            t1=1.0,
            dt0=1.0,
            y0=y,
            args=gap,
            stepsize_controller=controller,
            adjoint=diffrax.ForwardMode(),
            max_steps=4096,
            throw=False,
        )
        y = jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[0], jnp.nan)
        return y, y

    return jax.lax.scan(advance, jnp.zeros(len(delta1) + 1), gaps)[1]
