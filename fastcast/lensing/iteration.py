"""Measure the potential from E and B modes, remove the B modes that it predicts, and repeat."""

from dataclasses import dataclass

import numpy as np

from ..support.cache import Store
from ..support.errors import NumericalError
from .sums import LensingSums

TOLERANCE = 1e-8  # in ln(left): fine enough for `optimize` to take differences
_MOST_ITERATIONS = 100
_LEAST_LEFT = 1e-12
_WHOLE_LENSING = Store()  # it depends on the tables alone, and costs as much as all the iterations


@dataclass(frozen=True, eq=False)
class Tables:
    """The lensed EE, the potential's spectrum and the lensing BB, each from ℓ = 0."""

    ee: np.ndarray
    potential: np.ndarray
    bb: np.ndarray


@dataclass(frozen=True, eq=False)
class Delensed:
    """Each runs from ℓ = 0."""

    left: np.ndarray  # the fraction of the lensing B modes' power
    reconstruction_noise: np.ndarray  # N^φ_L


def _first_order(ee: np.ndarray, potential: np.ndarray, lmax: int) -> np.ndarray:
    return LensingSums(ee, ee.size + potential.size + lmax).lensed(potential, lmax)


def whole_lensing(tables: Tables, lmax: int) -> np.ndarray:
    """The first-order B spectrum, from the whole of both tables."""
    return _WHOLE_LENSING.call(_first_order, tables.ee, tables.potential, lmax)


def delens(tables: Tables, noise: np.ndarray, lmax_out: int, tolerance: float = TOLERANCE) -> Delensed:
    """`noise` is N_ℓ of E and B up to the last multipole that is measured, and infinite at those that are not."""
    lmax = noise.size - 1
    lmax_out = max(lmax, lmax_out)
    measured = np.isfinite(noise)
    ee, potential, bb = (each[: lmax + 1] for each in (tables.ee, tables.potential, tables.bb))
    sums = LensingSums(ee**2 / (ee + noise), 2 * lmax + lmax_out)
    whole = whole_lensing(tables, lmax_out)[2:]

    def improved(left: np.ndarray) -> Delensed:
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
    from scipy.optimize import NoConvergence, anderson

    start = np.log(latest.left[: lmax + 1][measured])
    try:
        with np.errstate(invalid="ignore"):  # SciPy divides two infinities if the start has already settled
            anderson(change, start, alpha=1, w0=1e-4, maxiter=_MOST_ITERATIONS, f_tol=tolerance, line_search=None)
    except (NoConvergence, ValueError, np.linalg.LinAlgError):
        raise NumericalError(
            f"The delensing did not settle in {_MOST_ITERATIONS} iterations. Check the noise and the CMB tables."
        ) from None
    return latest
