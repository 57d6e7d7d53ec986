"""GMM, and quasi-Bayes beside it, since the two share their compiled programs."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import least_squares
from statsmodels.stats.sandwich_covariance import S_hac_simple

import tsjax
from tsjax import GMM, QuasiBayes
from tsjax.estimators.gmm.conditions import ExactMoments
from tsjax.estimators.quasi_bayes.candidates import draw_candidates, ranked
from tsjax.families.space import ParameterSpace
from tsjax.moments import MomentSet, level

pytestmark = pytest.mark.filterwarnings("ignore::tsjax.FitWarning")

FAMILY = tsjax.VasicekFamily().bound(theta_q=(None, None))
TRUTH = pd.Series(
    {"kappa_q": 0.2, "theta_q": 0.06, "kappa_p": 0.5, "theta_p": 0.04, "sigma": 0.012}
    | {"noise_sd": 8e-4}
)


@pytest.fixture(scope="module")
def gmm(vasicek_panel):
    return tsjax.fit(FAMILY, vasicek_panel, GMM())


@pytest.fixture(scope="module")
def quasi(vasicek_panel):
    return tsjax.fit(FAMILY, vasicek_panel, QuasiBayes(jump=0.5, warmup=3000, draws=1500))


@pytest.mark.slow
def test_the_default_moments_are_nearly_as_good_as_maximum_likelihood(gmm, vasicek_fit):
    assert gmm.converged and not gmm.warnings and gmm.weak_directions.empty
    best = vasicek_fit.table.loc[TRUTH.index]
    assert np.all(np.abs(gmm.params[TRUTH.index] - best["estimate"]) < best["se"])
    others = TRUTH.index.drop("theta_p")
    np.testing.assert_allclose(gmm.se[others], best["se"][others], rtol=0.35)
    # QML's error for the mean takes its overestimate of kappa_p at face value, and GMM's does not.
    exact = TRUTH["sigma"] / TRUTH["kappa_p"] / np.sqrt(20)
    assert gmm.se["theta_p"] == pytest.approx(exact, rel=0.35)
    assert gmm.j_test.statistic == pytest.approx(gmm.criterion)
    assert gmm.j_test.df == len(gmm.moments) - 6 == len(gmm.moment_table) - 6
    assert (gmm.term_premia() - vasicek_fit.term_premia()).abs().max(axis=None) < 0.002


@pytest.mark.slow
def test_intervals_cover_and_the_j_test_has_its_size(gmm, vasicek_panel):
    model = FAMILY.build({name: np.array([value]) for name, value in TRUTH.items()})
    draw = jax.jit(lambda key: tsjax.simulate(model, 240, [0.25, 1, 5, 10], 1 / 12, 8e-4, key=key))
    estimator = GMM(starts=1, candidates=0)
    fits = [tsjax.fit(FAMILY, draw(jr.key(i))[0], estimator) for i in range(1, 41)]
    z = pd.DataFrame([(fit.params - TRUTH) / fit.se for fit in fits])
    assert (z.abs() < 1.96).mean(axis=None) > 0.88 and z.abs().median().min() > 0.35
    assert stats.kstest([fit.j_test.pvalue for fit in fits], "uniform").pvalue > 0.01


def test_gaps_cost_little(gmm, vasicek_panel):
    yields = np.array(vasicek_panel.yields)
    yields[[5, 60, 61, 200]] = yields[[20, 90], 1] = yields[150:155, 3] = np.nan
    result = tsjax.fit(FAMILY, tsjax.Panel(yields, vasicek_panel.maturities, 1 / 12), GMM())
    assert result.converged and np.all(np.abs(result.params - gmm.params) < gmm.se)
    np.testing.assert_allclose(result.se, gmm.se, rtol=0.3)


@pytest.mark.parametrize("weight", ["diagonal", "paper"])
def test_other_weights_keep_valid_errors_and_tests(gmm, vasicek_panel, weight):
    result = tsjax.fit(FAMILY, vasicek_panel, GMM(weight=weight))
    assert np.all(np.abs(result.params - gmm.params) < result.se)
    assert np.all(result.se > 0.9 * gmm.se) and result.criterion != gmm.criterion
    assert result.j_test.statistic == pytest.approx(gmm.j_test.statistic, rel=0.2)


def test_the_distance_test_is_a_fit_under_the_restriction(gmm, vasicek_panel):
    space = ParameterSpace(FAMILY, vasicek_panel)
    errors = eqx.filter_jit(ExactMoments(space, gmm.moments.within(vasicek_panel)).means)
    root = np.linalg.cholesky(np.linalg.inv(gmm.moment_cov))

    def tied(z):
        kappa_q, theta, kappa_p, sigma, noise = z
        return root.T @ errors(np.array([kappa_q, theta, kappa_p, theta, sigma, noise]))[0]

    start = gmm.params.drop("theta_p").to_numpy()
    expected = 2 * least_squares(tied, start, x_scale=start, ftol=1e-12).cost - gmm.criterion
    test = gmm.distance_test("theta_p = theta_q")
    assert test.df == 1 and test.statistic == pytest.approx(expected, rel=1e-3)
    rewritten = gmm.distance_test("theta_p / theta_q = 1", "2 = 2 * theta_p / theta_q")
    assert rewritten.df == 1 and rewritten.statistic == pytest.approx(expected, rel=1e-3)

    near = f"sigma = {gmm.params['sigma'] + gmm.se['sigma']}"
    assert gmm.wald(near).statistic == pytest.approx(1)
    assert gmm.distance_test(near).statistic == pytest.approx(1, rel=0.1)
    with pytest.raises(tsjax.InputError, match="no allowed model"):
        gmm.distance_test("sigma = -1")


@pytest.mark.slow
@pytest.mark.compile_bound
def test_weak_directions_and_repeated_moments_are_named(vasicek_panel):
    y = level("1Y")
    moments = MomentSet([y, 2 * y, y.change() ** 2, level("1Y", centred=True) ** 2])
    family = tsjax.VasicekFamily().fix(kappa_q=0.2, sigma=0.012, noise_sd=8e-4)
    result = tsjax.fit(family, vasicek_panel, GMM(moments=moments, starts=1, candidates=0))
    # One yield's mean cannot tell the level under P from that under Q.
    intercept, slope = (1 - (1 - np.exp(-0.2)) / 0.2) / 0.2, (1 - np.exp(-0.2)) / 0.2
    (label,), direction = result.weak_directions.index, result.weak_directions.iloc[0]
    assert direction["b_q"] / direction["theta_p"] == pytest.approx(-slope / intercept, rel=1e-3)
    assert direction["se"] == np.inf and "b_q" in label
    assert result.se[["b_q", "theta_p"]].isna().all() and result.se["kappa_p"] > 0
    assert result.j_test.df == 1
    text = " ".join(result.warnings)
    assert label in text and "1 of the 4 moments only repeat" in text


def short_rate_terms(kappa, theta, sigma, y, xp):
    """The conditions of Chan, Karolyi, Longstaff and Sanders, on the shortest yield."""
    shock = y[1:] - y[:-1] - kappa * (theta - y[:-1]) / 12
    excess = shock**2 - sigma**2 / 12
    return xp.stack([shock, shock * y[:-1], excess, excess * y[:-1], shock * shock**2], axis=1)


def conditions(model, noise_sd, panel):
    kappa = model.kappa_p[0, 0]
    return short_rate_terms(kappa, model.b_p[0] / kappa, model.sigma[0, 0], panel.yields[:, 0], jnp)


@pytest.mark.parametrize("steps", ["one", "two", "iterated", "continuous"])
@pytest.mark.compile_bound
def test_a_moment_function_gives_the_textbook_estimators(vasicek_panel, steps, tmp_path):
    family = tsjax.VasicekFamily().fix(kappa_q=0.2, b_q=0.012, noise_sd=8e-4)
    settings = {"moments": conditions, "bandwidth": 2, "prewhiten": False, "starts": 1}
    result = tsjax.fit(family, vasicek_panel, GMM(steps=steps, **settings))
    found = result.params[["kappa_p", "theta_p", "sigma"]].to_numpy()
    y = np.asarray(vasicek_panel.yields)[:, 0]

    def cov(x):
        terms = short_rate_terms(*x, y, np)
        widening = 1 + (5 - 3) * (1 + 2 * (2 / 3) ** 2 + 2 * (1 / 3) ** 2) / 239
        return widening * S_hac_simple(terms - terms.mean(axis=0), nlags=2) / 239**2

    def solve(weighted_at):
        def white(x):
            root = np.linalg.cholesky(cov(x if weighted_at is None else weighted_at))
            return np.linalg.solve(root, short_rate_terms(*x, y, np).mean(axis=0))

        return least_squares(white, [1, 0.05, 0.01], x_scale=[1, 0.05, 0.01], ftol=1e-14)

    # Iterating ends at a fixed point. Earlier steps are within a fraction of an error of it.
    end = solve(None if steps == "continuous" else found)
    jacobian = solve(found).jac
    se = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    slack = {"one": 1.5, "two": 0.1}.get(steps, 0.005)
    assert result.converged and np.all(np.abs(found - end.x) < slack * se)
    np.testing.assert_allclose(result.se.dropna(), se, rtol=max(slack / 2, 0.05))
    assert result.j_test.statistic == pytest.approx(2 * end.cost, rel=slack)

    result.save(tmp_path)
    with pytest.raises(tsjax.InputError, match="saved without the code"):
        tsjax.load(tmp_path).distance_test("sigma = 0.01")


@pytest.mark.compile_bound
def test_a_moment_function_skips_the_rows_that_gaps_touch(vasicek_panel):
    family = tsjax.VasicekFamily().fix(kappa_q=0.2, b_q=0.012, noise_sd=8e-4)
    yields = np.array(vasicek_panel.yields)
    yields[[50, 51, 130]] = np.nan
    panel = tsjax.Panel(yields, vasicek_panel.maturities, 1 / 12)
    result = tsjax.fit(family, panel, GMM(moments=conditions, starts=1))
    terms = short_rate_terms(*result.params[["kappa_p", "theta_p", "sigma"]], yields[:, 0], np)
    assert result.converged
    np.testing.assert_allclose(result.moment_table["error"], np.nanmean(terms, axis=0), rtol=1e-6)


def test_quasi_bayes_agrees_with_gmm_and_with_the_savage_dickey_odds(quasi, gmm):
    assert quasi.converged
    free = quasi.posterior()[~quasi.sample_stats["tied"].ravel()]
    precise = ["kappa_q", "theta_q", "sigma", "noise_sd"]
    assert np.all(np.abs(free.mean() - gmm.params)[precise] < 0.3 * gmm.se[precise])
    np.testing.assert_allclose(free.std()[precise], gmm.se[precise], rtol=0.15)
    assert quasi.wald("kappa_q = 0.19").statistic == pytest.approx(
        gmm.wald("kappa_q = 0.19").statistic, rel=0.3
    )

    gap, width = free["theta_q"] - free["theta_p"], np.ptp(quasi.box.loc["theta_q"])
    odds = np.mean(gap.abs() < 0.003) / 0.006 * width
    chance = quasi.model_probabilities.loc["theta_p = theta_q"]
    assert chance["posterior"] == pytest.approx(odds / (1 + odds), abs=0.08)
    assert 0 < chance["mcse"] < 0.03


@pytest.mark.slow
def test_trajectories_sample_what_the_walk_does(quasi, gmm, vasicek_panel):
    result = tsjax.fit(FAMILY, vasicek_panel, QuasiBayes())
    assert (result.sampler, quasi.sampler) == ("adaptive", "walk")
    assert result.converged and result.draws.shape[:2] == (4, 3000)
    assert result.table["ess"].min() > 1000 and 0.7 < result.statistics()["acceptance"] < 1
    ours, free = result.posterior(), quasi.posterior()[~quasi.sample_stats["tied"].ravel()]
    names = TRUTH.index
    gaps = (ours.quantile([0.2, 0.5, 0.8]) - free.quantile([0.2, 0.5, 0.8])) / free.std()
    assert gaps[names].abs().max(axis=None) < 0.3
    assert ours[names].ge(result.box["lower"]).all(axis=None)
    assert ours[names].le(result.box["upper"]).all(axis=None)
    ours, theirs = (fit.distance_test("kappa_p = kappa_q") for fit in (result, gmm))
    assert ours.statistic == pytest.approx(theirs.statistic, rel=1e-3) and ours.statistic > 0.1


def test_the_papers_candidates_are_mostly_tied_and_ranked_with_no_weight(vasicek_panel):
    space = ParameterSpace(FAMILY, vasicek_panel)
    centre = TRUTH[space.free].to_numpy()
    xs, allowed = draw_candidates(space, centre, None, 4000, jr.key(0))
    drawn = pd.DataFrame(xs, columns=space.free)
    assert allowed.all() and np.mean(drawn.theta_p == drawn.theta_q) == pytest.approx(0.8, abs=0.02)
    assert stats.kstest(np.log(drawn.sigma / TRUTH.sigma), "norm").pvalue > 0.001
    assert stats.kstest(drawn.theta_q / TRUTH.theta_q - 1, "norm").pvalue > 0.001

    moments = MomentSet([level(m) ** k for m in vasicek_panel.labels for k in (1, 2)])
    conditions = ExactMoments(space, moments.within(vasicek_panel))
    best, found = ranked(conditions, xs[:20], allowed[:20])
    sample = moments.sample(vasicek_panel).to_numpy()

    def misfit(x):
        model, noise_sd = space.build(x)
        return np.sum((sample - moments.expected(model, vasicek_panel, noise_sd)) ** 2)

    assert found > 10 and np.all(np.diff([misfit(x) for x in best[:found]]) > 0)


def test_results_save_and_load(gmm, quasi, tmp_path):
    for result in (quasi, gmm):
        result.save(tmp_path)
        loaded = tsjax.load(tmp_path)
        assert loaded.summary() == result.summary() and loaded.moments == result.moments
        pd.testing.assert_frame_equal(loaded.moment_table, result.moment_table)
        assert loaded.wald("kappa_p = kappa_q") == result.wald("kappa_p = kappa_q")
        assert loaded.distance_test("sigma = 0.011") == result.distance_test("sigma = 0.011")
    assert quasi.to_arviz()["posterior"]["sigma"].shape == (4, 1500)


def test_short_chains_say_so(vasicek_panel):
    with pytest.warns(tsjax.FitWarning, match="chains did not converge"):
        result = tsjax.fit(FAMILY, vasicek_panel, QuasiBayes(jump=0.5, warmup=0, draws=20, thin=1))
    assert not result.converged
    many = tsjax.fit(FAMILY, vasicek_panel, QuasiBayes(jump=1e-9, warmup=0, draws=30, thin=1))
    with pytest.warns(tsjax.FitWarning, match="did not converge, so this test"):
        many.wald("kappa_p = kappa_q")


@pytest.mark.parametrize(
    "method",
    ["gmm", "quasi-bayes --jump 0.5 --warmup 2000 --draws 500"],
)
def test_the_command_tests_the_price_of_risk(run, vasicek_panel, tmp_path, method):
    file, out = tmp_path / "yields.csv", tmp_path / "fit"
    tsjax.write_yields(vasicek_panel.to_frame(), file)
    options = f"--model vasicek --bound theta_q=: --json --no-report --method {method}".split()
    status, printed, _ = run("fit", file, "--out", out, *options)
    record, saved = json.loads(printed), tsjax.load(out)
    assert status == 0 and record["criterion"] == saved.criterion
    assert [test["test"] for test in record["tests"]] == 2 * ["wald", "distance"]
    assert record["tests"][0]["pvalue"] == saved.wald("theta_p = theta_q").pvalue
    assert record["tests"][-1]["hypothesis"] == "kappa_p = kappa_q"
    assert ("rhat" in record["parameters"]["sigma"]) == (method != "gmm")
    assert not (out / "checkpoint.npz").exists()


@pytest.mark.parametrize(
    ("family", "make", "message"),
    [
        (FAMILY, lambda: GMM(moments=MomentSet([level("1Y"), level("5Y")])), "2 moments for 6"),
        (FAMILY, lambda: GMM(moments="paper"), "10 maturities"),
        (FAMILY, lambda: GMM(moments="all"), "moments must be"),
        (FAMILY, lambda: GMM(steps=2), "steps must be"),
        (FAMILY, lambda: GMM(moments=lambda model, sd, panel: sd), "a row for each date"),
        (tsjax.QuadraticFamily(1), GMM, "needs an affine model"),
        (FAMILY, lambda: QuasiBayes(jump=1.0), "jump must be a probability"),
        (FAMILY, lambda: QuasiBayes(box="paper"), "is for SummedFamily"),
        (FAMILY.tie(theta_p="theta_q"), lambda: QuasiBayes(jump=0.5), "free to differ"),
        (tsjax.CIRFamily(risk_price="complete"), lambda: QuasiBayes(jump=0.5), "free to differ"),
    ],
)
def test_what_cannot_work_is_refused(vasicek_panel, family, make, message):
    with pytest.raises(tsjax.InputError, match=message):
        tsjax.fit(family, vasicek_panel, make())


def test_a_short_panel_cannot_weight_many_moments(vasicek_panel):
    with pytest.raises(tsjax.InputError, match="Too few dates to weight 11 moments"):
        tsjax.fit(FAMILY, vasicek_panel.select(end="2001-08"), GMM())


@pytest.mark.slow
def test_the_papers_walk_moves_from_any_candidate_and_mostly_starts_tied():
    family, maturities = tsjax.SummedFamily(1, 1), [1 / 12, 0.25, 0.5, 1, 2, 3, 5, 7, 10, 20]
    values = {"theta_q": [1.5], "theta_p": [1.5], "kappa_q": [[1.0]], "kappa_p": [[1.0]]}
    model = family.build(
        {k: np.array(v) for k, v in values.items()} | {"delta0": 2, "sigma": np.ones(1)}
    )
    panel, _ = tsjax.simulate(model, 300, maturities, 1.0, 0.1, key=jr.key(0))
    estimator, tied = QuasiBayes.paper(candidates=3, warmup=0, draws=300), []
    for seed in range(12):
        result = tsjax.fit(family, panel, estimator, seed=seed, check_units=False)
        densities = result.sample_stats["lp"][0]
        assert np.isfinite(densities).all() and densities[-1] > densities[0]
        tied.append(result.sample_stats["tied"][0, 0])
    assert sum(tied) >= 6
