"""Whole fits with surveys, persistent errors and a lower bound that moves."""

import dataclasses
import json
import warnings

import dense
import jax
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import textbook
from numpy.testing import assert_allclose

import tsjax
from tsjax import InputError, Noise
from tsjax.data import date_grid
from tsjax.measurement.simulation import simulate_like

pytestmark = [pytest.mark.compile_bound, pytest.mark.filterwarnings("ignore::tsjax.FitWarning")]

TRUTH = tsjax.Affine.vasicek(kappa=0.2, theta=0.06, sigma=0.01, kappa_p=0.1, theta_p=0.04)
DATES, YEARS = date_grid("2000-01", 240, "monthly"), [0.25, 1, 5, 10]
FAMILY = tsjax.VasicekFamily()


def write_surveys(block, path):
    spans = {"3M_1Y_1Y": "3M,1Y,1Y", "3M_5Y_10Y": "3M,5Y,10Y"}
    rows = (100 * block.to_frame()).stack().dropna()
    lines = [
        f"{date:%Y-%m-%d},{spans[label]},{value:.10f}" for (date, label), value in rows.items()
    ]
    path.write_text("\n".join(["date,series,from,to,value", *lines]))
    return path


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("surveys")


@pytest.fixture(scope="module")
def template(folder):
    days = DATES[1::3].shift(-10, "D").strftime("%Y-%m-%d")
    lines = [f"{day},3M,{span},4" for day in days for span in ("1Y,1Y", "5Y,10Y")]
    (folder / "blank.csv").write_text("\n".join(["date,series,from,to,value", *lines]))
    block = tsjax.read_surveys(folder / "blank.csv", noise_sd=0.003, notify=None)
    return tsjax.Panel(np.full((240, 4), 0.04), YEARS, 1 / 12, DATES).with_blocks(block)


@pytest.fixture(scope="module")
def panel(template):
    return jax.device_get(simulate_like(TRUTH, 8e-4, template, jr.key(0))[0])


@pytest.fixture(scope="module")
def result(panel):
    return tsjax.fit(FAMILY, panel)


def test_surveys_measure_what_yields_cannot(result, panel):
    alone = tsjax.fit(FAMILY, panel.with_blocks())
    for name, true in {"kappa_p": 0.1, "theta_p": 0.04}.items():
        assert abs(result.params[name] - true) < 3 * result.se[name] < alone.se[name]
    assert any("unit root" in text for text in alone.warnings)
    assert result.converged and not result.warnings
    assert tsjax.compare(result, alone).table["panel"].tolist() == ["A", "B"]
    with pytest.raises(InputError, match="different panels"):
        tsjax.likelihood_ratio(alone, result)
    errors = result.block_fit()["observed"] - result.block_fit()["fitted"]
    assert errors.count().tolist() == [80, 80]
    assert_allclose(errors.std(), 0.003, rtol=0.25)


def test_a_saved_fit_keeps_its_surveys_and_applies_them(result, panel, tmp_path):
    result.save(tmp_path)
    again = tsjax.load(tmp_path)
    assert str(again.summary()) == str(result.summary()) and "3M_5Y_10Y" in str(again.summary())
    pd.testing.assert_frame_equal(again.block_fit(), result.block_fit())
    same = again.apply(panel.with_blocks())
    assert_allclose(same.loglik, result.loglik, atol=1e-6)
    assert same.warnings == ()
    reweighted = dataclasses.replace(panel.blocks[0], noise_sd=np.full(2, 0.02))
    assert_allclose(again.apply(panel.with_blocks(reweighted)).loglik, result.loglik, atol=1e-6)
    other = dataclasses.replace(panel.blocks[0], labels=("a", "b"))
    with pytest.raises(InputError, match="same series"):
        again.apply(panel.with_blocks(other))


