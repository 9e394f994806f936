"""What `tune` refuses, before it reads any map."""

from collections.abc import Iterable
from dataclasses import replace

from ...descriptions.cosmology import fitted_names
from ...descriptions.model.model import free_parameters
from ...descriptions.options import Options, domain_of, fits_cross_spectra, held, is_chosen
from ...descriptions.setup import Setup
from ...descriptions.sky.sky import SpectraSky
from ...observation.records import observe
from ...residuals import memory
from ...support import limits
from ...support.errors import InputError, choice
from .layouts import Choice, with_patches
from .linear_sky import MOST_CELLS

_BYTES_PER_CELL = 2500  # of a predictor, for each free parameter. About 70 sums are held four times over.


def given_patches(setup: Setup, fixed: Iterable[str]) -> Choice:
    """The set-up's own patches of each free parameter that is not `fixed`. It refuses what cannot be tuned."""
    options = setup.options
    if options.cleaning != "parametric":
        what = "Cross-spectra have" if fits_cross_spectra(options) else "An ILC fits nothing, so it has"
        raise InputError(f'{what} no patches to tune. Set options.cleaning = "parametric".')
    if "r" not in fitted_names(setup.cosmology):
        raise InputError("Patches are tuned for the error on r, so cosmology.fit must include r")
    if not options.bias:
        raise InputError("Patches serve to lower the bias, which options.bias = false leaves out. Remove that key.")
    divisions = {free.label: free.division for free in free_parameters(setup.model)}
    kept = {choice("fixed", label, divisions) for label in ([fixed] if isinstance(fixed, str) else fixed)}
    if len(kept) == len(divisions):
        raise InputError(
            "There is no free parameter whose patches could be tuned. Free one in [model], and do not fix it."
        )
    if isinstance(setup.sky, SpectraSky) or (setup.sky.nside or 0).bit_count() != 1:
        raise InputError("Patches need a sky of maps or templates, whose nside is a power of 2")
    if not (domain_of(options).has_patches or is_chosen(options, "domain")):
        raise InputError(f'options.domain = "{options.domain}" has no patches to tune. Use "needlet".')
    return tuple((label, division) for label, division in divisions.items() if label not in kept)


def options_with_patches(setup: Setup, given: Choice) -> Options:
    """The options as they read once the parameters have patches, which `options.auto` takes into account."""
    return held(with_patches(setup, tuple((label, 1) for label, _ in given)).options)


def require_memory(setup: Setup, given: Choice, predictors: int) -> None:
    """Refuse a sky on which so many predictors and the smallest forecast with patches would not fit."""
    options = options_with_patches(setup, given)
    observation = observe(replace(setup, options=options))
    mixing = observation.mixing
    sizes = memory.sizes_of(observation.region, mixing, setup.cosmology.lmax, options.sht_iterations)
    cells = min(sizes.pixels, MOST_CELLS)
    in_bands = 2 * sizes.channels * domain_of(options).has_multipoles  # whole maps
    sizes = replace(sizes, groups=max(cells, sizes.groups), map_rows=sizes.map_rows + in_bands)
    of_forecast = memory.fit_bytes(sizes) + memory.transform_bytes(sizes, mixing.derivatives + 1)
    limits.require_memory(
        of_forecast + predictors * cells * len(mixing.free_parameters) * _BYTES_PER_CELL,
        f"Tuning patches at Nside {sizes.nside}",
        "Lower sky.nside or cosmology.lmax. Patches that are tuned at a lower Nside can be used at a higher.",
    )
