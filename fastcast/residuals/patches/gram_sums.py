"""Weighted sums of G_ℓ = V_ℓᵗ V_ℓ over multipoles. No whole G_ℓ is ever held: each is made a tile at a time."""

import threading

import numpy as np

from fastcast_kernels import threads

GRAM_BATCH = 100  # multipoles whose G_ℓ are added to the sums in one product
_TILE = 360  # not a power of 2, whose rows would compete for the same lines of the cache
_STRIP = 1000  # entries of a tile that are weighted at once


def working_bytes(parameters: int) -> float:
    """What the threads of `GramSums` hold at most."""
    across = -(-parameters // _TILE)
    return 8.0 * GRAM_BATCH * min(_TILE, parameters) ** 2 * min(threads.count(), across * (across + 1) // 2)


class GramSums:
    """Some sums among n parameters, as the tiles of their lower triangles."""

    def __init__(self, n: int, count: int) -> None:
        spans = threads.spans(n, _TILE)
        self.n, self.count = n, count
        self.tiles = [(rows, columns) for i, rows in enumerate(spans) for columns in spans[: i + 1]]
        self.sums = [np.zeros((count, a.stop - a.start, b.stop - b.start)) for a, b in self.tiles]
        self._local = threading.local()

    def _tile_of_each(self, i: int, v: list[np.ndarray]) -> np.ndarray:
        """Tile i of each G_ℓ, as [ℓ, entry]. Each thread keeps its room, since fresh memory is slow to touch."""
        if not hasattr(self._local, "room"):
            self._local.room = np.empty(GRAM_BATCH * min(_TILE, self.n) ** 2, v[0].dtype)
        (rows, columns), shape = self.tiles[i], self.sums[i].shape[1:]
        grams = self._local.room[: len(v) * shape[0] * shape[1]].reshape(len(v), *shape)
        for own, gram in zip(v, grams, strict=True):
            np.matmul(own[rows], own[columns].T, out=gram)
        return grams.reshape(len(v), -1)

    def add(self, v: list[np.ndarray], unit: float, weights: np.ndarray) -> np.ndarray:
        """Take in some multipoles' V_ℓᵗ/unit, with `weights[ℓ, sum]`. Returns the squared norm of each G_ℓ."""
        largest = abs(weights).max() or 1.0
        scaled = (weights.T / largest).astype(v[0].dtype, order="C")

        def add_tile(i: int) -> np.ndarray:
            grams, sums = self._tile_of_each(i, v), self.sums[i].reshape(self.count, -1)
            for span in threads.spans(sums.shape[1], _STRIP):
                sums[:, span] += np.multiply(scaled @ grams[:, span], largest * unit**2, dtype=float)
            copies = 1 if self.tiles[i][0] == self.tiles[i][1] else 2
            return copies * np.array([gram @ gram for gram in grams], float)

        return unit**4 * np.sum(threads.run(add_tile, range(len(self.tiles))), axis=0)

    def add_modes(self, v: np.ndarray, weights: np.ndarray) -> None:
        """Take in `v[parameter, mode]`, with `weights[mode, sum]`."""

        def add_tile(i: int) -> None:
            rows, columns = self.tiles[i]
            for total, own in zip(self.sums[i], weights.T, strict=True):
                total += (v[rows] * own) @ v[columns].T

        threads.run(add_tile, range(len(self.tiles)) if v.size else [])

    def packed(self) -> np.ndarray:
        """[sum, lower triangle]. The tiles are given up."""
        out = np.empty((self.count, self.n * (self.n + 1) // 2))
        for rows, columns in reversed(self.tiles):
            sums = self.sums.pop()
            for i in range(rows.start, rows.stop):
                at = i * (i + 1) // 2 + columns.start
                size = min(i + 1, columns.stop) - columns.start
                out[:, at : at + size] = sums[:, i - rows.start, :size]
        return out
