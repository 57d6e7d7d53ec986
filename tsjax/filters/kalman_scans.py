"""The forward recursions of the Kalman filter.

Each date's yields are first collapsed to what they say about the factors, so that the loop over
dates handles only d x d matrices. All work on the yields themselves is done outside it, with the
dates on the last axis, where the CPU's vector units can use them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._numerics.batching import routed
from tsjax._numerics.linalg import congruence, matvec, sums, symmetric_inverse
from tsjax.filters.base import States
from tsjax.measurement.system import Bound
from tsjax.models.boundary import Boundary
from tsjax.models.dynamics import Transition

ByDate = Float[Array, "maturities dates"]


class Measurement(NamedTuple):
    """Yields are `intercept + slopes @ x` plus independent noise. A missing one has no weight.

    Up to a constant, a date's yields have the log density `signal @ x - x @ information @ x / 2`.
    """

    intercept: Float[Array, " maturities"]
    slopes: Float[Array, "maturities d"]
    sd: Float[Array, " maturities"]
    yields: Float[Array, "dates maturities"]

    @property
    def series(self) -> ByDate:
        return jax.lax.optimization_barrier(self.yields.T)  # or each pass would transpose them anew

    @property
    def weighted(self) -> Float[Array, "d maturities"]:
        return self.slopes.T * self.sd**-2

    def where_seen(self, values: Array) -> ByDate:
        return jnp.where(jnp.isnan(self.series), 0.0, values)

    def errors(self, path: Float[Array, "dates d"]) -> ByDate:
        fitted = sum(column[:, None] * x for column, x in zip(self.slopes.T, path.T, strict=True))
        return self.where_seen(self.series - self.intercept[:, None] - fitted)

    def signals(self) -> Float[Array, "dates d"]:
        excess = self.where_seen(self.series - self.intercept[:, None])
        return jnp.stack(sums([row[:, None] * excess for row in self.weighted], 0), -1)

    def informations(self) -> Float[Array, "dates d d"]:
        rows, columns = np.tril_indices(d := self.slopes.shape[1])
        products = [
            self.weighted[i] * self.slopes[:, j] for i, j in zip(rows, columns, strict=True)
        ]
        return symmetric(sums([self.where_seen(product[:, None]) for product in products], 0), d)

    def log_densities(
        self, path: Float[Array, "dates d"], penalty: Array
    ) -> Float[Array, " dates"]:
        """Of each date's yields given the earlier ones, from the filtered factors."""
        sd = self.sd[:, None]
        constants = self.where_seen(np.log(2 * np.pi) + 2 * jnp.log(sd))
        return -(sums([sd**-2 * self.errors(path) ** 2 + constants], 0)[0] + penalty) / 2

    def scores(
        self, path: Float[Array, "dates d"], moves: "Measurement", changes: "Update"
    ) -> Float[Array, "dates moves"]:
        """The derivatives of `log_densities`, given those of this and of the filter, stacked.

        Autodiff would pass over all the yields once for each move.
        """
        errors = self.errors(path)
        weighted = errors * self.sd[:, None] ** -2
        terms = weighted, self.where_seen(weighted * errors - 1), *(weighted * x for x in path.T)
        intercept, slopes, sd = (
            jnp.zeros((len(changes.penalty), *at.shape)) if move is None else move
            for at, move in zip(self[:3], moves[:3], strict=True)
        )
        by = intercept, sd / self.sd, *jnp.unstack(slopes, axis=-1)
        through_path = jnp.sum(changes.mean * (weighted.T @ self.slopes), axis=-1)
        return (jnp.hstack(by) @ jnp.vstack(terms) + through_path - changes.penalty / 2).T


def symmetric(triangle: list[Float[Array, " n"]], d: int) -> Float[Array, "n d d"]:
    """From the entries of the lower triangle, by rows."""
    places = [max(i, j) * (max(i, j) + 1) // 2 + min(i, j) for i, j in np.ndindex(d, d)]
    return jnp.stack([triangle[place] for place in places], -1).reshape(-1, d, d)


class System(NamedTuple):
    """Every array that the filter reads."""

    measurement: Measurement
    transition: Transition
    boundary: Boundary | None
    start: States

    @classmethod
    def of(cls, bound: Bound) -> "System":
        space, intercept, slopes = bound.linear()
        measurement = Measurement(intercept, slopes, bound.sd, bound.values)
        return cls(measurement, space.transition, space.boundary, States(*space.stationary[:2]))


class Covariances(NamedTuple):
    """The part of one date's update that does not depend on the yields' values."""

    information: Float[Array, "d d"]
    precision: Float[Array, "d d"]  # of the predicted factors
    filtered: Float[Array, "d d"]
    shrinkage: Float[Array, ""]  # the predicted covariance's determinant over the filtered one's

    @classmethod
    def of(cls, predicted: Float[Array, "d d"], information: Array) -> "Covariances":
        precision, volume = symmetric_inverse(predicted)
        filtered, determinant = symmetric_inverse(precision + information)
        return cls(information, precision, filtered, volume * determinant)

    def update(self, mean: Array, signal: Array, log_shrinkage: Array) -> "Update":
        change = matvec(self.filtered, signal - matvec(self.information, mean))
        score = matvec(self.precision, change)
        return Update(mean + change, score, log_shrinkage + jnp.sum(change * score))


class Update(NamedTuple):
    """The part that does.

    The prediction error's quadratic form is the least value of misfit plus distance from the
    prediction. Adding these two positive terms avoids the cancellation that tiny noise would cause.
    """

    mean: Float[Array, " d"]
    score: Float[Array, " d"]  # the predicted factors' precision, times the change in their mean
    penalty: Float[Array, ""]  # that distance, plus the log of the shrinkage


def scan(system: System) -> tuple[Update, Covariances]:
    measurement, transition, boundary, start = system

    def step(prior: States, data: tuple[Array, Array]) -> tuple[States, tuple[Update, Covariances]]:
        known = Covariances.of(prior.cov, data[0])
        update = known.update(prior.mean, data[1], jnp.log(known.shrinkage))
        return predict(transition, boundary, States(update.mean, known.filtered)), (update, known)

    data = routed(lambda own: (own.informations(), own.signals()), measurement)
    return jax.lax.scan(step, start, data)[1]


def log_densities(system: System) -> Float[Array, " dates"]:
    (mean, _, penalty), _ = scan(system)
    return routed(Measurement.log_densities, system.measurement, mean, penalty)


def predict(transition: Transition, boundary: Boundary | None, state: States) -> States:
    inside = state.mean if boundary is None else boundary.move_inside(*state)
    cov = congruence(transition.mean1, state.cov) + transition.cov(inside)
    return States(transition.mean(inside), cov)
