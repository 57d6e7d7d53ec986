"""Opening a saved result."""

import os
from pathlib import Path

from tsjax.errors import InputError
from tsjax.estimators import archive
from tsjax.estimators.qml_result import QMLResult
from tsjax.estimators.result import AbstractResult

_RESULTS: dict[str, type[AbstractResult]] = {QMLResult.method: QMLResult}


def load(folder: str | os.PathLike[str]) -> AbstractResult:
    """Read a result that `result.save(folder)` or `tsjax fit --out folder` wrote."""
    path = Path(folder).expanduser()
    if not path.is_file():
        path = path / archive.FILE_NAME
    if not path.is_file():
        raise InputError(f"There is no saved result in {folder}: {archive.FILE_NAME} is missing.")
    method, fields = archive.read(path)
    if method not in _RESULTS:
        raise InputError(f"{path} holds a fit by {method!r}, which needs a newer tsjax.")
    try:
        return _RESULTS[method](**fields)
    except TypeError as error:
        raise archive.damaged(path) from error
