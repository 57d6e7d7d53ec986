"""ACM beside pyacm and the New York Fed's premium, and the coverage of its bands.

python benchmarks/acm.py [--data FOLDER] [--coverage]
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from pyacm import NominalACM
from real_data import data_folder

import tsjax
from tsjax._numerics.staging import one_blas_thread
from tsjax.families.discrete import ComponentFamily

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", type=Path, default=data_folder())
parser.add_argument("--coverage", action="store_true")
ARGUMENTS = parser.parse_args()
DATA = ARGUMENTS.data
CURVE = DATA / "panels" / "gsw_svensson_daily.csv"
FIVE, MONTHS = tsjax.GaussianFamily(5), tsjax.ACM().maturities
YEARLY = [6, *range(12, 121, 12)]

# The least that a user of pyacm must run to get from the same file to the same premium.
SCRIPT = f"""
import numpy as np, pandas as pd
from pyacm import NominalACM
p = pd.read_csv({str(CURVE)!r}, index_col=0, parse_dates=True).resample("ME").last()
b0, b1, b2, b3, t1, t2 = p.to_numpy().T[:, :, None]
months = np.arange(1, 121)
x, z = months / 12 / t1, months / 12 / np.abs(t2)
y = b0 + (b1 + b2) * -np.expm1(-x) / x - b2 * np.exp(-x) + b3 * (-np.expm1(-z) / z - np.exp(-z))
print(NominalACM(pd.DataFrame(y / 100, p.index, months)).tp[120])
"""


def cpu_seconds(*jobs, repeats):
    """The median of each job, run in turn, with any process that it starts."""

    def once(job):
        before = time.process_time() + sum(os.times()[2:4])
        job()
        return time.process_time() + sum(os.times()[2:4]) - before

    return np.median([[once(job) for job in jobs] for _ in range(repeats)], axis=0)


def rms_bp(gaps):
    return 1e4 * np.mean(gaps**2) ** 0.5


def against_pyacm(panel):
    frame = panel.to_frame().set_axis(range(1, 121), axis=1)
    for label, months in (("every bond", None), ("6M, 1Y, 2Y, ..., 10Y", YEARLY)):
        estimator = tsjax.ACM(returns=months and np.array(months) / 12)
        jobs = (
            lambda e=estimator: tsjax.fit(FIVE, panel, e).term_premia(),
            lambda m=months: NominalACM(frame, selected_maturities=m).tp,
        )
        gap = 1e4 * np.abs(jobs[0]().to_numpy() - jobs[1]().to_numpy()).max()
        with one_blas_thread():  # or one job's spinning threads would be charged to the next
            ours, theirs = 1e3 * cpu_seconds(*jobs, repeats=15)
        print(f"Returns of {label}: largest gap {gap:.1g} bp; {ours:.0f} ms, pyacm {theirs:.0f} ms")

    options = ["--model", "gaussian", "--factors", "5", "--method", "acm", "--frequency", "monthly"]
    commands = ["-m", "tsjax", "fit", str(CURVE), *options], ["-c", SCRIPT]
    jobs = [
        lambda c=c: subprocess.run([sys.executable, *c], check=True, capture_output=True)
        for c in commands
    ]
    print("Whole command: {:.2f} s, pyacm script {:.2f} s".format(*cpu_seconds(*jobs, repeats=5)))


def against_the_published(panel):
    published = pd.read_csv(DATA / "published/acm_term_premia.csv", index_col=0, parse_dates=True)
    premia = tsjax.fit(FIVE, panel, tsjax.ACM()).term_premia("2Y,5Y,10Y")
    published = published.resample("ME").last().reindex(premia.index) / 100
    for label, name in zip(premia, published, strict=True):
        ours, theirs = premia[label], published[name]
        print(
            f"Published {label}: correlation {ours.corr(theirs):.4f}, "
            f"RMS gap {rms_bp(ours - theirs):.0f} bp, mean {1e4 * (ours - theirs).mean():.0f} bp"
        )
    sparse = tsjax.fit(FIVE, panel.select(maturities="3M,6M,1Y,2Y,3Y,5Y,7Y,10Y"), tsjax.ACM())
    gap = rms_bp(sparse.term_premia()["10Y"] - premia["10Y"])
    print(f"From eight maturities: RMS gap {gap:.0f} bp at 10Y")


def coverage(dates, replications=200):
    """Of 95% bands for the ten-year premium, over dates and samples."""
    family, rng = ComponentFamily(3), np.random.default_rng(0)
    truth, covered = family.build(family.example()), {"plain": [], "corrected": []}
    for seed in range(replications):
        x = rng.normal(size=(dates, 3))
        for t in range(1, dates):
            x[t] = truth.phi @ x[t - 1] + truth.sigma @ x[t]
        yields = np.asarray(truth.yields(x, MONTHS))
        premium = yields[:, -1:] - np.asarray(truth.expected_short_rates(x, [10]))
        panel = tsjax.Panel(yields + 1e-5 * rng.normal(size=yields.shape), MONTHS, 1 / 12)
        result = tsjax.fit(tsjax.GaussianFamily(3), panel, tsjax.ACM())
        for hits, fit in zip(covered.values(), (result, tsjax.correct_bias(result)), strict=True):
            bands = fit.term_premium_bands([10], seed=seed)
            hits.append(((bands["lower"] < premium) & (premium < bands["upper"])).mean(axis=None))
    shares = ", ".join(f"{name} {np.mean(hits):.0%}" for name, hits in covered.items())
    print(f"Coverage of 95% bands, {dates} months, root {truth.largest_root():.3f}: {shares}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", tsjax.FitWarning)
    if ARGUMENTS.coverage:
        for dates in (240, 720):
            coverage(dates)
    else:
        curve = tsjax.read_yields(CURVE, frequency="monthly", maturities=MONTHS, notify=None)
        against_pyacm(curve)
        against_the_published(curve)