@pytest.mark.slow
def test_a_scenario_starts_from_the_surveys_so_far_and_reads_no_later_one(result, panel):
    early = result.apply(panel.select(end="2015-02"))
    found = early.scenario(pd.DataFrame({"3M": [0.03]}, ["2017-02-28"]))
    wanted = early.forecast(24)["mean"]
    assert_allclose(found.baseline["yields"]["mean"], wanted, atol=1e-10)
    blind = dataclasses.replace(early, panel=early.panel.with_blocks())
    assert not np.allclose(blind.apply(blind.panel).forecast(24)["mean"], wanted, 0, 1e-8)
    dropped = panel.blocks[0].to_frame()[:"2015-02"]
    block = dataclasses.replace(
        panel.blocks[0], days=panel.blocks[0].days[: len(dropped)], values=dropped.to_numpy()
    )
    again = early.apply(early.panel.with_blocks(block)).scenario(found.given)
    assert_allclose(again.yields, found.yields, atol=1e-10)


def test_surveys_that_the_model_cannot_match_draw_a_warning(panel):
    tight = dataclasses.replace(panel.blocks[0], noise_sd=np.full(2, 5e-4))
    doubts = tsjax.fit(FAMILY, panel.with_blocks(tight)).warnings
    assert any("count for too much" in text for text in doubts)
    half = dataclasses.replace(tight, values=tight.values * [1, np.nan])
    doubts = tsjax.fit(FAMILY, panel.with_blocks(half)).warnings
    assert any("No reading of 3M_5Y_10Y" in text for text in doubts)


def test_commands_fit_update_and_report(run, result, panel, folder):
    tsjax.write_yields(panel.to_frame(), yields := folder / "yields.csv")
    surveys = write_surveys(panel.blocks[0], folder / "surveys.csv")
    options = "--model", "vasicek", "--surveys", surveys, "--survey-noise", 30, "--json"
    code, out, _ = run("fit", yields, *options, "--out", folder / "fit")
    record = json.loads(out)
    assert code == 0 and record["series"]["3M_1Y_1Y"]["readings"] == 80
    assert_allclose(record["loglik"], result.loglik, atol=0.01)
    table = pd.read_csv(folder / "fit/surveys.csv")
    assert_allclose(table["observed_percent"], 100 * panel.blocks[0].values.ravel(), atol=1e-6)
    page = (folder / "fit/report.html").read_text()
    assert "3M yield, 5 to 10 years ahead" in page and "The report lacks" not in page
    code, out, _ = run("update", folder / "fit", yields, "--surveys", surveys, "--json")
    assert code == 0 and json.loads(out)["loglik"] == pytest.approx(record["loglik"])
    for message, more in {
        "GMM takes the data to be yields": ("--surveys", surveys, "--method", "gmm"),
        "BiasCorrected takes": ("--surveys", surveys, "--bias-correct"),
        "not for Quadratic": ("--surveys", surveys, "--model", "quadratic"),
        "AR(1) errors need the Kalman": ("--noise", "ar1", "--model", "shadow"),
        "cannot use AR(1) errors": ("--noise", "ar1", "--method", "acm"),
        "in basis points": ("--surveys", surveys, "--survey-noise", 0.005),
        "needs --surveys": ("--survey-noise", 50),
        "is neither": ("--model", "shadow", "--lower-bound", "absent.csv"),
    }.items():
        code, _, errors = run("fit", yields, *more)
        assert code == 2 and message in errors


@pytest.mark.slow
def test_a_batch_of_surveys_is_solved_in_one_program(result, panel, template):
    other = simulate_like(TRUTH, 8e-4, template, jr.key(1))[0]
    problem = tsjax.Problem(FAMILY, panel)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), panel, other)
    found = jax.jit(jax.vmap(problem.solve))(batch)
    assert_allclose(found.params, [result.params, tsjax.fit(FAMILY, other).params], rtol=1e-4)
    assert_allclose(problem.solve(panel.yields).loglik, result.loglik)
    with pytest.raises(InputError, match="must have the same"):
        problem.solve(panel.with_blocks())


@pytest.fixture(scope="module")
def persistent(template):
    block = dataclasses.replace(template.blocks[0], estimates_noise=True)
    noise = Noise(8e-4, 0.7, {"3M_5Y_10Y": 0.006})
    panel, _ = simulate_like(TRUTH, noise, template.with_blocks(block), jr.key(0))
    return tsjax.fit(tsjax.VasicekFamily(noise="ar1"), panel)


