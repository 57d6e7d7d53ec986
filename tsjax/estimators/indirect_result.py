"""The result of indirect inference."""

import dataclasses
from typing import Any

import pandas as pd

from tsjax.estimators.cautions import SAME_OPTIMUM
from tsjax.estimators.result import AbstractResult
from tsjax.inference.hypotheses import ChiSquareTest


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class IndirectResult(AbstractResult):
    """What `fit` returns with `Indirect`.

    Attributes:
        criterion: the sum of the squared weighted gaps; the J statistic under the optimal weight.
        j_test: of the over-identifying restrictions; None if there are none.
        gaps: for each auxiliary statistic, the simulations' less the data's, with its `se`.
        weak_directions: combinations of the parameters that the statistics barely determine.
        settings: the estimator's, with the defaults filled in.
        start_criteria: where each start ended, best first.
    """

    method = "indirect"

    criterion: float
    j_test: ChiSquareTest | None
    covariance: pd.DataFrame
    gaps: pd.DataFrame
    weak_directions: pd.DataFrame
    settings: dict[str, Any]
    start_criteria: tuple[float, ...]

    @property
    def cov(self) -> pd.DataFrame:
        return self.covariance

    def statistics(self) -> dict[str, Any]:
        test = self.j_test
        agreeing = sum(
            value - self.start_criteria[0] < 2 * SAME_OPTIMUM for value in self.start_criteria
        )
        return {
            "criterion": self.criterion,
            **({"j": test.statistic, "j_df": test.df, "j_pvalue": test.pvalue} if test else {}),
            **self.settings,
            "statistics": len(self.gaps),
            "weak_directions": len(self.weak_directions),
            "starts": len(self.start_criteria),
            "starts_at_optimum": agreeing,
        }
