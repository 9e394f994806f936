"""Find the lowest minimum of the spectral likelihood, from the given start or a better one."""

import contextlib

import numpy as np

from ..observation.mixing import Mixing
from ..support.errors import NumericalError
from ..support.inverse_root import NotPositiveError, inverse_root
from . import solvers
from .objective import Objective, Point

_RIVAL_STARTS = 8
_NEARLY_EQUAL = 4.0  # a difference in χ² that noise could reverse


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
        for free, start in zip(objective.layout.free_parameters, objective.mixing.start, strict=True)
    ]
    return np.clip(np.array(values)[objective.layout.free_index], objective.lower, objective.upper)


def _has_strayed(objective: Objective, point: Point) -> bool:
    typical = _typical(objective)
    return bool((abs(point.values - typical) > 0.5 * np.where(objective.positive, typical, objective.e_fold)).any())


def _lowest(objective: Objective, solver: str, notes: list[str]) -> Point:
    """A poor start can run away, or let two components swap roles. Either calls for a second, typical start."""
    typical = _typical(objective)
    first = None
    failure = None
    try:
        first = best_fit(objective, solver)
        if not _has_strayed(objective, first) or (abs(objective.start - typical) <= 0.1 * objective.e_fold).all():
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


def has_one_minimum(mixing: Mixing) -> bool:
    """Whether a fit may start from a neighbour's. Patches, bounds, moments and like components make several minima."""
    is_plain = not any(free.moment_columns or free.parameter.bounds for free in mixing.free_parameters)
    laws = [law.law for law in mixing.laws]
    return mixing.is_global and is_plain and None not in laws and len(set(laws)) == len(laws)


def plain_minimum(objective: Objective) -> np.ndarray | None:
    """The best fit, if the given start leads straight to it. The fits of like data may then start from there."""
    notes: list[str] = []
    try:
        point = _lowest(objective, "auto", notes)
    except NumericalError:
        return None
    return None if notes else point.values


def _from_neighbour(objective: Objective, near: np.ndarray | None) -> Point | None:
    """The minimum beside `near`, if it is surely the one that the given start leads to."""
    if near is None or not near.size or not has_one_minimum(objective.mixing):
        return None
    point = solvers.refine(objective, near)
    return None if point is None or _has_strayed(objective, point) else point


def _rival_notes(objective: Objective, point: Point) -> list[str]:
    """A warning if seeded starts find another minimum that is as good. Two components of one law often allow it."""
    laws = objective.mixing.laws
    if objective.layout.groups > 1 or len(set(laws)) == len(laws) or not point.values.size:
        return []
    step = 0.4 * np.where(objective.positive, objective.start, objective.e_fold)
    for shift in np.random.default_rng(0).uniform(-1, 1, (_RIVAL_STARTS, step.size)):
        with contextlib.suppress(NumericalError):
            rival = best_fit(
                objective, "newton", np.clip(objective.start + step * shift, objective.lower, objective.upper)
            )
            apart = abs(rival.values - point.values) / objective.e_fold
            if apart.max() > 0.02 and (gap := rival.chi2.sum() - point.chi2.sum()) < _NEARLY_EQUAL:
                i = int(np.argmax(apart))
                return [
                    f"The spectral fit has several minima. Another has {objective.layout.free_parameters[i].label} = "
                    f"{rival.values[i]:.4g} in place of {point.values[i]:.4g}, and a χ² that differs by {gap:+.2g}. "
                    "This forecast is for the one that the given start leads to. Choose with priors or bounds."
                ]
    return []


def _off_saddle(objective: Objective, point: Point) -> Point:
    """A lower minimum, if the fit stopped on a saddle. A moment can make one, between two mirrored minima."""
    for _ in range(20):
        full, gauss = objective.triangles(point.terms)[:2]
        try:
            inverse_root(objective.matrix(full))
            break
        except NotPositiveError as error:
            values, own = point.values.copy(), error.parameters
        values[own] += np.minimum(objective.matrix(gauss, 1e-100).diagonal() ** -0.5, 0.1 * objective.e_fold)[own]
        lower = best_fit(objective, "newton", np.minimum(values, objective.upper))
        if not lower.chi2.sum() < point.chi2.sum():
            break
        point = lower
    return point


def minimum(objective: Objective, solver: str, near: np.ndarray | None, notes: list[str]) -> Point:
    """The best fit. `near` is that of a set-up that is nearly the same. Warnings are added to `notes`."""
    point = _from_neighbour(objective, near) or _lowest(objective, solver, notes)
    if any(free.moment_columns for free in objective.layout.free_parameters):
        point = _off_saddle(objective, point)
    notes += _rival_notes(objective, point)
    objective.mixing.check_differences(point.values[objective.layout.index], point.table)
    return point
