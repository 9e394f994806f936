"""The statistical residual's covariance between modes, V Vᵗ, as a product that never forms V."""

import numpy as np
from scipy import sparse

from ...cut_sky.modes import Modes
from ...fit.spectral import SpectralFit
from ...sphere import transforms
from ...support.cache import size_of
from .modes import Patches, PatchModes


class _Piece:
    """The matrix from δβ to the real modes of w × Y δβ over √⟨w²⟩, as [B and any E, mode]."""

    def __init__(self, patches: PatchModes, lmin: int, with_e: bool) -> None:
        layout = patches.layout
        rings, pixels = patches.rings, patches.survey.pixels
        self.lmin, self.lmax, self.parts = lmin, patches.lmax, 1 + with_e
        self.nside, self.iterations = patches.survey.nside, patches.iterations
        chosen, ring = np.unique(np.searchsorted(rings.start, pixels, side="right") - 1, return_inverse=True)
        self.rings = rings.select(chosen)
        is_observed = np.zeros(self.rings.size.sum(), bool)
        is_observed[pixels + (self.rings.start - rings.start[chosen])[ring]] = True
        slots = len(layout.index)
        values = patches.norm * patches.maps[2:, pixels].reshape(slots, 2, -1).transpose(1, 2, 0)
        columns = np.tile(layout.index.astype(np.int32).T[layout.groups_in(slice(0, pixels.size))].ravel(), 2)
        starts = np.append(0, np.cumsum(slots * np.tile(is_observed, 2)))
        self.painter = sparse.csr_array((values.ravel(), columns, starts), (2 * is_observed.size, layout.size))

    def times(self, shifts: np.ndarray) -> np.ndarray:
        maps = (self.painter @ shifts).reshape(2, -1)
        alm = transforms.analyse(maps, self.rings, self.lmax, both=self.parts > 1 or self.iterations > 0)
        alm = transforms.iterate(alm, self.nside, self.lmax, self.iterations)
        return np.array([transforms.real_modes(each, self.lmin, self.lmax) for each in alm[: self.parts]])

    def transposed_times(self, modes: np.ndarray) -> np.ndarray:
        alm = np.array([transforms.alm_of_modes(each, self.lmin, self.lmax) for each in modes])
        if self.iterations:
            alm = transforms.iterate(np.vstack([alm, 0 * alm]), self.nside, self.lmax, self.iterations)
        maps = transforms.synthesise_on(alm, self.rings, self.lmax, spin=2)
        return self.rings.pixel_area * (maps.ravel() @ self.painter)


class _Derivatives:
    """The sum of the pieces of some patches, each times its filter. Any E modes follow the B modes."""

    def __init__(self, patches: Patches, lmin: int, with_e: bool) -> None:
        self.shape = 1 + with_e, max((patches.lmax + 1) ** 2 - lmin**2, 0)
        used = [(piece, psi) for piece, psi in patches.pieces() if piece.lmax >= lmin]
        self.pieces = [(_Piece(x, lmin, with_e), psi[transforms.ell_of_modes(lmin, x.lmax)]) for x, psi in used]
        self.nbytes = size_of([piece.painter for piece, _ in self.pieces])

    def times(self, shifts: np.ndarray) -> np.ndarray:
        modes = np.zeros(self.shape)
        for piece, psi in self.pieces:
            modes[:, : psi.size] += psi * piece.times(shifts)
        return modes.ravel()

    def transposed_times(self, modes: np.ndarray) -> np.ndarray | int:
        return sum(piece.transposed_times(psi * modes.reshape(self.shape)[:, : psi.size]) for piece, psi in self.pieces)


class PatchOperator:
    """Its modes are any dense ones, then the real modes of the other multipoles, each times the root of its f_ℓ.

    A product costs two transforms for each of the two ranges, and one product with Σ. `below` has the patches under
    the dense modes' window.
    """

    def __init__(self, patches: Patches, fit: SpectralFit, modes: Modes, below: Patches | None) -> None:
        self._covariance = fit.covariance
        self._scale = modes.covariance_scale
        lmin = int(modes.ell[0]) + modes.dense_multipoles
        self._root_fraction = modes.root_fraction
        self._above = _Derivatives(patches, lmin, with_e=False)
        self._below, self._filter = None, np.empty((0, 0))
        if below is not None:
            self._below = _Derivatives(below, 2, with_e=True)
            self._filter = np.sqrt(modes.dense.window.w2) * modes.dense.turn @ modes.dense.filter
        self.counts = modes.sizes

    @property
    def nbytes(self) -> int:
        """Of its own arrays."""
        return size_of([self._above, self._below, self._filter])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """V Vᵗ x."""
        first = len(self._filter)
        pulls = self._above.transposed_times(self._root_fraction * x[first:])
        if self._below is not None:
            pulls = pulls + self._below.transposed_times(x[:first] @ self._filter)
        shifts = self._scale * self._covariance.times(np.asarray(pulls))
        above = self._root_fraction * self._above.times(shifts)
        return above if self._below is None else np.concatenate([self._filter @ self._below.times(shifts), above])
