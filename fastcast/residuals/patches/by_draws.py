"""The statistical residual's spectra from seeded draws of δβ, at one transform a draw."""

from functools import partial

import numpy as np
from scipy.linalg import hadamard

from fastcast_kernels import threads

from ...fit.covariance import Covariance
from ...fit.spectral import SpectralFit
from ...observation.layout import Layout
from ...sphere.transforms import modes_of, spectrum_of
from ...support import progress
from ..spectra import ResidualSpectra
from .modes import Patches
from .operator import Derivatives
from .streaming import BATCH_BYTES

ERROR = 0.0025  # the standard error that a bin may add to the mean of stat_ℓ
_BIN_RATIO = 1.5  # of a bin's last multipole to its first
_BATCH = 8
_SIGNS = hadamard(4)  # [draw of a set, colour]. The products of two colours cancel over a set.
_FIRST_SETS, _MORE_SETS, _MOST_SETS = 6, 2, 128


class _Draws:
    """Sums over independent *sets* of draws, which come in batches. A batch may stop short of the last multipole."""

    def __init__(self, patches: Patches, ell: np.ndarray, y: np.ndarray, covariance: Covariance, single: bool) -> None:
        self.ell, self.y, self.covariance = ell, y, covariance
        self._derivatives_to = partial(Derivatives, patches, int(ell[0]), single=single)
        self.powers = np.empty((0, ell.size))  # the mean |u_ℓ|² of each set, or NaN
        self.with_y, self.products, self.pairs = np.zeros((3, ell.size))
        self._along, self._y_along = np.zeros(covariance.size), np.zeros(ell.size)

    def take_out_y(self) -> None:
        """Most of |Vᵗ y_ℓ|² lies along one δβ at every ℓ. That part is found exactly, and draws give only the rest."""
        ell, covariance = self.ell, self.covariance
        derivatives = self._derivatives_to(int(ell[-1]))
        level = np.repeat(spectrum_of(self.y, ell), 2 * ell + 1)
        along = covariance.times_root_transposed(np.asarray(derivatives.transposed_times(self.y / (level + 1e-100))))
        self._along = along / (np.linalg.norm(along) or 1)
        modes = derivatives.times(covariance.times_root(self._along))
        self._y_along = np.add.reduceat(modes * self.y, ell**2 - ell[0] ** 2)

    def add(self, whitened: np.ndarray, multipoles: int) -> None:
        """Take in `whitened[set, draw, parameter]`, which have unit variance, for the first so many multipoles."""
        ell, (sets, size) = self.ell[:multipoles], whitened.shape[:2]
        draws, derivatives = whitened.reshape(sets * size, -1), self._derivatives_to(int(ell[-1]))
        modes = np.array(threads.run(lambda x: derivatives.times(self.covariance.times_root(x)), list(draws)))
        powers = np.full((sets, self.ell.size), np.nan)
        parts = draws @ self._along
        are_independent = np.kron(1 - np.eye(sets), np.ones((size, size)))  # any other pair would bias the variance
        for i, own in enumerate(modes_of(each, ell[0]) for each in ell):
            gram = modes[:, own] @ modes[:, own].T
            powers[:, i] = gram.diagonal().reshape(sets, size).mean(axis=1)
            self.with_y[i] += np.sum((modes[:, own] @ self.y[own] - parts * self._y_along[i]) ** 2) / size
            self.products[i] += np.sum(are_independent * gram**2)
        self.pairs[:multipoles] += are_independent.sum()
        self.powers = np.vstack([self.powers, powers])

    def spectra(self, factors: np.ndarray | float = 1.0) -> ResidualSpectra:
        """With stat_ℓ multiplied by any `factors`."""
        count, sets = 2.0 * self.ell + 1, np.isfinite(self.powers).sum(axis=0)
        variance = (2 * self.products / self.pairs + 4 * (self.with_y / sets + self._y_along**2)) / count**2
        stat = factors * np.nanmean(self.powers, axis=0) / count
        error = np.nanstd(self.powers, axis=0, ddof=1) / np.sqrt(sets) / count
        return ResidualSpectra(stat, spectrum_of(self.y, self.ell), variance, error)


