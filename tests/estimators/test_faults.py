"""Faults in the yields are named before a fit, and premia that cannot be used after it."""

import dataclasses
import json
import re
from pathlib import Path

import jax.random as jr
import numpy as np
import pandas as pd
import pytest

import tsjax
from tsjax.data.faults import _median, find_faults
from tsjax.results.cautions import about_tables

CASES = Path(__file__).parents[1] / "data" / "cases"
pytestmark = pytest.mark.filterwarnings("ignore::tsjax.FitWarning")


@pytest.mark.parametrize("window", [5, 25])
def test_a_running_median_is_that_of_pandas(window):
    series, rows = np.append(np.nan, np.random.default_rng(0).normal(size=40)), np.array([0, 7, 40])
    expected = pd.Series(series).rolling(window, center=True, min_periods=1).median().to_numpy()
    np.testing.assert_array_equal(_median(series, window, slice(None)), expected)
    np.testing.assert_array_equal(_median(series, window, rows), expected[rows])


def read(name, **options):
    return tsjax.read_yields(CASES / name, notify=None, **options)


def with_yields(panel, yields):
    return tsjax.Panel(yields, panel.maturities, panel.dt, panel.days)


def alarms(warnings):
    return [text for text in warnings if "can distort" in text or "not usable" in text]


def advice(warning):
    return re.search(r"--drop (\S+)", warning)[1]


@pytest.fixture
def fit(run, tmp_path):
    """The command's warnings, its premia, and what it said before the search."""

    def fit(name, *options):
        out = "--json", "--no-report", "--out", tmp_path
        status, printed, said = run("fit", CASES / name, *options, *out)
        assert status == 0, said
        premia = pd.read_csv(tmp_path / "term_premia.csv", index_col="date")
        assert np.isfinite(premia).all(axis=None)
        return json.loads(printed)["warnings"], premia, said.partition("Round 1")[0]

    return fit


@pytest.mark.compile_bound
@pytest.mark.slow
def test_fast_mean_reversion_has_premia(fit, tmp_path):
    _, premia, _ = fit("plain_panel.csv", "--model", "vasicek", "--fix", "kappa_p=5000")
    assert np.isfinite(tsjax.load(tmp_path).outlook().negative_rate_probability("5Y")).all(
        axis=None
    )
    assert premia.abs().max(axis=None) < 5


@pytest.mark.compile_bound
@pytest.mark.slow
def test_a_noisy_overnight_rate_has_premia_and_few_names(fit):
    warnings, premia, _ = fit("noisy_overnight_rate.csv")
    assert premia.abs().max(axis=None) < 5 and not alarms(warnings)
    assert max(text.count("kappa_p_") for text in warnings) <= 6


@pytest.mark.compile_bound
@pytest.mark.slow
def test_a_wild_cell_is_named_and_the_advice_mends_the_fit(fit):
    warnings, _, early = fit("one_wild_cell.csv")
    assert "1M on 2008-05-31" in warnings[0] and warnings[0] in early
    clean, right, _ = fit("one_wild_cell_control.csv")
    after, premia, _ = fit("one_wild_cell.csv", "--drop", advice(warnings[0]))
    assert not clean and not after
    np.testing.assert_allclose(premia, right, atol=0.05)


@pytest.mark.slow
def test_a_pegged_rate(fit):
    warnings, *_ = fit("pegged_short_rate.csv", "--model", "vasicek")
    assert "3M never changes" in warnings[0] and "premia are not usable" in warnings[1]
    assert advice(warnings[0]) == "3M"


@pytest.mark.slow
def test_high_rates_in_stated_units(fit):
    warnings, premia, _ = fit("high_rates.csv", "--model", "vasicek", "--units", "percent")
    _, lower, _ = fit("plain_panel.csv", "--model", "vasicek")  # the same, less 75 points
    assert not alarms(warnings)
    np.testing.assert_allclose(premia, lower, atol=0.01)


