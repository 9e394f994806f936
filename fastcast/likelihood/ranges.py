"""Where the range of an amplitude ends, if its bound lies below 0: the trial covariance must stay positive."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..observation.signal import Signal
from .intervals import Peak
from .powers import Powers

_LEAST = 0.02  # of its true value, to which the variance of a bin may fall in a likelihood that is interpolated
_FELT = 9.0  # a rise in S at the end of a range, below which that end cuts off some probability


def goes_below_zero(signal: Signal) -> np.ndarray:
    """For each fitted parameter, whether it is an amplitude that may be negative."""
    is_amplitude = np.array(signal.fitted) >= len(signal.truth) - len(signal.templates)
    return is_amplitude & (signal.bounds[0, signal.fitted] < 0)


def positive_box(powers: Powers) -> np.ndarray:
    """Bounds between which the covariance is positive everywhere, which a series needs.

    From the truth, the amplitudes fall together, each in units of its error, until the variance of some bin is spent.
    """
    signal, fitted = powers.signal, powers.signal.fitted
    total, slopes = signal.true_rows[0] + powers.noise, signal.true_rows[1:][fitted]
    errors = np.sqrt(np.linalg.pinv((slopes / total * powers.counts) @ (slopes / total).T, 1e-30).diagonal())
    true, lower, falls = signal.true_values[fitted], signal.bounds[0, fitted], goes_below_zero(signal)

    def corner(sigmas: float) -> np.ndarray:
        return np.where(falls, np.clip(true - sigmas * errors, lower, 0), lower)

    def is_positive(sigmas: float) -> bool:
        at_zero = total - true[falls] @ slopes[falls]
        others = np.where(falls | ~np.isfinite(lower) | (signal.model is not None), 0, lower - true) @ slopes
        return bool((corner(sigmas)[falls] @ slopes[falls] > (_LEAST - 1) * (at_zero + others)).all())

    low, high = 1e-6, 1e12
    for _ in range(40):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if is_positive(middle) else (low, middle)
    bounds = signal.bounds.copy()
    bounds[0, fitted] = corner(low)
    return bounds


def within_positive_box(signal: Signal, powers: Powers) -> tuple[Signal, Powers]:
    """Both, with those bounds."""
    if not goes_below_zero(signal).any():
        return signal, powers
    bounds = positive_box(powers)
    return replace(signal, bounds=bounds), replace(powers, signal=replace(powers.signal, bounds=bounds))


def _end_of_range(peak: Peak, i: int, lowest: float) -> float:
    """The lowest value at which S is defined, with the others at their best fit."""
    inside, outside = peak.point.copy(), peak.point.copy()
    outside[i] = max(lowest, inside[i] - 1e9 * np.sqrt(peak.covariance[i, i]))
    if outside[i] < peak.target.lower[i] or np.isfinite(peak.target.evaluate(outside[None])[0, 0]):
        return lowest
    for _ in range(50):
        middle = (inside + outside) / 2
        inside, outside = (
            (middle, outside) if np.isfinite(peak.target.evaluate(middle[None])[0, 0]) else (inside, middle)
        )
    return float(inside[i])


def range_notes(signal: Signal, peak: Peak, given: Mapping[str, Sequence[float]]) -> list[str]:
    """A note for each parameter whose range ends above the lower of the bounds that were `given`."""
    notes = []
    for i in np.flatnonzero(goes_below_zero(signal)).tolist():
        name, lowest = signal.fit[i], float(signal.bounds[0, signal.fitted[i]])
        is_box = lowest > given[name][0]
        if (end := lowest if is_box else _end_of_range(peak, i, lowest)) <= given[name][0]:
            continue
        others = (", as the other amplitudes fall too" if is_box else ", with the others at their best fit") * (
            len(signal.fit) > 1
        )
        notes.append(
            f"The range of {name} ends at {end:.3g}, and not at its bound of {given[name][0]:g}: below that, the trial "
            f"covariance of CMB and noise is not positive{others}."
        )
        if is_box and peak.target.lower[i] <= end and peak.profile(i, np.array([end]))[1][0] < _FELT:
            notes[-1] += " That end lies within 3σ of the best fit, so it affects the intervals and limits."
    return notes
