import itertools

import jax
import numpy as np
import pytest
import textbook
from scipy import stats
from scipy.linalg import expm, solve_continuous_lyapunov

import tsjax
from tsjax.models.generator import generator

pytestmark = pytest.mark.compile_bound

KAPPA, THETA, SIGMA = 0.3, 0.04, 0.08
CIR = tsjax.Affine.cir(kappa=1.0, theta=0.07, sigma=SIGMA, kappa_p=KAPPA, theta_p=THETA)


def test_the_cir_generator_is_the_papers_matrix():
    k = np.arange(5)
    below = k * KAPPA * THETA + k * (k - 1) / 2 * SIGMA**2
    np.testing.assert_allclose(generator(CIR.p, 4), np.diag(-k * KAPPA) + np.diag(below[1:], -1))


@pytest.mark.parametrize("order", [0, 1, 4, 8])
def test_stationary_cir_moments_are_those_of_a_gamma(order):
    scale = SIGMA**2 / (2 * KAPPA)
    expected = stats.gamma(THETA / scale, scale=scale).moment(order)
    np.testing.assert_allclose(CIR.moment([order]), expected, rtol=1e-10)


@pytest.mark.parametrize("x", [0.0, 1e-4, 0.09])
@pytest.mark.parametrize("horizon", [1 / 252, 1.0, 500.0])
def test_conditional_cir_moments_are_those_of_a_noncentral_chi_square(x, horizon):
    scale = SIGMA**2 * -np.expm1(-KAPPA * horizon) / (4 * KAPPA)
    df, shift = 4 * KAPPA * THETA / SIGMA**2, x * np.exp(-KAPPA * horizon) / scale
    expected = stats.ncx2(df, shift, scale=scale).moment(4)
    np.testing.assert_allclose(CIR.moment([4], x=[x], horizon=horizon), expected, rtol=1e-10)


def normal_moment(mean, cov, powers):
    nodes, weights = np.polynomial.hermite_e.hermegauss(4)
    grid = np.array(list(itertools.product(range(4), repeat=len(mean))))
    points = mean + nodes[grid] @ np.linalg.cholesky(cov).T
    return np.prod(weights[grid] / weights.sum(), axis=1) @ np.prod(points**powers, axis=1)


def test_gaussian_moments_are_those_of_a_normal():
    model, x, powers = textbook.rotated(textbook.random_model(0, m=0), 1), np.ones(3), (2, 1, 2)
    a = textbook.arrays(model)
    mean = np.linalg.solve(a["kappa_p"], a["b_p"])
    cov = solve_continuous_lyapunov(a["kappa_p"], a["sigma"] @ a["sigma"].T)
    np.testing.assert_allclose(model.moment(powers), normal_moment(mean, cov, powers), rtol=1e-9)
    flow = expm(-0.7 * a["kappa_p"])
    expected = normal_moment(mean + flow @ (x - mean), cov - flow @ cov @ flow.T, powers)
    np.testing.assert_allclose(model.moment(powers, x=x, horizon=0.7), expected, rtol=1e-9)


def test_moments_are_traced_and_differentiated():
    def second(kappa):
        return tsjax.Affine.cir(kappa=kappa, theta=THETA, sigma=SIGMA).moment([2])

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(second)))(np.array([KAPPA, -0.1]))
    np.testing.assert_allclose(slopes[0], -THETA * SIGMA**2 / (2 * KAPPA**2))
    assert np.isnan(values[1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"powers": [1, 1]}, "1 whole numbers"),
        ({"powers": [-1]}, "none negative"),
        ({"powers": [1.5]}, "whole numbers"),
        ({"powers": [1], "x": [0.03]}, "both x and horizon"),
        ({"powers": [1], "x": [0.03], "horizon": -1.0}, "zero or more years"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(tsjax.InputError, match=message):
        CIR.moment(**arguments)


def test_an_explosive_model_has_conditional_moments_only():
    model = tsjax.Affine.vasicek(kappa=-0.1, theta=0.0, sigma=0.01)
    np.testing.assert_allclose(model.moment(1, x=0.03, horizon=2.0), 0.03 * np.exp(0.2))
    with pytest.raises(tsjax.InputError, match="no stationary distribution"):
        model.moment(1)
