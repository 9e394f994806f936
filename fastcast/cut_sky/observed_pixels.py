"""The likelihood of the observed pixels, S = tr[C⁻¹ E] + ln det C (Eq. 35), in two ranges of ℓ.

Up to `DENSE_LMAX` the mask's mixing of E and B modes is treated exactly, by the *dense modes* of `low_multipoles`.
Above it the maps are weighted by their noise, and each multipole keeps the fraction of its modes that the weights, the
edge and the removal of lower multipoles leave. N_p is the cleaned map's noise level in pixel p.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..descriptions.cosmology import Cosmology, scalar_spectrum
from ..descriptions.options import DENSE_LMAX
from ..observation.channels import Channels
from ..observation.noise import PixelNoise
from ..observation.region import Region
from ..observation.signal import Signal
from ..observation.window import Window
from ..sphere.coupling import coupling
from ..sphere.edges import edge_taper
from ..sphere.resampling import parents
from ..support import limits, progress
from ..support.cache import cached
from ..support.errors import InputError
from .edge_loss import EdgeLoss, edge_loss
from .inverse_variance import counted_share, inverse_variance, times_mask
from .low_multipoles import (
    COUPLED_LMAX,
    Filter,
    Variances,
    exact_variances,
    filter_for,
    forecast_variances,
    independent_modes,
)
from .modes import NO_DENSE_MODES, NO_INFORMATION, DenseModes, Modes

# Chosen values.
MOST_DENSE = 64  # the most multipoles that a simulation couples so as to make every mode dense, which takes 2 GB
_DENSE_BYTES = 28  # allowed for each entry of the matrix among all E and B modes, with its copies
_TAPER_NSIDE = 128  # the taper is smooth, and at this resolution ignores the holes of point sources


@cached
def _is_binary(region: Region) -> bool:
    return bool(np.isin(region.survey.mask, (0, 1)).all())


@cached
def _taper(region: Region, degrees: float) -> np.ndarray:
    """A taper at the survey's pixels, which rises from 0 at the edge of the mask to 1 at `degrees` inside it."""
    survey, nside = region.survey, region.nside
    observed = region.mask.whole_map(survey)
    if nside <= _TAPER_NSIDE or int(nside).bit_count() > 1:  # only the pixels of a power of 2 nest
        return edge_taper(observed > 0, nside, degrees)[survey.pixels]
    coarse = parents(nside, _TAPER_NSIDE, survey.pixels)
    counts = np.bincount(coarse, observed[survey.pixels], 12 * _TAPER_NSIDE**2)  # of observed pixels in each
    return edge_taper(counts >= counts.max() / 2, _TAPER_NSIDE, degrees)[coarse]


def _tapered(weights: Window, degrees: float, region: Region) -> np.ndarray:
    """The weights times a taper, for the residuals' spectra.

    A bright residual at a sharp edge would leak power into them that the true likelihood does not see.
    """
    whole = weights.whole_map(region.survey)
    whole[region.survey.pixels] *= _taper(region, degrees)
    return whole[None]


def _with_shares_of(weights: Window, mask: Window) -> Window:
    """The mask, with an emphasis that gives each tier the share that it has under the weights."""
    if weights.emphasis is None:
        return mask
    areas, factors = mask.split(weights.emphasis.tier), np.zeros_like(weights.emphasis.factors)
    for tier, own in weights.factors(weights.parts, np.arange(factors.shape[1])).items():
        factors[tier] = own / np.sqrt(areas[tier].w2)
    return replace(mask, emphasis=replace(weights.emphasis, factors=factors))


@cached
def _coupling(region: Region, window: Window, lmax: int) -> np.ndarray:
    return coupling(window.whole_map(region.survey), region.nside, lmax)


@cached
def _filter(region: Region, window: Window, signal_ell: np.ndarray, variances: np.ndarray) -> Filter:
    return filter_for(_coupling(region, window, variances.shape[1] + 1), signal_ell, variances)


@cached
def _edge_loss(region: Region, parts: tuple[Window, ...]) -> EdgeLoss:
    return edge_loss(np.array([each.whole_map(region.survey) for each in parts]), region.nside)


