"""The sheets of a workbook. Calamine reads the values, but cannot tell how they are shown."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import Any

from tsjax.data.reader.sheet import MAX_CELLS, Loader, NoYields, Sheet, check_size, opening, shown
from tsjax.errors import InputError

ZIP, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
UNPACK = "It is a compressed archive. Unpack it, and give the file that is inside."
_PERCENT = re.compile(rb'numFmtId="(9|10)"|formatCode="[^"]*%')
_VAST = re.compile(rb'<dimension ref="\w+:([A-Z]{2}\d{6}|[A-Z]{3}\d{4})')


def open_workbook(data: bytes, units: str | None, notes: list[str]) -> dict[str, Loader]:
    from python_calamine import CalamineWorkbook

    def load(name: str) -> Sheet:
        try:
            with warnings.catch_warnings(action="ignore"):  # of styles that do not matter here
                formats = list(_formats(data, name)) if needs_formats else []
        except Exception:  # these libraries are stricter than calamine
            formats = []
            notes.append(f"Check: sheet {shown(name)} may show percent where it holds decimals.")
        height, width = (1 + max((cell[i] for cell in formats), default=0) for i in (0, 1))
        if (size := height * width) > MAX_CELLS:  # calamine would fill them all
            notes.append(f"Left out, for spanning {size:,} cells: sheet {shown(name)}.")
            raise NoYields(f"It spans {size:,} cells. Clear those that lie far from the table.")
        with opening("a workbook"):
            page = book.get_sheet_by_name(name, load_merged_cells=False)
        check_size(rows=page.total_height, columns=page.total_width)
        rows: Any = page.to_python(skip_empty_area=False)
        # To one who says "decimal", a cell that shows 4.2% is the 0.042 that it holds.
        for row, column, style in formats if units != "decimal" else []:
            if "%" in style and type(rows[row][column]) in (int, float):
                scale = 100 if "%" in re.sub(r'"[^"]*"|[\\_*].', "", style) else 1  # else mere text
                rows[row][column] = f"{scale * rows[row][column]:.15g}%"
        return Sheet.from_rows(map(_as_text, row) for row in rows)

    with opening("a workbook"):
        needs_formats = data.startswith(OLD_EXCEL) or _declares_percent_or_far_cells(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    return {name: partial(load, name) for name in book.sheet_names}


def _declares_percent_or_far_cells(data: bytes) -> bool:
    """Also refuse an archive that is no workbook, or that would unpack to a huge one."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if not any(name.startswith("xl/") or name == "content.xml" for name in names):
            raise InputError(UNPACK)
        check_size(size=sum(member.file_size for member in archive.infolist()))
        styles = archive.read("xl/styles.xml") if "xl/styles.xml" in names else b""
        heads = (archive.open(name).read(4096) for name in names)
        return bool(_PERCENT.search(styles)) or any(map(_VAST.search, heads))


def _formats(data: bytes, name: str) -> Iterator[tuple[Any, ...]]:
    """The row, column and number format of each cell with a value."""
    if data.startswith(OLD_EXCEL):
        import xlrd

        book = xlrd.open_workbook(None, io.StringIO(), file_contents=data, formatting_info=True)
        styles = [book.format_map[xf.format_key].format_str or "" for xf in book.xf_list]
        for i, row in enumerate(book.sheet_by_name(name)):
            yield from ((i, j, styles[c.xf_index]) for j, c in enumerate(row) if c.value != "")
    else:
        import openpyxl

        page = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)[name]
        page.reset_dimensions()  # which may reach to a far, empty cell
        for i, row in enumerate(page):
            yield from ((i, j, c.number_format) for j, c in enumerate(row) if c.value is not None)


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)
