"""The noise of a cleaned map whose shape in ℓ differs from place to place.

In a deep field that is seen from the ground, the largest scales have only a satellite's noise, and the others have
far less. So no one shape serves the sky, and each *class*, which is the pixels whose hits are alike, has its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...cut_sky.modes import NO_INFORMATION
from ...observation.channels import Channels
from ...observation.layout import compact
from ...observation.noise import PixelNoise
from ...observation.signal import Signal
from ...observation.window import Emphasis, Window
from .division import Tiers

_BINS_PER_E_FOLD = 16
_MOST_NOISE = 1e20 * NO_INFORMATION  # whose square does not overflow
_LOG_SHAPES, _HALVINGS = (-70.0, 70.0), 30  # the range of a bisection, and its steps
_EVEN = 0.05  # chosen: a standard deviation of ln N over the sky, below which its pattern does not matter


@dataclass(frozen=True, eq=False, kw_only=True)
class TieredNoise(PixelNoise):
    """At a pixel p and a multipole the noise is N_p × `shape(ℓ)[class of p]`, plus what is `added` in its tier."""

    tiers: Tiers
    added: np.ndarray | None = None  # as [tier, ℓ of the likelihood]

    @property
    def _ell(self) -> np.ndarray:
        return self.tiers.observation.signal.ell

    @cached_property
    def _tabulated(self) -> np.ndarray:
        return np.minimum(self.shape(self._ell), _MOST_NOISE)

    def _shapes(self, ell: np.ndarray) -> np.ndarray:
        """As [class, ℓ]. Only delensing asks beyond the likelihood's multipoles."""
        places = ell - self._ell[0]
        is_tabulated = ((places >= 0) & (places < self._ell.size)).all()
        return self._tabulated[:, places] if is_tabulated else np.minimum(self.shape(ell), _MOST_NOISE)

    def _noise(self, levels: np.ndarray, classes: np.ndarray, ell: np.ndarray) -> np.ndarray:
        """The noise at some levels, each in its class, as [level, ℓ]."""
        noise = np.minimum(levels[:, None] * self._shapes(ell)[classes], _MOST_NOISE)
        return noise if self.added is None else noise + self.added[:, ell - self._ell[0]][self.tiers.of_class[classes]]

    def at(self, ell: int) -> np.ndarray:
        return self._noise(np.asarray(self.level), self.tiers.classes.of_pixel, np.array([ell]))[:, 0]

    def _weights(self, window: Window) -> np.ndarray:
        assert self.survey is not None
        return window.whole_map(self.survey)[self.survey.pixels]

    def _by_tier(self, values: np.ndarray) -> np.ndarray:
        """The sums over each tier's classes, which lie along the first axis."""
        return np.equal.outer(np.arange(self.tiers.count), self.tiers.of_class) @ values

    def _tier_sums(self, window: Window, ell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Σ w² over each tier as [tier, 1], and Σ w² × the noise as [tier, ℓ]."""
        classes, squares = self.tiers.classes, self._weights(window) ** 2
        weights = classes.sums(squares)
        mean_levels = classes.sums(squares * self.level) / np.maximum(weights, 1e-300)
        noise = self._noise(mean_levels, np.arange(weights.size), ell)
        return self._by_tier(weights[:, None]), self._by_tier(weights[:, None] * noise)

    def spectrum(self, window: Window, ell: np.ndarray) -> np.ndarray:
        weights, noise = self._tier_sums(window, ell)
        squares = np.ones((1, 1)) if window.emphasis is None else window.emphasis.at(ell) ** 2
        return np.sum(squares * noise, axis=0) / np.sum(squares * weights, axis=0)

    def _tier_spectrum(self, window: Window, tier: int, ell: np.ndarray) -> np.ndarray:
        weights, noise = self._tier_sums(window, ell)
        return noise[tier] / weights[tier] if weights[tier] else np.full(ell.size, _MOST_NOISE)

    def spectra_by_tier(self, window: Window) -> list[Callable[[np.ndarray], np.ndarray]]:
        return [partial(self._tier_spectrum, window, tier) for tier in range(self.tiers.count)]

    def plus(self, spectra: np.ndarray) -> "TieredNoise":
        return replace(self, added=spectra)

    def _kept(self, ell: np.ndarray) -> np.ndarray:
        """The share of the modes that the filters keep, as [tier, ℓ]."""
        return np.array([each.kept(ell) for each in self.tiers.channels])

    def emphasised(self, window: Window, mask: Window, signal: Signal) -> Window:
        """The best weights at a multipole are m/T, for the mask m and the variance T of CMB and noise there.

        Within a tier the window w has a fixed form, and the nearest multiple of it is ⟨w m⟩/⟨w² T⟩.
        """
        if self.tiers.count == 1:
            return window
        weights, noise = self._tier_sums(window, signal.ell)
        overlap = self._by_tier(self.tiers.classes.sums(self._weights(window) * self._weights(mask)))
        variance = weights * np.maximum(signal.true_rows[0], 0) + noise
        factors = np.sqrt(self._kept(signal.ell)) * overlap[:, None] / np.maximum(variance, 1e-300)
        from_0 = np.pad(factors / factors.max(axis=0), ((0, 0), (signal.ell[0], 0)), mode="edge")
        return replace(window, emphasis=Emphasis(self.tiers.on_sphere, from_0))

    @cached_property
    def _histogram(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The observed pixels in bins of class and level: each bin's mean level, class, and share of Σ mask²."""
        squares = self._weights(self.tiers.observation.region.mask) ** 2
        is_observed = squares > 0
        levels, squares = np.asarray(self.level)[is_observed], squares[is_observed]
        steps = (_BINS_PER_E_FOLD * np.log(levels / levels.min())).astype(np.int64)
        count = self.tiers.of_class.size
        labels, bins = compact(steps * count + self.tiers.classes.of_pixel[is_observed])
        shares = np.bincount(bins, squares)
        return np.bincount(bins, squares * levels) / shares, labels % count, shares / shares.sum()

    def mean_inverse_square(self, signal: np.ndarray, ell: np.ndarray) -> np.ndarray:
        levels, classes, shares = self._histogram
        return shares @ (signal + self._noise(levels, classes, ell)) ** -2.0

    def information(self, signal: np.ndarray, ell: np.ndarray, channels: Channels) -> np.ndarray:
        levels, classes, shares = self._histogram
        kept = self._kept(ell)[self.tiers.of_class[classes]]
        return shares @ (kept / (signal + self._noise(levels, classes, ell)) ** 2)

    def _shape_like(self, pattern: np.ndarray, cmb: np.ndarray, ell: np.ndarray) -> np.ndarray:
        """The factors on a `pattern` of noise, as [bin of the histogram, 1], that give each ℓ its true ⟨1/T²⟩."""
        levels, classes, shares = self._histogram
        signal = cmb[ell - self._ell[0]]
        noise = self._noise(levels, classes, ell)
        low, high = np.multiply.outer(_LOG_SHAPES, np.ones(ell.size))
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            trial = pattern * np.exp(middle)
            # 1/(C + trial)² - 1/(C + noise)², without the cancellation where the CMB rules both
            total, true = signal + trial, signal + noise
            is_too_low = shares @ ((noise - trial) / (total * true) * (1 / total + 1 / true)) > 0
            low, high = np.where(is_too_low, middle, low), np.where(is_too_low, high, middle)
        return np.exp((low + high) / 2)

    def at_lowest(self, signal: Signal, lmax: int) -> PixelNoise:
        ell, cmb = signal.ell[signal.ell <= lmax], np.maximum(signal.actual, 0)
        slope = signal.true_rows[1 + signal.leading, : ell.size]
        reference = int(ell[np.argmax((2 * ell + 1) * slope**2 * self.mean_inverse_square(cmb[: ell.size], ell))])
        levels, classes, shares = self._histogram
        pattern = self._noise(levels, classes, np.array([reference]))
        mean_log = shares @ np.log(pattern[:, 0])
        if shares @ (np.log(pattern[:, 0]) - mean_log) ** 2 < _EVEN**2:
            level = float(np.exp(mean_log))
            return PixelNoise(level, partial(self._shape_like, np.full_like(pattern, level), cmb))
        return PixelNoise(self.at(reference), partial(self._shape_like, pattern, cmb), self.survey)
