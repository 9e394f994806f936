"""Read the files that a set-up names, once each, and put the key in front of any error."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...descriptions.cosmology import CMBSpectra
from ...descriptions.describe import IN_MEMORY
from ...descriptions.instrument.bandpasses import Bandpass
from ...descriptions.instrument.noise_curves import NoiseCurves
from ...descriptions.keys import with_source
from ...descriptions.sky.foreground import Tabulated
from ...sphere.arrays import as_map
from ...sphere.footprints import footprint_map, is_footprint
from ...sphere.inspection import SedParameter
from ...sphere.maps import SkyMap
from ...support.errors import InputError
from ...support.units import parse_unit
from ..maps import read_map
from ..tables.bandpasses import read_bandpass
from ..tables.channels import ChannelTable, read_channels
from ..tables.response_table import ResponseTable
from ..tables.spectra import read_cmb, read_foreground, read_noise_curves
from . import schema

_KEPT = 128  # files that a scan holds on to beyond those of its base set-up


class Files:
    """Every reader also takes the object that it would make, and returns it as it is.

    `held` is what an earlier build read. It is used again whatever the files now hold, which keeps a set-up frozen.
    """

    def __init__(self, folder: Path, held: Mapping[str, Any] | None = None) -> None:
        self.folder = folder
        self._held = dict(held or {})
        self._recent: dict[str, Any] = {}
        self._used: dict[str, Any] = {}

    def take_used(self) -> dict[str, Any]:
        """What was read or reused since the last call."""
        used, self._used = self._used, {}
        return used

    def release(self, value: Any) -> None:
        """Read again any file that `value` names: a caller who names a file anew means what it holds now."""
        if isinstance(value, Mapping | list | tuple):
            for each in value.values() if isinstance(value, Mapping) else value:
                self.release(each)
        elif isinstance(value, str | os.PathLike) and (path := self._held.pop(repr(("path", str(value))), None)):
            self._held = {name: each for name, each in self._held.items() if repr(path) not in name}

    def spec(self, given: Any, kind: type[schema.File], key: str) -> dict[str, Any]:
        """A path, or a table with `file`, as a table with an absolute path."""
        if isinstance(given, Mapping) and IN_MEMORY in given:
            raise InputError(f"{key} was an object in memory, not a file. Give it again.")
        spec = schema.validate(kind, dict(given) if isinstance(given, Mapping) else {"file": given}, key).given()
        if not isinstance(spec.get("file"), str | os.PathLike) or "\0" in str(spec["file"]):
            raise InputError(f"{key} must be the name of a file, not {spec.get('file')!r:.60}")
        name = str(spec["file"])
        path = self._once("path", name, key, lambda: Path(os.path.realpath(self.folder / os.path.expanduser(name))))
        return spec | {"file": path}

    def _once(self, kind: str, spec: Any, key: str, read: Callable[[], Any]) -> Any:
        """`read()`, unless the same was read before."""
        name = repr((kind, spec))
        if name not in self._held and name not in self._recent:
            try:
                self._recent[name] = read()
            except InputError as error:
                raise InputError(f"{key}: {error}") from None
            if len(self._recent) > _KEPT:
                del self._recent[next(iter(self._recent))]
        self._used[name] = self._held[name] if name in self._held else self._recent[name]
        return self._used[name]

    def array(
        self,
        given: Any,
        kind: str,
        key: str,
        unit: str | None,
        default_unit: str | None = None,
        parameter: SedParameter | None = None,
    ) -> SkyMap:
        """An array as a map. It is held beside the map, so that its identity stays its own."""
        name = repr((kind, id(given), key, unit, parameter))
        self._used[name] = self._held.get(name) or (given, as_map(given, kind, key, unit, default_unit, parameter))
        return self._used[name][1]

    def map(
        self, given: Any, kind: str, key: str, unit: str | None = None, parameter: SedParameter | None = None
    ) -> SkyMap:
        """A map of some `kind`, from a file's name, a table with `file`, or an array."""
        if isinstance(given, SkyMap):
            return given if unit is None else replace(given, unit=parse_unit(unit, key))
        if is_footprint(given):
            return footprint_map(given, kind, key)
        if hasattr(given, "shape") or isinstance(given, list) or (isinstance(given, Mapping) and "values" in given):
            return self.array(given, kind, key, unit, None, parameter)
        spec = self.spec(given, schema.MapFile, key) | ({"unit": unit} if unit else {})
        return self._once(kind, (spec, parameter), key, lambda: read_map(spec, kind, parameter))

    def bandpass(self, given: Any, key: str) -> Bandpass | None:
        """A measured bandpass, or None for an empty name."""
        if given is None or isinstance(given, Bandpass) or (isinstance(given, str) and not given):
            return given or None
        spec = self.spec(given, schema.BandpassFile, key)
        return self._once("bandpass", spec, key, lambda: read_bandpass(spec))

    def channels(self, given: Any, key: str) -> ChannelTable:
        """From a file, or from the columns themselves."""
        if hasattr(given, "keys") and "file" not in given.keys():  # noqa: SIM118
            return ChannelTable(given, key, self.folder)
        spec = self.spec(given, schema.ChannelFile, key)
        return self._once("channels", spec, key, lambda: read_channels(spec, key))

    def spectrum(self, given: Any, key: str) -> Tabulated:
        """A foreground's EE and BB."""
        if isinstance(given, Tabulated):
            return given
        spec = self.spec(given, schema.SpectrumFile, key)
        return self._once("spectrum", spec, key, lambda: read_foreground(spec))

    def noise(self, given: Any, key: str, frequency: np.ndarray | None) -> Any:
        """Curves from one table or from a file for each channel. With no `frequency`, one curve. Arrays pass."""

        def is_file(value: Any) -> bool:
            return isinstance(value, str | os.PathLike | Mapping)

        def read(value: Any, where: str, frequency: np.ndarray | None) -> tuple[dict[str, Any], np.ndarray]:
            spec = self.spec(value, schema.NoiseFile, where)
            name = spec, None if frequency is None else frequency.tolist()
            return spec, self._once("noise", name, where, lambda: read_noise_curves(spec, frequency))

        if is_file(given):
            spec, values = read(given, key, frequency)
            return NoiseCurves(values, spec)
        if not (isinstance(given, list) and given and all(map(is_file, given))):
            return given
        specs, curves = zip(*(read(each, f"{key}.{k}", None) for k, each in enumerate(given)), strict=True)
        size = min(each.shape[1] for each in curves)
        return NoiseCurves(np.concatenate([each[:, :size] for each in curves]), list(specs))

    def responses(self, given: Any, key: str, curve_in: Callable[..., Any], frequency: np.ndarray) -> Any:
        """Beams or transfer functions from one table, or from a file or an empty name for each channel. Arrays pass."""
        what = key.rpartition(".")[2]

        def from_file(value: Any, where: str, frequency: np.ndarray | None) -> list[Any]:
            spec = self.spec(value, schema.ResponseFile, where)
            place = {name: spec[name] for name in schema.TableFile.model_fields if name in spec}
            table = self._once(f"table of {what}", place, where, lambda: ResponseTable(place, what))
            name = spec, None if frequency is None else frequency.tolist()
            return self._once(
                what, name, where, lambda: [curve_in(table, column, spec) for column in table.chosen(spec, frequency)]
            )

        def entry(value: Any, where: str) -> Any:
            if not isinstance(value, str | os.PathLike | Mapping):
                return value
            return None if value == "" else from_file(value, where, None)[0]

        if isinstance(given, str | os.PathLike | Mapping) and given != "":
            found = from_file(given, key, frequency)
            return found[0] if len(found) == 1 else found
        if isinstance(given, list | tuple):
            return [entry(each, f"{key}.{k}") for k, each in enumerate(given)]
        return given

    def cmb(self, given: Mapping[str, Any]) -> CMBSpectra | None:
        """From any of the keys `spectra`, `lensing`, `tensor`, `ee` and `potential`, or None."""
        held = given.get("spectra") if isinstance(given.get("spectra"), CMBSpectra) else None
        keys = {k: self.spec(x, schema.SpectrumFile, f"cosmology.{k}") for k, x in given.items() if x is not held}
        if not keys:
            return held
        read = self._once("cmb", keys, ", ".join(f"cosmology.{key}" for key in keys), lambda: read_cmb(keys))
        if held is None:
            return read
        source = held.source
        merged = replace(held, **{key: getattr(read, key) for key in keys})
        return with_source(merged, None if source is None else source | keys)
