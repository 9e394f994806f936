"""The rules by which a partial sky is weighed, and the one place where one is chosen."""

from typing import Protocol

import numpy as np

from ..descriptions.options import Options
from ..observation.hit_classes import hits_differ
from ..observation.noise import PixelNoise
from ..observation.records import Observation
from ..observation.signal import Signal
from ..observation.window import Window
from .modes import Modes
from .observed_pixels import ObservedPixels
from .paper_rule import PaperRule, WeightedPaperRule


class SkyRule(Protocol):
    """How the mask and uneven noise enter the likelihood."""

    def weights(self, noise: PixelNoise, mask: Window) -> Window:
        """The weight of each pixel within a `mask`, in any mean over the sky, given the cleaned map's `noise`."""
        ...

    def modes(self, noise: PixelNoise, signal: Signal, fitted_fraction: float) -> Modes:
        """The modes that the likelihood counts, after a spectral fit that counted a fraction of the full sky's."""
        ...

    def for_simulations(self, modes: Modes, noise: PixelNoise, signal: Signal, may_extend: bool) -> Modes:
        """The modes in which a simulated map is analysed, given those of the forecast.

        If it `may_extend` them, the rule may treat more of them exactly than the forecast did.
        """
        ...

    def weighting_fault(self) -> str:
        """If a few shallow pixels swamp the noise under these weights, sentences that say so. Otherwise nothing."""
        ...

    def notes(self, noise: PixelNoise, signal: Signal, modes: Modes, best: np.ndarray) -> list[str]:
        """Warnings if the rule does not suit this forecast, whose `best` fit holds every parameter."""
        ...


def choose_rule(observation: Observation, options: Options) -> SkyRule:
    """Choose the rule that `options.partial_sky` names."""
    if options.partial_sky == "coupled":
        return ObservedPixels(observation.region, observation.signal, observation.cosmology, observation.channels)
    if observation.channels.is_joined and hits_differ(observation.region):
        return WeightedPaperRule(observation.maps, observation.channels, observation.signal)
    return PaperRule(observation.sky, observation.region, observation.channels)
