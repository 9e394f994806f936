"""The one place where a way to clean is chosen."""

from collections.abc import Callable

from ...descriptions.options import Options
from ...observation.mapped_sky import MappedSky
from ...observation.records import Observation
from ...support.cache import is_caching
from .harmonics import FromHarmonics
from .ilc import Ilc
from .needlets import FromNeedlets
from .pixels import FromPixels, FromReducedSky
from .protocols import Cleaning, Weigh


def _with_white_noise(observation: Observation, options: Options, weigh: Weigh) -> Cleaning:
    """The pixel domain. Where one W serves the whole sky, the sky may be reduced to the spectra of its basis."""
    sky, mixing = observation.sky, observation.mixing
    if isinstance(sky, MappedSky):
        has_one_w = mixing.is_global and not observation.channels.hits
        fields = mixing.derivatives + 1
        # The reduction transforms each map of the basis in place of each field, but a cache can keep it.
        reduction_pays = is_caching() or sky.basis.foregrounds.size <= fields + 1
        if not (has_one_w and reduction_pays):
            return FromPixels(observation, options)
    return FromReducedSky(observation, options)


_CLEANINGS: dict[str, Callable[[Observation, Options, Weigh], Cleaning]] = {
    "pixel": _with_white_noise,
    "harmonic": FromHarmonics,
    "needlet": FromNeedlets,
    "ilc": Ilc,
    "constrained_ilc": Ilc,
}


def choose_cleaning(observation: Observation, options: Options, weigh: Weigh) -> Cleaning:
    """The way to clean that the options ask for. One that transforms the channels takes its window from `weigh`."""
    return _CLEANINGS.get(options.cleaning, _CLEANINGS[options.domain])(observation, options, weigh)
