"""Copy the tables of a set-up, and change them by dotted keys such as `instrument.depth_p.3`."""

import copy
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...descriptions import describe
from ...descriptions.instrument.instrument import Instrument
from ...descriptions.keys import per_channel_keys
from ...descriptions.model.model import Parameter
from ...descriptions.model.seds import users_sed
from ...descriptions.setup import TABLES
from ...sphere.arrays import IN_PLACE_BYTES
from ...support import limits
from ...support.errors import InputError, UnknownKeyError, suggestion
from . import schema

_TABLE_NAMES = (*TABLES, *schema.STUDIES)
_ABOUT_FILES = {key for kind in schema.FILE_TABLES for key in kind.model_fields} - {"file", "unit", "r"}
# Setting a key removes those that it is an alternative to.
_ALTERNATIVES: dict[str, tuple[str, ...]] = {
    "mask": ("f_sky",),
    "f_sky": ("mask",),
    "maps": ("components", "pysm"),
    "pysm": ("components", "maps", "unit", "smoothed", "correlation"),
    "preset": ("table",),
    "table": ("preset",),
    "patches": ("nside", "regions", "clusters"),
    "clusters": ("nside", "regions", "patches"),
    "nside": ("patches", "clusters"),
    "radius": ("size",),
    "size": ("radius",),
}


def table_name(key: str) -> str:
    """The table that a dotted key starts with."""
    if str(key).count(".") >= limits.NESTING:
        raise too_deep(f"The key {key}")
    name = str(key).split(".")[0]
    if name not in _TABLE_NAMES:
        raise UnknownKeyError(f"{key} is not a known key. {suggestion(name, _TABLE_NAMES)}")
    return name


def in_order(changes: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """Wholes before their parts, so that neither undoes the other."""
    return sorted(changes.items(), key=lambda item: (item[0].count("."), not item[0].endswith((".preset", ".table"))))


def _own_channels(instrument: Mapping[str, Any]) -> tuple[str, ...]:
    """The keys that describe an instrument's own channels, and so must not outlive them.

    One number beside a preset or table, such as `bandwidth = 0`, holds for any channels. A depth never does.
    """
    lists = (
        key for key in per_channel_keys(Instrument) if "frequency" in instrument or np.iterable(instrument.get(key))
    )
    return ("depth_p", "bandpass", "noise", *lists)


def as_experiment_table(item: Any, key: str) -> Mapping[str, Any]:
    """An item of `instrument.add`, as a table with the keys of [instrument]. A name with no suffix is a preset's."""
    if isinstance(item, Instrument):
        return describe.as_in_a_table(item)
    if isinstance(item, str) and not Path(item).suffix and os.sep not in item:
        return {"preset": item}
    if isinstance(item, Mapping):
        return {"table": item} if "file" in item else item
    if isinstance(item, str | os.PathLike) or hasattr(item, "keys"):
        return {"table": item}
    raise InputError(f"{key} must be a preset's name, a table's file or a table of keys, not {item!r:.60}")


def _parts(key: str) -> list[str]:
    """The names along a dotted key. The keys of [scan] hold dots themselves."""
    return ["scan", key.removeprefix("scan.")] if key.startswith("scan.") else key.split(".")


def has_key(table: Any, key: str) -> bool:
    """Whether the table that a dotted key starts with holds that key."""
    for part in _parts(key)[1:]:
        if isinstance(table, list | tuple) and part.isdecimal() and int(part) < len(table):
            table = table[int(part)]
        elif isinstance(table, Mapping) and part in table:
            table = table[part]
        else:
            return False
    return True


def with_key(node: Any, key: str, value: Any, depth: int = 1) -> Any:
    """A copy of a table with one key set, or removed if the value is None. The table is not changed."""
    parts = _parts(key)
    if depth == len(parts):
        return value
    part = parts[depth]
    last = depth == len(parts) - 1
    where = ".".join(parts[:depth])
    if isinstance(node, list | tuple):
        if not part.isdecimal() or int(part) >= len(node):
            raise UnknownKeyError(f"{key}: {where} is a list, so '{part}' must be an index below {len(node)}")
        return [with_key(x, key, value, depth + 1) if i == int(part) else x for i, x in enumerate(node)]
    is_added = parts[:2] == ["instrument", "add"] and depth == 3
    if is_added:
        node = as_experiment_table(node, where)
    if isinstance(node, str | os.PathLike) and part in _ABOUT_FILES:
        node = {"file": node}
    if not isinstance(node, Mapping):
        raise InputError(f"{key}: {where} is {node!r:.40}, not a table. Set {where} itself, as {{ {part} = ... }}.")
    if (not last or value is None) and part not in node and where in ("model", "sky.components"):
        raise UnknownKeyError(f"{key}: there is no component '{part}'. {suggestion(part, node)}")
    dropped = _ALTERNATIVES.get(part, ()) if last and value is not None else ()
    if last and value is not None and (where == "instrument" or is_added) and part in ("preset", "table"):
        dropped += _own_channels(node)
    copy = {name: each for name, each in node.items() if name not in dropped}
    copy[part] = with_key(node.get(part, {}), key, value, depth + 1)
    return {name: each for name, each in copy.items() if each is not None}


def flattened(table: Mapping[str, Any], is_leaf: Any = lambda value: False, prefix: str = "") -> dict[str, Any]:
    """TOML makes nested tables of dotted keys that are not quoted."""
    if prefix.count(".") >= limits.NESTING:
        raise too_deep(f"The key {prefix}")
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping) and value and not is_leaf(value):
            flat |= flattened(value, is_leaf, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def too_deep(what: str) -> InputError:
    """The error for a key of too many parts, or a value that is nested too deeply."""
    return InputError(f"{what:.60} is nested too deeply: the limit is {limits.NESTING} levels, or parts of a key")


def snapshot(value: Any, key: object = None, depth: int = 0) -> Any:
    """A deep copy of the `value` of a set-up's `key`. Large arrays and frozen descriptions are shared."""
    if depth > limits.NESTING:
        raise too_deep("A value of the set-up")
    if isinstance(value, str):
        return (users_sed(value) or value) if key == "sed" else value  # a name can be registered again
    if isinstance(value, Mapping):
        return {name: snapshot(each, name, depth + 1) for name, each in value.items()}
    if isinstance(value, list | tuple):
        copies = {id(each): each for each in value}  # channels that share one map keep sharing it
        copies = {identity: snapshot(each, None, depth + 1) for identity, each in copies.items()}
        items = [copies[id(each)] for each in value]
        return items if isinstance(value, list) else tuple(items)
    if isinstance(value, np.ndarray):
        return value if value.nbytes >= IN_PLACE_BYTES else value.copy()
    if isinstance(value, Parameter):
        return replace(value, **snapshot(vars(value)))
    if hasattr(value, "keys"):  # a DataFrame, a Series or an astropy Table
        return copy.deepcopy(value)
    return value
