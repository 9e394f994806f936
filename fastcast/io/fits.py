"""Open FITS tables so that damage is an error, and never a warning on the terminal."""

import contextlib
import gzip
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..support.errors import InputError, listing, suggestion
from .text import read_bytes

_DAMAGE = OSError, EOFError, ValueError, TypeError, LookupError, AssertionError, AttributeError, Warning, zlib.error


def is_fits(path: Path) -> bool:
    """By its first bytes, gzipped or not."""
    return read_bytes(path, 6) == b"SIMPLE"


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The units of a FITS file. Any sign of damage within the block is an `InputError`."""
    from astropy.io import fits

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
