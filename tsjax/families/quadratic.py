"""The maximal quadratic family, and its Gaussian special case."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from tsjax.data import Panel
from tsjax.errors import InputError
from tsjax.families.base import AbstractFamily, Values
from tsjax.families.guesses import sketches
from tsjax.families.parameters import Parameter
from tsjax.models.quadratic import Quadratic, require_whole_periods

_USUAL_PERIOD = 1 / 12


class QuadraticFamily(AbstractFamily):
    """Quadratic models in the normalisation of Ahn, Dittmar and Gallant. Parameters are per period.

    `phi` is lower triangular, `sigma` is diagonal, `psi` has a unit diagonal, and `alpha` is the
    least short rate. Any factor's sign can be flipped without changing the model, so the search
    leaves `mu` free, and estimates are reported with `mu >= 0` and the slowest factor first.

    Args:
        lower_bound: the least that the bound `alpha / dt` may be, in decimals a year. By default
            zero or, if the panel has negative yields, twice the lowest.
        gaussian: the special case `r = alpha + sum(x)`, with `mu = 0`.
        dt: the model's period in years; by default the panel's step.
    """

    factors: int = eqx.field(default=2, static=True)
    lower_bound: float | None = eqx.field(default=None, static=True, kw_only=True)
    gaussian: bool = eqx.field(default=False, static=True, kw_only=True)
    dt: float | None = eqx.field(default=None, static=True, kw_only=True)
    # Where the posterior of `mu` spans zero, flipping each draw would tear one mode in two.
    relabels_draws: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if self.dt is not None and not 0 < self.dt < np.inf:
            raise InputError(f"dt is the period in years and must be positive, not {self.dt}.")
        if self.lower_bound is not None and self.gaussian:
            raise InputError("A Gaussian model has no lower bound. Leave lower_bound out.")
        if self.lower_bound is not None and not abs(self.lower_bound) < 0.1:
            raise InputError(
                f"lower_bound is in decimals a year, such as -0.005, so {self.lower_bound} is "
                "too large."
            )

    @property
    def name(self) -> str:
        return f"{self.factors}-factor {'discrete-time Gaussian' if self.gaussian else 'quadratic'}"

    @property
    def starts(self) -> int:
        return 4 if self.gaussian else 6 * self.factors

    @property
    def period(self) -> float:
        return self.dt or _USUAL_PERIOD

    def for_panel(self, panel: Panel) -> Self:
        dt, bound = self.dt or float(panel.dt), self.lower_bound
        require_whole_periods(float(panel.dt), dt)
        if bound is None and not self.gaussian and not self.restricts("alpha"):
            bound = float(np.clip(2 * np.nanmin(panel.yields), -0.09, 0.0))
        return dataclasses.replace(self, dt=dt, lower_bound=bound)

    def parameters(self) -> tuple[Parameter, ...]:
        d, dt = self.factors, self.period
        size = self._size(0.05)  # of a factor
        shock = 0.2 * size * dt**0.5
        least = -np.inf if self.lower_bound is None else self.lower_bound * dt
        psi = Parameter("psi", (d, d), lower=-1.0, upper=1.0, mask=np.tri(d, k=-1))
        return (
            Parameter("phi", (d, d), scale=dt, mask=np.tri(d)),
            *([] if self.gaussian else [Parameter("mu", (d,), scale=2 * size)]),
            Parameter("sigma", (d,), lower=1e-5 * shock, scale=shock),
            Parameter("f0", (d,), scale=5 * dt**0.5),
            Parameter("f1", (d, d), scale=dt / shock),
            Parameter("alpha", lower=least, scale=(0.2 if self.gaussian else 0.02) * dt),
            *([psi] if d > 1 and not self.gaussian else []),
        )

    def build(self, values: Values) -> Quadratic:
        d = self.factors
        below = values.get("psi", np.zeros((d, d)))
        return Quadratic(
            phi=values["phi"],
            mu=values.get("mu", np.zeros(d)),
            sigma=values["sigma"] * np.eye(d),
            f0=values["f0"],
            f1=values["f1"],
            alpha=values["alpha"],
            psi=below + below.T + np.eye(d) * (not self.gaussian),
            dt=self.period,
            beta=np.full(d, float(self.gaussian)),
        )

    def derived(self, values: Values) -> dict[str, Array]:
        return {} if self.gaussian else {"lower_bound": jnp.asarray(values["alpha"]) / self.period}

    def relabel(self, values: Values) -> Values:
        """Rotate the shocks so that the roots of `phi` rise, and flip signs so that `mu >= 0`."""
        d = self.factors
        sigma, phi = np.asarray(values["sigma"]), np.asarray(values["phi"])
        turn = np.eye(d)
        if np.any(np.diff(np.diag(phi)) < 0):
            roots, vectors = np.linalg.eig((phi * sigma / sigma[:, None]).T)
            turn = np.linalg.qr(vectors[:, np.argsort(roots.real)].real)[0].T
        below = np.asarray(values.get("psi", np.zeros((d, d))))
        psi = (turn * sigma) @ (below + below.T + np.eye(d)) @ (turn * sigma).T
        mu = turn @ (values.get("mu", np.zeros(d)) / sigma)
        scale = turn @ sigma if self.gaussian else np.copysign(np.diag(psi) ** 0.5, mu)
        change, turn = scale[:, None] * turn / sigma, np.sign(scale)[:, None] * turn
        inverse = np.linalg.inv(change)
        return self._own(
            phi=np.tril(change @ phi @ inverse),
            mu=scale * mu,
            sigma=np.abs(scale),
            f0=turn @ values["f0"],
            f1=turn @ values["f1"] @ inverse,
            alpha=values["alpha"],
            psi=np.tril(psi / np.outer(scale, scale), -1),
        )

    def guesses(self, panel: Panel, rng: np.random.Generator) -> Iterator[Values]:
        d, floor = self.factors, min(self.lower_bound or 0.0, float(np.nanmin(panel.yields)))
        for rough in sketches(panel, d, rng, tries=4 * d):
            level = max(float(np.nanmean(panel.yields)) - floor, 0.002)
            spread = np.sqrt(np.diag(rough.shock_cov).mean()) * rng.lognormal(-0.3, 0.4, d)
            yield self._cascade(
                roots=rough.roots,
                links=rng.uniform(0.0, 1.2, d - 1),
                overlap=rng.uniform(-0.9, 0.9) / max(d - 1, 1),
                floor=floor,
                level=level,
                volatility=spread,
            )

    def example(self) -> Values:
        d = self.factors
        return self._cascade(
            roots=np.geomspace(0.05, 0.8, d) if d > 1 else np.array([0.15]),
            links=np.full(d - 1, 0.8),
            overlap=0.4,
            floor=(self.lower_bound or 0.0) + 0.002,
            level=0.05,
            volatility=np.linspace(0.008, 0.012, d),
        )

    def _cascade(
        self,
        roots: np.ndarray,
        links: np.ndarray,
        overlap: float,
        floor: float,
        level: float,
        volatility: np.ndarray,
    ) -> Values:
        """Each factor is pulled toward the one before it. Arguments are in decimals and years.

        At the mean under Q the short rate is `level` above `floor`. Under P it is a little lower,
        and every factor reverts a little faster.
        """
        d, dt = self.factors, self.period
        speed = -np.expm1(-roots * dt)
        phi = np.diag(speed) - np.diag(links * speed[1:], k=-1)
        psi = overlap + (1 - overlap) * np.eye(d)
        mu = np.full(d, self._size(level / psi.sum()))
        # How far the short rate, a year, moves with each factor.
        reach = 1 / dt if self.gaussian else 2 * (psi @ mu) / dt
        sigma = volatility * dt**0.5 / reach
        faster = 0.1 * dt * np.eye(d)
        gap = np.full(d, -0.2 * level * dt / d) if self.gaussian else -0.1 * mu
        centre = np.zeros(d) if self.gaussian else mu
        return self._own(
            phi=phi,
            mu=mu,
            sigma=sigma,
            f0=(phi @ gap + faster @ (centre + gap)) / sigma,
            f1=-faster / sigma[:, None],
            alpha=np.array((floor + level * self.gaussian) * dt),
            psi=np.tril(psi, -1),
        )

    def _size(self, rate: float) -> float:
        """The factor that alone gives this short rate."""
        return (rate * self.period) ** (1.0 if self.gaussian else 0.5)

    def _own(self, **values: np.ndarray) -> Values:
        return {p.name: values[p.name] for p in self.parameters()}
