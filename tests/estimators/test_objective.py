"""A problem driven by other libraries."""

import jax
import numpy as np
import optax
import optimistix
import pytest
import textbook
from numpy.testing import assert_allclose

import tsjax
from tsjax import QML, InputError, Problem, VasicekFamily

pytestmark = [pytest.mark.compile_bound, pytest.mark.filterwarnings("ignore::tsjax.FitWarning")]


def test_optimistix_finds_the_fit(vasicek_fit, vasicek_panel):
    objective = Problem(VasicekFamily(), vasicek_panel).objective()
    solver = optimistix.BFGS(1e-10, 1e-10)
    u = optimistix.minimise(
        lambda u, _: objective(u), solver, objective.start, max_steps=2000
    ).value
    assert -objective(u) == pytest.approx(vasicek_fit.loglik, abs=1e-4)
    assert_allclose(objective.params(u), vasicek_fit.params, 1e-2)
    assert_allclose(objective.model(u).kappa_q, vasicek_fit.model.kappa_q, 1e-3)


@pytest.mark.slow
def test_every_vector_is_a_stationary_model_and_the_jacobian_is_right(vasicek_panel):
    objective = Problem(tsjax.GaussianFamily(2), vasicek_panel).objective()
    start, names = objective.start, Problem(tsjax.GaussianFamily(2), vasicek_panel).names
    for shock in np.random.default_rng(0).normal(size=(20, len(start))):
        kappa = objective.params(start + shock)[np.char.startswith(names, "kappa_p")]
        assert np.linalg.eigvals(kappa.reshape(2, 2)).real.min() > 0
    value, slope = jax.value_and_grad(objective)(start - 1e3)
    assert value == np.inf and not slope.any()
    slopes = textbook.differences(objective.params, np.asarray(start), np.full(len(start), 1e-6))
    assert objective.log_jacobian(start) == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator", [tsjax.GMM(), tsjax.Indirect(paths=10)], ids=["gmm", "indirect"]
)
def test_the_least_objective_is_half_the_criterion(estimator, vasicek_panel):
    problem = Problem(VasicekFamily(), vasicek_panel, estimator)
    estimate = problem.solve()
    objective = problem.objective(starts=estimate.params)
    value, slope = jax.value_and_grad(objective)(objective.start)
    assert 2 * value == pytest.approx(float(estimate.criterion), abs=1e-5)
    assert np.abs(slope).max() < 1e-6 * np.abs(jax.grad(objective)(objective.start + 0.1)).max()


def test_a_posterior_is_the_likelihood_and_the_prior(vasicek_panel):
    flat = dict.fromkeys(["kappa_q", "b_q", "kappa_p", "theta_p", "noise_sd"], "Flat()")
    bayes = tsjax.Bayes(priors=flat | {"sigma": "Uniform(0.001, 0.101)"})
    objective = Problem(VasicekFamily(), vasicek_panel, bayes).objective()
    u = objective.start
    loglik = tsjax.loglik(objective.model(u), vasicek_panel, objective.params(u)[-1])
    assert -objective(u) == pytest.approx(float(loglik) + np.log(10), abs=1e-6)


@pytest.mark.parametrize(
    "optimiser",
    [
        pytest.param(optax.adam(0.02), id="adam"),
        pytest.param(optax.lbfgs(), id="lbfgs", marks=pytest.mark.slow),
        pytest.param(optax.sgd(0.3), id="sgd", marks=pytest.mark.slow),
    ],
)
def test_an_optax_optimiser_reaches_the_fit_on_a_bound_or_off(optimiser, vasicek_panel):
    for least in (0.01, 3):
        family = VasicekFamily().bound(kappa_p=(least, None))
        ours, theirs = (
            tsjax.fit(family, vasicek_panel, QML(optimiser=o)) for o in (None, optimiser)
        )
        assert theirs.converged and theirs.loglik == pytest.approx(ours.loglik, abs=1e-4)
        assert theirs.table["status"].equals(ours.table["status"])


@pytest.mark.slow
def test_gmm_takes_one_too(vasicek_panel):
    ours, theirs = (
        tsjax.fit(VasicekFamily(), vasicek_panel, tsjax.GMM(optimiser=o))
        for o in (None, optax.adam(0.02))
    )
    assert theirs.converged and theirs.criterion == pytest.approx(ours.criterion, abs=1e-3)


@pytest.mark.slow
def test_an_optimiser_that_goes_nowhere_is_not_called_converged(vasicek_fit, vasicek_panel):
    problem = Problem(VasicekFamily(), vasicek_panel, QML(optimiser=optax.set_to_zero(), starts=1))
    estimate = jax.jit(problem.solve)(vasicek_panel.yields)
    assert not estimate.converged and estimate.loglik < vasicek_fit.loglik - 1


def test_a_study_tells_optimisers_apart():
    from tsjax.studies.description import _plain

    one, same, other = (_plain(QML(optimiser=optax.adam(rate))) for rate in (0.1, 0.1, 0.2))
    assert one == same != other
    with pytest.raises(InputError, match="one of optax's"):
        QML(optimiser=optax.adam)
