"""The canonical A_m(d) families of Dai and Singleton."""

import math
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from tsjax._choices import RiskPrice
from tsjax._numerics.linalg import matvec, solve
from tsjax._numerics.staging import xp
from tsjax.data import Panel
from tsjax.errors import require_choice, require_count
from tsjax.families.base import AbstractFamily, Values, slow_to_fast
from tsjax.families.canonical_drafts import Draft, drafts, example, variances
from tsjax.families.gaussian import GaussianFamily
from tsjax.families.parameters import TINY, Parameter
from tsjax.models import Affine


class AffineFamily(AbstractFamily):
    """A_m(d): affine models with d factors, of which the first m drive all variances.

    As in Dai and Singleton, "Specification Analysis of Affine Term Structure Models", `sigma` is
    the identity, a volatility factor's variance is the factor itself, and the other factors have
    a mean of zero under P. Their variance for those, `1 + beta x`, is rescaled here to
    `(1 - share) + share x`: on real yields the best `beta` is often infinite, which is
    `share = 1`. With several volatility factors, each takes its share of what is left.

    Drifts are searched by `b` or by `theta = kappa^-1 b`, whichever a restriction names.

    With no volatility factors the parameters are those of `GaussianFamily`, since the triangular
    `kappa` of the canonical form would rule out complex roots.

    Args:
        factors, volatility_factors: d, from 1 to 9, and m, from 0 to d.
        risk_price: with "extended" each measure has its own drift. With "complete" the market price
            of risk is `lam * sqrt(variances)`.
        noise, restrictions: as for `AbstractFamily`.
    """

    factors: int = eqx.field(default=3, static=True)
    volatility_factors: int = eqx.field(default=1, static=True)
    risk_price: RiskPrice = eqx.field(default="extended", static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_count("factors", self.factors, 1, 9)
        require_count("volatility_factors", self.volatility_factors, 0, self.factors)
        require_choice("risk_price", self.risk_price, ("extended", "complete"))

    @property
    def name(self) -> str:
        return f"A{self.volatility_factors}({self.factors})"

    @property
    def starts(self) -> int:
        d, m = self.factors, self.volatility_factors
        choices = math.comb(d, m) * 2 ** (m + (m > 2))  # see `drafts`
        return min(3 * choices, 48) if m else self._gaussian().starts

    def for_panel(self, panel: Panel) -> AbstractFamily:
        return self if self.volatility_factors else self._gaussian().for_panel(panel)

    def parameters(self) -> tuple[Parameter, ...]:
        d, m = self.factors, self.volatility_factors
        if m == 0:
            return self._gaussian().parameters()
        volatile = np.arange(d) < m
        floor = np.where(volatile, 0.0, -np.inf)

        def kappa(name: str) -> Parameter:
            upper = np.where(volatile[:, None] & ~np.eye(d, dtype=bool), 0.0, np.inf)
            allowed = ~np.outer(volatile, ~volatile)  # no Gaussian factor feeds a volatile one
            return Parameter(name, (d, d), upper=upper, scale=3.0, mask=allowed)

        if self.risk_price == "complete":
            drifts = [Parameter("b_q", (d,), lower=TINY, scale=10.0, mask=volatile)]
            drifts.append(Parameter("lam", (d,), scale=2.0))
        else:
            by_mean = self.restricts("theta_p") or (m == 1 and not self.restricts("b_p"))
            p_level = "theta_p" if by_mean else "b_p"
            q_level = "theta_q" if self.restricts("theta_q") else "b_q"
            drifts = [
                Parameter(q_level, (d,), lower=floor, scale=10.0),
                kappa("kappa_p"),
                Parameter(p_level, (d,), lower=TINY, scale=10.0, mask=volatile),
            ]
        share = Parameter("share", (d, d), lower=0, upper=1, mask=np.outer(~volatile, volatile))
        return (
            kappa("kappa_q"),
            *drifts,
            *([share] if m < d else []),
            Parameter("delta0", scale=0.1),
            Parameter("delta1", (d,), scale=0.01),
        )

    def build(self, values: Values) -> Affine:
        d, m = self.factors, self.volatility_factors
        if m == 0:
            return self._gaussian().build(values)
        s0, s1 = variances(values.get("share", np.zeros((d, d))), m)
        kappa_q = jnp.asarray(values["kappa_q"])
        if self.risk_price == "complete":
            kappa_p = kappa_q - values["lam"][:, None] * s1
            b_p = self._centred(kappa_p, values["b_q"])
            b_q = b_p - values["lam"] * s0
        else:
            kappa_p = jnp.asarray(values["kappa_p"])
            b_q = values["b_q"] if "b_q" in values else matvec(kappa_q, values["theta_q"])
            if "b_p" in values:
                b_p = self._centred(kappa_p, values["b_p"])
            else:
                b_p = matvec(kappa_p, values["theta_p"])
        return Affine(
            kappa_q=kappa_q,
            b_q=b_q,
            kappa_p=kappa_p,
            b_p=b_p,
            sigma=np.eye(d),
            s0=s0,
            s1=s1,
            delta0=values["delta0"],
            delta1=values["delta1"],
            structure="general",
        )

    def derived(self, values: Values) -> dict[str, Array]:
        d, m = self.factors, self.volatility_factors
        if m == 0:
            return self._gaussian().derived(values)
        model = self.build(values)
        theta_p = solve(model.kappa_p[:m, :m], model.b_p[:m])
        # By blocks, or rounding would give a standard error to a mean that a bound holds at zero.
        kappa, b = model.kappa_q, model.b_q
        volatile = solve(kappa[:m, :m], b[:m])
        others = solve(kappa[m:, m:], b[m:] - matvec(kappa[m:, :m], volatile))
        drifts = {
            "b_q": model.b_q,
            "theta_q": jnp.concatenate([volatile, others]),
            "kappa_p": model.kappa_p,
            "b_p": model.b_p,
            "theta_p": jnp.pad(theta_p, (0, d - m)),
        }
        return {name: value for name, value in drifts.items() if name not in values}

    def guesses(self, panel: Panel, rng: np.random.Generator) -> Iterator[Values]:
        d, m = self.factors, self.volatility_factors
        if not m:
            return self._gaussian().guesses(panel, rng)
        return map(self._own, drafts(panel, d, m, rng))

    def example(self) -> Values:
        d, m = self.factors, self.volatility_factors
        return self._own(example(d, m)) if m else self._gaussian().example()

    def relabel(self, values: Values) -> Values:
        """Order each kind of factor from slow to fast, and make the Gaussian ones raise rates."""
        gaussian = np.arange(self.factors) >= self.volatility_factors
        if gaussian.all():
            return values
        order = slow_to_fast(gaussian, xp.diag(values["kappa_q"]), abs(values["delta1"]))
        move = xp.diag(xp.where(gaussian & (values["delta1"] < 0), -1.0, 1.0))[order]

        def moved(p: Parameter) -> np.ndarray:
            value = values[p.name]
            if p.name == "share":
                _, s1 = variances(value, self.volatility_factors)
                weights = xp.asarray(s1)[xp.ix_(order, order)] * gaussian[:, None]
                left = 1 - (xp.cumsum(weights, axis=1) - weights)
                return weights / xp.where(left > 0, left, np.inf)
            return move @ value @ move.T if value.ndim == 2 else move @ value

        return {p.name: moved(p) for p in self.parameters() if p.shape}

    def _gaussian(self) -> GaussianFamily:
        return GaussianFamily(
            self.factors,
            risk_price=self.risk_price,
            noise=self.noise,
            restrictions=self.restrictions,
        )

    def _centred(self, kappa_p: Array, b: Array) -> Array:
        """Complete the volatility factors' `b` so that the others have a mean of zero."""
        m = self.volatility_factors
        theta = solve(kappa_p[:m, :m], b[:m])
        return jnp.concatenate([b[:m], matvec(kappa_p[m:, :m], theta)])

    def _own(self, draft: Draft) -> Values:
        values = draft.values(self.volatility_factors)
        return {p.name: np.where(p.mask, values[p.name], 0.0) for p in self.parameters()}
