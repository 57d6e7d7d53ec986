"""Intervals near a unit root, for autoregressions that are fitted here by least squares."""

import jax.random as jr
import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.signal import lfilter

import tsjax
from tsjax.estimators.correction.bias import bootstrap_bias
from tsjax.statistics.unit_root import Reversion, ends_of_each, interval_ends

DT, YEARS, ONE = 1 / 12, 30, np.array([0])


def scalar(kappa, volatile=False):
    return Reversion(np.array([[kappa]]), YEARS, ONE, ONE, ONE + 1, ONE, np.array([volatile]))


def regressions(kappa, replications=1000):
    """Each sample's speed and mean, whose truth is zero, and their textbook covariance."""
    shocks = np.random.default_rng(0).normal(size=(replications, 3000))
    for x in lfilter([1], [1, kappa * DT - 1], shocks)[:, -12 * YEARS - 1 :]:
        (slope, intercept), cov = np.polyfit(x[:-1], np.diff(x) / DT, 1, cov=True)
        jacobian = np.array([[-1, 0], [intercept / slope**2, -1 / slope]])
        if slope < 0:
            yield np.array([-slope, -intercept / slope]), jacobian @ cov @ jacobian.T


@pytest.mark.parametrize(("kappa", "plain"), [(0.08, 0.75), (0.3, 0.9)])
def test_intervals_cover_where_normal_ones_do_not(kappa, plain):
    def coverage(reversion):
        ends = [interval_ends(x, cov, 0.95, reversion(x[0])) for x, cov in regressions(kappa)]
        return np.mean([(lower < [kappa, 0]) & ([kappa, 0] < upper) for lower, upper in ends], 0)

    assert coverage(lambda _: None).min() < plain
    assert coverage(scalar).min() > 0.9


def test_with_many_half_lives_they_are_the_normal_ones():
    x, cov = np.array([1000.0, 0.05]), np.diag([2000 / YEARS, 1e-8])
    found, normal = (np.array(interval_ends(x, cov, 0.9, one)) for one in (scalar(1000.0), None))
    assert np.all(np.abs(found - normal) < 0.02 * np.sqrt(np.diag(cov)))


def test_the_bias_is_the_bootstraps():
    kappa, shocks = np.array([[1.5, -1.0], [0.2, 0.6]]), np.array([[1.0, 0.5], [0.5, 1.0]])
    dt, years, every = 1 / 52, 60, np.arange(4)
    spread = solve_continuous_lyapunov(kappa, shocks)
    found = Reversion(kappa, years, every, every).bias(
        np.kron(shocks, np.linalg.inv(spread)) / years
    )
    setting = expm(-kappa * dt), shocks * dt, 52 * years, 6000, jr.key(0)
    simulated = -bootstrap_bias(*setting, diagonal=False).ravel() / dt
    assert found == pytest.approx(simulated, abs=0.1 * np.abs(simulated).max())


def test_a_square_root_factors_mean_gets_wilsons_interval():
    x, cov = np.array([1000.0, 0.02]), np.diag([0, 0.03**2])
    ends = np.array(interval_ends(x, cov, 0.95, scalar(1000.0, volatile=True)))[:, 1]
    assert np.abs(ends - 0.02) / (0.03 * np.sqrt(ends / 0.02)) == pytest.approx(1.959964)


def test_draws_keep_a_normal_drift_and_lose_none_to_explosion():
    x, cov = np.array([0.1, 0.04]), np.diag([0.1, 0.02]) ** 2
    normal = np.random.default_rng(0).multivariate_normal(x, cov, 4000)
    kappa, theta = scalar(0.1)._replace(unbiased=True).redrawn(normal, x, cov).T
    assert kappa == pytest.approx(np.maximum(normal[:, 0], 0.1 / YEARS))
    assert kappa * (theta - 0.04) == pytest.approx(0.1 * (normal[:, 1] - 0.04))


def test_fits_taken_together_have_the_intervals_of_each_alone():
    rng, fits, both = np.random.default_rng(0), [], np.arange(2)
    for i in range(24):
        kappa = np.diag(rng.uniform(0.1, 0.5, 2)) + (i % 3 > 0) * rng.uniform(-0.08, 0.08, (2, 2))
        cov, plain = (root @ root.T for root in 0.05 * rng.normal(size=(2, 8, 8)))
        places = np.arange(4), np.arange(4), 4 + both, both, both == i % 2, 6 + both
        reversion = Reversion(kappa, YEARS, *places, plain=plain) if i % 8 else None
        fits.append((np.append(kappa, rng.uniform(0.1, 1, 4)), cov, reversion))
    alone = [interval_ends(x, cov, 0.9, reversion) for x, cov, reversion in fits]
    np.testing.assert_allclose(ends_of_each(fits, 0.9), alone, rtol=1e-10)


def test_only_what_the_time_series_measures_is_moved():
    model = tsjax.Affine.vasicek(kappa=0.2, theta=0.04, sigma=0.01, kappa_p=0.5, theta_p=0.04)
    names = ["kappa_p", "theta_p", "theta_q"]

    def rows(values, status):
        found = Reversion.of(model, names, values, status.split(), YEARS)
        return [*found.speeds, *found.means]

    assert rows([0.5, 0.04, 0.04], "free free derived") == [0, 1]
    assert rows([0.5, 0.04, 0.04], "fixed free tied") == []
    assert rows([np.log(0.5), 0.04, 0.04], "free free derived") == [1]  # a family's own meaning
