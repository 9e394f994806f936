"""The channels' beams, Gaussian or measured, and what an error in their widths does to the sky."""

from dataclasses import dataclass

import numpy as np

from ..descriptions.instrument.instrument import Instrument
from ..descriptions.instrument.responses import SIGMA2_PER_FWHM2, Beam
from ..sphere import transforms

_MOST_LOG_GAIN = 100.0  # chosen: a gain is this large only where the beam leaves its channel no weight


@dataclass(frozen=True, eq=False)
class Beams:
    """Each channel's beam, as the analysis divides it out."""

    fwhm: np.ndarray  # arcmin, which is 0 where the beam is measured
    measured: tuple[Beam | None, ...] = ()  # none, or an entry for each channel

    def log(self, ell: np.ndarray, widening: np.ndarray | float = 1.0) -> np.ndarray:
        """ln b_ℓ as [channel, ℓ], for beams that are `widening` times as wide: one number, or one for each channel.

        A beam that is s times as wide has at ℓ(ℓ + 1) the value that it had at s² ℓ(ℓ + 1).
        """
        squares = np.multiply.outer(np.broadcast_to(widening, self.fwhm.shape) ** 2, ell * (ell + 1.0))
        log_beams = -squares * self.fwhm[:, None] ** 2 * SIGMA2_PER_FWHM2 / 2
        for k, beam in enumerate(self.measured):
            if beam is not None:
                log_beams[k] = beam.log(squares[k])
        return log_beams


def beams_of(instrument: Instrument) -> Beams:
    """The instrument's beams."""
    return Beams(instrument.fwhm, instrument.beam or ())


@dataclass(frozen=True, eq=False)
class BeamErrors:
    """The true beams are 1 + `widths` times as wide as the `beams` that are divided out.

    Their ratio is a gain that depends on ℓ. Like the weights of a multipole, it acts on the modes of the masked maps.
    """

    beams: Beams
    widths: np.ndarray | float = 0.0  # fractions: one number, or one for each channel

    def __bool__(self) -> bool:
        return bool(np.any(self.widths))

    def gains(self, ell: np.ndarray) -> np.ndarray:
        """What multiplies the sky's modes, as [channel, ℓ]."""
        if not self:
            return np.ones((self.beams.fwhm.size, ell.size))
        return np.exp(np.minimum(self.beams.log(ell, 1 + self.widths) - self.beams.log(ell), _MOST_LOG_GAIN))

    def on_alm(self, alm: np.ndarray) -> np.ndarray:
        """The sky's coefficients as the channels see them. Its last two axes are [channel, alm]."""
        if not self:
            return alm
        lmax = transforms.lmax_of(alm)
        return alm * self.gains(np.arange(lmax + 1))[:, transforms.multipoles(lmax)]

    def on_weights(self, weights: np.ndarray, ell: np.ndarray) -> np.ndarray:
        """What `weights[ℓ, field, channel]` come to, on the sky before the beams."""
        return weights * self.gains(ell).T[:, None] if self else weights
