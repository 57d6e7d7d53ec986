"""Panels lengthened to one of a few sizes, so that a file which gains a date compiles nothing.

The new rows come last and are empty, so they change no likelihood and no earlier date's factors.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from tsjax._numerics.staging import tracing
from tsjax.data import Panel

_Function = TypeVar("_Function", bound=Callable[..., Any])

_SIZES, _LEAST_STEP = 8, 16  # for each doubling, so that at most a ninth of the work is wasted


def rounded(count: int) -> int:
    step = max(2 ** (count.bit_length() - 1) // _SIZES, _LEAST_STEP)
    return -(-count // step) * step


def lengthened(rows: Any, count: int | None = None, *, fill: float | None = None) -> Any:
    """To `count` rows, by default a round number. The new ones are `fill`, or else the last."""
    if not (added := (count or rounded(len(rows))) - len(rows)):
        return rows
    more = np.repeat(np.asarray(rows)[-1:], added, axis=0)
    return np.concatenate([rows, more if fill is None else np.full_like(more, fill)])


def padded(panel: Panel, *readers: Any) -> Panel:
    """With its blocks and its lower bound padded too, for these filters or models to read.

    A traced panel has its shape already. A user's class may not expect empty rows, and particles
    would draw other numbers, so for those too the panel stays as it is.
    """
    if tracing() or not all(map(_ignores_padding, (*panel.blocks, *readers))):
        return panel
    return panel._with(
        yields=lengthened(panel.yields, fill=np.nan),
        days=lengthened(panel.days),
        blocks=tuple(map(_padded_block, panel.blocks)),
        lower_bound=jax.tree.map(lengthened, panel.lower_bound),
    )


def pads(axis: int = 0) -> Callable[[_Function], _Function]:
    """Pad the panel of a staged function, and trim its arrays, whose dates are on this axis."""

    def decorate(fn: Any) -> Any:
        def longer(args: tuple) -> list:
            readers = [one for one in args if isinstance(one, eqx.Module)]
            return [padded(one, *readers) if isinstance(one, Panel) else one for one in args]

        @functools.wraps(fn)
        def call(*args: Any) -> Any:
            if tracing():
                return fn(*args)
            (dates,) = (len(one.yields) for one in args if isinstance(one, Panel))
            rows = (slice(None),) * axis + (slice(dates),)
            return jax.tree.map(lambda a: np.asarray(a)[rows[: a.ndim]], fn(*longer(args)))

        call.prepare = lambda *args: fn.prepare(*longer(args))  # type: ignore[attr-defined]
        return call

    return decorate


def _ignores_padding(reader: Any) -> bool:
    ours = reader is None or type(reader).__module__.startswith("tsjax.")
    return ours and not getattr(reader, "draws_particles", False)


def _padded_block(block: Any) -> Any:
    longer = lengthened(block.days), lengthened(block.values, fill=np.nan)
    return eqx.tree_at(lambda one: (one.days, one.values), block, longer)
