"""A particle chain on a linear model, against the exact posterior by quadrature."""

import dataclasses

import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import quadratic_textbook as textbook
from scipy import special, stats

import tsjax
from tsjax.families.space import ParameterSpace
from tsjax.mcmc.log_posterior import LogPosterior
from tsjax.priors import Flat, Uniform
from tsjax.priors.curve import MeanCurve
from tsjax.priors.prior import Prior

PANEL = textbook.small_panel(textbook.linear(), 4e-3)
FAMILY = tsjax.QuadraticFamily(1, linear=True).fix(phi=0.04, sigma=0.001, f0=-0.15, f1=-40.0)
BOX = np.array([[0.0, 0.02], [0.002, 0.007]])  # for alpha and noise_sd


def exact_logliks(alpha, noise_sd):
    """A Kalman filter that takes one yield at a time, for arrays of parameters."""
    base = textbook.linear(alpha=0.0)
    drift, flow, shocks, mean, variance = (a.item() for a in textbook.under_p(base))
    zero, one = textbook.yields(base, np.array([[0.0], [1.0]]), PANEL.maturities)
    total = 0.0
    for row in np.asarray(PANEL.yields):
        for y, intercept, slope in np.column_stack([row, zero, one - zero])[~np.isnan(row)]:
            error = y - intercept - 4 * alpha - slope * mean
            spread = slope**2 * variance + noise_sd**2
            total = total + stats.norm.logpdf(error, scale=spread**0.5)
            mean, variance = (
                mean + slope * variance * error / spread,
                variance * noise_sd**2 / spread,
            )
        mean, variance = drift + flow * mean, flow**2 * variance + shocks
    return total


@pytest.fixture(scope="module")
def exact():
    """Midpoints of the half of `BOX` that the prior on the mean curve allows, and their logliks."""
    cells = (np.arange(200) + 0.5) / 200
    grid = np.meshgrid(0.01 * cells, BOX[1, 0] + np.ptp(BOX[1]) * cells)
    return np.reshape(grid, (2, -1)), exact_logliks(*grid).ravel()


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    half = textbook.linear(alpha=0.01)
    top = textbook.yields(half, textbook.under_p(half)[3], PANEL.maturities).max()
    priors = {"alpha": Uniform(*BOX[0]), "noise_sd": Uniform(*BOX[1])}
    estimator = tsjax.PMCMC(
        priors=priors | {"model": MeanCurve(-1, top, rising=False)},
        chains=2,
        draws=3000,
        warmup=300,
        filter=tsjax.BootstrapFilter(100),
        checkpoint=tmp_path_factory.mktemp("pmcmc") / "chains.npz",
    )
    return tsjax.fit(FAMILY, PANEL, estimator), estimator


@pytest.mark.slow
def test_the_particle_chain_has_the_exact_posterior(fitted, exact):
    (result, _), (points, logliks) = fitted, exact
    assert result.converged and 0.3 < result.loglik_variance < 3
    weights = special.softmax(logliks)
    mean, table = points @ weights, result.table.loc[["alpha", "noise_sd"]]
    sd = np.sqrt(points**2 @ weights - mean**2)
    assert np.all(np.abs(table["estimate"] - mean) < 4 * sd / table["ess"] ** 0.5)
    np.testing.assert_allclose(table["se"], sd, rtol=0.12)
    assert table["geweke"].abs().max() == result.statistics()["max_geweke"] < 4


@pytest.mark.slow
def test_the_evidence_is_the_exact_integral(fitted, exact):
    found, logliks = tsjax.evidence(fitted[0], draws=3000), exact[1]
    integral = special.logsumexp(logliks) - np.log(logliks.size)
    assert abs(found.log_evidence - integral) < 4 * found.se < 0.3
    assert found.harmonic[0.9] == pytest.approx(integral, abs=0.25)
    mean_likelihood = special.logsumexp(2 * logliks) - special.logsumexp(logliks)
    assert found.log_mean_likelihood == pytest.approx(mean_likelihood, abs=0.15)


@pytest.mark.slow
def test_a_wider_prior_loses_by_its_width(fitted):
    result = fitted[0]
    wide = dataclasses.replace(result, priors=result.priors | {"noise_sd": Uniform(0.002, 0.052)})
    factor = tsjax.bayes_factor(result, wide, draws=3000)
    assert factor.log_factor == pytest.approx(np.log(10), abs=4 * factor.se)
    assert abs(factor.log_posterior_factor) < 0.1


@pytest.mark.filterwarnings("error::tsjax.FitWarning")
@pytest.mark.slow
def test_a_flat_prior_is_said_to_make_the_evidence_arbitrary(fitted):
    flat = dataclasses.replace(fitted[0], priors=fitted[0].priors | {"alpha": Flat()})
    with pytest.raises(tsjax.FitWarning, match="arbitrary"):
        tsjax.evidence(flat)


@pytest.mark.slow
def test_comparisons_need_posteriors_of_one_panel(fitted, vasicek_fit, vasicek_panel):
    with pytest.raises(tsjax.InputError, match="not a QMLResult"):
        tsjax.evidence(vasicek_fit)
    with pytest.raises(tsjax.InputError, match="different panels"):
        tsjax.bayes_factor(fitted[0], dataclasses.replace(fitted[0], panel=vasicek_panel))


@pytest.mark.slow
def test_a_run_resumes_from_its_checkpoint_and_loads_whole(fitted, tmp_path):
    result, estimator = fitted
    lines = []
    again = tsjax.fit(FAMILY, PANEL, estimator, progress=lines.append)
    assert not any(line.startswith(("Warming", "Sampling")) for line in lines)
    np.testing.assert_array_equal(again.draws, result.draws)

    result.save(tmp_path)
    loaded = tsjax.load(tmp_path)
    assert loaded.filter == result.filter and loaded.statistics() == result.statistics()
    pd.testing.assert_frame_equal(loaded.table, result.table)
    assert loaded.parameter_draws()[0].alpha.std() == pytest.approx(result.se["alpha"], rel=0.2)


@pytest.mark.slow
@pytest.mark.compile_bound
def test_particles_are_added_until_the_variance_is_on_target():
    panel = textbook.small_panel(textbook.one_factor(), 4e-3)
    family = tsjax.QuadraticFamily(1).fix(phi=0.04, mu=0.11, sigma=0.012, f1=-2.0, alpha=1e-4)
    quasi = LogPosterior(Prior(ParameterSpace(family, panel), panel))
    probes = np.tile(quasi.coordinates.unconstrain(np.array([-0.15, 4e-3])), (12, 1))
    tuned, variance = tsjax.PMCMC(variance=0.03)._tuned(quasi, probes, jr.key(0), lambda _: None)
    assert tuned.filter.particles > 16 and 0.003 < variance <= 0.03


@pytest.mark.parametrize(
    "settings",
    [
        {"draws": 3},
        {"particles": 1},
        {"variance": 0},
        {"filter": "bootstrap"},
        {"particles": 20, "filter": tsjax.ParticleFilter()},
    ],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(tsjax.InputError, match=next(iter(settings))):
        tsjax.PMCMC(**settings)
