import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.stats import gaussian_kde
from statsmodels.nonparametric.kernel_regression import KernelReg

import tsjax
from tsjax import InputError, hjm

H = 0.01


def gaussian(u):
    return np.exp(-(u**2) / 2)


def squares(yields, dt):
    return np.diff(yields, axis=0) ** 2 / float(dt)


def smooth(level, values, rates, kernel=gaussian):
    k = kernel((rates[:, None] - level) / H)
    return k / k.sum(axis=1, keepdims=True) @ values


def like(panel, yields):
    return tsjax.Panel(yields, panel.maturities, panel.dt)


@pytest.mark.parametrize("kind", ["lc", "ll"])
def test_estimates_and_slopes_match_statsmodels(panel, rates, kind):
    y = np.asarray(panel.yields)
    fits = [KernelReg(z, y[:-1, 0], "c", kind, bw=[H], rng=0) for z in squares(y, panel.dt).T]

    def peer(rates):
        return np.sqrt([fit.fit(rates)[0] for fit in fits]).T

    surface = hjm.volatility(panel, rates, H, local_linear=kind == "ll")
    assert_allclose(surface.estimate, peer(rates), rtol=1e-10)
    assert_allclose(surface.slope, (peer(rates + 1e-6) - peer(rates - 1e-6)) / 2e-6, rtol=1e-6)


def test_normal_errors_have_the_constant_two(panel, rates):
    k = gaussian((rates[:, None] - np.asarray(panel.yields)[:-1, 0]) / H)
    surface = hjm.volatility(panel, rates, H)
    variance = 2 * surface.estimate**4 * ((k**2).sum(1) / k.sum(1) ** 2)[:, None]
    assert_allclose(surface.se, np.sqrt(variance) / (2 * surface.estimate), rtol=1e-10)


def test_robust_errors_of_an_epanechnikov_line(panel, rates):
    options = {"kernel": "epanechnikov", "local_linear": True, "errors": "robust"}
    surface, y = hjm.volatility(panel, rates, H, **options), np.asarray(panel.yields)
    z = squares(y, panel.dt)
    for rate, estimate, se in zip(rates, surface.estimate, surface.se, strict=True):
        u = (y[:-1, 0] - rate) / H
        root = np.sqrt(np.maximum(1 - u**2, 0))
        weights = np.linalg.pinv(np.vander(u, 2) * root[:, None])[1] * root
        mean = weights @ z
        assert_allclose(estimate, np.sqrt(mean), rtol=1e-9)
        assert_allclose(se, np.sqrt(weights**2 @ (z - mean) ** 2 / mean) / 2, rtol=1e-9)


@pytest.mark.parametrize("bandwidth", [0.005, 0.01])
def test_bands_cover(replications, rates, bandwidth):
    world, panels = replications
    truth = world.volatility(rates)
    surfaces = [hjm.volatility(panel, rates, bandwidth) for panel in panels]
    inside = [(np.asarray(s.lower) < truth) & (truth < np.asarray(s.upper)) for s in surfaces]
    assert 0.92 < np.mean(inside) < 0.98


def test_fat_tails_widen_the_band(panel, rates):
    # Only every fifth day moves: the kurtosis is 15, and the variance of a square 7 times normal.
    y = np.array(panel.yields)
    moves = np.random.default_rng(0).normal(size=len(y)) * (np.arange(len(y)) % 5 == 0)
    y[:, 1] = 0.05 + 1e-3 * np.cumsum(moves)
    surface = hjm.volatility(like(panel, y), rates, H)
    width = np.log(surface.upper / surface.lower)
    assert np.mean(width[:, 1] / width[:, 0]) == pytest.approx(7**0.5, rel=0.15)


@pytest.mark.parametrize(("max_gap", "steps"), [(None, 26), (1 / 260, 1), (2.0, 520)])
def test_changes_bridge_short_gaps_only(gappy, rates, max_gap, steps):
    surface, frame = hjm.volatility(gappy, rates, H, max_gap=max_gap), gappy.to_frame()
    for j, label in enumerate(frame):
        series = frame[label].dropna()
        span = -series.index.to_series().diff(-1)
        rows = pd.DataFrame({"r": frame["1M"], "z": series.diff(-1) ** 2 / span * 260})
        rows = rows.loc[span.index[span <= steps]].dropna()
        expected = smooth(rows.r.to_numpy(), rows.z.to_numpy(), rates)
        assert_allclose(surface.estimate[:, j], np.sqrt(expected), rtol=1e-10)
        assert surface.observations[0, j] == ((rows.r - rates[0]).abs() < H).sum()


