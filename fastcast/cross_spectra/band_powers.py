"""The data of the fit: spectra between maps, in bins of ℓ.

The *maps* are the B modes of every channel, and then their E modes if a rotation is fitted. A *band power* is the mean
of D_ℓ = ℓ(ℓ+1) C_ℓ/2π over a bin, in µK_CMB².
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

PIVOT = 80  # the multipole at which amplitudes are quoted


@dataclass(frozen=True, eq=False)
class Bins:
    """Runs of `width` multipoles, from the first of `ell`. The last may be shorter."""

    ell: np.ndarray
    width: int

    @cached_property
    def starts(self) -> np.ndarray:
        """The place in `ell` where each begins."""
        return np.arange(0, self.ell.size, self.width)

    @cached_property
    def ranges(self) -> np.ndarray:
        """As [bin, first or last ℓ]."""
        first = self.ell[self.starts]
        return np.column_stack([first, np.minimum(first + self.width - 1, self.ell[-1])])

    @cached_property
    def sizes(self) -> np.ndarray:
        """How many multipoles each holds."""
        return self.ranges[:, 1] - self.ranges[:, 0] + 1

    @cached_property
    def d_per_c(self) -> np.ndarray:
        """ℓ(ℓ+1)/2π."""
        return self.ell * (self.ell + 1.0) / (2 * np.pi)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """The sum over each bin, with multipoles along the last axis."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Likewise the mean."""
        return self.sum(values) / self.sizes

    def band_powers(self, spectra: np.ndarray) -> np.ndarray:
        """From C_ℓ along the last axis."""
        return self.mean(spectra * self.d_per_c)

    def log_band_powers(self, log_spectra: np.ndarray) -> np.ndarray:
        """The same from ln C_ℓ to its logarithm, for noise that a wide beam would make overflow."""
        return np.logaddexp.reduceat(log_spectra + np.log(self.d_per_c), self.starts, axis=-1) - np.log(self.sizes)


@dataclass(frozen=True, eq=False)
class Data:
    """The matrix Ĉ of band powers in each bin, as the sum of `sky` and a diagonal noise."""

    sky: np.ndarray  # as [map, map, bin]
    log_noise: np.ndarray  # as [map, bin]
    modes: np.ndarray  # n, the count of independent modes in each bin

    @cached_property
    def root_weights(self) -> np.ndarray:
        """N^(-1/2), as [map, bin]."""
        return np.exp(-self.log_noise / 2)

    @classmethod
    def of_tiers(cls, tiers: Sequence["Data"]) -> "Data":
        """The data of several parts of the sky, with each one's bins after those of the one before."""
        return cls(*(np.concatenate([getattr(each, field.name) for each in tiers], axis=-1) for field in fields(cls)))

    def by_tier(self, tiers: int) -> list["Data"]:
        """What `of_tiers` joined."""
        return list(map(Data, *(np.split(each, tiers, axis=-1) for each in (self.sky, self.log_noise, self.modes))))

    def over_noise(self) -> np.ndarray:
        """N^(-1/2) Ĉ N^(-1/2), as [bin, map, map]."""
        scaled = self.root_weights[:, None] * self.sky * self.root_weights
        return np.moveaxis(scaled, 2, 0) + np.eye(len(scaled))


def seen_by_maps(response: np.ndarray, with_e: bool) -> np.ndarray:
    """How the maps see a B mode of the sky, if each channel multiplies E + iB by its `response`.

    Channels are along the last axis. An E mode is a B mode times -i, so for it give -1j × response.
    """
    return np.concatenate([response.real, -response.imag], axis=-1) if with_e else response.real
