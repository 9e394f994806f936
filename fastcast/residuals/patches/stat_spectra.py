"""The spectra of a fit in patches, by whichever way is the fastest that is exact enough."""

from functools import partial

import numpy as np
from scipy import sparse

from ...descriptions.options import Options
from ...fit.covariance import Covariance
from ...fit.spectral import SpectralFit
from ...sphere.transforms import spectrum_of
from .. import memory
from ..spectra import ResidualSpectra
from . import streaming
from .by_draws import beyond, by_draws
from .by_multipole import by_multipole, own_norms
from .by_pairs import are_narrow, by_pairs
from .modes import Patches


def _patterns(covariance: Covariance, chosen: np.ndarray | slice) -> tuple[sparse.csc_array, sparse.csc_array]:
    """Some columns of U and Z, for a Σ that is the symmetric part of U Zᵗ."""
    u, z = covariance.sparse_pair
    left = u.tocsc()[:, chosen]
    return left, left if z is u else z.tocsc()[:, chosen]


def _streamed(
    patches: Patches, ell: np.ndarray, y: np.ndarray, covariance: Covariance, chosen: np.ndarray | slice
) -> ResidualSpectra:
    budget = memory.mode_budget(3 * streaming.BATCH_BYTES)
    return streaming.by_pattern(patches, ell, y, *_patterns(covariance, chosen), budget)


def _whole(patches: Patches, ell: np.ndarray, y: np.ndarray, covariance: Covariance) -> ResidualSpectra:
    """Exact, from the transform of every parameter or pattern."""
    if patches.size <= streaming.STREAM_ABOVE:
        return by_multipole(patches, ell, y[None], covariance, own_norms, memory.mode_budget(0))[0]
    return _streamed(patches, ell, y, covariance, slice(None))


def _variance(patches: Patches, ell: np.ndarray, y: np.ndarray, covariance: Covariance) -> np.ndarray:
    return _whole(patches, ell, y, covariance).made_variance()


def _without_variance(patches: Patches, ell: np.ndarray, y: np.ndarray, covariance: Covariance) -> ResidualSpectra:
    """If most patterns are narrow, the variance costs far more than the rest, and is left until it is asked for."""
    if (
        patches.size <= streaming.STREAM_ABOVE
        or (narrow := are_narrow(patches, covariance.sparse_pair[0])).mean() < 0.5
    ):
        return _whole(patches, ell, y, covariance)
    stat = by_pairs(patches, ell, *_patterns(covariance, narrow))
    if not narrow.all():
        stat += _streamed(patches, ell, y, covariance, ~narrow).stat
    return ResidualSpectra(stat, spectrum_of(y, ell), partial(_variance, patches, ell, y, covariance))


def spectra_alone(
    patches: Patches, ell: np.ndarray, exact: int, y: np.ndarray, fit: SpectralFit, options: Options
) -> ResidualSpectra:
    """Where no sums of G give them. The first so many multipoles are `exact`, unless the options ask for draws."""
    covariance = fit.covariance
    if options.stat_draws:
        return by_draws(patches, ell, y, covariance, options.stat_draws, options.seed)
    first = ell[:exact]
    low = (_whole if exact < ell.size else _without_variance)(patches, first, y[: np.sum(2 * first + 1)], covariance)
    return beyond(low, patches, ell, y, fit, options.seed)
