"""Minimise S within bounds by Fisher scoring: Newton's method, with the Fisher matrix for the curvature.

Several starts are taken at once, since one call of the model costs little more for many points than for one. A step's
*gain* is the fall in S that the quadratic predicts, which is also the squared distance to the minimum, in σ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .likelihood import BandPowerLikelihood, Quadratic
from .moments import variance_of_beta

# All these are chosen values.
_DAMPING = 1e-11  # of the diagonal, so that an exactly flat direction gives no step
_LEAST_FRACTION = 0.03  # to which a positive parameter may fall in one step
_NEAR = 1e-3  # a gain below which a step is taken on trust, as its change in S could be lost in rounding
_STALLED = 4  # steps without a smaller gain, once that is so near, which show that only rounding is left
_SHORT = 1.0  # a gain below which a step tells the true curvature along it
_SOFTEST = 0.2  # the least curvature that is believed, as a fraction of F
_BACKTRACK = 0.3
_SHORTEST = 1e-10  # a fraction of Newton's step, at which only rounding can have barred the way
_MOST_VARIANCE = 1.0  # of β, beyond which moments are no expansion, and would stand in for an absent component
_SLOPE_STIFFNESS = 0.15  # about the curvature in beta_slope that F lacks, which for weak moments is all of it
_CREEPING, _MOST_STEPS = 30, 300  # counts of steps

Tolerance = Callable[[np.ndarray], np.ndarray | float]  # on the gain, given the value of S that is predicted


class Minima(NamedTuple):
    """Where each start ended."""

    points: np.ndarray  # [start, parameter]
    local: Quadratic  # S near there
    step: np.ndarray  # what is left of the way to the minimum
    has_converged: np.ndarray


def _limits(free: Any, points: np.ndarray, is_held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest step in each parameter. `free` is as `Parameters.arrays`."""
    lowest = np.where(free.is_positive, np.maximum(free.lower, _LEAST_FRACTION * points), free.lower)
    down, up = np.maximum(lowest - points, -free.reach), np.minimum(free.upper - points, free.reach)
    return np.where(is_held, 0, down), np.where(is_held, 0, up)


