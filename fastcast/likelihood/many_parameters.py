"""The Woodbury terms for thousands of spectral parameters.

Let R be a fixed reference spectrum. As the cosmology varies, φ_ℓ = R_ℓ/C_ℓ and R_ℓ Ĉ_ℓ/C_ℓ² stay within a space of a
few dozen dimensions. One sum of G_ℓ/R_ℓ for each basis vector then gives K and Q at any cosmology. Every use checks it.
"""

import numpy as np
from scipy.linalg import lapack

from fastcast_kernels import threads

from ..cut_sky.modes import NO_INFORMATION
from ..observation.signal import Signal
from ..residuals.spectra import Mean
from ..support import cholesky
from ..support.errors import NumericalError
from .powers import Powers

_CUT = 1e-8
TOLERANCE = 1e-7


def _reference(signal: Signal) -> np.ndarray:
    """The truth, but with r = 0 if it is fitted. A scan over r then needs only one set of sums."""
    values = signal.true_values.copy()
    if signal.model is None and "r" in signal.fit:
        values[0] = 0
    return values


def _reference_inverse(powers: Powers) -> np.ndarray:
    """1/R, where R is C at the reference; and 0 where there is no information."""
    total = powers.signal.rows(_reference(powers.signal))[0] + powers.noise
    return np.where(powers.noise < NO_INFORMATION, 1 / total, 0.0)


