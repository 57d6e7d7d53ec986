"""A search from many starting values, in which those that fall behind are dropped."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from tsjax._numerics import staging
from tsjax._numerics.staging import compiled, constant, each, take, tracing, while_loop, xp
from tsjax._progress import Countdown
from tsjax.optimise.bfgs import Box
from tsjax.optimise.minimise import (
    AbstractCriterion,
    Minimum,
    Stopping,
    gradient,
    minimise,
    unexplored,
)

SAME_OPTIMUM = 0.5  # log-likelihoods closer than this count as one optimum
NO_START = (
    "No starting value gives a finite likelihood or criterion. Check that the restrictions allow a "
    "stationary, admissible model, or pass one to fit as `initial`."
)
# Each heat's evaluations a parameter, and its tolerance. A third of the runners go on to the next.
_RATES, _SLACKS = (12, 36), (1e-2, 1e-3)
_AT_ONCE = 100  # candidates, which bounds the memory on an accelerator
_FOR_A_BOUND = 8  # starts, since a corner such as b_p = 0 traps many of them
_FOR_A_RIVAL = 8  # starts: the more optima a few of them find, the likelier that one was missed

_Points = Float[np.ndarray, "points n"]
Report = Callable[[str, float], None]  # told what has just finished, and the least value so far


class Starts(NamedTuple):
    """Starting vectors by number, each computed only if it is wanted.

    Attributes:
        size: how many allowed ones make a batch.
        batches: the most to try. Another is tried while no two starts agree on the best optimum,
            or while they are few for the optima that they found, or for one that is on a bound.
        most: how many there are, allowed or not.
    """

    get: Callable[[Any], Any]
    size: int
    batches: int
    most: int


def search(
    criterion: AbstractCriterion,
    starts: Starts,
    box: Box,
    stopping: Stopping,
    report: Report,
    relabel: Callable[[Any], Any] = lambda x: x,
) -> Minimum:
    """Where each start ended, stacked best first. Rows that none filled have an infinite value."""
    criterion, slots = constant(criterion), starts.size * starts.batches

    def batch(state: tuple) -> tuple:
        number, drawn, ends = state
        xs, found, drawn = allowed_starts(criterion, starts, box, drawn)
        staging.require_start(found + number > 0, NO_START)

        def tell(done: str, least: float) -> None:
            report(done, min(least, ends.value[0]))

        more = multistart(criterion, xs, box, stopping, tell, relabel, found)
        both = jax.tree.map(lambda *parts: xp.concatenate(parts), ends, more)
        return number + 1, drawn, take(both, xp.argsort(both.value, stable=True)[:slots])

    def unconfirmed(state: tuple) -> Any:
        number, _, ends = state
        cornered = xp.any((ends.x[0] <= box.lower) | (ends.x[0] >= box.upper))
        wanted = xp.maximum(cornered * _FOR_A_BOUND, _rivals(ends) * _FOR_A_RIVAL)
        doubted = is_alone(ends.value) | (number * starts.size < wanted)
        return (number == 0) | ((number < starts.batches) & doubted)

    zero, nowhere = xp.zeros((), int), unexplored(xp.zeros((slots, len(box.scale))))
    return staging.apart(lambda: while_loop(unconfirmed, batch, (zero, zero, nowhere))[2])


def is_alone(values: Any) -> Any:
    """Whether the least of these sorted values is well below the next, if there is a next."""
    second = values[min(1, len(values) - 1)]
    return xp.isfinite(second) & (second >= values[0] + SAME_OPTIMUM)


def _rivals(ends: Minimum) -> Any:
    """How many optima there are besides the best. Starts that were dropped have reached none."""
    reached = xp.maximum.accumulate(xp.where(ends.settled, ends.value, ends.value[0]))
    return xp.sum(reached[1:] > reached[:-1] + SAME_OPTIMUM)


def allowed_starts(
    criterion: AbstractCriterion, starts: Starts, box: Box, first: Any = 0
) -> tuple[_Points, Any, Any]:
    """A batch with finite gradients, how many of its rows were found, and the next number."""

    def consider(state: tuple) -> tuple:
        xs, found, i = state
        x = xp.clip(starts.get(i), box.lower, box.upper)
        xs = xp.where(np.arange(starts.size)[:, None] >= found, x, xs)
        return xs, found + xp.isfinite(gradient(criterion, box, x)).all(), i + 1

    start = xp.zeros((starts.size, len(box.scale))), xp.zeros((), int), xp.asarray(first, int)
    return while_loop(lambda s: (s[1] < starts.size) & (s[2] < starts.most), consider, start)


def random_search(
    criterion: AbstractCriterion, guesses: _Points, box: Box, candidates: int, key: PRNGKeyArray
) -> tuple[_Points, Any]:
    """The best of the random candidates around each guess, best first, and how many are allowed.

    Keeping one for each guess, and not the best overall, keeps the starts in different basins.
    """
    (count, n), criterion = guesses.shape, constant(criterion)
    size = max(candidates // count, 1)
    # Some candidates change a few entries slightly, and others change most of them severalfold.
    draws = staging.random(jr.uniform, key, [1], (count, size, n + 2))
    moved = (draws[..., 2:] < draws[..., :1]) & (np.arange(size)[:, None] > 0)
    steps = 0.01 ** draws[..., 1:2] * moved * staging.random(jr.normal, key, [2], moved.shape)
    points = xp.clip(guesses[:, None] * xp.exp(steps), box.lower, box.upper)
    values = batch_values(criterion, points.reshape(-1, n)).reshape(count, size)
    best, least = points[np.arange(count), values.argmin(axis=1)], values.min(axis=1)
    return best[xp.argsort(least)], xp.isfinite(least).sum()


@compiled
def batch_values(criterion: AbstractCriterion, xs: Float[Array, "batch n"]) -> Array:
    size = min(len(xs), _AT_ONCE)
    blocks = jnp.pad(xs, ((0, -len(xs) % size), (0, 0)), "edge").reshape(-1, size, xs.shape[1])
    return jax.lax.map(jax.vmap(criterion.value), blocks).ravel()[: len(xs)]


def multistart(
    criterion: AbstractCriterion,
    starts: _Points,
    box: Box,
    stopping: Stopping,
    report: Report,
    relabel: Callable[[Any], Any] = lambda x: x,
    found: Any = math.inf,
) -> Minimum:
    """Where each of the first `found` starts ended, stacked best first.

    Starts that head for a limit of the family, such as a volatility factor turning Gaussian,
    never settle. Running in heats stops them from using up the time. Only the winner is polished,
    and that from its conventional form, since a criterion may differ a little between forms.
    """
    (count, n), heats = starts.shape, len(_RATES)
    places = count, max(math.ceil(count / 3), 2), 1
    budgets = *(rate * (n + 2) for rate in _RATES), stopping.max_evaluations

    def heat(state: tuple) -> tuple:
        number, ends, polished = state
        stage, rank = xp.minimum(number, heats), np.arange(count)
        last = stage == heats
        close = ~last & (ends.value < ends.value[0] + stopping.margin)
        placed = rank < xp.minimum(xp.asarray(places)[stage], found)
        going = (placed | close) & (last | ~ends.settled)
        left = xp.minimum(xp.asarray(budgets)[stage], stopping.max_evaluations - ends.evaluations)
        tolerance = xp.asarray((*_SLACKS, stopping.tolerance))[stage]
        xs = xp.where(last & going[:, None], relabel(ends.x[0]), ends.x)
        values, finished = [ends.value[0]], itertools.count(1)
        countdown = Countdown(0 if tracing() else going.sum(), " in this round")

        def advance(runner: tuple) -> Minimum:
            old, x, budget = runner
            new = minimise(criterion, x, box, tolerance, budget, stopping.optimiser)
            if not tracing() and budget and not last:
                values.append(new.value)
                report(f"Round {stage + 1}, start {countdown.count(next(finished))}", min(values))
            new = new._replace(evaluations=old.evaluations + new.evaluations)
            return staging.cond(budget > 0, lambda: new, lambda: old)

        moved = xp.any(xs != ends.x, axis=1)
        ends = each(advance, (ends, xs, going * xp.maximum(left, moved)), threads=True)
        order = xp.argsort(ends.value, stable=True)
        return number + 1, take(ends, order), (polished | (last & going))[order]

    def undecided(state: tuple) -> Any:
        number, _, polished = state
        return (found > 0) & (number < heats + count) & ~polished[0]

    first = xp.zeros((), int), unexplored(constant(starts)), xp.zeros(count, bool)
    return while_loop(undecided, heat, first)[1]