class ObservedPixels:
    """The rule "coupled". While the noise is even its windows depend on the mask alone, so a scan shares their work."""

    def __init__(self, region: Region, signal: Signal, cosmology: Cosmology, channels: Channels) -> None:
        self.region, self.channels = region, channels
        self.cosmology = cosmology
        self._first_signal = signal  # before any delensing, which needs weights itself

    def weights(self, noise: PixelNoise, mask: Window) -> Window:
        return self._weights(noise, mask, self._first_signal)

    def _weights(self, noise: PixelNoise, mask: Window, signal: Signal) -> Window:
        if not _is_binary(self.region):
            raise InputError(
                'partial_sky = "coupled" finds its own weights, so sky.mask must hold only 0 and 1. Say which pixels '
                "are observed: mask = { file = ..., threshold = 0.001 }."
            )
        return inverse_variance(noise, mask, signal, self.region)

    def _coupled_lmax(self, dense_lmax: int) -> int:
        """The last multipole that is coupled to the dense B modes.

        It must lie well above them. Otherwise the filter counts on a sky that ends there, and so trusts modes along
        the edge that the foregrounds' higher multipoles fill.
        """
        return min(max(COUPLED_LMAX, dense_lmax + COUPLED_LMAX - DENSE_LMAX), 3 * self.region.nside - 1)

    def _coupled_ee(self, signal_ell: np.ndarray) -> np.ndarray:
        """C_ℓ^EE from ℓ = 0, up to the last multipole that is coupled to the B modes of `signal_ell`."""
        lmax = self._coupled_lmax(int(signal_ell[-1]))
        return scalar_spectrum(self.cosmology, "ee", 2, lmax, "The last multipole that a cut sky couples")[: lmax + 1]

    def _dense_modes(self, noise: PixelNoise, signal: Signal, variances: Variances) -> DenseModes:
        """The dense modes of a map that is weighted by its inverse noise."""
        window = self.region.mask
        if not noise.is_even:
            window = times_mask(1 / (np.asarray(noise.level) + variances.added_level), window, self.region)
        filtered = _filter(self.region, window, variances.signal_ell, variances.assumed)
        return independent_modes(filtered, variances, window, signal)

    def _forecast_dense_modes(self, noise: PixelNoise, signal: Signal) -> DenseModes:
        """The dense modes up to `DENSE_LMAX`. Higher E modes leak in if the sky has an edge, and the map holds any."""
        signal_ell = signal.ell[signal.ell <= DENSE_LMAX]
        ee, noise = self._coupled_ee(signal_ell), noise.at_lowest(signal, DENSE_LMAX)
        leaks = self.region.coverage.f_sky < 1 and ee.size < 3 * self.region.nside
        return self._dense_modes(noise, signal, forecast_variances(signal, signal_ell, ee, noise, leaks))

    def _fraction(self, noise: PixelNoise, weights: Window, signal: Signal, spectrum: np.ndarray) -> np.ndarray:
        """f_ℓ, the share of a whole sky's modes that counts, given the weighted map's noise `spectrum`."""
        f_sky = self.region.coverage.f_sky
        fraction = f_sky * counted_share(noise, spectrum, signal, self.channels)
        if f_sky < 1 or weights.modes_fraction < 1:
            factors = np.array(list(weights.factors(weights.parts, signal.ell).values()))
            fraction *= _edge_loss(self.region, tuple(weights.parts.values())).kept(signal.ell, factors)
        return fraction

    def modes(self, noise: PixelNoise, signal: Signal, fitted_fraction: float) -> Modes:
        ell = signal.ell
        window = weights = self._weights(noise, self.region.mask, signal)
        spectrum = noise.spectrum(weights, ell)
        if self.region.coverage.f_sky < 1:
            quarter_wavelength = 90 / max(DENSE_LMAX + 1, int(ell[0]))  # in degrees, of the first ℓ that is not dense
            window = replace(
                self.region.window(partial(_tapered, weights, quarter_wavelength)), emphasis=weights.emphasis
            )
        has_dense = ell[0] <= DENSE_LMAX and (spectrum[ell <= DENSE_LMAX] < NO_INFORMATION).all()
        return Modes(
            ell,
            window,
            spectrum,
            covariance_scale=1.0,
            likelihood_scale=1.0,
            fraction=self._fraction(noise, weights, signal, spectrum),
            dense=self._forecast_dense_modes(noise, signal) if has_dense else NO_DENSE_MODES,
            stat_window=None if window is self.region.mask else _with_shares_of(weights, self.region.mask),
        )

    def for_simulations(self, modes: Modes, noise: PixelNoise, signal: Signal, may_extend: bool) -> Modes:
        """Make the dense modes exact, as a simulation has no E modes that leak, and extend them if ℓmax allows."""
        lmax = int(signal.ell[-1])
        all_are_dense = may_extend and modes.window.emphasis is None and self._coupled_lmax(lmax) <= MOST_DENSE
        if not all_are_dense and not modes.dense.size:
            return modes
        dense_lmax = lmax if all_are_dense else DENSE_LMAX
        limits.require_memory(
            _DENSE_BYTES * (2 * (self._coupled_lmax(dense_lmax) + 1) ** 2) ** 2,
            f"The exact likelihood of each simulation, to ℓ = {dense_lmax},",
            f"Validate with a cosmology.lmax of {DENSE_LMAX} or less, or above {MOST_DENSE}.",
        )
        with progress.track("Preparing the exact likelihood", None):
            signal_ell, noise = signal.ell[signal.ell <= dense_lmax], noise.at_lowest(signal, dense_lmax)
            variances = exact_variances(signal, signal_ell, self._coupled_ee(signal_ell), noise)
            return replace(modes, dense=self._dense_modes(noise, signal, variances))

    def weighting_fault(self) -> str:
        return ""

    def notes(self, noise: PixelNoise, signal: Signal, modes: Modes, best: np.ndarray) -> list[str]:
        return []
