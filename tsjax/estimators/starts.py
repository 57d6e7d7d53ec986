"""Where a problem's starting values come from."""

import functools
import threading
from collections.abc import Mapping
from typing import Any

import jax.random as jr
import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray

from tsjax._numerics import staging
from tsjax._numerics.staging import constant, xp
from tsjax.data import Panel
from tsjax.errors import InputError
from tsjax.estimators.base import Plan
from tsjax.families.parameters import unknown_name
from tsjax.optimise.multistart import Starts


def available(plan: Plan) -> int:
    """How many guesses a search may go through, if few of them are allowed."""
    return (9 + plan.batches) * plan.starts + 20


def computed(plan: Plan, panel: Panel, key: PRNGKeyArray) -> Starts:
    """The guesses of an `AbstractGuessingFamily` from these yields, which may be traced."""
    space, panel = plan.space, constant(panel)
    guess, noise = space.family.guesser(panel), space.noise_guess(panel)  # type: ignore[attr-defined]

    def get(number: Any) -> Any:
        uniform = functools.partial(staging.random, jr.uniform, key, [0, number])
        return space.pack({**noise, **guess(number, uniform)})

    return Starts(get, plan.starts, plan.batches, available(plan))


def listed(rows: Float[np.ndarray, "starts free"]) -> Starts:
    """All of these, and no others."""
    return Starts(lambda number: constant(xp.asarray(rows))[number], len(rows), 1, len(rows))


def preceded(starts: Starts, first: np.ndarray) -> Starts:
    return starts._replace(get=lambda number: starts.get(number - 1) if number else first)


class TemplateGuesses:
    """A family's own NumPy guesses from the template, drawn as they are asked for."""

    def __init__(self, plan: Plan, template: Panel, seed: int) -> None:
        seen = np.flatnonzero(~np.isnan(np.asarray(template.yields)).all(axis=1))
        yields, days = (np.asarray(a)[: seen[-1] + 1] for a in (template.yields, template.days))
        panel = Panel(yields, template.maturities, template.dt, days)._beside(template)
        self.guesses = plan.space.guesses(panel, np.random.default_rng(seed))
        self.plan, self.lock = plan, threading.Lock()
        self.drawn: list[np.ndarray] = []

    def starts(self) -> Starts:
        plan, most = self.plan, available(self.plan)
        get = listed(self.first(most)).get if staging.tracing() else lambda i: self.first(i + 1)[i]
        return Starts(get, plan.starts, plan.batches, most)

    def first(self, count: int) -> Float[np.ndarray, "count free"]:
        """If the family runs out of them, the rest are NaN."""
        with self.lock, staging.untraced():
            for _ in range(len(self.drawn), count):
                x = next(self.guesses, None)
                self.drawn.append(np.full(len(self.plan.space.free), np.nan) if x is None else x)
        return np.array(self.drawn[:count])


def as_rows(plan: Plan, given: Any, default: Any = None) -> Any:
    """From values by name, or from one or more rows in the order of the reported parameters."""
    space = plan.space
    if given is None:
        return None
    if isinstance(given, Mapping | pd.Series | pd.DataFrame):
        named = dict(given)
        for name in named.keys() - set(space.names):
            raise unknown_name(name, space.free)
        if default is None and (missing := [name for name in space.free if name not in named]):
            raise InputError(f"starts needs a value of {', '.join(missing)}.")
        columns = [named[n] if n in named else default[i] for i, n in enumerate(space.free)]
        return xp.column_stack(xp.broadcast_arrays(*(xp.asarray(a, float) for a in columns)))
    rows = xp.atleast_2d(xp.asarray(given, float))
    if rows.shape[1:] != plan.rows.shape or not len(rows):
        raise InputError(
            f"starts must be rows of {len(plan.rows)} values, in the order of the problem's names, "
            f"but its shape is {rows.shape}."
        )
    return rows[:, np.array(space.statuses)[plan.rows] == "free"]
