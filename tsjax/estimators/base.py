"""What every estimator provides."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from tsjax._progress import Progress, silent
from tsjax.data import Panel
from tsjax.errors import InputError, require_count, require_positive
from tsjax.estimators.estimate import Estimate
from tsjax.families import AbstractFamily
from tsjax.families.base import NOISE
from tsjax.families.space import ParameterSpace
from tsjax.optimise.bfgs import Box
from tsjax.optimise.multistart import Starts
from tsjax.results.result import AbstractResult

if TYPE_CHECKING:
    from tsjax.priors.prior import Prior

ResultT = TypeVar("ResultT", bound=AbstractResult)

BATCHES = 3  # of starts, at most, if the user has not said how many
_IF_IN_DOUBT = 12  # starts, if that is more


class Plan(eqx.Module):
    """What an estimator fixes from the template, before any search.

    Attributes:
        starts, batches: as `size` and `batches` in `Starts`.
        own: whatever else the estimator fixes.
    """

    space: ParameterSpace
    starts: int = eqx.field(static=True)
    batches: int = eqx.field(default=1, static=True)
    own: Any = None
    reports_noise: bool = eqx.field(default=True, static=True)

    @property
    def box(self) -> Box:
        return Box(self.space.lower, self.space.upper, self.space.scale)

    @property
    def rows(self) -> np.ndarray:
        """Where the reported parameters are among the space's `names`."""
        shown = [status in ("free", "fixed", "tied") for status in self.space.statuses]
        hidden = [not self.reports_noise and name.startswith(NOISE) for name in self.space.names]
        return np.flatnonzero(np.greater(shown, hidden))

    @property
    def names(self) -> list[str]:
        return [self.space.names[row] for row in self.rows]


class Task(NamedTuple):
    """One search. The starts use the key's stream 0, and the estimator any other."""

    plan: Plan
    panel: Panel
    starts: Starts
    key: PRNGKeyArray
    progress: Progress = silent


class AbstractEstimator(eqx.Module, Generic[ResultT]):
    """How to search a family, with its settings. It is passed to `fit` or `Problem`.

    The methods are how a `Problem` drives it, and are not public. `plan` and `result` run on the
    host. `solve` is written with `tsjax._numerics.staging`, so that it may also be traced.
    """

    traces: ClassVar[bool] = True
    samples: ClassVar[bool] = False
    binds: ClassVar[bool] = False  # whether it reads the whole measurement equation

    def padded(self, panel: Panel) -> Panel:
        """The panel that it searches: a longer one, if empty rows at the end change nothing."""
        return panel

    def objection(self, family: AbstractFamily) -> str | None:
        """Why it cannot fit the family, whatever the data. Nothing is compiled to find out."""
        return None

    def searched(self, family: AbstractFamily, panel: Panel) -> AbstractFamily:
        """The family in the form that it estimates, if a study can simulate that too."""
        return family

    def unread(self, panel: Panel) -> Panel:
        """Without any blocks that it reads by itself, and not by way of `bind`."""
        return panel

    def parameter_space(self, family: AbstractFamily, panel: Panel) -> ParameterSpace:
        """What it searches, in a family to which it has no objection."""
        return ParameterSpace(self.searched(family, panel), panel)

    def with_fixed_shapes(self) -> Self:
        """With a number for any size that it would otherwise choose as it goes."""
        return self

    @abc.abstractmethod
    def plan(self, space: ParameterSpace, template: Panel) -> Plan: ...

    @abc.abstractmethod
    def solve(self, task: Task) -> Estimate: ...

    @abc.abstractmethod
    def result(self, plan: Plan, estimate: Estimate, panel: Panel) -> ResultT:
        """The tables and warnings for an estimate of NumPy arrays."""

    def objective(self, task: Task) -> tuple[Any, "Prior | None"]:
        """A module whose `value(x)` is what it minimises, and any prior that limits `x`."""
        raise InputError(f"{type(self).__name__} has no criterion that it minimises. QML has.")


def plan_of_search(space: ParameterSpace, starts: int | None, own: Any = None) -> Plan:
    size = starts or space.family.starts
    return Plan(space, size, 1 if starts else max(BATCHES, _IF_IN_DOUBT // size), own)


def check_optimiser(optimiser: Any) -> None:
    if optimiser is not None and not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        raise InputError(f"optimiser must be one of optax's, such as lbfgs(), not {optimiser!r}.")


def check_search(starts: int | None, tolerance: float = 1.0, max_evaluations: int = 1) -> None:
    require_count("starts", 1 if starts is None else starts, 1)
    require_positive("tolerance", tolerance)
    require_count("max_evaluations", max_evaluations, 1)


def check_chains(chains: int, draws: int | None, warmup: int, least_warmup: int = 0) -> None:
    require_count("chains", chains, 1)
    require_count("draws", 10 if draws is None else draws, 10)
    require_count("warmup", warmup, least_warmup)
