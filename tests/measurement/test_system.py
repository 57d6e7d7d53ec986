"""Likelihoods and factors under the whole measurement equation, against textbook versions."""

import dataclasses

import dense
import jax
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import shadow_references
import textbook
from numpy.testing import assert_allclose

import tsjax
from tsjax import InputError, Noise
from tsjax.analysis.bands import draw_paths
from tsjax.analysis.ensemble import pick, stack_of_one
from tsjax.data import date_grid
from tsjax.measurement import Surveys, bind
from tsjax.measurement.simulation import simulate_like
from tsjax.measurement.system import readings

pytestmark = pytest.mark.compile_bound

DATES = date_grid("2000-01", 36, "monthly")
SPANS = {"point": (0.25, 1.0, 1.0), "quarter": (2.0, 1.5, 1.75), "decade": (0.25, 0.5, 10.0)}
SD, SURVEY_SD = np.array([1e-3, 5e-4, 2e-3]), np.array([0.002, 0.003, 0.005])
COLUMNS = ["date", "label", "maturity", "from", "to", "value"]
MODEL = textbook.random_model(0, 0, d=2)


def surveys(dates, noise_sd=SURVEY_SD, spans=SPANS):
    rng = np.random.default_rng(0)
    rows = [
        (date, label, *span, 0.015 + 0.005 * rng.normal())
        for label, span in spans.items()
        for date in dates[:: 2 if label == "decade" else 1]
    ]
    return Surveys._of(pd.DataFrame(rows, columns=COLUMNS), noise_sd)


@pytest.fixture(scope="module")
def curve():
    panel, _ = tsjax.simulate(MODEL, 36, [0.25, 2, 10], 1 / 12, SD, key=jr.key(0), dates=DATES)
    yields = np.array(textbook.with_gaps(panel, 0).yields)
    yields[0] = panel.yields[0]
    return tsjax.Panel(yields, panel.maturities, panel.dt, DATES)


def by_hand(panel, block, wait, rho):
    """Each survey is `wait` days before a month's end."""
    rows = [
        dense.forecast_row(MODEL, m, a - wait / 365.25, b - wait / 365.25)
        for m, a, b in SPANS.values()
    ]
    intercept, slopes = textbook.loadings(MODEL, panel.maturities)
    frame = block.to_frame().shift(wait, freq="D").reindex(DATES)
    values = np.hstack([panel.yields, frame[list(SPANS)]])
    loadings = np.r_[intercept, [a for a, _ in rows]], np.vstack([slopes, [b for _, b in rows]])
    return dense.solve(MODEL, 1 / 12, values, *loadings, np.r_[SD, SURVEY_SD], [rho] * 3 + [0] * 3)


@pytest.mark.parametrize(
    ("filter", "rho", "wait"),
    [
        (tsjax.KalmanFilter(), None, 0),
        (tsjax.KalmanFilter(), None, 12),
        (tsjax.KalmanFilter(), 0.8, 12),
        (tsjax.KalmanFilter(), -0.3, 0),
        (tsjax.CentralDifferenceFilter(), None, 12),
    ],
)
def test_surveys_and_persistent_errors_match_one_dense_normal(curve, filter, rho, wait):
    block = surveys(DATES[1::3].shift(-wait, "D"))
    panel, noise = curve.with_blocks(block), Noise(SD, rho)
    loglik, mean, cov = by_hand(curve, block, wait, rho or 0.0)
    assert_allclose(tsjax.loglik(MODEL, panel, noise, filter=filter), loglik, atol=1e-6)
    smoothed = filter.states(MODEL, panel, noise)[1]
    assert_allclose(smoothed.mean, mean, atol=1e-7)
    assert_allclose(smoothed.cov, cov, atol=1e-8)


@pytest.mark.parametrize("rho", [None, 0.8])
def test_gradients_match_differences(curve, rho):
    panel = curve.with_blocks(surveys(DATES[1::3]))

    def loglik(x):
        model = _moved(x)
        return tsjax.loglik(model, panel, Noise(SD, rho and x[2], {"decade": x[3]}))

    x = np.array([1.0, 1.0, 0.8, 0.004])
    wanted = textbook.differences(jax.jit(loglik), x, 1e-5 * x)
    assert_allclose(jax.jit(jax.grad(loglik))(x), wanted, rtol=1e-5)


def _moved(x):
    changes = {"kappa_p": x[0] * MODEL.kappa_p, "kappa_q": x[1] * MODEL.kappa_q}
    return tsjax.Affine(**(textbook.arrays(MODEL) | changes | {"s1": None}))


