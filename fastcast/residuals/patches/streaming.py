"""Step II for any number of parameters in patches.

The columns of a sparse root of Σ are *patterns* of δβ. They are streamed into the covariance of each multipole's
modes, whose size does not depend on their number.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from fastcast_kernels import threads
from fastcast_kernels.lanes import aligned

from ...fit.covariance import Covariance
from ...sphere.transforms import modes_of
from ...support import progress
from ..spectra import ResidualSpectra
from .by_multipole import multipole_ranges
from .modes import Patches, padded_width, precision_for

STREAM_ABOVE = 2500  # parameters beyond which this is faster than `by_multipole`
BATCH_BYTES = 2**28


def _pattern_batches(
    modes: Patches, covariance: Covariance, draws: int, seed: int, size: int
) -> Iterator[tuple[sparse.csc_array, sparse.csc_array]]:
    """Pairs U, Z whose products U Zᵗ sum to Σ, up to symmetry or on average."""
    if draws:
        random = np.random.default_rng(seed)
        for span in threads.spans(draws, size):
            normal = random.standard_normal((span.stop - span.start, covariance.size)).T
            drawn = sparse.csc_array(covariance.times_root(normal) / np.sqrt(draws))
            yield drawn, drawn
        return
    u, z = (each.tocsc() for each in covariance.sparse_pair)
    order = modes.order(u)
    for span in threads.spans(covariance.size, size):
        left = u[:, order[span]]
        yield left, left if covariance.meat is None else z[:, order[span]]


class _ModeCovariances:
    """Σ u vᵗ over patterns, for the modes of each multipole in a range. The sums are in double precision."""

    def __init__(self, modes: Patches, low: int, high: int, patterns: int, dtype: type) -> None:
        self.modes, self.low, self.high = modes, low, high
        self.sums = {multipole: np.zeros((2 * multipole + 1,) * 2) for multipole in range(high, low - 1, -1)}
        self.squares = np.zeros(high + 1 - low)  # Σ |u|⁴
        count = (high + 1) ** 2 - low**2
        self.batch_size = padded_width(max(1, min(BATCH_BYTES // (count * np.dtype(dtype).itemsize), patterns)))
        self._modes = aligned((2, count, self.batch_size), dtype)  # unused pages cost nothing

    def _transformed(self, patterns: sparse.csc_array, out: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """Modes in some unit, that unit, and the highest m at each ℓ."""
        unit = self.modes.unit_for(patterns)
        highest_m = self.modes.fill(patterns / unit, self.low, self.high, out)
        return out[:, : patterns.shape[1]], unit, highest_m

    def add(self, left: sparse.csc_array, right: sparse.csc_array, with_squares: bool) -> None:
        """Take in a batch."""
        u, u_unit, u_highest = first = self._transformed(left, self._modes[0])
        v, v_unit, v_highest = first if right is left else self._transformed(right, self._modes[1])

        def one(multipole: int) -> None:
            own = modes_of(multipole, self.low)
            rows, patterns = 2 * u_highest[multipole] + 1, 2 * v_highest[multipole] + 1
            product = u[own][:rows] @ v[own][:patterns].T
            self.sums[multipole][:rows, :patterns] += np.multiply(product, u_unit * v_unit, dtype=float)
            if with_squares:
                norms = u_unit**2 * np.sum(u[own] ** 2, axis=0, dtype=float)
                self.squares[multipole - self.low] += norms @ norms

        threads.run(one, list(self.sums))


def by_pattern(
    modes: Patches, ell: np.ndarray, y: np.ndarray, covariance: Covariance, draws: int, seed: int, budget: float
) -> ResidualSpectra:
    """Spectra for the diagonal likelihood: exact, or estimated from `draws` seeded draws of δβ. `y` is its modes."""
    count = 2.0 * ell + 1
    patterns = draws or modes.size
    dtype = precision_for(patterns * np.sum(count**2))
    stat, bias, variance, squares = np.zeros((4, ell.size))

    def run(low: int, high: int) -> None:
        found = _ModeCovariances(modes, low, high, patterns, dtype)
        for left, right in _pattern_batches(modes, covariance, draws, seed, found.batch_size):
            found.add(left, right, with_squares=draws > 0)
            advance(left.shape[1])
        squares[low - ell[0] : high + 1 - ell[0]] = found.squares
        for multipole, gram in found.sums.items():
            i = multipole - ell[0]
            own = modes_of(multipole, ell[0])
            stat[i] = np.trace(gram)
            bias[i] = y[own] @ y[own]
            norm = np.sum((gram + gram.T) ** 2) / 4
            if draws:  # leave out each draw's product with itself, which would bias it
                norm = (norm - squares[i]) * draws / (draws - 1)
            variance[i] = 2 * norm + 4 * y[own] @ gram @ y[own]

    ranges = list(multipole_ranges(ell, 8 * count**2, budget))
    with progress.track("Transforming patches", len(ranges) * patterns) as advance:
        for low, high in ranges:
            run(low, high)
    error = np.sqrt(np.maximum(draws * squares - stat**2, 0) / (draws - 1)) / count if draws else None
    return ResidualSpectra(stat / count, bias / count, variance / count**2, error)
