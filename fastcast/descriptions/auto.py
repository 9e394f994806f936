"""What `options.auto` chooses for the options that a set-up leaves out, and why.

Each rule takes the most exact route that can run, unless a quicker one gives the same answer. No rule reads a depth
or a frequency, so a choice cannot jump while `optimize` moves those.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from ..sphere.footprints import Footprint
from .instrument.instrument import Instrument
from .instrument.joined import joined
from .instrument.responses import SIGMA2_PER_FWHM2, least_transfer
from .model.model import Free, Model, free_parameters
from .model.patches import most_patches
from .options import DENSE_LMAX, ILCS, Choice, Options, fits_cross_spectra, held, is_open, with_choices
from .sky.sky import Sky, SpectraSky, maps_of_sky

if TYPE_CHECKING:
    from .setup import Setup

# Chosen values. docs/options.md has the comparisons behind them.
_WHITE = 0.02  # the most by which a beam may raise a channel's ln N_ℓ, for its noise to count as white
WIDE_ENOUGH = 2.5  # a patch's width over a needlet band's scale, 180°/ℓ, below which its errors are overstated
_UNFILTERED = 0.99  # a T_ℓ above this changes an error by under 0.5%

_AS_WIDE_AS_A_BEAM = np.pi**2 / (8 * np.log(2))  # -ln b² of a Gaussian beam, at ℓ = 180°/fwhm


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


def for_given_maps(options: Options, instrument: Instrument, model: Model) -> Options:
    """The options of `separate`, with `auto` settled.

    Only the user knows whether the maps' beams are divided out, so the domain is the pixel one unless that is refused.
    """
    if not options.auto:
        return options
    choices = {"beta_covariance": _beta_covariance(free_parameters(model))}
    present = joined(instrument)
    if options.bands is not None or present.curves is not None or present.instrument.transfer is not None:
        choices["domain"] = Choice("needlet", "the noise or the filters depend on ℓ")
    return held(with_choices(options, {name: choice for name, choice in choices.items() if is_open(options, name)}))


def naming_auto(setup: "Setup", warnings: Iterable[str]) -> tuple[str, ...]:
    """The warnings. One that advises on an option which was left at its default also says what `auto` would choose."""

    def named(warning: str) -> str:
        if setup.options.auto or "options." not in warning:
            return warning
        for name, choice in choices_of(setup).items():
            if f"options.{name}" in warning and choice.value == getattr(setup.options, name):
                warning += f' As it stands, options.auto = true would keep "{choice.value}".'
            elif f"options.{name}" in warning:
                warning += f' Here options.auto = true would choose "{choice.value}".'
        return warning

    return tuple(map(named, warnings))


def _needs_multipoles(setup: "Setup") -> str:
    """The key that a fit in pixels would refuse, or nothing."""
    sky, channels = setup.sky, joined(setup.instrument)
    given = {
        "instrument.noise": channels.curves is not None,
        "instrument.lmin": channels.instrument.lmin.any(),
        "instrument.transfer": channels.instrument.transfer is not None,
        "systematics.fwhm": setup.systematics is not None and setup.systematics.fwhm.any(),
        "sky.fit_modes": sky.fit_modes != "EB",
        "sky.lmin": sky.lmin is not None,
        "sky.lmax": sky.lmax is not None,
    }
    return next((key for key, is_given in given.items() if is_given), "")


def _noise_from_beams(instrument: Instrument, ell: float) -> np.ndarray:
    """-ln b_ℓ², by which each channel's beam raises its ln N_ℓ."""
    square = ell * (ell + 1.0)
    measured = [0.0 if beam is None else -2 * beam.log(np.array([square]))[0] for beam in instrument.beam or [None]]
    return square * instrument.fwhm**2 * SIGMA2_PER_FWHM2 + np.abs(measured)


def _colour(instrument: Instrument, lmax: int) -> list[str]:
    """What keeps the noise from being white up to `lmax`."""
    causes = {"beams": _noise_from_beams(instrument, lmax).max() > _WHITE, "1/f noise": instrument.ell_knee.any()}
    return [cause for cause, is_present in causes.items() if is_present]


def _are_finer_than_bands(setup: "Setup", fitted: tuple[Free, ...]) -> bool:
    """Whether some patches are too narrow for every needlet band, though wider than most beams.

    A band's noise is correlated across such patches, so a forecast in needlets misses its own simulations. One in
    pixels comes closer to them, if no knee or lmin takes the large scales away.
    """
    instrument, lmin, lmax = joined(setup.instrument).instrument, setup.cosmology.lmin, setup.cosmology.lmax
    patches = max((most_patches(free.division) for free in fitted), default=1)
    if patches == 1 or lmin > 2 or instrument.ell_knee.any():
        return False
    ell = np.pi / np.sqrt(4 * np.pi / patches)  # whose scale is the width of a patch
    is_resolved = np.median(_noise_from_beams(instrument, min(ell, lmax))) < _AS_WIDE_AS_A_BEAM
    return bool(WIDE_ENOUGH * ell > lmax and is_resolved)


def _domain(setup: "Setup", fitted: tuple[Free, ...]) -> Choice:
    options, sky, cosmology = setup.options, setup.sky, setup.cosmology
    if options.cleaning in ILCS:
        return Choice("needlet", "an ILC works in needlet bands")
    if options.bands is not None:
        return Choice("needlet", "options.bands lists needlet bands")
    if isinstance(sky, SpectraSky):  # a saved one may hold an lmin of 2 that nobody asked for
        is_fitted_lower = (sky.lmin or cosmology.lmin) < cosmology.lmin
        return Choice("harmonic", "the sky is spectra" + f", fitted from sky.lmin = {sky.lmin}" * is_fitted_lower)

    if key := _needs_multipoles(setup):
        why = f"{key} needs multipoles"
    elif colour := _colour(joined(setup.instrument).instrument, cosmology.lmax):
        if _are_finer_than_bands(setup, fitted):
            return Choice("pixel", "the patches are too narrow for needlets, and wider than most beams")
        why = f"the weights must follow the {' and '.join(colour)}"
    elif cosmology.lmin > 2:
        why = f"the fit must not use the scales below ℓ = {cosmology.lmin}"
    else:
        return Choice("pixel", "the noise is white, and every scale is measured")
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
    has_ilc_cells = setup.options.cleaning in ILCS and setup.options.ilc_nside
    is_cleaned_unevenly = has_ilc_cells or not all(free.is_global for free in fitted)
    causes = ["the sky is cut"] * (not _is_whole(setup.sky))
    causes += ["the noise is uneven"] * bool(joined(setup.instrument).instrument.hits or is_cleaned_unevenly)
    if not causes:
        return Choice("f_sky", "it is exact on the whole sky, with even noise")
    needs_higher_lmin = f'the more exact "coupled" needs a cosmology.lmin above {DENSE_LMAX} for'
    if fits_cross_spectra(setup.options) and setup.cosmology.lmin <= DENSE_LMAX:
        return Choice("f_sky", f"{needs_higher_lmin} cross-spectra")
    if filters_lowest_modes(setup):
        return Choice("f_sky", f"{needs_higher_lmin} filtered maps")
    return Choice("coupled", " and ".join(causes))


def _beta_covariance(fitted: tuple[Free, ...]) -> Choice:
    if not all(free.is_global for free in fitted):
        return Choice("scatter", "it holds for noisy patches, within their priors and bounds")
    if any(free.parameter.prior for free in fitted):
        return Choice("sandwich", "a global prior counts as another experiment's measurement")
    return Choice("scatter", "it holds however noisy the maps are")
