"""Products with Y, with V = Y L, and with the statistical residual's covariance V Vᵗ, none of which is ever formed.

L is a root of the spectral parameters' covariance: L Lᵗ = Σ. A product with Y paints Y δβ on the sky and transforms it.
"""

import copy
from dataclasses import replace
from functools import partial

import numpy as np

from fastcast_kernels import painting, threads

from ...cut_sky.modes import DenseModes, Modes
from ...fit.covariance import Covariance
from ...sphere import transforms
from ...support.cache import size_of
from .maps import PatchMaps
from .modes import Patches

_MOST_BYTES = 2**29  # for the rows of Y in the dense modes


class _Piece:
    """The part of Y that one set of maps gives, times its filter. Modes are [B and any E, mode]."""

    def __init__(self, maps: PatchMaps, psi: np.ndarray, lmin: int, lmax: int, with_e: bool, single: bool) -> None:
        self.single = single
        self.parities = 1 + with_e
        self.parameters = maps.layout.size
        self.nside, self.iterations = maps.survey.nside, maps.iterations
        self.filter = maps.norm * psi[transforms.ell_of_modes(lmin, min(lmax, maps.lmax))]
        self.lmin = lmin
        self.lmax = maps.lmax if self.iterations else min(lmax, maps.lmax)  # to iterate needs every multipole
        pixels, layout = maps.survey.pixels, maps.layout
        observed = maps.rings.holding(pixels)
        self.rings = replace(maps.rings.select(observed), start=maps.rings.start[observed])  # within a whole map
        self.kernel_arguments = maps.values, pixels, layout.groups_in(slice(0, pixels.size)), layout.index.T.copy()

    def times(self, shifts: np.ndarray, mean: float) -> np.ndarray:
        """Y δβ + `mean` × y."""
        painted = np.zeros((2, 12 * self.nside**2), np.float32 if self.single else float)
        spread = painting.spread_in_single if self.single else painting.spread
        spread(*self.kernel_arguments, np.ascontiguousarray(shifts), mean, painted)
        alm = transforms.analyse(painted, self.rings, self.lmax, both=self.parities > 1 or self.iterations > 0)
        alm = transforms.iterate(alm.astype(complex, copy=False), self.nside, self.lmax, self.iterations)
        modes = np.array([transforms.real_modes(each, self.lmin, self.lmax) for each in alm[: self.parities]])
        return self.filter * modes[:, : self.filter.size]

    def transposed_times(self, modes: np.ndarray) -> np.ndarray:
        """Yᵗ x, by the steps of `times` in reverse. The iterations are their own transpose."""
        filtered = self.filter * modes[:, : self.filter.size]
        alm = np.array([transforms.alm_of_modes(each, self.lmin, self.lmax) for each in filtered])
        if self.iterations:
            with_blank_e = np.vstack([alm, 0 * alm])
            alm = transforms.iterate(with_blank_e, self.nside, self.lmax, self.iterations)
        gather, unit = painting.gather, 1.0
        if self.single:
            gather, unit = painting.gather_in_single, abs(filtered).max() or 1.0
            alm = (alm / unit).astype(np.complex64)
        sums = np.zeros(self.parameters)
        gather(*self.kernel_arguments, transforms.synthesise_on(alm, self.rings, self.lmax, spin=2), sums)
        return unit * self.rings.pixel_area * sums


class YOperator:
    """Y, from δβ to the real B modes of a range of multipoles, and then to any E modes.

    Transforms in `single` precision take a quarter less time, and serve where the answer is an estimate anyway.
    """

    def __init__(self, patches: Patches, lmin: int, lmax: int, with_e: bool = False, single: bool = False) -> None:
        self._shape = 1 + with_e, max(transforms.mode_count(lmin, lmax), 0)
        in_range = [(maps, psi) for maps, psi in patches.pieces if psi[lmin : lmax + 1].any()]
        self._pieces = [_Piece(maps, psi, lmin, lmax, with_e, single) for maps, psi in in_range]
        self.nbytes = size_of([piece.kernel_arguments for piece in self._pieces])

    def times(self, shifts: np.ndarray, mean: float = 0.0) -> np.ndarray:
        """Y δβ + `mean` × y, where `shifts` is δβ."""
        modes = np.zeros(self._shape)
        for piece in self._pieces:
            modes[:, : piece.filter.size] += piece.times(shifts, mean)
        return modes.ravel()

    def transposed_times(self, modes: np.ndarray) -> np.ndarray | int:
        """Yᵗ x, which is a bare 0 if the range has no modes."""
        return sum(piece.transposed_times(modes.reshape(self._shape)) for piece in self._pieces)


def mean_modes(patches: Patches, shifts: np.ndarray, lmin: int, lmax: int, y_weight: float = 1.0) -> np.ndarray:
    """The real B modes of `y_weight` × y + Y δβ for each δβ in `shifts[shift, parameter]`, as [shift, mode]."""
    with_y = partial(YOperator(patches, lmin, lmax).times, mean=y_weight)
    return np.array(threads.run(with_y, list(shifts)))


