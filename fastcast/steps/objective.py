"""The spectral likelihood with its priors, as a function of the whole parameter vector."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .cells import Cells
from .layout import Layout
from .mixing import Mixing


@dataclass(frozen=True, eq=False)
class Point:
    """S, split over the layout's independent blocks, and ½∂S at `values`."""

    values: np.ndarray
    chi2: np.ndarray
    gradient: np.ndarray
    terms: np.ndarray
    table: np.ndarray


class Objective:
    def __init__(self, cells: Cells, layout: Layout, mixing: Mixing) -> None:
        self.cells, self.layout, self.mixing = cells, layout, mixing
        rows = [(*free.bounds, *(free.parameter.prior or (0, np.inf)), free.positive) for free in layout.kinds]
        self.lower, self.upper, self.centres, sigma, positive = np.array(rows, float).reshape(-1, 5)[layout.kind].T
        self.precision, self.positive = sigma**-2.0, positive > 0
        self.start, self.reach = mixing.start[layout.kind], mixing.reach[layout.kind]
        self.bounded = any(free.parameter.bounds for free in layout.kinds)
        self.pairs = len(layout.kinds) * (len(layout.kinds) + 1) // 2

    def at(self, values: np.ndarray) -> Point:
        """Where A is singular or not finite, S is infinite."""
        layout, (blocks, of_parameter, of_group) = self.layout, self.layout.blocks
        table = self.mixing.table(values[layout.index])
        terms = self.cells.terms(self.mixing, table)
        pull = self.precision * (offset := values - self.centres)
        if layout.groups == 1:
            chi2 = terms[0] + pull @ offset if terms[1, 0] == 0 and terms[0, 0] < np.inf else np.full(1, np.inf)
            return Point(values, chi2, terms[2 : 2 + layout.size, 0] + pull, terms, table)
        own = np.where((terms[1] == 0) & (terms[0] < np.inf), terms[0], np.inf)
        chi2 = np.bincount(of_group, own, blocks) + np.bincount(of_parameter, pull * offset, blocks)
        gradient = np.bincount(layout.index.ravel(), terms[2 : 2 + len(layout.kinds)].ravel(), layout.size)
        return Point(values, chi2, gradient + pull, terms, table)

    def triangles(self, point: Point) -> np.ndarray:
        """Each group's ½∂²S, Gauss-Newton curvature and J, as [which, pair, group]."""
        return point.terms[2 + len(self.layout.kinds) :].reshape(3, self.pairs, self.layout.groups)

    def matrix(self, triangles: np.ndarray, extra: Any = 0.0) -> Any:
        return self.layout.matrix(triangles, self.precision + extra)
