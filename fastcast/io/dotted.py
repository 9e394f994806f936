"""Dotted keys, such as `instrument.depth_p.3`, applied to the tables of a set-up."""

from collections.abc import Mapping
from typing import Any

from ..describe import TABLES
from ..errors import InputError, UnknownKeyError, suggestion
from ..instrument import PER_CHANNEL

STUDIES = ("scan", "family", "optimize")

# Setting a key removes those that it is an alternative to.
_ALTERNATIVES: dict[str, tuple[str, ...]] = {
    "mask": ("f_sky",),
    "f_sky": ("mask",),
    "maps": ("components",),
    "preset": ("table",),
    "table": ("preset",),
    "patches": ("nside",),
    "nside": ("patches",),
}


def table_name(key: str) -> str:
    if (name := str(key).split(".")[0]) not in TABLES + STUDIES:
        raise UnknownKeyError(f"{key} is not a known key. {suggestion(name, TABLES + STUDIES)}")
    return name


def in_order(changes: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """Wholes before their parts, so that neither undoes the other."""
    return sorted(changes.items(), key=lambda item: (item[0].count("."), not item[0].endswith((".preset", ".table"))))


def with_key(node: Any, key: str, value: Any, depth: int = 1) -> Any:
    """A copy of a table with one key set, or removed if the value is None. The table is not changed."""
    parts = key.split(".")
    if parts[0] == "scan" and len(parts) > 1:  # its keys hold dots themselves
        parts = ["scan", key[5:]]
    if depth == len(parts):
        return value
    part, last, where = parts[depth], depth == len(parts) - 1, ".".join(parts[:depth])
    if isinstance(node, list):
        if not part.isdecimal() or int(part) >= len(node):
            raise UnknownKeyError(f"{key}: {where} is a list, so '{part}' must be an index below {len(node)}")
        return [with_key(x, key, value, depth + 1) if i == int(part) else x for i, x in enumerate(node)]
    if not isinstance(node, Mapping):
        raise InputError(f"{key}: {where} is {node!r:.40}, not a table. Set {where} itself, as {{ {part} = ... }}.")
    if not last and part not in node and where in ("model", "sky.components"):
        raise UnknownKeyError(f"{key}: there is no component '{part}'. {suggestion(part, node)}")
    dropped = _ALTERNATIVES.get(part, ()) if last and value is not None else ()
    if last and where == "instrument" and part in ("preset", "table") and "frequency" in node:
        dropped += (*PER_CHANNEL, "bandpass")  # they were another instrument's channels
    copy = {name: each for name, each in node.items() if name not in dropped}
    copy[part] = with_key(node.get(part, {}), key, value, depth + 1)
    return {name: each for name, each in copy.items() if each is not None}


def flattened(table: Mapping[str, Any], is_leaf: Any = lambda value: False, prefix: str = "") -> dict[str, Any]:
    """TOML makes nested tables of dotted keys that are not quoted."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping) and value and not is_leaf(value):
            flat |= flattened(value, is_leaf, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat
