"""Plain NumPy and SciPy versions of what tsjax computes, and random models to compare them on."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import tsjax

FIELDS = ("kappa_q", "b_q", "kappa_p", "b_p", "sigma", "s0", "s1", "delta0", "delta1")


def arrays(model):
    return {name: np.array(getattr(model, name)) for name in FIELDS}


def altered(model, **changes):
    return tsjax.Affine(**(arrays(model) | changes))


def random_model(seed, m, d=3):
    """An admissible, stationary A_m(d) with a full sigma where that is allowed."""
    rng = np.random.default_rng(seed)

    def drift():
        kappa = np.diag(np.geomspace(0.1, 2, d) * rng.uniform(0.7, 1.5, d))
        kappa[:m, :m] -= rng.uniform(0, 0.05, (m, m)) * (1 - np.eye(m))
        kappa[m:] += rng.normal(0, 0.05, (d - m, d))
        return kappa, np.r_[rng.uniform(1, 2, m), rng.normal(0, 0.3, d - m)]

    sigma = np.diag(rng.uniform(0.4, 1, d))
    sigma[m:] += rng.normal(0, 0.2, (d - m, d))
    s1 = np.zeros((d, d))
    s1[:m, :m], s1[m:, :m] = np.eye(m), rng.uniform(0.05, 0.4, (d - m, m))
    (kappa_q, b_q), (kappa_p, b_p) = drift(), drift()
    return tsjax.Affine(
        kappa_q=kappa_q,
        b_q=b_q,
        kappa_p=kappa_p,
        b_p=b_p,
        sigma=sigma,
        s0=1.0 * (np.arange(d) >= m),
        s1=s1,
        delta0=0.01,
        delta1=rng.uniform(0.002, 0.008, d),
    )


def rotated(model, seed):
    """The same model in the factors `shift + rotation @ x`."""
    rng, a = np.random.default_rng(seed), arrays(model)
    rotation = rng.normal(size=a["sigma"].shape) + 2 * np.eye(model.factors)
    shift, inverse = rng.normal(size=model.factors), np.linalg.inv(rotation)
    for measure in "pq":
        kappa = a[f"kappa_{measure}"] = rotation @ a[f"kappa_{measure}"] @ inverse
        a[f"b_{measure}"] = rotation @ a[f"b_{measure}"] + kappa @ shift
    a["sigma"], a["s1"], a["delta1"] = (
        rotation @ a["sigma"],
        a["s1"] @ inverse,
        a["delta1"] @ inverse,
    )
    a["s0"], a["delta0"] = a["s0"] - a["s1"] @ shift, a["delta0"] - a["delta1"] @ shift
    return tsjax.Affine(**a)


def _solve(field, start, times):
    return solve_ivp(field, (0, times[-1]), start, "DOP853", times, rtol=1e-12, atol=1e-16).y.T


def loadings(model, maturities):
    a, maturities = arrays(model), np.asarray(maturities)

    def field(t, y):
        squares = (a["sigma"].T @ y[1:]) ** 2
        return np.r_[
            a["delta0"] + a["b_q"] @ y[1:] - a["s0"] @ squares / 2,
            a["delta1"] - a["kappa_q"].T @ y[1:] - a["s1"].T @ squares / 2,
        ]

    solution = _solve(field, np.zeros(model.factors + 1), maturities) / maturities[:, None]
    return solution[:, 0], solution[:, 1:]


def moments(model, x, horizon):
    """The mean and covariance under P, by integrating their differential equations."""
    a, d = arrays(model), model.factors

    def field(t, y):
        mean, cov = y[:d], y[d:].reshape(d, d)
        shocks = a["sigma"] @ np.diag(a["s0"] + a["s1"] @ mean) @ a["sigma"].T
        change = shocks - a["kappa_p"] @ cov - cov @ a["kappa_p"].T
        return np.r_[a["b_p"] - a["kappa_p"] @ mean, change.ravel()]

    end = _solve(field, np.r_[x, np.zeros(d * d)], [horizon])[0]
    return end[:d], end[d:].reshape(d, d)


def kalman(model, panel, noise_sd):
    """The quasi-likelihood and the filtered means, for factors that stay inside the state space."""
    intercept, slopes = loadings(model, panel.maturities)
    flow = expm(-np.array(model.kappa_p) * float(panel.dt))
    mean, cov = moments(model, np.zeros(model.factors), 600.0)
    noise = np.broadcast_to(noise_sd, intercept.shape) ** 2
    total, path = 0.0, []
    for y in np.asarray(panel.yields):
        seen = ~np.isnan(y)
        if seen.any():
            z = slopes[seen]
            error, spread = (
                y[seen] - intercept[seen] - z @ mean,
                z @ cov @ z.T + np.diag(noise[seen]),
            )
            total += multivariate_normal.logpdf(error, cov=spread)
            gain = np.linalg.solve(spread, z @ cov).T
            mean, cov = mean + gain @ error, cov - gain @ z @ cov
        path.append(mean)
        mean, shocks = moments(model, mean, float(panel.dt))
        cov = flow @ cov @ flow.T + shocks
    return total, np.array(path)


def with_gaps(panel, seed):
    """Scattered gaps, empty dates, a date with one yield and a series that starts late."""
    yields = np.array(panel.yields)
    third = len(yields) // 3
    yields[:third][np.random.default_rng(seed).random((third, yields.shape[1])) < 0.2] = np.nan
    yields[[0, 7, 8, -5]] = yields[11, 1:] = yields[: 2 * third, -1] = np.nan
    return tsjax.Panel(yields, panel.maturities, panel.dt, panel.days)


def differences(function, x, steps):
    """Central differences of `function` in each coordinate, stacked on the last axis."""
    return np.stack(
        [(function(x + h) - function(x - h)) / (2 * h.sum()) for h in np.diag(steps)], axis=-1
    )
