"""Rough estimates by regression, which each family turns into its own starting values.

This is plain NumPy: it runs a few times a fit, and compiling it would cost more than running it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from tsjax.data import Panel

_Vector = Float[np.ndarray, " d"]
_Matrix = Float[np.ndarray, "d d"]
_Path = Float[np.ndarray, "dates d"]


class Sketch(NamedTuple):
    """Factors with `dz = -roots z dt + ...` under Q and `r = level + sum(z)`."""

    roots: _Vector
    level: float
    path: _Path
    dt: float

    @property
    def shock_cov(self) -> _Matrix:
        return shock_cov(self.path, self.dt)

    def loadings(self, maturities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The intercepts and slopes of yields."""
        slopes = _decay(self.roots, maturities)
        pairs = _decay((self.roots[:, None] + self.roots).ravel(), maturities)
        pairs = pairs.reshape(len(maturities), len(self.roots), -1)
        squares = (1 - slopes[:, :, None] - slopes[:, None] + pairs) / np.outer(*[self.roots] * 2)
        return self.level - 0.5 * np.sum(squares * self.shock_cov, axis=(1, 2)), slopes


def sketches(panel: Panel, factors: int, rng: np.random.Generator, tries: int) -> Iterator[Sketch]:
    """Each takes the best of `tries` random sets of roots. Fewer tries give more variety."""
    maturities = np.asarray(panel.maturities)
    yields = filled(panel, factors)
    cov = _covariance(yields)
    while True:
        roots = _best_roots(cov, maturities, factors, rng, tries)
        yield _regress(roots, yields, maturities, float(panel.dt))


def _regress(roots: _Vector, yields: np.ndarray, maturities: np.ndarray, dt: float) -> Sketch:
    """Regress each date's yields on the loadings that these roots give."""
    slopes, mean = _decay(roots, maturities), float(yields.mean())
    to_factors = np.linalg.pinv(slopes).T
    excess = yields - Sketch(roots, mean, yields @ to_factors, dt).loadings(maturities)[0]
    # The level explains what the loadings cannot of the mean curve. The ridge keeps it near the
    # mean yield when they can explain everything.
    unexplained = 1 - slopes @ to_factors.sum(axis=0)
    shift = unexplained @ excess.mean(axis=0) / (unexplained @ unexplained + 1e-6)
    return Sketch(roots, mean + shift, (excess - shift) @ to_factors, dt)


def shock_cov(path: _Path, dt: float) -> _Matrix:
    """The covariance of changes, a year; positive definite even if the path is not of full rank."""
    changes, years = _changes(path, dt)
    cov = changes.T @ changes / (len(changes) * years)
    return cov + 1e-6 * (np.diag(np.diag(cov)) + 1e-4 * np.eye(len(cov)))


def mean_reversion(path: _Path, dt: float, mask: np.ndarray) -> _Matrix:
    """A stable `kappa`, zero outside `mask`, from regressions of changes on levels."""
    changes, years = _changes(path, dt)
    levels, kappa = path[: len(changes)] - path.mean(axis=0), np.zeros(mask.shape)
    for i, used in enumerate(mask):
        kappa[i, used] = -np.linalg.lstsq(levels[:, used], changes[:, i])[0] / years
    slowest = np.linalg.eigvals(kappa).real.min()
    return kappa + max(1 / (len(path) * dt) - slowest, 0) * np.eye(len(mask))


def noise_guess(panel: Panel, factors: int) -> float:
    """Generous, since a small noise would make any flaw in the other guesses look enormous."""
    variances = np.linalg.eigvalsh(_covariance(filled(panel, factors)))[:-factors]
    return float(np.sqrt(4 * variances.sum() / max(len(variances), 1) + 5e-4**2))


def _changes(path: _Path, dt: float) -> tuple[_Path, float]:
    """Changes over about a month, and that span in years. Over a day they are mostly noise."""
    lag = max(min(round(1 / (12 * dt)), len(path) // 20), 1)
    return path[lag:] - path[:-lag], lag * dt


def _decay(roots: np.ndarray, maturities: np.ndarray) -> np.ndarray:
    exponent = maturities[:, None] * roots[..., None, :]
    return -np.expm1(-exponent) / exponent


def filled(panel: Panel, factors: int) -> Float[np.ndarray, "dates maturities"]:
    """Yields with each gap filled from that date's other yields, or else from nearby dates."""
    yields = np.asarray(panel.yields)
    seen = ~np.isnan(yields)
    if seen.all():
        return yields
    complete = seen.all(axis=1)
    sample = yields[complete] if complete.sum() >= 30 else _interpolated(yields)

    # The expectation under a model of a few principal components plus noise.
    variances, components = np.linalg.eigh(_covariance(sample))
    loadings = (components * np.sqrt(np.abs(variances)))[:, -factors:]
    noise = variances[:-factors].sum() / max(len(variances) - factors, 1) + 2e-4**2
    mean = sample.mean(axis=0)
    normal = np.tensordot(seen, loadings[:, :, None] * loadings[:, None], axes=1)
    evidence = np.where(seen, yields - mean, 0.0) @ loadings
    scores = np.linalg.solve(normal + noise * np.eye(factors), evidence[..., None])[..., 0]
    scores[~seen.any(axis=1)] = np.nan
    return np.where(seen, yields, mean + _interpolated(scores) @ loadings.T)


def _interpolated(values: np.ndarray) -> np.ndarray:
    """Fill gaps along the dates, and a column with nothing in it from its neighbours."""
    frame = pd.DataFrame(values).interpolate(limit_direction="both")
    if frame.isna().any(axis=None):
        frame = frame.interpolate(axis=1, limit_direction="both")
    return frame.to_numpy()


def _covariance(yields: np.ndarray) -> np.ndarray:
    return np.atleast_2d(np.cov(yields, rowvar=False))


def _best_roots(
    cov: np.ndarray, maturities: np.ndarray, factors: int, rng: np.random.Generator, tries: int
) -> _Vector:
    # Roots are log-uniform over what the maturities can tell apart, and kept from coinciding.
    slowest, fastest = 0.1 / maturities[-1], min(1 / maturities[0], 100 / maturities[-1])
    draws = np.sort(rng.uniform(np.log(slowest), np.log(fastest), (tries, factors)))
    roots = np.exp(draws + 0.3 * (np.arange(factors) - (factors - 1) / 2))
    basis, _ = np.linalg.qr(_decay(roots, maturities))
    return roots[np.argmax(np.sum(basis * (cov @ basis), axis=(1, 2)))]