def test_persistent_errors_with_no_autocorrelation_are_white_for_square_root_factors_too():
    model = tsjax.Affine.cir(kappa=0.3, theta=0.04, sigma=0.08)
    panel, _ = tsjax.simulate(model, 60, [1, 5], 1 / 12, 1e-3, key=jr.key(0))
    white = tsjax.loglik(model, panel, 1e-3)
    assert_allclose(tsjax.loglik(model, panel, Noise(1e-3, 0.0)), white, rtol=1e-10)


def test_simulated_errors_have_their_size_and_autocorrelation():
    panel, factors = tsjax.simulate(MODEL, 20_000, [1, 5], 1 / 12, Noise(1e-3, 0.8), key=jr.key(0))
    errors = pd.DataFrame(np.asarray(panel.yields - MODEL.yields(factors, [1, 5])))
    assert_allclose(errors.std(), 1e-3, rtol=0.04)
    assert_allclose(errors.apply(pd.Series.autocorr), 0.8, atol=0.015)


def test_paths_under_persistent_errors_have_the_smoothed_distribution(curve):
    block, noise = surveys(DATES[1::3]), Noise(SD, np.array(0.8))
    models, noises = pick(stack_of_one((MODEL, noise)), np.zeros(2000, int))
    paths = draw_paths(models, noises, curve.with_blocks(block), None, jr.key(0))
    _, mean, cov = by_hand(curve, block, 0, 0.8)
    sd = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    assert np.abs((paths.mean(axis=0) - mean) / sd).max() < 4 / 2000**0.5
    assert_allclose(paths.std(axis=0), sd, rtol=0.07)


def test_a_reading_informs_the_first_date_that_is_not_before_it(curve):
    dates = pd.to_datetime(
        ["1999-06-30", "2000-02-01", "2000-02-20", "2000-04-30", "2000-05-01", "2004-01-31"]
    )
    block = surveys(dates, 0.003, {"point": SPANS["point"]})
    (values,) = readings(curve.with_blocks(block))
    placed = pd.Series(values[:, 0], DATES).dropna()
    assert placed.index.strftime("%m-%d").tolist() == ["02-29", "04-30", "05-31"]
    assert placed.tolist() == block.to_frame()["point"].iloc[2:5].tolist()


def test_dates_that_only_pad_the_yields_read_no_surveys(curve):
    whole = curve.with_blocks(surveys(DATES[1::3]))
    yields = np.array(curve.yields)
    yields[20:] = np.nan
    padded = tsjax.Panel(yields, curve.maturities, curve.dt, DATES).with_blocks(*whole.blocks)
    short = tsjax.loglik(MODEL, whole.select(end=DATES[19]), SD)
    assert_allclose(tsjax.loglik(MODEL, padded, SD), short, rtol=1e-12)
    assert abs(short - tsjax.loglik(MODEL, curve.select(end=DATES[19]), SD)) > 1


def test_the_default_noise_gives_a_year_of_surveys_one_weight_however_they_are_cut():
    def weight(every, horizons):
        spans = {f"h{i}": (0.25, i / 4, i / 4) for i in range(1, horizons + 1)}
        return np.sum(surveys(DATES[::every], None, spans).noise_sd ** -2.0) / every

    assert_allclose([weight(1, 1), weight(1, 6), weight(3, 4)], weight(3, 1), rtol=0.02)
    # Forecasts of each year's end have twelve horizons, and each comes round once a year.
    rows = [(date, f"m{date.month}", 0.25, *[1 - date.month / 12] * 2, 0.02) for date in DATES]
    block = Surveys._of(pd.DataFrame(rows, columns=COLUMNS))
    assert_allclose(block.noise_sd**-2.0, weight(1, 1))


def test_bill_forecasts_near_zero_under_a_steep_curve_are_believed():
    steep = tsjax.Panel(np.tile([0.0005, 0.04], (36, 1)), [0.25, 30], 1 / 12, DATES)
    block = _scaled(surveys(DATES[1::3]), 0.03)
    assert np.nanmax(block.values) < 0.001 and steep.with_blocks(block).blocks[0] is block


SHADOW = tsjax.Shadow(
    tsjax.Affine.vasicek(kappa=0.15, theta=0.04, sigma=0.012, kappa_p=0.4, theta_p=0.02), 0.001
)


def test_a_shadow_models_forecasts_match_quadrature_over_later_factors(curve):
    spans = SPANS | {"long": (10.0, 0.0, 5.0)}
    block = surveys(DATES[1::3], 0.003, spans)
    found = bind(SHADOW, SD, curve.with_blocks(block)).space.yields(np.array([-0.01]))[3:]
    z, weights = np.polynomial.hermite_e.hermegauss(120)
    for label, value in zip(block.labels, found, strict=True):
        maturity, start, end = spans[label]
        horizons = start + (end - start) * (np.arange(200) + 0.5) / 200
        moves = [shadow_references.transition(SHADOW, "p", years) for years in horizons]
        later = np.array([a - 0.01 * b[0] + z * cov[0] ** 0.5 for a, b, cov in moves])
        wanted = np.mean(SHADOW.yields(later[..., None], [maturity])[..., 0] @ weights)
        assert_allclose(value, wanted / weights.sum(), atol=1e-5)