def test_rates_with_little_data_are_flagged(panel):
    r = np.asarray(panel.yields)[:-1, 0]
    top = np.sort(r)[::-1]
    rates = np.array([0.05, top[10] + H, top[9] + H, r.max() + 2 * H, 5.0, -1.0]) - 1e-12
    surface = hjm.volatility(panel, rates, H)
    assert surface.observations[1:, 0].tolist() == [11, 10, 0, 0, 0]
    assert surface.flagged[:, 0].tolist() == [False] * 3 + [True] * 3
    stricter = hjm.volatility(panel, rates, H, min_observations=11).to_frame()
    assert stricter.flagged.tolist() == [False] * 8 + [True] * 16
    assert stricter[stricter.flagged][["se", "lower", "upper", "slope"]].isna().all(axis=None)


def test_a_named_short_rate(panel, rates):
    y = np.asarray(panel.yields)
    expected = np.sqrt(smooth(y[:-1, 1], squares(y, panel.dt), rates))
    assert_allclose(hjm.volatility(panel, rates, H, short_rate="1Y").estimate, expected, rtol=1e-10)


def test_forward_volatility_given_its_own_level(panel):
    y, tau, rates = (
        np.asarray(panel.yields),
        np.asarray(panel.maturities),
        np.linspace(0.05, 0.07, 6),
    )
    forwards = y + tau * CubicSpline(tau, y, axis=1)(tau, 1)
    expected = [smooth(f[:-1], squares(f, panel.dt), rates) for f in forwards.T]
    surface = hjm.volatility(panel, rates, H, curve="forward", level="own", min_observations=1)
    assert_allclose(surface.estimate, np.sqrt(expected).T, rtol=1e-9)


def test_smoothing_across_maturities_is_a_product_kernel(panel, rates):
    y = np.asarray(panel.yields)
    surface = hjm.volatility(panel, rates, H, maturities="18M,2Y,30Y", maturity_bandwidth=1.0)
    pairs = np.stack(np.broadcast_arrays(y[:-1, :1], np.asarray(panel.maturities)), axis=-1)
    peer = KernelReg(
        squares(y, panel.dt).ravel(), pairs.reshape(-1, 2), "cc", "lc", [H, 1.0], rng=0
    )
    expected, _ = peer.fit([(r, tau) for r in rates for tau in (1.5, 2)])
    assert_allclose(np.ravel(surface.estimate[:, :2]), np.sqrt(expected), rtol=1e-10)
    assert surface.flagged[:, 2].all()
    # One shock moves all maturities, so pooling them gains no precision.
    single = hjm.volatility(panel, rates, H)
    assert_allclose((surface.se / surface.estimate)[:, 0], (single.se / single.estimate)[:, 0])


def test_local_time_is_the_density_times_the_years(panel, gappy, rates):
    r = np.asarray(panel.yields)[:, 0]
    density = gaussian_kde(r, bw_method=H / r.std(ddof=1))
    assert_allclose(hjm.local_time(panel, rates, H), 20 * density(rates), rtol=1e-10)
    # Six points 5% apart integrate a wide kernel. Holidays count, and the missing year does not.
    years = 0.05 * hjm.local_time(gappy, np.linspace(-0.07, 0.18, 6), 0.035).sum()
    assert years == pytest.approx(19, abs=0.03)


def test_jit_vmap_and_grad(panel, gappy, rates):
    def total(panel, rates):
        estimate = hjm.volatility(panel, rates, H, short_rate="1Y").estimate
        return jax.numpy.nansum(estimate), estimate

    rates = np.append(rates[:-1], 0.9)
    both = jax.tree.map(lambda *x: np.stack(x), panel, gappy)
    batched = jax.vmap(jax.grad(total, argnums=1, has_aux=True), in_axes=(0, None))
    for one, gradient, estimate in zip((panel, gappy), *jax.jit(batched)(both, rates), strict=True):
        surface = hjm.volatility(one, rates, H, short_rate="1Y")
        assert_allclose(estimate, surface.estimate, rtol=1e-12)
        assert_allclose(gradient, np.nansum(surface.slope, axis=1), rtol=1e-9)


