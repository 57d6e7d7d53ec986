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
    yields, weights = _filled(panel)
    cov = _covariance(yields, weights)
    while True:
        roots = _best_roots(cov, maturities, factors, rng, tries)
        yield _regress(roots, yields, weights, maturities, float(panel.dt))


def _regress(
    roots: _Vector, yields: np.ndarray, weights: np.ndarray, maturities: np.ndarray, dt: float
) -> Sketch:
    """Regress each date's yields on the loadings that these roots give."""
    slopes = _decay(roots, maturities)
    normal = np.tensordot(weights, slopes[:, :, None] * slopes[:, None], axes=1)
    inverse = np.linalg.inv(normal + 1e-12 * np.eye(len(roots)))

    def explain(target: np.ndarray) -> tuple[_Path, np.ndarray]:
        path = np.einsum("tij,tj->ti", inverse, (weights * target) @ slopes)
        return path, np.sqrt(weights) * (target - path @ slopes.T)

    mean = float(yields.mean())
    rough = Sketch(roots, mean, explain(yields - yields.mean(axis=0))[0], dt)
    path, misfit = explain(yields - rough.loadings(maturities)[0])
    unit_path, unit_misfit = explain(np.ones_like(yields))
    # The ridge keeps the level near the mean yield when the cross-section says nothing about it.
    shift = np.sum(unit_misfit * misfit) / (np.sum(unit_misfit**2) + 1e-6 * len(yields))
    return Sketch(roots, mean + shift, path - shift * unit_path, dt)


def shock_cov(path: _Path, dt: float) -> _Matrix:
    """The covariance of changes, a year; positive definite even if the path is not of full rank."""
    changes = np.diff(path, axis=0)
    cov = changes.T @ changes / (len(changes) * dt)
    return cov + 1e-6 * (np.diag(np.diag(cov)) + 1e-4 * np.eye(len(cov)))


def mean_reversion(path: _Path, dt: float, mask: np.ndarray) -> _Matrix:
    """A stable `kappa`, zero outside `mask`, from regressions of changes on levels."""
    levels, changes = path[:-1] - path.mean(axis=0), np.diff(path, axis=0) / dt
    kappa = np.zeros(mask.shape)
    for i, used in enumerate(mask):
        kappa[i, used] = -np.linalg.lstsq(levels[:, used], changes[:, i])[0]
    slowest = np.linalg.eigvals(kappa).real.min()
    return kappa + max(1 / (len(path) * dt) - slowest, 0) * np.eye(len(mask))


def noise_guess(panel: Panel, factors: int) -> float:
    """Generous, since a small noise would make any flaw in the other guesses look enormous."""
    variances = np.linalg.eigvalsh(_covariance(*_filled(panel)))[:-factors]
    return float(np.sqrt(4 * variances.sum() / max(len(variances), 1) + 5e-4**2))


def _decay(roots: np.ndarray, maturities: np.ndarray) -> np.ndarray:
    exponent = maturities[:, None] * roots[..., None, :]
    return -np.expm1(-exponent) / exponent


def _filled(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Yields with gaps interpolated, and weights that all but ignore the interpolated ones."""
    frame = pd.DataFrame(np.asarray(panel.yields))
    filled = frame.interpolate(limit_direction="both")
    if filled.isna().any(axis=None):
        filled = filled.interpolate(axis=1, limit_direction="both")
    return filled.to_numpy(), np.where(frame.isna(), 1e-5, 1.0)


def _covariance(yields: np.ndarray, weights: np.ndarray) -> np.ndarray:
    complete = (weights == 1).all(axis=1)
    return np.atleast_2d(np.cov(yields[complete] if complete.sum() >= 30 else yields, rowvar=False))


def _best_roots(
    cov: np.ndarray, maturities: np.ndarray, factors: int, rng: np.random.Generator, tries: int
) -> _Vector:
    # Roots are log-uniform over what the maturities can tell apart, and kept from coinciding.
    slowest, fastest = 0.1 / maturities[-1], min(1 / maturities[0], 100 / maturities[-1])
    draws = np.sort(rng.uniform(np.log(slowest), np.log(fastest), (tries, factors)))
    roots = np.exp(draws + 0.3 * (np.arange(factors) - (factors - 1) / 2))
    basis, _ = np.linalg.qr(_decay(roots, maturities))
    return roots[np.argmax(np.sum(basis * (cov @ basis), axis=(1, 2)))]
