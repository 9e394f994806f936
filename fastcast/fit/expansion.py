"""What step II needs in order to expand the cleaned map to second order in the noise, and how far that holds.

Noise moves the spectral parameters by δβ from their fit to the noiseless sky (Eq. 16). The paper keeps only the
covariance Σ of δβ. At the same order δβ also has a mean b, its *drift*, and is correlated with the noise that moved it.
H = ½ ∂²S, and J is the covariance that noise gives the *score* ½ ∂S. docs/validation.md tests all this by simulation.

A *group* is the pixels that share one A, and a *cell* those of them that also share one P (Eq. 8) up to a factor. A
*derivative* is that of one column of A in one free parameter. A parameter's *e-fold* reshapes its SED by a factor e.
"""

from dataclasses import dataclass

import numpy as np

from ..observation.layout import Layout
from .covariance import Covariance, Errors
from .objective import GroupTerms, Objective, Point

NO_EXPANSION = np.empty((0, 0))  # in place of `Expansion.rows`, this asks the `clean` kernel for the components W d

# The three-point Gauss-Hermite rule for a unit Gaussian has nodes at 0 and ±√3. The outer weights make E[x²] = 1.
_OUTER_NODE_SQUARED = 3
_OUTER_WEIGHT = 1 / 6

# Chosen values.
_DIFFERENCE = 3e-5  # the step of a third derivative of S, in e-folds
_LINEAR = 0.02  # the expansion is trusted if every error is below this many e-folds
_SAMPLED_CELLS = 2048
_LEAST_OF_POSITIVE = 0.25  # no node takes a positive parameter below this fraction of its best fit
_SINGULAR_RATIO = 1e6  # stands for the rise in noise at a node where A is singular


@dataclass(frozen=True, eq=False)
class Expansion:
    """How noise moves each group's parameters from their fit to the noiseless sky."""

    covariance: np.ndarray  # the lower triangle of Σ, as [pair of derivatives, group]
    inverse: np.ndarray  # that of H⁻¹, through which δβ is correlated with the group's own noise
    drift: np.ndarray  # b = E[δβ], as [derivative, group]

    def rows(self) -> np.ndarray:
        """The three arrays stacked for the `clean` kernel. With no parameter, a zero still asks it for the residual."""
        return np.concatenate([self.covariance, self.inverse, self.drift]) if self.drift.size else np.zeros((1, 1))

    def of_other_noise(self) -> "Expansion":
        """The expansion for data whose noise, if they have any, did not enter the fit."""
        return Expansion(self.covariance, np.zeros_like(self.inverse), self.drift)


def _by_group(matrix: Covariance, layout: Layout) -> np.ndarray:
    """The entries among each group's own parameters, as [pair of derivatives, group]."""
    row, column = layout.pairs
    return matrix.entries(layout.index[row], layout.index[column])


def _mean_score(
    objective: Objective, point: Point, covariance: np.ndarray, inverse: np.ndarray, counts_quadratic: bool
) -> np.ndarray:
    """g, the mean of the terms in the score that are of second order in the noise.

    With h and j a group's shares of H and J, and with Σ (`covariance`) and H⁻¹ (`inverse`) held fixed,

        g_i = ½ ∂_i Σ_groups tr[Σ h - H⁻¹ j]

    j has its term in the square of the noise only if `counts_quadratic`.
    A group depends on its own parameters alone, so one central difference serves all the patches of a free parameter.
    """
    layout, mixing = objective.layout, objective.mixing
    row, column = layout.pairs
    copies = np.where(row == column, 1.0, 2.0)  # of each entry of a lower triangle in the whole matrix
    values = point.values[layout.index]
    free_of_derivative = layout.free_index[layout.index[:, :1]]
    mean_score = np.zeros(layout.size)
    for i, step in enumerate(_DIFFERENCE * mixing.e_fold):
        move = step * (free_of_derivative == i)
        above, below = (objective.cells.terms(mixing, mixing.table(values + each)) for each in (move, -move))
        change = GroupTerms.of(above - below, len(layout.index))
        change_in_j = change.score_variance if counts_quadratic else change.linear_variance
        change_in_trace = copies @ (covariance * change.hessian - inverse * change_in_j)
        # Derivative i is in free parameter i. Those of any moments, the columns ∂SED/∂β of A, come after these.
        slope = np.bincount(layout.index[i], change_in_trace, layout.size) / (2 * step)
        mean_score += slope / 2
    return mean_score


