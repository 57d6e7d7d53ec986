import dataclasses
import json

import jax
import numpy as np
import pandas as pd
import pytest

import tsjax
from tsjax.data import date_grid, write_yields
from tsjax.data.curves import interpolate
from tsjax.data.svensson import svensson_yields
from tsjax.estimators.acm.estimator import ACM
from tsjax.estimators.acm.regressions import three_steps
from tsjax.estimators.correction.estimator import BiasCorrected, correct_bias
from tsjax.families.discrete import ComponentFamily

pytestmark = pytest.mark.filterwarnings("ignore::tsjax.FitWarning")

MONTHS = np.arange(1, 121) / 12
SPARSE = "3M,6M,1Y,2Y,3Y,5Y,7Y,10Y"
TWO = tsjax.GaussianFamily(2)
TRUTH = ComponentFamily(2).build(ComponentFamily(2).example())


def textbook_yields(model, x, priced=True):
    """The paper's recursion for log prices, a month at a time."""
    mu, phi = model.mu - priced * model.lambda0, model.phi - priced * model.lambda1
    a, b, columns = 0.0, np.zeros(model.factors), []
    for n in range(1, 121):
        variance = b @ model.sigma @ model.sigma.T @ b + (n > 1) * model.return_sd**2
        a, b = a + b @ mu + variance / 2 - model.delta0 / 12, b @ phi - model.delta1 / 12
        columns.append(-(a + x @ b) * 12 / n)
    return np.column_stack(columns)


def simulated(dates, noise=0.0, seed=0):
    rng, x = np.random.default_rng(seed), np.zeros((dates, 2))
    for t in range(1, dates):
        x[t] = TRUTH.phi @ x[t - 1] + TRUTH.sigma @ rng.normal(size=2)
    return textbook_yields(TRUTH, x) + noise * rng.normal(size=(dates, 120)), x


def monthly(yields):
    return tsjax.Panel(yields, MONTHS, 1 / 12, date_grid("1990-01", len(yields), "monthly"))


@pytest.fixture(scope="module")
def panel():
    return monthly(simulated(300, 1e-5)[0])


@pytest.fixture(scope="module")
def result(panel):
    return tsjax.fit(TWO, panel, ACM())


@pytest.fixture(scope="module")
def svensson_file(tmp_path_factory):
    rng, names = np.random.default_rng(0), ["BETA0", "BETA1", "BETA2"]
    betas = np.zeros((200, 3))
    for t in range(1, 200):
        betas[t] = 0.95 * betas[t - 1] + rng.normal(0, [0.2, 0.3, 0.5])
    frame = pd.DataFrame(betas + np.array([6, -2, 0]), date_grid("2000-01", 200, "monthly"), names)
    path = tmp_path_factory.mktemp("acm") / "curve.csv"
    frame.assign(BETA3=0.0, TAU1=2.0, TAU2=9.0).to_csv(path)
    return path


def test_prices_follow_the_papers_recursion(result):
    x, model = result.factors().to_numpy(), result.model
    np.testing.assert_allclose(result.fitted(), textbook_yields(model, x), atol=1e-12)
    neutral = textbook_yields(model, x, priced=False)
    np.testing.assert_allclose(result.expected_short_rates(), neutral, atol=1e-12)
    powers = (np.linalg.matrix_power(model.phi, n) for n in range(120))
    plain = model.delta0 + np.mean([model.delta1 @ power @ x[-1] for power in powers])
    assert neutral[-1, -1] - model.convexity([10])[0] == pytest.approx(plain, abs=1e-12)
    traced = jax.jit(lambda model, years: model.yields(x[-1], years))(model, np.array([1.01, 11]))
    assert traced[0] == pytest.approx(np.interp(1.01, MONTHS, result.fitted().iloc[-1]))
    assert np.isnan(traced[1])


def test_a_long_sample_recovers_the_premium():
    yields, x = simulated(20_000)
    found = tsjax.fit(TWO, tsjax.Panel(yields, MONTHS, 1 / 12), ACM())
    # The loadings are exact. The intercepts carry the sampling error of the shocks' variance.
    assert found.residuals().std().max() < 1e-12
    assert found.rmse_bp().max() < 1e4 * abs(TRUTH.convexity([10])[0]) * (2 / 20_000) ** 0.5
    premium = (yields - textbook_yields(TRUTH, x, priced=False))[:, -1]
    assert np.std(found.term_premia([10]).to_numpy().ravel() - premium) < 0.15 * premium.std()
    assert found.model.largest_root() == pytest.approx(TRUTH.largest_root(), abs=0.004)


