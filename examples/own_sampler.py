"""A BlackJAX sampler of your own, on tsjax's likelihood with a prior of your own.

python examples/own_sampler.py
"""

import blackjax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.stats import norm

import tsjax

NOISE = 8e-4


def vasicek(kappa_p, theta_p):
    return tsjax.Affine.vasicek(
        kappa=0.2, theta=0.06, sigma=0.012, kappa_p=kappa_p, theta_p=theta_p
    )


def log_posterior(position, panel):
    """Of the log of `kappa_p`, and `theta_p` in percent."""
    log_speed, percent = position
    prior = norm.logpdf(log_speed, np.log(0.3), 1) + norm.logpdf(percent, 5, 2)
    return prior + tsjax.loglik(vasicek(jnp.exp(log_speed), percent / 100), panel, NOISE)


@jax.jit
def sample(panel, key):
    sampler = blackjax.dynamic_hmc(lambda x: log_posterior(x, panel), 0.25, np.ones(2))
    start_key, key = jr.split(key)

    def step(state, key):
        state, _ = sampler.step(key, state)
        return state, state.position

    start = sampler.init(jnp.array([0.0, 5.0]), start_key)
    return jax.lax.scan(step, start, jr.split(key, 3200))[1][200:]


if __name__ == "__main__":
    panel, _ = tsjax.simulate(
        vasicek(0.5, 0.04), 240, [0.25, 1, 5, 10], 1 / 12, NOISE, key=jr.key(0)
    )
    log_speeds, percents = np.asarray(sample(panel, jr.key(1))).T
    print("90% interval of kappa_p:", np.quantile(np.exp(log_speeds), [0.05, 0.95]).round(2))
    print("90% interval of theta_p:", np.quantile(percents / 100, [0.05, 0.95]).round(3))
