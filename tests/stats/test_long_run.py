import jax
import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import chi2, t
from statsmodels.stats.sandwich_covariance import S_hac_simple

from tsjax.statistics.long_run import bartlett_lags, cosine_cov, long_run_cov, mean_cov
from tsjax.statistics.weights import greater

pytestmark = pytest.mark.compile_bound


@pytest.mark.parametrize("lags", [0, 1, 12])
def test_agrees_with_statsmodels(lags):
    terms = np.random.default_rng(0).normal(size=(80, 3))
    np.testing.assert_allclose(long_run_cov(terms, lags), S_hac_simple(terms, nlags=lags))


def test_lags_follow_andrewss_formula_for_an_autoregression():
    terms = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(50_000, 2)), axis=0)
    expected = 1.1447 * (4 * 0.8**2 / (1 - 0.8**2) ** 2 * 50_000) ** (1 / 3)
    assert bartlett_lags(terms * [1, 1e6]) == pytest.approx(expected, rel=0.03)
    assert bartlett_lags(np.zeros((100, 2))) == 0


def autoregressions(rho, dates, count):
    shocks = np.random.default_rng(0).normal(size=(count, dates + 1000, 1))
    return lfilter([1], [1, -rho], shocks, axis=1)[:, 1000:]


def test_prewhitening_recovers_the_variance_of_a_very_persistent_mean():
    samples = autoregressions(0.98, 600, 300)
    truth = samples.mean(axis=1).var()
    prewhitened = np.median([mean_cov(terms).cov[0, 0] for terms in samples])
    plain = np.median([mean_cov(terms, prewhiten=False).cov[0, 0] for terms in samples])
    assert prewhitened == pytest.approx(truth, rel=0.25) and plain < 0.65 * truth


def test_gaps_do_not_hide_persistence():
    samples = autoregressions(0.9, 1000, 300)
    samples[:, np.random.default_rng(1).random(1000) < 0.3] = np.nan
    estimate = np.mean([mean_cov(terms).cov[0, 0] for terms in samples])
    assert estimate == pytest.approx(np.nanmean(samples, axis=1).var(), rel=0.2)


def test_traced_arrays_repeated_series_and_units_change_nothing():
    a, b = autoregressions(0.9, 300, 2)
    alone = mean_cov(np.hstack([a, b]), lags=3).cov
    mix = np.array([[1e-8, 0], [0, 1e4], [1, 1]])
    terms = np.hstack([a, b]) @ mix.T
    np.testing.assert_allclose(mean_cov(terms, lags=3).cov, mix @ alone @ mix.T, rtol=0.01)
    np.testing.assert_allclose(jax.jit(mean_cov)(terms).cov, mean_cov(terms).cov, rtol=1e-8)


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.8])
def test_cosine_intervals_for_a_mean_hold_in_a_short_sample(rho):
    samples = autoregressions(rho, 180, 1500)
    se = np.sqrt([cosine_cov(x - x.mean())[0, 0] for x in samples])
    assert np.mean(np.abs(samples.sum(axis=(1, 2))) < 1.96 * se) > 0.935
    of_three_waves = t.ppf(0.975, 3) / 1.96 * (3 / 2 * chi2.median(3) / 3) ** 0.5
    assert np.median(se) * (1 - rho) / 180**0.5 < (of_three_waves if rho else 1.03)


def test_the_cosine_covariance_ignores_empty_dates_and_can_be_traced():
    terms = np.hstack(autoregressions(0.7, 150, 3))
    padded = np.insert(terms, [0, 40, 40, *[150] * 99], 0.0, axis=0)
    assert jax.jit(cosine_cov)(padded) == pytest.approx(cosine_cov(terms), rel=1e-10)


def test_the_greater_of_two_covariances():
    mix = np.random.default_rng(0).normal(size=(5, 4))
    a, b, most = (mix * d @ mix.T for d in ([1, 5, 0, 2], [3, 1, 4, 2], [3, 5, 4, 2]))
    assert greater(a, b) == pytest.approx(most, rel=1e-8)
