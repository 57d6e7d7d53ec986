import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tsjax import InputError, hjm

DT, KAPPA, BP = 1 / 260, 0.3, 1e-4
MATURITIES = np.array([1 / 12, 1, 3, 10])


def decay(tau):
    return -jnp.expm1(-KAPPA * tau) / (KAPPA * tau)


def proportional(r, tau):
    return 0.3 * r * decay(tau)


def test_a_path_dependent_model_matches_its_closed_form():
    """Ritchken and Sankarasubramanian: the curve follows from r and its accumulated variance."""
    panel, r = hjm.simulate(proportional, 0.05, 2600, MATURITIES, DT, key=jr.key(0))
    r, phi = np.asarray(r), [0.0]
    for rate in [0.05, *r[:-1]]:
        phi.append(phi[-1] * np.exp(-2 * KAPPA * DT) + (0.3 * rate) ** 2 * DT * np.exp(-KAPPA * DT))
    b = np.asarray(decay(MATURITIES))
    history = np.outer(phi[1:], MATURITIES * b**2 / 2)
    tolerance = 0.005 * BP
    assert history.max() > 100 * tolerance  # or a Markov curve would pass too
    assert_allclose(panel.yields, 0.05 + np.outer(r - 0.05, b) + history, atol=tolerance)


def test_ho_lee_with_a_price_of_risk_mispricing_and_substeps():
    sigma, price, extra, t = 0.01, -0.4, 0.002, np.arange(1, 25)[:, None] / 12

    def draw(key):
        return hjm.simulate(
            lambda r, tau: sigma,
            lambda tau: 0.03 + 0.001 * tau,
            24,
            MATURITIES,
            1 / 12,
            key=key,
            price_of_risk=price,
            mispricing=lambda r, tau: extra,
            substeps=4,
        )

    panels, r = jax.jit(jax.vmap(draw))(jr.split(jr.key(0), 4000))
    mean = 0.03 + 0.002 * t + (price * sigma + extra) * t + sigma**2 * t**2 / 2
    shocks = np.asarray(r)[:, :, None] - mean
    slope = (0.001 + sigma**2 * t / 2) * MATURITIES
    assert_allclose(panels.yields, mean + shocks + slope, atol=1e-5 * BP)
    standard = np.diff(shocks[..., 0], prepend=0) / (sigma / 12**0.5)
    assert abs(standard.mean()) < 4 / standard.size**0.5
    assert standard.std() == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_the_markov_test_catches_a_humped_volatility():
    def humped(r, tau):
        return 0.005 * (
            -(1 + 3 / 0.7) * jnp.expm1(-0.7 * tau) / 0.7 / tau - 3 / 0.7 * jnp.exp(-0.7 * tau)
        )

    rates, rejected = np.linspace(0.04, 0.065, 6), []
    for key in jr.split(jr.key(0), 50):
        panel, _ = hjm.simulate(humped, 0.05, 15_600, MATURITIES, DT, key=key)
        rejected.append(
            hjm.specification_tests(panel, rates, 0.01).markov_volatility.pvalue[1] < 0.05
        )
    assert np.mean(rejected) > 0.3  # far above the size, given 60 years


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"volatility": 0.01}, "must be functions"),
        ({"volatility": lambda r, tau: jnp.sqrt(-r)}, "not finite from row 0"),
        ({"initial_curve": [0.03, 0.04]}, "a function or one number"),
        ({"observations": 0}, "whole number"),
        ({"dt": -1.0}, "one positive number"),
        ({"maturities": [1.0, np.inf]}, "finite numbers"),
    ],
)
def test_bad_arguments(arguments, message):
    good = {"volatility": proportional, "initial_curve": 0.05, "observations": 3, "dt": DT}
    with pytest.raises(InputError, match=message):
        hjm.simulate(**{**good, "maturities": [1.0], "key": jr.key(0), **arguments})
