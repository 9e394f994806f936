"""Solve with the covariance of the modes, for any number of spectral parameters, from products with V Vᵗ alone.

The modes have the true covariance T = Ĉ + V Vᵗ, where V Vᵗ is the paper's Y Σ Yᵗ. Ĉ is that of CMB and noise alone: it
is diagonal, with one value in each *bin* (a multipole, or one dense mode). A trial cosmology adds a diagonal *change*
Δ = C - Ĉ. The likelihood needs two things at many Δ: a quadratic form bᵗ (T + Δ)⁻¹ b, and some traces.

**Quadratic forms** come from a reduced-basis method. Over the range of the fitted parameters, Δ is a sum of a few fixed
*shapes* with varying coefficients. For one vector b, a few dozen vectors then span (T + Δ)⁻¹ b at every Δ. Let them be
the rows of Z, with Z T Zᵗ = 1. Galerkin projection replaces (T + Δ)⁻¹ by Zᵗ (1 + Z Δ Zᵗ)⁻¹ Z, whose middle is small.

**Traces** come from Hutchinson's estimator. A *probe* is b = √ρ s, where s is a random sign for each mode and ρ is the
typical size of Δ there. For any function g,

    tr[Δ g(T⁻¹ Δ) T⁻¹] = ⟨(Δ b/ρ)ᵗ g(T⁻¹ Δ) T⁻¹ b⟩ ≈ ⟨(Z Δ b/ρ)ᵗ g(Z Δ Zᵗ) Z b⟩

which is a sum over the eigenvalues of Z Δ Zᵗ, as in Lanczos quadrature. It has no scatter if V Vᵗ is diagonal.

Among the lowest modes of a cut sky, its *dense modes*, T is formed explicitly. That block is their preconditioner. It
also gives a control variate for the probes, from the *key modes*: those in which Δ is largest against T.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fastcast_kernels import threads

from ..cut_sky.modes import NO_INFORMATION
from ..observation.signal import Signal
from ..residuals.spectra import Mean, Residuals
from ..support import progress
from ..support.errors import NumericalError
from .binned import BinVariances
from .function import LikelihoodSlice
from .peak import find_peak

# Relative tolerances on a probe's bᵗ (T + Δ)⁻¹ b, chosen to move a fit by about 0.1% of σ. The error of a trace is of
# second order in the solver's residual if Δ has one shape, and of first order if it has several.
_TOLERANCE_WITH_ONE_SHAPE = 1e-4
_TOLERANCE_WITH_SEVERAL_SHAPES = 1e-6

# These too are chosen values.
_RISE_THAT_LOOSENS = 20.0  # where S has risen by ΔS, tolerances are multiplied by (1 + ΔS/this)²
_MOST_LOOSENING = 300.0
_ROUNDING = 1e-11  # relative error that a map's quadratic form is allowed on top of its tolerance
_KEY_MODES = 160
_MOST_VECTORS = 400  # in one subspace
_POINTS_ON_A_LINE = 16  # training points for one fitted parameter
_POINTS_IN_A_PLANE = 48  # and for two; more parameters have twice as many
_OVERHANG = 0.15  # of the range, by which those points overshoot it before they are clipped to its faces
_NEGLIGIBLE_SHAPE = 1e-10  # singular value, over the largest
_SHAPE_TOLERANCE = 1e-6  # on Δ/ρ, as the shapes give it
_LEAST_TYPICAL_CHANGE = 1e-6  # ρ, over the largest Δ in its bin
_SERIES_BELOW = 1e-4


def _trace_function(x: np.ndarray) -> np.ndarray:
    """g(x) = ln(1 + x)/x - 1/(1 + x), for which the trace is ln det(1 + T⁻¹ Δ) - tr[Δ (T + Δ)⁻¹].

    Its two terms cancel near 0, where the Taylor series is used.
    """
    with np.errstate(all="ignore"):
        return np.where(abs(x) < _SERIES_BELOW, x / 2 - 2 * x**2 / 3, np.log1p(x) / x - 1 / (1 + x))


@dataclass(frozen=True, eq=False)
class Subspace:
    """One vector b, projected on its own basis Z. Each method takes Δ as the coefficients of its shapes."""

    shapes: np.ndarray  # Z diag(shape) Zᵗ, as [shape, vector, vector]
    b: np.ndarray  # Z b
    shapes_times_b: np.ndarray  # Z (shape × b/ρ), as [shape, vector]
    key_signs: np.ndarray | None = None  # s in the key modes, if b is a probe

    def quadratic_form(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """bᵗ (T + Δ)⁻¹ b, and its derivative in each coefficient."""
        covariance = np.eye(self.b.size) + np.tensordot(coefficients, self.shapes, 1)
        solution = np.linalg.solve(covariance, self.b)
        return self.b @ solution, -self.shapes @ solution @ solution

    def _quadrature(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights, with which this probe's estimate of a trace is Σ weight × g(node)."""
        nodes, eigenvectors = np.linalg.eigh(np.tensordot(coefficients, self.shapes, 1))
        left = coefficients @ self.shapes_times_b @ eigenvectors
        right = self.b @ eigenvectors
        return nodes, left * right

    def log_determinant(self, coefficients: np.ndarray) -> float:
        """This probe's estimate of ln det(T + Δ) - ln det T, for which g(x) = ln(1 + x)/x."""
        with np.errstate(all="ignore"):
            nodes, weights = self._quadrature(coefficients)
            return float(weights @ (_trace_function(nodes) + 1 / (1 + nodes)))

    def trace_terms(self, coefficients: np.ndarray) -> float:
        """This probe's estimate of ln det(T + Δ) - ln det T - tr[Δ (T + Δ)⁻¹]."""
        with np.errstate(all="ignore"):
            nodes, weights = self._quadrature(coefficients)
            return float(weights @ _trace_function(nodes))


