"""A file's bytes, and the text in them whatever the encoding and line ends."""

import codecs
import os
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import BinaryIO

from amle.data import limits
from amle.data.options import option
from amle.errors import DataError, suggest

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Formats that are not read, by their first bytes.
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old-style (.xls) or password-protected workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF-": "a PDF document",
    b"PAR1\x15": "a Parquet file",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"\x89HDF": "an HDF5 file",
}
# Windows-1252, with its five unassigned bytes kept as Latin-1 has them so that any bytes can be read.
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_CHUNK_BYTES = 1 << 22


@dataclass(frozen=True)
class Text:
    """UTF-8 with line feeds, the encoding that it came from, and whether that was only assumed."""

    content: bytes
    encoding: str
    assumed: bool = False


def load(path: str) -> bytes:
    """The bytes of a file, which may also be a pipe."""
    file = Path(os.path.expanduser(path))
    try:
        with open(file, "rb") as stream:
            return _within_limit(stream, path)
    except FileNotFoundError:
        raise DataError(f"There is no file {path}. {_hint_for_absent(file)}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {path}: {reason}. Give the path of a CSV, text or xlsx file.") from None


def decode(raw: bytes, source: str, encoding: str | None) -> Text:
    """Text from bytes. A byte-order mark overrules the `encoding` that the user gave."""
    for signature, kind in _OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise DataError(f"{source} is {kind}. Save it as CSV or xlsx, or pass a DataFrame.")
    line_ends = raw.count(b"\n") or raw.count(b"\r")
    limits.check_limit(source, line_ends - 1, limits.MAX_ROWS, "rows")

    encoding = _marked_encoding(raw) or encoding or _unmarked_utf16(raw)
    text = _as_utf8(raw.removeprefix(codecs.BOM_UTF8) if encoding else _without_marks(raw), source, encoding)
    # Loggers pad their files with zero bytes, and DOS ended them with Ctrl-Z.
    content = _with_line_feeds(_without_marks(text.content)).rstrip(b"\0\x1a")
    if (zero := content.find(b"\0")) >= 0:
        row = content.count(b"\n", 0, zero) + 1
        raise DataError(f"{source}, row {row}: the file is damaged or is not text. Save it as CSV or xlsx.")
    return Text(content, text.encoding, text.assumed)


def as_if_western(raw: bytes) -> str:
    """Bytes read as Windows-1252."""
    return codecs.charmap_decode(raw, "strict", _WESTERN)[0]


def _within_limit(stream: BinaryIO, path: str) -> bytes:
    """All of a stream, unless that is more than a file may hold."""
    size = os.fstat(stream.fileno()).st_size
    limits.check_limit(path, size, limits.MAX_FILE_BYTES, "bytes")
    chunks = [stream.read(size)]
    # A pipe states no size, so what comes beyond the stated one is counted as it arrives.
    while chunk := stream.read(_CHUNK_BYTES):
        chunks.append(chunk)
        size += len(chunk)
        limits.check_limit(path, size, limits.MAX_FILE_BYTES, "bytes or more")
    return b"".join(chunks)


def _hint_for_absent(file: Path) -> str:
    """A file of a like name is offered, but the whole folder is never listed."""
    alike = get_close_matches(file.name, [other.name for other in file.parent.glob("*")], n=1)
    return suggest(file.name, alike) if alike else "Check the name and the working folder."


def _marked_encoding(raw: bytes) -> str | None:
    return next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)


def _unmarked_utf16(raw: bytes) -> str | None:
    """UTF-16 without a mark shows in the zero half of each digit: every other byte is zero, and few of the rest."""
    head = raw[:4096].rstrip(b"\0")
    even_zeros = head[::2].count(0)
    odd_zeros = head[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(head) / 4 and min(even_zeros, odd_zeros) < len(head) / 20:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None


def _as_utf8(raw: bytes, source: str, encoding: str | None) -> Text:
    """The bytes recoded from their encoding. If none is known, it is UTF-8 or else Windows-1252."""
    if encoding:
        try:
            return Text(raw.decode(encoding).encode(), encoding)
        except UnicodeError as error:
            raise DataError(
                f"{source} is not valid {encoding} ({getattr(error, 'reason', error)}). "
                f"Save it again, or give the right {option('encoding')}."
            ) from None
    try:
        if not raw.isascii():
            raw.decode("utf-8")
    except UnicodeError:
        # Digits are alike in all code pages, so assuming one risks only the names.
        return Text(as_if_western(raw).encode(), "cp1252", assumed=True)
    return Text(raw, "utf-8")


def _without_marks(content: bytes) -> bytes:
    """A logger that appends to its file may write a byte-order mark before every row."""
    # One byte is sought many times faster than three.
    return content.replace(codecs.BOM_UTF8, b"") if codecs.BOM_UTF8[:1] in content else content


def _with_line_feeds(content: bytes) -> bytes:
    # The second pass is for "\r\r\n", which a program leaves when it converts its line ends twice.
    for line_end in (b"\r\n", b"\r\n", b"\r"):
        if b"\r" in content:
            content = content.replace(line_end, b"\n")
    return content
