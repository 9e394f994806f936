"""A sky that is given by angular spectra alone."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..descriptions.sky.foreground import PowerLaw, Tabulated
from ..descriptions.sky.sky import FitRange, SpectraSky
from ..support.errors import InputError
from .bandpasses import Bandpasses
from .foregrounds import component_seds
from .region import Region
from .survey import Coverage
from .window import Window, even_window


def _values(spectrum: PowerLaw | Tabulated, ell: np.ndarray) -> np.ndarray:
    """C_ℓ as [EE or BB, ℓ]."""
    if isinstance(spectrum, PowerLaw):
        slope_ee = spectrum.slope if spectrum.slope_ee is None else spectrum.slope_ee
        at_ell0 = np.array([[spectrum.ee], [spectrum.bb]]) * 2 * np.pi / (spectrum.ell0**2 + spectrum.ell0)  # from D_ℓ
        return at_ell0 * (ell / spectrum.ell0) ** np.array([[slope_ee], [spectrum.slope]])
    if ell[-1] < spectrum.bb.size:
        values = np.array([spectrum.ee[ell], spectrum.bb[ell]])
        if np.isfinite(values).all():
            return values
    source = spectrum.source
    name = source["file"] if source else "A tabulated spectrum"
    raise InputError(f"{name} must cover ℓ = {ell[0]} to {ell[-1]}. See sky.lmin and sky.lmax.")


@dataclass(frozen=True, eq=False)
class ForegroundSpectra:
    """The foregrounds' spectra and SEDs. Every channel is a fixed combination of the components."""

    spectra: Mapping[str, PowerLaw | Tabulated]
    correlation: Mapping[tuple[str, str], float | Tabulated]
    seds: np.ndarray  # µK_CMB as [channel, component]
    ell: np.ndarray  # the multipoles whose power constrains the spectral parameters
    coverage: Coverage
    mask: Window
    lmax: int  # the cosmology's, up to which the spectra are sure to be given

    def at(self, ell: np.ndarray) -> np.ndarray:
        """C_ℓ as [EE or BB, ℓ, component, component]."""
        names = list(self.spectra)
        own = np.array([_values(each, ell) for each in self.spectra.values()])
        if not (np.isfinite(own) & (own >= 0)).all():
            raise InputError("sky.components: a spectrum is negative or not finite")
        spectra = np.einsum("cpl,cd->plcd", own, np.eye(len(names)))
        for (a, b), given in self.correlation.items():
            i = names.index(a)
            j = names.index(b)
            cross = _values(given, ell) if isinstance(given, Tabulated) else given * np.sqrt(own[i] * own[j])
            spectra[..., i, j] = spectra[..., j, i] = cross
        if len(names) > 2 or any(isinstance(given, Tabulated) for given in self.correlation.values()):
            scale = np.sqrt(np.moveaxis(own, 0, 2)) + 1e-150
            if np.linalg.eigvalsh(spectra / scale[..., None] / scale[..., None, :]).min() < -1e-6:
                raise InputError("sky.correlation is impossible: the components' covariance is not positive")
        return spectra

    def b_with_e(self, ell: np.ndarray) -> np.ndarray:
        """The spectra of one component's B modes with another's E modes, as [ℓ, B of, E of]. The sky has none."""
        return np.zeros((ell.size, len(self.spectra), len(self.spectra)))


def foreground_spectra(
    sky: SpectraSky, region: Region, bandpasses: Bandpasses, columns: int, lmax_used: int, ends: FitRange
) -> ForegroundSpectra:
    """A sky of spectra as arrays.

    Args:
        sky: As it was described.
        region: Gives the mask, if the sky has one.
        bandpasses: Those that really observe it.
        columns: How many columns the model's A has, with the CMB's.
        lmax_used: The cosmology's last multipole.
        ends: The first and last multipole of the spectral fit, where the set-up gives them.
    """
    spectra = {name: each.spectrum for name, each in sky.components.items() if each.spectrum is not None}
    table_ends = [each.bb.size - 1 for each in spectra.values() if isinstance(each, Tabulated)]
    lmin = ends[0] or 2
    lmax = ends[1] or min(table_ends, default=lmax_used)
    if lmin > lmax:
        raise InputError(f"sky.lmin is {lmin}, above the sky's highest multipole, {lmax}")
    size = 12 * sky.nside**2 if sky.nside else (lmax + 1) ** 2 - lmin**2  # a pixel for each mode
    has_mask = sky.masks.mask is not None
    f_sky = region.coverage.f_sky if has_mask else sky.f_sky
    mask = region.mask if has_mask else even_window(f_sky)
    pixels = f_sky * size
    coverage = Coverage(f_sky, pixels, 4 * np.pi / size, 2 * pixels * (len(bandpasses.each) - columns))
    seds = sky.scale * component_seds(sky.components, bandpasses)
    return ForegroundSpectra(spectra, sky.correlation, seds, np.arange(lmin, lmax + 1), coverage, mask, lmax_used)
