"""Opening a saved result."""

import os
from pathlib import Path

from tsjax.errors import InputError
from tsjax.estimators import archive
from tsjax.estimators.acm_result import ACMResult
from tsjax.estimators.augmented import AugmentedResult
from tsjax.estimators.bayes_result import BayesResult
from tsjax.estimators.correction import CorrectedQMLResult
from tsjax.estimators.gmm_result import GMMResult
from tsjax.estimators.indirect_result import IndirectResult
from tsjax.estimators.pmcmc import PMCMCResult
from tsjax.estimators.qml_result import QMLResult
from tsjax.estimators.quasi_bayes_result import QuasiBayesResult
from tsjax.estimators.result import AbstractResult

_RESULTS: tuple[type[AbstractResult], ...] = (
    QMLResult,
    QuasiBayesResult,
    AugmentedResult,
    GMMResult,
    PMCMCResult,
    BayesResult,
    IndirectResult,
    ACMResult,
)


def load(folder: str | os.PathLike[str]) -> AbstractResult:
    """Read a result that `result.save(folder)` or `tsjax fit --out folder` wrote."""
    path = Path(folder).expanduser()
    if not path.is_file():
        path = path / archive.FILE_NAME
    if not path.is_file() and path.with_name("study.json").is_file():
        raise InputError(f"{folder} holds a study, not a fit. Use tsjax.Study.load.")
    if not path.is_file():
        raise InputError(f"There is no saved result in {folder}: {archive.FILE_NAME} is missing.")
    method, fields = archive.read(path)
    classes = {result.method: result for result in _RESULTS}
    if "correction" in fields:
        classes[QMLResult.method] = CorrectedQMLResult
    if method not in classes:
        raise InputError(f"{path} holds a fit by {method!r}, which needs a newer tsjax.")
    try:
        return classes[method](**fields)
    except TypeError as error:
        raise archive.damaged(path) from error
