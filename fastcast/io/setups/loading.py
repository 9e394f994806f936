"""Load and change set-ups."""

import contextlib
import logging
import os
import re
import tomllib
import unicodedata
import weakref
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...descriptions import describe
from ...descriptions.examples import example
from ...descriptions.instrument.joined import frequencies_of
from ...descriptions.keys import per_channel_keys
from ...descriptions.setup import OPTIONAL_TABLES, TABLES, Setup, Studies
from ...descriptions.sky.sky import MapSky
from ...descriptions.sky.smoothing import check_same_beams
from ...support import limits
from ...support.errors import InputError, UnknownKeyError, suggestion
from ..disk import read_text
from . import schema
from .build import added_experiment, build
from .dotted import as_experiment_table, has_key, in_order, snapshot, table_name, too_deep, with_key
from .files import Files
from .schema import STUDIES

Source = Setup | Mapping[str, Any] | str | os.PathLike[str] | None
_FOREGROUNDS = {"components", "maps", "pysm"}  # the keys of [sky], one of which gives them
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LONG_KEY = re.compile(rf"(?<![\w-])(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{{limits.NESTING}}}")


@cache
def _demonstration() -> dict[str, Any]:
    return tomllib.loads(example("one-term"))


def parse_toml(text: str, where: str) -> dict[str, Any]:
    """As `tomllib.loads`, within the limit on nesting. Its parser would take minutes over a very long key."""
    with contextlib.suppress(RecursionError):
        if not _LONG_KEY.search(text):
            try:
                return snapshot(tomllib.loads(text))
            except InputError:
                pass
            except ValueError as error:  # such as an integer of thousands of digits
                raise tomllib.TOMLDecodeError(str(error)) from None
    raise too_deep(where)


def _hint(message: str, text: str) -> str:
    """The likely cause of the parser's `message` about a `text`, or nothing."""
    if "\\" in message or "hex value" in message:
        return " In a path, write / in place of \\."
    if "twice" in message or "overwrite" in message:
        return " A component or key is a duplicate."
    place = re.search(r"line (\d+), column (\d+)", message)
    character = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1] if place else ""
    if not character.isascii():  # such as a no-break space or a curly quote, from a word processor
        return f" The character there is {unicodedata.name(character, ascii(character))}. Type it again as plain text."
    return ""


