import jax
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import quadratic_textbook as textbook
from numpy.testing import assert_allclose
from scipy import stats

import tsjax
from tsjax._numerics.bessel import noncentral_chisquare_log_density
from tsjax.filters.truncation import place
from tsjax.models.boundary import Boundary

NOISE = 4e-3
TWISTED, BOOTSTRAP = tsjax.ParticleFilter(200), tsjax.BootstrapFilter(200)
FILTERS = [TWISTED, BOOTSTRAP, tsjax.CentralDifferenceParticleFilter(200)]
KEYS = list(jr.split(jr.key(0), 300))


def logliks(filter, model, panel, noise, runs=300):
    runs = (filter.run(model, panel, noise, key) for key in KEYS[:runs])
    return np.array([np.sum(np.asarray(run.log_densities)) for run in runs])


def assert_unbiased(values, exact, slack=1e-6):
    """Of the likelihood itself, to a precision that would show a bias of a fifth."""
    ratios = np.exp(values - exact)
    error = ratios.std() / len(ratios) ** 0.5
    assert error < 0.05
    assert abs(ratios.mean() - 1) < 4 * error + slack


@pytest.mark.parametrize("filter", FILTERS, ids=lambda filter: type(filter).__name__)
@pytest.mark.parametrize(
    "model", [textbook.linear(), textbook.one_factor()], ids=["linear", "bent"]
)
def test_the_likelihood_is_unbiased(filter, model):
    panel = textbook.small_panel(model, NOISE)
    exact = textbook.quadratic_on_a_grid(model, panel, NOISE)[0].sum()
    if not np.any(model.psi):
        assert_allclose(tsjax.loglik(model, panel, NOISE), exact)  # the Kalman filter's
    assert_unbiased(logliks(filter, model, panel, NOISE), exact)


@pytest.mark.compile_bound
def test_on_a_gaussian_affine_model_the_look_ahead_leaves_no_variance(vasicek_panel):
    model = tsjax.Affine.vasicek(kappa=0.2, theta=0.06, sigma=0.012, kappa_p=0.5, theta_p=0.04)
    found = tsjax.loglik(model, vasicek_panel, 8e-4, filter=TWISTED, key=KEYS[0])
    assert_allclose(found, tsjax.loglik(model, vasicek_panel, 8e-4), rtol=1e-12)


@pytest.mark.slow
def test_the_factors_match_the_exact_ones():
    model = textbook.one_factor()
    panel = textbook.small_panel(model, NOISE)
    _, *exact = textbook.quadratic_on_a_grid(model, panel, NOISE)
    filter = tsjax.ParticleFilter(400)  # the factor nears zero, where its law has two modes
    runs = [jax.device_get(filter.states(model, panel, NOISE, key)) for key in KEYS[:60]]
    for i, (mean, variance) in enumerate(exact):
        means = np.mean([run[i].mean[:, 0] for run in runs], axis=0)
        assert np.max(np.abs(means - mean) / variance**0.5) < 0.15
        assert_allclose(np.mean([run[i].cov[:, 0, 0] for run in runs], axis=0), variance, rtol=0.25)


def test_each_dates_density_is_given_the_earlier_dates_only():
    model = textbook.one_factor()
    panel = textbook.small_panel(model, NOISE)
    exact = textbook.quadratic_on_a_grid(model, panel, NOISE)[0]
    blind, ahead = (
        np.mean([filter.log_densities(model, panel, NOISE, key) for key in KEYS[:50]], axis=0)
        for filter in (BOOTSTRAP, TWISTED)
    )
    assert_allclose(blind, exact, atol=0.15)
    # Looking ahead starves a mode that later yields rule out, so its split is rough on such dates.
    assert np.median(np.abs(ahead - exact)) < 0.02


@pytest.mark.parametrize("theta", [0.04, 0.008], ids=["feller", "reaches zero"])
def test_a_square_root_model_gets_its_exact_likelihood(theta):
    model, rng = tsjax.Affine.cir(kappa=0.5, theta=theta, sigma=0.15), np.random.default_rng(0)
    unit, path = 0.15**2 * -np.expm1(-0.5 / 4) / 2, [theta]
    for _ in range(29):
        centrality = np.exp(-0.5 / 4) * path[-1] / unit
        path.append(unit * rng.noncentral_chisquare(2 * theta / 0.15**2, centrality))
    curves = rng.normal(model.yields(np.array(path)[:, None], [1.0, 5.0]), 1e-3)
    panel = tsjax.Panel(curves, [1.0, 5.0], 0.25)
    exact = textbook.cir_on_a_grid(model, panel, 1e-3, top=max(path) + 0.01)[0].sum()
    assert_unbiased(logliks(TWISTED, model, panel, 1e-3, 100), exact, slack=0.02)  # for the grid


