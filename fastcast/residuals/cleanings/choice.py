"""The one place where a way to clean is chosen."""

from ...descriptions.options import Options
from ...observation.hit_classes import hits_differ
from ...observation.mapped_sky import MappedSky
from ...observation.records import Observation
from ...support.cache import is_caching
from ..tiers.cleaning import InTiers
from ..tiers.pixels import PixelsInTiers
from .harmonics import FromHarmonics, HarmonicsOfTier
from .ilc import Ilc
from .multipoles import InMultipoles
from .needlets import FromNeedlets
from .pixels import FromPixels, FromReducedSky
from .protocols import Cleaning, Weigh


def _with_white_noise(observation: Observation, options: Options) -> Cleaning:
    """The pixel domain. Where one W serves the whole sky, the sky may be reduced to the spectra of its basis."""
    sky, mixing = observation.sky, observation.mixing
    if hits_differ(observation.region):
        return PixelsInTiers(observation, options)
    if isinstance(sky, MappedSky):
        has_one_w = mixing.is_global and not observation.channels.hits
        fields = mixing.derivatives + 1
        # The reduction transforms each map of the basis in place of each field, but a cache can keep it.
        reduction_pays = is_caching() or sky.basis.foregrounds.size <= fields + 1
        if not (has_one_w and reduction_pays):
            return FromPixels(observation, options)
    return FromReducedSky(observation, options)


_IN_MULTIPOLES: dict[str, type[InMultipoles]] = {
    "harmonic": FromHarmonics,
    "needlet": FromNeedlets,
    "ilc": Ilc,
    "constrained_ilc": Ilc,
}


def needs_tiers(observation: Observation, options: Options) -> bool:
    """Whether channels that are transformed need other weights in different parts of the sky.

    Under the paper's rule one experiment's pixels all count alike, and its mean noise gives the best weights.
    """
    follows_noise = observation.channels.is_joined or options.partial_sky == "coupled"
    return follows_noise and hits_differ(observation.region)


def choose_cleaning(observation: Observation, options: Options, weigh: Weigh) -> Cleaning:
    """The way to clean that the options ask for. One that transforms the channels takes its window from `weigh`."""
    kind = _IN_MULTIPOLES.get(options.cleaning) or _IN_MULTIPOLES.get(options.domain)
    if kind is None:
        return _with_white_noise(observation, options)
    if needs_tiers(observation, options):
        return InTiers(HarmonicsOfTier if kind is FromHarmonics else kind, observation, options, weigh)
    return kind(observation, options, weigh)
