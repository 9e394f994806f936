"""The noise of the cleaned CMB map, as a level in each pixel times a shape in ℓ.

If the map is cleaned with white-noise weights, the level is exact (Eq. 30), and `noise_shape` adds the beams and knees.
If its weights follow ℓ, the spectrum is exact, and `noise_of_weights` spreads it over the sky.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fastcast_kernels.noise import cleaned_noise

from ..descriptions.instrument.responses import SIGMA2_PER_FWHM2
from .channels import UNSEEN_WEIGHT, Channels
from .signal import Signal
from .survey import Survey
from .window import Window

_BINS_PER_E_FOLD = 64
_MOST_LEVEL = 1e100
_NO_BEAMS = np.empty((0, 0))
_MOST_LOG_NOISE = 500.0  # which leaves room to multiply N_ℓ without overflow


@dataclass(frozen=True, eq=False)
class PixelNoise:
    """The noise of the cleaned map. At a pixel p and a multipole it is N_p × `shape(ℓ)`, in µK_CMB² × steradians."""

    level: np.ndarray | float  # N_p = Ω_pix σ²_p at each pixel of the survey; or one number, if they are all alike
    shape: Callable[[np.ndarray], np.ndarray]  # from multipoles to factors, which are inf where they overflow
    survey: Survey | None = None  # needed unless the level is one number

    @classmethod
    def even(cls, spectrum: Callable[[np.ndarray], np.ndarray], ell: np.ndarray) -> "PixelNoise":
        """Noise with this spectrum everywhere. Its level is the spectrum's least value at the multipoles `ell`."""
        level = min(spectrum(ell).min(), _MOST_LEVEL)

        def shape(ell: np.ndarray) -> np.ndarray:
            with np.errstate(over="ignore"):
                return spectrum(ell) / level

        return cls(level, shape)

    def with_pattern(self, pattern: np.ndarray, window: Window, survey: Survey) -> "PixelNoise":
        """Even noise made to follow a pattern over the survey's pixels, with the same spectrum under this window."""
        return PixelNoise(self.level * (pattern / window.mean(pattern, survey)), self.shape, survey)

    @property
    def is_even(self) -> bool:
        """Whether every pixel has the same noise."""
        return self.survey is None

    def spectrum(self, window: Window, ell: np.ndarray) -> np.ndarray:
        """C_ℓ^noise = ⟨w² N_p⟩/⟨w²⟩ × the shape: Eq. 31, with the window and the pixel's area. It may be inf."""
        mean = self.level if self.survey is None else window.mean(np.asarray(self.level), self.survey)
        with np.errstate(over="ignore"):
            return mean * self.shape(ell)

    def at(self, ell: int) -> np.ndarray:
        """The noise at one multipole: at each pixel of the survey, or one number. It is finite."""
        return np.asarray(self.level * min(self.shape(np.array([ell]))[0], _MOST_LEVEL))

    def observed_levels(self) -> np.ndarray:
        """N_p at the pixels inside the mask, or the one number."""
        levels = np.atleast_1d(self.level)
        if self.survey is None or self.survey.mask is self.survey.fit_mask or not self.survey.mask.size:
            return levels
        return levels[self.survey.mask[0, self.survey.pixels] > 0]

    def mean_inverse_square(self, signal: np.ndarray, ell: np.ndarray) -> np.ndarray:
        """The mean of 1/(signal_ℓ + N_p × shape_ℓ)² over the observed pixels, from a fine histogram of N_p."""
        levels = self.observed_levels()
        bins = (_BINS_PER_E_FOLD * np.log(levels / levels.min())).astype(np.int64)
        counts = np.bincount(bins)
        is_used = counts > 0
        bin_levels = np.bincount(bins, levels)[is_used] / counts[is_used]
        with np.errstate(over="ignore"):
            total = signal[:, None] + self.shape(ell)[:, None] * bin_levels  # [ℓ, bin]
            return total**-2.0 @ counts[is_used] / levels.size

    # Noise whose shape differs between the tiers of the sky has its own forms of the rest: see `residuals.tiers`.

    def information(self, signal: np.ndarray, ell: np.ndarray, channels: Channels) -> np.ndarray:
        """`mean_inverse_square`, times the share of the modes that the channels' filters keep."""
        return channels.kept(ell) * self.mean_inverse_square(signal, ell)

    def emphasised(self, window: Window, mask: Window, signal: Signal) -> Window:
        """A window within a mask, with the factors on each tier that give it the least variance at each ℓ."""
        return window

    def at_lowest(self, signal: Signal, lmax: int) -> "PixelNoise":
        """Noise of one shape that stands for this up to `lmax`, with the pattern of the multipole that tells most."""
        return self

    def spectra_by_tier(self, window: Window) -> list[Callable[[np.ndarray], np.ndarray]]:
        """What gives the `spectrum` within each tier."""
        return [partial(self.spectrum, window)]

    def plus(self, spectra: np.ndarray) -> "PixelNoise":
        """With more noise in some tiers, as [tier, ℓ of the likelihood]. The best tier has none."""
        return self


