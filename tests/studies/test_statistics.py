import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tsjax.studies.statistics import rejection_table, rmse_ratio, sampling_table


def table_of(values, truth, se=1.0):
    estimates = pd.DataFrame(values)
    se = 0 * estimates + se
    return sampling_table(
        estimates, se, estimates - 2 * se, estimates + 2 * se, pd.Series(truth, estimates.columns)
    )


def test_the_table_agrees_with_scipy():
    x = np.random.default_rng(0).gamma(3, size=200)
    expected = {
        "mean": x.mean(),
        "median": np.median(x),
        "min": x.min(),
        "max": x.max(),
        "sd": x.std(ddof=1),
        "skewness": stats.skew(x),
        "kurtosis": stats.kurtosis(x, fisher=False),
        "bias": x.mean() - 2.5,
        "rmse": np.sqrt(np.mean((x - 2.5) ** 2)),
        "coverage": np.mean(np.abs(x - 2.5) <= 2),
        "mean_mcse": stats.sem(x),
    }
    assert_allclose(table_of(x, 2.5).loc[0, list(expected)], list(expected.values()))


def test_monte_carlo_errors_are_the_spread_over_repeated_studies():
    """Each column is a whole study of a skewed estimator."""
    rng = np.random.default_rng(0)
    values = 10 * rng.beta(2, 6, (2000, 300))
    other = pd.DataFrame(values - 2 + rng.normal(size=values.shape))
    table = table_of(values, 2.0).join(rmse_ratio(other, pd.DataFrame(values - 2)))
    names = [name.removesuffix("_mcse") for name in table if name.endswith("_mcse")]
    assert len(names) == 9
    for name in names:  # 300 studies measure a spread to within 4%
        assert table[f"{name}_mcse"].mean() == pytest.approx(table[name].std(), rel=0.14), name


def test_a_missing_interval_does_not_cover_and_an_unknown_truth_has_no_coverage():
    se = np.array([[1, 1, np.nan], [1, 1, np.nan], [np.nan, 1, np.nan], [1, 1, np.nan]])
    table = table_of(np.outer([0, 1, 0, 5], [1, 1, 1]), [0, np.nan, 0], se)
    assert_allclose(table["coverage"], [0.5, np.nan, np.nan])
    assert table["no_interval"].tolist() == [1, 0, 4]
    assert table.loc[1, ["bias", "rmse"]].isna().all() and table.loc[1, "mean"] == 1.5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [0, 1])
def test_too_few_replications_give_no_spread(count):
    table = table_of(np.ones((count, 2)), 1.0)
    assert table[["sd", "skewness", "mean_mcse", "median_mcse"]].isna().all(axis=None)
    assert table["replications"].tolist() == [count] * 2


def test_rejection_rates_count_only_the_tests_that_were_made():
    pvalues = pd.DataFrame({"a": [0.001, 0.03, 0.5, 0.9, np.nan], "b": np.nan})
    table = rejection_table(pvalues, [0.01, 0.05])
    assert_allclose(table.loc["a"], [0.25, (0.25 * 0.75 / 4) ** 0.5, 0.5, 0.25, 4])
    assert np.isnan(table.loc["b", "5%"]) and table.loc["b", "made"] == 0
