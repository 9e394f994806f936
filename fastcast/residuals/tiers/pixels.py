"""The pixel domain, for channels whose hit maps differ. Each pixel has its own weights already."""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from ...cut_sky.modes import NO_INFORMATION
from ...fit.spectral import SpectralFit
from ...observation.channels import Channels
from ...observation.noise import PixelNoise, noise_shape
from ..cleanings.pixels import CleanedPixels, FromPixels
from .division import Tiers, tiers_of
from .noise import TieredNoise

_CLOSE = 0.03  # chosen: the error in the noise's spectrum up to which one shape serves one experiment's whole sky


def _class_shapes(channels: Channels, mixing: np.ndarray, hits: np.ndarray, ell: np.ndarray) -> np.ndarray:
    """`noise_shape` for each class of `hits[channel, class]`, as [class, ℓ]."""
    return np.array([noise_shape(channels, mixing, 1 / each, ell) for each in hits.T])


@dataclass(frozen=True, eq=False)
class _CleanedPixels(CleanedPixels):
    tiers: Tiers = field(compare=False)  # no residual depends on them but through its window

    @cached_property
    def noise(self) -> PixelNoise:
        """Each pixel's own level (Eq. 30), with the shape in ℓ that its own hits give."""
        one_shape, tiers = self.noise_of_one_shape(), self.tiers
        region, ell = tiers.observation.region, tiers.observation.signal.ell
        hits = tiers.classes.hits[region.survey.hit_row]
        shapes = partial(_class_shapes, self.channels, self.mean_mixing(), hits)
        noise = TieredNoise(one_shape.level, shapes, region.survey, tiers=tiers)
        if self.channels.is_joined:
            return noise

        def means(each: PixelNoise) -> list[np.ndarray]:
            """Of all the pixels, and of the deepest."""
            return [each.spectrum(region.mask, ell), each.mean_inverse_square(np.zeros(ell.size), ell) ** -0.5]

        with np.errstate(all="ignore"):
            exact, rough = np.minimum([means(noise), means(one_shape)], NO_INFORMATION)
        return one_shape if np.allclose(exact, rough, rtol=_CLOSE, atol=0) else noise


class PixelsInTiers(FromPixels):
    """A `FromPixels` whose noise knows the tiers, so that the weights over the sky can follow ℓ."""

    def cleaned(self, fit: SpectralFit) -> CleanedPixels:
        return _CleanedPixels(self.problem, fit, self.channels, tiers_of(self.observation))
