"""Which pixels are observed, and with what hits."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from fastcast_kernels import pixels as pixel_kernels
from fastcast_kernels import threads

from ..descriptions.sky.sky import LEAST_WEIGHT, Masks, mask_weights
from ..sphere.frames import frame_of
from ..sphere.maps import SkyMap, is_even, is_missing
from ..sphere.resampling import resample
from ..support.cache import Digested, cached
from ..support.display import counted
from ..support.errors import InputError, listing
from .blanks import blank_words, doubt_notes, drop_empty_channels, drop_empty_templates
from .emission import BLOCK
from .foregrounds import Values

ONES = np.empty((0, 0))  # stands for a map of ones, in the kernels' arguments


@dataclass(frozen=True)
class Coverage:
    """The size of the observed sky."""

    f_sky: float
    pixels: float  # how many step I fits
    pixel_area: float  # steradians
    samples: float  # Q and U values over all channels, less the amplitudes fitted to them


@dataclass(frozen=True, eq=False)
class SurveyMaps(Digested):
    """The maps and numbers that settle which pixels are observed. No map is read to make it."""

    nside: int
    masks: Masks
    sky: tuple[SkyMap, ...] = ()  # the maps that the foregrounds are made of
    channel_maps: tuple[SkyMap, ...] = ()  # those of them that hold channels, which may be blank where not hit
    positive: Mapping[str, SkyMap] = field(default_factory=dict)  # those that must be above 0, by their key
    labels: tuple[SkyMap, ...] = ()  # the maps that define patches
    hits: tuple[SkyMap, ...] = ()
    depth_f_sky: tuple[float | None, ...] = ()  # as in `Channels`
    bandpass: tuple[int, ...] = ()  # for each channel, a number that it shares only with channels of the same bandpass
    frequency: tuple[float, ...] = ()  # of each channel, if there are hits to blame
    components: int = 0  # a pixel needs hits in as many distinct bandpasses
    whole_maps: bool = False  # whether the channels are transformed, so that a pixel needs every one of them
    is_joined: bool = False  # whether they are several experiments', which need only see a pixel between them

    @property
    def read(self) -> tuple[SkyMap, ...]:
        """The maps whose values the later steps need."""
        return (*self.sky, *self.labels)


@dataclass(frozen=True, eq=False)
class Survey:
    """The pixels of step I, in RING maps at one Nside. They are the observed ones, unless there is a `fit_mask`."""

    nside: int
    pixels: np.ndarray  # ascending
    coverage: Coverage
    mask: np.ndarray  # one row, which is 0 where not observed; or ONES if it is 1 in all of `pixels`
    fit_mask: np.ndarray  # likewise; it is `mask` unless one was given
    hits: np.ndarray  # a row for each distinct map, which is 1 where the depth holds; or ONES
    hit_row: np.ndarray  # each channel's row of `hits`
    arrays: tuple[np.ndarray, ...]  # the rows of each of `SurveyMaps.read`. The sky's may be at a lower Nside.
    notes: tuple[str, ...]

    @property
    def observed(self) -> np.ndarray:
        """The pixels of steps II and III."""
        return self.pixels if self.mask is self.fit_mask else _inside(self.mask, self.pixels)


def _inside(mask: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    return pixels[mask[0].take(pixels) > 0] if mask.size else pixels


def _mask_row(mask: SkyMap | None, key: str, values: Values, nside: int, apodise: float = 0.0) -> np.ndarray:
    """One row of weights, with 0 where they are too small to count; or ONES if there is no mask."""
    if mask is None:
        return ONES
    weights = mask_weights(values[mask][0], nside, apodise)
    weights[weights < LEAST_WEIGHT] = 0
    if not weights.any():
        raise InputError(f"{key} ({mask.name}) is empty at Nside {nside}" + ", once apodised" * bool(apodise))
    return weights[None]


def _unless_flat(mask: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    return ONES if mask.size and (mask[0].take(pixels) == 1).all() else mask


def _can_stay_coarse(given: SurveyMaps) -> bool:
    """Whether the templates and their parameters share a lower Nside, and no pixel of theirs needs a closer look."""
    sizes = {each.nside or given.nside for each in given.sky}
    if given.channel_maps or len(sizes) != 1 or max(sizes) >= given.nside:
        return False
    is_positive = all((each.rows_at(0) > 0).all() for each in given.positive.values())
    return is_positive and not any(is_missing(each.rows_at(0)).any() for each in given.sky)


def _masks(given: SurveyMaps, values: Values, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the mask and of the fit's mask, which are one array unless the second is given."""
    nside, masks = given.nside, given.masks
    mask = _mask_row(masks.mask, "sky.mask", values, nside, masks.apodise)
    pixel = np.degrees(np.sqrt(4 * np.pi / (12 * nside**2)))
    if 0 < masks.apodise < pixel:
        notes.append(
            f"sky.apodise is {masks.apodise:g}°, within one pixel of {pixel:.2g}°, so it tapers almost nothing."
        )
    if masks.fit_mask is None:
        return mask, mask
    fit_mask = _mask_row(masks.fit_mask, "sky.fit_mask", values, nside)
    outside = np.count_nonzero((mask > 0) & (fit_mask == 0))
    if outside:
        raise InputError(f"sky.fit_mask must contain sky.mask, but lacks {outside} of its pixels at Nside {nside}")
    return mask, fit_mask


