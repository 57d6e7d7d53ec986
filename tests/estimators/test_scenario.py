"""Scenarios, against one joint normal distribution of every past and future yield."""

import base64
import dataclasses
import json
import re
from pathlib import Path

import jax
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import textbook
from scipy import stats
from scipy.linalg import expm, solve_continuous_lyapunov

import tsjax
from tsjax.data.given import on_future_dates
from tsjax.data.maturities import parse_maturities
from tsjax.errors import FitWarning, InputError

pytestmark = [pytest.mark.compile_bound, pytest.mark.filterwarnings("ignore::tsjax.FitWarning")]

NAMES = ("yields", "expected_short_rates", "term_premia")
YEARS = np.array([0.25, 1, 2, 5, 10])  # the panel lacks 2Y
SAVED = Path(__file__).parents[1] / "saved" / "format1"


def dense(model, past, future, noise):
    """Each quantity's mean and sd on the future dates, and the future yields' mean and covariance.

    `past` and `future` are monthly, at `YEARS`.
    """
    a, d, y = textbook.arrays(model), model.factors, np.vstack([past, future])
    kappa, rows = a["kappa_p"], len(y)
    theta, still = np.linalg.solve(kappa, a["b_p"]), a["sigma"] @ np.diag(a["s0"]) @ a["sigma"].T
    still = solve_continuous_lyapunov(kappa, still)
    lags = [expm(-kappa * lag / 12) @ still for lag in range(rows)]
    cov = np.block(
        [[lags[s - t] if s >= t else lags[t - s].T for t in range(rows)] for s in range(rows)]
    )
    intercept, slopes = textbook.loadings(model, YEARS)
    seen = ~np.isnan(y.ravel())
    z = np.kron(np.eye(rows), slopes)[seen]
    errors = (y - intercept - slopes @ theta).ravel()[seen]
    spread = z @ cov @ z.T + np.diag(np.tile(noise, rows)[seen] ** 2)
    gain = np.linalg.solve(spread, z @ cov).T
    gaps, cov = (gain @ errors).reshape(rows, d), (cov - gain @ z @ cov).reshape(rows, d, rows, d)

    averages = [np.linalg.solve(kappa * m, np.eye(d) - expm(-kappa * m)) for m in YEARS]
    curve = intercept + slopes @ theta, slopes
    expected = a["delta0"] + a["delta1"] @ theta, a["delta1"] @ np.array(averages)
    premia = curve[0] - expected[0], curve[1] - expected[1]
    ahead, moments = range(len(past), rows), {}
    for name, (level, b) in zip(NAMES, (curve, expected, premia), strict=True):
        variances = [np.diag(b @ cov[t, :, t] @ b.T) for t in ahead]
        moments[name] = level + gaps[len(past) :] @ b.T, np.sqrt(variances)
    n = np.isfinite(past).sum()
    gain = np.linalg.solve(spread[:n, :n], spread[:n, n:]).T
    return moments, errors[n:] - gain @ errors[:n], spread[n:, n:] - gain @ spread[:n, n:]


def at_years(frame):
    return frame.set_axis(parse_maturities(frame.columns), axis=1).reindex(columns=YEARS).to_numpy()


def assert_matches(found, fit, noise, atol=1e-9):
    past, future = at_years(fit.panel.to_frame()), at_years(found.given)
    after, errors, spread = dense(fit.model, past, future, noise)
    before, *_ = dense(fit.model, past, future * np.nan, noise)
    for name in NAMES:
        for table, (mean, sd) in (
            (getattr(found, name), after[name]),
            (found.baseline[name], before[name]),
        ):
            np.testing.assert_allclose(table["mean"], mean, rtol=0, atol=atol)
            np.testing.assert_allclose(table["sd"], sd, rtol=0, atol=atol)
            upper = stats.norm.ppf(0.5 + found.level / 2, mean, sd)
            np.testing.assert_allclose(table["upper"], upper, rtol=0, atol=3 * atol)
    distance = errors @ np.linalg.solve(spread, errors)
    assert found.pvalue == pytest.approx(stats.chi2.sf(distance, len(errors)), rel=1e-3)


