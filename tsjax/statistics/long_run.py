"""The covariance of a sum of serially correlated terms.

Every function takes NumPy arrays, which compiles nothing, or JAX arrays, under any transformation.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from tsjax.statistics.weights import whiten

_Series = Float[Array | np.ndarray, "dates n"]
_Matrix = Float[Array | np.ndarray, "n n"]

_MOST_REGRESSORS = 10
_FEWEST_COSINES, _MOST_COSINES = 3, 40


class MeanCov(NamedTuple):
    """The covariance of the means of some series, and how it was estimated."""

    cov: _Matrix
    lags: Any
    dof: Any  # it is about as noisy as the sample covariance of this many independent rows
    prewhitening: "_Autoregression | None"
    factor: Any = 1.0

    def scaled(self, factor: Any) -> "MeanCov":
        return self._replace(cov=factor * self.cov, factor=factor * self.factor)

    def at(self, terms: _Series) -> "MeanCov":
        """For other terms, with the same lags and VAR. Unlike `mean_cov`, this is smooth."""
        cov = _covariance(*_shares(terms), self.prewhitening, self.lags)
        return self._replace(cov=self.factor * cov)


class _Autoregression(NamedTuple):
    slopes: _Matrix
    colour: _Matrix  # turns the sum of the residuals into that of the series

    def residuals(self, terms: _Series, used: Any) -> _Series:
        return terms[1:] - terms[:-1] * used[1:, None] @ self.slopes.T


def mean_cov(terms: _Series, *, prewhiten: bool = True, lags: Any = None) -> MeanCov:
    """The covariance of each column's mean over the dates where it is not NaN.

    A kernel alone needs a window of many half-lives, which a sample of yields may not hold. So
    the persistence is first taken out by a VAR(1) and afterwards put back, as in Andrews and
    Monahan, "An Improved Heteroskedasticity and Autocorrelation Consistent Covariance Matrix
    Estimator". `lags` is for Bartlett's kernel, and by default comes from `bartlett_lags`.
    """
    shares, used = _shares(terms)
    var = _autoregression(shares, used) if prewhiten else None
    if lags is None:
        white = shares if var is None else var.residuals(shares, used)
        lags = bartlett_lags(white, used.sum() - (var is not None))
    kernel = 1 + lags * (2 * lags + 1) / (3 * (lags + 1))  # the sum of its squared weights
    return MeanCov(_covariance(shares, used, var, lags), lags, used.sum() / kernel, var)


def _shares(terms: _Series) -> tuple[_Series, Any]:
    """Each date's share in the error of each mean, and which rows hold a date."""
    xp: Any = terms.__array_namespace__()
    seen = ~xp.isnan(terms)
    counts, filled = xp.maximum(seen.sum(axis=0), 1), xp.where(seen, terms, 0.0)
    shares, used = seen * (filled - filled.sum(axis=0) / counts) / counts, seen.any(axis=1)
    return empty_last(shares, used), empty_last(used, used)


def empty_last(rows: Any, used: Any) -> Any:
    """Between others, empty dates would pass for a lack of persistence."""
    return rows[used.__array_namespace__().argsort(~used, stable=True)]


def _covariance(shares: _Series, used: Any, var: _Autoregression | None, lags: Any) -> _Matrix:
    if var is None:
        return long_run_cov(shares, lags)
    # The residuals' sum leaves out the first and last dates. They are all there is to the sum of a
    # series that telescopes, such as y(t)^2 - y(t) y(t-1) nearly does.
    ends = 2 * var.slopes @ (shares.T @ shares) @ var.slopes.T / used.sum()
    return var.colour @ (long_run_cov(var.residuals(shares, used), lags) + ends) @ var.colour.T


def _autoregression(terms: _Series, used: Any) -> _Autoregression:
    xp: Any = terms.__array_namespace__()
    dates, identity = used.sum(), xp.eye(terms.shape[1])
    slopes = _sparse_slopes(terms[1:], terms[:-1] * used[1:, None], dates - 1)
    basis = whiten(terms.T @ terms)
    white = basis.matrix @ slopes @ basis.root
    # Least squares understates a root by (1 + 3 root) / dates, much of its distance from one.
    # Andrews and Monahan's cap of 0.97 is below the roots of weekly yields, so this one is higher.
    white = white + (identity + 3 * white) / dates
    white = white / xp.maximum(_largest_root(white) / (1 - 1 / dates), 1)
    return _Autoregression(slopes, basis.root @ xp.linalg.inv(identity - white) @ basis.matrix)


def _largest_root(a: _Matrix) -> Any:
    """From the norms of high powers. Unlike eigenvalues, they can be had on any device."""
    xp: Any = a.__array_namespace__()
    root = 1.0
    for k in range(20):
        norm = xp.linalg.norm(a)
        root, a = root * norm ** (0.5**k), (a / norm) @ (a / norm)
    return root


