"""Parameters that a bound holds so firmly that they no longer scatter."""

from typing import Any

import numpy as np
from scipy import sparse

from ..observation.layout import Layout
from ..support.inverse_root import NotPositiveError, inverse_root
from .covariance import COMPLEX_STEP
from .objective import Objective, Point

FIRM = 3.0  # sigmas between a bound and the optimum beyond it
STIFF = 1e60  # a curvature that takes a parameter out of Σ


def at_bounds(objective: Objective, point: Point) -> np.ndarray:
    """Whether each parameter lies on one of its bounds."""
    return (point.values <= objective.lower) | (point.values >= objective.upper)


def _push_variance(hessian: Any, scatter: Any, held: np.ndarray) -> np.ndarray:
    """The variance of ½∂S in each `held` parameter, as those that are free follow the noise.

    It is the derivative of that parameter's Schur complement as J is added to H, which a complex step gives.
    """
    stepped = hessian + 1j * COMPLEX_STEP * scatter
    stiffness = sparse.diags_array(STIFF * held) if sparse.issparse(hessian) else np.diag(STIFF * held)
    through_others = stepped[np.flatnonzero(held)] @ inverse_root(stepped + stiffness)
    return (stepped.diagonal()[held] - (through_others * through_others).sum(axis=1)).imag / COMPLEX_STEP


def pinned(objective: Objective, point: Point, meat: np.ndarray | None) -> np.ndarray:
    """Whether each parameter is pushed against a bound by more than `FIRM` times the scatter of that push.

    For one parameter, this is the distance to its free optimum over its error. `meat` holds each group's J
    if errors are the sandwich's. The Gauss-Newton curvature stands in for a Hessian that has no peak.
    """
    held = at_bounds(objective, point)
    firm = np.zeros(point.values.size, bool)
    if not held.any():
        return firm
    for curvature in objective.triangles(point.terms)[:2]:
        scatter = objective.matrix(curvature if meat is None else meat)
        try:
            variance = _push_variance(objective.matrix(curvature), scatter, held)
        except NotPositiveError:
            continue
        if (variance > 0).all():
            firm[held] = point.gradient[held] ** 2 > FIRM**2 * variance
            break
    return firm


def pinned_notes(layout: Layout, firm: np.ndarray) -> list[str]:
    """A warning if bounds pin any parameter."""
    if not firm.any():
        return []
    return [
        f"The fit stopped at the bounds of {layout.name(np.flatnonzero(firm))}, over {FIRM:g}σ from "
        "its optimum. It counts as fixed there, and has no error."
    ]
