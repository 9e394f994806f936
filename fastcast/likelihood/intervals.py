"""Errors, intervals and upper limits from the likelihood of the cosmological parameters.

The *rise* is S less its minimum. A parameter's *profile* is the least rise at each of its values, over the other fitted
parameters. Its *marginal* is the integral of exp(-rise/2) over those.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..support.errors import NumericalError
from ..support.inverse_root import NotPositiveError, inverse_root
from .function import LikelihoodSlice
from .peak import descend, find_peak, rough_error

# All the constants of this module are chosen values.
NEGLIGIBLE = 40.0  # a rise beyond which no probability is left: exp(-20) is 2e-9

# The peak.
_NEAR_A_BOUND = 3  # in σ
_MOST_INFLATION = 1e8  # of a variance by marginalising, beyond which the differences that give it are not accurate

# The search for the ends of a parameter's range, at these distances from the peak in σ: 0.7 to 76, then 100 to 4e8.
_DISTANCES = np.append(0.25 * 1.4 ** np.arange(3, 18), 100 * 4.0 ** np.arange(12))
_BATCHES_FOR_ONE = [slice(10), slice(10, None)]  # of distances that are tried at once, for one fitted parameter
_BATCHES_FOR_SEVERAL = [slice(7), *(slice(k, k + 2) for k in range(7, _DISTANCES.size, 2))]  # each needs a fit
_MOST_OVERSHOOT = 20  # times the rise that was sought, beyond which an end is too steep to interpolate
_MOST_BISECTIONS = 50

# Profiles and marginals. Distances and curvatures are in units of `rough_error`.
_INSIDE = 0.1  # the least distance from a bound at which the search for a profile starts
_LIFTS = 2.0 ** np.arange(20)  # steps by which that start is raised, until S is defined there
_BELOW_THE_PEAK = -1e-3  # a rise that shows another, higher peak
_FLATTEST, _STEEPEST = 1e-8, 10.0  # curvatures that may set a quadrature's width. On a bound, an interpolant's is wild.
_QUADRATURE_WIDTH = 2  # in conditional σ
_GAUSS_NODES = {1: 32, 2: 20}  # along each axis, by the count of parameters that are integrated over
_SOBOL_POINTS = 2048  # for more of them

# Curves along one parameter.
_NODES = 65  # at which they are evaluated
_FINE_POINTS = 1025  # to which they are interpolated
_COARSE_STRIDE = 32  # through those, in the first search for a limit
_REPORTED_STRIDE = 8  # through those, for the grid of a result
_ROOT_TOLERANCE = 1e-6  # on the end of an interval, as a fraction of its bracket


@dataclass(frozen=True, eq=False)
class Posterior:
    """What the likelihood says of one fitted parameter, with a flat prior within the bounds."""

    value: float  # the best fit
    sigma: float  # from ½ ∂²S there, marginalised over the other parameters
    interval_68: tuple[float, float]  # where the profile has risen by 1, or else the bounds
    upper_95: float  # below which lies 95% of the marginal
    grid: np.ndarray  # values that span all the probability
    likelihood: np.ndarray  # the marginal at each of those, with a peak of 1


class _ChebyshevRule(NamedTuple):
    """Interpolation and integration over -1 ≤ x ≤ 1, from a function's values at Chebyshev-Lobatto nodes."""

    nodes: np.ndarray
    fine: np.ndarray  # an even grid
    to_values: np.ndarray  # [fine point, node]: gives the function there
    to_integrals: np.ndarray  # [fine point, node]: gives its integral from -1 to there


@cache
def _chebyshev_rule() -> _ChebyshevRule:
    nodes = -np.cos(np.pi * np.arange(_NODES) / (_NODES - 1))
    fine = np.linspace(-1, 1, _FINE_POINTS)
    to_coefficients = np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1))
    to_values = chebyshev.chebvander(fine, _NODES - 1) @ to_coefficients
    to_integrals = chebyshev.chebvander(fine, _NODES) @ chebyshev.chebint(to_coefficients, lbnd=-1)
    return _ChebyshevRule(nodes, fine, to_values, to_integrals)