def _sparse_slopes(present: _Series, past: _Series, dates: Any) -> _Matrix:
    """A VAR(1) with only the coefficients that the data insist on.

    In a full VAR each white series gets a chance slope on each persistent one, and recolouring
    multiplies it by the half-life. Together they then seem to foretell the persistent means, whose
    standard errors collapse. So each series starts with its own lag and takes on other regressors
    one by one, if they stand out among all that were tried. Earlier series of the same date may
    enter too, which keeps the small differences between nearly collinear series intact.
    """
    xp: Any = present.__array_namespace__()
    n, own = present.shape[1], np.arange(present.shape[1])
    data = xp.concatenate([present, past], axis=1)
    size = xp.linalg.norm(present, axis=0)
    size = xp.where(size > 0, size, 1.0)
    data = data / xp.tile(size, 2)
    threshold = 2 * xp.log(n**2 + dates**0.5)
    allowed = np.hstack([np.tri(n, k=-1), np.ones((n, n))]) > 0

    # Gauss-Jordan elimination on each equation's own copy of the cross-products.
    gram, chosen = xp.broadcast_to(data.T @ data, (n, 2 * n, 2 * n)), xp.zeros((n, 2 * n), bool)
    for step in range(min(_MOST_REGRESSORS, 2 * n - 1)):
        left = xp.diagonal(gram, axis1=1, axis2=2)
        usable = allowed & ~chosen & (left > 1e-12) & (left[own, own, None] > 1e-12)
        gains = xp.where(usable, gram[own, own] ** 2 / xp.where(usable, left, 1.0), 0.0)
        best = xp.argmax(gains, axis=1) if step else n + own
        enough = dates * gains[own, best] > threshold * left[own, own] * (step > 0)
        taken = (np.arange(2 * n) == best[:, None]) & enough[:, None]
        row = gram[own, best] * (enough / xp.where(enough, left[own, best], 1.0))[:, None]
        gram = gram - (gram[own, :, best] - taken)[:, :, None] * row[:, None]
        chosen = chosen | taken
    fitted = xp.where(chosen, gram[own, :, own], 0.0)
    return xp.linalg.solve(np.eye(n) - fitted[:, :n], fitted[:, n:]) * size[:, None] / size


def bartlett_lags(terms: _Series, dates: Any = None) -> Any:
    """The rule of Andrews (1991) from an AR(1) for each series, each scaled to unit variance."""
    xp: Any = terms.__array_namespace__()
    rho, dates = xp.clip(_first_lag(terms), -0.99, 0.99), len(terms) if dates is None else dates
    level = xp.sum(terms.any(axis=0) * ((1 + rho) / (1 - rho)) ** 2)
    alpha = xp.sum(4 * rho**2 / (1 - rho) ** 4) / xp.maximum(level, 1e-12)
    return xp.minimum(1.1447 * (alpha * dates) ** (1 / 3), dates // 4).astype(int)


def _first_lag(terms: _Series) -> Any:
    xp: Any = terms.__array_namespace__()
    squares = xp.sum(terms**2, axis=0)
    return xp.sum(terms[1:] * terms[:-1], axis=0) / xp.where(squares > 0, squares, 1.0)


def cosine_cov(terms: _Series, floor: Any = 0.0) -> _Matrix:
    """For the sum of nearly uncorrelated series, widened so that normal 95% intervals hold.

    Each series' variance is the mean square of its slowest cosine waves, as in Lazarus, Lewis,
    Stock and Watson, "HAR Inference: Recommendations for Practice". Their rule for the number of
    waves is applied to the dates that the series' persistence leaves it worth, and one wave counts
    as spent on fitting a slow factor. The error then has Student's t distribution, whose critical
    value is folded into the variance. That would be waste for a white series, so it fades in as the
    first autocorrelation rises from one standard error to two. No variance falls below the plain
    one, `floor`, or Newey and West's, which gives the correlations.

    Rows of zeros are no dates, so padding changes nothing.
    """
    xp: Any = terms.__array_namespace__()
    used = terms.any(axis=1)
    terms, dates = empty_last(terms, used), xp.maximum(used.sum(), 2)
    rho = _first_lag(terms)
    persists = xp.clip(rho * xp.sqrt(dates) - 1, 0, 1)
    rho = xp.clip(rho + (1 + 3 * rho) / dates, 0, 1)
    dof = 0.4 * (dates * (1 - rho) / (1 + rho)) ** (2 / 3)
    dof = xp.clip(dof, _FEWEST_COSINES, _MOST_COSINES)

    most = np.clip(np.ceil(0.4 * len(terms) ** (2 / 3)), _FEWEST_COSINES, _MOST_COSINES)
    cycles = np.arange(1, most + 1)[:, None]
    waves = xp.cos(np.pi / dates * cycles * (xp.arange(len(terms)) + 0.5)) @ terms
    variance = 2 * xp.sum(xp.clip(dof - cycles + 1, 0, 1) * waves**2, axis=0) / (dof - 1)
    student = 1 + 1.21 / dof + 1.44 / dof**2 + 1.6 / dof**3  # over the normal's 97.5% quantile

    kernel = long_run_cov(terms, bartlett_lags(terms, dates))
    own, least = xp.diagonal(kernel), xp.sum(terms**2, axis=0)
    variance = least + persists * xp.maximum(student**2 * variance - least, 0)
    wider = xp.sqrt(xp.maximum(xp.maximum(variance, floor) / xp.where(own > 0, own, 1.0), 1))
    return wider * kernel * wider[:, None]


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


def autocorrelations(frame: pd.DataFrame) -> pd.Series:
    """Each column's, at one step, over the pairs of dates that have both values."""
    centred = frame - frame.mean()
    earlier = centred.shift()
    ends = centred.bfill().iloc[0] ** 2 + centred.ffill().iloc[-1] ** 2
    squares = (centred**2 + earlier**2).sum() + ends  # without gaps, twice the sum of squares
    return 2 * (centred * earlier).sum() / squares
