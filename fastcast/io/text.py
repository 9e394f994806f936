"""The one place where bytes become text."""

import codecs
import gzip
import zlib
from pathlib import Path

from ..support.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MOST_BYTES = 2**29


def read_bytes(path: Path, size: int = _MOST_BYTES) -> bytes:
    """Up to `size` bytes, unzipped if the file is gzipped."""
    try:
        with open(path, "rb") as file:
            return (gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file).read(size)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


def decode(data: bytes, name: object) -> str:
    """By the byte-order mark if there is one; else UTF-16 if it looks so, UTF-8, or Windows-1252."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{name} is an archive or an old workbook, not text. Save it as CSV or xlsx.")
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    for attempt in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = data.decode(attempt).replace("\ufeff", "").rstrip("\x1a")
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{name} is not a text file, or is damaged. Save it as UTF-8.")


def read_text(path: Path, most: int = _MOST_BYTES) -> str:
    """A whole text file of `most` bytes at most, with \\n ending each line."""
    if len(data := read_bytes(path, most + 1)) > most:
        raise InputError(f"{path} holds over {most // 2**20} MiB of text, which is the limit for a file of its kind")
    return decode(data, path)
