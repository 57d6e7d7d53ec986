"""Every family: does it recover its own parameters, and do seeds agree on a real panel?

python benchmarks/families.py recover [--replications N] [--only NAME ...]
python benchmarks/families.py seeds FILE [--seeds N] [--only NAME ...]
"""

import argparse
import time
import warnings

import jax
import numpy as np

import tsjax

FAMILIES = {
    "vasicek": tsjax.VasicekFamily(),
    "cir1": tsjax.CIRFamily(1),
    "cir2": tsjax.CIRFamily(2),
    "cir3": tsjax.CIRFamily(3),
    "gaussian": tsjax.GaussianFamily(3),
    "a13": tsjax.AffineFamily(3, 1),
    "a13-complete": tsjax.AffineFamily(3, 1, risk_price="complete"),
    "a23": tsjax.AffineFamily(3, 2),
    "a33": tsjax.AffineFamily(3, 3),
}
MATURITIES = np.array([1 / 12, 0.25, 0.5, 1, 2, 3, 5, 7, 10, 20])
NOISE = 5e-4


def recover(family, options):
    """Fit 600 months simulated from the family's example, never starting from it."""
    values = family.example()
    model, truth = family.build(values), {"noise_sd": NOISE}
    for parameter in family.parameters():
        truth |= zip(parameter.entry_names(), np.ravel(values[parameter.name]), strict=True)
    ratios, covered, converged = [], [], 0
    for key in jax.random.split(jax.random.key(0), options.replications):
        panel, _ = tsjax.simulate(model, 600, MATURITIES, 1 / 12, NOISE, key=key)
        result = tsjax.fit(family, panel)
        converged += result.converged
        ratios.append(2 * (result.loglik - float(tsjax.loglik(model, panel, NOISE))))
        errors = (result.params - [truth[name] for name in result.params.index]) / result.se
        covered.extend(errors.dropna().abs() < 1.96)
    return (
        f"converged {converged}/{len(ratios)}; above the truth {sum(r > 0 for r in ratios)}; "
        f"mean LR {np.mean(ratios):.1f} on {result.free_parameters} parameters; "
        f"95% intervals cover {np.mean(covered):.1%}"
    )


def seeds(family, options):
    panel = tsjax.read_yields(options.file, report=None)
    results = [tsjax.fit(family, panel, seed=seed) for seed in range(options.seeds)]
    logliks = [result.loglik for result in results]
    return (
        f"converged {sum(r.converged for r in results)}/{len(results)}; "
        f"log-likelihood {max(logliks):.2f}, spread {np.ptp(logliks):.3f}; "
        f"noise {1e4 * results[0].noise_sd:.1f} bp"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["recover", "seeds"])
    parser.add_argument("file", nargs="?")
    parser.add_argument("--replications", type=int, default=20)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=FAMILIES)
    options = parser.parse_args()
    warnings.simplefilter("ignore", tsjax.FitWarning)  # convergence is counted instead
    for name in options.only:
        start = time.perf_counter()
        outcome = {"recover": recover, "seeds": seeds}[options.study](FAMILIES[name], options)
        print(f"{name:<14}{outcome}; {time.perf_counter() - start:.0f} s", flush=True)
        jax.clear_caches()
