"""Skies reduced to the covariance and cross-spectra of their basis (the paper's last appendix).

Where one W serves the whole sky, every field is a combination of the basis maps, so no forecast needs pixels.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import Protocol

import numpy as np

from fastcast_kernels import threads

from ..fit.cells import engine_for, factor_moments
from ..observation.emission import Emission
from ..observation.foreground_spectra import ForegroundSpectra
from ..observation.mixing import Mixing
from ..observation.region import Region
from ..observation.survey import Coverage
from ..observation.window import Window
from ..sphere import transforms
from . import memory
from .field_modes import field_alm, projections
from .fields import as_fields
from .modes import DenseModes


class ReducedSky(Protocol):
    """A sky of maps or of spectra."""

    coverage: Coverage
    mask: Window
    notes: list[str]
    seds: np.ndarray  # µK_CMB in each channel for each basis map, as [channel, basis]

    def vectors(self) -> np.ndarray:
        """A factor of Σ t tᵗ over the observed pixels and Stokes parameters, as [basis, vector, 1]."""
        ...

    def spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        """⊗_ℓ of the B modes, as [ℓ, basis, basis]."""
        ...

    def power(self, window: Window, ell: np.ndarray) -> np.ndarray:
        """⊗_ℓ of the E modes plus that of the B modes, likewise."""
        ...

    def in_dense_modes(self, dense: DenseModes, weights: np.ndarray) -> np.ndarray:
        """As for `GlobalFields`, of the fields that `weights[ℓ from 0, field, basis]` make."""
        ...


class ReducedMaps:
    """Each part is made once for a region, and kept in its store."""

    def __init__(self, region: Region, mixing: Mixing, lmax: int, iterations: int) -> None:
        self.region, self.lmax, self.iterations = region, lmax, iterations
        self._key = region.foregrounds.key(of_basis=True)
        self._made: dict[Hashable, np.ndarray] = {}
        fields = region.foregrounds.basis_size
        region.keep(
            ("fits in memory", fields, lmax, iterations),
            lambda: memory.require_for_maps(memory.sizes_of(region, mixing, lmax, iterations), fields),
        )
        self.coverage = region.coverage
        self.mask = region.mask
        self.notes = region.notes()
        self.seds = region.foregrounds.basis_seds()

    @cached_property
    def _basis(self) -> Emission:
        return self.region.foregrounds.basis(self.region.values)

    def vectors(self) -> np.ndarray:
        def make() -> np.ndarray:
            return factor_moments(engine_for(self.region, None).moments(self._basis))

        return self.region.keep(("vectors", self._key), make)

    def _spectra(self, window: Window, with_e: bool) -> np.ndarray:
        """[B and any E, ℓ from 0, basis, basis]."""

        def make() -> np.ndarray:
            survey = self.region.survey
            fields = as_fields(self._basis, survey)
            alm = field_alm(fields, self._basis.channels, survey, window, self.lmax, self.iterations, with_e)
            return np.array(threads.run(lambda part: transforms.cross_spectra(part, self.lmax), list(alm)))

        if len(self._made.get(window.key, ())) < 1 + with_e:
            key = "spectra", self._key, window.key, self.lmax, self.iterations, with_e
            self._made[window.key] = self.region.keep(key, make)
        return self._made[window.key]

    def spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        return self._spectra(window, with_e=False)[0, ell[0] : ell[-1] + 1]

    def power(self, window: Window, ell: np.ndarray) -> np.ndarray:
        return self._spectra(window, with_e=True)[:, ell[0] : ell[-1] + 1].sum(axis=0)

    def in_dense_modes(self, dense: DenseModes, weights: np.ndarray) -> np.ndarray:
        def make() -> np.ndarray:
            survey = self.region.survey
            return projections(as_fields(self._basis, survey), self._basis.channels, survey, dense)

        kept = self.region.keep(("projections", self._key, dense.window.key, dense.lmax), make)
        return dense.of(np.einsum("jfb,jb->jf", weights[dense.ell], kept))


class ReducedSpectra:
    """The spectra are given for the observed sky, so no window changes them."""

    def __init__(self, sky: ForegroundSpectra) -> None:
        self.sky, self.coverage, self.seds = sky, sky.coverage, sky.seds
        self.mask = sky.mask
        self.notes: list[str] = []

    def vectors(self) -> np.ndarray:
        ell = self.sky.ell
        variance = np.einsum("l,plcd->cd", (2 * ell + 1) / (4 * np.pi), self.sky.at(ell))
        return factor_moments(self.coverage.pixels * variance[None])

    def spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        return self.sky.at(ell)[1]

    def power(self, window: Window, ell: np.ndarray) -> np.ndarray:
        return self.sky.at(ell).sum(axis=0)

    def in_dense_modes(self, dense: DenseModes, weights: np.ndarray) -> np.ndarray:
        """Their mean over all skies that have these spectra, which are held at their ends beyond the range."""
        ell = np.arange(2, dense.lmax + 1)
        ee_and_bb = self.sky.at(np.clip(ell, dense.signal_ell[0], self.sky.lmax))
        spectra = np.einsum("lfb,plbc,lgc->plfg", weights[ell], ee_and_bb[::-1], weights[ell], optimize=True)
        return np.tensordot(dense.response(), spectra, 2)
