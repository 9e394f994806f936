"""Frequency maps from PySM, which is an optional dependency."""

import contextlib
import logging
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from ...support.errors import InputError, choice, listing
from ...support.units import rj_per_cmb
from ..instrument.bands import Band, sampled

_NOTICES = logging.getLogger("fastcast.notices")


def _pysm() -> Any:
    try:
        import pysm3
    except ImportError:
        raise InputError("A PySM sky needs pysm3: install fastcast's 'pysm' extra") from None
    return pysm3


def _holds_cmb(model: Any) -> bool:
    if any(kind.__name__ == "CMBMap" for kind in type(model).__mro__):
        return True
    return any(map(_holds_cmb, getattr(model, "components", ())))


def _in_band(model: Any, band: Band, factor: float = 1.0) -> np.ndarray:
    """Q and U in µK_CMB. One call serves the whole band, so lines are seen and decorrelation is drawn once."""
    import pysm3
    from pysm3 import units

    nu, transmission = sampled(band)
    nu = nu * factor
    emission = model.get_emission(nu * units.GHz, transmission if nu.size > 1 else None)
    if emission.unit != units.uK_RJ:  # a sky with an output_unit
        emission = emission / pysm3.bandpass_unit_conversion(nu * units.GHz, transmission, emission.unit)
    intensity = transmission * nu**2
    cmb = np.trapezoid(intensity * rj_per_cmb(nu), nu) / np.trapezoid(intensity, nu) if nu.size > 1 else rj_per_cmb(nu)
    return np.asarray(emission.value[1:], float) / cmb


def pysm_maps(model: Any, bands: tuple[Band, ...]) -> list[np.ndarray]:
    """Galactic Q/U maps in µK_CMB of a `pysm3.Sky` or one of its components. Equal bands share one map."""
    _pysm()
    if _holds_cmb(model):
        raise InputError("The PySM sky holds a CMB, which would be counted as a residual. Leave it out.")
    maps = {band: _in_band(model, band) for band in dict.fromkeys(bands)}
    return [maps[band] for band in bands]


def checked_models(given: str | Sequence[str]) -> tuple[str, ...]:
    """The names of PySM's preset foregrounds. Nothing is downloaded."""
    presets = _pysm().sky.PRESET_MODELS
    names = tuple(choice("sky.pysm", name, presets) for name in ([given] if isinstance(given, str) else given))
    if not names or len(set(names)) < len(names):
        raise InputError('sky.pysm must name each model once, such as ["d1", "s1"]')
    for name in names:
        if re.fullmatch(r"c\d+", name):
            raise InputError(f"sky.pysm: {name} is a CMB, which would be counted as a residual. Leave it out.")
    return names


@lru_cache(maxsize=1)
def _loaded(models: tuple[str, ...], nside: int, local_data: str | None) -> tuple[Any, dict[Any, np.ndarray]]:
    """PySM's sky, and room for the maps that are made of it. The last one is kept, as it is slow to read."""
    _NOTICES.warning(
        "Loading PySM's %s. It downloads any templates that it lacks, which can be gigabytes, into astropy's cache.",
        " and ".join(models),
    )
    try:
        return _pysm().Sky(nside=nside, preset_strings=list(models)), {}
    except OSError as error:
        raise InputError(
            f"sky.pysm: PySM could not get the templates of {listing(models)} ({str(error)[:200]}). It needs "
            "the internet once. Offline, copy its data to a folder and name that in the variable PYSM_LOCAL_DATA."
        ) from None


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """PySM draws from NumPy's global generator."""
    state = np.random.get_state()
    np.random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(state)


@contextlib.contextmanager
def _threads_for(nside: int) -> Iterator[None]:
    """On small maps PySM's parallel loops gain nothing, and on a busy machine they take minutes."""
    import numba

    usual = numba.get_num_threads()
    numba.set_num_threads(1 if nside < 512 else usual)
    try:
        yield
    finally:
        numba.set_num_threads(usual)


@dataclass(frozen=True)
class PysmMap:
    """The recipe for Q and U of some models in one band, whose frequencies are multiplied by `factor`."""

    models: tuple[str, ...]
    seed: int
    band: Band
    factor: float
    kept: int = field(compare=False)  # how many bands' maps to keep

    def __call__(self, nside: int) -> np.ndarray:
        sky, made = _loaded(self.models, nside, os.environ.get("PYSM_LOCAL_DATA"))
        if (found := made.pop(self, None)) is None:
            with _seeded(zlib.crc32(repr(self).encode())), _threads_for(nside):
                found = _in_band(sky, self.band, self.factor)
        made[self] = found
        while len(made) > self.kept:
            del made[next(iter(made))]
        return found

    def __repr__(self) -> str:
        """It enters the map's digest, so it tells measured bands apart."""
        return repr((self.models, self.seed, getattr(self.band, "digest", self.band), self.factor))
