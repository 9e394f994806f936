"""The weights by which maps are multiplied before they are transformed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..support.cache import Digested
from .survey import ONES, Survey


@dataclass(frozen=True, eq=False)
class Emphasis:
    """Factors on a window that depend on ℓ, and differ between the *tiers* of a sky that channels cover differently.

    They let a deep field rule the multipoles that it measures best, and count only by its area at the others.
    """

    tier: np.ndarray  # of each pixel of the sphere, with -1 where it is not observed
    factors: np.ndarray  # as [tier, ℓ from 0]. Only their ratios matter.

    def at(self, ell: np.ndarray) -> np.ndarray:
        """The factors as [tier, ℓ]. They stay level beyond their last multipole."""
        return self.factors[:, np.minimum(ell, self.factors.shape[1] - 1)]


@dataclass(frozen=True, eq=False)
class _Held(Digested):
    """The `values` of a window whose map is at hand."""

    row: np.ndarray

    def __call__(self) -> np.ndarray:
        return self.row


@dataclass(frozen=True, eq=False)
class Window:
    """Weights w on the observed pixels, and 0 elsewhere. ⟨·⟩ is a mean over the whole sphere.

    The map is made only when asked for, since a scan may already hold everything that was derived from it.
    """

    w2: float  # ⟨w²⟩
    w4: float  # ⟨w⁴⟩
    values: Callable[[], np.ndarray]  # one row of RING pixels, or ONES if w is 1
    emphasis: Emphasis | None = None

    @property
    def modes_fraction(self) -> float:
        """⟨w²⟩²/⟨w⁴⟩, the fraction of each multipole's modes that are independent."""
        return self.w2**2 / self.w4

    def whole_map(self, survey: Survey) -> np.ndarray:
        """w at every pixel of the sphere."""
        weights = self.values()
        whole = np.zeros(12 * survey.nside**2)
        whole[survey.pixels] = weights[0, survey.pixels] if weights.size else 1
        return whole

    @cached_property
    def detached(self) -> "Window":
        """A copy that holds its map, and so can go to another process."""
        return replace(self, values=partial(np.asarray, self.values()))

    def split(self, tier: np.ndarray) -> dict[int, "Window"]:
        """The window within each tier where it is not 0 throughout, given the `tier` of each pixel of the sphere."""
        values, parts = self.values(), {}
        for each in range(tier.max() + 1):
            row = (tier == each)[None] * (values if values.size else 1.0)
            squares = row**2
            if squares.any():
                parts[each] = Window(float(squares.mean()), float(np.mean(squares**2)), _Held(row))
        return parts

    @cached_property
    def parts(self) -> dict[int, "Window"]:
        """The window split among the tiers of its emphasis, if it has any."""
        return {0: self} if self.emphasis is None else self.split(self.emphasis.tier)

    def factors(self, parts: Mapping[int, "Window"], ell: np.ndarray) -> dict[int, np.ndarray]:
        """What multiplies the modes under each of its parts at each ℓ, so that their sum is the modes under the whole.

        Modes are those of w × a map over √⟨w²⟩, so the squares of the factors are the parts' shares of ⟨w²⟩.
        """
        emphasis = np.ones((1, ell.size)) if self.emphasis is None else self.emphasis.at(ell)[list(parts)]
        amplitudes = np.sqrt([[each.w2] for each in parts.values()]) * emphasis
        return dict(zip(parts, amplitudes / np.linalg.norm(amplitudes, axis=0), strict=True))

    def mean(self, values: np.ndarray, survey: Survey) -> float:
        """⟨w² values⟩/⟨w²⟩, for values at the observed pixels, without any emphasis."""
        weights = self.values()
        return float(np.average(values, weights=weights[0, survey.pixels] ** 2 if weights.size else None))


def even_window(f_sky: float) -> Window:
    """A window of 0 and 1 of which only the area is known."""
    return Window(f_sky, f_sky, _ones)


def _ones() -> np.ndarray:
    return ONES
