"""A file's bytes, and the text in them whatever the encoding and line ends."""

import codecs
import os
from dataclasses import dataclass
from pathlib import Path

from amle.data import limits
from amle.data.options import option
from amle.errors import DataError, suggest

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old-style (.xls) or password-protected workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF-": "a PDF document",
    b"PAR1\x15": "a Parquet file",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"\x89HDF": "an HDF5 file",
}
# Windows-1252, with its five unassigned bytes kept as Latin-1 has them so that any bytes can be read.
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_CHUNK = 1 << 22


@dataclass(frozen=True)
class Text:
    """UTF-8 with line feeds, and the encoding that it came from."""

    content: bytes
    encoding: str
    assumed: bool = False


def load(path: str) -> bytes:
    """The bytes of a file, which may also be a pipe."""
    file = Path(os.path.expanduser(path))
    try:
        with open(file, "rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            limits.check_limit(path, size, limits.MAX_FILE_BYTES, "bytes")
            chunks, total = [stream.read(size)], size
            while chunk := stream.read(_CHUNK):
                chunks.append(chunk)
                total += len(chunk)
                limits.check_limit(path, total, limits.MAX_FILE_BYTES, "bytes or more")
    except FileNotFoundError:
        near = suggest(file.name, (other.name for other in file.parent.glob("*")))
        hint = near if near.startswith("Did") else "Check the name and the working folder."
        raise DataError(f"There is no file {path}. {hint}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {path}: {reason}. Give the path of a CSV, text or xlsx file.") from None
    return b"".join(chunks)


def as_if_western(raw: bytes) -> str:
    """Bytes read as Windows-1252."""
    return codecs.charmap_decode(raw, "strict", _WESTERN)[0]


def decode(raw: bytes, source: str, encoding: str | None) -> Text:
    """Text from bytes. Digits are alike in all code pages, so assuming one risks only the names."""
    for signature, kind in _FOREIGN.items():
        if raw.startswith(signature):
            raise DataError(f"{source} is {kind}. Save it as CSV or xlsx, or pass a DataFrame.")
    limits.check_limit(source, (raw.count(b"\n") or raw.count(b"\r")) - 1, limits.MAX_ROWS, "rows")
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), encoding or _wide(raw))
    raw, assumed = raw.removeprefix(codecs.BOM_UTF8), False
    try:
        if encoding or not raw.isascii():
            raw = raw.decode(encoding or "utf-8").encode()
    except UnicodeError as error:
        if encoding:
            raise DataError(
                f"{source} is not valid {encoding} ({getattr(error, 'reason', error)}). "
                f"Save it again, or give the right {option('encoding')}."
            ) from None
        raw, encoding, assumed = as_if_western(raw).encode(), "cp1252", True
    # The second pass is for "\r\r\n", which a program leaves when it converts its line ends twice.
    for line_end in (b"\r\n", b"\r\n", b"\r"):
        raw = raw.replace(line_end, b"\n") if b"\r" in raw else raw
    # Loggers pad their files with zero bytes, and DOS ended them with Ctrl-Z.
    raw = raw.removeprefix(codecs.BOM_UTF8).rstrip(b"\0\x1a")
    if (zero := raw.find(b"\0")) >= 0:
        row = raw.count(b"\n", 0, zero) + 1
        raise DataError(f"{source}, row {row}: the file is damaged or is not text. Save it as CSV or xlsx.")
    return Text(raw, encoding or "utf-8", assumed)


def _wide(raw: bytes) -> str | None:
    """UTF-16 without a mark shows in the zero half of each digit."""
    head = raw[:4096].rstrip(b"\0")
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