@pytest.mark.slow
def test_the_whole_noise_is_estimated_and_saved(persistent, tmp_path):
    truth = {
        "noise_sd": 8e-4,
        "noise_rho": 0.7,
        "noise_sd_3M_1Y_1Y": 0.003,
        "noise_sd_3M_5Y_10Y": 0.006,
    }
    for name, true in truth.items():
        assert abs(persistent.params[name] - true) < 3 * persistent.se[name] < true / 2
    assert persistent.converged and not persistent.warnings
    persistent.save(tmp_path)
    again = tsjax.load(tmp_path)
    assert_allclose(again.apply(again.panel).loglik, persistent.loglik, atol=1e-6)
    bands, premia = again.term_premium_bands("10Y"), again.term_premia("10Y")
    assert ((bands["lower"] < premia) & (premia < bands["upper"])).all(axis=None)


@pytest.mark.slow
def test_a_scenario_with_surveys_and_persistent_errors_matches_one_dense_normal(persistent):
    model, noise, panel = persistent.model, persistent.noise, persistent.panel
    found = persistent.scenario(pd.DataFrame({"3M": [0.03, 0.035]}, ["2020-01-31", "2020-03-31"]))
    future = found.given.reindex(columns=list(panel.labels))
    values = pd.concat([panel.to_frame().join(persistent.block_fit()["observed"]), future])
    wait, (intercept, slopes) = 10 / 365.25, textbook.loadings(model, YEARS)
    rows = [dense.forecast_row(model, 0.25, a - wait, b - wait) for a, b in ((1, 1), (5, 10))]
    loadings = np.r_[intercept, [a for a, _ in rows]], np.vstack([slopes, [b for _, b in rows]])
    sd = np.array([*[noise.sd] * 4, *noise.series.values()])
    rho = [float(noise.rho)] * 4 + [0] * 2
    _, mean, cov = dense.solve(model, 1 / 12, values.to_numpy(), *loadings, sd, rho)
    assert_allclose(found.yields["mean"], intercept + mean[-3:] @ slopes.T, atol=1e-9)
    assert_allclose(found.yields["sd"], cov[-3:, 0] ** 0.5 @ slopes.T, rtol=1e-6)


@pytest.mark.slow
def test_a_study_simulates_the_surveys_and_errors_of_its_truth(persistent):
    study = tsjax.study(persistent.family, truth=persistent, replications=20)
    table = study.table().loc[["kappa_p", "noise_rho", "noise_sd_3M_5Y_10Y"]]
    assert_allclose(table["truth"], persistent.params[table.index])
    assert_allclose(table["mean"], table["truth"], rtol=0.1)
    first, second = (study.panel(i).blocks[0].values for i in range(2))
    assert not np.isclose(first, second).any()
    with pytest.raises(InputError, match="on its own dates"):
        tsjax.study(persistent.family, truth=persistent, observations=100)


@pytest.mark.slow
def test_a_backtest_reads_no_survey_early(panel):
    block = panel.blocks[0]
    later = (block.to_frame().index > "2017-12-31")[:, None]
    changed = panel.with_blocks(dataclasses.replace(block, values=block.values + 0.02 * later))
    ours, theirs = (
        tsjax.backtest(FAMILY, one, first="2016-12").forecasts for one in (panel, changed)
    )
    pd.testing.assert_frame_equal(ours[:"2018-01"], theirs[:"2018-01"])
    assert (theirs - ours)["2019":].min(axis=None) > 0


@pytest.mark.slow
def test_the_posterior_is_near_the_likelihood_where_surveys_make_it_informative(
    persistent, tmp_path
):
    found = tsjax.fit(FAMILY, persistent.panel, tsjax.Bayes(chains=2, warmup=200, draws=400))
    peak = tsjax.fit(FAMILY, persistent.panel, tsjax.QML(covariance="hessian"))
    assert found.converged and (np.abs(found.params - peak.params) < found.se).all()
    assert_allclose(found.se, peak.se, rtol=0.3)
    found.save(tmp_path)
    bands = tsjax.load(tmp_path).term_premium_bands("10Y")
    pd.testing.assert_frame_equal(bands, found.term_premium_bands("10Y"))
    with warnings.catch_warnings(action="error", category=tsjax.report.ReportWarning):
        tsjax.write_report(found, tmp_path / "report.html")


