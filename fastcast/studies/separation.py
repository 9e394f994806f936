"""Parametric component separation of real, noisy frequency maps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..cut_sky.rules import choose_rule
from ..descriptions.cosmology import Cosmology
from ..descriptions.instrument.instrument import Instrument, as_instrument
from ..descriptions.model.model import Model
from ..descriptions.options import Options
from ..descriptions.result import SpectralEstimate, paint
from ..descriptions.setup import Setup, check_separable
from ..descriptions.sky.sky import MapSky, Sky, matched
from ..fit.cells import engine_for
from ..fit.covariance import Covariance
from ..fit.errors import errors_of
from ..fit.minimum import minimum
from ..fit.objective import Objective, Point
from ..observation.channels import channels_of
from ..observation.foregrounds import foregrounds_of
from ..observation.mixing import mixing_of
from ..observation.records import mapped_sky, observe
from ..observation.region import Region
from ..residuals import memory
from ..residuals.cleanings.needlets import FromNeedlets
from ..residuals.fields import Cleaner, whole_maps
from ..sphere.maps import UNSEEN
from ..summary.results import places_of, spectral_estimates
from ..summary.steps import degrees_of_freedom
from ..support import limits
from ..support.cores import require_compiler
from ..support.errors import InputError, choice

_Prepared = tuple[Objective, Callable[[Point], np.ndarray], Region, float]  # with the components' maps, and the samples


@dataclass(frozen=True, eq=False)
class Separation:
    """What `separate` returns.

    Attributes:
        spectral: For each name such as "dust.beta", its `value` and `sigma`, and for patches their `patch`.
        components: Q/U maps in µK_CMB at each component's nu0, "cmb" first, UNSEEN outside the mask.
        chi2: At the best fit, priors included.
        dof: Its degrees of freedom.
        warnings: What may make the numbers misleading.
    """

    spectral: Mapping[str, SpectralEstimate]
    components: Mapping[str, np.ndarray] = field(repr=False)
    chi2: float
    dof: float
    warnings: tuple[str, ...]
    _covariance: Covariance = field(repr=False)
    _places: Mapping[str, np.ndarray] = field(repr=False)

    @property
    def covariance(self) -> np.ndarray:
        """Σ over all parameters, in the order of `spectral` and of each one's patches."""
        limits.require_memory(32 * self._covariance.size**2, "The whole covariance", "Use each parameter's sigma.")
        return self._covariance.dense

    def parameter_maps(self, name: str) -> np.ndarray:
        """A parameter and its error, as two RING maps."""
        return paint(self.spectral[choice("parameter", name, self.spectral)], self._places[name])


def separate(
    maps: Any,
    instrument: Any,
    model: Model,
    mask: Any = None,
    *,
    unit: str | None = None,
    options: Options | None = None,
) -> Separation:
    """Fit a model to real, noisy frequency maps that share one beam, and separate them.

    Args:
        maps: RING maps as (channel, Q/U or I/Q/U, pixel), or a sky from `Sky.from_maps`.
        instrument: An `Instrument`, or a table of channels.
        model: The `Model` to fit.
        mask: A RING map from 0 to 1.
        unit: Of the maps, unless they are Quantities. The default is µK_CMB.
        options: `Options`, of which `solver`, `beta_covariance`, `domain` and `bands` apply. In the needlet domain
            the maps must have their beams divided out. They are used from the sky's `lmin` to its `lmax`, by
            default 2 to 2 Nside.
    """
    if not isinstance(model, Model):
        raise InputError(f"model must be a fastcast.Model, such as setup.model, not {type(model).__name__}")
    if isinstance(maps, Sky) and (not isinstance(maps, MapSky) or mask is not None or unit is not None):
        raise InputError("A Sky given to separate must be one of maps, and brings its own mask and unit")
    require_compiler()
    instrument = as_instrument(instrument)
    sky = matched(maps if isinstance(maps, Sky) else Sky.from_maps(maps, mask, unit=unit), instrument)
    options = options or Options()
    if options.cleaning != "parametric":
        raise InputError('separate fits a model, so it takes options.cleaning = "parametric" alone')
    if options.domain == "needlet":
        objective, component_maps, region, samples = _in_needlets(sky, instrument, model, options)
    elif options.domain == "pixel" and instrument.noise is None:
        objective, component_maps, region, samples = _in_pixels(sky, instrument, model)
    else:
        raise InputError('separate takes options.domain = "pixel" or "needlet", and instrument.noise needs the second')
    notes: list[str] = []
    point = minimum(objective, options.solver, None, notes)
    errors = errors_of(objective, point, options.beta_covariance, noisy=True)
    return Separation(
        spectral_estimates(objective.layout, point.values, errors.sigma),
        dict(zip(objective.mixing.names, component_maps(point), strict=True)),
        float(point.chi2.sum()),
        degrees_of_freedom(samples, objective.layout),
        (*instrument.origin.notes, *region.survey.notes, *notes, *errors.notes),
        errors.covariance,
        places_of(region.survey, objective.layout),
    )


def _in_needlets(sky: Sky, instrument: Instrument, model: Model, options: Options) -> _Prepared:
    lmin, lmax = sky.lmin, sky.lmax
    cosmology = Cosmology(lmin=lmin or 2, lmax=lmax or 2 * (sky.nside or 1))
    observation = observe(Setup(instrument, sky, model, cosmology, options))
    cleaning = FromNeedlets(observation, options, choose_rule(observation, options).weights)
    alm = cleaning.alm(cleaning.fit_window, cosmology.lmax, options.sht_iterations)

    def component_maps(point: Point) -> np.ndarray:
        maps = cleaning.as_maps(cleaning.weights(point.values, None))
        return np.where(observation.region.mask.whole_map(observation.region.survey) > 0, maps, UNSEEN)

    return cleaning.objective(alm), component_maps, observation.region, cleaning.samples


def _in_pixels(sky: Sky, instrument: Instrument, model: Model) -> _Prepared:
    check_separable(instrument, sky, model)
    channels = channels_of(instrument)
    mixing = mixing_of(model, channels.bands)
    data = mapped_sky(sky, foregrounds_of(sky, channels.bands), channels, mixing)
    region = data.region
    sizes = memory.sizes_of(region, mixing, lmax=0, iterations=0)
    needed = memory.fit_bytes(sizes) + 16 * mixing.components * sizes.pixels
    limits.require_memory(needed, "This separation", "Degrade the maps, or use larger patches.")

    engine = engine_for(data, mixing, channels.depth)

    def component_maps(point: Point) -> np.ndarray:
        return whole_maps(Cleaner(engine, mixing, point.table).fields(data.emission), mixing.components, region.survey)

    return (
        Objective(engine.cells(data.emission), engine.layout, mixing),
        component_maps,
        region,
        region.coverage.samples,
    )
