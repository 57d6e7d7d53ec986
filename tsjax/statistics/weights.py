"""Weights from a covariance that may be singular, or nearly. NumPy or JAX arrays will do."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax._numerics.staging import constant, tracing

_Matrix = Float[Array | np.ndarray, "*stack n n"]


class Whitening(NamedTuple):
    """`matrix.T @ matrix` is the weight. Rows that are not `kept` are zero."""

    matrix: _Matrix
    root: _Matrix  # `root @ root.T` is the covariance, and `matrix @ root` is `diag(kept)`
    kept: Bool[Array | np.ndarray, "*stack n"]
    condition: Any  # of the correlation matrix, among the combinations that are kept


def whiten(cov: _Matrix, tolerance: float = 1e-12) -> Whitening:
    """Uncorrelated combinations of unit variance.

    A combination whose variance is below `tolerance`, relative to the largest in the correlation
    matrix, is known only to rounding. Inverting that would let rounding decide the estimate, so
    it gets no weight.
    """
    xp: Any = cov.__array_namespace__()
    moving, cov = cov, constant(cov)
    variances = xp.diagonal(cov, axis1=-2, axis2=-1)[..., None]
    sd = xp.sqrt(xp.where(variances > 0, variances, 1.0))
    spread, axes = xp.linalg.eigh(cov / sd.mT / sd)
    kept = spread > tolerance * spread[..., -1:]
    length = xp.sqrt(xp.where(kept, spread, 1.0))
    matrix = (kept / length)[..., None] * axes.mT / sd.mT
    root = sd * axes * (kept * length)[..., None, :]
    if tracing():  # eigenvectors need have no derivatives, but the weight has
        change = (moving - cov) @ matrix.mT / 2
        matrix, root = matrix - matrix @ change @ matrix, root + change
    return Whitening(matrix, root, kept, spread[..., -1] / xp.where(kept, spread, xp.inf).min(-1))


def greater(a: _Matrix, b: _Matrix) -> _Matrix:
    """Of two covariances, the greater along each of the axes that they share."""
    xp: Any = a.__array_namespace__()
    both = whiten(a + b)
    shares, axes = xp.linalg.eigh(both.matrix @ a @ both.matrix.T)
    root = both.root @ axes
    return root * xp.maximum(shares, 1 - shares) @ root.T
