"""Write a set-up as a TOML file, with its studies."""

import os
import re
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...descriptions import describe
from ...descriptions.keys import DECLARED
from ...descriptions.setup import Setup
from ...support.errors import InputError
from ..disk import write_text
from . import schema
from .dotted import flattened, table_name
from .loading import written_of

_TEXT = (str, str | None, list[str] | str)
# Keys whose text is never the name of a file.
_WORDS = {"sed", "between", "brightness"}
_WORDS |= {name for keys in DECLARED.values() for name, key in keys.items() if key.type in _TEXT}
_WORDS |= {key for kind in schema.FILE_TABLES for key in kind.model_fields} - {"file"}
# As `tomli_w` writes it, with a number to a line. The groups are what precedes the list on its line, and the numbers.
_LIST_OF_NUMBERS = re.compile(r"^(.*)\[\n((?: +-?(?:\d[\d.e+-]*|inf|nan),\n)+) *\]", re.MULTILINE)
_WIDTH = 100


def with_paths(value: Any, folder: Path, key: str = "") -> Any:
    """`value` with the names of files as absolute paths, which can then be written from another folder."""
    if key in ("columns", "rows"):
        return value
    if isinstance(value, Mapping):
        return {name: with_paths(each, folder, name) for name, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [with_paths(each, folder, key) for each in value]
    if isinstance(value, str | os.PathLike) and key.rpartition(".")[2] not in _WORDS:
        path = folder / os.path.expanduser(value)
        if os.path.isfile(path) or path.suffix:
            return Path(os.path.realpath(path))
    return value


def _studied_parts(setup: Setup) -> set[str]:
    """The tables that the set-up's [scan] and [family] change."""
    keys = [key for name in ("scan", "family") for key in flattened(setup.studies.table(name))]
    return {table_name(key) for key in keys if "." in key}


def _is_writable(value: Any) -> bool:
    """Whether TOML can hold all of it."""
    if isinstance(value, Mapping):
        return describe.IN_MEMORY not in value and all(map(_is_writable, value.values()))
    return all(map(_is_writable, value)) if isinstance(value, list) else isinstance(value, str | int | float)


def _on_few_lines(match: re.Match[str]) -> str:
    """A `_LIST_OF_NUMBERS` on one line, or else wrapped."""
    start, numbers = match[1], " ".join(match[2].split())
    if len(start) + len(numbers) < _WIDTH:
        return f"{start}[{numbers[:-1]}]"
    indent = " " * (len(start) - len(start.lstrip()))
    lines = textwrap.wrap(numbers, _WIDTH - len(indent) - 4, break_on_hyphens=False)
    return "\n".join([f"{start}[", *(f"{indent}    {line}" for line in lines), f"{indent}]"])


def setup_text(setup: Setup, folder: Path) -> str:
    """TOML for a file in `folder`."""
    import tomli_w

    def relative(path: Path) -> str:
        near = os.path.commonpath([path, folder]) != path.anchor
        return os.path.relpath(path, folder) if near else str(path)

    tables = describe.resolved(setup, relative)
    for name in _studied_parts(setup) & set(tables):  # a study's keys address the table as it was written
        if _is_writable(tables[name]) and (written := written_of(getattr(setup, name))):
            as_written = describe.plain(with_paths(written.table, written.folder), relative)
            tables[name] = as_written if _is_writable(as_written) else tables[name]
    for name in setup.studies.names:
        tables[name] = describe.plain(
            with_paths(setup.studies.table(name), setup.studies.folder or Path.cwd()), relative
        )
    if held := [name for name, table in tables.items() if not _is_writable(table)]:
        raise InputError(
            f"A set-up file cannot hold the arrays, functions or None in {' and '.join(held)}. Load them from files."
        )
    return _LIST_OF_NUMBERS.sub(_on_few_lines, tomli_w.dumps({"format_version": schema.FORMAT_VERSION, **tables}))


def save_setup(setup: Setup, path: str | os.PathLike[str]) -> None:
    """Write `setup` to the TOML file `path`, with its [scan], [family] and [optimize] tables.

    Paths are relative to the new file. The main defaults are spelled out, except in a table that the scan or the
    family changes: that one is kept as it was written. Returns nothing.

    Examples:
        >>> fastcast.save_setup(fastcast.load(None, {"cosmology.r": 0.01}), "setup.toml")
        >>> fastcast.load("setup.toml").cosmology.r
        0.01
    """
    write_text(setup_text(setup, Path(path).absolute().parent.resolve()), path)
