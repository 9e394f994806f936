"""The rules for Σ, and the one place where one is chosen."""

from typing import Any

import numpy as np

from ..support.errors import NumericalError
from ..support.inverse_root import NotPositiveError, inverse_root
from . import bounds
from .covariance import Covariance, Errors
from .objective import Objective, Point
from .scatter import UNCONSTRAINED, clipped, data_variance, scatter_errors, unconstrained

_MATTERS = 1.2  # a ratio of errors
_USE_SCATTER = 'Set options.beta_covariance = "scatter"'


def _curvature(objective: Objective, hessian: Any) -> Covariance:
    """Σ = H⁻¹, with H = ½ ∂²S in full (eqn:specParError)."""
    if (blind := ~(abs(hessian.diagonal()) * (UNCONSTRAINED * objective.e_fold) ** 2 > 1)).any():
        raise unconstrained(objective, np.flatnonzero(blind))
    try:
        return Covariance(hessian, inverse_root(hessian))
    except NotPositiveError as error:
        raise unconstrained(objective, error.parameters) from None


def _advice(objective: Objective, sandwich: Covariance) -> str:
    """Noise can move a parameter so far that only bounds hold it."""
    loose = (sandwich.sigma > objective.e_fold) & ~objective.is_confined
    if not loose.any():
        return _USE_SCATTER
    labels = (
        objective.layout.free_parameters[free_index].label
        for free_index in np.unique(objective.layout.free_index[loose])
    )
    return f"{_USE_SCATTER}, and give {' and '.join(labels)} bounds = [low, high]"


def _noisy_pixel_notes(objective: Objective, curvature: Covariance, sandwich: Covariance) -> list[str]:
    ratio = sandwich.sigma / curvature.sigma
    worst = np.argmax(abs(np.log(ratio)), keepdims=True)
    if 1 / _MATTERS <= ratio[worst[0]] <= _MATTERS:
        return []
    return [
        f"The scatter of {objective.layout.name(worst)} is {ratio[worst[0]]:.2f} times its error from the curvature. "
        f'{_advice(objective, sandwich)}. The "sandwich" serves too, where each prior is a measurement.'
    ]


def _prior_and_bound_notes(
    objective: Objective, point: Point, sandwich: Covariance, variance: np.ndarray, pinned: np.ndarray
) -> list[str]:
    """A warning if a parameter's typical patch would scatter much less, with its prior and bounds as they are given.

    The prior of a global parameter may well be another experiment's measurement, and so brings none.
    """
    layout = objective.layout
    is_measured = np.array([free.is_global for free in layout.free_parameters])[layout.free_index]
    sigma = sandwich.sigma
    if (objective.precision * ~is_measured).any():
        meat = data_variance(objective, variance, objective.precision * is_measured + bounds.STIFF * pinned)
        sigma = Covariance(sandwich.hessian, sandwich.root, meat).sigma
    elif not objective.bounded:
        return []
    sigma = clipped(point.values, sigma, objective.lower, objective.upper)[1]
    ratios = np.split(np.where(pinned, 1, sigma / sandwich.sigma), layout.edges[1:-1])
    typical = [np.median(each) for each in ratios]
    if min(typical) > 1 / _MATTERS:
        return []
    label = layout.free_parameters[np.argmin(typical)].label
    return [
        f"With its prior and bounds as they are given, {label} scatters only "
        f"{min(typical):.2f} times as much as this rule supposes. {_advice(objective, sandwich)}."
    ]


def _errors_with_random_priors(objective: Objective, point: Point, variance: np.ndarray, is_sandwich: bool) -> Errors:
    """H⁻¹ or H⁻¹ J H⁻¹. Both take each prior's centre for a measurement, and ignore a bound unless it pins."""
    layout = objective.layout
    pinned = bounds.pinned(objective, point, variance if is_sandwich else None)
    stiffness = bounds.STIFF * pinned
    curvature = _curvature(objective, objective.matrix(objective.triangles(point.terms).hessian, stiffness))
    sandwich = Covariance(curvature.hessian, curvature.root, objective.matrix(variance, stiffness))
    covariance = sandwich if is_sandwich else curvature
    spread = covariance.sigma / objective.e_fold
    if not (constrained := spread < UNCONSTRAINED).all():
        raise unconstrained(objective, np.flatnonzero(~constrained))

    notes = bounds.pinned_notes(layout, pinned)
    if (spread > 1).any():
        notes.append(
            f"The data barely constrain {layout.name(np.flatnonzero(spread > 1))}, so residuals expanded about "
            f"the best fit are unreliable. {_advice(objective, sandwich)}."
        )
    if (loose := bounds.at_bounds(objective, point) & ~pinned).any():
        names = layout.name(np.flatnonzero(loose))
        notes.append(f"The fit stopped at the bounds of {names}. Its error ignores the bounds. {_USE_SCATTER}.")
    if layout.size:
        noisy = [] if is_sandwich else _noisy_pixel_notes(objective, curvature, sandwich)
        notes += noisy or _prior_and_bound_notes(objective, point, sandwich, variance, pinned)
    return Errors(covariance, curvature, np.where(pinned, 0.0, covariance.sigma), notes)


def errors_of(objective: Objective, point: Point, rule: str, noisy: bool = False) -> Errors:
    """By `options.beta_covariance`. Where only bounds hold a parameter, "scatter" stands in for the other rules.

    In `noisy` maps the noise that J describes is already part of the data, so J is its first term alone.
    """
    triangles = objective.triangles(point.terms)
    variance = triangles.gauss if noisy else triangles.variance
    if rule == "scatter":
        return scatter_errors(objective, point, variance)
    try:
        return _errors_with_random_priors(objective, point, variance, is_sandwich=rule == "sandwich")
    except NumericalError:
        if not objective.bounded:
            raise
    errors = scatter_errors(objective, point, variance)
    errors.notes.append(
        f'Only bounds hold some spectral parameters, so "{rule}" gives them no error and "scatter" was used. '
        f"{_USE_SCATTER} to say so."
    )
    return errors