@partial(cached, most_bytes=2**27)  # of a larger survey, only what was derived from it is kept
def survey_of(given: SurveyMaps) -> Survey:
    """Resample the maps, and keep the pixels that the mask, the hits and the sky all allow."""
    notes: list[str] = []
    nside, size, channels = given.nside, 12 * given.nside**2, len(given.bandpass)
    maps = [*given.channel_maps, *given.masks.maps, *given.sky, *given.hits, *given.labels]  # as warnings name them
    coarse = given.sky if _can_stay_coarse(given) else ()
    values = resample(maps, nside, notes, frame_of(maps), left=coarse, gapped=given.channel_maps)
    mask, fit_mask = _masks(given, values, notes)
    hits, hit_row = _hit_rows(given, values)

    pixels = np.flatnonzero(fit_mask) if fit_mask.size else np.arange(size)
    if given.whole_maps and not given.is_joined:
        pixels = _drop_unhit(pixels, hits, hit_row, np.arange(channels), channels, notes)
    else:
        pixels = _drop_unhit(pixels, hits, hit_row, np.array(given.bandpass), given.components, notes)
    to_check = replace(given, sky=(), positive={}) if coarse else given  # coarse maps have been checked already
    pixels = _drop_missing(pixels, to_check, values, hits, hit_row, notes)
    if given.channel_maps:
        pixels = drop_empty_channels(pixels, given.channel_maps, values, hits, hit_row, notes)
    else:
        pixels = drop_empty_templates(pixels, given.sky, values, nside, notes)
    observed = pixels if mask is fit_mask else _inside(mask, pixels)
    if not observed.size:
        raise InputError(f"No pixel is left to fit: the mask is empty. {' '.join(notes)}")
    for key, each in to_check.positive.items():
        if (values[each][0] <= 0)[pixels].any():
            raise InputError(f"{key} must be positive inside the mask")
    notes += doubt_notes(maps, values, nside, pixels)

    _normalise_hits(hits, hit_row, observed, given)
    measured = np.count_nonzero(hits[:, pixels], axis=1)[hit_row].sum() if hits.size else pixels.size * channels
    samples = 2 * (int(measured) - pixels.size * given.components)
    coverage = Coverage(observed.size / size, pixels.size, 4 * np.pi / size, samples)
    weights = _unless_flat(mask, pixels)
    fit_weights = weights if mask is fit_mask else _unless_flat(fit_mask, pixels)
    if given.is_joined and given.whole_maps:  # a blank would spoil a transform, though its channel has no weight there
        values = {
            **values,
            **{each: np.where(is_missing(values[each]), 0, values[each]) for each in given.channel_maps},
        }
    arrays = tuple(values[each] for each in given.read)
    return Survey(nside, pixels, coverage, weights, fit_weights, hits, hit_row, arrays, tuple(notes))


