"""Spherical harmonic transforms on HEALPix rings, by ducc0.

Polarised maps are held *rotated* by 45°, as (U, -Q). The gradient modes of a rotated map are the B modes of the true
one, up to a sign that no spectrum sees, and ducc0 can compute those alone. So coefficients come as B and then any E.

`alm` holds complex coefficients for m ≥ 0, in healpy's order. *Real modes* are the same in a real orthonormal basis,
ordered by ℓ: m = 0, and then √2 times the real and imaginary parts of each higher m.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from fastcast_kernels import harmonics, threads


@dataclass(frozen=True, eq=False)
class Rings:
    """Some of the rings of a map, stored end to end."""

    theta: np.ndarray  # each ring's colatitude
    phi0: np.ndarray  # the longitude of its first pixel
    size: np.ndarray  # its count of pixels
    start: np.ndarray  # the place of its first pixel
    pixel_area: float

    def select(self, chosen: np.ndarray) -> "Rings":
        """The rings with these indices, packed end to end."""
        size = self.size[chosen]
        return Rings(self.theta[chosen], self.phi0[chosen], size, np.cumsum(size) - size, self.pixel_area)

    def holding(self, pixels: np.ndarray) -> np.ndarray:
        """The indices of the rings that hold any of these ascending pixels."""
        return np.flatnonzero(np.diff(np.searchsorted(pixels, self.start), append=pixels.size))

    def arguments(self) -> dict[str, Any]:
        """The geometry as ducc0 takes it."""
        return {
            "theta": self.theta,
            "phi0": self.phi0,
            "nphi": self.size.view(np.uint64),
            "ringstart": self.start.view(np.uint64),
            "nthreads": threads.count(),
        }


def grid(nside: int) -> Any:
    """ducc0's RING pixels. They spare a simple forecast the import of healpy, which takes a second."""
    import ducc0

    return ducc0.healpix.Healpix_Base(int(nside), "RING")


@lru_cache(maxsize=8)
def rings(nside: int) -> Rings:
    """Every ring of a HEALPix map, from north to south."""
    info = grid(nside).sht_info()
    size = info["nphi"].astype(np.int64)
    start = info["ringstart"].astype(np.int64)
    return Rings(info["theta"], info["phi0"], size, start, np.pi / (3 * nside**2))


def multipoles(lmax: int) -> np.ndarray:
    """ℓ of each stored coefficient."""
    return np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])


def lmax_of(alm: np.ndarray) -> int:
    """The last multipole of the coefficients along the last axis."""
    return math.isqrt(2 * alm.shape[-1]) - 1


def places_up_to(lmax: int, among: int) -> np.ndarray:
    """Where the coefficients up to `lmax` lie among those up to a higher multipole."""
    return np.flatnonzero(multipoles(among) <= lmax)


