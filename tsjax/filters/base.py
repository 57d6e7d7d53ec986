"""What every filter provides."""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from tsjax.data import Panel
from tsjax.models import AbstractModel


class States(NamedTuple):
    """The estimated factors at each date, and their covariance."""

    mean: Float[Array, "dates factors"]
    cov: Float[Array, "dates factors factors"]


class AbstractFilter(eqx.Module):
    """A way to integrate out the factors. Yields are the model's plus independent normal noise.

    Every method works under `jit` and `vmap`. `key` is for filters that draw random numbers.
    """

    @abc.abstractmethod
    def log_densities(
        self,
        model: AbstractModel,
        panel: Panel,
        noise_sd: ArrayLike,
        key: PRNGKeyArray | None = None,
    ) -> Float[Array, " dates"]:
        """The log density of each date's yields given the earlier ones; NaN for a bad model."""

    @abc.abstractmethod
    def states(
        self,
        model: AbstractModel,
        panel: Panel,
        noise_sd: ArrayLike,
        key: PRNGKeyArray | None = None,
    ) -> tuple[States, States]:
        """The filtered factors, given yields up to each date, and the smoothed, given all."""
