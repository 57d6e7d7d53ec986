"""What every estimator provides."""

import abc
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

import equinox as eqx
import numpy as np

from tsjax._numerics.tasks import run
from tsjax.data import Panel
from tsjax.estimators.result import AbstractResult
from tsjax.families import AbstractFamily
from tsjax.families.space import ParameterSpace

Progress = Callable[[str], None]
ResultT = TypeVar("ResultT", bound=AbstractResult)


class AbstractEstimator(eqx.Module, Generic[ResultT]):
    """How to search a family, with its settings. It is passed to `fit`."""

    def prepare(self, family: AbstractFamily) -> AbstractFamily:
        """The family as this estimator searches it. Raises `InputError` for one it cannot fit."""
        return family

    def parameter_space(self, family: AbstractFamily, panel: Panel) -> ParameterSpace:
        return ParameterSpace(self.prepare(family), panel)

    @abc.abstractmethod
    def estimate(
        self,
        space: ParameterSpace,
        panel: Panel,
        guesses: Iterator[np.ndarray],
        rng: np.random.Generator,
        progress: Progress,
    ) -> ResultT:
        """Estimate from a panel that `fit` has checked, given starting vectors in `space`."""


class AbstractBatchedEstimator(AbstractEstimator[ResultT]):
    """One that asks for its compiled steps, so that a study can vmap them across replications."""

    def estimate(
        self,
        space: ParameterSpace,
        panel: Panel,
        guesses: Iterator[np.ndarray],
        rng: np.random.Generator,
        progress: Progress,
    ) -> ResultT:
        return run(self.solve(space, panel, guesses, rng, progress))

    @abc.abstractmethod
    async def solve(
        self,
        space: ParameterSpace,
        panel: Panel,
        guesses: Iterator[np.ndarray],
        rng: np.random.Generator,
        progress: Progress,
    ) -> ResultT:
        """`estimate` as a task; see `tsjax._numerics.tasks`."""
