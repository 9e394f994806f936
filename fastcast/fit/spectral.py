"""Step I: the best-fit spectral parameters, and how noise moves them."""

from dataclasses import dataclass, field

import numpy as np

from ..descriptions.options import Options
from ..observation.layout import Layout
from .covariance import Covariance
from .errors import errors_of
from .expansion import Expansion, expansion_about
from .minimum import minimum
from .nonlinearity import Nonlinearity, nonlinearity_of
from .objective import Objective
from .prior_pull import released_from_priors

DRIFT = "drift"  # names the shift by `Nonlinearity.drift`


@dataclass(frozen=True, eq=False)
class SpectralFit:
    """What step I returns. For a given objective, its values and its expansion settle the rest."""

    layout: Layout = field(compare=False)
    values: np.ndarray
    sigma: np.ndarray  # 0 where a bound pins a parameter
    chi2: float
    table: np.ndarray = field(compare=False)  # the mixing table at the best fit
    covariance: Covariance = field(compare=False)
    expansion: Expansion
    nonlinearity: Nonlinearity
    shifts: np.ndarray  # [shift, parameter]: the δβ at which step II gives the mean residual. The first is 0.
    shift_names: tuple[str, ...]  # of the others: `ALL_PRIORS`, the label of a free parameter with a prior, or `DRIFT`
    clipping: np.ndarray | float  # as in `Errors`
    notes: list[str]


def fit_spectral(objective: Objective, options: Options, near: np.ndarray | None = None) -> SpectralFit:
    """Step I: minimise S, and find Σ (eqn:specParError). `near` is the best fit of a set-up that is nearly the same."""
    notes: list[str] = []
    point = minimum(objective, options.solver, near, notes)
    errors = errors_of(objective, point, options.beta_covariance)
    expansion, drift = expansion_about(objective, point, errors)
    nonlinearity = nonlinearity_of(objective, point, errors.covariance.sigma, expansion, drift)
    shifts = released_from_priors(objective, point, errors.sigma == 0)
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
