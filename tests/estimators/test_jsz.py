"""`JSZ`, and macro factors."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jsz_textbook import MONTHS, components, least_squares, loadings, loglik, maximum
from scipy import signal, stats

import tsjax
from tsjax.estimators.jsz.causality import no_effect
from tsjax.filters.portfolios import ExactPortfolios, Sample

pytestmark = [pytest.mark.compile_bound, pytest.mark.filterwarnings("ignore::tsjax.FitWarning")]

FAMILY, JSZ = tsjax.GaussianFamily(3), tsjax.JSZ()
DATES, NOISE = 216, 5e-4
INDEX = pd.date_range("1990", periods=DATES, freq="ME")
ROOTS = {
    "real": np.diag([0.997, 0.96, 0.88]),
    "repeated": np.array([[0.997, 0, 0], [0, 0.93, 1], [0, 0, 0.93]]),
    "complex": np.array([[0.997, 0, 0], [0, 0.94, 0.05], [0, -0.05, 0.94]]),
}
EXACT = np.eye(7)[[0, 2, 6]]
PHI = np.array([[0.9, 0.08, 0], [0, 0.93, 0.05], [0.01, 0, 0.97]])
MEAN, ROOT = np.array([0.04, 0.045, 0.055]), 1e-3 * np.array([[2, 0, 0], [2, 1.7, 0], [1, 2, 1.3]])


def simulated(kind="real", seed=0, effect=None):
    """A panel whose 6M, 2Y and 10Y yields are exact. `effect` is that of a macro series on them."""
    rng, factors = np.random.default_rng(seed), [np.zeros(4)]
    phi = np.block([[PHI, np.full((3, 1), effect or 0.0)], [np.array([[-5.0, 0, 0, 0.9]])]])
    for _ in range(DATES + 199):
        factors.append(phi @ factors[-1] + np.append(ROOT @ rng.normal(size=3), rng.normal(0, 0.3)))
    factors = np.array(factors[200:])
    intercept, slopes = loadings(ROOTS[kind], 2e-5, ROOT @ ROOT.T, EXACT)
    errors = rng.normal(0, NOISE, (DATES, 7)) * ~EXACT.any(axis=0)
    panel = tsjax.Panel(
        intercept + (MEAN + factors[:, :3]) @ slopes.T + errors, MONTHS / 12, 1 / 12, INDEX
    )
    if effect is None:
        return panel
    return panel.with_blocks(read(pd.DataFrame({"gap": 2 + factors[:, 3]}, INDEX)))


def read(source, series=None):
    return tsjax.read_macro(source, series, notify=None)


@pytest.fixture(scope="module")
def result():
    return tsjax.fit(FAMILY, simulated(), JSZ)


@pytest.fixture(scope="module")
def macro_fit():
    return tsjax.fit(FAMILY, simulated(effect=6e-4), JSZ)


def test_the_maximum_is_the_textbook_likelihoods(result):
    yields = np.asarray(result.panel.yields)
    highest, roots = maximum(yields, components(yields))
    facts = result.statistics()
    assert result.converged and result.loglik == pytest.approx(highest, abs=1e-4)
    assert facts["roots_q"] == pytest.approx(roots, abs=1e-4)
    assert result.derived["estimate"].filter(like="root_q").tolist() == pytest.approx(roots, 1e-4)
    own = np.abs(np.linalg.eigvals(least_squares(yields @ components(yields).T)[0]))
    assert facts["roots_p"] == pytest.approx(sorted(own, reverse=True), abs=1e-10)
    assert np.abs(result.residuals().to_numpy() @ components(yields).T).max() < 1e-10


@pytest.mark.slow
def test_the_maximum_with_a_macro_factor_is_the_textbook_likelihoods(macro_fit):
    yields, macro = np.asarray(macro_fit.panel.yields), macro_fit.panel.blocks[0].values
    highest, _ = maximum(yields, components(yields), macro)
    assert macro_fit.converged and macro_fit.loglik == pytest.approx(highest, abs=1e-4)
    assert macro_fit.factors()["gap"].to_numpy() == pytest.approx(macro[:, 0], abs=1e-8)
    assert not np.asarray(macro_fit.model.loadings([1.0, 10.0])[1])[:, 3].any()


@pytest.mark.parametrize("kind", ROOTS)
def test_roots_of_every_kind_are_recovered(kind):
    fitted = tsjax.fit(FAMILY, panel := simulated(kind), tsjax.JSZ(exact="6M,2Y,10Y"))
    kappa, lower = 12 * (np.eye(3) - PHI), np.tril_indices(3)
    truth = [*np.poly(12 * (ROOTS[kind] - np.eye(3)))[1:], *kappa.ravel(), *MEAN]
    truth += [*(12**0.5 * ROOT)[lower], NOISE]
    params = fitted.params.drop("drift_q")
    assert fitted.converged and np.abs((params - truth) / fitted.se).max() < 3.5
    at_truth = ROOTS[kind], 2e-5, ROOT @ ROOT.T, NOISE
    gain = fitted.loglik - loglik(np.asarray(panel.yields), EXACT, *at_truth)
    assert 0 < 2 * gain < stats.chi2(11).ppf(0.999)
    assert fitted.residuals()[["6M", "2Y", "10Y"]].abs().max(axis=None) < 1e-10


def test_its_likelihood_is_not_compared_with_one_of_all_the_dates(result):
    fields = {f.name: getattr(result, f.name) for f in dataclasses.fields(tsjax.QMLResult)}
    with pytest.raises(tsjax.InputError, match="different panels or dates"):
        tsjax.likelihood_ratio(whole := tsjax.QMLResult(**fields), result)
    assert tsjax.compare([result, result, whole]).table["panel"].tolist() == ["A", "A", "B"]


def test_gaps_cost_only_what_they_must(result):
    yields = np.array(result.panel.yields)
    yields[:80, 3] = yields[100] = yields[150, 0] = np.nan
    fitted = tsjax.fit(FAMILY, tsjax.Panel(yields, MONTHS / 12, 1 / 12, INDEX), JSZ)
    assert fitted.converged and fitted.pairs == DATES - 1 - 4
    assert not fitted.filter.weights[:, 3].any()
    gaps = (fitted.fitted() - result.fitted()).abs()
    assert gaps.drop(INDEX[100]).max(axis=None) < 3 * NOISE and gaps.iloc[100].max() < 0.006
    value = tsjax.loglik(fitted.model, fitted.panel, fitted.noise_sd, filter=fitted.filter)
    assert value == pytest.approx(fitted.loglik, abs=1e-7)


def test_a_saved_fit_applies_to_later_dates(macro_fit, tmp_path):
    (early := macro_fit).save(tmp_path)
    loaded = tsjax.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.term_premium_bands("10Y"), early.term_premium_bands("10Y"))
    assert loaded.macro_test() == early.macro_test()

    frame = early.panel.to_frame().iloc[[-1, -1]].set_axis(early.panel.future_dates(2))
    later = loaded.apply(tsjax.Panel.from_frame(pd.concat([early.panel.to_frame(), frame])))
    assert later.term_premia()[:-2].to_numpy() == pytest.approx(early.term_premia().to_numpy())
    assert np.isfinite(later.term_premia()).all(axis=None)
    assert "gap end on 2007-12-01. Give later ones (--macro)." in " ".join(later.warnings)


def test_the_bias_correction_slows_reversion_and_keeps_prices(result, macro_fit):
    for plain in (result, macro_fit):
        corrected = tsjax.correct_bias(plain, bootstraps=300)
        assert corrected.statistics()["roots_p"][0] > plain.statistics()["roots_p"][0] + 1e-3
        assert np.abs(corrected.fitted() - plain.fitted()).max(axis=None) < 1e-9
        built = corrected.family.build(corrected._space(corrected.family).values(corrected.params))
        assert np.allclose(built.phi, corrected.model.phi, 0, 1e-12)
        assert np.allclose(built.mu, corrected.model.mu, 0, 1e-12)
    together = tsjax.fit(FAMILY, result.panel, tsjax.BiasCorrected(JSZ, bootstraps=300))
    assert together.params.equals(tsjax.correct_bias(result, bootstraps=300).params)


def test_the_macro_test_tells_an_effect_from_none(macro_fit):
    factors, test = macro_fit.factors().to_numpy(), macro_fit.macro_test()
    covs = (np.cov(least_squares(factors[:, :count])[1][:, :3].T) for count in (3, 4))
    assert test.statistic == pytest.approx(215 * np.log(np.divide(*map(np.linalg.det, covs))))
    assert test.df == 3 and test.pvalue == 1e-3
    idle = tsjax.fit(FAMILY, simulated(effect=0.0), JSZ)
    assert idle.statistics()["macro_pvalue"] == idle.macro_test().pvalue > 0.01


def test_the_macro_test_has_about_its_size():
    def pvalue(rng):
        factors = signal.lfilter([1], [1, -0.98], rng.normal(size=(60, 2)), axis=0)
        sample = Sample(None, None, factors, None, np.arange(60) > 0)
        return no_effect(sample, 1, "").pvalue

    pvalues = [pvalue(rng) for rng in np.random.default_rng(0).spawn(100)]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_responses_and_shares_are_those_of_simulated_paths(macro_fit):
    """A macro shock that comes first is the macro factor's own surprise."""
    model, count, steps = macro_fit.model, 400_000, 6
    shocks = np.random.default_rng(0).normal(size=(steps, count, 4)) @ np.asarray(model.sigma).T
    x = np.zeros((count, 4))
    for shock in shocks:
        x = x @ np.asarray(model.phi).T + shock
    premia = np.asarray(model.yields(x, [10.0]) - model.expected_short_rates(x, [10.0]))[:, 0]
    surprises = shocks[..., 3] / shocks[..., 3].std()
    effects = surprises @ (premia - premia.mean()) / count

    responses = macro_fit.macro_responses(steps - 1, "10Y")["term_premia", "gap"]
    assert np.allclose(responses["estimate", "10Y"], effects[::-1], 0, 4 * premia.std() / 630)
    assert (responses["lower"] < responses["estimate"]).all(axis=None)
    shares = macro_fit.variance_decomposition(steps, "10Y")["term_premia"].iloc[-1]
    assert shares["gap", "10Y"] == pytest.approx(np.sum(effects**2) / premia.var(), abs=0.005)
    assert shares.sum() == pytest.approx(1)

    last = macro_fit.macro_responses(0, "10Y", macro_first=False, level=None).iloc[0]
    assert last["yields"].item() == 0
    assert last["term_premia"].item() == -last["expected_short_rates"].item() != 0


