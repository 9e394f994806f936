"""How far the best fit moves if the mean residual is another, as it is when the spectral parameters are shifted."""

from collections.abc import Callable

import numpy as np

from ..observation.signal import Signal
from .function import AveragedLikelihood
from .intervals import Peak
from .peak import rough_error

# All these are chosen values.
_DIFFERENCE = 1e-3  # step for the slopes, in rough errors
_SMALL_MOVE = 0.2  # in σ: a first step this small is taken as the whole move
_SETTLED = 0.01  # in σ: a later step this small is the last
_MOST_STEPS = 30


def _newton_step(curvature: np.ndarray, slope: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """The step x that minimises slopeᵗ x + ½ xᵗ curvature x, with `least` ≤ x ≤ `most`."""
    step = -np.linalg.solve(curvature, slope)
    if step.size == 1 or ((least <= step) & (step <= most)).all():
        return np.clip(step, least, most)
    from scipy.optimize import lsq_linear

    # With curvature = L Lᵗ it is the bounded least squares of Lᵗ x + L⁻¹ slope, here scaled to a unit diagonal.
    unit = curvature.diagonal() ** -0.5
    root = np.linalg.cholesky(curvature * np.outer(unit, unit))
    right_side = -np.linalg.solve(root, unit * slope)
    return unit * lsq_linear(root.T, right_side, (least / unit, most / unit), "bvls").x


def peak_moves(likelihood: AveragedLikelihood, peak: Peak, signal: Signal) -> np.ndarray:
    """The change in the best fit for each of `Residuals.means` after the first, as [mean, fitted parameter].

    It is Fisher's method of scoring. The curvature is that at the `peak`, rescaled as the Fisher errors change.
    """
    lower, upper = signal.bounds[:, signal.fitted] if likelihood.valid_range is None else likelihood.valid_range
    error_at_peak = rough_error(peak.likelihood, peak.point)
    curvature_at_peak = np.linalg.inv(peak.covariance)
    sigma = np.sqrt(peak.covariance.diagonal())

    def changes_in_s(points: np.ndarray) -> np.ndarray:
        """What each other mean adds to S, as [point, mean]."""
        values = likelihood.of_means(points)
        return values[:, 1:] - values[:, :1]

    def changed_s(points: np.ndarray) -> np.ndarray:
        return likelihood.evaluate(points, False) + changes_in_s(points)

    def slopes(function: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> np.ndarray:
        """Half the gradient of one of those functions, by differences, as [mean, fitted parameter]."""
        steps = np.diag(_DIFFERENCE * error_at_peak)
        ends = np.clip([point + steps, point - steps], lower, upper)
        above, below = np.split(function(signal.with_fitted(ends.reshape(-1, point.size))), 2)
        widths = (ends[0] - ends[1]).diagonal()
        return (above - below).T / (2 * widths)

    def move(mean: int, slope: np.ndarray) -> np.ndarray:
        """Follow one mean's S to its minimum, given its slope at the peak."""
        point = peak.point
        last_step = _SMALL_MOVE * sigma
        for _ in range(_MOST_STEPS):
            sharpening = error_at_peak / rough_error(peak.likelihood, point)
            curvature = curvature_at_peak * np.outer(sharpening, sharpening)
            step = _newton_step(curvature, slope, lower - point, upper - point)
            point = point + step
            if (abs(step) < last_step).all():
                break
            last_step = _SETTLED * sigma
            slope = slopes(changed_s, point)[mean]
            if not np.isfinite(slope).all():  # it has left the range in which a user's model is positive
                break
        return point - peak.point

    own_slope = peak.likelihood.evaluate(peak.point[None], True)[0, 1:] / 2  # which is 0 except on a bound
    slopes_at_peak = own_slope + slopes(changes_in_s, peak.point)
    return np.array([move(mean, slope) for mean, slope in enumerate(slopes_at_peak)])
