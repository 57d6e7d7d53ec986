"""A mixture of normal distributions that covers a posterior, fitted to draws and their gradients.

A component's covariance is the geometric mean of its draws' covariance and the inverse of their
gradients'. That minimises the Fisher divergence from a standard normal, and is exact for a normal
target from as few draws as it has dimensions, wherever they lie. So short warm-ups suffice.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tsjax._numerics.staging import fori_loop, xp

COMPONENTS = 8

_Roots = Float[np.ndarray, "*components n n"]
_Draws = Float[np.ndarray, "draws n"]
_Labels = Int[np.ndarray, " draws"]  # each one's component, or -1 to leave it out

_MEMORY = 8  # how many draws the covariance that is already known counts for
_LEAST_WEIGHT = 0.02  # so that a mode which the chains have left is still proposed
_ROUNDS = 12


class Mixture(NamedTuple):
    """Component `k` is `means[k] + roots[k] @ normal`. `frame` is a root that is typical of all."""

    log_weights: Float[np.ndarray, " components"]
    means: Float[np.ndarray, "components n"]
    roots: _Roots
    inverses: _Roots
    log_volumes: Float[np.ndarray, " components"]
    frame: Float[np.ndarray, "n n"]

    @classmethod
    def of(cls, weights: Any, means: Any, roots: _Roots, frame: _Roots) -> "Mixture":
        log_weights, log_volumes = xp.log(weights / weights.sum()), xp.linalg.slogdet(roots)[1]
        return cls(log_weights, means, roots, xp.linalg.inv(roots), log_volumes, frame)

    @classmethod
    def around(cls, centres: Any, roots: Any) -> "Mixture":
        """Of one normal approximation or a stack of them, each spread over several components."""
        n = centres.shape[-1]
        own = np.arange(COMPONENTS) % (centres.size // n)
        centres, roots = centres.reshape(-1, n)[own], roots.reshape(-1, n, n)[own]
        nudges = np.random.default_rng(0).normal(0, n**-0.5, (COMPONENTS, n, 1))
        return cls.of(np.ones(COMPONENTS), centres + (roots @ nudges)[..., 0], roots, roots[0])

    def whitened(self, x: Any) -> Float[np.ndarray, "*draws components n"]:
        return xp.einsum("kij,...kj->...ki", self.inverses, x[..., None, :] - self.means)

    def log_shares(self, x: Any) -> Float[np.ndarray, "*draws components"]:
        """The log of each component's part in the density at `x`."""
        logs = self.log_weights - self.log_volumes - xp.sum(self.whitened(x) ** 2, axis=-1) / 2
        logs -= logs.max(axis=-1, keepdims=True)
        return logs - xp.log(xp.exp(logs).sum(axis=-1, keepdims=True))

    def reseeded(self, xs: _Draws, labels: _Labels) -> _Labels:
        """A component with few draws takes half of the largest one's, split where it fits worst."""

        def split(k: Any, labels: _Labels) -> _Labels:
            counts = xp.sum(labels[:, None] == np.arange(COMPONENTS), axis=0)
            own = labels == (largest := xp.argmax(counts))
            units = (xs - own @ xs / xp.maximum(own.sum(), 1)) @ self.inverses[largest].T
            along = units @ xp.linalg.eigh(units.T * own @ units)[1][:, -1]
            return xp.where(
                own & (along > 0) & (counts[k] < _LEAST_WEIGHT * counts.sum()), k, labels
            )

        return fori_loop(0, COMPONENTS, split, labels)

    def refitted(self, xs: _Draws, gradients: _Draws, labels: _Labels) -> "Mixture":
        """By expectation-maximisation, from these labels."""
        first = 1.0 * (labels[:, None] == np.arange(COMPONENTS))
        pooled = (part.sum(axis=0) for part in _scatters(xs, gradients, first, self.frame))
        frame = self.frame @ _power(_matched(*pooled), 0.5)
        known = xp.linalg.solve(frame, self.roots)

        def fitted(shares: Any) -> Mixture:
            counts = shares.sum(axis=0)[:, None]
            means = (shares.T @ xs + 1e-3 * self.means) / (counts + 1e-3)
            covs = _matched(*_scatters(xs, gradients, shares, frame))
            covs = xp.where(counts[..., None] < 2, known @ known.mT, covs)
            weights = counts[:, 0] + _LEAST_WEIGHT * (1 + counts.sum())
            # With symmetric roots, the map from one component to another turns nothing.
            return self.of(weights, means, frame @ _power(covs, 0.5), frame)

        def improved(_: Any, last: Mixture) -> Mixture:
            return fitted(xp.exp(last.log_shares(xs)) * (labels >= 0)[:, None])

        return fori_loop(0, _ROUNDS, improved, fitted(first))


def _scatters(xs: _Draws, gradients: _Draws, shares: Any, frame: _Roots) -> list[_Roots]:
    """Each component's sums of squares of both, in the coordinates that `frame` whitens."""
    found = []
    for rows in (xs @ xp.linalg.inv(frame).T, gradients @ frame):
        centred = rows - (shares.T @ rows / (shares.sum(axis=0)[:, None] + 1e-9))[:, None]
        found.append((centred * shares.T[..., None]).mT @ centred)
    return found


def _matched(draws: _Roots, gradients: _Roots) -> _Roots:
    known = _MEMORY * np.eye(draws.shape[-1])
    half = _power(draws + known, 0.5)
    return half @ _power(half @ (gradients + known) @ half, -0.5) @ half


def _power(symmetric: _Roots, exponent: float) -> _Roots:
    values, vectors = xp.linalg.eigh(symmetric)
    values = xp.maximum(values, 1e-14 * values[..., -1:])
    return vectors * values[..., None, :] ** exponent @ vectors.mT
