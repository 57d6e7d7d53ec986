"""The Gaussian family in the form that the ACM regressions estimate."""

import itertools
from collections.abc import Iterator

import equinox as eqx
import numpy as np

from tsjax.data import Panel
from tsjax.families.base import AbstractFamily, Values
from tsjax.families.parameters import Parameter
from tsjax.models.discrete import DiscreteGaussian


class ComponentFamily(AbstractFamily):
    """`DiscreteGaussian` models whose factors are the curve's principal components.

    `ACM` puts this in place of a `GaussianFamily`. Only observed factors identify its parameters,
    so it is for no other estimator.
    """

    factors: int = eqx.field(default=5, static=True)
    dt: float = eqx.field(default=1 / 12, static=True)
    periods: int = eqx.field(default=120, static=True)

    @property
    def name(self) -> str:
        return f"{self.factors}-factor Gaussian"

    def factor_names(self) -> list[str]:
        return [f"PC{i + 1}" for i in range(self.factors)]

    def parameters(self) -> tuple[Parameter, ...]:
        d = self.factors
        return (
            Parameter("mu", (d,)),
            Parameter("phi", (d, d)),
            Parameter("sigma", (d, d), mask=np.tri(d)),
            Parameter("lambda0", (d,)),
            Parameter("lambda1", (d, d)),
            Parameter("delta0", scale=0.05),
            Parameter("delta1", (d,), scale=0.05),
            Parameter("return_sd", scale=0.002),
        )

    def build(self, values: Values) -> DiscreteGaussian:
        own = {p.name: values[p.name] for p in self.parameters()}
        return DiscreteGaussian(**own, dt=self.dt, periods=self.periods)

    def derived_shapes(self) -> dict[str, tuple[int, ...]]:
        return {}  # without tracing, which takes longer than the regressions

    def guesses(self, panel: Panel, rng: np.random.Generator) -> Iterator[Values]:
        return itertools.repeat(self.example())

    def example(self) -> Values:
        d = self.factors
        speeds = np.geomspace(0.05, 1.5, d)
        roots = np.exp(-(speeds + 0.15) * self.dt)
        return {
            "mu": np.zeros(d),
            "phi": np.diag(roots),
            "sigma": np.diag(np.sqrt(1 - roots**2)),
            "lambda0": np.full(d, -0.1 * self.dt),
            "lambda1": np.diag(roots - np.exp(-speeds * self.dt)),
            "delta0": np.array(0.04),
            "delta1": np.geomspace(0.015, 0.007, d),
            "return_sd": np.array(0.0),
        }
