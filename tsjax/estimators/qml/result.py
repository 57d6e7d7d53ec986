"""The result of quasi-maximum likelihood, and the comparison of two."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from tsjax._numerics.kept import brief
from tsjax._numerics.staging import compiled
from tsjax.data import Panel
from tsjax.errors import FitWarning, InputError
from tsjax.filters import AbstractFilter, loglik
from tsjax.measurement.padding import pads
from tsjax.models import AbstractModel
from tsjax.optimise.multistart import SAME_OPTIMUM
from tsjax.results.point import AbstractPointEstimate
from tsjax.statistics.hypotheses import ChiSquareTest, chi_square_test


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class QMLResult(AbstractPointEstimate):
    """What `fit` returns with `QML`.

    Attributes:
        loglik: the log density of the yields in decimals, and of any blocks, constants included.
        start_logliks: where each start ended, best first.
    """

    method = "qml"

    loglik: float
    start_logliks: tuple[float, ...]

    @property
    def free_parameters(self) -> int:
        """How many numbers were estimated, noise included."""
        return self._facts["free_parameters"]

    @property
    def aic(self) -> float:
        """Akaike's criterion, `2 free_parameters - 2 loglik`."""
        return self._facts["aic"]

    @property
    def bic(self) -> float:
        """Schwarz's criterion. The sample size is the number of dates with a yield."""
        return self._facts["bic"]

    def statistics(self) -> dict[str, Any]:
        return self._facts | {"standard_errors": self.covariance, **(self.correction or {})}

    @property
    def _facts(self) -> dict[str, Any]:
        status = self.table["status"].tolist()
        return likelihood_facts(self.loglik, self.start_logliks, status, self.panel.observations)

    def _fields_on(self, panel: Panel, whole: Panel) -> dict[str, Any]:
        model = self.uncorrected or self.model
        value = loglik_of(model, self._noise, panel, self.filter)
        if not np.isfinite(value):  # called directly, it says why
            value = loglik(model, panel, self._noise, filter=self.filter)
        return super()._fields_on(panel, whole) | {"loglik": float(value)}


@pads()
@compiled
@brief(lambda model, _, __, filter: model.has_linear_yields and filter is None)
def loglik_of(model: AbstractModel, noise: Any, panel: Panel, filter: AbstractFilter | None) -> Any:
    return loglik(model, panel, noise, filter=filter)


def likelihood_facts(
    loglik: float, start_logliks: Sequence[float], status: Sequence[str], observations: int
) -> dict[str, Any]:
    free = sum(one not in ("fixed", "tied", "derived") for one in status)
    return {
        "loglik": loglik,
        "aic": 2 * free - 2 * loglik,
        "bic": float(np.log(observations) * free - 2 * loglik),
        "free_parameters": free,
        "starts": len(start_logliks),
        "starts_at_optimum": sum(start_logliks[0] - end < SAME_OPTIMUM for end in start_logliks),
    }


def likelihood_ratio(restricted: QMLResult, unrestricted: QMLResult) -> ChiSquareTest:
    """Test a fit against one of a family that contains it, on the same panel.

    The chi-square distribution needs a true likelihood, and a restriction that is not on a bound.
    Under a quasi-likelihood, prefer `wald` with sandwich standard errors.

    Args:
        restricted: the fit with fewer free parameters.
        unrestricted: the fit of the family that contains it.

    Returns:
        Twice the gain in log-likelihood, with its degrees of freedom and p-value.
    """
    for result in (restricted, unrestricted):
        if not isinstance(result, QMLResult):
            raise InputError(
                f"A likelihood ratio needs two QML fits, not a {type(result).__name__}."
            )
        if result.estimated_on:
            raise InputError("A likelihood ratio needs maxima, not fits applied to other dates.")
    if restricted._explained != unrestricted._explained:
        raise InputError(
            "The two fits are of different panels or dates, so their likelihoods do not compare."
        )
    df = unrestricted.free_parameters - restricted.free_parameters
    if df < 1:
        raise InputError(
            f"The restricted fit, which comes first, must have fewer free parameters: it has "
            f"{restricted.free_parameters} against {unrestricted.free_parameters}."
        )
    statistic = 2 * (unrestricted.loglik - restricted.loglik)
    if statistic < -1e-2:
        raise InputError(
            "The restricted fit has the higher likelihood. Either the families are not nested, or "
            "the larger missed its optimum: fit it again with initial=restricted.params."
        )
    if not (restricted.converged and unrestricted.converged):
        warnings.warn("A fit in this test did not converge.", FitWarning, stacklevel=2)
    return chi_square_test("Likelihood-ratio test", max(statistic, 0.0), df)
