"""What surveys of forecasts do for term premia.

    python benchmarks/surveys.py us DATA      US premia beside Kim and Wright's, and surveys' errors
    python benchmarks/surveys.py time DATA    fits with and without surveys; use an idle machine
    python benchmarks/surveys.py study [N]    errors and coverage over N simulated samples

DATA is the folder of real data that the tests use.
"""

import dataclasses
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import jax.random as jr
import numpy as np
import pandas as pd

import tsjax
from tsjax._numerics.xla import cache_compilations
from tsjax.data import date_grid, spf
from tsjax.measurement import Surveys
from tsjax.measurement.simulation import simulate_like

FAMILY = tsjax.GaussianFamily(3)
PANEL = "panels/us_zeros_month_end_1990_2025.csv"
FILES = ["surveys/mean_tbill_level.xlsx", "surveys/mean_bill10_level.xlsx"]


def read(data, files=FILES, **options):
    panel = tsjax.read_yields(Path(data, PANEL), notify=None)
    paths = [Path(data, file) for file in files]
    return panel.with_blocks(tsjax.read_surveys(paths, notify=None, **options)) if files else panel


def us(data):
    theirs = pd.read_csv(
        Path(data, "published/kim_wright_daily.csv"), index_col=0, parse_dates=True
    )
    theirs = theirs["THREEFYTP10"].resample("ME").last().to_period()[:-1] / 100
    panels = {
        "Yields alone": read(data, []),
        "Surveys": read(data),
        "Without BILL10": read(data, FILES[:1]),
        "Half the noise": read(data, noise_sd=read(data).blocks[0].noise_sd / 2),
        "Twice the noise": read(data, noise_sd=read(data).blocks[0].noise_sd * 2),
        "Noise estimated": read(data, noise_sd="estimate"),
    }
    rows = {}
    for name, panel in panels.items():
        result = tsjax.fit(FAMILY, panel)
        ours = result.term_premia("10Y")["10Y"].to_period("M")[theirs.index]
        bands = result.term_premium_bands("10Y")
        rows[name] = {
            "converged": result.converged,
            "correlation": ours.corr(theirs),
            "RMS gap, bp": 1e4 * ((ours - theirs) ** 2).mean() ** 0.5,
            "band, bp": 1e4 * (bands["upper"] - bands["lower"]).mean(axis=None),
            "long-run 3M, %": 100 * result.params["theta_p_1"],
        }
        if name in ("Yields alone", "Surveys"):
            later = (tsjax.fit(FAMILY, panel.select(start=year)) for year in ("2000", "2008"))
            premia = pd.concat(
                [one.term_premia("10Y") for one in (result, *later)], axis=1
            ).dropna()
            rows[name]["spread over samples, bp"] = 1e4 * np.ptp(premia.to_numpy(), axis=1).mean()
        if name == "Surveys":
            errors = 1e4 * (result.block_fit()["observed"] - result.block_fit()["fitted"])
            persistence = errors.apply(lambda series: series.dropna().autocorr())
            print(errors.corr().assign(sd=errors.std(), autocorrelation=persistence).round(2))
    print(pd.DataFrame(rows).T.infer_objects().round(3).to_string())


def timed(data):
    rows = {}
    for name, files in {"Yields alone": [], "Surveys": FILES}.items():
        flags = [word for file in files for word in ("--surveys", str(Path(data, file)))]
        command = [sys.executable, "-m", "tsjax", "fit", str(Path(data, PANEL)), *flags]
        with tempfile.TemporaryDirectory() as cache:
            options = {"env": os.environ | {"XDG_CACHE_HOME": cache}, "capture_output": True}
            cold, *warm = (
                seconds(subprocess.run, command, check=True, **options) for _ in range(3)
            )
        panel = read(data, files)
        compiled = min(seconds(tsjax.fit, FAMILY, panel) for _ in range(6))
        rows[name] = {"command, cold": cold, "command, warm": min(warm), "fit, compiled": compiled}
    table = pd.DataFrame(rows)
    print(table.assign(ratio=table["Surveys"] / table["Yields alone"]).round(2).to_string())


def seconds(function, *arguments, **options):
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


def study(replications=200, years=30):
    """The family's example with a half-life of 8 years, and the Philadelphia Fed's questions.

    No error is white, as the fit takes them to be: see `survey_errors`.
    """
    values = {name: np.array(value) for name, value in FAMILY.example().items()}
    values["kappa_p"][-1, -1] = np.log(2) / 8
    dates = date_grid("1990-01", 12 * years, "monthly")
    template = tsjax.Panel(np.zeros((len(dates), 7)), [0.25, 0.5, 1, 2, 4, 7, 10], 1 / 12, dates)
    truth = FAMILY.for_panel(template).build(values)
    rows = [
        (date.replace(day=25), label, 0.25, *span, 0.0)
        for label, span in spf.HORIZONS.items()
        for date in dates[1 :: 12 if label == "BILL10" else 3]
    ]
    block = Surveys._of(
        pd.DataFrame(rows, columns=["date", "label", "maturity", "from", "to", "value"])
    )
    template, noise = (
        template.with_blocks(block),
        tsjax.Noise(7e-4, 0.7, dict.fromkeys(block.labels, 0.0)),
    )
    draw, found = jax.jit(lambda key: simulate_like(truth, noise, template, key)), []
    for index in range(int(replications)):
        panel, path = jax.device_get(draw(jr.key(index)))
        readings = panel.blocks[0].values + survey_errors(np.random.default_rng(index), 4 * years)
        true = np.asarray(truth.yields(path, [10.0]) - truth.expected_short_rates(path, [10.0]))
        for name, blocks in {
            "Yields alone": [],
            "Surveys": [dataclasses.replace(block, values=readings)],
        }.items():
            found.append(
                {"fit": name, **judge(tsjax.fit(FAMILY, panel.with_blocks(*blocks)), true)}
            )
    groups = pd.DataFrame(found).groupby("fit")
    table = groups.mean().assign(
        se_of_coverage=groups["coverage"].sem(), with_bands=groups["coverage"].count()
    )
    print(table.assign(rmse_bp=table.pop("square") ** 0.5).round(3).T.to_string())


def survey_errors(rng, quarters):
    """20 to 40 bp at the four near horizons, correlated 0.9, with an autocorrelation of 0.55 a
    quarter; and 50 bp for the ten-year average, with one of 0.65 a year.
    """
    shocks = rng.normal(size=(quarters, 5))
    shocks[:, :4] = 0.1**0.5 * shocks[:, :4] + 0.9**0.5 * rng.normal(size=(quarters, 1))
    rho = np.array([0.55] * 4 + [0.65**0.25])
    for row in range(1, quarters):
        shocks[row] = rho * shocks[row - 1] + np.sqrt(1 - rho**2) * shocks[row]
    return 1e-4 * np.array([20, 27, 33, 40, 50]) * shocks


def judge(result, true):
    """Only a fit that converged counts."""
    row = {"converged": result.converged}
    if not result.converged:
        return row
    row["square"] = np.mean((1e4 * (result.term_premia("10Y").to_numpy() - true)) ** 2)
    try:
        bands = result.term_premium_bands("10Y")
    except tsjax.InputError:
        return row
    lower, upper = bands["lower"].to_numpy(), bands["upper"].to_numpy()
    return row | {
        "coverage": np.mean((lower < true) & (true < upper)),
        "width_bp": 1e4 * np.mean(upper - lower),
    }


if __name__ == "__main__":
    cache_compilations()
    warnings.simplefilter("ignore", tsjax.FitWarning)
    {"us": us, "time": timed, "study": study}[sys.argv[1]](*sys.argv[2:])
