"""Turn descriptions back into the tables of a set-up file, with the defaults of format 1 spelled out.

Later keys are left out while at their defaults, since saved scans hash these tables.
Maps, bandpasses, spectra and users' functions stay as objects, so that the tables can be built again.
`plain` replaces them with text and numbers.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..sphere.maps import SkyMap
from .cosmology import BModeModel, CMBSpectra, Cosmology, fitted_names
from .instrument.bands import Bandpass
from .instrument.instrument import PER_CHANNEL, REPLACED_BY_CURVES, Instrument
from .instrument.noise_curves import NoiseCurves
from .instrument.systematics import OFFSETS
from .model.model import Component, Model, Parameter
from .model.seds import SED
from .options import Options, domain_of
from .setup import Setup
from .sky.foreground import Foreground, PowerLaw, Tabulated
from .sky.sky import MapSky, PysmSky, Sky, SpectraSky, maps_of_sky

OPTIONAL_TABLES = ("systematics", "delensing")  # a set-up that lacks one has none of its effect
TABLES = ("instrument", "sky", "model", "cosmology", "options", *OPTIONAL_TABLES)
IN_MEMORY = "in memory"
_FIRST_OPTIONS = ("likelihood", "beta_covariance", "sht_iterations", "solver", "stat_draws", "seed")


def _given(table: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value is not None}


def _instrument(instrument: Instrument) -> dict[str, Any]:
    table = {key: getattr(instrument, key).tolist() for key in PER_CHANNEL}
    if instrument.noise is not None:
        table = {key: x for key, x in table.items() if key not in REPLACED_BY_CURVES} | {"noise": instrument.noise}
    table["depth_scale"] = instrument.depth_scale
    table |= _given({"depth_f_sky": instrument.depth_f_sky})
    if instrument.bandpass:
        table["bandpass"] = [band or "" for band in instrument.bandpass]
    if instrument.hits:
        table["hits"] = list(instrument.hits) if len(instrument.hits) > 1 else instrument.hits[0]
    return table


def _foreground(each: Foreground) -> dict[str, Any]:
    table = {key: getattr(each, key) for key in ("sed", "nu0", "template", "unit", "spectrum", "bandpass")}
    if isinstance(each.spectrum, PowerLaw):
        table["spectrum"] = _given(asdict(each.spectrum))
    table["bandwidth"] = each.bandwidth or None
    if len(each.terms) == 1 and each.terms[0]["weight"] == 1:
        return _recipes(_given(table) | {key: value for key, value in each.terms[0].items() if key != "weight"})
    return _recipes(_given(table)) | {"terms": [_recipes(term) for term in each.terms]}


def _recipes(table: Mapping[str, Any]) -> dict[str, Any]:
    """Synthetic maps go back to their keys, so that they follow a change of seed."""
    return {key: x.source if isinstance(x, SkyMap) and x.values is None else x for key, x in table.items()}


def _sky(sky: Sky) -> dict[str, Any]:
    masks = sky.masks
    mask = masks.mask
    table: dict[str, Any] = {"nside": sky.nside, "maps": list(sky.maps) if isinstance(sky, MapSky) else None}
    table |= mask.source if mask is not None and mask.values is None and "f_sky" in mask.source else {"mask": mask}
    table["pysm"] = list(sky.models) if isinstance(sky, PysmSky) else None
    table |= {"fit_mask": masks.fit_mask, "apodise": masks.apodise or None}
    table |= zip(("lmin", "lmax"), (sky.lmin, sky.lmax), strict=True)
    table["fit_modes"] = None if sky.fit_modes == "EB" else sky.fit_modes
    if isinstance(sky, SpectraSky):
        table |= {"f_sky": None if mask else sky.f_sky}
        table["correlation"] = [
            {"between": list(pair), "spectrum" if isinstance(value, Tabulated) else "value": value}
            for pair, value in sky.correlation.items()
        ]
    seeds = (getattr(each.generate, "seed", None) for each in maps_of_sky(sky))
    table["seed"] = next((seed for seed in seeds if seed is not None), getattr(sky, "seed", None))
    table["components"] = {name: _foreground(each) for name, each in sky.components.items()} or None
    return _given(table)


def _parameter(value: float | Parameter) -> Any:
    if not isinstance(value, Parameter):
        return value
    return _given({key: list(x) if isinstance(x, tuple) else x for key, x in vars(value).items()})


def _component(component: Component) -> dict[str, Any]:
    table = {"sed": component.sed, "nu0": component.nu0, "moments": list(component.moments) or None}
    return _given(table) | {key: _parameter(value) for key, value in component.parameters.items()}


def _model(model: Model) -> dict[str, Any]:
    return {name: _component(each) for name, each in model.components.items()}


def _cosmology(cosmology: Cosmology) -> dict[str, Any]:
    table = {key: getattr(cosmology, key) for key in ("r", "a_lens", "lmin", "lmax", "spectra", "model")}
    table["bounds"] = cosmology.bounds and {name: list(pair) for name, pair in cosmology.bounds.items()}
    return _given(table) | {"fit": list(fitted_names(cosmology))}


def _options(options: Options) -> dict[str, Any]:
    usual = vars(Options())
    return {key: value for key, value in vars(options).items() if key in _FIRST_OPTIONS or value != usual[key]}


_DESCRIBERS: dict[str, Callable[[Any], dict[str, Any]]] = {
    "instrument": _instrument,
    "sky": _sky,
    "model": _model,
    "cosmology": _cosmology,
    "options": _options,
    "systematics": lambda systematics: {key: getattr(systematics, key).tolist() for key in OFFSETS},
    "delensing": lambda delensing: _given(vars(delensing)),
}


def table_of(setup: Setup, name: str) -> dict[str, Any] | None:
    """One of `TABLES`, with maps, bands, spectra and functions still as objects; or None if it is absent."""
    part = getattr(setup, name)
    return None if part is None else _DESCRIBERS[name](part)


def tables_of(setup: Setup) -> dict[str, dict[str, Any]]:
    """All that it has. Format 1 spelled out the lmin of a sky of spectra, whose default depends on the domain."""
    tables = {name: table for name in TABLES if (table := table_of(setup, name)) is not None}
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
    if isinstance(value, SkyMap | Bandpass | NoiseCurves | CMBSpectra | Tabulated):
        return {IN_MEMORY: kind.__name__} if value.source is None else plain(value.source, path)
    return value


def resolved(setup: Setup, path: Callable[[Path], str] = str) -> dict[str, Any]:
    """The set-up as plain tables. If all its inputs are files, `fastcast.load` takes them back."""
    tables = plain(tables_of(setup), path)
    if IN_MEMORY not in tables["cosmology"].get("spectra", {IN_MEMORY: None}):
        tables["cosmology"] |= tables["cosmology"].pop("spectra")
    return tables