def _hit_sources(given: SurveyMaps) -> list[tuple[SkyMap, float | None]]:
    """Each channel's hit map, with the `depth_f_sky` that scales it."""
    return list(zip(itertools.cycle(given.hits), given.depth_f_sky))


def _hit_rows(given: SurveyMaps, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """The distinct hit maps as rows, and the row of each channel."""
    if not given.hits:
        return ONES, np.zeros(len(given.bandpass), np.int64)
    sources = _hit_sources(given)
    distinct = list(dict.fromkeys(sources))
    hits = np.concatenate([values[each] for each, _ in distinct])
    hits[is_missing(hits) | (hits < 0)] = 0
    return hits, np.array([distinct.index(each) for each in sources])


def _normalise_hits(hits: np.ndarray, hit_row: np.ndarray, observed: np.ndarray, given: SurveyMaps) -> None:
    """Divide each row by its mean over the observed pixels, or by ⟨hits⟩/`depth_f_sky`.

    Joining changes no experiment's noise, so then the mean is over those observed pixels that the row sees.
    """
    for row, (each, (source, f_sky)) in enumerate(zip(hits, dict.fromkeys(_hit_sources(given)), strict=True)):
        if is_even(source):
            continue
        inside = each[observed]
        if not inside.any():
            lost = listing(f"{nu:g}" for nu in np.array(given.frequency)[hit_row == row])
            raise InputError(f"instrument.hits: the channels at {lost} GHz have no hits inside the mask")
        if f_sky is not None:
            each /= each.mean() / f_sky
        else:
            each /= (inside[inside > 0] if given.is_joined else inside).mean()


def _drop_unhit(
    pixels: np.ndarray, hits: np.ndarray, hit_row: np.ndarray, bandpass: np.ndarray, needed: int, notes: list[str]
) -> np.ndarray:
    """Keep the pixels that have hits in at least `needed` distinct bandpasses."""
    if not hits.size:
        return pixels
    doubtful = np.flatnonzero((hits == 0).any(axis=0)[pixels])
    seen = hits[:, pixels[doubtful]] > 0
    bandpasses = sum(seen[hit_row[bandpass == b]].any(axis=0).astype(int) for b in range(bandpass.max() + 1))
    lost = doubtful[bandpasses < needed]
    if lost.size:
        pixels_were = counted(lost.size, "pixel was", "pixels were")
        channels = "no channel has" if needed == 1 else f"fewer than {needed} distinct channels have"
        notes.append(f"{pixels_were} masked, as {channels} hits there.")
    return np.delete(pixels, lost)


def _missing(array: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Whether any row of the array is missing at each pixel."""
    flags = np.zeros(pixels.size, bool)
    spans = threads.spans(pixels.size, 16 * BLOCK)
    threads.run(lambda span: pixel_kernels.flag_missing(array, pixels[span], flags[span]), spans)
    return flags


def _drop_missing(
    pixels: np.ndarray, given: SurveyMaps, values: Values, hits: np.ndarray, hit_row: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Keep the pixels at which every map has a value. A channel may be blank where it has no hits."""
    of_each_map = ((each, _missing(values[each], pixels)) for each in dict.fromkeys(given.read))
    flags = {each: found for each, found in of_each_map if found.any()}
    channel_maps = given.channel_maps
    if hits.size and any(each in flags for each in channel_maps):
        flags.update({each: np.zeros(pixels.size, bool) for each in channel_maps})
        channels = [(each, row) for each in channel_maps for row in range(0, each.rows, 2)]
        for (each, row), hit_map in zip(channels, hit_row, strict=True):
            flags[each] |= _missing(values[each][row : row + 2], pixels) & (hits[hit_map, pixels] > 0)
    lacking = [each for each, found in flags.items() if found.any()]
    if not lacking:
        return pixels
    lost = np.logical_or.reduce(list(flags.values()))
    pixels_were = counted(lost.sum(), "pixel inside the mask was", "pixels inside the mask were")
    notes.append(f"{pixels_were} masked for being {blank_words(lacking)}: {listing((x.name for x in lacking), 3)}.")
    return pixels[~lost]
