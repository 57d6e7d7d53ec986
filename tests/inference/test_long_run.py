import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.stats.sandwich_covariance import S_hac_simple

from tsjax.inference.long_run import bartlett_lags, long_run_cov


@pytest.mark.parametrize("lags", [0, 1, 12])
def test_agrees_with_statsmodels(lags):
    terms = np.random.default_rng(0).normal(size=(80, 3))
    np.testing.assert_allclose(long_run_cov(terms, lags), S_hac_simple(terms, nlags=lags))


def test_lags_follow_andrewss_formula_for_an_autoregression():
    terms = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(50_000, 2)), axis=0)
    expected = 1.1447 * (4 * 0.8**2 / (1 - 0.8**2) ** 2 * 50_000) ** (1 / 3)
    assert bartlett_lags(terms * [1, 1e6]) == pytest.approx(expected, rel=0.03)
    assert bartlett_lags(np.zeros((100, 2))) == 0
