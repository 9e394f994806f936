"""Hashes that tell whether a scan's saved rows belong to the set-up at hand.

They are part of the scan file's format: every later release must give the same values. `fingerprint` covers a
set-up's keys and data. `functions_fingerprint` covers users' own SEDs and B-mode models, by sampling what they return.
"""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..descriptions import describe
from ..descriptions.cosmology import BModeModel, CMBSpectra, model_rows, multipoles_of
from ..descriptions.instrument.bandpasses import Bandpass
from ..descriptions.instrument.noise_curves import NoiseCurves
from ..descriptions.instrument.responses import Response
from ..descriptions.model.model import start_of
from ..descriptions.model.seds import SED, law_of, users_sed
from ..descriptions.setup import Setup
from ..descriptions.sky.foreground import Tabulated
from ..observation.signal import signal_of
from ..sphere.maps import SkyMap
from ..support.errors import InputError

_FREQUENCIES = np.geomspace(1, 3000, 1001)  # GHz, at which an SED is sampled
_NU0 = 150.0  # GHz, for an SED that is a scanned value, and so has no component of its own
_DISTANCES = (1e-3, 0.03, 0.3, 1.5)  # from a parameter's given value, at which a function is sampled
_MANTISSA_BITS = 26  # about eight digits of a sample, on which different machines agree
_ROW_ID_LENGTH = 16  # hexadecimal digits, which fill 64 bits


def _hashed(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True, default=repr).encode()).hexdigest()


def _file_digest(path: Path) -> str | None:
    """The hash of a file, or None if there is none to read."""
    with contextlib.suppress(OSError, ValueError), open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def contents(value: Any, folder: Path | None = None) -> Any:
    """`value` as plain data, in which a hash of its contents stands for each map, bandpass and spectrum.

    Given a `folder`, text that names a file there is followed by the file's hash.
    """
    if isinstance(value, Mapping):
        return {key: contents(each, folder) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [contents(each, folder) for each in value]
    if isinstance(value, SkyMap | Bandpass | NoiseCurves | Response | CMBSpectra):
        return value.digest
    if isinstance(value, Tabulated):
        return [contents(value.ee), contents(value.bb)]
    if isinstance(value, np.ndarray):
        return hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()
    if folder is not None and isinstance(value, str | os.PathLike):
        digest = _file_digest(folder / value)
        if digest:
            return [str(value), digest]
    return describe.plain(value)


def _as_numbers(parameters: Mapping[str, Any]) -> dict[str, float]:
    """An SED's parameters without the term's weight, and with 1 in place of a map or a missing value."""
    return {name: value if isinstance(value, float) else 1.0 for name, value in parameters.items() if name != "weight"}


def fingerprint(setup: Setup, *more: Any) -> str:
    """A hash of a set-up and of any `more` plain data. Users' functions enter only at the set-up's own values."""
    tables = contents(describe.tables_of(setup))
    functions = []
    for component in setup.model.components.values():
        functions.append(law_of(component).signature(component.nu0, start_of(component)))
    for foreground in setup.sky.components.values():
        functions.append(law_of(foreground).signature(foreground.nu0, _as_numbers(foreground.terms[0])))
    if setup.cosmology.model is not None:
        functions.append(contents(signal_of(setup.cosmology).true_rows))
    return _hashed([tables, functions, more])


def _points_around(values: Mapping[str, float]) -> Iterator[dict[str, float]]:
    """The given values of some parameters, then seeded points near and far in which every one has moved."""
    yield dict(values)
    centre = np.array(list(values.values()))
    random = np.random.default_rng(0)
    for distance in _DISTANCES:
        for scale in (abs(centre), 1.0):  # relative steps, and absolute ones, which also move a parameter that is 0
            lengths = distance * scale * random.uniform(0.5, 1, centre.size)
            step = lengths * random.choice([-1, 1], centre.size)
            yield dict(zip(values, (centre + step).tolist(), strict=True))
            yield dict(zip(values, (centre - step).tolist(), strict=True))


def _rounded_hash(sample: np.ndarray) -> str:
    mantissa, exponent = np.frexp(np.nan_to_num(sample))
    return contents(np.array([np.round(mantissa * 2**_MANTISSA_BITS), exponent]))


def _sed_samples(sed: SED, nu0: float, values: Mapping[str, float]) -> list[Any]:
    """A user's SED at points around its parameters' `values`."""
    samples: list[Any] = [sed.defaults, sed.steps]
    for point in _points_around(values):
        with contextlib.suppress(InputError):  # it may refuse values that make no sense
            samples.append(_rounded_hash(sed(_FREQUENCIES, nu0, point)))
    return samples


def _b_mode_samples(model: BModeModel, ell: np.ndarray) -> list[Any]:
    """A user's B-mode spectrum and its derivatives, at points around the truth."""
    samples: list[Any] = [describe.plain(model.bounds)]
    for point in _points_around(model.truth):
        with contextlib.suppress(InputError):
            samples.append(_rounded_hash(model_rows(model, ell, list(point.values()))))
    return samples


def _samples_within(value: Any, ell: np.ndarray) -> Iterator[Any]:
    """Samples of the users' functions among some nested values, and hashes of the files there whose names start ~."""
    sed = users_sed(value) if isinstance(value, str) else value
    if isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _samples_within(each, ell)
    elif isinstance(value, BModeModel):
        yield _b_mode_samples(value, ell)
    elif isinstance(sed, SED) and sed.function:
        yield _sed_samples(sed, _NU0, _as_numbers(sed.defaults))
    elif isinstance(value, str | os.PathLike) and str(value).startswith("~"):  # which `contents` does not find
        yield _file_digest(Path(os.path.expanduser(value)))


def functions_fingerprint(setup: Setup, axes: Mapping[str, Any]) -> str:
    """A hash of the users' functions in a set-up and in a scan's `axes`, or "" if there are none."""
    seds = [(law_of(each), each.nu0, start_of(each)) for each in setup.model.components.values()]
    for foreground in setup.sky.components.values():
        seds += [(law_of(foreground), foreground.nu0, _as_numbers(term)) for term in foreground.terms]
    samples = [_sed_samples(sed, nu0, values) for sed, nu0, values in seds if sed.function is not None]
    samples += _samples_within([setup.cosmology.model, axes], multipoles_of(setup.cosmology))
    return _hashed(samples) if samples else ""


def row_ids(setup: Setup) -> tuple[str, str]:
    """The hash that marks the row of a listed set-up, and the one that release 0.1 gave it without its functions."""
    of_setup = fingerprint(setup)
    of_functions = functions_fingerprint(setup, {})
    of_both = _hashed([of_setup, of_functions]) if of_functions else of_setup
    return of_both[:_ROW_ID_LENGTH], of_setup[:_ROW_ID_LENGTH]
