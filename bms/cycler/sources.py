"""Opening a file, by its content, as sheets of rows. The size limits are enforced here, before any parsing."""

import csv
import gzip
import importlib.util
import io
import re
import stat
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from bms.cycler.icharger import icharger_view
from bms.cycler.labels import parse_label
from bms.cycler.matlab import matlab_sheets
from bms.cycler.parquet import parquet_sheets
from bms.cycler.rows import Row, Sheets, View, check_rows, check_size
from bms.errors import BmsError, InputError, RefusedError
from bms.files.text import find_encoding

MAX_LINE_CHARS = 200_000
MAX_SHEET_CELLS = 30_000_000
_BLOCK_BYTES = 1 << 20
_MAX_LINES_IN_FIELD = 10
_CODE_PAGE_BYTES = 20_000
_DELIMITERS = {",": "commas", "\t": "tabs", ";": "semicolons", "|": "bars"}
# In space-separated text, a field may be a word with its unit, a date with its time, or words up to a wider space.
_SPACED_FIELDS = (r"\S+(?: [(\[]\S+)?", r"\d+[-./]\d+[-./]\d+ \d+:\S+|\S+(?: [(\[]\S+)?", r"\S+(?: \S+)*")


def open_sheets(path: Path, encoding: str | None) -> Sheets:
    """A workbook's sheets or a MATLAB file's structs by name; text is one sheet without a name."""
    info = path.stat()
    if not stat.S_ISREG(info.st_mode):
        raise InputError("expected a regular file")
    check_size(info.st_size)
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _with_library("python_calamine", "workbook", partial(_workbook, path, zipped=start.startswith(b"PK")))
    if start.startswith(b"MATLAB") and start[126:] in {b"IM", b"MI"}:
        return _with_library("scipy", "MATLAB file", partial(matlab_sheets, path, start))
    if start.startswith(b"PAR1"):
        return _with_library("pyarrow", "Parquet file", partial(parquet_sheets, path))
    return {"": _text_views(partial(gzip.open if start.startswith(b"\x1f\x8b") else open, path, "rb"), encoding)}


def _text_views(open_bytes: Callable[[], Any], encoding: str | None) -> list[View]:
    with open_bytes() as file:
        head = block = file.read(_BLOCK_BYTES)
        size = lines = 0
        while block:
            size += len(block)
            lines += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
            check_size(size)
            check_rows(lines)
            block = file.read(_BLOCK_BYTES)
    if not head:
        raise InputError("the file is empty")
    found = encoding or find_encoding(head[: head.rfind(b"\n") + 1] or head)
    if len(re.findall("[\0-\x08]", head[:4096].decode(found, errors="replace").rstrip("\0"))) >= 50:
        raise InputError("this is a binary file of an unknown kind. Export it as text from the tester's software")
    if found == "cp1252" and not encoding:
        found = _code_page(head[:_CODE_PAGE_BYTES])
    ways = [(*way, "") for way in _DELIMITERS.items()] + [(" ", "spaces", field) for field in _SPACED_FIELDS]
    views = [
        View(partial(_text_rows, open_bytes, found, delimiter, field), f"{found} text, {word}", delimiter)
        for delimiter, word, field in ways
    ]
    if "$" in head[:4096].decode(found, errors="replace"):
        return [*filter(None, map(icharger_view, views[:3])), *views]
    return views


def _code_page(head: bytes) -> str:
    """The code page in which the most labels are known. East Asian testers write in their own."""

    def known(encoding: str) -> int:
        words = set(re.findall(r"[\u4e00-\u9fff\uac00-\ud7a3]+", head.decode(encoding, errors="replace")))
        return sum(bool(parse_label(word).ranks) for word in words)

    return max(("cp1252", "gb18030", "big5", "cp932", "cp949"), key=known)


