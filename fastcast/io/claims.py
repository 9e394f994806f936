"""Keep a command from writing over a file that it reads, and from writing two outputs to one file.

Within `guarding`, `disk` notes every file that is read, and a command claims its outputs before the work. Files are
compared by what they are, so a link or another spelling of a path changes nothing.
"""

import contextlib
import os
from collections.abc import Hashable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

from ..support.errors import InputError

FileName = str | os.PathLike[str]
STANDARD_OUTPUT = "-"


class _Clash(Exception):
    """Not yet an `InputError`, which a scan would take for the failure of one point, and go on."""


class _Files(NamedTuple):
    """The names that a message would give, by `_identity`."""

    inputs: dict[Hashable, str]
    outputs: dict[Hashable, str]


_guarded: ContextVar[_Files | None] = ContextVar("guarded", default=None)


@contextlib.contextmanager
def guarding() -> Iterator[None]:
    """One command's reading and writing. Outside such a block, the functions below do nothing."""
    token = _guarded.set(_Files({}, {}))
    try:
        yield
    except _Clash as clash:
        raise InputError(str(clash)) from None
    finally:
        _guarded.reset(token)


def _identity(path: FileName | int) -> Hashable:
    """A file's device and inode or, if it does not exist, where it would be."""
    try:
        found = os.stat(path)
    except OSError:
        return path if isinstance(path, int) else os.path.realpath(path)
    return found.st_dev, found.st_ino


def _overwriting(output: str, given: FileName) -> _Clash:
    return _Clash(f"{output} would overwrite {given}, which is an input. Name another file.")


def note_input(path: FileName) -> None:
    """Note a file that is read, and refuse it if it is an output. A terminal may be both."""
    files = _guarded.get()
    if files is None or not os.path.isfile(path):
        return
    identity = _identity(path)
    if identity in files.outputs:
        raise _overwriting(files.outputs[identity], path)
    files.inputs.setdefault(identity, str(path))


def spare_inputs(path: FileName) -> None:
    """Refuse to write to a file that has been read."""
    files = _guarded.get()
    if files is not None and (given := files.inputs.get(_identity(path))):
        raise _overwriting(f"Writing {path}", given)


def claim_output(path: FileName, name: str) -> None:
    """Reserve a file, or standard output, for the output that messages call `name`."""
    files = _guarded.get()
    identity = _identity(1 if path == STANDARD_OUTPUT else path)
    if files is None or (path != STANDARD_OUTPUT and identity == _identity(os.devnull)):
        return
    if identity in files.inputs:
        raise _overwriting(name, files.inputs[identity])
    if identity in files.outputs:
        raise _Clash(f"Each output needs a place of its own, but {files.outputs[identity]} and {name} are one file")
    files.outputs[identity] = name
