"""The Vasicek and Cox-Ingersoll-Ross families: independent factors that sum to the short rate."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from tsjax._choices import RiskPrice
from tsjax._numerics.staging import xp
from tsjax.data import Panel
from tsjax.errors import require_choice
from tsjax.families.base import Values, slow_to_fast
from tsjax.families.guesses import AbstractGuessingFamily, Guesser, mean_reversion, sketcher
from tsjax.families.parameters import TINY, Parameter
from tsjax.models.affine import Affine, Structure, independent


class _AbstractIndependent(AbstractGuessingFamily):
    """Factors with drift `b - kappa x`, where `b = kappa theta`.

    Under Q the search is over `b_q`, which stays finite as `kappa_q` passes through zero. A
    restriction that names `theta_q` makes that the parameter instead.
    """

    factors: int = eqx.field(default=1, static=True)
    risk_price: RiskPrice = eqx.field(default="extended", static=True, kw_only=True)
    _structure: eqx.AbstractClassVar[Structure]

    def __check_init__(self) -> None:
        require_choice("risk_price", self.risk_price, ("extended", "complete"))

    @property
    def starts(self) -> int:
        if (self.factors, self.noise) == (1, "common"):
            return 2
        return min(4 * self.factors**2, 36) * (1 if self.noise == "common" else 2)

    def build(self, values: Values) -> Affine:
        """What is not a parameter under P is as under Q."""
        values = {name: v if np.ndim(v) else xp.reshape(v, 1) for name, v in values.items()}
        kappa_q, kappa_p = values["kappa_q"], values.get("kappa_p", values["kappa_q"])
        b_q: Any = kappa_q * values["theta_q"] if "theta_q" in values else values.get("b_q")
        b_p = kappa_p * values["theta_p"] if "theta_p" in values else b_q
        b_q = b_p if b_q is None else b_q
        return Affine(**independent(self._structure, kappa_q, b_q, kappa_p, b_p, values["sigma"]))

    def derived(self, values: Values) -> dict[str, Array]:
        model = self.build(values)
        kappa_p = jnp.diag(model.kappa_p)
        drifts = {
            "b_q": model.b_q,
            "theta_q": model.b_q / values["kappa_q"],
            "kappa_p": kappa_p,
            "theta_p": model.b_p / kappa_p,
        }
        return {name: value for name, value in drifts.items() if name not in values}

    def relabel(self, values: Values) -> Values:
        own = {p.name: xp.asarray(values[p.name]) for p in self.parameters()}
        order = slow_to_fast(values["kappa_q"], *own.values())
        return {name: value[order] for name, value in own.items()}

    def _q_level(self) -> str:
        return "theta_q" if self.restricts("theta_q") else "b_q"

    def _own(self, **values: np.ndarray) -> Values:
        """This family's parameters among `values`."""
        values["b_q"] = values["kappa_q"] * values["theta_q"]
        return {p.name: values[p.name] for p in self.parameters()}

    def _example(self, sigma: float) -> Values:
        kappa = np.geomspace(0.1, 2.0, self.factors)
        share = np.full(self.factors, 1 / self.factors)
        return self._own(
            kappa_q=kappa,
            theta_q=0.06 * share,
            kappa_p=kappa + 0.15,
            theta_p=0.04 * share,
            sigma=sigma * (kappa / kappa[0]) ** 0.2,
        )


