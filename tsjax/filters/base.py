"""What every filter provides."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from tsjax._numerics.linalg import congruence, matvec
from tsjax.data import Panel
from tsjax.errors import InputError
from tsjax.measurement.noise import noise_by_maturity
from tsjax.measurement.system import Bound, extras
from tsjax.models import AbstractModel

Key = PRNGKeyArray | None  # only filters that draw random numbers need one
Build = Callable[[Array], tuple[AbstractModel, Any]]  # from parameters to a model and its noise


class States(NamedTuple):
    """The estimated factors at each date, and their covariance.

    Attributes:
        mean, cov: in the model's own units, with a date along the first axis.
    """

    mean: Float[Array, "dates factors"]
    cov: Float[Array, "dates factors factors"]


def smoothed(state: States, predicted: States, later: States, gain: Array) -> States:
    """Rauch, Tung and Striebel's step back, from the next date's prediction and its revision."""
    mean = state.mean + matvec(gain, later.mean - predicted.mean)
    return States(mean, state.cov + congruence(gain, later.cov - predicted.cov))


class Observations(NamedTuple):
    """Yields and their noise, by date. A missing yield is a zero with no `inverse_sd`."""

    yields: Float[Array, "*dates maturities"]
    inverse_sd: Float[Array, "*dates maturities"]  # one over the noise's standard deviation
    constant: Float[Array, "*dates"]  # the log density of errors that are all zero
    floor: Float[Array, "*dates"] | None = None  # as in `Bound`

    @classmethod
    def of(cls, panel: Panel, noise_sd: ArrayLike) -> "Observations":
        """Of its yields alone."""
        return cls._of(panel.yields, noise_by_maturity(noise_sd, len(panel.maturities)))

    @classmethod
    def of_system(cls, system: Bound) -> "Observations":
        return cls._of(system.values, system.sd)._replace(floor=system.floors)

    @classmethod
    def _of(cls, values: Array, sd: Array) -> "Observations":
        seen = ~jnp.isnan(values)
        constant = -jnp.sum(jnp.where(seen, jnp.log(sd) + np.log(2 * np.pi) / 2, 0.0), axis=1)
        return cls(jnp.where(seen, values, 0.0), jnp.where(seen, 1 / sd, 0.0), constant)

    def log_density(self, fitted: Float[Array, " maturities"]) -> Float[Array, ""]:
        """Of one date's yields, when the model's are `fitted`."""
        return self.constant - 0.5 * jnp.sum((self.inverse_sd * (self.yields - fitted)) ** 2)


class AbstractFilter(eqx.Module):
    """A way to integrate out the factors. Yields are the model's plus independent normal noise.

    Every method works under `jit` and `vmap`.
    """

    draws_particles: ClassVar[bool] = False  # if so, its likelihood is an estimate, and not smooth
    _reads_blocks: ClassVar[bool] = False  # and a dated lower bound, by way of `bind`
    _reads_persistence: ClassVar[bool] = False

    def check_model(self, model: AbstractModel) -> None:
        """Raise `InputError` if the filter is not for models of this kind."""

    @abc.abstractmethod
    def log_densities(
        self, model: AbstractModel, panel: Panel, noise_sd: Any, key: Key = None
    ) -> Float[Array, " dates"]:
        """Split the log-likelihood by date.

        Args:
            model, panel: the model and the yields, in decimals.
            noise_sd: of measurement error, in decimals: one number, or one for each maturity.
                tsjax's own filters also take a `Noise`.
            key: for a filter that draws random numbers.

        Returns:
            The log density of each date's yields given the earlier ones; NaN for a bad model.
        """

    @abc.abstractmethod
    def states(
        self, model: AbstractModel, panel: Panel, noise_sd: Any, key: Key = None
    ) -> tuple[States, States]:
        """Estimate the factors.

        Args:
            model, panel, noise_sd, key: as for `log_densities`.

        Returns:
            The filtered factors, given yields up to each date, and the smoothed, given all.
        """

    def log_likelihood(
        self, model: AbstractModel, panel: Panel, noise_sd: Any, key: Key = None
    ) -> Float[Array, ""]:
        """The log density of the panel. A filter may override it with a faster reverse mode.

        Args:
            model, panel, noise_sd, key: as for `log_densities`.

        Returns:
            The sum of `log_densities`.
        """
        return jnp.sum(self.log_densities(model, panel, noise_sd, key))

    def check(self, panel: Panel) -> None:
        """Raise `InputError` if the filter does not suit the panel.

        Args:
            panel: the one about to be fitted.
        """

    def cautions(self, model: AbstractModel, panel: Panel) -> list[str]:
        """Look for reasons to doubt this filter's likelihood.

        Args:
            model, panel: a fitted model, and its data.

        Returns:
            Sentences for the fit's `warnings`; by default none.
        """
        return []

    def _check_extras(self, panel: Panel, persistent: bool) -> None:
        """Refuse what it would otherwise leave out in silence, as a user's densities might."""
        ours = type(self).log_densities.__module__.startswith("tsjax.")
        if (unread := extras(panel)) and not (ours and self._reads_blocks):
            raise InputError(
                f"{type(self).__name__} reads only yields, and this panel has {unread} too. Use "
                "the model's usual filter."
            )
        if persistent and not (ours and self._reads_persistence):
            raise InputError(
                f"{type(self).__name__} takes errors to be independent. AR(1) errors need the "
                "Kalman filter as it is, and so an affine model."
            )

    def _scores(self, build: Build, x: Any, panel: Panel) -> Float[Array, "dates free"]:
        """The Jacobian of `log_densities`."""

        def log_densities(x: Array) -> Array:
            model, noise_sd = build(x)
            return self.log_densities(model, panel, noise_sd)

        return jax.jacfwd(log_densities)(x)

    def _batching(self, model: AbstractModel) -> dict[str, Any]:
        """How a CPU is to run a batch of likelihoods, as options of `routed`."""
        return {}
