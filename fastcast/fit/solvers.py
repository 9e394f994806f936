"""Minimise the spectral likelihood: SciPy's TNC, and a block Newton method that also finishes TNC's work."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from ..support import progress
from ..support.errors import NumericalError
from ..support.inverse_root import NotPositiveError, inverse_root
from .objective import Objective, Point

ITERATIONS = 300
_CONVERGED = 1e-12  # squared distance to the minimum, in sigmas
_ROUNDING = 1e-6  # the same, accepted once steps no longer shrink
_TRUSTED = 1e-2  # within this, the quadratic model is better than differences of S
_CLOSE, _REFINEMENTS = 0.2, 8  # the longest undamped step, in reaches, and the most of them
_SMALL = 32  # parameters in a block
_FLOOR = 1e-8  # curvature per squared reach that keeps a parameter with no information in place


def _root(objective: Objective, point: Point, caution: np.ndarray, held: Any) -> Any:
    """Factorise a mix of the Hessian and, by each block's `caution`, its Gauss-Newton part."""
    _, of_parameter, of_group = objective.layout.blocks
    full, gauss, _ = objective.triangles(point)
    extra = _FLOOR / objective.reach**2 + held
    for attempt in range(12):
        try:
            return inverse_root(objective.matrix(full + caution[of_group] * (gauss - full), extra))
        except NotPositiveError as error:
            failed = error.parameters
            blocks = of_parameter[failed] if attempt < 4 else slice(None)
            if (caution[blocks] == 1).all():
                extra = extra + 10.0 ** (attempt - 10) * objective.matrix(gauss).diagonal()
            caution[blocks] = np.where(caution[blocks] < 0.1, 0.3, 1.0)
    raise NumericalError(f"The spectral fit broke down for {objective.layout.name(failed)}. Try another start.")


def _step(objective: Objective, point: Point, caution: np.ndarray) -> np.ndarray:
    """The Newton step, with parameters that press against a bound held there."""

    def pressing(push: np.ndarray) -> np.ndarray:
        x = point.values
        return ((x <= objective.lower) & (push < 0)) | ((x >= objective.upper) & (push > 0))

    held = pressing(-point.gradient)
    while True:
        root = _root(objective, point, caution, held * 1e60)
        step = np.where(held, 0.0, root @ (root.T @ np.where(held, 0.0, -point.gradient)))
        if not objective.bounded or not (more := pressing(step)).any():
            return step
        held |= more


def _longest(objective: Objective, x: np.ndarray, step: np.ndarray) -> np.ndarray:
    """No step goes further than a parameter's reach, or changes a positive one by over a factor 2."""
    return np.where(objective.positive, np.where(step < 0, x / 2, x), objective.reach)


def _moved(objective: Objective, x: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The parameters after a step, within their reach and their bounds."""
    longest = _longest(objective, x, step)
    moved = x + np.minimum(np.maximum(step, -longest), longest)
    return np.clip(moved, objective.lower, objective.upper) if objective.bounded else moved


def newton(objective: Objective, point: Point) -> Point:
    """Damped Newton steps, with a line search in each independent block."""
    blocks, block, _ = objective.layout.blocks
    caution = np.ones(blocks)
    previous = np.full(blocks, np.inf)
    with progress.track("Fitting spectral parameters", None) as advance:
        for _ in range(ITERATIONS):
            step = _step(objective, point, caution)
            distance = np.bincount(block, -step * point.gradient, blocks)
            done = (distance < _CONVERGED) | ((distance < _ROUNDING) & (distance >= previous))
            if done.all():
                return point
            length = np.where(done, 0.0, 1.0)
            slack = 1e-10 * point.chi2 + 1e-3 * (distance < _TRUSTED)
            if (excess := abs(step) / _longest(objective, point.values, step)).max() > 1:
                # A small block's step is shortened whole, so that it still follows the valley of β and T.
                np.minimum.at(
                    length, block, np.where(np.bincount(block)[block] <= _SMALL, 1 / np.maximum(excess, 1), 1)
                )
            for _ in range(30):
                trial = objective.at(_moved(objective, point.values, length[block] * step))
                if not (worse := ~(trial.chi2 <= point.chi2 + slack)).any():
                    break
                length[worse] *= 0.3
            else:
                done = ~worse
                break
            # Gauss-Newton is safer while S falls fast; the full Hessian ends the fit (Fletcher & Xu 1987).
            caution = ((trial.chi2 < 0.8 * point.chi2) | (length < 1)).astype(float)
            point = trial
            previous = np.where(done, 0.0, distance)
            advance(1)
    unsettled = np.flatnonzero(~done[block])
    moves = abs(step / objective.reach)[unsettled]
    raise NumericalError(
        f"The spectral fit did not converge for {objective.layout.name(unsettled[moves >= 0.01 * moves.max()])}. "
        "The data may not constrain it: give it a prior or bounds, or try another start. A wrong prior biases r."
    )


def refine(objective: Objective, values: np.ndarray) -> Point | None:
    """Undamped Newton steps from close to the minimum, for one group. None if they need more care than that."""
    if objective.layout.groups > 1 or objective.bounded:
        return None
    previous = np.inf
    for _ in range(_REFINEMENTS):
        point = objective.at(values)
        _, step, failed = lapack.dposv(objective.matrix(objective.triangles(point)[0]), -point.gradient)
        if failed or not (point.chi2[0] < np.inf and (abs(step) < _CLOSE * objective.reach).all()):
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

        scale = objective.matrix(objective.triangles(point)[1], _FLOOR / objective.reach**2).diagonal() ** -0.5
        root = sparse.diags_array(scale)
    else:
        root = _root(objective, point, np.ones(point.chi2.size), 0.0)
    size = max(float(np.linalg.norm(root.T @ point.gradient)), 1.0)  # of the first step, in sigmas
    root = root * size
    offset = point.chi2.sum()
    if objective.bounded:
        bounds = np.array([objective.lower - origin, objective.upper - origin]).T / (scale * size)[:, None]
    # Far from the start the whitening means nothing, so the Newton steps take over there.
    low = np.maximum(np.where(objective.positive, origin / 4, origin - 2 * objective.reach), objective.lower)
    high = np.minimum(origin + 3 * objective.reach, objective.upper)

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
