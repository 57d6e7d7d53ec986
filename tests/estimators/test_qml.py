import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.optimize
import scipy.signal
import scipy.stats
import textbook
from numpy.testing import assert_allclose

import tsjax
from tsjax import QML, Affine, FitWarning, InputError, VasicekFamily


def densities(x, panel):
    kappa_q, b_q, kappa_p, theta_p, sigma, noise = x
    model = Affine.vasicek(
        kappa=kappa_q, theta=b_q / kappa_q, sigma=sigma, kappa_p=kappa_p, theta_p=theta_p
    )
    return tsjax.KalmanFilter().log_densities(model, panel, noise)


def test_the_estimate_is_the_maximum_that_scipy_finds(vasicek_fit, vasicek_panel):
    assert vasicek_fit.converged and vasicek_fit.warnings == ()
    rough = np.array([0.3, 0.02, 0.3, 0.05, 0.01, 1e-3])
    total = jax.jit(lambda u: -densities(rough * jnp.exp(u), vasicek_panel).sum())
    options = {"xatol": 1e-8, "fatol": 1e-9, "maxfev": 20_000, "initial_simplex": np.eye(7, 6) / 4}
    peer = scipy.optimize.minimize(total, np.zeros(6), method="Nelder-Mead", options=options)
    assert vasicek_fit.loglik == pytest.approx(-peer.fun, abs=1e-5)
    assert_allclose(vasicek_fit.params, rough * np.exp(peer.x), 1e-3)
    assert tsjax.loglik(vasicek_fit.model, vasicek_panel, vasicek_fit.noise_sd) == pytest.approx(
        vasicek_fit.loglik, abs=1e-8
    )
    assert vasicek_fit.aic == pytest.approx(12 + 2 * peer.fun)
    assert vasicek_fit.bic == pytest.approx(6 * np.log(240) + 2 * peer.fun)


@pytest.mark.compile_bound
def test_standard_errors_agree_with_exact_derivatives(vasicek_fit, vasicek_panel):
    x = vasicek_fit.params.to_numpy()
    bread = np.linalg.inv(-jax.jit(jax.hessian(lambda x: densities(x, vasicek_panel).sum()))(x))
    scores = textbook.differences(lambda x: densities(x, vasicek_panel), x, 1e-5 * x)
    sandwich = bread @ scores.T @ scores @ bread
    assert_allclose(vasicek_fit.with_covariance("hessian").se, np.sqrt(np.diag(bread)), 1e-4)
    plain = vasicek_fit.with_covariance("sandwich")
    assert_allclose(plain.se, np.sqrt(np.diag(sandwich)), 1e-4)
    slope = np.array([-x[1] / x[0] ** 2, 1 / x[0]])
    assert_allclose(
        plain.derived.loc["theta_q"],
        [x[1] / x[0], (slope @ sandwich[:2, :2] @ slope) ** 0.5],
        1e-4,
    )


@pytest.mark.slow
def test_intervals_cover_at_about_their_level(vasicek_fit, vasicek_panel):
    """Fifty replications of six parameters; benchmarks/families.py has the long version."""
    errors = []
    for key in jr.split(jr.key(1), 50):
        panel, _ = tsjax.simulate(
            vasicek_fit.model, 240, vasicek_panel.maturities, 1 / 12, vasicek_fit.noise_sd, key=key
        )
        result = tsjax.fit(VasicekFamily(), panel)
        assert result.converged
        errors.append((result.params - vasicek_fit.params) / result.se)
    assert 0.89 < np.mean(np.abs(errors) < 1.96) < 0.99


@pytest.mark.filterwarnings("ignore::tsjax.FitWarning")
def test_hac_errors_allow_for_noise_that_is_serially_correlated(vasicek_fit, vasicek_panel):
    model, maturities = vasicek_fit.model, vasicek_panel.maturities
    rng, estimates, sandwich, hac = np.random.default_rng(0), [], [], []
    for key in jr.split(jr.key(2), 40):
        clean, _ = tsjax.simulate(model, 240, maturities, 1 / 12, 0.0, key=key)
        noise = scipy.signal.lfilter([1], [1, -0.7], rng.normal(0, 5e-4, (240, 4)), axis=0)
        result = tsjax.fit(VasicekFamily(), tsjax.Panel(clean.yields + noise, maturities, 1 / 12))
        estimates.append(result.params["kappa_q"])
        sandwich.append(result.with_covariance("sandwich").se["kappa_q"])
        hac.append(result.with_covariance("hac").se["kappa_q"])
    assert np.mean(sandwich) < 0.6 * np.std(estimates) < np.mean(hac) < 1.4 * np.std(estimates)


