"""`Problem.solve` under JAX's transformations, against `fit`."""

import warnings

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import textbook
from numpy.testing import assert_allclose

import tsjax
from tsjax import InputError, Problem

pytestmark = pytest.mark.filterwarnings("ignore::tsjax.FitWarning")

CIR = tsjax.Affine.cir(kappa=0.2, theta=0.06, sigma=0.05, kappa_p=0.5, theta_p=0.04)


def pick(estimates, i):
    return jax.tree.map(lambda a: a[i], estimates)


def like(template, yields):
    return tsjax.Panel(yields, template.maturities, template.dt, template.days)


@pytest.fixture(scope="module")
def problem(vasicek_panel):
    return Problem(tsjax.VasicekFamily(), vasicek_panel)


@pytest.fixture(scope="module")
def batch(problem, vasicek_panel):
    """A whole panel, one with gaps, one cut short, and four that cannot be fitted."""
    whole, rows = np.asarray(vasicek_panel.yields), np.arange(240)[:, None]
    good = [whole, textbook.with_gaps(vasicek_panel, 0).yields, np.where(rows < 120, whole, np.nan)]
    bad = [np.nan * whole, 0 * whole + 0.03, np.where(rows == 7, np.inf, whole), 1e200 * whole]
    yields = np.stack(good + bad)
    return yields, jax.jit(jax.vmap(problem.solve))(yields)


def test_a_batch_of_fits_is_each_one_alone(problem, batch, vasicek_panel):
    yields, estimates = batch
    for i in range(3):
        alone = tsjax.fit(tsjax.VasicekFamily(), like(vasicek_panel, yields[i]))
        assert problem.names == list(alone.params.index) and estimates.converged[i]
        assert estimates.loglik[i] == pytest.approx(alone.loglik, abs=1e-6)
        assert (
            np.max(np.abs(estimates.params[i] - alone.params.to_numpy()) / alone.se.to_numpy())
            < 1e-3
        )
        assert_allclose(np.diag(estimates.cov[i]) ** 0.5, alone.se, 1e-3)
        result = problem.result(pick(estimates, i), yields[i])
        pd.testing.assert_frame_equal(result.term_premia(), alone.term_premia(), atol=1e-6)
        assert result.warnings == alone.warnings
        assert result.statistics() == pytest.approx(alone.statistics())


def test_yields_that_cannot_be_fitted_give_a_status_and_no_numbers(problem, batch):
    yields, estimates = batch
    assert estimates.status.tolist() == [0, 0, 0, 1, 1, 1, 2]
    assert np.isnan(estimates.params[3:]).all() and np.isnan(estimates.loglik[3:]).all()
    assert np.isnan(estimates.model.kappa_q[3:]).all()
    direct = problem.solve(yields[3])
    assert direct.status == 1 and np.isnan(direct.params).all()
    assert jax.tree.structure(direct) == jax.tree.structure(estimates)
    with pytest.raises(InputError, match="There is no estimate"):
        problem.result(direct, yields[3])
    with pytest.raises(InputError, match="one estimate"):
        problem.result(estimates, yields)


def test_a_direct_call_with_the_seeds_key_is_the_fit(problem, vasicek_panel):
    fitted = tsjax.fit(tsjax.VasicekFamily(), vasicek_panel, seed=5)
    result = problem.result(problem.solve(vasicek_panel, key=jr.key(5)), vasicek_panel)
    assert result.table.equals(fitted.table) and result.start_logliks == fitted.start_logliks


