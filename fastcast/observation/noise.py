"""How beams and knees colour the noise of the cleaned CMB."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastcast_kernels.noise import cleaned_noise

from .channels import SIGMA2_PER_FWHM2, Channels
from .survey import Survey
from .window import Window

_BINS_PER_E_FOLD = 64


def noise_shape(channels: Channels, mixing: np.ndarray, variance: np.ndarray | float, ell: np.ndarray) -> np.ndarray:
    """h_ℓ/h_white, where h_ℓ = [(Aᵗ N_ℓ⁻¹ A)⁻¹]₀₀ (eq:clNoiseWhite). It is inf where it overflows.

    `mixing` is A as [component, channel]. `variance` multiplies each channel's N_ℓ, which is
    depth² exp[ℓ(ℓ+1) FWHM²/(8 ln 2)] [1 + (ℓ/ℓ_knee)^α] (eq:white_noise_angular_power_spectra).
    """
    bandpass = channels.bandpasses.distinct
    rows = np.empty((bandpass.max() + 1, len(mixing)))
    rows[bandpass] = mixing[::-1].T  # the kernel takes the CMB last
    weight = 1 / (channels.depth**2 * variance)
    weight /= weight.max()
    shape = np.array([channels.fwhm**2 * SIGMA2_PER_FWHM2, channels.ell_knee, channels.alpha_knee])
    multipoles = ell[None].astype(float)
    white = np.empty((1, 1))
    coloured = np.empty((1, ell.size))
    cleaned_noise(rows, bandpass, weight, np.zeros_like(shape), multipoles[:, :1], white)
    cleaned_noise(rows, bandpass, weight, shape, multipoles, coloured)
    with np.errstate(over="ignore"):
        return coloured[0] / white[0, 0]


@dataclass(frozen=True, eq=False)
class PixelNoise:
    """The noise of the cleaned map. At a pixel and a multipole it is N_p × `shape(ℓ)`, in µK_CMB² × steradians."""

    level: np.ndarray | float  # N_p = Ω_pix σ²_p at each pixel of the survey; one number if they are all alike
    shape: Callable[[np.ndarray], np.ndarray]  # h_ℓ/h_white
    survey: Survey | None = None  # needed unless the level is one number

    @property
    def is_even(self) -> bool:
        """Whether every pixel has the same."""
        return self.survey is None

    def spectrum(self, window: Window, ell: np.ndarray) -> np.ndarray:
        """C_ℓ^noise = ⟨w² N_p⟩/⟨w²⟩ × h_ℓ/h_white (eqn:noiseSpec). It is inf where it overflows."""
        mean = self.level if self.survey is None else window.mean(np.asarray(self.level), self.survey)
        with np.errstate(over="ignore"):
            return mean * self.shape(ell)

    def observed_levels(self) -> np.ndarray:
        """N_p at the pixels inside the mask, or the one number."""
        levels = np.atleast_1d(self.level)
        if self.survey is None or self.survey.mask is self.survey.fit_mask or not self.survey.mask.size:
            return levels
        return levels[self.survey.mask[0, self.survey.pixels] > 0]

    def mean_inverse_square(self, signal: np.ndarray, ell: np.ndarray) -> np.ndarray:
        """The mean of 1/(signal_ℓ + N_p h_ℓ/h_white)² over the observed pixels, from a fine histogram of N_p."""
        levels = self.observed_levels()
        bins = (_BINS_PER_E_FOLD * np.log(levels / levels.min())).astype(np.int64)
        counts = np.bincount(bins)
        means = np.bincount(bins, levels)[counts > 0] / counts[counts > 0]
        with np.errstate(over="ignore"):
            return (signal[:, None] + self.shape(ell)[:, None] * means) ** -2.0 @ counts[counts > 0] / levels.size


def typical_level(levels: np.ndarray) -> float:
    """The N_p of the pixels that carry the information."""
    best = levels.min()
    return float(best * np.mean(best / levels) / np.mean((best / levels) ** 2))
