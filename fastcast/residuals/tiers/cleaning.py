"""Clean each tier in multipoles with its own weights, fit one set of spectral parameters, and add the cleaned maps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...cut_sky.modes import DenseModes, Modes
from ...descriptions.options import Options
from ...descriptions.result import NeedletBands
from ...fit.expansion import Expansion
from ...fit.objective import Objective
from ...fit.spectral import SpectralFit, fit_spectral
from ...observation.hit_classes import floored_hits
from ...observation.noise import finite_noise
from ...observation.records import Observation
from ...observation.signal import peak_of
from ...observation.window import Window
from ...sphere import transforms
from ..cleanings.multipoles import CleanedInMultipoles, InMultipoles
from ..cleanings.protocols import ShiftBy, Weigh, fixed_weights
from ..patches.modes import Patches, sum_of_patches
from ..patches.residuals import patch_residuals, v_modes
from ..spectra import Residuals, Wanted, global_residuals, global_v_modes
from .division import Tiers, by_hit_map, noise_by_hit_map, tiers_of
from .noise import TieredNoise


def _class_shapes(tiers: Tiers, noise_of_hit_maps: Callable[[np.ndarray], np.ndarray], ell: np.ndarray) -> np.ndarray:
    """Σ W² N_ℓ/hits in each class over its value at the tensors' peak, as [class, ℓ].

    `noise_of_hit_maps` gives Σ W² N_ℓ of the channels that share each hit map, as [tier, hit map, ℓ].
    """
    with_peak = np.append(ell, peak_of(tiers.observation.signal.ell))
    noise = np.einsum("chl,hc->cl", noise_of_hit_maps(with_peak)[tiers.of_class], 1 / tiers.classes.hits)
    return noise[:, :-1] / noise[:, -1:]


def _noise_at_start(tiers: Tiers) -> TieredNoise:
    """What each tier's first weights leave."""
    survey = tiers.observation.region.survey
    noise_of_hit_maps = partial(noise_by_hit_map, tiers.observation, tiers.hits)
    at_peak = noise_of_hit_maps(np.array([peak_of(tiers.observation.signal.ell)]))[:, :, 0]
    level = sum(
        each[tiers.of_pixel] / hits[survey.pixels] for each, hits in zip(at_peak.T, floored_hits(survey), strict=True)
    )
    return TieredNoise(level, partial(_class_shapes, tiers, noise_of_hit_maps), survey, tiers=tiers)


def joint_objective(objectives: Sequence[Objective]) -> Objective:
    """The sum of the tiers' χ², with the priors counted once."""
    first, *others = objectives
    return Objective(replace(first.cells, others=tuple(each.cells for each in others)), first.layout, first.mixing)


class InTiers:
    """The `Cleaning` that is one of a `kind` in each tier."""

    def __init__(self, kind: type[InMultipoles], observation: Observation, options: Options, weigh: Weigh) -> None:
        self.options, region = options, observation.region
        self.tiers = tiers = tiers_of(observation)
        self.noise_at_start = noise = _noise_at_start(tiers)
        self.window = self.fit_window = weigh(noise, region.mask)
        if region.given.masks.fit_mask:
            self.fit_window = weigh(noise, region.fit_mask)
        windows, fit_windows = tiers.parts(self.window), tiers.parts(self.fit_window)
        self.by_tier: list[InMultipoles] = []
        for tier, own in enumerate(tiers.observations):
            window = windows.get(tier, fit_windows[tier])  # a tier outside sky.mask serves only the fit
            self.by_tier.append(kind(own, options, fixed_weights(own.region.mask, window, fit_windows[tier])))
        self.samples = sum(each.samples for each in self.by_tier)
        self.fitted_fraction = region.mask.modes_fraction

    def parts(self, window: Window) -> dict[int, Window]:
        """A window within each tier where it is not 0 throughout."""
        return self.tiers.parts(window)

    def notes(self, shift_by: ShiftBy) -> list[str]:
        """Those of the tier that tells most."""
        return self.by_tier[0].notes(shift_by)

    def fit(self, near: np.ndarray | None) -> SpectralFit:
        return fit_spectral(joint_objective([each.expected_objective() for each in self.by_tier]), self.options, near)

    def cleaned(self, fit: SpectralFit) -> "CleanedTiers":
        return CleanedTiers(self, fit)

    def residual_map(self, values: np.ndarray, expansion: Expansion) -> np.ndarray:
        return np.sum([self.by_tier[tier].residual_map(values, expansion) for tier in self.tiers.parts(self.window)], 0)

    def v_modes(self, fit: SpectralFit, modes: Modes) -> np.ndarray:
        """Vᵗ in the real modes of every multipole, as [parameter, mode]."""
        if fit.layout.groups == 1:
            return global_v_modes(self.cleaned(fit).field_alm, fit, modes)
        return v_modes(self.cleaned(fit), modes, self.options.sht_iterations)


