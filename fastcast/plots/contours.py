"""The joint likelihood of two fitted parameters."""

from typing import Any

import numpy as np
from matplotlib.colors import to_rgba

from ..descriptions.result import Estimate, Result
from .axes import colour, ink, legend_below, symbol

_POINTS = 150_000  # at which the likelihood is evaluated, at most
_SIDE = 56


def _span(estimate: Estimate, count: int) -> np.ndarray:
    seen = estimate.grid[estimate.likelihood > 2e-3]
    return np.linspace(seen[0], seen[-1], count) if count > 1 else np.array([estimate.value])


def joint_likelihood(result: Result, first: str, second: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Both grids, and the likelihood as [first, second], summed over grids of the other fitted parameters."""
    rest = [name for name in result.cosmology if name not in (first, second)]
    count = min(_SIDE // 2, max(3, int((_POINTS / _SIDE**2) ** (1 / max(len(rest), 1)))))
    grids = {name: _span(result.cosmology[name], _SIDE) for name in (first, second)}
    grids |= {name: _span(result.cosmology[name], count) for name in rest}
    if (target := result.likelihood.over_fitted) is None:
        s = result.likelihood.grid(**grids)
    else:
        mesh = dict(zip(grids, np.meshgrid(*grids.values(), indexing="ij"), strict=True))
        s = target.evaluate(np.transpose([mesh[name].ravel() for name in target.names]))[:, 0]
    s = s.reshape(_SIDE, _SIDE, -1)
    return grids[first], grids[second], np.exp((s.min() - s) / 2).sum(axis=2)


def draw_contours(result: Result, first: str, second: str, axes: Any) -> None:
    """The regions that hold 68 and 95% of the likelihood."""
    axes.set(xlabel=symbol(first), ylabel=symbol(second))
    axes.set_title("68% and 95% regions", fontsize="medium")
    x, y, likelihood = joint_likelihood(result, first, second)
    falling = np.sort(likelihood, axis=None)[::-1]
    levels = np.interp([0.95, 0.68, 0], np.cumsum(falling) / falling.sum(), falling)
    axes.contourf(x, y, likelihood.T, levels * [1, 1.0001, 1.1], colors=[to_rgba(colour(1), x) for x in (0.25, 0.6)])
    estimates = result.cosmology[first], result.cosmology[second]
    axes.plot(*(each.value for each in estimates), "o", color=ink(), ms=4, clip_on=False, label="best fit")
    axes.plot(*(each.true for each in estimates), "+", color=ink(), ms=11, clip_on=False, label="true value")
    axes.locator_params(axis="x", nbins=4)
    legend_below(axes)
