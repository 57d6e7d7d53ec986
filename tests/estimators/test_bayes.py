import dataclasses
import json
import re
import warnings

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.tsa.stattools import acf

import tsjax
from tsjax import priors
from tsjax.estimators.bayes.augmentation import DataAugmentation
from tsjax.estimators.bayes.observed import gibbs
from tsjax.estimators.modes import Modes
from tsjax.estimators.sampled import Point, sample_estimate
from tsjax.priors.sensitivity import prior_sensitivity
from tsjax.statistics.long_run import autocorrelations

PRIORS = {"kappa_p": priors.Gamma(2, 2) * priors.Shrinkage(0.999), "sigma": "Uniform(0, 0.1)"}


def fitted(panel, estimator):
    with warnings.catch_warnings(action="ignore", category=tsjax.FitWarning):
        return tsjax.fit(tsjax.VasicekFamily(), panel, estimator)


@pytest.fixture(scope="module")
def result(vasicek_panel):
    return fitted(vasicek_panel, tsjax.Bayes(priors=PRIORS, chains=2, warmup=150, starts=2))


@pytest.fixture(scope="module")
def augmented(vasicek_panel):
    return fitted(vasicek_panel, DataAugmentation(priors=PRIORS, chains=2, draws=800, starts=2))


def test_a_default_run_meets_its_targets(result):
    assert result.converged and result.statistics()["divergences"] < 5
    assert result.table["rhat"].max() <= 1.02 and result.table["ess"].min() >= 400
    summary = result.summary()
    assert "Prior sensitivity" in summary
    ends = 100 * result.interval().loc["theta_p", ["lower", "upper"]]
    shown = re.search(r"Long-run short rate .* band (\S+) to (\S+)\)", summary).groups()
    assert list(map(float, shown)) == pytest.approx(list(ends), abs=0.15 * np.ptp(ends))


def test_the_posterior_agrees_with_importance_sampling(result):
    xs, posterior = result.xs.reshape(-1, 6), result.log_posterior()
    law = stats.multivariate_t(np.zeros(6), 1.5 * np.corrcoef(xs.T), df=4, seed=0)
    units = law.rvs(6000)
    points = xs.mean(axis=0) + xs.std(axis=0) * units
    logliks = eqx.filter_jit(lambda a: jax.lax.map(posterior.log_likelihood, a))(
        np.r_[xs[:5], points]
    )
    assert_allclose(logliks[:5], result.sample_stats["loglik"].ravel()[:5], atol=1e-7)

    # The prior is written out afresh, from the text that the docs give.
    yields, (kappa_q, b_q, kappa_p, theta_p, sigma, noise) = result.panel.to_frame(), points.T
    level = np.sqrt(np.mean(yields**2))
    log_prior = (
        stats.norm(0, 5).logpdf(kappa_q)
        + stats.norm(0, 5 * level).logpdf(b_q)
        + np.where(
            kappa_p > -52 * np.log(0.999), stats.gamma(2, scale=0.5).logpdf(kappa_p), -np.inf
        )
        + stats.norm(np.mean(yields), level).logpdf(theta_p)
        + stats.uniform(0, 0.1).logpdf(sigma)
        + stats.invgamma(0.5, scale=1e-6 * yields.var().max()).logpdf(noise**2)
        + np.log(np.abs(noise))
    )
    log_weights = np.asarray(logliks[5:]) + log_prior - law.logpdf(units)
    weights = np.exp(log_weights - log_weights.max())
    for share in (0.1, 0.5, 0.9):
        below = np.average(points < np.quantile(xs, share, axis=0), axis=0, weights=weights)
        assert_allclose(below, share, atol=4 * np.sqrt(share * (1 - share) / 400))


@pytest.mark.slow
def test_nuts_and_data_augmentation_agree_on_a_gaussian_model(result, augmented):
    a, b = result.table, augmented.table
    assert augmented.converged
    assert np.all((a["estimate"] - b["estimate"]).abs() < 4 * np.hypot(a["mcse"], b["mcse"]))
    widths = (one.interval(0.8).eval("upper - lower") for one in (result, augmented))
    assert_allclose(*widths, rtol=0.2)
    assert augmented.statistics()["path_acceptance"] == pytest.approx(1)  # the proposal is exact

    ours, theirs = (one.term_premium_bands("10Y") for one in (result, augmented))
    assert np.all((ours["mean"] - theirs["mean"]).abs() < 0.4 * ours["sd"])
    assert_allclose(theirs["sd"], ours["sd"], rtol=0.3)


def test_factor_paths_spread_as_the_smoother_says(result):
    copies = tuple(np.repeat(np.asarray(a)[None], 400, 0) for a in jax.tree.leaves(result.model))
    fixed = dataclasses.replace(
        result, model_arrays=copies, noise_sds=np.full(400, result.noise_sd)
    )
    mean, cov = map(np.asarray, result.smoothed)
    z = (fixed.factor_paths() - mean) / np.sqrt(cov[..., 0])
    assert abs(z.mean()) < 0.02 and z.std() == pytest.approx(1, abs=0.02)


