"""Paths of the factors for a stack of models, and the yields and term premia along them."""

from collections.abc import Iterator

import jax
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from tsjax._numerics.kept import brief
from tsjax._numerics.staging import compiled, key_of
from tsjax.analysis.ensemble import each, pick, stack_of_one
from tsjax.data import Panel
from tsjax.filters import AbstractFilter, usual_filter
from tsjax.filters.paths import Backward
from tsjax.models import AbstractModel

_Paths = Float[Array, "models dates factors"] | Float[np.ndarray, "models dates factors"]
_CELLS = 30_000  # dates times maturities


@compiled
def draw_paths(
    models: AbstractModel,
    noise_sds: Float[np.ndarray, "models *maturities"],
    panel: Panel,
    filter: AbstractFilter | None,
    key: PRNGKeyArray,
) -> _Paths:
    """One path for each model, given the panel. Any part beyond a wall is moved onto it."""

    def draw(model: AbstractModel, noise_sd: Array, key: PRNGKeyArray) -> Array:
        filter_key, key = jr.split(key)
        filtered, _ = (filter or usual_filter(model)).states(model, panel, noise_sd, filter_key)
        space = model.state_space(panel.maturities, panel.dt)
        path = Backward.of(space, filtered).path(jr.normal(key, filtered.mean.shape))
        return path if space.boundary is None else jax.vmap(space.boundary.clip)(path)

    return each(draw, models, noise_sds, jr.split(key, len(noise_sds)))


@compiled
@brief(lambda models, *_: models.has_linear_yields)
def premia_along(
    models: AbstractModel, paths: _Paths, maturities: tuple[float, ...]
) -> Float[Array, "models dates maturities"]:
    years = np.array(maturities)

    def premia(model: AbstractModel, path: Array) -> Array:
        return model.yields(path, years) - model.expected_short_rates(path, years)

    return each(premia, models, paths)


def premia_in_blocks(
    models: AbstractModel, paths: np.ndarray, maturities: tuple[float, ...]
) -> Iterator[Float[np.ndarray, "models block maturities"]]:
    """A block of dates at a time, since a daily panel's would take gigabytes."""
    dates = paths.shape[1]
    size = _block(dates, len(maturities))
    for start in range(0, dates, size):
        block = paths.take(np.arange(start, start + size), axis=1, mode="clip")
        yield np.asarray(premia_along(models, block, maturities))[:, : dates - start]


def _block(dates: int, maturities: int) -> int:
    return min(dates, max(_CELLS // max(maturities, 1), 1))


def band_programs(
    one: tuple, count: int, panel: Panel, filter: AbstractFilter | None, years: tuple[float, ...]
) -> list[tuple]:
    """These two for `compiling`, with stacks of `count` like `one` model and its noise."""
    models, noise_sds = pick(stack_of_one(one), np.zeros(count, int))
    paths = np.zeros((count, _block(len(panel.yields), len(years)), one[0].factors))
    drawing = draw_paths, models, noise_sds, panel, filter, key_of(0)
    return [drawing, (premia_along, models, paths, years)]