@pytest.mark.slow
def test_years_without_macro_series_are_left_out_and_named(macro_fit):
    panel = macro_fit.panel.with_blocks(read(macro_fit.panel.blocks[0].to_frame()["1995":]))
    fitted = tsjax.fit(FAMILY, panel, JSZ)
    yields, macro = np.asarray(panel.yields)[60:], panel.blocks[0].values
    assert fitted.loglik == pytest.approx(maximum(yields, components(yields), macro)[0])
    assert "rest on 155 of 216 dates, from 1995-02-28" in " ".join(fitted.warnings)
    assert np.isfinite(fitted.term_premia()).all(axis=None)
    assert fitted._reversion(fitted.table.index).years == pytest.approx(13)


def series(**columns):
    return lambda: simulated().with_blocks(read(pd.DataFrame(columns, INDEX)))


WAVE = np.random.default_rng(1).normal(size=DATES)
EARLY = np.where(np.arange(DATES) < 100, WAVE, np.nan)


@pytest.mark.parametrize(
    ("panel", "message"),
    [
        (series(a=np.ones(DATES)), "a is constant"),
        (series(a=WAVE, b=3 - 2 * WAVE), "b is collinear with a"),
        (series(a=WAVE, b=np.roll(WAVE, 1)), "b is collinear with the series' values a date"),
        (series(a=np.arange(DATES)), "a is collinear with the series' values a date"),
        (series(a=np.diff(simulated().yields)[:, 0]), "a is collinear with the yields"),
        (series(a=EARLY, b=EARLY[::-1]), "a runs from 1990-01-01 to 1998-04-01"),
        (series(a=np.where(np.arange(DATES) < 9, WAVE, np.nan)), "Too few dates: JSZ"),
        (lambda: simulated().with_blocks(read(pd.DataFrame({"a": WAVE}, INDEX)[::3])), "resample"),
        (
            lambda: simulated().with_blocks(read(pd.DataFrame({"a": WAVE}, INDEX.shift(300)))),
            "They run from 2015-01-01 to 2032-12-01, and the yields from 1990-01-31",
        ),
        (series(**{f"s{i}": WAVE ** (i + 1) for i in range(7)}), "limit of 9 in all"),
        (lambda: simulated().select(maturities="6M,2Y,10Y"), "at least 4 maturities"),
    ],
)
def test_data_that_cannot_be_fitted_are_refused_with_the_cause(panel, message):
    with pytest.raises(tsjax.InputError, match=message):
        tsjax.fit(FAMILY, panel(), JSZ)


