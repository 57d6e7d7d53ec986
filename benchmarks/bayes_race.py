"""BlackJAX's adaptive tempered SMC on Table 3's posterior, in the coordinates that `Bayes` uses.

    python benchmarks/bayes_race.py [--seed S] [--particles N]

Each stage halves the effective sample, and moves every particle by two Hamiltonian trajectories
whose metric is fitted as NUTS's is. Compare `bayes_paper.py seeds`, whose first panel this is.
"""

import argparse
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

from tsjax.estimators.sampled import constrained
from tsjax.mcmc.coordinates import choose_chart
from tsjax.mcmc.log_posterior import LogPosterior
from tsjax.mcmc.mixture import _matched

MOVES, STEPS = 2, 6


def finite(value):
    return jnp.where(jnp.isfinite(value), value, -1e30)


@eqx.filter_jit
def stage(posterior, key, state, size, metric):
    def log_prior(u):
        x, log_jacobian = posterior.coordinates.constrain(u)
        return finite(posterior.prior.log_density(x) + log_jacobian)

    def loglik(u):
        return finite(posterior.log_likelihood(posterior.coordinates.constrain(u)[0]))

    def move(key, point, density):
        return blackjax.hmc.build_kernel()(key, point, density, size, metric, STEPS)

    kernel = move, blackjax.hmc.init, {}, resampling.systematic, 0.5
    smc = blackjax.adaptive_tempered_smc(log_prior, loglik, *kernel, num_mcmc_steps=MOVES)
    state, info = smc.step(key, state)
    moves = jax.tree.map(lambda a: a[:, -1], info.update_info)
    gradients = moves.proposal.logdensity_grad
    return state, info.log_likelihood_increment, moves.is_accepted, gradients


def main(seed, particles):
    panel, rng = table_3(0)[0], np.random.default_rng(seed)
    prior = tsjax.Problem(FAMILY, panel, tsjax.Bayes())._plan.own
    xs, log_weights = prior.sample(rng, 40 * particles)
    xs = xs[np.isfinite(log_weights)][:particles]
    posterior = LogPosterior(prior, None, choose_chart(prior, np.ones(xs.shape[1]), np.ones(3)))
    us = jax.jit(lambda xs: jax.lax.map(posterior.coordinates.unconstrain, xs))(xs)
    state = blackjax.smc.tempered.init(us[np.isfinite(us).all(axis=1)])
    size, frame, evidence, stages = 0.1, np.diag(np.nanstd(us, axis=0)), 0.0, 0
    while state.tempering_param < 1:
        key, stages = jr.fold_in(jr.key(seed), stages), stages + 1
        state, gain, moved, slopes = stage(posterior, key, state, np.array(size), frame @ frame.T)
        evidence, size = evidence + gain, size * np.exp(2 * (float(moved.mean()) - 0.7))
        rows = np.asarray(state.particles)[moved] @ np.linalg.inv(frame).T, slopes[moved] @ frame
        centred = (np.asarray(part - part.mean(axis=0)) for part in rows)
        frame = frame @ np.linalg.cholesky(_matched(*(part.T @ part for part in centred)))
        clock = f"{time.process_time():.0f} CPU s"
        print(f"{stages}: power {state.tempering_param:.2g}, {moved.mean():.0%} moved, {clock}")
    draws = constrained(posterior.coordinates, np.asarray(state.particles))[0]
    draws = rng.choice(draws[:, prior.space.free.index("kappa_q_11")], 10_000, p=state.weights)
    print(f"kappa_q_11 in {np.quantile(draws, [0.025, 0.975]).round(2)}; evidence {evidence:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--particles", type=int, default=200)
    main(**vars(parser.parse_args()))
