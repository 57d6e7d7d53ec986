"""The options that add surveys or a dated lower bound to the yields."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np

from tsjax.cli.groups import option
from tsjax.data import Panel
from tsjax.data.read import to_stderr
from tsjax.data.series import read_series
from tsjax.errors import InputError
from tsjax.measurement import read_surveys

_option = functools.partial(option, panel="Besides yields")

SURVEY_NOISE = _option(
    "The surveys' errors: one size, one for each series, or 'estimate'. Less gives more weight.",
    "BP",
)


@dataclasses.dataclass(frozen=True)
class Besides:
    surveys: list[Path] | None = _option(
        "Forecasts of rates: the Philadelphia Fed's workbooks, or date,series,from,to,value. "
        "Repeatable.",
        "FILE",
    )
    lower_bound_cap: float | None = _option(
        "With --lower-bound FILE: a rate above this is no floor, and counts as this. By default 0.",
        "PERCENT",
    )

    def files(self, floor: Path | None) -> list[Path]:
        return [*(self.surveys or []), *filter(None, [floor])]

    def on(self, panel: Panel, floor: Path | None, survey_noise: str | None = None) -> Panel:
        """`floor` is the file of a dated lower bound."""
        if survey_noise is not None and not self.surveys:
            raise InputError("--survey-noise needs --surveys.")
        if self.lower_bound_cap is not None and floor is None:
            raise InputError("--lower-bound-cap needs --lower-bound FILE.")
        if self.surveys:
            panel = panel.with_blocks(read_surveys(self.surveys, noise_sd=_sd(survey_noise)))
        if floor is None:
            return panel
        rates, cap = read_series(floor), (self.lower_bound_cap or 0.0) / 100
        if (rates > cap).any():
            to_stderr(
                f"  Rates above {cap:.2%} could be cut, so they count as a floor of {cap:.2%} "
                "(--lower-bound-cap)."
            )
        return panel.with_lower_bound(rates.clip(upper=cap))


def _sd(text: str | None) -> Any:
    if text is None or text == "estimate":
        return text
    try:
        sizes = np.array(text.split(","), float).squeeze()
    except ValueError:
        sizes = np.array(np.nan)
    if not np.all((sizes >= 1) & (sizes <= 1000)):
        raise InputError(
            f"--survey-noise is in basis points, from 1 to 1000, or 'estimate', not {text!r}."
        )
    return sizes / 1e4
