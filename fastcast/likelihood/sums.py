"""The likelihood's sums over bins, in one kernel that is linear in ℓmax."""

import numpy as np

from fastcast_kernels import likelihood as kernel
from fastcast_kernels.lanes import WIDTH

from ..cut_sky.modes import NO_INFORMATION
from ..residuals.spectra import Mean
from .powers import Powers


class Sums:
    """S = -2 ln L, averaged over CMB and noise (eqn:parLikeAv), with Ĉ and C the true and trial variances:

        S/f = Σ counts × [(Ĉ - C + bias)/C + ln(C/Ĉ)] - tr[K⁻¹ Q] - aᵗ K⁻¹ a + ln det K

    K = 1 + Σ G/C, Q = Σ G (Ĉ - C)/C² and a = Σ Vᵗ y/C. Those terms need `gram`, with the G of every
    bin. Unless `averaged`, S is that of one map (eqn:parLike), which has no term in Q. Its ln det K is not
    multiplied by f: each parameter takes a whole mode from a real map, and any less would bias r.
    """

    def __init__(self, powers: Powers, mean: Mean, gram: np.ndarray | None = None, averaged: bool = True) -> None:
        self.signal, self.scale, self.averaged = powers.signal, powers.scale, averaged
        used = powers.noise < NO_INFORMATION
        self._used = slice(None) if used.all() else np.flatnonzero(used)
        self._count = int(used.sum())
        parts = [np.array([powers.counts, powers.noise, self.signal.actual, mean.bias])]
        self._parameters = 0
        if gram is not None and mean.vy is not None:
            self._parameters = len(mean.vy)
            parts += [gram.T, mean.vy]
        self.spectra = self._padded(np.concatenate(parts))
        self.spectra[kernel.NOISE, self._count :] = 1
        self.linear = None
        if self.signal.model is None:
            self.linear = self._padded(self.signal.true_rows)
            self.linear[0] = 0

    def _padded(self, rows: np.ndarray) -> np.ndarray:
        """The bins that carry information, and then zeros up to a whole number of blocks."""
        out = np.zeros((len(rows), -(-self._count // WIDTH) * WIDTH))
        out[:, : self._count] = rows[:, self._used]
        return out

    def __call__(self, points: np.ndarray, gradient: bool) -> np.ndarray:
        """For `points[point, parameter]`, rows of S and, if asked, ∂S. S is NaN where C is not positive."""
        out = np.empty((len(points), 1 + gradient * points.shape[1]))
        shared = self.spectra, self._parameters, self.averaged, self.scale
        if self.linear is not None:
            kernel.woodbury(*shared, self.linear, points, out)
            return out
        for i, point in enumerate(points):
            kernel.woodbury(*shared, self._padded(self.signal.rows(point)), np.empty((1, 0)), out[i : i + 1])
        return out

    def fisher_error(self, point: np.ndarray) -> np.ndarray:
        """Each parameter's error at a point, if the others were known and there were no residuals."""
        rows = self._padded(self.signal.rows(point)) if self.linear is None else self.linear
        spectrum = rows[0] if self.linear is None else point @ rows[1:]
        slopes = rows[1:] / (spectrum + self.spectra[kernel.NOISE])
        with np.errstate(divide="ignore"):
            return (self.scale / 2 * (slopes**2 @ self.spectra[kernel.MODES])) ** -0.5
