"""`Problem`: a whole fit as a JAX function of the yields."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Generic

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, PRNGKeyArray

from tsjax._numerics.autodiff import as_floats, is_traced
from tsjax._numerics.batching import routed
from tsjax._numerics.staging import constant, key_of, require_start, tracing, untraced, xp
from tsjax._progress import Progress
from tsjax.data import Panel
from tsjax.errors import InputError, NoStartError, warn_of
from tsjax.estimators import requirements
from tsjax.estimators import starts as starting
from tsjax.estimators.base import AbstractEstimator, Plan, ResultT, Task
from tsjax.estimators.estimate import Estimate, Status
from tsjax.estimators.qml.estimator import QML
from tsjax.families import AbstractFamily
from tsjax.measurement.system import extras, series_of
from tsjax.optimise.multistart import NO_START, Starts, allowed_starts

if TYPE_CHECKING:
    from tsjax.estimators.objective import Objective

Yields = Panel | ArrayLike | None
_QML = QML()
_UNUSABLE = "There is no estimate: the yields are infinite, constant, or too few for the model."


class Problem(Generic[ResultT]):
    """All that is fixed before a search. Build it once, outside `jit`, and transform its `solve`.

    Args:
        family: the set of models to search.
        panel: the template. It gives the shape, the maturities and the time step, and the settings
            that a family or an estimator takes from data, such as default priors and moments.
        estimator: how to search.
        seed: for the default key, and for starting values that come from the template.

    Attributes:
        names: of the parameters, in the order of an estimate's `params`.
    """

    def __init__(
        self,
        family: AbstractFamily,
        panel: Panel,
        estimator: AbstractEstimator[ResultT] = _QML,  # type: ignore[assignment]
        *,
        seed: int = 0,
    ) -> None:
        requirements.check_arguments("Problem", family, panel, estimator, seed)
        if is_traced((family, panel)):
            raise InputError("Build the Problem outside jit or vmap, and pass the yields to solve.")
        with untraced():
            space = requirements.checked_space(family, panel, estimator)
            self._plan = estimator.plan(space, panel)
        self._template, self._estimator, self._seed = panel, estimator, int(seed)

    @property
    def names(self) -> list[str]:
        return self._plan.names

    def solve(
        self, yields: Yields = None, key: PRNGKeyArray | None = None, *, starts: Any = None
    ) -> Estimate:
        """Estimate from these yields. It works under `jit`, `vmap`, `grad` and `jacfwd`.

        Yields that cannot be fitted give a status code, and never an exception, except
        from `ACM` and `BiasCorrected`, which run in NumPy and cannot be traced.

        Args:
            yields: decimals in an array of the template's shape, or a `Panel`; NaN is a gap. By
                default the template's. An array goes with the template's blocks, and a `Panel`
                brings its own, of the same series and shapes.
            key: for all randomness. `jax.random.key(seed)` gives the numbers of `fit`'s `seed`.
            starts: rows in the order of `names`, or values by name, to try in place of the
                family's. Only Vasicek, CIR, Gaussian and AFNS starts are computed from `yields`;
                other families' come from the template.

        Returns:
            Arrays only: the parameters, their covariance, the model and a status code.
        """
        panel, key = self._panel(yields), key_of(self._seed) if key is None else key
        rows = starting.as_rows(self._plan, starts)
        if tracing():
            return self._compiled(*self._checked(panel), key, rows)
        try:
            estimate = self._solve(self._estimator.with_fixed_shapes(), panel, key, rows)
        except NoStartError:
            if not self._estimator.traces:
                raise
            shapes = jax.eval_shape(self._compiled, *self._checked(panel), key, rows)
            blank = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
            estimate = _voided(blank, requirements.usable(panel, self._plan.space), False)
        return jax.tree.map(lambda a: jax.device_put(a) if eqx.is_array(a) else a, estimate)

    def result(self, estimate: Estimate, yields: Panel | ArrayLike) -> ResultT:
        """Give an estimate its tables and warnings, outside `jit`.

        Args:
            estimate: from `solve`. Take one of a batch with
                `jax.tree.map(lambda a: a[i], estimates)`.
            yields: those that gave it. An array takes the template's dates.

        Returns:
            What `fit` would return.
        """
        if is_traced(estimate) or np.ndim(estimate.status):
            raise InputError(
                "A result is of one estimate, outside jit. Take one from a batch with "
                "jax.tree.map(lambda a: a[i], estimates)."
            )
        result = self._result(jax.device_get(estimate), self._panel(yields))
        warn_of(result.warnings)
        return result

    def objective(
        self, yields: Yields = None, key: PRNGKeyArray | None = None, *, starts: Any = None
    ) -> "Objective":
        """The criterion, for another library to drive. GMM's has the weight of its last step.

        Args:
            yields, key, starts: as for `solve`.

        Returns:
            A function of an unconstrained vector, with a `start` and the map to parameters.
        """
        from tsjax.estimators.objective import Objective
        from tsjax.mcmc.coordinates import Coordinates
        from tsjax.priors.prior import Prior

        plan, panel = self._plan, self._panel(yields)
        key = key_of(self._seed) if key is None else key
        starts = self._starts(panel, key, starting.as_rows(plan, starts))
        with np.errstate(all="ignore"):
            criterion, prior = self._estimator.objective(Task(plan, panel, starts, key))
            xs, found, _ = allowed_starts(constant(criterion), starts._replace(size=1), plan.box)
        require_start(found, NO_START)
        prior = prior or Prior(plan.space, self._template, defaults=False)
        # A wide cut-off on the roots leaves room for the long steps of a line search.
        return Objective(criterion, Coordinates(prior, width=1.0), plan, xs[0])

    def __repr__(self) -> str:
        (dates, maturities), method = self._template.yields.shape, type(self._estimator).__name__
        return f"<Problem: {self._plan.space.family.name} by {method}, {dates} x {maturities}>"

    def _fit(self, initial: Mapping[str, float] | pd.Series | None, progress: Progress) -> ResultT:
        """Of the template, a piece at a time, with errors in place of status codes."""
        panel, key = self._template, key_of(self._seed)
        starts = self._starts(panel, key)
        if initial is not None:
            first = starting.as_rows(self._plan, initial, starts.get(0))[0]
            starts = starting.preceded(starts, np.clip(first, *self._plan.box[:2]))
        task = Task(self._plan, self._estimator.padded(panel), starts, key, progress)
        with np.errstate(all="ignore"):
            estimate = self._estimator.solve(task)
        return self._result(estimate, panel)

    def _result(self, estimate: Estimate, panel: Panel) -> ResultT:
        if estimate.status in (Status.UNUSABLE_YIELDS, Status.NO_START):
            raise InputError(NO_START if estimate.status == Status.NO_START else _UNUSABLE)
        return self._estimator.result(self._plan, estimate, panel)

    @functools.cached_property
    def _compiled(self) -> Any:
        estimator = self._estimator.with_fixed_shapes()

        def solve(data: dict[str, Any], matches: Any, key: PRNGKeyArray, rows: Any) -> Estimate:
            yields = jnp.where(matches, data["yields"], jnp.nan)
            panel = self._template._with(**data | {"yields": yields})
            return self._solve(estimator, panel, key, rows)

        return jax.jit(functools.partial(routed, solve))

    def _solve(self, estimator: AbstractEstimator, panel: Panel, key: Any, rows: Any) -> Estimate:
        return solve(estimator, self._plan, panel, key, self._starts(panel, key, rows))

    def _starts(self, panel: Panel, key: PRNGKeyArray, rows: Any = None) -> Starts:
        if not tracing():
            require_start(requirements.usable(panel, self._plan.space), _UNUSABLE)
        if rows is not None:
            return starting.listed(rows)
        if self._plan.space.family.traces_guesses:
            return starting.computed(self._plan, panel, key)
        return self._guesses.starts()

    @functools.cached_property
    def _guesses(self) -> starting.TemplateGuesses:
        with untraced():
            return starting.TemplateGuesses(self._plan, self._template, self._seed)

    def _panel(self, yields: Yields) -> Panel:
        template = self._template
        if yields is None:
            return template
        panel = yields if isinstance(yields, Panel) else with_yields(template, yields)
        if panel.yields.shape != template.yields.shape:
            raise InputError(
                f"The yields must have the template's shape, {template.yields.shape}, not "
                f"{panel.yields.shape}. Pad a short sample with NaN, and vmap over a batch."
            )
        if series_of(panel) != series_of(template) or extras(panel) != extras(template):
            raise InputError(
                f"Besides yields the template has {extras(template) or 'nothing'}, and this panel "
                f"{extras(panel) or 'nothing'}. They must have the same."
            )
        with untraced():
            if not (is_traced((panel.maturities, panel.dt)) or self._checked(panel)[1]):
                raise InputError("The panel must have the template's maturities and time step.")
        return panel

    def _checked(self, panel: Panel) -> tuple[Any, Any]:
        """Its data, and whether its other arrays, which may be traced, are the template's."""
        ours, theirs = (xp.append(one.maturities, one.dt) for one in (self._template, panel))
        names = ("yields", "days", "blocks", "lower_bound") if extras(panel) else ("yields",)
        return {name: getattr(panel, name) for name in names}, xp.allclose(ours, theirs, 1e-6, 0)


