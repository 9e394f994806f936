"""The off-diagonal terms for any number of spectral parameters, from products with V Vᵗ alone.

Let T = Ĉ + V Vᵗ be the true covariance of the modes, and D = C - Ĉ the trial's diagonal change. Up to a constant,

    S/f = tr[D (∫₀¹ (T + tD)⁻¹ dt - (T + D)⁻¹)] + (y + z)ᵗ (T + D)⁻¹ (y + z) - zᵗ (T + D)⁻¹ z

The trace is the mean over seeded *probes* of random signs, which is exact where V Vᵗ is diagonal. For each probe,
and for y + z and z, a few dozen vectors span (T + D)⁻¹ b for every D within a box of the fitted parameters. In that
span each term is a sum over eigenvalues. It is Lanczos quadrature, preconditioned and for several parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastcast_kernels import threads

from ..residuals.patch_operator import PatchOperator
from ..support import progress
from ..support.errors import NumericalError
from .powers import NO_INFORMATION, Powers

_PROBE_TOLERANCE = 1e-4  # of bᵗ (T + D)⁻¹ b. It moves a fit by under 0.1% of σ.
_RESIDUAL_TOLERANCE = 1e-4  # in S
_MOST_VECTORS = 400


@dataclass(frozen=True, eq=False)
class _Reduced:
    """One b in its own span Q, for which Q T Qᵗ = 1."""

    changes: np.ndarray  # Q diag(shape) Qᵗ for each shape of D
    right: np.ndarray  # Q b
    left: np.ndarray  # Q (shape × b/R²) for each shape

    def inverse_form(self, amounts: np.ndarray) -> float:
        """bᵗ (T + D)⁻¹ b."""
        return self.right @ np.linalg.solve(
            np.eye(self.right.size) + np.tensordot(amounts, self.changes, 1), self.right
        )

    def trace(self, amounts: np.ndarray) -> float:
        """This probe's estimate of the trace."""
        x, axes = np.linalg.eigh(np.tensordot(amounts, self.changes, 1))
        with np.errstate(all="ignore"):
            ratio = np.where(abs(x) < 1e-4, x / 2 - 2 * x**2 / 3, np.log1p(x) / x - 1 / (1 + x))
        return float((amounts @ self.left @ axes) * ratio @ (self.right @ axes))


def _trial_points(powers: Powers, low: np.ndarray, high: np.ndarray, knee: np.ndarray) -> np.ndarray:
    """Values of all the parameters, spread over the box with its faces, and logarithmically beyond the knee."""
    count = 16 if low.size == 1 else 48 * min(low.size - 1, 2)
    random = np.random.default_rng(0)
    spread = np.clip(np.linspace(-0.15, 1.15, count), 0, 1) if low.size > 1 else np.linspace(0, 1, count)
    x = np.transpose([random.permutation(spread) for _ in low])
    points = np.tile(powers.signal.true_values, (count, 1))
    points[:, powers.signal.fitted] = low + knee * np.expm1(x * np.log1p((high - low) / knee))
    return points


