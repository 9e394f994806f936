"""Estimates of the residual's spectra from seeded draws of δβ, at one transform a draw.

A draw is u = V x, where V = Y L, L Lᵗ = Σ, and x has unit variance. With G_ℓ = V_ℓᵗ V_ℓ and u′ an independent draw, the
terms of Eqs. 23 and 28 are the means

    tr G_ℓ = ⟨|u_ℓ|²⟩        tr(G_ℓ²) = ⟨(u_ℓ · u′_ℓ)²⟩        |V_ℓᵗ y_ℓ|² = ⟨(u_ℓ · y_ℓ)²⟩

Draws come in *sets*. The sets are independent, and the draws within one may be chosen to cancel each other's errors.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np
from scipy.linalg import hadamard

from fastcast_kernels import threads

from ...fit.covariance import Covariance
from ...fit.spectral import SpectralFit
from ...observation.layout import Layout
from ...sphere.transforms import mode_count, modes_of, spectrum_of, sums_by_multipole
from ...support import limits, progress
from ..spectra import ResidualSpectra
from .by_patterns import BATCH_BYTES
from .modes import Patches
from .operator import YOperator

_LEAST_BATCH = 8  # Gaussian draws, among which pairs are taken
_BLOCK_BYTES = 2**26  # of the draws x that are held at once
_BIN_RATIO = 1.5  # of a bin's last multipole to its first
_BIN_ERROR = 0.0025  # the fractional standard error that one bin may add to the mean of stat_ℓ
_SIGNS = hadamard(4)  # [draw of a set, colour]. The product of two different colours sums to 0 over a set.
_LEAST_SETS, _SETS_AT_ONCE, _MOST_SETS = 6, 2, 128


def _squared_products(u: np.ndarray) -> float:
    """Σ (u · u′)² over all pairs of rows. It is the same over the pairs of columns, so the fewer are taken."""
    return np.sum((u @ u.T if len(u) < u.shape[1] else u.T @ u) ** 2)


class _Estimator:
    """Running sums over draws, for a mean residual with the real modes `y`."""

    def __init__(self, patches: Patches, ell: np.ndarray, y: np.ndarray, covariance: Covariance, single: bool) -> None:
        self._ell, self._y, self._covariance = ell, y, covariance
        self._operator_up_to = partial(YOperator, patches, int(ell[0]), single=single)
        self.powers = np.empty((0, ell.size))  # the mean |u_ℓ|² as [set, ℓ], or NaN where a set stopped short
        self._with_y = np.zeros(ell.size)  # each set's mean of (u_ℓ · y_ℓ)², summed
        self._between_draws = np.zeros(ell.size)  # Σ (u_ℓ · u′_ℓ)²
        self._pairs = np.zeros(ell.size)  # the count of terms in that sum
        self._direction = np.zeros(covariance.size)  # a unit vector e, along which Vᵗ y is known exactly; or 0
        self._along_direction = np.zeros(ell.size)  # eᵗ V_ℓᵗ y_ℓ

    def deflate(self) -> None:
        """Find exactly the part of V_ℓᵗ y_ℓ along one direction, which is most of it at any ℓ. Draws give the rest."""
        ell, covariance = self._ell, self._covariance
        operator = self._operator_up_to(int(ell[-1]))
        power = np.repeat(spectrum_of(self._y, ell), 2 * ell + 1)
        overlap = np.asarray(operator.transposed_times(self._y / (power + 1e-100)))  # every ℓ counts alike
        direction = covariance.times_root_transposed(overlap)
        self._direction = direction / (np.linalg.norm(direction) or 1)
        modes = operator.times(covariance.times_root(self._direction))
        self._along_direction = sums_by_multipole(modes * self._y, ell)

    def add(self, blocks: Iterable[np.ndarray], multipoles: int) -> None:
        """Take in blocks of draws, each as x[set, draw, parameter], at the first so many multipoles."""
        ell = self._ell[:multipoles]
        operator = self._operator_up_to(int(ell[-1]))
        modes_of_draws, along = [], []
        for x in blocks:
            draws = list(x.reshape(-1, x.shape[-1]))
            modes_of_draws += threads.run(lambda draw: operator.times(self._covariance.times_root(draw)), draws)
            along.append(x @ self._direction)
        along_direction = np.concatenate(along)  # [set, draw]
        sets, set_size = along_direction.shape
        u = np.reshape(modes_of_draws, (sets, set_size, -1))

        powers = np.full((sets, self._ell.size), np.nan)
        for i, multipole in enumerate(ell):
            modes = modes_of(multipole, ell[0])
            u_ell = u[..., modes].astype(float)
            within_sets = u_ell @ u_ell.swapaxes(1, 2)  # u_ℓ · u′_ℓ as [set, draw, draw]
            with_y = u_ell @ self._y[modes] - along_direction * self._along_direction[i]
            powers[:, i] = np.einsum("sdd->s", within_sets) / set_size
            self._with_y[i] += np.sum(with_y**2) / set_size
            self._between_draws[i] += _squared_products(u_ell.reshape(sets * set_size, -1)) - np.sum(within_sets**2)
        self._pairs[:multipoles] += sets * (sets - 1) * set_size**2
        self.powers = np.vstack([self.powers, powers])

    def estimates(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """stat_ℓ, the variance of the residual's spectrum, and the standard error of stat_ℓ."""
        count = 2.0 * self._ell + 1
        sets = np.isfinite(self.powers).sum(axis=0)
        trace_of_square = self._between_draws / self._pairs
        with_y = self._with_y / sets + self._along_direction**2
        stat = np.nanmean(self.powers, axis=0) / count
        error = np.nanstd(self.powers, axis=0, ddof=1) / np.sqrt(sets) / count
        return stat, (2 * trace_of_square + 4 * with_y) / count**2, error


