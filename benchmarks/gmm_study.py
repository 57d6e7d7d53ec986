"""GMM in repeated samples: coverage and size, and the default moments against the paper's.

python benchmarks/gmm_study.py vasicek|moments [REPLICATIONS]
"""

import sys
import warnings

import gmm_designs as designs
import jax
import jax.random as jr
import numpy as np
import pandas as pd

import tsjax
from tsjax.estimators.conditions import ExactMoments, MomentDistance, Weighting
from tsjax.families.space import ParameterSpace


def repeat(family, values, dates, estimators, replications):
    """The truth, and each estimator's fits to the same monthly panels with 5 bp of noise."""
    model = family.build(values)
    draw = jax.jit(
        lambda key: tsjax.simulate(model, dates, designs.MATURITIES, 1 / 12, 5e-4, key=key)
    )
    panels = [draw(jr.key(i))[0] for i in range(replications)]
    space = ParameterSpace(family, panels[0])
    truth = pd.Series(space.pack({**values, "noise_sd": 5e-4}), space.free)
    return truth, {
        name: [tsjax.fit(family, panel, estimator) for panel in panels]
        for name, estimator in estimators.items()
    }


def summarise(truth, fits):
    """A fit with no standard error counts as not covering."""
    table = {}
    for name, results in fits.items():
        errors = pd.DataFrame([dict(r.params - truth) for r in results])[truth.index]
        se = pd.DataFrame([dict(r.se) for r in results])[truth.index]
        table[name, "median error %"] = 100 * errors.abs().median() / truth.abs()
        table[name, "coverage %"] = 100 * (errors.abs() < 1.96 * se).mean()
        line = f"{name}: {sum(r.converged for r in results)} of {len(results)} converged"
        if isinstance(results[0], tsjax.GMMResult):
            pvalues = np.array([r.j_test.pvalue for r in results])
            line += "; J rejects " + ", ".join(
                f"{np.mean(pvalues < a):.3f} at {a:.0%}" for a in (0.01, 0.05, 0.1)
            )
        print(line)
    print(pd.DataFrame(table).round(1).to_string(), flush=True)


def vasicek(replications=200):
    family, estimators = tsjax.VasicekFamily(), {"GMM": tsjax.GMM(), "QML": tsjax.QML()}
    for kappa_p in (0.5, 0.25):
        print(f"\nVasicek, 600 months, kappa_p = {kappa_p}")
        values = {**family.example(), "kappa_p": np.array([kappa_p])}
        summarise(*repeat(family, values, 600, estimators, replications))


def moments(replications=100):
    family = tsjax.CIRFamily(2)
    estimators = {name: tsjax.GMM(moments=name, starts=3) for name in ("default", "paper")}
    print("Two-factor CIR, 500 months")
    summarise(*repeat(family, family.example(), 500, estimators, replications))

    print("\nSingular values of the whitened Jacobian of A1(3), in relative changes, at the truth")
    example = {**designs.FAMILY.example(), "noise_sd": np.array(5e-4)}
    for design, values, dt in (("example", example, 1 / 12), ("Table 1", designs.truth(1), 1.0)):
        panel = designs.panel(values, 0, dt)
        space = ParameterSpace(designs.FAMILY, panel)
        x = space.pack(values)
        for chosen in (tsjax.moments.default(panel, 3), tsjax.moments.paper(panel)):
            conditions = ExactMoments(space, chosen.within(panel))
            terms = np.asarray(conditions.terms_at(x))
            jacobian = MomentDistance.weighted(conditions, terms, Weighting()).linearise(x)[1]
            sizes = np.linalg.svd(jacobian[:-1] * np.where(x == 0, 1, x), compute_uv=False)
            weak = f"{np.sum(sizes < 1)} below 1, the least {sizes[-1]:.0e}"
            print(f"{design}, {len(chosen)} moments: {weak}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", tsjax.FitWarning)
    {"vasicek": vasicek, "moments": moments}[sys.argv[1]](*map(int, sys.argv[2:]))
