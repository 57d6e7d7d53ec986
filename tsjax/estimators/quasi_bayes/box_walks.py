"""Random walks on a density that is cut to a box, with or without reversible jumps."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from tsjax.estimators.quasi_bayes.jumps import Jump
from tsjax.mcmc.chains import AbstractKernel, Record
from tsjax.mcmc.metropolis import Tuning

_Vector = Float[Array, " n"]
_Scalar = Float[Array, ""]

_JUMP_RATE = 0.9


class Boxed(eqx.Module):
    """`log_likelihood` with a uniform prior on a box, over the coordinates that are not tied."""

    log_likelihood: Callable[[_Vector], _Scalar]
    lower: Float[np.ndarray, " n"]
    upper: Float[np.ndarray, " n"]
    jump: Jump | None = None

    def __call__(self, x: _Vector, tied: ArrayLike = False) -> _Scalar:
        inside = (self.lower <= x) & (x <= self.upper)
        log_prior = jnp.where(inside, -jnp.log(self.upper - self.lower), -jnp.inf)
        if self.jump is not None:
            log_prior = jnp.where(tied, log_prior.at[self.jump.followers].set(0.0), log_prior)
        # Outside, the likelihood may be slow as well as useless.
        allowed = jnp.isfinite(log_prior).all()
        return jax.lax.cond(
            allowed, lambda: self.log_likelihood(x) + log_prior.sum(), lambda: -jnp.inf
        )

    def tie(self, x: _Vector, tied: Bool[Array, ""]) -> _Vector:
        return x if self.jump is None else self.jump.tie(x, tied)


class _State(NamedTuple):
    walk: Any  # BlackJAX's
    tied: Bool[Array, ""]
    tuning: Tuning | None


class _AbstractWalk(AbstractKernel):
    """A move within the current model, then most times an attempt to jump to the other."""

    target: eqx.AbstractVar[Boxed]

    @abc.abstractmethod
    def move(
        self, key: PRNGKeyArray, state: _State, iteration: Int[Array, ""]
    ) -> tuple[_State, _Scalar]:
        """The next state, and the chance that its proposal had of acceptance."""

    def init(self, key: PRNGKeyArray, x: _Vector) -> _State:
        from blackjax.mcmc import random_walk

        tied = jnp.array(False) if self.target.jump is None else self.target.jump.holds(x)
        return _State(random_walk.init(x, functools.partial(self.target, tied=tied)), tied, None)

    def step(
        self, key: PRNGKeyArray, state: _State, iteration: Int[Array, ""]
    ) -> tuple[_State, Record]:
        move_key, jump_key = jr.split(key)
        state, acceptance = self.move(move_key, state, iteration)
        if self.target.jump is not None:
            state = self._jump(jump_key, state, self.target.jump)
        x, log_density = state.walk
        return state, {"x": x, "lp": log_density, "acceptance": acceptance, "tied": state.tied}

    def _jump(self, key: PRNGKeyArray, state: _State, jump: Jump) -> _State:
        from blackjax.mcmc.proposal import static_binomial_sampling

        keys = jr.split(key, 3)
        x, log_ratio = jump.propose(keys[0], state.walk.position, state.tied)
        other = state.walk._replace(position=x, logdensity=self.target(x, ~state.tied))
        log_ratio += other.logdensity - state.walk.logdensity
        tried = jr.bernoulli(keys[1], _JUMP_RATE) & ~jnp.isnan(log_ratio)
        (walk, tied), _ = static_binomial_sampling(
            keys[2], jnp.where(tried, log_ratio, -jnp.inf), state[:2], (other, ~state.tied)
        )
        return _State(walk, tied, state.tuning)


class AdaptiveWalk(_AbstractWalk):
    """All coordinates at once, with a proposal that starts at `cov` and is tuned in warm-up."""

    target: Boxed
    cov: Float[np.ndarray, "n n"]
    warmup: ArrayLike

    def init(self, key: PRNGKeyArray, x: _Vector) -> _State:
        return super().init(key, x)._replace(tuning=Tuning.start(x, self.cov))

    def move(
        self, key: PRNGKeyArray, state: _State, iteration: Int[Array, ""]
    ) -> tuple[_State, _Scalar]:
        from blackjax.mcmc import random_walk

        (walk, tied, tuning), jump = state, self.target.jump
        assert tuning is not None

        def propose(key: PRNGKeyArray, x: _Vector) -> _Vector:
            step = tuning.draw(key)
            return x + step if jump is None else jump.tie(x + jump.along(step, tied), tied)

        log_density = functools.partial(self.target, tied=tied)
        walk, info = random_walk.build_rmh()(key, walk, log_density, propose)
        learned = tuning.learn(walk.position, info.acceptance_rate, iteration, self.warmup)
        return _State(walk, tied, learned), info.acceptance_rate


class BlockWalk(_AbstractWalk):
    """Each block in turn, with steps of 1% of each coordinate or, one time in ten, half that.

    Such steps are not symmetric, so the acceptance ratio has Hastings's term.

    Args:
        least: a floor under each coordinate's size, or one at zero would never move.
    """

    target: Boxed
    blocks: Bool[np.ndarray, "blocks n"]
    least: Float[np.ndarray, " n"]
    relative_step: float = 0.01

    def move(
        self, key: PRNGKeyArray, state: _State, iteration: Int[Array, ""]
    ) -> tuple[_State, _Scalar]:
        from blackjax.mcmc import random_walk

        tied, jump = state.tied, self.target.jump
        blocks = jnp.asarray(self.blocks)
        if jump is not None:
            blocks = jnp.where(tied, blocks.at[:, jump.followers].set(False), blocks)

        def update(walk: Any, inputs: tuple[PRNGKeyArray, Array]) -> tuple[Any, _Scalar]:
            (size_key, key), block = jr.split(inputs[0]), inputs[1]
            size = self.relative_step * jnp.where(jr.bernoulli(size_key, 0.1), 0.5, 1.0)

            def sd(x: _Vector) -> _Vector:
                return size * jnp.maximum(jnp.abs(x), self.least)

            def propose(key: PRNGKeyArray, x: _Vector) -> _Vector:
                return self.target.tie(x + block * sd(x) * jr.normal(key, x.shape), tied)

            def log_proposal(old: Any, new: Any) -> _Scalar:
                each = jax.scipy.stats.norm.logpdf(new.position, old.position, sd(old.position))
                return jnp.sum(each, where=block)

            log_density = functools.partial(self.target, tied=tied)
            walk, info = random_walk.build_rmh()(key, walk, log_density, propose, log_proposal)
            return walk, info.acceptance_rate

        walk, acceptance = jax.lax.scan(update, state.walk, (jr.split(key, len(blocks)), blocks))
        return state._replace(walk=walk), acceptance.mean()
