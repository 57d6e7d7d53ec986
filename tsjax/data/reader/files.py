"""Opening a file by what it holds, whatever its name says."""

import datetime
import io
import re
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from tsjax.data.reader import sheet as limits
from tsjax.data.reader.sheet import Sheet, check_size
from tsjax.data.reader.text import read_text
from tsjax.errors import InputError

_ZIP, _OLD_EXCEL, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_COMPRESSED = (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd")
_UNPACK = "It is a compressed archive. Unpack it, and give the file that is inside."
_DIMENSION = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')


def open_sheets(
    path: Path, encoding: str | None, notes: list[str]
) -> dict[str, Callable[[], Sheet]]:
    """A function to load each sheet, by name. Outside workbooks there is one, named ""."""
    check_size(size=path.stat().st_size)
    with path.open("rb") as file:
        data = file.read(limits.MAX_BYTES + 1)  # a pipe has no size to check beforehand
    check_size(size=len(data))
    if data.startswith(_ZIP):
        _check_zip(data)
    if data.startswith((_ZIP, _OLD_EXCEL)):
        return _workbook(data)
    if data.startswith(_PARQUET):
        return {"": partial(_parquet, data)}
    if data.startswith(_COMPRESSED):
        raise InputError(_UNPACK)
    if data.startswith(b"%PDF"):
        raise InputError("It is a PDF document. Download the table as CSV or Excel instead.")
    return {"": partial(read_text, data, encoding, notes)}


def _damaged(kind: str, error: Exception) -> InputError:
    return InputError(
        f"It starts as {kind}, but cannot be opened ({str(error).strip()[:200]!r}). It may be "
        "cut short or locked with a password: download or save it again."
    )


def _check_zip(data: bytes) -> None:
    """A small workbook can unpack to a huge one, so look at the sizes that it declares."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = archive.namelist()
            if not any(name.startswith("xl/") or name == "content.xml" for name in names):
                raise InputError(_UNPACK)
            check_size(size=sum(member.file_size for member in archive.infolist()))
            for name in names:
                if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                    with archive.open(name) as member:
                        match = _DIMENSION.search(member.read(4096))
                    if match:
                        columns = sum(26**i * (c - 64) for i, c in enumerate(match[1][::-1]))
                        check_size(rows=int(match[2]), columns=columns)
    except (zipfile.BadZipFile, zlib.error, NotImplementedError, RuntimeError) as error:
        raise _damaged("a workbook", error) from None


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def _workbook(data: bytes) -> dict[str, Callable[[], Sheet]]:
    from python_calamine import CalamineError, CalamineWorkbook

    def load(name: str) -> Sheet:
        try:
            page = book.get_sheet_by_name(name)
        except CalamineError as error:
            raise _damaged("a workbook", error) from None
        if page.end is None:
            return Sheet.from_rows([])
        check_size(rows=page.end[0] + 1, columns=page.end[1] + 1)
        return Sheet.from_rows(map(_as_text, row) for row in page.to_python(skip_empty_area=False))

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    except CalamineError as error:
        raise _damaged("a workbook", error) from None
    return {name: partial(load, name) for name in book.sheet_names}


def _parquet(data: bytes) -> Sheet:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def as_text(column: pa.ChunkedArray) -> list[str]:
        if getattr(column.type, "extension_name", None) == "pandas.period":
            return [str(period.end_time.date()) for period in column.to_pandas()]
        return column.cast(pa.string()).fill_null("").to_pylist()

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        check_size(rows=file.metadata.num_rows, columns=file.metadata.num_columns)
        table = file.read()
        columns = [as_text(column) for column in table.columns]
    except (pa.ArrowException, OSError) as error:
        raise _damaged("a Parquet file", error) from None
    return Sheet.from_rows([table.column_names, *zip(*columns, strict=True)])
