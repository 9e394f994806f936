"""Step II for up to thousands of parameters in patches. Each G_ℓ is formed, used and dropped in turn."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from fastcast_kernels import threads
from fastcast_kernels.lanes import aligned

from ...fit.covariance import Covariance
from ...sphere.transforms import modes_of, spectrum_of
from ...support import progress
from ..spectra import ResidualSpectra
from .gram_sums import GRAM_BATCH
from .modes import Patches, padded_width, precision_for

Norms = Callable[
    [slice, list[np.ndarray], float], np.ndarray
]  # from places in ℓ, their V_ℓᵗ/unit and the unit to |G_ℓ|²


def multipole_ranges(ell: np.ndarray, sizes: np.ndarray, budget: float) -> Iterator[tuple[int, int]]:
    """Runs of multipoles, each of which takes about `budget` bytes at most."""
    run = (np.cumsum(sizes) - 1) // max(budget, 1)
    return ((int(ell[run == each][0]), int(ell[run == each][-1])) for each in np.unique(run))


def _whitened(
    patches: Patches, ell: np.ndarray, covariance: Covariance, dtype: type, budget: float
) -> Iterator[tuple[slice, list[np.ndarray], float]]:
    """Batches of V_ℓᵗ for L Lᵗ = Σ: their places in `ell`, each one as [parameter, mode], and their unit."""
    n = patches.size
    errors = sparse.diags_array(covariance.sigma, format="csc")  # which put all kinds of parameter on one scale
    unit, order = patches.unit_for(errors), patches.order(errors)
    place = np.argsort(order)

    def whiten(derivatives: np.ndarray) -> np.ndarray:
        """V_ℓᵗ takes the place of the modes that it is made from."""
        v = covariance.times_root_transposed(derivatives.T[place] / covariance.sigma[:, None])
        kept = derivatives.reshape(-1, v.shape[1])[:n]
        kept[:] = v
        return kept

    ranges = list(multipole_ranges(ell, np.dtype(dtype).itemsize * padded_width(n) * (2.0 * ell + 1), budget))
    with progress.track("Transforming patches", (len(ranges) + 1) * n) as advance:
        for low, high in ranges:
            derivatives = aligned(((high + 1) ** 2 - low**2, padded_width(n)), dtype)
            patches.fill(errors[:, order] / unit, low, high, derivatives, advance)
            for batch in threads.spans(high + 1 - low, GRAM_BATCH):
                own = range(low, high + 1)[batch]
                v = threads.run(whiten, [derivatives[modes_of(each, low)] for each in own])
                yield slice(own[0] - ell[0], own[-1] + 1 - ell[0]), v, unit
                advance(n * len(own) // ell.size)
            del derivatives, v


def own_norms(places: slice, whitened: list[np.ndarray], unit: float) -> np.ndarray:
    """The `Norms` where no sums of G_ℓ are wanted."""
    return unit**4 * np.array(
        threads.run(lambda v: np.sum((v.T @ v if len(v) > v.shape[1] else v @ v.T) ** 2), whitened)
    )


def by_multipole(
    patches: Patches, ell: np.ndarray, y: np.ndarray, covariance: Covariance, norms_of: Norms, budget: float
) -> tuple[ResidualSpectra, np.ndarray]:
    """Exact spectra (eqn:psResFinal, eqn:varResFinal), then V_ℓᵗ y_ℓ for L Lᵗ = Σ, as [mean, parameter, ℓ].

    `y` is [mean, mode]. The patches' modes take `budget` bytes at most.
    """
    count = 2.0 * ell + 1
    dtype = precision_for(0 if norms_of is own_norms else patches.size**2 / 2 * count.sum())
    stat, norms = np.empty((2, ell.size))
    vy = np.empty((len(y), patches.size, ell.size))

    def reduce(i: int, v: np.ndarray, unit: float) -> None:
        v = v.astype(float, copy=False)
        vy[:, :, i] = unit * (y[:, modes_of(ell[i], ell[0])] @ v.T)
        stat[i] = unit**2 * np.vdot(v, v)

    for places, whitened, unit in _whitened(patches, ell, covariance, dtype, budget):
        threads.run(lambda pair: reduce(*pair, unit), list(enumerate(whitened, places.start)))  # noqa: B023
        norms[places] = norms_of(places, whitened, unit)
        del whitened
    variance = 2 * norms + 4 * np.sum(vy[0] ** 2, axis=0)
    return ResidualSpectra(stat / count, spectrum_of(y[0], ell), variance / count**2), vy