@pytest.fixture(scope="module")
def fit(vasicek_fit):
    """A result with three known factors, gaps and unequal noise, that ends in December 2002."""
    model, noise = textbook.random_model(0, 0), np.array([4e-4, 6e-4, 1e-3, 5e-4])
    dates = pd.date_range("2000", periods=36, freq="ME")
    panel, _ = tsjax.simulate(
        model, 36, [0.25, 1, 5, 10], 1 / 12, noise, key=jr.key(0), dates=dates
    )
    panel = textbook.with_gaps(panel, 0)
    panel = tsjax.Panel(panel.yields, panel.maturities, panel.dt, dates)
    filtered, smoothed = tsjax.KalmanFilter().states(model, panel, noise)
    fields = {"filtered": filtered, "smoothed": smoothed, "factor_names": ("a", "b", "c")}
    return dataclasses.replace(vasicek_fit, model=model, panel=panel, noise_sd=noise, **fields)


NOISE = np.array([4e-4, 6e-4, 7e-4, 1e-3, 5e-4])


def path_for(fit):
    """Near the forecast, on irregular dates, with blanks and a maturity that the fit lacks."""
    mean = fit.forecast(14, "3M,2Y,10Y")["mean"].iloc[[2, 5, 11, 13]]
    return (
        mean + np.array([[2, np.nan, np.nan], [3, 2, 1], [np.nan, -1, np.nan], [np.nan] * 3]) / 1e3
    )


def test_it_equals_a_dense_calculation(fit):
    found = fit.scenario(path_for(fit), level=0.8)
    assert_matches(found, fit, NOISE)
    forecast = fit.forecast(14, YEARS)
    pd.testing.assert_frame_equal(found.baseline["yields"]["mean"], forecast["mean"], atol=1e-12)
    assert found.yields.columns.equals(forecast.columns)
    assert not found.warnings
    chosen = fit.scenario(path_for(fit), "5Y", level=0.8).term_premia
    pd.testing.assert_frame_equal(chosen, found.term_premia[chosen.columns], atol=1e-12)


def test_exact_yields_are_met_exactly(fit):
    exact = dataclasses.replace(fit, filter=tsjax.ExactYields("3M,10Y"))
    found = exact.scenario(path_for(fit))
    assert_matches(found, exact, NOISE * [1e-4, 1, 1, 1, 1e-4], atol=1e-6)
    assert (found.yields["mean"] - found.given)[["3M", "10Y"]].abs().max(axis=None) < 1e-7


def test_a_bias_corrected_fit_uses_its_corrected_dynamics(vasicek_fit):
    corrected = tsjax.correct_bias(vasicek_fit)
    found = corrected.scenario(path_for(corrected))
    assert_matches(found, corrected, np.full(5, corrected.noise_sd))
    baseline = found.baseline["yields"]["mean"]
    assert (baseline - corrected.forecast(14, YEARS)["mean"]).abs().max(axis=None) < 1e-5


def test_draws_are_weighted_by_their_likelihood_of_the_scenario(fit):
    models = [fit.model, textbook.altered(fit.model, b_p=fit.model.b_p + 0.4)]
    arrays = tuple(np.stack(each) for each in zip(*map(jax.tree.leaves, models), strict=True))
    shared = {name: getattr(fit, name) for name in ("model", "panel", "noise_sd", "filter")}
    noise_sds = np.outer([1, 2], fit.noise_sd)
    posterior = dataclasses.replace(
        tsjax.load(SAVED / "bayes"), **shared, model_arrays=arrays, noise_sds=noise_sds
    )
    found = posterior.scenario(path_for(fit))
    past, future = at_years(fit.panel.to_frame()), at_years(found.given)
    each = [dense(model, past, future, k * NOISE) for k, model in enumerate(models, start=1)]
    weights = np.array([stats.multivariate_normal.pdf(e, cov=cov) for _, e, cov in each])
    weights /= weights.sum()
    assert 0.02 < weights.min() < 0.45  # so that neither one draw nor equal weights would pass
    free = [dense(model, past, future * np.nan, k * NOISE) for k, model in enumerate(models, 1)]
    for name in NAMES:
        for table, parts, w in (
            (getattr(found, name), each, weights),
            (found.baseline[name], free, None),
        ):
            means, sds = np.swapaxes([moments[name] for moments, *_ in parts], 0, 1)
            mean = np.average(means, 0, w)
            np.testing.assert_allclose(table["mean"], mean, rtol=0, atol=1e-9)
            second = np.average(means**2 + sds**2, 0, w)
            np.testing.assert_allclose(table["sd"] ** 2, second - mean**2, rtol=1e-5)
            for end, tail in (("lower", 0.025), ("upper", 0.975)):
                below = np.average(stats.norm.cdf(table[end].to_numpy(), means, sds), 0, w)
                np.testing.assert_allclose(below, tail, atol=1e-6)
    assert any("count as only" in text for text in found.warnings)


