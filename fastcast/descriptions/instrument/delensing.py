"""The maps from which lensing is measured and removed."""

from dataclasses import dataclass
from typing import Any

from ...support import limits
from ...support.errors import InputError, integer, number
from ...support.frozen import settle
from ...support.units import in_unit
from ..cosmology import Cosmology, check_table_covers, scalar_spectrum
from .instrument import in_depth_unit
from .noise_curves import NoiseCurves, as_noise_curves, check_curves_cover


@dataclass(frozen=True, eq=False)
class Delensing:
    """Iterated EB delensing. With no depth or curve, it uses the instrument's own noise after cleaning.

    Args:
        lmin: The lowest multipole at which E and B modes are measured.
        lmax: The highest, which is also that of the reconstructed potential.
        depth_p: The depth of another telescope's cleaned map, in µK_CMB·arcmin.
        fwhm: Its beam, in arcmin. The default is none.
        noise: In place of those two, its N_ℓ in µK_CMB² from ℓ = 0, with the beam divided out.
    """

    lmin: int = 30
    lmax: int = 3000
    depth_p: Any = None
    fwhm: Any = None
    noise: Any = None

    def __post_init__(self) -> None:
        for key in ("lmin", "lmax"):
            settle(self, **{key: integer(f"delensing.{key}", getattr(self, key), 2, limits.LMAX)})
        if self.lmin >= self.lmax:
            raise InputError(f"delensing.lmin is {self.lmin}, which is not below delensing.lmax, {self.lmax}")
        if self.depth_p is not None:
            depth = in_depth_unit(self.depth_p, "delensing.depth_p")
            settle(self, depth_p=number("delensing.depth_p", depth, above=0))
        if self.fwhm is not None:
            settle(self, fwhm=number("delensing.fwhm", in_unit(self.fwhm, "arcmin", "delensing.fwhm"), least=0))
        if self.noise is not None:
            if self.depth_p is not None or self.fwhm is not None:
                raise InputError("delensing takes a noise curve, or depth_p and fwhm, and not both")
            settle(self, noise=as_noise_curves(self.noise, 1, "delensing.noise"))
            check_curves_cover(self.noise, self.lmin, self.lmax, "delensing.noise")
        elif self.fwhm is not None and self.depth_p is None:
            raise InputError("delensing.fwhm is another telescope's beam, so it needs delensing.depth_p too")


def is_internal(delensing: Delensing) -> bool:
    """Whether the instrument delenses itself."""
    return delensing.depth_p is None and delensing.noise is None


def check_delensing(delensing: Delensing, cosmology: Cosmology, own_curves: NoiseCurves | None) -> None:
    """Refuse tables and curves that do not reach the multipoles that are measured."""
    if cosmology.model is not None:
        raise InputError("delensing acts on the lensing spectrum, which a cosmology.model does not set apart")
    check_table_covers(cosmology, "lensing", delensing.lmin, delensing.lmax, "delensing.lmax")
    for key in ("ee", "potential"):
        end = scalar_spectrum(cosmology, key, 2, delensing.lmax, "delensing.lmax").size - 1
        if not scalar_spectrum(cosmology, key, 2, max(end, cosmology.lmax), "cosmology.lmax")[delensing.lmax] > 0:
            raise InputError(f"delensing.lmax is {delensing.lmax}, where the CMB table's {key} spectrum is 0")
    if is_internal(delensing) and own_curves is not None:
        check_curves_cover(own_curves, delensing.lmin, delensing.lmax, "For delensing, instrument.noise")