def solve(
    estimator: AbstractEstimator, plan: Plan, panel: Panel, key: Any, starts: Starts | None = None
) -> Estimate:
    """`Problem.solve` with every part an argument, so that problems can share a program."""
    if tracing() and not estimator.traces:
        raise InputError(
            f"{type(estimator).__name__} runs in NumPy, so its solve cannot be traced. Call it "
            "outside jit, or use QML."
        )
    usable = requirements.usable(panel, plan.space)
    require_start(usable, _UNUSABLE)
    yields = xp.where(usable, panel.yields, np.nan)
    panel = with_yields(panel, _without_derivatives(yields) if estimator.samples else yields)
    starts = starts or starting.computed(plan, panel, key)
    get = starts.get  # a lane with nothing to fit must hold up no other
    starts = starts._replace(get=lambda number: xp.where(usable, get(number), np.nan))
    with np.errstate(all="ignore"):
        estimate = estimator.solve(Task(plan, estimator.padded(panel), starts, key))
    return _voided(estimate, usable, xp.isfinite(estimate.criterion))


def with_yields(panel: Panel, yields: Any) -> Panel:
    return panel._with(yields=as_floats(yields))


def _voided(estimate: Estimate, usable: Any, found: Any) -> Estimate:
    def void(leaf: Any) -> Any:
        return xp.where(usable & found, leaf, np.nan) if eqx.is_inexact_array(leaf) else leaf

    status = xp.where(found, estimate.status, int(Status.NO_START))
    status = xp.where(usable, status, int(Status.UNUSABLE_YIELDS))
    return eqx.tree_at(lambda estimate: estimate.status, jax.tree.map(void, estimate), status)


@jax.custom_jvp
def _without_derivatives(yields: Any) -> Any:
    return yields


@_without_derivatives.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise InputError("A sampler's draws have no derivatives. Use QML, GMM or Indirect.")