def parse_file(path: Path) -> dict[str, Any]:
    """The tables of a TOML file."""
    text = read_text(path, limits.TABLE_BYTES)
    try:
        tables = parse_toml(text, str(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_hint(str(error), text)}") from None
    if not tables:  # as `fastcast example NAME > setup.toml` leaves it, if the name is mistyped
        logging.getLogger("fastcast.notices").warning("%s is empty, so the paper's demonstration is used.", path)
    return tables


def _check_removable(name: str, table: Any, key: str, files: Files) -> None:
    """Removing a key that is absent is harmless, unless no such key exists: then it was mistyped."""
    if name in STUDIES:
        known = {"family": schema.FamilyTable.model_fields, "optimize": schema.OptimizeTable.model_fields}.get(name, {})
        own = key.partition(".")[2]
        if own not in known:
            raise UnknownKeyError(f"{key} is not there to remove. {suggestion(own, [*table, *known])}")
        return
    try:
        with_key(table, key, None)
        build(name, with_key(table, key, 0), files)
    except UnknownKeyError:
        raise
    except InputError:  # the key is known, and 0 does not suit it
        pass


def _for_each_channel(name: str, table: Any, key: str, files: Files, channels: int) -> list[float] | None:
    """The list that `key` stands for, if it has a value for each channel: that of a preset, say, or one number."""
    if name in STUDIES or key not in per_channel_keys(TABLES[name]):
        return None
    if isinstance(table.get(key), list) and (name != "instrument" or "frequency" in table):
        return table[key]
    values = getattr(build(name, table, files), key)
    return values.tolist() if values.ndim else [float(values)] * channels


def _with_added_list(table: Any, parts: list[str], files: Files) -> Any:
    """[instrument], with the list spelled out of which `instrument.add.N.KEY.K` names an entry."""
    _, _, place, key, _ = parts
    added = table.get("add")
    if not (isinstance(added, list | tuple) and place.isdecimal() and int(place) < len(added)):
        return table
    experiment = added_experiment(added[int(place)], int(place), files)
    own = as_experiment_table(added[int(place)], "")
    values = _for_each_channel("instrument", own, key, files, experiment.frequency.size)
    return with_key(table, ".".join(parts[:-1]), values) if values else table


def _changed(name: str, table: Any, changes: Mapping[str, Any], files: Files, channels: int = 0) -> Any:
    """The table called `name`, with those of the dotted `changes` that belong to it. None is no table."""
    for key, value in in_order(changes):
        if table_name(key) != name:
            continue
        parts = key.split(".")
        if value is None and not has_key(table, key):
            _check_removable(name, table or {}, key, files)
            continue
        table = {} if table is None else table
        if len(parts) == 3 and (values := _for_each_channel(name, table, parts[1], files, channels)):
            table = {**table, parts[1]: values}
        if len(parts) == 5 and parts[:2] == ["instrument", "add"]:
            table = _with_added_list(table, parts, files)
        files.release(value)
        table = with_key(table, key, snapshot(value, parts[-1]))
    if not isinstance(table, Mapping) and not (table is None and name in OPTIONAL_TABLES):
        raise InputError(f"{name} must be a table, not {table!r:.60}")
    return table


class Written(NamedTuple):
    """The table from which a part of a set-up was built, where its paths start, and what they held."""

    table: Mapping[str, Any] | None
    folder: Path
    held: Mapping[str, Any]
    assumed: tuple[str, ...] = ()  # the dotted names of what `load` took from the paper's demonstration


# Not a WeakKeyDictionary: that runs Python as each point of a scan is dropped, where a Ctrl-C would be swallowed.
_WRITTEN: dict[weakref.ref[Any], Written] = {}


def written_of(part: Any) -> Written | None:
    """None for a part that `dataclasses.replace` made, or that came from another process."""
    return None if part is None else _WRITTEN.get(weakref.ref(part))


def left_out(setup: Setup) -> list[str]:
    """The tables that `load` took from the paper's demonstration, unless they have been changed since."""
    records = (written_of(getattr(setup, name)) for name in _demonstration())
    return [name for written in records if written for name in written.assumed]


def _assumed(name: str, given: Mapping[str, Any], changes: Mapping[str, Any]) -> tuple[str, ...]:
    """What `load` takes from the demonstration for one table. A change that replaces it leaves nothing assumed."""
    if name not in _demonstration() or name in changes:
        return ()
    keys = {*given.get(name, ()), *(key.partition(".")[2] for key in changes if table_name(key) == name)}
    if name == "sky":
        return ("sky",) * (name not in given) + ("sky.components",) * keys.isdisjoint(_FOREGROUNDS)
    return (name,) * (name not in given and keys.isdisjoint(("preset", "table", "frequency")))


def _build(name: str, table: Mapping[str, Any] | None, files: Files, assumed: tuple[str, ...] = ()) -> Any:
    """One part of a set-up, with a record of how it was written."""
    if table is None:
        return None
    files.take_used()
    part = build(name, table, files)
    if name != "options":
        _WRITTEN[weakref.ref(part, _WRITTEN.pop)] = Written(table, files.folder, files.take_used(), assumed)
    return part


def load(source: Source = None, changes: Mapping[str, Any] | None = None) -> Setup:
    """Read a set-up.

    Args:
        source: A TOML file, its tables as a dict, or a `Setup`. The default is the paper's demonstration. In a
            dict, an array may stand for a map's file.
        changes: Dotted keys and their values, as `--set` takes them. None removes a key.

    Returns:
        A frozen `Setup`, for `forecast` or a study.

    Examples:
        >>> setup = fastcast.load({"instrument": {"preset": "pico"}}, {"cosmology.r": 0.01})
        >>> setup.instrument.frequency.size, setup.cosmology.r
        (21, 0.01)
    """
    if isinstance(source, Setup):
        return override(source, changes) if changes else source
    if not isinstance(source, Mapping | str | os.PathLike | None):
        raise InputError(f"A set-up is a Setup, a file name or a dict, not {type(source).__name__}")
    path = None if source is None or isinstance(source, Mapping) else Path(source)
    files = Files(Path.cwd() if path is None else path.absolute().parent)
    document = parse_file(path) if path else snapshot(source) if isinstance(source, Mapping) else {}
    try:
        if document.get("format_version", schema.FORMAT_VERSION) != schema.FORMAT_VERSION:
            raise InputError(
                f"format_version {document['format_version']!r} is not known. Upgrade fastcast to read it."
            )
        given = schema.validate(schema.Document, document, "").given()
        tables = {"options": {}, **_demonstration(), **given}
        if not _FOREGROUNDS & set(tables["sky"]):
            tables["sky"] = {**tables["sky"], "components": _demonstration()["sky"]["components"]}
        parts: dict[str, Any] = {}
        for name in TABLES:
            channels = frequencies_of(parts["instrument"]).size if parts else 0
            table = _changed(name, tables.get(name), changes or {}, files, channels)
            parts[name] = _build(name, table, files, _assumed(name, given, changes or {}))
        tables = {name: _changed(name, tables.get(name, {}), changes or {}, files) for name in STUDIES}
        studies = Studies(files.folder).with_tables(tables)
        return Setup(**parts, studies=studies)
    except InputError as error:
        raise error if path is None else type(error)(f"{path}: {error}") from None


class Overrider:
    """Makes many variations of one set-up, and reads no file twice."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self._tables = dict[str, tuple[Mapping[str, Any] | None, Files]]()

    def _table(self, name: str) -> tuple[Mapping[str, Any] | None, Files]:
        """As it was written if it has not been replaced since, so that presets and defaults still apply."""
        if name not in self._tables:
            folder = self.setup.studies.folder or Path.cwd()
            if name in STUDIES:
                written = Written(self.setup.studies.table(name), folder, {})
            else:
                part = getattr(self.setup, name)
                written = written_of(part) or Written(describe.table_of(self.setup, name), folder, {})
            self._tables[name] = written.table, Files(written.folder, written.held)
        return self._tables[name]

    def part(self, name: str, changes: Mapping[str, Any], channels: int = 0) -> Any:
        """One part of the set-up, or the table of one study, after those of the `changes` that belong to it."""
        table, files = self._table(name)
        table = _changed(name, table, changes, files, channels)
        return table if name in STUDIES else _build(name, table, files)

    def __call__(self, changes: Mapping[str, Any]) -> Setup:
        """The set-up after some dotted changes. Only the parts that they touch are built again."""
        parts: dict[str, Any] = {}
        for name in sorted(set(map(table_name, changes)), key=(*TABLES, *STUDIES).index):
            channels = frequencies_of(parts.get("instrument", self.setup.instrument)).size
            parts[name] = self.part(name, changes, channels)
        studies = self.setup.studies.with_tables({name: parts.pop(name) for name in STUDIES if name in parts})
        old = self.setup.sky
        new = parts.get("sky", self.setup.sky)
        if isinstance(old, MapSky) and isinstance(new, MapSky) and new.maps == old.maps:
            if old.smoothed is True and new.smoothed is True:
                check_same_beams(self.setup.instrument, parts.get("instrument", self.setup.instrument))
            if old.made_for != new.made_for:
                parts["sky"] = replace(new, made_for=old.made_for)
            before, after = self.setup.instrument, parts.get("instrument", self.setup.instrument)
            if not np.array_equal(frequencies_of(before), frequencies_of(after)):
                raise InputError("sky.maps were made for other frequencies. To move bandpasses, give sky.components.")
        return replace(self.setup, **parts, studies=studies)


def override(setup: Setup, changes: Mapping[str, Any]) -> Setup:
    """Returns a copy of `setup` with `changes` to its dotted keys. None removes a key.

    Examples:
        >>> setup = fastcast.override(fastcast.load(), {"model.dust.beta.nside": 4, "sky.f_sky": None})
        >>> setup.model.components["dust"].parameters["beta"].nside, setup.sky.mask
        (4, None)
    """
    return Overrider(setup)(changes)
