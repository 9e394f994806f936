"""The residual's exact spectra for any number of parameters, from the covariance of each multipole's modes.

Σ is the symmetric part of U Zᵗ, where the columns of U and Z are sparse *patterns* of δβ. So the covariance of one
multipole's modes, Y_ℓ Σ Y_ℓᵗ, is the symmetric part R_ℓ of Σ_patterns (Y_ℓ u)(Y_ℓ z)ᵗ. The patterns pass through that
sum in batches, and its size does not depend on their number. Eqs. 23 and 28 are then

    stat_ℓ = tr R_ℓ/(2ℓ + 1)        variance_ℓ = [2 tr(R_ℓ²) + 4 y_ℓᵗ R_ℓ y_ℓ]/(2ℓ + 1)²
"""

import numpy as np
from scipy import sparse

from fastcast_kernels import threads
from fastcast_kernels.lanes import aligned

from ...sphere.transforms import mode_count, modes_of, spectrum_of
from ...support import progress
from ..spectra import ResidualSpectra
from .by_multipole import multipole_ranges
from .modes import Patches, padded_width, precision_for

PATTERNS_ABOVE = 2500  # parameters beyond which this is used in place of `by_multipole`: see `stat_spectra.py`
BATCH_BYTES = 2**28  # for the modes of one batch of patterns


class _ModeCovariances:
    """Σ (Y_ℓ u)(Y_ℓ z)ᵗ for each multipole from `low` to `high`. The sums are in double precision."""

    def __init__(self, patches: Patches, low: int, high: int, patterns: int, dtype: type) -> None:
        self._patches, self._low, self._high = patches, low, high
        self.sums = {ell: np.zeros((2 * ell + 1, 2 * ell + 1)) for ell in range(high, low - 1, -1)}  # largest first
        modes = mode_count(low, high)
        that_fit = BATCH_BYTES // (modes * np.dtype(dtype).itemsize)
        self.batch_size = padded_width(max(1, min(that_fit, patterns)))
        self._room = aligned((2, modes, self.batch_size), dtype)  # if Z is U, the second half is never touched

    def _transformed(self, patterns: sparse.csc_array, room: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """The modes in some unit as [mode, pattern], that unit, and how many modes of each ℓ are not 0."""
        unit = self._patches.unit_for(patterns)
        highest_m = self._patches.fill(patterns / unit, self._low, self._high, room)
        return room[:, : patterns.shape[1]], unit, 2 * highest_m + 1

    def add(self, u: sparse.csc_array, z: sparse.csc_array) -> None:
        """Add a batch of the columns of U and Z."""
        left, left_unit, left_count = of_u = self._transformed(u, self._room[0])
        right, right_unit, right_count = of_u if z is u else self._transformed(z, self._room[1])

        def one_multipole(ell: int) -> None:
            modes = modes_of(ell, self._low)
            rows, columns = left_count[ell], right_count[ell]
            product = left[modes][:rows] @ right[modes][:columns].T
            self.sums[ell][:rows, :columns] += np.multiply(product, left_unit * right_unit, dtype=float)

        threads.run(one_multipole, list(self.sums))


def by_patterns(
    patches: Patches, ell: np.ndarray, y: np.ndarray, u: sparse.csc_array, z: sparse.csc_array, budget: float
) -> ResidualSpectra:
    """The exact spectra, for a mean residual with the real modes `y`. The sums take `budget` bytes at most."""
    count, order = 2.0 * ell + 1, patches.order(u)
    dtype = precision_for(order.size * np.sum(count**2))
    trace, variance = np.zeros((2, ell.size))

    def one_range(low: int, high: int, advance: progress.Advance) -> None:
        covariances = _ModeCovariances(patches, low, high, order.size, dtype)
        for span in threads.spans(order.size, covariances.batch_size):
            batch = u[:, order[span]]
            covariances.add(batch, batch if z is u else z[:, order[span]])
            advance(batch.shape[1])
        for multipole, sums in covariances.sums.items():
            y_ell = y[modes_of(multipole, ell[0])]
            trace_of_square = np.sum((sums + sums.T) ** 2) / 4
            trace[multipole - ell[0]] = np.trace(sums)
            variance[multipole - ell[0]] = 2 * trace_of_square + 4 * y_ell @ sums @ y_ell

    ranges = multipole_ranges(ell, 8 * count**2, budget)
    with progress.track("Transforming patches", len(ranges) * order.size) as advance:
        for low, high in ranges:
            one_range(low, high, advance)
    return ResidualSpectra(trace / count, spectrum_of(y, ell), variance / count**2)
