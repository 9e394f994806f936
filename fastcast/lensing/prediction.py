"""The delensing that a set-up asks for, from the noise of its own cleaned map or of another telescope's."""

from collections.abc import Callable

import numpy as np

from ..descriptions.cosmology import Cosmology, cmb_table, scalar_spectrum
from ..descriptions.instrument.delensing import Delensing, is_internal
from ..observation.channels import log_white_noise
from ..observation.noise import PixelNoise
from ..observation.records import Observation
from ..observation.window import Window
from ..support.cache import cached
from .iteration import Delensed, Tables, delens

_UNMEASURED = 1e30  # N_ℓ in µK_CMB² from which a multipole is left out


def tables_of(cosmology: Cosmology, lmax: int) -> Tables:
    """The cosmology's spectra, with 0 at the monopole and dipole, for which a file may have no rows."""
    ee, potential = (scalar_spectrum(cosmology, key, 2, lmax, "delensing.lmax") for key in ("ee", "potential"))
    return Tables(*(np.pad(each[2:], (2, 0)) for each in (ee, potential, cmb_table(cosmology).lensing)))


def lensing_noise(delensing: Delensing, own_noise: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """N_ℓ of the maps that measure lensing, from ℓ = 0. It is infinite where they measure nothing."""
    ell = np.arange(delensing.lmin, delensing.lmax + 1)
    if is_internal(delensing):
        noise = own_noise(ell)
    elif delensing.noise is not None:
        noise = delensing.noise.values[0, ell]
    else:
        with np.errstate(over="ignore"):
            noise = np.exp(log_white_noise(delensing.depth_p, delensing.fwhm or 0.0, ell))
    return np.pad(np.where(noise >= _UNMEASURED, np.inf, noise), (delensing.lmin, 0), constant_values=np.inf)


def predict(delensing: Delensing, cosmology: Cosmology, own_noise: Callable[[np.ndarray], np.ndarray]) -> Delensed:
    """The lensing that is left. `own_noise` gives the cleaned map's N_ℓ at any multipoles, for internal delensing."""
    noise = lensing_noise(delensing, own_noise)
    return _delensed(tables_of(cosmology, delensing.lmax), noise, max(cosmology.lmax, delensing.lmax))


def delensed_by_tier(
    delensing: Delensing | None, observation: Observation, noise: PixelNoise, window: Window
) -> tuple[Delensed | None, PixelNoise]:
    """The lensing that is left, if any is removed, and the cleaned map's noise to go with it.

    Where experiments cover the sky differently, each tier of it delenses itself. The lensing is that of the tier
    which leaves least, and whatever more the others leave counts as their noise.
    """
    if delensing is None:
        return None, noise
    spectra = noise.spectra_by_tier(window)[: None if is_internal(delensing) else 1]
    by_tier = [predict(delensing, observation.cosmology, each) for each in spectra]
    signal = observation.signal
    left = np.array([each.left[signal.ell] for each in by_tier])
    best = int(left.sum(axis=1).argmin())
    if len(by_tier) > 1:
        lensing = signal.truth["a_lens"] * signal.templates[1]
        noise = noise.plus(np.maximum(left - left[best], 0) * lensing)
    return by_tier[best], noise


@cached
def _delensed(tables: Tables, noise: np.ndarray, lmax: int) -> Delensed:
    return delens(tables, noise, lmax)
