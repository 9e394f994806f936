"""The variance of a weighted sum of the residual's power, Σ weight × (y + Y δβ)², for any number of patches.

With M the weights, V = Y L and A = Vᵗ M V, it is 2 tr(A²) + 4 |Vᵗ M y|². That is Eq. 28 with the covariance between
multipoles. It serves a warning, so about 10% is close enough.
"""

from dataclasses import dataclass

import numpy as np

from fastcast_kernels import threads

from ...cut_sky.modes import Modes
from ...fit.covariance import Covariance
from ...support.cache import size_of
from .modes import Patches
from .operator import DenseYOperator, PatchOperator

_LMAX = 200  # tensors have no weight above it, and the residual's power falls
_PROBES = 6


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

    def __call__(self, weights: np.ndarray) -> float:
        """tr(A²) is from Hutch++ (Meyer et al. 2021): exact in the span of A's leading directions, probed beyond."""
        v = PatchOperator(self.patches, self.covariance, self.modes, self.dense, single=True)
        scale = self.modes.covariance_scale  # the operator's V holds its root, which is not wanted here
        by_mode = np.repeat(weights[: self.modes.sizes.size], self.modes.sizes) / scale

        def times_a(vectors: np.ndarray) -> np.ndarray:
            return np.array(threads.run(lambda x: v.transposed_times(by_mode * v.times(x)), list(vectors)))

        sketch, probes = np.random.default_rng(0).choice([-1.0, 1.0], (2, _PROBES, self.covariance.size))
        leading = np.linalg.qr(times_a(sketch).T)[0].T
        probes -= probes @ leading.T @ leading
        trace = np.sum(times_a(leading) ** 2) + np.sum(times_a(probes) ** 2) / _PROBES
        with_y = np.sqrt(scale) * v.transposed_times(by_mode * self.y)
        return float(2 * trace + 4 * with_y @ with_y)