def test_given_starts_are_the_only_ones(vasicek_fit, vasicek_panel):
    brief = Problem(tsjax.VasicekFamily(), vasicek_panel, tsjax.QML(max_evaluations=2))
    assert brief.solve().loglik < vasicek_fit.loglik - 1
    best = vasicek_fit.params
    for starts in (best, best.to_dict(), best.to_numpy(), np.outer([2, 3, 1, 4, 5], best)):
        result = brief.result(brief.solve(starts=starts), vasicek_panel)
        assert result.loglik == pytest.approx(vasicek_fit.loglik, abs=1e-6)
        assert len(result.start_logliks) == (5 if np.ndim(starts) == 2 else 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p, y: p.solve(y.yields[:-1]), "template's shape"),
        (lambda p, y: p.solve(tsjax.Panel(y.yields, y.maturities, 0.25)), "time step"),
        (lambda p, y: p.solve(starts=np.ones(3)), "rows of 6 values"),
        (lambda p, y: p.solve(starts={"sigma": 0.01}), "needs a value of kappa_q"),
        (lambda p, y: p.solve(starts={"sigm": 0.01}), "Did you mean sigma"),
        (lambda p, y: jax.jit(lambda y: Problem(tsjax.VasicekFamily(), y))(y), "outside jit"),
        (lambda p, y: Problem(tsjax.VasicekFamily, y), "expected a family"),
    ],
)
def test_mistakes_are_refused(problem, vasicek_panel, call, message):
    with pytest.raises(InputError, match=message):
        call(problem, vasicek_panel)


def test_estimators_in_numpy_solve_directly_and_refuse_a_trace(vasicek_panel):
    corrected = tsjax.BiasCorrected(bootstraps=100)
    problem = Problem(tsjax.VasicekFamily(), vasicek_panel, corrected)
    estimate, fitted = problem.solve(), tsjax.fit(tsjax.VasicekFamily(), vasicek_panel, corrected)
    assert_allclose(estimate.params, fitted.params, 1e-12)
    assert problem.result(estimate, vasicek_panel).summary() == fitted.summary()
    with pytest.raises(InputError, match="cannot be traced"):
        jax.jit(problem.solve)(vasicek_panel.yields)


@pytest.mark.compile_bound
@pytest.mark.parametrize(
    "family",
    [tsjax.VasicekFamily(2), tsjax.CIRFamily(2), tsjax.GaussianFamily(3), tsjax.AFNSFamily()],
    ids=lambda family: family.name,
)
def test_traced_guesses_are_numpys(family, vasicek_panel):
    panel = textbook.with_gaps(vasicek_panel, 0)
    family = family.for_panel(panel)

    def guess(panel):
        return family.guesser(panel)(1, np.random.default_rng(0).random)

    traced = jax.jit(guess)(panel)
    for name, value in guess(panel).items():
        assert_allclose(traced[name], value, 1e-6, 1e-9, err_msg=name)


def test_a_subclass_keeps_its_own_guesses(vasicek_fit, vasicek_panel):
    class Informed(tsjax.VasicekFamily):
        def guesses(self, panel, rng):
            yield {name: np.atleast_1d(x) for name, x in vasicek_fit.params[:-1].items()}

    assert len(tsjax.fit(Informed(), vasicek_panel).start_logliks) == 1


@pytest.mark.compile_bound
@pytest.mark.parametrize(
    "family",
    [
        tsjax.VasicekFamily(2),
        tsjax.AffineFamily(3, 1),
        tsjax.SummedFamily(3, 1),
        tsjax.CKLSFamily(2),
        tsjax.QuadraticFamily(3),
    ],
    ids=lambda family: family.name,
)
def test_traced_relabelling_is_numpys(family, vasicek_panel):
    space = Problem(family, vasicek_panel)._plan.space
    x = space.pack({"noise_sd": 1e-3, **space.family.example()})
    speeds = [i for i, name in enumerate(space.free) if name in SPEEDS]
    x[speeds] = x[speeds[::-1]]
    moved = space.relabel(x)
    assert not np.allclose(moved, x)
    assert_allclose(jax.jit(lambda x: space.relabel(x))(x), moved, 1e-8, 1e-12)


SPEEDS = {
    "kappa_q_1",
    "kappa_q_2",
    "kappa_q_22",
    "kappa_q_33",
    "kappa_1",
    "kappa_2",
    "phi_11",
    "phi_33",
}


def test_a_relabel_that_cannot_be_traced_is_left_out_with_a_warning(vasicek_panel):
    class Branching(tsjax.VasicekFamily):
        def relabel(self, values):
            return values if float(values["sigma"][0]) > 0 else {}

        def guesses(self, panel, rng):
            return tsjax.VasicekFamily().guesses(panel, rng)

    with pytest.warns(tsjax.FitWarning, match="relabel cannot be traced"):
        jax.eval_shape(Problem(Branching(), vasicek_panel).solve, vasicek_panel.yields)


