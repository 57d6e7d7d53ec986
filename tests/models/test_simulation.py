import jax
import jax.random as jr
import numpy as np
import pytest
import textbook
from scipy import stats

import tsjax
from tsjax import Affine, InputError

DRAWS = 20_000


def last_of(model, steps, dt, x0, draws=DRAWS):
    keys = jr.split(jr.key(0), draws)
    return np.asarray(jax.lax.map(lambda key: model.simulate(key, steps, dt, x0)[-1], keys))


@pytest.mark.compile_bound
def test_cir_factors_follow_their_exact_laws():
    """The second factor has half a degree of freedom, far from Feller's condition."""
    kappa, theta, sigma, x0 = np.array([[0.5, 0.3], [0.04, 0.01], [0.1, 0.155], [0.02, 0.03]])
    model = Affine.cir(kappa=kappa, theta=theta, sigma=sigma)
    unit, df = sigma**2 * -np.expm1(-2 * kappa) / (4 * kappa), 4 * kappa * theta / sigma**2
    ahead, stationary = last_of(model, 1, 2.0, x0), last_of(model, 1, 0.1, None)
    for i in range(2):
        law = stats.ncx2(df[i], x0[i] * np.exp(-2 * kappa[i]) / unit[i], scale=unit[i])
        assert stats.kstest(ahead[:, i], law.cdf).pvalue > 1e-3
        law = stats.gamma(df[i] / 2, scale=sigma[i] ** 2 / (2 * kappa[i]))
        assert stats.kstest(stationary[:, i], law.cdf).pvalue > 1e-3
    assert ahead.min() >= 0 and stationary.min() >= 0


@pytest.mark.parametrize("x0", [[1.0, 2, 3], None], ids=["given", "stationary"])
@pytest.mark.parametrize(
    "m", [pytest.param(0, marks=pytest.mark.compile_bound), pytest.param(2, marks=pytest.mark.slow)]
)
def test_draws_have_the_exact_mean_and_covariance(m, x0):
    model = textbook.random_model(4, m)
    draws = last_of(model, 2, 0.5, x0, DRAWS if x0 or not m else 2000)
    mean, cov = textbook.moments(model, x0 or np.zeros(3), 1.0 if x0 else 600.0)
    centred = draws - mean
    terms = np.c_[centred, (centred[:, :, None] * centred[:, None] - cov).reshape(-1, 9)]
    assert np.abs(stats.ttest_1samp(terms, 0).statistic).max() < 4


@pytest.mark.slow
@pytest.mark.compile_bound
def test_variances_stay_non_negative_without_the_feller_condition():
    model = textbook.altered(textbook.random_model(4, 2), b_p=[0.01, 0.0, 0.2])
    path = np.asarray(model.simulate(jr.key(0), 5000, 1 / 52))
    assert np.isfinite(path).all()
    assert 0 <= path[:, :2].min() < 1e-6


@pytest.mark.slow
def test_bond_prices_are_expected_discount_factors():
    model = textbook.random_model(5, 1)
    model = textbook.altered(model, kappa_p=model.kappa_q, b_p=model.b_q, delta1=5 * model.delta1)
    x0 = np.array([2.0, 0.5, -1.0])
    keys = jr.split(jr.key(0), 5000)
    paths = jax.vmap(lambda key: model.simulate(key, 60, 0.05, x0, substeps=1))(keys)
    rates = np.c_[np.full(5000, model.short_rate(x0)), model.short_rate(paths)]
    discounts = np.exp(-np.trapezoid(rates, dx=0.05))
    assert abs(stats.ttest_1samp(discounts, float(model.prices(x0, 3.0)[0])).statistic) < 4


@pytest.mark.compile_bound
def test_a_panel_is_model_yields_plus_noise_and_repeats_with_its_key():
    model, maturities = Affine.vasicek(kappa=0.3, theta=0.05, sigma=0.01), [1, 10]

    def draw(seed, maturities=maturities):
        return tsjax.simulate(model, 4000, maturities, 0.25, [1e-4, 1e-3], key=jr.key(seed))

    panel, factors = draw(0)
    noise = panel.yields - model.yields(factors, maturities)
    np.testing.assert_allclose(noise.std(axis=0), [1e-4, 1e-3], 0.05)
    assert np.array_equal(draw(0)[0].yields, panel.yields)
    assert not np.array_equal(draw(1)[0].yields, panel.yields)
    for labels in ("1Y,10Y", ["10Y", 1]):
        assert np.array_equal(draw(0, labels)[0].yields, panel.yields)


@pytest.mark.compile_bound
def test_impossible_simulations_say_why():
    key, cir = jr.key(0), Affine.cir(kappa=0.3, theta=0.05, sigma=0.1)
    with pytest.raises(InputError, match="no stationary distribution"):
        Affine.vasicek(kappa=-0.1, theta=0.05, sigma=0.01).simulate(key, 10, 1.0)
    with pytest.raises(InputError, match="outside the state space"):
        cir.simulate(key, 10, 1.0, -0.01)
    with pytest.raises(InputError, match="must be positive"):
        cir.simulate(key, 10, 0.0)
    with pytest.raises(InputError, match="noise_sd"):
        tsjax.simulate(cir, 10, [1.0], 1.0, -1.0, key=key)
    with pytest.raises(InputError, match="not a maturity"):
        tsjax.simulate(cir, 10, "1Y,soon", 1.0, 0.0, key=key)
