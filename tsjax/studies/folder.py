"""A study on disk: `study.json`, and a Parquet file of records for each finished batch.

Files are only ever added, and each appears whole, so a run may be killed at any moment.
"""

import json
import os
from pathlib import Path
from typing import Any

import pandas as pd

from tsjax._files import atomic_write
from tsjax.errors import InputError
from tsjax.saving.archive import FILE_NAME
from tsjax.studies.description import differences

FORMAT = 2  # the same files as 1, whose intervals were 1.96 standard errors, and QML's "sandwich"
HEADER, BATCHES = "study.json", "batches"

_FIELDS = {"format", "description", "estimators", "unrelated", "derived", "truth", "design"}
_COLUMNS = {"replication", "estimator", "status", "message", "warnings"}


class Folder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()

    def header(self) -> dict[str, Any] | None:
        """None if no study has been saved here."""
        file = self.path / HEADER
        if not file.is_file():
            if self._batch_files():
                raise InputError(f"{self.path} has a study's batches but no {HEADER}. Restore it.")
            return None
        try:
            header = json.loads(file.read_bytes())
            if header["format"] > FORMAT:
                raise InputError(
                    f"{file} is in format {header['format']}, and this version of tsjax reads up "
                    f"to format {FORMAT}. Upgrade tsjax."
                )
            return {name: header[name] for name in _FIELDS}
        except (json.JSONDecodeError, UnicodeError, LookupError, TypeError) as error:
            raise InputError(f"{file} is damaged or is not a tsjax study. Restore it.") from error

    def header_for(self, design: dict[str, Any]) -> dict[str, Any] | None:
        """The saved header, which must be this design's."""
        header = self.header()
        if header is None and (self.path / FILE_NAME).exists():
            raise InputError(f"{self.path} holds a saved fit. Save the study in another folder.")
        if header is not None and header["format"] == 1:
            design = design | {"estimators": _as_in_format_1(design["estimators"])}
        if header is not None and (other := differences(design, header["design"])):
            raise InputError(
                f"{self.path} holds a study of another design, which differs in: "
                f"{', '.join(other)}. See its {HEADER}, or save this one in another folder."
            )
        return header

    def batches(self) -> list[pd.DataFrame]:
        return [_read(file) for file in self._batch_files()]

    def begin(self, header: dict[str, Any]) -> None:
        if self.header_for(header["design"]) is None:  # another run may have begun meanwhile
            with atomic_write(self.path / HEADER) as file:
                file.write(json.dumps(header, allow_nan=False, indent=1).encode())

    def add(self, records: pd.DataFrame) -> None:
        first, last = records["replication"].min(), records["replication"].max()
        with atomic_write(self.path / BATCHES / f"{first:07d}-{last:07d}.parquet") as file:
            records.to_parquet(file, index=False)

    def _batch_files(self) -> list[Path]:
        return sorted((self.path / BATCHES).glob("[0-9]*.parquet"))


def _as_in_format_1(settings: Any) -> Any:
    """Without the setting that was a default then, and so was left out."""
    if not isinstance(settings, dict):
        return settings
    kept = (pair for pair in settings.items() if pair != ("covariance", "sandwich"))
    return {name: _as_in_format_1(value) for name, value in kept}


def _read(file: Path) -> pd.DataFrame:
    try:
        records = pd.read_parquet(file)
        if set(records) >= _COLUMNS:
            return records
    except (ValueError, OSError):
        pass
    raise InputError(
        f"{file} is damaged. Delete it, and the study will run its replications again."
    )
