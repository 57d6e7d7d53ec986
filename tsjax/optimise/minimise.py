"""Minimisation inside a box, by descents that each restart from the criterion's own curvature."""

import abc
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from tsjax._numerics.autodiff import underived
from tsjax._numerics.kept import brief
from tsjax._numerics.staging import apart, compiled, constant, tracing, while_loop, xp
from tsjax.optimise.bfgs import Box, bfgs
from tsjax.optimise.optax_descent import STEPS, optax_descent
from tsjax.statistics.curvature import Curvature, measure_curvature

_Vector = Float[Array, " n"]
_Matrix = Float[Array, "n n"]
_Scalar = Float[Array, ""]

FEW_DATES = 2048  # for a Gaussian likelihood to be quick


class AbstractCriterion(eqx.Module):
    """A function to minimise, in the units of a negative log-likelihood."""

    @abc.abstractmethod
    def value(self, x: _Vector) -> _Scalar:
        """Infinite where `x` is not allowed."""

    @abc.abstractmethod
    def curvature(self, x: _Vector) -> _Matrix:
        """A positive semi-definite approximation to the Hessian."""

    @property
    def width(self) -> int:
        """How many points of a batch a CPU does best to evaluate together."""
        return 1

    @property
    def is_quick(self) -> bool:
        """Whether a whole search takes only some hundredths of a second."""
        return False

    def expansion(self, x: _Vector) -> tuple[Array, ...]:
        """`curvature` last, and before it any scores or Jacobian whose outer product that is."""
        return (self.curvature(x),)


class Minimum(NamedTuple):
    """Of one start, or stacked for many. Its arrays are NumPy's unless they are traced."""

    x: Any
    value: Any
    gradient: _Vector
    evaluations: Int[Array, ""]
    settled: Bool[Array, ""]  # False if the evaluations ran out or the start was not allowed
    unfinished: Bool[Array, ""]


class Stopping(NamedTuple):
    """When a search stops, and the optax transformation that makes its steps, if not BFGS."""

    tolerance: Any = 1e-6
    max_evaluations: Any = 6000
    optimiser: Any = None
    margin: float = 0.0  # a start that is within this of the best runs every heat


def minimise(
    criterion: AbstractCriterion,
    x0: _Vector | np.ndarray,
    box: Box,
    tolerance: Any = 1e-6,
    max_evaluations: Any = 5000,
    optimiser: Any = None,
) -> Minimum:
    """Descend from `x0` until a restart lowers the criterion by less than `tolerance`.

    The minimum has no derivatives; see `differentiable`.
    """
    criterion, x0, box = constant((criterion, x0, box))
    limits = xp.asarray(tolerance, float), xp.asarray(max_evaluations, int)

    def restart(last: Minimum) -> Minimum:
        return _descend(criterion, last, criterion.expansion(last.x)[-1], box, *limits, optimiser)

    first = unexplored(x0, limits[1] > 0)
    return apart(lambda: while_loop(lambda last: last.unfinished, restart, first))


def evaluate(criterion: AbstractCriterion, box: Box, x: Any) -> tuple[Any, Any]:
    """The value and the gradient, which is NaN where the value is infinite."""
    if tracing():
        value, slope = jax.value_and_grad(criterion.value)(x)
        return value, jnp.where(jnp.isfinite(value), slope, jnp.nan)
    # By a descent of one evaluation, since that is compiled already.
    return _descend(criterion, unexplored(x), *descent_program(criterion, box, None)[3:])[1:3]


def descent_program(criterion: AbstractCriterion, box: Box, optimiser: Any) -> tuple:
    """What `minimise` will need, for `compiling`."""
    settings = np.eye(len(box.scale)), box, np.array(0.0), np.array(1), optimiser
    return _descend, criterion, unexplored(box.scale), *settings


def gradient(criterion: AbstractCriterion, box: Box, x: Any) -> Any:
    return evaluate(criterion, box, x)[1]


def curvature_at(criterion: AbstractCriterion, box: Box, x: Any, scores: Any = None) -> Curvature:
    criterion, box, x = constant((criterion, box, x))

    def measured() -> Curvature:
        terms = xp.asarray(criterion.expansion(x)[-2]) if scores is None else scores
        return measure_curvature(x, box, terms, functools.partial(gradient, criterion, box))

    return apart(measured)


def differentiable(
    criterion: AbstractCriterion, box: Box, end: Minimum, curvature: Curvature | None = None
) -> Minimum:
    """The same minimum, whose `x` and `value` have derivatives in the criterion's arrays.

    By the implicit function theorem, `x` moves so that the gradient stays zero, in the parameters
    that are off their bounds. The Hessian is measured only if it is needed and not given.
    """
    if not tracing():
        return end
    x, value = _implicit(criterion, constant((box, end, curvature)))
    return end._replace(x=x, value=value)


@eqx.filter_custom_jvp
def _implicit(criterion: AbstractCriterion, found: tuple) -> tuple[_Vector, _Scalar]:
    return found[1].x, found[1].value


@_implicit.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (criterion, (box, _, curvature)), (x, value) = primals, _implicit(*primals)
    inverse = (curvature_at(criterion, box, x) if curvature is None else curvature).inverse
    _, (rise, tilt) = eqx.filter_jvp(
        lambda criterion: jax.value_and_grad(criterion.value)(x), (criterion,), tangents[:1]
    )
    return (x, value), (-underived(inverse, x) @ tilt, rise)


def unexplored(x: Any, unfinished: Any = True) -> Minimum:
    """Of one start, or of a stack of them."""
    value, shape = xp.full(x.shape[:-1], np.inf, float), x.shape[:-1]
    flags = xp.zeros(shape, bool), xp.full(shape, unfinished)
    return Minimum(x, value, xp.zeros(x.shape), xp.zeros(shape, int), *flags)


@compiled
@brief(lambda criterion, *_: criterion.is_quick)
def _descend(
    criterion: AbstractCriterion,
    last: Minimum,
    curvature: _Matrix,
    box: Box,
    tolerance: _Scalar,
    max_evaluations: Int[Array, ""],
    optimiser: Any,
) -> Minimum:
    curvature = jnp.where(jnp.isfinite(curvature).all(), curvature, 0.0)
    hessian = curvature + jnp.diag(box.scale**-2 + 1e-12 * jnp.diag(curvature))
    # Restart soon at first, while the curvature changes fast, and then at longer intervals.
    size = len(last.x) + 5
    budget = jnp.minimum(size + last.evaluations // 2, 5 * size) if optimiser is None else STEPS
    descent: Any = bfgs if optimiser is None else functools.partial(optax_descent, optimiser)
    left = jnp.minimum(budget, max_evaluations - last.evaluations)
    point, used, stopped = descent(criterion.value, last.x, hessian, box, tolerance, left)
    allowed, evaluations = jnp.isfinite(point.value), last.evaluations + used
    settled = allowed & stopped & (last.value - point.value < tolerance)
    unfinished = allowed & ~settled & (evaluations < max_evaluations)
    slope = jnp.where(allowed, point.gradient, jnp.nan)
    return Minimum(point.x, point.value, slope, evaluations, settled, unfinished)
