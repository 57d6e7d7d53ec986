"""Effective draws a second for A1(3): `Bayes` with its defaults, beside the paper's sampler.

    python benchmarks/bayes.py table3|h15 [--seed S] [--sweeps N] [--augmentation]

The paper's sampler runs `--sweeps` iterations in each of two chains, 40% of them as burn-in, under
the same prior. Its rate counts only the time spent sampling. That of `Bayes` is given both ways.
"""

import argparse
import resource
import time
import warnings

from real_data import data_folder
from unit_root_designs import FAMILY, TRUTH, table_3

import tsjax
from tsjax.families.space import ParameterSpace


def measure(label, family, panel, estimator, seed):
    marks = []

    def progress(text):
        if text.startswith(("Warming up", "Sampling")):
            marks.append((time.perf_counter(), time.process_time()))

    start = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(action="ignore", category=tsjax.FitWarning):
        result = tsjax.fit(
            family, panel, estimator, seed=seed, check_units=False, progress=progress
        )
    wall, cpu = time.perf_counter() - start[0], time.process_time() - start[1]
    sampling, table = marks[-1][1] - marks[0][1], result.table
    ess, stats = table["ess"].min(), result.statistics()
    print(
        f"{label}: {stats['chains']} x {stats['draws']} draws, R-hat {table['rhat'].max():.3f}, "
        f"least ESS {ess:.0f} ({table['ess'].idxmin()}), "
        f"worst inefficiency {table['inefficiency'].max():.1f}, "
        f"{stats.get('divergences', 0)} divergences\n"
        f"  {wall:.0f} s, {cpu:.0f} CPU s of which {sampling:.0f} sampling, "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB so far\n"
        f"  effective draws a CPU second: {ess / sampling:.3g} sampling, {ess / cpu:.3g} in all",
        flush=True,
    )
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("design", choices=["table3", "h15"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sweeps", type=int, default=2000, help="0 skips the paper's sampler")
    parser.add_argument("--augmentation", action="store_true", help="also DataAugmentation()")
    options = parser.parse_args()
    if options.design == "table3":
        family, panel = FAMILY, table_3(0)[0]
    else:
        family = tsjax.AffineFamily(3, 1)
        panel = tsjax.read_yields(data_folder() / "panels" / "h15_weekly_2001_2013.csv")

    result = measure("Bayes", family, panel, tsjax.Bayes(), options.seed)
    print("\n".join(f"  warning: {text}" for text in result.warnings))
    if options.design == "table3":
        space = ParameterSpace(family, panel)
        table = result.interval().loc[space.free].assign(truth=space.pack(TRUTH))
        print(table.round(3).to_string())
    if options.sweeps:
        burn = int(0.4 * options.sweeps)
        paper = tsjax.DataAugmentation(
            joint=False, chains=2, warmup=burn, draws=options.sweeps - burn
        )
        measure("The paper's sampler", family, panel, paper, options.seed)
    if options.augmentation:
        joint = tsjax.DataAugmentation(chains=2, warmup=150, draws=400)
        measure("DataAugmentation", family, panel, joint, options.seed)


if __name__ == "__main__":
    main()