def by_draws(
    patches: Patches, ell: np.ndarray, y: np.ndarray, covariance: Covariance, draws: int, seed: int
) -> ResidualSpectra:
    """The spectra from this many Gaussian draws, for a mean residual with the real modes `y`."""
    batch = min(draws, max(_LEAST_BATCH, BATCH_BYTES // y.nbytes))
    block = min(batch, max(threads.count(), _BLOCK_BYTES // (8 * covariance.size)))
    # A batch's modes and room to work on them, two blocks of x, and each draw's powers with their statistics' copies.
    needed = 3 * batch * y.nbytes + 2 * 8 * block * covariance.size + 4 * 8 * draws * ell.size
    limits.require_memory(needed, f"Drawing {draws:,} residuals", "Lower options.stat_draws.")
    estimator = _Estimator(patches, ell, y, covariance, single=False)
    random = np.random.default_rng(seed)
    with progress.track("Drawing residuals", draws) as advance:
        for span in threads.spans(draws, batch):
            count = span.stop - span.start
            sizes = [each.stop - each.start for each in threads.spans(count, block)]
            estimator.add((random.standard_normal((size, 1, covariance.size)) for size in sizes), ell.size)
            advance(count)
    stat, variance, error = estimator.estimates()
    return ResidualSpectra(stat, spectrum_of(y, ell), variance, error)


def _control_variates(powers: np.ndarray, known: float) -> tuple[np.ndarray, np.ndarray]:
    """For each bin, the factor that corrects its mean power, and the fractional error that the bin adds.

    A set of draws that is too strong in one bin is so in the next. So each bin is regressed on the one before, whose
    mean is already corrected.

    Args:
        powers: As [set, bin], with NaN where a set stopped short.
        known: The exact power in the first bin.
    """
    factors, errors = np.ones(powers.shape[1]), np.zeros(powers.shape[1])
    for k in range(1, powers.shape[1]):
        before, here = powers[np.isfinite(powers[:, k]), k - 1 : k + 1].T
        if here.any():
            slope = np.cov(before, here)[0, 1] / (before.var(ddof=1) or np.inf)
            known = here.mean() + slope * (known - before.mean())
            factors[k] = known / here.mean()
            errors[k] = np.std(here - slope * before, ddof=2) / np.sqrt(here.size) / here.mean()
    return factors, errors


def _signs(layout: Layout, sets: int, random: np.random.Generator) -> np.ndarray:
    """Draws of ±1 as [set, draw, parameter], in which the products of parameters of different *colours* cancel.

    The parameters of one patch overlap most on the sky, so they get different colours.
    """
    patch = np.arange(layout.size) - layout.edges[layout.free_index]
    colour = (layout.free_index + patch) % len(_SIGNS)
    return random.choice([-1.0, 1.0], (sets, 1, layout.size)) * _SIGNS[:, colour]


def _bin_edges(ell: np.ndarray, exact: int) -> np.ndarray:
    """Logarithmic bins, as places in `ell`. The first bin is the last of the so many `exact` multipoles."""
    first = ell[np.searchsorted(ell[:exact], ell[exact - 1] / _BIN_RATIO)]
    bins = max(1, round(np.log(ell[-1] / ell[exact]) / np.log(_BIN_RATIO)))
    edges = np.geomspace(ell[exact], ell[-1] + 1, bins + 1).round()
    return np.unique([first, *edges]).astype(int) - ell[0]


def continued_by_draws(
    exact: ResidualSpectra, patches: Patches, ell: np.ndarray, y: np.ndarray, fit: SpectralFit, seed: int
) -> ResidualSpectra:
    """The `exact` spectra of the first multipoles of `ell`, continued to the last by draws of random signs.

    The draws overlap the exact multipoles by one bin, which corrects the rest. Draws are added until every bin is
    settled, and each is transformed only as far as the last bin that is not.
    """
    exact_count = exact.stat.size
    edges = _bin_edges(ell, exact_count)
    first, overlap = edges[0], exact_count - edges[0]
    edges -= first
    known = (2 * ell[first:exact_count] + 1) @ exact.stat[first:]
    y_from_first = y[mode_count(ell[0], ell[first] - 1) :]
    estimator = _Estimator(patches, ell[first:], y_from_first, fit.covariance, single=True)
    estimator.deflate()

    random, unsettled = np.random.default_rng(seed), edges[-1]
    with progress.track("Drawing residuals", None) as advance:
        while unsettled and len(estimator.powers) < _MOST_SETS:
            estimator.add([_signs(fit.layout, _SETS_AT_ONCE, random)], unsettled)
            advance(_SETS_AT_ONCE * len(_SIGNS))
            if len(estimator.powers) >= _LEAST_SETS:
                factors, errors = _control_variates(np.add.reduceat(estimator.powers, edges[:-1], axis=1), known)
                unsettled = min(unsettled, edges[1:][errors > _BIN_ERROR].max(initial=0))

    stat, variance, error = estimator.estimates()
    stat *= np.repeat(factors, np.diff(edges))
    return ResidualSpectra(
        stat=np.append(exact.stat, stat[overlap:]),
        bias=spectrum_of(y, ell),
        variance=np.append(exact.made_variance(), variance[overlap:]),
        stat_error=np.append(np.zeros(exact_count), error[overlap:]),
    )
