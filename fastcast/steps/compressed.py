"""The Woodbury terms for thousands of spectral parameters.

As the cosmology varies, φ_ℓ = Ĉ_ℓ/C_ℓ and its square stay within a space of a few dozen dimensions. One
sum of G_ℓ/Ĉ_ℓ for each basis vector then gives K and Q at any cosmology. Every use checks the basis.
"""

import numpy as np
from scipy.linalg import blas, lapack

from ..cosmology import Cosmology
from ..errors import NumericalError
from .likelihood import NO_INFORMATION
from .residuals import Residuals

_CUT = 1e-8
TOLERANCE = 1e-7


def _true_inverse(cosmology: Cosmology, noise: np.ndarray) -> np.ndarray:
    total = cosmology._true_rows()[0] + noise
    return np.where(noise < NO_INFORMATION, 1 / total, 0.0)


def _ratio(signal: np.ndarray, noise: np.ndarray, true_inverse: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(true_inverse > 0, 1 / ((signal + noise) * true_inverse), 1.0)


def _trial_values(cosmology: Cosmology, noise: np.ndarray) -> np.ndarray:
    """Points spread logarithmically from each fitted parameter's bound, or else about its true value."""
    truth, (lower, upper) = np.array(list(cosmology._truth.values())), cosmology._bounds
    rows, count = cosmology._rows(truth), (128, 1024, 2048)[min(len(cosmology._fit), 3) - 1]
    points, random = np.tile(truth, (count, 1)), np.random.default_rng(0)
    for i in (list(cosmology._truth).index(name) for name in cosmology._fit):
        # Changes that matter to C_ℓ lie between a small part of the noise and many times the total.
        with np.errstate(divide="ignore"):
            least, typical = np.min(noise / abs(rows[1 + i])), np.min((rows[0] + noise) / abs(rows[1 + i]))
        least, typical = (least, typical) if np.isfinite(typical) else (1.0, 1.0)
        anchor = lower[i] if np.isfinite(lower[i]) else truth[i]
        far = (1e7 if cosmology.model is None else 30) * typical
        ends = np.arcsinh((np.clip(truth[i] + np.array([-far, far]), lower[i], upper[i]) - anchor) / least)
        spread = np.linspace(ends[0], ends[1], count)
        if len(cosmology._fit) > 1:  # the edges, where another parameter rules C_ℓ alone, need points too
            spread[1::5] = ends[0]
        points[:, i] = anchor + least * np.sinh(random.permutation(spread))
    return np.vstack([truth, points])


def basis_for(cosmology: Cosmology, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal vectors as [ℓ, basis], and the same over Ĉ_ℓ: the weights with which to sum G_ℓ."""
    inverse = _true_inverse(cosmology, noise)
    phi = np.array([_ratio(cosmology._rows(x)[0], noise, inverse) for x in _trial_values(cosmology, noise)])
    phi = phi[((phi > 0) & (phi < 1e100)).all(axis=1)]
    phi /= phi.max(axis=1, keepdims=True)
    samples = np.vstack([phi, phi**2])
    left, sizes, vectors = np.linalg.svd(samples, full_matrices=False)
    worst = np.sqrt(np.cumsum((left * sizes)[:, ::-1] ** 2, axis=1).max(axis=0))  # by the vectors left out
    basis = vectors[: np.count_nonzero(worst > _CUT)].T
    return basis, basis * inverse[:, None]


class Compressed:
    """ln det K - tr[K⁻¹ Q] - aᵗ K⁻¹ (a + 2b). Unless `averaged`, there is no term in Q."""

    def __init__(
        self, cosmology: Cosmology, noise: np.ndarray, residuals: Residuals, basis: np.ndarray, averaged: bool = True
    ) -> None:
        assert residuals.gram is not None and residuals.vy is not None and residuals.vz is not None
        self.noise, self.inverse, self.basis = noise, _true_inverse(cosmology, noise), basis
        self.sums, self.vy, self.vz, self.average = (residuals.gram.T, residuals.vy, residuals.vz, float(averaged))
        self.n = len(self.vy)
        self.diagonal = np.cumsum(np.arange(1, self.n + 1)) - 1

    def _coefficients(self, function: np.ndarray) -> np.ndarray:
        coefficients = np.einsum("l,lb->b", function, self.basis)
        error = abs(np.einsum("lb,b->l", self.basis, coefficients) - function).max() / function.max()
        if not error < TOLERANCE:
            raise NumericalError(
                f"With {self.n} spectral parameters the exact likelihood is prepared only for the range of the "
                f"parameters in cosmology.fit, and this point is outside it (basis error {error:.1g}). Add the "
                'parameter to the fit, give a B-mode model finite bounds, or use likelihood = "diagonal".'
            )
        return coefficients

    def _trace_weights(self, upper: np.ndarray) -> np.ndarray:
        """A symmetric matrix, packed so that its dot with another packed matrix is their product's trace."""
        packed = 2 * lapack.dtrttp(upper)[0]
        packed[self.diagonal] /= 2
        return packed

    def __call__(self, rows: np.ndarray, gradient: bool) -> np.ndarray:
        phi = _ratio(rows[0], self.noise, self.inverse)
        first, u = self._coefficients(phi), phi * self.inverse
        second = self.average * (self._coefficients(phi**2) - first)
        k, q = blas.dgemm(1.0, self.sums, np.array([first, second]).T).T
        k[self.diagonal] += 1
        factor, failed = lapack.dpotrf(lapack.dtpttr(self.n, k)[0], overwrite_a=True, clean=False)
        if failed:
            raise NumericalError('The matrix K lost its precision. Use likelihood = "diagonal", or add priors.')
        a, b = np.einsum("pl,l->p", self.vy, u), np.einsum("pl,l->p", self.vz, u)
        x, t = lapack.dpotrs(factor, np.array([a, b]).T)[0].T
        value = 2 * np.log(factor.diagonal()).sum() - np.sum(a * (x + 2 * t))
        if not (self.average or gradient):
            return np.array([value])
        inverse = lapack.dpotri(factor, overwrite_c=True)[0]
        weights = self._trace_weights(inverse)
        value -= blas.ddot(weights, q)
        if not gradient:
            return np.array([value])
        slope = inverse + np.outer(x, x + t) + np.outer(t, x)  # in K; only upper triangles are read
        if self.average:
            full = np.triu(inverse) + np.triu(inverse, 1).T
            slope += blas.dsymm(1.0, inverse, blas.dsymm(1.0, lapack.dtpttr(self.n, q)[0], full))
        both = np.array([self._trace_weights(slope), -self.average * weights]).T
        in_k, in_q = (self.basis @ blas.dgemm(1.0, self.sums, both, trans_a=True)).T
        in_phi = in_k + in_q * (2 * phi - 1) - 2 * self.inverse * ((x + t) @ self.vy + x @ self.vz)
        return np.append(value, rows[1:] @ (-in_phi * phi * u))
