"""QML, GMM and indirect inference on the same simulated CIR panels.

python benchmarks/study_estimators.py FOLDER [REPLICATIONS]

The studies are saved in the folder, and a second run goes on from there.
"""

import sys
import warnings
from pathlib import Path

import jax
import jax.random as jr
import numpy as np

import tsjax

FAMILY = tsjax.CIRFamily()
MATURITIES, DATES, NOISE = np.array([1 / 12, 0.25, 0.5, 1, 2, 3, 5, 7, 10, 20]), 500, 5e-4
SHOWN = ["kappa_q", "sigma", "kappa_p", "theta_p"]
ESTIMATORS = {
    "QML": tsjax.QML(),
    "GMM": tsjax.GMM(),
    "Indirect": tsjax.Indirect(paths=20, starts=2),
}


def persistent_noise(key):
    """Each maturity's noise has an autocorrelation of 0.9, much as real pricing errors do."""
    factor_key, noise_key = jr.split(key)
    model = FAMILY.build(FAMILY.example())
    shocks = NOISE * jr.normal(noise_key, (DATES + 1, len(MATURITIES)))
    _, noise = jax.lax.scan(lambda e, u: (0.9 * e + 0.19**0.5 * u,) * 2, shocks[0], shocks[1:])
    return model.yields(model.simulate(factor_key, DATES, 1 / 12), MATURITIES) + noise


DESIGNS = {
    "example": {},
    "short": {"observations": 120},
    "near-zero": {"truth": {"sigma": 0.2}},
    "persistent-noise": {"draw": persistent_noise},
}


def main(folder, replications=300):
    warnings.simplefilter("ignore", tsjax.FitWarning)
    print(f"| Panels | Estimator | Failed | {' | '.join(SHOWN)} | Bias of kappa_p | J rejects |")
    for design, options in DESIGNS.items():
        options = {"estimator": ESTIMATORS, "out": Path(folder, design)} | options
        study = tsjax.study(FAMILY, replications=int(replications), **options)
        compared = study.compare()
        for name in study.estimators:
            table = compared.xs(name, level="estimator").loc[SHOWN]
            cells = [f"{r.rmse / r.truth:.1%}" for r in table.itertuples()]
            bias = "{bias:.3f} ({bias_mcse:.3f})".format(**table.loc["kappa_p"])
            j = "".join(f"{rate:.0%}" for rate in study.rejections(name)["5%"])
            failed = np.sum(study.failures["estimator"] == name)
            print(
                f"| {design} | {name} | {failed} | {' | '.join(cells)} | {bias} | {j} |", flush=True
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
