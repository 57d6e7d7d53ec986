"""Paths of the factors for a stack of models, and the yields and term premia along them."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from tsjax._numerics.staging import compiled, in_threads, key_of
from tsjax.analysis.ensemble import each, pick, stack_of_one
from tsjax.data import Panel
from tsjax.filters import AbstractFilter, usual_filter
from tsjax.filters.paths import Backward
from tsjax.measurement.noise import NoiseLike, persists, sd_of
from tsjax.measurement.padding import pads, rounded
from tsjax.measurement.simulation import simulate_like
from tsjax.models import AbstractModel
from tsjax.models.shadow import raised

_Paths = Float[Array, "models dates factors"] | Float[np.ndarray, "models dates factors"]
_CELLS = 30_000  # dates times maturities
_THREADS = 4


def draw_paths(
    models: AbstractModel,
    noises: NoiseLike,
    panel: Panel,
    filter: AbstractFilter | None,
    key: PRNGKeyArray,
) -> _Paths:
    """One path for each model, given the panel. Any part beyond a boundary is moved onto it."""
    count, dates = len(sd_of(noises)), np.array(len(panel.yields))

    def draw(members: np.ndarray) -> _Paths:
        some = pick((models, noises), members)
        return _draw_paths(*some, panel, filter, key, dates, members, count)

    return _shared_out(draw, count)


def _shared_out(fn: Callable[[np.ndarray], Any], count: int) -> np.ndarray:
    return np.concatenate(in_threads(fn, _shares(count)))[:count]


def _shares(count: int) -> list[np.ndarray]:
    """Of one size, for as many threads. The last may repeat a member."""
    size = -(-count // _THREADS)
    return [np.minimum(np.arange(size) + first, count - 1) for first in range(0, count, size)]


@pads(axis=1)
@compiled
def _draw_paths(
    models: AbstractModel,
    noises: NoiseLike,
    panel: Panel,
    filter: AbstractFilter | None,
    key: PRNGKeyArray,
    dates: Int[Array, ""],
    members: Int[Array, " models"],
    count: int,
) -> _Paths:
    """These are some `members` of a stack of `count`, and get the keys that they would in it."""

    def draw(model: AbstractModel, noise: NoiseLike, key: PRNGKeyArray) -> Array:
        (filter_key, key), states = jr.split(key), (filter or usual_filter(model)).states
        filtered, smoothed = states(model, panel, noise, filter_key)
        space = model.state_space(panel.maturities, panel.dt)
        if persists(noise):  # the factors alone are not Markov: Durbin and Koopman's smoother
            other, truth = simulate_like(model, noise, panel, key)
            path = smoothed.mean + truth - states(model, other, noise, filter_key)[1].mean
        else:
            path = Backward.of(space, filtered, dates).path(jr.normal(key, filtered.mean.shape))
        return path if space.boundary is None else jax.vmap(space.boundary.clip)(path)

    return each(draw, models, noises, jr.split(key, count)[members])


@compiled
def premia_along(
    models: AbstractModel, paths: _Paths, maturities: tuple[float, ...], floors: Any = None
) -> Float[Array, "models dates maturities"]:
    years = np.array(maturities)

    def premia(model: AbstractModel, path: Array) -> Array:
        model = raised(model, floors)
        return model.yields(path, years) - model.expected_short_rates(path, years)

    return each(premia, models, paths)


def premia_in_blocks(
    models: AbstractModel, paths: np.ndarray, maturities: tuple[float, ...], floors: Any = None
) -> Iterator[Float[np.ndarray, "models block maturities"]]:
    """A block of dates at a time, since a daily panel's would take gigabytes."""
    count, dates, _ = paths.shape
    size = _block(dates, len(maturities))

    def block(start: int, members: np.ndarray) -> np.ndarray:
        rows = np.minimum(np.arange(start, start + size), dates - 1)
        some, own = pick(models, members), None if floors is None else floors[rows]
        return premia_along(some, paths[np.ix_(members, rows)], maturities, own)[:, : dates - start]

    for start in range(0, dates, size):
        yield _shared_out(functools.partial(block, start), count)


def _block(dates: int, maturities: int) -> int:
    return min(rounded(dates), max(_CELLS // max(maturities, 1), 1))


def band_programs(
    one: tuple, count: int, panel: Panel, filter: AbstractFilter | None, years: tuple[float, ...]
) -> list[tuple]:
    """These two for `compiling`, with stacks of `count` like `one` model and its noise."""
    members = _shares(count)[0]
    models, noises = pick(stack_of_one(one), 0 * members)
    paths = np.zeros((len(members), _block(len(panel.yields), len(years)), one[0].factors))
    drawing = _draw_paths, models, noises, panel, filter, key_of(0), np.array(0), members, count
    floors = None if panel.lower_bound is None else np.zeros(paths.shape[1])
    return [drawing, (premia_along, models, paths, years, floors)]
