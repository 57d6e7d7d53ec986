"""A chart for the quadratic family."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._numerics.linalg import matmul, matvec
from tsjax._numerics.roots import cholesky, log_volume, lower_inverse
from tsjax.families.base import NOISE, Values
from tsjax.families.quadratic import QuadraticFamily
from tsjax.families.space import ParameterSpace
from tsjax.inference.coordinates.base import AbstractChart
from tsjax.inference.priors import Prior
from tsjax.inference.priors.layout import Layout


class QuadraticChart(AbstractChart):
    """The parameters that yields measure, in the places of the family's.

    `phi` and `f1` act on factors scaled to unit shocks, and `f0` is the price of risk at `mu`. With
    `psi = L L'`, angles that make up `L` stand for `psi`, and `L' mu` for `mu`. Yields often put
    `psi` near a singular matrix, which hides a direction of `mu` and would leave a funnel.
    """

    space: ParameterSpace
    anchor: Float[np.ndarray, " d"]  # a value of `mu` that the later entries are measured from

    def __init__(self, space: ParameterSpace, x: np.ndarray) -> None:
        places = Layout(space).places
        self.space = space
        self.anchor = x[places["mu"]] if "mu" in places else np.zeros(space.family.factors)

    @staticmethod
    def suits(prior: Prior) -> bool:
        space, family, layout = prior.space, prior.space.family, Layout(prior.space)
        if not isinstance(family, QuadraticFamily):
            return False
        moved = np.concatenate(
            [layout.free(n) for n in ("mu", "f0", "f1", "psi") if n in layout.places]
        )
        narrowed = ((prior.lower > space.lower) | (prior.upper < space.upper))[moved]
        plain = all(r.mentions(NOISE) or r.mentions("alpha") for r in family.restrictions)
        return plain and not narrowed.any()

    def bounds(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places, lower, upper = Layout(self.space).places, lower.copy(), upper.copy()
        below = np.tril_indices(self.space.family.factors, -1)
        lower[places["phi"][below]], upper[places["phi"][below]] = -np.inf, np.inf
        if "psi" in places:
            lower[places["psi"][below]], upper[places["psi"][below]] = 0.0, np.pi
        return lower, upper

    def forward(self, y: Array) -> tuple[Array, Float[Array, ""]]:
        values, d = self.space.unpack(y), self.space.family.factors
        sigma, below = values["sigma"], np.tri(d, k=-1, dtype=bool)
        angles = values.get("psi", np.full((d, d), np.pi / 2))
        sines = jnp.where(below, jnp.sin(angles), 1.0)
        left = jnp.cumprod(sines, axis=1)  # of each row's unit length, after each entry
        root = jnp.where(below, jnp.cos(angles), np.eye(d)) * left / sines
        mu = matvec(lower_inverse(root).T, values.get("mu", np.zeros(d)) + self._origin(root))
        f1, stretch = values["f1"] / sigma, sigma[:, None] / sigma
        changed = {
            "phi": values["phi"] * stretch,
            "mu": mu,
            "f0": values["f0"] - matvec(f1, mu),
            "f1": f1,
            "psi": matmul(root, root.T),
        }
        slopes = jnp.where(below, stretch * left * jnp.diag(root), 1.0)
        log_jacobian = jnp.log(slopes).sum() - d * jnp.log(sigma).sum() - log_volume(root)
        return self._replaced(y, changed), log_jacobian

    def inverse(self, x: Array) -> Array:
        values, d = self.space.unpack(x), self.space.family.factors
        sigma, mu = values["sigma"], values.get("mu", jnp.zeros(d))
        below = values.get("psi", jnp.zeros((d, d)))
        root = cholesky(below + below.T + np.eye(d))
        rest = matmul(root**2, jnp.tri(d, k=-1))  # each row's squared length after each entry
        changed = {
            "phi": values["phi"] * sigma / sigma[:, None],
            "mu": matvec(root.T, mu) - self._origin(root),
            "f0": values["f0"] + matvec(values["f1"], mu),
            "f1": values["f1"] * sigma,
            "psi": jnp.arctan2(jnp.sqrt(jnp.where(np.tri(d, k=-1), rest, 1.0)), root),
        }
        return self._replaced(x, changed)

    def _origin(self, root: Array) -> Float[Array, " d"]:
        return matvec(root.T, jnp.asarray(self.anchor)) * (np.arange(len(root)) > 0)

    def _replaced(self, vector: Array, changed: Values) -> Array:
        for name, places in Layout(self.space).places.items():
            if name in changed and name in dict(self.space.shapes):
                vector = vector.at[places[places >= 0]].set(changed[name][places >= 0])
        return vector
