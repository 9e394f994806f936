"""Minimise the spectral likelihood S from one start: by SciPy's TNC, as in the paper, and by Newton's method.

Newton's method finishes TNC's work, and does all of it for patches. With g = ½ ∂S and H = ½ ∂²S its step is -H⁻¹ g, and
the *Newton decrement* gᵗ H⁻¹ g is the squared distance to the minimum, in σ. A *block* is a set of parameters that
share no pixel with the rest, so each block has its own step length and converges by itself.

Far from the minimum H need not be positive, so each group blends it with its Gauss-Newton part G, which is never
negative. The group's *caution* c, from 0 to 1, gives the curvature (1 - c) H + c G.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..support import progress
from ..support.errors import NumericalError
from ..support.inverse_root import NotPositiveError, inverse_root, inverse_times
from .objective import STIFF, Objective, Point

# All the constants of this module are chosen values.
ITERATIONS = 300

# Newton decrements.
_CONVERGED = 1e-12
_ROUNDING = 1e-6  # accepted once it no longer falls
_TRUSTED = 1e-2  # below this, the quadratic model is better than differences of S

# The curvature.
_LEAST_CURVATURE = 1e-8  # per squared e-fold. It keeps a parameter with no information in place.
_LEAST_OF_NEGATIVE = 1e-3  # the fraction of its size to which a patch's negative curvature is raised, above 0
_SOME_CAUTION = 0.3  # tried before full caution
_LOCAL_ATTEMPTS, _MOST_ATTEMPTS = 6, 14  # at a factorisation: with caution raised where it failed, and in all
_FIRST_DAMPING = 1e-12  # a fraction of G's diagonal, which grows tenfold with each attempt
_FAST_FALL = 0.8  # the factor on S in one step, below which the next step takes G (Fletcher & Xu 1987)

# The step.
_EARLY = 0.1  # the fraction of a step within which a bound stops its parameter
_ONTO_BOUND = 1e-12  # e-folds within which a step ends exactly on a bound
_SMALL_BLOCK = 32  # parameters
_BACKTRACK, _MOST_BACKTRACKS = 0.3, 30  # the factor on a step that raised S, and how often it is applied
_RELATIVE_SLACK, _TRUSTED_SLACK = 1e-10, 1e-3  # rises that do not count: a fraction of S, and more for a trusted step
_NAMED = 0.01  # an error names the parameters whose last step was this fraction of the longest, or more
_LONGEST_REFINEMENT, _MOST_REFINEMENTS = 0.2, 8  # the first is in e-folds

# TNC. Its unit of distance is the length of the first Newton step, or 1σ if that is more.
_TNC_OPTIONS = {"gtol": 1e-2, "stepmx": 2.0, "maxfun": 200}
_TNC_BELOW, _TNC_ABOVE = 2, 3  # the e-folds that it may go from its start
_TNC_LEAST_OF_POSITIVE = 0.25  # the fraction of its start to which it may lower a positive parameter
_TNC_WALL = 1e30  # the S that it is given where there is none


def _blended(point: Point, caution: np.ndarray) -> np.ndarray:
    """Each group's (1 - c) H + c G, as [pair of derivatives, group]."""
    return point.terms.hessian + caution * (point.terms.gauss_newton - point.terms.hessian)


def _inverted(
    invert: Callable[[Any], Any], objective: Objective, point: Point, caution: np.ndarray, damping: Any
) -> Any:
    """What `invert`, which is `inverse_root` or `inverse_times`, makes of the blended curvature plus `damping`.

    If that matrix is not positive, `caution` is raised in place: at first only in the groups at fault, so that the rest
    keep Newton's pace. Once those have full caution the damping grows, as in the Levenberg-Marquardt method.
    """
    layout = objective.layout
    damping = _LEAST_CURVATURE / objective.e_fold**2 + damping
    for attempt in range(_MOST_ATTEMPTS):
        try:
            return invert(objective.matrix(_blended(point, caution), damping))
        except NotPositiveError as error:
            failed = error.parameters
        groups = layout.groups_of(failed) if attempt < _LOCAL_ATTEMPTS else slice(None)
        if (caution[groups] == 1).all():
            damping = damping + _FIRST_DAMPING * 10.0**attempt * objective.diagonal(point.terms.gauss_newton)
        caution[groups] = np.where(caution[groups] == 0, _SOME_CAUTION, 1.0)
    raise NumericalError(f"The spectral fit broke down for {layout.name(failed)}. Try another start.")


