"""Step I: the best-fit spectral parameters and their covariance."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..descriptions.options import Options
from ..observation.layout import Layout
from ..support.errors import NumericalError
from ..support.inverse_root import NotPositiveError, inverse_root
from . import bounds, solvers
from .covariance import Covariance
from .objective import Objective, Point

_UNCONSTRAINED = 30  # errors of this many reaches leave the SED free to take any shape
_SANDWICH_WARNING = 1.2


@dataclass(frozen=True, eq=False)
class SpectralFit:
    """What step I returns."""

    layout: Layout
    values: np.ndarray
    chi2: float
    table: np.ndarray  # the mixing table at the best fit
    covariance: Covariance
    notes: list[str]
    pinned: np.ndarray  # whether a bound holds each parameter, which then counts as fixed

    def group_covariance(self) -> np.ndarray:
        """The lower triangle of Σ among each group's parameters; a row of zeros if there are none."""
        kinds = range(len(self.layout.index))
        if not kinds:
            return np.zeros((1, 1))
        i = [a for a in kinds for _ in range(a + 1)]
        j = [b for a in kinds for b in range(a + 1)]
        return self.covariance.entries(self.layout.index[i], self.layout.index[j])


def best_fit(objective: Objective, solver: str, start: np.ndarray | None = None) -> Point:
    """The minimum of S. With `auto`, TNC runs where evaluations are cheap: on one cell."""
    point = objective.at(objective.start if start is None else start)
    if not np.isfinite(point.chi2).all():
        group = int(np.argmax((point.terms[1] != 0) | ~np.isfinite(point.terms[0])))
        if point.terms[1, group] == 0:
            raise NumericalError("The sky is not finite in every observed pixel. Check its SEDs and units.")
        raise objective.mixing.singular_error(point.table[:, group : group + 1], objective.cells.noise.root_weight)
    if not point.values.size:
        return point
    if solver == "tnc" or (solver == "auto" and objective.cells.chunks[0].groups.size == 1):
        point = solvers.tnc(objective, point)
    return solvers.newton(objective, point)


def _typical(objective: Objective) -> np.ndarray:
    """The start, with the Galaxy's usual values for each built-in law that the model uses once."""
    laws = objective.mixing.laws
    values = [
        laws[free.column - 1].typical.get(free.name, start) if laws.count(laws[free.column - 1]) == 1 else start
        for free, start in zip(objective.layout.kinds, objective.mixing.start, strict=True)
    ]
    return np.clip(np.array(values)[objective.layout.kind], objective.lower, objective.upper)


def _lowest(objective: Objective, solver: str, notes: list[str]) -> Point:
    """A poor start can run away, or let two components swap roles. Either calls for a second, typical start."""
    typical = _typical(objective)
    first = None
    failure = None
    try:
        first = best_fit(objective, solver)
        strayed = abs(first.values - typical) > 0.5 * np.where(objective.positive, typical, objective.reach)
        if not strayed.any() or (abs(objective.start - typical) <= 0.1 * objective.reach).all():
            return first
    except NumericalError as error:
        failure = error
    with contextlib.suppress(NumericalError):
        second = best_fit(objective, "newton", typical)
        if first is None or second.chi2.sum() < first.chi2.sum() * (1 - 1e-9) - 1e-2:
            notes.append("The given start missed the best fit, which was found from the Galaxy's usual values.")
            return second
    if first is None:
        raise failure or AssertionError
    return first


def plain_minimum(objective: Objective) -> np.ndarray | None:
    """The best fit, if the given start leads straight to it. The fits of like data may then start from there."""
    notes: list[str] = []
    try:
        point = _lowest(objective, "auto", notes)
    except NumericalError:
        return None
    return None if notes else point.values


def _off_saddle(objective: Objective, point: Point) -> Point:
    """A lower minimum, if the fit stopped on a saddle. A moment can make one, between two mirrored minima."""
    for _ in range(20):
        full, gauss = objective.triangles(point)[:2]
        try:
            inverse_root(objective.matrix(full))
            break
        except NotPositiveError as error:
            values, own = point.values.copy(), error.parameters
        values[own] += np.minimum(objective.matrix(gauss, 1e-100).diagonal() ** -0.5, 0.1 * objective.reach)[own]
        lower = best_fit(objective, "newton", np.minimum(values, objective.upper))
        if not lower.chi2.sum() < point.chi2.sum():
            break
        point = lower
    return point


