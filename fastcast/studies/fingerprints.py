"""Hashes that tell whether a scan's saved rows belong to the set-up at hand."""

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
from ..descriptions.instrument.bands import Bandpass
from ..descriptions.instrument.noise_curves import NoiseCurves
from ..descriptions.model.model import start_of
from ..descriptions.model.seds import SED, law_of, users_sed
from ..descriptions.setup import Setup
from ..descriptions.sky.foreground import Tabulated
from ..observation.signal import signal_of
from ..sphere.maps import SkyMap
from ..support.errors import InputError

_FREQUENCIES = np.geomspace(1, 3000, 1001)
_OFFSETS = (1e-3, 0.03, 0.3, 1.5)  # from the given value of a parameter, in units of its size


def _hashed(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True, default=repr).encode()).hexdigest()


def _file_digest(path: Path) -> str | None:
    with contextlib.suppress(OSError, ValueError), open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def contents(value: Any, folder: Path | None = None) -> Any:
    """Plain data that depends on what maps and files hold, and not on where they are."""
    if isinstance(value, Mapping):
        return {key: contents(each, folder) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [contents(each, folder) for each in value]
    if isinstance(value, SkyMap | Bandpass | NoiseCurves):
        return value.digest
    if isinstance(value, CMBSpectra):
        return value.digest
    if isinstance(value, Tabulated):
        return [contents(value.ee), contents(value.bb)]
    if isinstance(value, np.ndarray):
        return hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()
    if folder is not None and isinstance(value, str | os.PathLike) and (digest := _file_digest(folder / value)):
        return [str(value), digest]
    return describe.plain(value)


def _typical(values: Mapping[str, Any]) -> dict[str, float]:
    """A term's parameters, with 1 in place of any map."""
    return {key: x if isinstance(x, float) else 1.0 for key, x in values.items() if key != "weight"}


def fingerprint(setup: Setup, *more: Any) -> str:
    """Part of the scan file's format: a later release must give the same value for the same set-up."""
    tables = contents(describe.tables_of(setup))
    users = [law_of(each).signature(each.nu0, start_of(each)) for each in setup.model.components.values()]
    users += [law_of(each).signature(each.nu0, _typical(each.terms[0])) for each in setup.sky.components.values()]
    if setup.cosmology.model is not None:
        users.append(contents(signal_of(setup.cosmology).true_rows))
    return _hashed([tables, users, more])


def _around(values: Mapping[str, float]) -> Iterator[dict[str, float]]:
    """The values, then seeded points near and far in which every parameter has moved."""
    yield dict(values)
    centre = np.array(list(values.values()))
    random = np.random.default_rng(0)
    for offset in _OFFSETS:
        for size in (abs(centre), 1.0):
            step = offset * size * random.uniform(0.5, 1, centre.size) * random.choice([-1, 1], centre.size)
            yield dict(zip(values, (centre + step).tolist(), strict=True))
            yield dict(zip(values, (centre - step).tolist(), strict=True))


def _rounded(sample: np.ndarray) -> str:
    """A hash of the first eight digits or so, on which different machines agree."""
    mantissa, exponent = np.frexp(np.nan_to_num(sample))
    return contents(np.array([np.round(mantissa * 2**26), exponent]))


def _sed_behaviour(sed: SED, nu0: float, values: Mapping[str, float]) -> list[Any]:
    samples: list[Any] = [sed.defaults, sed.steps]
    for point in _around(values):
        with contextlib.suppress(InputError):  # it may refuse values that make no sense
            samples.append(_rounded(sed(_FREQUENCIES, nu0, point)))
    return samples


def _model_behaviour(model: BModeModel, ell: np.ndarray) -> list[Any]:
    samples: list[Any] = [describe.plain(model.bounds)]
    for point in _around(model.truth):
        with contextlib.suppress(InputError):
            samples.append(_rounded(model_rows(model, ell, list(point.values()))))
    return samples


def _behaviours(value: Any, ell: np.ndarray) -> Iterator[Any]:
    """Samples of the users' functions among a scan's values, and of files named from the home folder."""
    if isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _behaviours(each, ell)
    elif isinstance(value, BModeModel):
        yield _model_behaviour(value, ell)
    elif isinstance(sed := users_sed(value) if isinstance(value, str) else value, SED) and sed.function:
        yield _sed_behaviour(sed, 150.0, _typical(sed.defaults))
    elif isinstance(value, str | os.PathLike) and str(value).startswith("~"):
        yield _file_digest(Path(os.path.expanduser(value)))


def behaviour(setup: Setup, axes: Mapping[str, Any] | None = None) -> str:
    """A hash of what users' functions return over a range of their parameters, or "" if there are none."""
    ell = multipoles_of(setup.cosmology)
    laws = [(law_of(each), each.nu0, start_of(each)) for each in setup.model.components.values()]
    laws += [(law_of(each), each.nu0, _typical(term)) for each in setup.sky.components.values() for term in each.terms]
    samples = [_sed_behaviour(*law) for law in laws if law[0].function is not None]
    samples += _behaviours([setup.cosmology.model, axes], ell)
    return _hashed(samples) if samples else ""


def row_ids(setup: Setup) -> tuple[str, str]:
    """The hash that marks the row of a listed set-up, and the one that format 1 first gave it."""
    first = fingerprint(setup)
    functions = behaviour(setup)
    return (_hashed([first, functions]) if functions else first)[:16], first[:16]
