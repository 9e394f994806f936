"""Read and write files so that every failure is an `InputError` that names the file.

This is the one place where bytes become text. A damaged FITS file is an error, and never a warning on the terminal.
An output is written whole or not at all.
"""

import codecs
import contextlib
import gzip
import os
import secrets
import shutil
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from ..support.errors import InputError, listing, suggestion
from .claims import note_input, spare_inputs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MOST_BYTES = 2**29
_DAMAGE = OSError, EOFError, ValueError, TypeError, LookupError, AssertionError, AttributeError, Warning, zlib.error


def read_bytes(path: Path, size: int = _MOST_BYTES) -> bytes:
    """Up to `size` bytes, unzipped if the file is gzipped."""
    note_input(path)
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
    data = read_bytes(path, most + 1)
    if len(data) > most:
        raise InputError(f"{path} holds over {most // 2**20} MiB of text, which is the limit for a file of its kind")
    return decode(data, path)


def is_fits(path: Path) -> bool:
    """By its first bytes, gzipped or not."""
    return read_bytes(path, 6) == b"SIMPLE"


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The units of a FITS file. Any sign of damage within the block is an `InputError`."""
    from astropy.io import fits

    note_input(path)
    try:
        with warnings.catch_warnings(), open(path, "rb") as file:
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", ".*(truncated|Error validating header)")
            zipped = file.peek(2)[:2] == b"\x1f\x8b"
            with fits.open(file, memmap=False, lazy_load_hdus=False) as hdus:
                if zipped:  # astropy takes a stream that ends early for the end of the file
                    with gzip.open(path) as stream:
                        while stream.read(2**24):
                            pass
                yield hdus
    except InputError:
        raise
    except (*_DAMAGE, fits.VerifyError) as error:
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"{path} is truncated or damaged ({reason}). Copy or download it again.") from None


def choose_table(hdus: Any, candidates: list[Any], hdu: int | str | None, path: Path, what: str) -> Any:
    """The table that `hdu` names, or else the only candidate."""
    if hdu is not None:
        try:
            chosen = hdus[hdu]
        except (KeyError, IndexError):
            raise InputError(f"{path} has no hdu {hdu!r}. {suggestion(hdu, [x.name.lower() for x in hdus])}") from None
        if not hasattr(chosen, "columns"):
            raise InputError(f"{path}: hdu {hdu!r} is not a table")
        return chosen
    if not candidates:
        raise InputError(f"{path} holds no {what} table; it may be truncated")
    if len(candidates) > 1:
        names = listing(f"{hdus.index(each)} ({each.name})" for each in candidates)
        raise InputError(f"{path} holds several {what} tables: {names}. Choose one: {{ file = ..., hdu = ... }}.")
    return candidates[0]


def check_writable(path: str | os.PathLike[str]) -> None:
    """Fail before the work, not after it."""
    spare_inputs(path)
    target = Path(path)
    if target.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: permission denied")


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once the block ends without an error."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        if Path(path).exists() and not Path(path).is_file():  # a pipe or a device must not be replaced
            with open(path, "wb") as file:
                yield file
            return
        with open(draft, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except BaseException as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        if isinstance(error, OSError):
            raise InputError(f"Cannot write {path}: {error.strerror or error}") from error
        raise


def write_text(text: str, path: str | os.PathLike[str]) -> None:
    """Write UTF-8, whole or not at all."""
    with replacing(path) as file:
        file.write(text.encode())
