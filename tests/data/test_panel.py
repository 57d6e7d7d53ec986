import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from tsjax.data import FREQUENCIES, Panel, date_grid
from tsjax.errors import InputError


def percent(dates, columns=("3M", "2Y", "10Y")):
    steps = np.random.default_rng(0).normal(0, 0.05, (len(dates), len(columns)))
    return pd.DataFrame(4 + steps.cumsum(axis=0), pd.DatetimeIndex(dates), list(columns))


def iso(dates):
    return list(dates.strftime("%Y-%m-%d"))


def test_new_data_of_the_same_shape_is_not_traced_again():
    traces = []

    @jax.jit
    def total(panel):
        traces.append(panel)
        return jnp.nansum(panel.yields) * panel.dt

    total(Panel(np.ones((3, 2)), [1, 2], 1 / 12, date_grid("2000", 3, "monthly")))
    total(Panel(np.ones((3, 2)), [5, 7], 1 / 52, date_grid("2010", 3, "weekly")))
    assert total(Panel(np.full((3, 2), 2.0), [5, 7], 1)) == 12
    assert len(traces) == 1


def test_can_be_built_under_transformations():
    dated = Panel(np.ones((3, 2)), [1, 2], 1, date_grid("2000", 3, "annual"))

    def total(scale, like):
        panel = Panel(scale * like.yields, [scale, 2 * scale], like.dt, like.days)
        return panel.yields.sum() + panel.maturities.sum()

    slopes = jax.jit(jax.vmap(jax.grad(total), (0, None)))(jnp.array([1.0, 2.0]), dated)
    np.testing.assert_array_equal(slopes, [9, 9])
    with pytest.raises(InputError, match="shape"):
        jax.jit(lambda yields: Panel(yields, [1, 2, 3], 1))(dated.yields)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"yields": [[0.1, np.inf], [0.1, 0.1]]}, r"yields\[0, 1\] is infinite"),
        ({"yields": [0.1, 0.1]}, "shape"),
        ({"maturities": [2, 1]}, "increasing"),
        ({"maturities": [1, 1]}, "distinct"),
        ({"maturities": [0, 1]}, "positive"),
        ({"maturities": ["3M", "1Y"]}, "must be numbers"),
        ({"dt": 0}, "dt must be"),
        ({"dt": np.nan}, "dt must be"),
        ({"dates": ["2020-01-02", "2020-01-02"]}, "2020-01-02 is a duplicate"),
        ({"dates": ["2020-01-02"]}, "2 rows"),
    ],
)
def test_bad_arrays(change, message):
    with pytest.raises(InputError, match=message):
        Panel(**{"yields": np.zeros((2, 2)), "maturities": [1, 2], "dt": 1} | change)


@pytest.mark.parametrize(
    ("alias", "frequency"),
    [
        ("B", "daily"),
        ("W-FRI", "weekly"),
        ("W-WED", "weekly"),
        ("ME", "monthly"),
        ("MS", "monthly"),
        ("QE", "quarterly"),
        ("QS-FEB", "quarterly"),
        ("YE-JUN", "annual"),
    ],
)
def test_gaps_are_rows_and_the_calendar_continues(alias, frequency):
    dates = pd.date_range("1990-01-01", periods=34, freq=alias)
    gaps = [3, 10, 11, 12]
    frame = percent(dates[:30].delete(gaps))
    panel = Panel.from_frame(frame.iloc[::-1, ::-1], "percent")
    assert panel.dt == FREQUENCIES[frequency]
    assert iso(panel.dates) == iso(dates[:30])
    assert iso(panel.future_dates(4)) == iso(dates[30:])
    assert panel.observations == 26
    assert np.isnan(panel.yields[np.array(gaps)]).all()
    np.testing.assert_allclose(panel.to_frame("percent").dropna(), frame)


def test_dates_moved_by_holidays_keep_their_step():
    dates = ["2024-03-15", "2024-03-22", "2024-03-28", "2024-04-05", "2024-04-19"]
    panel = Panel.from_frame(percent(dates), "percent")
    assert iso(panel.dates) == [*dates[:4], "2024-04-12", dates[4]]
    business = Panel.from_frame(percent(pd.date_range("2023", periods=12, freq="BME")), "percent")
    assert iso(business.future_dates(2)) == ["2024-01-31", "2024-02-29"]


def test_weekends_are_left_out_with_a_warning_unless_dt_keeps_them():
    frame = percent(pd.date_range("2024-01-01", periods=14))
    with pytest.warns(UserWarning, match="4 Saturdays and Sundays"):
        assert len(Panel.from_frame(frame, "percent").dates) == 10
    assert len(Panel.from_frame(frame, "percent", dt=1 / 365).dates) == 14


@pytest.mark.parametrize("units", ["decimal", "percent", "bp"])
def test_frames_round_trip(units):
    frame = percent(date_grid("2000", 9, "monthly"), ["1W", "18M", "10Y"])
    frame.iloc[0] = frame.iloc[4, 1] = np.nan
    panel = Panel.from_frame(frame, "percent")
    again = Panel.from_frame(panel.to_frame(units), units)
    assert again.labels == ("1W", "18M", "10Y")
    assert again.dates.name == "date"
    pd.testing.assert_frame_equal(again.to_frame("percent"), frame)


