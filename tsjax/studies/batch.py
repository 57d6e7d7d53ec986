"""One batch of replications, from their indices to their records. This is what a worker runs."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from tsjax._numerics.lanes import COMPILER, local_lanes
from tsjax.data import Panel
from tsjax.errors import InputError
from tsjax.estimators.estimate import Estimate
from tsjax.estimators.mapped import solve_each
from tsjax.estimators.point import Outline, outline
from tsjax.estimators.problem import Problem, with_yields
from tsjax.estimators.qml.result import likelihood_facts
from tsjax.results import cautions, persistence
from tsjax.results.result import AbstractResult
from tsjax.results.tables import states_of
from tsjax.statistics.hypotheses import wald_test
from tsjax.statistics.unit_root import Reversion, ends_of_each
from tsjax.studies.design import Design, Test
from tsjax.studies.records import LEVEL, OVERIDENTIFICATION

# What a bad sample can cause. Anything else, such as a lack of memory, stops the study.
_FAULTS = (ValueError, ArithmeticError)

_Row = dict[str, Any]


class Batch(NamedTuple):
    records: pd.DataFrame
    seconds: float


def run_batch(
    design: Design,
    indices: list[int],
    width: int | None,
    memory: float,
    stop: threading.Event | None = None,
) -> Batch:
    """`width` and `memory` are those of `Lanes`. Setting `stop` abandons the batch."""

    def check(_: str = "") -> None:
        if stop is not None and stop.is_set():
            raise CancelledError

    clock, rows, lanes = time.monotonic() - COMPILER.seconds, [], local_lanes(width, memory)
    seeds = [design.simulator.fit_seed(index) for index in indices]
    for name, problem in design.problems.items():
        check()
        whole, found = design.needs_results(name), {}
        if design.compiles(name):
            also = _panel if whole else _findings
            found = solve_each(problem, design.simulator, indices, seeds, lanes, also)
        quick = {} if whole else _from_arrays(design, problem, found)
        for index in indices:
            row = quick.get(index) or _from_result(design, name, index, found.get(index), check)
            rows.append({"replication": index, "estimator": name, **row})
    return Batch(pd.DataFrame(rows), max(time.monotonic() - COMPILER.seconds - clock, 1e-3))


def _panel(estimate: Estimate, panel: Panel) -> Panel:
    return panel


def _findings(estimate: Estimate, panel: Panel) -> tuple:
    """All that an affine model's record needs of its panel."""
    _, smoothed = states_of(estimate.model, estimate.noise_sd, panel, None)
    observations = jnp.sum(~jnp.isnan(panel.yields).all(axis=1))
    walls = cautions.at_the_walls(estimate.model.affine_dynamics, smoothed)
    return observations, walls, persistence.traits_of(estimate.model, smoothed.mean, panel)


def _from_arrays(design: Design, problem: Any, found: dict[int, tuple]) -> dict[int, _Row]:
    """What `_from_result` would give for `QML`."""
    fits, rows, factors = [], [], design.family.factor_names()
    for estimate, (observations, walls, traits) in found.values():
        table, model = outline(problem._plan, estimate), estimate.model
        names, values, status, covariances, warnings = table
        warnings += persistence.about_errors(traits)
        warnings += persistence.about_persistence(model, traits, design.simulator.template)
        warnings += cautions.about_walls(walls, factors)
        cov, plain = covariances[problem._estimator.covariance], covariances["hessian"]
        fits.append((values, cov, Reversion.of(model, names, values, status, traits.years, plain)))
        rows.append(partial(_from_outline, design, estimate, table, cov, observations))
    finished = zip(found, rows, ends_of_each(fits, LEVEL), strict=True)
    return {index: row(interval) for index, row, interval in finished}


def _from_outline(
    design: Design, estimate: Estimate, table: Outline, cov: Any, observations: int, interval: Any
) -> _Row:
    (names, values, status, _, warnings), ends = table, estimate.details.ends
    starts = (-ends[np.isfinite(ends)]).tolist()
    facts = likelihood_facts(-float(estimate.criterion), starts, status, observations)
    numbers = _numbers(names, status, values, np.sqrt(np.diag(cov)), facts, interval)

    def wald(equation: Any) -> float:
        return wald_test([equation], pd.Series(values, names), pd.DataFrame(cov)).pvalue

    attempts = {("pvalue", name): partial(wald, test) for name, test in design.tests.items()}
    return _row(estimate.status == 0, warnings, numbers, attempts)


def _from_result(
    design: Design, name: str, index: int, found: tuple | None, check: Callable[[str], None]
) -> _Row:
    simulator = design.simulator
    try:
        if found is None:
            setting = design.family, simulator.panel(index), design.estimators[name]
            result = Problem(*setting, seed=simulator.fit_seed(index))._fit(None, check)
        else:
            result = design.problems[name]._result(found[0], with_yields(found[1], found[1].yields))
    except _FAULTS as error:
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        return {"status": "error", "message": f"{kind}{error}", "warnings": ""}
    table = result.table
    columns = [table[column].to_numpy() for column in ("status", "estimate", "se")]
    ends = result._interval(LEVEL)[["lower", "upper"]].to_numpy().T
    numbers = _numbers(table.index.tolist(), *columns, result.statistics(), ends)  # type: ignore
    if j_test := getattr(result, "j_test", None):
        numbers[f"pvalue.{OVERIDENTIFICATION}"] = j_test.pvalue
    attempts = {("estimate", key): partial(one, result) for key, one in design.measures.items()}
    for key, test in design.tests.items():
        attempts["pvalue", key] = partial(_pvalue, test, result)
    return _row(result.converged, list(result.warnings), numbers, attempts)


def _numbers(
    names: list[str], status: Any, estimate: Any, se: Any, facts: dict[str, Any], ends: Any
) -> dict[str, float]:
    lower, upper = ends
    found = {
        f"{kind}.{name}": value
        for kind, values in {"estimate": estimate, "se": se, "lower": lower, "upper": upper}.items()
        for name, value, state in zip(names, values.tolist(), status, strict=True)
        if state != "fixed"
    }
    return found | {
        f"statistic.{name}": float(x) for name, x in facts.items() if isinstance(x, Real)
    }


def _row(converged: Any, warnings: list[str], numbers: dict[str, float], attempts: dict) -> _Row:
    """`attempts` give the numbers of tests and measures. A warning says why any of them cannot."""
    status = "converged" if converged else "not converged"
    message = "" if converged else next(iter(warnings), "")
    for (kind, name), attempt in attempts.items():
        try:
            numbers[f"{kind}.{name}"] = float(attempt())
        except _FAULTS as error:
            numbers[f"{kind}.{name}"] = np.nan
            warnings.append(f"No value of {name}: {error}")
    return {"status": status, "message": message, "warnings": "\n".join(warnings), **numbers}


def _pvalue(test: Test, result: AbstractResult) -> float:
    return (result.wald(test) if isinstance(test, str) else test(result)).pvalue
