"""The modes of the cleaned map that the likelihood counts. A `SkyRule` chooses them, and step II sums over them.

*Real modes* are the 2ℓ + 1 real numbers that hold a multipole's harmonic coefficients (Eq. 20). The residual is a mean
y plus a scatter V x, where x is a unit Gaussian vector: V = Y L, for the Y of Eq. 17 and with L Lᵗ ∝ Σ.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..observation.window import Window, even_window
from ..sphere.transforms import ell_of_modes

NO_INFORMATION = 1e100  # noise, in µK², beyond which a multipole is left out


@dataclass(frozen=True, eq=False)
class DenseModes:
    """Independent combinations of the lowest multipoles on a cut sky, each with unit variance at the truth.

    They are `rotation @ filter @ t`, where t holds the real B and then E modes of `window` × a map, from ℓ = 2 to
    `lmax`. `low_multipoles` derives the two matrices.
    """

    window: Window
    lmax: int
    filter: np.ndarray  # [filtered mode, entry of t]: it removes what E modes and higher B modes can explain
    pickup: np.ndarray  # [filtered mode, real mode]: what each of the sky's own modes gives, after window and filter
    rotation: np.ndarray  # [dense mode, filtered mode]
    signal_ell: np.ndarray  # the multipoles whose B modes they stand for
    signal_pickup: np.ndarray  # [dense mode, real B mode of those multipoles]
    noise: np.ndarray  # the variance that each has from all but those B modes

    @property
    def size(self) -> int:
        """How many modes there are."""
        return self.noise.size

    @property
    def ell(self) -> np.ndarray:
        """The multipole of each entry of t."""
        return np.tile(ell_of_modes(2, self.lmax), 2)

    @cached_property
    def signal_response(self) -> np.ndarray:
        """The variance that unit C_ℓ^BB gives, as [dense mode, signal ℓ]."""
        first_modes = self.signal_ell**2 - self.signal_ell[:1] ** 2  # of each multipole
        return np.add.reduceat(self.signal_pickup**2, first_modes, axis=1)

    def of(self, t: np.ndarray) -> np.ndarray:
        """The dense modes of a map, from its t along the first axis."""
        return self.rotation @ (self.filter @ t)

    def of_sky(self, real_modes: np.ndarray) -> np.ndarray:
        """The modes of a sky that has these real B and then E modes, along the first axis, and no higher ones.

        Whatever is filtered in ℓ must come this way. A t that is filtered in ℓ belongs to no map on the observed
        pixels: it reaches beyond the mask, where `filter` magnifies it without limit.
        """
        return self.rotation @ (self.pickup @ real_modes)

    def detached(self) -> "DenseModes":
        """A copy that can measure the modes of a map in another process."""
        return replace(self, window=self.window.detached, pickup=_NOTHING)

    def variances_alone(self) -> "DenseModes":
        """A small copy that can give the modes' covariance for any B spectrum, but cannot measure a map."""
        return replace(self, window=NO_DENSE_MODES.window, filter=_NOTHING, pickup=_NOTHING)

    def response(self) -> np.ndarray:
        """The variance that a unit spectrum gives, as [dense mode, B or E, ℓ from 2]."""
        squares = (self.rotation @ self.pickup).reshape(len(self.rotation), 2, -1) ** 2
        first_modes = np.arange(2, self.lmax + 1) ** 2 - 2**2  # of each multipole
        return np.add.reduceat(squares, first_modes, axis=2)


_NOTHING = np.empty((0, 0))
NO_DENSE_MODES = DenseModes(even_window(1.0), 1, _NOTHING, _NOTHING, _NOTHING, np.empty(0, int), _NOTHING, np.empty(0))


@dataclass(frozen=True, eq=False)
class DenseValues:
    """The residuals in the dense modes."""

    means: np.ndarray  # y for each of `SpectralFit.shifts`, as [shift, dense mode]
    v: Callable[[], np.ndarray]  # gives V as [spectral parameter, dense mode], which is costly and seldom needed

    @classmethod
    def of(cls, means: np.ndarray, v: np.ndarray) -> "DenseValues":
        """The residuals, from a V that has been formed already."""
        return cls(means, partial(np.asarray, v))


