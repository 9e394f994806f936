"""Solve with the covariance of the modes, for any number of spectral parameters, from products with V Vᵗ alone.

Let T = Ĉ + V Vᵗ be the true covariance of the modes, and D = C - Ĉ the trial's diagonal change. For one vector b,
a few dozen vectors span (T + D)⁻¹ b for every D within a box of the fitted parameters. In that span, each term of
the likelihood is a sum over eigenvalues. It is Lanczos quadrature, preconditioned and for several parameters.

A trace is the mean over seeded *probes* b of random signs, which is exact where V Vᵗ is diagonal. Among any
dense modes V Vᵗ is formed. It preconditions them, and gives the probes' error among the *key modes* that tell most.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fastcast_kernels import threads

from ..cut_sky.modes import NO_INFORMATION
from ..residuals.spectra import Mean, Residuals
from ..support import progress
from ..support.errors import NumericalError
from .peak import find_peak
from .powers import Powers
from .target import Target

# Of bᵗ (T + D)⁻¹ b. These move a fit by about 0.1% of σ. A trace's error is of second order in the span's residual if D
# has one shape, and of first order if it has several.
_PROBE_TOLERANCE, _WITH_SEVERAL_SHAPES = 1e-4, 1e-6
_NEAR, _MOST_SLACK = 20.0, 300.0  # a rise in S beyond which the tolerances loosen, and the most that they do
_KEY_MODES = 160  # of the dense modes, those that tell most, among which the probes' error is found exactly
_MOST_VECTORS = 400


def _excess(x: np.ndarray) -> np.ndarray:
    """ln(1 + x)/x - 1/(1 + x)."""
    with np.errstate(all="ignore"):
        return np.where(abs(x) < 1e-4, x / 2 - 2 * x**2 / 3, np.log1p(x) / x - 1 / (1 + x))


@dataclass(frozen=True, eq=False)
class Span:
    """One b in its own span Q, for which Q T Qᵗ = 1. D is a sum of a few *shapes*, in given amounts."""

    changes: np.ndarray  # Q diag(shape) Qᵗ for each shape of D
    right: np.ndarray  # Q b
    left: np.ndarray  # Q (shape × b/R²) for each shape
    key_signs: np.ndarray | None = None  # a probe's, in the key modes

    def inverse_form(self, amounts: np.ndarray) -> tuple[float, np.ndarray]:
        """bᵗ (T + D)⁻¹ b, and its derivative in each amount."""
        solved = np.linalg.solve(np.eye(self.right.size) + np.tensordot(amounts, self.changes, 1), self.right)
        return self.right @ solved, -self.changes @ solved @ solved

    def traces(self, amounts: np.ndarray) -> tuple[float, float]:
        """A probe's estimates of ln det(T + D) - ln det T, and of that less tr[D (T + D)⁻¹]."""
        x, axes = np.linalg.eigh(np.tensordot(amounts, self.changes, 1))
        with np.errstate(all="ignore"):
            excess = _excess(x)
            weights = (amounts @ self.left @ axes) * (self.right @ axes)
            return float(weights @ (excess + 1 / (1 + x))), float(weights @ excess)


@dataclass(frozen=True, eq=False)
class Box:
    """A range of the fitted parameters. Beyond its knee, a parameter is sampled logarithmically."""

    low: np.ndarray
    high: np.ndarray
    knee: np.ndarray
    guess: Target  # a likelihood that is much like the one wanted


def _trial_points(powers: Powers, box: Box) -> np.ndarray:
    """Values of all the parameters, spread over the box with its faces, and logarithmically beyond the knee."""
    low, high, knee = box.low, box.high, box.knee
    count = 16 if low.size == 1 else 48 * min(low.size - 1, 2)
    random = np.random.default_rng(0)
    spread = np.clip(np.linspace(-0.15, 1.15, count), 0, 1) if low.size > 1 else np.linspace(0, 1, count)
    x = np.transpose([random.permutation(spread) for _ in low])
    return powers.signal.with_fitted(low + knee * np.expm1(x * np.log1p((high - low) / knee)))


