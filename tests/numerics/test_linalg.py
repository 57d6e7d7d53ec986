import jax
import numpy as np
import pytest

from tsjax._numerics.linalg import solve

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
