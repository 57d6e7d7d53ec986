import equinox as eqx
import jax
import numpy as np
import pytest
import textbook

import tsjax
from tsjax.filters.kalman_adjoint import total
from tsjax.filters.kalman_scans import System, scan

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
    system, _ = eqx.filter_jit(System.of)(model, panel, np.array([1e-3, 5e-4, 2e-3]))
    updates = jax.jit(scan)(system)[1]
    if volatility_factors:
        distance = np.asarray(system.boundary.distance(updates.state.mean))[:, 0]
        assert distance.min() < 0 < distance.max()
    else:  # covariances come to rest both before and after a gap
        assert updates.reused[59] and not updates.reused[60] and updates.reused[-30]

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
