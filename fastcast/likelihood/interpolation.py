"""Chebyshev interpolation of the costly terms of S, which are smooth in the cosmological parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev

from fastcast_kernels import threads

from ..support import progress
from ..support.errors import NumericalError
from .function import LikelihoodSlice
from .intervals import NEGLIGIBLE, Peak
from .peak import find_peak, rough_error

# All these are chosen values.
GUESSED_RISE = 1.5 * NEGLIGIBLE  # the rise in S out to which a range runs, if it comes from a guess at the likelihood
_FIRST_NODES, _MOST_NODES = 5, 129  # along an axis. Both are 2ᵏ + 1, so that each set of nodes holds the last.
_DISTANT_KNEE = 10  # in widths of the range, which makes a coordinate nearly linear
_MARGIN = 0.25  # of the support's width, added on each side before the interpolant is refined
_MOST_RANGES = 20  # that are tried
_POINTS_AT_ONCE = 8  # between reports of progress


class _Coordinates:
    """A map from a range of each fitted parameter to x in [-1, 1], which is linear in ln(1 + (value - origin)/knee).

    S varies as ln C does, and C is linear in an amplitude. So the origin is a parameter's lower bound, and the knee
    is its error there. Without a bound, or if that error exceeds the range, the map is nearly linear.
    """

    def __init__(self, likelihood: LikelihoodSlice, low: np.ndarray, high: np.ndarray) -> None:
        self.low, self.high = low, high
        is_bounded = np.isfinite(likelihood.lower)
        self._origin = np.where(is_bounded, likelihood.lower, (low + high) / 2)
        with np.errstate(all="ignore"):
            error = likelihood.fisher_error(np.where(is_bounded, likelihood.lower, likelihood.start))
        is_logarithmic = is_bounded & (error > 0) & (error < high - low)
        self._knee = np.where(is_logarithmic, error, _DISTANT_KNEE * (high - low))
        self._log_low = self._logarithm(low)
        self._half_width = (self._logarithm(high) - self._log_low) / 2

    def _logarithm(self, points: np.ndarray) -> np.ndarray:
        return np.log1p((points - self._origin) / self._knee)

    def points(self, x: np.ndarray) -> np.ndarray:
        """The parameters at `x[point, axis]`."""
        logarithm = self._log_low + self._half_width * (x + 1)
        return np.clip(self._origin + self._knee * np.expm1(logarithm), self.low, self.high)

    def x_and_slope(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x at `points[point, parameter]`, and its derivative in its own parameter."""
        x = (self._logarithm(points) - self._log_low) / self._half_width - 1
        return x, 1 / (self._half_width * (points - self._origin + self._knee))


def _coefficients(
    function: Callable[[np.ndarray], np.ndarray], coordinates: _Coordinates, tolerance: float
) -> np.ndarray:
    """The Chebyshev coefficients of a function, with an axis for each parameter, from Chebyshev-Lobatto nodes.

    The nodes are doubled along each axis whose last two coefficients exceed `tolerance`.
    """
    known: dict[tuple[float, ...], float] = {}
    dimensions = coordinates.low.size
    sizes = np.full(dimensions, _FIRST_NODES)
    while sizes.max() <= _MOST_NODES:
        # Rounding makes a node the same key in every set.
        axes = [np.round(-np.cos(np.pi * np.arange(size) / (size - 1)), 15) for size in sizes]
        nodes = [tuple(x) for x in np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, dimensions)]
        new = [x for x in nodes if x not in known]
        known |= zip(new, function(coordinates.points(np.array(new))), strict=True)
        series = np.array([known[x] for x in nodes]).reshape(sizes)
        if not np.isfinite(series).all():
            raise NumericalError(
                "The covariance of the observed pixels is not positive throughout the likelihood's range. Raise any "
                "lower bounds in cosmology.bounds that are below 0."
            )
        for axis in axes:  # each pass turns the first axis from values to coefficients, and puts it last
            to_coefficients = np.linalg.inv(chebyshev.chebvander(axis, axis.size - 1))
            series = np.tensordot(series, to_coefficients, (0, 1))
        is_rough = np.array([abs(series.take([-2, -1], axis=i)).max() > tolerance for i in range(dimensions)])
        if not is_rough.any():
            return series
        sizes[is_rough] = 2 * sizes[is_rough] - 1
    raise NumericalError('The exact likelihood is too rough to interpolate. Use likelihood = "diagonal".')