class Spans:
    """Makes the span of any vector, for every D within a box."""

    def __init__(self, powers: Powers, residuals: Residuals, box: Box) -> None:
        assert residuals.operator is not None
        self.powers, self.operator, self.box = powers, residuals.operator, box
        signal = powers.signal
        held = self.operator.counts.size  # the bins that it holds come first
        self.used = (powers.noise < NO_INFORMATION) & (np.arange(powers.noise.size) < held)
        self.counts = self.operator.counts[self.used[:held]]
        self.true = (signal.actual + powers.noise)[self.used]
        self._modes = np.repeat(self.used[:held], self.operator.counts)
        self._stat = residuals.stat[self.used]
        points = _trial_points(powers, box)
        trials = np.array([self.change(point) for point in points])
        rise = box.guess.evaluate(points[:, signal.fitted])[:, 0] - find_peak(box.guess)[1]
        kept = [i for i in np.argsort(rise) if (trials[i] + self.true > 0).all()]
        self._trials, self._slack = trials[kept], np.minimum((1 + rise[kept] / _NEAR) ** 2, _MOST_SLACK)
        slopes = abs(signal.true_rows[1:][signal.fitted][:, self.used])
        typical_change = box.knee @ slopes + abs(self.change(signal.true_values))
        self._size = typical_change + 1e-6 * abs(trials).max(axis=0) + 1e-100  # R²
        _, sizes, shapes = np.linalg.svd(trials / self._size, full_matrices=False)
        self._shapes = shapes[sizes > 1e-10 * sizes[0]]
        block = self.operator.among_dense_modes()
        block = block + np.diag(self.true[: len(block)])
        self._inverses = threads.run(lambda x: np.linalg.inv(block + np.diag(x[: len(block)])), list(self._trials))
        self._key_modes = np.argsort(-self._size[: len(block)] / block.diagonal())[:_KEY_MODES]
        self._key_root = np.linalg.cholesky(np.linalg.inv(block)[np.ix_(self._key_modes, self._key_modes)]).T

    def change(self, point: np.ndarray) -> np.ndarray:
        """D in each bin that is used."""
        return (self.powers.signal.rows(point)[0] - self.powers.signal.actual)[self.used]

    def _each_mode(self, bins: np.ndarray) -> np.ndarray:
        return np.repeat(bins, self.counts, axis=-1)

    def _times_true(self, x: np.ndarray) -> np.ndarray:
        """T x."""
        whole = np.zeros(self._modes.size)
        whole[self._modes] = x
        return self._each_mode(self.true) * x + self.operator(whole)[self._modes]

    def _span(self, b: np.ndarray, allowed: Callable[[float], float]) -> Span:
        """Add preconditioned residuals to the span, until at each trial point they are as small as `allowed`."""
        span, images = np.empty((2, _MOST_VECTORS, b.size))  # Q and T Q. Pages that stay unwritten take no memory.
        shapes = self._each_mode(self._shapes * self._size)
        changes, right = np.zeros((len(shapes), _MOST_VECTORS, _MOST_VECTORS)), np.empty(_MOST_VECTORS)
        m = 0
        for trial, slack, inverse in zip(self._trials, self._slack, self._inverses, strict=True):
            change, diagonal = self._each_mode(trial), self._each_mode(trial + self.true + self._stat)
            while True:
                matrix = np.eye(m) + np.tensordot(self._shapes @ (trial / self._size), changes[:, :m, :m], 1)
                x = np.linalg.solve(matrix, right[:m])
                residual = b - x @ images[:m] - change * (x @ span[:m])
                new = residual / diagonal
                new[: len(inverse)] = inverse @ residual[: len(inverse)]
                if residual @ new <= slack * allowed(float(right[:m] @ x)):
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
        return Span(changes[:, :m, :m].copy(), right[:m].copy(), left)

    def of_map(self, mean: Mean, tolerance: float) -> tuple[Span, np.ndarray]:
        """A map's span, good to a `tolerance` in S, and the sum of its squares in each bin that is used."""
        assert mean.modes is not None
        values = mean.modes[self._modes]
        squares = np.add.reduceat(values**2, np.cumsum(self.counts) - self.counts)
        return self._span(values, lambda form: tolerance + 1e-11 * form), squares

    def probes(self, seed: int, indices: range) -> list[Span]:
        """Each has its own random stream."""
        tolerance = _PROBE_TOLERANCE if len(self._shapes) == 1 else _WITH_SEVERAL_SHAPES

        def one(index: int) -> Span:
            signs = np.random.default_rng([seed, index]).choice([-1.0, 1.0], self.counts.sum())
            span = self._span(np.sqrt(self._each_mode(self._size)) * signs, lambda form: tolerance * form)
            return replace(span, key_signs=signs[self._key_modes])

        found = []
        with progress.track("Probing the likelihood", len(indices)) as advance:
            for batch in threads.spans(len(indices), 2 * threads.count()):
                found += threads.run(one, indices[batch])
                advance(batch.stop - batch.start)
        return found

    def errors_in_key_modes(self, probes: list[Span], change: np.ndarray) -> np.ndarray:
        """By how much each probe's second trace would be wrong, if D were in the key modes alone."""
        own, size = change[self._key_modes], np.sqrt(self._size[self._key_modes])
        x, axes = np.linalg.eigh((self._key_root * own) @ self._key_root.T)
        signs, turn = np.array([each.key_signs for each in probes]), self._key_root.T @ axes
        return ((signs * own / size) @ turn * ((signs * size) @ turn) - x) @ _excess(x)

    def slopes_of_amounts(self, rows: np.ndarray) -> np.ndarray:
        """From C's derivatives as [parameter, bin], as [parameter, shape]."""
        return (rows[:, self.used] / self._size) @ self._shapes.T

    def amounts(self, change: np.ndarray) -> np.ndarray:
        """How much of each shape there is in D, which they must hold."""
        amounts = self._shapes @ (scaled := change / self._size)
        if abs(amounts @ self._shapes - scaled).max() > 1e-6 * max(abs(scaled).max(), 1):
            raise NumericalError(
                "With so many spectral parameters the likelihood is prepared only along the parameters in "
                'cosmology.fit. Add the parameter to the fit, or use likelihood = "diagonal".'
            )
        return amounts