@pytest.mark.parametrize("power", [0, 1])
def test_influences_are_the_jackknifes(power):
    yields, x = simulated(2000, 2e-4)
    # A third, unpriced shape leaves the cross-section something that it cannot explain.
    yields += 1e-3 * x[:, :1] * np.sin(MONTHS)
    bonds = np.arange(6, 121, 6)

    def estimate(rows):
        return three_steps(yields[rows], x[rows], bonds, 1 / 12, 1.0 / bonds**power)

    (whole, influence), (shorter, _) = estimate(slice(None)), estimate(slice(-1))
    for name in ("phi", "sigma", "lambda1", "delta0", "delta1", "return_sd"):
        change = whole[name] - shorter[name]
        np.testing.assert_allclose(influence[name][-1], change, atol=0.03 * np.abs(change).max())
    drift_q = influence["mu"][-1] - influence["lambda0"][-1]
    np.testing.assert_allclose(drift_q, shorter["lambda0"] - whole["lambda0"], rtol=0.05)


@pytest.mark.slow
def test_standard_errors_match_the_spread_of_estimates():
    fits = [tsjax.fit(TWO, monthly(simulated(600, 1e-5, s)[0]), ACM()) for s in range(60)]
    # Components are scaled afresh in each sample, which leaves these alone.
    traces = [np.trace(fit.model.lambda1) for fit in fits]
    names = ["lambda1_11", "lambda1_22"]
    errors = [fit.cov.loc[names, names].to_numpy().sum() ** 0.5 for fit in fits]
    assert np.mean(errors) == pytest.approx(np.std(traces), rel=0.25)


@pytest.mark.parametrize("returns", [None, [6, *range(12, 121, 12)]], ids=["all", "some"])
def test_matches_pyacm_and_the_published_premium(real_data, returns):
    pyacm = pytest.importorskip("pyacm")
    path, estimator = real_data / "panels/gsw_svensson_daily.csv", ACM()
    curve = tsjax.read_yields(path, frequency="monthly", maturities=estimator.maturities)
    if returns:
        estimator = ACM(returns=np.array(returns) / 12)
    premia = tsjax.fit(tsjax.GaussianFamily(5), curve, estimator).term_premia()
    frame = curve.to_frame().set_axis(range(1, 121), axis=1)
    peer = pyacm.NominalACM(frame, selected_maturities=returns).tp
    np.testing.assert_allclose(premia, peer, atol=1e-6)
    published = pd.read_csv(real_data / "published/acm_term_premia.csv", index_col=0)["ACMTP10"]
    assert np.corrcoef(premia["10Y"], published[: len(premia)])[0, 1] > 0.995


def test_a_few_maturities_give_nearly_the_same_premium(panel, result):
    sparse = tsjax.fit(TWO, panel.select(maturities=SPARSE), ACM())
    assert (sparse.term_premia([10]) - result.term_premia([10])).abs().max(axis=None) < 5e-4


def test_interpolation_is_a_spline_through_each_dates_own_yields():
    from scipy.interpolate import CubicSpline

    quoted = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10, 30])
    parameters = pd.DataFrame({"beta0": [5.0] * 3, "beta1": -2.0, "beta2": 1.0, "tau1": 2.0})
    yields = svensson_yields(parameters, quoted).to_numpy().copy()
    yields[1, 4], yields[2, 2:6] = np.nan, np.nan
    curves = interpolate(yields, quoted, MONTHS, 4)
    knots = [0, 1, 2, 3, 5, 6, 7]
    spline = CubicSpline(quoted[knots], yields[1, knots], bc_type="natural")
    np.testing.assert_allclose(curves[1, 2:], spline(MONTHS[2:]))
    np.testing.assert_allclose(curves[0], svensson_yields(parameters, MONTHS).iloc[0], atol=0.01)
    assert np.isnan(curves[2]).all()


