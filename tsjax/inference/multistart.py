"""A search from many starting values, in which those that fall behind are dropped."""

import itertools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax.inference.optimise import AbstractCriterion, Box, Minimum, gradient, minimise

# Each heat's evaluations a parameter, and its tolerance. A third of the runners go on to the next.
_HEATS = ((12, 1e-2), (36, 1e-3))
_BLOCK = 100


def allowed_starts(
    criterion: AbstractCriterion, guesses: Iterator[np.ndarray], box: Box, count: int
) -> list[np.ndarray]:
    """The next `count` guesses with a finite gradient, or fewer if those are rare."""
    tried = itertools.islice(guesses, 10 * count + 20)
    allowed = (x for x in tried if np.isfinite(gradient(criterion, box, x)).all())
    return list(itertools.islice(allowed, count))


def random_search(
    criterion: AbstractCriterion,
    guesses: Float[np.ndarray, "guesses n"],
    box: Box,
    candidates: int,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """The best of the random candidates around each guess, best first, if it is allowed.

    Keeping one for each guess, and not the best overall, keeps the starts in different basins.
    """
    count, n = guesses.shape
    each = max(candidates // count, 1)
    # Some candidates change a few entries slightly, and others change most of them severalfold.
    size = np.exp(rng.uniform(np.log(0.01), 0, (count, each, 1)))
    moved = rng.random((count, each, n)) < rng.random((count, each, 1))
    moved[:, 0] = False
    points = guesses[:, None] * np.exp(size * moved * rng.normal(size=moved.shape))
    points = np.clip(points, box.lower, box.upper)
    values = np.asarray(batch_values(criterion, points.reshape(-1, n))).reshape(count, each)
    best, least = points[np.arange(count), values.argmin(axis=1)], values.min(axis=1)
    return [best[i] for i in np.argsort(least) if np.isfinite(least[i])]


@eqx.filter_jit
def batch_values(criterion: AbstractCriterion, xs: Float[Array, "batch n"]) -> Array:
    """Vmapped in blocks that fit the cache, and that one stiff candidate cannot all hold up."""
    size = min(len(xs), _BLOCK)
    blocks = jnp.pad(xs, ((0, -len(xs) % size), (0, 0)), "edge").reshape(-1, size, xs.shape[1])
    return jax.lax.map(jax.vmap(criterion.value), blocks).ravel()[: len(xs)]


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
