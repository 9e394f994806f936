"""Keep the likelihood's correlations to the low multipoles, and fold in what the high ones do to them.

With x the whitened δβ, the mean residual's term in S is the least over x of

    |y - V x|²/C + |x|²

That least is found once, with all the multipoles and at the likelihood's peak. The high multipoles keep what is then
left of y. They also constrain x, much as the last of the low multipoles do, so a *gain* on V lets those stand in for
them. Last, the low multipoles get another y, for which their own least leaves the true remainder. Their share of the
slope of S at the peak is then exact, even if their V comes from coarser pixels.
"""

from dataclasses import dataclass

import numpy as np

from ...cut_sky.modes import Modes
from ...support import progress
from ..spectra import Split
from .operator import PatchOperator

_SETTLED = 0.15  # the gradient that may be left, as a share of x or of one sigma. The low multipoles take it up.
_MOST_STEPS = 30
_STAND_INS = 0.3  # the share of the low bins' multipoles, the last, that stand for the high ones


@dataclass(frozen=True, eq=False)
class Folded:
    """What the likelihood takes in place of the mean residual."""

    change: np.ndarray  # to y, in each weighted mode
    gain: np.ndarray  # on V, in each bin. It is 0 beyond the split.


def _best_shift(
    y: np.ndarray, whole: PatchOperator, modes: Modes, split: Split
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """y - V x, minus half the gradient that is left, and C. Each gradient joins a span in which x is then solved."""
    starts = np.cumsum(modes.sizes) - modes.sizes
    span: list[np.ndarray] = []
    images: list[np.ndarray] = []
    left, x = y, np.zeros(1)
    with progress.track("Solving for the mean residual", None) as advance:
        for step in range(_MOST_STEPS + 1):
            variance = split.variance_at_peak(np.add.reduceat(left**2, starts) / np.maximum(modes.counts, 1e-100))
            weights = np.repeat(1 / variance, modes.sizes)
            if step:
                weighted = np.multiply(images, weights)
                matrix = weighted @ np.transpose(images) + np.array(span) @ np.transpose(span)
                amounts = np.linalg.solve(matrix, weighted @ y)
                x, left = amounts @ span, y - sum(map(np.multiply, amounts, images))
            gradient = whole.transposed_times(weights * left) - x
            if (size := np.linalg.norm(gradient)) < _SETTLED * max(float(np.linalg.norm(x)), 1) or step == _MOST_STEPS:
                break
            span.append(gradient / size)
            images.append(whole.times(span[-1]))
            advance(1)
    return left, gradient, variance


def folded(y: np.ndarray, whole: PatchOperator, low: PatchOperator, modes: Modes, split: Split, seed: int) -> Folded:
    """`y` is in the weighted modes. The gain is measured on a seeded δβ that mimics the leading parameter."""
    left, gradient, variance = _best_shift(y, whole, modes, split)
    weights, count, bins = np.repeat(1 / variance, modes.sizes), low.counts.sum(), low.counts.size
    signs = np.random.default_rng([seed, 1]).choice([-1.0, 1.0], count)
    mimic = low.transposed_times(signs * (np.sqrt(np.repeat(abs(split.slope), modes.sizes)) * weights)[:count])
    first = max(bins - int(_STAND_INS * split.lmax), modes.dense.size)
    start = low.counts[:first].sum()
    needed, given = (x.times(mimic)[start:] ** 2 @ weights[start : x.counts.sum()] for x in (whole, low))
    gain = np.repeat([1, np.sqrt(needed / given) if given else 1, 0], [first, bins - first, variance.size - bins])
    low = low.with_gain(gain)
    change = left - y
    change[:count] += low.times(low.transposed_times((weights * left)[:count]) - gradient)
    return Folded(change, gain)
