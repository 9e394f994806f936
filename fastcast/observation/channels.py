"""The instrument as arrays."""

from dataclasses import dataclass

import numpy as np

from ..descriptions.instrument.instrument import Instrument, bandpass_of_each
from ..descriptions.instrument.joined import joined
from ..descriptions.instrument.responses import SIGMA2_PER_FWHM2, Transfer, least_transfer
from ..sphere.maps import SkyMap
from .bandpasses import Bandpasses, bandpasses_of
from .beams import Beams, beams_of

_LEAST_KEPT = 1e-10  # stands for T_ℓ = 0, so that a mean over no modes is still defined
# Chosen: what multiplies a channel's weight where it sees nothing. That changes no result, and needs no special case.
UNSEEN_WEIGHT = 1e-14
SEEN_HITS = UNSEEN_WEIGHT**0.5  # hits above this, over their mean, are real ones


def log_white_noise(depth: np.ndarray | float, fwhm: np.ndarray | float, ell: np.ndarray) -> np.ndarray:
    """ln N_ℓ in µK_CMB² with a Gaussian beam divided out (Eq. 33), from µK_CMB·arcmin and arcmin."""
    return 2 * np.log(depth * np.pi / 10800) + ell * (ell + 1.0) * fwhm**2 * SIGMA2_PER_FWHM2


def root_weights(depth: np.ndarray, pixel_area: float) -> np.ndarray:
    """N^(-1/2) of each channel, in 1/µK_CMB, in a pixel of unit hits and of this many steradians."""
    return np.sqrt(pixel_area) * (10800 / np.pi) / depth


@dataclass(frozen=True, eq=False)
class Channels:
    """The instrument, with a value for each channel in every array."""

    frequency: np.ndarray  # GHz
    bandpasses: Bandpasses
    depth: np.ndarray  # µK_CMB·arcmin
    beams: Beams
    ell_knee: np.ndarray
    alpha_knee: np.ndarray
    hits: tuple[SkyMap, ...] = ()  # none, one for all, or one each
    depth_f_sky: tuple[float | None, ...] = ()  # for each, the fraction of the sky over which its hits give `depth`
    curves: np.ndarray | None = None  # N_ℓ as [channel, ℓ from 0], in place of depth, beam and knee, unless it is NaN
    transfers: tuple[Transfer | None, ...] = ()  # none, or an entry for each channel
    lmin: np.ndarray | None = None  # below which each sees nothing, if any has such a limit
    is_joined: bool = False  # whether they belong to several experiments

    @property
    def size(self) -> int:
        """How many channels there are."""
        return self.frequency.size

    def log_knee(self, ell: np.ndarray) -> np.ndarray:
        """ln[1 + (ℓ/ℓ_knee)^α], as [channel, ℓ]."""
        has_knee = self.ell_knee[:, None] > 0
        power = self.alpha_knee[:, None] * np.log(ell / np.where(has_knee, self.ell_knee[:, None], 1))
        return np.where(has_knee, np.logaddexp(0, power), 0)

    def is_blind(self, ell: np.ndarray) -> np.ndarray:
        """Whether each multipole lies below a channel's `lmin`, as [channel, ℓ]."""
        return ell < (np.zeros(self.size) if self.lmin is None else self.lmin)[:, None]

    def log_noise(self, ell: np.ndarray) -> np.ndarray:
        """ln N_ℓ in µK_CMB², as [channel, ℓ]. It stays finite where a beam makes N_ℓ overflow."""
        log_noise = log_white_noise(self.depth[:, None], 0.0, ell) - 2 * self.beams.log(ell) + self.log_knee(ell)
        if self.curves is not None:
            tabulated = np.minimum(self.curves[:, ell], 1e300)
            np.log(tabulated, out=log_noise, where=tabulated > 0)
        return log_noise if self.lmin is None else log_noise - np.log(UNSEEN_WEIGHT) * self.is_blind(ell)

    def kept(self, ell: np.ndarray) -> np.ndarray:
        """T_ℓ, the share of each multipole's modes that every channel's filters keep."""
        return np.maximum(least_transfer(self.transfers, ell, self.lmin), _LEAST_KEPT)

    def modes(self, ell: np.ndarray) -> np.ndarray:
        """T_ℓ (2ℓ + 1): how many B modes the filtered maps have at each multipole, on a whole sky."""
        return self.kept(ell) * (2 * ell + 1)


def channels_of(given: Instrument) -> Channels:
    """The channels that are present in an instrument and in any that it adds, with each `depth_scale` applied."""
    present = joined(given)
    instrument = present.instrument
    return Channels(
        frequency=instrument.frequency,
        bandpasses=bandpasses_of(bandpass_of_each(instrument)),
        depth=instrument.depth_p * instrument.depth_scale,
        beams=beams_of(instrument),
        ell_knee=instrument.ell_knee,
        alpha_knee=instrument.alpha_knee,
        hits=instrument.hits or (),
        depth_f_sky=present.depth_f_sky if instrument.hits else (),
        curves=present.curves,
        transfers=instrument.transfer or (),
        lmin=instrument.lmin if instrument.lmin.any() else None,
        is_joined=bool(given.add),
    )
