"""How far uneven weights put the errors of a fit of multipoles from its true scatter.

Such a fit supposes that the weighted noise, of variance w²/hits, is as large wherever the foregrounds are. Let s be the
weighted foregrounds, filtered to the modes that are fitted. The true variance of ∂χ² is then greater by

    ρ² = f ⟨s² w²/hits⟩/(⟨s²⟩ ⟨w²/hits⟩)        where f = ⟨w²⟩²/⟨w⁴⟩, and ⟨·⟩ is a mean over the sphere
"""

import numpy as np

from ...observation.mapped_sky import MappedSky
from ...observation.records import Observation
from ...observation.survey import Survey
from ...observation.window import Window
from ...sphere import transforms
from ...support.cache import cached
from ...support.display import times
from ..fields import channel_alm

# These are chosen values.
_WRONG = 1.25  # a factor on the errors that deserves a warning
_SAMPLED_PIXELS = 20_000  # for a first look, without the filter
_SPAN, _LEAST_LMAX = 4, 64  # the foregrounds fall so steeply that multipoles up to this many times the first suffice


def _rho(window: Window, survey: Survey, pixels: np.ndarray, power: np.ndarray, total: np.ndarray) -> np.ndarray:
    """For each channel, from s² as [channel, some observed pixels], and its `total` there and beyond the mask."""
    noise = window.whole_map(survey)[pixels] ** 2
    if survey.hits.size:
        hits = survey.hits[:, pixels].mean(axis=0)
        noise = np.divide(noise, hits, out=np.zeros_like(hits), where=hits > 0)
    mean_on_sphere = noise.mean() * survey.pixels.size / (12 * survey.nside**2)
    squares = window.modes_fraction * (power @ noise) / mean_on_sphere
    return np.sqrt(np.divide(squares, total, out=np.ones_like(total), where=total > 0))


@cached
def _first_look(sky: MappedSky, window: Window) -> float:
    """ρ in a typical channel, from a sample of the pixels and with no filter, which spares the transforms."""
    survey = sky.region.survey
    stride = 1 + 2 * (survey.pixels.size // (2 * _SAMPLED_PIXELS))  # odd, so as not to follow the rings
    pixels = survey.pixels[::stride].copy()
    stokes, columns = sky.emission.block(pixels)
    power = window.whole_map(survey)[pixels] ** 2 * (stokes[::2, columns] ** 2 + stokes[1::2, columns] ** 2)
    return float(np.median(_rho(window, survey, pixels, power, power.sum(axis=1))))


@cached
def _filtered(sky: MappedSky, window: Window, lmin: int, lmax: int, with_e: bool, ends: tuple[int, int]) -> np.ndarray:
    survey = sky.region.survey
    alm = sky.foregrounds.basis_seds()[list(ends)] @ channel_alm(sky.basis, window, lmax, 0, with_e)
    alm *= transforms.multipoles(lmax) >= lmin
    power = np.array([np.sum(transforms.stokes_maps(each, survey.nside) ** 2, axis=0) for each in alm.swapaxes(0, 1)])
    return _rho(window, survey, survey.pixels, power[:, survey.pixels], power.sum(axis=1))


def scatter_over_error(observation: Observation, window: Window, ell: np.ndarray, with_e: bool) -> np.ndarray:
    """ρ in the channels of lowest and of highest frequency, for a fit of the multipoles `ell`."""
    frequency = observation.channels.frequency
    lmax = min(ell[-1], max(_SPAN * ell[0], _LEAST_LMAX))
    ends = int(frequency.argmin()), int(frequency.argmax())
    return _filtered(observation.maps, window, int(ell[0]), int(lmax), with_e, ends)


def uneven_notes(observation: Observation, window: Window, ell: np.ndarray, with_e: bool) -> list[str]:
    """A warning if the weights make the errors of the spectral parameters wrong."""
    is_even = window.w2 == window.w4 and not observation.channels.hits
    if is_even or not observation.mixing.free_parameters or not isinstance(observation.sky, MappedSky):
        return []
    if 1 / _WRONG < _first_look(observation.sky, window) < _WRONG:
        return []
    ratio = float(np.mean(scatter_over_error(observation, window, ell, with_e)))
    if 1 / _WRONG < ratio < _WRONG:
        return []
    size = f"{times(ratio)} too small" if ratio > 1 else f"{times(1 / ratio)} too large"
    return [
        f"The errors of the spectral parameters are likely to be about {size}, since a fit of multipoles supposes "
        "that the weighted noise is even. To learn whether that matters for r, run `fastcast validate`."
    ]
