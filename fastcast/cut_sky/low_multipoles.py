"""The lowest B modes of a cut sky, which cannot be told from E modes one multipole at a time.

A mask mixes the harmonics. Project a map, weighted by its inverse noise, on every real E and B harmonic up to
`COUPLED_LMAX`, and call the result t. Its response to the sky's own modes is F, the matrix of N⁻¹ between them.
Three steps then rotation t into independent *dense modes*:

1. `variances_of` sorts the sky's modes. The *signal* is the B modes whose spectrum is fitted here. The *others*
   are the E modes and the higher B modes, and their variances are D.
2. `filter_for` removes from the signal's part of t whatever the others can explain. That loses no information:

       t_signal - F_signal,other (D⁻¹ + F_other,other)⁻¹ t_other

3. `independent_modes` rotates what is left, so that it is independent for every value of the leading parameter.
   For the other parameters, see `likelihood.mode_correlations`.

E modes above `COUPLED_LMAX` also leak in along the edge. White noise stands in for them. It is added to every pixel,
and taken out again from every variance in D, since those modes are counted already. Some of D is then negative.

Everything is in units of the white noise of the best pixel.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg import cholesky, eigh, lapack, solve_triangular

from fastcast_kernels import threads

from ..descriptions.cosmology import CMBSpectra
from ..observation.noise import PixelNoise, typical_level
from ..observation.signal import Signal
from ..observation.window import Window
from ..sphere.transforms import ell_of_modes
from .modes import DenseModes

COUPLED_LMAX = 40
UNBOUNDED = 1e9  # stands for the variance of the multipoles below lmin
_UNSEEN = 1e-9  # a filtered mode with less of its weight in the observed sky is dropped
_MOST_COLOUR = 1e12
_MOST_KEPT_BYTES = 2**26
_LEAKING_POWER = 4e-4  # a typical C_ℓ^EE from ℓ = 40 to 200, in µK_CMB²


@dataclass(frozen=True, eq=False)
class Variances:
    """The variances of the modes that are not signal. `other` and `assumed` are [B or E, ℓ from 2]."""

    white: float  # the unit, in µK_CMB² × steradians
    added_level: float  # to each pixel's N_p, for the E modes above `COUPLED_LMAX`
    signal_ell: np.ndarray
    other: np.ndarray  # of all that is not signal or white noise: the rest of the CMB, and the noise's colour
    assumed: np.ndarray  # the same as the filter takes them


def _coarse(values: Any) -> Any:
    """The nearest power of 4."""
    return 4.0 ** np.round(np.log2(values) / 2)


def _leak(white: float) -> float:
    """The noise that stands for the E modes above `COUPLED_LMAX`, over the `white` noise of a typical pixel.

    Their effect saturates, so it grows slowly with their power. The law is a fit to exact likelihoods.
    """
    return 0.6 * (_LEAKING_POWER / white) ** (1 / 3)


def variances_of(
    signal: Signal, dense_lmax: int, ee: np.ndarray, noise: PixelNoise, leaks: bool, rounded: bool
) -> Variances:
    """From EE up to `COUPLED_LMAX`. The colour of the noise counts as sky, as do the higher E modes if it `leaks`.

    A filter that is made for `rounded` variances can be kept through a scan. Its modes still get their true
    variances, so the loss is of second order in that rounding.
    """
    ell = np.arange(2, ee.size)
    signal_ell = signal.ell[signal.ell <= dense_lmax]
    nearest = np.clip(ell, signal.ell[0], signal.ell[-1]) - signal.ell[0]  # beyond its range a spectrum stays level
    colour = noise.shape(signal.ell[: nearest[-1] + 1])
    least_colour = colour[: signal_ell.size].min()
    levels = noise.observed_levels()
    best = float(levels.min())
    typical = float(np.float32(typical_level(levels) / best))  # over the best
    white = best * least_colour
    # The noise above its white level is isotropic, so it counts as more sky in each mode.
    excess = np.clip(colour[nearest] / least_colour - 1, 0, _MOST_COLOUR)

    other = assumed = np.array([np.maximum(signal.actual[nearest], 0), ee[ell]]) / white + typical * excess
    added = assumed_added = leaks * typical * _leak(white * typical)
    if rounded:
        usual = np.array([CMBSpectra.built_in().lensing[ell], ee[ell]])
        assumed = usual / _coarse(white) + typical * (_coarse(1 + excess) - 1)
        assumed_added = leaks * typical * _leak(_coarse(white) * typical)
        added = added if noise.is_even else assumed_added  # it shapes uneven weights, and so F itself

    other[0, signal_ell - 2] = typical * excess[signal_ell - 2]
    other = (other - added) / (1 + added)
    assumed = (assumed - assumed_added) / (1 + assumed_added)
    assumed[0, signal_ell - 2] = 0
    other[:, ell < signal.ell[0]] = assumed[:, ell < signal.ell[0]] = UNBOUNDED
    return Variances(white * (1 + added), best * added, signal_ell, other, assumed)


@dataclass(frozen=True, eq=False)
class Filter:
    """Combinations of t that hold all the information on the signal."""

    rows: np.ndarray  # [filtered mode, t]
    pickup: np.ndarray  # rows @ F
    white: np.ndarray  # their covariance from white noise, rows @ F @ rowsᵗ
    by_multipole: np.ndarray | None  # that from a unit spectrum, as [B and then E at each ℓ, lower triangle]

    def covariances(self, variances: np.ndarray) -> list[np.ndarray]:
        """That from each of `variances[case, B or E, ℓ from 2]`."""
        if self.by_multipole is None:
            return [_covariance(self.pickup, _per_mode(each)) for each in variances]
        packed = variances.reshape(len(variances), -1) @ self.by_multipole
        return [each[_packed_places(len(self.rows))] for each in packed]


def _covariance(pickup: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """pickup diag(variance) pickupᵗ, as two symmetric products."""
    above, below = (pickup[:, part] * np.sqrt(abs(variance[part])) for part in (variance > 0, variance < 0))
    return above @ above.T - below @ below.T


@lru_cache(maxsize=2)
def _packed_places(size: int) -> np.ndarray:
    """Where each entry of a symmetric matrix lies in its lower triangle, taken row by row."""
    row, column = np.maximum.outer(*[np.arange(size)] * 2), np.minimum.outer(*[np.arange(size)] * 2)
    return row * (row + 1) // 2 + column


def _by_multipole(pickup: np.ndarray, multipoles: int) -> np.ndarray | None:
    """With these sums, the further points of a scan need no large product. None if they are too large to keep."""
    counts = np.tile(2 * np.arange(2, multipoles + 2) + 1, 2)
    if 4 * counts.size * len(pickup) ** 2 > _MOST_KEPT_BYTES:
        return None
    lower = np.flatnonzero(np.tri(len(pickup)))
    packed, own = np.empty((counts.size, lower.size)), np.split(pickup, np.cumsum(counts)[:-1], axis=1)
    threads.run(lambda k: (own[k] @ own[k].T).take(lower, out=packed[k]), range(counts.size))
    return packed


def _signal_modes(signal_ell: np.ndarray) -> slice:
    """Where the signal lies in t."""
    return slice(signal_ell[0] ** 2 - 4, (signal_ell[-1] + 1) ** 2 - 4)


def _per_mode(values: np.ndarray) -> np.ndarray:
    """From [B or E, ℓ from 2] to a value for each entry of t."""
    return values[:, ell_of_modes(2, values.shape[1] + 1) - 2].ravel()


def _scaled_block(upper: np.ndarray, chosen: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """F among the chosen entries of t, times `scale` on each side. The E modes' rows mirror the B modes'."""
    count, block = len(upper), np.empty((chosen.size, chosen.size))
    mirrored, mirror_scale = (chosen + count) % (2 * count), np.where(chosen < count, -scale, scale)

    def fill(span: slice) -> None:
        for out, row, factor in zip(block[span], chosen[span], scale[span], strict=True):
            out[:] = factor * (
                upper[row, chosen] * scale if row < count else upper[row - count, mirrored] * mirror_scale
            )

    threads.run(fill, threads.spans(chosen.size, 256))
    return block


def _signed_cholesky(matrix: np.ndarray, positive: int) -> np.ndarray:
    """Overwrite the lower triangle with L, where L S Lᵗ is the matrix and S is 1 at first and then -1."""
    top, rest = slice(positive), slice(positive, None)
    matrix[top, top] = cholesky(matrix[top, top], lower=True, check_finite=False)
    if positive < len(matrix):
        side = solve_triangular(matrix[top, top], matrix[top, rest], lower=True, check_finite=False)
        matrix[rest, top] = side.T
        matrix[rest, rest] = cholesky(side.T @ side - matrix[rest, rest], lower=True, check_finite=False)
    return matrix


def filter_for(upper: np.ndarray, signal_ell: np.ndarray, variances: np.ndarray) -> Filter:
    """`upper` holds the B modes' rows of F. The result has unit covariance at the other modes' `variances`."""
    signal = _signal_modes(signal_ell)
    assumed = _per_mode(variances)
    others = np.concatenate([np.flatnonzero(assumed > 0), np.flatnonzero(assumed < 0)])
    root, sign = np.sqrt(abs(assumed[others])), np.sign(assumed[others])

    # Factorise D⁻¹ + F among the others, scaled by √|D| on each side so that its signs are all that is left of D.
    inner = _scaled_block(upper, others, root).T  # it is symmetric, and LAPACK takes columns
    inner[np.diag_indices_from(inner)] += sign
    factor = _signed_cholesky(inner, int(np.sum(sign > 0)))
    half = solve_triangular(factor, (upper[signal][:, others] * root).T, lower=True, check_finite=False)
    information = upper[signal, signal] - (half.T * sign) @ half  # on the signal, once the others are eliminated
    removed = solve_triangular(factor, sign[:, None] * half, lower=True, trans="T", check_finite=False).T
    del inner, factor

    # Keep the combinations of the signal that the observed sky holds, and give them unit variance.
    triangle, order, rank, _ = lapack.dpstrf(information, tol=_UNSEEN, lower=True)
    if not rank:
        return Filter(np.empty((0, assumed.size)), np.empty((0, assumed.size)), np.empty((0, 0)), None)
    kept = order[:rank] - 1
    whitened = solve_triangular(triangle[:rank, :rank], np.eye(len(information))[kept], lower=True)
    removed = whitened @ removed
    rows, pickup = np.zeros((2, rank, assumed.size))
    rows[:, signal] = whitened
    rows[:, others] = -removed * root
    pickup[:, signal] = whitened @ information
    pickup[:, others] = removed * sign / root
    white = np.eye(rank) - (removed * sign) @ removed.T
    return Filter(rows, pickup, white, _by_multipole(pickup, variances.shape[1]))


def independent_modes(found: Filter, variances: Variances, window: Window, signal: Signal) -> DenseModes:
    """Solve the leading parameter's derivative against the true covariance."""
    ell = variances.signal_ell
    own = found.pickup[:, _signal_modes(ell)]

    def from_signal(spectrum: np.ndarray) -> np.ndarray:
        placed = np.zeros_like(variances.other)
        placed[0, ell - 2] = spectrum[: ell.size] / variances.white
        return placed

    slope = from_signal(signal.true_rows[1 + signal.leading])
    other, cmb, derivative = found.covariances(np.array([variances.other, from_signal(signal.actual), slope]))
    noise = found.white + other
    rotation = eigh(derivative, noise + cmb, driver="gvd", check_finite=False)[1].T
    mode_noise = np.sum((rotation @ noise) * rotation, axis=1)
    rotation /= np.sqrt(variances.white)  # for maps in µK_CMB
    lmax = variances.other.shape[1] + 1
    return DenseModes(window, lmax, found.rows, found.pickup, rotation, ell, rotation @ own, mode_noise)
