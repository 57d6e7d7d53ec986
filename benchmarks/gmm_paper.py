"""Tables 1 to 3 of Hlouskova and Sögner, rerun from starting values that know nothing of the truth.

python benchmarks/gmm_paper.py RESULTS.jsonl [REPLICATIONS]

Each replication is appended to the file, and a second run goes on from there.
"""

import json
import multiprocessing
import sys
import warnings
from pathlib import Path

import gmm_designs as designs
import jax.random as jr
import numpy as np
import pandas as pd
from scipy import stats

import tsjax
from tsjax.inference.chains import sample
from tsjax.inference.restricted import distance_test

# The paper's moments and box, with the long-run weight and the adaptive walk. Mean
# reversion stops at 10 and not 50: none of its estimates passes 10, and beyond that the Riccati
# equations are stiff and slow.
FAMILY = designs.FAMILY.bound(kappa_q=(None, 10), kappa_p=(None, 10))
ESTIMATOR = tsjax.QuasiBayes.paper(
    weight="optimal",
    sampler="adaptive",
    jump=None,
    steps="one",
    candidates=200,
    warmup=4000,
    tolerance=1e-2,
    max_evaluations=400,
)
NULL = "theta_p = theta_q"


def replicate(job):
    table, index = job
    panel, rng = designs.panel(designs.truth(table), index), np.random.default_rng(index)
    space = ESTIMATOR.parameter_space(FAMILY, panel)
    search = ESTIMATOR.search(space, panel, space.guesses(panel, rng), rng, lambda _: None)
    kernel, _, starts = ESTIMATOR.chains_from(search, space, panel, rng)
    draws = sample(kernel, starts, jr.key(index), warmup=4000, draws=4000).records["x"][0]
    gap = draws[:, space.free.index("theta_p_1")] - draws[:, space.free.index("theta_q_1")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tsjax.FitWarning)
        try:
            distance = distance_test([NULL], search.distance, space, search.x, 1e-2, 150).pvalue
        except tsjax.InputError:
            distance = None
    return {
        "table": table,
        "index": index,
        **dict(zip(space.free, draws.mean(axis=0), strict=True)),
        "wald": stats.chi2.sf(gap.mean() ** 2 / gap.var(), 1),
        "distance": distance,
        "weak": len(search.weak_directions),
        "criterion": search.criterion,
    }


def report(rows):
    for table, found in rows.groupby("table"):
        truth = pd.Series(
            {
                name: value
                for p in FAMILY.parameters()
                for name, value in zip(
                    p.entry_names(), designs.truth(table)[p.name].flat, strict=True
                )
            }
        )
        estimates = designs.in_papers_order(found)[designs.PAPER.columns]
        columns = {
            "truth": truth,
            "median": estimates.median(),
            "sd": estimates.std(),
            "paper's sd": designs.PAPER.loc[table],
        }
        print(f"\nTable {table}, {len(found)} replications")
        print(pd.DataFrame(columns).loc[designs.PAPER.columns].round(2).to_string())
        print(f"Median criterion {found['criterion'].median():.1f}, weak {found['weak'].median()}")
        for test in ("wald", "distance"):
            made = found[test].dropna()
            rates = ", ".join(f"{(made < a).mean():.3f} at {a:.0%}" for a in (0.01, 0.05, 0.1))
            print(f"{test} test of {NULL} rejects {rates} ({len(made)} made)")


def main(file, replications=200):
    path = Path(file)
    rows = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    done = {(row["table"], row["index"]) for row in rows}
    jobs = [(t, i) for i in range(int(replications)) for t in (1, 2) if (t, i) not in done]
    with multiprocessing.get_context("spawn").Pool() as pool, path.open("a") as out:
        for row in pool.imap_unordered(replicate, jobs):
            rows.append(row)
            print(json.dumps(row), file=out, flush=True)
    report(pd.DataFrame(rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
