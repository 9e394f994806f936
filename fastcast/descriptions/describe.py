"""Turn descriptions back into the tables of a set-up file.

Saved scans hash these tables, so a key at its default is left out, unless it is declared `always_saved`.
Maps, bandpasses, spectra and users' functions stay as objects, so that the tables can be built again.
`plain` replaces them with text and numbers.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..sphere.maps import SkyMap
from .cosmology import BModeModel, CMBSpectra, Cosmology, fitted_names
from .cross_spectra import CrossSpectra
from .instrument.bandpasses import Bandpass
from .instrument.instrument import REPLACED_BY_CURVES, Instrument
from .instrument.noise_curves import NoiseCurves
from .instrument.responses import Response
from .keys import DECLARED, keys_of, per_channel_keys
from .model.model import Component, Model
from .model.seds import SED
from .options import Options, domain_of, stated
from .setup import TABLES, Setup
from .sky.foreground import Foreground, Tabulated
from .sky.sky import MapSky, PysmSky, Sky, SpectraSky, maps_of_sky

IN_MEMORY = "in memory"


def _given(table: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value is not None}


def as_in_a_table(value: Any) -> Any:
    """Descriptions become tables, and arrays and tuples become lists."""
    if isinstance(value, dict):
        return {name: as_in_a_table(each) for name, each in value.items()}
    if isinstance(value, tuple):
        return [as_in_a_table(each) for each in value]
    if isinstance(value, np.ndarray):
        return value.tolist()
    for kind in type(value).__mro__:
        if kind in _DESCRIBERS or kind in DECLARED:
            return _DESCRIBERS.get(kind, _saved_keys)(value)
    return value


def _saved_keys(description: Any, first: Sequence[str] = ()) -> dict[str, Any]:
    """The keys to save, in the order of the fields, but for those that format 1 put `first`."""
    table = dict.fromkeys(first)
    for name, key in keys_of(description.__class__).items():
        value = getattr(description, name)
        if key.always_saved or not key.is_default(value):
            table[name] = as_in_a_table(value)
    return _given(table)


def _instrument(instrument: Instrument) -> dict[str, Any]:
    table = _saved_keys(instrument, first=(*per_channel_keys(Instrument), "noise", "depth_scale", "depth_f_sky"))
    if instrument.noise is not None:
        marks_absent = ("depth_p",) * bool(np.isinf(instrument.depth_p).any())
        table = {key: value for key, value in table.items() if key not in REPLACED_BY_CURVES or key in marks_absent}
    for key in ("bandpass", "beam", "transfer"):
        if key in table:
            table[key] = [each or "" for each in table[key]]
    if instrument.hits and len(instrument.hits) == 1:
        table["hits"] = instrument.hits[0]
    return table


def _foreground(foreground: Foreground) -> dict[str, Any]:
    """The parameters of a single SED stand beside its other keys."""
    table = _recipes(_saved_keys(foreground, first=("sed", "nu0", "template", "unit", "spectrum", "bandpass")))
    terms = [_recipes(term) for term in table.pop("terms")]
    if len(terms) == 1 and terms[0]["weight"] == 1:
        return table | {key: value for key, value in terms[0].items() if key != "weight"}
    return table | {"terms": terms}


def _recipes(table: Mapping[str, Any]) -> dict[str, Any]:
    """Synthetic maps go back to their keys, so that they follow a change of seed."""
    return {key: x.source if isinstance(x, SkyMap) and x.values is None else x for key, x in table.items()}


def _sky(sky: Sky) -> dict[str, Any]:
    declared = _saved_keys(sky)
    components = declared.pop("components")
    mask = sky.masks.mask
    table: dict[str, Any] = {"nside": None, "maps": list(sky.maps) if isinstance(sky, MapSky) else None}
    table |= mask.source if mask is not None and mask.values is None and "f_sky" in mask.source else {"mask": mask}
    table["smoothed"] = as_in_a_table(sky.smoothed) if isinstance(sky, MapSky) else None
    table["pysm"] = list(sky.models) if isinstance(sky, PysmSky) else None
    table |= {"fit_mask": sky.masks.fit_mask, "apodise": sky.masks.apodise or None, **declared}
    if isinstance(sky, SpectraSky):
        table["f_sky"] = None if mask else sky.f_sky
        table["correlation"] = [
            {"between": list(pair), "spectrum" if isinstance(value, Tabulated) else "value": value}
            for pair, value in sky.correlation.items()
        ]
    seeds = (getattr(each.generate, "seed", None) for each in maps_of_sky(sky))
    table["seed"] = next((seed for seed in seeds if seed is not None), getattr(sky, "seed", None))
    return _given(table | {"components": components or None})


def _cosmology(cosmology: Cosmology) -> dict[str, Any]:
    table = _saved_keys(cosmology, first=("r", "a_lens", "lmin", "lmax", "spectra", "model", "bounds"))
    return table | {"fit": list(fitted_names(cosmology))}


# For the descriptions whose tables are more than their keys.
_DESCRIBERS: dict[type, Callable[[Any], dict[str, Any]]] = {
    Instrument: _instrument,
    Sky: _sky,
    Foreground: _foreground,
    Model: lambda model: as_in_a_table(model.components),
    Component: lambda component: _saved_keys(component) | as_in_a_table(component.parameters),
    Cosmology: _cosmology,
    Options: lambda options: as_in_a_table(stated(options)),
    CrossSpectra: lambda table: _saved_keys(table) | as_in_a_table(table.parameters),
}


def table_of(setup: Setup, name: str) -> dict[str, Any] | None:
    """One of `TABLES`, with maps, bandpasses, spectra and functions still as objects; or None if it is absent."""
    return as_in_a_table(getattr(setup, name))


def tables_of(setup: Setup) -> dict[str, dict[str, Any]]:
    """All that it has, as format 1 wrote it.

    That spelled out the main options, which here `auto` may be left to choose. It also spelled out the lmin of a sky
    of spectra, whose default depends on the domain.
    """
    tables = {name: table for name in TABLES if (table := table_of(setup, name)) is not None}
    if not setup.options.auto:
        tables["options"] = _saved_keys(setup.options)
    if isinstance(setup.sky, SpectraSky) and not domain_of(setup.options).has_multipoles:
        tables["sky"].setdefault("lmin", 2)
    return tables


def plain(value: Any, path: Callable[[Path], str] = str) -> Any:
    """Text and numbers alone. What was never in a file becomes {"in memory": ...}."""
    kind = type(value)
    if kind is float:
        return value if math.isfinite(value) else str(value)
    if kind in (int, str, bool):
        return value
    if isinstance(value, str):
        return str(value)
    if isinstance(value, Mapping):
        return {key: plain(each, path) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each, path) for each in value]
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist(), path)
    if isinstance(value, Path):
        return path(value)
    if isinstance(value, SED):
        return value.name
    if isinstance(value, BModeModel):
        return {IN_MEMORY: getattr(value.function, "__name__", "function"), "truth": dict(value.truth)}
    if isinstance(value, SkyMap | Bandpass | NoiseCurves | Response | CMBSpectra | Tabulated):
        return {IN_MEMORY: kind.__name__} if value.source is None else plain(value.source, path)
    return value


def resolved(setup: Setup, path: Callable[[Path], str] = str) -> dict[str, Any]:
    """The set-up as plain tables. If all its inputs are files, `fastcast.load` takes them back."""
    tables = plain(tables_of(setup), path)
    tables["options"] |= table_of(setup, "options")  # one that is stated at its default must stay so under `auto`
    if IN_MEMORY not in tables["cosmology"].get("spectra", {IN_MEMORY: None}):
        tables["cosmology"] |= tables["cosmology"].pop("spectra")
    return tables