@pytest.mark.compile_bound
def test_wald_and_likelihood_ratio_tests_agree_near_the_null(vasicek_fit, vasicek_panel):
    statistics = []
    for side in (-1, 1):  # averaging the two sides cancels the likelihood's skew
        value = vasicek_fit.params["kappa_q"] + 2 * side * vasicek_fit.se["kappa_q"]
        restricted = tsjax.fit(VasicekFamily().fix(kappa_q=value), vasicek_panel)
        assert restricted.params["kappa_q"] == value and np.isnan(restricted.se["kappa_q"])
        ratio = tsjax.likelihood_ratio(restricted, vasicek_fit)
        statistics.append(ratio.statistic)
    wald = vasicek_fit.with_covariance("hessian").wald(f"kappa_q = {value}")
    assert ratio.df == wald.df == 1
    assert np.mean(statistics) == pytest.approx(wald.statistic, rel=0.005)
    assert ratio.pvalue == pytest.approx(scipy.stats.chi2.sf(ratio.statistic, 1))
    with pytest.raises(InputError, match="must have fewer free parameters"):
        tsjax.likelihood_ratio(vasicek_fit, restricted)
    with pytest.raises(InputError, match="different panels"):
        tsjax.likelihood_ratio(
            restricted, tsjax.fit(VasicekFamily(), textbook.with_gaps(vasicek_panel, 0))
        )


def test_the_same_seed_gives_the_same_fit(vasicek_fit, vasicek_panel):
    lines = []
    assert tsjax.fit(VasicekFamily(), vasicek_panel, progress=lines.append).table.equals(
        vasicek_fit.table
    )
    assert f"{vasicek_fit.loglik:.2f}" in lines[-2]


def test_a_fit_cut_short_says_so_and_a_start_can_finish_it(vasicek_fit, vasicek_panel):
    brief = QML(starts=1, max_evaluations=8)
    with pytest.warns(FitWarning) as caught:
        result = tsjax.fit(VasicekFamily(), vasicek_panel, brief)
    assert not result.converged and "NO" in result.summary()
    assert str(caught[0].message) == result.warnings[0]
    assert "ran out of evaluations" in result.warnings[0]
    assert any(name in result.warnings[0] for name in result.params.index)
    resumed = tsjax.fit(VasicekFamily(), vasicek_panel, brief, initial=vasicek_fit.params)
    assert resumed.loglik == pytest.approx(vasicek_fit.loglik, abs=1e-5)


def test_a_parameter_on_its_bound_is_named_and_has_no_standard_error(vasicek_panel):
    with pytest.warns(FitWarning, match="On a bound: kappa_p = 3"):
        result = tsjax.fit(VasicekFamily().bound(kappa_p=(3, None)), vasicek_panel)
    assert result.converged and result.se.isna().tolist() == [
        False,
        False,
        True,
        False,
        False,
        False,
    ]
    with pytest.raises(InputError, match="no standard error for kappa_p"):
        result.wald("kappa_p = kappa_q")


def test_one_maturity_cannot_identify_the_level_under_q(vasicek_panel):
    yields = np.where(np.arange(4) == 1, vasicek_panel.yields, np.nan)
    with pytest.warns(FitWarning, match="Not identified: .*b_q"):
        result = tsjax.fit(VasicekFamily(), tsjax.Panel(yields, vasicek_panel.maturities, 1 / 12))
    assert np.isnan(result.se["b_q"]) and np.isfinite(result.se["kappa_p"])


def test_a_short_span_leaves_the_dynamics_weakly_identified(vasicek_panel):
    model = Affine.vasicek(kappa=0.2, theta=0.06, sigma=0.012)
    trend = model.yields(np.linspace(0.01, 0.2, 240)[:, None], vasicek_panel.maturities)
    noisy = trend + 5e-4 * jr.normal(jr.key(0), trend.shape)
    with pytest.warns(FitWarning) as caught:
        tsjax.fit(VasicekFamily(), tsjax.Panel(noisy, vasicek_panel.maturities, 1 / 260))
    text = " ".join(str(warning.message) for warning in caught)
    assert "Weakly identified: theta_p" in text and "Near a unit root" in text


@pytest.mark.parametrize(
    ("change", "family", "message"),
    [
        (lambda y: y[:7], VasicekFamily(), "Too few dates: the panel has 7"),
        (lambda y: y[:20], tsjax.GaussianFamily(3), "needs at least 24"),
        (lambda y: y, tsjax.GaussianFamily(5), "Fewer maturities than factors"),
        (lambda y: np.where([1, 1, 0, 0], y, np.nan), tsjax.CIRFamily(3), "yields at 2"),
        (lambda y: 100 * y, VasicekFamily(), "divide percent by 100"),
        (lambda y: 0 * y + 0.03, VasicekFamily(), "never change"),
        (lambda y: y, VasicekFamily, "expected a family"),
    ],
)
def test_unusable_input_is_refused(vasicek_panel, change, family, message):
    panel = tsjax.Panel(change(np.asarray(vasicek_panel.yields)), vasicek_panel.maturities, 1 / 12)
    with pytest.raises(InputError, match=message):
        tsjax.fit(family, panel)


def test_restrictions_that_allow_no_model_are_refused(vasicek_panel):
    with pytest.raises(InputError, match="No starting value"):
        tsjax.fit(VasicekFamily().bound(kappa_q=(None, -100)), vasicek_panel)
