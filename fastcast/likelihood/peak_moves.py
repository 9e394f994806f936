"""How far the peak of the likelihood moves if the mean residual is another."""

from collections.abc import Callable

import numpy as np

from ..observation.signal import Signal
from .intervals import Peak
from .peak import rough_error
from .surface import Surface

_DIFFERENCE = 1e-3  # in rough errors
_ONE_STEP, _SETTLED, _STEPS = 0.2, 0.01, 30  # the move that one step gets right and the last step, in sigmas


def _newton_step(curvature: np.ndarray, slope: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """The minimum of a quadratic within a box."""
    step = -np.linalg.solve(curvature, slope)
    if step.size == 1 or ((least <= step) & (step <= most)).all():
        return np.clip(step, least, most)
    from scipy.optimize import lsq_linear

    unit = curvature.diagonal() ** -0.5
    root = np.linalg.cholesky(curvature * np.outer(unit, unit))
    return unit * lsq_linear(root.T, -np.linalg.solve(root, unit * slope), (least / unit, most / unit), "bvls").x


def peak_moves(surface: Surface, peak: Peak, signal: Signal) -> np.ndarray:
    """For each mean after the first, as [mean, fitted parameter]. It is Fisher's method of scoring, from the peak."""
    target = peak.target
    lower, upper = signal.bounds[:, signal.fitted] if surface.prepared is None else surface.prepared
    unit = rough_error(target, peak.point)
    curvature = np.linalg.inv(peak.covariance)
    sigma = np.sqrt(peak.covariance.diagonal())

    def slopes(function: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> np.ndarray:
        """Half the derivatives of each column of a function, as [column, fitted parameter]."""
        moves = np.diag(_DIFFERENCE * unit)
        ends = np.clip([point + moves, point - moves], lower, upper)
        above, below = np.split(function(signal.with_fitted(ends.reshape(-1, point.size))), 2)
        return (above - below).T / (2 * (ends[0] - ends[1]).diagonal())

    def changes(points: np.ndarray) -> np.ndarray:
        values = surface.of_means(points)
        return values[:, 1:] - values[:, :1]

    def moved(mean: int, slope: np.ndarray) -> np.ndarray:
        point = peak.point
        for steps in range(_STEPS):
            stretch = unit / rough_error(target, point)
            step = _newton_step(curvature * np.outer(stretch, stretch), slope, lower - point, upper - point)
            point = point + step
            if (abs(step) < (_SETTLED if steps else _ONE_STEP) * sigma).all():
                break
            slope = slopes(lambda x: surface.evaluate(x, False) + changes(x), point)[mean]
            if not np.isfinite(slope).all():  # it has left the range in which a user's model is positive
                break
        return point - peak.point

    at_peak = target.evaluate(peak.point[None], True)[0, 1:] / 2 + slopes(changes, peak.point)
    return np.array([moved(mean, slope) for mean, slope in enumerate(at_peak)])