@pytest.mark.parametrize(
    ("family", "estimator", "message"),
    [
        (FAMILY, tsjax.QML(), "fitted by JSZ"),
        (FAMILY, tsjax.ACM(), "fitted by JSZ"),
        (FAMILY, tsjax.JSZ(exact="6M,10Y"), "one exact maturity for each of the 3"),
        (FAMILY, tsjax.JSZ(exact="6M,4Y,10Y"), "no 4Y yield"),
        (FAMILY.fix(drift_q=0), JSZ, "cannot restrict"),
        (tsjax.GaussianFamily(noise="ar1"), JSZ, "independent, and of one size"),
    ],
)
def test_settings_that_do_not_apply_are_refused(family, estimator, message):
    with pytest.raises(tsjax.InputError, match=message):
        tsjax.fit(family, simulated(effect=0.0), estimator)


def test_a_value_goes_with_its_own_period_however_either_is_dated():
    frame = pd.DataFrame({"a": WAVE}, INDEX)
    first_days, weekdays = INDEX.to_period().start_time, pd.date_range("1990", None, DATES, "BME")
    for ours in (INDEX, first_days, weekdays):
        panel = tsjax.Panel(simulated().yields, MONTHS / 12, 1 / 12, ours)
        for theirs in (INDEX, first_days):
            assert read(frame.set_axis(theirs))._on(panel).values[:, 0].tolist() == WAVE.tolist()
    quarters = simulated().resample("quarterly")
    assert read(frame)._on(quarters).values[:, 0].tolist() == WAVE[2::3].tolist()


