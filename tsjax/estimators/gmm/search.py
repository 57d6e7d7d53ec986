"""What GMM and quasi-Bayes share: their moments, their weight and the search for a minimum."""

import dataclasses
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from tsjax._numerics import staging
from tsjax._numerics.staging import constant, each, take, tracing, xp
from tsjax._progress import Progress
from tsjax.data import Panel
from tsjax.errors import InputError, reason_against, require_choice, require_count
from tsjax.estimators import base
from tsjax.estimators.base import AbstractEstimator, Plan, ResultT, Task
from tsjax.estimators.gmm.cautions import Findings, about_moments, hidden_factor
from tsjax.estimators.gmm.conditions import Chosen, MomentDistance, Moments, Weight, Weighting
from tsjax.families import AbstractFamily
from tsjax.families.base import blank_model
from tsjax.families.space import ParameterSpace
from tsjax.models.affine import require_affine
from tsjax.moments import MomentSet
from tsjax.optimise.bfgs import Box
from tsjax.optimise.distance import assess
from tsjax.optimise.minimise import Minimum, Stopping, differentiable, minimise
from tsjax.optimise.multistart import NO_START, multistart, random_search
from tsjax.optimise.restricted import Tethered
from tsjax.results.distance import distance_fields, moment_table
from tsjax.statistics.long_run import MeanCov

Steps = Literal["one", "two", "iterated", "continuous"]

_MOST_ITERATIONS = 50
_SAME_ESTIMATE = 1e-3  # in standard errors


class Search(NamedTuple):
    """The last distance and its minimum, with the first step's ends and what the moments say."""

    distance: MomentDistance
    best: Minimum
    ends: Minimum
    steady: Any
    findings: Findings
    candidate: Any  # the best, before any descent


class _Step(NamedTuple):
    whitening: Any
    long_run: MeanCov
    end: Minimum
    steady: Any  # False while an iterated estimate still moves


