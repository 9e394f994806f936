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
    """Where one set of weights serves the whole sky, its reduction pays if it is kept or takes fewer transforms."""
    sky, mixing = observation.sky, observation.mixing
    if isinstance(sky, MappedSky):
        is_cheaper = is_caching() or sky.basis.foregrounds.size <= mixing.owner.size + 2
        if observation.channels.hits or not (mixing.is_global and is_cheaper):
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
    """By the options. `weigh` gives the weights over the sky to a cleaning that transforms the channels."""
    return _CLEANINGS.get(options.cleaning, _CLEANINGS[options.domain])(observation, options, weigh)
