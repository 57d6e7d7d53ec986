"""The distribution of measurement errors."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from tsjax._numerics.autodiff import as_floats, is_traced
from tsjax.errors import InputError


class Noise(eqx.Module):
    """Measurement errors that take more than `noise_sd` to describe. It is given in place of that.

    Args:
        sd: of the yields' errors, in decimals; one number, or one for each maturity.
        rho: their autocorrelation from one date to the next. Each maturity's error is then a
            stationary AR(1), which runs on through gaps.
        series: standard deviations for series of the panel's blocks, by label, in place of the
            blocks' own.
    """

    sd: Any
    rho: Any = None
    series: Mapping[str, Any] = eqx.field(default_factory=dict)


NoiseLike = ArrayLike | Noise


def as_noise(noise: NoiseLike) -> Noise:
    """With float arrays, so that other values compile nothing."""
    if not isinstance(noise, Noise):
        return Noise(as_floats(noise))
    series = {label: as_floats(sd) for label, sd in noise.series.items()}
    return Noise(as_floats(noise.sd), None if noise.rho is None else as_floats(noise.rho), series)


def sd_of(noise: NoiseLike) -> Any:
    """Of the yields' errors."""
    return noise.sd if isinstance(noise, Noise) else noise


def with_sd(noise: NoiseLike | None, sd: Any) -> Any:
    """The same noise, but for the yields' standard deviation."""
    return Noise(sd, noise.rho, noise.series) if isinstance(noise, Noise) else sd


def persists(noise: NoiseLike | None) -> bool:
    return isinstance(noise, Noise) and noise.rho is not None


def check_noise(noise: NoiseLike, *, zero: bool = False) -> None:
    """Of whatever in it is concrete. A simulation allows `zero`."""
    whole = noise if isinstance(noise, Noise) else Noise(noise)
    for sd in filter(lambda sd: not is_traced(sd), (whole.sd, *whole.series.values())):
        values = np.asarray(sd, float)
        if not np.all(np.isfinite(values) & ((values > 0) | zero & (values == 0))):
            wanted = "zero or positive" if zero else "a positive number"
            raise InputError(f"noise_sd must be {wanted}, not {sd}.")
    rho = 0.0 if whole.rho is None or is_traced(whole.rho) else whole.rho
    if np.ndim(rho) or not abs(rho) < 1:
        raise InputError(f"rho must be one number between -1 and 1, not {rho}.")


def noise_by_maturity(noise_sd: ArrayLike, maturities: int) -> Float[Array, " maturities"]:
    """One standard deviation for each maturity, from that or from a single number."""
    sd = as_floats(noise_sd)
    if sd.shape not in ((), (1,), (maturities,)):
        raise InputError(
            f"noise_sd has shape {sd.shape}. Give one number, or one for each of the "
            f"{maturities} maturities."
        )
    return jnp.broadcast_to(sd, (maturities,))


def autoregressive(shocks: Float[Array, "dates n"], rho: ArrayLike) -> Float[Array, "dates n"]:
    """Stationary series of unit variance, from independent normal numbers."""

    def step(before: Array, shock: Array) -> tuple[Array, Array]:
        return (rho * before + jnp.sqrt(1 - rho**2) * shock,) * 2

    return jnp.vstack([shocks[0], jax.lax.scan(step, shocks[0], shocks[1:])[1]])
