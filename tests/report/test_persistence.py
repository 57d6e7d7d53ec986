import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm

from tsjax import Affine
from tsjax.results.persistence import Traits, _without_reversion


@pytest.mark.parametrize("fast", [0.05, 300.0])  # a repeated root, and a stiff one
def test_the_premium_that_a_random_walk_would_move_matches_quadrature(fast):
    kappa, ones = np.array([[0.05, 0.0], [0.4, fast]]), np.ones(2)
    drifts = {"kappa_q": kappa, "b_q": 0 * ones, "kappa_p": kappa, "b_p": 0 * ones}
    model = Affine(**drifts, sigma=0.01 * np.eye(2), delta0=0.0, delta1=ones)
    traits = Traits(20.0, 0.0, None, None, np.array([0.01, -0.02]), 1e-4 * np.eye(2))
    slopes = quad_vec(lambda t: ones @ expm(-kappa * t) * np.expm1(0.05 * t) / 10, 0, 10)[0]
    expected = np.hypot(0.01 * np.linalg.norm(slopes), slopes @ traits.mean)
    assert _without_reversion(model, 0.05, traits, 10.0) == pytest.approx(expected, rel=1e-6)
