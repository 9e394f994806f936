"""Statistics over simulations, with their Monte Carlo errors."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...sphere.transforms import spectrum_of

BATCHES = 20  # of simulations, for the jackknife
_EDGES = (13, 31, 61, 101, 201, 401, 801, 1601, 3201, 6401)  # the first multipoles of the ranges


@dataclass(frozen=True, eq=False)
class Sample:
    """Statistics over simulations, with their Monte Carlo errors; arrays for patches and for spectra."""

    mean: Any
    std: Any
    mean_error: Any
    std_error: Any
    _values: np.ndarray = field(repr=False)

    @classmethod
    def of(cls, values: np.ndarray) -> "Sample":
        """From the values of every simulation, along the first axis."""
        count = len(values)
        mean = values.mean(axis=0)
        std = np.sqrt(sum((row - mean) ** 2 for row in values) / (count - 1))  # a row at a time, to spare memory
        fourth = sum(((row - mean) ** 2) ** 2 for row in values) / count
        spread = np.sqrt(np.maximum(fourth - std**4 * (count - 3) / (count - 1), 0) / count)
        return cls(mean, std, std / np.sqrt(count), spread / np.maximum(2 * std, 1e-300), values)

    @property
    def values(self) -> np.ndarray:
        """Every simulation's value, along the first axis."""
        return self._values


@dataclass(frozen=True, eq=False)
class BandPowers:
    """A spectrum in µK_CMB², averaged over the modes of each range of multipoles."""

    ranges: np.ndarray  # [range, first or last ℓ]
    forecast: np.ndarray
    simulated: np.ndarray
    error: np.ndarray  # the Monte Carlo error of `simulated`


class MapSums:
    """Sums of the simulations' maps in batches, from which come the mean map and the scatter about it."""

    def __init__(self, ell: np.ndarray) -> None:
        self.ell = ell
        self.counts = np.zeros(BATCHES, int)
        self.sums = np.zeros((BATCHES, np.sum(2 * ell + 1)))
        self.powers = np.zeros((BATCHES, ell.size))

    def add(self, modes: np.ndarray) -> None:
        """Take in the real modes of one map."""
        batch = self.counts.sum() % BATCHES
        self.counts[batch] += 1
        self.sums[batch] += modes
        self.powers[batch] += spectrum_of(modes, self.ell)

    def _spectra(self, kept: np.ndarray) -> np.ndarray:
        """Unbiased estimates of the mean map's spectrum and of the scatter's, from some batches."""
        count = self.counts[kept].sum()
        of_mean = spectrum_of(kept @ self.sums / count, self.ell)
        scatter = (kept @ self.powers - count * of_mean) / (count - 1)
        return np.array([of_mean - scatter / count, scatter])

    def spectra(self) -> np.ndarray:
        """The mean map's spectrum and the scatter's, as two rows."""
        return self._spectra(self.counts > 0)

    def beside(self, bias: np.ndarray, noise_and_stat: np.ndarray) -> tuple[BandPowers, BandPowers]:
        """The two spectra with the forecast's. Errors are from a jackknife, and infinite for two simulations."""
        ell, is_finite = self.ell, noise_and_stat < 1e50
        place = np.searchsorted(_EDGES, ell, side="right")
        members = (place == np.unique(place[is_finite])[:, None]) & is_finite
        ranges = np.array([ell[each][[0, -1]] for each in members])
        weights = members * (2 * ell + 1) / (members @ (2 * ell + 1))[:, None]
        used = self.counts > 0
        simulated = self.spectra() @ weights.T
        error = np.full_like(simulated, np.inf)
        if self.counts.sum() > 2:
            left_out = [self._spectra(used & (np.arange(BATCHES) != k)) @ weights.T for k in np.flatnonzero(used)]
            error = np.std(left_out, axis=0) * np.sqrt(len(left_out) - 1)
        forecast = np.where(is_finite, [bias, noise_and_stat], 0) @ weights.T
        return tuple(BandPowers(ranges, *each) for each in zip(forecast, simulated, error, strict=True))  # type: ignore[return-value]
