"""A search from many starting values, in which those that fall behind are dropped."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from tsjax.inference.optimise import AbstractCriterion, Box, Minimum, minimise

# Each heat's evaluations a parameter, and its tolerance. A third of the runners go on to the next.
_HEATS = ((12, 1e-2), (36, 1e-3))


def multistart(
    criterion: AbstractCriterion,
    starts: Sequence[np.ndarray],
    box: Box,
    tolerance: float,
    max_evaluations: int,
    report: Callable[[str, float], None],
) -> list[Minimum]:
    """Where each start ended, best first. Only the best is polished to `tolerance`.

    Starts that head for a limit of the family, such as a volatility factor turning Gaussian,
    never settle. Running in heats stops them from using up the time.

    Args:
        max_evaluations: for any one start.
        report: told what has just finished, and the least value so far.
    """
    ends: dict[int, Minimum] = {}

    def run(i: int, evaluations: int, tolerance: float) -> Minimum:
        x, spent = (ends[i].x, int(ends[i].evaluations)) if i in ends else (starts[i], 0)
        budget = min(evaluations, max_evaluations - spent)
        if budget < 1:
            return ends[i]
        end = minimise(criterion, x, box, tolerance, budget)
        return end._replace(evaluations=np.add(spent, end.evaluations))  # type: ignore[arg-type]

    def ranking() -> list[int]:
        return sorted(ends, key=lambda i: float(ends[i].value))

    runners = list(range(len(starts)))
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 8))
    try:
        for heat, (rate, slack) in enumerate(_HEATS, 1):
            budget = rate * (len(starts[0]) + 2)
            going = [i for i in runners if i not in ends or not ends[i].settled]
            futures = [pool.submit(run, i, budget, slack) for i in going]
            for count, (i, future) in enumerate(zip(going, futures, strict=True), 1):
                ends[i] = future.result()
                least = float(ends[ranking()[0]].value)
                report(f"Round {heat}, start {count} of {len(going)}", least)
            runners = ranking()[: max(math.ceil(len(runners) / 3), 2)]
    finally:
        pool.shutdown(cancel_futures=True)
    best = ranking()[0]
    ends[best] = run(best, max_evaluations, tolerance)
    return [ends[i] for i in ranking()]