@dataclass(frozen=True, eq=False)
class ParameterRange:
    """A range of each fitted parameter. It is sampled evenly up to `low + knee`, and logarithmically beyond."""

    low: np.ndarray
    high: np.ndarray
    knee: np.ndarray

    def training_points(self, signal: Signal) -> np.ndarray:
        """A Latin hypercube over the range, with points on its faces, as [point, parameter] for all the parameters."""
        dimensions = self.low.size
        if dimensions == 1:
            spread = np.linspace(0, 1, _POINTS_ON_A_LINE)
        else:
            count = _POINTS_IN_A_PLANE if dimensions == 2 else 2 * _POINTS_IN_A_PLANE
            spread = np.clip(np.linspace(-_OVERHANG, 1 + _OVERHANG, count), 0, 1)
        random = np.random.default_rng(0)
        unit_cube = np.transpose([random.permutation(spread) for _ in range(dimensions)])
        log_width = np.log1p((self.high - self.low) / self.knee)
        return signal.with_fitted(self.low + self.knee * np.expm1(unit_cube * log_width))


class SubspaceSolver:
    """Builds the `Subspace` of any vector, good for every Δ within a range of the fitted parameters.

    Args:
        variances: What gives Ĉ and C.
        residuals: Its `operator` multiplies by V Vᵗ.
        valid_range: That range.
        guess: A cheap likelihood that is much like the one wanted. Less accuracy is asked for where it is low.

    Attributes:
        used: For each bin, whether it carries information and the operator covers it. Other arrays hold only those.
        counts: The modes in each bin.
        true_variance: Ĉ in each bin.
    """

    def __init__(
        self, variances: BinVariances, residuals: Residuals, valid_range: ParameterRange, guess: LikelihoodSlice
    ) -> None:
        assert residuals.operator is not None
        self.variances = variances
        self.valid_range = valid_range
        self._operator = residuals.operator
        signal = variances.signal
        covered = self._operator.sizes.size  # the operator's bins come first
        self.used = (variances.noise < NO_INFORMATION) & (np.arange(variances.noise.size) < covered)
        self.counts = self._operator.sizes[self.used[:covered]]
        self.true_variance = (signal.actual + variances.noise)[self.used]
        self._used_modes = np.repeat(self.used[:covered], self._operator.sizes)
        self._stat = residuals.stat[self.used]

        # The Δ on which each subspace is trained, as [point, bin], with the likeliest first.
        points = valid_range.training_points(signal)
        changes = np.array([self.change(point) for point in points])
        rise = guess.evaluate(points[:, signal.fitted])[:, 0] - find_peak(guess).value
        kept = [i for i in np.argsort(rise) if (changes[i] + self.true_variance > 0).all()]
        self._training_changes = changes[kept]
        self._loosening = np.minimum((1 + rise[kept] / _RISE_THAT_LOOSENS) ** 2, _MOST_LOOSENING)

        # ρ, which must not be 0; and the shapes over ρ, which are the orthonormal principal components of Δ/ρ.
        slopes = abs(signal.true_rows[1:][signal.fitted][:, self.used])  # |∂C| as [fitted parameter, bin]
        typical_change = valid_range.knee @ slopes + abs(self.change(signal.true_values))
        self._rho = typical_change + _LEAST_TYPICAL_CHANGE * abs(changes).max(axis=0) + 1e-100
        _, singular_values, components = np.linalg.svd(changes / self._rho, full_matrices=False)
        self._unit_shapes = components[singular_values > _NEGLIGIBLE_SHAPE * singular_values[0]]

        # Among the dense modes: T, the inverse of each T + Δ, and a root L Lᵗ of the key modes' block of T⁻¹.
        dense_block = self._operator.among_dense_modes()
        dense = slice(len(dense_block))
        dense_block = dense_block + np.diag(self.true_variance[dense])
        self._dense_inverses = threads.run(
            lambda change: np.linalg.inv(dense_block + np.diag(change[dense])), list(self._training_changes)
        )
        self._key_modes = np.argsort(-self._rho[dense] / dense_block.diagonal())[:_KEY_MODES]
        self._key_root = np.linalg.cholesky(np.linalg.inv(dense_block)[np.ix_(self._key_modes, self._key_modes)])

    def change(self, point: np.ndarray) -> np.ndarray:
        """Δ in each bin, for values of all the cosmological parameters."""
        signal = self.variances.signal
        return (signal.rows(point)[0] - signal.actual)[self.used]

    def coefficients(self, change: np.ndarray) -> np.ndarray:
        """Expand Δ in the shapes, and raise if they do not hold it."""
        scaled = change / self._rho
        coefficients = self._unit_shapes @ scaled
        error = abs(coefficients @ self._unit_shapes - scaled).max()
        if error > _SHAPE_TOLERANCE * max(abs(scaled).max(), 1):
            raise NumericalError(
                "With so many spectral parameters the likelihood is prepared only along the parameters in "
                'cosmology.fit. Add the parameter to the fit, or use likelihood = "diagonal".'
            )
        return coefficients

    def slopes_of_coefficients(self, slopes: np.ndarray) -> np.ndarray:
        """The coefficients' derivatives as [parameter, shape], from those of Δ as [parameter, bin]."""
        return (slopes / self._rho) @ self._unit_shapes.T

    def _in_modes(self, in_bins: np.ndarray) -> np.ndarray:
        """Repeat each bin's value for each of its modes, along the last axis."""
        return np.repeat(in_bins, self.counts, axis=-1)

    def _times_true_covariance(self, x: np.ndarray) -> np.ndarray:
        """T x."""
        in_every_mode = np.zeros(self._used_modes.size)
        in_every_mode[self._used_modes] = x
        return self._in_modes(self.true_variance) * x + self._operator(in_every_mode)[self._used_modes]

    def _subspace(self, b: np.ndarray, allowed_error: Callable[[float], float]) -> Subspace:
        """Build Z greedily: solve (T + Δ) x = b at each training point, adding preconditioned residuals as needed.

        Args:
            b: A value for each mode.
            allowed_error: From the value of bᵗ (T + Δ)⁻¹ b to the error that it may have.
        """
        basis, t_basis = np.empty((2, _MOST_VECTORS, b.size))  # Z and Z T. Pages that stay unwritten take no memory.
        shapes = self._in_modes(self._unit_shapes * self._rho)
        projected_shapes = np.zeros((len(shapes), _MOST_VECTORS, _MOST_VECTORS))
        projected_b = np.empty(_MOST_VECTORS)
        n = 0  # vectors so far
        training = zip(self._training_changes, self._loosening, self._dense_inverses, strict=True)
        for change_in_bins, loosening, dense_inverse in training:
            coefficients = self._unit_shapes @ (change_in_bins / self._rho)
            change = self._in_modes(change_in_bins)
            diagonal = self._in_modes(change_in_bins + self.true_variance + self._stat)  # roughly that of T + Δ
            dense = slice(len(dense_inverse))
            while True:
                covariance = np.eye(n) + np.tensordot(coefficients, projected_shapes[:, :n, :n], 1)
                solution = np.linalg.solve(covariance, projected_b[:n])
                residual = b - solution @ t_basis[:n] - change * (solution @ basis[:n])
                direction = residual / diagonal
                direction[dense] = dense_inverse @ residual[dense]
                # The quadratic form falls short by residualᵗ (T + Δ)⁻¹ residual, which the preconditioner estimates.
                if residual @ direction <= loosening * allowed_error(float(projected_b[:n] @ solution)):
                    break
                if n == _MOST_VECTORS:
                    raise NumericalError('The off-diagonal terms did not converge. Use likelihood = "diagonal".')
                for _ in range(2):  # Gram-Schmidt in the metric T. The second pass removes the first's rounding.
                    direction -= (t_basis[:n] @ direction) @ basis[:n]
                t_direction = self._times_true_covariance(direction)
                norm = np.sqrt(direction @ t_direction)
                basis[n] = direction / norm
                t_basis[n] = t_direction / norm
                new_row = (shapes * basis[n]) @ basis[: n + 1].T
                projected_shapes[:, n, : n + 1] = projected_shapes[:, : n + 1, n] = new_row
                projected_b[n] = basis[n] @ b
                n += 1
        shapes_times_b = (self._in_modes(self._unit_shapes) * b) @ basis[:n].T
        return Subspace(projected_shapes[:, :n, :n].copy(), projected_b[:n].copy(), shapes_times_b)

    def of_map(self, mean: Mean, tolerance: float) -> tuple[Subspace, np.ndarray]:
        """The subspace of a mean residual or a cleaned map, good to a `tolerance` in S, and its Σ y² in each bin."""
        assert mean.modes is not None
        values = mean.modes[self._used_modes]
        first_modes = np.cumsum(self.counts) - self.counts
        squares = np.add.reduceat(values**2, first_modes)
        return self._subspace(values, lambda form: tolerance + _ROUNDING * form), squares

    def probes(self, seed: int, indices: range) -> list[Subspace]:
        """The subspaces of the probes with these numbers. Each has its own random stream, whatever the threads."""
        tolerance = _TOLERANCE_WITH_ONE_SHAPE if len(self._unit_shapes) == 1 else _TOLERANCE_WITH_SEVERAL_SHAPES

        def probe(index: int) -> Subspace:
            signs = np.random.default_rng([seed, index]).choice([-1.0, 1.0], self.counts.sum())
            b = np.sqrt(self._in_modes(self._rho)) * signs
            subspace = self._subspace(b, lambda form: tolerance * form)
            return replace(subspace, key_signs=signs[self._key_modes])

        found = []
        with progress.track("Probing the likelihood", len(indices)) as advance:
            for batch in threads.spans(len(indices), 2 * threads.count()):
                found += threads.run(probe, indices[batch])
                advance(batch.stop - batch.start)
        return found

    def control_variates(self, probes: list[Subspace], change: np.ndarray) -> np.ndarray:
        """The error that each probe's `trace_terms` would have, if Δ were 0 outside the key modes.

        Its mean is 0, and it follows the probe's real error, so subtracting it lowers the scatter. With L Lᵗ the key
        modes' block of T⁻¹, let Lᵗ Δ L have eigenvalues x and eigenvectors e. The exact trace is then Σ x g(x), and a
        probe's estimate of it is Σ [(Δ b/ρ)ᵗ L e] [bᵗ L e] g(x).
        """
        key_change = change[self._key_modes]
        root_rho = np.sqrt(self._rho[self._key_modes])
        eigenvalues, eigenvectors = np.linalg.eigh((self._key_root.T * key_change) @ self._key_root)
        directions = self._key_root @ eigenvectors  # L e, as [key mode, eigenvalue]
        signs = np.array([probe.key_signs for probe in probes])  # [probe, key mode]
        left = (signs * key_change / root_rho) @ directions
        right = (signs * root_rho) @ directions
        return (left * right - eigenvalues) @ _trace_function(eigenvalues)