class VasicekFamily(_AbstractIndependent):
    """Independent Gaussian factors, `dx = kappa (theta - x) dt + sigma dW`; by default one.

    Only the sum of several factors' levels can be told from yields, so `theta_p` is zero for all
    but the first.

    Args:
        risk_price: with "extended", `kappa_p` is free; with "complete", it is `kappa_q`.
        factors, noise, restrictions: as for `AbstractFamily`.
    """

    _structure: ClassVar[Structure] = "gaussian"

    @property
    def name(self) -> str:
        return "Vasicek" if self.factors == 1 else f"{self.factors}-factor Vasicek"

    def parameters(self) -> tuple[Parameter, ...]:
        shape = (self.factors,)
        kappa_p = Parameter("kappa_p", shape, lower=TINY)
        return (
            Parameter("kappa_q", shape),
            Parameter(self._q_level(), shape, scale=0.05),
            *([kappa_p] if self.risk_price == "extended" else []),
            Parameter("theta_p", shape, scale=0.05, mask=np.arange(self.factors) == 0),
            Parameter("sigma", shape, lower=TINY, scale=0.02),
        )

    def guesser(self, panel: Panel) -> Guesser:
        sketch, own = sketcher(panel, self.factors), np.eye(self.factors, dtype=bool)

        def guess(number: Any, uniform: Any) -> Values:
            rough = sketch(uniform((4 * self.factors, self.factors)))
            values = self._own(
                kappa_q=rough.roots,
                theta_q=rough.level * own[0],
                kappa_p=xp.diag(mean_reversion(rough.path, rough.dt, own)),
                theta_p=rough.level * own[0] + rough.path.mean(axis=0),
                sigma=xp.sqrt(xp.diag(rough.shock_cov)),
            )
            return self.relabel(values)

        return guess

    def example(self) -> Values:
        return self.relabel(self._example(sigma=0.01))

    def relabel(self, values: Values) -> Values:
        """Order the factors from slow to fast, and give the first the whole mean under P."""
        ordered = dict(super().relabel(values))
        shift = xp.sum(ordered["theta_p"]) * np.eye(self.factors)[0] - ordered["theta_p"]
        ordered["theta_p"] = ordered["theta_p"] + shift
        level = self._q_level()
        ordered[level] = ordered[level] + shift * (ordered["kappa_q"] if level == "b_q" else 1)
        return ordered


class CIRFamily(_AbstractIndependent):
    """Independent square-root factors, `dx = kappa (theta - x) dt + sigma sqrt(x) dW`.

    Factors are ordered from slow to fast under Q.

    Args:
        risk_price: with "extended" each measure has its own drift. With "complete", as in Cox,
            Ingersoll and Ross, `kappa theta` is the same under both, and fixing or bounding
            `theta_p` makes that the parameter in place of `b_q`.
        factors, noise, restrictions: as for `AbstractFamily`.
    """

    _structure: ClassVar[Structure] = "cir"

    @property
    def name(self) -> str:
        return "CIR" if self.factors == 1 else f"{self.factors}-factor CIR"

    def parameters(self) -> tuple[Parameter, ...]:
        shape = (self.factors,)
        extended = self.risk_price == "extended"
        theta_p = Parameter("theta_p", shape, lower=TINY, scale=0.05)
        level = Parameter(self._q_level(), shape, lower=0 if extended else TINY**2, scale=0.05)
        by_p = self._mean_is_bounded()
        return (
            Parameter("kappa_q", shape),
            *([level] if extended or not by_p else []),
            Parameter("kappa_p", shape, lower=TINY),
            *([theta_p] if extended or by_p else []),
            Parameter("sigma", shape, lower=100 * TINY, scale=0.2),
        )

    def guesser(self, panel: Panel) -> Guesser:
        sketch, own = sketcher(panel, self.factors), np.eye(self.factors, dtype=bool)

        def guess(number: Any, uniform: Any) -> Values:
            draws = uniform((16 * self.factors + 1, self.factors))
            rough, shares = sketch(draws[:-1]), -xp.log1p(-draws[-1])
            # Lift each factor to be positive, and share what is left of the level at random.
            lift = -rough.path.min(axis=0)
            theta_q = lift + (rough.level - lift.sum()) * shares / shares.sum()
            theta_p = xp.maximum(theta_q + rough.path.mean(axis=0), rough.path.std(axis=0) + 1e-4)
            return self._own(
                kappa_q=rough.roots,
                theta_q=xp.maximum(theta_q, 1e-3),
                kappa_p=xp.diag(mean_reversion(rough.path, rough.dt, own)),
                theta_p=theta_p,
                sigma=xp.sqrt(xp.diag(rough.shock_cov) / theta_p),
            )

        return guess

    def example(self) -> Values:
        return self._example(sigma=0.05)

    def _mean_is_bounded(self) -> bool:
        held = (r for r in self.restrictions if r.kind != "tie")
        return any(r.mentions("theta_p") for r in held) and self._q_level() == "b_q"