class AbstractMomentEstimator(AbstractEstimator[ResultT]):
    """The settings are described in `GMM`."""

    _: dataclasses.KW_ONLY
    moments: Moments = "default"
    weight: Weight = "optimal"
    steps: Steps = "two"
    bandwidth: int | None = None
    prewhiten: bool = True
    kurtosis: bool = False
    candidates: int = 2000
    starts: int | None = None
    tolerance: float = 1e-6
    max_evaluations: int = 6000
    optimiser: Any = None

    def __check_init__(self) -> None:
        if not (isinstance(self.moments, MomentSet) or callable(self.moments)):
            if not isinstance(self.moments, str):
                raise InputError("moments must be a preset's name, a MomentSet or a function.")
            require_choice("moments", self.moments, ("default", "paper"))
        require_choice("weight", self.weight, get_args(Weight))
        require_choice("steps", self.steps, get_args(Steps))
        require_count("bandwidth", self.bandwidth or 0, 0)
        require_count("candidates", self.candidates, 0)
        base.check_search(self.starts, self.tolerance, self.max_evaluations)
        base.check_optimiser(self.optimiser)
        if self.kurtosis and callable(self.moments):
            raise InputError(
                "A moment function is given noise_sd alone, so kurtosis must be False."
            )

    def objection(self, family: AbstractFamily) -> str | None:
        if callable(self.moments):
            return None
        remedy = "In Python, `moments` also takes a function of your own, for any model."
        return reason_against(require_affine, blank_model(family), "Matching exact moments", remedy)

    def parameter_space(self, family: AbstractFamily, panel: Panel) -> ParameterSpace:
        return ParameterSpace(family, panel, kurtosis=self.kurtosis)

    def plan(self, space: ParameterSpace, template: Panel) -> Plan:
        starts = self.starts or max(space.family.starts, 4)
        return Plan(space, starts, own=Chosen(self.moments, space, template))

    def objective(self, task: Task) -> Any:
        return self._search(task).distance, None

    @property
    def _weighting(self) -> Weighting:
        return Weighting(self.weight, self.bandwidth, self.prewhiten)

    @property
    def _stopping(self) -> Stopping:
        return Stopping(self.tolerance, self.max_evaluations, self.optimiser)

    def _candidates(self, distance: MomentDistance, drafts: Any, box: Box, task: Task) -> tuple:
        """Starts for the search, best first, and how many of them are allowed."""
        return random_search(distance, drafts, box, self.candidates, task.key)

    def _search(self, task: Task) -> Search:
        plan, panel, starts, _, progress = task
        space, weighting = plan.space, self._weighting
        drafts = each(starts.get, np.arange(2 * starts.size + 8) % starts.most)
        scale = xp.fmax(space.scale, xp.median(xp.abs(drafts), axis=0) / 2)
        box, conditions = plan.box._replace(scale=scale), plan.own.conditions(space, panel, drafts)

        def report(done: str, least: float) -> None:
            progress(f"{done}: least criterion {2 * least:.2f}")

        progress("Compiling the moments")
        distance = MomentDistance.weighted(conditions, *conditions.first_terms(weighting))
        xs, found = self._candidates(distance, drafts[: starts.most], box, task)
        staging.require_start(found, NO_START)
        criterion, race = Tethered.loose(distance, space), (report, space.relabel, found)
        ends = multistart(criterion, xs[: starts.size], box, self._stopping, *race)
        best, long_run, steady = differentiable(criterion, box, take(ends, 0)), None, True
        if self.steps != "one":
            distance, (_, long_run, best, steady) = self._later_steps(distance, best, box, progress)

        progress("Computing standard errors")
        last, x, long_run = constant((distance, best.x, long_run))
        terms, whitening = last.conditions.terms_at(x), last.whitening_at(x)
        if self.weight != "optimal" or long_run is None:
            long_run = weighting.long_run(terms, len(x))
        elif self.steps == "continuous":
            long_run = long_run.at(terms)
        cov = whitening @ long_run.cov @ whitening.T
        assessment = assess(Tethered.loose(last, space), box, x, cov)
        if self.steps == "continuous":  # the weight's derivative has no place in standard errors
            fixed = Tethered.loose(MomentDistance(last.conditions, whitening), space)
            sampling = assess(fixed, box, x, cov)
            assessment = assessment._replace(sampling=sampling.sampling, j=sampling.j)
        terms = last.conditions.terms_at(assessment.descent.stepped(x, box))
        spread = xp.nanmean(terms, axis=0), xp.nanvar(terms, axis=0)
        scale = xp.maximum(scale, xp.abs(x) / 2)
        findings = Findings(assessment, ends.value, scale, *spread, *map(xp.asarray, long_run[:3]))
        return Search(distance, best, ends, steady, findings, xs[0])

    def _later_steps(
        self, first: MomentDistance, best: Minimum, box: Box, progress: Progress
    ) -> tuple[MomentDistance, _Step]:
        """Each weights by the terms at the last estimate, and so moves with it."""
        conditions, weighting, space = first.conditions, self._weighting, first.conditions.space

        def update(last: Minimum, long_run: MeanCov | None, continuous: bool = False) -> tuple:
            terms = conditions.terms_at(last.x)
            long_run = long_run.at(terms) if long_run else weighting.long_run(terms, len(last.x))
            distance = MomentDistance.weighted(
                conditions, terms, weighting, long_run, continuous=continuous
            )
            criterion = Tethered.loose(distance, space)
            limits = self.tolerance, self.max_evaluations, self.optimiser
            end = minimise(criterion, last.x, box, *limits)
            steady = np.True_
            if self.steps == "iterated":
                held, x = constant((criterion, last.x))
                steady = (end.x - x) @ held.curvature(x) @ (end.x - x) < _SAME_ESTIMATE**2
            end = differentiable(criterion, box, end._replace(x=space.relabel(end.x)))
            return distance, _Step(distance.whitening, long_run, end, steady)

        def iterate(number: Any, step: _Step) -> _Step:
            if not tracing() and not step.steady:
                progress(f"Updating the weight, round {number + 1}")
            # The lags and regressors now stay as they are: a choice that flips would never settle.
            end, long_run = step.end, step.long_run
            return staging.cond(step.steady, lambda: step, lambda: update(end, long_run)[1])

        progress("Updating the weight, round 1")
        distance, step = update(best, None)
        if self.steps != "two":
            progress("Updating the weight, round 2")
            distance, step = update(step.end, None, self.steps == "continuous")
        if self.steps == "iterated":
            step = staging.fori_loop(2, _MOST_ITERATIONS, iterate, step)
            distance = MomentDistance(conditions, step.whitening)
        return distance, step

    def _fields(self, plan: Plan, findings: Findings, panel: Panel) -> tuple[dict, list[str]]:
        """Those that `AbstractMomentResult` adds, but for the criterion, and its warnings."""
        space, chosen = plan.space, plan.own
        fields = distance_fields(findings.assessment, findings.ends, space.free, findings.scale)
        doubts = about_moments(findings, fields["j_test"], fields["weak_directions"])
        doubts += hidden_factor(panel, space) if self.moments == "default" else []
        return fields | {
            "moments": chosen.moments,
            "moment_table": moment_table(chosen.labels, findings.errors, findings.cov),
            "weight": self.weight,
            "bandwidth": int(findings.lags),
        }, doubts
