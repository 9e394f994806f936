"""The residual's exact spectra for up to thousands of parameters, from V = Y L one multipole at a time.

With V_ℓ the rows of one multipole, L Lᵗ = Σ, and the Gram matrix G_ℓ = V_ℓᵗ V_ℓ, Eqs. 23 and 28 are

    stat_ℓ = tr G_ℓ/(2ℓ + 1)        variance_ℓ = [2 tr(G_ℓ²) + 4 |V_ℓᵗ y_ℓ|²]/(2ℓ + 1)²

The exact likelihood needs weighted sums of the G_ℓ, which the same pass can make.
"""

import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastcast_kernels import threads
from fastcast_kernels.lanes import aligned

from ...fit.covariance import Covariance
from ...sphere.transforms import mode_count, modes_of, spectrum_of
from ...support import progress
from ..spectra import ResidualSpectra
from .modes import Patches, padded_width, precision_for

_BATCH = 100  # multipoles whose G_ℓ are added to the sums in one product
_TILE = 360  # parameters along a side of a tile. The rows of a power of 2 would share lines of the cache.
_STRIP = 1000  # entries of a tile that are weighted at once


class _Batch(NamedTuple):
    """V for some consecutive multipoles."""

    places: slice  # among all the multipoles
    v: list[np.ndarray]  # each V_ℓᵗ over the unit, as [parameter, mode]
    unit: float


def multipole_ranges(ell: np.ndarray, sizes: np.ndarray, budget: float) -> list[tuple[int, int]]:
    """The first and last ℓ of consecutive ranges, in each of which the multipoles' `sizes` add up to about `budget`."""
    which = (np.cumsum(sizes) - 1) // max(budget, 1)
    return [(int(ell[which == each][0]), int(ell[which == each][-1])) for each in np.unique(which)]


