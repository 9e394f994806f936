"""The off-diagonal terms of the likelihood, for up to thousands of spectral parameters.

As in `binned`, Ĉ and C are the true and the trial variance of CMB plus noise in a bin of modes, V Vᵗ is the paper's
Y Σ Yᵗ, G is Vᵗ V over one bin, and f is the fraction of the modes that counts (f_sky for a 0/1 mask).

One G for every bin would not fit in memory, so the matrices K and Q of Woodbury's identity (Eq. C1) come from a
low-rank expansion. Let R be C at a fixed reference cosmology, and φ = R/C. Then

    K = 1 + Σ_bins φ G/R        Q = Σ_bins (φ² Ĉ/R - φ) G/R        a = Σ_bins φ Vᵗ y/R

As the cosmology varies, φ and φ² Ĉ/R stay within a space of a few dozen dimensions. Step II sums G/R once for each
vector of a basis of that space, and those sums give K and Q at any cosmology. Every use checks the expansion.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fastcast_kernels import threads

from ..cut_sky.modes import NO_INFORMATION
from ..observation.signal import Signal
from ..residuals.spectra import Mean
from ..support import cholesky
from ..support.errors import NumericalError
from .binned import BinVariances

# All these are chosen values.
_SAMPLE_ERROR = 1e-8  # that the basis may leave in a sampled function, as a fraction of its largest value
_TOLERANCE = 1e-7  # the same at any point where it is used
_SAMPLES = 128, 1024, 2048  # cosmologies from which the basis is made, for one, two and more fitted parameters
_REACH_OF_AMPLITUDES = 1e7  # how far a parameter is sampled, in changes that would double C in some bin
_REACH_OF_MODELS = 30  # the same for a user's B-mode model
_LEAST_VARIANCE = 0.01  # of the noise, down to which negative amplitudes are expected to take C
_ON_EDGE = 5  # with several fitted parameters, one sample in so many has a parameter at its lowest
_LARGEST_RATIO = 1e100  # of φ in a sample, so that its square is finite


def _fits_tabulated_r(signal: Signal) -> bool:
    """Whether r is fitted as the amplitude of the first template."""
    return signal.model is None and "r" in signal.fit


def _reference_values(signal: Signal) -> np.ndarray:
    """The true cosmology, but with r = 0 if it is fitted. A scan over r then needs only one set of sums."""
    values = signal.true_values.copy()
    if _fits_tabulated_r(signal):
        values[0] = 0
    return values


def _inverse_reference(variances: BinVariances) -> np.ndarray:
    """1/R in each bin, or 0 where there is no information."""
    signal = variances.signal
    reference = signal.rows(_reference_values(signal))[0] + variances.noise
    return np.where(variances.noise < NO_INFORMATION, 1 / reference, 0.0)


def _phi(cmb: np.ndarray, noise: np.ndarray, inverse_reference: np.ndarray) -> np.ndarray:
    """φ = R/(cmb + noise) in each bin, or 1 where there is no information."""
    with np.errstate(all="ignore"):
        return np.where(inverse_reference > 0, 1 / ((cmb + noise) * inverse_reference), 1.0)


def _sample_cosmologies(signal: Signal, noise: np.ndarray) -> np.ndarray:
    """The reference, and then a Latin hypercube of the fitted parameters, as [sample, parameter].

    Each parameter is spread evenly in arcsinh, from its lower bound or else about its reference value. The spacing is
    thus logarithmic, except for changes that are too small to alter C by much.
    """
    reference = _reference_values(signal)
    cmb, *slopes = signal.rows(reference)
    lower, upper = signal.bounds
    count = _SAMPLES[min(len(signal.fit), len(_SAMPLES)) - 1]
    reach = _REACH_OF_AMPLITUDES if signal.model is None else _REACH_OF_MODELS

    lowest_amplitudes = lower[len(reference) - len(signal.templates) :]
    least_variance = noise + np.minimum(lowest_amplitudes, 0) @ signal.templates
    if (least_variance < noise).any():  # negative amplitudes take C below the noise
        least_variance = np.clip(least_variance + cmb, _LEAST_VARIANCE * noise, noise)

    points = np.tile(reference, (count, 1))
    random = np.random.default_rng(0)
    for i in signal.fitted:
        with np.errstate(divide="ignore"):  # the changes that double some bin's least variance, and its reference
            small_change = np.min(least_variance / abs(slopes[i]))
            doubling_change = np.min((cmb + noise) / abs(slopes[i]))
        if not np.isfinite(doubling_change):
            small_change = doubling_change = 1.0
        origin = lower[i] if np.isfinite(lower[i]) else reference[i]
        farthest = reach * doubling_change
        ends = np.clip(reference[i] + np.array([-farthest, farthest]), lower[i], upper[i])
        first, last = np.arcsinh((ends - origin) / small_change)
        spread = np.linspace(first, last, count)
        if len(signal.fit) > 1:  # the edges, where another parameter rules C alone, need points too
            spread[1::_ON_EDGE] = first
        points[:, i] = origin + small_change * np.sinh(random.permutation(spread))
    return np.vstack([reference, points])


class RatioBasis(NamedTuple):
    """A basis for φ and φ² Ĉ/R as functions of the bin."""

    vectors: np.ndarray  # orthonormal, as [bin, vector]
    gram_weights: np.ndarray  # the same over R: the weights with which step II sums G
    valid_range: np.ndarray  # the cosmologies that it was made for, as [low or high, fitted parameter]


def ratio_basis(variances: BinVariances) -> RatioBasis:
    """Find the basis by a truncated SVD of φ and φ² Ĉ/R at many cosmologies."""
    signal = variances.signal
    inverse_reference = _inverse_reference(variances)
    cosmologies = _sample_cosmologies(signal, variances.noise)
    phi = np.array([_phi(signal.rows(values)[0], variances.noise, inverse_reference) for values in cosmologies])
    phi = phi[((phi > 0) & (phi < _LARGEST_RATIO)).all(axis=1)]
    phi /= phi.max(axis=1, keepdims=True)

    # Ĉ/R = 1 + r × tensor/R + leakage/R, where leakage is the power that systematics add to the truth alone.
    # Each part is sampled alone, so that the basis does not depend on the true r.
    parts = [np.ones_like(inverse_reference)]
    if _fits_tabulated_r(signal):
        parts.append(signal.templates[0] * inverse_reference)
    if signal.leakage is not None:
        parts.append(signal.leakage * inverse_reference)
    samples = np.vstack([phi, *(phi**2 * part for part in parts if part.any())])
    samples /= abs(samples).max(axis=1, keepdims=True)

    left, singular_values, vectors = np.linalg.svd(samples, full_matrices=False)
    coefficients = left * singular_values  # [sample, vector]
    squared_errors = np.cumsum(coefficients[:, ::-1] ** 2, axis=1)  # as the last vectors are dropped, one by one
    needed = np.count_nonzero(np.sqrt(squared_errors.max(axis=0)) > _SAMPLE_ERROR)
    basis = vectors[:needed].T
    sampled_range = np.array([cosmologies.min(axis=0), cosmologies.max(axis=0)])
    return RatioBasis(basis, basis * inverse_reference[:, None], sampled_range[:, signal.fitted])


def _symmetric(upper: np.ndarray) -> np.ndarray:
    """The symmetric matrix that has this upper triangle."""
    return np.triu(upper) + np.triu(upper, 1).T


class _OffDiagonalTerms(ABC):
    """The terms of S that hold K. A *packed* matrix is one triangle of a symmetric one, as a vector.

    Args:
        variances: What gives Ĉ and C.
        mean: The mean residual y, or the map.
        gram_sums: Σ_bins `gram_weights` × G, as [basis vector, packed matrix].
        basis: `RatioBasis.vectors`.
    """

    def __init__(self, variances: BinVariances, mean: Mean, gram_sums: np.ndarray, basis: np.ndarray) -> None:
        assert mean.vy is not None
        self.variances = variances
        self.gram_sums = gram_sums
        self.basis = basis
        self.vy = mean.vy  # Vᵗ y as [spectral parameter, bin]
        self.size = len(self.vy)
        self.inverse_reference = _inverse_reference(variances)
        true_variance = variances.signal.actual + np.minimum(variances.noise, NO_INFORMATION)
        self.true_ratio = np.where(self.inverse_reference > 0, true_variance * self.inverse_reference, 1.0)  # Ĉ/R
        self._diagonal = np.cumsum(np.arange(1, self.size + 1)) - 1  # its places in a packed matrix

    def __call__(self, points: np.ndarray, gradient: bool) -> np.ndarray:
        """A row for each cosmology: the terms and then, if `gradient`, their derivative in each parameter."""

        def at(point: np.ndarray) -> np.ndarray:
            rows = self.variances.signal.rows(point)
            phi = _phi(rows[0], self.variances.noise, self.inverse_reference)
            if not gradient:
                return np.array([self._value(phi)])
            value, slope_in_phi = self._value_and_slope(phi)
            slope_in_c = -slope_in_phi * phi * (phi * self.inverse_reference)  # ∂φ/∂C = -φ/C
            return np.append(value, rows[1:] @ slope_in_c)

        return self.variances.likelihood_scale * np.array(threads.run(at, list(points)))

    @abstractmethod
    def _value(self, phi: np.ndarray) -> float:
        """The terms divided by f."""

    @abstractmethod
    def _value_and_slope(self, phi: np.ndarray) -> tuple[float, np.ndarray]:
        """The terms divided by f, and their derivative in the φ of each bin."""

    def _coefficients(self, function: np.ndarray) -> np.ndarray:
        """Expand a function of the bins in the basis, and raise if the basis does not hold it."""
        coefficients = np.einsum("l,lb->b", function, self.basis)
        error = abs(np.einsum("lb,b->l", self.basis, coefficients) - function).max() / function.max()
        if not error < _TOLERANCE:
            raise NumericalError(
                f"With {self.size} spectral parameters the exact likelihood is prepared only for the range of the "
                f"parameters in cosmology.fit, and this point is outside it (basis error {error:.1g}). Add the "
                'parameter to the fit, give a B-mode model finite bounds, or use likelihood = "diagonal".'
            )
        return coefficients

    def _packed_for_trace(self, upper: np.ndarray) -> np.ndarray:
        """Pack a symmetric M so that its dot product with a packed X is tr[M X]. Only its upper triangle is read."""
        packed = 2 * lapack.dtrttp(upper)[0]
        packed[self._diagonal] /= 2
        return packed

    def _cholesky_of_k(self, k_less_one: np.ndarray) -> np.ndarray:
        """The upper Cholesky factor of K, from the packed K - 1, which is overwritten."""
        k_less_one[self._diagonal] += 1
        factor = lapack.dtpttr(self.size, k_less_one)[0]
        if not cholesky.factorise(factor):
            raise NumericalError('The matrix K lost its precision. Use likelihood = "diagonal", or add priors.')
        return factor

    def _solve(self, factor: np.ndarray, phi: np.ndarray) -> tuple[float, float, np.ndarray]:
        """ln det K, aᵗ K⁻¹ a and x = K⁻¹ a, from the Cholesky factor of K."""
        a = np.einsum("pl,l->p", self.vy, phi * self.inverse_reference)
        x = lapack.dpotrs(factor, a)[0]
        return 2 * np.log(factor.diagonal()).sum(), np.sum(a * x), x

    def _slope_through_a(self, x: np.ndarray) -> np.ndarray:
        """The derivative of -aᵗ K⁻¹ a in each bin's φ, at fixed K."""
        return -2 * self.inverse_reference * (x @ self.vy)


