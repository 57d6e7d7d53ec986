"""A Gaussian model's whole sample as one normal vector, with no filter."""

import numpy as np
import textbook
from scipy.integrate import quad_vec
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.stats import multivariate_normal


def forecast_row(model, maturity, start, end):
    """The intercept and slopes of a yield's expected average, by quadrature."""
    kappa, (intercept, slopes) = np.asarray(model.kappa_p), textbook.loadings(model, [maturity])
    theta = np.linalg.solve(kappa, model.b_p)
    ahead = slopes[0] @ quad_vec(lambda u: expm(-kappa * (start + u * (end - start))), 0, 1)[0]
    return intercept[0] + (slopes[0] - ahead) @ theta, ahead


def solve(model, dt, values, intercept, slopes, sd, rho):
    """The log density of `values`, and the mean and covariance of each date's factors given all."""
    kappa, sigma = np.asarray(model.kappa_p), np.asarray(model.sigma)
    dates, d, rows = len(values), len(kappa), np.arange(len(values))
    theta, still = (
        np.linalg.solve(kappa, model.b_p),
        solve_continuous_lyapunov(kappa, sigma @ sigma.T),
    )
    later = [expm(-kappa * dt * lag) @ still for lag in rows]
    factors = np.block([[later[t - s] if t >= s else later[s - t].T for s in rows] for t in rows])
    lags = np.abs(rows[:, None] - rows)
    errors = sum(
        np.kron(r**lags, np.diag(one * sd**2)) for r, one in zip(rho, np.eye(len(sd)), strict=True)
    )
    seen = ~np.isnan(values.ravel())
    design = np.kron(np.eye(dates), slopes)[seen]
    surprise = (values - intercept - slopes @ theta).ravel()[seen]
    cov = design @ factors @ design.T + errors[seen][:, seen]
    gain = np.linalg.solve(cov, design @ factors).T
    given = (factors - gain @ design @ factors).reshape(dates, d, dates, d)
    loglik = multivariate_normal.logpdf(1e2 * surprise, cov=1e4 * cov) + seen.sum() * np.log(1e2)
    return loglik, theta + (gain @ surprise).reshape(dates, d), given[rows, :, rows]
