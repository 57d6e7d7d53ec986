import dataclasses
import json

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from level_references import cir_yields
from scipy.stats import chi2, norm

import tsjax
from tsjax import CIRFamily, Indirect, InputError, Panel
from tsjax.data import date_grid
from tsjax.estimators.indirect.calibration import IndirectDistance
from tsjax.families.base import blank_model
from tsjax.families.space import ParameterSpace
from tsjax.optimise.bfgs import Box
from tsjax.optimise.minimise import minimise
from tsjax.statistics.weights import greater

pytestmark = pytest.mark.filterwarnings("ignore::tsjax.FitWarning")

YEARS = np.array([0.25, 1, 5, 10])
TRUTH = pd.Series(dict(kappa_q=0.3, b_q=0.04, kappa_p=0.8, theta_p=0.05, sigma=0.08))
MODEL = tsjax.Affine.cir(kappa=0.3, theta=0.04 / 0.3, sigma=0.08, kappa_p=0.8, theta_p=0.05)
LEVEL = tsjax.CKLS(kappa=0.8, theta=0.06, sigma=0.45, lam=-0.2, gamma=1.0)


def small(**options):
    return Indirect(**{"paths": 10, "starts": 2} | options)


def simulate(seed, noise=2e-4, model=MODEL):
    dates = date_grid("2000-01", 240, "monthly")
    return tsjax.simulate(model, 240, YEARS, 1 / 12, noise, key=jr.key(seed), dates=dates)[0]


def with_yields(panel, yields):
    return Panel(yields, panel.maturities, panel.dt, panel.days)


def command(run, panel, folder, *options):
    tsjax.write_yields(panel.to_frame(), folder / "yields.csv")
    status, out, _ = run("fit", folder / "yields.csv", "--json", "--no-report", *options)
    assert status == 0
    return json.loads(out)


@pytest.fixture(scope="module")
def panel():
    return simulate(0)


@pytest.fixture(scope="module")
def result(panel):
    return tsjax.fit(CIRFamily(), panel, small())


@pytest.mark.slow
def test_estimates_centre_on_the_truth_and_intervals_cover_it():
    fits = [tsjax.fit(CIRFamily(), simulate(i), small(), seed=i) for i in range(20)]
    assert all(fit.converged for fit in fits)
    ratios = pd.DataFrame([(fit.params - TRUTH) / fit.se for fit in fits])
    assert (ratios.median().abs() < 0.8).all()
    assert (ratios.abs() < 1.96).mean(axis=None) > 0.8 and (ratios.std() > 0.5).all()
    assert 0.3 < np.mean([fit.j_test.pvalue for fit in fits]) < 0.7


def test_the_result_has_no_noise_parameter_but_filters_with_the_residuals(result):
    assert list(result.params.index) == list(TRUTH.index)
    assert float(result.noise_sd) == pytest.approx(2e-4, rel=0.25)
    assert not result.family.restrictions
    assert result.j_test.df == len(result.moment_table) - 5 == 5


def ends_for(result, estimates, cov):
    """Of a fit of two CIR factors with these estimates."""
    table = pd.DataFrame({"estimate": pd.Series(estimates), "se": np.diag(cov) ** 0.5})
    covariances = {"hac": pd.DataFrame(cov, table.index, table.index)}
    model = CIRFamily(2).build(CIRFamily(2).example())
    changes = {"model": model, "table": table.assign(status="free"), "covariances": covariances}
    return dataclasses.replace(result, **changes).interval()


def test_levels_that_share_a_known_sum_get_fiellers_intervals(result):
    x, z = {"theta_q_1": 0.05, "theta_q_2": 0.02, "kappa_q_2": 1.5}, norm.ppf(0.975)
    shape = np.array([[1, -1, 0], [-1, 1, 0], [0, 0, 1]])
    ends = ends_for(result, x, 0.002**2 * shape)
    for name, other in (("theta_q_1", "theta_q_2"), ("theta_q_2", "theta_q_1")):
        assert 1 / ends.upper[name] == pytest.approx(1 / x[name] - z * 0.002 / x[name] ** 2)
        assert ends.upper[name] + ends.lower[other] == pytest.approx(0.07)
    assert ends.upper["kappa_q_2"] == pytest.approx(1.5 + z * 0.002)
    loose = ends_for(result, x, 0.009**2 * shape)
    np.testing.assert_allclose(loose[:2], [[0, 0.07]] * 2, atol=1e-12)


def test_an_unbiased_speed_near_zero_leaves_room_above(result):
    speed, z = result.params["kappa_p"], norm.ppf(0.975)
    for se, slope in ((0.5, 2 / 20), (0.01, 0.01**2 / speed)):
        cov = result.cov.copy()
        cov.loc["kappa_p", "kappa_p"] = se**2
        table = result.table.assign(se=np.diag(cov) ** 0.5)
        ends = dataclasses.replace(result, table=table, covariances={"hac": cov}).interval()
        below, above = np.abs(ends.loc["kappa_p"] - speed)
        assert below == pytest.approx(z * se)
        assert above**2 == pytest.approx(z**2 * (se**2 + slope * above))


