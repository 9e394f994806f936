"""Measure the lensing potential from E and B modes, remove the B modes that it predicts, and repeat.

With N the noise of E and B, Φ the potential's spectrum, and `left` the fraction of the lensing B power that remains,
one iteration is

    1/N^φ_L = Σ F² [E²/(E + N)]_ℓ′ / (left × B + N)_ℓ / (2L + 1)
    removed_ℓ = Σ F² [E²/(E + N)]_ℓ′ [Φ²/(Φ + N^φ)]_L / (2ℓ + 1)

and `left` is 1 less the ratio of `removed` to its value with no noise. F² is the coupling by which the potential at L
turns E modes at ℓ′ into B modes at ℓ. For odd ℓ + ℓ′ + L,

    F² = (2ℓ+1)(2ℓ′+1)(2L+1)/16π × [ℓ′(ℓ′+1) + L(L+1) - ℓ(ℓ+1)]² × (ℓ ℓ′ L; -2 2 0)²
"""

import warnings
from dataclasses import dataclass

import numpy as np

from ..sphere.wigner import Correlations
from ..support.cache import Store
from ..support.errors import NumericalError

TOLERANCE = 1e-8  # in ln(left): fine enough for `optimize` to take differences
_MOST_ITERATIONS = 100
_LEAST_LEFT = 1e-12
_RESOLVED = 1e-7  # the fraction of its peak down to which a transform is well above rounding
_WHOLE_LENSING = Store()  # it depends on the tables alone, and costs as much as all the iterations


@dataclass(frozen=True, eq=False)
class Tables:
    """The lensed EE, the potential's spectrum and the lensing BB, each from ℓ = 0."""

    ee: np.ndarray
    potential: np.ndarray
    bb: np.ndarray


@dataclass(frozen=True, eq=False)
class Delensed:
    """What delensing achieves. Both arrays run from ℓ = 0."""

    left: np.ndarray  # the fraction of the lensing B modes' power
    reconstruction_noise: np.ndarray  # N^φ_L


def _laplacian(size: int) -> np.ndarray:
    """ℓ(ℓ + 1) from ℓ = 0."""
    return np.arange(size) * np.arange(1.0, size + 1)


class LensingSums:
    """Sums of F² times one spectrum E of E modes. Spectra run from ℓ = 0, and their three ends may add up to `degree`.

    The bracket in F times its 3j symbol is √(L(L+1)) [up × (ℓ ℓ′ L; -2 3 -1) + down × (ℓ ℓ′ L; -2 1 1)], where up and
    down are the factors that raise and lower the spin of ℓ′. A product of two 3j symbols is an integral of three Wigner
    d functions, so each sum is the transform of a product of correlation functions.
    """

    def __init__(self, ee: np.ndarray, degree: int) -> None:
        self._nodes = nodes = Correlations(degree)
        up = np.sqrt(np.maximum(_laplacian(ee.size) - 6, 0))  # √((ℓ - 2)(ℓ + 3))
        down = np.sqrt(np.maximum(_laplacian(ee.size) - 2, 0))  # √((ℓ + 2)(ℓ - 1))
        self._squares = nodes.of_spectrum(up**2 * ee, 3, 3) + nodes.of_spectrum(down**2 * ee, 1, 1)
        self._cross = 2 * nodes.of_spectrum(up * down * ee, 3, 1)

    def lensed(self, potential: np.ndarray, lmax: int) -> np.ndarray:
        """Σ F² E_ℓ′ Φ_L/(2ℓ+1): the B modes that lensing makes, to first order."""
        deflection = self._nodes.of_spectrum(_laplacian(potential.size) * potential, 1, 1)
        plus, minus = self._squares * deflection + self._cross * deflection[::-1]
        return self._nodes.to_spectrum(np.array([plus, -minus]), 2, 2, lmax) / 8

    def information(self, weight: np.ndarray, lmax: int) -> np.ndarray:
        """Σ F² E_ℓ′ `weight`_ℓ/(2L+1), which is 1/N^φ_L. It is 0 from where it sinks towards rounding."""
        b_modes = self._nodes.of_spectrum(weight, 2, 2) * [[1], [-1]]
        sums = self._nodes.to_spectrum(b_modes * self._squares + (b_modes * self._cross)[::-1], 1, 1, lmax)
        sunk = (sums <= _RESOLVED * sums.max()) & (np.arange(lmax + 1) > sums.argmax())
        return np.where(np.logical_or.accumulate(sunk), 0.0, np.maximum(sums, 0) * _laplacian(lmax + 1) / 8)


def _first_order(ee: np.ndarray, potential: np.ndarray, lmax: int) -> np.ndarray:
    return LensingSums(ee, ee.size + potential.size + lmax).lensed(potential, lmax)


def whole_lensing(tables: Tables, lmax: int) -> np.ndarray:
    """The first-order B spectrum, from the whole of both tables."""
    return _WHOLE_LENSING.call(_first_order, tables.ee, tables.potential, lmax)


def delens(tables: Tables, noise: np.ndarray, lmax_out: int, tolerance: float = TOLERANCE) -> Delensed:
    """Iterate to the fixed point, by Anderson's acceleration of ln(left).

    Args:
        tables: The true spectra.
        noise: N_ℓ of E and B, from ℓ = 0 to the last that is measured. It is infinite at any that is not.
        lmax_out: The last multipole at which `left` is wanted.
        tolerance: On the change in ln(left) in one iteration.
    """
    lmax = noise.size - 1
    lmax_out = max(lmax, lmax_out)
    measured = np.isfinite(noise)
    ee, potential, bb = (each[: lmax + 1] for each in (tables.ee, tables.potential, tables.bb))
    sums = LensingSums(ee**2 / (ee + noise), 2 * lmax + lmax_out)
    whole = whole_lensing(tables, lmax_out)[2:]

    def improved(left: np.ndarray) -> Delensed:
        """One iteration, from `left` at the measured multipoles."""
        weight = np.zeros(lmax + 1)
        weight[measured] = 1 / (left * bb[measured] + noise[measured])
        information = sums.information(weight, lmax)
        signal_to_noise = potential * information
        removed = sums.lensed(potential * signal_to_noise / (1 + signal_to_noise), lmax_out)[2:]
        with np.errstate(divide="ignore", over="ignore"):
            return Delensed(np.clip(np.r_[1, 1, 1 - removed / whole], _LEAST_LEFT, 1), 1 / information)

    latest = improved(np.ones(measured.sum()))

    def change(log_left: np.ndarray) -> np.ndarray:
        nonlocal latest
        latest = improved(np.exp(np.minimum(log_left, 0)))
        return np.log(latest.left[: lmax + 1][measured]) - log_left

    if not measured.any():
        return latest
    from scipy.linalg import LinAlgWarning
    from scipy.optimize import NoConvergence, anderson

    start = np.log(latest.left[: lmax + 1][measured])
    try:
        with np.errstate(invalid="ignore"), warnings.catch_warnings():  # SciPy divides two infinities if it has settled
            warnings.simplefilter("ignore", LinAlgWarning)  # its past steps grow alike, which `f_tol` makes harmless
            anderson(change, start, alpha=1, w0=1e-4, maxiter=_MOST_ITERATIONS, f_tol=tolerance, line_search=None)
    except (NoConvergence, ValueError, np.linalg.LinAlgError):
        raise NumericalError(
            f"The delensing did not settle in {_MOST_ITERATIONS} iterations. Check the noise and the CMB tables."
        ) from None
    return latest