@dataclass(frozen=True, eq=False)
class CleanedTiers:
    """The `CleanedSky` that is the sum of the tiers' own. Each tier's weights pass the CMB whole, so their sum does."""

    cleaning: InTiers
    fit: SpectralFit

    @property
    def _tiers(self) -> Tiers:
        return self.cleaning.tiers

    @cached_property
    def _cleaned(self) -> list[CleanedInMultipoles]:
        return [each.cleaned(self.fit) for each in self.cleaning.by_tier]

    def _terms(self, window: Window, ell: np.ndarray) -> list[tuple[Any, Window, np.ndarray]]:
        """For each tier under a window: its cleaned sky, its part of the window, and the factors on its modes."""
        parts = self._tiers.parts(window)
        factors = window.factors(parts, ell)
        return [(self._cleaned[tier], part, factors[tier]) for tier, part in parts.items()]

    @property
    def bands(self) -> NeedletBands | None:
        """Those of the tier that tells most."""
        return self._cleaned[0].bands

    def _noise_of_hit_maps(self, ell: np.ndarray) -> np.ndarray:
        """Σ W² N_ℓ of the channels that share each hit map, at unit hits, as [tier, hit map, ℓ].

        Each tier's is scaled to give its own spectrum, which is exact beyond the likelihood's multipoles too.
        """
        found = []
        for cleaning, cleaned in zip(self.cleaning.by_tier, self._cleaned, strict=True):
            within = np.clip(ell, cleaning.ell[0], cleaning.ell[-1])
            by_channel = cleaned.squared_weights(within) * finite_noise(cleaning.channels.log_noise(within))
            under_window = cleaning.region.channel_variance(cleaning.window) @ by_channel
            spectrum = finite_noise(np.log(cleaned.noise.spectrum(cleaning.window, ell)))
            found.append(by_hit_map(by_channel / under_window * spectrum, cleaning.region.survey.hit_row))
        return np.array(found)

    @cached_property
    def noise(self) -> TieredNoise:
        tiers = self._tiers
        peak = peak_of(tiers.observation.signal.ell)
        level = np.choose(tiers.of_pixel, [each.noise.at(peak) for each in self._cleaned])
        shapes = partial(_class_shapes, tiers, self._noise_of_hit_maps)
        return TieredNoise(level, shapes, tiers.observation.region.survey, tiers=tiers)

    def field_alm(self, window: Window, lmax: int) -> np.ndarray:
        """The B coefficients of y and each Y under a window, as [field, alm]."""
        of_alm = transforms.multipoles(lmax)
        terms = self._terms(window, np.arange(lmax + 1))
        return np.sum([factors[of_alm] * cleaned.field_alm(part, lmax) for cleaned, part, factors in terms], axis=0)

    def cross_spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        return transforms.cross_spectra(self.field_alm(window, int(ell[-1])), int(ell[-1]))[ell]

    def component_spectra(self, ell: np.ndarray) -> np.ndarray:
        lmax = int(ell[-1])
        terms = self._terms(self._tiers.observation.region.mask, ell[:1])  # the mask's factors are the same at any ℓ
        alm = np.sum([factor * cleaned.component_alm(part, lmax)[1:] for cleaned, part, factor in terms], axis=0)
        return np.einsum("lcc->cl", transforms.cross_spectra(alm, lmax)[ell])

    def cmb_response(self, response: np.ndarray, window: Window, ell: np.ndarray) -> tuple[Any, Any]:
        terms = self._terms(window, ell)
        by_tier = [factors**2 * cleaned.cmb_response(response, part, ell) for cleaned, part, factors in terms]
        of_b, of_e = np.sum(by_tier, axis=0)
        return of_b, of_e

    def _dense_parts(self, dense: DenseModes) -> list[tuple[Any, DenseModes]]:
        """The dense modes are linear in the map, so each tier adds those of its own part."""
        parts = self._tiers.parts(dense.window)
        return [(self._cleaned[tier], replace(dense, window=part)) for tier, part in parts.items()]

    def in_dense_modes(self, dense: DenseModes) -> np.ndarray:
        return np.sum([cleaned.in_dense_modes(part) for cleaned, part in self._dense_parts(dense)], axis=0)

    def dense_terms(self, dense: DenseModes) -> list[tuple[np.ndarray, Patches]]:
        return [term for cleaned, part in self._dense_parts(dense) for term in cleaned.dense_terms(part)]

    def patch_modes(self, window: Window, lmax: int, iterations: int) -> Patches:
        terms = self._terms(window, np.arange(lmax + 1))
        by_tier = [(cleaned.patch_modes(part, lmax, iterations), factors) for cleaned, part, factors in terms]
        return sum_of_patches(by_tier)

    def residuals(self, modes: Modes, wanted: Wanted) -> Residuals:
        if self.fit.layout.groups == 1:
            return global_residuals(self, self.fit, modes, wanted)
        return patch_residuals(self, modes, wanted, self.cleaning.options)