class AveragedTerms(_OffDiagonalTerms):
    """f (ln det K - aᵗ K⁻¹ a - tr[K⁻¹ Q]): the off-diagonal terms of Eq. 35."""

    def _parts(self, phi: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The terms divided by f; x = K⁻¹ a; the upper triangle of K⁻¹; K⁻¹ packed for a trace; and the packed Q."""
        for_k = self._coefficients(phi)
        for_q = self._coefficients(self.true_ratio * phi**2) - for_k
        k_less_one, q = np.array([for_k, for_q]) @ self.gram_sums
        factor = self._cholesky_of_k(k_less_one)
        log_det, quadratic, x = self._solve(factor, phi)
        cholesky.invert(factor)  # in place
        packed_inverse = self._packed_for_trace(factor)
        return log_det - quadratic - packed_inverse @ q, x, factor, packed_inverse, q

    def _value(self, phi: np.ndarray) -> float:
        return self._parts(phi)[0]

    def _value_and_slope(self, phi: np.ndarray) -> tuple[float, np.ndarray]:
        """The derivative in K is K⁻¹ + x xᵗ + K⁻¹ Q K⁻¹, and that in Q is -K⁻¹."""
        value, x, upper_inverse, packed_inverse, q = self._parts(phi)
        inverse = _symmetric(upper_inverse)
        slope_in_k = upper_inverse + np.outer(x, x)
        slope_in_k += inverse @ _symmetric(lapack.dtpttr(self.size, q)[0]) @ inverse
        slopes = np.array([self._packed_for_trace(slope_in_k), -packed_inverse]).T
        through_k, through_q = (self.basis @ (self.gram_sums @ slopes)).T  # tr[slope × G/R] in each bin
        return value, through_k + through_q * (2 * self.true_ratio * phi - 1) + self._slope_through_a(x)

    def of_means(self, means: list[Mean], points: np.ndarray) -> np.ndarray:
        """-f aᵗ K⁻¹ a, the one term that depends on y, as [point, mean]. The `means` are y at several values of β."""
        vy = np.array([mean.vy for mean in means])

        def quadratics(point: np.ndarray) -> np.ndarray:
            phi = _phi(self.variances.signal.rows(point)[0], self.variances.noise, self.inverse_reference)
            factor = self._cholesky_of_k(self._coefficients(phi) @ self.gram_sums)
            a = (vy @ (phi * self.inverse_reference)).T  # [spectral parameter, mean]
            return np.sum(a * lapack.dpotrs(factor, a)[0], axis=0)

        return -self.variances.likelihood_scale * np.array(threads.run(quadratics, list(points)))


class MapTerms(_OffDiagonalTerms):
    """ln det K - f aᵗ K⁻¹ a: the off-diagonal terms of one map (Eq. 34).

    ln det K has no factor f, because each spectral parameter takes a whole mode from a real map.
    """

    def _parts(self, phi: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The terms divided by f; x = K⁻¹ a; and the Cholesky factor of K."""
        factor = self._cholesky_of_k(self._coefficients(phi) @ self.gram_sums)
        log_det, quadratic, x = self._solve(factor, phi)
        return log_det / self.variances.likelihood_scale - quadratic, x, factor

    def _value(self, phi: np.ndarray) -> float:
        return self._parts(phi)[0]

    def _value_and_slope(self, phi: np.ndarray) -> tuple[float, np.ndarray]:
        """The derivative in K is K⁻¹/f + x xᵗ."""
        value, x, factor = self._parts(phi)
        cholesky.invert(factor)  # in place
        slope_in_k = factor / self.variances.likelihood_scale + np.outer(x, x)
        through_k = self.basis @ (self.gram_sums @ self._packed_for_trace(slope_in_k))
        return value, through_k + self._slope_through_a(x)