def test_default_rates_and_the_rule(panel):
    r, surface = np.asarray(panel.yields)[:-1, 0], hjm.volatility(panel)
    assert_allclose(surface.rates, np.linspace(*np.quantile(r, [0.01, 0.99]), 50))
    assert_allclose(surface.bandwidth, 1.06 * r.std() * len(r) ** -0.2)


def test_cross_validation_follows_the_roughness_of_the_truth(panel, rates):
    y = np.array(panel.yields)
    shocks = 1e-3 * np.random.default_rng(0).normal(size=y[:-1, 1:].shape)

    def chosen(wavelength):
        scale = np.exp(np.sin(2 * np.pi * y[:-1, :1] / wavelength))
        y[1:, 1:] = 0.05 + np.cumsum(scale * shocks, axis=0)
        return float(hjm.volatility(like(panel, y), rates, "cv").bandwidth)

    rough, gentle = chosen(0.02), chosen(2.0)
    assert rough < 0.02 / 10
    assert gentle > 3 * rough


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bandwidth": 0.0}, "one positive number"),
        ({"bandwidth": np.nan}, "one positive number"),
        ({"bandwidth": [0.01, 0.02]}, "one positive number"),
        ({"bandwidth": "silverman"}, "'rule' or 'cv'"),
        ({"rates": []}, "list of finite numbers"),
        ({"rates": [0.03, np.nan]}, "list of finite numbers"),
        ({"rates": "3%"}, "rates takes numbers"),
        ({"kernel": "box"}, "'gaussian' or 'epanechnikov'"),
        ({"curve": "par"}, "'yield' or 'forward'"),
        ({"short_rate": "3M"}, "Choose maturities from 1M, 1Y, 3Y, 10Y"),
        ({"min_observations": 0}, "at least 1"),
        ({"max_gap": 1e-3}, "raise max_gap"),
        ({"maturities": [2]}, "needs maturity_bandwidth"),
        ({"maturities": [], "maturity_bandwidth": 1}, "at least one"),
        ({"level": "own", "maturity_bandwidth": 1}, "a rate that they share"),
        ({"panel": np.ones((9, 2))}, "must be a Panel"),
    ],
)
def test_bad_arguments(panel, rates, arguments, message):
    with pytest.raises(InputError, match=message):
        hjm.volatility(**{"panel": panel, "rates": rates, "bandwidth": H, **arguments})


def test_a_misspelt_keyword_is_refused(panel):
    with pytest.raises(TypeError, match="kernal"):
        hjm.volatility(panel, kernal="gaussian")


def test_percent_in_place_of_decimals_gets_a_warning(panel, rates):
    with pytest.warns(UserWarning, match="No rate is near the data"):
        assert hjm.volatility(panel, 100 * rates, H).flagged.all()
    with pytest.warns(UserWarning, match="smooths over everything"):
        hjm.volatility(panel, rates, 1.0)


def test_a_rate_that_never_moves(panel, rates):
    still = like(panel, np.full(panel.yields.shape, 0.05))
    with pytest.raises(InputError, match="never moves"):
        hjm.volatility(still, rates)
    assert (hjm.volatility(still, rates, 0.02).estimate == 0).all()
    assert hjm.volatility(still, rates, 0.02, local_linear=True).flagged.all()


def test_a_band_of_any_level_and_a_summary_that_shows_no_standard_error():
    def eta(r, tau):
        return 0.2 * r * jax.numpy.ones_like(tau)

    panel, _ = hjm.simulate(eta, 0.05, 1000, [1 / 12, 1], 1 / 260, key=jax.random.key(0))
    rates = np.quantile(np.asarray(panel.yields)[:, 0], [0.3, 0.7])
    surface, drift = hjm.volatility(panel, rates, H), hjm.drift(panel, rates, H)
    assert_allclose(surface.interval(), surface.to_frame()[["lower", "upper"]])
    wide, narrow = (np.log(surface.interval(level)) for level in (0.95, 0.6826895))
    assert_allclose(wide.upper - wide.lower, 1.959964 * (narrow.upper - narrow.lower), rtol=1e-6)
    assert_allclose(drift.interval(0.6826895).upper, np.ravel(drift.estimate + drift.se), rtol=1e-5)
    assert "95% band" in surface.summary() and "error" not in surface.summary()
