"""A cubic spline through each date's yields, whichever of them are missing.

It is SciPy's not-a-knot `CubicSpline`, written so that the pattern of gaps can be traced.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

_Curve = Float[Array, " maturities"]
_Curves = Float[Array, "dates maturities"]


def interpolate(maturities: _Curve, yields: _Curves, at: _Curves) -> tuple[_Curves, _Curves]:
    """Each date's curve and its slope in maturity, `at` maturities of its own.

    Beyond its last yield a curve goes on in a straight line. One yield alone gives NaN.
    """
    return jax.lax.map(lambda row: _one_date(maturities, *row), (yields, at), batch_size=512)


def forward_rates(maturities: _Curve, yields: _Curves) -> _Curves:
    """Instantaneous forward rates, `y + tau dy/dtau`, wherever there is a yield."""
    _, slope = interpolate(maturities, yields, jnp.broadcast_to(maturities, yields.shape))
    return yields + maturities * slope


def _one_date(maturities: _Curve, yields: _Curve, at: _Curve) -> tuple[_Curve, _Curve]:
    # Move the observed knots to the front. Made-up ones follow, and are tied to no real one.
    seen = ~jnp.isnan(yields)
    size, count = max(len(yields), 3), seen.sum()
    place = jnp.where(seen, jnp.cumsum(seen) - 1, size)
    x = (maturities[-1] + 1 + jnp.arange(size)).at[place].set(maturities, mode="drop")
    y = jnp.zeros(size).at[place].set(yields, mode="drop")
    width = jnp.diff(x)
    secant = jnp.diff(y) / width
    slopes = _knot_slopes(width, secant, count)

    i = jnp.clip(jnp.searchsorted(x, at, method="compare_all") - 1, 0, jnp.maximum(count - 2, 0))
    inside = jnp.clip(at, x[i], x[i + 1])
    t = (inside - x[i]) / width[i]
    cubic = slopes[i] + slopes[i + 1] - 2 * secant[i]
    quadratic = secant[i] - slopes[i] - cubic
    slope = slopes[i] + t * (2 * quadratic + 3 * t * cubic)
    value = y[i] + width[i] * t * (slopes[i] + t * (quadratic + t * cubic)) + slope * (at - inside)
    return jnp.where(count > 1, value, jnp.nan), jnp.where(count > 1, slope, jnp.nan)


def _knot_slopes(width: Array, secant: Array, count: Int[Array, ""]) -> Array:
    """Solve the tridiagonal equations that make the second derivative continuous."""

    def end(outer: Array | int, inner: Array | int) -> Array:
        """An end knot's equation: its own coefficient, its neighbour's, and the right side."""
        a, b, both = width[outer], width[inner], width[outer] + width[inner]
        right = ((a + 2 * both) * b * secant[outer] + a**2 * secant[inner]) / both
        not_a_knot = jnp.array([b, both, right])
        parabola, line = jnp.array([1, 1, 2 * secant[outer]]), jnp.array([1, 0, secant[outer]])
        return jnp.where(count > 3, not_a_knot, jnp.where(count == 3, parabola, line))

    left, right = width[:-1], width[1:]
    inner = [right, 2 * (left + right), left, 3 * (right * secant[:-1] + left * secant[1:])]
    rows = jnp.pad(jnp.stack(inner, axis=1), ((1, 1), (0, 0)))
    first, last = end(0, 1), end(count - 2, count - 3)
    knot = jnp.arange(len(rows))[:, None]
    rows = jnp.where(knot == 0, jnp.array([0, *first]), rows)
    rows = jnp.where(knot == count - 1, jnp.array([last[1], last[0], 0, last[2]]), rows)
    rows = jnp.where((knot >= count) | (count < 2), jnp.array([0, 1, 0, 0]), rows)
    lower, diagonal, upper, sides = rows.T
    return jax.lax.linalg.tridiagonal_solve(lower, diagonal, upper, sides[:, None])[:, 0]