def draw_alm(random: np.random.Generator, lmax: int) -> np.ndarray:
    """Coefficients of a field with C_ℓ = 1. Those up to any ℓ do not depend on `lmax`."""
    ell = multipoles(lmax)
    m = np.repeat(np.arange(lmax + 1), np.arange(lmax + 1, 0, -1))
    alm = random.standard_normal(2 * ell.size).view(complex)[ell * (ell + 1) // 2 + m] * np.sqrt(0.5)
    alm[: lmax + 1] = alm[: lmax + 1].real * np.sqrt(2)
    return alm


def synthesise_on(alm: np.ndarray, part: Rings, lmax: int, spin: int) -> np.ndarray:
    """Maps on some rings, from `alm[mode, :]`. For spin 2, one row is taken as the gradient mode alone."""
    import ducc0

    mode = "GRAD_ONLY" if spin and len(alm) == 1 else "STANDARD"
    return ducc0.sht.synthesis(alm=alm, lmax=lmax, spin=spin, mode=mode, **part.arguments())


def synthesise(alm: np.ndarray, nside: int, lmax: int, spin: int) -> np.ndarray:
    """`synthesise_on` for every ring of the sphere."""
    return synthesise_on(alm, rings(nside), lmax, spin)


def stokes_maps(alm: np.ndarray, nside: int) -> np.ndarray:
    """Q and U on the whole sphere, from coefficients as [B and any E, alm]."""
    u, minus_q = synthesise(np.ascontiguousarray(alm), nside, lmax_of(alm), spin=2)
    return np.array([-minus_q, u])


def analyse(rotated: np.ndarray, part: Rings, lmax: int, both: bool = False) -> np.ndarray:
    """The coefficients of a rotated map on some rings, by plain quadrature: rows B and, if `both`, E."""
    import ducc0

    mode = "STANDARD" if both else "GRAD_ONLY"
    geometry = part.arguments()
    theta, area = geometry.pop("theta"), np.full(part.theta.size, part.pixel_area)
    # NumPy asks for huge pages. They are faster to touch than the room that ducc0 takes when it does both halves.
    fourier = np.empty((2, theta.size, lmax + 1), np.result_type(rotated, np.complex64))
    ducc0.sht.map2leg(map=rotated, leg=fourier, mmax=lmax, ringfactor=area, **geometry)
    return ducc0.sht.leg2alm(leg=fourier, theta=theta, lmax=lmax, spin=2, mode=mode, nthreads=threads.count())


def analyse_scalar(values: np.ndarray, nside: int, lmax: int) -> np.ndarray:
    """The coefficients of one whole map of spin 0, by plain quadrature."""
    import ducc0

    whole = rings(nside)
    return whole.pixel_area * ducc0.sht.adjoint_synthesis(map=values[None], lmax=lmax, spin=0, **whole.arguments())[0]


def iterate(first: np.ndarray, nside: int, lmax: int, iterations: int) -> np.ndarray:
    """B and E after healpy's Jacobi iterations, a ← a + analyse(map - synthesise(a)). `first` is analyse(map)."""
    alm = first
    for _ in range(iterations):
        alm = alm + first - analyse(synthesise(alm, nside, lmax, 2), rings(nside), lmax, both=True)
    return alm


def combined(weights: np.ndarray, alm: np.ndarray) -> np.ndarray:
    """Σ_k `weights[ℓ from 0, field, k]` × `alm[..., k, alm]`, as [..., field, alm]."""
    ell = multipoles(len(weights) - 1)
    fields = threads.run(lambda own: np.einsum("kj,...kj->...j", own[:, ell], alm), list(weights.transpose(1, 2, 0)))
    return np.stack(fields, axis=-2)


def cross_spectra(alm: np.ndarray, lmax: int) -> np.ndarray:
    """⊗_ℓ of every pair of rows of `alm` (Eq. 26), as [ℓ, i, j]."""
    sums = np.zeros((len(alm), len(alm), lmax + 1))
    harmonics.cross_spectra(np.ascontiguousarray(alm).view(float), lmax, sums)
    lower = np.moveaxis(sums / (2 * np.arange(lmax + 1) + 1), 2, 0)
    return lower + np.tril(lower, -1).swapaxes(1, 2)


def real_modes(alm: np.ndarray, lmin: int, lmax: int) -> np.ndarray:
    """The real modes from `lmin` up. Mode j of multipole ℓ is at ℓ² - lmin² + j, much as in Eq. 20."""
    out = np.empty(mode_count(lmin, lmax))
    harmonics.real_modes(alm.view(float), lmin, lmax, out)
    return out


@lru_cache(maxsize=4)
def _places_of_modes(lmin: int, lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """Each real mode's place among the coefficients' real and imaginary parts, and the factor that takes it there."""
    ell = ell_of_modes(lmin, lmax)
    j = np.arange(ell.size) + lmin**2 - ell**2
    m = (j + 1) // 2
    coefficient = m * (2 * lmax + 1 - m) // 2 + ell
    is_imaginary = (j > 0) & (j % 2 == 0)
    return 2 * coefficient + is_imaginary, np.where(m > 0, np.sqrt(0.5), 1.0)


def alm_of_modes(modes: np.ndarray, lmin: int, lmax: int) -> np.ndarray:
    """The inverse of `real_modes`. Any modes that are left off the end are 0."""
    places, factors = _places_of_modes(lmin, lmax)
    parts = np.zeros((lmax + 1) * (lmax + 2))
    parts[places[: modes.size]] = factors[: modes.size] * modes
    return parts.view(complex)


def mode_count(lmin: int, lmax: int) -> int:
    """How many real modes a range of multipoles has."""
    return (lmax + 1) ** 2 - lmin**2


def modes_of(ell: int, lmin: int) -> slice:
    """Where `real_modes` puts one multipole."""
    return slice(ell**2 - lmin**2, (ell + 1) ** 2 - lmin**2)


def sums_by_multipole(values: np.ndarray, ell: np.ndarray) -> np.ndarray:
    """The sum at each multipole, of a value for each real mode of `ell` along the last axis."""
    return np.add.reduceat(values, ell**2 - ell[0] ** 2, axis=-1)


def spectrum_of(modes: np.ndarray, ell: np.ndarray) -> np.ndarray:
    """The mean square at each multipole, from the real modes of `ell` along the last axis."""
    return sums_by_multipole(modes**2, ell) / (2 * ell + 1)


def ell_of_modes(lmin: int, lmax: int) -> np.ndarray:
    """The multipole of each real mode."""
    ell = np.arange(lmin, lmax + 1)
    return np.repeat(ell, 2 * ell + 1)
