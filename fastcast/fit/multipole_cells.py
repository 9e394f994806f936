"""Multipoles, or groups within bands of them, as cells, each with its own Σ d dᵗ and its own noise ratios."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from fastcast_kernels import threads

from .cells import Cells, Chunk, Noise, constant, factor_moments

_MOST_RATIO = np.log(1e10)
_BLOCK = 512


@dataclass(frozen=True, eq=False)
class MultipoleNoise:
    """N_ℓ⁻¹ of each channel is exp(`log_scale[ℓ]`) times the square of `noise.root_hits[channel, ℓ]`."""

    noise: Noise
    log_scale: np.ndarray


def multipole_noise(log_noise: np.ndarray, band: np.ndarray, components: int) -> MultipoleNoise:
    """From ln N as [channel, ℓ], which beams can spread over hundreds of decades.

    The fit needs as many bands as it has components, so the weakest of the best that many sets the scale. A band
    that is 10¹⁰ times better than that is already fitted exactly, so it is held there. Then nothing overflows, and
    the rounding in strong bands does not swamp the weak ones.
    """
    log_weight = -log_noise
    by_band = np.array([np.logaddexp.reduce(log_weight[band == each]) for each in range(band.max() + 1)])
    log_scale = np.sort(by_band, axis=0)[-components]
    excess = np.maximum(by_band - log_scale - _MOST_RATIO, 0)
    root = np.exp((log_weight - log_scale - excess[band]) / 2)
    return MultipoleNoise(Noise(np.ones(band.size), np.arange(band.size), np.ascontiguousarray(root)), log_scale)


def multipole_cells(power: np.ndarray, seds: np.ndarray, counts: np.ndarray, noise: MultipoleNoise) -> Cells:
    """From `power[B and any E, ℓ, basis, basis]` and `seds[channel, basis]`, with `counts` B modes at each ℓ."""
    vectors = np.tensordot(seds, factor_moments(power.sum(axis=0) * counts[:, None, None]), 1) * np.exp(
        noise.log_scale / 2
    )
    data = np.ascontiguousarray(vectors).reshape(-1, counts.size)
    index = np.arange(counts.size)
    spans = threads.spans(counts.size, _BLOCK)
    chunks = [Chunk(0 * index[span], index[span], constant(data, index[span])) for span in spans]
    return Cells(chunks, noise.noise, len(power) * counts[None])


def band_cells(moments: Iterable[np.ndarray], samples: np.ndarray, noise: MultipoleNoise) -> Cells:
    """A cell for each group in each band, from each band's Σ d dᵗ as [group, channel, channel].

    `samples[band, group]` counts the modes in a cell, and `noise` has a band in place of each multipole.
    """
    groups = np.arange(samples.shape[1])
    chunks = []
    for band, own in enumerate(moments):
        vectors = factor_moments(own) * np.exp(noise.log_scale[band] / 2)
        data = np.ascontiguousarray(vectors).reshape(-1, groups.size)
        for span in threads.spans(groups.size, _BLOCK):
            chunks.append(Chunk(groups[span], groups[span] + band * groups.size, constant(data, groups[span])))
    of_each_cell = replace(noise.noise, root_hits=noise.noise.root_hits.repeat(groups.size, axis=1))
    return Cells(chunks, of_each_cell, samples.reshape(1, -1))