def expansion_about(objective: Objective, point: Point, errors: Errors) -> tuple[Expansion, np.ndarray]:
    """The expansion about the best fit, and the drift b = -H⁻¹ (g + the bounds' score) for each entry of β."""
    layout = objective.layout
    inverse = _by_group(errors.response, layout)
    covariance = inverse if errors.covariance is errors.response else _by_group(errors.covariance, layout)
    mean_score = _mean_score(objective, point, covariance, inverse, errors.counts_quadratic)
    drift = errors.response.times(-(mean_score + errors.bound_score))
    return Expansion(covariance, inverse, drift[layout.index]), drift


@dataclass(frozen=True, eq=False)
class Nonlinearity:
    """Two measures of what the expansion leaves out. They bring a warning if they matter for r.

    Attributes:
        noise_excess: The fraction by which the cleaned map's noise, averaged over δβ, exceeds that at the best fit.
        drift: b, less what a temperature has only for being expanded in T and not in 1/T. In simulations, the mean
            residual is wrong by about a tenth of what this adds to it.
        label: The free parameter that scatters most.
    """

    noise_excess: float
    drift: np.ndarray
    label: str


def _outer_nodes(covariance: np.ndarray, e_fold: np.ndarray) -> np.ndarray:
    """Steps of √3 σ along each principal axis of Σ in e-folds: from [pair, cell] to [axis, free parameter, cell]."""
    row, column = np.tril_indices(e_fold.size)
    lower_triangle = np.zeros((covariance.shape[1], e_fold.size, e_fold.size))
    lower_triangle[:, row, column] = covariance[: row.size].T  # later pairs only repeat these, for moments
    variances, axes = np.linalg.eigh(lower_triangle / np.outer(e_fold, e_fold))
    lengths = np.sqrt(_OUTER_NODE_SQUARED * np.maximum(variances, 0))
    return (lengths[:, None] * axes).T * e_fold[:, None]


def _noise_excess(objective: Objective, point: Point, expansion: Expansion) -> float:
    """E[M₀₀(β + δβ)]/M₀₀(β) - 1, averaged over a sample of the cells. M₀₀ is the cleaned CMB's variance (Eq. 30).

    The mean over δβ is the value at its mean b, plus what the Gauss-Hermite rule adds along each axis of Σ.
    """
    layout, mixing, cells = objective.layout, objective.mixing, objective.cells
    groups, pixels = cells.sample(_SAMPLED_CELLS)
    index = layout.index[:, groups]
    best = point.values[index]  # [derivative, cell]
    drift = expansion.drift[:, groups]
    steps = _outer_nodes(expansion.covariance[:, groups], mixing.e_fold)[:, layout.free_index[index[:, 0]]]
    shifts = np.array([np.zeros_like(drift), drift, *(drift + steps), *(drift - steps)])
    lower = np.maximum(objective.lower[index], np.where(objective.positive[index], _LEAST_OF_POSITIVE * best, -np.inf))
    nodes = np.clip(best + shifts, lower, objective.upper[index])

    table = mixing.table(np.hstack(nodes))
    variances = cells.noise.cmb_variance(mixing, table, np.tile(pixels, len(nodes)), np.arange(table.shape[1]))
    at_best, at_mean, *at_outer_nodes = variances.reshape(len(nodes), -1)
    with np.errstate(all="ignore"):
        averaged = at_mean + _OUTER_WEIGHT * np.sum(at_outer_nodes - at_mean, axis=0)
        ratio = np.nan_to_num(averaged / at_best, nan=_SINGULAR_RATIO, posinf=_SINGULAR_RATIO)
    return float(np.mean(ratio) - 1)


def nonlinearity_of(
    objective: Objective, point: Point, sigma: np.ndarray, expansion: Expansion, drift: np.ndarray
) -> Nonlinearity:
    """Measure what the expansion leaves out, given the error and the drift of each entry of β."""
    layout = objective.layout
    e_folds = sigma / objective.e_fold
    if not (e_folds > _LINEAR).any():
        return Nonlinearity(0.0, np.zeros(layout.size), "")
    label = layout.free_parameters[np.argmax(layout.mean_over_patches(e_folds**2))].label
    # If 1/T scatters about its best fit with no drift, then E[δT] = σ²/T.
    of_inverse = np.divide(sigma**2, point.values, out=np.zeros(layout.size), where=objective.is_temperature)
    return Nonlinearity(_noise_excess(objective, point, expansion), drift - of_inverse, label)
