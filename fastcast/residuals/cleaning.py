"""The one place where a way to clean is chosen."""

from ..descriptions.options import Options
from ..observation.foreground_spectra import ForegroundSpectra
from ..observation.mixing import Mixing
from ..observation.records import Observation
from ..observation.region import Region
from .from_harmonics import FromHarmonics, Weigh
from .from_pixels import FromPixels
from .from_reduced_sky import FromReducedSky
from .protocols import Cleaning
from .reduced_sky import ReducedMaps, ReducedSky, ReducedSpectra


def _reduced(observation: Observation, lmax: int, options: Options) -> ReducedSky:
    if isinstance(observation.sky, ForegroundSpectra):
        return ReducedSpectra(observation.sky)
    return ReducedMaps(observation.sky, observation.mixing, lmax, options.sht_iterations)


def _reduction_pays(region: Region, mixing: Mixing) -> bool:
    """Where one set of weights serves the whole sky, it pays if it will be kept or takes fewer transforms."""
    sky = region.foregrounds
    fewer_transforms = sky.is_separable and sky.basis_size <= mixing.owner.size + 2
    return mixing.is_global and not region.channels.hits and (fewer_transforms or region.store is not None)


def choose_cleaning(observation: Observation, options: Options, weigh: Weigh) -> Cleaning:
    """By `options.domain`, and then by cost. `weigh` gives the harmonic domain its weights over the sky."""
    sky, mixing = observation.sky, observation.mixing
    lmax = int(observation.signal.ell[-1])
    if observation.fit_ell is not None:
        return FromHarmonics(
            _reduced(observation, max(lmax, int(observation.fit_ell[-1])), options), observation, weigh
        )
    if isinstance(sky, Region) and not _reduction_pays(sky, mixing):
        return FromPixels(sky, mixing, lmax, options)
    return FromReducedSky(_reduced(observation, lmax, options), observation.channels, mixing, observation.region.store)
