"""Other skies for a report. Each brings its foregrounds alone, and the survey stays the given set-up's."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ...descriptions import describe
from ...descriptions.setup import Setup
from ...descriptions.sky.pysm import checked_models, local_templates
from ...descriptions.sky.sky import PysmSky, Sky, SpectraSky, is_synthetic
from ...io.claims import note_input
from ...io.setups.loading import Source, parse_file, written_of
from ...io.setups.saving import with_paths
from ...support.errors import InputError
from .rows import Changes

_FOREGROUNDS = ("components", "maps", "pysm")  # the keys of [sky] that give them
_THEIR_KEYS = (*_FOREGROUNDS, "unit", "smoothed", "correlation", "seed", "scale")


class OtherSky(NamedTuple):
    """A sky's name, and the changes that put it in the given set-up."""

    name: str
    changes: Changes


def own_name(sky: Sky) -> str:
    """What a report calls the given set-up's sky."""
    if isinstance(sky, PysmSky):
        return f"PySM {'+'.join(sky.models)}"
    return "synthetic" if is_synthetic(sky) else "given"


def _table(source: Sky | Source, name: str) -> Mapping[str, Any]:
    """The [sky] table of a source, with absolute paths."""
    if isinstance(source, Sky | Setup):
        return describe.as_in_a_table(source if isinstance(source, Sky) else source.sky)
    if not isinstance(source, Mapping | str | os.PathLike):
        raise InputError(f"A sky is a Sky, a Setup, a set-up file's name or a dict, not {type(source).__name__}")
    if isinstance(source, Mapping):
        tables, folder = source, Path.cwd()
    else:
        tables, folder, name = parse_file(Path(source)), Path(source).absolute().parent, str(source)
    table = tables.get("sky")
    if not isinstance(table, Mapping) or not set(_FOREGROUNDS) & set(table):
        raise InputError(f"{name} gives no foregrounds. Its [sky] table needs components, maps or pysm.")
    table = with_paths(table, folder)
    _note_inputs(table)
    return table


def _note_inputs(table: Mapping[str, Any]) -> None:
    """Keep any output from the files of a sky, which are read only later, or never if its rows fail."""

    def noted(path: Path) -> str:
        note_input(path)
        return str(path)

    describe.plain({key: table[key] for key in table if key != "pysm"}, noted)
    for path in local_templates(checked_models(table["pysm"])) if "pysm" in table else ():
        note_input(path)


def _changes(given: Sky, table: Mapping[str, Any]) -> Changes:
    written = written_of(given)
    own = written.table if written and written.table else describe.as_in_a_table(given)
    changes: Changes = {key: None for key in _THEIR_KEYS if key in own and key not in table}
    changes |= {key: table[key] for key in _THEIR_KEYS if key in table}
    nside = table.get("nside") if isinstance(given, SpectraSky) else given.nside  # whose default follows the maps
    if nside not in (None, own.get("nside")):
        changes["nside"] = nside
    return {f"sky.{key}": value for key, value in changes.items()}


def _names(sources: Sequence[Sky | Source], taken: str) -> list[str]:
    """A file's own name, with its folder if that tells it from another's. Any that are still alike get a number."""
    paths = [Path(each).absolute() if isinstance(each, str | os.PathLike) else Path("sky") for each in sources]
    stems = [path.stem for path in paths]
    names = [x.stem if stems.count(x.stem) == 1 else str(Path(x.parent.name, x.stem)) for x in paths]
    return [name if [taken, *names].count(name) == 1 else f"{name} {k}" for k, name in enumerate(names, 1)]


def other_skies(given: Sky, skies: Sequence[Sky | Source] | Mapping[str, Sky | Source]) -> list[OtherSky]:
    """From a list of skies, or from skies by name."""
    if isinstance(skies, str | os.PathLike | Sky | Setup):
        raise InputError("skies must be a list of skies, or a dict of them by name")
    if not isinstance(skies, Mapping):
        skies = dict(zip(_names(skies, own_name(given)), skies, strict=True))
    if own_name(given) in skies:
        raise InputError(f'A report calls the set-up\'s own sky "{own_name(given)}". Give the other another name.')
    return [OtherSky(str(name), _changes(given, _table(each, name))) for name, each in skies.items()]
