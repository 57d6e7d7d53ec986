"""What every model provides."""

import abc

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray


class AbstractModel(eqx.Module):
    """One point in parameter space: it prices bonds and simulates its factors."""

    @property
    @abc.abstractmethod
    def factors(self) -> int:
        """The number of factors."""

    @abc.abstractmethod
    def yields(self, x: ArrayLike, maturities: ArrayLike) -> Float[Array, "*batch maturities"]:
        """Continuously compounded zero yields, in decimals, when the factors are `x`."""

    @abc.abstractmethod
    def simulate(
        self, key: PRNGKeyArray, steps: int, dt: ArrayLike, x0: ArrayLike | None = None
    ) -> Float[Array, "steps factors"]:
        """The factors at times `dt, 2 dt, ...` under P, from `x0` or the stationary law."""

    @abc.abstractmethod
    def check(self, *, stationary: bool = False) -> None:
        """Raise `InputError` if the model is ill defined or, if asked, is not stationary."""
