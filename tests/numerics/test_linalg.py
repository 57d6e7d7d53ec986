import jax
import numpy as np
import pytest

from tsjax._numerics.linalg import definite_solve, solve

pytestmark = pytest.mark.compile_bound


@pytest.mark.parametrize("size", [1, 6])
def test_solve_pivots_and_is_differentiable(size):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(size, size)), rng.normal(size=size)
    a[0, 0] *= size == 1
    x = np.linalg.solve(a, b)
    value, slopes = jax.jit(jax.value_and_grad(lambda a: solve(a, b)[0]))(a)
    np.testing.assert_allclose(value, x[0])
    np.testing.assert_allclose(slopes, -np.outer(np.linalg.inv(a)[0], x))


@pytest.mark.parametrize("size", [1, 7, 40, 41])
def test_definite_solve_is_backward_stable_in_any_units_and_refuses_a_saddle(size):
    rng, solver = np.random.default_rng(0), jax.jit(definite_solve)
    axes, units = np.linalg.qr(rng.normal(size=(size, size)))[0], np.logspace(-6, 6, size)
    roots, b = np.logspace(0, -12, size), rng.normal(size=size)

    def solved(roots):
        return units * solver(np.outer(units, units) * (axes * roots @ axes.T), units * b)

    x = solved(roots)
    assert abs(axes * roots @ axes.T @ x - b).max() < 1e-14 * np.linalg.norm(x)
    assert np.isnan(solved(np.append(roots[:-1], -1e-3))).all()
