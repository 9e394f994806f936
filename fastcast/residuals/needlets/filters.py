"""The bands' filters ψ_b(ℓ), and where their peaks go if the set-up does not say."""

from collections.abc import Sequence

import numpy as np

_CHANGE = 0.5  # in ln N_ℓ, from one peak to the next
_MOST_CHOSEN = 16
_NARROWEST = 4  # multipoles between peaks


def filters(peaks: Sequence[int] | np.ndarray, lmin: int, lmax: int) -> np.ndarray:
    """ψ = sin(πt/2) as [band, ℓ from 0], where t is 1 at a band's own peak and falls linearly to 0 at its neighbours'.

    The first and the last stay at 1 out to the ends of the range, so Σ ψ² is 1 within it. Outside it, all are 0.
    """
    ell = np.arange(lmax + 1)
    t = np.array([np.interp(ell, peaks, own) for own in np.eye(len(peaks))])
    return np.sin(np.pi / 2 * t) * (ell >= lmin)


def chosen_peaks(ell: np.ndarray, log_noise: np.ndarray, shares: np.ndarray, slope: float = 0.0) -> np.ndarray:
    """Peaks between which the noise changes by about equal amounts, in the channels that matter.

    `log_noise` is ln N as [channel, ℓ], and `shares` is each channel's part of the cleaned map's noise. A channel
    also matters to the fit while it is near its own best. Weights that follow a power of ℓ too give its `slope`.
    """
    sensitivity = np.exp(log_noise.min(axis=1, keepdims=True) - log_noise)
    importance = (shares + sensitivity / len(log_noise))[:, 1:]
    change = np.sqrt(np.sum(importance * np.diff(log_noise) ** 2, axis=0) + (slope * np.diff(np.log(ell))) ** 2)
    path = np.append(0, np.cumsum(np.minimum(change, _CHANGE / _NARROWEST)))
    count = min(int(np.ceil(path[-1] / _CHANGE - 0.1)) + 1, _MOST_CHOSEN)
    return (
        np.unique(np.interp(np.linspace(0, path[-1], count), path, ell).round().astype(int)) if count > 1 else ell[:1]
    )
