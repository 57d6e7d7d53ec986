"""From a minimum to an estimate, and from that to the fields of a result."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from tsjax._numerics.staging import constant, tracing, xp
from tsjax.data import Panel
from tsjax.errors import some
from tsjax.estimators.base import Plan
from tsjax.estimators.estimate import Estimate, Status, first_fault
from tsjax.families.space import ParameterSpace
from tsjax.filters import AbstractFilter
from tsjax.optimise.minimise import Minimum
from tsjax.results import cautions, tables
from tsjax.statistics.curvature import NEGLIGIBLE_GAIN, Covariance, Curvature, Uncertainty

_REASONS = {
    Status.NOT_FINITE: "the criterion is not finite all round the estimate",
    Status.OUT_OF_EVALUATIONS: "the search ran out of evaluations",
    Status.SADDLE_POINT: "the estimate is a saddle point",
    Status.STILL_IMPROVING: "the criterion could still improve by about {gain:.2g}",
}


class PointDetails(NamedTuple):
    entries: Float[np.ndarray, " names"]  # derived quantities included
    is_zero: Bool[np.ndarray, " names"]  # whatever the parameters
    uncertainty: Uncertainty
    on_bound: Bool[np.ndarray, " free"]
    gain: Float[np.ndarray, ""]  # this and the next are those of `Curvature`
    unsettled: Float[np.ndarray, " free"]
    ends: Float[np.ndarray, " starts"]  # the value where each ended, best first; infinite if unused
    own: Any


def point_estimate(
    plan: Plan,
    best: Minimum,
    ends: Minimum,
    descent: Curvature,
    sampling: Curvature | None = None,
    *,
    covariance: Covariance = "hac",
    steady: Any = True,
    own: Any = None,
) -> Estimate:
    """The estimate at the `best` minimum.

    Args:
        descent: the criterion's curvature, which says whether the search has converged.
        sampling: for a distance, the curvature that gives standard errors. Its sandwich is filled
            with a long-run covariance already, and so is reported as "hac".
        steady: whether an iterated weight came to rest.
    """
    space, rows, is_likelihood = plan.space, plan.rows, sampling is None
    x = descent.stepped(constant(best.x), plan.box)
    entries, jacobian, model, noise = space.expand(x)
    params = entries[rows]
    if tracing():  # again, with derivatives, which a singular derived quantity must not spoil
        x += best.x - constant(best.x)
        params, (model, noise) = space.parameters(x)[rows], space.build(x)
    uncertainty = (sampling or descent).uncertainty(jacobian, dated=is_likelihood)
    cov = uncertainty.covariances[covariance][rows][:, rows]
    faults = {
        Status.NOT_FINITE: xp.isnan(descent.gain),
        Status.OUT_OF_EVALUATIONS: ~best.settled,
        Status.SADDLE_POINT: descent.is_saddle,
        Status.STILL_IMPROVING: descent.gain > NEGLIGIBLE_GAIN,
        Status.WEIGHT_UNSETTLED: xp.logical_not(steady),
    }
    is_zero = (entries == 0) & ~jacobian.any(axis=1)
    search = descent.on_bound, descent.gain, descent.unsettled(), ends.value
    details = constant(PointDetails(entries, is_zero, uncertainty, *search, own))
    loglik, criterion = (-best.value, best.value) if is_likelihood else (None, 2 * best.value)
    return Estimate(params, model, noise, first_fault(faults), loglik, criterion, cov, details)


def later_programs(space: ParameterSpace, panel: Panel, filter: AbstractFilter | None) -> list:
    """What `point_estimate` and `point_fields` will need, for `compiling`."""
    states = tables.states_of, *space.blank(), panel, filter
    return [states, (ParameterSpace.expand, space, space.scale)]


class Outline(NamedTuple):
    """A result's table, in NumPy: labelling it takes longer than a one-factor fit does."""

    names: list[str]
    estimate: Float[np.ndarray, " names"]
    status: list[str]
    covariances: dict[Covariance, Float[np.ndarray, "names names"]]
    warnings: list[str]  # all but those about the model


def outline(plan: Plan, estimate: Estimate, doubts: Sequence[str] = ()) -> Outline:
    space, details = plan.space, estimate.details
    status, known = np.array(space.statuses, dtype=object), details.uncertainty.covariances
    free, rows = np.flatnonzero(status == "free"), (status == "derived") & ~details.is_zero
    rows[plan.rows] = True
    status[free[details.uncertainty.unidentified[free]]] = "unidentified"
    status[free[details.on_bound]] = "on bound"
    se = np.sqrt(np.diag(known.get("hessian", known["hac"]))[free])
    warnings = [
        *_not_converged(space, estimate),
        *cautions.lone_optimum(details.ends),
        *doubts,
        *cautions.about_parameters(space, details.entries[free], se, status[free]),
    ]
    covariances = {
        kind: known[kind][rows][:, rows] for kind in get_args(Covariance) if kind in known
    }
    names = list(itertools.compress(space.names, rows))
    return Outline(names, details.entries[rows], status[rows].tolist(), covariances, warnings)


def point_fields(
    plan: Plan,
    estimate: Estimate,
    panel: Panel,
    doubts: Sequence[str] = (),
    covariance: Covariance = "hac",
    filter: AbstractFilter | None = None,
) -> dict[str, Any]:
    """Every field of `AbstractPointEstimate`. `doubts` are the estimator's own warnings."""
    found, model = outline(plan, estimate, doubts), estimate.model
    names = pd.Index(found.names, name="parameter")
    covariances = {
        kind: pd.DataFrame(cov, names, names.rename(None))
        for kind, cov in found.covariances.items()
    }
    table = pd.DataFrame({"estimate": found.estimate, "status": found.status}, names)
    table.insert(1, "se", tables.standard_errors(table, covariances[covariance]))
    fields = tables.common_fields(plan.space.family, model, estimate.noise, panel, filter)
    of_model = cautions.about_model(
        model, fields["smoothed"], panel, fields["factor_names"], estimate.noise
    )
    return fields | {
        "table": table,
        "converged": bool(estimate.converged),
        "warnings": (*found.warnings, *of_model),
        "covariance": covariance,
        "covariances": covariances,
    }


def _not_converged(space: ParameterSpace, estimate: Estimate) -> list[str]:
    status, distance = Status(int(estimate.status)), estimate.details.unsettled
    if status == Status.WEIGHT_UNSETTLED:
        return [
            "The fit did not converge: the estimate still moved at the last update of the weight. "
            "Use two steps."
        ]
    if status == Status.CONVERGED:
        return []
    worst = [i for i in np.argsort(-distance)[:5] if distance[i] >= distance.max() / 2]
    moving = space.free if status == Status.NOT_FINITE else [space.free[i] for i in worst]
    return [
        f"The fit did not converge: {_REASONS[status].format(gain=estimate.details.gain)}. Least "
        f"settled: {some(moving)}. The model may have more parameters than the data can bear; "
        "fix some, or allow more starts and evaluations."
    ]
