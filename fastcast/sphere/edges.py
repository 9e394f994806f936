"""Taper a mask inwards from its edge."""

import math

import numpy as np

from fastcast_kernels import threads

from .transforms import grid


def smooth_step(x: np.ndarray) -> np.ndarray:
    """x - sin(2πx)/2π from 0 to 1, and level beyond."""
    return np.where(x < 1, np.maximum(x - np.sin(2 * np.pi * np.clip(x, 0, 1)) / (2 * np.pi), 0), 1.0)


def edge_taper(observed: np.ndarray, nside: int, degrees: float) -> np.ndarray:
    """`smooth_step` of the distance to the nearest unobserved pixel, over `degrees`."""
    from scipy.spatial import KDTree

    taper = observed.astype(float)
    inside, outside = np.flatnonzero(observed), np.flatnonzero(~observed)
    if not inside.size or not outside.size:
        return taper

    def on_the_edge(span: slice) -> np.ndarray:
        neighbours = grid(nside).neighbors(outside[span])
        return outside[span][(observed[neighbours] & (neighbours >= 0)).any(axis=1)]

    edge = np.concatenate(threads.run(on_the_edge, threads.spans(outside.size, 2**16)))
    tree = KDTree(grid(nside).pix2vec(edge), balanced_tree=False, compact_nodes=False)
    width = math.radians(degrees)

    def fill(span: slice) -> None:
        chord = tree.query(grid(nside).pix2vec(inside[span]), distance_upper_bound=width)[0]
        taper[inside[span]] = smooth_step(2 * np.arcsin(np.minimum(chord / 2, 1)) / width)

    threads.run(fill, threads.spans(inside.size, 2**16))
    return taper
