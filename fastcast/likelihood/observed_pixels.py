"""The likelihood of the observed pixels, S = tr[C⁻¹ E] + ln det C, in two ranges of ℓ.

Up to `SPLIT` the modes are dense: see `low_multipoles`. Above it the maps are weighted by their noise, and each
multipole keeps the fraction of its modes that the weights, the edge and the removal of lower multipoles leave.
"""

import numpy as np

from ..descriptions.cosmology import Cosmology, scalar_spectrum
from ..observation.noise import PixelNoise
from ..observation.region import Region
from ..observation.signal import Signal
from ..observation.window import Window
from ..residuals.modes import DenseModes, Modes
from ..sphere.coupling import coupling
from ..sphere.edges import edge_taper
from ..sphere.resampling import parents
from ..support.errors import InputError
from ..support.store import digest
from .edge_loss import edge_loss
from .low_multipoles import REACH, Filter, filter_for, independent_modes, variances_of
from .powers import NO_INFORMATION, Powers

SPLIT = 20
_PIVOT = 80  # the multipole for which the weights are best
_TAPER_NSIDE = 128  # the taper is smooth, and at this resolution ignores the holes of point sources


class ObservedPixels:
    """Its windows depend only on the mask while the noise is even, so a scan keeps all that follows from them."""

    def __init__(self, region: Region, signal: Signal, cosmology: Cosmology) -> None:
        self.region = region
        self.cosmology = cosmology
        self._first_signal = signal  # before any delensing, which needs weights itself

    def _check_mask(self) -> None:
        if not self.region.keep("mask is 0 or 1", lambda: bool(np.isin(self.region.survey.mask, (0, 1)).all())):
            raise InputError(
                'partial_sky = "coupled" finds its own weights, so sky.mask must hold only 0 and 1. Say which pixels '
                "are observed: mask = { file = ..., threshold = 0.001 }."
            )

    def _on_the_sphere(self, values: np.ndarray | float) -> np.ndarray:
        """A whole map from values at the survey's pixels, with 0 outside the mask."""
        survey = self.region.survey
        whole = np.zeros(12 * survey.nside**2)
        whole[survey.pixels] = values
        return whole * survey.mask[0] if survey.mask.size else whole

    def _window(self, name: str, values: np.ndarray, mask: Window) -> Window:
        """Values within a mask. Single precision lets weights that differ only by rounding be known as the same."""
        survey = self.region.survey
        whole = mask.whole_map(survey)
        whole[survey.pixels] *= values
        rounded = (whole / whole.max()).astype(np.float32)
        return self.region.window((name, digest(rounded)), lambda: rounded.astype(float)[None])

    def weights(self, noise: PixelNoise, mask: Window) -> Window:
        return self._weights(noise, mask, self._first_signal)

    def _weights(self, noise: PixelNoise, mask: Window, signal: Signal) -> Window:
        """u_p = 1/(N_p + C^BB), at the pivot."""
        self._check_mask()
        if noise.is_even:
            return mask
        pivot = int(np.clip(_PIVOT, signal.ell[0], signal.ell[-1]))
        colour = min(noise.shape(np.array([pivot]))[0], NO_INFORMATION)
        cmb = max(signal.true_rows[0][pivot - signal.ell[0]], 0.0)
        return self._window("weights", 1 / (np.asarray(noise.level) * colour + cmb), mask)

    def _taper(self, degrees: float) -> np.ndarray:
        survey, nside = self.region.survey, self.region.nside
        observed = self._on_the_sphere(1.0)
        if nside <= _TAPER_NSIDE or nside & (nside - 1):
            return edge_taper(observed > 0, nside, degrees)[survey.pixels]
        coarse = parents(nside, _TAPER_NSIDE, survey.pixels)
        share = np.bincount(coarse, observed[survey.pixels], 12 * _TAPER_NSIDE**2) * (_TAPER_NSIDE / nside) ** 2
        return edge_taper(share >= share.max() / 2, _TAPER_NSIDE, degrees)[coarse]

    def _tapered(self, weights: Window, first: int) -> Window:
        """For the residuals' spectra. A bright edge would leak power that the true likelihood does not see."""

        def make() -> np.ndarray:
            taper = self.region.keep(("taper", first), lambda: self._taper(90 / first))
            tapered = self._on_the_sphere(taper) * weights.whole_map(self.region.survey)
            return tapered[None]

        return self.region.window(("tapered", weights.key, first), make)

    def dense_modes(self, noise: PixelNoise, signal: Signal, split: int, reach: int, exact: bool = False) -> DenseModes:
        """For the B modes up to `split`, with all other modes up to `reach` eliminated.

        If `exact`, the sky has nothing above the reach, and nothing is rounded.
        """
        ee = scalar_spectrum(self.cosmology, "ee", 2, reach, "The reach of the dense modes")[: reach + 1]
        leaks = self.region.coverage.f_sky < 1 and reach < 3 * self.region.nside - 1 and not exact
        variances = variances_of(signal, split, ee, noise, leaks, rounded=not exact)
        window = self.region.mask
        if not noise.is_even:
            window = self._window("inverse noise", 1 / (np.asarray(noise.level) + variances.added_level), window)

        def make_coupling() -> np.ndarray:
            return coupling(window.whole_map(self.region.survey), self.region.nside, reach)

        def make_filter() -> Filter:
            return filter_for(self.region.keep(("coupling", window.key, reach), make_coupling), variances)

        found = self.region.keep(("filter", window.key, variances.key), make_filter)
        return independent_modes(found, variances, window, signal)

    def _fraction(self, noise: PixelNoise, weights: Window, signal: Signal, spectrum: np.ndarray) -> np.ndarray:
        """f_ℓ = C_ℓ² ⟨1/T²⟩, less the edge's loss. T is a pixel's B modes plus noise, and C_ℓ = ⟨u² T⟩/⟨u²⟩."""
        ell, f_sky = signal.ell, self.region.coverage.f_sky
        fraction = np.full(ell.size, f_sky)
        if not noise.is_even:
            used = spectrum < NO_INFORMATION
            total = signal.actual + spectrum
            fraction[used] *= total[used] ** 2 * noise.mean_inverse_square(signal.actual[used], ell[used])
        if f_sky < 1 or weights.modes_fraction < 1:
            edge = self.region.keep(
                ("edge", weights.key), lambda: edge_loss(weights.whole_map(self.region.survey), self.region.nside)
            )
            fraction *= edge.kept(ell)
        return fraction

    def modes(self, noise: PixelNoise, signal: Signal) -> Modes:
        ell = signal.ell
        window = weights = self._weights(noise, self.region.mask, signal)
        spectrum = noise.spectrum(weights, ell)
        if self.region.coverage.f_sky < 1:
            window = self._tapered(weights, max(SPLIT + 1, int(ell[0])))
        dense = None
        if ell[0] <= SPLIT and (spectrum[ell <= SPLIT] < NO_INFORMATION).all():
            resolved = min(REACH, 3 * self.region.nside - 1)
            dense = self.dense_modes(noise, signal, SPLIT, max(resolved, min(SPLIT, int(ell[-1]))))
        return Modes(
            ell,
            window,
            spectrum,
            covariance_scale=1.0,
            likelihood_scale=1.0,
            fraction=self._fraction(noise, weights, signal, spectrum),
            dense=dense,
            stat_window=None if window is self.region.mask else self.region.mask,
        )

    def notes(self, noise: PixelNoise, powers: Powers, best: np.ndarray) -> list[str]:
        return []
