"""Minimise the spectral likelihood: SciPy's TNC, and a block Newton method that also finishes TNC's work."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from ..support import progress
from ..support.errors import NumericalError
from ..support.inverse_root import NotPositiveError, inverse_root
from .bounds import STIFF
from .objective import Objective, Point

ITERATIONS = 300
_CONVERGED = 1e-12  # squared distance to the minimum, in sigmas
_ROUNDING = 1e-6  # the same, accepted once steps no longer shrink
_TRUSTED = 1e-2  # within this, the quadratic model is better than differences of S
_CLOSE, _REFINEMENTS = 0.2, 8  # the longest undamped step, in e-folds, and the most of them
_EARLY = 0.1  # of a step
_SMALL = 32  # parameters in a block
_FLOOR = 1e-8  # curvature per squared e-fold that keeps a parameter with no information in place


def _root(objective: Objective, point: Point, caution: np.ndarray, damping: Any) -> Any:
    """Factorise a mix of the Hessian and, by each group's `caution`, its Gauss-Newton part.

    Where that is not positive, caution rises in the groups at fault alone, so that the rest keep Newton's pace.
    """
    layout = objective.layout
    full, gauss = objective.triangles(point.terms)[:2]
    damping = _FLOOR / objective.e_fold**2 + damping
    for attempt in range(14):
        try:
            return inverse_root(objective.matrix(full + caution * (gauss - full), damping))
        except NotPositiveError as error:
            failed = error.parameters
            groups = layout.groups_of(failed) if attempt < 6 else slice(None)
            if (caution[groups] == 1).all():
                damping = damping + 10.0 ** (attempt - 12) * objective.diagonal(gauss)
            caution[groups] = np.where(caution[groups] < 0.1, 0.3, 1.0)
    raise NumericalError(f"The spectral fit broke down for {layout.name(failed)}. Try another start.")


def _step(objective: Objective, point: Point, caution: np.ndarray, overshot: np.ndarray) -> np.ndarray:
    """The Newton step, which always leads downhill.

    A parameter that would meet a bound early in the step is left out of it. It goes to that bound if its own
    gradient leads there, and otherwise stays (after Bertsekas 1982).

    Where a component is below the noise, Gauss-Newton can miss most of the curvature in its index, and then steps to
    and fro for ever. So a parameter whose last step `overshot` gets at least the Hessian's own diagonal.
    """
    gradient = point.gradient
    full, gauss = objective.triangles(point.terms)[:2]
    curvature = objective.diagonal(full + caution * (gauss - full))
    damping = overshot * np.maximum(objective.diagonal(full) - objective.diagonal(gauss), 0)
    if objective.layout.groups > 1:  # in a noisy pixel, the curvature can be too small to stop a step, or negative
        damping += np.maximum(abs(gradient) / objective.e_fold + 1e-3 * abs(curvature) - curvature, 0)
    least, most = objective.lower - point.values, objective.upper - point.values
    held = ((least >= 0) & (gradient > 0)) | ((most <= 0) & (gradient < 0))
    to_bounds = np.zeros(gradient.size)
    while True:
        root = _root(objective, point, caution, damping + held * STIFF)
        step = np.where(held, 0.0, root @ (root.T @ np.where(held, 0.0, -gradient)))
        if not (early := (_EARLY * step < least) | (_EARLY * step > most)).any():
            return step + to_bounds
        held |= early
        to_bounds += np.clip(step, least, most) * (early & (step * gradient < 0))


def _longest(objective: Objective, x: np.ndarray, step: np.ndarray) -> np.ndarray:
    """No step goes further than a parameter's e-fold, or changes a positive one by over a factor 2."""
    return np.where(objective.positive, np.where(step < 0, x / 2, x), objective.e_fold)