def test_other_kinds_of_index():
    frame = percent(date_grid("2000", 4, "monthly"), [0.25, 2, 10])
    index = frame.index
    for other in (index.to_period("M"), index.date, iso(index), index.tz_localize("Asia/Tokyo")):
        assert iso(Panel.from_frame(frame.set_axis(other), "percent").dates) == iso(index)
    undated = Panel.from_frame(frame.reset_index(drop=True), "percent", dt=0.1)
    assert list(undated.future_dates(2)) == [4, 5]
    with pytest.raises(InputError, match="without dates"):
        undated.resample("annual")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: f.iloc[[0, 1, 1, 2]], "Duplicate date: 2000-02-29"),
        (lambda f: f.assign(**{"2Y": np.inf}), "2000-01-31 in column 2Y is infinite"),
        (lambda f: f.assign(**{"2Y": "high"}), "column 2Y is 'high', not a number"),
        (lambda f: f.assign(**{"24M": 4.0}), "'2Y' and '24M' are the same maturity"),
        (lambda f: f.assign(note=1.0), "'note' is not a maturity"),
        (lambda f: f.reset_index(), "set_index"),
        (lambda f: f.reset_index(drop=True), "dt=1/12"),
        (lambda f: f.iloc[:1], "One date"),
        (lambda f: f.iloc[:0], "empty"),
        (lambda f: f * np.nan, "no yields"),
        (lambda f: f / 100, "look like decimals"),
        (lambda f: f.rename({f.index[5]: pd.Timestamp("2000-05-15")}), "same month"),
    ],
)
def test_bad_frames(spoil, message):
    with pytest.raises(InputError, match=message):
        Panel.from_frame(spoil(percent(date_grid("2000", 24, "monthly"))), "percent")


def test_percent_passed_as_decimals():
    with pytest.raises(InputError, match='units="percent"'):
        Panel.from_frame(percent(date_grid("2000", 9, "monthly")), "decimal")


def test_rates_near_zero_are_accepted_in_percent():
    frame = percent(date_grid("2020", 50, "daily")).sub(4).abs().div(3).round(3)
    assert Panel.from_frame(frame, "percent").yields.max() < 0.003


def test_select():
    panel = Panel.from_frame(percent(date_grid("2000", 36, "monthly")), "percent")
    chosen = panel.select(start="2000-11", end="2001", maturities=[10, "3M"])
    pd.testing.assert_frame_equal(chosen.to_frame(), panel.to_frame().iloc[10:24, [0, 2]])
    for options, message in [
        ({"maturities": "5Y"}, "no 5Y yields. Choose maturities from 3M, 2Y, 10Y"),
        ({"start": "2010"}, "run from 2000-01-31 to 2002-12-31"),
        ({"start": "01/02/2001"}, "not a date"),
        ({"end": "2001-02-30"}, "not a date"),
    ]:
        with pytest.raises(InputError, match=message):
            panel.select(**options)


@pytest.mark.parametrize(
    ("frequency", "alias"),
    [("weekly", "W-FRI"), ("monthly", "ME"), ("quarterly", "QE"), ("annual", "YE")],
)
def test_resampling_agrees_with_pandas(frequency, alias):
    frame = percent(pd.bdate_range("1968-01-01", "1972-12-31"))
    frame = frame.drop(frame.index[::11]).drop(
        frame.loc["1970-04":"1970-06"].index, errors="ignore"
    )
    frame.loc[:"1969-02-10", "3M"] = np.nan
    resampled = Panel.from_frame(frame, "percent").resample(frequency)
    expected = frame.resample(alias).last()
    assert resampled.dt == FREQUENCIES[frequency]
    assert iso(resampled.dates) == iso(expected.index)
    np.testing.assert_allclose(resampled.to_frame("percent"), expected)


def test_resampling_takes_no_stale_quote_and_invents_no_date():
    frame = percent(pd.bdate_range("2002-01-01", "2002-03-31"))
    frame.loc["2002-02-16":, "10Y"] = np.nan
    frame.loc[frame.index.to_period("M").duplicated(), "3M"] = np.nan  # a monthly series
    monthly = Panel.from_frame(frame, "percent", frequency="monthly")
    assert monthly.to_frame().count().tolist() == [3, 3, 1]
    with pytest.raises(InputError, match="cannot be made weekly"):
        monthly.resample("weekly")


def test_date_grid():
    assert iso(date_grid("2024-01-06", 2, "daily")) == ["2024-01-08", "2024-01-09"]
    assert iso(date_grid("2024-01-06", 2, "weekly")) == ["2024-01-12", "2024-01-19"]
    assert iso(date_grid("2024-01-31", 2, "monthly")) == ["2024-01-31", "2024-02-29"]
    assert date_grid("2000", 12_000, "monthly")[-1].year == 2999
    with pytest.raises(InputError, match="past the year 9999"):
        date_grid("2000", 9000, "annual")
    with pytest.raises(InputError, match="Unknown frequency"):
        date_grid("2000", 3, "hourly")
