"""One descent inside a box, by BFGS.

Term structure criteria have long curved valleys, with condition numbers beyond 1e10, and minima
that lie on bounds. So this is BFGS with two things that optimistix's and optax's lack: an active
set, and restarts from the criterion's own estimate of its curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from tsjax._numerics.linalg import definite_solve

_Vector = Float[Array, " n"]
_Matrix = Float[Array, "n n"]
_Scalar = Float[Array, ""]

_ARMIJO, _WOLFE = 1e-4, 0.9
_TRIALS_PER_SEARCH = 30


class Box(NamedTuple):
    lower: _Vector | np.ndarray
    upper: _Vector | np.ndarray
    scale: _Vector | np.ndarray  # limits steps along directions with no curvature


class Point(NamedTuple):
    x: _Vector
    value: _Scalar
    gradient: _Vector


class _Search(NamedTuple):
    """A line search from `point`. Acceptable lengths lie between `short` and `long`."""

    point: Point
    hessian: _Matrix
    direction: _Vector
    length: _Scalar
    short: _Scalar
    long: _Scalar
    trials: Int[Array, ""]


def bfgs(
    function: Callable[[_Vector], _Scalar],
    x0: _Vector,
    hessian: _Matrix,
    box: Box,
    tolerance: _Scalar,
    budget: Int[Array, ""],
) -> tuple[Point, Int[Array, ""], Bool[Array, ""]]:
    """One loop runs both the steps and their line searches, so the criterion is compiled once.

    It gives the last point, the evaluations used, and whether no further step promised a gain.
    """

    def new_search(point: Point, hessian: _Matrix) -> _Search:
        direction = newton_step(point, hessian, box)
        length = jnp.minimum(1.0, _room(point.x, direction, box).min())
        return _Search(point, hessian, direction, length, zero, zero + jnp.inf, jnp.array(0))

    def try_length(carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
        search, used = carry
        point, hessian, direction, length, short, long, trials = search
        room = _room(point.x, direction, box)
        wall = jnp.where(direction < 0, box.lower, box.upper)
        x = jnp.clip(jnp.where(room <= length, wall, point.x + length * direction), *box[:2])
        trial = Point(x, *jax.value_and_grad(function)(x))

        slope = point.gradient @ direction
        lower = trial.value <= point.value + _ARMIJO * length * slope
        flatter = trial.gradient @ direction >= _WOLFE * slope
        blocked = length >= room.min()
        # A step that only closes the last sliver of distance to a bound is lost in rounding.
        sliver = blocked & (-length * slope < tolerance) & (trial.value < point.value + tolerance)
        accept = (used == 0) | sliver | (lower & (flatter | blocked | (trials >= 10)))

        short, long = jnp.where(lower, length, short), jnp.where(lower, long, length)
        parabola = -slope * length**2 / (2 * (trial.value - point.value - slope * length))
        back = jnp.clip(jnp.nan_to_num(parabola), 0.1 * length, 0.5 * length)
        between = jnp.where(short > 0, (short + long) / 2, back)
        length = jnp.where(long < jnp.inf, between, jnp.minimum(4 * length, room.min()))

        search = jax.lax.cond(
            accept,
            lambda: new_search(trial, _update(hessian, point, trial)),
            lambda: _Search(point, hessian, direction, length, short, long, trials + 1),
        )
        return search, used + 1

    def promising(search: _Search) -> Bool[Array, ""]:
        gain = -0.5 * search.point.gradient @ search.direction
        return (gain > 0.01 * tolerance) & (search.trials < _TRIALS_PER_SEARCH)

    def unfinished(carry: tuple[_Search, Array]) -> Bool[Array, ""]:
        search, used = carry
        return (used == 0) | (promising(search) & (used < budget))

    # A first search that goes nowhere evaluates the criterion at the start.
    zero, still = jnp.zeros(()), jnp.zeros_like(x0)
    first = _Search(Point(x0, zero, still), hessian, still, zero, zero, zero, jnp.array(0))
    search, used = jax.lax.while_loop(unfinished, try_length, (first, jnp.array(0)))
    return search.point, used, ~promising(search)


def _room(x: _Vector, direction: _Vector, box: Box) -> _Vector:
    """How many times `direction` each coordinate can move before it meets a bound."""
    distance = jnp.where(direction < 0, box.lower, box.upper) - x
    return jnp.where(direction == 0, jnp.inf, distance / jnp.where(direction == 0, 1.0, direction))


def newton_step(point: Point, hessian: _Matrix, box: Box) -> _Vector:
    """The Newton step, holding still the coordinates that it would push through their bounds.

    This is a small complementarity problem, solved by Murty's rule: release or hold the first
    coordinate that is wrongly held or wrongly free.
    """
    x, _, gradient = point
    outward = jnp.where(x <= box.lower, -1.0, jnp.where(x >= box.upper, 1.0, 0.0))

    def solve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        held, _, _, count = carry
        reduced = jnp.where(held | held[:, None], jnp.eye(len(x)), hessian)
        step = definite_solve(reduced, jnp.where(held, 0.0, -gradient))
        wrong = outward * jnp.where(held, gradient + hessian @ step, step) > 0
        return held ^ (wrong & (jnp.cumsum(wrong) == 1)), step, wrong.any(), count + 1

    start: tuple[Array, ...] = (outward != 0, jnp.zeros_like(x), jnp.array(True), jnp.array(0))
    _, step, _, _ = jax.lax.while_loop(lambda c: c[2] & (c[3] < 2 * len(x)), solve, start)
    return jnp.where(jnp.isfinite(step).all() & (outward * step <= 0), step, 0.0)


def _update(hessian: _Matrix, old: Point, new: Point) -> _Matrix:
    """The BFGS update, skipped if the step shows no positive curvature."""
    step, change = new.x - old.x, new.gradient - old.gradient
    expected = hessian @ step
    gained = jnp.outer(change, change) / (change @ step)
    updated = hessian + gained - jnp.outer(expected, expected) / (expected @ step)
    return jnp.where(change @ step > 1e-8 * (expected @ step), updated, hessian)