@pytest.mark.slow
def test_warnings(fit):
    mean = fit.forecast(24, YEARS)["mean"]
    with pytest.warns(FitWarning, match="very unlikely.*3M yield on 2003-01-31"):
        fit.scenario(mean.iloc[:1, :1] + 0.03)
    zigzag = mean.iloc[12:, :1] + 0.006 * (-1) ** np.arange(12)[:, None]
    with pytest.warns(FitWarning, match="very unlikely.*too fast"):
        fit.scenario(zigzag)
    with pytest.warns(FitWarning, match="cannot be met.*5 yields, and the model can match 3"):
        fit.scenario(mean.iloc[-1:] + np.array([0, 0.01, -0.01, 0.01, 0]))
    with pytest.warns(FitWarning, match="no yields longer than 10Y"):
        fit.scenario(fit.forecast(24, "30Y")["mean"].iloc[-1:])
    with pytest.warns(FitWarning, match="did not converge"):
        dataclasses.replace(fit, converged=False).scenario(mean.iloc[-1:])


def test_other_models_are_refused(fit):
    with pytest.raises(InputError, match="linear in Gaussian factors"):
        dataclasses.replace(fit, model=textbook.random_model(0, 1)).scenario(path_for(fit))
    with pytest.raises(InputError, match="ACM"):
        tsjax.load(SAVED / "acm").scenario(path_for(fit))


def panel_at(rate, dt=1 / 12, dates=("2002-11-30", "2002-12-31")):
    return tsjax.Panel(np.full((2, 1), rate), [1.0], dt, dates)


@pytest.mark.parametrize(
    ("dt", "last", "date", "placed", "steps"),
    [
        (1 / 12, "2002-12-31", "2003-03-01", "2003-03-31", 3),
        (1 / 12, "2002-12-01", "2003-12-31", "2003-12-01", 12),
        (1 / 4, "2002-12-31", "2003-05-15", "2003-06-30", 2),
        (1 / 52, "2002-12-27", "2003-01-06", "2003-01-10", 2),
        (1 / 260, "2002-12-27", "2003-01-04", "2003-01-03", 5),
        (1 / 26, "2002-12-27", "2003-01-26", "2003-01-24", 2),
    ],
)
def test_a_date_stands_for_its_period(dt, last, date, placed, steps):
    panel = tsjax.Panel([[0.04]], [1.0], dt, [last])
    path = on_future_dates(pd.DataFrame({"3M": [0.03]}, [date]), panel)
    assert (len(path), path[0.25].dropna().to_dict()) == (steps, {pd.Timestamp(placed): 0.03})


def test_a_fit_without_dates_takes_row_numbers(fit):
    panel = tsjax.Panel(fit.panel.yields, fit.panel.maturities, fit.panel.dt)
    undated, path = dataclasses.replace(fit, panel=panel), path_for(fit)
    found = undated.scenario(path.set_axis([38, 41, 47, 49]).iloc[::-1])
    np.testing.assert_array_equal(found.yields, fit.scenario(path).yields)
    assert "Mean yields" in found.summary()
    with pytest.raises(InputError, match="row numbers, from 36"):
        undated.scenario(path)