class DenseYOperator:
    """Y, from δβ to the dense modes of a cut sky.

    Each of the `terms` is some patches, and a matrix from their real B and then E modes to the cut sky's filtered
    modes. The dense modes are combinations of the sum of those terms.
    """

    def __init__(self, dense: DenseModes, terms: list[tuple[np.ndarray, Patches]]) -> None:
        self.dense, self.terms = dense, terms
        self._operators = [(matrix, YOperator(patches, 2, dense.lmax, with_e=True)) for matrix, patches in terms]
        self.nbytes = size_of(self._operators)

    def coarsened(self, lmax: int) -> "DenseYOperator":
        """The same in larger pixels, down to an Nside of `lmax`."""
        return DenseYOperator(self.dense, [(matrix, patches.coarsened(lmax)) for matrix, patches in self.terms])

    def times(self, shifts: np.ndarray, mean: float = 0.0) -> np.ndarray:
        """Y δβ + `mean` × y, where `shifts` is δβ."""
        filtered = np.zeros(len(self.dense.filter))
        for matrix, operator in self._operators:
            filtered += matrix @ operator.times(shifts, mean)
        return self.dense.rotation @ filtered

    def transposed_times(self, modes: np.ndarray) -> np.ndarray | int:
        """Yᵗ x, which is a bare 0 if there are no dense modes."""
        filtered = modes @ self.dense.rotation
        return sum(operator.transposed_times(filtered @ matrix) for matrix, operator in self._operators)

    def matrix(self, parameters: int) -> np.ndarray:
        """Y itself, as [mode, parameter]."""
        filtered = np.zeros((len(self.dense.filter), parameters))
        for matrix, patches in self.terms:
            for half, of_parity in zip(np.hsplit(matrix, 2), (patches, patches.with_e_as_b()), strict=True):
                columns, place = of_parity.columns(2, self.dense.lmax)
                filtered += (half @ columns)[:, place]
        return self.dense.rotation @ filtered


class PatchOperator:
    """V = Y L in the likelihood's modes, where L Lᵗ is Σ times the modes' `covariance_scale`.

    Those are any dense modes, and then the real modes of the other multipoles, each times √f_ℓ. A product with V Vᵗ
    costs two transforms for each of the two sets, and one product with Σ.
    """

    def __init__(
        self, patches: Patches, covariance: Covariance, modes: Modes, dense: DenseYOperator, single: bool = False
    ) -> None:
        self.sizes = modes.sizes  # how many modes each bin has
        self._covariance = covariance
        self._scale = modes.covariance_scale
        self._dense, self._dense_count = dense, modes.dense.size
        first_above = int(modes.ell[0]) + modes.dense_multipoles
        self._above = YOperator(patches, first_above, int(modes.ell[-1]), single=single)
        self._factors = modes.root_fraction  # of each mode above the dense ones

    @property
    def nbytes(self) -> int:
        """The size of the arrays that it holds."""
        return size_of([self._above, self._dense])

    def with_gain(self, gain: np.ndarray) -> "PatchOperator":
        """The operator whose V is multiplied by `gain[bin]`, in the bins above the dense modes."""
        by_mode = np.repeat(gain[: self.sizes.size], self.sizes)
        other = copy.copy(self)
        other._factors = self._factors * by_mode[self._dense_count :]  # noqa: SLF001
        return other

    def _y_times(self, shifts: np.ndarray) -> np.ndarray:
        return np.concatenate([self._dense.times(shifts), self._factors * self._above.times(shifts)])

    def _y_transposed_times(self, x: np.ndarray) -> np.ndarray:
        dense, above = np.split(x, [self._dense_count])
        return np.asarray(self._dense.transposed_times(dense) + self._above.transposed_times(self._factors * above))

    def times(self, x: np.ndarray) -> np.ndarray:
        """V x."""
        return self._y_times(np.sqrt(self._scale) * self._covariance.times_root(x))

    def transposed_times(self, x: np.ndarray) -> np.ndarray:
        """Vᵗ x."""
        return np.sqrt(self._scale) * self._covariance.times_root_transposed(self._y_transposed_times(x))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """V Vᵗ x."""
        return self._y_times(self._scale * self._covariance.times(self._y_transposed_times(x)))

    def among_dense_modes(self) -> np.ndarray:
        """The dense modes' block of V Vᵗ. It is empty if there are none, or if it would take too much memory."""
        count, parameters = self._dense_count, self._covariance.size
        if not count or 8 * count * parameters > _MOST_BYTES:
            return np.empty((0, 0))
        y_rows = np.empty((count, parameters))
        lower = np.zeros((count, count))

        def find_row(mode: int) -> None:
            y_rows[mode] = self._dense.transposed_times(1.0 * (np.arange(count) == mode))

        def find_columns(span: slice) -> None:
            lower[span.start :, span] = y_rows[span.start :] @ self._covariance.times(y_rows[span].T.copy())

        threads.run(find_row, range(count))
        threads.run(find_columns, threads.spans(count, 32))
        return self._scale * (np.tril(lower) + np.tril(lower, -1).T)
