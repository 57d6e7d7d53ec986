"""`tsjax backtest`"""

import sys
import warnings
from pathlib import Path
from typing import Annotated

import pandas as pd
import typer

from tsjax import estimators
from tsjax._files import atomic_write, check_writable
from tsjax.cli import running
from tsjax.cli.groups import with_groups
from tsjax.cli.methods import MethodChoice
from tsjax.cli.models import ModelChoice, Restrictions, SeedOption
from tsjax.cli.reading import Source
from tsjax.data.read import to_stderr
from tsjax.errors import FitWarning
from tsjax.families.base import Noise

_FILES = ("accuracy.csv", "forecasts.csv", "windows.csv")


@with_groups
def backtest(
    model: ModelChoice,
    restrictions: Restrictions,
    method: MethodChoice,
    source: Source,
    noise: Annotated[
        Noise | None,
        typer.Option(help="One standard deviation of noise (the default), or one a maturity."),
    ] = None,
    first: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="Forecast from this date on. By default the middle one."),
    ] = None,
    horizons: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="Spans or numbers of steps. By default 1M,3M,6M,1Y."),
    ] = None,
    refit: Annotated[
        str, typer.Option(metavar="SPAN", help="How often to estimate again, likewise.")
    ] = "1Y",
    seed: SeedOption = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help=f"Write {', '.join(_FILES)} in this folder.")
    ] = None,
    as_json: running.JsonOption = False,
) -> None:
    """Compare a model's forecasts out of sample with the random walk's."""
    family, estimator = restrictions.on(model.family(noise)), method.estimator()
    panel = method.read(source)
    if out is not None:
        check_writable(out)
        for name in _FILES:
            source.check_output(out / name)
    with running.progress_lines() as progress, warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        result = estimators.backtest(
            family,
            panel,
            estimator,
            first=first,
            horizons=horizons,
            refit=refit,
            seed=seed,
            progress=progress,
        )
    if out is not None:
        _write(result, out)
    if as_json or not sys.stdout.isatty():
        for text in result.warnings:
            to_stderr(f"Warning: {text}")
    if not as_json:
        print(result.summary())
        return
    dates = result.forecasts.index.astype(str)
    record = {
        "model": model.model,
        "description": result.last_fit.description,
        "method": result.last_fit.method,
        "first": dates[0],
        "last": dates[-1],
        "refit": result.refit,
        "windows": len(result.windows),
        "warnings": list(result.warnings),
        "accuracy": result.table.reset_index().to_dict("records"),
    }
    running.print_json(record)


def _write(result: estimators.Backtest, out: Path) -> None:
    horizons = result.forecasts.columns.unique("horizon")
    parts = {
        "forecast_percent": result.forecasts,
        "random_walk_percent": pd.concat(dict.fromkeys(horizons, result.random_walk), axis=1),
        "outcome_percent": result.outcomes,
    }
    rows = pd.MultiIndex.from_product(
        [result.forecasts.index, horizons, result.random_walk.columns]
    ).rename(["date", "horizon", "maturity"])
    long = pd.DataFrame({name: 100 * part.to_numpy().ravel() for name, part in parts.items()}, rows)
    tables = result.table, long, result.windows.join(result.estimates)
    for name, table in zip(_FILES, tables, strict=True):
        with atomic_write(out / name) as file:
            table.to_csv(file, lineterminator="\n", float_format="%.10g")
    to_stderr(f"Wrote {', '.join(_FILES)} in {out}")
