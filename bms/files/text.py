"""The one place where users' files become text, and where files are replaced safely."""

import codecs
import os
import re
import stat
import tempfile
from collections.abc import Sequence
from pathlib import Path

from bms.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook, a document or an archive",
    b"\xd0\xcf\x11\xe0": "a workbook or a document",
    b"{\\rtf": "rich text",
}
_TYPING_HINTS = (
    (r"\ufffd", "save the file as UTF-8"),
    (r"[=:]\s*-?\d+,\d", "write decimals with a point"),
    (r"[\u201c\u201d\u2018\u2019]", "use straight quotes"),
    (r"\u00a0", "it has a no-break space"),
    (r"^```", "take out the lines of backticks"),
    (r'(=|":)\s*[\d.]+\s*[^\d\s.#,}\]eE]', "leave the unit out"),
)


def exists(path: Path) -> bool:
    """As `Path.exists`, but a forbidden folder or a name that is too long raises `InputError`."""
    try:
        return path.exists()
    except OSError as error:
        raise InputError(f"{path}: cannot reach it: {error.strerror}") from error


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Read a whole regular file, refusing one that is too large before reading it."""
    try:
        info = path.stat()
        if not stat.S_ISREG(info.st_mode):
            raise InputError(f"{path}: expected a regular file")
        if info.st_size > max_bytes:
            raise InputError(f"{path}: {info.st_size:,} bytes is over the limit of {max_bytes:,}")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from error


def find_encoding(data: bytes) -> str:
    """Go by the byte-order mark, then UTF-16's zero bytes, then UTF-8, and last the Windows code page."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    if head[::2].count(0) > len(head) // 4:
        return "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def read_text(path: Path, max_bytes: int) -> str:
    """Read a text file however it was saved. Lines end in a plain newline.

    A code page is not guessed: its letters come back as U+FFFD, for `refuse_undecoded` to judge if they matter.
    """
    data = read_bytes(path, max_bytes)
    if kind := next((kind for start, kind in _NOT_TEXT.items() if data.startswith(start)), None):
        raise InputError(f"{path}: this is {kind}; save it as plain text (a table as CSV)")
    encoding = find_encoding(data)
    text = data.decode("utf-8" if encoding == "cp1252" else encoding, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def refuse_undecoded(parsed: object, path: Path) -> None:
    """Refuse a name or path in an unknown code page. In a comment, which parsing has dropped, it does no harm."""
    if found := re.search("[^']{0,30}\ufffd[^']{0,10}", repr(parsed)):
        raise InputError(f"{path}: {found[0]!r} has letters that are not UTF-8; save the file as UTF-8")


def quote_line(text: str, number: int, hints: Sequence[tuple[str, str]]) -> str:
    """The line that a parser stopped at, with the likely slip. `hints` adds the format's own patterns and advice."""
    line = text.split("\n")[number - 1].strip()
    advice = next((advice for pattern, advice in (*_TYPING_HINTS, *hints) if re.search(pattern, line)), None)
    return f": {line!r:.80}" + (f"; {advice}" if advice else "")


def replace_file(path: Path, data: bytes) -> None:
    """Write so that a crash or power cut leaves the old content or the new, never a mixture. Raises OSError."""
    path = path.resolve()
    if path.exists() and not path.is_file():
        # Renaming over a device such as /dev/null would replace it.
        path.write_bytes(data)
        return
    handle, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    temporary = Path(name)
    try:
        with os.fdopen(handle, "wb") as file:
            os.fchmod(handle, stat.S_IMODE(path.stat().st_mode) if path.exists() else 0o644)
            file.write(data)
            file.flush()
            os.fsync(handle)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def write_output(path: Path, data: bytes | str) -> None:
    """Save a command's result where the user asked, making its folder if need be."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, data.encode() if isinstance(data, str) else data)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from error


def printable(text: object) -> str:
    """Text from a user or a file, with nothing in it that a terminal would act on."""
    return "".join(character if character.isprintable() else " " for character in str(text))
