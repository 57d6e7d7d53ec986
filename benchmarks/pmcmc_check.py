"""A particle chain against an exact-likelihood chain, on a linear model.

    python benchmarks/pmcmc_check.py

The look-ahead filter has no noise on such a model, so the paper's filter is used, with few enough
particles to be noisy. The exact chain is NUTS on the Kalman filter.
"""

import jax
import numpy as np
import pandas as pd

import tsjax
from tsjax._numerics.xla import cache_compilations


def main():
    cache_compilations()
    truth = tsjax.Affine.vasicek(kappa=0.2, theta=0.06, sigma=0.012, kappa_p=0.5, theta_p=0.04)
    panel, _ = tsjax.simulate(truth, 60, [0.25, 1, 5, 10], 0.25, 2e-3, key=jax.random.key(0))
    noisy = tsjax.CentralDifferenceParticleFilter(16, gamma=1.3)
    exact, particle = (
        tsjax.fit(tsjax.VasicekFamily(), panel, estimator)
        for estimator in (tsjax.Bayes(draws=1500), tsjax.PMCMC(warmup=2000, filter=noisy))
    )
    a, b = (result.table[result.table["status"] == "free"] for result in (exact, particle))
    error = np.hypot(a["se"] / a["ess"] ** 0.5, b["se"] / b["ess"] ** 0.5)
    columns = {"exact": a["estimate"], "particle": b["estimate"], "sd ratio": b["se"] / a["se"]}
    print(pd.DataFrame(columns | {"z": (b["estimate"] - a["estimate"]) / error, "ess": b["ess"]}))
    print(f"Variance of the log-likelihood: {particle.loglik_variance:.2f}")
    print(*tsjax.bayes_factor(particle, exact), sep="\n")


if __name__ == "__main__":
    main()
