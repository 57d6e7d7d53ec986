import dataclasses
import json

import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import shadow_references as slow
from numpy.testing import assert_allclose
from scipy.stats import norm

import tsjax
from tsjax import ShadowFamily
from tsjax.data import date_grid
from tsjax.families.space import ParameterSpace
from tsjax.filters import IteratedSigmaPointFilter
from tsjax.priors.prior import Prior
from tsjax.results.cautions import about_model

pytestmark = [pytest.mark.compile_bound, pytest.mark.filterwarnings("ignore::tsjax.FitWarning")]

FAMILY, NOISE, GRID = ShadowFamily(1), 5e-4, np.linspace(-0.09, 0.09, 1501)
TRUTH = FAMILY.build(FAMILY.example())


@pytest.fixture(scope="module")
def simulated():
    """Monthly yields with gaps, up to the lowest shadow rate of a long simulation."""
    panel, x = tsjax.simulate(TRUTH, 2000, [0.25, 1, 5, 10], 1 / 12, NOISE, key=jr.key(0))
    end = 200 + int(np.argmin(np.asarray(x)[199:]))
    yields = np.array(panel.yields)[end - 200 : end]
    yields[50], yields[::7, 1] = np.nan, np.nan
    panel = tsjax.Panel(yields, panel.maturities, 1 / 12, date_grid("2000-01", 200, "monthly"))
    return panel, np.asarray(TRUTH.shadow_rate(x))[end - 200 : end]


@pytest.fixture(scope="module")
def result(simulated):
    return tsjax.fit(FAMILY, simulated[0])


def test_filters_match_quadrature(simulated):
    panel, rates = simulated
    assert 0.1 < np.mean(rates < 0) < 0.9
    densities, _ = slow.grid_filter(TRUTH, panel, NOISE, GRID)
    particles = tsjax.loglik(TRUTH, panel, NOISE, filter=tsjax.ParticleFilter(), key=jr.key(0))
    assert float(particles) == pytest.approx(densities.sum(), abs=0.1)
    found = IteratedSigmaPointFilter().log_densities(TRUTH, panel, NOISE)
    assert_allclose(found, densities, atol=0.15)
    assert float(found.sum()) == pytest.approx(densities.sum(), abs=0.5)


def test_qml_recovers_the_parameters_and_the_shadow_rate(result, simulated):
    panel, rates = simulated
    truth = ParameterSpace(FAMILY, panel).pack({**FAMILY.example(), "noise_sd": NOISE})
    assert result.converged
    assert np.all(np.abs(result.params - truth) < 3.5 * result.with_covariance("hessian").se)
    assert result.se["lower_bound"] < 2e-4

    band = result.shadow_rate(level=0.9)
    assert 0.75 < np.mean((band["lower"] < rates) & (rates < band["upper"])) < 0.98
    _, means = slow.grid_filter(result.model, panel, float(result.noise_sd), GRID)
    expected = result.model.shadow_rate(means[:, None])
    assert_allclose(result.shadow_rate(smoothed=False)["estimate"], expected, atol=1e-4)


@pytest.mark.parametrize(("above", "lasting"), [(None, 1), (0.01, 2)])
def test_liftoff_matches_a_first_passage_on_a_grid(result, above, lasting):
    model, (mean, cov) = result.model, (np.asarray(a)[-1].item() for a in result.filtered)
    shift, flow, shocks = (a.item() for a in slow.transition(model, "p", 1 / 12))
    level = float(model.lower_bound) if above is None else above
    up = float(model.gaussian.delta0) + float(model.gaussian.delta1[0]) * GRID > level
    kernel = norm.pdf(GRID[:, None], shift + flow * GRID, shocks**0.5) * (GRID[1] - GRID[0])
    runs = np.zeros((lasting, len(GRID)))  # by the number of readings in a row above the level
    runs[0], chances = norm.pdf(GRID, mean, cov**0.5) * (GRID[1] - GRID[0]), []
    for _ in range(120 + lasting):
        chances.append(runs[-1] @ up)
        runs = np.vstack([runs.sum(axis=0) * ~up, runs[:-1] * up]) @ kernel.T

    found = result.liftoff(above=above, lasting=lasting)
    assert_allclose(found["cumulative"], np.cumsum(chances[lasting - 1 :]), atol=0.02)
    assert found["date"][2] == pd.Timestamp("2016-10-31")


