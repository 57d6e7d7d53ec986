"""`tsjax hjm`"""

import dataclasses
import math
import warnings
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
import typer

from tsjax import report
from tsjax._files import atomic_write
from tsjax.cli import running
from tsjax.cli.groups import with_groups
from tsjax.cli.reading import Source
from tsjax.data import Panel, maturity_label, parse_maturity
from tsjax.data.read import to_stderr
from tsjax.errors import InputError
from tsjax.hjm import SpecificationTests, Surface, local_time, specification_tests, volatility
from tsjax.hjm.diffusion import Errors
from tsjax.hjm.kernels import Kernel
from tsjax.hjm.restrictions import Covariance

_TABLES = ("volatility.csv", "local_time.csv", "tests.csv")
_PLOTS = ("volatility.png", "local_time.png", "surface.png")


class _Findings(NamedTuple):
    surface: Surface
    local_time: np.ndarray
    table: Surface  # at the rates of the tests
    tests: dict[str, SpecificationTests]  # by the half that gives each maturity's own drift


@with_groups
def hjm(
    source: Source,
    short_rate: Annotated[
        str | None,
        typer.Option(metavar="MATURITY", help="Its stand-in, as in 3M. By default the shortest."),
    ] = None,
    bandwidth: Annotated[
        str, typer.Option(metavar="H", help="As in 1%, 50bp or 0.01; or rule, or cv.")
    ] = "rule",
    rates: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="Where to test: 3%,4%,5%. By default 6 from the data."),
    ] = None,
    kernel: Annotated[Kernel, typer.Option(help="The weights.")] = "gaussian",
    local_linear: Annotated[
        bool, typer.Option("--local-linear", help="Fit a line at each rate, not a constant.")
    ] = False,
    errors: Annotated[Errors, typer.Option(help="Robust ones allow fat tails.")] = "normal",
    covariance: Annotated[Covariance, typer.Option(help="Of the tests, across rates.")] = "full",
    min_observations: Annotated[
        int, typer.Option(metavar="N", min=1, help="Within a bandwidth, or a rate is flagged.")
    ] = 10,
    max_gap: Annotated[
        float | None, typer.Option(metavar="YEARS", help="The longest change over missing dates.")
    ] = None,
    out: running.OutOption = None,
    as_json: running.JsonOption = False,
) -> None:
    """Estimate yield volatility without a model, and test no arbitrage and a Markov short rate."""
    width: Any = bandwidth if bandwidth in ("rule", "cv") else _decimal("--bandwidth", bandwidth)
    grid: Any = None if rates is None else [_decimal("--rates", text) for text in rates.split(",")]
    panel = _read(source, short_rate)
    if out is not None:
        running.check_writable(out)
        for name in (*_TABLES, *_PLOTS):
            source.check_output(out / name)

    short = panel.labels[0] if short_rate is None else maturity_label(parse_maturity(short_rate))
    options: dict[str, Any] = {
        "short_rate": short,
        "kernel": kernel,
        "local_linear": local_linear,
        "min_observations": min_observations,
        "max_gap": max_gap,
    }
    with running.progress_lines() as progress, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        progress("Estimating the volatility")
        surface = volatility(panel, None, width, errors=errors, **options)
        width, tests = surface.bandwidth, {}
        if short != panel.labels[-1]:
            progress("Testing the restrictions")
            for half, swap in {"even": False, "odd": True}.items():
                tests[half] = specification_tests(
                    panel, grid, width, covariance=covariance, swap=swap, **options
                )
            grid = tests["even"].rates
        elif grid is None:
            grid = np.asarray(surface.rates)[4::8]
        findings = _Findings(
            surface,
            np.asarray(local_time(panel, surface.rates, width, **options)),
            volatility(panel, grid, width, errors=errors, **options),
            tests,
        )
    cautions = [*dict.fromkeys(str(w.message) for w in caught), *_cautions(panel, short, findings)]

    if out is not None:
        _write(findings, out)
    for text in cautions:
        to_stderr(f"Warning: {text}")
    if as_json:
        settings = {
            **options,
            "bandwidth": float(width),
            "errors": errors,
            "covariance": covariance,
        }
        sample = {"observations": panel.observations, "maturities": panel.maturities.tolist()}
        running.print_json({**sample, **settings, **_record(findings), "warnings": cautions})
    else:
        fit = "linear" if local_linear else "constant"
        print(f"{panel.observations} dates, with {short} as the short rate")
        print(f"Local {fit} fit, {kernel.title()} kernel, bandwidth {100 * float(width):.3g}%")
        _print_tables(findings, covariance)