@pytest.mark.slow
def test_paths_that_vary_far_more_than_the_data_are_named(result, panel):
    slow = tsjax.fit(tsjax.VasicekFamily().fix(kappa_p=0.002), panel, small())
    assert any("Other random numbers" in text for text in slow.warnings)
    assert not any("Other random numbers" in text for text in result.warnings)


def test_the_criterion_can_be_had_at_any_model(result, panel):
    assert small().criterion(result.model, panel) == pytest.approx(result.criterion)
    assert small().criterion(MODEL, panel) > result.criterion
    assert small().criterion(result.model, panel, seed=1) != pytest.approx(result.criterion)


def test_under_the_optimal_weight_the_criterion_is_the_j_statistic(result, panel):
    plain = tsjax.fit(CIRFamily(), panel, small(weight="optimal", bandwidth=4))
    assert plain.criterion == pytest.approx(plain.j_test.statistic)
    optimal = tsjax.fit(CIRFamily(), panel, small(weight="optimal"))
    assert optimal.j_test.statistic < optimal.criterion  # whose covariance is the data's alone
    assert result.j_test.statistic == pytest.approx(optimal.criterion, rel=0.1)
    assert ((optimal.params - result.params).abs() < result.se).all()


def test_a_false_restriction_is_rejected(panel):
    wrong = with_yields(panel, np.asarray(panel.yields) + np.array([0, 1e-3, 0, 0]))
    with pytest.warns(tsjax.FitWarning, match="does not reproduce"):
        assert tsjax.fit(CIRFamily(), wrong, small()).j_test.pvalue < 1e-6


def test_yields_need_no_measurement_error():
    exact = simulate(1, noise=0.0)
    fit = tsjax.fit(CIRFamily(), exact, small())
    assert fit.converged
    assert list(fit.params[["kappa_q", "b_q"]]) == pytest.approx([0.3, 0.04], rel=5e-3)
    with pytest.raises(InputError, match='Use weight="identity"'):
        tsjax.fit(CIRFamily(), exact, small(weight="optimal"))


def test_dates_with_gaps_are_skipped(result, panel):
    yields = np.array(panel.yields)
    yields[[0, 50, 51], 1] = yields[100] = np.nan
    fit = tsjax.fit(CIRFamily(), with_yields(panel, yields), small())
    assert ((fit.params - result.params).abs() < result.se).all()
    assert np.isfinite(fit.fitted()).all(axis=None)


@pytest.mark.compile_bound
def test_a_maturity_that_starts_late_is_left_out(panel):
    yields = np.column_stack([panel.yields, np.where(np.arange(240) < 200, np.nan, 0.1)])
    calibration = small().calibrate(MODEL, Panel(yields, [*YEARS, 30], 1 / 12), jr.key(0))
    assert calibration.simulator.columns == (0, 1, 2, 3)


def test_the_command_saves_a_result_that_loads_whole(run, result, panel, tmp_path):
    options = ["--model", "cir", "--method", "indirect", "--paths", "10", "--starts", "2", "--out"]
    record = command(run, panel, tmp_path, *options, tmp_path / "fit")
    assert record["criterion"] == pytest.approx(result.criterion, rel=1e-2)
    loaded = tsjax.load(tmp_path / "fit")
    assert loaded.j_test.pvalue == record["j_pvalue"]
    assert loaded.settings == result.settings
    assert list(loaded.moment_table.index) == list(result.moment_table.index)
    assert "LevelVAR(1)" in loaded.summary()


