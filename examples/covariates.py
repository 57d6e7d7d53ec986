"""A network that maps each market's covariates to its prices of risk, trained by likelihood.

    python examples/covariates.py        (needs optax)

The markets share one Vasicek model under Q, which is learnt at the same time.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax

import tsjax

MATURITIES, DATES, DT, NOISE = np.array([0.25, 2, 10]), 80, 0.25, 1e-3


def vasicek(kappa, theta, sigma, price):
    """Under P the drift is higher by `sigma` times the price of risk."""
    theta_p = theta + sigma * price / kappa
    return tsjax.Affine.vasicek(kappa=kappa, theta=theta, sigma=sigma, theta_p=theta_p)


def true_price(covariates):
    return -0.3 + 0.4 * jnp.tanh(2 * covariates[0]) - 0.3 * covariates[1] ** 2


def simulate_market(key):
    covariate_key, panel_key = jr.split(key)
    covariates = jr.uniform(covariate_key, (2,), minval=-1)
    model = vasicek(0.3, 0.06, 0.012, true_price(covariates))
    return covariates, tsjax.simulate(model, DATES, MATURITIES, DT, NOISE, key=panel_key)[0]


class Markets(eqx.Module):
    network: eqx.nn.MLP
    logs: jax.Array  # of kappa, theta and sigma

    def __call__(self, covariates):
        return vasicek(*jnp.exp(self.logs), self.network(covariates))


def loss(markets, covariates, panels):
    def loglik(covariates, panel):
        return tsjax.loglik(markets(covariates), panel, NOISE)

    return -jax.vmap(loglik)(covariates, panels).mean()


def train(covariates, panels, key, steps=400):
    network = eqx.nn.MLP(2, "scalar", width_size=8, depth=1, activation=jnp.tanh, key=key)
    markets = Markets(network, jnp.log(np.array([0.5, 0.05, 0.02])))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, steps), b2=0.9)
    state = optimiser.init(eqx.filter(markets, eqx.is_array))

    @eqx.filter_jit
    def step(markets, state):
        updates, state = optimiser.update(eqx.filter_grad(loss)(markets, covariates, panels), state)
        return eqx.apply_updates(markets, updates), state

    for _ in range(steps):
        markets, state = step(markets, state)
    return markets


if __name__ == "__main__":
    markets = train(*tsjax.studies.replicate(simulate_market, 200), jr.key(1))
    print("kappa, theta, sigma:", np.exp(markets.logs).round(4))
    for covariates in np.array([[-0.8, 0.0], [0.0, 0.8], [0.8, 0.0]]):
        learnt, true = markets.network(covariates), true_price(covariates)
        print(f"Price of risk at {covariates}: {learnt:.2f}, against a true {true:.2f}")
