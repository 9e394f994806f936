"""The statistical residual's spectra from seeded draws of δβ, at one transform a draw."""

import numpy as np

from fastcast_kernels import threads

from ...fit.covariance import Covariance
from ...sphere.transforms import modes_of, spectrum_of
from ...support import progress
from ..spectra import ResidualSpectra
from .modes import Patches
from .operator import Derivatives
from .streaming import BATCH_BYTES

ERROR = 0.0025  # the standard error that a bin may add to the mean of stat_ℓ
_BIN_RATIO = 1.5  # of a bin's last multipole to its first
_BATCH, _MOST_DRAWS = 8, 512


class _Draws:
    """Sums over batches of draws. A batch may stop short of the last multipole."""

    def __init__(self, patches: Patches, ell: np.ndarray, y: np.ndarray, covariance: Covariance) -> None:
        self.patches, self.ell, self.y, self.covariance = patches, ell, y, covariance
        self.powers = np.empty((0, ell.size))  # |u_ℓ|² of each draw, or NaN
        self.with_y, self.products, self.pairs = np.zeros((3, ell.size))
        self._along, self._y_along = np.zeros(covariance.size), np.zeros(ell.size)

    def take_out_y(self) -> None:
        """Most of |Vᵗ y_ℓ|² lies along one δβ at every ℓ. That part is found exactly, and draws give only the rest."""
        ell, covariance = self.ell, self.covariance
        derivatives = Derivatives(self.patches, int(ell[0]), int(ell[-1]))
        level = np.repeat(spectrum_of(self.y, ell), 2 * ell + 1)
        along = covariance.times_root_transposed(np.asarray(derivatives.transposed_times(self.y / (level + 1e-100))))
        self._along = along / (np.linalg.norm(along) or 1)
        modes = derivatives.times(covariance.times_root(self._along))
        self._y_along = np.add.reduceat(modes * self.y, ell**2 - ell[0] ** 2)

    def add(self, whitened: np.ndarray, multipoles: int) -> None:
        """Take in `whitened[draw, parameter]`, which have unit variance, for the first so many multipoles."""
        ell = self.ell[:multipoles]
        derivatives = Derivatives(self.patches, int(ell[0]), int(ell[-1]))
        modes = np.array(threads.run(lambda x: derivatives.times(self.covariance.times_root(x)), list(whitened)))
        powers = np.full((len(modes), self.ell.size), np.nan)
        parts = whitened @ self._along
        for i, own in enumerate(modes_of(each, ell[0]) for each in ell):
            gram = modes[:, own] @ modes[:, own].T
            powers[:, i] = gram.diagonal()
            self.with_y[i] += np.sum((modes[:, own] @ self.y[own] - parts * self._y_along[i]) ** 2)
            self.products[i] += np.sum(gram**2) - np.sum(gram.diagonal() ** 2)  # a draw with itself would bias it
        self.pairs[:multipoles] += len(modes) * (len(modes) - 1)
        self.powers = np.vstack([self.powers, powers])

    def spectra(self, factors: np.ndarray | float = 1.0) -> ResidualSpectra:
        """With stat_ℓ multiplied by any `factors`."""
        count, draws = 2.0 * self.ell + 1, np.isfinite(self.powers).sum(axis=0)
        variance = (2 * self.products / self.pairs + 4 * (self.with_y / draws + self._y_along**2)) / count**2
        stat = factors * np.nanmean(self.powers, axis=0) / count
        error = np.nanstd(self.powers, axis=0, ddof=1) / np.sqrt(draws) / count
        return ResidualSpectra(stat, spectrum_of(self.y, self.ell), variance, error)


def by_draws(
    patches: Patches, ell: np.ndarray, y: np.ndarray, covariance: Covariance, draws: int, seed: int
) -> ResidualSpectra:
    """From this many Gaussian draws. `y` is the mean residual's modes."""
    found, random = _Draws(patches, ell, y, covariance), np.random.default_rng(seed)
    with progress.track("Drawing residuals", draws) as advance:
        for span in threads.spans(draws, max(_BATCH, BATCH_BYTES // y.nbytes)):
            found.add(random.standard_normal((span.stop - span.start, covariance.size)), ell.size)
            advance(span.stop - span.start)
    return found.spectra()


def _ladder(sums: np.ndarray, known: float) -> tuple[np.ndarray, np.ndarray]:
    """From `sums[draw, bin]`, a factor that corrects each bin's mean, and the fractional error that the bin adds.

    A draw that is too strong in one bin is so in the next. So each is regressed on the last, from one that is `known`.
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


def beyond(
    exact: ResidualSpectra, patches: Patches, ell: np.ndarray, y: np.ndarray, covariance: Covariance, seed: int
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
    found = _Draws(patches, ell[first:], y[ell[first] ** 2 - ell[0] ** 2 :], covariance)
    found.take_out_y()
    random, multipoles = np.random.default_rng(seed), edges[-1]
    with progress.track("Drawing residuals", None) as advance:
        while multipoles and len(found.powers) < _MOST_DRAWS:
            found.add(random.choice([-1.0, 1.0], (_BATCH, covariance.size)), multipoles)
            factors, errors = _ladder(np.add.reduceat(found.powers, edges[:-1], axis=1), known)
            multipoles = min(multipoles, edges[1:][errors > ERROR].max(initial=0))
            advance(_BATCH)
    drawn = found.spectra(np.repeat(factors, np.diff(edges)))
    assert drawn.stat_error is not None
    pairs = (exact.stat, drawn.stat), (exact.made_variance(), drawn.variance), (np.zeros(count), drawn.stat_error)
    stat, variance, error = (np.append(low, np.asarray(high)[count - first :]) for low, high in pairs)
    return ResidualSpectra(stat, spectrum_of(y, ell), variance, error)
