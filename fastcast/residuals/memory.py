"""Estimates of peak memory, in bytes, made before the work that needs it.

They count the large arrays, and are rough. `fastcast bench` shows one beside the peak that it measures.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from ..descriptions.model.patches import most_patches
from ..fit.cells import KEPT_BYTES, SMALL_GROUP
from ..observation.mixing import Mixing
from ..observation.region import Region
from ..support import limits
from ..support.cache import cached
from .fields import ZONE_PIXELS
from .patches import by_patterns
from .patches.by_multipole import GramSums

_DOUBLE, _COMPLEX = 8, 16
_QU = 2 * _DOUBLE  # one pixel of a polarised map
_MOST_MODE_BYTES = 8e9  # beyond this, the patches are transformed again for each range of ℓ
_LEAST_MODE_BYTES = 2.0**26
_MODE_SHARE = 0.6  # of this worker's share of the memory that is free
PATTERN_BATCH_BYTES = 3 * by_patterns.BATCH_BYTES  # the modes of a batch of U and of Z, and room to work


@dataclass(frozen=True)
class Sizes:
    """The sizes on which memory depends."""

    nside: int
    lmax: int
    iterated: bool  # whether the transforms iterate
    channels: int
    components: int
    derivatives: int  # of A, each of which has a Y
    groups: int
    hit_maps: int  # distinct ones
    map_rows: int  # whole maps that are made on the way to the survey

    @property
    def pixels(self) -> int:
        """How many pixels the whole sphere has."""
        return 12 * self.nside**2


def sizes_of(region: Region, mixing: Mixing, lmax: int, iterations: int) -> Sizes:
    """The sizes, as far as they are known before any map is read. Patches that do not nest make more groups."""
    given = region.given
    hits = set(given.hits)
    maps = {*given.read, *given.masks.maps, *hits}
    resampled = sum(each.rows for each in maps if each.nside != region.nside)
    of_survey = 2 + 2 * len(hits)  # the mask and the pixels' indices; the hits and their roots
    while_generating = max((each.scratch_rows for each in given.read if each.values is None), default=0)
    patches = [most_patches(free.division) for free in mixing.free_parameters]
    return Sizes(
        nside=region.nside,
        lmax=lmax,
        iterated=iterations > 0,
        channels=mixing.channels,
        components=mixing.components,
        derivatives=mixing.derivatives,
        groups=min(max([1, *patches]), 12 * region.nside**2),
        hit_maps=len(hits),
        map_rows=resampled + of_survey + while_generating,
    )


def fit_bytes(sizes: Sizes) -> float:
    """Step I, beyond the maps as they were given, if the whole sky were observed."""
    group_indices = 5 if sizes.groups > 1 else 0  # whole maps that sort the pixels into groups
    maps = _DOUBLE * sizes.pixels * (sizes.map_rows + group_indices)
    table = sizes.channels * (sizes.components - 1 + 3 * sizes.derivatives)  # A and its derivatives, for one group
    terms = 14 * sizes.derivatives**2  # of χ² and of its Hessians
    per_group = _DOUBLE * (3 * table + terms)
    if sizes.hit_maps > 1 or sizes.pixels <= SMALL_GROUP * sizes.groups:  # each pixel is a cell
        data = min(_QU * sizes.channels * sizes.pixels, KEPT_BYTES)
    else:  # each group's Σ d dᵗ, and its factor
        data = 3 * _DOUBLE * sizes.channels**2 * sizes.groups
    return maps + sizes.groups * per_group + data


def transform_bytes(sizes: Sizes, fields: int) -> float:
    """Step II's maps and coefficients. Patches need the whole of each map at once, and some more to paint on."""
    has_patches = sizes.groups > 1
    held = sizes.pixels if has_patches else min(sizes.pixels, ZONE_PIXELS)
    maps = _QU * (fields + 4 * has_patches) * held + _QU * sizes.pixels * sizes.iterated
    coefficients = _COMPLEX * sizes.lmax**2 / 2 * (fields + 2) * (1 + 2 * sizes.iterated)
    rings = 4 * sizes.nside * (1 if sizes.iterated else held / sizes.pixels)
    fourier = 2 * _COMPLEX * rings * sizes.lmax
    return maps + coefficients + fourier


def needlet_bytes(sizes: Sizes, resolutions: Sequence[float], moment_copies: int) -> float:
    """A fit or an ILC in needlet bands, beyond the survey's maps.

    Args:
        sizes: Those of the forecast.
        resolutions: Each band's Nside, over the sky's.
        moment_copies: How many arrays like Σ d dᵗ are held for each band, and again for the one in hand.
    """
    bands = len(resolutions)
    of_each_field: float = 4 * min(bands, 3)  # whole maps, for the finest bands
    if sizes.groups > 1:  # patches keep Q, U and their places in every band
        of_each_field = max(of_each_field, 3 * sum(each**2 for each in resolutions))
    whole_maps = (
        2 * sizes.channels + 10 + (sizes.derivatives + 1) * of_each_field
    )  # with one band's channels, and indices
    coefficients = 3 * _COMPLEX * sizes.channels * sizes.lmax**2
    moments = _DOUBLE * sizes.groups * sizes.channels**2 * moment_copies * (bands + 1)
    return _DOUBLE * sizes.pixels * whole_maps + coefficients + moments


def gram_bytes(parameters: int, sums: int) -> float:
    """The exact likelihood's sums of G, and then either their copy or a dozen triangles for its factorisations."""
    triangle = _DOUBLE * parameters**2 / 2
    return triangle * (sums + max(sums, 12)) + GramSums.working_bytes(parameters)


def mode_budget(reserved: float) -> float:
    """What the patches' modes may take at once, if `reserved` bytes are needed for other things."""
    free = limits.spare_memory() - reserved
    return max(min(_MOST_MODE_BYTES, _MODE_SHARE * free), _LEAST_MODE_BYTES)


@cached
def require_for_maps(sizes: Sizes, fields: int) -> None:
    """Refuse maps that would not fit."""
    limits.require_memory(
        fit_bytes(sizes) + transform_bytes(sizes, fields),
        f"A forecast at Nside {sizes.nside} to ℓ = {sizes.lmax}",
        "Lower sky.nside, cosmology.lmax or the patches' nside, or give the sky as spectra.",
    )


def require_for_exact(parameters: int, sums: int) -> None:
    """Refuse sums of G_ℓ that would not fit."""
    limits.require_memory(
        gram_bytes(parameters, sums),
        f"The exact likelihood of {parameters:,} spectral parameters",
        'Set options.likelihood = "diagonal", or use larger patches.',
    )


def peak_bytes(sizes: Sizes, parameters: int, lmin: int, sums: int) -> float:
    """A whole forecast that makes this many `sums` of G_ℓ, beyond the maps as they were given."""
    total = fit_bytes(sizes) + transform_bytes(sizes, sizes.derivatives + 1)
    if sizes.groups == 1:
        return total
    if sums or parameters <= by_patterns.PATTERNS_ABOVE:
        modes: float = _DOUBLE * parameters * ((sizes.lmax + 1) ** 2 - lmin**2)
    else:  # Σ (2ℓ + 1)² entries of the modes' covariances
        modes = _DOUBLE * 4 / 3 * ((sizes.lmax + 1) ** 3 - lmin**3) + PATTERN_BATCH_BYTES
    return total + min(modes, _MOST_MODE_BYTES) + (gram_bytes(parameters, sums) if sums else 0)