def test_bands_surround_the_term_premia(result):
    bands, premia = result.term_premium_bands("10Y", level=0.9), result.term_premia("10Y")
    assert np.all((bands["lower"] < premia) & (premia < bands["upper"]))
    with pytest.raises(tsjax.InputError, match="level"):
        result.term_premium_bands(level=90)


@pytest.mark.parametrize("name", ["result", pytest.param("augmented", marks=pytest.mark.slow)])
def test_results_save_and_load_whole(request, name, tmp_path):
    saved = request.getfixturevalue(name)
    saved.save(tmp_path)
    loaded = tsjax.load(tmp_path)
    assert type(loaded) is type(saved) and loaded.summary() == saved.summary()
    assert loaded.log_posterior().prior.describe() == saved.prior_text
    assert_array_equal(loaded.factor_paths(), saved.factor_paths())
    assert loaded.to_arviz()["posterior"]["sigma"].shape == saved.draws.shape[:2]


def test_draws_are_saved_even_if_the_prior_cannot_be(result, tmp_path):
    class Own(priors.Normal):
        pass

    dataclasses.replace(result, priors={"sigma": Own(0, 1) * priors.Feller()}).save(tmp_path)
    loaded = tsjax.load(tmp_path)
    assert_array_equal(loaded.draws, result.draws)
    with pytest.raises(tsjax.InputError, match="own code"):
        loaded.log_posterior()


