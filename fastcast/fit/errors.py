"""The rules for Σ, the covariance of the spectral parameters, and the one place where a rule is chosen.

H = ½ ∂²S includes the priors' precision Π. J is the covariance that the data's noise gives the *score* ½ ∂S.

    "curvature"    Σ = H⁻¹, which is Eq. 9
    "sandwich"     Σ = H⁻¹ (J + Π) H⁻¹
    "scatter"      Σ = H⁻¹ J H⁻¹, within the bounds: see `scatter`

The first two take each prior's mean for a measurement, which scatters too. They ignore a bound unless it *pins* its
parameter, which means that noise would hardly ever move the fit off it.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ..support.errors import NumericalError
from ..support.inverse_root import NotPositiveError, inverse_root
from .covariance import (
    COMPLEX_STEP,
    PINNED,
    UNCONSTRAINED,
    Covariance,
    Errors,
    is_uninformed,
    pinned_notes,
    unconstrained,
)
from .objective import STIFF, Objective, Point
from .scatter import clipped, scatter_errors, score_variance_of

_MATTERS = 1.2  # chosen: the ratio between two rules' errors that brings a warning
_USE_SCATTER = 'Set options.beta_covariance = "scatter"'


def _variance_of_held_score(hessian: Any, score_variance: Any, is_held: np.ndarray) -> np.ndarray:
    """The variance of the score in each held parameter h, while the free ones f follow the noise.

    That score is g_h - H_hf H_ff⁻¹ g_f. Its variance is the derivative in ε of the Schur complement
    H_hh - H_hf H_ff⁻¹ H_fh, as H becomes H + εJ. A complex step gives the derivative.
    """
    stepped = hessian + 1j * COMPLEX_STEP * score_variance
    stiffness = sparse.diags_array(STIFF * is_held) if sparse.issparse(hessian) else np.diag(STIFF * is_held)
    through_free = stepped[np.flatnonzero(is_held)] @ inverse_root(stepped + stiffness)
    schur_complement = stepped.diagonal()[is_held] - (through_free * through_free).sum(axis=1)
    return schur_complement.imag / COMPLEX_STEP


def _is_pinned(objective: Objective, point: Point, group_variance: np.ndarray | None) -> np.ndarray:
    """Whether each parameter lies on a bound, with a score there of over `PINNED` times that score's scatter.

    For one parameter, that ratio is the distance to its unbounded optimum in σ. `group_variance` is each group's J,
    or None to take J + Π = H. Where the Hessian is not positive, its Gauss-Newton part is used.
    """
    is_held = objective.is_on_bound(point.values)
    is_pinned = np.zeros(point.values.size, bool)
    if not is_held.any():
        return is_pinned
    for curvature in (point.terms.hessian, point.terms.gauss_newton):
        score_variance = objective.matrix(curvature if group_variance is None else group_variance)
        try:
            variance = _variance_of_held_score(objective.matrix(curvature), score_variance, is_held)
        except NotPositiveError:
            continue
        if (variance > 0).all():
            is_pinned[is_held] = point.gradient[is_held] ** 2 > PINNED**2 * variance
            break
    return is_pinned


def _inverse_curvature(objective: Objective, hessian: Any) -> Covariance:
    """Σ = H⁻¹ (Eq. 9). It raises an error that names any parameter in which H is not positive."""
    is_blind = is_uninformed(objective, abs(hessian.diagonal()))
    if is_blind.any():
        raise unconstrained(objective, np.flatnonzero(is_blind))
    try:
        return Covariance(hessian, inverse_root(hessian))
    except NotPositiveError as error:
        raise unconstrained(objective, error.parameters) from None


def _advice(objective: Objective, sandwich: Covariance) -> str:
    """Advise the rule "scatter", and bounds for any parameter that noise moves by over an e-fold."""
    layout = objective.layout
    needs_bounds = (sandwich.sigma > objective.e_fold) & ~objective.is_confined
    if not needs_bounds.any():
        return _USE_SCATTER
    labels = (layout.free_parameters[i].label for i in np.unique(layout.free_index[needs_bounds]))
    return f"{_USE_SCATTER}, and give {' and '.join(labels)} bounds = [low, high]"


def _noisy_pixel_notes(objective: Objective, curvature: Covariance, sandwich: Covariance) -> list[str]:
    """A warning if the curvature misjudges some parameter's scatter, as it does where pixels are noisy."""
    ratio = sandwich.sigma / curvature.sigma
    worst = np.argmax(abs(np.log(ratio)), keepdims=True)
    if 1 / _MATTERS <= ratio[worst[0]] <= _MATTERS:
        return []
    return [
        f"The scatter of {objective.layout.name(worst)} is {ratio[worst[0]]:.2f} times its error from the curvature. "
        f'{_advice(objective, sandwich)}. The "sandwich" serves too, where each prior is a measurement.'
    ]