class ProbedTerms:
    """What `WoodburyTerms` gives, up to a constant, within a box from `low` to `high`. `stat` is for each column."""

    def __init__(
        self, powers: Powers, operator: PatchOperator, stat: np.ndarray, box: tuple[np.ndarray, ...], seed: int
    ) -> None:
        self.powers, self.operator, self.seed = powers, operator, seed
        self.low, self.high, knee = box
        signal = powers.signal
        self._used = powers.noise < NO_INFORMATION
        self._counts = operator.counts[self._used]
        self._modes = np.repeat(self._used, operator.counts)
        self._true = (signal.actual + powers.noise)[self._used]
        self._stat = stat[self._used]
        trials = np.array([self._change(point) for point in _trial_points(powers, self.low, self.high, knee)])
        self._trials = trials[(trials + self._true > 0).all(axis=1)]
        slopes = abs(signal.true_rows[1:][signal.fitted][:, self._used])
        self._size = (
            knee @ slopes + abs(self._change(signal.true_values)) + 1e-6 * abs(trials).max(axis=0) + 1e-100
        )  # R²
        _, sizes, shapes = np.linalg.svd(trials / self._size, full_matrices=False)
        self._shapes = shapes[sizes > 1e-10 * sizes[0]]
        y, z = operator.y[self._modes], operator.z[self._modes]
        self._bias = np.add.reduceat(y * (y + 2 * z), np.cumsum(self._counts) - self._counts)
        self._residuals = threads.run(
            lambda b: self._reduced(b, lambda form: _RESIDUAL_TOLERANCE + 1e-11 * form), [y + z, z]
        )
        self.probes: list[_Reduced] = []

    def _change(self, point: np.ndarray) -> np.ndarray:
        """D in each column that is used."""
        return (self.powers.signal.rows(point)[0] - self.powers.signal.actual)[self._used]

    def _each_mode(self, columns: np.ndarray) -> np.ndarray:
        return np.repeat(columns, self._counts, axis=-1)

    def _times_true(self, x: np.ndarray) -> np.ndarray:
        """T x."""
        whole = np.zeros(self._modes.size)
        whole[self._modes] = x
        return self._each_mode(self._true) * x + self.operator(whole)[self._modes]

    def _reduced(self, b: np.ndarray, allowed: Callable[[float], float]) -> _Reduced:
        """Add preconditioned residuals to the span, until at each trial point they are as small as `allowed`."""
        span, images = np.empty((2, _MOST_VECTORS, b.size))  # Q and T Q. Pages that stay unwritten take no memory.
        shapes = self._each_mode(self._shapes * self._size)
        changes, right = np.zeros((len(shapes), _MOST_VECTORS, _MOST_VECTORS)), np.empty(_MOST_VECTORS)
        m = 0
        for trial in self._trials:
            change, diagonal = self._each_mode(trial), self._each_mode(trial + self._true + self._stat)
            while True:
                matrix = np.eye(m) + np.tensordot(self._shapes @ (trial / self._size), changes[:, :m, :m], 1)
                x = np.linalg.solve(matrix, right[:m])
                residual = b - x @ images[:m] - change * (x @ span[:m])
                new = residual / diagonal
                if residual @ new <= allowed(float(right[:m] @ x)):
                    break
                if m == _MOST_VECTORS:
                    raise NumericalError('The off-diagonal terms did not converge. Use likelihood = "diagonal".')
                for _ in range(2):
                    new -= (images[:m] @ new) @ span[:m]
                image = self._times_true(new)
                norm = np.sqrt(new @ image)
                span[m], images[m] = new / norm, image / norm
                changes[:, m, : m + 1] = changes[:, : m + 1, m] = (shapes * span[m]) @ span[: m + 1].T
                right[m] = span[m] @ b
                m += 1
        left = (self._each_mode(self._shapes) * b) @ span[:m].T
        return _Reduced(changes[:, :m, :m].copy(), right[:m].copy(), left)

    def probe(self, count: int) -> None:
        """Add probes until there are this many. Each has its own random stream."""

        def one(index: int) -> _Reduced:
            signs = np.random.default_rng([self.seed, index]).choice([-1.0, 1.0], self._counts.sum())
            return self._reduced(np.sqrt(self._each_mode(self._size)) * signs, lambda form: _PROBE_TOLERANCE * form)

        indices = range(len(self.probes), count)
        with progress.track("Probing the likelihood", len(indices)) as advance:
            for batch in threads.spans(len(indices), 2 * threads.count()):
                self.probes += threads.run(one, indices[batch])
                advance(batch.stop - batch.start)

    def _amounts(self, change: np.ndarray) -> np.ndarray:
        """Of each shape in D, which they must hold."""
        amounts = self._shapes @ (scaled := change / self._size)
        if abs(amounts @ self._shapes - scaled).max() > 1e-6 * max(abs(scaled).max(), 1):
            raise NumericalError(
                "With so many spectral parameters the likelihood is prepared only along the parameters in "
                'cosmology.fit. Add the parameter to the fit, or use likelihood = "diagonal".'
            )
        return amounts

    def traces(self, point: np.ndarray) -> np.ndarray:
        """Each probe's estimate of the part of S that is random, for values of all the parameters."""
        amounts = self._amounts(self._change(point))
        return self.powers.scale * np.array([each.trace(amounts) for each in self.probes])

    def _value(self, point: np.ndarray) -> float:
        change = self._change(point)
        with_z, z_alone = (each.inverse_form(self._amounts(change)) for each in self._residuals)
        x = change / self._true
        diagonal = self._counts @ (np.log1p(x) - x / (1 + x)) + np.sum(self._bias / (self._true + change))
        return self.traces(point).mean() + self.powers.scale * (with_z - z_alone - diagonal)

    def __call__(self, points: np.ndarray, gradient: bool) -> np.ndarray:
        """As `Sums` is called. The gradient is from differences, along the fitted parameters alone."""
        fitted = self.powers.signal.fitted
        slack = 1e-6 * (self.high - self.low)
        if ((points[:, fitted] < self.low - slack) | (points[:, fitted] > self.high + slack)).any():
            raise NumericalError(
                f"With so many spectral parameters the likelihood is prepared only from {self.low} to {self.high}."
            )
        out = np.full((len(points), 1 + gradient * points.shape[1]), np.nan)
        out[:, 0] = threads.run(self._value, list(points))
        for i, step in zip(fitted, slack / 10, strict=True) if gradient else ():
            move = step * np.eye(points.shape[1])[i]
            out[:, 1 + i] = [(self._value(point + move) - self._value(point - move)) / (2 * step) for point in points]
        return out
