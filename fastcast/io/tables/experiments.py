"""Channel tables in YAML or JSON: one experiment's columns, or several experiments by name."""

import contextlib
import json
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ...support import limits
from ...support.errors import InputError, choice, listing
from ..disk import read_text
from .headings import identify, unit_in_remarks, with_unit
from .lines import check_rows

_UNIT_KEY = re.compile(r"(^|[_ -])units?$", re.IGNORECASE)
_DEPTH = 3  # of the names above an experiment


def is_document(path: Path) -> bool:
    """By its name."""
    return bool({".yaml", ".yml", ".json"} & {suffix.lower() for suffix in path.suffixes[-2:]})


def _once_each(pairs: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    found = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"the key {key!r} is given twice")
        found[key] = value
    return found


def _expanded_size(node: Any, sizes: dict[int, float]) -> float:
    """The values in a YAML node, once its aliases are expanded. One that holds itself has no end."""
    if id(node) not in sizes:
        sizes[id(node)] = math.inf
        children = [] if isinstance(node.value, str) else node.value
        parts = (part for each in children for part in (each if isinstance(each, tuple) else [each]))
        sizes[id(node)] = 1 + sum(_expanded_size(part, sizes) for part in parts)
    return sizes[id(node)]


def _yaml(text: str) -> Any:
    import yaml

    class Loader(yaml.SafeLoader):
        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            _once_each((key.value, None) for key, _ in node.value if isinstance(key.value, str) and key.value != "<<")
            return super().construct_mapping(node, deep)

        def construct_decimal(self, node: Any) -> Any:
            """YAML 1.1 would read 030 as octal, and 1:30 in base 60."""
            for kind in (int, float):
                with contextlib.suppress(ValueError):
                    return kind(node.value.replace(".nan", "nan").replace(".NaN", "nan").replace(".inf", "inf"))
            return node.value

    for kind in ("int", "float"):
        Loader.add_constructor(f"tag:yaml.org,2002:{kind}", Loader.construct_decimal)
    try:
        loader = Loader(text)
        root = loader.get_single_node()
        if root and _expanded_size(root, {}) > limits.YAML_VALUES:
            raise ValueError(
                f"with its aliases expanded, it has over {limits.YAML_VALUES:,} values, which is the limit"
            )
        return root and loader.construct_document(root)
    except yaml.YAMLError as error:
        raise ValueError(error) from None


def _parse(path: Path) -> Any:
    is_json = ".json" in path.name.lower()
    text = read_text(path, limits.TABLE_BYTES if is_json else limits.YAML_BYTES)
    try:
        return json.loads(text, object_pairs_hook=_once_each) if is_json else _yaml(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} cannot be read as plain YAML or JSON: {' '.join(str(error).split())}") from None


def _is_flat(value: Any) -> bool:
    return (
        not any(isinstance(x, list | Mapping) for x in value)
        if isinstance(value, list)
        else not isinstance(value, Mapping)
    )


def _units_of(entry: Mapping[Any, Any]) -> dict[str, Any]:
    """The entries that give units."""
    return {str(key): x for key, x in entry.items() if _UNIT_KEY.search(str(key)) and x}


def _with_units(columns: dict[str, Any], units: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """With each unit in its column's heading. A unit that suits no column is refused."""
    headings = {name: name for name in columns}
    meanings = {name: identify(name, str(path)) for name in columns}
    for key, given in units.items():
        given = given[0] if isinstance(given, list) and all(x == given[0] for x in given) else given
        owner = _UNIT_KEY.sub("", key)
        for name, unit in given.items() if isinstance(given, Mapping) else [(owner, given)]:
            meaning = identify(name, str(path))
            own = [x for x in columns if x == name or (meaning and meanings[x] == meaning)]
            stated = dict.fromkeys(own, str(unit))
            if not name:  # a list of units, or that of the maps
                words = f"units: {unit} arcmin" if str(unit).upper().endswith(("K", "CMB", "RJ")) else f"units: {unit}"
                stated = {x: found for x in columns if (found := unit_in_remarks(x, words))}
                if not stated:
                    raise InputError(
                        f"{path}: {key} is {unit!r:.40}, which suits no column. Give {key}: {{ depth_p: ... }}."
                    )
            headings |= {x: with_unit(x, each) for x, each in stated.items()}
    return {headings[name]: values for name, values in columns.items()}


def _experiments(entry: Any, path: Path, units: Mapping[str, Any], depth: int = _DEPTH) -> dict[str, Any]:
    """Each set of columns with its units, by the names above it. It may be columns, or a list of channels."""
    if isinstance(entry, list):
        check_rows(len(entry), limits.CHANNEL_ROWS, path)
        if entry and all(isinstance(row, Mapping) for row in entry):
            keys = dict.fromkeys(key for row in entry for key in row)
            check_rows(len(keys), limits.CHANNELS, f"{path}, counting its keys,")
            entry = {key: [row.get(key) for row in entry] for key in keys}
    if not isinstance(entry, Mapping):
        return {}
    units = {**units, **_units_of(entry)}
    columns = {str(key): value for key, value in entry.items() if str(key) not in units}
    for key, value in columns.items():
        if isinstance(value, Mapping) and (own := {"value", "values"} & set(value)):
            columns[key] = value[own.pop()]
            units |= {f"{key}_unit": unit for unit in _units_of(value).values()}
    lists = [value for value in columns.values() if isinstance(value, list) and _is_flat(value)]
    if any(isinstance(x, int | float) for value in lists for x in value):
        check_rows(max(map(len, lists)), limits.CHANNEL_ROWS, path)
        return {"": ({key: value if _is_flat(value) else {} for key, value in columns.items()}, units)}
    check_rows(len(columns), limits.CHANNEL_ROWS, path)
    inner = {name: _experiments(each, path, units, depth - 1) for name, each in columns.items()} if depth else {}
    return {name if len(own) == 1 else f"{name}.{key}": x for name, own in inner.items() for key, x in own.items()}


def read_experiment(spec: Mapping[str, Any]) -> dict[str, Any]:
    """The columns of the only experiment in a file, or of the one that `spec` names."""
    path = spec["file"]
    document = _parse(path)
    if isinstance(document, Mapping) and {"data_files", "quantities"} <= set(document):
        raise InputError(
            f"{path} is an instrument database, as litebird_sim keeps, and no table of channels. "
            'Use preset = "litebird", or write its channels\' frequency and depth_p to a table.'
        )
    found = _experiments(document, path, {})
    if not found:
        raise InputError(f"{path} holds no lists of numbers, such as frequency and depth_p")
    if "experiment" not in spec and len(found) > 1:
        raise InputError(f"{path} holds several: {listing(found, 20)}. Choose one: {{ file = ..., experiment = ... }}.")
    columns, units = found[choice(f"{path}: experiment", spec.get("experiment", next(iter(found))), found)]
    return _with_units(columns, units, path)
