"""Step I: the best-fit spectral parameters β, how noise moves them, and how far their priors pull them."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..descriptions.options import Options
from ..observation.layout import Layout
from ..support.inverse_root import inverse_root
from .covariance import Covariance
from .errors import forecast_errors
from .expansion import Expansion, Nonlinearity, expansion_about, nonlinearity_of
from .minimum import minimum
from .objective import ABOVE_ROUNDING, STIFF, Objective, Point

ALL_PRIORS = "priors"  # names the shift in β when every prior is released
DRIFT = "drift"  # names the shift by `Nonlinearity.drift`
_WIDE = 3.0  # chosen: the width, in e-folds, of a prior that stands for none


@dataclass(frozen=True, eq=False)
class SpectralFit:
    """What step I returns. A cache key leaves out the fields that the others and the objective settle.

    Attributes:
        layout: Which free parameter and patch each entry of β belongs to.
        values: The best fit to the noiseless sky.
        sigma: The errors, with 0 where a bound pins a parameter.
        chi2: S at the best fit, which is 0 if the model and its priors match the sky.
        table: Each group's mixing matrix and its derivatives there, from `Mixing.table`.
        covariance: Σ.
        expansion: What step II needs of Σ, and the mean of δβ.
        nonlinearity: What that expansion leaves out.
        shifts: Each δβ at which step II gives the mean residual, as [shift, entry of β]. The first is 0. The others
            show what the priors and the drift do to r.
        shift_names: For those others: `ALL_PRIORS`, the label of a free parameter whose prior is released, or `DRIFT`.
        clipping: For each free parameter, the share of its scatter that bounds remove.
        notes: Warnings for the user.
        y_weight: What multiplies the mean residual y in step II: 1, or 0 to leave the bias out.
    """

    layout: Layout = field(compare=False)
    values: np.ndarray
    sigma: np.ndarray
    chi2: float
    table: np.ndarray = field(compare=False)
    covariance: Covariance = field(compare=False)
    expansion: Expansion
    nonlinearity: Nonlinearity
    shifts: np.ndarray
    shift_names: tuple[str, ...]
    clipping: np.ndarray | float
    notes: list[str]
    y_weight: float = 1.0


def without_mean_residual(fit: SpectralFit) -> SpectralFit:
    """The same fit, for which step II keeps only the noise and the statistical residual."""
    return replace(fit, shifts=fit.shifts[:1], shift_names=(), y_weight=0.0)


def _shift_on_release(objective: Objective, point: Point, is_released: np.ndarray, is_pinned: np.ndarray) -> np.ndarray:
    """How the best fit moves if some priors are removed: one Gauss-Newton step, kept within the bounds.

    The step is H⁻¹ times those priors' share of ½ ∂S, which the data's share had balanced. Every parameter is given
    a wide prior about its best fit, so that the step is finite where the data tell nothing.
    """
    layout, gauss_newton = objective.layout, point.terms.gauss_newton
    precision = np.where(is_released, 0.0, objective.precision) + (_WIDE * objective.e_fold) ** -2.0
    precision += ABOVE_ROUNDING * layout.diagonal(gauss_newton)
    root = inverse_root(layout.matrix(gauss_newton, precision + STIFF * is_pinned))
    prior_gradient = is_released * objective.precision * (point.values - objective.centres)
    step = root @ (root.T @ prior_gradient)
    return np.clip(step, objective.lower - point.values, objective.upper - point.values)


def _shifts_without_priors(objective: Objective, point: Point, is_pinned: np.ndarray) -> dict[str, np.ndarray]:
    """The change in the best fit without `ALL_PRIORS` and, if there are several, without each free parameter's."""
    layout = objective.layout
    with_prior = {
        free.label: layout.free_index == i for i, free in enumerate(layout.free_parameters) if free.parameter.prior
    }
    if not with_prior:
        return {}
    cases = {ALL_PRIORS: objective.precision > 0} | (with_prior if len(with_prior) > 1 else {})
    return {name: _shift_on_release(objective, point, is_released, is_pinned) for name, is_released in cases.items()}


def fit_spectral(objective: Objective, options: Options, near: np.ndarray | None = None) -> SpectralFit:
    """Step I: minimise the spectral likelihood (Eq. 7), and find Σ (Eq. 9).

    Args:
        objective: The likelihood of the noiseless sky.
        options: They give the solver, and the rule for Σ.
        near: The best fit of a set-up that is nearly the same, from which to start if that is safe.
    """
    point, notes = minimum(objective, options.solver, near)
    errors = forecast_errors(objective, point, options.beta_covariance)
    expansion, drift = expansion_about(objective, point, errors)
    nonlinearity = nonlinearity_of(objective, point, errors.covariance.sigma, expansion, drift)
    shifts = _shifts_without_priors(objective, point, is_pinned=errors.sigma == 0)
    if nonlinearity.drift.any():
        shifts[DRIFT] = nonlinearity.drift
    return SpectralFit(
        layout=objective.layout,
        values=point.values,
        sigma=errors.sigma,
        chi2=float(point.chi2.sum()),
        table=point.table,
        covariance=errors.covariance,
        expansion=expansion,
        nonlinearity=nonlinearity,
        shifts=np.array([np.zeros(point.values.size), *shifts.values()]),
        shift_names=tuple(shifts),
        clipping=errors.clipping,
        notes=notes + errors.notes,
    )
