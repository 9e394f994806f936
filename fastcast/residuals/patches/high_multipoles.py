"""Let a likelihood that has V = Y L only up to a `Split` behave as if it had V at every multipole.

With C the variance of each mode and δβ = L x, the mean residual's term in S (Eq. 35) is

    yᵗ (C + V Vᵗ)⁻¹ y = the least over x of |y - V x|²/C + |x|²

That least is found once, with all the multipoles and with C at the likelihood's peak. There y - V x is the *remainder*.

1. Beyond the split, the remainder takes the place of y.
2. Those multipoles also constrain x, much as the last ones below the split do. A *gain* on V lets these stand for both.
3. Below the split, y is replaced by a map whose own least, with that V, leaves the true remainder. The share of these
   multipoles in the slope of S at the peak is then exact, even if their V comes from coarser pixels.
"""

from typing import NamedTuple

import numpy as np

from ...cut_sky.modes import Modes
from ...support import progress
from ..spectra import Split
from .operator import PatchOperator

_SETTLED = 0.15  # the gradient that may be left, as a share of |x| or of one sigma. Step 3 takes it up.
_MOST_STEPS = 30
_STAND_INS = 0.3  # the share of the multipoles below the split that have the gain


class Folded(NamedTuple):
    """The changes to y and V by which the high multipoles are folded into the low ones."""

    change: np.ndarray  # to add to y, in each of the likelihood's weighted modes
    gain: np.ndarray  # multiplies V in each bin. It is 0 beyond the split.


class _Least(NamedTuple):
    """The x that minimises |y - V x|²/C + |x|², as far as it was found."""

    remainder: np.ndarray  # y - V x
    descent: np.ndarray  # Vᵗ C⁻¹ (y - V x) - x, which is minus half the gradient that is left
    weights: np.ndarray  # 1/C in each mode


def _least(y: np.ndarray, v: PatchOperator, modes: Modes, split: Split) -> _Least:
    """Minimise in the span of the gradients so far, as conjugate gradients do, while C follows the remainder.

    At each step, C is that of the cosmology that best fits the remainder's power.
    """
    bin_starts = np.cumsum(modes.sizes) - modes.sizes  # a bin's `sizes` entries hold `counts` independent modes
    basis: list[np.ndarray] = []
    images: list[np.ndarray] = []  # V times each vector of the basis
    remainder, x = y, np.zeros(1)
    with progress.track("Solving for the mean residual", None) as advance:
        while True:
            bias = np.add.reduceat(remainder**2, bin_starts) / np.maximum(modes.counts, 1e-100)  # power per mode
            weights = np.repeat(1 / split.variance_at_peak(bias), modes.sizes)
            if basis:
                weighted = np.multiply(images, weights)
                normal_matrix = weighted @ np.transpose(images) + np.array(basis) @ np.transpose(basis)
                amounts = np.linalg.solve(normal_matrix, weighted @ y)
                x = amounts @ basis
                remainder = y - sum(map(np.multiply, amounts, images))
            descent = v.transposed_times(weights * remainder) - x
            size = np.linalg.norm(descent)
            if size < _SETTLED * max(float(np.linalg.norm(x)), 1) or len(basis) == _MOST_STEPS:
                return _Least(remainder, descent, weights)
            basis.append(descent / size)
            images.append(v.times(basis[-1]))
            advance(1)


def _gain(
    whole: PatchOperator, low: PatchOperator, weights: np.ndarray, modes: Modes, split: Split, seed: int
) -> np.ndarray:
    """The gain in each bin, with which the stand-ins constrain one trial x as much as they and all higher bins do.

    The trial is the x that best matches a random map whose spectrum is ∂C in the leading parameter, usually r.
    """
    low_modes, low_bins = low.sizes.sum(), low.sizes.size
    signs = np.random.default_rng([seed, 1]).choice([-1.0, 1.0], low_modes)
    amplitudes = np.sqrt(np.repeat(abs(split.slope), modes.sizes))
    trial = low.transposed_times(signs * (amplitudes * weights)[:low_modes])
    first_bin = max(low_bins - int(_STAND_INS * split.lmax), modes.dense.size)
    first_mode = low.sizes[:first_bin].sum()

    def constraint(v: PatchOperator) -> float:
        """|V x|²/C from the first stand-in upwards."""
        return v.times(trial)[first_mode:] ** 2 @ weights[first_mode : v.sizes.sum()]

    needed, given = constraint(whole), constraint(low)
    gain = np.zeros(modes.sizes.size)
    gain[:first_bin] = 1
    gain[first_bin:low_bins] = np.sqrt(needed / given) if given else 1
    return gain


def folded(y: np.ndarray, whole: PatchOperator, low: PatchOperator, modes: Modes, split: Split, seed: int) -> Folded:
    """The three steps, for a `y` in the weighted modes. `whole` is V in all the `modes`, and `low` up to the split."""
    least = _least(y, whole, modes, split)
    gain = _gain(whole, low, least.weights, modes, split, seed)
    low, low_modes = low.with_gain(gain), low.sizes.sum()
    # For y = remainder + V x, this x leaves the low multipoles the same gradient that all of them had.
    x = low.transposed_times((least.weights * least.remainder)[:low_modes]) - least.descent
    change = least.remainder - y
    change[:low_modes] += low.times(x)
    return Folded(change, gain)
