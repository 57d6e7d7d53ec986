import jax
import jax.random as jr
import numpy as np
import pytest
import textbook
from numpy.testing import assert_allclose
from scipy.linalg import expm
from statsmodels.tsa.statespace.mlemodel import MLEModel

import tsjax

pytestmark = pytest.mark.compile_bound

MATURITIES = np.array([0.25, 1, 2, 5, 10, 20])
NOISE = np.array([12, 5, 3, 4, 6, 9]) * 1e-4


def simulated(model, noise=NOISE):
    return tsjax.simulate(model, 150, MATURITIES, 1 / 12, noise, key=jr.key(0))[0]


def statsmodels_smooth(model, panel, noise):
    peer = MLEModel(np.asarray(panel.yields), k_states=3, initialization="stationary", tolerance=0)
    peer["obs_intercept"], peer["design"] = textbook.loadings(model, panel.maturities)
    peer["obs_cov"], peer["selection"] = np.diag(np.broadcast_to(noise, 6) ** 2), np.eye(3)
    peer["transition"] = expm(-np.array(model.kappa_p) / 12)
    peer["state_intercept"], peer["state_cov"] = textbook.moments(model, np.zeros(3), 1 / 12)
    return peer.ssm.smooth()


@pytest.mark.parametrize("structure", ["gaussian", "general"])
@pytest.mark.parametrize("noise", [NOISE, np.full(6, 1e-9**0.5)], ids=["usual", "tiny"])
@pytest.mark.parametrize("gaps", [False, True], ids=["full", "gaps"])
def test_gaussian_filter_and_smoother_agree_with_statsmodels(gaps, noise, structure):
    model = textbook.random_model(0, 0)
    panel = simulated(model, noise)
    panel = textbook.with_gaps(panel, 0) if gaps else panel
    peer = statsmodels_smooth(model, panel, noise)

    model, kalman = textbook.altered(model, structure=structure), tsjax.KalmanFilter()
    assert tsjax.loglik(model, panel, noise) == pytest.approx(peer.llf, abs=1e-5)
    assert_allclose(kalman.log_densities(model, panel, noise), peer.llf_obs, atol=1e-6)
    filtered, smoothed = kalman.states(model, panel, noise)
    assert_allclose(filtered.mean, peer.filtered_state.T, atol=1e-7)
    assert_allclose(filtered.cov, peer.filtered_state_cov.T, atol=1e-8)
    assert_allclose(smoothed.mean, peer.smoothed_state.T, atol=1e-7)
    if noise is NOISE:  # with tiny noise, statsmodels' smoothed variances cancel to rounding error
        assert_allclose(smoothed.cov, peer.smoothed_state_cov.T, atol=1e-8)


@pytest.mark.parametrize("m", [1, 2])
def test_quasi_likelihood_agrees_with_a_textbook_filter_in_any_rotation(m):
    model = textbook.random_model(1, m)
    model = textbook.altered(model, b_p=5 * model.b_p)  # far from zero, where filters differ
    panel = textbook.with_gaps(simulated(model), 1)
    total, path = textbook.kalman(model, panel, NOISE)
    assert tsjax.loglik(model, panel, NOISE) == pytest.approx(total, abs=1e-5)
    assert tsjax.loglik(textbook.rotated(model, 0), panel, NOISE) == pytest.approx(total, abs=1e-5)
    assert_allclose(tsjax.KalmanFilter().states(model, panel, NOISE)[0].mean, path, atol=1e-6)


def test_yields_far_below_what_a_cir_model_allows_have_a_finite_likelihood():
    model = tsjax.Affine.cir(kappa=0.3, theta=0.03, sigma=0.08)
    panel = simulated(model)
    lowered = tsjax.Panel(panel.yields - 0.05, MATURITIES, panel.dt)
    assert -np.inf < tsjax.loglik(model, lowered, NOISE) < tsjax.loglik(model, panel, NOISE)


def test_a_subclass_with_its_own_densities_has_its_own_likelihood_and_scores():
    class Discounted(tsjax.KalmanFilter):
        def log_densities(self, model, panel, noise_sd, key=None):
            return super().log_densities(model, panel, noise_sd) * weights

    def build(x):
        return tsjax.Affine.vasicek(kappa=x[0], theta=0.05, sigma=0.01), x[1]

    weights, x, plain = np.linspace(0.5, 1, 150), np.array([0.3, 1e-3]), tsjax.KalmanFilter()
    panel, model = simulated(*build(x)), build(x)[0]
    expected = weights @ plain.log_densities(model, panel, x[1])
    assert tsjax.loglik(model, panel, x[1], filter=Discounted()) == pytest.approx(expected)
    ours, theirs = (
        jax.jit(lambda x, f=f: f._scores(build, x, panel))(x) for f in (Discounted(), plain)
    )
    assert_allclose(ours, weights[:, None] * theirs, 1e-7)
