"""Running one fit from the command line, saving it and printing it."""

import functools
import itertools
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tsjax._display import to_stderr
from tsjax._numerics import staging
from tsjax.analysis.bands import band_programs
from tsjax.cli import console, saving
from tsjax.cli.hypotheses import describe
from tsjax.data import Panel, write_yields
from tsjax.estimators.base import AbstractEstimator
from tsjax.estimators.fitting import fit
from tsjax.estimators.jsz.result import MACRO_FILES, macro_tables
from tsjax.estimators.qml.estimator import QML
from tsjax.estimators.qml.result import loglik_of
from tsjax.estimators.requirements import checked_space
from tsjax.families import AbstractFamily
from tsjax.models.affine import loading_programs
from tsjax.report import page
from tsjax.results.asymptotic import MODELS, draws_program
from tsjax.results.blocks import BLOCKS_FILES, block_record, block_tables
from tsjax.results.headline import usual_bands
from tsjax.results.real import REAL_FILES, SPLIT, has_split
from tsjax.results.result import AbstractResult
from tsjax.results.shadow import SHADOW_FILES, shadow_record, shadow_tables
from tsjax.results.summary import with_intervals
from tsjax.saving.archive import FILE_NAME

_YIELD_TABLES = ("fitted", "term_premia", "expected_short_rates")
_ENDS = ("lower", "upper")
_BANDS = [f"term_premia_{end}.csv" for end in _ENDS]
_TABLES = ("factors.csv", *(f"{name}.csv" for name in _YIELD_TABLES), *_BANDS)
_FILES: tuple[str, ...] = (FILE_NAME, *_TABLES, *SHADOW_FILES, *BLOCKS_FILES, saving.REPORT)
_FILES += (*REAL_FILES, *MACRO_FILES)
CHECKPOINT = "checkpoint.npz"
OUTPUT_FILES = (*_FILES, CHECKPOINT)


def run_fit(
    family: AbstractFamily,
    panel: Panel,
    estimator: AbstractEstimator,
    seed: int,
    output: saving.Output,
) -> AbstractResult:
    """Fit with progress shown. Warnings are left for `deliver` to print."""
    if (output.out or not output.as_json) and isinstance(estimator, QML):
        space, years = checked_space(family, panel, estimator), tuple(panel.maturities.tolist())
        paths, premia = band_programs(one := space.blank(), MODELS, panel, estimator.filter, years)
        loadings = loading_programs(one[0], panel.maturities)
        staging.afterwards[:] = paths, *loadings, draws_program(space, panel), premia
        if output.out and output.report:
            staging.afterwards.append((page,))  # which has a `prepare`, as programs do
        if output.out:  # for `update`, while the report leaves a core idle
            staging.afterwards.append((loglik_of, *one, panel, estimator.filter))
    with console.working("Preparing the fit") as progress:
        return fit(family, panel, estimator, seed=seed, progress=progress)


def deliver(
    result: AbstractResult,
    model: str,
    output: saving.Output,
    tests: Sequence[dict[str, Any]] = (),
    below: str = "",
) -> None:
    """Print the JSON, or the summary with the tests or other text `below` it, and write `out`."""
    notes = list(map(describe, tests))
    below += "\n".join(textwrap.fill(note, 80, subsequent_indent="  ") for note in notes)
    record = functools.partial(_record, result, model, tests)
    output.deliver(result, record, _write, _FILES, below, notes, _write_bands)
    if output.out is not None and result.is_sample and not result.estimated_on:
        (output.out.expanduser() / CHECKPOINT).unlink(missing_ok=True)  # the result has its draws


def _write(result: AbstractResult, out: Path) -> None:
    result.save(out)
    for name in _YIELD_TABLES:
        write_yields(getattr(result, name)(), out / f"{name}.csv")
    tables = {"factors.csv": result.factors(), **shadow_tables(result), **block_tables(result)}
    tables |= macro_tables(result)
    saving.write_tables(tables, out)
    if has_split(result):
        split: Any = result.real_split()
        for name in SPLIT:
            write_yields(split[name], out / f"{name}.csv")


def _write_bands(result: AbstractResult, out: Path) -> None:
    kinds: dict[str, Any] = {"term premia": lambda: {"term_premia": usual_bands(result)}}
    if has_split(result):
        kinds["real and inflation parts"] = result.real_split_bands
    for what, compute in kinds.items():
        try:
            bands = compute()
        except Exception as error:  # they must not cost the fit
            to_stderr(f"Warning: the {what} have no bands. {error}")
            continue
        for name, end in itertools.product(bands, _ENDS):
            write_yields(bands[name][end], out / f"{name}_{end}.csv")


def _record(result: AbstractResult, model: str, tests: Sequence[dict[str, Any]]) -> dict[str, Any]:
    table = with_intervals(result)
    derived = table.loc[result.derived.index, ["estimate", "se", "lower", "upper"]]
    return {
        "model": model,
        "description": result.description,
        "method": result.method,
        "observations": result.panel.observations,
        "maturities": result.panel.maturities.tolist(),
        "converged": result.converged,
        **result.statistics(),
        **shadow_record(result),
        **block_record(result),
        "rmse_bp": result.rmse_bp().tolist(),
        "warnings": list(result.warnings),
        "parameters": table.loc[result.params.index].to_dict("index"),
        "derived": derived.to_dict("index"),
        "tests": list(tests),
    }
