"""The spectral likelihood with its priors, as a function of the whole parameter vector."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..descriptions.model.model import Free
from ..observation.layout import Layout
from ..observation.mixing import Mixing
from .cells import Cells


class Triangles(NamedTuple):
    """Symmetric matrices among each group's own parameters, as lower triangles: [pair, group]."""

    hessian: np.ndarray  # ½∂²S
    gauss: np.ndarray  # its Gauss-Newton part, which is never negative
    linear: np.ndarray  # the variance of ½∂S from its term that is linear in the noise
    quadratic: np.ndarray  # that from its term in the square of the noise

    @property
    def variance(self) -> np.ndarray:
        """J, the whole variance of ½∂S."""
        return self.linear + self.quadratic


@dataclass(frozen=True, eq=False)
class Point:
    """S, split over the layout's independent blocks, and ½∂S at `values`."""

    values: np.ndarray
    chi2: np.ndarray
    gradient: np.ndarray
    terms: np.ndarray
    table: np.ndarray


@lru_cache(maxsize=8)
def _bounds_and_priors(free_parameters: tuple[Free, ...]) -> np.ndarray:
    """Rows of lower bounds, upper bounds, the priors' means and their precisions."""
    lower, upper = np.reshape([free.bounds for free in free_parameters], (-1, 2)).T
    means, widths = np.reshape([free.parameter.prior or (0, np.inf) for free in free_parameters], (-1, 2)).T
    return np.array([lower, upper, means, widths**-2.0])


class Objective:
    """S = χ² = Σ_p d̂ᵗ P d̂ + Σ ((β - mean)/sigma)² (eqn:likeAvFinal)."""

    def __init__(self, cells: Cells, layout: Layout, mixing: Mixing) -> None:
        self.cells, self.layout, self.mixing = cells, layout, mixing
        free_parameters, free_index = layout.free_parameters, layout.free_index
        self.lower, self.upper, self.centres, self.precision = _bounds_and_priors(free_parameters).take(
            free_index, axis=1
        )
        self.positive = np.array([free.positive for free in free_parameters], bool)[free_index]
        self.is_temperature = (
            self.positive & np.array([free.name == "temp" for free in free_parameters], bool)[free_index]
        )
        self.start = mixing.start[free_index]
        self.e_fold = mixing.e_fold[free_index]
        self.is_confined = np.isfinite(self.upper - self.lower)  # between two bounds
        self.bounded = any(free.parameter.bounds for free in free_parameters)

    def at(self, values: np.ndarray) -> Point:
        """S and its derivatives. Where A is singular or not finite, S is infinite."""
        layout = self.layout
        table = self.mixing.table(values[layout.index])
        terms = self.cells.terms(self.mixing, table)
        offset = values - self.centres
        pull = self.precision * offset
        slopes = terms[2 : 2 + len(layout.index)]
        gradient = np.bincount(layout.index.ravel(), slopes.ravel(), layout.size) + pull
        if layout.groups == 1:
            is_defined = terms[1, 0] == 0 and terms[0, 0] < np.inf
            return Point(values, terms[0] + pull @ offset if is_defined else np.full(1, np.inf), gradient, terms, table)
        blocks, of_parameter, of_group = layout.blocks
        own = np.where((terms[1] == 0) & (terms[0] < np.inf), terms[0], np.inf)
        chi2 = np.bincount(of_group, own, blocks) + np.bincount(of_parameter, pull * offset, blocks)
        return Point(values, chi2, gradient, terms, table)

    def triangles(self, terms: np.ndarray) -> Triangles:
        """The matrices among the rows of a point's `terms`."""
        n = len(self.layout.index)
        return Triangles(*terms[2 + n :].reshape(4, n * (n + 1) // 2, self.layout.groups))

    def diagonal(self, triangles: np.ndarray) -> np.ndarray:
        """That of `matrix`."""
        return self.layout.diagonal(triangles) + self.precision

    def matrix(self, triangles: np.ndarray, extra: Any = 0.0) -> Any:
        """One of `triangles` over all parameters, with the priors' precision and `extra` on its diagonal."""
        return self.layout.matrix(triangles, self.precision + extra)
