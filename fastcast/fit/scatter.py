"""The scatter of repeated analyses, with the priors and bounds as they are given: Σ = H⁻¹ J H⁻¹.

J is the variance that noise gives ½∂S. It has no term from the priors, whose centres are the same in every analysis.

Bounds are treated by expectation propagation (Minka 2001). Each parameter's bounds are replaced by a Gaussian *site*,
which adds τ to H's diagonal and -ν to ½∂S. With the other parameters following it, one parameter moves by

    δβ = (ξ + λ m + ν)/(λ + τ),    where λ + τ = 1/(H⁻¹)_ii, and the noise ξ has the rms √Σ_ii/(H⁻¹)_ii

Without its own site it would be a Gaussian of mean m and rms(ξ)/λ, which is its *cavity* distribution. Its bounds
clip that Gaussian, and τ and ν are set so that δβ has the clipped mean and variance. Each site changes the others'
cavities, so the step is repeated until they settle.

An SED is much more nearly linear in 1/T than in T, so a temperature's cavity is Gaussian in x = T₀² (1/T₀ - 1/T).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..support.errors import NumericalError
from ..support.inverse_root import NotPositiveError, inverse_root
from . import bounds
from .covariance import Covariance, Errors
from .objective import Objective, Point

UNCONSTRAINED = 30  # errors of this many e-folds leave the SED free to take any shape
_ROUNDS, _SETTLED = 20, 0.005  # the most rounds, and the rms change in sigmas at which they end
_DAMPING = 0.6  # sites that are all updated at once would overshoot
_FAR = 8.0  # sigmas beyond which a Gaussian has no weight
_QUANTILES = 64


def unconstrained(objective: Objective, parameters: np.ndarray) -> NumericalError:
    """The error for parameters that neither the data, nor a prior, nor bounds hold."""
    remedy = "bounds = [low, high]"
    if not objective.precision[parameters].any():
        remedy = f"a prior (prior = [mean, sigma]) and {remedy}"
    return NumericalError(
        f"The data cannot constrain {objective.layout.name(parameters)}. Give it {remedy}, with "
        'options.beta_covariance = "scatter". Bounds alone suffice, as may larger patches or a fixed value. '
        "A wrong prior or value biases r."
    )


def clipped(mean: np.ndarray, sigma: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation of a Gaussian, once values beyond the bounds are moved onto them."""
    centre = np.clip(mean, low, high)  # moments about it suffer no cancellation
    first, second = np.zeros((2, mean.size))
    middle = np.clip((mean - centre) / sigma, -_FAR, _FAR)
    for sign, end in ((-1, low), (1, high)):
        room = np.clip((end - centre) / sigma, -2 * _FAR, 2 * _FAR)
        beyond = room - middle
        density = np.exp(-(beyond**2) / 2) / np.sqrt(2 * np.pi)
        first += room * ndtr(-sign * beyond) + sign * (middle * ndtr(beyond) - density)
        second += room**2 * ndtr(-sign * beyond) + sign * ((1 + middle**2) * ndtr(beyond) - (room + middle) * density)
    return centre + sigma * first, sigma * np.sqrt(np.maximum(second - first**2, 1e-16))


def data_variance(objective: Objective, variance: np.ndarray, extra: Any = 0.0) -> Any:
    """J over all parameters, with just enough on its diagonal to have a root where the data tell nothing."""
    layout = objective.layout
    return layout.matrix(variance, 1e-11 * layout.diagonal(variance) + 1e-12 / objective.e_fold**2 + extra)


def _response(objective: Objective, point: Point, stiffness: np.ndarray) -> Covariance:
    """H⁻¹. On a bound S need have no minimum, and there its Gauss-Newton curvature stands in."""
    full, gauss = objective.triangles(point.terms)[:2]
    is_replaced = np.zeros(objective.layout.groups, bool)
    while True:
        hessian = objective.matrix(np.where(is_replaced, gauss, full), stiffness)
        try:
            return Covariance(hessian, inverse_root(hessian))
        except NotPositiveError as error:
            at_fault = objective.layout.groups_of(error.parameters)
            if is_replaced.all() or not objective.bounded:
                raise unconstrained(objective, error.parameters) from None
            is_replaced |= at_fault | is_replaced[at_fault].all()


def _room(objective: Objective, values: np.ndarray, is_temperature: np.ndarray) -> np.ndarray:
    """How far x may go below and above the best fit, as two rows."""
    ends = np.array([objective.lower, objective.upper])
    room = ends - values
    with np.errstate(all="ignore"):
        in_inverse = np.where(ends > 0, room * values / ends, -np.inf)
    return np.where(is_temperature, in_inverse, room)


def _temperature_sigma(values: np.ndarray, mean: np.ndarray, sigma: np.ndarray, room: np.ndarray) -> np.ndarray:
    """The scatter of T itself over that of x, from the Gaussian that `room` clips."""
    quantiles = ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)[:, None]
    x = np.clip(mean + sigma * quantiles, *room)
    spread = x.std(axis=0)
    return np.divide((x / (1 - x / values)).std(axis=0), spread, out=np.ones(spread.size), where=spread > 1e-9 * values)


