"""Whether an `Affine` model is well defined: as traced booleans, and as errors that say why not."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from tsjax.errors import InputError
from tsjax.models.boundary import Conditions, conditions

if TYPE_CHECKING:
    from tsjax.models.affine import Affine

_FAULTS = {
    "positive": "can be negative. It must be a square-root process, or a sum of those and a "
    "constant with non-negative weights.",
    "shocks": "can be pushed below zero by another factor's shock. Set that entry of sigma to 0.",
    "drift": "can drift below zero under {measure}. For a square-root factor, b_{suffix} must be "
    "at least 0, and its row of kappa_{suffix} at most 0 on other square-root factors and 0 on "
    "Gaussian ones.",
}


def has_structure(model: "Affine") -> Bool[Array, ""]:
    """Whether the closed form still applies, which `eqx.tree_at` or a gradient step can undo."""
    identity = np.eye(model.factors)
    if model.structure == "gaussian":
        zeros = [model.s1]
    elif model.structure == "cir":
        matrices = (model.kappa_q, model.kappa_p, model.sigma)
        zeros = [model.s0, model.s1 - identity, *(m * (1 - identity) for m in matrices)]
    else:
        zeros = []
    return jnp.all(jnp.array([jnp.all(z == 0) for z in zeros], dtype=bool))


@eqx.filter_jit
def _conditions(model: "Affine") -> Conditions:
    """The conditions under P and under Q, stacked."""
    both = jax.tree.map(lambda p, q: jnp.stack([p, q]), model.p, model.q)
    return jax.vmap(conditions)(jax.lax.stop_gradient(both))


@eqx.filter_jit
def is_admissible(model: "Affine") -> Bool[Array, ""]:
    met = _conditions(model)
    return has_structure(model) & jnp.all(met.positive & met.shocks & met.drift)


@eqx.filter_jit
def is_stationary(model: "Affine") -> Bool[Array, ""]:
    return model.p.stationary().exists


def satisfies_feller(model: "Affine") -> Bool[Array, ""]:
    return jnp.all(_conditions(model).feller)


def require_admissible(model: "Affine") -> None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model)):
        raise InputError("The model has parameters that are NaN or infinite.")
    if not has_structure(model):
        raise InputError(
            f"The parameters do not have the {model.structure!r} structure that the model was "
            "built with. Build it again with structure='general'."
        )
    met = _conditions(model)
    for name, fault in _FAULTS.items():
        for k, i in np.argwhere(~np.asarray(getattr(met, name))):
            raise InputError(
                f"The model is not admissible: the variance s0[{i}] + s1[{i}] @ x "
                + fault.format(measure="PQ"[k], suffix="pq"[k])
            )


def require_stationary(model: "Affine") -> None:
    if not is_stationary(model):
        root = np.linalg.eigvals(model.kappa_p).real.min()
        raise InputError(
            "The model has no stationary distribution: kappa_p has a root with real part "
            f"{root:.3g}, and all must be positive."
        )
