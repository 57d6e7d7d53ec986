"""A random walk that learns its own covariance and step size during warm-up.

See Andrieu and Thoms, "A Tutorial on Adaptive MCMC", Algorithm 4.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from tsjax.inference.chains import AbstractKernel, Record

_Vector = Float[Array, " n"]


class Tuning(NamedTuple):
    """A normal proposal, `exp(log_step) * root @ z`, and the chain's moments so far."""

    mean: _Vector
    cov: Float[Array, "n n"]
    root: Float[Array, "n n"]
    log_step: Float[Array, ""]

    @classmethod
    def start(cls, x: _Vector, cov: Float[ArrayLike, "n n"]) -> Self:
        cov = jnp.asarray(cov)
        return cls(x, cov, jnp.linalg.cholesky(cov), jnp.log(2.38 / jnp.sqrt(len(x))))

    def draw(self, key: PRNGKeyArray) -> _Vector:
        """A step of the walk."""
        return jnp.exp(self.log_step) * (self.root @ jr.normal(key, self.mean.shape))

    def learn(
        self,
        x: _Vector,
        acceptance: Float[Array, ""],
        iteration: Int[Array, ""],
        warmup: ArrayLike,
        target: float = 0.234,
    ) -> "Tuning":
        """Take in a draw and its chance of acceptance. After `warmup` nothing changes."""

        def adapt() -> Tuning:
            # Weights grow with the iteration, so the way in from the start is forgotten. The
            # first guess counts as much as a random walk learns from `20 n^2` draws.
            gain, gap = 2 / (iteration + 20 * len(x) ** 2 + 2), x - self.mean
            cov = self.cov + gain * (jnp.outer(gap, gap) - self.cov)
            root = jnp.linalg.cholesky(cov)
            root = jnp.where(jnp.isfinite(root).all(), root, self.root)
            log_step = self.log_step + (acceptance - target) / (iteration + 1) ** 0.6
            return Tuning(self.mean + gain * gap, cov, root, log_step)

        return jax.lax.cond(iteration < warmup, adapt, lambda: self)


class AdaptiveMetropolis(AbstractKernel):
    """BlackJAX's random walk with a `Tuning`. It records "x", "log_density" and "acceptance".

    Args:
        log_density: best an Equinox module or `jax.tree_util.Partial`, so that new data compile
            nothing and a checkpoint can tell one run from another.
        cov: a first guess at the target's covariance.
    """

    log_density: Callable[[_Vector], Float[Array, ""]]
    cov: Float[ArrayLike, "n n"]
    warmup: ArrayLike

    def init(self, key: PRNGKeyArray, x: _Vector) -> tuple[Any, Tuning]:
        from blackjax.mcmc import random_walk

        return random_walk.init(x, self.log_density), Tuning.start(x, self.cov)

    def step(
        self, key: PRNGKeyArray, state: tuple[Any, Tuning], iteration: Int[Array, ""]
    ) -> tuple[tuple[Any, Tuning], Record]:
        from blackjax.mcmc import random_walk

        walk, tuning = state
        walk, info = random_walk.build_additive_step()(
            key, walk, self.log_density, lambda key, _: tuning.draw(key)
        )
        x, acceptance = walk.position, info.acceptance_rate
        record = {"x": x, "log_density": walk.logdensity, "acceptance": acceptance}
        return (walk, tuning.learn(x, acceptance, iteration, self.warmup)), record