def _newton_step(slope: np.ndarray, curvature: np.ndarray, down: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Minimise 2 slope·δ + δᵗ curvature δ for down ≤ δ ≤ up, at each point, by an active-set method.

    It heads for the minimum over the parameters that are still free, stops at the first limit on the way, and pins
    the parameter that met it. The quadratic falls at every stage, so the step always leads downhill.
    """
    size = slope.shape[1]
    diagonal = np.einsum("pii->pi", curvature)
    is_pinned = (down == 0) & (slope >= 0) | (up == 0) & (slope <= 0) | ~(diagonal > 0)
    unit = np.where(diagonal > 0, diagonal, 1) ** -0.5
    scaled = curvature * unit[:, None] * unit[:, :, None] + _DAMPING * np.eye(size)
    step, slope_here = np.zeros_like(slope), slope
    for _ in range(size):
        is_free = ~is_pinned
        matrix = np.where(is_free[:, None] & is_free[:, :, None], scaled, np.eye(size))
        heading = -unit * np.linalg.solve(matrix, (is_free * slope_here * unit)[:, :, None])[:, :, 0]
        room = np.where(heading > 0, up, down) - step
        overshoots = abs(heading) > abs(room)
        if not overshoots.any():
            return step + heading
        fractions = np.divide(room, heading, out=np.ones_like(room), where=overshoots)
        fraction = fractions.min(axis=1, keepdims=True)
        meets = overshoots & (fractions == fraction)
        step = np.where(meets, step + room, step + fraction * heading)
        is_pinned |= meets
        slope_here = slope + np.einsum("pij,pj->pi", curvature, step)
    return step


def _gain(slope: np.ndarray, curvature: np.ndarray, step: np.ndarray) -> np.ndarray:
    return -np.sum(step * (2 * slope + np.einsum("pij,pj->pi", curvature, step)), axis=1)


def _with_secant(
    curvature: np.ndarray, fisher: np.ndarray, step: np.ndarray, change: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give a curvature its true value along a `step` over which the slope had this `change`, by one BFGS update.

    F is the true curvature only where the model fits, and elsewhere plain scoring would zigzag. It also returns whether
    each outcome is sound: it must not be far flatter than F in any direction.
    """
    predicted = np.einsum("pij,pj->pi", curvature, step)
    for vector, sign in ((change, 1), (predicted, -1)):
        along_step = np.sum(step * vector, axis=1)
        weight = sign / np.where(along_step > 0, along_step, np.inf)
        curvature = curvature + (weight[:, None] * vector)[:, None] * vector[:, :, None]
    excess = curvature - _SOFTEST * fisher
    unit = (abs(np.einsum("pii->pi", excess)) + 1e-150) ** -0.5
    is_sound = np.linalg.eigvalsh(excess * unit[:, None] * unit[:, :, None])[:, 0] > -_DAMPING / 2
    return curvature, is_sound & (np.sum(step * change, axis=1) > 0)


def _evaluated(likelihood: Callable[[np.ndarray], Quadratic], points: np.ndarray) -> Quadratic:
    """With S infinite, and the rest 0, wherever any of it is not defined."""
    local = likelihood(points)
    is_undefined = ~np.isfinite(local.value + local.fisher.sum(axis=(1, 2)))
    if is_undefined.any():
        local.value[is_undefined], local.slope[is_undefined], local.fisher[is_undefined] = np.inf, 0, 0
    return local


def _descend(
    likelihood: Callable[[np.ndarray], Quadratic],
    free: Any,
    starts: np.ndarray,
    is_held: np.ndarray,
    tolerance: Tolerance,
    rounding: float,
    stiffness: np.ndarray | float = 0.0,
) -> Minima:
    """As `minimise`, for `Parameters.arrays`. A `stiffness` is added to F until steps have taught the curvature."""
    count, is_held = len(starts), np.broadcast_to(is_held, starts.shape)
    points, local = starts.copy(), _evaluated(likelihood, starts)
    curvature = local.fisher + stiffness
    length = np.ones(count)  # of the next step, as a fraction of Newton's
    least_gain, stalled = np.full(count, np.inf), np.zeros(count, int)
    for steps in range(_MOST_STEPS):
        step = _newton_step(local.slope, curvature, *_limits(free, points, is_held))
        gain = _gain(local.slope, curvature, step)
        stalled = (stalled + 1) * (gain >= least_gain) * (least_gain < _NEAR)
        least_gain = np.minimum(gain, least_gain)
        has_converged = (gain < tolerance(local.value - gain)) | (stalled >= _STALLED) & (gain < _NEAR)
        moving = np.flatnonzero(~has_converged & (length > _SHORTEST))
        if not moving.size:
            break

        # Try the step, from each start that is still moving.
        here, gain = Quadratic(*(each[moving] for each in local)), gain[moving]
        trial = np.clip(points[moving] + length[moving, None] * step[moving], free.lower, free.upper)
        there = _evaluated(likelihood, trial)
        is_better = there.value < here.value + rounding + _NEAR * (gain < _NEAR)
        if steps > _CREEPING and steps % 2:
            # In a narrow valley that bends, a good step ends on the wall. Take it, if the floor is lower there.
            back = _newton_step(there.slope, there.fisher + stiffness, *_limits(free, trial, is_held[moving]))
            is_better |= there.value - _gain(there.slope, there.fisher + stiffness, back) < here.value - _NEAR

        # A short step teaches the curvature, even if it is not taken. A long one makes what was learnt stale.
        fisher = np.where(is_better[:, None, None], there.fisher, here.fisher)
        is_short = (length[moving] * gain < _SHORT) & np.isfinite(there.value)
        previous = curvature[moving]
        curvature[moving] = fisher + stiffness
        if is_short.any():
            change = (there.slope - here.slope) * is_short[:, None]
            learnt, is_sound = _with_secant(previous + (fisher - here.fisher), fisher, trial - points[moving], change)
            curvature[moving[is_sound]] = learnt[is_sound]

        length[moving] = np.minimum(length[moving] * np.where(is_better, 1 / _BACKTRACK, _BACKTRACK), 1)
        for old, new in zip((points, *local), (trial, *there), strict=True):
            old[moving[is_better]] = new[is_better]
    return Minima(points, local, step, has_converged & np.isfinite(local.value))


class _ByVariance:
    """Coordinates in which the variance of β replaces `beta_amplitude`.

    The data fix that variance far better than the slope. In the amplitude and the slope, S then has a narrow valley
    which bends by a factor 40 for each unit of slope, and which straight steps cannot follow. Here it is straight.
    """

    def __init__(self, pairs: list[tuple[int, int]]) -> None:
        self._amplitudes, self._slopes = np.transpose(pairs)

    def changed(self, points: np.ndarray, power: int) -> np.ndarray:
        """With a `power` of 1 into these coordinates, and with -1 out of them."""
        out = points.copy()
        out[:, self._amplitudes] *= variance_of_beta(points[:, self._slopes])[0] ** power
        return out

    def jacobian(self, points: np.ndarray, power: int) -> np.ndarray:
        """That of `changed`, as [point, new, old]."""
        variance, log_slope = variance_of_beta(points[:, self._slopes])
        out = np.tile(np.eye(points.shape[1]), (len(points), 1, 1))
        out[:, self._amplitudes, self._amplitudes] = variance**power
        out[:, self._amplitudes, self._slopes] = power * log_slope * points[:, self._amplitudes] * variance**power
        return out


def _pulled_back(local: Quadratic, jacobian: np.ndarray) -> Quadratic:
    """From the new coordinates of a `jacobian[point, new, old]` to the old."""
    slope = np.einsum("pi,pij->pj", local.slope, jacobian)
    return Quadratic(local.value, slope, jacobian.swapaxes(1, 2) @ local.fisher @ jacobian)


def _descend_by_variance(
    likelihood: BandPowerLikelihood, starts: np.ndarray, is_held: np.ndarray, tolerance: Tolerance
) -> Minima:
    """In the coordinates of `_ByVariance`, which cannot hold any bounds on `beta_amplitude` but that at 0."""
    free, pairs = likelihood.parameters.arrays, likelihood.parameters.moments
    coordinates = _ByVariance(pairs)

    def by_variance(points: np.ndarray) -> Quadratic:
        return _pulled_back(likelihood(coordinates.changed(points, -1)), coordinates.jacobian(points, -1))

    is_variance, is_slope = (np.isin(np.arange(free.upper.size), places) for places in np.transpose(pairs))
    lower, upper = np.where(is_variance, 0, free.lower), np.where(is_variance, _MOST_VARIANCE, free.upper)
    free = free._replace(lower=lower, upper=upper)
    starts = np.minimum(coordinates.changed(starts, 1), upper)
    stiffness = np.diag(_SLOPE_STIFFNESS * is_slope)
    found = _descend(by_variance, free, starts, is_held, tolerance, likelihood.rounding, stiffness)
    points = coordinates.changed(found.points, -1)
    step = np.einsum("pij,pj->pi", coordinates.jacobian(found.points, -1), found.step)
    return Minima(points, _pulled_back(found.local, coordinates.jacobian(points, 1)), step, found.has_converged)


def minimise(likelihood: BandPowerLikelihood, starts: np.ndarray, is_held: np.ndarray, tolerance: Tolerance) -> Minima:
    """Descend from each of `starts[start, parameter]`, until the gain is below `tolerance`.

    The parameters that are marked in `is_held`, of the same shape, stay as they are. A start at which S is infinite
    stays too, and has not converged.
    """
    free = likelihood.parameters.arrays
    if likelihood.parameters.moments:
        found = _descend_by_variance(likelihood, starts, is_held, tolerance)
        starts = np.clip(found.points, free.lower, free.upper)
        if np.array_equal(starts, found.points):
            return found
    return _descend(likelihood, free, starts, is_held, tolerance, likelihood.rounding)