def _damping(objective: Objective, point: Point, caution: np.ndarray, overshot: np.ndarray) -> np.ndarray:
    """What to add to the diagonal of the blended curvature, where that would make a step too long.

    Where a component is below the noise, G can miss most of the curvature in its index, and steps then go to and fro
    for ever. So a parameter whose last step `overshot` gets at least the diagonal of H.

    In a noisy patch the curvature can be tiny or negative. It is raised until that parameter's own step is within an
    e-fold.
    """
    missed = objective.diagonal(point.terms.hessian) - objective.diagonal(point.terms.gauss_newton)
    damping = overshot * np.maximum(missed, 0)
    if objective.layout.groups > 1:
        curvature = objective.diagonal(_blended(point, caution))
        least_curvature = abs(point.gradient) / objective.e_fold + _LEAST_OF_NEGATIVE * abs(curvature)
        damping += np.maximum(least_curvature - curvature, 0)
    return damping


def _projected_step(objective: Objective, point: Point, caution: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """The Newton step within the bounds, which always leads downhill (after Bertsekas 1982).

    A parameter that would meet a bound early in the step is held, and the step is found again without it. It goes to
    that bound if its own gradient leads there, and otherwise stays.
    """
    gradient = point.gradient
    to_lower, to_upper = objective.lower - point.values, objective.upper - point.values
    is_held = ((to_lower >= 0) & (gradient > 0)) | ((to_upper <= 0) & (gradient < 0))
    step_of_held = np.zeros(gradient.size)
    while True:
        inverse = _inverted(inverse_times, objective, point, caution, damping + is_held * STIFF)
        step = np.where(is_held, 0.0, inverse(np.where(is_held, 0.0, -gradient)))
        stops_early = (_EARLY * step < to_lower) | (_EARLY * step > to_upper)
        if not stops_early.any():
            return step + step_of_held
        is_held |= stops_early
        step_of_held += np.clip(step, to_lower, to_upper) * (stops_early & (step * gradient < 0))


def _longest_step(objective: Objective, values: np.ndarray, step: np.ndarray) -> np.ndarray:
    """How far each parameter may go in the direction of `step`: an e-fold, or a factor 2 if it must be positive."""
    return np.where(objective.positive, np.where(step < 0, values / 2, values), objective.e_fold)


def _moved(objective: Objective, values: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The parameters after a step, each cut short at its longest step and at its bounds."""
    longest = _longest_step(objective, values, step)
    moved = values + np.minimum(np.maximum(step, -longest), longest)
    if not objective.bounded:
        return moved
    rounding = _ONTO_BOUND * objective.e_fold
    moved = np.where(moved < objective.lower + rounding, objective.lower, moved)
    return np.where(moved > objective.upper - rounding, objective.upper, moved)


def _line_search(
    objective: Objective, point: Point, step: np.ndarray, length: np.ndarray, decrement: np.ndarray
) -> tuple[Point, np.ndarray]:
    """Shorten each block's `length` of step, in place, until its S does not rise.

    Returns:
        The point that was reached, and whether each block's S is still higher there.
    """
    block_of_parameter = objective.layout.blocks[1]
    slack = _RELATIVE_SLACK * point.chi2 + _TRUSTED_SLACK * (decrement < _TRUSTED)
    for _ in range(_MOST_BACKTRACKS):
        trial = objective.at(_moved(objective, point.values, length[block_of_parameter] * step))
        is_worse = ~(trial.chi2 <= point.chi2 + slack)
        if not is_worse.any():
            break
        length[is_worse] *= _BACKTRACK
    return trial, is_worse


def _not_converged(objective: Objective, unsettled: np.ndarray, step: np.ndarray) -> NumericalError:
    """The error to raise, which names those of the `unsettled` parameters that were still moving."""
    e_folds = abs(step / objective.e_fold)[unsettled]
    moving = unsettled[e_folds >= _NAMED * e_folds.max()]
    return NumericalError(
        f"The spectral fit did not converge for {objective.layout.name(moving)}. "
        "The data may not constrain it: give it a prior or bounds, or try another start. A wrong prior biases r."
    )


def newton(objective: Objective, point: Point, tolerance: np.ndarray | float = _CONVERGED) -> Point:
    """Take damped Newton steps from `point`, until each block's Newton decrement is below its `tolerance`."""
    blocks, block_of_parameter, block_of_group = objective.layout.blocks
    is_small = np.bincount(block_of_parameter) <= _SMALL_BLOCK
    caution = np.ones(objective.layout.groups)
    overshot = np.zeros(point.values.size, bool)
    last_decrement = np.full(blocks, np.inf)
    with progress.track("Fitting spectral parameters", None) as advance:
        for _ in range(ITERATIONS):
            step = _projected_step(objective, point, caution, _damping(objective, point, caution, overshot))
            decrement = np.bincount(block_of_parameter, -step * point.gradient, blocks)
            is_done = (decrement < tolerance) | ((decrement < _ROUNDING) & (decrement >= last_decrement))
            if is_done.all():
                return point

            length = np.where(is_done, 0.0, 1.0)
            excess = abs(step) / _longest_step(objective, point.values, step)
            if excess.max() > 1:  # a small block's step is shortened whole, to follow the valley of index and T
                allowed = np.where(is_small[block_of_parameter], 1 / np.maximum(excess, 1), 1)
                np.minimum.at(length, block_of_parameter, allowed)
            trial, is_stuck = _line_search(objective, point, step, length, decrement)
            if is_stuck.any():
                raise _not_converged(objective, np.flatnonzero(is_stuck[block_of_parameter]), step)

            # G is safer while S falls fast or steps are cut short, and H ends the fit sooner.
            is_cautious = (trial.chi2 < _FAST_FALL * point.chi2) | (is_small & (length < 1))
            caution = is_cautious[block_of_group].astype(float)
            is_within_a_sigma = decrement < 1
            overshot = (is_cautious & is_within_a_sigma)[block_of_parameter] & (trial.gradient * point.gradient < 0)
            last_decrement = np.where(is_done, 0.0, decrement)
            point = trial
            advance(1)
    raise _not_converged(objective, np.flatnonzero(~is_done[block_of_parameter]), step)


def refine(objective: Objective, values: np.ndarray) -> Point | None:
    """The minimum by plain Newton steps from close to it, for one group without bounds. None if they need more care."""
    last_decrement = np.inf
    for _ in range(_MOST_REFINEMENTS):
        point = objective.at(values)
        _, step, failed = lapack.dposv(objective.matrix(point.terms.hessian), -point.gradient)
        if failed or not (point.chi2[0] < np.inf and (abs(step) < _LONGEST_REFINEMENT * objective.e_fold).all()):
            return None
        decrement = -step @ point.gradient
        if decrement < _CONVERGED or last_decrement <= decrement < _ROUNDING:
            return point
        values = values + step
        last_decrement = decrement
    return None


def _whitening(objective: Objective, point: Point) -> Any:
    """T with T Tᵗ = G⁻¹, so that x in δβ = T x is in σ. Bounds must stay a box in x, so with them T only scales."""
    if not objective.bounded:
        return _inverted(inverse_root, objective, point, np.ones(objective.layout.groups), 0.0)
    curvature = objective.matrix(point.terms.gauss_newton, _LEAST_CURVATURE / objective.e_fold**2)
    return sparse.diags_array(curvature.diagonal() ** -0.5)


def tnc(objective: Objective, point: Point) -> Point:
    """A point near the minimum, by the truncated Newton method in whitened variables, whose tolerances have no unit."""
    from scipy.optimize import minimize

    start, best = point.values, point
    whitening = _whitening(objective, point)
    unit = max(float(np.linalg.norm(whitening.T @ point.gradient)), 1.0)  # in σ
    to_parameters = whitening * unit
    first_chi2 = point.chi2.sum()
    bounds = None
    if objective.bounded:
        bounds = np.array([objective.lower - start, objective.upper - start]).T / to_parameters.diagonal()[:, None]
    # Far from the start the whitening means nothing, so the Newton steps take over there.
    lowest = np.where(objective.positive, _TNC_LEAST_OF_POSITIVE * start, start - _TNC_BELOW * objective.e_fold)
    lowest = np.maximum(lowest, objective.lower)
    highest = np.minimum(start + _TNC_ABOVE * objective.e_fold, objective.upper)

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        """The change in S over 2 `unit`², whose curvature in x is about 1."""
        nonlocal best
        values = start + to_parameters @ x
        inside = np.minimum(np.maximum(values, lowest), highest)
        trial = objective.at(inside) if x.any() else point
        chi2 = trial.chi2.sum()
        if not chi2 < np.inf:
            return _TNC_WALL, x  # a gradient that leads back to the start
        if chi2 < best.chi2.sum():
            best = trial
        gradient = to_parameters.T @ (trial.gradient * (inside == values))
        return (chi2 - first_chi2) / (2 * unit**2), gradient / unit**2

    zeros = np.zeros(start.size)
    options = _TNC_OPTIONS | {"scale": np.ones(start.size), "offset": zeros}
    minimize(value_and_gradient, zeros, jac=True, method="TNC", bounds=bounds, options=options)
    return best
