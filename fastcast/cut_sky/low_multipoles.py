"""The lowest B modes of a cut sky, which cannot be told from E modes one multipole at a time.

A mask mixes the harmonics. Project a map, weighted by its inverse noise, on every real B and then E harmonic from ℓ = 2
to `COUPLED_LMAX`, and call the result t. Its response to the sky's own modes is F, the matrix of N⁻¹ between those
harmonics, and its covariance from white noise is F too. Three steps then turn t into independent *dense modes*:

1. `Variances` sorts the sky's modes. The *signal* s is the B modes whose spectrum is fitted here. The *others* o are
   the E modes and the remaining B modes, and their variances are the diagonal matrix D.
2. `filter_for` removes from the signal's part of t whatever the others can explain. That loses no information:

       t_s - F_so (D⁻¹ + F_oo)⁻¹ t_o

3. `independent_modes` rotates what is left, so that it is independent for every value of the *leading* parameter,
   which is r if that is fitted. For the other parameters, see `likelihood.mode_correlations`.

E modes above `COUPLED_LMAX` also leak in along the edge. White noise stands in for them. It is added to every pixel,
and taken out again from every variance in D, since those modes are counted already. Some of D is then negative.

Variances are in units of the white noise of the best pixel. Spectra are arrays of [B or E, ℓ from 2].
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cholesky, eigh, lapack, solve_triangular

from fastcast_kernels import threads

from ..descriptions.cosmology import CMBSpectra
from ..observation.noise import PixelNoise, typical_level
from ..observation.signal import Signal
from ..observation.window import Window
from ..sphere.transforms import ell_of_modes
from .modes import DenseModes

# Chosen values.
COUPLED_LMAX = 40
UNBOUNDED = 1e9  # stands for the variance of the multipoles below lmin, so that nothing is learnt from them
_UNSEEN = 1e-9  # a filtered mode with less of its weight in the observed sky is dropped
_MOST_COLOUR = 1e12  # times the white noise
_MOST_KEPT_BYTES = 2**26  # of a filter's covariances by multipole

# The noise that stands for the leaking E modes. The last two are measured: a fit to exact likelihoods.
_LEAKING_POWER = 4e-4  # a typical C_ℓ^EE from ℓ = 40 to 200, in µK_CMB²
_LEAK_FACTOR, _LEAK_EXPONENT = 0.6, 1 / 3  # their effect saturates, so it grows slowly with their power


@dataclass(frozen=True, eq=False)
class Variances:
    """The variances of all that is not signal.

    Attributes:
        white: The unit, in µK_CMB² × steradians: the best pixel's white noise, with `added_level`.
        added_level: What is added to each pixel's noise level for the E modes above `COUPLED_LMAX`.
        signal_ell: The multipoles whose B modes are the signal.
        other: The spectra of the CMB that is not signal, plus the noise above its white level.
        assumed: D, which is those spectra as the filter takes them. It is 0 for the signal's modes.
    """

    white: float
    added_level: float
    signal_ell: np.ndarray
    other: np.ndarray
    assumed: np.ndarray


class _NoiseParts(NamedTuple):
    """The cleaned map's noise, as white noise that varies over the sky plus a *colour* that is taken as isotropic."""

    best_level: float  # the lowest of the pixels' noise levels. A pixel's N_ℓ is its level times a common shape.
    white: float  # the best pixel's white noise, in µK_CMB² × steradians
    typical: float  # the level of the pixels that carry the information, over the best
    colour: np.ndarray  # the fraction by which beams and knees raise the noise above white, for each ℓ from 2


def _nearest_places(signal: Signal, lmax: int) -> np.ndarray:
    """For each ℓ from 2 to `lmax`, the place of the nearest in `signal.ell`. Beyond those a spectrum stays level."""
    return np.clip(np.arange(2, lmax + 1), signal.ell[0], signal.ell[-1]) - signal.ell[0]


