"""Frequency maps from PySM, which is an optional dependency."""

import contextlib
import glob
import logging
import os
import re
import threading
import warnings
import weakref
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...support import limits
from ...support.errors import FastcastError, InputError, choice, listing
from ...support.units import rj_per_cmb
from ..instrument.bandpasses import AnyBandpass, sampled
from .pysm_state import calling_pysm, seeded

_NOTICES = logging.getLogger("fastcast.notices")
_DRAWS = 200  # terms of the series for decorrelation, which then holds to 12 correlation lengths
_LEAST_TEMPLATE, _TEMPLATE_ROWS = 2048, 4  # the Nside at which the newer models are read, and the maps held meanwhile


def _pysm() -> Any:
    try:
        import pysm3
    except ImportError:
        raise InputError("A PySM sky needs pysm3: install fastcast's 'pysm' extra") from None
    return pysm3


def _parts(model: Any) -> list[Any]:
    """The components of a sky, however they are nested."""
    return [part for each in model.components for part in _parts(each)] if type(model) is _pysm().Sky else [model]


def _decorrelation(model: Any, nu: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The factor on a decorrelated SED: a Gaussian process in ln ν, which is 1 at the template's frequency.

    It has PySM's covariance, exp[-(x - x′)²/2]. PySM draws anew for every list of frequencies. This is one smooth
    function of ν, a power series with the `draws` as coefficients, so every bandpass sees the same sky.
    """
    x = np.log(nu / model.freq_ref_P.to_value("GHz")) / float(model.correlation_length)
    terms = np.cumprod(x[:, None] / np.sqrt(np.arange(1, draws.size + 1)), axis=1)
    return np.exp(-(x**2) / 2) * (1 + terms @ draws)


def _emission(model: Any, nu: np.ndarray, transmission: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Q and U of one component in µK_RJ, averaged over a bandpass."""
    pysm3 = _pysm()
    units = pysm3.units
    reference = getattr(model, "freq_ref_I", None)
    if reference is not None:  # at which PySM forgets to scale Q and U
        nu = np.where(np.isclose(nu, reference.to_value("GHz"), rtol=1e-7, atol=0), nu * (1 + 3e-7), nu)
    if isinstance(model, pysm3.DecorrelatedModifiedBlackBody):
        weights = transmission * nu**2 * (np.convolve(np.diff(nu), [1, 1]) if nu.size > 1 else 1)
        weights *= _decorrelation(model, nu, draws) / weights.sum()
        plain = (pysm3.ModifiedBlackBody.get_emission(model, each * units.GHz).value[1:] for each in nu)
        return np.asarray(sum(weight * each for weight, each in zip(weights, plain, strict=True)))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Frequency not supported")  # for which PySM gives a blank map
        emission = model.get_emission(nu * units.GHz, transmission if nu.size > 1 else None)
    if emission.unit != units.uK_RJ:
        emission = emission / pysm3.bandpass_unit_conversion(nu * units.GHz, transmission, emission.unit)
    return np.asarray(emission.value[1:], float)


def _in_bandpass(parts: list[tuple[Any, np.ndarray]], bandpass: AnyBandpass, factor: float = 1.0) -> np.ndarray:
    """Q and U in µK_CMB, from components and their draws. One call serves a bandpass, so that lines are seen."""
    nu, transmission = sampled(bandpass)
    nu = nu * factor
    intensity = transmission * nu**2
    cmb = np.trapezoid(intensity * rj_per_cmb(nu), nu) / np.trapezoid(intensity, nu) if nu.size > 1 else rj_per_cmb(nu)
    try:
        return sum(_emission(model, nu, transmission, draws) for model, draws in parts) / cmb
    except UserWarning as error:
        raise InputError(f"A model of the PySM sky does not cover every bandpass: {error}") from None


def pysm_maps(model: Any, bandpasses: tuple[AnyBandpass, ...]) -> list[np.ndarray]:
    """Galactic Q/U maps in µK_CMB of a `pysm3.Sky` or one of its components. Equal bandpasses share one map.

    As in PySM itself, a decorrelated component is drawn from NumPy's global generator.
    """
    components = _parts(model)
    if any("CMB" in kind.__name__ for each in components for kind in type(each).__mro__):
        raise InputError("The PySM sky holds a CMB, which would be counted as a residual. Leave it out.")
    with calling_pysm(getattr(model, "nside", None) or 0):
        drawn = _pysm().DecorrelatedModifiedBlackBody
        parts = [(each, np.random.standard_normal(_DRAWS * isinstance(each, drawn))) for each in components]
        maps = {bandpass: _in_bandpass(parts, bandpass) for bandpass in dict.fromkeys(bandpasses)}
    return [maps[bandpass] for bandpass in bandpasses]


def checked_models(given: str | Sequence[str]) -> tuple[str, ...]:
    """The names of PySM's preset foregrounds. Nothing is downloaded."""
    presets = _pysm().sky.PRESET_MODELS
    names = tuple(choice("sky.pysm", name, presets) for name in ([given] if isinstance(given, str) else given))
    if not names or len(set(names)) < len(names):
        raise InputError('sky.pysm must name each model once, such as ["d1", "s1"]')
    for name in names:
        if "CMB" in presets[name].get("class", ""):
            raise InputError(f"sky.pysm: {name} is a CMB, which would be counted as a residual. Leave it out.")
    return names


def local_templates(models: tuple[str, ...]) -> Iterator[Path]:
    """The files that these models name, at any Nside, in the two folders where PySM looks before it downloads."""
    presets = _pysm().sky.PRESET_MODELS
    names = [value for model in models for value in presets[model].values() if isinstance(value, str) and "/" in value]
    for folder in {".", os.environ.get("PYSM_LOCAL_DATA", ".")}:
        for name in names:
            yield from map(Path, glob.glob(os.path.join(glob.escape(folder), re.sub("{.*?}", "*", name))))


def rows_held(models: tuple[str, ...]) -> int:
    """Roughly how many whole maps PySM holds for these models, while it makes a bandpass."""
    presets = _pysm().sky.PRESET_MODELS
    return 12 + sum(6 * presets[name].get("num_layers", 1) for name in models)


@contextlib.contextmanager
def _explained(models: Sequence[str]) -> Iterator[None]:
    """PySM reads some templates as a model is built, and others only when they are first needed."""
    try:
        yield
    except (FastcastError, MemoryError):
        raise
    except OSError as error:
        raise InputError(
            f"sky.pysm: PySM could not get the templates of {listing(models)} ({str(error)[:200]}). It needs "
            "the internet once. Offline, copy its data to a folder and name that in the variable PYSM_LOCAL_DATA."
        ) from None
    except Exception as error:  # its models raise many kinds
        raise InputError(f"sky.pysm: PySM could not make {listing(models)}: {error!r:.200}") from None


def _built(name: str, nside: int, seed: int) -> list[tuple[Any, np.ndarray]]:
    """A model's components with their draws. Each model has its own random stream, and NumPy's is left as it was."""
    random = np.random.default_rng([seed, zlib.crc32(name.encode())])
    config = dict(_pysm().sky.PRESET_MODELS[name])
    if "Realization" in config.get("class", ""):
        config["seeds"] = random.integers(2**32, size=3).tolist()
    if config.get("max_nside", 0) > _LEAST_TEMPLATE:
        size = 96 * _TEMPLATE_ROWS * max(nside, _LEAST_TEMPLATE) ** 2
        limits.require_memory(size, f"Reading the templates of PySM's {name}", "Use a model of lower resolution.")
    with _explained([name]), seeded(int(random.integers(2**32))):
        parts = _parts(_pysm().Sky(nside=nside, component_config={name: config}))
    return [(each, random.standard_normal(_DRAWS)) for each in parts]


def _is_upsampled(model: Any) -> bool:
    """Whether the four pixels within each larger one are alike in its template."""
    import healpy

    values = np.ravel(getattr(getattr(model, "Q_ref", None), "value", []))
    if values.size <= 12 or not values.any():
        return False
    fours = np.linspace(0, values.size // 4 - 1, 1000).astype(int)[:, None] * 4 + np.arange(4)
    return not np.ptp(values[healpy.nest2ring(healpy.npix2nside(values.size), fours)], axis=1).any()


@dataclass(frozen=True, eq=False)
class _Loaded:
    parts: list[tuple[Any, np.ndarray]]
    upsampled: list[str]  # the models whose templates are coarser than the sky
    made: dict[Any, np.ndarray] = field(default_factory=dict)  # the latest maps


def _load(models: tuple[str, ...], nside: int, seed: int) -> _Loaded:
    _NOTICES.warning(
        "Loading PySM's %s. It downloads any templates that it lacks, which can be gigabytes, into astropy's cache.",
        " and ".join(models),
    )
    built = {name: _built(name, nside, seed) for name in sorted(models)}
    upsampled = [f"PySM's {name}" for name, parts in built.items() if any(_is_upsampled(each) for each, _ in parts)]
    return _Loaded([part for parts in built.values() for part in parts], upsampled)


_last = threading.local()  # each thread holds on to its last `sky`, as that is slow to read
_held = weakref.WeakValueDictionary[Any, _Loaded]()  # those skies, for any other thread that wants the same


@contextlib.contextmanager
def _using(models: tuple[str, ...], nside: int, seed: int) -> Iterator[_Loaded]:
    """A sky of these models, for this thread alone within the block."""
    _pysm()
    key = models, nside, seed, os.environ.get("PYSM_LOCAL_DATA")
    with calling_pysm(nside):
        _last.sky = _held.get(key)  # which frees any other sky before this one is read
        if _last.sky is None:
            _last.sky = _held[key] = _load(models, nside, seed)
        yield _last.sky


@dataclass(frozen=True)
class PysmMap:
    """The recipe for Q and U of some models in one bandpass, whose frequencies are multiplied by `factor`."""

    models: tuple[str, ...]
    seed: int
    bandpass: AnyBandpass
    factor: float
    kept: int = field(compare=False)  # how many bandpasses' maps to keep

    def upsampled(self, nside: int) -> list[str]:
        """The models whose templates are coarser than this."""
        with _using(self.models, nside, self.seed) as sky:
            return sky.upsampled

    def __call__(self, nside: int) -> np.ndarray:
        with _using(self.models, nside, self.seed) as sky:
            found = sky.made.pop(self, None)
            if found is None:
                with _explained(self.models), seeded(self.seed % 2**32):
                    found = _in_bandpass(sky.parts, self.bandpass, self.factor)
            sky.made[self] = found
            while len(sky.made) > self.kept:
                del sky.made[next(iter(sky.made))]
            return found

    def __repr__(self) -> str:
        """It enters the map's digest, so it tells measured bandpasses apart."""
        return repr((self.models, self.seed, getattr(self.bandpass, "digest", self.bandpass), self.factor))