def _batches(patches: Patches, ell: np.ndarray, covariance: Covariance, dtype: type, budget: float) -> Iterator[_Batch]:
    """Transform every column of Y, in ranges of ℓ that take `budget` bytes, and multiply by L."""
    n = patches.size
    one_sigma = sparse.diags_array(covariance.sigma, format="csc")  # puts parameters of any units on one scale
    unit, order = patches.unit_for(one_sigma), patches.order(one_sigma)
    column_of = np.argsort(order)

    def v_in_place(y_modes: np.ndarray) -> np.ndarray:
        """V_ℓᵗ, which overwrites the modes of Y that it is made from."""
        v = covariance.times_root_transposed(y_modes.T[column_of] / covariance.sigma[:, None])
        room = y_modes.reshape(-1, v.shape[1])[:n]
        room[:] = v
        return room

    ranges = multipole_ranges(ell, np.dtype(dtype).itemsize * padded_width(n) * (2.0 * ell + 1), budget)
    with progress.track("Transforming patches", (len(ranges) + 1) * n) as advance:
        for low, high in ranges:
            y_modes = aligned((mode_count(low, high), padded_width(n)), dtype)
            patches.fill(one_sigma[:, order] / unit, low, high, y_modes, advance)
            for span in threads.spans(high + 1 - low, _BATCH):
                multipoles = range(low, high + 1)[span]
                v = threads.run(v_in_place, [y_modes[modes_of(each, low)] for each in multipoles])
                yield _Batch(slice(multipoles.start - ell[0], multipoles.stop - ell[0]), v, unit)
                advance(n * len(multipoles) // ell.size)
            del y_modes, v  # before the next range takes its memory


def _spectra(
    batches: Iterator[_Batch], size: int, ell: np.ndarray, y: np.ndarray, traces_of: Callable[[_Batch], np.ndarray]
) -> tuple[ResidualSpectra, np.ndarray]:
    """The spectra for the first row of `y[row, mode]`, and V_ℓᵗ y_ℓ as [row, parameter, ℓ].

    `size` counts the parameters, and `traces_of` gives tr(G_ℓ²) at each multipole of a batch.
    """
    trace, trace_of_square = np.empty((2, ell.size))
    vy = np.empty((len(y), size, ell.size))

    def take_in(batch: _Batch) -> None:
        def one_multipole(i: int) -> None:
            v = batch.v[i - batch.places.start].astype(float, copy=False)
            vy[:, :, i] = batch.unit * (y[:, modes_of(ell[i], ell[0])] @ v.T)
            trace[i] = batch.unit**2 * np.vdot(v, v)

        threads.run(one_multipole, range(batch.places.start, batch.places.stop))
        trace_of_square[batch.places] = traces_of(batch)

    for batch in batches:
        take_in(batch)
        del batch  # it would keep its range's modes alive
    count = 2.0 * ell + 1
    variance = 2 * trace_of_square + 4 * np.sum(vy[0] ** 2, axis=0)
    return ResidualSpectra(trace / count, spectrum_of(y[0], ell), variance / count**2), vy


def _traces_of_squares(batch: _Batch) -> np.ndarray:
    """tr(G_ℓ²), from V Vᵗ or Vᵗ V, whichever is the smaller."""

    def one_multipole(v: np.ndarray) -> float:
        return np.sum((v.T @ v if len(v) > v.shape[1] else v @ v.T) ** 2)

    return batch.unit**4 * np.array(threads.run(one_multipole, batch.v))


def by_multipole(
    patches: Patches, ell: np.ndarray, y: np.ndarray, covariance: Covariance, budget: float
) -> ResidualSpectra:
    """The exact spectra, for a mean residual with the real modes `y`. The modes of Y take `budget` bytes at most."""
    batches = _batches(patches, ell, covariance, np.float64, budget)
    return _spectra(batches, patches.size, ell, y[None], _traces_of_squares)[0]


def by_multipole_with_sums(
    patches: Patches,
    ell: np.ndarray,
    y: np.ndarray,
    covariance: Covariance,
    budget: float,
    sums: "GramSums",
    weights: np.ndarray,
) -> tuple[ResidualSpectra, np.ndarray]:
    """The same for the first row of `y[row, mode]`, and then V_ℓᵗ y_ℓ as [row, parameter, ℓ].

    On the way, Σ_ℓ `weights[ℓ, sum]` G_ℓ is added to the `sums`.
    """
    dtype = precision_for(patches.size**2 / 2 * np.sum(2.0 * ell + 1))
    batches = _batches(patches, ell, covariance, dtype, budget)
    return _spectra(batches, patches.size, ell, y, lambda batch: sums.add_multipoles(batch, weights[batch.places]))


class GramSums:
    """Weighted sums of G over bins, held as the tiles of their lower triangles. No whole G_ℓ is ever held."""

    def __init__(self, parameters: int, count: int) -> None:
        spans = threads.spans(parameters, _TILE)
        self._parameters, self._count = parameters, count
        self._tiles = [(rows, columns) for i, rows in enumerate(spans) for columns in spans[: i + 1]]
        self._sums = [np.zeros((count, a.stop - a.start, b.stop - b.start)) for a, b in self._tiles]
        self._of_thread = threading.local()

    @staticmethod
    def working_bytes(parameters: int) -> float:
        """The most that the threads hold, beside the sums."""
        across = -(-parameters // _TILE)
        tiles = across * (across + 1) // 2
        return 8.0 * _BATCH * min(_TILE, parameters) ** 2 * min(threads.count(), tiles)

    def _tile_of_each(self, tile: int, v: list[np.ndarray]) -> np.ndarray:
        """One tile of each G_ℓ, as [ℓ, entry]. Each thread keeps its room, since fresh memory is slow to touch."""
        if not hasattr(self._of_thread, "room"):
            self._of_thread.room = np.empty(_BATCH * min(_TILE, self._parameters) ** 2, v[0].dtype)
        rows, columns = self._tiles[tile]
        height, width = self._sums[tile].shape[1:]
        grams = self._of_thread.room[: len(v) * height * width].reshape(len(v), height, width)
        for v_ell, gram in zip(v, grams, strict=True):
            np.matmul(v_ell[rows], v_ell[columns].T, out=gram)
        return grams.reshape(len(v), -1)

    def add_multipoles(self, batch: _Batch, weights: np.ndarray) -> np.ndarray:
        """Add `weights[ℓ, sum]` × G_ℓ for a batch of multipoles. Returns tr(G_ℓ²) for each."""
        largest = abs(weights).max() or 1.0
        scaled = (weights.T / largest).astype(batch.v[0].dtype, order="C")

        def add_tile(tile: int) -> np.ndarray:
            grams = self._tile_of_each(tile, batch.v)
            sums = self._sums[tile].reshape(self._count, -1)
            for span in threads.spans(sums.shape[1], _STRIP):
                sums[:, span] += np.multiply(scaled @ grams[:, span], largest * batch.unit**2, dtype=float)
            rows, columns = self._tiles[tile]
            copies = 1 if rows == columns else 2  # a tile below the diagonal has a mirror image
            return copies * np.array([gram @ gram for gram in grams], float)

        return batch.unit**4 * np.sum(threads.run(add_tile, range(len(self._tiles))), axis=0)

    def add_modes(self, v: np.ndarray, weights: np.ndarray) -> None:
        """Add `weights[mode, sum]` × G for bins of one mode each, from `v[parameter, mode]`."""

        def add_tile(tile: int) -> None:
            rows, columns = self._tiles[tile]
            for total, by_mode in zip(self._sums[tile], weights.T, strict=True):
                total += (v[rows] * by_mode) @ v[columns].T

        if v.size:
            threads.run(add_tile, range(len(self._tiles)))

    def packed(self) -> np.ndarray:
        """The sums as [sum, entry of the lower triangle]. The tiles are freed as they are copied."""
        out = np.empty((self._count, self._parameters * (self._parameters + 1) // 2))
        for rows, columns in reversed(self._tiles):
            sums = self._sums.pop()
            for row in range(rows.start, rows.stop):
                start = row * (row + 1) // 2 + columns.start
                length = min(row + 1, columns.stop) - columns.start
                out[:, start : start + length] = sums[:, row - rows.start, :length]
        return out