def test_an_interrupted_run_resumes_to_the_same_draws(result, vasicek_panel, tmp_path):
    file = tmp_path / "chains.npz"
    estimator = tsjax.Bayes(priors=PRIORS, chains=2, warmup=150, starts=2, checkpoint=file)
    lines = []

    def interrupt(text):
        if text.startswith("Sampling"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tsjax.fit(tsjax.VasicekFamily(), vasicek_panel, estimator, progress=interrupt)
    with warnings.catch_warnings(action="ignore", category=tsjax.FitWarning):
        resumed = tsjax.fit(tsjax.VasicekFamily(), vasicek_panel, estimator, progress=lines.append)
    assert not any(line.startswith("Warming") for line in lines)
    assert_array_equal(resumed.draws, result.draws)


def test_a_cut_off_that_is_too_low_is_reported(result, vasicek_panel):
    given = PRIORS | {"kappa_p": priors.Gamma(2, 2) * priors.Shrinkage(0.97)}
    tight = fitted(
        vasicek_panel, tsjax.Bayes(priors=given, chains=2, warmup=150, draws=500, starts=2)
    )
    assert tight.posterior()["kappa_p"].min() > -52 * np.log(0.97)
    for words in ("noise only lowers", "piles up"):
        assert any(words in text for text in tight.warnings)
        assert not any(words in text for text in result.warnings)
    # A narrow posterior moves by its deviation times the slope of the log prior.
    mean, sd = tight.table.loc["kappa_p", ["estimate", "se"]]
    assert tight.sensitivity().loc["kappa_p", "mean"] == pytest.approx(
        sd * (1 / mean - 2), rel=0.15
    )


def test_chains_that_missed_a_mode_have_not_converged(result):
    problem = tsjax.Problem(result.family, result.panel, tsjax.Bayes())
    plan, point = problem._plan, Point(result.point, 0)

    def with_rival(rival):
        modes = Modes(np.zeros(2), np.array([result.point, rival]))
        estimate = sample_estimate(plan, result.xs, point, result.sample_stats, modes)
        return problem._result(estimate, result.panel)

    assert with_rival(result.xs[0, 0]).converged
    missed = with_rival(result.point + np.eye(6)[0])
    assert not missed.converged and "differs in kappa_q." in missed.warnings[0]
    for use in (missed.interval, lambda: missed.wald("kappa_p = kappa_q")):
        with pytest.warns(tsjax.FitWarning, match="did not converge"):
            use()
    with warnings.catch_warnings(action="error"):
        assert result.interval().equals(missed._interval())
        assert result.wald("kappa_p = kappa_q").df == 1


def test_autocorrelations_are_the_usual_ones_and_survive_gaps():
    whole = short_rate(0.99)
    found = autocorrelations(
        pd.DataFrame([whole, np.where(np.arange(501) % 25 == 3, np.nan, whole)]).T
    )
    assert found[0] == pytest.approx(acf(whole)[1])
    assert found[1] == pytest.approx(found[0], abs=0.003)


def test_sensitivity_matches_the_conjugate_normal_model():
    # A prior N(2, 1) raised to the power a, and a likelihood N(0, 1): N(2a / (1 + a), 1 / (1 + a)).
    draws = np.random.default_rng(0).normal(1, 0.5**0.5, (400_000, 1))
    found = prior_sensitivity(draws, ["x"], stats.norm(2).logpdf(draws[:, 0]), draws[:, 0] > 1)
    assert_allclose(found.loc["x"], [0.5 / 0.5**0.5, -0.25, (2 / np.pi) ** 0.5], atol=0.01)


@pytest.mark.parametrize(
    "settings",
    [{"chains": 0}, {"draws": 2}, {"warmup": 5}, {"acceptance": 1.5}, {"filter": "kalman"}],
    ids=str,
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(tsjax.InputError, match=next(iter(settings))):
        tsjax.Bayes(**settings)


def short_rate(nu, seed=0, dates=500):
    path, shocks = [3.0], np.random.default_rng(seed).normal(0, 1.2 * (7 / 365) ** 0.5, dates)
    for shock in shocks:
        path.append(3 + nu * (path[-1] - 3) + shock)
    return np.array(path)


@pytest.mark.filterwarnings("ignore::tsjax.FitWarning")
def test_the_wall_stands_under_a_flat_prior_and_goes_under_shrinkage():
    def draws(kappa_p):
        given = {"theta_p": priors.Normal(0, 1000**0.5), "kappa_p": kappa_p}
        return gibbs(short_rate(0.99), 7 / 365, priors=given, chains=2, draws=20_000).posterior()

    flat, shrunk = draws(priors.Flat()), draws(priors.Shrinkage(0.995))
    wall = flat["theta_p"][flat["nu"] > 0.9995]
    assert len(wall) > 100 and wall.std() > 10 * shrunk["theta_p"].std()
    assert shrunk["nu"].max() < 0.99502 and np.ptp(shrunk["theta_p"]) < 15


def test_gibbs_agrees_with_least_squares_on_factors_that_feed_each_other():
    rng, nu, dt = np.random.default_rng(0), np.array([[0.8, 0], [0.3, 0.6]]), 0.25
    path = np.zeros((2000, 2))
    for t in range(1, len(path)):
        path[t] = nu @ path[t - 1] + rng.normal(size=2)
    path[700, 0] = np.nan
    table = gibbs(path + np.array([1, -2]), dt, chains=2, draws=2000).table
    seen = ~np.isnan(path[1:] + path[:-1]).any(axis=1)
    design = np.column_stack([path[:-1], np.ones(1999)])[seen]
    slopes, squares, *_ = np.linalg.lstsq(design, path[1:, 1][seen])
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / len(design))
    assert_allclose(table.loc[["nu_21", "nu_22"], "estimate"], slopes[:2], atol=0.2 * errors.min())
    assert_allclose(table.loc[["nu_21", "nu_22"], "se"], errors[:2], rtol=0.1)
    assert table.loc["sigma2_2", "estimate"] == pytest.approx(
        squares[0] / len(design) / dt, rel=0.01
    )
    assert table.loc["theta_p_2", "estimate"] == pytest.approx(np.mean(path[:, 1]) - 2, abs=0.03)
    # The logarithm of a triangular matrix, at the estimates.
    a, c, b = table.loc[["nu_11", "nu_21", "nu_22"], "estimate"]
    expected = -c * np.log(a / b) / (a - b) / dt
    assert table.loc["kappa_p_21", "estimate"] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"factors": -short_rate(0.5), "volatility_factors": 1}, "must be positive"),
        ({"factors": np.ones(50)}, "must change"),
        ({"factors": "rates"}, "must be numbers"),
        ({"dt": 0}, "dt must be"),
        ({"feedback": np.ones((2, 2))}, "feedback must be"),
        ({"priors": {"sigma": "Gamma(1, 1)"}}, "InverseGamma"),
        ({"priors": {"nu": "Flat()"}}, "takes priors for"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_gibbs_refuses_bad_input(arguments, message):
    with pytest.raises(tsjax.InputError, match=message):
        gibbs(**({"factors": short_rate(0.5), "dt": 0.1} | arguments))


def test_the_command_takes_priors_and_writes_bands(run, result, vasicek_panel, tmp_path):
    tsjax.write_yields(vasicek_panel.to_frame(), file := tmp_path / "yields.csv")
    common = "fit", file, "--model", "vasicek", "--method", "bayes", "--chains", 2, "--starts", 2
    given = "--prior", "kappa_p=Gamma(2, 2) * Shrinkage(0.999)", "--prior", "sigma=Uniform(0, 0.1)"
    output = "--json", "--no-report", "--out", tmp_path / "fit"
    status, out, _ = run(*common, *given, "--warmup", 150, *output)
    sigma = json.loads(out)["parameters"]["sigma"]
    assert status == 0 and sigma["rhat"] <= 1.02 and sigma["ess"] >= 400
    assert sigma["estimate"] == pytest.approx(result.params["sigma"], abs=0.3 * sigma["se"])
    assert tsjax.load(tmp_path / "fit").prior_text["sigma"] == "Uniform(lower=0, upper=0.1)"
    assert (tmp_path / "fit" / "term_premia_upper.csv").exists()
    status, _, err = run(*common, "--prior", "sigma=Cauchy(0, 1)")
    assert status == 2 and "Cannot read the prior" in err
