"""Stand in for a costly likelihood by interpolating its smooth terms in K from a few factorisations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.polynomial import chebyshev

from fastcast_kernels import threads

from ..support import progress
from ..support.errors import NumericalError
from .intervals import NEGLIGIBLE, Peak
from .peak import find_peak, rough_error
from .target import Target

_MOST_NODES = 129


class _Box:
    """Chebyshev coordinates, logarithmic from a lower bound, as C_ℓ is linear in an amplitude."""

    def __init__(self, target: Target, low: np.ndarray, high: np.ndarray) -> None:
        self.low, self.high = low, high
        self.anchor = np.where(np.isfinite(target.lower), target.lower, (low + high) / 2)
        floor = np.where(np.isfinite(target.lower), target.lower, target.start)
        with np.errstate(all="ignore"):
            knee = target.scale(floor)
        self.knee = np.where(np.isfinite(target.lower) & (knee > 0) & (knee < high - low), knee, 10 * (high - low))
        self.first = self._warp(low)
        last = self._warp(high)
        self.half = (last - self.first) / 2

    def _warp(self, points: np.ndarray) -> np.ndarray:
        """Logarithmic beyond the knee."""
        return np.log1p((points - self.anchor) / self.knee)

    def points(self, x: np.ndarray) -> np.ndarray:
        """The parameters at coordinates x, from -1 to 1."""
        return np.clip(self.anchor + self.knee * np.expm1(self.first + self.half * (x + 1)), self.low, self.high)

    def coordinates(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x, and its derivative in each parameter."""
        return (self._warp(points) - self.first) / self.half - 1, 1 / (self.half * (points - self.anchor + self.knee))


def _coefficients(function: Callable[[np.ndarray], np.ndarray], box: _Box, tolerance: float) -> np.ndarray:
    """Interpolate on nested nodes, doubling them along each axis whose last coefficients exceed `tolerance`."""
    known: dict[tuple[float, ...], float] = {}
    sizes = np.full(box.low.size, 5)
    while sizes.max() <= _MOST_NODES:
        axes = [np.round(-np.cos(np.pi * np.arange(size) / (size - 1)), 15) for size in sizes]
        nodes = [tuple(x) for x in np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, sizes.size)]
        new = [x for x in nodes if x not in known]
        known |= zip(new, function(box.points(np.array(new))), strict=True)
        series = np.array([known[x] for x in nodes]).reshape(sizes)
        for axis in axes:
            series = np.tensordot(series, np.linalg.inv(chebyshev.chebvander(axis, axis.size - 1)), (0, 1))
        rough = np.array([abs(series.take([-2, -1], axis=i)).max() > tolerance for i in range(sizes.size)])
        if not rough.any():
            return series
        sizes[rough] = 2 * sizes[rough] - 1
    raise NumericalError('The exact likelihood is too rough to interpolate. Use likelihood = "diagonal".')


@dataclass(frozen=True, eq=False)
class Series:
    """A Chebyshev series within a box of the fitted parameters."""

    coefficients: np.ndarray
    box: _Box

    @classmethod
    def through(
        cls, function: Callable[[np.ndarray], np.ndarray], like: Target, low: np.ndarray, high: np.ndarray, error: float
    ) -> "Series":
        """For a function that varies on the scales of the target `like`."""
        box = _Box(like, low, high)
        return cls(_coefficients(function, box, error), box)

    def added_to(self, cheap: Target) -> Target:
        """The sum, within the box."""
        series, box = self.coefficients, self.box
        slopes = [chebyshev.chebder(series, axis=i) for i in range(series.ndim)]

        def evaluate(points: np.ndarray, gradient: bool = False) -> np.ndarray:
            out = cheap.evaluate(points, gradient)
            x, stretch = box.coordinates(points)
            out[:, 0] += _total(series, x)
            for i, terms in enumerate(slopes if gradient else ()):
                out[:, 1 + i] += _total(terms, x) * stretch[:, i]
            return out

        start = np.clip(cheap.start, box.low, box.high)
        return replace(cheap, evaluate=evaluate, start=start, lower=box.low, upper=box.high)


def _total(terms: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A Chebyshev series at `x[point, axis]`."""
    powers = [chebyshev.chebvander(x[:, i], size - 1) for i, size in enumerate(terms.shape)]
    return reduce(lambda a, b: np.einsum("pi...,pi->p...", a, b), powers[1:], np.tensordot(powers[0], terms, 1))


def support_of(target: Target, rise: float) -> np.ndarray:
    """Each parameter's range. It needs no curvature, which a rough interpolant may get wrong."""
    point, value, _ = find_peak(target)
    peak = Peak(target, point, value, np.diag(rough_error(target, point) ** 2))
    return np.array([peak.support(i, rise) for i in range(point.size)]).T


def interpolated(cheap: Target, costly: Target, first_guess: Target, tolerance: float) -> Target:
    """`cheap` plus `costly`, within a box that holds all the probability. `first_guess` gives the first box."""
    low, high = support_of(first_guess, 1.5 * NEGLIGIBLE)
    low = np.where(cheap.lower >= 0, cheap.lower, np.maximum(low, cheap.lower))
    with progress.track("Factorising the likelihood", None) as advance:

        def function(points: np.ndarray) -> np.ndarray:
            values = []
            for span in threads.spans(len(points), 8):
                values += list(costly.evaluate(points[span])[:, 0])
                advance(span.stop - span.start)
            return np.array(values)

        refine = False
        for _ in range(20):
            target = Series.through(function, cheap, low, high, tolerance if refine else np.inf).added_to(cheap)
            try:
                first, last = support_of(target, NEGLIGIBLE)
            except NumericalError:  # the peak is outside the box, or the rough series hides it
                first, last = low, high
            short_below = (first <= low) & (low > cheap.lower)
            short_above = (last >= high) & (high < cheap.upper)
            if short_below.any() or short_above.any():
                width = np.maximum(high - low, rough_error(cheap, high))
                low = np.maximum(low - short_below * width, cheap.lower)
                high = np.minimum(high + short_above * width, cheap.upper)
            elif refine:
                return target
            else:
                margin = 0.25 * (last - first)
                refine = True
                low = np.maximum(first - margin, cheap.lower)
                high = np.minimum(last + margin, cheap.upper)
    raise NumericalError(f"No peak was found in the likelihood of {', '.join(cheap.names)}.")
