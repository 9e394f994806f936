"""The function that step I minimises: S = -2 ln L of the spectral parameters β, with their priors.

A *group* is the pixels that share one value of every parameter. Its terms of S depend on only a few entries of β: one
for each *derivative* of its mixing matrix A. The `Layout` says which entries those are.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..descriptions.model.model import Free
from ..observation.layout import Layout
from ..observation.mixing import Mixing
from .cells import Cells

STIFF = 1e60  # a curvature so great that it holds a parameter fixed
ABOVE_ROUNDING = 1e-11  # the fraction of a diagonal that is added to it, so that a singular matrix can be factorised


class GroupTerms(NamedTuple):
    """Each group's χ² and its derivatives, without the priors. The kernel `spectral_terms` gives their formulae.

    The last four are symmetric matrices among a group's derivatives, and are held as lower triangles: [pair, group].
    """

    chi2: np.ndarray  # [group]
    singular_cells: np.ndarray  # [group]: how many of its cells have a singular A
    gradient: np.ndarray  # [derivative, group]: ½ ∂χ², which is also called the score
    hessian: np.ndarray  # ½ ∂²χ²
    gauss_newton: np.ndarray  # the Hessian if the model fitted the data exactly, which is never negative
    linear_variance: np.ndarray  # the covariance of the score, from its term that is linear in the noise
    quadratic_variance: np.ndarray  # the same, from its term in the square of the noise

    @classmethod
    def of(cls, rows: np.ndarray, derivatives: int) -> "GroupTerms":
        """Name the rows of `Cells.terms`."""
        pairs = derivatives * (derivatives + 1) // 2
        matrices = rows[2 + derivatives :].reshape(4, pairs, rows.shape[1])
        return cls(rows[0], rows[1], rows[2 : 2 + derivatives], *matrices)

    @property
    def score_variance(self) -> np.ndarray:
        """J, the whole covariance that noise gives the score."""
        return self.linear_variance + self.quadratic_variance


@dataclass(frozen=True, eq=False)
class Point:
    """S and its derivatives at one β."""

    values: np.ndarray  # β
    chi2: np.ndarray  # S, split over the layout's blocks, which can be fitted apart
    gradient: np.ndarray  # ½ ∂S
    terms: GroupTerms
    table: np.ndarray  # each group's A and its derivatives, from `Mixing.table`


@lru_cache(maxsize=8)
def _bounds_and_priors(free_parameters: tuple[Free, ...]) -> np.ndarray:
    """Four rows, with a column for each free parameter: lower bound, upper bound, prior's mean, prior's 1/σ²."""
    lower, upper = np.reshape([free.bounds for free in free_parameters], (-1, 2)).T
    means, widths = np.reshape([free.parameter.prior or (0, np.inf) for free in free_parameters], (-1, 2)).T
    return np.array([lower, upper, means, widths**-2.0])


class Objective:
    """S(β) = Σ_pixels dᵗ P d + Σ_priors ((β - mean)/σ)², which is Eq. 7 up to a constant, with P from Eq. 8.

    Its arrays have a value for each entry of β.

    Attributes:
        lower: The lower bound, or -inf.
        upper: The upper bound, or inf.
        centres: The prior's mean.
        precision: The prior's 1/σ², or 0 if there is none.
        start: Where a fit begins.
        e_fold: The change that reshapes the SED by about a factor e. Steps and tolerances are in this unit.
        positive: Whether the SED is defined only for positive values.
        is_temperature: Whether it is a black body's temperature.
        is_confined: Whether it has a bound on each side.
        bounded: One flag: whether the model gives bounds to any parameter.
    """

    def __init__(self, cells: Cells, layout: Layout, mixing: Mixing) -> None:
        self.cells, self.layout, self.mixing = cells, layout, mixing
        free, which = layout.free_parameters, layout.free_index
        self.lower, self.upper, self.centres, self.precision = _bounds_and_priors(free).take(which, axis=1)
        self.start = mixing.start[which]
        self.e_fold = mixing.e_fold[which]
        self.positive = np.array([each.positive for each in free], bool)[which]
        self.is_temperature = self.positive & np.array([each.name == "temp" for each in free], bool)[which]
        self.is_confined = np.isfinite(self.upper - self.lower)
        self.bounded = any(each.parameter.bounds for each in free)

    def at(self, values: np.ndarray) -> Point:
        """Evaluate S and its derivatives at β. S is infinite in any block where A is singular or not finite."""
        layout = self.layout
        table = self.mixing.table(values[layout.index])
        terms = GroupTerms.of(self.cells.terms(self.mixing, table), len(layout.index))
        offset = values - self.centres
        prior_gradient = self.precision * offset
        gradient = np.bincount(layout.index.ravel(), terms.gradient.ravel(), layout.size) + prior_gradient
        if layout.groups == 1:  # as below, but quicker
            is_defined = terms.singular_cells[0] == 0 and terms.chi2[0] < np.inf
            chi2 = terms.chi2 + prior_gradient @ offset if is_defined else np.full(1, np.inf)
        else:
            blocks, block_of_parameter, block_of_group = layout.blocks
            by_group = np.where((terms.singular_cells == 0) & (terms.chi2 < np.inf), terms.chi2, np.inf)
            of_priors = np.bincount(block_of_parameter, prior_gradient * offset, blocks)
            chi2 = np.bincount(block_of_group, by_group, blocks) + of_priors
        return Point(values, chi2, gradient, terms, table)

    def is_on_bound(self, values: np.ndarray) -> np.ndarray:
        """Whether each entry of β lies on one of its bounds."""
        return (values <= self.lower) | (values >= self.upper)

    def matrix(self, triangles: np.ndarray, extra: Any = 0.0) -> Any:
        """Sum one of the `GroupTerms` matrices into a matrix over all of β, which is sparse if it is large.

        The priors' precision and `extra` are added to its diagonal.
        """
        return self.layout.matrix(triangles, self.precision + extra)

    def diagonal(self, triangles: np.ndarray) -> np.ndarray:
        """The diagonal of `matrix(triangles)`, found without forming that matrix."""
        return self.layout.diagonal(triangles) + self.precision