def _noise_parts(noise: PixelNoise, signal: Signal, signal_ell: np.ndarray, lmax: int) -> _NoiseParts:
    """Split the noise up to `lmax`. Its white part is the least that it is at any of `signal_ell`."""
    nearest = _nearest_places(signal, lmax)
    shape = noise.shape(signal.ell[: nearest[-1] + 1])
    least_shape = shape[: signal_ell.size].min()
    levels = noise.observed_levels()
    best = float(levels.min())
    typical = float(np.float32(typical_level(levels) / best))  # rounded, so that a rescaled survey gives the same
    colour = np.clip(shape[nearest] / least_shape - 1, 0, _MOST_COLOUR)
    return _NoiseParts(best, best * least_shape, typical, colour)


def _true_spectra(signal: Signal, signal_ell: np.ndarray, ee: np.ndarray, noise: _NoiseParts) -> np.ndarray:
    """The true BB and EE of the CMB without the signal, plus the noise's colour, which counts as more sky."""
    bb = np.maximum(signal.actual[_nearest_places(signal, ee.size - 1)], 0)
    bb[signal_ell - 2] = 0
    return np.array([bb, ee[2:]]) / noise.white + noise.typical * noise.colour


def _with_added_noise(spectra: np.ndarray, added: float, lmin: int) -> np.ndarray:
    """The spectra less white noise that is `added` to the pixels, in the new unit, and unbounded below `lmin`."""
    spectra = (spectra - added) / (1 + added)
    spectra[:, : lmin - 2] = UNBOUNDED
    return spectra


def _nearest_power_of_4(values: Any) -> Any:
    return 4.0 ** np.round(np.log2(values) / 2)


def _leak(white: float, typical: float) -> float:
    """The noise that stands for the E modes above `COUPLED_LMAX`, in units of the best pixel's, which is `white`."""
    return typical * (_LEAK_FACTOR * (_LEAKING_POWER / (white * typical)) ** _LEAK_EXPONENT)


def exact_variances(signal: Signal, signal_ell: np.ndarray, ee: np.ndarray, noise: PixelNoise) -> Variances:
    """The variances for a sky that has no modes beyond those of `ee`, which is C_ℓ^EE from ℓ = 0."""
    parts = _noise_parts(noise, signal, signal_ell, ee.size - 1)
    other = _with_added_noise(_true_spectra(signal, signal_ell, ee, parts), 0.0, signal_ell[0])
    assumed = other.copy()
    assumed[0, signal_ell - 2] = 0
    return Variances(parts.white, 0.0, signal_ell, other, assumed)


def forecast_variances(
    signal: Signal, signal_ell: np.ndarray, ee: np.ndarray, noise: PixelNoise, leaks: bool
) -> Variances:
    """The variances for a forecast. `ee` is C_ℓ^EE from ℓ = 0, and `leaks` says whether higher E modes leak in.

    The filter assumes the usual lensing spectrum and a rounded noise, so that one filter serves many points of a scan.
    Its modes still get their true variances, so the loss is of second order in that rounding.
    """
    parts = _noise_parts(noise, signal, signal_ell, ee.size - 1)
    rounded_white = _nearest_power_of_4(parts.white)
    rounded_colour = _nearest_power_of_4(1 + parts.colour) - 1
    added = assumed_added = 0.0
    if leaks:
        assumed_added = _leak(rounded_white, parts.typical)
        # In uneven noise it shapes the weights, and so F itself, which must not change within a scan either.
        added = _leak(parts.white, parts.typical) if noise.is_even else assumed_added

    usual = np.array([CMBSpectra.built_in().lensing[2 : ee.size], ee[2:]])
    assumed = _with_added_noise(usual / rounded_white + parts.typical * rounded_colour, assumed_added, signal_ell[0])
    assumed[0, signal_ell - 2] = 0
    other = _with_added_noise(_true_spectra(signal, signal_ell, ee, parts), added, signal_ell[0])
    return Variances(parts.white * (1 + added), parts.best_level * added, signal_ell, other, assumed)