def typical_level(levels: np.ndarray) -> float:
    """The mean of N_p with weights 1/N_p², which is the level of the pixels that carry the information."""
    best = levels.min()
    return float(best * np.mean(best / levels) / np.mean((best / levels) ** 2))


def noise_shape(channels: Channels, mixing: np.ndarray, variance: np.ndarray | float, ell: np.ndarray) -> np.ndarray:
    """h_ℓ = [(Aᵗ N_ℓ⁻¹ A)⁻¹]₀₀ (Eq. 32), over its value with no beam or knee. It is inf where it overflows.

    A channel's N_ℓ is depth² [1 + (ℓ/ℓ_knee)^α]/b_ℓ² (Eq. 33, with a knee). The kernel forms the knees and Gaussian
    beams itself, which makes this several times faster than to pass it `Channels.log_noise`. Scans notice.

    Args:
        channels: The depths, beams and knees.
        mixing: A as [component, channel].
        variance: A factor on each channel's N_ℓ, from its hits.
        ell: The multipoles.
    """
    bandpass = channels.bandpasses.distinct
    distinct_rows = np.empty((bandpass.max() + 1, len(mixing)))
    distinct_rows[bandpass] = mixing[::-1].T  # the kernel takes the CMB last
    weight = 1 / (channels.depth**2 * variance)
    weight /= weight.max()
    beams = channels.beams
    variances, log_beams = beams.fwhm**2 * SIGMA2_PER_FWHM2, _NO_BEAMS
    if beams.measured or channels.lmin is not None:
        variances, log_beams = 0 * variances, beams.log(ell) + np.log(UNSEEN_WEIGHT) / 2 * channels.is_blind(ell)
    shape = np.array([variances, channels.ell_knee, channels.alpha_knee])
    multipoles = ell[None].astype(float)
    white, coloured = np.empty((1, 1)), np.empty((1, ell.size))
    cleaned_noise(distinct_rows, bandpass, weight, np.zeros_like(shape), _NO_BEAMS, multipoles[:, :1], white)
    cleaned_noise(distinct_rows, bandpass, weight, shape, log_beams, multipoles, coloured)
    with np.errstate(over="ignore"):
        return coloured[0] / white[0, 0]


def finite_noise(log_noise: np.ndarray) -> np.ndarray:
    """N from ln N, held at a level that carries no information before it can overflow."""
    return np.exp(np.minimum(log_noise, _MOST_LOG_NOISE))


def noise_of_weights(
    weights: np.ndarray, channels: Channels, ell: np.ndarray, survey: Survey, group: np.ndarray | int
) -> np.ndarray:
    """Σ_channels W² N_ℓ/hits (Eq. 30) at each of the survey's pixels, for one multipole.

    Args:
        weights: The CMB's row of W at that multipole, as [channel, group].
        channels: Their N_ℓ at unit hits.
        ell: An array that holds the multipole.
        survey: The pixels and their hits.
        group: That of each pixel, or of all.
    """
    parts = finite_noise(channels.log_noise(ell)) * weights**2
    hit_maps = survey.hits[:, survey.pixels] if survey.hits.size else [1.0]
    return np.asarray(sum(parts[survey.hit_row == row].sum(axis=0)[group] / hits for row, hits in enumerate(hit_maps)))
