"""Two measures of what an expansion to second order in the noise leaves out.

The noise of the cleaned map is taken at the best fit, and is higher on average over the scatter of the parameters.
And the mean residual is wrong by about a tenth of what the drift b adds to it. docs/validation.md holds both
against simulations.
"""

from dataclasses import dataclass

import numpy as np

from .expansion import Expansion
from .objective import Objective, Point

_LINEAR = 0.02  # errors below this many e-folds need no check
_SAMPLED = 2048  # cells


@dataclass(frozen=True, eq=False)
class Nonlinearity:
    """The likelihood turns these into a warning, where they matter for r."""

    noise_excess: float  # the fraction by which the scatter of the parameters raises the cleaned map's noise
    drift: np.ndarray  # b, less what a temperature has only for being expanded in T and not in 1/T
    label: str  # of the free parameter that scatters most


def _noise_excess(objective: Objective, point: Point, expansion: Expansion) -> float:
    """E[M₀₀(β)]/M₀₀ - 1 over a sample of the cells, by three-point Gauss-Hermite quadrature along each axis of Σ."""
    layout, mixing, cells = objective.layout, objective.mixing, objective.cells
    groups, pixels = cells.sample(_SAMPLED)
    free_count = len(layout.free_parameters)
    index = layout.index[:, groups]
    free_of_derivative = layout.free_index[index[:, 0]]
    row, column = np.tril_indices(free_count)
    covariance = np.zeros((groups.size, free_count, free_count))
    covariance[:, row, column] = expansion.covariance[: row.size, groups].T
    sizes, axes = np.linalg.eigh(covariance / np.outer(mixing.e_fold, mixing.e_fold))
    steps = (np.sqrt(3 * np.maximum(sizes, 0))[:, None] * axes).T * mixing.e_fold[:, None]  # [axis, parameter, cell]
    centre = point.values[index]
    lower = np.maximum(objective.lower[index], np.where(objective.positive[index], centre / 4, -np.inf))

    drift, moves = expansion.drift[:, groups], steps[:, free_of_derivative]
    shifts = np.array([0 * drift, drift, *(drift + moves), *(drift - moves)])
    table = mixing.table(np.hstack(np.clip(centre + shifts, lower, objective.upper[index])))
    found = cells.noise.cmb_variance(mixing, table, np.tile(pixels, len(shifts)), np.arange(table.shape[1]))
    at_fit, middle, *others = found.reshape(len(shifts), -1)
    with np.errstate(all="ignore"):
        ratio = np.nan_to_num((middle + np.sum(others - middle, axis=0) / 6) / at_fit, nan=1e6, posinf=1e6)
    return float(np.mean(ratio) - 1)


def nonlinearity_of(
    objective: Objective, point: Point, sigma: np.ndarray, expansion: Expansion, drift: np.ndarray
) -> Nonlinearity:
    """From each parameter's error and the mean of its δβ."""
    layout = objective.layout
    spread = sigma / objective.e_fold
    if not (spread > _LINEAR).any():
        return Nonlinearity(0.0, np.zeros(layout.size), "")
    label = layout.free_parameters[np.argmax(layout.mean_over_patches(spread**2))].label
    from_curvature = objective.is_temperature * sigma**2 / point.values.clip(1e-100)
    return Nonlinearity(_noise_excess(objective, point, expansion), drift - from_curvature, label)
