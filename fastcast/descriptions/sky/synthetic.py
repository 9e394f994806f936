"""The built-in synthetic sky: Gaussian fields from a seed, brighter towards the Galactic plane.

Modes are drawn in order of ℓ, so a seed gives the same large scales at every Nside.
"""

import zlib
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...sphere import transforms
from ...sphere.maps import SkyMap
from ...support.units import MICROKELVIN_CMB

CORRELATION = 0.11
_PLANE = 0.1  # |sin b| within which the brightening levels off


@dataclass(frozen=True)
class _Amplitudes:
    nu0: float
    bb_70: float  # D_ℓ^BB at ℓ = 80 in µK_CMB², on 70% of the sky
    bb_40: float
    bb_over_ee: float
    slope_bb: float
    slope_ee: float


# Amplitudes are power-law fits to PySM's d1 and s1 (Thorne et al. 2017). Slopes of C_ℓ are from
# Planck 2018 XI for dust and from arXiv:2203.06724 for synchrotron.
TEMPLATES = {
    "synthetic-dust": _Amplitudes(353.0, 97.0, 26.0, 0.55, -2.54, -2.42),
    "synthetic-synchrotron": _Amplitudes(30.0, 0.55, 0.23, 0.30, -2.9, -2.9),
}


def _unit_modes(seed: int, stream: str, lmax: int) -> np.ndarray:
    """Coefficients with C_ℓ = 1."""
    return transforms.draw_alm(np.random.default_rng([seed, zlib.crc32(stream.encode())]), lmax)


@cache
def _envelope(name: str) -> tuple[float, float]:
    """Scale and index of the power (sin²b + _PLANE²)^index that gives both masks their amplitude."""
    from scipy.optimize import brentq

    def mean(index: float, f_sky: float) -> float:
        z = 1 - f_sky * (np.arange(2000) + 0.5) / 2000
        return float(np.mean((z * z + _PLANE**2) ** index))

    given = TEMPLATES[name]
    index = brentq(lambda x: mean(x, 0.7) / mean(x, 0.4) - given.bb_70 / given.bb_40, -6, 0)
    return given.bb_70 / mean(index, 0.7), index


@dataclass(frozen=True)
class _Template:
    """Q and U at any Nside. The reprs of the three recipes enter saved scans' hashes, so their names are fixed."""

    name: str
    seed: int

    def __call__(self, nside: int) -> np.ndarray:
        given = TEMPLATES[self.name]
        lmax = 3 * nside - 1
        ell = transforms.multipoles(lmax)
        alm = []
        for mode, slope, power in (("E", given.slope_ee, 1 / given.bb_over_ee), ("B", given.slope_bb, 1.0)):
            unit = _unit_modes(self.seed, f"synthetic-dust {mode}", lmax)
            if self.name != "synthetic-dust":
                own = _unit_modes(self.seed, f"{self.name} {mode}", lmax)
                unit = CORRELATION * unit + np.sqrt(1 - CORRELATION**2) * own
            spectrum = np.zeros(lmax + 1)
            spectrum[2:] = power * 2 * np.pi / (80 * 81) * (np.arange(2, lmax + 1) / 80) ** slope
            alm.append(unit * np.sqrt(spectrum)[ell])
        maps = transforms.synthesise(np.array(alm), nside, lmax, spin=2)
        rings = transforms.rings(nside)
        scale, index = _envelope(self.name)
        maps *= np.repeat(np.sqrt(scale * (np.cos(rings.theta) ** 2 + _PLANE**2) ** index), rings.size)
        return maps


@dataclass(frozen=True)
class _Parameter:
    stream: str
    seed: int
    mean: float
    rms: float

    def __call__(self, nside: int) -> np.ndarray:
        """C_ℓ ∝ 1/[ℓ(ℓ+1)(2ℓ+1)], whose variance over all ℓ ≥ 2 sums to rms²."""
        lmax = 3 * nside - 1
        ell = np.maximum(transforms.multipoles(lmax), 1.0)
        spectrum = (ell >= 2) * 8 * np.pi * self.rms**2 / (ell * (ell + 1) * (2 * ell + 1))
        alm = _unit_modes(self.seed, self.stream, lmax) * np.sqrt(spectrum)
        return self.mean + transforms.synthesise(alm[None], nside, lmax, spin=0)


@dataclass(frozen=True)
class _GalacticMask:
    f_sky: float

    def __call__(self, nside: int) -> np.ndarray:
        mask = np.zeros((1, 12 * nside**2))
        kept = round(self.f_sky * mask.size)
        mask[0, : kept - kept // 2] = mask[0, mask.size - kept // 2 :] = 1
        return mask


def template(name: str, seed: int) -> SkyMap:
    """The recipe for one of `TEMPLATES`."""
    return SkyMap("polarisation", name, None, MICROKELVIN_CMB, "G", name, _Template(name, seed))


def parameter_map(stream: str, seed: int, mean: float, rms: float) -> SkyMap:
    """The recipe for a Gaussian map of a spectral parameter. `stream` keeps different maps independent."""
    source = {"mean": mean, "rms": rms}
    return SkyMap("parameter", f"synthetic {stream}", source=source, generate=_Parameter(stream, seed, mean, rms))


def galactic_mask(f_sky: float) -> SkyMap:
    """The fraction `f_sky` of pixels that lie furthest from the Galactic plane."""
    return SkyMap("mask", "the Galactic mask", frame="G", source={"f_sky": f_sky}, generate=_GalacticMask(f_sky))
