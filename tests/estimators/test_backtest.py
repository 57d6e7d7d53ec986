import json

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import tsjax
from tsjax.analysis.forecasts import mean_forecasts
from tsjax.backtests.accuracy import diebold_mariano
from tsjax.backtests.windows import backtest
from tsjax.data import date_grid, write_yields
from tsjax.estimators.acm.estimator import ACM
from tsjax.estimators.qml.estimator import QML

pytestmark = pytest.mark.filterwarnings("ignore::tsjax.FitWarning")

SETTINGS = {"first": "2012-01", "horizons": [1, "1Y"], "refit": "3Y"}


@pytest.fixture(scope="module")
def dense_panel():
    """Yields with no memory, which any fitted model forecasts better than the random walk."""
    rng, years = np.random.default_rng(0), np.array([0.25, 0.5, 1, 2, 3, 5])
    yields = 0.05 + 0.005 * rng.normal(size=(240, 2)) @ [years**0, -np.expm1(-years) / years]
    return tsjax.Panel(yields, years, 1 / 12, date_grid("2000-01", 240, "monthly"))


@pytest.fixture(params=["qml", "acm"])
def case(request, vasicek_panel, dense_panel):
    if request.param == "qml":
        return tsjax.VasicekFamily(), vasicek_panel, QML()
    return tsjax.GaussianFamily(2), dense_panel, ACM()


def test_the_future_changes_no_forecast_and_compiles_nothing(case):
    family, panel, estimator = case
    before = backtest(*case, **SETTINGS)
    yields = np.array(panel.yields)
    yields[190:] = 3 * yields[190:][::-1]  # from the middle of the second window
    yields[200:205] = np.nan
    changed = tsjax.Panel(yields, panel.maturities, panel.dt, panel.days)

    compiled = []

    def listen(event, *_, **__):
        compiled.append("backend_compile" in event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        after = backtest(family, changed, estimator, **SETTINGS)
        backtest(*case, **SETTINGS | {"first": "2015-06", "refit": 25})
        assert not any(compiled)
        jax.jit(lambda x: x)(1.0)
        assert any(compiled)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)

    known = before.forecasts.index < panel.dates[190]
    np.testing.assert_array_equal(before.forecasts[known], after.forecasts[known])
    np.testing.assert_array_equal(before.estimates[:2], after.estimates[:2])
    assert (before.forecasts[1] != after.forecasts[1])[~known].all(axis=None)


def test_a_window_forecasts_as_a_fit_of_it_would(case):
    family, panel, estimator = case
    found, date = backtest(*case, **SETTINGS), panel.dates[180]
    past = panel.to_frame().where(lambda frame: frame.index.to_series() <= date, axis=0)
    alone = tsjax.fit(family, tsjax.Panel.from_frame(past), estimator)
    np.testing.assert_allclose(found.estimates.loc[date], alone.params, rtol=2e-3, atol=1e-9)
    # With nothing more observed, the filter's later means are its forecasts.
    expected = alone.fitted(smoothed=False).iloc[192]
    np.testing.assert_allclose(found.forecasts.loc[date, 12], expected, atol=2e-6)
    np.testing.assert_array_equal(found.outcomes.loc[date, 12], panel.yields[192])


@pytest.mark.compile_bound
@pytest.mark.slow
def test_many_windows_are_one_program_with_the_same_forecasts(vasicek_panel, monkeypatch):
    family, lines = tsjax.VasicekFamily(), []
    looped = backtest(family, vasicek_panel, first="2019-01", refit=1)
    monkeypatch.setattr("tsjax.backtests.windows._MANY_WINDOWS", 2)
    monkeypatch.delattr(tsjax.Problem, "_fit")
    mapped = backtest(family, vasicek_panel, first="2019-01", refit=1, progress=lines.append)
    assert lines[0] == "Fitting 11 windows together"
    pd.testing.assert_frame_equal(mapped.forecasts, looped.forecasts, atol=1e-7, rtol=0)
    pd.testing.assert_frame_equal(mapped.windows, looped.windows)