def test_the_history_has_the_quantiles_of_each_date_at_the_bound(result):
    history, rates = result.liftoff_history(months=24), result.shadow_rate(smoothed=False)
    assert history.index.equals(rates.index[rates["estimate"] < float(result.model.lower_bound)])
    date = history.index[0]
    cumulative = result.liftoff(date, months=24)["cumulative"]
    assert history.loc[date, 0.5] == cumulative.index[cumulative >= 0.5][0]
    assert np.isinf(history.iloc[-1][0.9])
    assert result.liftoff(rates["estimate"].idxmax())["probability"][0] == 1


def test_forecasts_keep_to_the_floor_and_average_to_the_expected_rate(result):
    rates = result.outlook().draws(60, "1D")[..., 0]
    assert rates.min() == pytest.approx(float(result.model.lower_bound), abs=1e-6)
    expected = result.expected_short_rates("5Y").iloc[-1, 0]
    assert rates.mean() == pytest.approx(expected, abs=2e-4)


@pytest.mark.slow
def test_the_command_writes_everything_and_it_loads(run, result, tmp_path):
    tsjax.write_yields(result.panel.to_frame(), tmp_path / "y.csv")
    options = "--model", "shadow", "--factors", 1, "--json", "--no-report", "--out", tmp_path
    status, out, _ = run("fit", tmp_path / "y.csv", *options)
    record, loaded = json.loads(out), tsjax.load(tmp_path)
    rates = loaded.shadow_rate()["estimate"]
    assert status == 0
    assert_allclose(rates, result.shadow_rate()["estimate"], atol=1e-5)
    assert_allclose(record["shadow_rate"]["estimate"], rates)
    assert_allclose(pd.read_csv(tmp_path / "shadow_rate.csv").iloc[:, 1], 100 * rates, atol=1e-6)
    for chances in (record["liftoff"], pd.read_csv(tmp_path / "liftoff.csv")):
        assert_allclose(chances["probability"], loaded.liftoff()["probability"])
    assert f"median {record['liftoff']['quantiles']['0.5']:.0f}," in loaded.summary()


def test_a_given_bound_is_a_fixed_parameter(result, tmp_path):
    family = ShadowFamily(2, lower_bound=-0.005, nelson_siegel=True).fix(decay=0.5)
    dataclasses.replace(result, family=family).save(tmp_path)
    space = ParameterSpace(tsjax.load(tmp_path).family, result.panel)
    assert sorted(space.constants) == [-0.005, 0, 0.5]
    assert "lower_bound" not in space.free
    assert Prior(space, result.panel).proper


def test_cautions(result):
    def about(bound):
        model = tsjax.Shadow(result.model.gaussian, bound)
        found = about_model(model, result.smoothed, result.panel, ["x"])
        return " ".join(found)

    assert "clearly below" in about(0.005)
    assert "never reaches" in about(-0.05)
    assert "bound" not in about(0.0)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda r: tsjax.fit(FAMILY, r.panel, tsjax.GMM()), "can be fitted by QML"),
        (lambda r: tsjax.fit(FAMILY, r.panel, tsjax.QML(filter=tsjax.ExactYields("1Y"))), "affine"),
        (lambda r: ShadowFamily(lower_bound=0.25), "in decimals"),
        (lambda r: ShadowFamily(nelson_siegel=True, anchors=[1, 2, 5]), "anchors"),
        (lambda r: r.liftoff(above=0.25), "in decimals"),
        (lambda r: r.liftoff("1990"), "date must"),
        (lambda r: r.liftoff(lasting=0), "lasting"),
        (lambda r: r.shadow_rate(level=95), "level"),
        (lambda r: dataclasses.replace(r, model=TRUTH.gaussian).liftoff(), "no shadow rate"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(result, attempt, message):
    with pytest.raises(tsjax.InputError, match=message):
        attempt(result)
