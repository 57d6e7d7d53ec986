"""Quasi-maximum likelihood."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import get_args

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from tsjax.data import Panel
from tsjax.errors import InputError, require_choice, require_count
from tsjax.estimators import cautions
from tsjax.estimators.base import AbstractEstimator, Progress
from tsjax.estimators.qml_result import QMLResult, standard_errors
from tsjax.families.space import ParameterSpace, Point
from tsjax.filters import AbstractFilter, KalmanFilter, States, loglik
from tsjax.inference.curvature import Covariance, Curvature, measure_curvature
from tsjax.inference.multistart import multistart
from tsjax.inference.optimise import AbstractCriterion, Box, Minimum, gradient
from tsjax.models import AbstractModel


class NegativeLoglik(AbstractCriterion):
    """QML's criterion. With `minimise` it makes a pure function from a panel to estimates."""

    space: ParameterSpace
    panel: Panel
    filter: AbstractFilter = KalmanFilter()

    def value(self, x: Point) -> Float[Array, ""]:
        model, noise_sd = self.space.build(x)
        return -loglik(model, self.panel, noise_sd, filter=self.filter)

    def curvature(self, x: Point) -> Float[Array, "free free"]:
        return self.scores(x)[1]

    @eqx.filter_jit
    def scores(self, x: Point) -> tuple[Float[Array, "dates free"], Float[Array, "free free"]]:
        """The gradient of each date's log density, and their outer product about the mean."""

        def log_densities(x: Array) -> Array:
            model, noise_sd = self.space.build(x)
            return self.filter.log_densities(model, self.panel, noise_sd)

        scores = jax.jacfwd(log_densities)(x)
        centred = scores - scores.mean(axis=0)
        return scores, centred.T @ centred

    @eqx.filter_jit
    def outcome(self, x: Point) -> tuple[AbstractModel, Array, States, States, Array, Array]:
        """The model, noise, filtered and smoothed states, and every entry with its Jacobian."""
        model, noise_sd = self.space.build(x)
        jacobian, entries = jax.jacfwd(lambda x: (self.space.entries(x),) * 2, has_aux=True)(x)
        return model, noise_sd, *self.filter.states(model, self.panel, noise_sd), entries, jacobian


class QML(AbstractEstimator[QMLResult]):
    """Maximise the filter's likelihood from several starting values.

    With the Kalman filter this is maximum likelihood for Gaussian models, and quasi-maximum
    likelihood with square-root factors.

    Args:
        starts: how many starting values to try. By default the family's number, and up to twice
            that many more while no two agree on the best optimum.
        covariance: the standard errors to report. "hac" allows for serially correlated
            errors. The result keeps every kind.
        tolerance: stop when a restart gains less log-likelihood than this.
        max_evaluations: of the likelihood and its gradient, for any one start.
    """

    _: dataclasses.KW_ONLY
    starts: int | None = None
    covariance: Covariance = "sandwich"
    tolerance: float = 1e-6
    max_evaluations: int = 6000
    filter: AbstractFilter = KalmanFilter()

    def __check_init__(self) -> None:
        require_count("starts", 1 if self.starts is None else self.starts, 1)
        require_count("max_evaluations", self.max_evaluations, 1)
        require_choice("covariance", self.covariance, get_args(Covariance))
        if not self.tolerance > 0:
            raise InputError(f"tolerance must be positive, not {self.tolerance}.")

    def estimate(
        self,
        space: ParameterSpace,
        panel: Panel,
        guesses: Iterator[np.ndarray],
        rng: np.random.Generator,
        progress: Progress,
    ) -> QMLResult:
        criterion = NegativeLoglik(space, panel, self.filter)
        box = Box(space.lower, space.upper, space.scale)

        progress("Compiling the likelihood")
        ends = self._search(criterion, box, guesses, progress)

        progress("Computing standard errors")
        x = space.relabel(np.asarray(ends[0].x))
        model, noise_sd, filtered, smoothed, entries, jacobian = criterion.outcome(x)
        scores = np.asarray(criterion.scores(x)[0])
        curvature = measure_curvature(x, box, scores, functools.partial(gradient, criterion, box))
        table, covariances = _tabulate(space, np.asarray(entries), np.asarray(jacobian), curvature)
        table.insert(1, "se", standard_errors(table, covariances[self.covariance]))
        start_logliks = tuple(-float(end.value) for end in ends)
        failure = cautions.not_converged(space, curvature, bool(ends[0].settled))
        return QMLResult(
            family=space.family,
            description=space.family.name,
            panel=panel,
            model=model,
            noise_sd=noise_sd,
            table=table,
            factor_names=tuple(space.family.factor_names()),
            filtered=filtered,
            smoothed=smoothed,
            converged=not failure,
            warnings=(
                *failure,
                *cautions.lone_optimum(start_logliks),
                *cautions.about_parameters(space, table, covariances["hessian"]),
                *cautions.about_model(model, smoothed, panel, space.family.factor_names()),
            ),
            loglik=start_logliks[0],
            covariance=self.covariance,
            covariances=covariances,
            start_logliks=start_logliks,
        )

    def _search(
        self, criterion: NegativeLoglik, box: Box, guesses: Iterator[np.ndarray], progress: Progress
    ) -> list[Minimum]:
        """Where each start ended, best first."""
        wanted = self.starts or criterion.space.family.starts
        ends: list[Minimum] = []

        def report(done: str, least: float) -> None:
            best = -min([least, *(float(end.value) for end in ends)])
            progress(f"{done}: best log-likelihood {best:.2f}")

        for _ in range(1 if self.starts else 3):
            tried = itertools.islice(guesses, 10 * wanted + 20)
            allowed = (x for x in tried if np.isfinite(gradient(criterion, box, x)).all())
            if starts := list(itertools.islice(allowed, wanted)):
                limits = self.tolerance, self.max_evaluations
                ends += multistart(criterion, starts, box, *limits, report)
                ends.sort(key=lambda end: float(end.value))
            if not cautions.lone_optimum([-float(end.value) for end in ends]):
                break
        if not ends:
            raise InputError(
                "No starting value gives a finite likelihood. Check that the restrictions allow a "
                "stationary, admissible model, or pass one to fit as `start`."
            )
        return ends


def _tabulate(
    space: ParameterSpace, entries: np.ndarray, jacobian: np.ndarray, curvature: Curvature
) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """Estimates with their status, and the covariances, without entries that are always zero."""
    status = np.array(space.statuses, dtype=object)
    free = np.flatnonzero(status == "free")
    shown = (status != "zero") & ~((status == "derived") & (entries == 0) & ~jacobian.any(axis=1))
    uncertainty = curvature.uncertainty(jacobian)
    status[free[uncertainty.unidentified[free]]] = "unidentified"
    status[free[curvature.on_bound]] = "on bound"

    names = pd.Index(np.array(space.names)[shown].tolist(), name="parameter")
    table = pd.DataFrame({"estimate": entries[shown], "status": status[shown].tolist()}, names)
    still = np.diag(uncertainty.covariances["hessian"]) == 0
    held = still & jacobian[:, curvature.on_bound].any(axis=1)
    blank = np.where(held | held[:, None], np.nan, 0.0)
    return table, {
        kind: pd.DataFrame((cov + blank)[np.ix_(shown, shown)], names, list(names))
        for kind, cov in uncertainty.covariances.items()
    }