def _unconstrained(layout: Layout, parameters: np.ndarray) -> NumericalError:
    return NumericalError(
        f"The data cannot constrain {layout.name(parameters)}. Give it a prior (prior = [mean, sigma]), "
        "larger patches, or a fixed value. A wrong prior or value biases r."
    )


def _curvature(objective: Objective, hessian: Any, at_bound: np.ndarray) -> Covariance:
    """Σ = H⁻¹, with H = ½ ∂²S in full (eqn:specParError)."""
    layout = objective.layout
    if (blind := ~(abs(hessian.diagonal()) * (_UNCONSTRAINED * objective.reach) ** 2 > 1)).any():
        raise _unconstrained(layout, np.flatnonzero(blind))
    try:
        return Covariance(hessian, inverse_root(hessian))
    except NotPositiveError as error:
        if at_bound.any():
            raise NumericalError(
                f"The fit stopped at the bounds of {layout.name(np.flatnonzero(at_bound))}, where the likelihood "
                "has no peak and so gives no error. Widen the bounds, fix the parameter, or give it a prior. "
                "A wrong value or prior biases r."
            ) from None
        raise _unconstrained(layout, error.parameters) from None


def _spread_notes(layout: Layout, spread: np.ndarray) -> list[str]:
    """`spread` is each parameter's error over its reach."""
    if not (constrained := spread < _UNCONSTRAINED).all():
        raise _unconstrained(layout, np.flatnonzero(~constrained))
    if not (spread > 1).any():
        return []
    return [
        f"The data barely constrain {layout.name(np.flatnonzero(spread > 1))}, so residuals expanded about "
        "the best fit are unreliable. Give it a prior, bearing in mind that a wrong one biases r."
    ]


def _sandwich_notes(layout: Layout, ratio: np.ndarray) -> list[str]:
    """`ratio` is each parameter's error from the sandwich over that from the curvature."""
    worst = np.argmax(abs(np.log(ratio)), keepdims=True)
    if 1 / _SANDWICH_WARNING <= ratio[worst[0]] <= _SANDWICH_WARNING:
        return []
    return [
        f"The scatter of {layout.name(worst)} is {ratio[worst[0]]:.2f} times its error from the curvature. "
        'Set options.beta_covariance = "sandwich" to use the true scatter.'
    ]


def fit_spectral(
    objective: Objective, options: Options, noisy: bool = False, near: np.ndarray | None = None
) -> SpectralFit:
    """Step I: minimise S, and find Σ as H⁻¹ (eqn:specParError) or as the sandwich H⁻¹ J H⁻¹.

    In `noisy` maps the noise that J describes is already part of the data, so J is its first term alone.
    `near` is the best fit of a set-up that is nearly the same.
    """
    notes: list[str] = []
    layout = objective.layout
    if near is None or not near.size:
        point = _lowest(objective, options.solver, notes)
    else:
        point = solvers.refine(objective, near) or best_fit(objective, "newton", near)
    if any(free.moment_columns for free in layout.kinds):
        point = _off_saddle(objective, point)
    objective.mixing.check_differences(point.values[layout.index], point.table)

    full, gauss, meat = objective.triangles(point)
    meat = gauss if noisy else meat
    wants_sandwich = options.beta_covariance == "sandwich"
    pinned = bounds.pinned(objective, point, meat if wants_sandwich else None)
    at_bound = bounds.at_bounds(objective, point) & ~pinned
    curvature = _curvature(objective, objective.matrix(full, bounds.STIFF * pinned), at_bound)
    sandwich = Covariance(curvature.hessian, curvature.root, objective.matrix(meat, bounds.STIFF * pinned))
    covariance = sandwich if wants_sandwich else curvature

    notes += _spread_notes(layout, covariance.sigma / objective.reach)
    notes += bounds.bound_notes(layout, at_bound, pinned)
    if layout.size and not wants_sandwich:
        notes += _sandwich_notes(layout, sandwich.sigma / curvature.sigma)
    return SpectralFit(layout, point.values, float(point.chi2.sum()), point.table, covariance, notes, pinned)
