"""The scatter of repeated analyses, with the priors and bounds as they are given: Σ = H⁻¹ J H⁻¹.

J has no term from the priors. A parameter's bounds are stood in for by a *spring*, a stiffness that is added to H,
and a steady *push*. Without its own spring the parameter would be Gaussian, and its bounds would clip that Gaussian.
The spring and the push are chosen to give the clipped variance and mean. Each depends on the others, so all are
found together in a few rounds, as in expectation propagation (Minka 2001).

An SED is much more nearly linear in 1/T than in T, so a temperature is Gaussian in x = T₀² (1/T₀ - 1/T).
"""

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
_DAMPING = 0.6  # neighbours that all push at once would overshoot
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


def _within_bounds(objective: Objective, point: Point, meat: Any) -> Errors:
    layout, values = objective.layout, point.values
    has_bound = np.isfinite(objective.lower) | np.isfinite(objective.upper)
    is_temperature = objective.is_temperature & objective.is_confined
    room = _room(objective, values, is_temperature)
    width = objective.upper - objective.lower
    curvature = objective.diagonal(objective.triangles(point.terms).gauss)
    least = objective.is_confined * (1e-9 / width**2 + 1e-11 * curvature)  # which keeps H positive
    stiffness = least + width**-2.0 + bounds.at_bounds(objective, point) * abs(point.gradient) / objective.e_fold
    push = point.gradient * has_bound  # which holds those on a bound where they are
    for rounds in range(_ROUNDS + 1):
        response = _response(objective, point, stiffness)
        covariance = Covariance(response.hessian, response.root, meat)
        shift = response.times(push - point.gradient * has_bound)

        # Each parameter without its own spring and push, as the others follow it.
        compliance = response.sigma**2
        force = covariance.sigma / compliance
        precision = np.maximum(1 / compliance - stiffness, 1e-3 * force / objective.e_fold)
        mean, sigma = (shift / compliance - push) / precision, force / precision
        wanted_shift, wanted_sigma = clipped(mean, sigma, *room)
        misfit = np.hypot(wanted_shift - shift, wanted_sigma - covariance.sigma) / np.minimum(sigma, objective.e_fold)
        if rounds == _ROUNDS or (rounds and layout.kind_means(has_bound * misfit**2).max() < _SETTLED**2):
            break
        if rounds:
            wanted_shift = shift + _DAMPING * (wanted_shift - shift)
            wanted_sigma = wanted_sigma**_DAMPING * covariance.sigma ** (1 - _DAMPING)
        stiffness = has_bound * np.maximum(force / wanted_sigma - precision, least)
        push = has_bound * (wanted_shift * (precision + stiffness) - mean * precision)

    pinned = has_bound & ((mean < room[0] - bounds.FIRM * sigma) | (mean > room[1] + bounds.FIRM * sigma))
    reported = np.where(pinned, 0.0, covariance.sigma)
    own = is_temperature
    reported[own] *= _temperature_sigma(values[own], mean[own], sigma[own], room[:, own])
    push = push - point.gradient * has_bound
    push[own] += 3 * (stiffness * covariance.sigma**2)[own] / values[own]  # a spring in x is not linear in T
    return Errors(covariance, response, reported, bounds.pinned_notes(layout, pinned), push, counts_quadratic=True)


def scatter_errors(objective: Objective, point: Point, variance: np.ndarray) -> Errors:
    """`variance` holds each group's J."""
    meat = data_variance(objective, variance)
    curvature = objective.diagonal(objective.triangles(point.terms).gauss)
    if (blind := ~(curvature * (UNCONSTRAINED * objective.e_fold) ** 2 > 1) & ~objective.is_confined).any():
        raise unconstrained(objective, np.flatnonzero(blind))
    if np.isfinite([objective.lower, objective.upper]).any():
        errors = _within_bounds(objective, point, meat)
    else:
        response = _response(objective, point, np.zeros(point.values.size))
        covariance = Covariance(response.hessian, response.root, meat)
        errors = Errors(covariance, response, covariance.sigma, [], counts_quadratic=True)
    if (loose := ~(errors.sigma < UNCONSTRAINED * objective.e_fold) & ~objective.is_confined).any():
        raise unconstrained(objective, np.flatnonzero(loose))
    return errors
