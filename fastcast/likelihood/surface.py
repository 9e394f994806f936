"""What every way of evaluating the likelihood returns, and the parts that they share."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..residuals.spectra import Mean, Residuals
from .powers import Powers
from .sums import Sums
from .target import Evaluate, Target


@dataclass(frozen=True, eq=False)
class Surface:
    """The likelihood of one forecast."""

    evaluate: Evaluate  # over all the parameters
    target: Target  # over those that are fitted
    of_means: Callable[[np.ndarray], np.ndarray]  # S with each mean residual, less what they share: [point, mean]
    exact: Target | None = None  # over those that are fitted, if `target` only interpolates it
    prepared: np.ndarray | None = None  # [low or high, fitted parameter], if it is defined only between those
    notes: tuple[str, ...] = ()


# From one map d to its likelihood (eqn:parLike). Its `bias` holds d² less its variance.
OneMap = Callable[[Mean], Target]


def added(sums: Evaluate, terms: Evaluate, points: np.ndarray, gradient: bool) -> np.ndarray:
    """The diagonal sums, plus the off-diagonal terms wherever the trial spectrum is positive."""
    out = sums(points, gradient)
    if (valid := np.isfinite(out[:, 0])).any():
        out[valid] += terms(points[valid], gradient)
    return out


def side_by_side(sums_of: Callable[[Mean], Sums], means: list[Mean], points: np.ndarray) -> np.ndarray:
    """S with each mean, as [point, mean]."""
    return np.hstack([sums_of(mean)(points, False) for mean in means])


def diagonal_sums(powers: Powers, residuals: Residuals, mean: Mean) -> Sums:
    """With the statistical residual as one more noise."""
    return Sums(replace(powers, noise=powers.noise + residuals.stat), mean)


def plain_sums(powers: Powers, residuals: Residuals, mean: Mean) -> Sums:
    """Without the terms in K, but with the statistical residual as noise in any bins that those leave out."""
    return Sums(
        powers if residuals.as_noise is None else replace(powers, noise=powers.noise + residuals.as_noise), mean
    )
