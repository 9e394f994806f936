"""Step II for up to thousands of parameters in patches. Each G_ℓ is formed, used and dropped in turn."""

import threading
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from fastcast_kernels import threads
from fastcast_kernels.lanes import aligned

from ..descriptions.options import Options
from ..fit.covariance import Covariance
from ..sphere.transforms import modes_of, spectrum_of
from ..support import progress
from ..support.cores import one_blas_thread
from .modes import DenseValues, Modes
from .patch_modes import PatchModes, padded_width, precision_for
from .spectra import ResidualSpectra

STREAM_ABOVE = 2500  # parameters beyond which the diagonal likelihood streams columns
MOST_SUMMED = 4000  # parameters up to which the off-diagonal likelihood sums every G_ℓ
GRAM_BATCH = 100  # multipoles whose G_ℓ are added to the basis sums in one product
_TILE = 360  # not a power of 2, whose rows would compete for the same lines of the cache
_STRIP = 1000  # entries of a tile that are weighted at once


def streams_columns(options: Options, parameters: int) -> bool:
    """Whether `by_column` serves, and not `by_multipole`."""
    return options.stat_draws > 0 or parameters > (STREAM_ABOVE if options.likelihood == "diagonal" else MOST_SUMMED)


def multipole_ranges(ell: np.ndarray, sizes: np.ndarray, budget: float) -> Iterator[tuple[int, int]]:
    """Runs of multipoles, each of which takes about `budget` bytes at most."""
    run = (np.cumsum(sizes) - 1) // max(budget, 1)
    return ((int(ell[run == each][0]), int(ell[run == each][-1])) for each in np.unique(run))


