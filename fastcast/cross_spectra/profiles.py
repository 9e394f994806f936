"""Intervals and upper limits, from S profiled over all the other parameters.

The *rise* is the profile less its minimum. It is found at a few *nodes* on each side of the peak. Its slope there is
that of S itself, since the other parameters are at their best, so cubic Hermite pieces join the nodes. Nodes are added
until the rise leaves no probability, and until each piece is nearly a parabola.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..likelihood.intervals import Posterior
from ..support.errors import NumericalError, listing
from .likelihood import BandPowerLikelihood
from .peak import Peak, find_peak
from .scoring import minimise

# All these are chosen values. The last five are differences in S.
_FIRST_DISTANCES = (1.5, 3.5, 6.0)  # in σ
_MOST_ROUNDS, _MOST_PEAKS = 80, 4
_POINTS_PER_PIECE, _REPORTED_POINTS = 128, 129
_TOLERANCE = 3e-3  # on the fit at a node. The quadratic takes it the rest of the way.
_TOLERANCE_AT_ZERO = 1e-4  # on the fit that gives a significance
_NEGLIGIBLE = 22.0  # exp(-11) is 2e-5
_CUBIC = 0.3  # the most by which a piece may depart from a parabola, where there is probability
_ANOTHER_PEAK = -0.05  # a rise below this shows that the peak was not the highest

# A cubic along a piece of unit width, from its value and slope at the start and then at the end.
_ALONG = np.arange(_POINTS_PER_PIECE) / _POINTS_PER_PIECE
_HERMITE = np.array([[2, -3, 0, 1], [1, -2, 1, 0], [-2, 3, 0, 0], [1, -1, 0, 0]]) @ np.vander(_ALONG, 4).T


def _leeway(rise: Any) -> Any:
    """A factor on the errors that are allowed, which grows as the probability falls."""
    return np.exp(np.clip(rise, 0, _NEGLIGIBLE) / 4)


class _HigherPeak(Exception):
    """Holds a point at which S is below that of the peak."""


class _Node(NamedTuple):
    distance: float  # from the peak
    rise: float
    slope: float  # of the rise, outwards
    point: np.ndarray


@dataclass(eq=False)
class _Side:
    """The profile of one parameter, on one side of the peak."""

    place: int  # of the parameter
    sign: int
    room: float  # the distance to its bound, or half its period
    nodes: list[_Node]
    failures: int = 0  # of the latest tries to go further, which began where the model is not positive
    tried: set[float] = field(default_factory=set)

    def wanted(self, peak: Peak) -> Iterator[tuple[float, np.ndarray]]:
        """The distances at which more nodes are needed, each with a start for its fit."""
        sigma, last = peak.sigma[self.place], self.nodes[-1]
        outwards = self.sign * peak.covariance[self.place] / sigma**2  # the way of the best fit, to first order
        if not self.tried:
            for distance in {min(each * sigma, self.room) for each in _FIRST_DISTANCES} - {0}:
                yield distance, last.point + distance * outwards
            return
        for inner, outer in pairwise(self.nodes):
            width = outer.distance - inner.distance
            cubic = outer.rise - inner.rise - width * (inner.slope + outer.slope) / 2  # 0 for a parabola
            middle = inner.distance + width / 2
            if abs(cubic) > _CUBIC * _leeway(inner.rise) and middle not in self.tried:
                yield middle, (inner.point + outer.point) / 2
        if last.rise < _NEGLIGIBLE and last.distance < self.room:
            if len(self.nodes) > 1:
                outwards = (last.point - self.nodes[-2].point) / (last.distance - self.nodes[-2].distance)
            stride = min(max(last.distance, sigma), self.room - last.distance) / 2**self.failures
            yield min(last.distance + stride, self.room), last.point + stride * outwards * (self.failures < 2)

    def add(self, distance: float, node: _Node | None) -> None:
        """Take the outcome of one try."""
        self.tried.add(distance)
        if distance > self.nodes[-1].distance:
            self.failures = self.failures + 1 if node is None else max(self.failures - 1, 0)
        if node is not None:
            self.nodes = sorted([*self.nodes, node], key=lambda each: each.distance)


def _fit_nodes(likelihood: BandPowerLikelihood, peak: Peak, tries: list[tuple[_Side, float, np.ndarray]]) -> None:
    """Fit the other parameters at each side and distance, from its start, and give the side its node."""
    parameters = likelihood.parameters
    free = parameters.arrays
    lowest = np.where(free.is_positive, np.maximum(free.lower, peak.point / 4), free.lower)
    starts = np.clip([start for _, _, start in tries], lowest, free.upper)
    is_held = np.tile(parameters.is_held, (len(tries), 1))
    for k, (side, distance, _) in enumerate(tries):
        starts[k, side.place] = peak.point[side.place] + side.sign * distance
        is_held[k, side.place] = True
    found = minimise(likelihood, starts, is_held, lambda value: _TOLERANCE * _leeway(value - peak.value))
    slopes = found.local.slope + np.einsum("pij,pj->pi", found.local.fisher, found.step)  # ½ ∂S after the last step
    rises = found.local.value + np.sum(found.step * (found.local.slope + slopes), axis=1) - peak.value
    for k, (side, distance, _) in enumerate(tries):
        node = _Node(distance, rises[k], 2 * side.sign * slopes[k, side.place], found.points[k])
        side.add(distance, node if found.has_converged[k] else None)
    lowest_node = np.argmin(rises)
    if rises[lowest_node] < _ANOTHER_PEAK - likelihood.rounding:
        raise _HigherPeak(found.points[lowest_node])


def _posterior(below: _Side, above: _Side, peak: Peak) -> Posterior:
    centre = peak.point[above.place]
    ordered = [(-1, node) for node in below.nodes[:0:-1]] + [(1, node) for node in above.nodes]
    knots, rises, slopes = np.transpose([(sign * x.distance, x.rise, sign * x.slope) for sign, x in ordered])
    widths = np.diff(knots)
    offsets = np.append(knots[:-1, None] + widths[:, None] * _ALONG, knots[-1])
    pieces = np.column_stack([rises[:-1], widths * slopes[:-1], rises[1:], widths * slopes[1:]])
    rise = np.maximum(np.append(pieces @ _HERMITE, rises[-1]), 0)
    rise[np.interp(offsets, knots, rises) > 2 * _NEGLIGIBLE] = 2 * _NEGLIGIBLE  # where a steep piece could dip

    likelihood = np.exp(-rise / 2)
    probability = np.append(0, np.cumsum(np.diff(offsets) * (likelihood[1:] + likelihood[:-1])))
    limit = np.interp(0.95 * probability[-1], probability, offsets)
    signed_root = np.maximum.accumulate(np.sign(offsets) * np.sqrt(rise))  # nearly linear in the parameter
    low, high = (centre + np.interp([-1, 1], signed_root, offsets)).tolist()
    shown = np.linspace(0, offsets.size - 1, _REPORTED_POINTS).round().astype(int)
    grid, curve = centre + offsets[shown], likelihood[shown]
    sigma = float(peak.sigma[above.place])
    return Posterior(float(centre), sigma, (low, high), float(centre + limit), grid, curve / curve.max())


def _posteriors(likelihood: BandPowerLikelihood, peak: Peak, names: tuple[str, ...]) -> dict[str, Posterior]:
    parameters = likelihood.parameters
    sides = {}
    for name in names:
        i = parameters.place[name]
        for sign, bound in ((-1, parameters.free[i].lower), (1, parameters.free[i].upper)):
            at_peak = _Node(0.0, 0.0, 2 * sign * peak.slope[i], peak.point)
            room = min(abs(bound - peak.point[i]), parameters.free[i].period / 2)
            sides[name, sign] = _Side(i, sign, room, [at_peak])
    for _ in range(_MOST_ROUNDS):
        tries = [(side, *each) for side in sides.values() for each in sorted(side.wanted(peak), key=lambda x: x[0])]
        if not tries:
            return {name: _posterior(sides[name, -1], sides[name, 1], peak) for name in names}
        _fit_nodes(likelihood, peak, tries)
    side = tries[0][0]
    name, last = parameters.free[side.place].name, side.nodes[-1].point[side.place]
    if side.sign < 0 and last < 0:
        raise NumericalError(
            f"The likelihood of {name} could not be followed below {last:.2g}, where the model is barely positive. "
            "Raise its lower bound to there."
        )
    raise NumericalError(
        f"The likelihood of {name} does not fall off, so it has no limit: too few modes constrain it. Raise f_sky or "
        "cosmology.lmax, or give it bounds."
    )


def significance(likelihood: BandPowerLikelihood, peak: Peak, name: str) -> float | None:
    """√[S(0) - S(best)] of a fitted parameter, with S minimised over the others.

    It is 0 unless the best fit is above 0, and None if the bounds exclude 0 or the fit there fails.
    """
    parameters = likelihood.parameters
    i = parameters.place[name]
    if peak.point[i] <= 0:
        return 0.0
    if parameters.free[i].lower > 0:
        return None
    start, is_held = peak.point.copy(), parameters.is_held.copy()
    start[i], is_held[i] = 0.0, True
    found = minimise(likelihood, start[None], is_held[None], lambda _: _TOLERANCE_AT_ZERO)
    return math.sqrt(max(found.local.value[0] - peak.value, 0)) if found.has_converged[0] else None


def profiled(likelihood: BandPowerLikelihood, peak: Peak, names: tuple[str, ...]) -> tuple[Peak, dict[str, Posterior]]:
    """The posterior of each of these fitted parameters, with a flat prior within its bounds, and the peak.

    That is another than the one given, if a profile has led to a higher.
    """
    for _ in range(_MOST_PEAKS):
        try:
            return peak, _posteriors(likelihood, peak, names)
        except _HigherPeak as higher:
            peak = find_peak(likelihood, higher.args[0])
    raise NumericalError(
        f"The likelihood of {listing(names)} has many peaks. Narrow the bounds, or fit fewer parameters."
    )
