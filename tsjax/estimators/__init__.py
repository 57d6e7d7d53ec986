"""Estimators, their results, and the files that results are saved in."""

from tsjax.estimators.base import AbstractEstimator
from tsjax.estimators.fitting import fit
from tsjax.estimators.qml import QML
from tsjax.estimators.qml_result import QMLResult, likelihood_ratio
from tsjax.estimators.result import AbstractResult
from tsjax.estimators.storage import load

__all__ = [
    "QML",
    "AbstractEstimator",
    "AbstractResult",
    "QMLResult",
    "fit",
    "likelihood_ratio",
    "load",
]
