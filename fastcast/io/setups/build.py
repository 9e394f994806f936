"""Turn each table of a set-up into its description."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from ...descriptions.cosmology import BModeModel, Cosmology
from ...descriptions.cross_spectra import CrossSpectra
from ...descriptions.describe import plain
from ...descriptions.instrument.instrument import REPLACED_BY_CURVES, Instrument
from ...descriptions.keys import DECLARED, keys_of, random_seed
from ...descriptions.model.model import Component, Model, Parameter
from ...descriptions.model.patches import is_brightness
from ...descriptions.model.seds import find_sed
from ...descriptions.options import Options
from ...descriptions.setup import TABLES
from ...descriptions.sky import synthetic
from ...descriptions.sky.foreground import Foreground, PowerLaw
from ...descriptions.sky.pysm import checked_models
from ...descriptions.sky.sky import MapSky, PysmSky, Sky, fraction, masks_from, sky_of_spectra
from ...sphere.inspection import SedParameter
from ...sphere.maps import SkyMap, is_even
from ...support.errors import InputError, UnknownKeyError, listing
from ..tables.channel_columns import from_columns, understood
from ..tables.channels import ChannelTable
from ..tables.responses import beam_in, transfer_in
from . import schema
from .dotted import as_experiment_table
from .files import Files
from .schema import validate

_GENERATED_NSIDE = 32  # the default for a sky whose maps can be made at any Nside
_NO_FOREGROUNDS = {"scale": 0.0, "components": {"none": {"template": "synthetic-dust", "sed": "power_law", "beta": 0}}}
_CMB_FILES = ("spectra", "lensing", "tensor", "ee", "potential")
_RESPONSE_READERS: dict[str, Callable[..., Any]] = {"beam": beam_in, "transfer": transfer_in}


def _hit_maps(files: Files, given: Any, key: str) -> Any:
    if isinstance(given, list):
        return [each if is_even(each) else files.map(each, "hits", f"{key}.{k}") for k, each in enumerate(given)]
    return given if hasattr(given, "shape") or is_even(given) else files.map(given, "hits", key)


# For each kind of `file` that a key can declare: `read(files, what the key holds, its dotted name)`.
_READERS: dict[str, Callable[[Files, Any, str], Any]] = {
    "bandpass": Files.bandpass,
    "bandpasses": lambda files, given, key: [files.bandpass(each, f"{key}.{k}") for k, each in enumerate(given)],
    "hits": _hit_maps,
    "labels": lambda files, given, key: files.map(given, "labels", key),
    "mask": lambda files, given, key: files.map(given, "mask", key),
    "noise curve": lambda files, given, key: files.noise(given, key, None),
    "regions": lambda files, given, key: given if is_brightness(given) else files.map(given, "labels", key),
}


def _read(kind: type, table: Mapping[str, Any], where: str, files: Files) -> dict[str, Any]:
    """The keys that a table gives for a `kind` of description, with their types checked and their files read.

    Keys that are the parameters of an SED are gathered under "parameters".
    """
    given = validate(schema.schema_of(kind), table, where)
    keys = {name: value for name, value in vars(given).items() if value is not None}
    for name, value in keys.items():
        if file := DECLARED[kind][name].file:
            keys[name] = _READERS[file](files, value, f"{where}.{name}")
    return keys if given.model_extra is None else keys | {"parameters": dict(given.model_extra)}


def _build_instrument(table: Mapping[str, Any], files: Files) -> Instrument:
    """The channels come first, since the tables over ℓ must match them."""
    keys = _read(Instrument, table, "instrument", files)
    noise = keys.pop("noise", None)
    added = [added_experiment(each, k, files) for k, each in enumerate(keys.pop("add", ()))]
    responses = {key: keys.pop(key) for key in _RESPONSE_READERS if key in keys}
    instrument = _instrument(keys if noise is None else {"depth_p": 1.0} | keys, files)
    if added:
        instrument = replace(instrument, add=added)
    if responses:
        instrument = _with_responses(instrument, responses, files)
    if noise is None:
        return instrument
    curves = files.noise(noise, "instrument.noise", instrument.frequency)
    origin = instrument.origin
    marks_absent = ("depth_p",) * (math.inf in instrument.depth_p)
    if unused := [key for key in REPLACED_BY_CURVES if key in keys | responses and key not in marks_absent]:
        origin = replace(origin, notes=(*origin.notes, f"instrument.noise replaces {listing(unused)}."))
    return replace(instrument, noise=curves, origin=origin)


def added_experiment(item: Any, place: int, files: Files | None = None) -> Instrument:
    """One item of `instrument.add`. Without `files`, its paths start from the working folder."""
    if isinstance(item, Instrument):
        return item
    key = f"instrument.add.{place}"
    table = as_experiment_table(item, key)
    try:
        return _build_instrument(table, files or Files(Path.cwd()))
    except InputError as error:
        message = re.sub(r"\binstrument\b(?=\.\w| takes)", key, str(error))
        raise type(error)(message if key in message else f"{key}: {message}") from None


def _with_responses(instrument: Instrument, given: Mapping[str, Any], files: Files) -> Instrument:
    """The instrument with its measured beams and filters."""
    frequency = instrument.frequency
    read = {key: files.responses(x, f"instrument.{key}", _RESPONSE_READERS[key], frequency) for key, x in given.items()}
    return replace(instrument, **read)


def _tabulated(table: ChannelTable, keys: dict[str, Any], files: Files) -> Instrument:
    """The table's own bandpass files lie beside it. Keys that give the bandpasses override them."""
    try:
        columns = understood(table.columns, table.name, table.notes)
        if columns.band_files and not {"bandpass", "bandwidth"} & set(keys):
            paths = [name and table.folder / name for name in columns.band_files]
            keys = keys | {"bandpass": [files.bandpass(path, "its bandpass column") for path in paths]}
        return from_columns(columns, keys)
    except InputError as error:
        raise error if table.name in str(error) else InputError(f"{table.name}: {error}") from None


