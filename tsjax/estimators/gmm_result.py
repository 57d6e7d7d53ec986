"""The results of estimators that match moments."""

import dataclasses
import os
from typing import Any

import numpy as np
import pandas as pd

from tsjax.errors import InputError
from tsjax.estimators.conditions import MomentDistance, MomentFunction, conditions_for
from tsjax.estimators.result import AbstractResult
from tsjax.inference.hypotheses import ChiSquareTest
from tsjax.inference.restricted import distance_test
from tsjax.inference.weights import whiten
from tsjax.moments import MomentSet


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AbstractMomentResult(AbstractResult):
    """What the moments say at the least criterion.

    Attributes:
        moments: None in a loaded result whose moments were a function.
        moment_table: each moment's `error`, sample less model, with its `se` and their ratio `t`.
        criterion: `T h' W h`.
        j_test: of the moments beyond those that the parameters need; None if there are none.
        weak_directions: steps in the parameters that the moments hardly notice, weakest first.
            Each is as long as the parameters' plausible range, and `se` counts such steps.
        start_criteria: where each start of the first step ended, best first.
    """

    moments: MomentSet | MomentFunction | None
    moment_table: pd.DataFrame
    weight: str
    bandwidth: int
    criterion: float
    j_test: ChiSquareTest | None
    weak_directions: pd.DataFrame
    start_criteria: tuple[float, ...]

    def statistics(self) -> dict[str, Any]:
        test = self.j_test
        return {
            "criterion": self.criterion,
            "moments": len(self.moment_table),
            "weight": self.weight,
            "bandwidth": self.bandwidth,
            **({"j": test.statistic, "j_df": test.df, "j_pvalue": test.pvalue} if test else {}),
            "weak_directions": len(self.weak_directions),
        }

    def save(self, folder: str | os.PathLike[str]) -> None:
        """As for any result. A moment function is code, and is left out."""
        saved = dataclasses.replace(self, moments=None) if callable(self.moments) else self
        AbstractResult.save(saved, folder)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GMMResult(AbstractMomentResult):
    """What `fit` returns with `GMM`.

    Attributes:
        moment_cov: the covariance of the sample moments, whose inverse is the optimal weight.
    """

    method = "gmm"

    steps: str
    covariance: pd.DataFrame
    moment_cov: np.ndarray

    @property
    def cov(self) -> pd.DataFrame:
        return self.covariance

    def statistics(self) -> dict[str, Any]:
        return super().statistics() | {"steps": self.steps, "starts": len(self.start_criteria)}

    def distance_test(self, *hypotheses: str) -> ChiSquareTest:
        """Test equations, written as for `wald`, by how much they raise the least criterion.

        It fits again under them, with the optimal weight held fixed. Unlike `wald` it needs no
        standard errors, and does not depend on how the equations are written.
        """
        if self.family is None or self.moments is None:
            raise InputError(
                "A distance test fits again, and this result was saved without the code of its "
                "family or moments. Use wald, or fit again."
            )
        space = self._space(self.family)
        x = self.table.loc[space.free, "estimate"].to_numpy()
        conditions, _ = conditions_for(self.moments, space, self.panel, x[None])
        distance = MomentDistance(conditions, whiten(self.moment_cov).matrix)
        return distance_test(hypotheses, distance, space, x)
