"""Step II for any number of parameters in patches.

The columns of a sparse root of Σ are *patterns* of δβ. They are streamed into the covariance of each multipole's
modes, whose size does not depend on their number.
"""

import numpy as np
from scipy import sparse

from fastcast_kernels import threads
from fastcast_kernels.lanes import aligned

from ...sphere.transforms import modes_of, spectrum_of
from ...support import progress
from ..spectra import ResidualSpectra
from .by_multipole import multipole_ranges
from .modes import Patches, padded_width, precision_for

STREAM_ABOVE = 2500  # parameters beyond which this is faster than `by_multipole`
BATCH_BYTES = 2**28


class _ModeCovariances:
    """Σ u vᵗ over patterns, for the modes of each multipole in a range. The sums are in double precision."""

    def __init__(self, modes: Patches, low: int, high: int, patterns: int, dtype: type) -> None:
        self.modes, self.low, self.high = modes, low, high
        self.sums = {multipole: np.zeros((2 * multipole + 1,) * 2) for multipole in range(high, low - 1, -1)}
        count = (high + 1) ** 2 - low**2
        self.batch_size = padded_width(max(1, min(BATCH_BYTES // (count * np.dtype(dtype).itemsize), patterns)))
        self._modes = aligned((2, count, self.batch_size), dtype)  # unused pages cost nothing

    def _transformed(self, patterns: sparse.csc_array, out: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """Modes in some unit, that unit, and the highest m at each ℓ."""
        unit = self.modes.unit_for(patterns)
        highest_m = self.modes.fill(patterns / unit, self.low, self.high, out)
        return out[:, : patterns.shape[1]], unit, highest_m

    def add(self, left: sparse.csc_array, right: sparse.csc_array) -> None:
        """Take in a batch."""
        u, u_unit, u_highest = first = self._transformed(left, self._modes[0])
        v, v_unit, v_highest = first if right is left else self._transformed(right, self._modes[1])

        def one(multipole: int) -> None:
            own = modes_of(multipole, self.low)
            rows, patterns = 2 * u_highest[multipole] + 1, 2 * v_highest[multipole] + 1
            product = u[own][:rows] @ v[own][:patterns].T
            self.sums[multipole][:rows, :patterns] += np.multiply(product, u_unit * v_unit, dtype=float)

        threads.run(one, list(self.sums))


def by_pattern(
    modes: Patches, ell: np.ndarray, y: np.ndarray, left: sparse.csc_array, right: sparse.csc_array, budget: float
) -> ResidualSpectra:
    """Exact spectra for a Σ that is the symmetric part of `left` × `right`ᵗ. `y` is the mean residual's modes."""
    count, order = 2.0 * ell + 1, modes.order(left)
    dtype = precision_for(order.size * np.sum(count**2))
    stat, variance = np.zeros((2, ell.size))

    def run(low: int, high: int) -> None:
        found = _ModeCovariances(modes, low, high, order.size, dtype)
        for span in threads.spans(order.size, found.batch_size):
            batch = left[:, order[span]]
            found.add(batch, batch if right is left else right[:, order[span]])
            advance(batch.shape[1])
        for multipole, gram in found.sums.items():
            own = y[modes_of(multipole, ell[0])]
            stat[multipole - ell[0]] = np.trace(gram)
            variance[multipole - ell[0]] = np.sum((gram + gram.T) ** 2) / 2 + 4 * own @ gram @ own

    ranges = list(multipole_ranges(ell, 8 * count**2, budget))
    with progress.track("Transforming patches", len(ranges) * order.size) as advance:
        for low, high in ranges:
            run(low, high)
    return ResidualSpectra(stat / count, spectrum_of(y, ell), variance / count**2)