def _decimal(option: str, text: str) -> float:
    """A rate written as 1%, 100bp or 0.01."""
    text = text.strip()
    unit = next((unit for unit in ("%", "bp") if text.endswith(unit)), "")
    try:
        number = float(text.removesuffix(unit))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        others = ", or rule or cv" if option == "--bandwidth" else ", with commas between them"
        raise InputError(f"{option} takes numbers like 1%, 50bp or 0.01{others}, not {text!r}.")
    if not unit and abs(number) >= 0.2:
        raise InputError(
            f"{option} {text} would be {number:.0%}, as a bare number is a decimal. Write {text}% "
            f"or {number:.0%}, whichever you mean."
        )
    return number / {"": 1, "%": 100, "bp": 10_000}[unit]


def _read(source: Source, short_rate: str | None) -> Panel:
    """The panel, with the short rate too if the file has it: a Svensson curve has any maturity."""
    notes: list[str] = []
    panel = source.panel(notes.append)
    if short_rate is not None and maturity_label(parse_maturity(short_rate)) not in panel.labels:
        return dataclasses.replace(source, maturities=",".join([*panel.labels, short_rate])).panel()
    to_stderr("\n".join(notes))
    return panel


def _cautions(panel: Panel, short: str, findings: _Findings) -> list[str]:
    cautions = []
    dates = panel.to_frame().count()
    if dates[short] < 0.9 * dates.max():
        cautions.append(
            f"The {short} yield is known on only {dates[short]} of {panel.observations} dates, and "
            f"the rest go unused. --short-rate {dates.idxmax()} would use {dates.max()}."
        )
    if not findings.tests:
        cautions.append(
            f"Nothing was tested: that needs a maturity beyond the short rate, {short}."
        )
    elif parse_maturity(short) > 0.5:
        cautions.append(
            f"{short} is a long maturity for a short rate, which biases the first two tests. "
            "If the file has a shorter one, or is a Svensson curve, name it: --short-rate 3M."
        )
    if float(panel.dt) > 1 / 50:
        cautions.append(
            "The method takes the time step to be short. At this one, drift and mean reversion "
            "bias the volatility. Use daily or weekly yields if there are any."
        )
    if flagged := int(np.asarray(findings.surface.flagged).sum()):
        cautions.append(
            f"{flagged} of the surface's {findings.surface.estimate.size} points have too little "
            "data and were not estimated. A larger --bandwidth reaches more of them."
        )
    return cautions


def _print_tables(findings: _Findings, covariance: str) -> None:
    table = 100 * findings.table.to_frame()["estimate"].to_numpy()
    frame = pd.DataFrame(
        table.reshape(findings.table.estimate.shape).T,
        index=[maturity_label(years) for years in findings.table.maturities.tolist()],
        columns=[f"{rate:.2%}" for rate in findings.table.rates.tolist()],
    )
    print("\nAnnualised volatility in percentage points, by maturity and short rate")
    print(frame.to_string(float_format="{:.3f}".format, na_rep="-"))
    for half, tests in findings.tests.items():
        print(
            f"\nTests at those rates: own drifts from the {half} changes, {covariance} covariance"
        )
        print(tests.summary())


def _record(findings: _Findings) -> dict[str, Any]:
    def lists(result: Any) -> Any:
        if not dataclasses.is_dataclass(result):
            return result.tolist()
        fields = vars(result).items()
        return {name: lists(x) for name, x in fields if name not in ("maturities", "bandwidth")}

    return {
        "volatility": lists(findings.surface),
        "local_time": findings.local_time.tolist(),
        "tests": {half: lists(tests) for half, tests in findings.tests.items()},
    }


def _write(findings: _Findings, out: Path) -> None:
    surface, time = findings.surface, findings.local_time
    points = surface.to_frame().reset_index()
    percent = ["rate", "estimate", "se", "lower", "upper"]
    points[percent] *= 100
    tests = pd.DataFrame(columns=["half", "maturity", "test", "statistic", "df", "pvalue"])
    if findings.tests:
        halves = {h: t.to_frame().stack(0, future_stack=True) for h, t in findings.tests.items()}
        tests = pd.concat(halves, names=list(tests.columns[:3])).reset_index().query("df > 0")
    tables = (
        points.rename(columns={name: f"{name}_percent" for name in percent}),
        pd.DataFrame({"rate_percent": 100 * surface.rates, "years_per_point": time / 100}),
        tests,
    )
    plots = [report.plot_volatility(surface), report.plot_local_time(surface.rates, time)]
    if len(surface.maturities) > 1:
        plots.append(report.plot_volatility_surface(surface))

    for name, table in zip(_TABLES, tables, strict=True):
        with atomic_write(out / name) as file:
            table.to_csv(file, index=False, float_format="%.10g", lineterminator="\n")
    for name, ax in zip(_PLOTS, plots, strict=False):
        with atomic_write(out / name) as file:
            ax.get_figure(root=True).savefig(file, format="png", dpi=150)  # type: ignore[union-attr]
    to_stderr(f"Wrote {', '.join((*_TABLES, *_PLOTS[: len(plots)]))} in {out}")
