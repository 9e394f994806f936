"""The expected band powers as files of the `sacc` library, so that another pipeline can fit the same sky.

The layout is that which BBPower reads. A band power is the mean of D_ℓ over a bin, in µK_CMB², with the beams divided
out. Its window acts on C_ℓ. One file holds the sky's band powers and their covariance, and a second holds the noise.
"""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ...descriptions.describe import IN_MEMORY
from ...descriptions.instrument.bandpasses import AnyBandpass, sampled
from ...descriptions.instrument.instrument import Instrument, bandpass_of_each
from ...descriptions.instrument.joined import joined
from ...descriptions.result import CrossBandPowers, Result
from ...observation.beams import beams_of
from ...support import limits
from ...support.errors import InputError
from ..disk import replacing
from ..setups.build import build
from ..setups.files import Files

NEEDS_CROSS_SPECTRA = 'A sacc file holds the spectra between channels. Set options.cleaning = "cross_spectra".'

_LEAST_LMAX = 385  # of the windows, which are 0 beyond the last bin: BBPower's moments need 384 multipoles from 2
_EDGE = 1e-9  # how far beyond its ends a bandpass falls to 0, as a fraction of the frequency
_COPIES = 5  # of the covariance, which sacc and astropy hold as they write it


def sacc_library() -> ModuleType:
    """The `sacc` module, or an error that says how to get it."""
    try:
        import sacc
    except ImportError:
        raise InputError("A sacc file needs the sacc library: install fastcast's 'sacc' extra") from None
    return sacc


def noise_path(path: str | os.PathLike[str]) -> Path | None:
    """Where the noise goes: sky.noise.sacc, beside sky.sacc. A pipe or a device has no such place."""
    path = Path(path)
    if path.exists() and not path.is_file():
        return None
    return path.with_name(f"{path.stem}.noise{path.suffix}")


def _transmission(bandpass: AnyBandpass) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in GHz, and the transmission of intensity at each, which peaks at 1.

    With a zero just beyond each end, readers agree however they weigh the ends, and a single frequency has a width.
    """
    nu, transmission = sampled(bandpass)
    padded = np.concatenate([[nu[0] * (1 - _EDGE)], nu, [nu[-1] * (1 + _EDGE)]])
    return padded, np.pad(transmission / transmission.max(), 1)


def _windows(ranges: np.ndarray, ell: np.ndarray) -> np.ndarray:
    """The weight of each C_ℓ in each band power, as [ℓ, bin]."""
    is_inside = (ranges[:, 0] <= ell[:, None]) & (ell[:, None] <= ranges[:, 1])
    d_per_c = ell * (ell + 1) / (2 * np.pi)
    return d_per_c[:, None] * is_inside / is_inside.sum(axis=0)


def _pairs(channels: int, maps: int) -> tuple[np.ndarray, np.ndarray]:
    """The first and the second map of each spectrum. The file takes the channels in turn, and E before B."""
    order = np.arange(maps).reshape(-1, channels)[::-1].T.ravel()
    first, second = np.triu_indices(maps)
    return order[first], order[second]


def _knox_covariance(band_powers: CrossBandPowers, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Cov(C_ab, C_cd) = (C_ac C_bd + C_ad C_bc)/modes within a bin, with noise in C.

    Its rows run over the spectra, and over the bins within each.
    """
    spectra, bins = first.size, band_powers.modes.size
    what = f"The covariance of {spectra * bins:,} band powers"
    limits.require_memory(8 * _COPIES * (spectra * bins) ** 2, what, "Raise cross_spectra.bin_width.")
    total, a, b = band_powers.with_noise(), first[:, None], second[:, None]
    with np.errstate(over="ignore"):
        blocks = (total[a, first] * total[b, second] + total[a, second] * total[b, first]) / band_powers.modes
    if not np.isfinite(blocks).all():
        raise InputError(f"{what} overflows, since a beam is too wide for the last bins. Lower cosmology.lmax.")
    covariance = np.zeros((spectra, bins, spectra, bins))
    each_bin = np.arange(bins)
    covariance[:, each_bin, :, each_bin] = np.moveaxis(blocks, 2, 0)
    return covariance.reshape(spectra * bins, spectra * bins)