@dataclass(frozen=True, eq=False)
class Filter:
    """The *filtered modes*: combinations of t that hold all its information on the signal.

    Attributes:
        rows: Their coefficients, as [filtered mode, entry of t].
        pickup: What each of the sky's own modes gives them, which is rows F.
        white: Their covariance from white noise, which is rows F rowsᵗ.
        by_multipole: Their covariance from unit power in one multipole, as [B and then E at each ℓ, lower triangle].
            With it the further points of a scan need no large product. It is None if it is too large to keep.
    """

    rows: np.ndarray
    pickup: np.ndarray
    white: np.ndarray
    by_multipole: np.ndarray | None

    def covariances(self, spectra: np.ndarray) -> list[np.ndarray]:
        """Their covariance in each of several isotropic skies, given as `spectra[sky, B or E, ℓ from 2]`."""
        if self.by_multipole is None:
            return [_covariance(self.pickup, _per_mode(each)) for each in spectra]
        triangles = spectra.reshape(len(spectra), -1) @ self.by_multipole
        return [each[_places_in_triangle(len(self.rows))] for each in triangles]


def _covariance(pickup: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """pickup diag(variance) pickupᵗ, as two symmetric products, which cost half as much as a general one."""
    positive, negative = (pickup[:, part] * np.sqrt(abs(variance[part])) for part in (variance > 0, variance < 0))
    return positive @ positive.T - negative @ negative.T


@lru_cache(maxsize=2)
def _places_in_triangle(size: int) -> np.ndarray:
    """Where each entry of a symmetric matrix lies in its lower triangle, taken row by row."""
    index = np.arange(size)
    row, column = np.maximum.outer(index, index), np.minimum.outer(index, index)
    return row * (row + 1) // 2 + column


def _by_multipole(pickup: np.ndarray, multipoles: int) -> np.ndarray | None:
    """Form `Filter.by_multipole`, for a t that holds this many multipoles."""
    counts = np.tile(2 * np.arange(2, multipoles + 2) + 1, 2)  # of the modes of each multipole, B and then E
    triangle_bytes = 8 * len(pickup) ** 2 / 2
    if counts.size * triangle_bytes > _MOST_KEPT_BYTES:
        return None
    lower = np.flatnonzero(np.tri(len(pickup)))
    columns = np.split(pickup, np.cumsum(counts)[:-1], axis=1)
    triangles = np.empty((counts.size, lower.size))
    threads.run(lambda k: (columns[k] @ columns[k].T).take(lower, out=triangles[k]), range(counts.size))
    return triangles


def _signal_modes(signal_ell: np.ndarray) -> slice:
    """Where the signal lies in t. The multipoles from 2 to ℓ - 1 have ℓ² - 4 modes."""
    return slice(signal_ell[0] ** 2 - 4, (signal_ell[-1] + 1) ** 2 - 4)


def _per_mode(spectra: np.ndarray) -> np.ndarray:
    """From spectra to a variance for each entry of t."""
    return spectra[:, ell_of_modes(2, spectra.shape[1] + 1) - 2].ravel()


def _scaled_block(b_rows: np.ndarray, chosen: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """F among the `chosen` entries of t, times `scale` on each side, from the B modes' rows of F.

    The E modes' rows mirror those: F_EE = F_BB and F_EB = -F_BE.
    """
    b_modes = len(b_rows)
    mirrored = (chosen + b_modes) % (2 * b_modes)  # B and E exchanged
    mirrored_scale = np.where(chosen < b_modes, -scale, scale)
    block = np.empty((chosen.size, chosen.size))

    def fill(span: slice) -> None:
        for out, row, row_scale in zip(block[span], chosen[span], scale[span], strict=True):
            if row < b_modes:
                out[:] = row_scale * (b_rows[row, chosen] * scale)
            else:
                out[:] = row_scale * (b_rows[row - b_modes, mirrored] * mirrored_scale)

    threads.run(fill, threads.spans(chosen.size, 256))
    return block


def _signed_cholesky(matrix: np.ndarray, positive: int) -> np.ndarray:
    """Overwrite the lower triangle with L, where L S Lᵗ is the matrix. S is diagonal: `positive` ones, and then -1."""
    top, rest = slice(positive), slice(positive, None)
    matrix[top, top] = cholesky(matrix[top, top], lower=True, check_finite=False)
    if positive < len(matrix):
        side = solve_triangular(matrix[top, top], matrix[top, rest], lower=True, check_finite=False)
        matrix[rest, top] = side.T
        matrix[rest, rest] = cholesky(side.T @ side - matrix[rest, rest], lower=True, check_finite=False)
    return matrix


def filter_for(b_rows: np.ndarray, signal_ell: np.ndarray, variances: np.ndarray) -> Filter:
    """Remove the other modes from the signal's part of t, and whiten what is left.

    With X = F_so (D⁻¹ + F_oo)⁻¹, the vector t_s - X t_o picks up I = F_ss - X F_os from the signal, and X D⁻¹ from the
    others. I is the Fisher information on the signal's modes, and is also that vector's covariance without them.

    Args:
        b_rows: The B modes' rows of F.
        signal_ell: The multipoles whose B modes are the signal.
        variances: D, as spectra. At these variances and with no signal, the filtered modes have unit covariance.
    """
    signal = _signal_modes(signal_ell)
    d = _per_mode(variances)
    others = np.concatenate([np.flatnonzero(d > 0), np.flatnonzero(d < 0)])
    root, sign = np.sqrt(abs(d[others])), np.sign(d[others])  # D = R S R

    # D spans many decades, so factorise R (D⁻¹ + F_oo) R = S + R F_oo R = L S Lᵗ.
    scaled = _scaled_block(b_rows, others, root).T  # it is symmetric, and LAPACK takes columns
    scaled[np.diag_indices_from(scaled)] += sign
    factor = _signed_cholesky(scaled, int(np.sum(sign > 0)))
    solved = solve_triangular(factor, (b_rows[signal][:, others] * root).T, lower=True, check_finite=False)  # L⁻¹R F_os
    information = b_rows[signal, signal] - (solved.T * sign) @ solved
    x_over_root = solve_triangular(factor, sign[:, None] * solved, lower=True, trans="T", check_finite=False).T
    del scaled, factor

    # A pivoted Cholesky factor of I finds the combinations of the signal that the observed sky holds, and whitens them.
    triangle, order, rank, _ = lapack.dpstrf(information, tol=_UNSEEN, lower=True)
    if not rank:
        return Filter(np.empty((0, d.size)), np.empty((0, d.size)), np.empty((0, 0)), None)
    kept = order[:rank] - 1  # LAPACK counts from 1
    whitening = solve_triangular(triangle[:rank, :rank], np.eye(len(information))[kept], lower=True)
    x_over_root = whitening @ x_over_root
    rows, pickup = np.zeros((2, rank, d.size))
    rows[:, signal] = whitening
    rows[:, others] = -x_over_root * root
    pickup[:, signal] = whitening @ information
    pickup[:, others] = x_over_root * sign / root
    white = np.eye(rank) - (x_over_root * sign) @ x_over_root.T  # what the others leave of the unit covariance
    return Filter(rows, pickup, white, _by_multipole(pickup, variances.shape[1]))


def independent_modes(filtered: Filter, variances: Variances, window: Window, signal: Signal) -> DenseModes:
    """Rotate the filtered modes into their signal-to-noise (Karhunen-Loève) basis for the leading parameter.

    With C their true covariance and ∂C its derivative in that parameter, the basis solves ∂C v = λ C v with vᵗ C v = 1.
    Both matrices are then diagonal. `window` holds the weights with which t is taken.
    """
    ell = variances.signal_ell

    def as_spectra(bb: np.ndarray) -> np.ndarray:
        spectra = np.zeros_like(variances.other)
        spectra[0, ell - 2] = bb[: ell.size] / variances.white
        return spectra

    true_bb, slope_of_bb = signal.actual, signal.true_rows[1 + signal.leading]
    skies = np.array([variances.other, as_spectra(true_bb), as_spectra(slope_of_bb)])
    of_others, of_signal, derivative = filtered.covariances(skies)
    noise = filtered.white + of_others
    rotation = eigh(derivative, noise + of_signal, driver="gvd", check_finite=False)[1].T
    noise_of_modes = np.sum((rotation @ noise) * rotation, axis=1)
    rotation /= np.sqrt(variances.white)  # for maps in µK_CMB
    return DenseModes(
        window=window,
        lmax=variances.other.shape[1] + 1,
        filter=filtered.rows,
        pickup=filtered.pickup,
        rotation=rotation,
        signal_ell=ell,
        signal_pickup=rotation @ filtered.pickup[:, _signal_modes(ell)],
        noise=noise_of_modes,
    )
