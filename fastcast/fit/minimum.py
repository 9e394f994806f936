"""Find the lowest minimum of the spectral likelihood S, which may have several, by choosing where to start."""

import contextlib

import numpy as np

from ..observation.mixing import Mixing
from ..support.errors import NumericalError
from ..support.inverse_root import NotPositiveError, inverse_root
from . import solvers
from .objective import Objective, Point

# Chosen values. Distances are in e-folds.
_STRAYED = 0.5  # from the Galaxy's usual values, beyond which a best fit is suspect
_SAME_START = 0.1  # from those values, within which a second start would gain nothing
_LOWER_BY, _LOWER_BY_FRACTION = 1e-2, 1e-9  # a fall in S beyond both of these shows another minimum
_RIVAL_STARTS = 8
_RIVAL_REACH = 0.4  # of those starts from the given one
_DISTINCT = 0.02  # between two minima
_NEARLY_EQUAL = 4.0  # a difference in S that noise could reverse
_MOST_SADDLES = 20
_LONGEST_NUDGE = 0.1  # off a saddle


def _local_minimum(objective: Objective, solver: str, start: np.ndarray) -> Point:
    """The minimum that `start` leads to. With "auto", TNC runs first where evaluations are cheap: on one cell."""
    point = objective.at(start)
    if not np.isfinite(point.chi2).all():
        is_singular = point.terms.singular_cells != 0
        group = int(np.argmax(is_singular | ~np.isfinite(point.terms.chi2)))
        if not is_singular[group]:
            raise NumericalError("The sky is not finite in every observed pixel. Check its SEDs and units.")
        raise objective.mixing.singular_error(point.table[:, group : group + 1], objective.cells.noise.root_weight)
    if not point.values.size:
        return point
    if solver == "tnc" or (solver == "auto" and objective.cells.chunks[0].groups.size == 1):
        point = solvers.tnc(objective, point)
    return solvers.newton(objective, point)


def _usual_values(objective: Objective) -> np.ndarray:
    """β with the Galaxy's usual values for each built-in law that the model uses once, and else the given start."""
    laws = objective.mixing.laws
    values = []
    for free, start in zip(objective.layout.free_parameters, objective.mixing.start, strict=True):
        law = laws[free.column - 1]  # column 0 is the CMB's
        values.append(law.typical.get(free.name, start) if laws.count(law) == 1 else start)
    return np.clip(np.array(values)[objective.layout.free_index], objective.lower, objective.upper)


def _has_strayed(objective: Objective, point: Point) -> bool:
    """Whether a fit has ended far from the Galaxy's usual values. A positive parameter's e-fold is its own value."""
    usual = _usual_values(objective)
    e_fold = np.where(objective.positive, usual, objective.e_fold)
    return bool((abs(point.values - usual) > _STRAYED * e_fold).any())


def _from_given_or_usual_start(objective: Objective, solver: str) -> tuple[Point, list[str]]:
    """The fit from the given start, or from the usual values if that is better, in which case there is a warning.

    The second is tried if the first fails or strays, since a poor start can run away or let two components swap roles.
    """
    usual = _usual_values(objective)
    notes = ["The given start missed the best fit, which was found from the Galaxy's usual values."]
    try:
        first = _local_minimum(objective, solver, objective.start)
    except NumericalError:
        with contextlib.suppress(NumericalError):
            return _local_minimum(objective, "newton", usual), notes
        raise
    if _has_strayed(objective, first) and (abs(objective.start - usual) > _SAME_START * objective.e_fold).any():
        with contextlib.suppress(NumericalError):
            second = _local_minimum(objective, "newton", usual)
            if second.chi2.sum() < first.chi2.sum() * (1 - _LOWER_BY_FRACTION) - _LOWER_BY:
                return second, notes
    return first, []


def has_one_minimum(mixing: Mixing) -> bool:
    """Whether a fit may safely start from that of a neighbouring set-up.

    Patches, bounds, moments, a user's SED and two components of one law can each make several minima.
    """
    is_plain = not any(free.moment_columns or free.parameter.bounds for free in mixing.free_parameters)
    laws = [law.law for law in mixing.laws]
    return mixing.is_global and is_plain and None not in laws and len(set(laws)) == len(laws)


def plain_minimum(objective: Objective) -> np.ndarray | None:
    """The best fit, if the given start leads straight to it. The fits of like data may then start from there."""
    try:
        point, notes = _from_given_or_usual_start(objective, "auto")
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
    reach = _RIVAL_REACH * np.where(objective.positive, objective.start, objective.e_fold)
    for direction in np.random.default_rng(0).uniform(-1, 1, (_RIVAL_STARTS, reach.size)):
        start = np.clip(objective.start + reach * direction, objective.lower, objective.upper)
        try:
            rival = _local_minimum(objective, "newton", start)
        except NumericalError:
            continue
        distance = abs(rival.values - point.values) / objective.e_fold
        gap = rival.chi2.sum() - point.chi2.sum()
        if distance.max() > _DISTINCT and gap < _NEARLY_EQUAL:
            i = int(np.argmax(distance))
            return [
                f"The spectral fit has several minima. Another has {objective.layout.free_parameters[i].label} = "
                f"{rival.values[i]:.4g} in place of {point.values[i]:.4g}, and a χ² that differs by {gap:+.2g}. "
                "This forecast is for the one that the given start leads to. Choose with priors or bounds."
            ]
    return []


def _off_saddle(objective: Objective, point: Point) -> Point:
    """A lower minimum, if the fit stopped on a saddle. A moment can make one, between two mirrored minima.

    The parameters in which the Hessian is not positive are raised by about their error, and the fit is repeated.
    """
    for _ in range(_MOST_SADDLES):
        try:
            inverse_root(objective.matrix(point.terms.hessian))
            break
        except NotPositiveError as error:
            at_fault = error.parameters
        sigma = objective.matrix(point.terms.gauss_newton, np.finfo(float).tiny).diagonal() ** -0.5
        start = point.values.copy()
        start[at_fault] += np.minimum(sigma, _LONGEST_NUDGE * objective.e_fold)[at_fault]
        refitted = _local_minimum(objective, "newton", np.minimum(start, objective.upper))
        if not refitted.chi2.sum() < point.chi2.sum():
            break
        point = refitted
    return point


def minimum(objective: Objective, solver: str, near: np.ndarray | None = None) -> tuple[Point, list[str]]:
    """The best fit by `options.solver`, and any warnings. `near` is that of a set-up that is nearly the same."""
    notes: list[str] = []
    point = _from_neighbour(objective, near)
    if point is None:
        point, notes = _from_given_or_usual_start(objective, solver)
    if any(free.moment_columns for free in objective.layout.free_parameters):
        point = _off_saddle(objective, point)
    notes += _rival_notes(objective, point)
    objective.mixing.check_differences(point.values[objective.layout.index], point.table)
    return point, notes