def _instrument(keys: dict[str, Any], files: Files) -> Instrument:
    if "preset" in keys and "table" in keys:
        raise InputError("instrument takes a preset or a table, and not both")
    if "preset" in keys:
        return Instrument.from_preset(keys.pop("preset"), **keys)
    if "table" in keys:
        return _tabulated(files.channels(keys.pop("table"), "instrument.table"), keys, files)
    for key in ("frequency", "depth_p"):
        if key not in keys:
            raise InputError(f"instrument.{key} is missing. Give it, or a preset or a table.")
    return Instrument(**keys)


def _is_number(value: Any) -> bool:
    """A number or one Quantity, and not a map."""
    return isinstance(value, Real) or getattr(value, "shape", None) == ()


def _foreground(name: str, table: Mapping[str, Any], files: Files, seed: int) -> Foreground:
    """From one table of [sky.components]."""
    where = f"sky.components.{name}"
    keys = _read(Foreground, table, where, files)
    sed = find_sed(keys["sed"], f"{where}.sed")

    def parameters(values: Mapping[str, Any], place: str) -> dict[str, Any]:
        found = dict(values)
        for key, value in values.items():
            if isinstance(value, Mapping) and {"mean", "rms"} & set(value):
                recipe = validate(schema.SyntheticTable, value, f"{place}.{key}")
                found[key] = synthetic.parameter_map(f"{name}.{key}", seed, recipe.mean, recipe.rms)
            elif key in sed.defaults and not _is_number(value):
                found[key] = files.map(value, "parameter", f"{place}.{key}", parameter=SedParameter(sed.name, key))
        return found

    if keys.get("terms") == []:
        raise InputError(f"{where}.terms must list at least one term")
    shared = parameters(keys["parameters"], where)
    terms = [parameters(term, f"{where}.terms.{i}") for i, term in enumerate(keys.get("terms", ()))]
    for term in terms or [{}]:  # a mistyped key explains more than what it leaves missing
        sed.complete(shared | {key: value for key, value in term.items() if key != "weight"}, where)
    template, spectrum = keys.get("template"), keys.get("spectrum")
    if isinstance(template, str) and template in synthetic.TEMPLATES:
        nu0 = synthetic.TEMPLATES[template].nu0
        if keys.setdefault("nu0", nu0) != nu0 or keys.get("unit"):
            raise InputError(f"{where}: {template} is in µK_CMB at nu0 = {nu0:g}. Scale it with the weight of a term.")
        keys["template"] = synthetic.template(template, seed)
    elif template is not None:
        keys["template"] = files.map(template, "polarisation", f"{where}.template", keys.get("unit"))
    if "nu0" not in keys:
        raise InputError(f"{where}.nu0 is missing: give the frequency, in GHz, of its template or spectrum")
    if isinstance(spectrum, Mapping) and "file" not in spectrum:
        keys["spectrum"] = PowerLaw(**_read(PowerLaw, spectrum, f"{where}.spectrum", files))
    elif spectrum is not None and not isinstance(spectrum, PowerLaw):
        keys["spectrum"] = files.spectrum(spectrum, f"{where}.spectrum")
    keys.update(parameters=shared, terms=terms)
    return Foreground(**keys)


def _correlation(given: Any, files: Files) -> Any:
    """One coefficient, or a coefficient or cross-spectrum for each listed pair."""
    if not isinstance(given, list):
        return given or 0.0
    pairs = {}
    for i, table in enumerate(given):
        key = f"sky.correlation.{i}"
        entry = validate(schema.CorrelationTable, table, key)
        if (entry.value is None) == (entry.spectrum is None) or tuple(entry.between) in pairs:
            raise InputError(f"{key} needs a pair that is not yet listed, and a value or a spectrum")
        pairs[tuple(entry.between)] = entry.value if entry.spectrum is None else files.spectrum(entry.spectrum, key)
    return pairs


