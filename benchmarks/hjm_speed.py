"""Time the volatility surface beside statsmodels' KernelReg, and as the sample grows.

    python benchmarks/hjm_speed.py

The two are timed in turn, in processor seconds, so that other load on the machine affects both.
tsjax goes from the panel to estimates, errors, bands and slopes, after compiling.
"""

import time

import jax
import jax.random as jr
import numpy as np
from statsmodels.nonparametric.kernel_regression import KernelReg

import tsjax

MATURITIES = np.array([0.25, 0.5, 1, 2, 3, 4, 5, 7, 10, 20])
BANDWIDTH, DT, ROUNDS = 0.01, 1 / 260, 7


def sample(dates):
    model = tsjax.Affine.cir(kappa=0.25, theta=0.055, sigma=0.06)
    panel, _ = tsjax.simulate(model, dates, MATURITIES, DT, 0.0, key=jr.key(0))
    return panel, np.linspace(*np.quantile(panel.yields[:, 0], [0.01, 0.99]), 100)


def ours(panel, rates, local_linear=False):
    surface = tsjax.hjm.volatility(panel, rates, BANDWIDTH, local_linear=local_linear)
    return jax.block_until_ready(surface).estimate


def peer(panel, rates, local_linear):
    yields, kind = np.asarray(panel.yields), "ll" if local_linear else "lc"
    fits = [
        KernelReg(squares, yields[:-1, 0], "c", kind, bw=[BANDWIDTH], rng=0).fit(rates)[0]
        for squares in np.diff(yields, axis=0).T ** 2 / DT
    ]
    return np.sqrt(fits).T


def in_turn(*jobs):
    """The median seconds of each job."""

    def seconds(job):
        start = time.process_time()
        job()
        return time.process_time() - start

    return np.median([[seconds(job) for job in jobs] for _ in range(ROUNDS)], axis=0)


def against_statsmodels(local_linear):
    arguments = *sample(10_000), local_linear
    gap = np.max(np.abs(ours(*arguments) / peer(*arguments) - 1))
    fast, slow = in_turn(lambda: ours(*arguments), lambda: peer(*arguments))
    print(
        f"local {'linear' if local_linear else 'constant'}: tsjax {1e3 * fast:.1f} ms, KernelReg "
        f"{1e3 * slow:.0f} ms, {slow / fast:.0f} times; largest relative difference {gap:.0e}"
    )


def scaling():
    samples = [sample(dates) for dates in (10_000, 100_000, 1_000_000)]
    for data in samples:
        ours(*data)
    times = in_turn(*(lambda data=data: ours(*data) for data in samples))
    estimator = jax.jit(lambda panel, rates: tsjax.hjm.volatility(panel, rates, BANDWIDTH))
    for (panel, rates), seconds in zip(samples, times, strict=True):
        scratch = [
            estimator.lower(panel, grid).compile().memory_analysis().temp_size_in_bytes / 1e6
            for grid in (rates, np.repeat(rates, 10))
        ]
        print(
            f"{len(panel.yields):>9,} dates: {1e3 * seconds:7.1f} ms; the panel has "
            f"{panel.yields.nbytes / 1e6:.1f} MB; working memory {scratch[0]:.1f} MB, or "
            f"{scratch[1]:.1f} MB at 1,000 rates"
        )


if __name__ == "__main__":
    print(f"10,000 dates x 10 maturities x 100 rates, JAX {jax.__version__}")
    against_statsmodels(False)
    against_statsmodels(True)
    scaling()