def test_series_are_read_as_fred_ships_them_and_transformed(tmp_path):
    index = 100 * np.exp(0.002 * np.arange(40) + 1e-3 * WAVE[:40])
    rows = [
        f"{date:%Y-%m}-01,{value!r}" for date, value in zip(INDEX, index.tolist(), strict=False)
    ]
    rows[20] = rows[20][:11] + "."
    (prices := tmp_path / "CPI.csv").write_text("\n".join(["date,value", *rows]))
    (other := tmp_path / "x.csv").write_text("observation_date,U\n1990-01-01,5\n1990-04-01,-1\n")
    notes = []
    block = tsjax.read_macro([prices, other], notify=notes.append)
    assert block.labels == ("CPI", "U") and block.frequency == "quarterly"
    assert any(note.startswith("Check: CPI follows a trend") for note in notes)

    frame = read(prices, "cpi:inflation,CPI:change:lag,CPI:log").to_frame().asfreq("MS")
    index[20] = np.nan
    known = pd.Series(index, frame.index)
    wanted = [100 * np.log(known).diff(12), known.diff(12).shift().where(known.diff(12).notna())]
    assert list(frame) == ["CPI_inflation", "CPI_change_lag", "CPI_log"]
    assert np.allclose(frame, np.transpose([*wanted, np.log(known)]), equal_nan=True)
    for recipe, message in {
        "V": "no series 'V'",
        "U:log": "no logarithm",
        "U:x": "none of",
    }.items():
        with pytest.raises(tsjax.InputError, match=message):
            read(other, recipe)


