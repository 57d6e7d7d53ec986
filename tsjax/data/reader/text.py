"""Text files: their encoding, and what separates their cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from statistics import mode

import numpy as np

from tsjax.data.maturities import UNIT_WORDS, fold
from tsjax.data.reader.dates import MONTHS, split_date
from tsjax.data.reader.numbers import is_number
from tsjax.data.reader.sheet import Sheet, check_size
from tsjax.errors import InputError

# UTF-8 is here for a file with one stray byte.
_CODE_PAGES = ("cp1252", "utf-8", "cp932", "euc_jp", "gb18030", "big5", "cp949", "cp1251", "cp1250")
_FOREIGN_WORDS = [word for word in (*UNIT_WORDS, *MONTHS) if not word.isascii()]
_FOREIGN_TERM = re.compile(rf"\d ?(?:{'|'.join(_FOREIGN_WORDS)})")
_BLANKS = " "
# In order of preference, since commas and blanks also occur inside dates and numbers.
_DELIMITERS = ("\t", ";", "|", ",", _BLANKS)
_WORD = re.compile(r'"[^"]*"|\S+')


def read_text(data: bytes, encoding: str | None, notes: list[str]) -> Sheet:
    """The cells of a CSV, TSV or blank-separated file."""
    text = _decode(data, encoding, notes)
    for invisible in "\ufeff\u200b\x1a":
        text = text.replace(invisible, "")
    _refuse_other_formats(text)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    check_size(rows=text.count("\n"))
    lines = text.split("\n")
    sample = lines[:200] + lines[200 :: len(lines) // 100 + 1]
    check_size(columns=max(line.count(mark) for line in sample for mark in "\t;,|"))
    delimiter = max(_DELIMITERS, key=lambda mark: _rows_of_data(sample, mark))
    if delimiter == _BLANKS:
        return Sheet.from_rows(_blank_separated(lines))
    check_size(rows=len(lines), columns=text.count(delimiter) // len(lines))
    return Sheet.from_rows(_delimited(lines, delimiter))


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or _unicode_form(data)
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown --encoding {encoding!r}. Try one such as cp1252.") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(
                f"It is not valid {encoding} ({error}). Name its encoding with --encoding."
            ) from None

    # Digits are the same in every code page, so only maturities and dates are at stake: take
    # the page in which the most of those can be read.
    def terms(page: str) -> int:
        return len(_FOREIGN_TERM.findall(fold(data[:20_000].decode(page, errors="replace"))))

    encoding = max(_CODE_PAGES, key=terms)
    notes.append(f"Encoding: not valid UTF-8, so read as {encoding} (--encoding).")
    return data.decode(encoding, errors="replace")


def _unicode_form(data: bytes) -> str | None:
    for encoding in ("utf-32", "utf-16"):  # in this order, since one mark starts with the other
        if data.startswith(tuple("\ufeff".encode(f"{encoding}-{end}") for end in ("le", "be"))):
            return encoding
    head = data[:2000]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset::2].count(0) > len(head) / 4 > head[1 - offset :: 2].count(0):
            return encoding
    return None


def _refuse_other_formats(text: str) -> None:
    head = text[:2000].lstrip()
    if not head and not text.strip():
        raise InputError("It is empty. Download or export it again.")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"Line {line} holds a NUL byte, so it is damaged or is not text or another "
            "format that tsjax reads. Export the table again, as CSV."
        )
    if re.match(r"<[!?a-z]", head, flags=re.IGNORECASE) and re.search(r"</|/>|<html|<!|<\?", head):
        raise InputError(
            "It is a web page or XML, not a table. If a download failed, try it again; if not, "
            "save the table as CSV or xlsx."
        )
    if re.match(r'[\[{]\s*["\[{]', head):
        raise InputError("It is JSON, not a table. Download it as CSV or Excel instead.")


def _rows_of_data(lines: Iterable[str], delimiter: str) -> tuple[int, int]:
    """How many lines `delimiter` splits into a date and a number, and into several cells."""
    with_data = with_cells = 0
    for line in lines:
        line = line[:2000] if len(line) < 4000 else f"{line[:2000]}{delimiter}{line[-2000:]}"
        cells = _words(line) if delimiter == _BLANKS else next(_delimited([line], delimiter), [])
        with_data += _is_data([cell.strip() for cell in cells])
        with_cells += len(cells) > 1 and delimiter != _BLANKS
    return with_data, with_cells if not with_data else 0


def _is_data(cells: list[str]) -> bool:
    date = next((i for i, cell in enumerate(cells) if split_date(cell)), None)
    others = (cell for i, cell in enumerate(cells) if i != date)
    return date is not None and any(is_number(cell) or split_date(cell) for cell in others)


def _delimited(lines: list[str], delimiter: str) -> Iterator[list[str]]:
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    done = 0
    try:
        for row in reader:
            # A cell may run over several lines, but not swallow a row of data.
            record = lines[done : reader.line_num]
            if len(record) > 1 and sum(_is_data(line.split(delimiter)) for line in record) > 1:
                break
            done = reader.line_num
            yield row
        else:
            return
    except csv.Error:
        pass
    raise InputError(f"Line {done + 1} opens a quotation mark that it does not close. Remove it.")


def _words(line: str) -> list[str]:
    """Split at blanks, but not inside quotes, "6 Sep 2004", "10 Yr" or "3.5 %"."""
    words = line.removeprefix("#").split()
    if not re.search(r'"|\s[^\d\s.+-]|\d:\d|^\s*[^\W\d]', line):
        return words
    words = [word.strip('"') for word in _WORD.findall(line.removeprefix("#"))]
    # Beside a date, the A of "3.5 A" is a flag and not a unit.
    shortest = 2 if any(map(split_date, words[:2])) else 1
    cells = []
    while words:
        size, unit = 1, fold("".join(words[1:2]))
        if is_number(words[0]) and (unit == "%" or (unit in UNIT_WORDS and len(unit) >= shortest)):
            size = 2
        for length in (2, 3):
            joined = " ".join(words[:length])
            if re.search(r"[^\W\d]|:", joined) and split_date(joined):
                size = length
        cells.append(" ".join(words[:size]))
        del words[:size]
    return cells


def _blank_separated(lines: list[str]) -> list[list[str]]:
    """Cells of text in which only position tells which column a word belongs to."""
    rows = [_words(line) for line in lines]
    data = [i for i, row in enumerate(rows) if _is_data(row[:4]) and not lines[i].startswith("#")]
    if len(data) < 2:  # dates across the top, or no table at all
        return rows
    width = mode(len(rows[i]) for i in data)
    if any(len(rows[i]) != width for i in data):
        width = _align(lines, rows, data, width)
    above = [i for i in range(data[0]) if any(map(str.isalnum, lines[i]))]
    header = above.pop() if above else None
    if header is not None:
        rows[header] = _headings(lines[header], rows[header], width, header)
    for i, line in enumerate(lines):
        prose = i in above or (i > data[0] and not any(map(is_number, rows[i][:4])))
        stray = prose and len(rows[i]) != width and not any(map(split_date, rows[i][:1]))
        if stray or (line.startswith("#") and i != header):
            rows[i] = [line]
    return rows


def _headings(line: str, words: list[str], width: int, row: int) -> list[str]:
    """One heading a column. The column of dates often has none, or one of two words."""
    for cells in (words, re.split(r"\s{2,}|\t", line.strip())):
        if len(cells) == width:
            return cells
    if len(words) == width - 1 and re.search(r"\d", words[0]):
        return ["", *words]
    extra = len(words) - width
    if extra > 0 and not re.search(r"\d", "".join(words[: extra + 1])):
        return [" ".join(words[: extra + 1]), *words[extra + 1 :]]
    raise InputError(
        f"Row {row + 1} has {len(words)} headings, but the rows below have {width} cells. Give "
        "each column one heading, or separate the cells with commas."
    )


def _align(lines: list[str], rows: list[list[str]], data: list[int], usual: int) -> int:
    """Split rows of unequal length again, by character position, where gaps are left blank."""
    inked = np.zeros(max(len(lines[i]) for i in data) + 2, dtype=bool)
    for i in data:
        inked[1 : len(lines[i]) + 1] |= np.frombuffer(lines[i].encode("utf-32-le"), "<u4") > 32
    spans = np.flatnonzero(np.diff(inked)).reshape(-1, 2).tolist()
    odd = next(i for i in data if len(rows[i]) != usual)
    # Rows that are merely short line up too, but have lost a cell from an unknown column.
    aligned = any("  " in lines[i].strip() for i in data)
    cells = {i: [lines[i][start:stop].strip() for start, stop in spans] for i in data}
    if not aligned or any(list(filter(None, cells[i])) != rows[i] for i in data):
        raise InputError(
            f"Row {odd + 1} has {len(rows[odd])} cells where most have {usual}, and blanks do not "
            "show which column each belongs to. Write NA for a missing yield."
        )
    for i in data:
        rows[i] = cells[i]
    return len(spans)
