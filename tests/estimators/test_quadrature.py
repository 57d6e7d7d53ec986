"""Expected scores by quadrature, against exact simulation; and the fits that use them."""

import jax
import jax.random as jr
import numpy as np
import pytest
from scipy.integrate import quad

import tsjax
from tsjax import CIRFamily, Indirect
from tsjax.estimators.indirect.estimator import _least_bounded
from tsjax.estimators.indirect.quadrature import gamma_rule
from tsjax.optimise.bfgs import Box
from tsjax.optimise.minimise import unexplored

pytestmark = pytest.mark.filterwarnings("ignore::tsjax.FitWarning")

YEARS, DT, NOISE = np.array([0.25, 1, 5, 10]), 1 / 12, 1e-3
KAPPA, THETA, SIGMA = np.array([0.5, 3.0]), np.array([0.02, 0.03]), np.array([0.2, 0.1])
MODEL = tsjax.Affine.cir(kappa=[0.2, 2.0], theta=0.04, sigma=SIGMA, kappa_p=KAPPA, theta_p=THETA)


@pytest.fixture(scope="module")
def panel():
    truth = tsjax.Affine.cir(kappa=0.3, theta=0.08, sigma=0.08, kappa_p=0.48, theta_p=0.05)
    return tsjax.simulate(truth, 240, YEARS, DT, NOISE, key=jr.key(0))[0]


@pytest.mark.parametrize(("shape", "scale"), [(1e-4, 13.0), (0.02, 0.1), (3.0, 0.01), (1e5, 1e-6)])
def test_five_nodes_serve_any_gamma_law(shape, scale):
    rule = jax.jit(gamma_rule, static_argnums=3)
    points, weights = map(np.asarray, rule(shape, scale, 0.06, 5))
    mean = shape * scale
    assert weights @ points == pytest.approx(mean, rel=1e-7)
    assert weights @ (points - mean) ** 2 == pytest.approx(mean * scale, rel=1e-6)
    for level in (0.02, 0.2):  # 1 / y is the integral of exp(-t y)
        exact = quad(
            lambda t, c: np.exp(-t * c) * (1 + t * scale) ** -(shape + 1), 0, np.inf, level
        )
        assert weights @ (points / (level + points)) == pytest.approx(mean * exact[0], rel=2e-3)


@pytest.mark.parametrize(("auxiliary", "lags"), [("sqrt", 1), ("sqrt", 3), ("var", 2), ("var", 0)])
def test_scores_are_those_of_exact_draws(panel, auxiliary, lags):
    """Many short paths from the gamma and non-central chi-square laws. One factor reaches zero."""
    rng, count, shape = np.random.default_rng(0), 200_000, 2 * KAPPA * THETA / SIGMA**2
    unit = SIGMA**2 * -np.expm1(-KAPPA * DT) / (4 * KAPPA)
    path = [rng.gamma(shape, THETA / shape, (count, 2))]
    for _ in range(lags):
        path.append(
            unit * rng.noncentral_chisquare(2 * shape, path[-1] * np.exp(-KAPPA * DT) / unit)
        )
    intercept, loadings = map(np.asarray, MODEL.loadings(YEARS))
    yields = intercept + np.array(path) @ loadings.T + rng.normal(0, NOISE, (lags + 1, count, 4))

    data, options = np.asarray(panel.yields), {"auxiliary": auxiliary, "lags": lags}
    estimator = Indirect(series="yields", measurement_error=True, **options)
    calibration = estimator.calibrate(MODEL, panel, jr.key(0))
    fitted, z = calibration.target.estimates, (yields - data.mean(axis=0)) / data.std(axis=0)
    past = np.hstack([np.ones((count, 1)), *z[-2::-1]]) if lags else np.ones((count, 1))
    errors = (z[-1] - past @ np.asarray(fitted["slopes"]).T) / np.exp(fitted["log_sd"])
    level = 1.0
    if auxiliary == "sqrt":
        level = np.sqrt(yields[-2] ** 2 / np.mean(data**2, axis=0) + 0.01)
    slopes = ((errors / level)[:, :, None] * past[:, None]).reshape(count, -1)
    terms = np.hstack([(errors**2 / level - 1) / 2**0.5, slopes])

    gaps = np.asarray(calibration.residuals(MODEL, NOISE))[6:] / (240 - lags) ** 0.5
    assert np.abs(gaps).max() > 0.5
    assert (np.abs(gaps - terms.mean(axis=0)) < 4 * terms.std(axis=0) / count**0.5).all()


@pytest.mark.slow
def test_a_fit_needs_no_random_numbers_and_keeps_to_plausible_speeds(panel):
    family = CIRFamily(risk_price="complete").bound(theta_p=(None, 0.2))
    estimator = Indirect(
        series="yields", auxiliary="sqrt", measurement_error=True, bandwidth=6, starts=8
    )
    first, second = (tsjax.fit(family, panel, estimator, seed=seed) for seed in (0, 1))
    assert first.converged and first.settings["paths"] == 0
    assert (abs(first.params - second.params) < 0.01 * first.se).all()
    truth = dict(kappa_q=0.3, kappa_p=0.48, theta_p=0.05, sigma=0.08, noise_sd=NOISE)
    assert list(first.params.index) == list(truth)
    assert (abs(first.params - list(truth.values())) < 3 * first.se).all()
    assert float(first.model.b_q[0]) == pytest.approx(first.params.kappa_p * first.params.theta_p)

    shuffled = np.random.default_rng(0).permutation(np.asarray(panel.yields))
    fit = tsjax.fit(family, tsjax.Panel(shuffled, YEARS, DT), estimator)
    assert any(text.startswith("On a bound: kappa_p = 12") for text in fit.warnings)


def test_the_users_bounds_and_a_short_time_step_widen_the_search(panel):
    def most(family, dt):
        problem = tsjax.Problem(family, tsjax.Panel(panel.yields, YEARS, dt), Indirect())
        return dict(zip(problem._plan.space.free, problem._plan.box.upper, strict=True))["kappa_p"]

    assert most(CIRFamily(), 1 / 4) == 12
    assert most(CIRFamily(), 1 / 52) == pytest.approx(52)
    assert most(CIRFamily().bound(kappa_p=(None, 100)), DT) == 100
    assert most(CIRFamily().bound(kappa_p=(20, None)), DT) == np.inf


def test_a_tie_goes_to_an_end_that_is_off_the_bounds():
    box = Box(np.zeros(1), np.ones(1), np.ones(1))
    ends = unexplored(np.array([[1.0], [0.0], [0.4], [0.5]]))
    assert _least_bounded(ends._replace(value=np.array([2, 2, 2 + 1e-6, 2.1])), box) == 0.4
    assert _least_bounded(ends._replace(value=np.array([2, 2, 2.1, 2.1])), box) == 1.0