def _series_at(coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Sum a Chebyshev series in several variables at `x[point, axis]`."""
    first, *others = (chebyshev.chebvander(x[:, i], size - 1) for i, size in enumerate(coefficients.shape))
    values = np.tensordot(first, coefficients, 1)
    for polynomials in others:
        values = np.einsum("pi...,pi->p...", values, polynomials)
    return values


@dataclass(frozen=True, eq=False)
class Interpolant:
    """A Chebyshev series over a range of the fitted parameters."""

    coefficients: np.ndarray
    coordinates: _Coordinates

    @classmethod
    def through(
        cls,
        function: Callable[[np.ndarray], np.ndarray],
        similar: LikelihoodSlice,
        low: np.ndarray,
        high: np.ndarray,
        tolerance: float,
    ) -> "Interpolant":
        """Interpolate a function of `points[point, fitted parameter]` that varies on the scales of `similar`."""
        coordinates = _Coordinates(similar, low, high)
        return cls(_coefficients(function, coordinates, tolerance), coordinates)

    def added_to(self, cheap: LikelihoodSlice) -> LikelihoodSlice:
        """`cheap` plus this series, with the series' range as its bounds."""
        series, coordinates = self.coefficients, self.coordinates
        derivatives = [chebyshev.chebder(series, axis=i) for i in range(series.ndim)]

        def evaluate(points: np.ndarray, gradient: bool = False) -> np.ndarray:
            out = cheap.evaluate(points, gradient)
            x, x_slope = coordinates.x_and_slope(points)
            out[:, 0] += _series_at(series, x)
            if gradient:
                for i, derivative in enumerate(derivatives):
                    out[:, 1 + i] += _series_at(derivative, x) * x_slope[:, i]
            return out

        start = np.clip(cheap.start, coordinates.low, coordinates.high)
        return replace(cheap, evaluate=evaluate, start=start, lower=coordinates.low, upper=coordinates.high)


def support_of(likelihood: LikelihoodSlice, rise: float) -> np.ndarray:
    """Where each parameter's profile of S has risen by `rise`, as [low or high, fitted parameter].

    The search steps in Fisher errors, since a rough interpolant may have the wrong curvature.
    """
    point, value, _ = find_peak(likelihood)
    peak = Peak(likelihood, point, value, np.diag(rough_error(likelihood, point) ** 2))
    return np.array([peak.support(i, rise) for i in range(point.size)]).T


def interpolated(
    cheap: LikelihoodSlice, costly: LikelihoodSlice, first_guess: LikelihoodSlice, tolerance: float
) -> LikelihoodSlice:
    """`cheap` plus an interpolant of `costly`, to a `tolerance` in S, over a range that holds all the probability.

    The range starts as that of `first_guess`. With the fewest nodes, it is widened until no probability reaches its
    ends. It is then trimmed to the probability, and the nodes are refined.
    """
    low, high = support_of(first_guess, GUESSED_RISE)
    low = np.where(cheap.lower >= 0, cheap.lower, np.maximum(low, cheap.lower))
    with progress.track("Factorising the likelihood", None) as advance:

        def costly_values(points: np.ndarray) -> np.ndarray:
            values = []
            for batch in threads.spans(len(points), _POINTS_AT_ONCE):
                values += list(costly.evaluate(points[batch])[:, 0])
                advance(batch.stop - batch.start)
            return np.array(values)

        is_refining = False
        for _ in range(_MOST_RANGES):
            series = Interpolant.through(costly_values, cheap, low, high, tolerance if is_refining else np.inf)
            likelihood = series.added_to(cheap)
            try:
                first, last = support_of(likelihood, NEGLIGIBLE)
            except NumericalError:  # the peak is outside the range, or the rough series hides it
                first, last = low, high
            is_cut_below = (first <= low) & (low > cheap.lower)
            is_cut_above = (last >= high) & (high < cheap.upper)
            if is_cut_below.any() or is_cut_above.any():
                width = np.maximum(high - low, rough_error(cheap, high))
                low = np.maximum(np.where(is_cut_below, low - width, low), cheap.lower)
                high = np.minimum(np.where(is_cut_above, high + width, high), cheap.upper)
            elif is_refining:
                return replace(likelihood, tolerance=tolerance)
            else:
                is_refining = True
                margin = _MARGIN * (last - first)
                low = np.maximum(first - margin, cheap.lower)
                high = np.minimum(last + margin, cheap.upper)
    raise NumericalError(f"No peak was found in the likelihood of {', '.join(cheap.names)}.")
