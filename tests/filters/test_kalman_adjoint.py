import equinox as eqx
import jax
import numpy as np
import pytest
import textbook
from numpy.testing import assert_allclose

import tsjax
from tsjax.filters import kalman_adjoint, kalman_steady
from tsjax.filters.kalman import _total as total
from tsjax.filters.kalman_scans import System, log_densities, scan
from tsjax.measurement import bind

pytestmark = pytest.mark.compile_bound


@pytest.mark.parametrize("volatility_factors", [0, 1])
def test_the_adjoint_agrees_with_finite_differences_across_walls_and_gaps(volatility_factors):
    model = textbook.rotated(textbook.random_model(0, volatility_factors, d=2), 0)
    maturities, rng = np.array([0.25, 2, 10]), np.random.default_rng(0)
    yields = (
        0.02 + 0.008 * rng.normal(size=(140, 1)).cumsum(axis=0) + 1e-3 * rng.normal(size=(140, 3))
    )
    yields[5, 1] = yields[60] = np.nan
    panel = tsjax.Panel(yields, maturities, 0.25)
    system = System.of(eqx.filter_jit(bind)(model, np.array([1e-3, 5e-4, 2e-3]), panel))
    updates = jax.jit(scan)(system)[0]
    if volatility_factors:
        distance = np.asarray(system.boundary.distance(updates.mean))[:, 0]
        assert distance.min() < 0 < distance.max()
    else:  # covariances come to rest both before and after a gap
        first = jax.jit(kalman_steady.scan)(system)[1].first  # of the run that a date ends
        assert 0 < first[59] < 50 and first[60] == 60 and 60 < first[-1] < 110

    value = jax.jit(total)
    gradient = eqx.filter_jit(eqx.filter_grad(total))(system)
    floats, rest = eqx.partition(jax.device_get(system), eqx.is_inexact_array)
    leaves, tree = jax.tree.flatten(floats)
    for i, slope in enumerate(jax.tree.leaves(gradient)):
        step = np.nan_to_num(leaves[i]) * rng.normal(size=slope.shape)
        if leaves[i].ndim > 1 and leaves[i].shape[0] == leaves[i].shape[1]:
            step = step + step.swapaxes(0, 1)  # covariances stay symmetric
        moved = ([*leaves[:i], leaves[i] + h * step, *leaves[i + 1 :]] for h in (1e-6, -1e-6))
        up, down = (float(value(eqx.combine(tree.unflatten(one), rest))) for one in moved)
        assert np.sum(np.asarray(slope) * step) == pytest.approx((up - down) / 2e-6, 1e-5, 1e-5)


@jax.jit
def _value_and_gradients(system):
    """By each adjoint, with covariances reused and recomputed; and by autodiff."""
    ours = [way.value_and_gradient(system) for way in (kalman_steady, kalman_adjoint)]
    return ours, jax.value_and_grad(lambda system: log_densities(system).sum())(system)


@pytest.mark.parametrize("gaps", ["none", "ragged", "holidays"])
@pytest.mark.parametrize("noise", [1e-6, 5e-4, 0.02, 10.0])
def test_reusing_covariances_changes_only_rounding(noise, gaps):
    model, rng = textbook.random_model(0, 0, d=2), np.random.default_rng(0)
    maturities = np.array([0.25, 2, 10])
    intercept, slopes = textbook.loadings(model, maturities)
    yields = intercept + 0.3 * rng.normal(size=(140, 2)).cumsum(axis=0) @ slopes.T
    yields += min(noise, 0.02) * rng.normal(size=yields.shape)
    if gaps == "holidays":
        yields[::25] = np.nan
    panel = tsjax.Panel(yields, maturities, 0.25)
    panel = textbook.with_gaps(panel, 0) if gaps == "ragged" else panel
    system = System.of(eqx.filter_jit(bind)(model, np.full(3, noise), panel))

    both, plain = jax.device_get(_value_and_gradients(system))
    for ours in both:
        assert ours[0] == pytest.approx(plain[0], abs=1e-8)
        for found, expected in zip(*map(jax.tree.leaves, (ours[1], plain[1])), strict=True):
            if found.shape == (2, 2):  # autodiff need not give a covariance a symmetric derivative
                found, expected = found + found.T, expected + expected.T
            assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())
