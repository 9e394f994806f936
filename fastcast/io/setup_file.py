"""Load, change and save set-ups."""

import os
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from .. import describe
from ..errors import InputError
from ..examples import example
from ..instrument import PER_CHANNEL
from ..setups import Setup
from . import schema
from .atomic import replacing
from .build import BUILDERS
from .dotted import STUDIES, in_order, table_name, with_key
from .files import Files
from .text import read_text

Source = Setup | Mapping[str, Any] | str | os.PathLike[str] | None


@cache
def _demonstration() -> dict[str, Any]:
    return tomllib.loads(example("one-term"))


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        hint = " A component or key is a duplicate." if "twice" in str(error) or "overwrite" in str(error) else ""
        hint = " In a path, write / in place of \\." if "\\" in str(error) or "hex value" in str(error) else hint
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None


def _changed(name: str, table: Any, changes: Mapping[str, Any], files: Files) -> Any:
    for key, value in in_order(changes):
        if table_name(key) != name:
            continue
        parts = key.split(".")
        if name == "instrument" and len(parts) == 3 and parts[1] in PER_CHANNEL:  # one channel of a preset, say
            table = {**table, parts[1]: getattr(BUILDERS[name](table, files), parts[1]).tolist()}
        table = with_key(table, key, value)
    if not isinstance(table, Mapping):
        raise InputError(f"{name} must be a table, not {table!r:.60}")
    return table


class _Written(NamedTuple):
    """The table from which a part was built. It stays behind when the part goes to another process."""

    table: Mapping[str, Any]
    folder: Path

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


def _build(name: str, table: Mapping[str, Any], files: Files) -> Any:
    part = BUILDERS[name](table, files)
    if name != "options":
        vars(part)["_source"] = _Written(table, files.folder)
    return part


def load(source: Source = None, changes: Mapping[str, Any] | None = None) -> Setup:
    """A set-up from a TOML file or from its tables as a dict; with neither, the paper's demonstration.

    `changes` maps dotted keys to values, as `--set` does. In a dict, an array may stand for a map's file.
    """
    if isinstance(source, Setup):
        return override(source, changes) if changes else source
    if not isinstance(source, Mapping | str | os.PathLike | None):
        raise InputError(f"A set-up is a Setup, a file name or a dict, not {type(source).__name__}")
    path = None if source is None or isinstance(source, Mapping) else Path(source)
    files = Files(Path.cwd() if path is None else path.absolute().parent)
    document = _parse(path) if path else dict(source) if isinstance(source, Mapping) else {}
    try:
        if document.get("format_version", schema.FORMAT_VERSION) != schema.FORMAT_VERSION:
            raise InputError(
                f"format_version {document['format_version']!r} is not known. Upgrade fastcast to read it."
            )
        given = schema.validate(schema.Document, document, "").given()
        tables = {"options": {}, **_demonstration(), **given}
        if not {"components", "maps"} & set(tables["sky"]):
            tables["sky"] = {**tables["sky"], "components": _demonstration()["sky"]["components"]}
        tables = {name: _changed(name, tables.get(name, {}), changes or {}, files) for name in (*BUILDERS, *STUDIES)}
        parts = {name: _build(name, tables[name], files) for name in BUILDERS}
        return Setup(**parts, _studies={name: tables[name] for name in STUDIES if tables[name]}, _folder=files.folder)
    except InputError as error:
        raise error if path is None else type(error)(f"{path}: {error}") from None


class Overrider:
    """Makes many variations of one set-up, and reads no file twice."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self._tables = setup, dict[str, tuple[Mapping[str, Any], Files]]()

    def _table(self, name: str) -> tuple[Mapping[str, Any], Files]:
        """As it was written if it has not been replaced since, so that presets and defaults still apply."""
        if name not in self._tables:
            folder = self.setup._folder or Path.cwd()
            if name in STUDIES:
                table = self.setup._studies.get(name, {})
            else:
                source = getattr(getattr(self.setup, name), "_source", None)
                table, folder = source or (describe.table_of(self.setup, name), folder)
            self._tables[name] = table, Files(folder, self.setup)
        return self._tables[name]

    def __call__(self, changes: Mapping[str, Any]) -> Setup:
        parts: dict[str, Any] = {"_studies": dict(self.setup._studies)}
        for name in dict.fromkeys(map(table_name, changes)):
            table, files = self._table(name)
            table = _changed(name, table, changes, files)
            if name in STUDIES:
                parts["_studies"][name] = table
            else:
                parts[name] = _build(name, table, files)
        if "sky" in parts and parts["sky"]._maps == self.setup.sky._maps:
            vars(parts["sky"])["_made_for"] = self.setup.sky._made_for
        setup = replace(self.setup, **parts)
        if setup.sky._maps and setup.sky._maps == self.setup.sky._maps:
            before, after = (each.instrument.frequency.tolist() for each in (self.setup, setup))
            if before != after:
                raise InputError("sky.maps were made for other frequencies. To move bands, give sky.components.")
        return setup


def override(setup: Setup, changes: Mapping[str, Any]) -> Setup:
    """A copy with dotted keys changed, such as {"model.dust.beta.nside": 4}. None removes a key."""
    return Overrider(setup)(changes)


def setup_text(setup: Setup, folder: Path) -> str:
    """TOML for a file in `folder`."""
    import tomli_w

    def relative(path: Path) -> str:
        near = os.path.commonpath([path, folder]) != path.anchor
        return os.path.relpath(path, folder) if near else str(path)

    tables = describe.resolved(setup, relative)
    if setup._studies.get("family"):
        tables["family"] = describe.plain(setup._studies["family"])
    if held := [name for name, table in tables.items() if f"'{describe.IN_MEMORY}':" in repr(table)]:
        raise InputError(
            f"A set-up file cannot hold the arrays or functions in {' and '.join(held)}. Load them from files."
        )
    return tomli_w.dumps({"format_version": schema.FORMAT_VERSION, **tables})


def save_setup(setup: Setup, path: str | os.PathLike[str]) -> None:
    """Write a set-up file, with every default spelled out and paths relative to it."""
    text = setup_text(setup, Path(path).absolute().parent.resolve())
    with replacing(path) as file:
        file.write(text.encode())
