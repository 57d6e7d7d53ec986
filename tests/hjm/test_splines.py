import itertools

import jax
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from tsjax.hjm.splines import interpolate

pytestmark = pytest.mark.compile_bound


def test_every_pattern_of_gaps_matches_scipy():
    knots = np.array([1 / 12, 0.5, 1, 3, 10, 30])
    seen = np.array(list(itertools.product([True, False], repeat=6)))
    rng = np.random.default_rng(0)
    yields = np.where(seen, rng.normal(size=seen.shape), np.nan)
    at = knots * rng.uniform(0.5, 1.5, seen.shape)
    values, slopes = map(np.asarray, jax.jit(interpolate)(knots, yields, at))

    for has, y, x, value, slope in zip(seen, yields, at, values, slopes, strict=True):
        if has.sum() < 2:
            assert np.isnan(value).all() and np.isnan(slope).all()
            continue
        spline = CubicSpline(knots[has], y[has])
        inside = np.clip(x, knots[has][0], knots[has][-1])
        np.testing.assert_allclose(slope, spline(inside, 1), rtol=1e-9)
        np.testing.assert_allclose(value, spline(inside) + slope * (x - inside), rtol=1e-9)