class PolicyRate(tsjax.AbstractBlock):
    is_linear = True

    def observe(self, model, x):
        return model.short_rate(x)


def test_a_block_of_your_own_is_saved_without_its_code(result, panel, tmp_path):
    block = PolicyRate.from_frame(panel.to_frame()[["3M"]].add_prefix("policy_"), 0.01)
    dataclasses.replace(result, panel=panel.with_blocks(block)).save(tmp_path)
    again = tsjax.load(tmp_path)
    pd.testing.assert_frame_equal(again.panel.blocks[0].to_frame(), block.to_frame())
    assert "PolicyRate" in str(again.summary())
    with pytest.raises(InputError, match="whose code is not saved"):
        again.block_fit()
    restored = dataclasses.replace(again, panel=again.panel.with_blocks(block))
    assert_allclose(restored.block_fit()["fitted"], result.factors())


@pytest.mark.slow
def test_a_bound_that_moves_is_fitted_and_forecast_from(run, template, tmp_path):
    steps = pd.Series([0.0, -0.005, -0.01], pd.to_datetime(["1999", "2008", "2014"]))
    truth = tsjax.Shadow(
        tsjax.Affine.vasicek(kappa=0.2, theta=0.04, sigma=0.012, kappa_p=0.3, theta_p=-0.01), 0.001
    )
    panel, factors = simulate_like(truth, 3e-4, template.with_lower_bound(steps), jr.key(0))
    tsjax.write_yields(panel.to_frame(), tmp_path / "yields.csv")
    (100 * steps).rename("rate").to_csv(tmp_path / "floor.csv", index_label="date")
    surveys = write_surveys(panel.blocks[0], tmp_path / "surveys.csv")
    model = "--model", "shadow", "--factors", 1, "--lower-bound", tmp_path / "floor.csv"
    given = (
        tmp_path / "yields.csv",
        "--units",
        "percent",
        "--surveys",
        surveys,
        "--survey-noise",
        30,
    )
    assert run("fit", *given, *model, "--out", tmp_path / "fit")[0] == 0
    assert "The report lacks" not in (tmp_path / "fit/report.html").read_text()
    found = tsjax.load(tmp_path / "fit")
    assert found.converged and not found.warnings
    assert abs(found.params["lower_bound"] - 0.001) < 3 * found.se["lower_bound"] < 5e-4
    assert found.rmse_bp().max() < 3.5
    assert np.std(found.shadow_rate()["estimate"] - np.asarray(factors)[:, 0]) < 0.002
    outlook = found.outlook()
    for date, floor in {"2005": 0.001, None: -0.009}.items():
        assert_allclose(outlook.draws(60, "1D", date=date).min(), floor, atol=3e-4)
    negative = outlook.negative_rate_probability("1Y")["1Y"]
    assert negative[:"2007"].max() == 0 < negative["2008":].min()
    gap = found.term_premium_bands("1Y")["mean"] - found.term_premia("1Y")
    assert gap.abs().max(axis=None) < 5e-4
    assert_allclose(found.apply(panel.with_lower_bound(None)).fitted(), found.fitted(), atol=1e-6)


@pytest.mark.slow
def test_us_premia_with_surveys_are_near_kim_and_wrights(real_data):
    files = [real_data / f"surveys/mean_{name}_level.xlsx" for name in ("tbill", "bill10")]
    panel = tsjax.read_yields(real_data / "panels/us_zeros_month_end_1990_2025.csv")
    found = tsjax.fit(tsjax.GaussianFamily(3), panel.with_blocks(tsjax.read_surveys(files)))
    theirs = pd.read_csv(
        real_data / "published/kim_wright_daily.csv", index_col=0, parse_dates=True
    )
    theirs = theirs["THREEFYTP10"].resample("ME").last().to_period()[:-1]
    ours = 100 * found.term_premia("10Y")["10Y"].to_period("M")[theirs.index]
    assert ours.corr(theirs) > 0.97 and ((ours - theirs) ** 2).mean() ** 0.5 < 0.25