def _moved(objective: Objective, x: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The parameters after a step, within their e-fold and their bounds."""
    longest = _longest(objective, x, step)
    moved = x + np.minimum(np.maximum(step, -longest), longest)
    if not objective.bounded:
        return moved
    rounding = 1e-12 * objective.e_fold  # a step to a bound must end on it exactly
    moved = np.where(moved < objective.lower + rounding, objective.lower, moved)
    return np.where(moved > objective.upper - rounding, objective.upper, moved)


def newton(objective: Objective, point: Point, tolerance: np.ndarray | float = _CONVERGED) -> Point:
    """Damped Newton steps, with a line search in each independent block. `tolerance` is in squared sigmas."""
    blocks, block, block_of_group = objective.layout.blocks
    caution = np.ones(objective.layout.groups)
    is_small = np.bincount(block) <= _SMALL
    previous = np.full(blocks, np.inf)
    overshot = np.zeros(point.values.size, bool)
    with progress.track("Fitting spectral parameters", None) as advance:
        for _ in range(ITERATIONS):
            step = _step(objective, point, caution, overshot)
            distance = np.bincount(block, -step * point.gradient, blocks)
            done = (distance < tolerance) | ((distance < _ROUNDING) & (distance >= previous))
            if done.all():
                return point
            length = np.where(done, 0.0, 1.0)
            slack = 1e-10 * point.chi2 + 1e-3 * (distance < _TRUSTED)
            if (excess := abs(step) / _longest(objective, point.values, step)).max() > 1:
                # A small block's step is shortened whole, so that it still follows the valley of β and T.
                np.minimum.at(length, block, np.where(is_small[block], 1 / np.maximum(excess, 1), 1))
            for _ in range(30):
                trial = objective.at(_moved(objective, point.values, length[block] * step))
                if not (worse := ~(trial.chi2 <= point.chi2 + slack)).any():
                    break
                length[worse] *= 0.3
            else:
                done = ~worse
                break
            # Gauss-Newton is safer while S falls fast; the full Hessian ends the fit (Fletcher & Xu 1987).
            is_cautious = (trial.chi2 < 0.8 * point.chi2) | (is_small & (length < 1))
            caution = is_cautious[block_of_group].astype(float)
            overshot = is_cautious[block] & (trial.gradient * point.gradient < 0) & (distance < 1)[block]
            point = trial
            previous = np.where(done, 0.0, distance)
            advance(1)
    unsettled = np.flatnonzero(~done[block])
    moves = abs(step / objective.e_fold)[unsettled]
    raise NumericalError(
        f"The spectral fit did not converge for {objective.layout.name(unsettled[moves >= 0.01 * moves.max()])}. "
        "The data may not constrain it: give it a prior or bounds, or try another start. A wrong prior biases r."
    )


def refine(objective: Objective, values: np.ndarray) -> Point | None:
    """Undamped Newton steps from close to the minimum, for one group without bounds. None if they need more care."""
    previous = np.inf
    for _ in range(_REFINEMENTS):
        point = objective.at(values)
        _, step, failed = lapack.dposv(objective.matrix(objective.triangles(point.terms).hessian), -point.gradient)
        if failed or not (point.chi2[0] < np.inf and (abs(step) < _CLOSE * objective.e_fold).all()):
            return None
        distance = -step @ point.gradient
        if distance < _CONVERGED or previous <= distance < _ROUNDING:
            return point
        values, previous = values + step, distance
    return None


def tnc(objective: Objective, point: Point) -> Point:
    """TNC in variables whitened by the Gauss-Newton curvature, so that no tolerance depends on units.

    Bounds must stay a box, so with bounds the variables are only scaled. It stops near the minimum.
    """
    from scipy.optimize import minimize

    origin, best = point.values, point
    bounds = None
    if objective.bounded:
        from scipy import sparse

        scale = (
            objective.matrix(objective.triangles(point.terms).gauss, _FLOOR / objective.e_fold**2).diagonal() ** -0.5
        )
        root = sparse.diags_array(scale)
    else:
        root = _root(objective, point, np.ones(objective.layout.groups), 0.0)
    size = max(float(np.linalg.norm(root.T @ point.gradient)), 1.0)  # of the first step, in sigmas
    root = root * size
    offset = point.chi2.sum()
    if objective.bounded:
        bounds = np.array([objective.lower - origin, objective.upper - origin]).T / (scale * size)[:, None]
    # Far from the start the whitening means nothing, so the Newton steps take over there.
    low = np.maximum(np.where(objective.positive, origin / 4, origin - 2 * objective.e_fold), objective.lower)
    high = np.minimum(origin + 3 * objective.e_fold, objective.upper)

    def function(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        values = origin + root @ x
        inside = np.minimum(np.maximum(values, low), high)
        trial = objective.at(inside) if x.any() else point
        if not (chi2 := trial.chi2.sum()) < np.inf:
            return 1e30, x
        if chi2 < best.chi2.sum():
            best = trial
        return (chi2 - offset) / (2 * size**2), root.T @ (trial.gradient * (inside == values)) / size**2

    options = {"gtol": 1e-2, "stepmx": 2.0, "maxfun": 200, "scale": np.ones(origin.size), "offset": 0 * origin}
    minimize(function, np.zeros(origin.size), jac=True, method="TNC", bounds=bounds, options=options)
    return best
