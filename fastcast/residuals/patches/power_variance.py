"""The variance of a weighted sum of the residual's power, Σ weight × (y + Y δβ)², for any number of patches.

With M the weights, V = Y L and A = Vᵗ M V, it is 2 tr(A²) + 4 |Vᵗ M y|². That is Eq. 28 with the covariance between
multipoles. It serves a warning, so about 10% is close enough.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastcast_kernels import threads

from ...cut_sky.modes import Modes
from ...fit.covariance import Covariance
from ...support.cache import size_of
from .modes import Patches
from .operator import DenseYOperator, PatchOperator

_LMAX = 128  # tensors have little weight above it, and the residual's power falls
_PROBES = 10  # measured: the estimate then scatters by under 10%, and with 6 by 17%


@dataclass(frozen=True, eq=False)
class PowerVariance:
    """A function from a weight for each bin of the likelihood to that variance."""

    patches: Patches
    dense: DenseYOperator
    covariance: Covariance
    modes: Modes  # the lowest of the likelihood's
    y: np.ndarray  # in those modes

    @classmethod
    def of(
        cls, patches: Patches, dense: DenseYOperator, covariance: Covariance, modes: Modes, y: np.ndarray
    ) -> "PowerVariance":
        """Keep only coarse maps and low multipoles. `y` is in all the likelihood's weighted modes."""
        low = modes.first(int(np.sum(modes.ell <= max(_LMAX, 2 * modes.ell[0]))))
        lmax = int(low.ell[-1])
        return cls(patches.coarsened(lmax), dense.coarsened(lmax), covariance, low, y[: low.sizes.sum()].copy())

    @property
    def nbytes(self) -> int:
        """The size of the arrays that it keeps alive."""
        return size_of([self.patches, self.dense, self.covariance, self.modes.dense.pickup, self.y])

    @cached_property
    def _products(self) -> np.ndarray:
        """Sums over each bin of the products of y, V q and V p, as [vector, vector, bin]. They serve any weights.

        The q are orthonormal, and span the leading directions of Vᵗ V and Vᵗ y. The p are random signs, less their
        parts along those. This is the split of Hutch++ (Meyer et al. 2021).
        """
        v = PatchOperator(self.patches, self.covariance, self.modes, self.dense, single=True)
        sketch, probes = np.random.default_rng(0).choice([-1.0, 1.0], (2, _PROBES, self.covariance.size))
        directions = threads.run(v.transposed_times, [self.y, *threads.run(v.times, list(sketch))])
        leading = np.zeros((1 + _PROBES, self.covariance.size))
        leading[: self.covariance.size] = np.linalg.qr(np.transpose(directions))[0].T
        probes -= probes @ leading.T @ leading
        scale = self.modes.covariance_scale  # the operator's V holds its root, which is not wanted here
        vectors = np.vstack([self.y, np.array(threads.run(v.times, [*leading, *probes])) / np.sqrt(scale)])
        starts = np.cumsum(self.modes.sizes) - self.modes.sizes
        return np.array([np.add.reduceat(each * vectors, starts, axis=1) for each in vectors])

    def __call__(self, weights: np.ndarray) -> float:
        """Each sum of squares is exact along the q, and a mean over the p beyond them."""
        squares = (self._products @ weights[: self.modes.sizes.size]) ** 2
        q, p = slice(1, 2 + _PROBES), slice(2 + _PROBES, None)
        between_probes = (squares[p, p].sum() - squares[p, p].trace()) / (_PROBES * (_PROBES - 1))
        trace = squares[q, q].sum() + 2 * squares[q, p].sum() / _PROBES + between_probes
        return float(2 * trace + 4 * (squares[0, q].sum() + squares[0, p].mean()))
