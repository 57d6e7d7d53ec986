"""Custom differentiation rules, and telling traced values from concrete ones."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from tsjax._numerics.xla import in_one_kernel


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_floats(value: ArrayLike | Any) -> Array:
    """A float array. Concrete input goes by way of NumPy, which compiles nothing."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    return jax.device_put(np.asarray(value, dtype=float))


def _restrict(
    fn: Callable[[PyTree], Array], args: PyTree, tangents: PyTree
) -> tuple[Callable[[Array], Array], Array]:
    """`fn` as a function of one vector, made of the leaves that have a tangent; and that vector."""
    moving = jax.tree.map(lambda t: t is not None, tangents, is_leaf=lambda t: t is None)
    moved, still = eqx.partition(args, moving, is_leaf=lambda t: t is None)
    point, unravel = ravel_pytree(moved)
    return lambda v: fn(eqx.combine(unravel(v), still)), point


def by_forward_jacobian(fn: Callable[[PyTree], Array]) -> Callable[[PyTree], Array]:
    """Make `fn`, which has forward-mode derivatives only, differentiable in any mode and order.

    The rule builds the whole Jacobian, so this suits functions of a few dozen numbers.
    """

    @eqx.filter_custom_jvp
    def wrapped(args: PyTree) -> Array:
        return fn(args)

    @wrapped.def_jvp
    def _(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Array, Array]:
        def value_and_jacobian(args: PyTree) -> Array:
            restricted, point = _restrict(fn, args, tangents[0])
            jacobian, value = jax.jacfwd(lambda v: (restricted(v),) * 2, has_aux=True)(point)
            return jnp.concatenate([value[..., None], jacobian], axis=-1)

        both = by_forward_jacobian(value_and_jacobian)(primals[0])
        return both[..., 0], both[..., 1:] @ ravel_pytree(tangents[0])[0]

    return wrapped


def minus_inf_on_failure(
    fn: Callable[[PyTree], Float[Array, ""]],
) -> Callable[[PyTree], Float[Array, ""]]:
    """Where `fn` or its gradient is not finite, give -inf with a zero gradient.

    Masking the result alone would not do: reverse mode multiplies a zero cotangent by the
    infinities inside `fn` and gets NaN. So the gradient is computed first and masked after.
    """

    @eqx.filter_custom_jvp
    def wrapped(args: PyTree) -> Float[Array, ""]:
        value = in_one_kernel(fn, args)
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    @wrapped.def_jvp
    def _(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Array, Array]:
        restricted, point = _restrict(fn, primals[0], tangents[0])
        direction, _ = ravel_pytree(tangents[0])
        value, gradient = jax.value_and_grad(restricted)(point)
        finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
        return jnp.where(finite, value, -jnp.inf), jnp.where(finite, gradient, 0.0) @ direction

    return wrapped
