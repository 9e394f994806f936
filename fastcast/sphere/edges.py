"""The edge of a mask: tapers inwards from it, and the nearest observed pixel beyond it."""

import math
from typing import Any

import numpy as np

from fastcast_kernels import threads

from .transforms import grid


def smooth_step(x: np.ndarray) -> np.ndarray:
    """x - sin(2πx)/2π from 0 to 1, and level beyond."""
    return np.where(x < 1, np.maximum(x - np.sin(2 * np.pi * np.clip(x, 0, 1)) / (2 * np.pi), 0), 1.0)


def _border(side: np.ndarray, nside: int) -> tuple[np.ndarray, Any]:
    """The pixels of a boolean map that touch one outside it, and a k-d tree of their directions."""
    from scipy.spatial import KDTree

    pixels = np.flatnonzero(side)

    def touching(span: slice) -> np.ndarray:
        neighbours = grid(nside).neighbors(pixels[span])
        return pixels[span][(~side[neighbours] & (neighbours >= 0)).any(axis=1)]

    border = np.concatenate(threads.run(touching, threads.spans(pixels.size, 2**16)))
    return border, KDTree(grid(nside).pix2vec(border), balanced_tree=False, compact_nodes=False)


def nearest_observed(observed: np.ndarray, nside: int) -> np.ndarray:
    """For every pixel of a boolean map, the nearest pixel that is observed, which may be itself."""
    nearest, outside = np.arange(observed.size), np.flatnonzero(~observed)
    if not outside.size:
        return nearest
    border, tree = _border(observed, nside)

    def fill(span: slice) -> None:
        nearest[outside[span]] = border[tree.query(grid(nside).pix2vec(outside[span]))[1]]

    threads.run(fill, threads.spans(outside.size, 2**16))
    return nearest


def edge_taper(observed: np.ndarray, nside: int, degrees: float) -> np.ndarray:
    """`smooth_step` of the distance to the nearest unobserved pixel, over `degrees`."""
    taper, inside = observed.astype(float), np.flatnonzero(observed)
    if inside.size in (0, observed.size):
        return taper
    _, tree = _border(~observed, nside)
    width = math.radians(degrees)

    def fill(span: slice) -> None:
        chord = tree.query(grid(nside).pix2vec(inside[span]), distance_upper_bound=width)[0]
        taper[inside[span]] = smooth_step(2 * np.arcsin(np.minimum(chord / 2, 1)) / width)

    threads.run(fill, threads.spans(inside.size, 2**16))
    return taper
