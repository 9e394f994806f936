"""The weights by which maps are multiplied before they are transformed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .survey import ONES, Survey


@dataclass(frozen=True, eq=False)
class Window:
    """Weights w on the observed pixels, and 0 elsewhere. ⟨·⟩ is a mean over the whole sphere.

    The map is made only when asked for, since a scan may already hold everything that was derived from it.
    """

    w2: float  # ⟨w²⟩
    w4: float  # ⟨w⁴⟩
    values: Callable[[], np.ndarray]  # one row of RING pixels, or ONES if w is 1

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

    def mean(self, values: np.ndarray, survey: Survey) -> float:
        """⟨w² values⟩/⟨w²⟩, for values at the observed pixels."""
        weights = self.values()
        return float(np.average(values, weights=weights[0, survey.pixels] ** 2 if weights.size else None))


def even_window(f_sky: float) -> Window:
    """A window of 0 and 1 of which only the area is known."""
    return Window(f_sky, f_sky, _ones)


def _ones() -> np.ndarray:
    return ONES
