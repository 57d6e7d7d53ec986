"""The choice of a chart, and the one for Gaussian families."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax.families import AffineFamily, GaussianFamily
from tsjax.families.base import NOISE
from tsjax.families.space import ParameterSpace
from tsjax.inference.coordinates.base import AbstractChart
from tsjax.inference.coordinates.curve import CurveChart
from tsjax.inference.priors import Prior
from tsjax.inference.priors.layout import Layout


class DriftChart(AbstractChart):
    """In place of `theta_p`, the drift `kappa_p (theta_p - centre)` at the factors' sample mean.

    A sample measures that drift about equally well whatever `kappa_p` is, whereas the spread of
    `theta_p` grows without limit as a root nears one. So this removes the funnel.
    """

    space: ParameterSpace
    centre: Float[np.ndarray, " d"]

    def bounds(self, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
        return prior.lower, prior.upper

    def forward(self, y: Array) -> tuple[Array, Array]:
        kappa, at = self.space.unpack(y)["kappa_p"], Layout(self.space).free("theta_p")
        theta = self.centre + jnp.linalg.solve(kappa, y[at])
        return y.at[at].set(theta), -jnp.linalg.slogdet(kappa)[1]

    def inverse(self, x: Array) -> Array:
        kappa, at = self.space.unpack(x)["kappa_p"], Layout(self.space).free("theta_p")
        return x.at[at].set(kappa @ (x[at] - self.centre))


def choose_chart(prior: Prior, x: np.ndarray, centre: np.ndarray) -> AbstractChart | None:
    """A chart around `x`, at which the factors average `centre`, if one suits family and prior."""
    space, layout, family = prior.space, Layout(prior.space), prior.space.family
    if getattr(family, "risk_price", None) != "extended":
        return None
    if isinstance(family, GaussianFamily):
        at = layout.places["theta_p"]
        untied = not any(r.kind == "tie" and r.mentions("theta_p") for r in family.restrictions)
        if untied and np.all((at >= 0) & np.isinf(prior.lower[at]) & np.isinf(prior.upper[at])):
            return DriftChart(space, centre)
    if isinstance(family, AffineFamily) and 1 == family.volatility_factors < family.factors:
        # These keep their places in the chart, and so their bounds.
        kept = [*layout.free(NOISE), layout.places["kappa_q"][0, 0], *layout.lone_roots("kappa_p")]
        narrowed = np.delete((prior.lower > space.lower) | (prior.upper < space.upper), kept)
        whole = all(r.mentions(NOISE) for r in family.restrictions) and not narrowed.any()
        if whole and "kappa_q" not in prior.slowest() and centre[0] > 0 and _even_handed(prior, x):
            return CurveChart(prior, x, centre)
    return None


def _even_handed(prior: Prior, x: np.ndarray) -> bool:
    """Whether the prior is the same if Gaussian factors change their signs or their order."""
    space, d = prior.space, prior.space.family.factors
    x = np.clip(x + 0.01 * space.scale * np.linspace(1, 2, len(x)), prior.lower, prior.upper)
    values = jax.device_get(eqx.filter_jit(ParameterSpace.unpack)(space, x))
    flip, cycle = np.diag(np.r_[np.ones(d - 1), -1.0]), np.eye(d)[[0, *np.roll(range(1, d), 1)]]
    swap = np.eye(d)[[0, *range(d - 1, 0, -1)]]

    def moved(move: np.ndarray) -> np.ndarray:
        matrices = {name: move @ values[name] @ move.T for name in ("kappa_q", "kappa_p")}
        vectors = {name: move @ values[name] for name in ("b_q", "delta1")}
        return space.pack(values | matrices | vectors | {"share": np.abs(move) @ values["share"]})

    density = eqx.filter_jit(Prior.marginal_log_density)
    return all(np.isclose(density(prior, moved(m)), density(prior, x)) for m in (flip, cycle, swap))
