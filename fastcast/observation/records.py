"""Where a `Setup` stops: it is turned into the records that the steps take."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..descriptions.cosmology import Cosmology
from ..descriptions.instrument.joined import joined
from ..descriptions.model.model import label_maps_of
from ..descriptions.options import domain_of
from ..descriptions.setup import Setup, fit_range_of, model_in_use
from ..descriptions.sky.sky import Masks, Sky, SpectraSky, for_channels
from ..descriptions.sky.synthetic import galactic_mask
from ..support.cores import require_compiler
from ..support.errors import InputError
from .beams import BeamErrors
from .channels import Channels, channels_of
from .deconvolution import beam_notes, without_beams
from .foreground_spectra import ForegroundSpectra, foreground_spectra
from .foregrounds import Foregrounds, foregrounds_of
from .loading_notes import loading_notes
from .mapped_sky import MappedSky, map_notes
from .miscalibration import Miscalibrated, miscalibrated_spectra, response_of, true_bandpasses, with_birefringence
from .mixing import Mixing, mixing_of
from .region import Region
from .signal import Signal, signal_of
from .survey import SurveyMaps

_MASK_NSIDE = 64  # of a mask that is made for a sky of spectra
_WARNING_NSIDE = 32  # the same, where no result depends on it but the warning about its edge


@dataclass(frozen=True, eq=False)
class Observation:
    """A set-up as arrays."""

    channels: Channels
    sky: MappedSky | ForegroundSpectra
    region: Region  # for a sky of spectra, only its mask
    mixing: Mixing
    signal: Signal
    cosmology: Cosmology  # for the spectra that only some options need
    fit_ell: np.ndarray  # the multipoles of the spectral fit. A fit in pixels uses all from the first of these.
    parities: int  # of those: 1 for B modes alone, or 2 with E modes
    beam_errors: BeamErrors  # which multiply the modes of the CMB and of `sky`
    response: np.ndarray | None = None  # what multiplies the CMB's Q + iU in each channel, unless that is 1
    loading_notes: tuple[str, ...] = ()  # the warnings that the maps came with

    @property
    def maps(self) -> MappedSky:
        """The sky, for work that needs its pixels."""
        if not isinstance(self.sky, MappedSky):
            raise InputError("This needs a sky of maps or templates, not of spectra alone")
        return self.sky

    def check_maps(self) -> None:
        """Refuse a sky whose maps are not finite. The pass that looks for warnings does that."""
        _ = self.map_notes

    @cached_property
    def map_notes(self) -> tuple[str, ...]:
        """Warnings about the sky's maps, if it has any."""
        of_pixels = map_notes(self.sky, self.channels.frequency) if isinstance(self.sky, MappedSky) else ()
        return (*self.loading_notes, *of_pixels)


def mapped_sky(
    sky: Sky, foregrounds: Foregrounds, channels: Channels, mixing: Mixing, whole_maps: bool = False
) -> MappedSky:
    """A sky of components or of maps, within the region that its mask and the channels' hits allow."""
    assert sky.nside is not None
    given = SurveyMaps(
        nside=sky.nside,
        masks=sky.masks,
        sky=foregrounds.maps,
        channel_maps=foregrounds.channel_maps,
        positive=foregrounds.positive,
        labels=tuple(label_maps_of(mixing.free_parameters)),
        hits=channels.hits,
        depth_f_sky=channels.depth_f_sky,
        bandpass=tuple(channels.bandpasses.distinct.tolist()),
        frequency=tuple(channels.frequency.tolist()) if channels.hits else (),
        components=mixing.components,
        is_joined=channels.is_joined,
        whole_maps=whole_maps,
    )
    return MappedSky(Region(given), foregrounds)


def observe(setup: Setup) -> Observation:
    """Turn a set-up into the records that the steps take. No map is read yet."""
    require_compiler()
    channels, present = channels_of(setup.instrument), joined(setup.instrument)
    systematics = setup.systematics and present.of_present(setup.systematics)
    mixing = mixing_of(model_in_use(setup), channels.bandpasses)
    bandpasses = true_bandpasses(channels.bandpasses, systematics)
    response = None if systematics is None else response_of(systematics, channels.size)
    has_multipoles = domain_of(setup.options).has_multipoles
    ends = fit_range_of(setup) if has_multipoles else (setup.sky.lmin, setup.sky.lmax)
    notes = loading_notes(setup.instrument, setup.sky, model_in_use(setup))
    sky: MappedSky | ForegroundSpectra
    if isinstance(setup.sky, SpectraSky):
        mask = setup.sky.masks.mask or galactic_mask(setup.sky.f_sky)
        only_warns = setup.sky.masks.mask is None and setup.options.partial_sky == "f_sky"
        region = Region(SurveyMaps(mask.nside or (_WARNING_NSIDE if only_warns else _MASK_NSIDE), Masks(mask)))
        sky = foreground_spectra(setup.sky, region, bandpasses, mixing.components, setup.cosmology.lmax, ends)
        sky = sky if response is None else miscalibrated_spectra(sky, response)
    else:
        lmax, given = max(setup.cosmology.lmax, setup.sky.lmax or 0), for_channels(setup.sky, present.places)
        notes += beam_notes(given, channels, lmax)
        foregrounds = foregrounds_of(without_beams(given, channels, lmax, has_multipoles), bandpasses)
        if response is not None:
            foregrounds = Miscalibrated(foregrounds, np.arange(channels.size), response)
        sky = mapped_sky(setup.sky, foregrounds, channels, mixing, whole_maps=has_multipoles)
        region = sky.region
    lmin = ends[0] or 2
    fit_ell = np.arange(lmin, (ends[1] or lmin) + 1)
    signal, parities = signal_of(setup.cosmology), len(setup.sky.fit_modes)
    cmb_response = with_birefringence(response, setup.cosmology.birefringence, channels.size)
    errors = BeamErrors(channels.beams, 0.0 if systematics is None else systematics.fwhm)
    return Observation(
        channels, sky, region, mixing, signal, setup.cosmology, fit_ell, parities, errors, cmb_response, tuple(notes)
    )
