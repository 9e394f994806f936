"""Divide part of the sphere by a weight: into compact clusters, or into regions of brightness."""

from collections.abc import Sequence

import numpy as np

from .resampling import parents

_CELLS = 256  # coarse pixels for each cluster at least, where the Nside allows
_DIRECTIONS = 12  # that are tried for each cut
_SLACK = 0.1  # by which a cluster's weight may differ from the mean, if that makes it more compact
_SMOOTH_NSIDE = 64
_SMOOTH_DEGREES = 5.0


def _best_cut(
    points: np.ndarray, weights: np.ndarray, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, int]:
    """The points on each side of the best plane, and how many of `count` clusters the first side gets.

    The weights are scaled so that a cluster's fair share is 1. The arrays here are [direction, place of the cut].
    """
    size = len(points)
    order = np.argsort(random.standard_normal((_DIRECTIONS, 3)) @ points.T, axis=1, kind="stable")
    first = np.arange(1, size)  # points on the first side
    weight = np.cumsum(weights[order], axis=1)[:, :-1]
    total = weights.sum()
    fewest, most = np.maximum(1, count - (size - first)), np.minimum(count - 1, first)  # each cluster needs a point
    share = np.clip(np.rint(count * weight / total), fewest, most)
    unfairness = np.maximum(abs(weight / share - 1), abs((total - weight) / (count - share) - 1))
    unfairness += abs(share / count - 0.5) > 0.3  # halves keep the tree shallow
    sums = np.cumsum(points[order], axis=1)[:, :-1]
    # The greatest Σ |sum of a side's points|²/its size is the least squared distance from each side's centre.
    tightness = (sums**2).sum(axis=2) / first + ((points.sum(axis=0) - sums) ** 2).sum(axis=2) / (size - first)
    tightness[unfairness > max(_SLACK / np.log2(count), unfairness.min())] = -np.inf
    direction, cut = np.unravel_index(tightness.argmax(), tightness.shape)
    return order[direction, : cut + 1], order[direction, cut + 1 :], int(share[direction, cut])


def _cells(nside: int, pixels: np.ndarray, weights: np.ndarray, count: int) -> tuple[int, np.ndarray, np.ndarray]:
    """The coarsest pixels that still resolve every cluster: their Nside, their indices, and each pixel's place."""
    coarse = 1
    while True:
        cells, place = np.unique(parents(nside, coarse, pixels), return_inverse=True)
        is_fine = cells.size >= _CELLS * count and np.bincount(place, weights).max() < weights.sum() / count / 16
        if is_fine or coarse >= nside:
            return coarse, cells, place
        coarse = min(nside, max(2 * coarse, 2 ** int(np.log2(_CELLS * count / 12) / 2)))


def clusters(nside: int, pixels: np.ndarray, weights: np.ndarray, count: int, seed: int) -> np.ndarray:
    """A label from 0 for each of some RING pixels, by cutting them again and again with planes.

    Each cut is the tightest, among seeded directions, that leaves both sides their share of the weight.
    """
    import healpy

    coarse, cells, place = _cells(nside, pixels, weights, count)
    points = np.transpose(healpy.pix2vec(coarse, cells))
    shares = np.bincount(place, weights) * count / weights.sum() + 1e-12
    random = np.random.default_rng(seed)
    labels = np.empty(cells.size, np.int64)
    waiting = [(np.arange(cells.size), count, 0)]
    while waiting:
        members, own, label = waiting.pop()
        if own == 1:
            labels[members] = label
            continue
        first, second, share = _best_cut(points[members], shares[members], own, random)
        waiting += [(members[first], share, label), (members[second], own - share, label + share)]
    return labels[place]


def brightness_regions(
    nside: int, pixels: np.ndarray, brightness: np.ndarray, quantiles: Sequence[float]
) -> np.ndarray:
    """A region from 0, the faintest, for each of some RING pixels. Smoothing keeps the regions in few pieces."""
    import healpy

    coarse = min(nside, _SMOOTH_NSIDE)
    cell = parents(nside, coarse, pixels)
    width = max(np.radians(_SMOOTH_DEGREES), 3 * healpy.nside2resol(coarse))
    total, seen = (healpy.smoothing(np.bincount(cell, x, 12 * coarse**2) * 1.0, width) for x in (brightness, None))
    smooth = total[cell] / seen[cell]
    return np.searchsorted(np.quantile(smooth, quantiles), smooth)
