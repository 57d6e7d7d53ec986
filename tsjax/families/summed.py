"""A_m(d) with the short rate as the plain sum of the factors."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from tsjax._numerics.linalg import matvec
from tsjax._numerics.staging import xp
from tsjax.data import Panel
from tsjax.errors import require_count
from tsjax.families.base import AbstractFamily, Values, slow_to_fast
from tsjax.families.guesses import mean_reversion, sketches
from tsjax.families.parameters import TINY, Parameter
from tsjax.models import Affine


class SummedFamily(AbstractFamily):
    """A_m(d) as in Hlouskova and Sögner, "GMM Estimation of Affine Term Structure Models".

        dx = kappa (theta - x) dt + diag(sigma) sqrt(variances) dW        r = delta0 + sum(x)

    The first `volatility_factors` have themselves as variances. The others have the variances
    `1 + beta @ x` and a mean of zero under both measures. Their drift matrices are `-kappa`. This
    is a part of `AffineFamily`, whose Gaussian factors have a free mean under Q and whose
    volatility factors may lower the short rate.

    Args:
        factors, volatility_factors: d, from 1 to 9, and m, from 1 to d.
        noise, restrictions: as for `AbstractFamily`.
    """

    factors: int = eqx.field(default=3, static=True)
    volatility_factors: int = eqx.field(default=1, static=True)

    def __check_init__(self) -> None:
        require_count("factors", self.factors, 1, 9)
        require_count("volatility_factors", self.volatility_factors, 1, self.factors)

    @property
    def name(self) -> str:
        return f"Summed A{self.volatility_factors}({self.factors})"

    @property
    def starts(self) -> int:
        return 6 * self.factors

    def parameters(self) -> tuple[Parameter, ...]:
        d, volatile = self.factors, np.arange(self.factors) < self.volatility_factors
        upper = np.where(volatile & ~np.eye(d, dtype=bool), 0.0, np.inf)
        allowed = ~np.outer(volatile, ~volatile)
        beta = Parameter("beta", (d, d), lower=0, scale=100.0, mask=np.outer(~volatile, volatile))
        return (
            Parameter("theta_q", (d,), lower=TINY, scale=0.1, mask=volatile),
            Parameter("theta_p", (d,), lower=TINY, scale=0.1, mask=volatile),
            Parameter("kappa_q", (d, d), upper=upper, scale=3.0, mask=allowed),
            Parameter("kappa_p", (d, d), upper=upper, scale=3.0, mask=allowed),
            *([beta] if not volatile.all() else []),
            Parameter("delta0", scale=0.1),
            Parameter("sigma", (d,), lower=TINY, scale=np.where(volatile, 0.2, 0.02)),
        )

    def build(self, values: Values) -> Affine:
        d, volatile = self.factors, np.arange(self.factors) < self.volatility_factors
        kappa_q, kappa_p = jnp.asarray(values["kappa_q"]), jnp.asarray(values["kappa_p"])
        return Affine(
            kappa_q=kappa_q,
            b_q=matvec(kappa_q, values["theta_q"]),
            kappa_p=kappa_p,
            b_p=matvec(kappa_p, values["theta_p"]),
            sigma=jnp.diag(values["sigma"]),
            s0=~volatile,
            s1=np.diag(volatile) + values.get("beta", 0.0),
            delta0=values["delta0"],
            delta1=np.ones(d),
            structure="general",
        )

    def derived(self, values: Values) -> dict[str, Array]:
        return {"mean_short_rate": values["delta0"] + jnp.sum(values["theta_p"])}

    def guesses(self, panel: Panel, rng: np.random.Generator) -> Iterator[Values]:
        d, volatile = self.factors, np.arange(self.factors) < self.volatility_factors
        for rough in sketches(panel, d, rng, tries=8 * d):
            order = rng.permutation(d)
            path, roots = rough.path[:, order], rough.roots[order]
            # Lift the volatility factors clear of zero.
            mean, spread = path.mean(axis=0), path.std(axis=0) + TINY
            height = mean - path.min(axis=0) + rng.uniform(0.1, 1.5, d) * spread
            theta_p = volatile * height
            theta_q = volatile * np.maximum(height - mean, 0.1 * height)
            beta = np.outer(~volatile, volatile / height) * np.exp(rng.uniform(-3, 1, (d, d)))
            variances = np.where(volatile, height, 1 + beta @ theta_p)
            yield self._own(
                theta_q=theta_q,
                theta_p=theta_p,
                kappa_q=np.diag(roots),
                kappa_p=mean_reversion(path, rough.dt, np.eye(d, dtype=bool)),
                beta=beta,
                delta0=rough.level + mean.sum() - theta_p.sum(),
                sigma=np.sqrt(np.diag(rough.shock_cov)[order] / variances),
            )

    def example(self) -> Values:
        d, m = self.factors, self.volatility_factors
        volatile, roots = np.arange(d) < m, np.geomspace(0.1, 2.0, d)
        kappa_q = np.diag(roots) - 0.1 * np.diag(roots[1:], k=-1)
        return self._own(
            theta_q=volatile * 0.05 * roots[0] / roots,
            theta_p=volatile * 0.03 * roots[0] / roots,
            kappa_q=kappa_q,
            kappa_p=kappa_q + 0.15 * np.eye(d),
            beta=np.outer(~volatile * 100 * 0.1 ** np.arange(-m, d - m), volatile),
            delta0=np.array(0.01),
            sigma=np.where(volatile, 0.05, 0.005),
        )

    def relabel(self, values: Values) -> Values:
        """Order each kind of factor from slow to fast under Q."""
        gaussian = np.arange(self.factors) >= self.volatility_factors
        speeds = xp.diag(values["kappa_q"]), xp.diag(values["kappa_p"])
        order = slow_to_fast(gaussian, *speeds, values["sigma"])
        shaped = (p for p in self.parameters() if p.shape)
        return {p.name: values[p.name][xp.ix_(*[order] * len(p.shape))] for p in shaped}

    def _own(self, **values: np.ndarray) -> Values:
        return {p.name: values[p.name] for p in self.parameters()}
