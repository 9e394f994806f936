"""The variance of a weighted sum of the residual's power, for any number of parameters in patches.

With M the weights and A = VᵗMV, it is 2 tr(A²) + 4 |VᵗMy|², which is Eq. 28 with the covariance between multipoles.
It serves a warning, so about 10% is close enough.
"""

from dataclasses import dataclass

import numpy as np

from fastcast_kernels import threads

from ...cut_sky.modes import Modes
from ...fit.covariance import Covariance
from ...support.cache import size_of
from .modes import Patches
from .operator import DenseDerivatives, PatchOperator

_LMAX = 200  # tensors have no weight above it, and the residual's power falls
_PROBES = 6


@dataclass(frozen=True, eq=False)
class PowerVariance:
    """Call it with a weight for each bin of the likelihood."""

    patches: Patches
    dense: DenseDerivatives
    covariance: Covariance
    modes: Modes  # the lowest of the likelihood's
    y: np.ndarray  # in those modes

    @classmethod
    def of(
        cls, patches: Patches, dense: DenseDerivatives, covariance: Covariance, modes: Modes, y: np.ndarray
    ) -> "PowerVariance":
        """It keeps only coarse maps and low multipoles. `y` is in all the weighted modes."""
        low = modes.first(int(np.sum(modes.ell <= max(_LMAX, 2 * modes.ell[0]))))
        lmax = int(low.ell[-1])
        return cls(patches.coarsened(lmax), dense.coarsened(lmax), covariance, low, y[: low.sizes.sum()].copy())

    @property
    def nbytes(self) -> int:
        """Of the arrays that it keeps alive."""
        maps = [piece for piece, _ in self.patches.pieces()]
        return size_of([maps, self.dense, self.covariance, self.modes.dense.pickup, self.y])

    def __call__(self, weights: np.ndarray) -> float:
        """tr(A²) is from Hutch++ (Meyer et al. 2021): exact in the span of A's leading directions, probed beyond."""
        v = PatchOperator(self.patches, self.covariance, self.modes, self.dense, single=True)
        by_mode = np.repeat(weights[: self.modes.sizes.size], self.modes.sizes) / self.modes.covariance_scale

        def times_a(vectors: np.ndarray) -> np.ndarray:
            return np.array(threads.run(lambda x: v.transposed_times(by_mode * v.times(x)), list(vectors)))

        sketch, probes = np.random.default_rng(0).choice([-1.0, 1.0], (2, _PROBES, self.covariance.size))
        leading = np.linalg.qr(times_a(sketch).T)[0].T
        probes -= probes @ leading.T @ leading
        trace = np.sum(times_a(leading) ** 2) + np.sum(times_a(probes) ** 2) / _PROBES
        with_y = np.sqrt(self.modes.covariance_scale) * v.transposed_times(by_mode * self.y)
        return float(2 * trace + 4 * with_y @ with_y)