def _ratio(signal: np.ndarray, noise: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """φ = R/C."""
    with np.errstate(all="ignore"):
        return np.where(inverse > 0, 1 / ((signal + noise) * inverse), 1.0)


def _trial_values(signal: Signal, noise: np.ndarray) -> np.ndarray:
    """Points spread logarithmically from each fitted parameter's bound, or else about its true value."""
    truth = _reference(signal)
    rows = signal.rows(truth)
    lower, upper = signal.bounds
    count = (128, 1024, 2048)[min(len(signal.fit), 3) - 1]
    points = np.tile(truth, (count, 1))
    random = np.random.default_rng(0)
    floor = noise + np.minimum(lower[len(truth) - len(signal.templates) :], 0) @ signal.templates
    if (floor < noise).any():  # negative amplitudes take C below the noise
        floor = np.clip(floor + rows[0], 0.01 * noise, noise)
    for i in signal.fitted:
        with np.errstate(divide="ignore"):  # changes that matter lie from a small part of the noise to many totals
            least = np.min(floor / abs(rows[1 + i]))
            typical = np.min((rows[0] + noise) / abs(rows[1 + i]))
        if not np.isfinite(typical):
            least = typical = 1.0
        anchor = lower[i] if np.isfinite(lower[i]) else truth[i]
        far = (1e7 if signal.model is None else 30) * typical
        ends = np.clip(truth[i] + np.array([-far, far]), lower[i], upper[i])
        first, last = np.arcsinh((ends - anchor) / least)
        spread = np.linspace(first, last, count)
        if len(signal.fit) > 1:  # the edges, where another parameter rules C alone, need points too
            spread[1::5] = first
        points[:, i] = anchor + least * np.sinh(random.permutation(spread))
    return np.vstack([truth, points])


def basis_for(powers: Powers) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Orthonormal vectors as [bin, basis], and the same over R: the weights with which to sum G.

    Last comes the range for which they were made, as [low or high, fitted parameter].
    """
    signal, noise = powers.signal, powers.noise
    inverse = _reference_inverse(powers)
    trials = _trial_values(signal, noise)
    phi = np.array([_ratio(signal.rows(x)[0], noise, inverse) for x in trials])
    phi = phi[((phi > 0) & (phi < 1e100)).all(axis=1)]
    phi /= phi.max(axis=1, keepdims=True)
    parts = [np.ones_like(inverse)]  # Ĉ/R is a sum of these
    if signal.model is None and "r" in signal.fit:
        parts.append(signal.templates[0] * inverse)
    if signal.leakage is not None:
        parts.append(signal.leakage * inverse)
    samples = np.vstack([phi, *(phi**2 * part for part in parts if part.any())])
    samples /= abs(samples).max(axis=1, keepdims=True)
    left, sizes, vectors = np.linalg.svd(samples, full_matrices=False)
    left_out = np.cumsum((left * sizes)[:, ::-1] ** 2, axis=1)  # [sample, vectors dropped]
    basis = vectors[: np.count_nonzero(np.sqrt(left_out.max(axis=0)) > _CUT)].T
    return basis, basis * inverse[:, None], np.array([trials.min(axis=0), trials.max(axis=0)])[:, signal.fitted]


class WoodburyTerms:
    """f × (ln det K - tr[K⁻¹ Q] - aᵗ K⁻¹ a) of eqn:parLikeAv. Unless `averaged`, it is that of one map: see `Sums`."""

    def __init__(self, powers: Powers, mean: Mean, gram: np.ndarray, basis: np.ndarray, averaged: bool) -> None:
        self.powers, self.basis = powers, basis
        self.inverse = _reference_inverse(powers)
        self.true = np.where(
            self.inverse > 0, (powers.signal.actual + np.minimum(powers.noise, NO_INFORMATION)) * self.inverse, 1.0
        )  # Ĉ/R
        assert mean.vy is not None
        self.sums, self.vy = gram, mean.vy
        self.average = float(averaged)
        self.weight = 1.0 if averaged else 1 / powers.scale  # of ln det K
        self.n = len(self.vy)
        self.diagonal = np.cumsum(np.arange(1, self.n + 1)) - 1  # its places in a packed triangle

    def __call__(self, points: np.ndarray, gradient: bool) -> np.ndarray:
        """As `Sums` is called."""
        return self.powers.scale * np.array(
            threads.run(lambda x: self._at(self.powers.signal.rows(x), gradient), list(points))
        )

    def _coefficients(self, function: np.ndarray) -> np.ndarray:
        """A function of the bins in the basis, which must hold it."""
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

    def _factor(self, packed: np.ndarray) -> np.ndarray:
        """The Cholesky factor of K, from K - 1."""
        packed[self.diagonal] += 1
        factor = lapack.dtpttr(self.n, packed)[0]
        if not cholesky.factorise(factor):
            raise NumericalError('The matrix K lost its precision. Use likelihood = "diagonal", or add priors.')
        return factor

    def of_means(self, means: list[Mean], points: np.ndarray) -> np.ndarray:
        """The term in a alone, as [point, mean]."""
        vy = np.array([mean.vy for mean in means])

        def at(point: np.ndarray) -> np.ndarray:
            phi = _ratio(self.powers.signal.rows(point)[0], self.powers.noise, self.inverse)
            a = (vy @ (phi * self.inverse)).T
            return np.sum(a * lapack.dpotrs(self._factor(self._coefficients(phi) @ self.sums), a)[0], axis=0)

        return -self.powers.scale * np.array(threads.run(at, list(points)))

    def _at(self, rows: np.ndarray, gradient: bool) -> np.ndarray:
        """The terms, and any gradient, for C and its derivatives as `rows`. Here x = K⁻¹ a."""
        phi = _ratio(rows[0], self.powers.noise, self.inverse)
        first = self._coefficients(phi)
        u = phi * self.inverse
        second = self.average * (self._coefficients(self.true * phi**2) - first)
        k, q = np.array([first, second]) @ self.sums
        factor = self._factor(k)
        a = np.einsum("pl,l->p", self.vy, u)
        x = lapack.dpotrs(factor, a)[0]
        value = 2 * self.weight * np.log(factor.diagonal()).sum() - np.sum(a * x)
        if not (self.average or gradient):
            return np.array([value])
        cholesky.invert(inverse := factor)
        weights = self._trace_weights(inverse)
        value -= weights @ q
        if not gradient:
            return np.array([value])
        slope = self.weight * inverse + np.outer(x, x)  # in K; only upper triangles are read
        if self.average:
            full = np.triu(inverse) + np.triu(inverse, 1).T
            triangle = lapack.dtpttr(self.n, q)[0]
            slope += full @ (triangle + np.triu(triangle, 1).T) @ full
        both = np.array([self._trace_weights(slope), -self.average * weights]).T
        in_k, in_q = (self.basis @ (self.sums @ both)).T
        in_phi = in_k + in_q * (2 * self.true * phi - 1) - 2 * self.inverse * (x @ self.vy)
        return np.append(value, rows[1:] @ (-in_phi * phi * u))
