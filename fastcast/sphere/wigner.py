"""Transforms between spectra and correlation functions, on Gauss-Legendre nodes.

They take O(ℓmax²) time and O(ℓmax) memory. Wigner's d^ℓ_{m,-n}(θ) is (-1)^(ℓ-m) d^ℓ_{m,n}(π - θ), so sums that keep
even and odd ℓ - m apart give both signs of n at once.
"""

import math
from functools import lru_cache

import numpy as np

from fastcast_kernels import threads
from fastcast_kernels import wigner as kernel
from fastcast_kernels.lanes import WIDTH

_PIECES = 8  # of the nodes, fixed so that rounding does not depend on the count of threads


def _lowest(m: int, n: int, x: np.ndarray) -> np.ndarray:
    """d^m_mn at cos θ = x, for m ≥ n ≥ 0."""
    return math.sqrt(math.comb(2 * m, m + n)) * ((1 + x) / 2) ** ((m + n) / 2) * (-np.sqrt((1 - x) / 2)) ** (m - n)


@lru_cache(maxsize=32)
def _recurrence(m: int, n: int, count: int) -> np.ndarray:
    """Rows (a, b, c) such that d^(ℓ+1) = (a cos θ - b) d^ℓ - c d^(ℓ-1), for an even count of ℓ from m on."""
    ell = np.arange(m, m + count + count % 2, dtype=float)
    above = np.sqrt(((ell + 1) ** 2 - m * m) * ((ell + 1) ** 2 - n * n)) / (ell + 1)
    divisor = np.maximum(ell, 1)
    below = np.sqrt((ell**2 - m * m) * (ell**2 - n * n)) / divisor
    ahead = (2 * ell + 1) / above
    return np.column_stack([ahead, ahead * m * n / (divisor * (ell + 1)), below / above])


class Correlations:
    """Nodes that integrate any polynomial in cos θ up to `degree` exactly. Both methods need m ≥ n ≥ 0."""

    def __init__(self, degree: int) -> None:
        import ducc0

        size = -(-(degree // 2 + 1) // WIDTH) * WIDTH
        self.x = np.cos(ducc0.misc.GL_thetas(size))
        self.weights = ducc0.misc.GL_weights(size, 1)  # they sum to 4π

    def of_spectrum(self, spectrum: np.ndarray, m: int, n: int) -> np.ndarray:
        """Σ (2ℓ+1)/4π C_ℓ d^ℓ_{m,±n}, as [+ or -, node], for a spectrum given from ℓ = 0."""
        ell = np.arange(m, spectrum.size)
        values = np.pad((2 * ell + 1) / (4 * np.pi) * spectrum[m:], (0, ell.size % 2))
        shared = np.array([self.x, _lowest(m, n, self.x)]), _recurrence(m, n, ell.size), values
        even, odd = sums = np.empty((2, self.x.size))
        threads.run(lambda span: kernel.sum_over_multipoles(*shared, span.start, span.stop, sums), _pieces(self.x.size))
        return np.array([even + odd, (even - odd)[::-1]])

    def to_spectrum(self, functions: np.ndarray, m: int, n: int, lmax: int) -> np.ndarray:
        """∫ (f₊ d^ℓ_{m,n} + f₋ d^ℓ_{m,-n}) dΩ from ℓ = 0, for `functions` as [+ or -, node]."""
        plus, minus = functions * self.weights
        return _over_nodes(self.x, np.array([plus + minus[::-1], plus - minus[::-1]]), m, n, lmax)


def _pieces(size: int) -> list[slice]:
    return threads.spans(size, -(-size // (_PIECES * WIDTH)) * WIDTH)


def _over_nodes(x: np.ndarray, values: np.ndarray, m: int, n: int, lmax: int) -> np.ndarray:
    """Σ `values[parity of ℓ - m, node]` d^ℓ_mn from ℓ = 0, for a whole number of blocks of nodes."""
    recurrence = _recurrence(m, n, lmax + 1 - m)
    nodes = np.array([x, _lowest(m, n, x)])

    def piece(span: slice) -> np.ndarray:
        lanes = np.zeros((len(recurrence), WIDTH))
        kernel.sum_over_nodes(nodes, recurrence, values, span.start, span.stop, lanes)
        return lanes.sum(axis=1)

    return np.pad(np.sum(threads.run(piece, _pieces(x.size)), axis=0), (m, 0))[: lmax + 1]


def spin_2_sums(angles: np.ndarray, plus: np.ndarray, minus: np.ndarray, lmax: int) -> np.ndarray:
    """Σ (`plus` d^ℓ_{2,2} + `minus` d^ℓ_{2,-2}) over any angles, from ℓ = 0."""
    rows = np.block([[np.cos(angles), -np.cos(angles)], [plus, minus], [plus, -minus]])
    rows = np.pad(rows, ((0, 0), (0, -rows.shape[1] % WIDTH)))
    return _over_nodes(rows[0], rows[1:], 2, 2, lmax)
