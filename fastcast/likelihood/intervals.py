"""Errors, intervals and upper limits from the cosmological likelihood."""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..support.errors import NumericalError
from ..support.inverse_root import NotPositiveError, inverse_root
from .peak import descend, find_peak, rough_error
from .target import Target

NEGLIGIBLE = 40.0  # a rise in S beyond which no probability is left
_RUNGS = np.append(0.25 * 1.4 ** np.arange(3, 18), 100 * 4.0 ** np.arange(12))  # in sigmas
_BATCHES_ALONE = [slice(10), slice(10, None)]  # of rungs, for one parameter and for several
_BATCHES = [slice(7), *(slice(k, k + 2) for k in range(7, _RUNGS.size, 2))]
_INSIDE = 0.1  # rough errors from a bound, at which the search for a profile starts
_STEEPEST = 10.0  # curvature in rough errors that sets a quadrature's width. On a bound, an interpolant's can be wild.
_LIFTS = 2.0 ** np.arange(20)  # in rough errors
_NODES, _FINE, _STRETCH = 65, 1025, 32


@dataclass(frozen=True, eq=False)
class Posterior:
    """One fitted parameter. `grid` spans all its probability, with the marginal `likelihood` peaking at 1."""

    value: float
    sigma: float
    interval_68: tuple[float, float]
    upper_95: float
    grid: np.ndarray
    likelihood: np.ndarray


class _Series(NamedTuple):
    """Chebyshev nodes, a fine grid, and matrices from values at the first to values and integrals at the second."""

    nodes: np.ndarray
    fine: np.ndarray
    to_values: np.ndarray
    to_integrals: np.ndarray


@cache
def _series() -> _Series:
    nodes = -np.cos(np.pi * np.arange(_NODES) / (_NODES - 1))
    fine = np.linspace(-1, 1, _FINE)
    coefficients = np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1))
    integrals = chebyshev.chebvander(fine, _NODES) @ chebyshev.chebint(coefficients, lbnd=-1)
    return _Series(nodes, fine, chebyshev.chebvander(fine, _NODES - 1) @ coefficients, integrals)


class _Axis(NamedTuple):
    """A parameter's range, over which curves are Chebyshev series in u = asinh((value - centre)/σ)."""

    centre: float
    sigma: float
    low: float
    high: float

    def u(self, x: np.ndarray) -> np.ndarray:
        """From the series' own coordinate, which runs from -1 to 1."""
        first, last = (math.asinh((end - self.centre) / self.sigma) for end in (self.low, self.high))
        return (first + last) / 2 + (last - first) / 2 * x

    def values_at(self, u: np.ndarray) -> np.ndarray:
        """The parameter itself."""
        return np.minimum(np.maximum(self.centre + self.sigma * np.sinh(u), self.low), self.high)

    def upper_95(self, density: np.ndarray) -> float:
        """From the likelihood at the nodes. Only the stretch of the fine grid that holds the limit is integrated."""
        series = _series()
        weighted = density * np.cosh(self.u(series.nodes))
        coarse = series.to_integrals[::_STRETCH] @ weighted
        end = _STRETCH * int(np.argmax(coarse > 0.95 * coarse[-1]))
        own = slice(max(end - _STRETCH, 0), end + 1)
        x = np.interp(0.95 * coarse[-1], series.to_integrals[own] @ weighted, series.fine[own])
        return float(self.values_at(self.u(x)))


