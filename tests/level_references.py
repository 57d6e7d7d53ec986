"""Bond prices for level-effect models, found without a grid."""

import numpy as np
from scipy.special import gammaln, hyp1f1


def cir_yields(x, tau, kappa, theta, sigma, lam):
    k, x, tau = kappa + lam, np.asarray(x)[..., None], np.asarray(tau)
    root = np.sqrt(k**2 + 2 * sigma**2)
    denominator = 2 * root + (k + root) * np.expm1(root * tau)
    log_a = 2 * kappa * theta / sigma**2 * (np.log(2 * root / denominator) + (k + root) * tau / 2)
    return (2 * np.expm1(root * tau) / denominator * x - log_a) / tau


def three_halves_yields(x, tau, growth, sigma):
    """For `dx = growth x dt + sigma x^1.5 dW`, prices are confluent hypergeometric functions."""
    tau = np.asarray(tau)
    z = 2 * growth / (sigma**2 * np.expm1(growth * tau) * np.asarray(x)[..., None])
    a = np.sqrt(0.25 + 2 / sigma**2) - 0.5
    b = 2 * (a + 1)
    return -(gammaln(b - a) - gammaln(b) + a * np.log(z) + np.log(hyp1f1(a, b, -z))) / tau


def monte_carlo_yield(model, x, tau, pairs, steps, seed=0):
    """A yield and its standard error, by Euler steps under Q with antithetic paths.

    Two control variates with known means take out most of the noise: the integral of the short
    rate along the scheme's own paths, and the short rate at the end.
    """
    kappa, theta, sigma, lam, gamma = (
        np.asarray(a)[:, None, None]
        for a in (model.kappa, model.theta, model.sigma, model.lam, model.gamma)
    )
    rho = 0.0 if model.rho is None else float(model.rho)
    mixing = np.linalg.cholesky(np.where(np.eye(len(x)), 1, rho))
    rng, h, k = np.random.default_rng(seed), tau / steps, kappa + lam
    start = np.asarray(x, dtype=float)[:, None, None]
    paths, mean, area = start + np.zeros((2, pairs)), start, 0.0
    expected_area = 0.0
    for _ in range(steps):
        shocks = (mixing @ rng.normal(size=(len(x), pairs)))[:, None] * np.array([[1], [-1]])
        # The drift is integrated exactly, and the shock enters at the middle of the step.
        half = np.exp(-k * h / 2)
        inflow = kappa * theta * (1 - half) / k
        middle = half * paths + inflow
        after = half * (middle + sigma * np.maximum(middle, 0) ** gamma * h**0.5 * shocks) + inflow
        next_mean = half * (half * mean + inflow) + inflow
        area = area + h * (paths + after).sum(axis=0) / 2
        expected_area += h * (mean + next_mean).sum() / 2
        paths, mean = after, next_mean
    discounts = np.exp(-area).mean(axis=0)
    controls = [area.mean(axis=0) - expected_area, paths.sum(axis=0).mean(axis=0) - mean.sum()]
    design = np.column_stack([np.ones(pairs), *controls])
    coefficients = np.linalg.lstsq(design, discounts)[0]
    price, error = coefficients[0], (discounts - design @ coefficients).std() / pairs**0.5
    return -np.log(price) / tau, error / price / tau