@pytest.mark.slow
def test_rolling_windows_of_us_yields_in_one_call(real_data):
    panel = tsjax.read_yields(real_data / "panels" / "us_zeros_month_end_1990_2025.csv")
    firsts = np.linspace(0, len(panel.yields) - 240, 16).astype(int)
    windows = [tsjax.Panel(panel.yields[i : i + 240], panel.maturities, panel.dt) for i in firsts]
    problem, stacked = (
        Problem(tsjax.GaussianFamily(3), windows[0]),
        jnp.stack([w.yields for w in windows]),
    )
    solve = jax.jit(jax.vmap(lambda yields, key: problem.solve(yields, key=key)))
    estimates = solve(stacked, jr.split(jr.key(0), 16))
    alone = [tsjax.fit(tsjax.GaussianFamily(3), window).loglik for window in windows]
    assert estimates.converged.all()
    assert_allclose(estimates.loglik, alone, 0, 1e-3)


@pytest.mark.compile_bound
@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator", [tsjax.GMM(), tsjax.Indirect(paths=10)], ids=["gmm", "indirect"]
)
def test_fits_to_moments_batch(estimator):
    keys = jr.split(jr.key(0), 3)
    panels = [tsjax.simulate(CIR, 240, [0.25, 1, 5, 10], 1 / 12, 8e-4, key=key)[0] for key in keys]
    problem = Problem(tsjax.CIRFamily(), panels[0], estimator)
    yields = jnp.stack([*(panel.yields for panel in panels), np.nan * panels[0].yields])
    estimates = jax.jit(jax.vmap(problem.solve))(yields)
    assert estimates.status.tolist() == [0, 0, 0, 1] and estimates.loglik is None
    for i, panel in enumerate(panels):
        alone, result = (
            tsjax.fit(tsjax.CIRFamily(), panel, estimator),
            problem.result(pick(estimates, i), panel),
        )
        assert estimates.criterion[i] == pytest.approx(alone.criterion, abs=1e-3)
        assert problem.names == list(alone.params.index)
        assert_allclose(np.diag(estimates.cov[i]) ** 0.5, alone.se, 1e-2)
        assert result.j_test.pvalue == pytest.approx(alone.j_test.pvalue, abs=1e-3)
        assert_allclose(result.noise_sd, alone.noise_sd, 1e-3)


@pytest.mark.slow
def test_a_traced_sampler_agrees_with_fit(vasicek_panel, tmp_path):
    bayes = tsjax.Bayes(draws=500, warmup=200)
    problem = Problem(tsjax.VasicekFamily(), vasicek_panel, bayes)
    estimate = jax.jit(problem.solve)(vasicek_panel.yields, key=jr.key(1))
    traced, alone = (
        problem.result(estimate, vasicek_panel),
        tsjax.fit(tsjax.VasicekFamily(), vasicek_panel, bayes),
    )
    assert estimate.converged and traced.converged
    error = np.hypot(traced.table["mcse"], alone.table["mcse"])[problem.names]
    assert np.all(np.abs(traced.params - alone.params) < 4 * error)
    assert_allclose(estimate.cov, traced.cov.loc[problem.names, problem.names], 1e-8)
    # BlackJAX's diagnostics, against ArviZ's of the same draws.
    again = tsjax.mcmc.diagnostics.diagnose(traced.draws, traced.table.index)
    assert_allclose(traced.table["rhat"], again["rhat"], 1e-3)
    assert_allclose(traced.table["ess"], again["ess"], 0.05)

    # On other yields the default priors keep the template's scales, and the result knows it.
    other = like(vasicek_panel, 2 * vasicek_panel.yields)
    with warnings.catch_warnings(action="ignore"):
        problem.result(jax.jit(problem.solve)(other.yields, key=jr.key(1)), other).save(tmp_path)
    assert tsjax.load(tmp_path).log_posterior().prior.describe() == alone.prior_text


@pytest.mark.slow
def test_a_sampler_has_no_derivatives(vasicek_panel):
    problem = Problem(tsjax.VasicekFamily(), vasicek_panel, tsjax.Bayes(draws=10, warmup=20))
    with pytest.raises(InputError, match="no derivatives"):
        jax.grad(lambda yields: problem.solve(yields).params[0])(vasicek_panel.yields)