@pytest.mark.compile_bound
def test_score_matching_is_the_papers_criterion_in_standard_units(panel):
    """A textbook version: simulate, price, and take the least-squares conditions of a VAR."""
    estimator = small(series="yields", auxiliary="var", bandwidth=12)
    calibration = estimator.calibrate(MODEL, panel, jr.key(0))
    shocks = np.asarray(calibration.simulator.draws.shocks)[:, :, 0, 0].T
    kappa, theta, sigma, kept = 0.8, 0.05, 0.08, np.exp(-0.8 / 12)
    mean, variance, path = theta, theta * sigma**2 / (2 * kappa), []
    for shock in shocks:
        spread = np.log(1 + variance / mean**2)
        path.append(x := mean * np.exp(spread**0.5 * shock - spread / 2))
        mean = theta + kept * (x - theta)
        variance = sigma**2 * (1 - kept) / kappa * (x * kept + theta * (1 - kept) / 2)
    data = np.asarray(panel.yields)

    def split(yields):
        z = (yields - data.mean(axis=0)) / data.std(axis=0)
        return np.concatenate([np.ones_like(z[:-1, ..., :1]), z[:-1]], axis=-1), z[1:]

    slopes = np.linalg.lstsq(*split(data))[0]
    errors = split(data)[1] - split(data)[0] @ slopes
    cov, sd = errors.T @ errors / 239, errors.std(axis=0)

    def scores(yields):
        past, present = split(yields)
        e = (present - past @ slopes)[..., None] / sd[:, None]
        second = e * e.mT - cov / np.outer(sd, sd)
        below, own = second[..., *np.tril_indices(4, -1)], second[..., range(4), range(4)] / 2**0.5
        first = (e * past[..., None, :]).reshape(*e.shape[:-2], -1)
        return np.concatenate([below, own, first], axis=-1)

    gaps = scores(cir_yields(path[-240:], YEARS, kappa, theta, sigma, -0.5)).mean(axis=(0, 1))
    assert np.asarray(calibration.residuals(MODEL)) == pytest.approx(gaps * (239 / 1.1) ** 0.5)
    terms = scores(data)
    lagged = sum((1 - k / 13) * terms[k:].T @ terms[:-k] for k in range(1, 13))
    newey_west = (terms.T @ terms + lagged + lagged.T) / 239**2
    assert calibration.cov == pytest.approx(1.1 * newey_west, abs=1e-12)


@pytest.mark.parametrize(
    ("options", "model"),
    [
        ({"series": "components", "auxiliary": "garch", "matching": "parameters"}, MODEL),
        ({"series": "log-prices", "auxiliary": "sqrt", "measurement_error": True}, LEVEL),
    ],
)
@pytest.mark.compile_bound
def test_derivatives_through_the_simulations_are_exact(options, model, panel):
    calibration = small(**options).calibrate(model, panel, jr.key(0))

    @jax.jit
    def value_and_slope(scale):
        def residuals(scale):
            scaled = eqx.tree_at(lambda m: m.sigma, model, scale * model.sigma)
            return calibration.residuals(scaled, 2e-4 * scale)

        return jax.jvp(residuals, (scale,), (1.0,))

    (above, _), (below, _), (_, slope) = map(value_and_slope, (1.0001, 0.9999, 1.0))
    assert np.abs(slope).max() > 1
    assert np.asarray(slope) == pytest.approx(np.asarray(above - below) / 2e-4, rel=1e-3, abs=1e-3)


@pytest.mark.compile_bound
def test_a_whole_fit_batches_over_panels_and_lowers_for_a_gpu(panel):
    space = ParameterSpace(CIRFamily().fix(noise_sd=1e-4), panel)

    def estimate(yields):
        calibration = small(weight="optimal").calibrate(
            MODEL, with_yields(panel, yields), jr.key(0)
        )
        box = Box(space.lower, space.upper, space.scale)
        return minimise(IndirectDistance(space, calibration), TRUTH.to_numpy(), box).x

    exported = jax.export.export(jax.jit(jax.vmap(estimate)), platforms=["cuda"])
    assert exported(np.stack([panel.yields] * 3)).out_avals[0].shape == (3, 5)


@pytest.mark.compile_bound
@pytest.mark.slow
def test_without_prices_the_risk_price_is_not_identified():
    fit = tsjax.fit(tsjax.CKLSFamily(), simulate(0, 0.0, LEVEL), small(series="short-rate"))
    assert fit.table.loc["lam", "status"] == "unidentified" and np.isnan(fit.se["lam"])
    assert any("price of risk is not identified" in text for text in fit.warnings)
    assert abs(fit.params["gamma"] - 1) < 3 * fit.se["gamma"] < 1
    assert fit.j_test is None


@pytest.mark.compile_bound
@pytest.mark.slow
def test_qml_fits_ckls_from_the_command_line(run, tmp_path):
    options = "--model", "ckls", "--starts", 1, "--out", tmp_path / "fit"
    record = command(run, simulate(0, model=LEVEL), tmp_path, *options)
    assert record["converged"]
    for name, row in record["parameters"].items():
        assert abs(row["estimate"] - np.ravel(getattr(LEVEL, name, 2e-4))[0]) < 3 * row["se"]
    loaded = tsjax.load(tmp_path / "fit")
    assert isinstance(loaded.model, tsjax.CKLS) and (loaded.term_premia()["10Y"] > 0).all()


class FlatCurve(tsjax.AbstractModel):
    """A user's model with no state space: a flat curve at a lognormal level with no memory."""

    level: jax.Array
    spread: jax.Array
    factors = 1

    def yields(self, x, maturities):
        return self.level * jnp.exp(x) * jnp.ones(len(maturities))

    def simulate(self, key, steps, dt, x0=None):
        return self.spread * jr.normal(key, (steps, 1))

    def check(self, *, stationary=False):
        pass


