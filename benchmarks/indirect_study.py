"""Bias and coverage of indirect inference on simulated panels.

    python benchmarks/indirect_study.py cir [REPLICATIONS]      200 by default
    python benchmarks/indirect_study.py cir2 [REPLICATIONS]     two factors; 40
    python benchmarks/indirect_study.py ckls [REPLICATIONS]     40 by default

Each panel has 480 months of four yields with 2 bp of noise. CIR factors are drawn from their exact
law, and CKLS factors with 32 steps a month. Every fit finds its own starting values.
"""

import sys
import time
import warnings

import jax.random as jr
import numpy as np
import pandas as pd

import tsjax

MATURITIES, DATES, DT, NOISE = [0.25, 1, 5, 10], 480, 1 / 12, 2e-4


def indirect(**options):
    return tsjax.Indirect(paths=20, starts=2, **options)


def cir():
    truth = dict(kappa_q=0.3, b_q=0.021, kappa_p=0.5, theta_p=0.05, sigma=0.08)
    model = tsjax.Affine.cir(kappa=0.3, theta=0.07, sigma=0.08, kappa_p=0.5, theta_p=0.05)
    estimators = {
        "parameters, identity (the default)": indirect(),
        "parameters, optimal": indirect(weight="optimal"),
        "score, identity": indirect(matching="score"),
        "score, optimal": indirect(matching="score", weight="optimal"),
    }
    return tsjax.CIRFamily(), truth, model, model.simulate, estimators


def cir2():
    kappa_q, b_q = np.array([0.1, 1.5]), np.array([0.005, 0.035])
    kappa_p, theta_p, sigma = [0.3, 1.8], [0.03, 0.02], [0.07, 0.12]
    model = tsjax.Affine.cir(
        kappa=kappa_q, theta=b_q / kappa_q, sigma=sigma, kappa_p=kappa_p, theta_p=theta_p
    )
    values = dict(kappa_q=kappa_q, b_q=b_q, kappa_p=kappa_p, theta_p=theta_p, sigma=sigma)
    truth = {f"{name}_{i + 1}": pair[i] for name, pair in values.items() for i in range(2)}
    return tsjax.CIRFamily(2), truth, model, model.simulate, {"the default": indirect()}


def ckls():
    truth = dict(kappa=0.4, theta=0.06, sigma=0.35, lam=-0.1, gamma=1.0)
    model = tsjax.CKLS(**truth)

    def simulate(key, dates, dt):
        return model.simulate(key, dates, dt, substeps=32)

    estimators = {"parameters, identity (the default)": indirect(), "QML": tsjax.QML(starts=2)}
    return tsjax.CKLSFamily(), truth, model, simulate, estimators


def draw_panel(model, simulate, replication):
    factor_key, noise_key = jr.split(jr.key(replication))
    yields = model.yields(simulate(factor_key, DATES, DT), MATURITIES)
    return tsjax.Panel(yields + NOISE * jr.normal(noise_key, yields.shape), MATURITIES, DT)


def summarise(results, truth):
    """A fit with no standard error counts as not covering."""
    truth = pd.Series(truth)
    errors = pd.DataFrame([r.params[truth.index] - truth for r in results])
    se = pd.DataFrame([r.se[truth.index] for r in results]).set_axis(errors.index)
    columns = {
        "truth": truth,
        "bias": errors.mean(),
        "se of bias": errors.sem(),
        "sd": errors.std(),
        "median se": se.median(),
        "coverage": (errors.abs() < 1.96 * se).mean(),
    }
    return pd.DataFrame(columns).to_string(float_format="{:.3g}".format)


def main(design="cir", replications=None):
    family, truth, model, simulate, estimators = {"cir": cir, "cir2": cir2, "ckls": ckls}[design]()
    count = int(replications or (200 if design == "cir" else 40))
    panels = [draw_panel(model, simulate, i) for i in range(count)]
    warnings.simplefilter("ignore", tsjax.FitWarning)
    for name, estimator in estimators.items():
        start = time.process_time()
        results = [tsjax.fit(family, panel, estimator, seed=i) for i, panel in enumerate(panels)]
        seconds = (time.process_time() - start) / count
        print(f"\n{name}: {sum(r.converged for r in results)} of {count} converged", end="")
        print(f", {seconds:.2f} CPU seconds each\n{summarise(results, truth)}", flush=True)
        if isinstance(estimator, tsjax.Indirect):
            rejected = np.mean([bool(r.j_test) and r.j_test.pvalue < 0.05 for r in results])
            print(f"The 5% over-identification test rejects {rejected:.1%}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
