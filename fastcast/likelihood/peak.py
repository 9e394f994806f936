"""Find the peak of the cosmological likelihood: a coarse grid, then TNC, then Newton steps.

For one parameter the Newton steps usually suffice.
"""

import math

import numpy as np

from ..support.errors import NumericalError
from .target import Target

_LADDER = np.concatenate([-(3.0 ** np.arange(8, -1, -1)), [0], 3.0 ** np.arange(22)])  # in rough errors
_LINE_STEPS = 12
_DIFFERENCE = 1e-5  # step for the curvature, in rough errors


def rough_error(target: Target, point: np.ndarray) -> np.ndarray:
    """Each parameter's error if the others were known. It is the unit of every step."""
    scale = target.scale(point)
    if not (good := np.isfinite(scale) & (scale > 0)).all():
        blind = ", ".join(np.array(target.names)[~good])
        raise NumericalError(f"The B-mode spectrum does not depend on {blind} over the multipoles used.")
    return scale


def _coarse(target: Target) -> np.ndarray:
    """The best point on a ladder along each axis in turn."""
    point = target.start
    scale = rough_error(target, target.start)
    for i in list(range(point.size)) * min(point.size, 2):
        axis = np.minimum(np.maximum(point[i] + scale[i] * _LADDER, target.lower[i]), target.upper[i])
        axis = axis[np.append(True, axis[1:] > axis[:-1])]
        points = point[None].repeat(axis.size, axis=0)
        points[:, i] = axis
        point = points[np.argmin(target.evaluate(points)[:, 0])]
    return point


def _tnc(target: Target, start: np.ndarray) -> np.ndarray:
    """A point near the minimum."""
    from scipy.optimize import fmin_tnc

    scale = rough_error(target, start)

    def function(x: np.ndarray) -> tuple[float, np.ndarray]:
        out = target.evaluate(np.minimum(np.maximum(start + scale * x, target.lower), target.upper)[None], True)[0]
        return (out[0], out[1:] * scale) if out[0] < np.inf else (1e30, x)

    bounds = list(zip((target.lower - start) / scale, (target.upper - start) / scale, strict=True))
    unit = np.ones(start.size)
    zero = np.zeros(start.size)
    x = fmin_tnc(function, zero, bounds=bounds, scale=unit, offset=zero, pgtol=0.1, stepmx=1e3, messages=0)[0]
    return np.clip(start + scale * x, target.lower, target.upper)


def _expansion(
    target: Target, points: np.ndarray, free: list[int], scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """S, ½∂S and ½∂²S in the free parameters. Differences of the gradient never cross a bound."""
    count = len(points)
    n = len(free)
    stencil = points[None].repeat(1 + 2 * n, axis=0)
    for k, i in enumerate(free):
        stencil[1 + k, :, i] = np.minimum(points[:, i] + _DIFFERENCE * scale[i], target.upper[i])
        stencil[1 + n + k, :, i] = np.maximum(points[:, i] - _DIFFERENCE * scale[i], target.lower[i])
    out = target.evaluate(stencil.reshape(-1, points.shape[1]), True).reshape(1 + 2 * n, count, -1)
    slopes = out[:, :, 1:][:, :, free] / 2
    widths = (stencil[1 : 1 + n] - stencil[1 + n :]).sum(axis=2, keepdims=True)
    curvature = ((slopes[1 : 1 + n] - slopes[1 + n :]) / widths).swapaxes(0, 1)
    return out[0, :, 0], slopes[0], (curvature + curvature.swapaxes(1, 2)) / 2


def descend(
    target: Target, points: np.ndarray, free: list[int], scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Minimise S over the free parameters from every point at once. Returns points, S and ½∂²S."""
    lower, upper, unit = target.lower[free], target.upper[free], scale[free]
    for _ in range(200):
        value, gradient, curvature = _expansion(target, points, free, scale)
        x = points[:, free]
        moving = ~(((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0)))
        moving &= np.isfinite(curvature).all(axis=(1, 2))[:, None]
        both = moving[:, None] & moving[:, :, None]
        sizes, axes = np.linalg.eigh(np.where(both, curvature * unit * unit[:, None], np.eye(len(free))))
        along = np.einsum("pi,pik->pk", np.where(moving, gradient * unit, 0), axes)
        length = along / np.maximum(abs(sizes), 1e-14)
        distance = np.sum(along * length, axis=1)
        if (distance < 1e-12).all():
            return points, value, curvature
        step = np.where(moving, -unit * np.einsum("pik,pk->pi", axes, length), 0)
        for _ in range(60):
            trial = points.copy()
            trial[:, free] = np.minimum(np.maximum(x + step, lower), upper)
            if (distance < 1e-4).all():  # differences of S would be rounding
                break
            if not (worse := (target.evaluate(trial)[:, 0] > value + 1e-7) & (distance >= 1e-4)).any():
                break
            step[worse] *= 0.3
        points = trial
    raise NumericalError(f"The fit of {', '.join(target.names[i] for i in free)} did not converge.")


def _on_a_line(target: Target, start: np.ndarray) -> tuple[np.ndarray, float, np.ndarray] | None:
    """As `descend` for one parameter, in plain numbers, which is several times faster. None if it needs more care.

    A Newton step that would pass a point already known to lie beyond the minimum goes half way there instead.
    """
    x, lower, upper = float(start[0]), float(target.lower[0]), float(target.upper[0])
    difference = _DIFFERENCE * float(rough_error(target, start)[0])
    left, right, highest = -math.inf, math.inf, math.inf
    for _ in range(_LINE_STEPS):
        low, high = max(x - difference, lower), min(x + difference, upper)
        (value, slope), (_, below), (_, above) = target.evaluate(np.array([[x], [low], [high]]), True).tolist()
        curvature = (above - below) / (2 * (high - low)) if high > low else math.nan
        if not (value < math.inf and 0 < curvature < math.inf):
            return None
        highest = value + 1e-4 if highest == math.inf else highest
        if x == (lower if slope > 0 else upper) or slope * slope < 4e-12 * curvature:
            return (np.array([x]), value, np.array([[curvature]])) if value < highest else None
        left, right = (left, x) if slope > 0 else (x, right)
        x = min(max(x - slope / (2 * curvature), lower), upper)
        x = x if left < x < right else (left + right) / 2
    return None


def find_peak(target: Target, near: np.ndarray | None = None) -> tuple[np.ndarray, float, np.ndarray]:
    """The best fit, S there, and ½∂²S. A point that is known to be `near` it saves the search."""
    start = _coarse(target) if near is None else np.clip(near, target.lower, target.upper)
    if start.size == 1 and (found := _on_a_line(target, start)):
        return found
    near = _tnc(target, start) if near is None else start
    points, value, curvature = descend(target, near[None], list(range(near.size)), rough_error(target, near))
    if not np.isfinite(value[0]):
        raise NumericalError(f"The likelihood of {', '.join(target.names)} is not finite at its best fit.")
    return points[0], float(value[0]), curvature[0]
