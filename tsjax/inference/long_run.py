"""The covariance of a sum of serially correlated terms.

Every function takes NumPy arrays, which compiles nothing, or JAX arrays, under any transformation.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from tsjax.inference.weights import whiten

_Series = Float[Array | np.ndarray, "dates n"]
_Matrix = Float[Array | np.ndarray, "n n"]


class MeanCov(NamedTuple):
    """The covariance of the means of some series, and how it was estimated."""

    cov: _Matrix
    lags: Any
    dof: Any  # it is about as noisy as the sample covariance of this many independent rows


def mean_cov(terms: _Series, *, prewhiten: bool = True, lags: Any = None) -> MeanCov:
    """The covariance of each column's mean over the dates where it is not NaN.

    A kernel alone needs a window of many half-lives, which a sample of yields may not hold. So
    the persistence is first taken out by a VAR(1) and afterwards put back, as in Andrews and
    Monahan, "An Improved Heteroskedasticity and Autocorrelation Consistent Covariance Matrix
    Estimator". `lags` is for Bartlett's kernel, and by default comes from `bartlett_lags`.
    """
    xp: Any = terms.__array_namespace__()
    seen = ~xp.isnan(terms)
    counts, filled = xp.maximum(seen.sum(axis=0), 1), xp.where(seen, terms, 0.0)
    shares = seen * (filled - filled.sum(axis=0) / counts) / counts
    # Close up the empty dates, which would pass for a lack of persistence.
    used = seen.any(axis=1)
    order, dates = xp.argsort(~used, stable=True), used.sum()
    shares, used = shares[order], used[order]

    colour = xp.eye(terms.shape[1])
    if prewhiten:
        shares, colour = _prewhitened(shares, used)
    lags = bartlett_lags(shares) if lags is None else lags
    kernel = 1 + lags * (2 * lags + 1) / (3 * (lags + 1))  # the sum of its squared weights
    cov = colour @ long_run_cov(shares, lags) @ colour.T
    return MeanCov(cov, lags, dates / (kernel + 2 * prewhiten))


def _prewhitened(terms: _Series, used: Any) -> tuple[_Series, _Matrix]:
    """The residuals of a VAR(1), and the matrix that turns their sum into that of `terms`."""
    xp: Any = terms.__array_namespace__()
    dates, identity = used.sum(), xp.eye(terms.shape[1])
    basis = whiten(terms.T @ terms)
    white = terms @ basis.matrix.T
    past, present = white[:-1] * used[1:, None], white[1:]
    inverse = whiten(past.T @ past).matrix
    slopes = present.T @ past @ inverse.T @ inverse
    spare = dates / xp.maximum(dates - 2 - basis.kept.sum(), 1)
    residuals = (present - past @ slopes.T) * xp.sqrt(spare)
    # Least squares understates a root by (1 + 3 root) / dates, much of its distance from one.
    # Andrews and Monahan's cap of 0.97 is below the roots of weekly yields, so this one is higher.
    left, roots, right = xp.linalg.svd(slopes + (identity + 3 * slopes) / dates)
    slopes = left * xp.minimum(roots, 1 - 1 / dates) @ right
    return residuals, basis.root @ xp.linalg.inv(identity - slopes)


def bartlett_lags(terms: _Series) -> Any:
    """The rule of Andrews (1991) from an AR(1) for each series, each scaled to unit variance."""
    xp: Any = terms.__array_namespace__()
    squares = xp.sum(terms**2, axis=0)
    varies = squares > 0
    rho = xp.sum(terms[1:] * terms[:-1], axis=0) / xp.where(varies, squares, 1.0)
    rho = xp.clip(rho, -0.99, 0.99)
    level = xp.sum(varies * ((1 + rho) / (1 - rho)) ** 2)
    alpha = xp.sum(4 * rho**2 / (1 - rho) ** 4) / xp.maximum(level, 1e-12)
    return xp.minimum(1.1447 * (alpha * len(terms)) ** (1 / 3), len(terms) // 4).astype(int)


def long_run_cov(terms: _Series, lags: Any) -> _Matrix:
    """Newey and West's estimate for the sum of `terms`, whose mean is zero.

    Bartlett's weights are the overlaps of a moving window, so this is the outer product of moving
    sums: positive semi-definite by construction, and no slower with more lags.
    """
    xp: Any = terms.__array_namespace__()
    dates = len(terms)
    lags = xp.minimum(lags, dates)
    totals = xp.cumsum(xp.pad(terms, ((1, 0), (0, 0))), axis=0)
    ends = xp.arange(1, 2 * dates + 1)
    windows = totals[xp.minimum(ends, dates)] - totals[xp.clip(ends - lags - 1, 0, dates)]
    return windows.T @ windows / (lags + 1)
