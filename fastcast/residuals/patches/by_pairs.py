"""The statistical residual's spectrum (Eq. 23) for patterns of δβ that cover few pixels, with no transform.

A *pattern* is a vector δβ: a column of a factor of Σ. The B spectrum between two maps follows from each pair of pixels,
a distance γ apart. With P = U + iQ measured from the great circle that joins them, ξ₊ = Re P* P′ and ξ₋ = Re P P′:

    ⊗_ℓ = Σ_pairs Ω² [ξ₊ d^ℓ_{2,2}(γ) + ξ₋ d^ℓ_{2,-2}(γ)]/8π

That is the usual formula for E, since this P turns B into E. The pairs are first gathered on a grid of γ, so their cost
does not grow with ℓmax.
"""

import numpy as np
from scipy import sparse

from fastcast_kernels import pairs, threads

from ...sphere.wigner import spin_2_sums
from .maps import FIELD, LENGTH, PIXEL, PatchMaps

_STEP = 0.05  # of the grid, in radians × ℓmax. The spectrum is then good to about 1e-7.
_PIECES = 8  # of the patterns; fixed, so that rounding does not depend on the count of threads
_PIXELS_PER_MULTIPOLE = 2  # a pattern with more pixels than this × ℓmax is left to a transform


def are_narrow(maps: PatchMaps, patterns: sparse.csc_array) -> np.ndarray:
    """Whether each pattern covers few enough pixels for pairs to pay. Their cost goes as the square of that count."""
    pixels_of_parameter = np.add.reduceat(maps.runs[:, LENGTH], maps.edges[:-1])  # a run is a stretch of one ring
    return pixels_of_parameter @ (patterns != 0) <= _PIXELS_PER_MULTIPOLE * maps.lmax


def _y_in_pixels(maps: PatchMaps) -> sparse.csc_array:
    """Ω w Y/√⟨w²⟩ for the window w, as U - iQ in [pixel, parameter]."""
    lengths = maps.runs[:, LENGTH]
    starts = np.append(0, np.cumsum(lengths))  # of each run, among the matrix's entries
    pixels = np.arange(starts[-1]) + np.repeat(maps.runs[:, PIXEL] - starts[:-1], lengths)
    rows = 2 * np.repeat(maps.runs[:, FIELD], lengths)
    values = maps.norm * maps.rings.pixel_area * (maps.values[rows, pixels] + 1j * maps.values[rows + 1, pixels])
    return sparse.csc_array((values, pixels, starts[maps.edges]), (maps.values.shape[1], maps.layout.size))


def _kernel_rows(maps: PatchMaps, y_of_patterns: sparse.csc_array) -> tuple[np.ndarray, np.ndarray]:
    """A row of P and a spinor for each entry of `y_of_patterns[pixel, pattern]`, and each pattern's first row.

    Products of two pixels' spinors give γ, and the rotations to their great circle.
    """
    rings, pixels = maps.rings, y_of_patterns.indices
    ring = np.searchsorted(rings.start, pixels, side="right") - 1
    phi = rings.phi0[ring] + 2 * np.pi * (pixels - rings.start[ring]) / rings.size[ring]
    half_phase = np.exp(0.5j * phi)
    spinor = np.cos(rings.theta / 2)[ring] * half_phase.conj(), np.sin(rings.theta / 2)[ring] * half_phase
    return np.column_stack([y_of_patterns.data.conj(), *spinor]).view(float), y_of_patterns.indptr.astype(np.int64)


def by_pairs(maps: PatchMaps, ell: np.ndarray, u: sparse.csc_array, z: sparse.csc_array) -> np.ndarray:
    """Σ ⊗_ℓ(Y u, Y z) over the columns u and z of two matrices of patterns. That is stat_ℓ if Σ = U Zᵗ."""
    y_in_pixels, step = _y_in_pixels(maps), _STEP / ell[-1]

    def correlate(span: slice) -> np.ndarray:
        functions = np.zeros((int(np.pi / step) + 4, 2))  # a cubic needs nodes beyond both ends
        left = _kernel_rows(maps, y_in_pixels @ u[:, span])
        right = left if z is u else _kernel_rows(maps, y_in_pixels @ z[:, span])
        pairs.correlate(*left, *right, step, functions)
        return functions

    pieces = threads.spans(u.shape[1], u.shape[1] // _PIECES + 1)
    functions = np.sum(threads.run(correlate, pieces), axis=0)  # [node, ξ₊ or ξ₋]
    nodes = np.flatnonzero(functions.any(axis=1))
    separations = (nodes - 1) * step
    return spin_2_sums(separations, functions[nodes, 0], functions[nodes, 1], int(ell[-1]))[ell] / (8 * np.pi)
