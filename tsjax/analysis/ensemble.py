"""Stacks of equally likely models, such as a sampler's draws."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from tsjax.data import Panel
from tsjax.filters import AbstractFilter, States, usual_filter
from tsjax.models import AbstractModel


def each(fn: Callable[..., PyTree], *stacks: PyTree) -> PyTree:
    """`fn` of one member of the stacks at a time, in a compiled loop."""
    arrays, static = eqx.partition(stacks, eqx.is_array)
    return jax.lax.map(lambda one: fn(*eqx.combine(one, static)), arrays)


def pick(stack: PyTree, members: int | slice | np.ndarray) -> PyTree:
    return jax.tree.map(lambda a: np.asarray(a)[members, ...] if eqx.is_array(a) else a, stack)


def stack_of_one(tree: PyTree) -> PyTree:
    """With a first axis of length one on every array, as an `Ensemble` of one model has."""
    return jax.tree.map(lambda a: np.asarray(a)[None] if eqx.is_array(a) else a, tree)


class Ensemble(NamedTuple):
    """Equally likely models and their filtered factors. Each array's first axis is the model."""

    models: AbstractModel
    noise_sds: Float[Array, "models *maturities"]
    filtered: States

    @staticmethod
    @eqx.filter_jit
    def of(
        models: AbstractModel,
        noise_sds: ArrayLike,
        panel: Panel,
        filter: AbstractFilter | None = None,
    ) -> "Ensemble":
        def filtered(model: AbstractModel, noise_sd: Array) -> States:
            return (filter or usual_filter(model)).states(model, panel, noise_sd)[0]

        return Ensemble(models, jnp.asarray(noise_sds), each(filtered, models, noise_sds))

    def on(self, row: int | slice) -> "Ensemble":
        """With the factors of one date only, or of some."""
        return self._replace(filtered=States(*(moment[:, row] for moment in self.filtered)))
