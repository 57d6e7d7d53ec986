"""Shadow-rate models the slow way, in NumPy and SciPy."""

import numpy as np
import scipy.integrate
import scipy.linalg
from scipy.stats import norm


def transition(model, measure, years):
    """The intercept, slopes and covariance of the factors `years` ahead, by Van Loan's method."""
    g = model.gaussian
    kappa, b, sigma = (
        np.asarray(getattr(g, n)) for n in (f"kappa_{measure}", f"b_{measure}", "sigma")
    )
    d = len(b)
    flow = scipy.linalg.expm(np.block([[-kappa, b[:, None]], [np.zeros((1, d + 1))]]) * years)
    both = scipy.linalg.expm(np.block([[kappa, sigma @ sigma.T], [0 * kappa, -kappa.T]]) * years)
    return flow[:d, d], flow[:d, :d], both[d:, d:].T @ both[:d, d:]


def monte_carlo_yields(model, states, maturities, paths, per_year=48, seed=0):
    """Yields by state and maturity, and their standard errors, from the model's definition.

    The factors take exact steps in opposite pairs, and the trapezium rule integrates the rate.
    """
    rng, dt = np.random.default_rng(seed), 1 / per_year
    shift, flow, cov = transition(model, "q", dt)
    root, bound = np.linalg.cholesky(cov), float(model.lower_bound)
    delta0, delta1 = float(model.gaussian.delta0), np.asarray(model.gaussian.delta1)
    means, shocks = np.array(states), np.zeros((paths // 2, len(shift)))

    def rates():
        mean, noise = (delta0 + means @ delta1)[:, None], shocks @ delta1
        return np.maximum([mean + noise, mean - noise], bound)

    total, found = rates() / 2, []
    for step in range(1, round(max(maturities) * per_year) + 1):
        means = shift + means @ flow.T
        shocks = shocks @ flow.T + rng.normal(size=shocks.shape) @ root.T
        now = rates()
        total += now
        if np.isclose(step * dt, maturities).any():
            prices = np.exp(-dt * (total - now / 2)).mean(axis=0)
            price, se = prices.mean(axis=1), prices.std(axis=1) / (paths // 2) ** 0.5
            found.append(np.array([-np.log(price), se / price]) / (step * dt))
    return np.stack(found, axis=-1)


def floored_average(model, x, maturity, measure):
    """Krippner's yield under Q, or the mean expected short rate under P, by an ODE solver."""
    g, d, bound = model.gaussian, len(x), float(model.lower_bound)
    kappa, b = (np.asarray(getattr(g, f"{name}_{measure}")) for name in ("kappa", "b"))
    delta0, delta1, shocks = (
        float(g.delta0),
        np.asarray(g.delta1),
        np.dot(g.sigma, np.transpose(g.sigma)),
    )

    def field(_, state):
        mean, duration, cov = state[:d], state[d : 2 * d], state[2 * d : -1].reshape(d, d)
        height = (
            delta0 + delta1 @ mean - bound - (measure == "q") * duration @ shocks @ duration / 2
        )
        sd = np.sqrt(max(delta1 @ cov @ delta1, 1e-30))
        rate = bound + height * norm.cdf(height / sd) + sd * norm.pdf(height / sd)
        spread = shocks - kappa @ cov - cov @ kappa.T
        return np.r_[b - kappa @ mean, delta1 - duration @ kappa, spread.ravel(), rate]

    start = np.r_[x, np.zeros(d + d * d + 1)]
    solution = scipy.integrate.solve_ivp(
        field, (0, maturity), start, "DOP853", rtol=1e-9, atol=1e-13
    )
    return solution.y[-1, -1] / maturity


def grid_filter(model, panel, noise_sd, grid):
    """One factor, by quadrature: each date's log density, and the filtered factor."""
    curves = np.asarray(model.yields(grid[:, None], panel.maturities))
    shift, flow, cov = (a.item() for a in transition(model, "p", float(panel.dt)))
    width = grid[1] - grid[0]
    kernel = norm.pdf(grid[:, None], shift + flow * grid, cov**0.5) * width
    law = norm.pdf(grid, shift / (1 - flow), (cov / (1 - flow**2)) ** 0.5) * width
    densities, means = [], []
    for yields in np.asarray(panel.yields):
        joint = law * np.exp(np.nansum(norm.logpdf(yields, curves, noise_sd), axis=1))
        densities.append(np.log(joint.sum()))
        means.append(grid @ joint / joint.sum())
        law = kernel @ joint / joint.sum()
    return np.array(densities), np.array(means)
