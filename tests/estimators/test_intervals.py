"""Default intervals, bands and doubts, with persistent errors and a slow factor."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest

import tsjax
from tsjax.analysis import bands
from tsjax.families.space import ParameterSpace
from tsjax.results.cautions import about_parameters
from tsjax.results.persistence import about_errors, traits_of

pytestmark = pytest.mark.filterwarnings("ignore::tsjax.FitWarning")

YEARS, TEN = np.array([0.25, 1, 5, 10]), np.array([10.0])
SLOW = dict(kappa_q=0.2, b_q=0.012, sigma=0.012, kappa_p=0.08, theta_p=0.04)
MODEL = tsjax.Affine.vasicek(kappa=0.2, theta=0.06, sigma=0.012, kappa_p=0.08, theta_p=0.04)


@jax.jit
def sample(key):
    """Twenty years with a half-life of nine and AR(1) errors, and the true ten-year premium."""
    path, shocks = MODEL.simulate(key, 240, 1 / 12), jr.normal(jr.fold_in(key, 7), (241, 4))
    errors = jax.lax.scan(lambda e, z: (0.8 * e + 0.6 * z,) * 2, shocks[0], shocks[1:])[1]
    premium = MODEL.yields(path, TEN) - MODEL.expected_short_rates(path, TEN)
    return MODEL.yields(path, YEARS) + 8e-4 * errors, premium[:, 0]


@pytest.fixture(scope="module")
def fits(vasicek_panel):
    problem = tsjax.Problem(tsjax.VasicekFamily(), vasicek_panel)
    samples = map(sample, jr.split(jr.key(0), 100))
    return [(problem.result(problem.solve(ys), ys), np.asarray(true)) for ys, true in samples]


def test_default_intervals_cover_where_sandwich_errors_do_not(fits):
    truth = pd.Series(SLOW)
    ends = [result.interval().loc[truth.index] for result, _ in fits]
    assert np.mean([(one.lower < truth) & (truth < one.upper) for one in ends], 0).min() >= 0.88
    plain = [result.with_covariance("sandwich") for result, _ in fits]
    covers = pd.DataFrame([((one.params - truth) / one.se).abs() < 1.96 for one in plain]).mean()
    assert covers[["kappa_q", "b_q", "theta_p"]].max() < 0.75


def test_bands_cover_the_true_premium(fits):
    def covers(result, true):
        found = result.term_premium_bands(TEN)
        return (found["lower"]["10Y"] < true) & (true < found["upper"]["10Y"])

    assert np.mean([covers(*one) for one in fits]) >= 0.9


def test_the_fit_says_what_it_doubts(fits):
    def share(words):
        return np.mean([words in " ".join(result.warnings) for result, _ in fits])

    assert share("Pricing errors persist") == 1 and share("change in size") < 0.05
    assert share("Near a unit root") > 0.8 and share("10Y term premium rests") > 0.7


def test_a_well_specified_fit_of_many_half_lives_has_no_doubts(vasicek_panel):
    quick = tsjax.Affine.vasicek(kappa=0.2, theta=0.06, sigma=0.012, kappa_p=1.2, theta_p=0.04)
    for key in jr.split(jr.key(1), 20):
        panel, _ = tsjax.simulate(quick, 240, YEARS, 1 / 12, 8e-4, key=key)
        assert tsjax.fit(tsjax.VasicekFamily(), panel).warnings == ()


def test_errors_that_change_in_size_are_named(vasicek_fit):
    fitted, noise = vasicek_fit.fitted().to_numpy(), jr.normal(jr.key(0), (240, 4))
    sizes = jnp.repeat(jnp.array([5e-4, 5e-4, 20e-4, 5e-4]), 60)[:, None]
    panel = tsjax.Panel(fitted + sizes * noise, YEARS, 1 / 12)
    traits = traits_of(vasicek_fit.model, vasicek_fit.smoothed.mean, panel)
    assert traits.sizes == pytest.approx([5e-4, 5e-4, 20e-4, 5e-4], rel=0.15)
    (text,) = about_errors(traits)
    assert "change in size" in text and "--start" in text


@pytest.mark.parametrize(
    ("factors", "loose", "warns"), [(2, "b_q_2", True), (2, "sigma_2", False), (1, "b_q", False)]
)
def test_one_loose_level_among_several_is_doubted(factors, loose, warns, vasicek_panel):
    space = ParameterSpace(family := tsjax.CIRFamily(factors), vasicek_panel)
    x = space.pack(family.example() | {"noise_sd": 1e-3})
    se = x * np.where(np.array(space.free) == loose, 0.3, 0.01)
    found = about_parameters(space, x, se, np.full(len(x), "free"))
    assert [f"({loose})" in text and "kappa_q" in text for text in found] == [True] * warns


def test_a_corrected_fit_is_not_corrected_twice(fits):
    result = max((result for result, _ in fits), key=lambda one: one.params["kappa_p"])
    corrected = tsjax.correct_bias(result)
    ends = corrected.interval().loc["kappa_p"]
    assert ends.mean() == pytest.approx(corrected.params["kappa_p"])
    assert result.interval().loc["kappa_p"].mean() < result.params["kappa_p"] - 0.1


def test_levels_fixed_rows_and_other_dates(vasicek_fit, vasicek_panel):
    wide, narrow = vasicek_fit.interval(0.99), vasicek_fit.interval(0.5)
    assert list(wide) == ["lower", "upper"] and wide.index.equals(vasicek_fit.table.index)
    assert (wide.lower < narrow.lower).all() and (narrow.upper < wide.upper).all()
    assert narrow.upper["sigma"] - vasicek_fit.params["sigma"] == pytest.approx(
        0.67449 * vasicek_fit.se["sigma"], rel=1e-5
    )
    assert vasicek_fit.apply(vasicek_panel.select(end="2005")).interval(0.99).equals(wide)
    fixed = tsjax.fit(tsjax.VasicekFamily().fix(theta_p=0.04), vasicek_panel).interval()
    assert list(fixed.index[fixed.isna().any(axis=1)]) == ["theta_p"]
    with pytest.raises(tsjax.InputError, match="level"):
        vasicek_fit.interval(95)


def test_bands_are_the_same_in_blocks_of_dates(vasicek_fit, monkeypatch):
    whole = vasicek_fit.term_premium_bands()
    monkeypatch.setattr(bands, "_CELLS", 4 * 100)
    pd.testing.assert_frame_equal(dataclasses.replace(vasicek_fit).term_premium_bands(), whole)
    assert not vasicek_fit.term_premium_bands(seed=1).equals(whole)


def with_errors_times(result, factor, name):
    scale = np.where(result.cov.index == name, factor, 1.0)
    return dataclasses.replace(result, covariances={"ewc": result.cov * np.outer(scale, scale)})


def test_draws_that_fit_no_curve_are_dropped(vasicek_fit):
    loose = with_errors_times(vasicek_fit, 30, "b_q")
    models, _ = loose.parameter_draws()
    assert vasicek_fit.se["b_q"] < np.std(models.b_q) < 15 * vasicek_fit.se["b_q"]


def test_acm_says_that_its_draws_must_be_stationary(vasicek_fit):
    years = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10])
    smooth = tsjax.Panel(vasicek_fit.fitted(years).to_numpy(), years, 1 / 12)
    result = tsjax.fit(tsjax.GaussianFamily(1), smooth, tsjax.ACM())
    loose = dataclasses.replace(result, model=result.model.with_dynamics([0.0], [[1.5]]))
    loose.table.loc[loose.table.index.str.match("phi"), "estimate"] = 1.5
    with pytest.raises(tsjax.InputError, match=r"Only 0% of draws .* are stationary, so"):
        loose.parameter_draws()


def test_bands_that_say_nothing_are_refused(vasicek_fit):
    with pytest.raises(tsjax.InputError, match="points wide"):
        with_errors_times(vasicek_fit, 100, "theta_p").term_premium_bands()


def test_the_command_gives_intervals_and_bands(run, vasicek_panel, tmp_path):
    tsjax.write_yields(vasicek_panel.to_frame(), file := tmp_path / "yields.csv")
    options = "--model", "vasicek", "--json", "--no-report", "--out", tmp_path
    status, out, _ = run("fit", file, *options)
    result, record = tsjax.load(tmp_path), json.loads(out)
    given = pd.DataFrame(record["parameters"] | record["derived"]).T[["lower", "upper"]]
    assert status == 0 and np.allclose(given.astype(float), result.interval())
    assert f"{result.interval().upper['theta_p']:.4g}" in result.summary()
    written = pd.read_csv(tmp_path / "term_premia_upper.csv", index_col=0, comment="#")
    assert np.allclose(written / 100, result.term_premium_bands()["upper"], atol=1e-7)


@pytest.mark.slow
def test_on_daily_yields_default_errors_are_no_less_than_hac_ones(real_data):
    panel = tsjax.read_yields(real_data / "downloads" / "fed_h15_daily.csv").select(start="2000")
    result = tsjax.fit(tsjax.GaussianFamily(3), panel)
    assert (result.table["se"] / result.with_covariance("hac").table["se"]).min() > 0.8
    assert any("Pricing errors persist" in text for text in result.warnings)


@pytest.mark.slow
def test_on_weekly_yields_no_wild_draw_spoils_the_bands(real_data):
    panel = tsjax.read_yields(real_data / "panels" / "h15_weekly_2001_2013.csv")
    result = tsjax.fit(tsjax.GaussianFamily(3), panel)
    found, premia = result.term_premium_bands(TEN), result.term_premia(TEN)
    assert ((found["lower"] < premia) & (premia < found["upper"])).all(axis=None)
    assert (found["upper"] - found["lower"]).max(axis=None) < 0.12
    assert found["sd"].max(axis=None) < 0.04
