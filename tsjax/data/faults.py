"""Yields that are likelier to be mistakes than data, and that would bend a fit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from tsjax.data.panel import Panel
from tsjax.errors import some

_Series = Float[np.ndarray, " dates"]
_Mask = Bool[np.ndarray, "dates maturities"]

_POINT = 0.01
_WILD = 12  # times the usual size of a change
_NEAR, _AROUND = 5, 25  # dates that give a yield's level, and the usual size of its changes
_SELDOM = 0.1  # the share of dates with a change
_LONG = 12  # dates
_FEW = 6


class Faults(NamedTuple):
    """A warning for each kind of fault, and the yields that have none."""

    warnings: list[str]
    sound: Float[np.ndarray, " yields"]


class _Column(NamedTuple):
    """One maturity, on the dates that have it, beside two others on each date."""

    dates: pd.Index
    yields: _Series
    others: Float[np.ndarray, "2 dates"]  # they flank it or, at an end of the curve, come next
    reach: _Series  # to the nearer, in log maturity: the further, the more they may differ
    gaps: _Series  # how far it is outside the range of the others
    leeway: _Series  # 1 at an end of the curve and less inside, since humps are smaller than slopes
    point: float  # one percentage point, or more for changes over more than a month


def find_faults(panel: Panel) -> Faults:
    """What one test finds is left out of the next, so that it is not blamed on its neighbours."""
    frame, found = panel.to_frame(), []
    columns = dict(_columns(frame, panel))
    for test in (_stuck, _astray, _wild, _unrelated, _broken):
        results = {label: test(column) for label, column in columns.items()}
        if not (results := {label: x for label, x in results.items() if len(x)}):
            continue
        if test is _wild:
            bad = np.column_stack([frame.index.isin(results.get(label, [])) for label in frame])
            found.append(_describe_cells(frame, bad))
        else:
            bad = np.broadcast_to(frame.columns.isin(list(results)), frame.shape)
            listed = some([f"{label} {text}" for label, text in results.items()], 3)
            found.append(f"{listed}. {_remedy([] if bad.all() else list(results))}")
        frame = frame.mask(bad)
        columns = dict(_columns(frame, panel))
    values = frame.to_numpy()
    return Faults(found, values[~np.isnan(values)])


def _columns(frame: pd.DataFrame, panel: Panel) -> Iterator[tuple[str, _Column]]:
    yields, seen, years = frame.to_numpy(), frame.notna().to_numpy(), np.asarray(panel.maturities)
    point = _POINT * max(1, 12 * float(panel.dt)) ** 0.5
    order, rank = np.argsort(~seen, axis=1, kind="stable"), np.cumsum(seen, axis=1) - 1
    last = np.maximum(rank[:, -1:], 0)
    sides = np.where(rank > 0, rank - 1, 2), np.where(rank < last, rank + 1, last - 2)
    beside = np.array([np.take_along_axis(order, np.clip(side, 0, last), 1) for side in sides])
    others = np.take_along_axis(yields[None], beside, 2)
    reach = np.abs(np.log(years[beside] / years)).min(axis=0)
    leeway = np.where((rank > 0) & (rank < last), 0.3, 1)
    gaps = yields - np.clip(yields, others.min(axis=0), others.max(axis=0))
    for i in np.flatnonzero(seen.sum(axis=0) >= _LONG):
        rows = slice(None) if seen[:, i].all() else seen[:, i]
        parts = frame.index[rows], yields[rows, i], others[:, rows, i], reach[rows, i]
        yield frame.columns[i], _Column(*parts, gaps[rows, i], leeway[rows, i], point)


def _stuck(column: _Column) -> str:
    """A rate may rest on its floor for years, but its neighbours then stay near theirs."""
    spells = np.cumsum(np.diff(column.yields, prepend=np.nan) != 0)
    longest, changes, dates = spells == np.bincount(spells).argmax(), spells[-1] - 1, len(spells)
    if changes < _SELDOM * (dates - 1):
        return f"changes on only {changes:,} of {dates:,} dates" if changes else "never changes"
    if longest.sum() >= _LONG and np.ptp((column.gaps / column.leeway)[longest]) > 2 * _POINT:
        first, last = column.dates[longest][[0, -1]].astype(str)
        return f"never changes from {first} to {last}, while its neighbours do"
    return ""


def _astray(column: _Column) -> str:
    """Off the curve on most dates, as in other units."""
    sizes, level = np.abs(column.gaps), np.median(np.abs(column.others).min(axis=0))
    allowed = column.leeway * (1 + column.reach) * max(_POINT, level / 8)
    if np.mean(sizes > allowed) <= 0.5:
        return ""
    return f"is typically {np.median(sizes) / _POINT:.1f} points off the curve"


def _wild(column: _Column) -> pd.Index:
    """Cells far from the dates on both sides: either alone on their curve, or further still."""
    spikes = np.abs(column.yields - _median(column.yields, _NEAR, slice(None)))
    if not len(rows := np.flatnonzero(spikes > 1.5 * column.point)):
        return column.dates[:0]
    spike, kink = spikes[rows], np.abs(column.gaps[rows] - _median(column.gaps, _NEAR, rows))
    usual = _WILD * _usual_change(column.yields, rows)
    alone = np.minimum(spike, kink) > np.maximum(1.5 * column.point, usual / 2)
    return column.dates[rows[alone | (spike > np.maximum(3 * column.point, usual))]]


def _unrelated(column: _Column) -> str:
    """Noise, or a series out of order: either neighbour's changes are a worse guide than none."""
    own, others = np.diff(column.yields), np.diff(column.others)
    apart = np.median(np.abs(own - others), axis=1)
    if len(own) < 4 * _LONG or apart.min() <= column.point / 8 * (1 + np.median(column.reach)):
        return ""
    between = np.median(np.abs(others[0] - others[1]))  # in a panel that is noisy throughout
    if np.any(apart <= np.maximum(1.3 * between, 1.2 * np.median(np.abs(others), axis=1))):
        return ""
    return f"does not move with its neighbours (changes differ by {1e4 * apart.min():.0f} bp)"