def in_bins(signal_response: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """From B spectra along the last axis to the variance in each bin, given `DenseModes.signal_response`."""
    dense_multipoles = signal_response.shape[1]
    in_dense_modes = spectra[..., :dense_multipoles] @ signal_response.T
    return np.concatenate([in_dense_modes, spectra[..., dense_multipoles:]], axis=-1)


@dataclass(frozen=True, eq=False)
class Modes:
    """The modes in *bins*. A bin is a set of independent modes that have one variance.

    Any dense modes come first, one to a bin. Each multipole above theirs is then a bin.

    Attributes:
        ell: Every multipole of the likelihood.
        window: What multiplies the maps before their spectra are taken.
        noise_spectrum: The cleaned map's noise at each of `ell` (Eq. 31), in µK_CMB².
        covariance_scale: L Lᵗ is this times Σ.
        likelihood_scale: What multiplies S = -2 ln L: the paper's f_sky, or 1 if `fraction` does that work.
        fraction: f_ℓ, the share of the 2ℓ + 1 modes that counts, at each of `ell`.
        dense: The lowest modes of a cut sky, if they are treated exactly.
        stat_window: The window of the diagonal likelihood's residual spectra, if that is not `window`.
    """

    ell: np.ndarray
    window: Window
    noise_spectrum: np.ndarray
    covariance_scale: float
    likelihood_scale: float
    fraction: np.ndarray | float = 1.0
    dense: DenseModes = NO_DENSE_MODES
    stat_window: Window | None = None

    @property
    def dense_multipoles(self) -> int:
        """How many of `ell` the dense modes stand for."""
        return self.dense.signal_ell.size

    def reported_window(self, off_diagonal: bool) -> Window:
        """The window of the residual spectra that a result holds, for a likelihood with such terms or without."""
        return self.window if off_diagonal else self.stat_window or self.window

    def joined(self, dense: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        """A value for each bin, from one for each dense mode and one for each of `ell`, along the first axis."""
        return np.concatenate([dense, spectra[self.dense_multipoles :]])

    def in_bins(self, spectra: np.ndarray) -> np.ndarray:
        """The variance that isotropic B spectra give in each bin, along the last axis."""
        return in_bins(self.dense.signal_response, spectra)

    @cached_property
    def root_fraction(self) -> np.ndarray:
        """√f_ℓ for each real mode above the dense ones."""
        fraction = np.broadcast_to(self.fraction, self.ell.shape)[self.dense_multipoles :]
        return np.repeat(np.sqrt(fraction), 2 * self.ell[self.dense_multipoles :] + 1)

    def weighted(self, dense: np.ndarray, real_modes: np.ndarray) -> np.ndarray:
        """A map as the likelihood takes it: any dense modes, then √f_ℓ times the real modes above, on the last axis."""
        above = real_modes[..., real_modes.shape[-1] - self.root_fraction.size :]
        return np.concatenate([dense, self.root_fraction * above], axis=-1)

    def unweighted(self, values: np.ndarray) -> np.ndarray:
        """The real modes above the dense ones, from a `weighted` map."""
        return values[self.dense.size :] / np.where(self.root_fraction > 0, self.root_fraction, np.inf)

    def first(self, multipoles: int) -> "Modes":
        """These modes, cut short after so many `multipoles`, which must include all those of the dense modes."""
        fraction = np.broadcast_to(self.fraction, self.ell.shape)[:multipoles]
        return replace(
            self, ell=self.ell[:multipoles], noise_spectrum=self.noise_spectrum[:multipoles], fraction=fraction
        )

    @cached_property
    def sizes(self) -> np.ndarray:
        """How many entries of a `weighted` map each bin has."""
        return self.joined(np.ones(self.dense.size, np.int64), 2 * self.ell + 1)

    @cached_property
    def counts(self) -> np.ndarray:
        """How many independent modes each bin holds."""
        return self.joined(np.ones(self.dense.size), (2.0 * self.ell + 1) * self.fraction)

    @cached_property
    def noise(self) -> np.ndarray:
        """The variance of a mode in each bin, from all but the B modes that are fitted."""
        return self.joined(self.dense.noise, self.noise_spectrum)