@pytest.mark.parametrize(
    ("text", "today", "rows", "percents"),
    [
        ("date,3M\n2003-06-30,3\n", 0.04, 6, [3]),
        ("date,3M\n2003,3\n2004,3\n2007,3\n", 0.04, 60, [3, 3, 3]),
        ("date,10Y,3M,1Y\n2003-01-31,,,\n2003-02-28,4,0,\n2003-03-31,,,\n", 0.04, 3, [0, 4]),
        ("Date;3 months\n30.06.2003;0,25\n", 0.04, 6, [0.25]),
        ("date,3M\n2003-06-30,0.04%\n", 0.04, 6, [0.04]),
        ("date,3M\n2003-06-30,0.04\n2003-07-31,-0.01\n", 0.001, 7, [0.04, -0.01]),
    ],
)
def test_files(tmp_path, text, today, rows, percents):
    (tmp_path / "path.csv").write_text(text)
    path = on_future_dates(tmp_path / "path.csv", panel_at(today))
    values = path.to_numpy()
    assert (len(path), list(100 * values[~np.isnan(values)])) == (rows, pytest.approx(percents))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("date,3M\n2002-12-31,3\n2003-06-30,3\n", "2002-12-31 is not in a month after the sample"),
        ("date,3M\n2003-06-02,3\n2003-06-30,3\n", "same month"),
        ("date,3M\n2003-06-30,3\n2003-06-30,3\n", "Duplicate date"),
        ("date,3M\n2303-06-30,3\n", "over 100 years"),
        ("date,3M\n2003-06-30,0.035\n", "look like decimals"),
        ("date,3M\n2003-06-30,350\n", "basis points"),
        ("date,3M\n2003-06-30,25\n", "Check their units"),
        ("date,3M\n2003-06-30,\n", "both a date and a rate"),
        ("date,3M,1Y\n2003-06-30,3,low\n", "'low' at row 2"),
        ("date,rate\n2003-06-30,3\n", "'rate' is not a maturity"),
        ("date,3\n2003-06-30,3\n", "Head each column"),
        ("2003-06-30,3\n", "Head each column"),
        (pd.DataFrame({"3M": [0.25]}, ["2003-06-30"]), "Check their units"),
        (pd.DataFrame({"3M": [np.nan]}, ["2003-06-30"]), "gives no yield"),
        (pd.DataFrame({"3M": [0.03]}), "does not hold dates"),
        ({"3M": 0.03}, "DataFrame"),
    ],
)
def test_bad_paths(tmp_path, given, message):
    if isinstance(given, str):
        (tmp_path / "path.csv").write_text(given)
        given = tmp_path / "path.csv"
    with pytest.raises(InputError, match=message):
        on_future_dates(given, panel_at(0.04))


def test_the_command(vasicek_fit, run, tmp_path):
    saved, file, out = tmp_path / "fit", tmp_path / "path.csv", tmp_path / "out"
    vasicek_fit.save(saved)
    tsjax.write_yields(path := path_for(vasicek_fit), file)
    expected = vasicek_fit.scenario(tsjax.Panel.from_frame(path, frequency="monthly"))

    status, text, _ = run("scenario", saved, "--given", file)
    assert status == 0
    assert f"{100 * expected.yields['mean']['10Y'].iloc[-1]:.2f}" in text
    assert max(map(len, text.splitlines())) <= 80

    status, text, errors = run("scenario", saved, "--given", file, "--out", out, "--json")
    assert status == 0, errors
    record = json.loads(text)
    assert (record["dates"][0], record["maturities"]) == ("2020-01-31", list(YEARS))
    np.testing.assert_allclose(record["term_premia"]["sd"], expected.term_premia["sd"])
    for name, table in (
        ("scenario_yields", expected.yields["mean"]),
        ("scenario_term_premia_lower", expected.term_premia["lower"]),
        ("baseline_expected_short_rates", expected.baseline["expected_short_rates"]["mean"]),
    ):
        np.testing.assert_allclose(pd.read_csv(out / f"{name}.csv", index_col=0), 100 * table)
    page = (out / "report.html").read_text()
    pictures = list(map(base64.b64decode, re.findall(r'svg\+xml;base64,([^"]+)', page)))
    assert "The report lacks" not in page
    assert sum(b"Given" in picture for picture in pictures) == 3

    (saved / "report.html").write_text("the fit's")
    status, _, errors = run("scenario", saved, "--given", file, "--out", saved)
    assert (status, (saved / "report.html").read_text()) == (2, "the fit's")
    assert "Choose another --out" in errors
