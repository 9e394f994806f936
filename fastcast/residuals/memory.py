"""Estimates of peak memory, in bytes, made before the work that needs it."""

from dataclasses import dataclass

from ..descriptions.model.patches import most_patches
from ..fit.cells import KEPT_BYTES, SMALL_GROUP
from ..observation.mixing import Mixing
from ..observation.region import Region
from ..support import limits
from ..support.cache import cached
from .field_modes import ZONE_PIXELS
from .patches.gram_sums import working_bytes
from .patches.streaming import BATCH_BYTES, STREAM_ABOVE

_MODE_BYTES = 8e9  # held at once at most; beyond it the patches are transformed again for each range of ℓ


@dataclass(frozen=True)
class Sizes:
    """What memory depends on."""

    nside: int
    lmax: int
    iterated: bool
    channels: int
    components: int
    derivatives: int
    groups: int
    hit_maps: int
    map_rows: int  # whole maps that are made on the way to the survey

    @property
    def pixels(self) -> int:
        """On the whole sphere."""
        return 12 * self.nside**2


def sizes_of(region: Region, mixing: Mixing, lmax: int, iterations: int) -> Sizes:
    """Before any map is read. Patches that do not nest make more groups than this counts."""
    given = region.given
    hits = set(given.hits)
    maps = {*given.read, *given.masks.maps, *hits}
    rows = sum(each.rows for each in maps if each.nside != region.nside) + 2 + 2 * len(hits)
    rows += max((each.scratch_rows for each in given.read if each.values is None), default=0)
    patches = [most_patches(free.division) for free in mixing.free_parameters]
    return Sizes(
        nside=region.nside,
        lmax=lmax,
        iterated=iterations > 0,
        channels=mixing.channels,
        components=mixing.components,
        derivatives=mixing.owner.size,
        groups=min(max([1, *patches]), 12 * region.nside**2),
        hit_maps=len(hits),
        map_rows=rows,
    )


def fit_bytes(sizes: Sizes) -> float:
    """Step I, beyond the maps as they were given, if the whole sky were observed."""
    maps = 8 * sizes.pixels * (sizes.map_rows + 5 * (sizes.groups > 1))
    per_group = 8 * (3 * sizes.channels * (sizes.components - 1 + 3 * sizes.derivatives) + 14 * sizes.derivatives**2)
    if sizes.hit_maps > 1 or sizes.pixels <= SMALL_GROUP * sizes.groups:
        return maps + sizes.groups * per_group + min(16 * sizes.channels * sizes.pixels, KEPT_BYTES)
    return maps + sizes.groups * (per_group + 24 * sizes.channels**2)


def transform_bytes(sizes: Sizes, fields: int) -> float:
    """Step II's maps and coefficients. Patches need the whole of each map at once."""
    has_patches = sizes.groups > 1
    held = sizes.pixels if has_patches else min(sizes.pixels, ZONE_PIXELS)
    maps = 16 * (fields + 4 * has_patches) * held + 16 * sizes.pixels * sizes.iterated
    coefficients = 8 * sizes.lmax**2 * (fields + 2) * (1 + 2 * sizes.iterated)
    legendre = 128 * sizes.nside * sizes.lmax * (1 if sizes.iterated else held / sizes.pixels)
    return maps + coefficients + legendre


def gram_bytes(parameters: int, basis: int) -> float:
    """The exact likelihood's sums of G_ℓ and its factorisations."""
    return 4.0 * parameters**2 * (basis + max(basis, 12)) + working_bytes(parameters)


def mode_budget(reserved: float) -> float:
    """What the patches' modes may take at once."""
    return max(min(_MODE_BYTES, 0.6 * (limits.available_memory() - reserved)), 2.0**26)


@cached
def require_for_maps(sizes: Sizes, fields: int) -> None:
    """Refuse maps that would not fit."""
    limits.require_memory(
        fit_bytes(sizes) + transform_bytes(sizes, fields),
        f"A forecast at Nside {sizes.nside} to ℓ = {sizes.lmax}",
        "Lower sky.nside, cosmology.lmax or the patches' nside, or give the sky as spectra.",
    )


def require_for_exact(parameters: int, basis: int) -> None:
    """Refuse sums of G_ℓ that would not fit."""
    limits.require_memory(
        gram_bytes(parameters, basis),
        f"The exact likelihood of {parameters:,} spectral parameters",
        'Set options.likelihood = "diagonal", or use larger patches.',
    )


def peak_bytes(sizes: Sizes, parameters: int, lmin: int, sums: int) -> float:
    """A whole forecast that makes this many `sums` of G_ℓ, beyond the maps as they were given."""
    total = fit_bytes(sizes) + transform_bytes(sizes, sizes.derivatives + 1)
    if sizes.groups == 1:
        return total
    modes = 8.0 * parameters * ((sizes.lmax + 1) ** 2 - lmin**2)
    if not sums and parameters > STREAM_ABOVE:
        modes = 32 / 3 * ((sizes.lmax + 1) ** 3 - lmin**3) + 3 * BATCH_BYTES
    return total + min(modes, _MODE_BYTES) + (gram_bytes(parameters, sums) if sums else 0)
