"""What `options.auto` chooses for the options that a set-up leaves out, and why.

Each rule takes the most exact route that can run, unless a quicker one gives the same answer. No rule reads a depth
or a frequency, so a choice cannot jump while `optimize` moves those.
"""

from typing import TYPE_CHECKING

import numpy as np

from ..sphere.footprints import Footprint
from ..support.errors import listing
from .instrument.instrument import Instrument
from .instrument.joined import joined
from .instrument.responses import SIGMA2_PER_FWHM2, least_transfer
from .model.model import Free, free_parameters
from .options import DENSE_LMAX, Choice, fits_cross_spectra, is_open
from .sky.sky import Sky, SpectraSky, maps_of_sky

if TYPE_CHECKING:
    from .setup import Setup

_WHITE = 0.02  # chosen: the most by which a beam may raise a channel's ln N_ℓ, for its noise to count as white
_UNFILTERED = 0.99  # chosen: a T_ℓ above this changes an error by under 0.5%


def choices_of(setup: "Setup") -> dict[str, Choice]:
    """What `auto` chooses, or would if it were on, for each option that is left out and that this analysis uses."""
    options = setup.options
    fitted = free_parameters(setup.model) if options.cleaning == "parametric" else ()
    choices = {"domain": _domain(setup, fitted), "partial_sky": _partial_sky(setup, fitted)}
    if fits_cross_spectra(options) and options.bands is None:
        del choices["domain"]
    if fitted:
        choices["beta_covariance"] = _beta_covariance(fitted)
        choices["likelihood"] = Choice("woodbury", "the statistical residual ties the modes together")
    return {name: choice for name, choice in choices.items() if is_open(options, name)}


def choices_made(setup: "Setup") -> dict[str, Choice] | None:
    """A result's record of them, which is None if `auto` is off."""
    return choices_of(setup) if setup.options.auto else None


def _needs_multipoles(setup: "Setup") -> str:
    """The key that a fit in pixels would refuse, or nothing."""
    sky = setup.sky
    given = {
        "instrument.noise": joined(setup.instrument).curves is not None,
        "instrument.lmin": joined(setup.instrument).instrument.lmin.any(),
        "instrument.transfer": joined(setup.instrument).instrument.transfer is not None,
        "systematics.fwhm": setup.systematics is not None and setup.systematics.fwhm.any(),
        "sky.fit_modes": sky.fit_modes != "EB",
        "sky.lmin": sky.lmin is not None,
        "sky.lmax": sky.lmax is not None,
    }
    return next((key for key, is_given in given.items() if is_given), "")


def _colour(instrument: Instrument, lmax: int) -> str:
    """What keeps the noise from being white up to `lmax`, or nothing."""
    square = lmax * (lmax + 1.0)
    measured = [-2 * beam.log(np.array([square]))[0] for beam in instrument.beam or () if beam is not None]
    has_beams = max([square * instrument.fwhm.max() ** 2 * SIGMA2_PER_FWHM2, *measured]) > _WHITE
    return " and ".join(["beams"] * bool(has_beams) + ["1/f noise"] * bool(instrument.ell_knee.any()))


def _domain(setup: "Setup", fitted: tuple[Free, ...]) -> Choice:
    options, cosmology = setup.options, setup.cosmology
    if options.cleaning in ("ilc", "constrained_ilc"):
        return Choice("needlet", "an ILC works in needlet bands")
    if options.bands is not None:
        return Choice("needlet", "options.bands lists needlet bands")
    if isinstance(setup.sky, SpectraSky):
        return Choice("harmonic", "the sky is given by its spectra")

    if key := _needs_multipoles(setup):
        why = f"{key} needs multipoles"
    elif colour := _colour(joined(setup.instrument).instrument, cosmology.lmax):
        why = f"the channels' weights must follow their {colour}"
    elif fitted and cosmology.lmin > 2:
        why = f"the fit must not use the scales below ℓ = {cosmology.lmin}"
    else:
        return Choice("pixel", "the noise is white" + ", and every scale is measured" * bool(fitted))
    if all(free.is_global for free in fitted):
        return Choice("harmonic", why)
    return Choice("needlet", f"{why}, and there are patches")


def _taper_of(sky: Sky) -> str:
    """The key that weights the mask's pixels by other than 0 and 1, or nothing."""
    mask = sky.masks.mask
    if sky.masks.apodise:
        return "sky.apodise"
    if mask is None:
        return ""
    is_tapered = mask.generate.taper > 0 if isinstance(mask.generate, Footprint) else mask.has_fractions
    return "sky.mask" * is_tapered


def _is_whole(sky: Sky) -> bool:
    """Whether every pixel is observed. One that any map lacks is not."""
    mask = sky.masks.mask
    is_masked = mask is not None and mask.source != {"f_sky": 1}
    if isinstance(sky, SpectraSky):
        return not is_masked and sky.f_sky == 1
    return not is_masked and not any(each.has_gaps for each in maps_of_sky(sky))


def filters_lowest_modes(setup: "Setup") -> bool:
    """Whether filters remove any of the modes that "coupled" would treat one by one."""
    present, cosmology = joined(setup.instrument).instrument, setup.cosmology
    ell = np.arange(cosmology.lmin, min(cosmology.lmax, DENSE_LMAX) + 1)
    return bool((least_transfer(present.transfer or (), ell, present.lmin) < _UNFILTERED).any())


def _partial_sky(setup: "Setup", fitted: tuple[Free, ...]) -> Choice:
    if key := _taper_of(setup.sky):
        return Choice("f_sky", f'{key} tapers the edge, and the more exact "coupled" needs a mask of 0 and 1')
    if fits_cross_spectra(setup.options) and setup.cosmology.lmin <= DENSE_LMAX:
        return Choice("f_sky", f'the more exact "coupled" needs a cosmology.lmin above {DENSE_LMAX} for cross-spectra')
    if filters_lowest_modes(setup):
        return Choice("f_sky", f'the more exact "coupled" needs a cosmology.lmin above {DENSE_LMAX} for filtered maps')
    is_cleaned_unevenly = setup.options.ilc_nside or not all(free.is_global for free in fitted)
    causes = ["the sky is cut"] * (not _is_whole(setup.sky))
    causes += ["the noise is uneven"] * bool(joined(setup.instrument).instrument.hits or is_cleaned_unevenly)
    if causes:
        return Choice("coupled", " and ".join(causes))
    return Choice("f_sky", "on the whole sky, with even noise, it is exact")


def _beta_covariance(fitted: tuple[Free, ...]) -> Choice:
    if not all(free.is_global for free in fitted):
        return Choice("scatter", "it is that of repeated fits to noisy patches")
    measured = [free.label for free in fitted if free.parameter.prior]
    if measured:
        return Choice("sandwich", f"the prior on {listing(measured)} counts as another experiment's measurement")
    return Choice("scatter", "it is that of repeated fits to noisy maps")
