"""The off-diagonal terms of the likelihood, estimated from random probes. `subspaces` sets out T, Δ and the probes."""

from dataclasses import replace
from functools import partial

import numpy as np

from fastcast_kernels import threads

from ..residuals.spectra import Mean
from ..support.errors import NumericalError
from .binned import BinnedLikelihood
from .function import LikelihoodSlice, sum_of
from .interpolation import Interpolant
from .subspaces import Subspace, SubspaceSolver

# All these are chosen values. Tolerances are in S.
_TOLERANCE_OF_MEAN = 1e-4  # on the term in y
_TOLERANCE_OF_SHIFTED_MEANS = 3e-3  # they give only warnings and the priors' pull
_TOLERANCE_OF_MAPS = 1e-2
_PROBES_FOR_MAPS = 16
_OVERSTEP = 1e-6  # of the valid range, by which a point may lie outside it


class ProbedTerms:
    """The off-diagonal terms of the averaged likelihood (Eq. 35), as an `Evaluate` within the solver's range.

    Up to a constant, the whole likelihood is

        S/f = ln det(T + Δ) - tr[Δ (T + Δ)⁻¹] + yᵗ (T + Δ)⁻¹ y

    and these terms are that, less the same with V = 0. Call `probe` before evaluating them.
    """

    def __init__(self, solver: SubspaceSolver, means: list[Mean], seed: int) -> None:
        self.solver = solver
        self.signal = solver.variances.signal
        self.low, self.high = solver.valid_range.low, solver.valid_range.high
        self.probes: list[Subspace] = []
        self._scale = solver.variances.likelihood_scale
        self._seed = seed

        def solve(mean: Mean) -> tuple[Subspace, np.ndarray]:
            return solver.of_map(mean, _TOLERANCE_OF_MEAN if mean is means[0] else _TOLERANCE_OF_SHIFTED_MEANS)

        self._means = threads.run(solve, means)

    def probe(self, count: int) -> None:
        """Add probes until there are this many."""
        self.probes += self.solver.probes(self._seed, range(len(self.probes), count))

    def traces(self, point: np.ndarray) -> np.ndarray:
        """Each probe's estimate of the terms of S that do not hold y, for values of all the parameters."""
        change = self.solver.change(point)
        coefficients = self.solver.coefficients(change)
        estimates = np.array([probe.trace_terms(coefficients) for probe in self.probes])
        return self._scale * (estimates - self.solver.control_variates(self.probes, change))

    def of_means(self, points: np.ndarray) -> np.ndarray:
        """f yᵗ (T + Δ)⁻¹ y for each mean residual, as [point, mean]. Its diagonal part is not taken away."""
        forms = []
        for point in points:
            coefficients = self.solver.coefficients(self.solver.change(point))
            forms.append([subspace.quadratic_form(coefficients)[0] for subspace, _ in self._means])
        return self._scale * np.array(forms)

    def _value(self, point: np.ndarray) -> float:
        solver = self.solver
        subspace, squares = self._means[0]
        change = solver.change(point)
        form = subspace.quadratic_form(solver.coefficients(change))[0]
        x = change / solver.true_variance
        diagonal_traces = solver.counts @ (np.log1p(x) - x / (1 + x))
        diagonal_form = np.sum(squares / (solver.true_variance + change))
        return self.traces(point).mean() + self._scale * (form - (diagonal_traces + diagonal_form))

    def __call__(self, points: np.ndarray, gradient: bool) -> np.ndarray:
        """The gradient is by central differences. It is NaN for the parameters that are not fitted."""
        fitted = self.signal.fitted
        overstep = _OVERSTEP * (self.high - self.low)
        if ((points[:, fitted] < self.low - overstep) | (points[:, fitted] > self.high + overstep)).any():
            raise NumericalError(
                f"With so many spectral parameters the likelihood is prepared only from {self.low} to {self.high}."
            )
        values = np.array(threads.run(self._value, list(points)))
        if not gradient:
            return values[:, None]
        slopes = np.full(points.shape, np.nan)
        for i, step in zip(fitted, overstep / 10, strict=True):  # a step that is well within the overstep
            move = step * np.eye(points.shape[1])[i]
            slopes[:, i] = [(self._value(point + move) - self._value(point - move)) / (2 * step) for point in points]
        return np.column_stack([values, slopes])


class ProbedMapLikelihood:
    """A `MapLikelihood`: from one cleaned map d to its S (Eq. 34). The off-diagonal terms are

        ln det K + f dᵗ [(T + Δ)⁻¹ - C⁻¹] d

    The first is the same for every map, so it is probed once and interpolated. Its random error therefore tilts every
    map's S alike, which the caller must calibrate. The second takes one subspace for each map.

    Args:
        solver: It sets the range of the fitted parameters.
        guess: A cheap likelihood that varies on the same scales.
        seed: For the probes.
    """

    def __init__(self, solver: SubspaceSolver, guess: LikelihoodSlice, seed: int) -> None:
        self.solver = solver
        probes = solver.probes(seed, range(_PROBES_FOR_MAPS))

        def log_det_k(points: np.ndarray) -> np.ndarray:
            """ln det(T + Δ) - ln det C (Eq. C12), up to a constant."""
            changes = np.array([solver.change(values) for values in solver.variances.signal.with_fitted(points)])
            whole = [
                np.mean([probe.log_determinant(coefficients) for probe in probes])
                for coefficients in map(solver.coefficients, changes)
            ]
            return whole - np.log1p(changes / solver.true_variance) @ solver.counts

        low, high = solver.valid_range.low, solver.valid_range.high
        self._log_det_k = Interpolant.through(log_det_k, guess, low, high, _TOLERANCE_OF_MAPS)

    def _terms_in_map(self, subspace: Subspace, squares: np.ndarray, points: np.ndarray, gradient: bool) -> np.ndarray:
        """The second term as an `Evaluate`, given the map's subspace and the sum of its squares in each bin."""
        solver = self.solver
        out = np.empty((len(points), 1 + points.shape[1]))
        for row, point in zip(out, points, strict=True):
            change = solver.change(point)
            slopes = solver.variances.signal.rows(point)[1:, solver.used]  # of C, as [parameter, bin]
            form, form_slopes = subspace.quadratic_form(solver.coefficients(change))
            inverse_variance = 1 / (solver.true_variance + change)
            row[0] = form - squares @ inverse_variance
            row[1:] = solver.slopes_of_coefficients(slopes) @ form_slopes + slopes @ (squares * inverse_variance**2)
        return solver.variances.likelihood_scale * (out if gradient else out[:, :1])

    def __call__(self, data: Mean) -> LikelihoodSlice:
        binned = BinnedLikelihood(self.solver.variances, Mean(data.bias))
        subspace, squares = self.solver.of_map(data, _TOLERANCE_OF_MAPS)
        rest = binned.slice_of(sum_of(binned, partial(self._terms_in_map, subspace, squares)))
        valid_range = self.solver.valid_range
        return self._log_det_k.added_to(replace(rest, lower=valid_range.low, upper=valid_range.high))