def test_the_table(dense_panel):
    found = backtest(tsjax.GaussianFamily(2), dense_panel, ACM(), horizons="1,60")
    row, yields = found.table.loc[1, "5Y"], 1e4 * dense_panel.to_frame()["5Y"][120:]
    assert row["forecasts"] == 119
    assert row["random_walk_bp"] == pytest.approx((yields.diff() ** 2).mean() ** 0.5)
    errors = yields.shift(-1) - 1e4 * found.forecasts[1, "5Y"]
    assert row["rmse_bp"] == pytest.approx((errors**2).mean() ** 0.5)
    assert found.ratios.loc["5Y", 1] == pytest.approx(0.5**0.5, abs=0.1)
    assert row["statistic"] < 0 and row["pvalue"] < 0.01
    assert found.table.loc[60, "pvalue"].isna().all()
    assert f"{row['ratio']:.3f}" in found.summary()


def test_a_failed_window_keeps_the_earlier_estimates(dense_panel):
    yields = np.array(dense_panel.yields)
    yields[170:] *= 100
    panel = tsjax.Panel(yields, dense_panel.maturities, 1 / 12)
    with pytest.warns(tsjax.FitWarning, match="fits failed.*divide percent"):
        found = backtest(tsjax.GaussianFamily(2), panel, ACM(), first=120, refit=110)
    assert list(found.windows["status"]) == ["converged", "failed"]
    assert found.forecasts.notna().all(axis=None)


@pytest.mark.parametrize("horizon", [1, 12])
def test_the_test_holds_its_size_when_forecasts_overlap(horizon):
    shocks = np.random.default_rng(0).normal(size=(2000, 2, 240 + horizon)).cumsum(axis=2)
    squares = (shocks[..., horizon:] - shocks[..., :-horizon]) ** 2
    pvalues = np.array([diebold_mariano(a - b, horizon)[1] for a, b in squares])
    assert 0.03 < np.mean(pvalues < 0.05) < 0.08


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"first": "2030"}, "first must lie between"),
        ({"first": "2000-03"}, "first window, to 2000-03-31: Too few dates"),
        ({"horizons": "1W"}, "at least one step"),
        ({"horizons": []}, "whole number"),
        ({"horizons": "20Y"}, "only 119 dates follow"),
        ({"refit": "often"}, "refit must be"),
    ],
    ids=range(6),
)
def test_refusals(dense_panel, options, message):
    with pytest.raises(tsjax.InputError, match=message):
        backtest(tsjax.GaussianFamily(2), dense_panel, ACM(), **options)


def test_the_command(run, dense_panel, tmp_path):
    write_yields(dense_panel.to_frame(), tmp_path / "yields.csv")
    options = "--factors", 2, "--method", "acm", "--horizons", "1,1Y", "--first", "2012"
    status, out, _ = run("backtest", tmp_path / "yields.csv", *options, "--out", tmp_path, "--json")
    record = json.loads(out)
    assert (status, record["first"], record["windows"]) == (0, "2012-01-31", 8)
    rows = pd.read_csv(tmp_path / "forecasts.csv").query("horizon == 12 and maturity == '5Y'")
    errors = rows[["forecast_percent", "random_walk_percent"]].sub(rows["outcome_percent"], axis=0)
    model, walk = (errors**2).mean() ** 0.5
    assert record["accuracy"][-1]["ratio"] == pytest.approx(model / walk)


def test_other_models_are_forecast_by_simulation(vasicek_fit):
    class Opaque(eqx.Module):
        model: tsjax.Affine
        has_linear_yields = False

        def state_space(self, maturities, dt):
            return self.model.state_space(maturities, dt)

    ensemble, panel = vasicek_fit.outlook().ensemble.on(-1), vasicek_fit.panel
    opaque = ensemble._replace(models=Opaque(ensemble.models))
    means = mean_forecasts(opaque, panel.maturities, panel.dt, (1, 12), jax.random.key(0))
    exact = vasicek_fit.forecast(12).iloc[[0, 11]]
    assert (np.abs(np.asarray(means) - exact["mean"]) < 4 * exact["sd"] / 4000**0.5).all(axis=None)
