"""The data of step I in the harmonic and needlet domains, where the channels' noise ratios depend on scale.

A cell, which `cells` defines, is then one multipole, or one group of pixels within one needlet band.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from .cells import Cells, Noise, chunks_of, factor_moments

_MOST_LOG_RATIO = np.log(1e10)  # chosen: a weight this far above the scale's is as good as infinite


@dataclass(frozen=True, eq=False)
class MultipoleNoise:
    """N_ℓ⁻¹ of each channel, as exp(`log_scale[ℓ]`) times the square of `noise.root_hits[channel, ℓ]`."""

    noise: Noise
    log_scale: np.ndarray


def multipole_noise(log_noise: np.ndarray, bandpass: np.ndarray, components: int) -> MultipoleNoise:
    """Scale the weights N_ℓ⁻¹, which beams can spread over hundreds of decades, so that they can be computed with.

    Channels with one bandpass have one row of A, so their weights add. The fit needs as many bandpasses as it has
    components, so the weakest of the best that many sets the scale. A far better one is already fitted exactly, and
    its weight is capped. Then nothing overflows, and rounding in the strong channels does not swamp the weak ones.

    Args:
        log_noise: ln N_ℓ, as [channel, ℓ].
        bandpass: Each channel's place among the distinct bandpasses.
        components: How many columns A has.
    """
    log_weight = -log_noise
    by_bandpass = np.array([np.logaddexp.reduce(log_weight[bandpass == i]) for i in range(bandpass.max() + 1)])
    log_scale = np.sort(by_bandpass, axis=0)[-components]
    above_cap = np.maximum(by_bandpass - log_scale - _MOST_LOG_RATIO, 0)
    root_weight = np.ascontiguousarray(np.exp((log_weight - log_scale - above_cap[bandpass]) / 2))
    channels = bandpass.size
    return MultipoleNoise(Noise(np.ones(channels), np.arange(channels), root_weight), log_scale)


def multipole_cells(power: np.ndarray, seds: np.ndarray, counts: np.ndarray, noise: MultipoleNoise) -> Cells:
    """A cell for each multipole, all in one group, of a sky that is a sum of templates.

    Args:
        power: The templates' cross-spectra, as [B and any E, ℓ, template, template].
        seds: Each template's amplitude in each channel, as [channel, template] or [ℓ, channel, template].
        counts: How many B modes each multipole has.
        noise: The weights at those multipoles.
    """
    moments = power.sum(axis=0) * counts[:, None, None]
    factors = factor_moments(moments)  # [template, vector, ℓ]
    vectors = np.tensordot(seds, factors, 1) if seds.ndim == 2 else np.einsum("lkt,tvl->kvl", seds, factors, order="C")
    vectors *= np.exp(noise.log_scale / 2)
    chunks = chunks_of(vectors, groups=np.zeros(counts.size, np.int64), pixels=np.arange(counts.size))
    return Cells(chunks, noise.noise, len(power) * counts[None])


def band_cells(moments: Iterable[np.ndarray], samples: np.ndarray, noise: MultipoleNoise) -> Cells:
    """A cell for each group in each needlet band.

    Args:
        moments: Each needlet band's Σ d dᵗ, as [group, channel, channel].
        samples: How many modes each cell holds, as [needlet band, group].
        noise: The weights, with a needlet band in place of each multipole.
    """
    groups = np.arange(samples.shape[1])
    chunks = []
    for band, of_band in enumerate(moments):
        vectors = factor_moments(of_band) * np.exp(noise.log_scale[band] / 2)
        chunks += chunks_of(vectors, groups, pixels=groups + band * groups.size)
    noise_of_cells = replace(noise.noise, root_hits=noise.noise.root_hits.repeat(groups.size, axis=1))
    return Cells(chunks, noise_of_cells, samples.reshape(1, -1))