class _Axis(NamedTuple):
    """One parameter's range. Curves over it are Chebyshev series in u = asinh((value - centre)/σ).

    Their nodes then resolve both the peak and a tail that is many σ long.
    """

    centre: float
    sigma: float
    low: float
    high: float

    def u_at(self, x: np.ndarray) -> np.ndarray:
        """u at the series' own coordinate, which runs from -1 to 1 over the range."""
        first, last = (math.asinh((end - self.centre) / self.sigma) for end in (self.low, self.high))
        return (first + last) / 2 + (last - first) / 2 * x

    def values_at(self, u: np.ndarray) -> np.ndarray:
        """The parameter at u, kept from rounding out of its range."""
        return np.minimum(np.maximum(self.centre + self.sigma * np.sinh(u), self.low), self.high)

    def nodes(self) -> np.ndarray:
        """The parameter at the Chebyshev nodes."""
        return self.values_at(self.u_at(_chebyshev_rule().nodes))

    def upper_95(self, marginal: np.ndarray) -> float:
        """The value below which lies 95% of a marginal, which is given at the nodes."""
        rule = _chebyshev_rule()
        integrand = marginal * np.cosh(self.u_at(rule.nodes))  # d value/dx ∝ cosh u
        # For speed, find the stretch of the fine grid that holds the limit, and integrate finely only there.
        coarse_integrals = rule.to_integrals[::_COARSE_STRIDE] @ integrand
        wanted = 0.95 * coarse_integrals[-1]
        end = _COARSE_STRIDE * int(np.argmax(coarse_integrals > wanted))
        stretch = slice(max(end - _COARSE_STRIDE, 0), end + 1)
        x = np.interp(wanted, rule.to_integrals[stretch] @ integrand, rule.fine[stretch])
        return float(self.values_at(self.u_at(x)))

    def interval_68(self, profile: np.ndarray) -> tuple[float, float]:
        """Where a smooth profile, which is given at the nodes, has risen by 1; or else the ends of the range."""
        rule = _chebyshev_rule()
        u = self.u_at(rule.fine)
        signed_root = np.sign(u) * np.sqrt(np.maximum(rule.to_values @ profile, 0))  # nearly linear in u
        below, above = self.values_at(np.interp([-1, 1], np.maximum.accumulate(signed_root), u)).tolist()
        return self.low if signed_root[0] > -1 else below, self.high if signed_root[-1] < 1 else above