@cache
def _cube(dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """A quadrature rule on the unit cube."""
    if dimensions > 2:
        from scipy.stats import qmc

        return qmc.Sobol(dimensions, seed=0).random(2048), np.full(2048, 1 / 2048)
    x, w = np.polynomial.legendre.leggauss(32 if dimensions == 1 else 20)
    index = np.indices((x.size,) * dimensions).reshape(dimensions, -1).T
    return (x[index] + 1) / 2, np.prod(w[index] / 2, axis=1)


@dataclass(frozen=True, eq=False)
class Peak:
    """The best fit, S there, and the inverse of ½ ∂²S."""

    target: Target
    point: np.ndarray
    value: float
    covariance: np.ndarray

    @classmethod
    def of(cls, target: Target, exact: Target | None = None, near: np.ndarray | None = None) -> "Peak":
        """If `target` is an interpolant, `exact` settles a peak near a bound, where its curvature is poor."""
        point, value, curvature = find_peak(target, near)
        if exact is not None:
            margin = 3 * np.sqrt(abs(np.linalg.pinv(curvature).diagonal()))
            if (np.minimum(point - exact.lower, exact.upper - point) < margin).any():
                points, _, curvatures = descend(exact, point[None], list(range(point.size)), rough_error(exact, point))
                point = points[0]
                value = target.evaluate(points)[0, 0]
                curvature = curvatures[0]
        try:
            root = inverse_root(curvature)
            if (np.sum(root**2, axis=1) * curvature.diagonal() > 1e8).any():  # beyond the differences' accuracy
                raise NotPositiveError(np.arange(point.size))
        except NotPositiveError:
            raise NumericalError(
                f"The likelihood of {', '.join(target.names)} has no peak over these multipoles, so it gives no "
                "error. Widen the ℓ range or fit fewer parameters."
            ) from None
        return cls(target, point, value, root @ root.T)

    def estimate(self, name: str) -> tuple[float, float]:
        """A parameter's value and σ."""
        i = self.target.names.index(name)
        return float(self.point[i]), float(np.sqrt(self.covariance[i, i]))

    def profile(self, i: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The best points with parameter i held at each value, the rise in S, and the others' curvature."""
        points = self.point[None].repeat(values.size, axis=0)
        points[:, i] = values
        if self.point.size == 1:
            return points, self.target.evaluate(points)[:, 0] - self.value, None
        others = [j for j in range(self.point.size) if j != i]
        scale = rough_error(self.target, self.point)
        # On a bound, an interpolant's slope can point the wrong way, and hold a search that starts there.
        margin = np.minimum(_INSIDE * scale, (self.target.upper - self.target.lower) / 2)
        points[:, others] = np.clip(self.point, self.target.lower + margin, self.target.upper - margin)[others]
        for step in _LIFTS if (self.target.lower < 0).any() else ():  # until the trial covariance is positive
            if not (stuck := np.flatnonzero(np.isinf(self.target.evaluate(points)[:, 0]))).size:
                break
            own = stuck[:, None], others
            points[own] = np.minimum(points[own] + step * scale[others], self.target.upper[others])
        points, value, curvature = descend(self.target, points, others, scale)
        return points, value - self.value, curvature

    def support(self, i: int, rise: float = NEGLIGIBLE) -> list[float]:
        """Where the profile of parameter i has risen by `rise`, or its bounds."""
        ends = []
        sigma = np.sqrt(self.covariance[i, i])
        for sign, bound in ((-1, self.target.lower[i]), (1, self.target.upper[i])):
            steps = self.point[i] + sign * sigma * _RUNGS
            steps = np.maximum(steps, bound) if sign < 0 else np.minimum(steps, bound)
            inside = self.point[i]
            for span in _BATCHES_ALONE if self.point.size == 1 else _BATCHES:
                batch = steps[span]
                rises = self.profile(i, batch)[1]
                if (found := ((rises > rise) | (batch == bound)).nonzero()[0]).size:
                    k = found[0]
                    ends.append(self._edge(i, batch[k - 1] if k else inside, batch[k], rises[k], rise))
                    break
                inside = batch[-1]
            else:
                raise NumericalError(
                    f"The likelihood of {self.target.names[i]} does not fall off, so it has no upper limit: too "
                    "few modes constrain it. Raise f_sky or cosmology.lmax, or give it bounds."
                )
        return ends

    def _edge(self, i: int, inside: float, outside: float, found: float, rise: float) -> float:
        """Draw in an end at which S is undefined or too steep to interpolate."""
        for _ in range(50):
            if found < 20 * rise:
                break
            middle = (inside + outside) / 2
            if (there := self.profile(i, np.array([middle]))[1][0]) > rise:
                outside, found = middle, there
            else:
                inside = middle
        return float(outside if np.isfinite(found) else inside)

    def _marginal(self, i: int, points: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """∫ exp(-ΔS/2) over the other parameters, each mapped by a tangent about its conditional peak."""
        others = [j for j in range(self.point.size) if j != i]
        target = self.target
        cube, weights = _cube(len(others))
        unit = np.array([target.scale(point) for point in points])[:, others]
        unit = np.where((unit > 0) & (unit < np.inf), unit, rough_error(target, self.point)[others])
        sizes, axes = np.linalg.eigh(np.nan_to_num(curvature) * unit[:, None] * unit[:, :, None])
        spread = np.einsum("pik,pk,pjk->pij", axes, 1 / np.clip(abs(sizes), 1e-8, _STEEPEST), axes)
        root = 2 * np.linalg.cholesky(spread) * unit[:, :, None]
        samples = points[:, None].repeat(len(cube), axis=1)
        weight = np.tile(weights, (len(points), 1))
        for k, j in enumerate(others):
            width = root[:, k, k, None]
            low, high = (np.arctan((end[j] - samples[:, :, j]) / width) for end in (target.lower, target.upper))
            offset = np.tan(low + (high - low) * cube[:, k])
            weight = weight * (high - low) * width * (1 + offset**2)
            samples[:, :, others] += offset[:, :, None] * root[:, None, :, k]
        rise = target.evaluate(samples.reshape(-1, self.point.size))[:, 0].reshape(weight.shape) - self.value
        return np.sum(weight * np.exp(-rise / 2), axis=1)

    def _at_nodes(self, i: int) -> tuple[_Axis, np.ndarray, np.ndarray]:
        """The range of parameter i, and at its nodes the rise in the profile of S and the marginal likelihood."""
        centre = float(self.point[i])
        sigma = math.sqrt(self.covariance[i, i])
        low, high = self.support(i)
        axis = _Axis(centre, sigma, low, high)
        points, rise, curvature = self.profile(i, axis.values_at(axis.u(_series().nodes)))
        if not (rise.min() > -1e-3 and rise.max() < np.inf):
            raise NumericalError(
                f"The likelihood of {self.target.names[i]} has gaps or several peaks. Narrow its bounds."
            )
        return axis, rise, np.exp(-rise / 2) if curvature is None else self._marginal(i, points, curvature)

    def upper_95(self, i: int) -> float:
        """The limit alone."""
        axis, _, density = self._at_nodes(i)
        return axis.upper_95(density)

    def _end(self, i: int, outwards: np.ndarray, rise: np.ndarray) -> float:
        """Where the profile has risen by 1, given its `rise` at values that lead from the peak to the range's end."""
        from scipy.optimize import brentq

        def excess(value: float) -> float:
            return math.sqrt(max(self.profile(i, np.array([value]))[1][0], 0)) - 1

        values = np.append(self.point[i], outwards)
        if not (rise > 1).any():
            return float(values[-1])
        inside, outside = values[np.argmax(rise > 1) :][:2]
        if excess(inside) * excess(outside) > 0:  # one of them is the end, within rounding
            return float(min(inside, outside, key=lambda value: abs(excess(value))))
        return brentq(excess, inside, outside, xtol=1e-6 * abs(outside - inside))

    def posterior(self, i: int) -> Posterior:
        """The error, interval and limit of parameter i.

        σ is from ½ ∂²S, marginalised. The interval is where the profile of S rises by 1, and the limit holds 95% of
        the marginal exp(-S/2).
        """
        axis, rise, density = self._at_nodes(i)
        series = _series()
        u = axis.u(series.fine)
        if self.point.size == 1 and axis.low >= 0:
            signed = np.sign(u) * np.sqrt(np.maximum(series.to_values @ rise, 0))  # nearly linear in u
            below, above = axis.values_at(np.interp([-1, 1], np.maximum.accumulate(signed), u)).tolist()
            interval = axis.low if signed[0] > -1 else below, axis.high if signed[-1] < 1 else above
        else:  # a series follows poorly where another parameter meets its bound, or the covariance nears 0
            nodes = axis.values_at(axis.u(series.nodes))
            left, right = nodes < axis.centre, nodes > axis.centre
            interval = self._end(i, nodes[left][::-1], rise[left][::-1]), self._end(i, nodes[right], rise[right])
        likelihood = np.maximum(series.to_values[::8] @ density, 0)
        grid = axis.centre + axis.sigma * np.sinh(u[::8])
        return Posterior(axis.centre, axis.sigma, interval, axis.upper_95(density), grid, likelihood / likelihood.max())