def _text_rows(open_bytes: Callable[[], IO[bytes]], encoding: str, delimiter: str, field: str) -> Iterator[Row]:
    """Split text into rows. An unquoted line's last field keeps its newline, to show that it was not cut off."""
    unquote, unquote_strictly = (_unquoter(delimiter, strict) for strict in (False, True))
    find_fields = re.compile(field).findall
    with io.TextIOWrapper(open_bytes(), encoding, errors="replace") as file:
        lines = enumerate(iter(partial(file.readline, MAX_LINE_CHARS), ""), 1)
        for at, line in lines:
            if len(line) == MAX_LINE_CHARS:
                raise InputError(f"line {at} is over the limit of {MAX_LINE_CHARS:,} characters")
            if '"' not in line:
                yield at, find_fields(line.lstrip("#% ")) if field else line.split(delimiter)
                continue
            if (fields := unquote(line)) is not None:
                yield at, fields
                continue
            taken = [(at, line)]
            while fields is None and len(taken) < _MAX_LINES_IN_FIELD and (more := next(lines, None)):
                taken.append(more)
                fields = unquote_strictly("".join(text for _, text in taken))
            if fields is not None:
                yield at, fields
            else:
                # The quote was a stray one, and must not swallow the lines after it.
                yield from ((place, unquote(text) or text.split(delimiter)) for place, text in taken)


def _unquoter(delimiter: str, strict: bool) -> Callable[[str], list[str] | None]:
    """Make a function that splits a line with quotes in it, or gives None if one is left open."""
    # One reader is fed line by line, since making one costs more than the splitting.
    feed: list[str] = []
    reader = csv.reader(iter(feed.pop, None), delimiter=delimiter, skipinitialspace=True, strict=strict)

    def unquote(line: str) -> list[str] | None:
        try:
            feed.append(line)
            fields = next(reader)
            if fields and delimiter in fields[0] and not any(fields[1:]):
                # A spreadsheet that saw the whole row as one cell has put it in quotes.
                feed.append(fields[0])
                return next(reader)
        except (IndexError, csv.Error):
            return None
        return fields

    return unquote


def _with_library(package: str, kind: str, load: Callable[[], Sheets]) -> Sheets:
    if importlib.util.find_spec(package) is None:
        raise RefusedError(f'a {kind} needs {package}. In the bench-bms checkout, run: pip install ".[lab]"')
    try:
        return load()
    except BmsError:
        raise
    except Exception as error:  # Damage surfaces from these libraries as almost any exception.
        raise InputError(f"not a readable {kind}: {str(error)!r:.200}") from error


def _workbook(path: Path, zipped: bool) -> Sheets:
    from python_calamine import CalamineError, CalamineWorkbook

    if zipped:
        _check_archive(path)
    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)

    def rows(name: str) -> Iterator[Row]:
        try:
            sheet = book.get_sheet_by_name(name)
        except CalamineError as error:
            raise InputError(f"sheet {name!r} is not readable: {str(error)!r:.200}") from error
        found = enumerate(sheet.iter_rows() if sheet.start else (), 1)
        return _split_cells(found) if sheet.width == 1 else found

    return {name: [View(partial(rows, name), "workbook")] for name in book.sheet_names}


def _split_cells(rows: Iterator[Row]) -> Iterator[Row]:
    """Split rows that a spreadsheet has put in one cell each, because it expected another delimiter."""
    for at, cells in rows:
        text = "".join(map(str, cells))
        yield at, text.split(";" if ";" in text else ",")


def _check_archive(path: Path) -> None:
    """Refuse a huge sheet. It is loaded as a full rectangle, so one stray cell far away could take all the memory."""
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError("this archive is not an .xlsx workbook. Unpack it, or save the data as .xlsx or CSV")
        check_size(sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            height, width, tail = 0, 26, b""
            # Reading to the end also fails a member that is larger than it claims.
            with archive.open(member) as file:
                while block := file.read(_BLOCK_BYTES):
                    block, tail = tail + block, block[-32:]
                    height = max([height, *map(int, re.findall(rb'row r="(\d{1,9})"', block))])
                    for letters in set(re.findall(rb' r="([A-Z]{2,3})\d', block)):
                        width = max(width, sum((code - 64) * 26**place for place, code in enumerate(letters[::-1])))
            if height * width > MAX_SHEET_CELLS:
                raise InputError(f"a sheet of {height:,} by {width:,} is over the limit of {MAX_SHEET_CELLS:,} cells")
