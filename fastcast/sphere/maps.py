"""HEALPix maps as they were given."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fastcast_kernels.pixels import HUGE

from ..support import limits
from ..support.display import counted
from ..support.errors import InputError
from ..support.units import Unit

UNSEEN = -1.6375e30
ROUNDING = 1e-5  # within this of 0 or 1, a mask is taken to be so


@dataclass(frozen=True)
class Header:
    """What a map's file, or its Quantity, says of it."""

    column: str = ""
    unit: str = ""
    ordering: str = "RING"  # in which it was read
    frequency: float | None = None  # GHz
    fwhm: float | None = None  # arcmin


@dataclass(frozen=True)
class Doubt:
    """Values from `low` to `high` deserve a warning if they fill more than a `share` of the observed pixels."""

    low: float
    high: float
    share: float
    note: str  # in which "{share}" stands for the share that they fill


@dataclass(frozen=True, eq=False)
class SkyMap:
    """Rows of RING pixels, where NaN, inf and UNSEEN mean missing; or a recipe for them at any Nside."""

    kind: str  # "polarisation", "mask", "hits", "labels" or "parameter"
    name: str
    values: np.ndarray | None = field(default=None, repr=False)
    unit: Unit | None = None
    frame: str | None = None
    source: Any = None  # how a set-up file names it
    generate: Callable[[int], np.ndarray] | None = field(default=None, repr=False)
    scratch_rows: int = 10  # whole maps that its recipe holds while it runs
    upsampled: Callable[[int], list[str]] | None = field(default=None, repr=False)  # its recipe's coarser inputs
    header: Header = field(default=Header(), repr=False)
    # What inspection.py found:
    blank: float | None = None  # a further value that means missing
    zero_filled: bool = False  # whether Q and U are both 0 over a region
    doubts: tuple[Doubt, ...] = field(default=(), repr=False)
    notes: tuple[str, ...] = field(default=(), repr=False)  # warnings that hold whatever is observed
    settled: tuple[str, ...] = field(default=(), repr=False)  # the user's keys that stopped a guess

    @property
    def nside(self) -> int | None:
        """The resolution of its values, or None for a recipe."""
        return None if self.values is None else math.isqrt(self.values.shape[1] // 12)

    @property
    def rows(self) -> int:
        """Two for each Q/U map that it holds, and otherwise one."""
        return (2 if self.kind == "polarisation" else 1) if self.values is None else self.values.shape[0]

    def rows_at(self, nside: int) -> np.ndarray:
        """Its values with NaN for any `blank`, or those of its recipe at this Nside."""
        if self.values is not None:
            return self.values if self.blank is None else np.where(self.values == self.blank, np.nan, self.values)
        assert self.generate is not None
        return self.generate(nside)

    @cached_property
    def distinct(self) -> np.ndarray:
        """The different values that it holds, in ascending order. They include any that mean missing."""
        return np.ones(1) if self.values is None else np.unique(self.values)

    @property
    def labels(self) -> np.ndarray:
        """The different values that it holds where it is not missing, in ascending order."""
        return self.distinct[~is_missing(self.distinct) & (self.distinct != self.blank)]

    @cached_property
    def has_gaps(self) -> bool:
        """Whether any of its values is missing."""
        return self.values is not None and not (self.values.min() > -HUGE and self.values.max() < HUGE)

    @cached_property
    def has_fractions(self) -> bool:
        """Whether, as a mask, it holds any value between 0 and 1."""
        return self.values is not None and not np.isin(snapped(self.values), (0, 1)).all()

    @cached_property
    def digest(self) -> str:
        """A hash that is equal only for maps with the same contents and meaning."""
        digest = hashlib.sha256(repr((self.kind, self.name, self.unit, self.frame, self.rows)).encode())
        digest.update(repr(self.generate).encode() if self.values is None else self.values.data)
        digest.update(" ".join(self.settled).encode())
        return digest.hexdigest()


def nside_of(pixels: int, where: str) -> int:
    """The Nside of a map with this many pixels. `where` names the map in an error."""
    nside = math.isqrt(pixels // 12)
    if pixels != 12 * nside**2 or not 1 <= nside <= limits.NSIDE:
        size = counted(pixels, "pixel")
        raise InputError(f"{where} has {size}, which is not 12 Nside² for an Nside up to {limits.NSIDE}")
    return nside


def is_missing(values: np.ndarray) -> np.ndarray:
    """Whether each value is NaN, infinite or UNSEEN."""
    return ~(abs(values) < HUGE)


def snapped(mask: np.ndarray) -> np.ndarray:
    """A mask from 0 to 1, with 0 where it is missing. If only rounding parts it from a 0/1 mask, it becomes that."""
    if np.count_nonzero(mask == 0) + np.count_nonzero(mask == 1) == mask.size:  # as most are, which saves passes
        return mask.astype(float)
    mask = np.where(is_missing(mask), 0.0, np.clip(mask, 0, 1))
    whole = np.round(mask)
    return whole if (abs(mask - whole) < ROUNDING).all() else mask


@dataclass(frozen=True)
class _Ones:
    def __call__(self, nside: int) -> np.ndarray:
        return np.ones((1, 12 * nside**2))


EVEN_HITS = SkyMap("hits", "even", source="even", generate=_Ones(), scratch_rows=1)


def is_even(hits: Any) -> bool:
    """Whether an entry in a list of hit maps says that its channel has the same depth everywhere."""
    word = hits.source if isinstance(hits, SkyMap) else hits
    return isinstance(word, str) and word == "even"
