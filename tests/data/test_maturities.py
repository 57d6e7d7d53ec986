import numpy as np
import pytest

from tsjax.data import maturity_label, parse_maturity
from tsjax.errors import InputError


@pytest.mark.parametrize(
    ("years", "spellings"),
    [
        (10, ["10Y", "10 yr", "10-Year", "120M", "Y10", "10 Jahre", "10 ans", "10 años", "10年"]),
        (10, ["10 anni", "10 år", "10 лет", "10년", "10", 10, np.float32(10)]),
        (0.25, ["3M", "3 Mo", "m3", "13W", "3 mois", "3 Monate", "3ヶ月", "y0.25", "0,25", 0.25]),
        (1.5, ["18M", "1Y6M", "1.5Y", "1,5 Jahre", "1-year and 6-month"]),
        (1 / 12, ["1M", 0.08333333, np.float32(1 / 12)]),
        (1 / 365, ["1D", "O/N", "overnight"]),
    ],
)
def test_spellings(years, spellings):
    assert [parse_maturity(spelling) for spelling in spellings] == [years] * len(spellings)


@pytest.mark.parametrize(
    "bad", ["", "long", "0M", "-1Y", "10Y2Y", "3X", 0, -1, np.nan, np.inf, None]
)
def test_what_is_not_a_maturity(bad):
    with pytest.raises(InputError, match="not a maturity"):
        parse_maturity(bad)


def test_labels():
    years = [1 / 365, 1 / 52, 1 / 12, 0.125, 1, 1.5, 1.3, 30]
    labels = ["1D", "1W", "1M", "1.5M", "1Y", "18M", "1.3Y", "30Y"]
    assert list(map(maturity_label, years)) == labels


def test_any_label_reads_back():
    years = np.exp(np.random.default_rng(0).uniform(-6, 4, 500))
    np.testing.assert_allclose([parse_maturity(maturity_label(y)) for y in years], years, rtol=1e-6)
