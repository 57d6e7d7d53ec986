"""Rounding a panel's length up changes no result, and saves compiling for each new date."""

import dataclasses

import jax
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsjax
from tsjax.data import date_grid
from tsjax.measurement import Surveys, padding
from tsjax.measurement.simulation import simulate_like

pytestmark = [pytest.mark.compile_bound, pytest.mark.filterwarnings("ignore::tsjax.FitWarning")]

DATES, YEARS = date_grid("2000-01", 229, "monthly"), [0.25, 1, 5, 10]
VASICEK = tsjax.Affine.vasicek(kappa=0.2, theta=0.04, sigma=0.01, kappa_p=0.4, theta_p=0.03)
CIR = tsjax.Affine.cir(kappa=0.2, theta=0.06, sigma=0.05, kappa_p=0.5, theta_p=0.04)


def simulated(model=VASICEK):
    return tsjax.simulate(model, len(DATES), YEARS, 1 / 12, 8e-4, key=jr.key(0), dates=DATES)[0]


def with_surveys():
    frame = pd.DataFrame({"bill": 0.04}, DATES[1::3].shift(-10, "D"))
    block = Surveys.from_frame(frame, 0.003, maturities=(0.25,), starts=(1.0,), ends=(1.0,))
    return jax.device_get(
        simulate_like(VASICEK, 8e-4, simulated().with_blocks(block), jr.key(1))[0]
    )


def with_gaps():
    frame = simulated().to_frame()
    frame.iloc[[0, 50, -2, -1]] = frame.iloc[-9:, 0] = np.nan
    return tsjax.Panel(frame, YEARS, 1 / 12, DATES)


def with_a_floor():
    floor = pd.Series([0.0, 0.01], DATES[[0, 100]])
    panel = simulated()._with(yields=np.maximum(simulated().yields, 0.015))
    return panel.with_lower_bound(floor)


def slow(*case, id):
    return pytest.param(*case, id=id, marks=pytest.mark.slow)


FAMILY, QML = tsjax.VasicekFamily(), tsjax.QML()
CASES = [
    pytest.param(FAMILY, with_gaps, QML, id="gaps"),
    slow(FAMILY, with_surveys, QML, id="surveys"),
    slow(tsjax.VasicekFamily(noise="ar1"), simulated, QML, id="ar1"),
    slow(FAMILY, simulated, tsjax.QML(filter=tsjax.filters.ExactYields("1Y")), id="exact"),
    slow(tsjax.CIRFamily(), lambda: simulated(CIR), QML, id="cir"),
    slow(tsjax.ShadowFamily(1), with_a_floor, QML, id="shadow"),
    slow(tsjax.QuadraticFamily(1), lambda: simulated(CIR), QML, id="quadratic"),
    slow(tsjax.GaussianFamily(1), simulated, tsjax.JSZ(), id="jsz"),
    slow(FAMILY, simulated, tsjax.GMM(), id="gmm"),
]


def answers(result):
    figures = [value for value in result.statistics().values() if isinstance(value, float)]
    bands = result.term_premium_bands().to_numpy()
    return figures, result.params, result.fitted(), result.term_premia(), *result.smoothed, bands


@pytest.mark.parametrize(("family", "make", "estimator"), CASES)
def test_padding_changes_no_result(monkeypatch, family, make, estimator):
    panel = make()
    assert len(estimator.padded(panel).yields) == 240
    longer = tsjax.fit(family, panel, estimator)
    theirs = answers(longer)
    monkeypatch.setattr(padding, "_SIZES", 10**9)
    monkeypatch.setattr(padding, "_LEAST_STEP", 1)
    assert len(estimator.padded(panel).yields) == 229
    plain = tsjax.fit(family, panel, estimator)
    assert plain.converged and plain.warnings == longer.warnings
    for one, other in zip(answers(plain), theirs, strict=True):
        assert_allclose(one, other, rtol=1e-9, atol=1e-9)
    for kind, cov in plain.covariances.items():
        assert_allclose(np.diag(cov) ** 0.5, np.diag(longer.covariances[kind]) ** 0.5, 1e-9, 1e-9)


def test_one_more_date_compiles_nothing():
    panel, compiled = with_gaps(), []

    def note(event, _, **facts):
        compiled.extend([facts] * event.endswith("jaxpr_to_mlir_module_duration"))

    first = tsjax.fit(FAMILY, panel.select(end=DATES[-5]))
    answers(first.apply(panel.select(end=DATES[-4])))
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        answers(tsjax.fit(FAMILY, panel)), answers(first.apply(panel))
        assert not compiled
        first.apply(panel.select(end=DATES[40]))
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def test_there_are_few_lengths_and_little_waste():
    counts = np.arange(128, 20_000)
    sizes = np.array([padding.rounded(int(count)) for count in counts])
    assert len(set(sizes)) < 60 and np.all((counts <= sizes) & (sizes <= 9 / 8 * counts))
    assert all(padding.rounded(int(size)) == size for size in set(sizes))


def test_a_users_block_or_filter_and_particles_see_the_panel_itself():
    class Block(Surveys):
        pass

    class Filter(tsjax.filters.KalmanFilter):
        pass

    panel = with_surveys()
    (ours,), longer = panel.blocks, padding.padded(panel)
    assert (len(longer.yields), len(longer.blocks[0].days), len(ours.days)) == (240, 80, 76)
    own = Block(**{field.name: getattr(ours, field.name) for field in dataclasses.fields(ours)})
    assert len(padding.padded(panel.with_blocks(own)).yields) == 229
    for filter in (Filter(), tsjax.filters.ParticleFilter()):
        assert padding.padded(panel, filter) is panel
