"""What step II needs of the fit to expand the cleaned map in the noise, to second order."""

from dataclasses import dataclass

import numpy as np

from ..observation.layout import Layout
from .covariance import Covariance, Errors
from .objective import Objective, Point

_STEP = 3e-5  # of a difference, in e-folds
NO_EXPANSION = np.empty((0, 0))  # in place of its rows, this asks the `clean` kernel for the components W d


@dataclass(frozen=True, eq=False)
class Expansion:
    """How noise moves each group's parameters from their fit to the noiseless sky."""

    covariance: np.ndarray  # the lower triangle of Σ, as [pair, group]
    inverse: np.ndarray  # that of H⁻¹, through which δβ is correlated with the group's own noise
    drift: np.ndarray  # b = E[δβ], as [derivative, group]

    def rows(self) -> np.ndarray:
        """As the `clean` kernel takes it. With no parameter, a row of zeros still asks for the residual."""
        return np.concatenate([self.covariance, self.inverse, self.drift]) if self.drift.size else np.zeros((1, 1))

    def of_other_noise(self) -> "Expansion":
        """For data whose noise, if they have any, did not enter the fit."""
        return Expansion(self.covariance, np.zeros_like(self.inverse), self.drift)


def _by_group(matrix: Covariance, layout: Layout) -> np.ndarray:
    row, column = layout.pairs
    return matrix.entries(layout.index[row], layout.index[column])


def _mean_gradient(
    objective: Objective, point: Point, covariance: np.ndarray, inverse: np.ndarray, with_quadratic: bool
) -> np.ndarray:
    """g, the mean of the terms in ½∂S that are of second order in the noise.

    With h and J a group's ½∂²S and the variance of its ½∂S, and with Σ and H⁻¹ held fixed,

        g_i = ½ ∂_i Σ_groups Σ_jk [Σ_jk h_jk - (H⁻¹)_jk J_jk]

    A group depends on its own parameters alone, so one difference serves all the patches of a free parameter.
    """
    layout, mixing = objective.layout, objective.mixing
    row, column = layout.pairs
    copies = np.where(row == column, 1.0, 2.0)
    values = point.values[layout.index]
    gradient = np.zeros(layout.size)
    for free_index, step in enumerate(_STEP * mixing.e_fold):
        move = step * (layout.free_index[layout.index[:, :1]] == free_index)
        above, below = (objective.cells.terms(mixing, mixing.table(values + each)) for each in (move, -move))
        change = objective.triangles(above - below)
        variance = change.variance if with_quadratic else change.linear
        by_group = copies @ (covariance * change.hessian - inverse * variance)
        gradient += np.bincount(layout.index[free_index], by_group, layout.size) / (4 * step)
    return gradient


def expansion_about(objective: Objective, point: Point, errors: Errors) -> tuple[Expansion, np.ndarray]:
    """The expansion, and b = H⁻¹ (push - g) for every parameter."""
    layout = objective.layout
    inverse = _by_group(errors.response, layout)
    covariance = inverse if errors.covariance is errors.response else _by_group(errors.covariance, layout)
    gradient = _mean_gradient(objective, point, covariance, inverse, errors.counts_quadratic)
    drift = errors.response.times(errors.push - gradient)
    return Expansion(covariance, inverse, drift[layout.index]), drift
