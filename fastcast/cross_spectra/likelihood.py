"""S = -2 ln L of band powers, for Gaussian modes. Hamimeche & Lewis (arXiv:0801.0554) approximate this form.

With m maps, n modes in a bin, and Gaussian priors:

    S = Σ_bins n [tr(C⁻¹ Ĉ) - m - ln det(C⁻¹ Ĉ)] + Σ (value - centre)²/σ²
    F_ij = Σ_bins n tr(C⁻¹ ∂_i C C⁻¹ ∂_j C)/2 + δ_ij/σ²
"""

from typing import NamedTuple

import numpy as np

from fastcast_kernels import cross_spectra as kernel
from fastcast_kernels.lanes import WIDTH

from ..support.errors import NumericalError
from .band_powers import Data
from .model import BandPowerModel, Term

_MOST_ROUNDING = 0.2  # in S. What was measured is about a seventh of this estimate.


class Quadratic(NamedTuple):
    """S near each of some points: S + 2 slope·δ + δᵗ F δ. S is infinite where the model is not positive."""

    value: np.ndarray  # [point]
    slope: np.ndarray  # ½ ∂S, as [point, parameter]
    fisher: np.ndarray  # F, as [point, parameter, parameter]


class Priors(NamedTuple):
    """Gaussians, with an entry for each parameter."""

    centre: np.ndarray
    precision: np.ndarray  # 1/σ², or 0 where there is none


class _Rows:
    """Gathers arrays as the rows of one, each only once."""

    def __init__(self) -> None:
        self._rows: dict[int, tuple[int, np.ndarray]] = {}

    def place(self, array: np.ndarray) -> int:
        return self._rows.setdefault(id(array), (len(self._rows), array))[0]

    def stacked(self, points: int, columns: int) -> np.ndarray:
        """As [row, point, column], padded with zeros."""
        out = np.zeros((len(self._rows), points, columns))
        for row, array in self._rows.values():
            out[row, :, : array.shape[-1]] = array
        return out


def _for_kernel(terms: list[Term], parameters: int) -> tuple[np.ndarray, np.ndarray, list[_Rows]]:
    """The terms of C and then, by the product rule, of each derivative: the kernel's `terms` and `edges`.

    They point into the rows of the powers, the vectors and the Δs, which come last.
    """
    powers, vectors, deltas = _Rows(), _Rows(), _Rows()
    homes = powers, vectors, vectors, deltas  # of a term's four factors
    lists: list[list[list[int]]] = [[] for _ in range(1 + parameters)]
    for term in terms:
        rows = [home.place(factor.value) for home, factor in zip(homes, term, strict=True)]
        lists[0].append(rows)
        for k, factor in enumerate(term if parameters else ()):
            for i, slope in factor.slopes.items():
                lists[1 + i].append([*rows[:k], homes[k].place(slope), *rows[k + 1 :]])
    edges = np.cumsum([0, *map(len, lists)])
    return np.array([rows for each in lists for rows in each]), edges, [powers, vectors, deltas]


def _padded(rows: np.ndarray) -> np.ndarray:
    """With zeros after the last bin, up to a multiple of the kernel's width."""
    out = np.zeros((len(rows), -(-rows.shape[1] // WIDTH) * WIDTH))
    out[:, : rows.shape[1]] = rows
    return out


class BandPowerLikelihood:
    """Call it with `points[point, parameter]` for a `Quadratic`.

    Args:
        model: Gives C.
        data: Ĉ. If that is singular, as in a simulation whose bins have fewer modes than maps, S lacks its ln det Ĉ.
        priors: In place of the parameters' own.
    """

    def __init__(self, model: BandPowerModel, data: Data, priors: Priors | None = None) -> None:
        self.model, self.data, self.parameters = model, data, model.parameters
        self.priors = priors or Priors(self.parameters.arrays.centre, self.parameters.arrays.precision)
        sky = data.sky.reshape(-1, data.modes.size)
        self._arrays = _padded(sky), _padded(data.root_weights), _padded(data.modes[None])
        over_noise = data.over_noise()
        self.rounding = np.finfo(float).epsneg * data.modes @ np.einsum("bii->b", over_noise)  # in S, at most
        if self.rounding > _MOST_ROUNDING:
            raise NumericalError(
                f"The sky's power is {over_noise.max():.0e} times the noise's, so rounding would lose the noise in the "
                "cross-spectra. Mask more of the Galaxy, raise cosmology.lmin, or use less extreme depths."
            )
        sign, log_det = np.linalg.slogdet(over_noise)
        self._constant = -data.modes @ np.where(sign > 0, log_det, 0)

    def __call__(self, points: np.ndarray, derivatives: bool = True) -> Quadratic:
        """Without `derivatives`, only the value is meant."""
        count, size = points.shape
        maps, bins = self._arrays[1].shape
        with np.errstate(all="ignore"):
            terms, edges, rows = _for_kernel(self.model.terms(points), size if derivatives else 0)
        stacks = (each.stacked(count, columns) for each, columns in zip(rows, (bins, maps, maps**2), strict=True))
        packed = np.empty((1 + size, WIDTH * maps * (maps + 1) // 2))
        value, gradient, fisher = np.zeros(count), np.zeros((count, size)), np.zeros((count, size, size))
        kernel.gaussian_modes(*self._arrays, terms, edges, *stacks, packed, value, gradient, fisher)

        priors = self.priors
        from_centre = points - priors.centre
        value += self._constant + from_centre**2 @ priors.precision
        slope = gradient / 2 + from_centre * priors.precision
        return Quadratic(np.fmin(value, np.inf), slope, fisher + np.diag(priors.precision))  # fmin turns NaN to inf
