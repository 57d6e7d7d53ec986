"""`tsjax simulate`"""

from pathlib import Path
from typing import Annotated

import equinox as eqx
import jax.random as jr
import numpy as np
import typer

import tsjax
from tsjax._files import check_output
from tsjax.cli.groups import option
from tsjax.cli.models import ModelChoice, SeedOption
from tsjax.data import FREQUENCIES, date_grid
from tsjax.data.grid import Frequency
from tsjax.data.maturities import parse_maturities
from tsjax.data.read import to_stderr
from tsjax.models.panels import USUAL_MATURITIES, USUAL_NOISE
from tsjax.saving.archive import find


def simulate(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV file to write.")],
    model: ModelChoice,
    truth: Path | None = option("Simulate this saved fit in place of --model.", "SAVED_FIT"),
    observations: int = option("Dates.", "T", default=500, min=1),
    frequency: Frequency = option("Of the dates.", default="weekly"),
    start: str = option("First date.", "DATE", default="2000-01-01"),
    maturities: str = option("Maturities.", "LIST", default=USUAL_MATURITIES),
    noise_bp: float | None = option("Noise. By default 5, or that of the saved fit.", "BP", min=0),
    seed: SeedOption = 0,
) -> None:
    """Write simulated yields, in percent, from a family's example model or a saved fit."""
    check_output(out, [find(truth)] if truth else [])
    years = np.array(parse_maturities(maturities))
    dates = date_grid(start, observations, frequency)
    if truth is None:
        family = model.family(dt=FREQUENCIES[frequency])
        chosen, noise_sd = eqx.filter_jit(family.build)(family.example()), np.array(USUAL_NOISE)
    else:
        saved = tsjax.load(truth)
        chosen, noise_sd = saved.model, saved.noise_at(years)
    if noise_bp is not None:
        noise_sd = np.array(noise_bp / 1e4)
    panel, _ = tsjax.simulate(
        chosen, observations, years, FREQUENCIES[frequency], noise_sd, key=jr.key(seed), dates=dates
    )
    tsjax.write_yields(panel.to_frame(), out)
    to_stderr(f"Wrote {observations} {frequency} dates to {out}")
