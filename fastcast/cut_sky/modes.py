"""The modes of the cleaned map that the likelihood counts. Step III chooses them, and step II sums over them."""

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

    They are `rotation @ filter @ t`, where t holds the real B and then E modes of `window` × a map, from ℓ = 2.
    """

    window: Window
    lmax: int
    filter: np.ndarray  # [filtered mode, t]
    pickup: np.ndarray  # [filtered mode, t]: what each true mode of the sky gives, after the window and filter
    rotation: np.ndarray  # [mode, filtered mode]
    signal_ell: np.ndarray  # the multipoles whose B modes they stand for
    signal_pickup: np.ndarray  # [mode, real B mode of those multipoles]
    noise: np.ndarray  # the rest of each one's variance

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
        """The variance that unit C_ℓ^BB gives, as [mode, signal ℓ]."""
        return np.add.reduceat(self.signal_pickup**2, self.signal_ell**2 - self.signal_ell[:1] ** 2, axis=1)

    def of(self, t: np.ndarray) -> np.ndarray:
        """The modes, from t along the first axis."""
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
        """A small copy that knows only the modes' covariances."""
        return replace(self, window=NO_DENSE_MODES.window, filter=_NOTHING, pickup=_NOTHING)

    def response(self) -> np.ndarray:
        """The variance that a unit spectrum gives, as [mode, B or E, ℓ from 2]."""
        squares = (self.rotation @ self.pickup).reshape(len(self.rotation), 2, -1) ** 2
        return np.add.reduceat(squares, np.arange(2, self.lmax + 1) ** 2 - 4, axis=2)


_NOTHING = np.empty((0, 0))
NO_DENSE_MODES = DenseModes(even_window(1.0), 1, _NOTHING, _NOTHING, _NOTHING, np.empty(0, int), _NOTHING, np.empty(0))


@dataclass(frozen=True, eq=False)
class DenseValues:
    """The residuals in the dense modes."""

    means: np.ndarray  # as [mean, mode]
    v: Callable[[], np.ndarray]  # the columns of Y L as [parameter, mode], which are costly and seldom needed

    @classmethod
    def of(cls, means: np.ndarray, v: np.ndarray) -> "DenseValues":
        """For a V that is at hand."""
        return cls(means, partial(np.asarray, v))


def in_bins(signal_response: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """From B spectra along the last axis to the variance that they give in each bin."""
    dense = signal_response.shape[1]
    return np.concatenate([spectra[..., :dense] @ signal_response.T, spectra[..., dense:]], axis=-1)


@dataclass(frozen=True, eq=False)
class Modes:
    """The modes in *bins*. A bin is a set of independent modes that have one variance.

    Any dense modes come first, one to a bin. Each multipole above theirs is then a bin.
    """

    ell: np.ndarray
    window: Window  # multiplies the maps before their spectra are taken
    noise_spectrum: np.ndarray  # C_ℓ^noise at each of `ell`, in µK_CMB²
    covariance_scale: float  # V = Y L, where L Lᵗ is this times Σ
    likelihood_scale: float  # multiplies S
    fraction: np.ndarray | float = 1.0  # f_ℓ: how much of the 2ℓ + 1 modes counts, at each of `ell`
    dense: DenseModes = NO_DENSE_MODES
    stat_window: Window | None = None  # the diagonal likelihood's, if that is not `window`

    @property
    def dense_multipoles(self) -> int:
        """How many of `ell` the dense modes stand for."""
        return self.dense.signal_ell.size

    def reported_window(self, off_diagonal: bool) -> Window:
        """The window of the residual spectra that a result holds."""
        return self.window if off_diagonal else self.stat_window or self.window

    def joined(self, dense: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        """Bins along the first axis, from the dense modes' values and those at every multipole."""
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
        """A map's value in any dense modes, and then √f_ℓ times its other real modes, along the last axis."""
        above = real_modes[..., real_modes.shape[-1] - self.root_fraction.size :]
        return np.concatenate([dense, self.root_fraction * above], axis=-1)

    def unweighted(self, values: np.ndarray) -> np.ndarray:
        """The real modes above the dense ones, from a `weighted` map."""
        return values[self.dense.size :] / np.where(self.root_fraction > 0, self.root_fraction, np.inf)

    def first(self, multipoles: int) -> "Modes":
        """Those of the first so many multipoles, which include all the dense ones."""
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
        """The noise of each bin."""
        return self.joined(self.dense.noise, self.noise_spectrum)