def test_a_daily_panel_is_estimated_on_its_month_ends(panel):
    frame = panel.to_frame().iloc[:, :60]
    days = pd.bdate_range(frame.index[0], frame.index[-1])
    daily = tsjax.Panel.from_frame(frame.reindex(days, method="bfill"))
    found, expected = (tsjax.fit(TWO, p, ACM()) for p in (daily, daily.resample("monthly")))
    np.testing.assert_allclose(found.params, expected.params, atol=1e-9)
    assert found.term_premia([5]).notna().sum().item() == len(days)
    same_noise = dataclasses.replace(found, noise_sd=expected.noise_sd)
    ahead = same_noise.forecast(260, [5]).iloc[-1], expected.forecast(12, [5]).iloc[-1]
    np.testing.assert_allclose(*ahead, rtol=1e-9)


def test_a_quarterly_panel_holds_bonds_for_a_quarter(panel):
    found = tsjax.fit(TWO, panel.resample("quarterly"), ACM())
    assert found.panel.labels[0] == "3M"
    q_roots = np.linalg.eigvals(found.model.phi - found.model.lambda1)
    np.testing.assert_allclose(
        np.sort(q_roots)[::-1], np.diag(TRUTH.phi - TRUTH.lambda1) ** 3, 0.01
    )


def test_gaps_have_no_premium_and_forecasts_cross_them(panel):
    yields = np.array(panel.yields)
    yields[:20, 60:], yields[-2:] = np.nan, np.nan
    with pytest.warns(tsjax.FitWarning, match="20 of 298 dates"):
        found = tsjax.fit(TWO, monthly(yields), ACM())
    assert found.term_premia([10]).isna().sum().item() == 22
    cut = tsjax.fit(TWO, panel.select(start=panel.dates[20], end=panel.dates[-3]), ACM())
    np.testing.assert_allclose(found.params, cut.params, atol=1e-9)
    np.testing.assert_allclose(found.forecast(10, [5]), cut.forecast(12, [5])[2:], rtol=1e-8)


def test_forecasts_agree_with_the_var_and_with_simulation(result):
    model, forecast = result.model, result.forecast(12, [5])
    ahead = np.linalg.matrix_power(model.phi, 12) @ result.factors().iloc[-1].to_numpy()
    assert forecast["mean"].iloc[-1, 0] == pytest.approx(textbook_yields(model, ahead[None])[0, 59])
    draws = result.outlook().draws(12, [5])[..., 0]
    np.testing.assert_allclose(draws.std(axis=0), forecast["sd"]["5Y"], rtol=0.03)
    np.testing.assert_allclose(draws.mean(axis=0), forecast["mean"]["5Y"], atol=3e-4)


def test_bands_surround_the_premium_and_draws_keep_the_fit(result):
    bands, premia = result.term_premium_bands("1M,2Y,10Y"), result.term_premia("2Y,10Y")
    assert ((bands["lower"][premia.columns] < premia) & (premia < bands["upper"].iloc[:, 1:])).all(
        axis=None
    )
    assert bands["sd"]["1M"].max() < 1e-12 < bands["sd"]["2Y"].min() < bands["sd"]["10Y"].min()
    one = jax.tree.map(lambda a: a[7], result.outlook(parameter_uncertainty=True).ensemble.models)
    assert not np.allclose(one.phi, result.model.phi)
    np.testing.assert_allclose(one.yields(result.smoothed.mean, MONTHS), result.fitted())


def test_weights_rescue_a_fit_that_explodes(real_data):
    weekly = tsjax.read_yields(real_data / "panels/h15_weekly_2001_2013.csv")
    with pytest.raises(tsjax.InputError, match="--weight maturity"):
        tsjax.fit(tsjax.GaussianFamily(5), weekly, ACM(weight="equal"))
    with pytest.warns(tsjax.FitWarning, match="divided by its maturity"):
        found = tsjax.fit(tsjax.GaussianFamily(5), weekly, ACM())
    assert found.rmse_bp()["10Y"] < 10 and found.panel.labels[-1] == "10Y"


