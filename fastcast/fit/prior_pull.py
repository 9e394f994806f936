"""How far the priors pull the fit to a noiseless sky."""

import numpy as np

from ..support.inverse_root import inverse_root
from .bounds import STIFF
from .objective import Objective, Point

ALL_PRIORS = "priors"
_WIDE = 3.0  # the width, in e-folds, of a prior that stands for none


def _released(objective: Objective, point: Point, chosen: np.ndarray, pinned: np.ndarray) -> np.ndarray:
    """One Gauss-Newton step, once the `chosen` parameters' priors are made wide and centred on their fit."""
    wide = (_WIDE * objective.e_fold) ** -2.0
    gauss = objective.triangles(point.terms).gauss
    precision = np.where(chosen, 0.0, objective.precision) + wide + 1e-11 * objective.layout.diagonal(gauss)
    root = inverse_root(objective.layout.matrix(gauss, precision + STIFF * pinned))
    pull = chosen * objective.precision * (point.values - objective.centres)
    return np.clip(root @ (root.T @ pull), objective.lower - point.values, objective.upper - point.values)


def released_from_priors(objective: Objective, point: Point, pinned: np.ndarray) -> dict[str, np.ndarray]:
    """The change in the best fit without `ALL_PRIORS` and, if there are several, without each free parameter's."""
    layout = objective.layout
    with_prior = {
        free.label: layout.free_index == free_index
        for free_index, free in enumerate(layout.free_parameters)
        if free.parameter.prior
    }
    if not with_prior:
        return {}
    chosen = {ALL_PRIORS: objective.precision > 0} | (with_prior if len(with_prior) > 1 else {})
    return {name: _released(objective, point, each, pinned) for name, each in chosen.items()}
