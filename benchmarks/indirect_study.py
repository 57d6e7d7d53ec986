"""Bias and coverage of indirect inference on simulated panels.

    python benchmarks/indirect_study.py cir|cir2|ckls|longstaff-schwartz [REPLICATIONS [SEED]]

Each of 200 panels has 480 months (300 for Longstaff-Schwartz) of four yields with 2 bp of noise.
CIR factors are drawn from their exact law, and CKLS factors with 32 steps a month. Every fit finds
its own starting values.
"""

import sys
import warnings

import jax.random as jr
import numpy as np

import tsjax

MATURITIES, DATES, DT, NOISE = [0.25, 1, 5, 10], 480, 1 / 12, 2e-4


def indirect(**options):
    return tsjax.Indirect(paths=20, starts=2, **options)


def cir():
    truth = dict(kappa_q=0.3, b_q=0.021, kappa_p=0.5, theta_p=0.05, sigma=0.08)
    estimators = {
        "parameters, identity (the default)": indirect(),
        "parameters, optimal": indirect(weight="optimal"),
        "score, identity": indirect(matching="score"),
        "score, optimal": indirect(matching="score", weight="optimal"),
    }
    return tsjax.CIRFamily(), truth, None, estimators


def cir2():
    truth = dict(kappa_q=[0.1, 1.5], b_q=[0.005, 0.035], sigma=[0.07, 0.12])
    truth |= dict(kappa_p=[0.3, 1.8], theta_p=[0.03, 0.02])
    return tsjax.CIRFamily(2), truth, None, {"the default": indirect()}


def longstaff_schwartz():
    return tsjax.LongstaffSchwartzFamily(), {}, None, {"the default": indirect()}


def ckls():
    truth = dict(kappa=0.4, theta=0.06, sigma=0.35, lam=-0.1, gamma=1.0)
    model = tsjax.CKLS(**truth)

    def draw(key):
        factor_key, noise_key = jr.split(key)
        yields = model.yields(model.simulate(factor_key, DATES, DT, substeps=32), MATURITIES)
        return yields + NOISE * jr.normal(noise_key, yields.shape)

    estimators = {"parameters, identity (the default)": indirect(), "QML": tsjax.QML(starts=2)}
    return tsjax.CKLSFamily(), truth, draw, estimators


def main(design="cir", replications=200, seed=0):
    designs = {"cir": cir, "cir2": cir2, "ckls": ckls, "longstaff-schwartz": longstaff_schwartz}
    family, truth, draw, estimators = designs[design]()
    warnings.simplefilter("ignore", tsjax.FitWarning)
    study = tsjax.study(
        family,
        estimators,
        replications=int(replications),
        truth=truth,
        observations=300 if design == "longstaff-schwartz" else DATES,
        maturities=MATURITIES,
        noise_sd=NOISE,
        draw=draw,
        seed=int(seed),
    ).with_unconverged()
    for name in estimators:
        failed = np.sum(study.failures["estimator"] == name)
        table = study.table(name)[["truth", "bias", "bias_mcse", "sd", "median_se", "coverage"]]
        print(f"\n{name}: {failed} of {study.replications} failed")
        print(table.to_string(float_format="{:.3g}".format))
        print("Rejections at 5%:", study.rejections(name)["5%"].to_dict(), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
