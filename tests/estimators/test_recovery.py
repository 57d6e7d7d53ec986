"""Whole fits from the data's own starting values. benchmarks/families.py runs every family.

Simulated panels have the shape of the real ones, so that both share one compilation.
"""

import jax.random as jr
import numpy as np
import pytest
import scipy.stats
import textbook

import tsjax
from tsjax import AffineFamily, CIRFamily, GaussianFamily, VasicekFamily

MONTHS = np.array([1, 2, 3, 4, 5, 6, 9, 12, 24, 36, 60, 84, 120, 180, 240])
FAMILIES = [VasicekFamily(noise="maturity")]
FAMILIES += [
    pytest.param(family, marks=pytest.mark.slow)
    for family in (GaussianFamily(3), CIRFamily(2), AffineFamily(2, 1))
]

pytestmark = pytest.mark.filterwarnings("ignore::tsjax.FitWarning")


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
class TestFamily:
    def test_recovers_its_own_parameters(self, family):
        truth, noise = family.example(), 5e-4
        model = family.build(truth)
        panel, _ = tsjax.simulate(model, 531, MONTHS / 12, 1 / 12, noise, key=jr.key(0))
        panel = textbook.with_gaps(panel, 0)
        result = tsjax.fit(family, panel)
        assert result.converged

        ratio = 2 * (result.loglik - tsjax.loglik(model, panel, noise))
        assert 0 < ratio < scipy.stats.chi2.ppf(0.999, result.free_parameters)
        true = {name: noise for name in result.params.index}
        for parameter in family.parameters():
            true |= zip(parameter.entry_names(), np.ravel(truth[parameter.name]), strict=True)
        errors = (result.params - [true[name] for name in result.params.index]) / result.se
        assert (errors.abs() < 4).all(), errors

    def test_fits_the_mcculloch_kwon_panel(self, family, real_data):
        panel = tsjax.read_yields(real_data / "panels" / "mcculloch_kwon_monthly.csv")
        assert np.isnan(panel.yields).any()
        result = tsjax.fit(family, panel)
        assert result.converged and result.fitted().notna().all(axis=None)
        assert (result.residuals().std() < panel.to_frame().std()).all()


@pytest.mark.slow
def test_the_gaussian_model_passes_the_best_known_fit_with_real_roots(real_data):
    panel = tsjax.read_yields(real_data / "panels" / "h15_weekly_2001_2013.csv")
    result = tsjax.fit(AffineFamily(3, 0), panel)
    assert result.converged and result.loglik == pytest.approx(34150.00, abs=0.005)
    assert np.iscomplex(np.linalg.eigvals(result.model.kappa_q)).any()
    total, _ = textbook.kalman(result.model, panel, result.noise_sd)
    assert result.loglik == pytest.approx(total, abs=1e-4)


@pytest.mark.slow
def test_a1_3_reaches_the_optimum_that_every_seed_of_the_benchmark_finds(real_data):
    panel = tsjax.read_yields(real_data / "panels" / "h15_weekly_2001_2013.csv")
    result = tsjax.fit(AffineFamily(3, 1), panel)
    assert result.converged and result.loglik == pytest.approx(34510.17, abs=0.005)
