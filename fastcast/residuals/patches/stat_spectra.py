"""Choose how to find the residual's spectra for a fit in patches, when no sums of G give them on the way.

Each way is the fastest somewhere. These are ratios of CPU time on one thread, for n parameters:

    way                    where it is chosen            measured at          faster than
    by_multipole           n up to `PATTERNS_ABOVE`      n = 36, ℓmax 500     by_patterns, 2.2 times
    by_patterns            more than that                n = 6720, ℓmax 128   by_multipole, 2.3 times
    by_pairs               the same, if most are narrow  n = 6720, ℓmax 128   by_patterns, 14 times
    continued_by_draws     beyond a `Split`              n = 1824, ℓmax 600   by_multipole, 7 times

`by_draws` is used only if `options.stat_draws` asks for it.
"""

from functools import partial

import numpy as np
from scipy import sparse

from ...descriptions.options import Options
from ...fit.covariance import Covariance
from ...fit.spectral import SpectralFit
from ...sphere.transforms import mode_count, spectrum_of
from .. import memory
from ..spectra import ResidualSpectra
from . import by_patterns
from .by_draws import by_draws, continued_by_draws
from .by_multipole import by_multipole
from .by_pairs import are_narrow, by_pairs
from .modes import Patches, PixelPatches


def _patterns(covariance: Covariance, chosen: np.ndarray | slice) -> tuple[sparse.csc_array, sparse.csc_array]:
    """Some columns of the sparse U and Z for which Σ is the symmetric part of U Zᵗ."""
    u, z = covariance.sparse_pair
    columns = u.tocsc()[:, chosen]
    return columns, columns if z is u else z.tocsc()[:, chosen]


def _of_patterns(
    patches: Patches, ell: np.ndarray, y: np.ndarray, covariance: Covariance, chosen: np.ndarray | slice
) -> ResidualSpectra:
    budget = memory.mode_budget(reserved=memory.PATTERN_BATCH_BYTES)
    return by_patterns.by_patterns(patches, ell, y, *_patterns(covariance, chosen), budget)


def _by_transforms(patches: Patches, ell: np.ndarray, y: np.ndarray, covariance: Covariance) -> ResidualSpectra:
    """The exact spectra, from the transform of every parameter or pattern."""
    if patches.size <= by_patterns.PATTERNS_ABOVE:
        return by_multipole(patches, ell, y, covariance, memory.mode_budget(reserved=0))
    return _of_patterns(patches, ell, y, covariance, slice(None))


def _variance(patches: Patches, ell: np.ndarray, y: np.ndarray, covariance: Covariance) -> np.ndarray:
    return _by_transforms(patches, ell, y, covariance).made_variance()


def _exact(patches: Patches, ell: np.ndarray, y: np.ndarray, covariance: Covariance) -> ResidualSpectra:
    """The exact spectra. If pairs of pixels give stat_ℓ, the far costlier variance waits until it is asked for."""
    is_local = isinstance(patches, PixelPatches) and not patches.maps.iterations  # filters and iterations spread a map
    if patches.size <= by_patterns.PATTERNS_ABOVE or not is_local:
        return _by_transforms(patches, ell, y, covariance)
    maps, _ = patches.pieces[0]
    narrow = are_narrow(maps, covariance.sparse_pair[0])
    if narrow.mean() < 0.5:
        return _by_transforms(patches, ell, y, covariance)
    stat = by_pairs(maps, ell, *_patterns(covariance, narrow))
    if not narrow.all():
        stat += _of_patterns(patches, ell, y, covariance, ~narrow).stat
    return ResidualSpectra(stat, spectrum_of(y, ell), partial(_variance, patches, ell, y, covariance))


def patch_spectra(
    patches: Patches, ell: np.ndarray, y: np.ndarray, fit: SpectralFit, options: Options, exact_lmax: int
) -> ResidualSpectra:
    """The spectra for a mean residual with the real modes `y`. Beyond `exact_lmax` they are estimated."""
    if options.stat_draws:
        return by_draws(patches, ell, y, fit.covariance, options.stat_draws, options.seed)
    if exact_lmax >= ell[-1]:
        return _exact(patches, ell, y, fit.covariance)
    low = _by_transforms(patches, ell[ell <= exact_lmax], y[: mode_count(ell[0], exact_lmax)], fit.covariance)
    return continued_by_draws(low, patches, ell, y, fit, options.seed)
