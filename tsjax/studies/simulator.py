"""The panels of a study. Each depends only on the seed and its index."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from tsjax._numerics.staging import compiled, seed_of
from tsjax.data import Panel
from tsjax.errors import InputError
from tsjax.estimators.problem import with_yields
from tsjax.measurement.noise import sd_of
from tsjax.measurement.simulation import simulate_like
from tsjax.models import AbstractModel

Draw = Callable[[PRNGKeyArray], Float[Array, "dates maturities"]]


def replication_key(seed: ArrayLike, index: ArrayLike) -> PRNGKeyArray:
    return jr.fold_in(jr.key(seed), index)


class Simulator(eqx.Module):
    """Panels with the dates, maturities, gaps and blocks of `template`."""

    model: AbstractModel
    noise: Any  # with a standard deviation for each maturity
    template: Panel
    seed: np.ndarray
    draw: Draw | None = None

    @property
    def noise_sd(self) -> Float[np.ndarray, " maturities"]:
        return sd_of(self.noise)

    def panel(self, index: int) -> Panel:
        panel = _drawn(self, np.array(index))
        if np.isinf(panel.yields).any() and self.draw is None:
            raise InputError(
                "The simulated yields are not finite. Use shorter maturities, or a true model with "
                "more mean reversion."
            )
        return with_yields(panel, panel.yields)

    def __call__(self, index: Array) -> Panel:
        """`panel`, traced. Yields that it would refuse are infinite, and so not taken for gaps."""
        return _drawn(self, index)

    def fit_seed(self, index: int) -> int:
        return seed_of(int(self.seed), index)


@compiled
def _drawn(simulator: Simulator, index: np.ndarray) -> Panel:
    key, panel = replication_key(simulator.seed, index), simulator.template
    gaps = jnp.isnan(panel.yields)
    if simulator.draw is None:
        panel, _ = simulate_like(simulator.model, simulator.noise, panel, key)
        yields = jnp.where(jnp.isnan(panel.yields), jnp.inf, panel.yields)
    else:
        yields = simulator.draw(key)
        if getattr(yields, "shape", None) != gaps.shape:
            raise InputError(
                f"draw must return an array of shape {gaps.shape}, the observations by "
                f"the maturities, not {getattr(yields, 'shape', type(yields).__name__)}."
            )
    return with_yields(panel, jnp.where(gaps, jnp.nan, yields))
