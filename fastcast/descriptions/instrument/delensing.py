"""The maps from which lensing is measured and removed."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from ...support.errors import InputError, number
from ..cosmology import Cosmology, check_table_covers, scalar_spectrum
from ..keys import DEPTH_UNIT, checked_keys, multipole, settle, setup_key, setup_table
from .noise_curves import NoiseCurves, as_noise_curves, check_curves_cover


@setup_table()
@dataclass(frozen=True, eq=False)
class Delensing:
    """Iterated EB delensing, for `Setup(delensing=...)`.

    With no depth or curve, it uses the instrument's own noise after cleaning.

    Examples:
        >>> import dataclasses
        >>> setup = dataclasses.replace(fastcast.load(), delensing=fastcast.Delensing(lmax=500, depth_p=1, fwhm=3))
        >>> print(fastcast.forecast(setup).spectra.lensing_left.max() < 1)
        True
    """

    lmin: int = setup_key(
        30, "The lowest multipole at which E and B modes are measured.", check=multipole, always_saved=True
    )
    lmax: int = setup_key(
        3000, "The highest, which is also that of the reconstructed potential.", check=multipole, always_saved=True
    )
    depth_p: Any = setup_key(
        None, "The depth of another telescope's cleaned map.", unit=DEPTH_UNIT, check=partial(number, above=0)
    )
    fwhm: Any = setup_key(None, "The width of its beam, if any.", unit="arcmin", check=partial(number, least=0))
    noise: Any = setup_key(
        None, "In place of those two, its N_ℓ in µK_CMB² from ℓ = 0, with the beam divided out.", file="noise curve"
    )

    def __post_init__(self) -> None:
        settle(self, **checked_keys(self, "delensing"))
        if self.lmin >= self.lmax:
            raise InputError(f"delensing.lmin is {self.lmin}, which is not below delensing.lmax, {self.lmax}")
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
