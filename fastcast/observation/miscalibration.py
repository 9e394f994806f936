"""The sky as an imperfect instrument sees it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..descriptions.instrument.bandpasses import AnyBandpass
from ..descriptions.instrument.systematics import Systematics
from .bandpasses import Bandpasses, Shifted, bandpasses_of
from .emission import Emission
from .foreground_spectra import ForegroundSpectra
from .foregrounds import Altered, Foregrounds, Values


def true_bandpasses(bandpasses: Bandpasses, systematics: Systematics | None) -> Bandpasses:
    """The bandpasses after their shifts."""
    if systematics is None or not systematics.band_shift.any():
        return bandpasses
    shifts = np.broadcast_to(systematics.band_shift, len(bandpasses.each)).tolist()
    pairs = zip(cast(tuple[AnyBandpass, ...], bandpasses.each), shifts, strict=True)
    return bandpasses_of(tuple(Shifted(bandpass, 1 + shift) if shift else bandpass for bandpass, shift in pairs))


def response_of(systematics: Systematics, channels: int) -> np.ndarray:
    """(1 + gain) exp(2i angle), which multiplies Q + iU in each channel."""
    return np.broadcast_to((1 + systematics.gain) * np.exp(2j * np.radians(systematics.angle)), channels)


def with_birefringence(response: np.ndarray | None, degrees: float, channels: int) -> np.ndarray | None:
    """The channels' response to a CMB that is turned by this angle before it reaches them. None stands for 1."""
    if not degrees:
        return response
    return np.exp(2j * np.radians(degrees)) * (np.ones(channels) if response is None else response)


class Multiplied:
    """Each channel is Q + iU of one of another emission's, times a complex factor."""

    def __init__(self, emission: Emission, sources: np.ndarray, factors: np.ndarray) -> None:
        self.emission, self.sources, self.factors = emission, sources, factors[:, None]
        self.channels = sources.size

    def block(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = self.emission.block(pixels)
        own = rows.take(columns, axis=1)
        q, u = own[2 * self.sources], own[2 * self.sources + 1]
        real, imaginary = self.factors.real, self.factors.imag
        out = np.stack([real * q - imaginary * u, imaginary * q + real * u], axis=1)
        return out.reshape(-1, pixels.size), np.arange(pixels.size)


class Uniform:
    """An `Emission` whose Q + iU is the same in every pixel: one complex number for each channel."""

    def __init__(self, values: np.ndarray) -> None:
        self.channels = values.size
        self.rows = np.column_stack([values.real, values.imag]).reshape(-1, 1)

    def block(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.rows, np.zeros(pixels.size, np.int64)


def _seds(seds: np.ndarray, response: np.ndarray) -> np.ndarray:
    """`seds[channel, basis]` times the response. If that has angles, the basis gains i × each of its maps."""
    parts = (response.real, response.imag) if response.imag.any() else (response.real,)
    return np.hstack([part[:, None] * seds for part in parts])


@dataclass(frozen=True, eq=False)
class Miscalibrated(Altered):
    """Channel k is the sky's channel `sources[k]`, multiplied by `response[k]`."""

    sources: np.ndarray
    response: np.ndarray

    @property
    def size(self) -> int:
        return self.sources.size

    def emission(self, values: Values) -> Emission:
        return Multiplied(self.sky.emission(values), self.sources, self.response)

    def parts(self, values: Values) -> Mapping[str, Emission]:
        return self.sky.parts(values)

    @property
    def basis(self) -> Foregrounds:
        own = self.sky.basis
        if not self.response.imag.any():
            return own
        return Miscalibrated(own, np.tile(np.arange(own.size), 2), np.repeat([1, 1j], own.size))

    def basis_seds(self) -> np.ndarray:
        return _seds(self.sky.basis_seds(), self.response)


class _WithRotated(ForegroundSpectra):
    """The basis also has i × each component, whose E and B modes are swapped."""

    def at(self, ell: np.ndarray) -> np.ndarray:
        own = super().at(ell)
        return np.block([[own, 0 * own], [0 * own, own[::-1]]])

    def b_with_e(self, ell: np.ndarray) -> np.ndarray:
        """E + iB of a turned component is iE - B."""
        ee, bb = super().at(ell)
        return np.block([[0 * bb, -bb], [ee, 0 * ee]])


def miscalibrated_spectra(sky: ForegroundSpectra, response: np.ndarray) -> ForegroundSpectra:
    """A sky of spectra with each channel's Q + iU multiplied by its `response`."""
    record = _WithRotated if response.imag.any() else ForegroundSpectra
    return record(sky.spectra, sky.correlation, _seds(sky.seds, response), sky.ell, sky.coverage, sky.mask, sky.lmax)
