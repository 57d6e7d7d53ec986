"""One-factor panels made with NumPy alone. All have one shape, and so share compiled code."""

import numpy as np
import pytest

import tsjax

DATES, DT = 5200, 1 / 260
MATURITIES = np.array([1 / 12, 1, 3, 10])


class World:
    """Vasicek or CIR, with `kappa = 0.3` and `theta = 7%` under Q."""

    rates = np.linspace(0.04, 0.065, 6)

    def __init__(self, square_root):
        self.square_root, kappa, theta, tau = square_root, 0.3, 0.07, MATURITIES
        self.sigma = sigma = 0.08 if square_root else 0.018
        if square_root:
            gamma = np.sqrt(kappa**2 + 2 * sigma**2)
            below = (gamma + kappa) * np.expm1(gamma * tau) + 2 * gamma
            b = 2 * np.expm1(gamma * tau) / below
            a = (
                2
                * kappa
                * theta
                / sigma**2
                * (np.log(below / 2 / gamma) - (kappa + gamma) * tau / 2)
            )
        else:
            b = -np.expm1(-kappa * tau) / kappa
            a = (theta - sigma**2 / 2 / kappa**2) * (tau - b) + sigma**2 * b**2 / 4 / kappa
        self.intercept, self.slope = a / tau, b / tau

    def diffusion(self, r):
        return self.sigma * (np.sqrt(np.maximum(r, 0)) if self.square_root else np.ones_like(r))

    def drift(self, r):
        return 0.6 * (0.052 - r)

    def state(self, shortest):
        return (shortest - self.intercept[0]) / self.slope[0]

    def volatility(self, shortest):
        return self.diffusion(self.state(shortest))[:, None] * self.slope

    def price_of_risk(self, shortest):
        r = self.state(shortest)
        return (self.drift(r) - 0.3 * (0.07 - r)) / self.diffusion(r)

    def panels(self, count):
        r = np.full((DATES, count), 0.052)
        shocks = np.random.default_rng(0).normal(scale=DT**0.5, size=r.shape)
        for t in range(DATES - 1):
            r[t + 1] = r[t] + self.drift(r[t]) * DT + self.diffusion(r[t]) * shocks[t]
        return [tsjax.Panel(self.intercept + np.outer(x, self.slope), MATURITIES, DT) for x in r.T]


@pytest.fixture(scope="session", params=["vasicek", "cir"])
def replications(request):
    world = World(square_root=request.param == "cir")
    return world, world.panels(300)


@pytest.fixture(scope="session")
def rates():
    return World.rates


@pytest.fixture(scope="session")
def panel():
    """CIR yields with a little noise, so that no two maturities move alike."""
    (clean,) = World(square_root=True).panels(1)
    noise = np.random.default_rng(1).normal(scale=1e-4, size=clean.yields.shape)
    return tsjax.Panel(np.asarray(clean.yields) + noise, MATURITIES, DT)


@pytest.fixture(scope="session")
def gappy(panel):
    """With holidays, stray missing yields, a late series and a year without any yield."""
    yields, rng = np.array(panel.yields), np.random.default_rng(2)
    yields[rng.random(DATES) < 0.1] = np.nan
    yields[rng.random(yields.shape) < 0.05] = np.nan
    yields[:1000, -1] = yields[3000:3260] = np.nan
    return tsjax.Panel(yields, MATURITIES, DT)
