"""The result of indirect inference."""

import dataclasses
from typing import Any

import pandas as pd

from tsjax.results.distance import AbstractDistanceResult
from tsjax.results.point import AbstractPointEstimate
from tsjax.statistics.unit_root import Reversion


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class IndirectResult(AbstractDistanceResult, AbstractPointEstimate):
    """What `fit` returns with `Indirect`. Its moments are the auxiliary model's statistics.

    Attributes:
        settings: the estimator's, with the defaults filled in.
    """

    method, _matched = "indirect", "statistics"

    settings: dict[str, Any]

    def statistics(self) -> dict[str, Any]:
        return super().statistics() | self.settings

    def _reversion(self, names: pd.Index) -> Reversion | None:
        found = super()._reversion(names)
        return found and found._replace(unbiased=self.settings["matching"] == "parameters")
