"""The likelihood as the optimisers take it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .sums import Sums

Evaluate = Callable[[np.ndarray, bool], np.ndarray]  # as `Sums` is called


@dataclass(frozen=True, eq=False)
class Target:
    """S as a function of the fitted parameters alone.

    `evaluate(points, gradient)` has a row for each point: S, which is inf where undefined, then ∂S.
    `scale(point)` is a rough error on each parameter.
    """

    names: tuple[str, ...]
    evaluate: Any
    scale: Any
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def target_of(evaluate: Evaluate, sums: Sums) -> Target:
    """Hold the parameters that are not fitted at their true values."""
    signal = sums.signal
    free = np.array(signal.fitted)
    columns = np.array([0] + [1 + i for i in signal.fitted])

    def restricted(points: np.ndarray, gradient: bool = False) -> np.ndarray:
        out = evaluate(signal.with_fitted(points), gradient)
        np.fmin(out[:, 0], np.inf, out=out[:, 0])  # NaN becomes inf
        return out.take(columns, axis=1) if gradient else out

    def scale(point: np.ndarray) -> np.ndarray:
        return sums.fisher_error(signal.with_fitted(point[None])[0])[free]

    lower, upper = signal.bounds[:, free]
    return Target(signal.fit, restricted, scale, signal.true_values[free], lower, upper)
