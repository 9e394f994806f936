"""Step II for patches, without an array of ℓmax × n² numbers.

Up to thousands of parameters, each G_ℓ is formed, used and dropped in turn. Beyond that the columns of
a sparse root of Σ are streamed into the covariance of each multipole's modes, which has no n in its size.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from fastcast_kernels import harmonics, threads

from .. import progress
from ..transforms import modes_of
from .covariance import Covariance
from .patch_modes import PatchModes
from .residuals import Residuals

STREAM_ABOVE = 2500  # parameters beyond which the diagonal likelihood streams columns
GRAM_BATCH = 24  # multipoles whose G_ℓ are added to the basis sums in one product
COLUMN_BYTES = 2**28


def _ranges(ell: np.ndarray, sizes: np.ndarray, budget: float) -> Iterator[tuple[int, int]]:
    """Runs of multipoles, each of which takes about `budget` bytes at most."""
    run = (np.cumsum(sizes) - 1) // max(budget, 1)
    return ((int(ell[run == each][0]), int(ell[run == each][-1])) for each in np.unique(run))


def _systematic(modes: PatchModes, lmin: int, lmax: int) -> np.ndarray:
    return modes.of(sparse.eye_array(modes.size + 2, 2, k=-modes.size, format="csc"), lmin, lmax)


def by_multipole(
    modes: PatchModes, ell: np.ndarray, covariance: Covariance, f_sky: float, keep: np.ndarray | bool, budget: float
) -> Residuals:
    """Exact spectra, with every G_ℓ if `keep` is True, none if False, and else Σ_ℓ `keep[ℓ, b]` G_ℓ."""
    n, count = modes.size, 2.0 * ell + 1
    stat, bias, variance = np.empty((3, ell.size))
    vy, vz = np.empty((2, n, ell.size))
    sums = None if isinstance(keep, bool) else _GramSums(n, f_sky * keep)
    gram = np.empty((n * (n + 1) // 2, ell.size)) if keep is True else None
    ranges = list(_ranges(ell, 8 * n * count, budget))
    with progress.track("Transforming patches", len(ranges) * n + n * ell.size // 256) as advance:
        for low, high in ranges:
            y, z = _systematic(modes, low, high)
            derivatives = modes.of(sparse.eye_array(n + 2, n, format="csc"), low, high, advance)
            for batch in threads.spans(high + 1 - low, GRAM_BATCH):
                multipoles = range(low + batch.start, low + batch.stop)

                def whiten(multipole: int, low: int = low, all_modes: np.ndarray = derivatives) -> np.ndarray:
                    return covariance.times_root_transposed(all_modes[:, modes_of(multipole, low)])

                for multipole, v in zip(multipoles, threads.run(whiten, multipoles), strict=True):
                    i, own = multipole - ell[0], modes_of(multipole, low)
                    vy[:, i], vz[:, i] = np.einsum("pj,j->p", v, y[own]), np.einsum("pj,j->p", v, z[own])
                    stat[i], bias[i] = np.einsum("pj,pj->", v, v), np.sum(y[own] * (y[own] + 2 * z[own]))
                    variance[i] = sums.add(i, v) if sums else np.sum((v.T @ v if len(v) > v.shape[1] else v @ v.T) ** 2)
                    if gram is not None:
                        gram[:, i] = f_sky * (v @ v.T)[np.tri(n, dtype=bool)]
                advance(n * len(multipoles) // 256)
            del derivatives, whiten
    variance = (2 * variance + 4 * np.sum(vy**2, axis=0)) / count**2
    root = np.sqrt(f_sky)
    return Residuals(stat / count, bias / count, variance, None, root * vy, root * vz, sums.total() if sums else gram)


class _GramSums:
    """Weighted sums of packed G_ℓ. All BLAS calls go to SciPy's, whose threads would fight with NumPy's."""

    def __init__(self, n: int, basis: np.ndarray) -> None:
        self.basis, self.waiting = basis, list[int]()
        self.square = np.zeros((n, n), order="F")
        self.batch = np.empty((min(GRAM_BATCH, len(basis)), n * (n + 1) // 2))
        self.sums = np.zeros((self.batch.shape[1], basis.shape[1]), order="F")

    def add(self, i: int, v: np.ndarray) -> float:
        """Take in V_ℓᵗ for row i of the basis, and return the squared norm of G_ℓ."""
        self.square = blas.dsyrk(1.0, v.T, c=self.square, trans=1, overwrite_c=True)
        norm = harmonics.pack_lower(self.square.T, self.batch[len(self.waiting)])
        self.waiting.append(i)
        if len(self.waiting) == len(self.batch):
            self.total()
        return norm

    def total(self) -> np.ndarray:
        if self.waiting:
            grams = self.batch[: len(self.waiting)].T
            self.sums = blas.dgemm(1.0, grams, self.basis[self.waiting], 1.0, self.sums, overwrite_c=True)
            self.waiting = []
        return self.sums.T


def by_column(
    modes: PatchModes, ell: np.ndarray, covariance: Covariance, draws: int, seed: int, budget: float
) -> Residuals:
    """Spectra for the diagonal likelihood: exact, or estimated from `draws` seeded draws of δβ."""
    count = 2 * ell + 1
    stat, bias, variance, squares = np.zeros((4, ell.size))
    ranges = list(_ranges(ell, 8.0 * count**2, budget))
    with progress.track("Transforming patches", len(ranges) * (draws or modes.size)) as advance:
        for low, high in ranges:
            y, z = _systematic(modes, low, high)
            multipoles = range(low, high + 1)
            grams = [np.zeros((2 * multipole + 1,) * 2) for multipole in multipoles]
            for left, right in _column_batches(covariance, draws, seed, max(1, COLUMN_BYTES // y.nbytes)):
                u = modes.of(left, low, high, advance)
                v = u if right is left else modes.of(right, low, high)
                for multipole, gram in zip(multipoles, grams, strict=True):
                    own = modes_of(multipole, low)
                    gram += u[:, own].T @ v[:, own]
                    if draws:
                        squares[multipole - ell[0]] += np.sum(np.sum(u[:, own] ** 2, axis=1) ** 2)
            for multipole, gram in zip(multipoles, grams, strict=True):
                i, own = multipole - ell[0], modes_of(multipole, low)
                stat[i], bias[i] = np.trace(gram), y[own] @ (y[own] + 2 * z[own])
                norm = np.sum((gram + gram.T) ** 2) / 4
                if draws:  # leave out each draw's product with itself, which would bias it
                    norm = (norm - squares[i]) * draws / (draws - 1)
                variance[i] = 2 * norm + 4 * y[own] @ gram @ y[own]
    error = np.sqrt(np.maximum(draws * squares - stat**2, 0) / (draws - 1)) / count if draws else None
    return Residuals(stat / count, bias / count, variance / count**2, error)


def _column_batches(
    covariance: Covariance, draws: int, seed: int, size: int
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
    for span in threads.spans(covariance.size, size):
        left = u[:, span]
        yield left, left if covariance.meat is None else z[:, span]
