"""The B modes that are lost along the edge of a cut sky, above the dense range.

Near an edge, a mode is neither E nor B. With weights u, multipole ℓ keeps the share ⟨u ũ⟩/⟨u²⟩ of its information,
where ũ is u smoothed by a Gaussian of width 3.6/ℓ. For a sharp edge of length P around an area A, the loss is then
1.4 P/(Aℓ). Removing the multipoles below ℓmin blinds a further strip along the edge, which is widest just above ℓmin.

Both widths are fits to the exact likelihood of round fields and bands: see scripts/cut_sky_accuracy.py.
"""

from dataclasses import dataclass

import numpy as np

from ..sphere import transforms

_EDGE_WIDTH = 3.6
_STRIP_WIDTH = 3.8
_MOST = 300  # multipoles of the weights that are used


@dataclass(frozen=True, eq=False)
class EdgeLoss:
    """What smoothing takes from two overlaps, at each of some widths. Below the least, the loss is proportional."""

    widths: np.ndarray  # radians, from 0
    of_weights: np.ndarray  # of u with itself
    of_footprint: np.ndarray  # of u² with the observed sky

    def kept(self, ell: np.ndarray) -> np.ndarray:
        """The share of the information that is left at each multipole of a likelihood."""
        width = _EDGE_WIDTH / ell
        kept = 1 - np.interp(width, self.widths, self.of_weights)
        if (lmin := ell[0]) == 2:
            return kept
        strip = _STRIP_WIDTH * lmin ** (4 / 3) / ((ell + 0.5) ** 2 - (lmin - 0.5) ** 2)
        with_strip, without = (1 - np.interp(x, self.widths, self.of_footprint) for x in (width + strip, width))
        return kept * with_strip / without


def edge_loss(weights: np.ndarray, nside: int) -> EdgeLoss:
    """From a whole map of u, which is 0 outside the observed sky."""
    lmax = min(3 * nside - 1, _MOST)
    maps = (weights, weights**2, (weights > 0).astype(float))
    spectra = transforms.cross_spectra(np.array([transforms.analyse_scalar(x, nside, lmax) for x in maps]), lmax)
    ell = np.arange(lmax + 1)
    widths = np.geomspace(_EDGE_WIDTH / lmax, 10, 200)
    smoothing = (2 * ell + 1) / (4 * np.pi) * np.exp(-ell * (ell + 1) / 2 * widths[:, None] ** 2)
    overlaps = smoothing @ np.array([spectra[:, 0, 0], spectra[:, 1, 2]]).T / np.mean(weights**2)
    of_weights, of_footprint = np.pad(1 - np.clip(overlaps.T, 1e-9, 1), ((0, 0), (1, 0)))
    return EdgeLoss(np.append(0, widths), of_weights, of_footprint)
