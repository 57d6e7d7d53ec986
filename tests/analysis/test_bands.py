import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

from tsjax import Affine
from tsjax.analysis.bands import draw_paths
from tsjax.results.frames import describe_draws

pytestmark = pytest.mark.compile_bound


@pytest.mark.parametrize("shape", [(1, 3), (37,), (400, 90, 4)])
@pytest.mark.parametrize("kind", [np.array, jnp.array])
def test_draws_are_described_as_numpy_would_and_left_as_they_were(shape, kind):
    draws = np.random.default_rng(0).normal(size=shape)
    draws.flat[-1] = np.nan if draws.ndim > 1 else 0.0
    found = describe_draws(given := kind(draws), (0.025, 0.9))
    expected = draws.mean(0), draws.std(0), *np.quantile(draws, (0.025, 0.9), axis=0)
    assert list(found) == ["mean", "sd", "lower", "upper"]
    np.testing.assert_allclose(list(found.values()), expected, rtol=0, atol=1e-14)
    np.testing.assert_array_equal(given, draws)


def test_each_model_gets_its_own_path_and_shocks_however_they_are_shared_out(vasicek_panel):
    thetas = np.array([0.0, 0.1, 0.2, 0.3, 0.4, 0.4, 0.4])  # which four threads do not divide
    models = jax.vmap(lambda theta: Affine.vasicek(kappa=0.2, theta=theta, sigma=0.012))(thetas)
    paths = draw_paths(models, np.full(7, 8e-4), vasicek_panel, None, jr.key(0))
    assert paths.shape == (7, 240, 1)
    steps = np.diff(paths.mean(axis=(1, 2)))  # the factor offsets the mean, to fit the same yields
    assert steps[0] < -0.01 and steps == pytest.approx([steps[0]] * 4 + [0, 0], abs=2e-4)
    assert all(np.std(paths[i] - paths[6]) > 1e-4 for i in (4, 5))
