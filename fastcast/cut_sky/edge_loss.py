"""The B modes that are lost along the edge of a cut sky, at multipoles that the likelihood takes one at a time.

Near an edge, a mode is neither E nor B. With pixel weights u, multipole ℓ keeps the share ⟨u ũ⟩/⟨u²⟩ of its
information, where ũ is u smoothed by a Gaussian of width 3.6/ℓ and ⟨·⟩ is a mean over the sphere. For a sharp edge of
length P around an area A, the loss is then 3.6/√(2π) × P/(Aℓ). Removing the multipoles below ℓmin blinds a further
strip along the edge of the *footprint*, which is the observed sky. That strip is widest just above ℓmin.

Both widths are fits to the exact likelihood of round fields and zones: see scripts/cut_sky_accuracy.py.
"""

from dataclasses import dataclass

import numpy as np

from ..sphere import transforms

# Measured, as above. The widths are in radians.
_EDGE_WIDTH = 3.6  # times 1/ℓ
_STRIP_WIDTH, _STRIP_POWER = 3.8, 4 / 3  # times ℓmin to that power, over the count of modes from ℓmin to ℓ

# Chosen values.
_WEIGHTS_LMAX = 300  # the weights' higher multipoles are not used
_WIDEST, _WIDTHS = 10, 200  # the last width that is tabulated, and how many are
_LEAST_OVERLAP = 1e-9


@dataclass(frozen=True, eq=False)
class EdgeLoss:
    """The share of two overlaps that smoothing removes, tabulated against its width. Õ is the smoothed footprint."""

    widths: np.ndarray  # of the Gaussian, in radians. The first is 0, so the loss is linear up to the second.
    of_weights: np.ndarray  # 1 - ⟨u ũ⟩/⟨u²⟩
    of_footprint: np.ndarray  # 1 - ⟨u² Õ⟩/⟨u²⟩

    def kept(self, ell: np.ndarray) -> np.ndarray:
        """The share of the information that is left at each multipole of a likelihood, which starts at `ell[0]`."""
        width = _EDGE_WIDTH / ell
        kept = 1 - np.interp(width, self.widths, self.of_weights)
        lmin = ell[0]
        if lmin == 2:
            return kept
        modes_from_lmin = (ell + 0.5) ** 2 - (lmin - 0.5) ** 2  # ∫ 2ℓ dℓ
        strip = _STRIP_WIDTH * lmin**_STRIP_POWER / modes_from_lmin
        with_strip = 1 - np.interp(width + strip, self.widths, self.of_footprint)
        without_strip = 1 - np.interp(width, self.widths, self.of_footprint)
        return kept * with_strip / without_strip


def edge_loss(weights: np.ndarray, nside: int) -> EdgeLoss:
    """Tabulate the loss for a whole map of u, which is 0 outside the observed sky.

    The mean of one map times another that is smoothed is Σ_ℓ (2ℓ + 1)/4π × their cross-spectrum × the Gaussian's b_ℓ.
    """
    lmax = min(3 * nside - 1, _WEIGHTS_LMAX)
    footprint = (weights > 0).astype(float)
    distinct = [weights] if np.array_equal(weights, footprint) else [weights, weights**2, footprint]
    harmonics = np.array([transforms.analyse_scalar(each, nside, lmax) for each in distinct])
    spectra = np.broadcast_to(transforms.cross_spectra(harmonics, lmax), (lmax + 1, 3, 3))  # [ℓ, map, map]
    ell = np.arange(lmax + 1)
    widths = np.geomspace(_EDGE_WIDTH / lmax, _WIDEST, _WIDTHS)
    smoothing = (2 * ell + 1) / (4 * np.pi) * np.exp(-ell * (ell + 1) / 2 * widths[:, None] ** 2)
    overlaps = smoothing @ np.array([spectra[:, 0, 0], spectra[:, 1, 2]]).T / np.mean(weights**2)
    of_weights, of_footprint = 1 - np.clip(overlaps.T, _LEAST_OVERLAP, 1)
    return EdgeLoss(np.append(0, widths), np.append(0, of_weights), np.append(0, of_footprint))