@pytest.mark.parametrize("speed", [5e3, 1e8])
def test_expectations_at_any_speed(speed):
    model = tsjax.Affine.vasicek(kappa=0.2, theta=0.06, sigma=0.012, kappa_p=speed, theta_p=0.04)
    years = np.array([0.25, 1, 5, 30])
    found = model.expected_short_rates(np.array([0.09]), years)
    np.testing.assert_allclose(found, 0.04 + 0.05 / (speed * years), rtol=1e-12)


def test_stated_units_are_believed_in_python(vasicek_panel, vasicek_fit, tmp_path):
    frame = vasicek_panel.to_frame("percent") + 150
    tsjax.write_yields(frame / 100, tmp_path / "y.csv")
    from_file = tsjax.read_yields(tmp_path / "y.csv", units="percent", notify=None)
    for panel in (from_file.select(start=2000), tsjax.Panel.from_frame(frame, "percent")):
        tsjax.estimators.requirements.check_yields(panel, check_units=True)
    dataclasses.replace(vasicek_fit, panel=from_file).save(tmp_path)
    np.testing.assert_array_equal(tsjax.load(tmp_path).panel.yields, from_file.yields)
    with pytest.raises(tsjax.InputError, match="check_units=False"):
        tsjax.fit(tsjax.VasicekFamily(), with_yields(from_file, from_file.yields))
    (frame / 100 - 0.8).to_csv(tmp_path / "y.csv")
    assert tsjax.read_yields(tmp_path / "y.csv", units="decimal", notify=None).yields.min() > 0.7


def test_python_hears_before_the_search_and_the_result_remembers(vasicek_panel, tmp_path):
    yields, heard = np.array(vasicek_panel.yields), []
    yields[100, 1] = 0.4
    with pytest.warns(tsjax.FitWarning) as caught:
        panel = with_yields(vasicek_panel, yields)
        result = tsjax.fit(
            tsjax.VasicekFamily(), panel, progress=lambda _: heard.append(len(caught))
        )
    assert heard[0] == 1 and [str(one.message) for one in caught] == list(result.warnings)
    result.save(tmp_path)
    assert "1Y on 2008-05-31 (40.00%)" in tsjax.load(tmp_path).summary()


def test_an_update_names_a_wild_cell_on_its_last_date(vasicek_panel, vasicek_fit):
    yields = np.array(vasicek_panel.yields)
    assert not alarms(vasicek_fit.apply(with_yields(vasicek_panel, yields)).warnings)
    yields[-1, 3] *= 10
    (text,) = alarms(vasicek_fit.apply(with_yields(vasicek_panel, yields)).warnings)
    assert advice(text) == "10Y:2019-12-31"


def test_blank_and_far_tables_are_not_usable(vasicek_fit):
    yields = np.ravel(vasicek_fit.panel.yields)
    assert not about_tables(vasicek_fit, yields)
    for theta_p, words in [(np.nan, "cannot be computed at 3M, 1Y"), (0.3, "% at 10Y, against")]:
        model = dataclasses.replace(vasicek_fit.model, b_p=theta_p * vasicek_fit.model.kappa_p[0])
        (text,) = about_tables(dataclasses.replace(vasicek_fit, model=model), yields)
        assert "not usable" in text and words in text


def spoil(yields, rng):
    """One of the mistakes that files have, in one cell or one column."""
    dates, column = len(yields), yields[:, rng.integers(yields.shape[1])]
    row, points = rng.integers(dates), rng.choice([-1, 1]) * 10 ** rng.uniform(-2.5, 0)
    match rng.integers(9):
        case 0:
            column[row] += points
        case 1:
            column[row] *= rng.choice([0, -1, 0.01, 0.1, 10, 100])
        case 2:
            column *= rng.choice([0, -1, 0.01, 0.1, 10, 100])
        case 3:
            column[:] = abs(points)
        case 4:
            column[row:] = column[row]
        case 5:
            rng.shuffle(column)
        case 6:
            column += points * rng.normal(size=dates)
        case 7:
            column[row:] *= rng.choice([0.01, 100])
        case 8:  # less than this, at an end of the curve, is a slope that real curves have
            column += np.sign(points) * 0.03 + points
    return yields