def test_the_correction_moves_expectations_and_no_yield(result, tmp_path):
    corrected = correct_bias(result)
    assert result.model.largest_root() < corrected.model.largest_root() < 1
    np.testing.assert_allclose(corrected.fitted(), result.fitted(), atol=1e-12)
    spreads = (r.expected_short_rates([10]).std().item() for r in (result, corrected))
    assert 1.1 * next(spreads) < next(spreads)
    for name in ("phi", "lambda1"):
        assert corrected.params[f"{name}_21"] == getattr(corrected.model, name)[1, 0]
    for each in (result, corrected):
        each.save(tmp_path)
        loaded = tsjax.load(tmp_path)
        assert loaded.summary() == each.summary()
        pd.testing.assert_frame_equal(loaded.term_premia(), each.term_premia())
        pd.testing.assert_frame_equal(loaded.cov, each.cov)


@pytest.mark.parametrize(
    ("family", "maturities", "options", "message"),
    [
        (tsjax.CIRFamily(), SPARSE, {}, "ACM can fit GaussianFamily"),
        (TWO.fix(sigma_21=0), SPARSE, {}, "cannot restrict"),
        (tsjax.GaussianFamily(2, risk_price="complete"), SPARSE, {}, "cannot restrict"),
        (TWO, "1Y,2Y,3Y,5Y,10Y", {}, "shortest maturity is 1Y.*Svensson"),
        (TWO, "3M,1Y,5Y,10Y", {}, "nothing between 1Y and 5Y"),
        (TWO, "3M,6M,1Y", {}, "has 3 maturities"),
        (TWO, SPARSE, {"longest": "20Y"}, "longest maturity is 10Y"),
        (TWO, SPARSE, {"returns": "1Y,15Y"}, "no return on a 15Y bond"),
        (TWO, SPARSE, {"returns": "1Y"}, "cannot price 2 factors"),
        (TWO, SPARSE, {"weight": "optimal"}, "weight must be"),
    ],
    ids=range(10),
)
def test_refusals(panel, family, maturities, options, message):
    with pytest.raises(tsjax.InputError, match=message):
        tsjax.fit(family, panel.select(maturities=maturities), ACM(**options))


def test_refuses_what_the_data_or_the_model_cannot_give(panel, result):
    with pytest.raises(tsjax.InputError, match="only 2 independent ways"):
        tsjax.fit(tsjax.GaussianFamily(3), monthly(simulated(100)[0]), ACM())
    with pytest.raises(tsjax.InputError, match="without dates"):
        tsjax.fit(TWO, tsjax.Panel(panel.yields, MONTHS, 1 / 52), ACM())
    days = date_grid("2000-01", 100, "daily")
    with pytest.raises(tsjax.InputError, match="needs 12 returns"):
        tsjax.fit(TWO, tsjax.Panel(np.array(panel.yields)[:100], MONTHS, 1 / 260, days), ACM())
    with pytest.raises(tsjax.InputError, match="up to 10Y, not 30Y"):
        result.term_premia("30Y")
    assert tsjax.fit(result.family, panel, ACM()).params.equals(result.params)


def test_the_command_reads_a_svensson_curve_at_every_month(run, svensson_file, tmp_path):
    options = "--method", "acm", "--test", "lambda1=0", "--out", tmp_path, "--no-report", "--json"
    status, out, _ = run("fit", svensson_file, *options)
    record = json.loads(out)
    assert (status, record["method"], len(record["maturities"])) == (0, "acm", 120)
    assert record["tests"][0]["df"] == 9 and record["parameters"]["phi_11"]["se"] > 0
    curve = tsjax.read_yields(svensson_file, maturities=ACM().maturities)
    expected = tsjax.fit(tsjax.GaussianFamily(3), curve, ACM()).term_premia()
    written = pd.read_csv(tmp_path / "term_premia.csv", index_col=0)
    np.testing.assert_allclose(written, 100 * expected, atol=1e-5)


def test_the_command_corrects_the_bias_of_any_panel(run, panel, tmp_path):
    write_yields(panel.select(maturities=SPARSE).to_frame(), tmp_path / "yields.csv")
    command = "fit", tmp_path / "yields.csv", "--factors", 2, "--method", "acm", "--json"
    record = json.loads(run(*command, "--bias-correct")[1])
    assert record["description"].startswith("Bias-corrected")
    read = tsjax.read_yields(tmp_path / "yields.csv")
    expected = tsjax.fit(TWO, read, BiasCorrected(ACM())).model.largest_root()
    assert record["uncorrected_root"] < record["largest_root"] == expected
    status, _, error = run(*command, "--bootstraps", 500)
    assert status == 2 and "only with --bias-correct" in error