@dataclass(frozen=True, eq=False)
class _Sites:
    """The Gaussian that stands for each parameter's bounds. Both arrays are 0 where it has none."""

    precision: np.ndarray  # τ
    natural_mean: np.ndarray  # ν


@dataclass(frozen=True, eq=False)
class _Cavity:
    """Each parameter's δβ without its own site."""

    precision: np.ndarray  # λ
    mean: np.ndarray  # m
    sigma: np.ndarray

    @classmethod
    def of(
        cls, sites: _Sites, response: Covariance, covariance: Covariance, mean: np.ndarray, e_fold: np.ndarray
    ) -> "_Cavity":
        """From H⁻¹, Σ and the `mean` of δβ with all the sites. It is never wider than 1,000 e-folds."""
        total_precision = response.sigma**-2.0
        noise = covariance.sigma * total_precision
        precision = np.maximum(total_precision - sites.precision, 1e-3 * noise / e_fold)
        return cls(precision, (mean * total_precision - sites.natural_mean) / precision, noise / precision)

    def sites_for(self, mean: np.ndarray, sigma: np.ndarray, least: np.ndarray, has_bound: np.ndarray) -> _Sites:
        """Those that give δβ this `mean` and `sigma`, with a precision of at `least` so much."""
        precision = has_bound * np.maximum(self.precision * (self.sigma / sigma - 1), least)
        return _Sites(precision, has_bound * (mean * (self.precision + precision) - self.mean * self.precision))


def _within_bounds(objective: Objective, point: Point, score_variance: Any) -> Errors:
    """Expectation propagation, given J over all the parameters."""
    layout, values, e_fold = objective.layout, point.values, objective.e_fold
    has_bound = np.isfinite(objective.lower) | np.isfinite(objective.upper)
    is_temperature = objective.is_temperature & objective.is_confined
    room = _room(objective, values, is_temperature)
    width = objective.upper - objective.lower
    curvature = objective.diagonal(objective.triangles(point.terms).gauss)
    least_precision = objective.is_confined * (1e-9 / width**2 + 1e-11 * curvature)  # which keeps H positive
    gradient = point.gradient * has_bound  # not 0 where the best fit lies on a bound

    # The first sites hold every parameter within its bounds, and those on a bound where they are.
    holding = bounds.at_bounds(objective, point) * abs(gradient) / e_fold
    sites = _Sites(least_precision + width**-2.0 + holding, natural_mean=gradient)
    for rounds in range(_ROUNDS + 1):
        response = _response(objective, point, sites.precision)
        covariance = Covariance(response.hessian, response.root, score_variance)
        mean = response.times(sites.natural_mean - gradient)
        cavity = _Cavity.of(sites, response, covariance, mean, e_fold)
        clipped_mean, clipped_sigma = clipped(cavity.mean, cavity.sigma, *room)
        mismatch = np.hypot(clipped_mean - mean, clipped_sigma - covariance.sigma) / np.minimum(cavity.sigma, e_fold)
        is_settled = rounds > 0 and layout.mean_over_patches(has_bound * mismatch**2).max() < _SETTLED**2
        if is_settled or rounds == _ROUNDS:
            break
        step = _DAMPING if rounds else 1.0
        next_mean = mean + step * (clipped_mean - mean)
        next_sigma = clipped_sigma**step * covariance.sigma ** (1 - step)
        sites = cavity.sites_for(next_mean, next_sigma, least_precision, has_bound)

    margin = bounds.FIRM * cavity.sigma
    pinned = has_bound & ((cavity.mean < room[0] - margin) | (cavity.mean > room[1] + margin))
    reported = np.where(pinned, 0.0, covariance.sigma)
    own = is_temperature
    reported[own] *= _temperature_sigma(values[own], cavity.mean[own], cavity.sigma[own], room[:, own])

    # A temperature's site adds ½τx², with x = δT - δT²/T. Its slope in T is τ (δT - 3 δT²/T), whose mean is not 0.
    force = sites.natural_mean - gradient
    force[own] += 3 * (sites.precision * covariance.sigma**2)[own] / values[own]
    clipping = layout.mean_over_patches(np.where(pinned, 0.0, 1 - clipped_sigma / cavity.sigma))
    notes = bounds.pinned_notes(layout, pinned)
    return Errors(covariance, response, reported, notes, force, counts_quadratic=True, clipping=clipping)


def scatter_errors(objective: Objective, point: Point, variance: np.ndarray) -> Errors:
    """`variance` holds each group's J."""
    score_variance = data_variance(objective, variance)
    curvature = objective.diagonal(objective.triangles(point.terms).gauss)
    if (blind := ~(curvature * (UNCONSTRAINED * objective.e_fold) ** 2 > 1) & ~objective.is_confined).any():
        raise unconstrained(objective, np.flatnonzero(blind))
    if np.isfinite([objective.lower, objective.upper]).any():
        errors = _within_bounds(objective, point, score_variance)
    else:
        response = _response(objective, point, np.zeros(point.values.size))
        covariance = Covariance(response.hessian, response.root, score_variance)
        errors = Errors(covariance, response, covariance.sigma, [], counts_quadratic=True)
    if (loose := ~(errors.sigma < UNCONSTRAINED * objective.e_fold) & ~objective.is_confined).any():
        raise unconstrained(objective, np.flatnonzero(loose))
    return errors
