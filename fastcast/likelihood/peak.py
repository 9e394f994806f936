"""Find the peak of the likelihood, which is the minimum of S: a coarse grid, then TNC, then Newton steps.

For one parameter the Newton steps usually suffice. Here the *slope* and *curvature* are g = ½ ∂S and F = ½ ∂²S, so that
F⁻¹ is the covariance. The *Newton decrement* gᵗ F⁻¹ g is the squared distance to the minimum, in σ.
"""

import math
from typing import NamedTuple

import numpy as np

from ..support.errors import NumericalError
from .function import LikelihoodSlice

# All these are chosen values. Distances are in units of `rough_error`.
_COARSE_GRID = np.concatenate([-(3.0 ** np.arange(8, -1, -1)), [0], 3.0 ** np.arange(22)])
_DIFFERENCE = 1e-5  # step for the curvature
_TNC_GRADIENT = 0.1  # at which TNC hands over to the Newton steps
_TNC_LONGEST_STEP = 1e3
_TNC_WALL = 1e30  # the S that TNC is given where there is none
_CONVERGED = 1e-12  # Newton decrement
_NEAR = 1e-4  # decrement below which a step is taken on trust, as its change in S could be lost in rounding
_ROUNDING = 1e-7  # a rise in S that does not count as one
_LEAST_CURVATURE = 1e-14
_ONTO_BOUND = 1 + 1e-12  # multiplies a step to a bound, so that rounding does not leave it short
_BACKTRACK = 0.3  # multiplies a step that raised S
_MOST_STEPS, _MOST_BACKTRACKS, _MOST_STEPS_ON_A_LINE = 200, 60, 12


class Optimum(NamedTuple):
    """The minimum of S over the fitted parameters."""

    point: np.ndarray
    value: float  # S
    curvature: np.ndarray  # ½ ∂²S


def rough_error(likelihood: LikelihoodSlice, point: np.ndarray) -> np.ndarray:
    """Each parameter's Fisher error if the others were known, checked to be finite. It is the unit of every step."""
    error = likelihood.fisher_error(point)
    is_constrained = np.isfinite(error) & (error > 0)
    if not is_constrained.all():
        blind = ", ".join(np.array(likelihood.names)[~is_constrained])
        raise NumericalError(f"The B-mode spectrum does not depend on {blind} over the multipoles used.")
    return error


def _coarse_search(likelihood: LikelihoodSlice) -> np.ndarray:
    """The best point on a geometric grid along each axis in turn. Several parameters are swept twice."""
    point = likelihood.start
    unit = rough_error(likelihood, point)
    sweeps = 1 if point.size == 1 else 2
    for i in list(range(point.size)) * sweeps:
        values = np.minimum(np.maximum(point[i] + unit[i] * _COARSE_GRID, likelihood.lower[i]), likelihood.upper[i])
        values = values[np.append(True, values[1:] > values[:-1])]  # each bound only once
        points = point[None].repeat(values.size, axis=0)
        points[:, i] = values
        point = points[np.argmin(likelihood.evaluate(points)[:, 0])]
    return point


def _tnc(likelihood: LikelihoodSlice, start: np.ndarray) -> np.ndarray:
    """A point near the minimum, by SciPy's truncated Newton method in x = (point - start)/`rough_error`."""
    from scipy.optimize import fmin_tnc

    lower, upper = likelihood.lower, likelihood.upper
    unit = rough_error(likelihood, start)

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        point = np.minimum(np.maximum(start + unit * x, lower), upper)
        row = likelihood.evaluate(point[None], True)[0]
        if row[0] < np.inf:
            return row[0], row[1:] * unit
        return _TNC_WALL, x  # a gradient that leads back to the start

    zeros = np.zeros(start.size)
    x, _, _ = fmin_tnc(
        value_and_gradient,
        zeros,
        bounds=list(zip((lower - start) / unit, (upper - start) / unit, strict=True)),
        scale=np.ones(start.size),
        offset=zeros,
        pgtol=_TNC_GRADIENT,
        stepmx=_TNC_LONGEST_STEP,
        messages=0,
    )
    return np.clip(start + unit * x, lower, upper)