@cache
def _unit_cube_rule(dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes as [node, axis], and their weights: a Gauss-Legendre product rule, or Sobol points in many dimensions."""
    if dimensions not in _GAUSS_NODES:
        from scipy.stats import qmc

        return qmc.Sobol(dimensions, seed=0).random(_SOBOL_POINTS), np.full(_SOBOL_POINTS, 1 / _SOBOL_POINTS)
    x, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES[dimensions])  # from -1 to 1
    index = np.indices((x.size,) * dimensions).reshape(dimensions, -1).T
    return (x[index] + 1) / 2, np.prod(weights[index] / 2, axis=1)


def _covariance(curvature: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """Invert ½ ∂²S, and raise unless it is positive and far from singular."""
    try:
        root = inverse_root(curvature)
        inflation = np.sum(root**2, axis=1) * curvature.diagonal()  # each marginal variance over the conditional one
        if not (inflation > _MOST_INFLATION).any():
            return root @ root.T
    except NotPositiveError:
        pass
    raise NumericalError(
        f"The likelihood of {', '.join(names)} has no peak over these multipoles, so it gives no "
        "error. Widen the ℓ range or fit fewer parameters."
    )


@dataclass(frozen=True, eq=False)
class Peak:
    """The best fit of a likelihood, and the intervals around it. Methods take a fitted parameter by its place, i."""

    likelihood: LikelihoodSlice
    point: np.ndarray
    value: float  # S there
    covariance: np.ndarray  # the inverse of ½ ∂²S there

    @classmethod
    def of(
        cls, likelihood: LikelihoodSlice, exact: LikelihoodSlice | None = None, near: np.ndarray | None = None
    ) -> "Peak":
        """Find the peak.

        Args:
            likelihood: S, which may be interpolated.
            exact: S itself, if so. It settles a peak near a bound, where an interpolant's curvature is poor.
            near: A point that is known to be near the peak.
        """
        point, value, curvature = find_peak(likelihood, near)
        if exact is not None:
            sigma = np.sqrt(abs(np.linalg.pinv(curvature).diagonal()))
            distance_to_bound = np.minimum(point - exact.lower, exact.upper - point)
            if (distance_to_bound < _NEAR_A_BOUND * sigma).any():
                points, _, curvatures = descend(exact, point[None], list(range(point.size)), rough_error(exact, point))
                point = points[0]
                value = likelihood.evaluate(points)[0, 0]  # rises are measured on the interpolant
                curvature = curvatures[0]
        return cls(likelihood, point, value, _covariance(curvature, likelihood.names))

    def estimate(self, name: str) -> tuple[float, float]:
        """A parameter's best fit and marginalised σ."""
        i = self.likelihood.names.index(name)
        return float(self.point[i]), float(np.sqrt(self.covariance[i, i]))

    def _others(self, i: int) -> list[int]:
        return [j for j in range(self.point.size) if j != i]

    def _conditional_peaks(self, i: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fit the other parameters with parameter i held at each of `values`.

        Returns:
            The best points as [value, fitted parameter], the rise at each, and ½ ∂²S as [value, other, other].
        """
        likelihood = self.likelihood
        others = self._others(i)
        unit = rough_error(likelihood, self.point)
        # On a bound, an interpolant's slope can point the wrong way, and hold a search that starts there.
        margin = np.minimum(_INSIDE * unit, (likelihood.upper - likelihood.lower) / 2)
        start = np.clip(self.point, likelihood.lower + margin, likelihood.upper - margin)
        points = start[None].repeat(values.size, axis=0)
        points[:, i] = values
        if (likelihood.lower < 0).any():  # raise the others until the trial covariance is positive
            for lift in _LIFTS:
                undefined = np.flatnonzero(np.isinf(likelihood.evaluate(points)[:, 0]))
                if not undefined.size:
                    break
                lifted = undefined[:, None], others
                points[lifted] = np.minimum(points[lifted] + lift * unit[others], likelihood.upper[others])
        points, minima, curvature = descend(likelihood, points, others, unit)
        return points, minima - self.value, curvature

    def profile(self, i: int, values: np.ndarray) -> np.ndarray:
        """The least rise in S with parameter i held at each of `values`."""
        if self.point.size == 1:
            return self.likelihood.evaluate(values[:, None])[:, 0] - self.value
        return self._conditional_peaks(i, values)[1]

    def profile_at(self, i: int, value: float) -> float:
        """The least rise in S with parameter i held at one value."""
        return self.profile(i, np.array([value]))[0]

    def support(self, i: int, rise: float = NEGLIGIBLE) -> tuple[float, float]:
        """Values on each side of the peak where the profile of parameter i has passed `rise`, or else its bounds."""
        distances = np.sqrt(self.covariance[i, i]) * _DISTANCES
        lower, upper = self.likelihood.lower[i], self.likelihood.upper[i]
        return (
            self._end_of_support(i, np.maximum(self.point[i] - distances, lower), lower, rise),
            self._end_of_support(i, np.minimum(self.point[i] + distances, upper), upper, rise),
        )

    def _end_of_support(self, i: int, outwards: np.ndarray, bound: float, rise: float) -> float:
        """Follow values `outwards` from the peak, until the profile passes `rise` or they reach the `bound`."""
        inside = self.point[i]
        for batch in _BATCHES_FOR_ONE if self.point.size == 1 else _BATCHES_FOR_SEVERAL:
            values = outwards[batch]
            rises = self.profile(i, values)
            beyond = ((rises > rise) | (values == bound)).nonzero()[0]
            if beyond.size:
                k = beyond[0]
                return self._drawn_in(i, values[k - 1] if k else inside, values[k], rises[k], rise)
            inside = values[-1]
        raise NumericalError(
            f"The likelihood of {self.likelihood.names[i]} does not fall off, so it has no upper limit: too "
            "few modes constrain it. Raise f_sky or cosmology.lmax, or give it bounds."
        )

    def _drawn_in(self, i: int, inside: float, outside: float, rise_outside: float, rise: float) -> float:
        """Bisect from `outside` towards `inside`, while the profile there is undefined or far above `rise`."""
        for _ in range(_MOST_BISECTIONS):
            if rise_outside < _MOST_OVERSHOOT * rise:
                break
            middle = (inside + outside) / 2
            rise_in_middle = self.profile_at(i, middle)
            if rise_in_middle > rise:
                outside, rise_outside = middle, rise_in_middle
            else:
                inside = middle
        return float(outside if np.isfinite(rise_outside) else inside)

    def _quadrature_root(self, others: list[int], points: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """A few times the lower Cholesky factor of the others' covariance at each point, as [point, other, other]."""
        unit = np.array([self.likelihood.fisher_error(point) for point in points])[:, others]
        unit = np.where((unit > 0) & (unit < np.inf), unit, rough_error(self.likelihood, self.point)[others])
        eigenvalues, axes = np.linalg.eigh(np.nan_to_num(curvature) * unit[:, None] * unit[:, :, None])
        variances = 1 / np.clip(abs(eigenvalues), _FLATTEST, _STEEPEST)
        covariance = np.einsum("pik,pk,pjk->pij", axes, variances, axes)
        return _QUADRATURE_WIDTH * np.linalg.cholesky(covariance) * unit[:, :, None]

    def _marginal(self, i: int, points: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """∫ exp(-rise/2) over all the parameters but i, about each of its `_conditional_peaks`.

        The others are peak + root @ tan(angles), which takes an infinite range to a finite one. The root is triangular,
        so each parameter's bounds give the limits of its angle once the earlier angles are fixed.
        """
        likelihood = self.likelihood
        others = self._others(i)
        cube, cube_weights = _unit_cube_rule(len(others))
        root = self._quadrature_root(others, points, curvature)
        samples = points[:, None].repeat(len(cube), axis=1)  # [point, node, fitted parameter]
        weights = np.tile(cube_weights, (len(points), 1))
        for k, j in enumerate(others):
            width = root[:, k, k, None]
            first_angle = np.arctan((likelihood.lower[j] - samples[:, :, j]) / width)
            last_angle = np.arctan((likelihood.upper[j] - samples[:, :, j]) / width)
            tangent = np.tan(first_angle + (last_angle - first_angle) * cube[:, k])
            weights = weights * (last_angle - first_angle) * width * (1 + tangent**2)  # the Jacobian
            samples[:, :, others] += tangent[:, :, None] * root[:, None, :, k]
        rise = likelihood.evaluate(samples.reshape(-1, self.point.size))[:, 0].reshape(weights.shape) - self.value
        if rise.min() < -NEGLIGIBLE / 2:  # as where a variance nears 0, and rounding rules S
            raise NumericalError(
                f"The likelihood of {', '.join(likelihood.names)} cannot be trusted where the trial spectrum nears 0. "
                "Raise the lower bounds in cosmology.bounds."
            )
        return np.sum(weights * np.exp(-rise / 2), axis=1)

    def _check_single_peak(self, i: int, profile: np.ndarray) -> None:
        """Raise if the profile is undefined somewhere, or lies below the peak by more than its errors allow."""
        least_rise = min(_BELOW_THE_PEAK, -2 * self.likelihood.tolerance)  # a rise is the difference of two values
        if not (profile.min() > least_rise and profile.max() < np.inf):
            raise NumericalError(
                f"The likelihood of {self.likelihood.names[i]} has gaps or several peaks. Narrow its bounds."
            )

    def _curves(self, i: int) -> tuple[_Axis, np.ndarray, np.ndarray]:
        """The range of parameter i, and its profile and its marginal at the nodes of that range."""
        axis = _Axis(float(self.point[i]), math.sqrt(self.covariance[i, i]), *self.support(i))
        if self.point.size == 1:
            profile = self.profile(i, axis.nodes())
            self._check_single_peak(i, profile)
            return axis, profile, np.exp(-profile / 2)
        points, profile, curvature = self._conditional_peaks(i, axis.nodes())
        self._check_single_peak(i, profile)
        return axis, profile, self._marginal(i, points, curvature)

    def upper_95(self, i: int) -> float:
        """`posterior(i).upper_95`, without the cost of the rest."""
        axis, _, marginal = self._curves(i)
        return axis.upper_95(marginal)

    def _end_of_interval(self, i: int, outwards: np.ndarray, profile: np.ndarray) -> float:
        """Solve for where the profile has risen by 1, given it at values that lead `outwards` from the peak."""
        from scipy.optimize import brentq

        def excess(value: float) -> float:
            return math.sqrt(max(self.profile_at(i, value), 0)) - 1  # the root makes it nearly linear

        values = np.append(self.point[i], outwards)
        if not (profile > 1).any():
            return float(values[-1])
        k = np.argmax(profile > 1)
        inside, outside = values[k], values[k + 1]
        if excess(inside) * excess(outside) > 0:  # one of them is the end, within rounding
            return float(min(inside, outside, key=lambda value: abs(excess(value))))
        return brentq(excess, inside, outside, xtol=_ROOT_TOLERANCE * abs(outside - inside))

    def posterior(self, i: int) -> Posterior:
        """The error, interval, limit and marginal likelihood of parameter i."""
        axis, profile, marginal = self._curves(i)
        if self.point.size == 1 and axis.low >= 0:
            interval = axis.interval_68(profile)
        else:  # a series follows poorly where another parameter meets its bound, or the covariance nears 0
            nodes = axis.nodes()
            left, right = nodes < axis.centre, nodes > axis.centre
            interval = (
                self._end_of_interval(i, nodes[left][::-1], profile[left][::-1]),
                self._end_of_interval(i, nodes[right], profile[right]),
            )
        rule = _chebyshev_rule()
        grid = axis.centre + axis.sigma * np.sinh(axis.u_at(rule.fine[::_REPORTED_STRIDE]))
        on_grid = np.maximum(rule.to_values[::_REPORTED_STRIDE] @ marginal, 0)
        return Posterior(axis.centre, axis.sigma, interval, axis.upper_95(marginal), grid, on_grid / on_grid.max())