@pytest.mark.compile_bound
def test_the_chi_square_density_matches_scipy():
    df, centrality, z = np.meshgrid([0.1, 1, 3, 33, 400], [0, 1, 15, 17, 3e4], [0.1, 0.9, 1.2])
    x = z * (df + centrality)
    found = jax.jit(noncentral_chisquare_log_density)(x, df, centrality)
    assert_allclose(found, stats.ncx2.logpdf(x, df, centrality), atol=1e-6, rtol=1e-9)


@pytest.mark.parametrize("centre", [[0.5, -0.3], [-30.0, 1.0]], ids=["near", "far outside"])
@pytest.mark.compile_bound
def test_proposals_stay_inside_slanted_walls_and_have_the_density_they_claim(centre):
    normal, root = np.array([[1.0, 0.2], [-0.5, 1.0]]), np.array([[1.0, 0.0], [0.6, 0.8]])
    walls = Boundary(np.ones(2, bool), np.zeros(2), normal, np.linalg.inv(normal))
    z = np.random.default_rng(0).normal(size=(200, 2))
    xs, logs, slopes = _placed(z, np.array(centre), root, walls)
    assert np.min(xs @ normal.T) > 0
    assert_allclose(
        logs, stats.norm.logpdf(z).sum(axis=1) - np.linalg.slogdet(slopes)[1], atol=1e-6
    )


@jax.jit
def _placed(zs, mean, root, walls):
    def one(z):
        return place(z, mean, root, walls, np.ones(2))

    return jax.vmap(lambda z: (*one(z), jax.jacfwd(one)(z)[0]))(zs)


def test_a_collapse_is_reported_and_is_never_nan():
    model = textbook.one_factor()
    panel = textbook.small_panel(model, NOISE)
    with pytest.warns(tsjax.FitWarning, match="about one particle on .* of 40 dates, first at 200"):
        assert np.isfinite(tsjax.loglik(model, panel, 1e-5, filter=BOOTSTRAP, key=KEYS[0]))

    impossible = np.array(panel.yields)
    impossible[3, 0] = 1e160  # whose squared error overflows
    panel = tsjax.Panel(impossible, panel.maturities, panel.dt, panel.dates)
    run = BOOTSTRAP.run(model, panel, NOISE, KEYS[0])
    assert run.loglik == -np.inf and np.flatnonzero(run.ess == 0).tolist() == [3]
    with pytest.raises(tsjax.InputError, match="collapsed at date 2000-12-31"):
        tsjax.loglik(model, panel, NOISE, filter=BOOTSTRAP, key=KEYS[0])


def test_bad_settings_are_refused():
    model = textbook.one_factor()
    panel = textbook.small_panel(model, NOISE)
    for message, attempt in {
        "pass key": lambda: tsjax.loglik(model, panel, NOISE, filter=TWISTED),
        "stationary": lambda: tsjax.loglik(
            textbook.one_factor(f1=9.0), panel, NOISE, filter=TWISTED, key=KEYS[0]
        ),
        "particles must be": lambda: tsjax.ParticleFilter(particles=1),
        "gamma must be": lambda: tsjax.CentralDifferenceParticleFilter(gamma=0.0),
        "not smooth": lambda: tsjax.QML(filter=TWISTED),
    }.items():
        with pytest.raises(tsjax.InputError, match=message):
            attempt()


@pytest.mark.slow
def test_at_the_papers_estimates_it_centres_on_the_exact_likelihood(real_data):
    frame = pd.read_csv(real_data / "panels/us_quarterly_1962_2012.csv", index_col=0)
    panel = tsjax.Panel.from_frame(frame, "percent", dt=0.25)
    model, noise = textbook.paper_model()
    values = logliks(TWISTED, model, panel, noise, 100) + textbook.TO_PERCENT
    assert values.std() < 0.2
    assert_unbiased(values, -486.9511, slack=1e-3)
