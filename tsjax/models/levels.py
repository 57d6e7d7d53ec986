"""Non-negative factors whose volatility is a power of their level, and smooth paths of them.

Each step is lognormal, with the mean and variance of the diffusion's own. It is positive, and is
infinitely differentiable in the parameters at fixed normal shocks. Neither holds for an Euler step
with a reset at zero, nor the second for an exact non-central chi-square draw.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

_FLOOR = 1e-20  # keeps a factor with no inflow from underflowing to 0 / 0


def decayed(rate: Array, time: ArrayLike) -> Array:
    """The integral of `exp(-rate t)` up to `time`, with its limit at a rate of zero."""
    exponent = rate * time
    small = jnp.abs(exponent) < 1e-6
    safe = jnp.where(small, 1.0, exponent)
    return jnp.where(small, 1 - exponent / 2, -jnp.expm1(-safe) / safe) * time


def log_variance(mean: Array, variance: Array) -> Array:
    """The variance of the logarithm of a lognormal variable."""
    return jnp.log1p(variance / (mean + _FLOOR) ** 2) + _FLOOR


@jax.custom_jvp
def lognormal(mean: Array, variance: Array, shock: Array) -> Array:
    """The positive variable with this mean and variance that a standard normal `shock` gives."""
    spread = log_variance(mean, variance)
    return mean * jnp.exp(jnp.sqrt(spread) * shock - spread / 2)


@lognormal.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """With the slopes in closed form, a backward pass stores two numbers a step and not ten."""
    mean, variance, shock = primals
    spread = log_variance(mean, variance)
    sd, size = jnp.sqrt(spread), mean + _FLOOR
    growth = jnp.exp(sd * shock - spread / 2)
    by_variance = mean * growth * (shock / sd - 1) / (2 * (size**2 + variance))
    by_mean, value = growth - 2 * by_variance * variance / size, mean * growth
    return value, by_mean * tangents[0] + by_variance * tangents[1] + value * sd * tangents[2]


class LevelDynamics(eqx.Module):
    """`dx = (b - kappa x) dt + sigma x^gamma dW` for each factor, under one measure.

    `gamma` is None for square roots, which are cheaper. `rho` correlates two factors' shocks.
    """

    kappa: Float[Array, " d"]
    b: Float[Array, " d"]
    sigma: Float[Array, " d"]
    gamma: Float[Array, " d"] | None = None
    rho: Float[Array, ""] | None = None

    def drift(self, x: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
        return self.b - self.kappa * x

    def variances(self, x: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
        """Each factor's instantaneous variance, which is zero at and below zero."""
        if self.gamma is None:
            return self.sigma**2 * x
        power = jnp.exp(2 * self.gamma * jnp.log(jnp.where(x > 0, x, 1.0)))
        return jnp.where(x > 0, self.sigma**2 * power, 0.0)

    def moments(self, x: Float[Array, "*batch d"], dt: ArrayLike) -> tuple[Array, Array]:
        """Each factor's mean and variance `dt` years after `x`.

        The mean is exact. The variance is taken at the average of the expected path, with the
        weights that make it exact for square roots.
        """
        kept, once = jnp.exp(-self.kappa * dt), decayed(self.kappa, dt)
        twice = once * (1 + kept) / 2
        average = x * (kept * once / twice) + self.b * once**2 / (2 * twice)
        return kept * x + self.b * once, twice * self.variances(average)

    def stationary(self) -> tuple[Array, Array]:
        """Each factor's mean, and its variance with the volatility held at that mean.

        That variance is exact for square roots. With a higher power the true one may be infinite.
        """
        mean = self.b / self.kappa
        return mean, self.variances(mean) / (2 * self.kappa)

    def start(self, shock: Float[Array, " d"]) -> Float[Array, " d"]:
        """A draw with the `stationary` moments."""
        return lognormal(*self.stationary(), self._correlate(shock))

    def walk(
        self, x: Float[Array, " d"], shocks: Float[Array, "steps substeps d"], dt: ArrayLike
    ) -> Float[Array, "steps d"]:
        """The factors at times `dt, 2 dt, ...`."""
        steps, substeps, d = shocks.shape

        def advance(x: Array, shock: Array) -> tuple[Array, Array]:
            return (lognormal(*self.moments(x, dt / substeps), shock),) * 2

        _, path = jax.lax.scan(advance, x, self._correlate(shocks).reshape(steps * substeps, d))
        return path[substeps - 1 :: substeps]

    def _correlate(self, shocks: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
        if self.rho is None:
            return shocks
        first, second = shocks[..., 0], shocks[..., 1]
        return jnp.stack([first, self.rho * first + jnp.sqrt(1 - self.rho**2) * second], axis=-1)