def _frequency_maps(maps: Any, unit: str | None, files: Files) -> tuple[SkyMap, ...]:
    if hasattr(maps, "shape") or (isinstance(maps, Mapping) and "values" in maps):
        return (files.array(maps, "polarisation", "sky.maps", unit, "uK_CMB"),)
    if not isinstance(maps, list | None):
        raise InputError("sky.maps must list one map for each channel")
    return tuple(files.map(each, "polarisation", f"sky.maps.{k}", unit) for k, each in enumerate(maps or ()))


def _build_sky(table: Mapping[str, Any], files: Files) -> Sky:
    given = _read(Sky, table, "sky", files)
    if given.get("components") == {} and not {"maps", "pysm"} & set(given):
        given |= _NO_FOREGROUNDS
    seed = random_seed("sky.seed", given.get("seed", 0))
    components = {name: _foreground(name, each, files, seed) for name, each in given.pop("components", {}).items()}
    keys = {
        name: given[name] for name in keys_of(Sky) if name in given
    }  # those that every kind of sky takes as they are
    if "unit" in given and "maps" not in given:
        raise InputError("sky.unit goes with sky.maps. A template's unit stands beside the template.")
    if "smoothed" in given and "maps" not in given:
        raise InputError("sky.smoothed goes with sky.maps. Templates and PySM's models are taken to have no beam.")
    if "mask" in given and "f_sky" in given:
        raise InputError("sky takes a mask or an f_sky, and not both")

    if any(each.spectrum is not None for each in components.values()) and "maps" not in given and not given.get("pysm"):
        if "fit_mask" in given or given.get("apodise"):
            raise InputError("sky.fit_mask and sky.apodise need a sky of maps or templates, not of spectra alone")
        correlation = _correlation(given.get("correlation"), files)
        return sky_of_spectra(components, given.get("f_sky", 1.0), correlation, given.get("mask"), **keys)
    if "correlation" in given:
        raise InputError("sky.correlation applies only to components that are given by spectra")

    mask = synthetic.galactic_mask(fraction(given["f_sky"])) if "f_sky" in given else given.get("mask")
    keys["masks"] = masks_from(mask, given.get("fit_mask"), given.get("apodise", 0.0))
    if "pysm" in given:
        if components or "maps" in given:
            raise InputError("sky takes pysm, components or maps, and only one of them")
        keys.setdefault("nside", _GENERATED_NSIDE)
        return PysmSky(models=checked_models(given["pysm"]), seed=seed, **keys)
    if maps := _frequency_maps(given.get("maps"), given.get("unit"), files):
        return MapSky(components=components, maps=maps, smoothed=given.get("smoothed"), **keys)
    if all(each.template is None or each.template.values is None for each in components.values()):
        keys.setdefault("nside", _GENERATED_NSIDE)
    return Sky(components=components, **keys)


def _build_model(table: Mapping[str, Any], files: Files) -> Model:
    components = {}
    for name, each in table.items():
        if not isinstance(each, Mapping):
            raise UnknownKeyError(f"model.{name} must be a table for one component, such as [model.dust]")
        keys = _read(Component, each, f"model.{name}", files)
        for key, value in keys["parameters"].items():
            keys["parameters"][key] = _fixed_or_free(value, f"model.{name}.{key}", files)
        components[name] = Component(**keys)
    return Model(components)


def _build_cosmology(table: Mapping[str, Any], files: Files) -> Cosmology:
    keys = _read(Cosmology, table, "cosmology", files)
    if not isinstance(keys.get("model"), BModeModel | None):
        raise InputError("cosmology.model is a BModeModel, which only Python can give: a set-up file runs no code")
    spectra = files.cmb({key: keys.pop(key) for key in _CMB_FILES if key in keys})
    return Cosmology(**keys, spectra=spectra)


def _fixed_or_free(value: Any, where: str, files: Files) -> Any:
    """A table frees a parameter. Anything else is left for its description to check."""
    return Parameter(**_read(Parameter, value, where, files)) if isinstance(value, Mapping) else value


def _build_cross_spectra(table: Mapping[str, Any], files: Files) -> CrossSpectra:
    keys = _read(CrossSpectra, table, "cross_spectra", files)
    keys["correlation"] = _fixed_or_free(keys.get("correlation"), "cross_spectra.correlation", files)
    for name, given in keys["parameters"].items():
        if isinstance(given, Mapping):
            where = f"cross_spectra.{name}"
            keys["parameters"][name] = {key: _fixed_or_free(x, f"{where}.{key}", files) for key, x in given.items()}
    return CrossSpectra(**keys)


def _build_options(table: Mapping[str, Any], files: Files) -> Options:
    """Whatever a table holds is stated, even a word that was read from other options."""
    return Options(**plain(_read(Options, table, "options", files)))


# For the tables that are more than their description's keys.
_BUILDERS = {
    "instrument": _build_instrument,
    "sky": _build_sky,
    "model": _build_model,
    "cosmology": _build_cosmology,
    "options": _build_options,
    "cross_spectra": _build_cross_spectra,
}


def build(name: str, table: Mapping[str, Any], files: Files) -> Any:
    """The description of the set-up's table `name`."""
    if name in _BUILDERS:
        return _BUILDERS[name](table, files)
    return TABLES[name](**_read(TABLES[name], table, name, files))
