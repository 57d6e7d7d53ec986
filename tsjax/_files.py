"""Writing a file so that a reader sees the old contents or the new, never a part."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from tsjax.errors import InputError


def refuse_folder(path: Path) -> None:
    """For `--out FILE`: fail before the work, and not when it comes to be written."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give --out the name of a file.")


def check_writable(folder: Path) -> None:
    """For a folder of results: fail before the work, and not after it."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file. Give --out the name of a folder.")
    with tempfile.TemporaryFile(dir=existing):
        pass


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a scratch file beside `path`, and move it into place if the block succeeds."""
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
