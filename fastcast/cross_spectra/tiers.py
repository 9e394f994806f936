"""The parts of the sky that have their own spectra, and how many modes each has.

There is one such *tier*, unless the channels cover the sky differently: see `residuals.tiers`.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from ..cut_sky.modes import Modes
from ..cut_sky.rules import SkyRule
from ..descriptions.cosmology import Cosmology
from ..descriptions.instrument.delensing import Delensing, is_internal
from ..descriptions.options import Options
from ..lensing.iteration import Delensed
from ..lensing.prediction import predict
from ..observation.noise import PixelNoise
from ..observation.records import Observation
from ..observation.signal import Signal
from ..observation.window import Window
from ..residuals.cleanings.choice import needs_tiers
from ..residuals.cleanings.harmonics import FromHarmonics
from ..residuals.tiers.cleaning import InTiers
from ..support.errors import InputError


class Tier(NamedTuple):
    """One part of the sky."""

    harmonic: FromHarmonics  # holds the sky's spectra, and each channel's N_ℓ under its weights over the sky
    window: Window  # of its spectra
    modes: np.ndarray  # how many it has at each multipole


@dataclass(frozen=True, eq=False)
class WeightedSky:
    """The sky under the weights that suit a map cleaned in multipoles, with the model's first SEDs."""

    cleaning: FromHarmonics | InTiers
    noise: PixelNoise  # of that map

    def delensed(self, delensing: Delensing | None, cosmology: Cosmology) -> Delensed | None:
        """What any delensing leaves. Lensing is measured in a cleaned map, whatever analysis gives r."""
        cleaning = self.cleaning
        if delensing is None:
            return None
        if is_internal(delensing) and len(cleaning.by_tier) > 1:
            raise InputError(
                "These channels would delens each part of the sky differently, and a fit of cross-spectra has one CMB "
                "spectrum. Give delensing.depth_p, narrow sky.mask, or choose another options.cleaning."
            )

        def own_noise(ell: np.ndarray) -> np.ndarray:
            return cleaning.cleaned(cleaning.fit(None)).noise.spectrum(cleaning.window, ell)

        return predict(delensing, cosmology, own_noise)

    def tiers(self, signal: Signal, modes: Modes) -> list[Tier]:
        """The tiers, which share the information of the `modes` as they share the weights.

        That information is the count of modes over T², where T is the variance of the cleaned map's CMB and noise.
        """
        cleaning, counts = self.cleaning, modes.likelihood_scale * modes.counts
        harmonics = cast(list[FromHarmonics], cleaning.by_tier)
        weights, windows = cleaning.parts(cleaning.window), cleaning.parts(modes.window)
        if len(harmonics) == 1:
            return [Tier(harmonics[0], windows[0], counts)]
        factors = cleaning.window.factors(weights, signal.ell)
        noise_by_tier = self.noise.spectra_by_tier(cleaning.window)
        tiers = []
        for tier, part in weights.items():
            variance_ratio = (signal.actual + noise_by_tier[tier](signal.ell)) / (signal.actual + modes.noise)
            tiers.append(Tier(harmonics[tier], windows.get(tier, part), counts * (factors[tier] * variance_ratio) ** 2))
        return tiers


def weighted_sky(observation: Observation, options: Options, rule: SkyRule) -> WeightedSky:
    """An observation's sky, as its rule weighs it."""
    if needs_tiers(observation, options):
        in_tiers = InTiers(FromHarmonics, observation, options, rule.weights)
        return WeightedSky(in_tiers, in_tiers.noise_at_start)
    harmonic = FromHarmonics(observation, options, rule.weights)
    return WeightedSky(harmonic, harmonic.pixel_noise(observation.mixing.at_start, harmonic.window))