@pytest.mark.parametrize(
    ("name", "count"),
    [("vasicek", 60), pytest.param("one_wild_cell_control.csv", 200, marks=pytest.mark.slow)],
)
def test_no_spoilt_cell_or_column_moves_a_premium_in_silence(vasicek_panel, name, count):
    panel = vasicek_panel if name == "vasicek" else read(name)
    family = tsjax.VasicekFamily() if name == "vasicek" else tsjax.GaussianFamily(3)
    clean, unflagged = tsjax.fit(family, panel), 0
    assert not alarms(clean.warnings)
    for seed in range(count):
        spoilt = with_yields(panel, spoil(np.array(panel.yields), np.random.default_rng(seed)))
        if find_faults(spoilt).warnings:  # which `fit` passes on, after a long search
            continue
        result = tsjax.fit(family, spoilt, check_units=False)
        if not alarms(result.warnings):
            unflagged += 1
            assert np.abs(result.term_premia() - clean.term_premia()).to_numpy().max() < 0.02, seed
    assert unflagged > 0


@pytest.mark.parametrize(
    ("where", "change", "words", "drop"),
    [
        ((0, 3), lambda y: y + 0.05, "10Y on 2000-01-31", "10Y:2000-01-31"),
        ((50, slice(None)), lambda y: y * 10, "and 1 more", None),
        ((slice(None), 1), lambda y: y * 100, "1Y is typically", "1Y"),
        ((slice(None), 0), lambda y: np.repeat(y[::12], 12), "only 19 of 240 dates", "3M"),
        ((slice(None), 2), lambda y: y[np.arange(240) * 97 % 240], "5Y does not move", "5Y"),
        ((slice(200, None), 3), lambda y: y + 0.05, "10Y alone jumps", "10Y"),
    ],
)
def test_the_advice_removes_the_fault(vasicek_panel, tmp_path, where, change, words, drop):
    yields = np.array(vasicek_panel.yields)
    yields[where] = change(yields[where])
    tsjax.write_yields(with_yields(vasicek_panel, yields).to_frame(), file := tmp_path / "y.csv")
    (text,) = find_faults(read(file, units="percent")).warnings
    assert words in text and drop in (None, advice(text))
    mended = read(file, units="percent", drop=advice(text))
    assert not find_faults(mended).warnings
    assert mended.to_frame().count().sum() == yields.size - (
        240 if drop and ":" not in drop else np.size(yields[where])
    )


def test_drop():
    whole = read("plain_panel.csv").to_frame().drop(columns="5Y")
    whole.loc["2002"] = whole.loc["2003-02-28", "1Y"] = np.nan
    found = read("plain_panel.csv", drop=["5Y,2002", "12M:2003-02"]).to_frame()
    pd.testing.assert_frame_equal(found, whole)
    for item, words in [("7Y", "no 7Y"), ("1Y:1990", "No dates"), ("x", "not a maturity")]:
        with pytest.raises(tsjax.InputError, match=f"--drop {item}: .*{words}"):
            read("plain_panel.csv", drop=item)


def test_a_panel_that_is_noisy_throughout_has_no_fault(vasicek_panel):
    noise = 0.003 * np.asarray(jr.normal(jr.key(0), vasicek_panel.yields.shape))
    assert not find_faults(with_yields(vasicek_panel, vasicek_panel.yields + noise)).warnings


@pytest.mark.slow
@pytest.mark.parametrize("frequency", [None, "quarterly"])
def test_real_files_get_no_false_alarm(real_data, frequency):
    """Negative rates, 1980, 2008 and years at zero are data. Three files do have wild cells."""
    patterns = "countries/yields_*", "downloads/*", "panels/*"
    named = set()
    for path in (path for pattern in patterns for path in real_data.glob(pattern)):
        if find_faults(tsjax.read_yields(path, frequency=frequency, notify=None)).warnings:
            named.add(path.stem)
    assert "rbnz_monthly" in named and named <= {"rbnz_monthly", "yields_de", "yields_no"}
