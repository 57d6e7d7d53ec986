"""BlackJAX's adaptive tempered SMC on Table 3's posterior, in the coordinates that `Bayes` uses.

    python benchmarks/bayes_race.py [--panels N ...] [--particles N]

It tempers from widened normal approximations at the modes that NUTS starts from: the prior has
explosive roots, and the median of its draws has a log-likelihood of -1e23. Each stage halves the
effective sample, and moves every particle by Hamiltonian trajectories whose metric is fitted as
NUTS's is. Compare `bayes_paper.py seeds`, whose panels and seeds these are.
"""

import argparse
import itertools
import time

import tsjax  # before BlackJAX, whose import starts JAX with no chance to set it up

# isort: split
import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from blackjax.smc import resampling
from unit_root_designs import FAMILY, table_3

from tsjax.estimators.bayes.mode import find_peaks
from tsjax.estimators.sampled import constrained
from tsjax.mcmc.mixture import COMPONENTS, Mixture, _matched

MOVES, STEPS, WIDENED = 4, 12, 1.5


def finite(value):
    return jnp.where(jnp.isfinite(value), value, -1e30)


@eqx.filter_jit
def stage(posterior, start, key, state, size, metric):
    def log_prior(u):
        squares = jnp.sum(start.whitened(u) ** 2, axis=-1) + len(u) * np.log(2 * np.pi)
        return jax.nn.logsumexp(start.log_weights - start.log_volumes - squares / 2)

    def loglik(u):
        return finite(posterior.log_density(u) - log_prior(u))

    def move(key, point, density):
        return blackjax.hmc.build_kernel()(key, point, density, size, metric, STEPS)

    kernel = move, blackjax.hmc.init, {}, resampling.systematic, 0.5
    smc = blackjax.adaptive_tempered_smc(log_prior, loglik, *kernel, num_mcmc_steps=MOVES)
    state, info = smc.step(key, state)
    moves = jax.tree.map(lambda a: a[:, -1], info.update_info)
    gradients = moves.proposal.logdensity_grad
    return state, info.log_likelihood_increment, moves.is_accepted, gradients


def main(number, seed, particles):
    panel, rng, began = table_3(number)[0], np.random.default_rng(seed), time.process_time()
    problem = tsjax.Problem(FAMILY, panel, tsjax.Bayes())
    prior, starts = problem._plan.own, problem._starts(panel, jr.key(seed))
    posterior, centres, roots, _ = find_peaks(prior, None, starts, lambda _: None, COMPONENTS)
    start = Mixture.of(np.ones(COMPONENTS), centres, WIDENED * roots, roots[0])
    own, shocks = np.arange(particles) % COMPONENTS, rng.normal(size=(particles, len(roots[0]), 1))
    state = blackjax.smc.tempered.init(centres[own] + (start.roots[own] @ shocks)[..., 0])
    size, frame, evidence, stages = 0.1, roots[0], 0.0, 0
    while state.tempering_param < 1:
        key, stages = jr.fold_in(jr.key(seed), stages), stages + 1
        tuning = np.array(size), frame @ frame.T
        state, gain, moved, slopes = stage(posterior, start, key, state, *tuning)
        evidence, size = evidence + gain, size * np.exp(2 * (float(moved.mean()) - 0.7))
        rows = np.asarray(state.particles)[moved] @ np.linalg.inv(frame).T, slopes[moved] @ frame
        centred = (np.asarray(part - part.mean(axis=0)) for part in rows)
        frame = frame @ np.linalg.cholesky(_matched(*(part.T @ part for part in centred)))
        clock = f"{time.process_time() - began:.0f} CPU s"
        print(f"{stages}: power {state.tempering_param:.2g}, {moved.mean():.0%} moved, {clock}")
    draws = constrained(posterior.coordinates, np.asarray(state.particles))[0]
    draws = rng.choice(draws[:, prior.space.free.index("kappa_q_11")], 10_000, p=state.weights)
    ends = np.quantile(draws, [0.025, 0.975]).round(2)
    print(f"Panel {number}, seed {seed}: kappa_q_11 in {ends}; evidence {evidence:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, nargs="+", default=[0, 1])
    parser.add_argument("--particles", type=int, default=200)
    options = parser.parse_args()
    for number, seed in itertools.product(options.panels, (100, 101)):
        main(number, seed, options.particles)
