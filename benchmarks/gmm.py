"""The speed of the GMM criterion beside NumPy and SciPy, and of the paper's whole procedure.

python benchmarks/gmm.py [criterion] [workload] [mixing]
"""

import sys
import time
import warnings

import gmm_designs as designs
import jax
import numpy as np
from scipy.integrate import odeint
from scipy.linalg import expm, solve_continuous_lyapunov

import tsjax
from tsjax.estimators.gmm.conditions import ExactMoments, MomentDistance, Weighting
from tsjax.families.space import ParameterSpace
from tsjax.optimise.multistart import batch_values

PAIRS = np.array([(1, 1), (2, 2), (3, 2), (5, 5), (7, 7), (9, 10), (10, 10)]).T - 1


def plain_criterion(values, sample, weight):
    """The 27 moments need only the first two of the factors, which have closed forms."""
    kappa_q, kappa_p, sigma = values["kappa_q"], values["kappa_p"], values["sigma"]
    s0, s1 = np.array([0, 1, 1.0]), values["beta"] + np.diag([1, 0, 0])
    drift, years = kappa_q @ values["theta_q"], designs.MATURITIES

    def riccati(y, _):
        convexity = (sigma * y[1:]) ** 2 / 2
        return drift @ y[1:] - s0 @ convexity, *(1 - y[1:] @ kappa_q - convexity @ s1)

    solution = odeint(riccati, np.zeros(4), np.r_[0, years], rtol=1e-10, atol=1e-11)[1:]
    intercept, slopes = values["delta0"] + solution[:, 0] / years, solution[:, 1:] / years[:, None]
    cov = solve_continuous_lyapunov(kappa_p, np.diag(sigma**2 * (s0 + s1 @ values["theta_p"])))
    mean = intercept + slopes @ values["theta_p"]
    lagged = mean**2 + np.diag(slopes @ expm(-kappa_p) @ cov @ slopes.T)
    second = np.outer(mean, mean) + slopes @ cov @ slopes.T + values["noise_sd"] ** 2 * np.eye(10)
    errors = sample - np.r_[mean, lagged, second[*PAIRS]]
    return errors @ weight @ errors / 2


def microseconds(function, calls):
    jax.block_until_ready(function())
    rounds = []
    for _ in range(5):
        start = time.perf_counter()
        for _ in range(calls):
            jax.block_until_ready(function())
        rounds.append((time.perf_counter() - start) / calls)
    return 1e6 * np.median(rounds)


def criterion():
    values = designs.truth(1)
    panel = designs.panel(values, 0)
    space, moments = ParameterSpace(designs.FAMILY, panel), tsjax.moments.paper(panel)
    conditions = ExactMoments(space, moments.within(panel))
    distance = MomentDistance.weighted(conditions, *conditions.first_terms(Weighting()))
    x, value = jax.device_put(space.pack(values)), jax.jit(lambda x: distance.value(x))
    inputs = values, moments.sample(panel).to_numpy(), distance.whitening.T @ distance.whitening
    np.testing.assert_allclose(value(x), plain_criterion(*inputs), rtol=1e-5)

    batch = x * np.exp(0.1 * np.random.default_rng(0).normal(size=(2000, len(x))))
    peer = microseconds(lambda: plain_criterion(*inputs), 50)
    print(f"NumPy and SciPy: {peer:.0f} us a criterion")
    for name, ours in (
        ("alone", microseconds(lambda: value(x), 500)),
        ("in a batch of 2,000", microseconds(lambda: batch_values(distance, batch), 2) / 2000),
    ):
        print(f"tsjax, {name}: {ours:.0f} us ({peer / ours:.0f}x)")


def timed(family, panel, estimator):
    start = time.perf_counter()
    result = tsjax.fit(family, panel, estimator, check_units=False)
    return result, time.perf_counter() - start


def workload():
    """2,000 starts, then 20,000 sweeps of five blocks and a jump."""
    short = tsjax.QuasiBayes.paper(warmup=0, thin=1, max_evaluations=10)
    for replication, estimator in enumerate([short, tsjax.QuasiBayes.paper()]):
        panel = designs.panel(designs.truth(1), replication)
        _, seconds = timed(designs.FAMILY, panel, estimator)
        print(
            f"The paper's workload{', to compile' if estimator is short else ''}: {seconds:.1f} s"
        )


def mixing():
    """The samplers, the walks with as many evaluations each, on a two-factor CIR model."""
    family = tsjax.CIRFamily(2)
    model, key = family.build(family.example()), jax.random.key(0)
    panel, _ = tsjax.simulate(model, 500, designs.MATURITIES, 1 / 12, 5e-4, key=key)
    for sampler, share in (("adaptive", 1), ("walk", 1), ("blocks", 4)):
        lengths = {"warmup": 20_000 // share, "thin": 12 // share, "draws": 2500}
        result, seconds = timed(family, panel, tsjax.QuasiBayes(sampler=sampler, **lengths))
        found = result.statistics()
        rhat, ess = found["max_rhat"], found["min_ess"]
        print(f"{sampler}: R-hat {rhat:.2f}, least ESS {ess:.0f}, {seconds:.0f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", tsjax.FitWarning)
    parts = {part.__name__: part for part in (criterion, workload, mixing)}
    for name in sys.argv[1:] or parts:
        parts[name]()