def _broken(column: _Column) -> str:
    """A step that it takes alone, as where a series changes its source or its units."""
    own, others = np.diff(column.yields), np.diff(column.others)
    size = np.maximum(3 * column.point, np.abs(column.others).max(axis=0) / 3)
    least = (np.maximum(column.leeway, 0.5) * size)[1:]
    alone = np.abs(own) > np.maximum(least, 4 * np.abs(others).max(axis=0))
    if alone.any():
        usual = _usual_change(column.yields, np.flatnonzero(alone) + 1)
        alone[alone] = np.abs(own[alone]) > _WILD / 2 * usual
    if not alone.any():
        return ""
    at = np.argmax(alone * np.abs(own))
    return f"alone jumps by {own[at] / _POINT:.1f} points on {column.dates.astype(str)[at + 1]}"


def _remedy(names: list[str]) -> str:
    them = "it" if len(names) == 1 else "them"
    listed = ",".join(names[:_FEW]) + " and so on" * (len(names) > _FEW)
    advice = f"leave {them} out with --drop {listed} (drop= in read_yields)"
    advice = advice if names else "use other dates or a lower --frequency"
    return f"That can distort every estimate and term premium. Check {them}, or {advice}."


def _usual_change(series: _Series, rows: np.ndarray) -> _Series:
    return _median(np.abs(np.diff(series, prepend=np.nan)), _AROUND, rows)


def _median(series: _Series, window: int, rows: np.ndarray | slice) -> _Series:
    """Of the numbers in a window about these rows alone, where pandas would take them all."""
    ends, middles = np.full(window // 2, np.nan), np.arange(len(series))[rows]
    ordered = np.sort(np.concatenate([ends, series, ends])[middles[:, None] + np.arange(window)])
    counts, each = np.sum(~np.isnan(ordered), axis=1), np.arange(len(middles))
    return (ordered[each, (counts - 1) // 2] + ordered[each, counts // 2]) / 2


def _describe_cells(frame: pd.DataFrame, wild: _Mask) -> str:
    rows, columns = np.nonzero(wild)
    values, dates = frame.to_numpy()[wild], frame.index.astype(str)
    order = np.argsort(-np.abs(values - frame.median().to_numpy()[columns]))
    shown = [
        f"{frame.columns[columns[i]]} on {dates[rows[i]]} ({values[i]:.2%})" for i in order[:3]
    ]
    more = f" and {len(rows) - len(shown):,} more" if len(rows) > len(shown) else ""
    # The fewest words that leave them all out: by cell if they are few, or else by date or column.
    cells = [f"{frame.columns[j]}:{dates[i]}" for i, j in np.argwhere(wild)[order]]
    groups = list(dates[wild.any(axis=1)]), list(frame.columns[wild.any(axis=0)])
    names = next((n for n in (cells, *groups) if len(n) <= _FEW and n != list(frame)), cells)
    return (
        f"Far from the yields around {'it' if len(rows) == 1 else 'them'}: {', '.join(shown)}"
        f"{more}. {_remedy(names)}"
    )
