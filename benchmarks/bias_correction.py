"""The bias of the largest root under P in simulated panels, before and after the correction.

python benchmarks/bias_correction.py [--replications 200] [--dates 240] [DESIGN ...]
"""

import argparse
import warnings

import jax.random as jr
import numpy as np

import tsjax

QUOTED = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10])
DESIGNS = {  # the family, its estimator, the maturities and the noise
    "vasicek": (tsjax.VasicekFamily(), tsjax.QML(), QUOTED, 5e-4),
    "afns": (tsjax.AFNSFamily(), tsjax.QML(), QUOTED, 5e-4),
    "gaussian": (tsjax.GaussianFamily(3), tsjax.QML(), QUOTED, 5e-4),
    "acm": (tsjax.GaussianFamily(3), tsjax.ACM(), tsjax.ACM().maturities, 1e-5),
}


def study(name, replications, dates):
    family, estimator, maturities, noise = DESIGNS[name]
    truth = family.build(family.example())
    root = np.exp(-np.linalg.eigvals(truth.kappa_p).real.min() / 12)
    errors, shares = [], []
    for seed in range(replications):
        panel, _ = tsjax.simulate(truth, dates, maturities, 1 / 12, noise, key=jr.key(seed))
        facts = tsjax.fit(family, panel, tsjax.BiasCorrected(estimator), seed=seed).correction
        errors.append([facts["uncorrected_root"] - root, facts["largest_root"] - root])
        shares.append(facts["bias_share_removed"])
    bias, rmse = np.mean(errors, axis=0), np.mean(np.square(errors), axis=0) ** 0.5
    print(
        f"{name}: root {root:.4f}, bias {bias[0]:+.4f} -> {bias[1]:+.4f} "
        f"(s.e. {np.std(errors, axis=0).max() / replications**0.5:.4f}), "
        f"RMSE {rmse[0]:.4f} -> {rmse[1]:.4f}, cut short in {np.mean(np.array(shares) < 1):.0%}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--dates", type=int, default=240)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tsjax.FitWarning)
    for design in arguments.designs:
        study(design, arguments.replications, arguments.dates)