@pytest.mark.parametrize(
    ("cells", "outcome"),
    [
        ("1,5 -999 2,25", [1.5, 2.25]),
        ("998 999 1000", [998, 999, 1000]),
        ("998 999 1,002", "mark for thousands"),
        ("1.234,5 1.240,0 1.250,1", "mark for thousands"),
        ("1.5 about 2", "'about' at .* is no number"),
    ],
)
def test_levels_are_not_misread(cells, outcome, tmp_path):
    rows = [f"2001-0{i + 1}-01;0.{i};{cell}" for i, cell in enumerate(cells.split())]
    (file := tmp_path / "levels.csv").write_text("\n".join(["date;a;b", *rows]))
    if isinstance(outcome, list):
        assert read(file).to_frame()["b"].dropna().tolist() == outcome
    else:
        with pytest.raises(tsjax.InputError, match=outcome):
            read(file)


@pytest.mark.slow
def test_a_fit_is_a_function_that_batches_and_has_derivatives(result):
    problem = tsjax.Problem(FAMILY, result.panel, JSZ)
    yields = jnp.stack([result.panel.yields, simulated(seed=1).yields, 0 * result.panel.yields])
    estimates = jax.jit(jax.vmap(problem.solve))(yields)
    assert estimates.status.tolist() == [0, 0, 1]
    assert np.abs((estimates.params[0] - result.params) / result.se).max() < 1e-3
    other = tsjax.fit(FAMILY, simulated(seed=1), JSZ)
    assert estimates.loglik[1] == pytest.approx(other.loglik, abs=1e-5)

    def summary(estimate):
        return estimate.params[0] + 1e3 * estimate.params[3] + 1e-2 * estimate.loglik

    move = 1e-5 * np.random.default_rng(0).normal(size=yields[0].shape)
    slope = jax.jit(jax.grad(lambda y: summary(problem.solve(y))))(yields[0])
    ends = [summary(problem.solve(yields[0] + sign * move)) for sign in (1, -1)]
    assert np.sum(slope * move) == pytest.approx(float(ends[0] - ends[1]) / 2, rel=2e-3)


@pytest.mark.slow
def test_a_study_has_a_truth_and_a_backtest_sees_no_later_dates(macro_fit):
    study = tsjax.study(FAMILY, JSZ, replications=20, observations=300, maturities=MONTHS / 12)
    table = study.table().filter(regex="charpoly|root_q|drift", axis=0)
    assert (table["bias"].abs() < 4 * table["bias_mcse"]).all() and len(table) == 7

    panel, plan = macro_fit.panel, {"first": "2005", "horizons": "3M", "refit": "2Y"}
    changed = read(panel.blocks[0].to_frame() + (WAVE * (INDEX > "2006"))[:, None])
    ours, theirs = (
        tsjax.backtest(FAMILY, one, JSZ, **plan).forecasts
        for one in (panel, panel.with_blocks(changed))
    )
    assert np.allclose(ours[:"2005"], theirs[:"2005"], 0, 1e-8)
    assert not np.allclose(ours["2006":], theirs["2006":], 0, 1e-5)


