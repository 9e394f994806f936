"""The spectrum of patterns that cover few pixels. It comes from their correlation functions, at a cost that ℓmax
does not raise, since stat_ℓ = Σ_pairs Ω² [ξ₊ d^ℓ_{2,2} + ξ₋ d^ℓ_{2,-2}]/8π."""

import numpy as np
from scipy import sparse

from fastcast_kernels import pairs, threads

from ...sphere.wigner import spin_2_sums
from .modes import Patches, PatchModes

_STEP = 0.05  # between the nodes, in radians × ℓmax
_PIECES = 8  # fixed, so that rounding does not depend on the count of threads
_PIXELS_PER_MULTIPOLE = 2  # in a pattern, beyond which to transform it is faster


def are_narrow(patches: Patches, patterns: sparse.csc_array) -> np.ndarray:
    """Whether each is best done by pairs. Filters and iterations spread a pattern, so none is under them."""
    if not isinstance(patches, PatchModes) or patches.iterations:
        return np.zeros(patterns.shape[1], bool)
    pixels = np.add.reduceat(patches.runs[:, 3], patches.edges[:-1])
    return pixels @ (patterns != 0) <= _PIXELS_PER_MULTIPOLE * patches.lmax


def _painter(patches: PatchModes) -> sparse.csc_array:
    """Each parameter's turned map as a complex column, times Ω/√⟨w²⟩."""
    field, _, first, sizes = patches.runs.T
    starts = np.append(0, np.cumsum(sizes))
    pixels = np.arange(starts[-1]) + np.repeat(first - starts[:-1], sizes)
    rows = 2 * np.repeat(field, sizes)
    values = (
        patches.norm * patches.rings.pixel_area * (patches.maps[rows, pixels] + 1j * patches.maps[rows + 1, pixels])
    )
    return sparse.csc_array((values, pixels, starts[patches.edges]), (patches.maps.shape[1], patches.size))


def _as_rows(patches: PatchModes, maps: sparse.csc_array) -> tuple[np.ndarray, np.ndarray]:
    """As the kernel takes them."""
    rings = patches.rings
    ring = np.searchsorted(rings.start, maps.indices, side="right") - 1
    phase = np.exp(0.5j * (rings.phi0[ring] + 2 * np.pi * (maps.indices - rings.start[ring]) / rings.size[ring]))
    spinor = np.cos(rings.theta / 2)[ring] * phase.conj(), np.sin(rings.theta / 2)[ring] * phase
    return np.column_stack([maps.data.conj(), *spinor]).view(float), maps.indptr.astype(np.int64)


def by_pairs(patches: Patches, ell: np.ndarray, left: sparse.csc_array, right: sparse.csc_array) -> np.ndarray:
    """⊗_ℓ between each left pattern and its right one, summed over them."""
    assert isinstance(patches, PatchModes)
    painter, step = _painter(patches), _STEP / ell[-1]

    def piece(span: slice) -> np.ndarray:
        functions = np.zeros((int(np.pi / step) + 4, 2))
        first = _as_rows(patches, painter @ left[:, span])
        pairs.correlate(
            *first, *(first if right is left else _as_rows(patches, painter @ right[:, span])), step, functions
        )
        return functions

    functions = np.sum(threads.run(piece, threads.spans(left.shape[1], left.shape[1] // _PIECES + 1)), axis=0)
    nodes = np.flatnonzero(functions.any(axis=1))
    return spin_2_sums((nodes - 1) * step, functions[nodes, 0], functions[nodes, 1], int(ell[-1]))[ell] / (8 * np.pi)
