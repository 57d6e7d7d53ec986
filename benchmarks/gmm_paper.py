"""The tables of Hlouskova and Sögner, and the default sampler on their designs.

python benchmarks/gmm_paper.py table1|table2|table5|table6|section5|defaults FOLDER
    [--replications N] [--starts truth|data]

Table 3 is the Wald test's power in `table1` and its size in `table2`; `table5` gives Table 6's
power. Everything is saved in the folder as it goes, and a second run goes on from there.
"""

import argparse
import time
import warnings
from pathlib import Path

import gmm_designs as designs
import pandas as pd
from real_data import data_folder

import tsjax
from tsjax.statistics.hypotheses import chi_square_test

NULL = "theta_p = theta_q"
BRIEF = {"tolerance": 1e-2, "max_evaluations": 400}  # a flat criterion never settles


def simulated(table, family, estimator, replications, folder, **tests):
    """Fits that did not converge are kept, as they are in the paper."""
    clock = time.process_time()
    study = tsjax.study(
        family,
        estimator,
        replications=replications,
        truth=designs.truth(table),
        observations=designs.DATES,
        maturities=designs.MATURITIES,
        dt=1.0,
        tests={"Wald": NULL, **tests},
        measures={"noise_variance": lambda result: result.params["noise_sd"] ** 2},
        out=folder,
    )
    failures, found = study.failures["status"].value_counts().to_dict(), study.with_unconverged()
    print(f"\n{folder.name}: {replications} runs, {failures}")
    print(found.statistics().select_dtypes("number").median().round(2).to_dict())
    print(found.rejections().round(3).to_string())
    print(f"{time.process_time() - clock:.0f} CPU s", flush=True)
    return found


def show(table, study, starts):
    ours = study.table()[["truth", "mean", "bias_mcse", "median", "sd", "sd_mcse"]]
    ours = ours if starts == "truth" else designs.in_papers_order(ours.T).T
    print(ours.join(designs.PAPER[table], how="right").round(4).to_string(), flush=True)


def batch_means_wald(result):
    """The paper's: the squared gap in the means, over the variance of its Monte Carlo error."""
    gap = result.posterior().eval("theta_q_1 - theta_p_1").to_numpy()
    size = int(len(gap) ** 0.5)
    means = gap[: size * size].reshape(size, size).mean(axis=1)
    statistic = gap.mean() ** 2 / (means.var(ddof=1) / size) if gap.any() else 0.0
    return chi_square_test("Wald", statistic, 1)


def by_its_sampler(table, folder, replications, starts):
    estimator = tsjax.QuasiBayes.paper(**BRIEF)
    for start in starts:
        family = designs.AroundTruth(3, 1, table=table) if start == "truth" else designs.FAMILY
        out, tests = folder / f"table_{table}_from_{start}", {"batch means": batch_means_wald}
        show(table, simulated(table, family, estimator, replications, out, **tests), start)


def by_minimising(table, folder, replications, starts):
    """One start, drawn as the paper draws it."""
    family = designs.AroundTruth(3, 1, table=5 if table == 5 else 6, spread=1.0)
    family = family.bound(kappa_q=(-10, 10), kappa_p=(-10, 10))  # beyond, the ODE is stiff
    estimator = tsjax.GMM(moments="paper", weight="paper", candidates=0, starts=1, **BRIEF)
    tests = {"distance": lambda result: result.distance_test(NULL)}
    study = simulated(table, family, estimator, replications, folder / f"table_{table}", **tests)
    if table == 5:
        show(table, study, "truth")


def defaults(folder, replications):
    for table in (1, 2):
        out = folder / f"table_{table}_by_default"
        study = simulated(table, designs.FAMILY, tsjax.QuasiBayes(), replications, out)
        print(study.statistics()[["max_rhat", "min_ess"]].round(2).to_string())


def section_5(folder):
    """Weekly H.15 yields as percent numbers, with the paper's family, moments and box."""
    whole = tsjax.read_yields(data_folder() / "panels" / "h15_weekly_2001_2013.csv")
    panel = tsjax.Panel(100 * whole.yields, whole.maturities, whole.dt)
    nuts = tsjax.QuasiBayes(moments="paper", box="paper")
    runs = {f"paper_{seed}": (tsjax.QuasiBayes.paper(), seed) for seed in range(5)}
    for name, (estimator, seed) in (runs | {"nuts": (nuts, 0)}).items():
        family = designs.FAMILY if estimator is nuts else designs.AroundTruth(3, 1)
        if (folder / name / "result.npz").exists():
            result = tsjax.load(folder / name)
        else:
            result = tsjax.fit(family, panel, estimator, seed=seed, check_units=False)
            result.save(folder / name)
        found = pd.Series(result.statistics())[["criterion", "max_rhat", "min_ess"]]
        print(name, found.astype(float).round(2).to_dict(), result.params.filter(like="theta"))
        for test in (result.wald, result.distance_test)[: 1 + (estimator is nuts)]:
            for null in (NULL, "kappa_p = kappa_q"):
                try:
                    print(" ", test(null), flush=True)
                except tsjax.InputError as refusal:
                    print(" ", refusal)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=[*(f"table{n}" for n in "1256"), "section5", "defaults"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--replications", type=int, help="100, or 3 for `defaults`")
    parser.add_argument("--starts", nargs="+", choices=["truth", "data"], default=["truth", "data"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", tsjax.FitWarning)
    if options.part == "section5":
        section_5(options.folder)
    elif options.part == "defaults":
        defaults(options.folder, options.replications or 3)
    else:
        table = int(options.part[-1])
        rerun = by_its_sampler if table < 3 else by_minimising
        rerun(table, options.folder, options.replications or 100, options.starts)
