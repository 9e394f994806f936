"""Turn each table of a set-up into its description."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from ...descriptions.cosmology import BModeModel, Cosmology
from ...descriptions.instrument.delensing import Delensing
from ...descriptions.instrument.instrument import REPLACED_BY_CURVES, Instrument
from ...descriptions.instrument.systematics import Systematics
from ...descriptions.model.model import Component, Model, Parameter
from ...descriptions.model.patches import is_brightness
from ...descriptions.model.seds import find_sed
from ...descriptions.options import Options
from ...descriptions.sky import synthetic
from ...descriptions.sky.foreground import Foreground, PowerLaw
from ...descriptions.sky.pysm import checked_models
from ...descriptions.sky.sky import MapSky, Masks, PysmSky, Sky, fit_keys, fraction, masks_from
from ...sphere.maps import SkyMap, is_even
from ...support import limits
from ...support.errors import InputError, UnknownKeyError, integer, listing
from ..tables.channel_columns import from_columns, understood
from ..tables.channels import ChannelTable
from . import schema
from .files import Files
from .schema import validate


def build_instrument(table: Mapping[str, Any], files: Files) -> Instrument:
    """From the [instrument] table."""
    keys = validate(schema.InstrumentTable, table, "instrument").given()
    if (noise := keys.pop("noise", None)) is None:
        return _instrument(keys, files)
    instrument = _instrument({"depth_p": 1.0} | keys, files)  # which settles the channels that the curves must match
    curves = files.noise(noise, "instrument.noise", instrument.frequency)
    origin = instrument.origin
    if unused := [key for key in REPLACED_BY_CURVES if key in keys]:
        origin = replace(origin, notes=(*origin.notes, f"instrument.noise replaces {listing(unused)}."))
    return replace(instrument, noise=curves, origin=origin)


def _tabulated(table: ChannelTable, keys: dict[str, Any], files: Files) -> Instrument:
    """The table's own bandpass files lie beside it. Keys that give the bands override them."""
    try:
        columns = understood(table.columns, table.name, table.notes)
        if columns.band_files and not {"bandpass", "bandwidth"} & set(keys):
            paths = [name and table.folder / name for name in columns.band_files]
            keys = keys | {"bandpass": [files.bandpass(path, "its bandpass column") for path in paths]}
        return from_columns(columns, keys)
    except InputError as error:
        raise error if table.name in str(error) else InputError(f"{table.name}: {error}") from None


def _instrument(keys: dict[str, Any], files: Files) -> Instrument:
    if "bandpass" in keys:
        keys["bandpass"] = [files.bandpass(x, f"instrument.bandpass.{k}") for k, x in enumerate(keys["bandpass"])]
    if isinstance(hits := keys.get("hits"), list):
        keys["hits"] = [x if is_even(x) else files.map(x, "hits", f"instrument.hits.{k}") for k, x in enumerate(hits)]
    elif hits is not None and not hasattr(hits, "shape"):
        keys["hits"] = files.map(hits, "hits", "instrument.hits")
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
    given = validate(schema.ForegroundTable, table, where)

    def parameters(values: Mapping[str, Any], place: str) -> dict[str, Any]:
        found = dict(values)
        for key, value in values.items():
            if isinstance(value, Mapping) and {"mean", "rms"} & set(value):
                recipe = validate(schema.SyntheticTable, value, f"{place}.{key}")
                found[key] = synthetic.parameter_map(f"{name}.{key}", seed, recipe.mean, recipe.rms)
            elif key in find_sed(given.sed, f"{where}.sed").defaults and not _is_number(value):
                found[key] = files.map(value, "parameter", f"{place}.{key}")
        return found

    shared = parameters(given.model_extra or {}, where)
    terms = [parameters(term, f"{where}.terms.{i}") for i, term in enumerate(given.terms or ())]
    for term in terms or [{}]:  # a mistyped key explains more than what it leaves missing
        find_sed(given.sed, f"{where}.sed").complete(shared | {k: x for k, x in term.items() if k != "weight"}, where)
    template, nu0, spectrum = given.template, given.nu0, given.spectrum
    if isinstance(template, str) and template in synthetic.TEMPLATES:
        if nu0 not in (None, own := synthetic.TEMPLATES[template].nu0) or given.unit:
            raise InputError(f"{where}: {template} is in µK_CMB at nu0 = {own:g}. Scale it with the weight of a term.")
        template = synthetic.template(template, seed)
        nu0 = own
    elif template is not None:
        template = files.map(template, "polarisation", f"{where}.template", given.unit)
    if nu0 is None:
        raise InputError(f"{where}.nu0 is missing: give the frequency, in GHz, of its template or spectrum")
    if isinstance(spectrum, Mapping) and "file" not in spectrum:
        spectrum = PowerLaw(**validate(schema.PowerLawTable, spectrum, f"{where}.spectrum").given())
    elif spectrum is not None and not isinstance(spectrum, PowerLaw):
        spectrum = files.spectrum(spectrum, f"{where}.spectrum")
    bandpass = files.bandpass(given.bandpass, f"{where}.bandpass")
    return Foreground(given.sed, nu0, template, shared, terms, given.unit, spectrum, given.bandwidth, bandpass)


def _correlation(given: Any, files: Files) -> Any:
    """One coefficient, or a coefficient or cross-spectrum for each listed pair."""
    if not isinstance(given, list):
        return given or 0.0
    pairs = {}
    for i, table in enumerate(given):
        entry = validate(schema.CorrelationTable, table, key := f"sky.correlation.{i}")
        if (entry.value is None) == (entry.spectrum is None) or tuple(entry.between) in pairs:
            raise InputError(f"{key} needs a pair that is not yet listed, and a value or a spectrum")
        pairs[tuple(entry.between)] = entry.value if entry.spectrum is None else files.spectrum(entry.spectrum, key)
    return pairs


