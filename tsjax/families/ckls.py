"""The family of level-effect models."""

from collections.abc import Iterator

import equinox as eqx
import numpy as np
from jaxtyping import Array

from tsjax.data import Panel
from tsjax.errors import InputError
from tsjax.families.base import AbstractFamily, Values, is_of_noise, slow_to_fast
from tsjax.families.independent import CIRFamily
from tsjax.families.parameters import TINY, Parameter, resolve
from tsjax.models.ckls import CKLS

LEAST_SIGMA = 1e-4

_BY_FACTOR = ("kappa", "theta", "sigma", "lam", "gamma")


class CKLSFamily(AbstractFamily):
    """`CKLS` models, with the constructor's parameters. Factors run from slow to fast under Q.

    With `fix(gamma=0.5)` they are square-root factors.

    Args:
        factors, noise, restrictions: as for `AbstractFamily`.
        correlated: add `rho`, the correlation of the shocks to exactly two factors.
    """

    factors: int = eqx.field(default=1, static=True)
    correlated: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.correlated and self.factors != 2:
            raise InputError(
                f"Only two CKLS factors can be correlated, not {self.factors}. For more, use an "
                "affine model."
            )

    @property
    def name(self) -> str:
        kind = "correlated CKLS" if self.correlated else "CKLS"
        return kind if self.factors == 1 else f"{self.factors}-factor {kind}"

    @property
    def starts(self) -> int:
        return 3 * self.factors

    def parameters(self) -> tuple[Parameter, ...]:
        shape = (self.factors,)
        return (
            Parameter("kappa", shape, lower=TINY),
            Parameter("theta", shape, lower=TINY, scale=0.05),
            Parameter("sigma", shape, lower=LEAST_SIGMA),
            Parameter("lam", shape),
            Parameter("gamma", shape, lower=0, upper=2),
            *([Parameter("rho", lower=-0.99, upper=0.99)] if self.correlated else []),
        )

    def build(self, values: Values) -> CKLS:
        return CKLS(**{p.name: values[p.name] for p in self.parameters()})

    def derived(self, values: Values) -> dict[str, Array]:
        kappa, theta, sigma, lam, gamma = (values[name] for name in _BY_FACTOR)
        return {"kappa_q": kappa + lam, "volatility": sigma * theta**gamma}

    def guesses(self, panel: Panel, rng: np.random.Generator) -> Iterator[Values]:
        """Square-root guesses, with another power that leaves the volatility at the mean alone."""
        for cir in CIRFamily(self.factors).guesses(panel, rng):
            theta, gamma = cir["theta_p"], self._allowed(rng.uniform(0.4, 1.1, self.factors))
            kappa = cir["b_q"] / theta
            yield {
                "kappa": kappa,
                "theta": theta,
                "sigma": cir["sigma"] * theta ** (0.5 - gamma),
                "lam": cir["kappa_q"] - kappa,
                "gamma": gamma,
                **({"rho": np.zeros(())} if self.correlated else {}),
            }

    def example(self) -> Values:
        kappa = np.geomspace(0.3, 2.0, self.factors)
        return {
            "kappa": kappa,
            "theta": np.full(self.factors, 0.05 / self.factors),
            "sigma": 0.25 * (kappa / kappa[0]) ** 0.4,
            "lam": np.full(self.factors, -0.1),
            "gamma": np.ones(self.factors),
            **({"rho": np.array(-0.3)} if self.correlated else {}),
        }

    def relabel(self, values: Values) -> Values:
        order = slow_to_fast(values["kappa"] + values["lam"], values["kappa"], values["sigma"])
        return {**values, **{name: values[name][order] for name in _BY_FACTOR}}

    def _allowed(self, gamma: np.ndarray) -> np.ndarray:
        """`gamma` as the restrictions will leave it, since `sigma` has to go with it."""
        known = [r for r in self.restrictions if not is_of_noise(r)]
        entries = resolve(self.parameters(), self.derived_shapes(), known)
        powers = [e for e in entries if e.name.startswith("gamma")]
        drawn = {e.name: np.clip(g, e.lower, e.upper) for e, g in zip(powers, gamma, strict=True)}
        ends = [e.target or e for e in powers]
        return np.array([e.value if e.status == "fixed" else drawn.get(e.name, 0.5) for e in ends])
