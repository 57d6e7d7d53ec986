"""Quasi-maximum likelihood."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import get_args

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from tsjax.data import Panel
from tsjax.errors import InputError, require_choice, require_count
from tsjax.estimators import cautions, tables
from tsjax.estimators.base import AbstractBatchedEstimator, Progress
from tsjax.estimators.qml_result import QMLResult
from tsjax.families.space import ParameterSpace, Point
from tsjax.filters import AbstractFilter, loglik, usual_filter
from tsjax.filters.particles import AbstractParticleFilter
from tsjax.inference.curvature import Covariance, measure_curvature
from tsjax.inference.multistart import allowed_starts, multistart
from tsjax.inference.optimise import AbstractCriterion, Box, Minimum, expand, find_minimum, gradient
from tsjax.models import AbstractModel

_ROUNDING = 1e-5


class NegativeLoglik(AbstractCriterion):
    """QML's criterion. With `minimise` it makes a pure function from a panel to estimates."""

    space: ParameterSpace
    panel: Panel
    filter: AbstractFilter | None = None  # by default the model's usual one

    def value(self, x: Point) -> Float[Array, ""]:
        model, noise_sd = self.space.build(x)
        return -loglik(model, self.panel, noise_sd, filter=self._filter(model))

    def curvature(self, x: Point) -> Float[Array, "free free"]:
        return self.expansion(x)[1]

    def expansion(self, x: Point) -> tuple[Array, ...]:
        return self.scores(x)

    @eqx.filter_jit
    def scores(self, x: Point) -> tuple[Float[Array, "dates free"], Float[Array, "free free"]]:
        """The gradient of each date's log density, and their outer product about the mean."""

        def log_densities(x: Array) -> Array:
            model, noise_sd = self.space.build(x)
            return self._filter(model).log_densities(model, self.panel, noise_sd)

        scores = jax.jacfwd(log_densities)(x)
        centred = scores - scores.mean(axis=0)
        return scores, centred.T @ centred

    def _filter(self, model: AbstractModel) -> AbstractFilter:
        return self.filter or usual_filter(model)


class QML(AbstractBatchedEstimator[QMLResult]):
    """Maximise the filter's likelihood from several starting values.

    This is maximum likelihood for Gaussian affine models, and quasi-maximum likelihood for others.

    Args:
        starts: how many starting values to try. By default the family's number, and up to twice
            that many more while no two agree on the best optimum.
        covariance: the standard errors to report. "hac" allows for serially correlated
            errors. The result keeps every kind.
        tolerance: stop when a restart gains less log-likelihood than this.
        max_evaluations: of the likelihood and its gradient, for any one start.
        filter: by default the Kalman filter for affine models, and else a sigma-point filter.
    """

    _: dataclasses.KW_ONLY
    starts: int | None = None
    covariance: Covariance = "sandwich"
    tolerance: float = 1e-6
    max_evaluations: int = 6000
    filter: AbstractFilter | None = None

    def __check_init__(self) -> None:
        require_count("starts", 1 if self.starts is None else self.starts, 1)
        require_count("max_evaluations", self.max_evaluations, 1)
        require_choice("covariance", self.covariance, get_args(Covariance))
        if not self.tolerance > 0:
            raise InputError(f"tolerance must be positive, not {self.tolerance}.")
        if isinstance(self.filter, AbstractParticleFilter):
            raise InputError(
                "A particle filter's likelihood is not smooth, so QML cannot maximise it. Use "
                "PMCMC(filter=...), or QML with its usual filter."
            )

    async def solve(
        self,
        space: ParameterSpace,
        panel: Panel,
        guesses: Iterator[np.ndarray],
        rng: np.random.Generator,
        progress: Progress,
    ) -> QMLResult:
        if self.filter is not None:
            self.filter.check(panel)
        criterion = NegativeLoglik(space, panel, self.filter)
        box = Box(space.lower, space.upper, space.scale)

        progress("Compiling the likelihood")
        ends = await self.search(criterion, box, guesses, progress)
        ends = await self._relabelled(criterion, box, ends)

        progress("Computing standard errors")
        x = np.asarray(ends[0].x)
        fields = tables.common_fields(space, panel, x, self.filter)
        scores, _ = await expand(criterion, x)
        curvature = await measure_curvature(
            x, box, scores, functools.partial(gradient, criterion, box)
        )
        table, covariances = tables.tabulate(space, *space.linearise(x), curvature)
        table.insert(1, "se", tables.standard_errors(table, covariances[self.covariance]))
        start_logliks = tuple(-float(end.value) for end in ends)
        failure = cautions.not_converged(space, curvature, bool(ends[0].settled))
        model, smoothed, names = fields["model"], fields["smoothed"], fields["factor_names"]
        return QMLResult(
            **fields,
            table=table,
            converged=not failure,
            warnings=(
                *failure,
                *cautions.lone_optimum(start_logliks),
                *cautions.about_parameters(space, table, covariances["hessian"]),
                *cautions.about_model(model, smoothed, panel, names),
                *(self.filter.cautions(model, panel) if self.filter else ()),
            ),
            loglik=start_logliks[0],
            covariance=self.covariance,
            covariances=covariances,
            start_logliks=start_logliks,
        )

    async def _relabelled(
        self, criterion: NegativeLoglik, box: Box, ends: list[Minimum]
    ) -> list[Minimum]:
        """With the best in the family's conventional form.

        Sigma points depend on the order of the factors, so two forms of one model can differ a
        little in quasi-likelihood. The search then goes on from the conventional one.
        """
        for _ in ends:
            best, *rest = ends
            x = criterion.space.relabel(np.asarray(best.x))
            if np.array_equal(x, best.x):
                break
            there = await find_minimum(criterion, x, box, self.tolerance, 1)
            if abs(there.value - best.value) < _ROUNDING:
                return [best._replace(x=x), *rest]  # type: ignore[arg-type]
            best = await find_minimum(criterion, x, box, self.tolerance, self.max_evaluations)
            ends = sorted([best, *rest], key=lambda end: float(end.value))
        return ends

    async def search(
        self, criterion: NegativeLoglik, box: Box, guesses: Iterator[np.ndarray], progress: Progress
    ) -> list[Minimum]:
        """Where each start ended, best first."""
        wanted = self.starts or criterion.space.family.starts
        ends: list[Minimum] = []

        def report(done: str, least: float) -> None:
            best = -min([least, *(float(end.value) for end in ends)])
            progress(f"{done}: best log-likelihood {best:.2f}")

        for _ in range(1 if self.starts else 3):
            if starts := await allowed_starts(criterion, guesses, box, wanted):
                limits = self.tolerance, self.max_evaluations
                ends += await multistart(criterion, starts, box, *limits, report)
                ends.sort(key=lambda end: float(end.value))
            if not cautions.lone_optimum([-float(end.value) for end in ends]):
                break
        if not ends:
            raise InputError(
                "No starting value gives a finite likelihood. Check that the restrictions allow a "
                "stationary, admissible model, or pass one to fit as `start`."
            )
        return ends