def by_multipole(
    patches: PatchModes, ell: np.ndarray, y: np.ndarray, covariance: Covariance, sums: "GramSums | None", budget: float
) -> tuple[ResidualSpectra, np.ndarray]:
    """Exact spectra (eqn:psResFinal, eqn:varResFinal), then V_ℓᵗ y_ℓ for L Lᵗ = Σ, as [mean, parameter, ℓ].

    `y` is [mean, mode]. Each G_ℓ goes to `sums`, whose first weights are those of `ell`. Modes take `budget` bytes
    at most.
    """
    n = patches.size
    count = 2.0 * ell + 1
    stat, norms = np.empty((2, ell.size))
    vy = np.empty((len(y), n, ell.size))
    dtype = precision_for(0 if sums is None else n**2 / 2 * count.sum())
    errors = sparse.diags_array(covariance.sigma, format="csc")  # which put all kinds of parameter on one scale
    unit, order = patches.unit_for(errors), patches.order(errors)
    place = np.argsort(order)

    def run(low: int, high: int) -> None:
        derivatives = aligned(((high + 1) ** 2 - low**2, padded_width(n)), dtype)
        patches.fill(errors[:, order] / unit, low, high, derivatives, advance)

        def whiten(multipole: int) -> np.ndarray:
            """V_ℓᵗ over the unit, which takes the place of the modes that it is made from."""
            i = multipole - ell[0]
            own = modes_of(multipole, low)
            v = covariance.times_root_transposed(derivatives[own].T[place] / covariance.sigma[:, None])
            vy[:, :, i] = unit * (y[:, modes_of(multipole, ell[0])] @ v.T)
            stat[i] = unit**2 * np.vdot(v, v)
            if sums is None:
                norms[i] = unit**4 * np.sum((v.T @ v if n > v.shape[1] else v @ v.T) ** 2)
            kept = derivatives[own].reshape(-1, v.shape[1])[:n]
            kept[:] = v
            return kept

        for batch in threads.spans(high + 1 - low, GRAM_BATCH):
            whitened = threads.run(whiten, range(low + batch.start, low + batch.stop))
            if sums is not None:
                rows = slice(low - ell[0] + batch.start, low - ell[0] + batch.stop)
                norms[rows] = sums.add(rows, whitened, unit)
            advance(n * len(whitened) // ell.size)

    ranges = list(multipole_ranges(ell, np.dtype(dtype).itemsize * padded_width(n) * count, budget))
    with progress.track("Transforming patches", (len(ranges) + 1) * n) as advance, one_blas_thread():
        for low, high in ranges:
            run(low, high)
    variance = 2 * norms + 4 * np.sum(vy[0] ** 2, axis=0)
    return ResidualSpectra(stat / count, spectrum_of(y[0], ell), variance / count**2), vy


def with_off_diagonal(
    patches: PatchModes,
    y: np.ndarray,
    covariance: Covariance,
    modes: Modes,
    dense: DenseValues | None,
    weights: np.ndarray,
    budget: float,
) -> tuple[ResidualSpectra, np.ndarray, np.ndarray]:
    """The spectra, Vᵗ y as [mean, parameter, column], and the sums of G by `weights[column, sum]`."""
    ell = modes.ell
    dense_y, dense_v = (y[:, :0], np.empty((patches.size, 0))) if dense is None else (dense.means, dense.v())
    first = dense_y.shape[1]
    fraction = np.broadcast_to(modes.fraction, ell.shape)
    by_ell = np.pad(weights[first:], ((modes.split, 0), (0, 0))) * fraction[:, None]
    sums = GramSums(patches.size, modes.covariance_scale * np.concatenate([by_ell, weights[:first]]))
    spectra, vy = by_multipole(patches, ell, y, covariance, sums, budget)
    with one_blas_thread():
        sums.add_single(slice(ell.size, None), dense_v)
    vy = modes.joined((dense_v * dense_y[:, None]).T, (fraction * vy).T).T
    return spectra, np.sqrt(modes.covariance_scale) * vy, sums.packed()


def working_bytes(parameters: int) -> float:
    """What the threads of `GramSums` hold at most."""
    across = -(-parameters // _TILE)
    return 8.0 * GRAM_BATCH * min(_TILE, parameters) ** 2 * min(threads.count(), across * (across + 1) // 2)


class GramSums:
    """Weighted sums of G_ℓ, made a tile at a time."""

    def __init__(self, n: int, weights: np.ndarray) -> None:
        spans = threads.spans(n, _TILE)
        self.n, self.weights = n, weights
        self._local = threading.local()
        self.tiles = [(rows, columns) for i, rows in enumerate(spans) for columns in spans[: i + 1]]
        self.sums = [np.zeros((weights.shape[1], a.stop - a.start, b.stop - b.start)) for a, b in self.tiles]

    def add(self, multipoles: slice, whitened: list[np.ndarray], unit: float) -> np.ndarray:
        """Take in V_ℓᵗ/unit for some rows of the weights, and return the squared norm of each G_ℓ."""
        dtype = whitened[0].dtype
        largest = abs(self.weights[multipoles]).max() or 1.0
        weights = (self.weights[multipoles].T / largest).astype(dtype, order="C")

        def tile(i: int) -> np.ndarray:
            (rows, columns), sums = self.tiles[i], self.sums[i].reshape(len(weights), -1)
            if not hasattr(self._local, "room"):  # kept, since fresh memory is slow to touch
                self._local.room = np.empty(GRAM_BATCH * min(_TILE, self.n) ** 2, dtype)
            grams = self._local.room[: len(whitened) * sums.shape[1]].reshape(len(whitened), -1)
            norms = np.empty(len(whitened))
            for k, v in enumerate(whitened):
                np.matmul(v[rows], v[columns].T, out=grams[k].reshape(self.sums[i].shape[1:]))
                norms[k] = grams[k] @ grams[k]
            for span in threads.spans(sums.shape[1], _STRIP):
                sums[:, span] += np.multiply(weights @ grams[:, span], largest * unit**2, dtype=float)
            return norms if rows == columns else 2 * norms

        return unit**4 * np.sum(threads.run(tile, range(len(self.tiles))), axis=0)

    def add_single(self, modes: slice, v: np.ndarray) -> None:
        """Take in `v[parameter, mode]` for some rows of the weights, each of which is that of one mode."""

        def tile(i: int) -> None:
            rows, columns = self.tiles[i]
            for total, weights in zip(self.sums[i], self.weights[modes].T, strict=True):
                total += (v[rows] * weights) @ v[columns].T

        threads.run(tile, range(len(self.tiles)) if v.size else [])

    def packed(self) -> np.ndarray:
        """[sum, lower triangle]. The tiles are given up."""
        out = np.empty((self.weights.shape[1], self.n * (self.n + 1) // 2))
        for rows, columns in reversed(self.tiles):
            sums = self.sums.pop()
            for i in range(rows.start, rows.stop):
                at = i * (i + 1) // 2 + columns.start
                size = min(i + 1, columns.stop) - columns.start
                out[:, at : at + size] = sums[:, i - rows.start, :size]
        return out
