import jax
import numpy as np
import pytest
import shadow_references as slow
from numpy.testing import assert_allclose

import tsjax
from tsjax import Shadow, ShadowFamily

pytestmark = pytest.mark.compile_bound

YEARS = np.array([0, 1 / 12, 1, 5, 10, 30])
MODEL = ShadowFamily().build({**ShadowFamily().example(), "lower_bound": 0.0025})
# Far below the bound, about to leave it, and far above.
STATES = np.array([[-0.03, -0.015, 0.01], [0.002, 0.008, 0.025], [0.05, 0.05, 0.055]])


@pytest.mark.parametrize("measure", ["p", "q"])
def test_averages_match_an_ode_solver(measure):
    found = (MODEL.yields if measure == "q" else MODEL.expected_short_rates)(STATES, YEARS)
    for x, curve in zip(STATES[:2], np.asarray(found), strict=False):
        expected = [slow.floored_average(MODEL, x, years, measure) for years in YEARS[1:]]
        assert_allclose(curve[1:], expected, atol=2e-8)
    assert_allclose(found[:, 0], MODEL.short_rate(STATES), atol=1e-11)


def test_yields_match_monte_carlo_prices():
    """The approximation takes too much convexity, so it is low at long maturities."""
    exact, se = slow.monte_carlo_yields(MODEL, STATES, YEARS[2:5], paths=40_000)
    error = np.asarray(MODEL.yields(STATES, YEARS))[:, 2:5] - exact
    assert np.all(se < 0.3e-4)
    assert np.all(error < 4 * se + 1e-6)
    assert np.all(-error < 4 * se + 1e-4 * np.array([0.05, 1, 4]))
    assert np.all(exact[0] - MODEL.gaussian.yields(STATES[0], YEARS)[2:5] > 50e-4)


def test_a_distant_bound_gives_the_gaussian_model():
    model, gaussian = Shadow(MODEL.gaussian, -1.0), MODEL.gaussian
    for method in ("yields", "forwards", "expected_short_rates"):
        found, expected = (getattr(m, method)(STATES, YEARS) for m in (model, gaussian))
        assert_allclose(found, expected, atol=1e-10)
    exact, se = slow.monte_carlo_yields(model, STATES, [5], paths=2000)
    assert np.all(np.abs(exact - gaussian.yields(STATES, YEARS)[:, 3:4]) < 4 * se)


def test_the_filters_curve_is_the_models_and_keeps_to_the_floor():
    states = np.vstack([STATES, np.full(3, -0.5)])
    curves = jax.jit(jax.vmap(MODEL.state_space(YEARS, 1 / 12).yields))(states)
    assert_allclose(curves[:3], MODEL.yields(STATES, YEARS), atol=1e-5)
    assert_allclose(curves[3, :4], 0.0025, atol=1e-8)


def test_bad_models_are_refused():
    with pytest.raises(tsjax.InputError, match="Gaussian"):
        Shadow(tsjax.Affine.cir(kappa=0.2, theta=0.05, sigma=0.05))
    with pytest.raises(tsjax.InputError, match="one number"):
        Shadow(MODEL.gaussian, [0, 0])
    with pytest.raises(tsjax.InputError, match="finite"):
        Shadow(MODEL.gaussian, np.nan).check()
