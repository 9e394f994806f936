"""V = Y L, and the statistical residual's covariance V Vᵗ, as products that never form them."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np

from fastcast_kernels import painting, threads

from ...cut_sky.modes import DenseModes, Modes
from ...fit.covariance import Covariance
from ...sphere import transforms
from ...support.cache import size_of
from .modes import Patches, PatchModes

_MOST_BYTES = 2**29


class _Piece:
    """The matrix from δβ to the real modes of w × Y δβ over √⟨w²⟩, times a filter, as [B and any E, mode]."""

    def __init__(self, patches: PatchModes, psi: np.ndarray, lmin: int, lmax: int, with_e: bool, single: bool) -> None:
        self.single = single
        self.lmin, self.parts, self.size = lmin, 1 + with_e, patches.size
        self.nside, self.iterations = patches.survey.nside, patches.iterations
        self.filter = patches.norm * psi[transforms.ell_of_modes(lmin, min(lmax, patches.lmax))]
        self.lmax = patches.lmax if self.iterations else min(lmax, patches.lmax)  # iterating needs every multipole
        pixels, layout, rings = patches.survey.pixels, patches.layout, patches.rings
        seen = rings.holding(pixels)
        self.rings = replace(rings.select(seen), start=rings.start[seen])
        self.fields = patches.maps, pixels, layout.groups_in(slice(0, pixels.size)), layout.index.T.copy()

    def times(self, shifts: np.ndarray, mean: float) -> np.ndarray:
        maps = np.zeros((2, 12 * self.nside**2), np.float32 if self.single else float)
        spread = painting.spread_in_single if self.single else painting.spread
        spread(*self.fields, np.ascontiguousarray(shifts), mean, maps)
        alm = transforms.analyse(maps, self.rings, self.lmax, both=self.parts > 1 or self.iterations > 0)
        alm = transforms.iterate(alm.astype(complex, copy=False), self.nside, self.lmax, self.iterations)
        modes = np.array([transforms.real_modes(each, self.lmin, self.lmax) for each in alm[: self.parts]])
        return self.filter * modes[:, : self.filter.size]

    def transposed_times(self, modes: np.ndarray) -> np.ndarray:
        filtered = self.filter * modes[:, : self.filter.size]
        alm = np.array([transforms.alm_of_modes(each, self.lmin, self.lmax) for each in filtered])
        if self.iterations:
            alm = transforms.iterate(np.vstack([alm, 0 * alm]), self.nside, self.lmax, self.iterations)
        pulls = np.zeros(self.size)
        gather, unit = painting.gather, 1.0
        if self.single:
            gather, unit = painting.gather_in_single, abs(filtered).max() or 1.0
            alm = (alm / unit).astype(np.complex64)
        gather(*self.fields, transforms.synthesise_on(alm, self.rings, self.lmax, spin=2), pulls)
        return unit * self.rings.pixel_area * pulls


class Derivatives:
    """Y, from δβ to the real modes of a range of multipoles. Any E modes follow the B modes.

    Transforms in `single` precision take a quarter less time, and serve where the answer is an estimate anyway.
    """

    def __init__(self, patches: Patches, lmin: int, lmax: int, with_e: bool = False, single: bool = False) -> None:
        self.shape = 1 + with_e, max((lmax + 1) ** 2 - lmin**2, 0)
        used = [(piece, psi) for piece, psi in patches.pieces() if psi[lmin : lmax + 1].any()]
        self.pieces = [_Piece(piece, psi, lmin, lmax, with_e, single) for piece, psi in used]
        self.nbytes = size_of([piece.fields for piece in self.pieces])

    def times(self, shifts: np.ndarray, mean: float = 0.0) -> np.ndarray:
        """Y δβ + `mean` × y."""
        modes = np.zeros(self.shape)
        for piece in self.pieces:
            modes[:, : piece.filter.size] += piece.times(shifts, mean)
        return modes.ravel()

    def transposed_times(self, modes: np.ndarray) -> np.ndarray | int:
        """Yᵗ x."""
        return sum(piece.transposed_times(modes.reshape(self.shape)) for piece in self.pieces)


def mean_modes(patches: Patches, shifts: np.ndarray, lmin: int, lmax: int) -> np.ndarray:
    """The modes of y + Y δβ for each δβ in `shifts[shift, parameter]`, as [shift, mode]."""
    return np.array(threads.run(partial(Derivatives(patches, lmin, lmax).times, mean=1.0), list(shifts)))


class DenseDerivatives:
    """Y, from δβ to the dense modes of a cut sky.

    The modes are `dense.rotation` @ Σ rows @ (the real B and then E modes of some patches), over a few such `terms`.
    """

    def __init__(self, dense: DenseModes, terms: list[tuple[np.ndarray, Patches]]) -> None:
        self.dense, self.terms = dense, terms
        self._products = [(rows, Derivatives(patches, 2, dense.lmax, with_e=True)) for rows, patches in terms]
        self.nbytes = size_of(self._products)

    def coarsened(self, lmax: int) -> "DenseDerivatives":
        """From `Patches.coarsened`."""
        return DenseDerivatives(self.dense, [(rows, patches.coarsened(lmax)) for rows, patches in self.terms])

    def times(self, shifts: np.ndarray, mean: float = 0.0) -> np.ndarray:
        """Y δβ + `mean` × y."""
        filtered = np.zeros(len(self.dense.filter))
        for rows, derivatives in self._products:
            filtered += rows @ derivatives.times(shifts, mean)
        return self.dense.rotation @ filtered

    def transposed_times(self, modes: np.ndarray) -> np.ndarray | int:
        """Yᵗ x."""
        filtered = modes @ self.dense.rotation
        return sum(derivatives.transposed_times(filtered @ rows) for rows, derivatives in self._products)

    def matrix(self, parameters: int) -> np.ndarray:
        """Y itself, as [mode, parameter]."""
        filtered = np.zeros((len(self.dense.filter), parameters))
        for rows, patches in self.terms:
            for half, of_parity in zip(np.hsplit(rows, 2), (patches, patches.quarter_turned()), strict=True):
                derivatives, place = of_parity.derivatives(2, self.dense.lmax)
                filtered += (half @ derivatives)[:, place]
        return self.dense.rotation @ filtered


class PatchOperator:
    """Its modes are any dense ones, then the real modes of the other multipoles, each times the root of its f_ℓ.

    A product with V Vᵗ costs two transforms for each of the two ranges, and one product with Σ.
    """

    def __init__(
        self, patches: Patches, covariance: Covariance, modes: Modes, dense: DenseDerivatives, single: bool = False
    ) -> None:
        self._covariance = covariance
        self._scale = modes.covariance_scale
        self._root_fraction = modes.root_fraction
        self._above = Derivatives(
            patches, int(modes.ell[0]) + modes.dense_multipoles, int(modes.ell[-1]), single=single
        )
        self._dense, self._dense_count = dense, modes.dense.size
        self.counts = modes.sizes

    @property
    def nbytes(self) -> int:
        """Of its own arrays."""
        return size_of([self._above, self._dense])

    def with_gain(self, gain: np.ndarray) -> "PatchOperator":
        """With V multiplied by a factor in each bin above the dense ones."""
        other = copy.copy(self)
        factors = np.repeat(gain[: self.counts.size], self.counts)[self._dense_count :]
        other._root_fraction = self._root_fraction * factors  # noqa: SLF001
        return other

    def _modes(self, shifts: np.ndarray) -> np.ndarray:
        return np.concatenate([self._dense.times(shifts), self._root_fraction * self._above.times(shifts)])

    def _pulls(self, x: np.ndarray) -> np.ndarray:
        dense, above = np.split(x, [self._dense_count])
        return np.asarray(
            self._dense.transposed_times(dense) + self._above.transposed_times(self._root_fraction * above)
        )

    def times(self, x: np.ndarray) -> np.ndarray:
        """V x."""
        return self._modes(np.sqrt(self._scale) * self._covariance.times_root(x))

    def transposed_times(self, x: np.ndarray) -> np.ndarray:
        """Vᵗ x."""
        return np.sqrt(self._scale) * self._covariance.times_root_transposed(self._pulls(x))

    def among_dense_modes(self) -> np.ndarray:
        """Their block of V Vᵗ; or an empty one, if there are none or it would take too much memory."""
        count = self._dense_count
        if not count or 8 * count * self._covariance.size > _MOST_BYTES:
            return np.empty((0, 0))
        pulls, lower = np.empty((count, self._covariance.size)), np.zeros((count, count))

        def pull(mode: int) -> None:
            pulls[mode] = self._dense.transposed_times(1.0 * (np.arange(count) == mode))

        def multiply(span: slice) -> None:
            lower[span.start :, span] = pulls[span.start :] @ self._covariance.times(pulls[span].T.copy())

        threads.run(pull, range(count))
        threads.run(multiply, threads.spans(count, 32))
        return self._scale * (np.tril(lower) + np.tril(lower, -1).T)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """V Vᵗ x."""
        return self._modes(self._scale * self._covariance.times(self._pulls(x)))