@pytest.mark.slow
def test_the_command_resamples_writes_and_updates(run, tmp_path):
    panel, out = simulated(effect=6e-4), tmp_path / "out"
    tsjax.write_yields(panel.to_frame(), file := tmp_path / "yields.csv")
    levels = np.exp(panel.blocks[0].to_frame()[::3])
    levels.to_csv(macro := tmp_path / "macro.csv")
    options = "--method", "jsz", "--exact", "6M,2Y,10Y", "--macro-series", "gap:log", "--json"
    status, text, err = run("fit", file, "--macro", macro, *options, "--end", "2005", "--out", out)
    record = json.loads(text)
    assert status == 0 and record["observations"] == 64 and "resampled as quarterly" in err
    assert len(record["roots_q"]) == 3 and len(record["roots_p"]) == 4
    assert record["roots_q"][0] == pytest.approx(0.997**3, abs=0.003)
    page = (out / "report.html").read_text()
    assert "Macro factors" in page and "The report lacks" not in page
    shares = pd.read_csv(out / "variance_decomposition.csv", index_col=[0, 1, 2, 3])["share"]
    assert np.allclose(shares.unstack("shock").sum(axis=1), 1, 0, 1e-5)

    status, text, _ = run("update", out, file, "--macro", macro, "--json")
    later = json.loads(text)
    assert status == 0 and later["observations"] == 72 and later["roots_p"] == record["roots_p"]


def test_the_sample_of_joslin_singleton_and_zhu_reaches_the_textbook_maximum(real_data):
    panel = tsjax.read_yields(real_data / "panels/us_zeros_monthly_1990_2007.csv", notify=None)
    fitted, yields = tsjax.fit(FAMILY, panel, JSZ), np.asarray(panel.yields)
    highest, roots = maximum(yields, components(yields))
    assert fitted.loglik == pytest.approx(highest, abs=1e-4)
    assert fitted.statistics()["roots_q"] == pytest.approx(roots, abs=2e-4)


@pytest.mark.slow
def test_the_published_likelihood_of_bauer_and_rudebusch(real_data):
    """Theirs is the density of yields in decimals a month, and of scaled portfolios of those."""
    theirs = json.loads((real_data / "published/jps_estimates.json").read_text())
    panel = tsjax.read_yields(real_data / "macro/jps_yields.csv", notify=None)
    panel = panel.with_blocks(read(real_data / "macro/jps_macro.csv"))
    pars, est = ({k: np.array(v) for k, v in theirs[n].items()} for n in ("pars", "est.llk"))
    phi_q, mu_q = pars["KP.ZZ"].copy(), pars["KP.0Z"].copy()
    phi_q[:3], mu_q[:3] = np.pad(est["KQ.PP"], ((0, 0), (0, 2))), est["KQ.0P"]
    model = tsjax.DiscreteGaussian(
        mu=pars["KP.0Z"],
        phi=pars["KP.ZZ"],
        sigma=pars["L.Z"],
        lambda0=pars["KP.0Z"] - mu_q,
        lambda1=pars["KP.ZZ"] - phi_q,
        delta0=12 * est["rho0.cP"],
        delta1=12 * np.pad(est["rho1.cP"], (0, 2)),
        return_sd=np.zeros(()),
        dt=1 / 12,
        periods=120,
    )
    weights = np.array(theirs["W"])[:3] / 12
    _, lengths, unit = np.linalg.svd(weights, full_matrices=False)
    jacobian = 275 * (9 * np.log(12) - np.log(lengths).sum())
    at_theirs = tsjax.loglik(model, panel, 12 * pars["sige2"] ** 0.5, filter=ExactPortfolios(unit))
    assert at_theirs + jacobian == pytest.approx(pars["llk"], abs=1e-5)

    fitted = tsjax.fit(FAMILY, panel, JSZ)
    assert np.allclose(np.abs(fitted.filter.weights @ unit.T @ unit), np.abs(fitted.filter.weights))
    assert fitted.converged and fitted.loglik >= at_theirs
    assert fitted.statistics()["roots_q"] == pytest.approx(pars["lamQ"], abs=0.003)
