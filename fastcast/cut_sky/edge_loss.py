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
_BLIND_CONTRAST = 12.0  # ln of a ratio of weights. A shallower tier restores less of the strip, and none from here on.

# Chosen values.
_WEIGHTS_LMAX = 300  # the weights' higher multipoles are not used
_WIDEST, _WIDTHS = 10, 200  # the last width that is tabulated, and how many are
_LEAST_OVERLAP = 1e-9


@dataclass(frozen=True, eq=False)
class EdgeLoss:
    """Two overlaps that smoothing reduces, tabulated against its width. Õ is the smoothed footprint.

    The weights are a sum of *parts* u_i, each with ⟨u_i²⟩ = 1, times factors. Only tiers make several.
    """

    widths: np.ndarray  # of the Gaussian, in radians. The first is 0, so the loss is linear up to the second.
    of_weights: np.ndarray  # ⟨u_i ũ_j⟩, as [part, part, width]
    of_footprint: np.ndarray  # ⟨u_i² Õ⟩, as [part, width]

    def _at(self, overlaps: np.ndarray, width: np.ndarray) -> np.ndarray:
        return np.apply_along_axis(lambda each: np.interp(width, self.widths, each), -1, overlaps)

    def kept(self, ell: np.ndarray, factors: np.ndarray | None = None) -> np.ndarray:
        """The share of the information that is left at each multipole of a likelihood, which starts at `ell[0]`.

        The `factors` on the parts, as [part, ℓ], have squares that sum to 1.
        """
        factors = np.ones((1, ell.size)) if factors is None else factors
        width = _EDGE_WIDTH / ell
        kept = np.einsum("il,jl,ijl->l", factors, factors, self._at(self.of_weights, width))
        lmin = ell[0]
        if lmin == 2:
            return kept
        modes_from_lmin = (ell + 0.5) ** 2 - (lmin - 0.5) ** 2  # ∫ 2ℓ dℓ
        strip = _STRIP_WIDTH * lmin**_STRIP_POWER / modes_from_lmin
        with_strip, without = (
            np.sum(factors**2 * self._at(self.of_footprint, x), axis=0) for x in (width + strip, width)
        )
        return kept * with_strip / without


def edge_loss(weights: np.ndarray, nside: int) -> EdgeLoss:
    """Tabulate the loss for a whole map of u, which is 0 outside the observed sky; or for its parts, as rows.

    The mean of one map times another that is smoothed is Σ_ℓ (2ℓ + 1)/4π × their cross-spectrum × the Gaussian's b_ℓ.
    """
    lmax = min(3 * nside - 1, _WEIGHTS_LMAX)
    parts = np.atleast_2d(weights)
    count, norms = len(parts), np.sqrt(np.mean(parts**2, axis=1))
    footprints = (parts > 0).astype(float)
    is_flat = count == 1 and np.array_equal(parts, footprints)
    distinct = parts if is_flat else np.concatenate([parts, parts**2, footprints])
    harmonics = np.array([transforms.analyse_scalar(each, nside, lmax) for each in distinct])
    spectra = np.broadcast_to(transforms.cross_spectra(harmonics, lmax), (lmax + 1, 3 * count, 3 * count))
    ell = np.arange(lmax + 1)
    widths = np.geomspace(_EDGE_WIDTH / lmax, _WIDEST, _WIDTHS)
    smoothing = (2 * ell + 1) / (4 * np.pi) * np.exp(-ell * (ell + 1) / 2 * widths[:, None] ** 2)
    overlaps = np.moveaxis(np.tensordot(smoothing, spectra, 1), 0, 2)  # [map, map, width]
    of_weights = overlaps[:count, :count] / np.outer(norms, norms)[:, :, None]
    typical = np.log(np.sum(parts**3, axis=1) / np.sum(parts**2, axis=1))
    as_footprint = np.clip(1 - np.subtract.outer(typical, typical) / _BLIND_CONTRAST, 0, 1)  # part j, seen from part i
    of_footprint = np.einsum("ij,ijw->iw", as_footprint, overlaps[count:-count, -count:]) / norms[:, None] ** 2
    return EdgeLoss(
        np.append(0, widths),
        np.dstack([np.eye(count), np.clip(of_weights, _LEAST_OVERLAP, 1)]),
        np.column_stack([np.ones(count), np.clip(of_footprint, _LEAST_OVERLAP, 1)]),
    )
