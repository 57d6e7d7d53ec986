"""Reading a panel from files."""

import os
import sys
from collections.abc import Callable, Iterable, Sequence

import pandas as pd

from tsjax.data.grid import DateLike, Frequency
from tsjax.data.panel import Panel
from tsjax.data.units import Units

PathLike = str | os.PathLike[str]


def to_stderr(line: str) -> None:
    print(line, file=sys.stderr)


def read_yields(
    path: PathLike | Sequence[PathLike],
    *,
    start: DateLike | None = None,
    end: DateLike | None = None,
    frequency: Frequency | None = None,
    maturities: str | Iterable[str | float] | None = None,
    units: Units | None = None,
    report: Callable[[str], None] | None = to_stderr,
) -> Panel:
    """Read a clean CSV file of yields."""
    paths = [path] if isinstance(path, str | os.PathLike) else path
    frame = pd.concat([pd.read_csv(each, index_col=0) for each in paths], axis=1)
    panel = Panel.from_frame(frame, units or "percent", frequency=frequency)
    panel = panel.select(start=start, end=end, maturities=maturities)
    if report:
        report(f"Read {panel.observations} dates at {', '.join(panel.labels)}.")
    return panel
