"""Where the range of an amplitude ends, if its bound lies below 0: the trial variance C must stay positive."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..observation.signal import Signal
from .binned import BinVariances
from .intervals import Peak

_THREE_SIGMA = 9.0  # as a rise in S

# These are chosen values.
_LEAST_FRACTION = 0.02  # of a bin's variance, that negative amplitudes must leave in a likelihood that is interpolated
_NEAREST_END, _FARTHEST_END = 1e-6, 1e12  # in Fisher errors below the truth, between which the box's corner is sought
_FARTHEST_PROBE = 1e9  # in σ below the peak, at which S is tested if the bound is lower still
_BISECTIONS_FOR_BOX, _BISECTIONS_FOR_END = 40, 50


def _may_be_negative(signal: Signal) -> np.ndarray:
    """For each fitted parameter, whether it is an amplitude whose lower bound is below 0."""
    first_amplitude = len(signal.truth) - len(signal.templates)
    is_amplitude = np.array(signal.fitted) >= first_amplitude
    return is_amplitude & (signal.bounds[0, signal.fitted] < 0)


def only_templates_go_negative(signal: Signal) -> bool:
    """Whether a foreground template may be negative, and no other amplitude.

    Such a template soon takes C to 0 at the lowest multipole. With off-diagonal terms S need not rise there, since the
    statistical residual still gives those modes a variance, and then rounding rules it. So its range must end sooner.
    """
    names = np.array(signal.fit)[_may_be_negative(signal)]
    return names.size > 0 and not {"r", "a_lens"} & set(names)


def _positive_bounds(variances: BinVariances) -> np.ndarray:
    """Bounds between which C is positive at every point, as [lower or upper, parameter].

    The worst point is the corner with every amplitude at its lowest. Those that may be negative go down from the truth
    together, each in units of its marginalised Fisher error, until they have taken almost all of C in some bin.
    """
    signal = variances.signal
    true_variance = signal.true_rows[0] + variances.noise
    slopes = signal.true_rows[1:][signal.fitted]  # [fitted parameter, bin]
    log_slopes = slopes / true_variance
    fisher = (log_slopes * variances.counts) @ log_slopes.T  # up to a factor, which the search takes up
    errors = np.sqrt(np.linalg.pinv(fisher, 1e-30).diagonal())  # no cut-off to speak of, as the units differ widely
    true = signal.true_values[signal.fitted]
    lower = signal.bounds[0, signal.fitted]
    negative = _may_be_negative(signal)

    # C with those amplitudes at 0, and the others at their lowest. A user's model is not linear, and stays as it is.
    stays = negative | ~np.isfinite(lower) | (signal.model is not None)
    available = true_variance - true[negative] @ slopes[negative] + np.where(stays, 0, lower - true) @ slopes

    def corner(distance: float) -> np.ndarray:
        return np.where(negative, np.clip(true - distance * errors, lower, 0), lower)

    near, far = _NEAREST_END, _FARTHEST_END
    for _ in range(_BISECTIONS_FOR_BOX):
        middle = np.sqrt(near * far)
        taken = -corner(middle)[negative] @ slopes[negative]
        if (taken < (1 - _LEAST_FRACTION) * available).all():
            near = middle
        else:
            far = middle
    bounds = signal.bounds.copy()
    bounds[0, signal.fitted] = corner(near)
    return bounds


def within_positive_box(signal: Signal, variances: BinVariances) -> tuple[Signal, BinVariances]:
    """Raise the lower bounds in both arguments until C is positive throughout them, as interpolating S requires."""
    if not _may_be_negative(signal).any():
        return signal, variances
    bounds = _positive_bounds(variances)
    return replace(signal, bounds=bounds), replace(variances, signal=replace(variances.signal, bounds=bounds))


def _lowest_defined(peak: Peak, i: int, bound: float) -> float:
    """The lowest value of parameter i, down to its `bound`, at which S is defined with the others at their best fit."""

    def is_defined(value: float) -> bool:
        point = peak.point.copy()
        point[i] = value
        return bool(np.isfinite(peak.likelihood.evaluate(point[None])[0, 0]))

    inside = peak.point[i]
    outside = max(bound, inside - _FARTHEST_PROBE * np.sqrt(peak.covariance[i, i]))
    if outside < peak.likelihood.lower[i] or is_defined(outside):
        return bound
    for _ in range(_BISECTIONS_FOR_END):
        middle = (inside + outside) / 2
        if is_defined(middle):
            inside = middle
        else:
            outside = middle
    return float(inside)


def range_notes(signal: Signal, peak: Peak, given: Mapping[str, Sequence[float]]) -> list[str]:
    """A warning for each amplitude whose range ends above the lower bound that the user gave.

    Args:
        signal: It has the bounds that the fit used, which `within_positive_box` may have raised.
        peak: The best fit.
        given: The user's lower and upper bounds, by name.
    """
    notes = []
    for i in np.flatnonzero(_may_be_negative(signal)).tolist():
        name = signal.fit[i]
        given_bound = given[name][0]
        used_bound = float(signal.bounds[0, signal.fitted[i]])
        was_raised = used_bound > given_bound
        end = used_bound if was_raised else _lowest_defined(peak, i, used_bound)
        if end <= given_bound:
            continue
        others = ""
        if len(signal.fit) > 1:
            others = ", as the other amplitudes fall too" if was_raised else ", with the others at their best fit"
        note = (
            f"The range of {name} ends at {end:.3g}, and not at its bound of {given_bound:g}: below that, the trial "
            f"covariance of CMB and noise is not positive{others}."
        )
        if was_raised and peak.likelihood.lower[i] <= end and peak.profile_at(i, end) < _THREE_SIGMA:
            note += " That end lies within 3σ of the best fit, so it affects the intervals and limits."
        notes.append(note)
    return notes