@pytest.mark.parametrize("filter", [None, tsjax.CentralDifferenceFilter()])
def test_each_date_is_priced_with_its_own_bound(filter):
    """With quick reversion the dates are independent, so the likelihood is a sum over floors."""
    gaussian = tsjax.Affine.vasicek(
        kappa=0.15, theta=0.04, sigma=0.012, kappa_p=400, theta_p=-0.002
    )
    steps = pd.Series([0.0, -0.004], pd.to_datetime(["1999-01-01", "2001-07-15"]))
    template = tsjax.Panel(np.zeros((36, 3)), [0.25, 2, 10], 1 / 12, DATES).with_lower_bound(steps)
    model = tsjax.Shadow(gaussian, 0.001)
    panel, _ = simulate_like(model, 3e-4, template, jr.key(0))
    plain = panel.with_lower_bound(None)
    parts = {0.001: plain.select(end="2001-06"), -0.003: plain.select(start="2001-07")}
    wanted = sum(
        tsjax.loglik(tsjax.Shadow(gaussian, bound), part, 3e-4, filter=filter)
        for bound, part in parts.items()
    )
    assert_allclose(tsjax.loglik(model, panel, 3e-4, filter=filter), wanted, atol=1e-3)
    assert tsjax.loglik(model, plain, 3e-4, filter=filter) < wanted - 100


class Squared(tsjax.AbstractBlock):
    def observe(self, model, x):
        return model.short_rate(x) ** 2


class YieldsOnly(tsjax.KalmanFilter):
    def log_densities(self, model, panel, noise_sd, key=None):
        return super().log_densities(model, panel.with_blocks(), noise_sd)


def test_nothing_is_left_out_in_silence(curve):
    panel, floor = curve.with_blocks(surveys(DATES[1::3])), pd.Series(0.0, DATES)
    squared = Squared.from_frame(pd.DataFrame({"square": 1e-4}, DATES), 1e-4)
    particles = {"filter": tsjax.ParticleFilter(), "key": jr.key(0)}
    for message, model, data, noise, options in [
        ("reads only yields", MODEL, panel, SD, {"filter": YieldsOnly()}),
        ("reads only yields", MODEL, panel, SD, particles),
        ("need the Kalman filter", MODEL, curve, Noise(SD, 0.5), particles),
        ("need the Kalman filter", SHADOW, curve, Noise(SD, 0.5), {}),
        ("is for a shadow-rate model", MODEL, curve.with_lower_bound(floor), SD, {}),
        ("linear in the factors", MODEL, curve.with_blocks(squared), SD, {}),
        ("which no block has", MODEL, curve, Noise(SD, None, {"point": 0.01}), {}),
        ("between -1 and 1", MODEL, curve, Noise(SD, 1.5), {}),
    ]:
        with pytest.raises(InputError, match=message):
            tsjax.loglik(model, data, noise, **options)
    with pytest.raises(InputError, match="reads only yields"):
        tsjax.ParticleFilter().states(MODEL, panel, SD, jr.key(0))


def test_blocks_and_bounds_that_do_not_suit_the_panel_are_refused(curve):
    block, undated = surveys(DATES[1::3]), tsjax.Panel(curve.yields, curve.maturities, 1 / 12)
    high = tsjax.Panel(curve.yields + 0.04, curve.maturities, 1 / 12, DATES)
    for message, attempt in {
        "No reading of point": lambda: curve.with_blocks(surveys(DATES.shift(40, "ME"))),
        "reach .* Check the units": lambda: curve.with_blocks(_scaled(block, 100)),
        "Check the units": lambda: high.with_blocks(_scaled(block, 0.01)),
        "Two series are called": lambda: curve.with_blocks(block, block),
        "without dates": lambda: undated.with_blocks(block),
        "Expected a block": lambda: curve.with_blocks(block.to_frame()),
        "such as 0.005 for 50 bp": lambda: surveys(DATES, 50),
        "one for each of the 3": lambda: surveys(DATES, [0.01, 0.01]),
        "no value on or before": lambda: curve.with_lower_bound(pd.Series(0.0, DATES[3:])),
        "is in decimals": lambda: curve.with_lower_bound(pd.Series(-0.5, DATES)),
    }.items():
        with pytest.raises(InputError, match=message):
            attempt()


def _scaled(block, by):
    return dataclasses.replace(block, values=by * block.values)
