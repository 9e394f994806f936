"""Channel tables in YAML or JSON: one experiment's columns, or several experiments by name."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ...support.errors import InputError, choice, listing
from ..text import read_text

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


def _parse(path: Path) -> Any:
    import yaml

    class Loader(yaml.SafeLoader):
        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            _once_each((key.value, None) for key, _ in node.value if isinstance(key.value, str) and key.value != "<<")
            return super().construct_mapping(node, deep)

    text = read_text(path)
    try:
        return (
            json.loads(text, object_pairs_hook=_once_each) if ".json" in path.name.lower() else yaml.load(text, Loader)
        )
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{path} cannot be read as plain YAML or JSON: {' '.join(str(error).split())}") from None


def _is_flat(value: Any) -> bool:
    return not isinstance(value, Mapping) and not (
        isinstance(value, list) and any(isinstance(x, list | Mapping) for x in value)
    )


def _experiments(entry: Any, depth: int = _DEPTH) -> dict[str, dict[str, Any]]:
    """Each set of columns, by the names above it. It may be given as columns, or as a list of channels."""
    if isinstance(entry, list) and entry and all(isinstance(row, Mapping) for row in entry):
        entry = {key: [row.get(key) for row in entry] for row in entry for key in row}
    if not isinstance(entry, Mapping):
        return {}
    lists = [value for value in entry.values() if isinstance(value, list) and _is_flat(value)]
    if any(isinstance(x, int | float) for value in lists for x in value):
        return {"": {str(key): value if _is_flat(value) else {} for key, value in entry.items()}}
    inner = {str(name): _experiments(each, depth - 1) for name, each in entry.items()} if depth else {}
    return {name if len(own) == 1 else f"{name}.{key}": x for name, own in inner.items() for key, x in own.items()}


def read_experiment(spec: Mapping[str, Any]) -> dict[str, Any]:
    """The columns of the only experiment in a file, or of the one that `spec` names."""
    path = spec["file"]
    found = _experiments(_parse(path))
    if not found:
        raise InputError(f"{path} holds no lists of numbers, such as frequency and depth_p")
    if "experiment" in spec:
        return found[choice(f"{path}: experiment", spec["experiment"], found)]
    if len(found) > 1:
        raise InputError(f"{path} holds several: {listing(found, 20)}. Choose one: {{ file = ..., experiment = ... }}.")
    return next(iter(found.values()))