def _masks(given: schema.SkyTable, files: Files, galactic: bool) -> Masks:
    """If `galactic`, f_sky stands for a mask."""
    if given.mask is not None and given.f_sky is not None:
        raise InputError("sky takes a mask or an f_sky, and not both")
    mask = None if given.mask is None else files.map(given.mask, "mask", "sky.mask")
    if galactic and given.f_sky is not None:
        mask = synthetic.galactic_mask(fraction(given.f_sky))
    fit_mask = None if given.fit_mask is None else files.map(given.fit_mask, "mask", "sky.fit_mask")
    return masks_from(mask, fit_mask, given.apodise)


def _frequency_maps(given: schema.SkyTable, files: Files) -> tuple[SkyMap, ...]:
    if hasattr(given.maps, "shape") or (isinstance(given.maps, Mapping) and "values" in given.maps):
        return (files.array(given.maps, "polarisation", "sky.maps", given.unit, "uK_CMB"),)
    if not isinstance(given.maps, list | None):
        raise InputError("sky.maps must list one map for each channel")
    return tuple(files.map(x, "polarisation", f"sky.maps.{k}", given.unit) for k, x in enumerate(given.maps or ()))


def _sky_of_spectra(given: schema.SkyTable, components: dict[str, Foreground], files: Files) -> Sky:
    masks = _masks(given, files, galactic=False)
    if masks.fit_mask is not None or masks.apodise:
        raise InputError("sky.fit_mask and sky.apodise need a sky of maps or templates, not of spectra alone")
    keys = {key: x for key, x in given.given().items() if key in ("f_sky", "lmin", "lmax", "fit_modes", "nside")}
    return Sky.from_spectra(components, correlation=_correlation(given.correlation, files), mask=masks.mask, **keys)


def build_sky(table: Mapping[str, Any], files: Files) -> Sky:
    """From the [sky] table."""
    given = validate(schema.SkyTable, table, "sky")
    seed = integer("sky.seed", given.seed, 0, limits.SEED)
    components = {name: _foreground(name, each, files, seed) for name, each in (given.components or {}).items()}
    if given.unit is not None and given.maps is None:
        raise InputError("sky.unit goes with sky.maps. A template's unit stands beside the template.")
    if any(each.spectrum is not None for each in components.values()) and given.maps is None and not given.pysm:
        return _sky_of_spectra(given, components, files)
    if given.correlation is not None:
        raise InputError("sky.correlation applies only to components that are given by spectra")
    shared: dict[str, Any] = {
        "masks": _masks(given, files, galactic=True),
        **fit_keys(given.lmin, given.lmax, given.fit_modes),
    }
    if given.pysm is not None:
        if components or given.maps is not None:
            raise InputError("sky takes pysm, components or maps, and only one of them")
        return PysmSky(
            32 if given.nside is None else given.nside, models=checked_models(given.pysm), seed=seed, **shared
        )
    if maps := _frequency_maps(given, files):
        return MapSky(given.nside, components, maps=maps, **shared)
    all_synthetic = all(each.template is None or each.template.values is None for each in components.values())
    return Sky(32 if given.nside is None and all_synthetic else given.nside, components, **shared)


def build_model(table: Mapping[str, Any], files: Files) -> Model:
    """From the [model] table."""
    components = {}
    for name, each in table.items():
        if not isinstance(each, Mapping):
            raise UnknownKeyError(f"model.{name} must be a table for one component, such as [model.dust]")
        given = validate(schema.ComponentTable, each, f"model.{name}")
        parameters = dict(given.model_extra or {})
        for key, value in parameters.items():
            if isinstance(value, Mapping):
                keys = validate(schema.ParameterTable, value, place := f"model.{name}.{key}").given()
                for labels in {"patches", "regions"} & set(keys):
                    if labels == "patches" or not is_brightness(keys[labels]):
                        keys[labels] = files.map(keys[labels], "labels", f"{place}.{labels}")
                parameters[key] = Parameter(**keys)
        components[name] = Component(given.sed, parameters, given.nu0, given.moments)
    return Model(components)


def build_cosmology(table: Mapping[str, Any], files: Files) -> Cosmology:
    """From the [cosmology] table."""
    keys = validate(schema.CosmologyTable, table, "cosmology").given()
    if not isinstance(keys.get("model"), BModeModel | None):
        raise InputError("cosmology.model is a BModeModel, which only Python can give: a set-up file runs no code")
    spectra = files.cmb(
        {key: keys.pop(key) for key in ("spectra", "lensing", "tensor", "ee", "potential") if key in keys}
    )
    return Cosmology(**keys, spectra=spectra)


def build_options(table: Mapping[str, Any], files: Files) -> Options:
    """From the [options] table."""
    return Options(**validate(schema.OptionsTable, table, "options").given())


def build_systematics(table: Mapping[str, Any], files: Files) -> Systematics:
    """From the [systematics] table."""
    return Systematics(**validate(schema.SystematicsTable, table, "systematics").given())


def build_delensing(table: Mapping[str, Any], files: Files) -> Delensing:
    """From the [delensing] table."""
    keys = validate(schema.DelensingTable, table, "delensing").given()
    return Delensing(**keys | {"noise": files.noise(keys.get("noise"), "delensing.noise", None)})


BUILDERS: dict[str, Callable[[Mapping[str, Any], Files], Any]] = {
    "instrument": build_instrument,
    "sky": build_sky,
    "model": build_model,
    "cosmology": build_cosmology,
    "options": build_options,
    "systematics": build_systematics,
    "delensing": build_delensing,
}
