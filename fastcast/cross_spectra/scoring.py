"""Minimise S within bounds by Fisher scoring: Newton's method, with the Fisher matrix for the curvature.

Several starts are taken at once, since one call of the model costs little more for many points than for one. A step's
*gain* is the fall in S that the quadratic predicts, which is also the squared distance to the minimum, in σ.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .likelihood import Quadratic
from .parameters import Parameters

# All these are chosen values.
_DAMPING = 1e-11  # of the diagonal, so that an exactly flat direction gives no step
_LEAST_FRACTION = 0.03  # to which a positive parameter may fall in one step
_NEAR = 1e-3  # a gain below which a step is taken on trust, as its change in S could be lost in rounding
_STALLED = 4  # steps without a smaller gain, once that is so near, which show that only rounding is left
_BACKTRACK = 0.3
_MOST_STEPS = 300


class Minima(NamedTuple):
    """Where each start ended."""

    points: np.ndarray  # [start, parameter]
    local: Quadratic  # S near there
    step: np.ndarray  # what is left of the way to the minimum
    has_converged: np.ndarray


def _limits(parameters: Parameters, points: np.ndarray, is_held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest step in each parameter."""
    free = parameters.arrays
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


def _with_secant(fisher: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """F with the true curvature along the last `step`, over which the slope had this `change`: one BFGS update.

    F is the curvature only where the model fits. On a sky that it misfits, plain scoring would zigzag.
    """
    predicted = np.einsum("pij,pj->pi", fisher, step)
    assumed, measured = np.sum(step * predicted, axis=1), np.sum(step * change, axis=1)
    is_usable = (measured > 0) & (assumed > 0) & (assumed < 1)  # a long step says little of the curvature here
    out = fisher.copy()
    for vector, weight in ((change, measured), (predicted, -assumed)):
        own = vector[is_usable]
        out[is_usable] += own[:, None] * own[:, :, None] / weight[is_usable, None, None]
    return out


def minimise(
    likelihood: Callable[[np.ndarray], Quadratic],
    parameters: Parameters,
    starts: np.ndarray,
    is_held: np.ndarray,
    tolerance: float,
) -> Minima:
    """Descend from each of `starts[start, parameter]`, until the gain is below `tolerance`.

    The parameters that are marked in `is_held`, of the same shape, stay as they are. A start at which S is infinite
    stays too, and has not converged.
    """
    count = len(starts)
    points, local = starts.copy(), likelihood(starts)
    is_defined = np.isfinite(local.value + local.slope.sum(axis=1))
    local.slope[~is_defined], local.fisher[~is_defined] = 0, 0
    curvature = local.fisher.copy()
    length, least_gain, stalled = np.ones(count), np.full(count, np.inf), np.zeros(count, int)
    for _ in range(_MOST_STEPS):
        step = _newton_step(local.slope, curvature, *_limits(parameters, points, is_held))
        gain = -np.sum(step * (2 * local.slope + np.einsum("pij,pj->pi", curvature, step)), axis=1)
        stalled = np.where((gain >= least_gain) & (least_gain < _NEAR), stalled + 1, 0)
        least_gain = np.minimum(gain, least_gain)
        has_converged = (gain < tolerance) | (stalled >= _STALLED) & (gain < _NEAR)
        moving = np.flatnonzero(~has_converged)
        if not moving.size:
            break

        free = parameters.arrays
        trial = np.clip(points[moving] + length[moving, None] * step[moving], free.lower, free.upper)
        there = likelihood(trial)
        is_better = there.value < local.value[moving] + _NEAR * (gain[moving] < _NEAR)
        is_better &= np.isfinite(there.slope.sum(axis=1))
        length[moving] = np.where(is_better, np.minimum(length[moving] / _BACKTRACK, 1), length[moving] * _BACKTRACK)
        moved = moving[is_better]
        change = there.slope[is_better] - local.slope[moved]
        curvature[moved] = _with_secant(there.fisher[is_better], trial[is_better] - points[moved], change)
        for now, new in zip((points, *local), (trial, *there), strict=True):
            now[moved] = new[is_better]
    return Minima(points, local, step, has_converged & is_defined)
