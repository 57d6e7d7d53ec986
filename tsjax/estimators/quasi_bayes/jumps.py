"""Reversible jumps between a model and the same with some coordinates tied to others.

See Green, "Reversible Jump Markov Chain Monte Carlo Computation and Bayesian Model Determination".
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from tsjax._numerics.staging import compiled, xp

_Vector = Float[Array, " n"]


class Jump(eqx.Module):
    """Ties `x[followers]` to `leaders(x)`, which must not depend on them, and frees them again.

    A split draws the gap between the two from a Gaussian, and moves the other coordinates along
    their regression on it; a merge undoes that. The move is a shear, so its Jacobian is one. Were
    the posterior normal, every jump would be accepted as often as the odds allow.

    Args:
        x, cov: a normal approximation to the posterior without the tie.
        probability: of the tie, before the data.
    """

    followers: Int[np.ndarray, " gaps"]
    leaders: Callable[[_Vector], Float[Array, " gaps"]]
    log_odds: Float[np.ndarray, ""]
    slopes: Float[np.ndarray, "gaps n"]  # of the gap
    regression: Float[np.ndarray, "n gaps"]
    mean: Float[np.ndarray, " gaps"]
    root: Float[np.ndarray, "gaps gaps"]

    def __init__(
        self,
        followers: Int[np.ndarray, " gaps"],
        leaders: Callable[[_Vector], Float[Array, " gaps"]],
        x: Float[np.ndarray, " n"],
        cov: Float[np.ndarray, "n n"],
        probability: float,
    ) -> None:
        self.followers, self.leaders = followers, leaders
        self.log_odds = np.array(np.log(probability / (1 - probability)))
        jacobian, led = _linearise(leaders, x)
        self.mean, self.slopes = x[followers] - led, np.eye(len(x))[followers] - jacobian
        gap_cov = self.slopes @ cov @ self.slopes.T
        self.root = xp.linalg.cholesky(gap_cov)
        self.regression = xp.linalg.solve(gap_cov, self.slopes @ cov).T

    def local(self) -> "Jump":
        """With gaps drawn around zero, for a chain that may be anywhere."""
        return eqx.tree_at(lambda jump: jump.mean, self, 0 * self.mean)

    def holds(self, x: _Vector) -> Bool[Array, ""]:
        return jnp.all(x[self.followers] == self.leaders(x))

    def tie(self, x: _Vector, tied: ArrayLike = True, gap: ArrayLike = 0.0) -> _Vector:
        return jnp.where(tied, x.at[self.followers].set(self.leaders(x) + gap), x)

    def along(self, step: _Vector, tied: Bool[Array, ""]) -> _Vector:
        """If tied, what is left of a step of the free model once the gap is held."""
        return step - tied * (self.regression @ (self.slopes @ step))

    def propose(
        self, key: PRNGKeyArray, x: _Vector, tied: Bool[Array, ""]
    ) -> tuple[_Vector, Float[Array, ""]]:
        """A point in the other model, and the log acceptance ratio less that of the densities."""
        drawn = self.mean + self.root @ jr.normal(key, self.mean.shape)
        gap, sign = jnp.where(tied, drawn, x[self.followers] - self.leaders(x)), 2.0 * tied - 1
        white = jax.scipy.linalg.solve_triangular(self.root, gap - self.mean, lower=True)
        log_proposal = jnp.sum(jax.scipy.stats.norm.logpdf(white) - jnp.log(jnp.diag(self.root)))
        moved = self.tie(x + sign * (self.regression @ gap), gap=tied * gap)
        return moved, -sign * (self.log_odds + log_proposal)


@compiled
def _linearise(leaders: Callable[[_Vector], Array], x: ArrayLike) -> tuple[Array, Array]:
    return jax.jacfwd(lambda x: (leaders(x),) * 2, has_aux=True)(x)
