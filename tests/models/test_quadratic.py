import jax
import jax.random as jr
import numpy as np
import pytest
import quadratic_textbook as textbook
from numpy.testing import assert_allclose

import tsjax

pytestmark = pytest.mark.compile_bound

MATURITIES = np.array([0.25, 0.5, 1, 3, 10, 30])
X = np.array([0.05, -0.02])


def general(**changes):
    """Two factors with nothing diagonal, triangular or zero."""
    values = {
        "phi": [[0.03, 0.01], [-0.1, 0.12]],
        "mu": [0.08, 0.03],
        "sigma": [[0.012, 0.003], [-0.005, 0.02]],
        "f0": [0.1, -0.3],
        "f1": [[-4.0, 1.0], [2.0, -1.0]],
        "alpha": -5e-4,
        "beta": [0.01, -0.02],
        "psi": [[1.0, 0.4], [0.4, 0.8]],
        "dt": 0.25,
    }
    return tsjax.Quadratic(**(values | changes))


def summed_rates(model, measure, periods, paths=100_000):
    """The short rate summed over 1, 2, ... periods from `X`, on simulated paths."""
    phi, mu, sigma, f0, f1, alpha, beta, psi = textbook.arrays(model)
    rng, x, rates = np.random.default_rng(0), np.tile(X, (paths, 1)), []
    for _ in range(periods):
        rates.append(alpha + x @ beta + np.sum(x @ psi * x, axis=1))
        shocks = rng.normal(size=x.shape) + (f0 + x @ f1.T) * (measure == "P")
        x = x + (mu - x) @ phi.T + shocks @ sigma.T
    return np.cumsum(rates, axis=0)


def assert_mean(samples, expected):
    error = samples.std(axis=-1) / samples.shape[-1] ** 0.5
    assert np.all(np.abs(samples.mean(axis=-1) - expected) <= 4 * error + 1e-12)


def test_prices_match_monte_carlo_under_q():
    periods = np.array([1, 2, 4, 12, 20, 40])
    discounts = np.exp(-summed_rates(general(), "Q", 40)[periods - 1])
    assert_mean(discounts, general().prices(X, periods / 4))


def test_expected_short_rates_match_monte_carlo_under_p():
    periods = np.array([1, 2, 4, 12, 20, 40])
    averages = summed_rates(general(), "P", 40)[periods - 1] / (periods[:, None] / 4)
    assert_mean(averages, general().expected_short_rates(X, periods / 4))


@pytest.mark.parametrize(
    "model", [general(), general(psi=np.zeros((2, 2))), general(dt=1 / 260, sigma=np.eye(2) / 1e3)]
)
def test_yields_match_the_recursion(model):
    years = np.round(MATURITIES / float(model.dt)) * float(model.dt)
    assert_allclose(model.yields(X, years), textbook.yields(model, X, years), rtol=1e-9)


def test_a_broken_period_accrues_at_its_forward_rate():
    model = general()
    logs = textbook.log_prices(model, X, 5)
    found = model.yields(X, [0.0, 0.1, 0.25, 1.0, 1.05, 1.25])
    assert_allclose(found[:3], float(model.short_rate(X)))
    assert_allclose(-1.05 * found[4], 0.8 * logs[3] + 0.2 * logs[4])


def test_no_yield_is_below_a_negative_bound_and_the_short_rate_reaches_it():
    model = general(beta=[0.0, 0.0])
    xs = np.random.default_rng(0).normal(0, 0.03, (1000, 2))
    assert np.min(model.yields(xs, MATURITIES)) >= -0.002
    assert_allclose(model.yields(np.zeros(2), MATURITIES)[0], -0.002)


@pytest.mark.parametrize("periods", [1, 3])
def test_simulation_has_the_dynamics_under_p(periods):
    drift, flow, _, mean, cov = textbook.under_p(general())
    path = np.asarray(general().simulate(jr.key(0), 100_000, periods / 4))
    assert_allclose(path.mean(axis=0), mean, atol=4e-3)
    assert_allclose(np.cov(path.T), cov, rtol=0.1, atol=3e-5)
    slopes = np.linalg.lstsq(path[:-1] - mean, path[1:] - mean)[0].T
    assert_allclose(slopes, np.linalg.matrix_power(flow, periods), atol=0.012)
    assert_allclose(drift, mean - flow @ mean)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"psi": [[1, 0], [0.5, 1]]}, "symmetric"),
        ({"psi": [[1, 1.1], [1.1, 1]]}, "semi-definite"),
        ({"f1": [[9.0, 0], [0, 0]]}, "no stationary distribution"),
        ({"alpha": np.nan}, "NaN"),
        ({"dt": -1.0}, "dt"),
        ({"dt": 1.0}, "periods of 1 years"),
        ({"sigma": [0.01, 0.01]}, r"sigma has shape \(2,\)"),
    ],
)
def test_a_bad_model_is_refused_with_the_reason(changes, message):
    with pytest.raises(tsjax.InputError, match=message):
        general(**changes).simulate(jr.key(0), 10, 0.25)


def test_a_model_built_from_traced_values_is_invalid_not_an_error():
    def valid(f1, dt):
        return textbook.one_factor(f1=f1).state_space(MATURITIES, dt).valid

    found = jax.jit(jax.vmap(valid))(np.array([-2.0, 9.0, -2.0]), np.array([0.25, 0.25, 0.3]))
    assert found.tolist() == [True, False, False]