def _prior_and_bound_notes(
    objective: Objective, point: Point, sandwich: Covariance, group_variance: np.ndarray, is_pinned: np.ndarray
) -> list[str]:
    """A warning if a parameter's median patch would scatter much less under a fixed prior and within its bounds.

    The prior of a global parameter may well be another experiment's measurement, and so brings no warning.
    """
    layout = objective.layout
    is_global = np.array([free.is_global for free in layout.free_parameters])[layout.free_index]
    sigma = sandwich.sigma
    if (objective.precision * ~is_global).any():
        of_measured_priors = objective.precision * is_global + STIFF * is_pinned
        sigma = sandwich.sandwich(score_variance_of(objective, group_variance, of_measured_priors)).sigma
    elif not objective.bounded:
        return []
    _, sigma = clipped(point.values, sigma, objective.lower, objective.upper)
    ratios = np.where(is_pinned, 1, sigma / sandwich.sigma)
    medians = [np.median(of_patches) for of_patches in np.split(ratios, layout.edges[1:-1])]
    if min(medians) > 1 / _MATTERS:
        return []
    label = layout.free_parameters[np.argmin(medians)].label
    return [
        f"With its prior and bounds as they are given, {label} scatters only "
        f"{min(medians):.2f} times as much as this rule supposes. {_advice(objective, sandwich)}."
    ]


def _curvature_or_sandwich(objective: Objective, point: Point, group_variance: np.ndarray, rule: str) -> Errors:
    """The errors by one of these two rules. Both are found, since their difference shows when neither suits."""
    layout = objective.layout
    is_sandwich = rule == "sandwich"
    is_pinned = _is_pinned(objective, point, group_variance if is_sandwich else None)
    stiffness = STIFF * is_pinned
    curvature = _inverse_curvature(objective, objective.matrix(point.terms.hessian, stiffness))
    sandwich = curvature.sandwich(objective.matrix(group_variance, stiffness))
    covariance = sandwich if is_sandwich else curvature
    e_folds = covariance.sigma / objective.e_fold
    is_constrained = e_folds < UNCONSTRAINED
    if not is_constrained.all():
        raise unconstrained(objective, np.flatnonzero(~is_constrained))

    notes = pinned_notes(layout, is_pinned)
    if (e_folds > 1).any():
        notes.append(
            f"The data barely constrain {layout.name(np.flatnonzero(e_folds > 1))}, so residuals expanded about "
            f"the best fit are unreliable. {_advice(objective, sandwich)}."
        )
    is_loosely_held = objective.is_on_bound(point.values) & ~is_pinned
    if is_loosely_held.any():
        names = layout.name(np.flatnonzero(is_loosely_held))
        notes.append(f"The fit stopped at the bounds of {names}. Its error ignores the bounds. {_USE_SCATTER}.")
    if layout.size:
        of_noisy_pixels = [] if is_sandwich else _noisy_pixel_notes(objective, curvature, sandwich)
        notes += of_noisy_pixels or _prior_and_bound_notes(objective, point, sandwich, group_variance, is_pinned)
    return Errors(covariance, curvature, np.where(is_pinned, 0.0, covariance.sigma), notes)


def _by_rule(objective: Objective, point: Point, group_variance: np.ndarray, rule: str) -> Errors:
    """The errors, given each group's J. Where only bounds hold a parameter, "scatter" replaces the other rules."""
    if rule == "scatter":
        return scatter_errors(objective, point, group_variance)
    try:
        return _curvature_or_sandwich(objective, point, group_variance, rule)
    except NumericalError:
        if not objective.bounded:
            raise
    errors = scatter_errors(objective, point, group_variance)
    errors.notes.append(
        f'Only bounds hold some spectral parameters, so "{rule}" gives them no error and "scatter" was used. '
        f"{_USE_SCATTER} to say so."
    )
    return errors


def forecast_errors(objective: Objective, point: Point, rule: str) -> Errors:
    """The errors that noise would give the best fit to a noiseless sky, by the `rule` of `options.beta_covariance`."""
    return _by_rule(objective, point, point.terms.score_variance, rule)


def measured_errors(objective: Objective, point: Point, rule: str) -> Errors:
    """The errors of the best fit to noisy maps, by the `rule` of `options.beta_covariance`.

    Their amplitudes hold noise, so their Gauss-Newton curvature is on average the whole of J.
    """
    return _by_rule(objective, point, point.terms.gauss_newton, rule)