def _taylor_terms(
    likelihood: LikelihoodSlice, points: np.ndarray, free: list[int], unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """S as [point], its slope as [point, free], and its curvature as [point, free, free].

    The curvature is from differences of the slope, which are one-sided on a bound.
    """
    n = len(free)
    above, below = slice(1, 1 + n), slice(1 + n, None)
    stencil = points[None].repeat(1 + 2 * n, axis=0)  # the points, then moved up each free axis, then down each
    for k, i in enumerate(free):
        stencil[1 + k, :, i] = np.minimum(points[:, i] + _DIFFERENCE * unit[i], likelihood.upper[i])
        stencil[1 + n + k, :, i] = np.maximum(points[:, i] - _DIFFERENCE * unit[i], likelihood.lower[i])
    out = likelihood.evaluate(stencil.reshape(-1, points.shape[1]), True).reshape(1 + 2 * n, len(points), -1)
    slopes = out[:, :, 1:][:, :, free] / 2
    widths = (stencil[above] - stencil[below]).sum(axis=2, keepdims=True)
    curvature = ((slopes[above] - slopes[below]) / widths).swapaxes(0, 1)
    return out[0, :, 0], slopes[0], (curvature + curvature.swapaxes(1, 2)) / 2


def _newton_step(slope: np.ndarray, curvature: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Newton step as [point, free], and its decrement, for the parameters that `moves` marks at each point.

    The curvature's eigenvalues are taken by their size, so that a step leads downhill at a saddle too.
    """
    both_move = moves[:, None] & moves[:, :, None]
    eigenvalues, axes = np.linalg.eigh(np.where(both_move, curvature, np.eye(moves.shape[1])))
    slope_on_axes = np.einsum("pi,pik->pk", np.where(moves, slope, 0), axes)
    distance_on_axes = slope_on_axes / np.maximum(abs(eigenvalues), _LEAST_CURVATURE)
    step = np.where(moves, -np.einsum("pik,pk->pi", axes, distance_on_axes), 0)
    return step, np.sum(slope_on_axes * distance_on_axes, axis=1)


def _step_within(
    step: np.ndarray, slope: np.ndarray, curvature: np.ndarray, moves: np.ndarray, room: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """Fit a `_newton_step` into the `room` to the lower and upper bounds.

    Clipping one parameter alone would take the others out of a narrow valley, and uphill. So the step is found again
    without any parameter that it would push out from a bound, and is then shortened whole to the first bound it meets.
    """
    while True:
        ahead = np.where(step < 0, *room)
        is_blocked = (ahead == 0) & (step != 0)
        if not is_blocked.any():
            break
        moves = moves & ~is_blocked
        step, _ = _newton_step(slope, curvature, moves)
    fractions = np.divide(ahead * _ONTO_BOUND, step, out=np.ones(step.shape), where=abs(step) > abs(ahead))
    return step * fractions.min(axis=1, keepdims=True)


def descend(
    likelihood: LikelihoodSlice, points: np.ndarray, free: list[int], unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Minimise S from many points at once, by an active-set Newton method with backtracking.

    Args:
        likelihood: S.
        points: The starts, as [point, fitted parameter].
        free: The parameters that may move.
        unit: The `rough_error` of every fitted parameter.

    Returns:
        The minima as [point, fitted parameter], S there, and the curvature as [point, free, free].
    """
    lower, upper = likelihood.lower[free], likelihood.upper[free]
    free_unit = unit[free]
    for _ in range(_MOST_STEPS):
        value, slope, curvature = _taylor_terms(likelihood, points, free, unit)
        x = points[:, free]
        is_held = ((x <= lower) & (slope > 0)) | ((x >= upper) & (slope < 0))
        moves = ~is_held & np.isfinite(curvature).all(axis=(1, 2))[:, None]  # [point, free]
        in_units = slope * free_unit, curvature * free_unit * free_unit[:, None]
        step, decrement = _newton_step(*in_units, moves)
        if (decrement < _CONVERGED).all():
            return points, value, curvature

        if len(free) > 1:
            step = _step_within(step, *in_units, moves, ((lower - x) / free_unit, (upper - x) / free_unit))
        step *= free_unit
        for _ in range(_MOST_BACKTRACKS):
            trial = points.copy()
            trial[:, free] = np.minimum(np.maximum(x + step, lower), upper)
            if (decrement < _NEAR).all():
                break
            is_worse = (likelihood.evaluate(trial)[:, 0] > value + _ROUNDING) & (decrement >= _NEAR)
            if not is_worse.any():
                break
            step[is_worse] *= _BACKTRACK
        points = trial
    raise NumericalError(f"The fit of {', '.join(likelihood.names[i] for i in free)} did not converge.")


def _newton_on_a_line(likelihood: LikelihoodSlice, start: np.ndarray) -> Optimum | None:
    """Minimise over one parameter by Newton's method, which bisects wherever a step would leave its bracket.

    It works on plain numbers, and so is several times faster than `descend`. It returns None, to leave the work to
    that, if S is not convex on the way, ends higher than it began, or takes many steps.
    """
    x = float(start[0])
    lower, upper = float(likelihood.lower[0]), float(likelihood.upper[0])
    difference = _DIFFERENCE * float(rough_error(likelihood, start)[0])
    left, right = -math.inf, math.inf  # the minimum lies between these
    first_value = math.inf
    for steps in range(_MOST_STEPS_ON_A_LINE):
        low, high = max(x - difference, lower), min(x + difference, upper)
        here, below, above = likelihood.evaluate(np.array([[x], [low], [high]]), True).tolist()  # each is S and ∂S
        value = here[0]
        slope = here[1] / 2
        curvature = (above[1] - below[1]) / (2 * (high - low)) if high > low else math.nan
        if not (value < math.inf and 0 < curvature < math.inf):
            return None
        if steps == 0:
            first_value = value
        is_held = x == (lower if slope > 0 else upper)
        if is_held or slope * slope < _CONVERGED * curvature:
            return Optimum(np.array([x]), value, np.array([[curvature]])) if value < first_value + _NEAR else None
        if slope > 0:
            right = x
        else:
            left = x
        x = min(max(x - slope / curvature, lower), upper)
        if not left < x < right:
            x = (left + right) / 2
    return None


def find_peak(likelihood: LikelihoodSlice, near: np.ndarray | None = None) -> Optimum:
    """Find the best fit within the bounds. A point that is known to be `near` it saves the coarse grid and TNC."""
    start = _coarse_search(likelihood) if near is None else np.clip(near, likelihood.lower, likelihood.upper)
    if start.size == 1:
        optimum = _newton_on_a_line(likelihood, start)
        if optimum is not None:
            return optimum
    if near is None:
        start = _tnc(likelihood, start)
    every_parameter = list(range(start.size))
    points, values, curvatures = descend(likelihood, start[None], every_parameter, rough_error(likelihood, start))
    if not np.isfinite(values[0]):
        raise NumericalError(f"The likelihood of {', '.join(likelihood.names)} is not finite at its best fit.")
    return Optimum(points[0], float(values[0]), curvatures[0])