class FlatFamily(tsjax.AbstractFamily):
    factors: int = eqx.field(default=1, static=True)
    name = "flat"

    def parameters(self):
        return tuple(tsjax.Parameter(name, lower=1e-4) for name in ("level", "spread"))

    def build(self, values):
        return FlatCurve(values["level"], values["spread"])

    def example(self):
        return {"level": 0.05, "spread": 0.2}

    def guesses(self, panel, rng):
        while True:
            yield {"level": rng.uniform(0.01, 0.1), "spread": rng.uniform(0.05, 0.5)}


@pytest.mark.compile_bound
def test_any_model_that_simulates_can_be_fitted_with_its_noise(tmp_path):
    factor, noise = np.random.default_rng(0).normal(size=(2, 240, 2))
    panel = Panel(0.05 * np.exp(0.2 * factor[:, :1]) + 5e-4 * noise, [1, 2], 1 / 12)
    options = dict(series="yields", auxiliary="var", lags=0, measurement_error=True)
    fit = tsjax.fit(FlatFamily(), panel, small(**options, weight="optimal"))
    assert (abs(fit.params - [0.05, 0.2, 5e-4]) < 3 * fit.se).all()
    assert fit.factors()["x1"].to_numpy() == pytest.approx(0.2 * factor[:, 0], abs=0.08)

    fit.save(tmp_path)
    assert eqx.tree_equal(tsjax.load(tmp_path, family=FlatFamily()).model, fit.model)
    with pytest.raises(InputError, match=r"your own class, FlatCurve.*family="):
        tsjax.load(tmp_path)
    with pytest.raises(InputError, match="of the flat family, not Vasicek"):
        tsjax.load(tmp_path, family=tsjax.VasicekFamily())


@pytest.mark.parametrize(
    ("factors", "options", "message"),
    [
        (2, {"series": "components", "components": 1}, "1 of the 2 loadings undetermined"),
        (1, {"series": "components", "components": 4}, "only 3 series"),
        (4, {"series": "spreads"}, "3 series cannot show 4 factors"),
        (1, {"series": "yields", "matching": "parameters"}, 'Use matching="score"'),
        (1, {"series": "yields", "lags": 30}, "Only 210 dates"),
        (1, {"series": "components", "auxiliary": "var"}, "5 parameters .* only 3 statistics"),
    ],
)
@pytest.mark.compile_bound
def test_a_design_that_cannot_work_says_what_to_change(panel, factors, options, message):
    with pytest.raises(InputError, match=message):
        tsjax.fit(CIRFamily(factors), panel, small(**options))


@pytest.mark.parametrize("options", [{"series": "yields"}, {"components": 2}])
def test_series_without_noise_may_be_singular(options):
    with pytest.raises(InputError, match="covariance is singular"):
        tsjax.fit(CIRFamily(), simulate(1, noise=0.0), small(**options))


@pytest.mark.parametrize(
    "options",
    [
        {"weight": "best"},
        {"matching": "moments"},
        {"series": "prices"},
        {"auxiliary": "arma"},
        {"paths": 0},
        {"lags": -1},
        {"tolerance": 0},
        {"series": "yields", "components": 2},
        {"auxiliary": tsjax.auxiliary.VAR(), "lags": 2},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=list(options)[-1]):
        Indirect(**options)


@pytest.mark.parametrize(
    ("family", "sees_volatility"),
    [(tsjax.AffineFamily(3, 1), True), (tsjax.SummedFamily(), True), (tsjax.AFNSFamily(), False)],
    ids=["affine", "summed", "afns"],
)
def test_the_default_auxiliary_model_sees_stochastic_volatility(family, sees_volatility):
    auxiliary = tsjax.Indirect()._auxiliary(blank_model(family))
    assert isinstance(auxiliary, tsjax.auxiliary.LevelVAR) == sees_volatility


@pytest.mark.slow
def test_at_the_truth_the_statistic_is_no_larger_than_a_chi_square():
    family = tsjax.LongstaffSchwartzFamily()
    model, statistics = family.build(family.example()), []
    for key in jr.split(jr.key(0), 40):
        panel, _ = tsjax.simulate(model, 300, YEARS, 1 / 12, 2e-4, key=key)
        calibration = Indirect(paths=20).calibrate(model, panel, jr.fold_in(key, 5))
        gaps, simulated = map(np.asarray, calibration.afresh(model, 0.0, jr.fold_in(key, 6)))
        covariances = calibration.cov, greater(calibration.cov, simulated)
        statistics.append([gaps @ np.linalg.solve(cov, gaps) for cov in covariances])
    data_alone, both = np.mean(np.array(statistics) > chi2.ppf(0.95, len(gaps)), axis=0)
    assert data_alone > 0.2 and both <= 0.1