def _data_set(values: np.ndarray, ranges: np.ndarray, instrument: Instrument, holds: str) -> Any:
    """A `Sacc` of `values[map, map, bin]`, in which channels are band1, band2 and so on."""
    sacc = sacc_library()
    data = sacc.Sacc()
    data.metadata.update(holds=holds, values="mean of l(l+1) C_l/2pi in uK_CMB^2, with the beams divided out")

    channels = instrument.frequency.size
    names = [f"band{k + 1:0{len(str(channels))}}" for k in range(channels)]  # padded, since readers sort them
    ell = np.arange(max(ranges[-1, 1], _LEAST_LMAX) + 1)
    units = {"quantity": "cmb_polarization", "spin": 2, "nu_unit": "GHz", "map_unit": "uK_CMB"}
    beams = np.exp(beams_of(instrument).log(ell))
    for name, bandpass, beam in zip(names, bandpass_of_each(instrument), beams, strict=True):
        nu, transmission = _transmission(bandpass)
        data.add_tracer("NuMap", name, nu=nu, bandpass=transmission, ell=ell, beam=beam, **units)

    window = sacc.BandpowerWindow(ell, _windows(ranges, ell))
    for i, j in zip(*_pairs(channels, len(values)), strict=True):
        kind = f"cl_{'be'[i // channels]}{'be'[j // channels]}"
        data.add_ell_cl(kind, names[i % channels], names[j % channels], ranges.mean(axis=1), values[i, j], window)
    return data


def _without_noise(given: Mapping[str, Any]) -> dict[str, Any]:
    """One experiment's table, with no key that a sacc file does not need. The depths say which channels are present."""
    if any(IN_MEMORY in each for each in given.get("bandpass", ())):
        raise InputError(
            "A result keeps only the names of its bandpasses' files, and these had none. For a sacc file, give "
            "instrument.bandpass as files. `save_setup` writes them."
        )
    if any(IN_MEMORY in each for each in given.get("beam", ())):
        raise InputError(
            "A result keeps only the names of its beams' files, and these had none. For a sacc file, give "
            "instrument.beam as files."
        )
    needed = ("frequency", "depth_p", "fwhm", "beam", "bandwidth", "bandpass")
    return {"depth_p": 1} | {key: given[key] for key in needed if key in given}


def instrument_of(result: Result) -> Instrument:
    """The bandpasses and beams of a result's set-up. Measured ones are read from their files again."""
    given = result.setup["instrument"]
    host, *added = (_without_noise(each) for each in (given, *given.get("add", ())))
    return build("instrument", host | {"add": added}, Files(Path.cwd()))


def write_sacc(result: Result, instrument: Instrument, path: str | os.PathLike[str]) -> None:
    """Write the sky's band powers to `path`, and the noise's beside it unless `path` is a pipe or a device.

    The `instrument` gives the bandpasses and beams: those that the analysis assumes, without systematics.
    """
    band_powers, instrument = result.band_powers, joined(instrument).instrument
    assert band_powers is not None
    maps, ranges = len(band_powers.noise), band_powers.ranges
    covariance = _knox_covariance(band_powers, *_pairs(instrument.frequency.size, maps))
    sky = _data_set(band_powers.expected, ranges, instrument, "CMB and foregrounds, without noise")
    sky.add_covariance(covariance)
    data_sets = {Path(path): sky}
    beside = noise_path(path)
    if beside is not None:
        noise = np.eye(maps)[:, :, None] * band_powers.noise
        data_sets[beside] = _data_set(noise, ranges, instrument, "noise")

    with contextlib.ExitStack() as stack:  # so that neither file is replaced until both are written
        for target, data in data_sets.items():
            file = stack.enter_context(replacing(target))
            with tempfile.TemporaryDirectory() as folder:  # sacc writes only to a name
                draft = os.path.join(folder, "draft.fits")
                data.save_fits(draft)
                with open(draft, "rb") as written:
                    shutil.copyfileobj(written, file)
