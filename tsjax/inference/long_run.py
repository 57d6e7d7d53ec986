"""The covariance of a sum of serially correlated terms."""

import numpy as np
from jaxtyping import Float

_Series = Float[np.ndarray, "dates n"]


def bartlett_lags(terms: _Series) -> int:
    """The rule of Andrews (1991) from an AR(1) for each series, each scaled to unit variance."""
    squares = np.sum(terms**2, axis=0)
    varies = squares > 0
    rho = np.sum(terms[1:] * terms[:-1], axis=0)[varies] / squares[varies]
    rho = np.clip(rho, -0.99, 0.99)
    alpha = np.sum(4 * rho**2 / (1 - rho) ** 4) / max(np.sum(((1 + rho) / (1 - rho)) ** 2), 1e-12)
    return min(int(1.1447 * (alpha * len(terms)) ** (1 / 3)), len(terms) // 4)


def long_run_cov(terms: _Series, lags: int) -> Float[np.ndarray, "n n"]:
    """Newey and West's estimate for the sum of `terms`, whose mean is zero.

    Bartlett's weights are the overlaps of a moving window, so this is the outer product of moving
    sums: positive semi-definite by construction, and no slower with more lags.
    """
    totals = np.cumsum(np.pad(terms, ((lags + 1, lags), (0, 0))), axis=0)
    windows = totals[lags + 1 :] - totals[: -lags - 1]
    return windows.T @ windows / (lags + 1)
