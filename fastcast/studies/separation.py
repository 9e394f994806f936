"""Parametric component separation of real, noisy frequency maps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..cut_sky.rules import choose_rule
from ..descriptions.auto import for_given_maps
from ..descriptions.cosmology import Cosmology
from ..descriptions.instrument.instrument import Instrument, as_instrument
from ..descriptions.instrument.joined import joined
from ..descriptions.model.model import Model
from ..descriptions.options import Options
from ..descriptions.result import SpectralEstimate, paint
from ..descriptions.setup import Setup, check_separable
from ..descriptions.sky.sky import MapSky, Sky, for_channels, matched
from ..fit.cells import engine_for
from ..fit.covariance import Covariance
from ..fit.errors import measured_errors
from ..fit.minimum import minimum
from ..fit.objective import Objective, Point
from ..observation.channels import channels_of
from ..observation.deconvolution import without_beams
from ..observation.foregrounds import foregrounds_of
from ..observation.hit_classes import hits_differ
from ..observation.loading_notes import loading_notes
from ..observation.mixing import mixing_of
from ..observation.records import mapped_sky, observe
from ..observation.region import Region
from ..residuals import memory
from ..residuals.cleanings.needlets import FromNeedlets
from ..residuals.fields import Cleaner, whole_maps
from ..sphere.maps import UNSEEN
from ..summary.cleaned_map import places_of, spectral_estimates
from ..summary.steps import degrees_of_freedom
from ..support import limits
from ..support.cores import require_compiler
from ..support.errors import InputError, choice

_MAP_BYTES = 16  # for Q and U of one component in one pixel
_COVARIANCE_BYTES = 32  # for each element of Σ, while it is made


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
        """The covariance Σ of all the spectral parameters, in the order of `spectral` and of each one's patches."""
        needed = _COVARIANCE_BYTES * self._covariance.size**2
        limits.require_memory(needed, "The whole covariance", "Use each parameter's sigma.")
        return self._covariance.dense

    def parameter_maps(self, name: str) -> np.ndarray:
        """Returns the spectral parameter `name`, such as "dust.beta", and its error, as two RING maps."""
        return paint(self.spectral[choice("parameter", name, self.spectral)], self._places[name])


class _Problem(NamedTuple):
    """The maps, made ready to be fitted in one domain.

    Attributes:
        objective: The spectral likelihood of the maps.
        component_maps: Gives the separated maps at a point of that likelihood, as [component, Q or U, pixel].
        region: The observed pixels.
        samples: The degrees of freedom of χ², before the spectral parameters are fitted.
    """

    objective: Objective
    component_maps: Callable[[Point], np.ndarray]
    region: Region
    samples: float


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

    The spectral parameters maximise the likelihood of Eq. 6 of arXiv:1609.03807, and the components are Eq. 10.

    Args:
        maps: RING maps as (channel, Q/U or I/Q/U, pixel), or a sky from `Sky.from_maps`.
        instrument: An `Instrument`, or a table of channels.
        model: The `Model` to fit.
        mask: A RING map from 0 to 1.
        unit: Of the maps, unless they are Quantities. The default is µK_CMB.
        options: `Options`, of which `solver`, `beta_covariance`, `domain` and `bands` apply. In the needlet domain
            the maps must have their beams divided out, and any filtering left in. They are used from the sky's `lmin`
            to its `lmax`, by default 2 to 2 Nside. So `auto` does not choose that domain for the beams or knees alone.

    Returns:
        A `Separation`, with the fitted `spectral` parameters and the maps of the `components`.

    Examples:
        >>> setup = fastcast.load()
        >>> maps = setup.sky.observe(setup.instrument)  # in place of your own
        >>> found = fastcast.separate(maps, setup.instrument, setup.model, setup.sky.mask)
        >>> print(f"{found.spectral['dust.beta'].value:.2f}", list(found.components))
        1.59 ['cmb', 'dust', 'synchrotron']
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
    options = for_given_maps(options, instrument, model)
    if options.domain == "needlet":
        problem = _in_needlets(sky, instrument, model, options)
    elif joined(instrument).instrument.transfer is not None:
        raise InputError('separate takes instrument.transfer only with options.domain = "needlet"')
    elif options.domain == "pixel" and joined(instrument).curves is None:
        problem = _in_pixels(sky, instrument, model)
    else:
        raise InputError('separate takes options.domain = "pixel" or "needlet", and instrument.noise needs the second')

    objective, component_maps, region, samples = problem
    point, notes = minimum(objective, options.solver)
    errors = measured_errors(objective, point, options.beta_covariance)
    return Separation(
        spectral=spectral_estimates(objective.layout, point.values, errors.sigma),
        components=dict(zip(objective.mixing.names, component_maps(point), strict=True)),
        chi2=float(point.chi2.sum()),
        dof=degrees_of_freedom(samples, objective.layout),
        warnings=(
            *instrument.origin.notes,
            *loading_notes(instrument, sky, model),
            *region.survey.notes,
            *notes,
            *errors.notes,
        ),
        _covariance=errors.covariance,
        _places=places_of(region.survey, objective.layout),
    )


def _in_needlets(sky: Sky, instrument: Instrument, model: Model, options: Options) -> _Problem:
    """Fit and separate in needlet bands, each of which weighs the channels by their N_ℓ."""
    cosmology = Cosmology(lmin=sky.lmin or 2, lmax=sky.lmax or 2 * (sky.nside or 1))  # only its ℓ range is used
    observation = observe(Setup(instrument, sky, model, cosmology, options))
    if observation.channels.is_joined and hits_differ(observation.region):
        raise InputError('separate takes options.domain = "pixel" for joined experiments whose hit maps differ')
    cleaning = FromNeedlets(observation, options, choose_rule(observation, options).weights)
    alm = cleaning.alm(cleaning.fit_window, cosmology.lmax, options.sht_iterations)

    def component_maps(point: Point) -> np.ndarray:
        maps = cleaning.as_maps(cleaning.weights(point.values, None))
        is_observed = observation.region.mask.whole_map(observation.region.survey) > 0
        return np.where(is_observed, maps, UNSEEN)

    return _Problem(cleaning.objective(alm), component_maps, observation.region, cleaning.samples)


def _in_pixels(sky: Sky, instrument: Instrument, model: Model) -> _Problem:
    """Fit and separate pixel by pixel, with white noise."""
    check_separable(instrument, sky, model)
    channels = channels_of(instrument)
    mixing = mixing_of(model, channels.bandpasses)
    present, lmax = for_channels(sky, joined(instrument).places), sky.lmax or 2 * (sky.nside or 1)
    foregrounds = foregrounds_of(without_beams(present, channels, lmax, weighs_by_beam=False), channels.bandpasses)
    data = mapped_sky(sky, foregrounds, channels, mixing)
    region = data.region
    sizes = memory.sizes_of(region, mixing, lmax=0, iterations=0)
    needed = memory.fit_bytes(sizes) + _MAP_BYTES * mixing.components * sizes.pixels
    limits.require_memory(needed, "This separation", "Degrade the maps, or use larger patches.")

    engine = engine_for(data, mixing, channels.depth)

    def component_maps(point: Point) -> np.ndarray:
        separated = Cleaner(engine, mixing, point.table).fields(data.emission)
        return whole_maps(separated, mixing.components, region.survey)

    objective = Objective(engine.cells(data.emission), engine.layout, mixing)
    return _Problem(objective, component_maps, region, region.coverage.samples)