def by_draws(
    patches: Patches, ell: np.ndarray, y: np.ndarray, covariance: Covariance, draws: int, seed: int
) -> ResidualSpectra:
    """From this many Gaussian draws. `y` is the mean residual's modes."""
    found, random = _Draws(patches, ell, y, covariance, single=False), np.random.default_rng(seed)
    with progress.track("Drawing residuals", draws) as advance:
        for span in threads.spans(draws, max(_BATCH, BATCH_BYTES // y.nbytes)):
            found.add(random.standard_normal((span.stop - span.start, 1, covariance.size)), ell.size)
            advance(span.stop - span.start)
    return found.spectra()


def _ladder(sums: np.ndarray, known: float) -> tuple[np.ndarray, np.ndarray]:
    """From `sums[set, bin]`, a factor that corrects each bin's mean, and the fractional error that the bin adds.

    A set that is too strong in one bin is so in the next. So each is regressed on the last, from one that is `known`.
    """
    factors, errors = np.ones(sums.shape[1]), np.zeros(sums.shape[1])
    for k in range(1, sums.shape[1]):
        last, own = sums[np.isfinite(sums[:, k]), k - 1 : k + 1].T
        if own.any():
            slope = np.cov(last, own)[0, 1] / (last.var(ddof=1) or np.inf)
            known = own.mean() + slope * (known - last.mean())
            factors[k] = known / own.mean()
            errors[k] = np.std(own - slope * last, ddof=2) / np.sqrt(own.size) / own.mean()
    return factors, errors


def _signs(layout: Layout, sets: int, random: np.random.Generator) -> np.ndarray:
    """As [set, draw, parameter]. The parameters of one patch overlap most, so they get different colours."""
    colour = (layout.free_index + np.arange(layout.size) - layout.edges[layout.free_index]) % len(_SIGNS)
    return random.choice([-1.0, 1.0], (sets, 1, layout.size)) * _SIGNS[:, colour]


def beyond(
    exact: ResidualSpectra, patches: Patches, ell: np.ndarray, y: np.ndarray, fit: SpectralFit, seed: int
) -> ResidualSpectra:
    """The `exact` spectra of the first multipoles, and then estimates for any others, from draws of random signs.

    Each batch of draws goes only as far as the last bin that still needs it.
    """
    if (count := exact.stat.size) == ell.size:
        return exact
    first = int(np.searchsorted(ell[:count], ell[count - 1] / _BIN_RATIO))
    bins = max(1, round(np.log(ell[-1] / ell[count]) / np.log(_BIN_RATIO)))
    edges = np.unique([ell[first], *np.geomspace(ell[count], ell[-1] + 1, bins + 1).round()]).astype(int) - ell[first]
    known = (2 * ell[first:count] + 1) @ exact.stat[first:]
    found = _Draws(patches, ell[first:], y[ell[first] ** 2 - ell[0] ** 2 :], fit.covariance, single=True)
    found.take_out_y()
    random, multipoles = np.random.default_rng(seed), edges[-1]
    with progress.track("Drawing residuals", None) as advance:
        while multipoles and len(found.powers) < _MOST_SETS:
            found.add(_signs(fit.layout, _MORE_SETS, random), multipoles)
            advance(_MORE_SETS * len(_SIGNS))
            if len(found.powers) < _FIRST_SETS:
                continue
            factors, errors = _ladder(np.add.reduceat(found.powers, edges[:-1], axis=1), known)
            multipoles = min(multipoles, edges[1:][errors > ERROR].max(initial=0))
    drawn = found.spectra(np.repeat(factors, np.diff(edges)))
    assert drawn.stat_error is not None
    pairs = (exact.stat, drawn.stat), (exact.made_variance(), drawn.variance), (np.zeros(count), drawn.stat_error)
    stat, variance, error = (np.append(low, np.asarray(high)[count - first :]) for low, high in pairs)
    return ResidualSpectra(stat, spectrum_of(y, ell), variance, error)
