"""Clean with one set of weights for the whole sky, from its reduction alone."""

from functools import partial
from typing import Any

import numpy as np

from ..descriptions.options import Options
from ..fit.cells import Cells, cells_from_vectors
from ..fit.minimum import plain_minimum
from ..fit.objective import Objective
from ..fit.spectral import SpectralFit, fit_spectral
from ..observation.channels import Channels
from ..observation.layout import global_layout
from ..observation.mixing import Mixing
from ..observation.noise import PixelNoise, noise_shape
from ..observation.survey import EMPTY
from ..observation.window import Window
from ..support.store import Store
from .fields import group_weights
from .modes import DenseModes, Modes
from .protocols import CleanedSky
from .reduced_sky import ReducedSky
from .spectra import Residuals, Wanted, congruence, global_residuals


class FromReducedSky:
    """A global model, with the same noise in every pixel. The whole sky is one cell."""

    def __init__(self, sky: ReducedSky, channels: Channels, mixing: Mixing, store: Store | None) -> None:
        self.sky, self.channels, self.mixing, self.store = sky, channels, mixing, store
        self.coverage, self.mask, self.notes = sky.coverage, sky.mask, sky.notes
        self._vectors = sky.seds @ sky.vectors()[:, :, 0]
        self.cells = self._cells(channels.root_weights(sky.coverage.pixel_area))

    def _cells(self, root_weight: np.ndarray) -> Cells:
        return cells_from_vectors(self._vectors, np.array([2 * self.coverage.pixels]), root_weight)

    def objective(self) -> Objective:
        return Objective(self.cells, global_layout(self.mixing.kinds), self.mixing)

    def _start(self) -> np.ndarray | None:
        """The best fit for weights rounded to powers of 2, which many points of a scan share.

        It depends on this set-up alone, so no row depends on the order in which a scan is run.
        """
        if self.store is None or any(free.moment_columns or free.parameter.bounds for free in self.mixing.kinds):
            return None  # moments and bounds can make several minima
        rounded = np.exp2(np.round(np.log2(self.cells.noise.root_weight)))
        key = "start", self.mixing, self.coverage.pixels, self._vectors.tobytes(), rounded.tobytes()
        layout = global_layout(self.mixing.kinds)
        return self.store.get(key, lambda: plain_minimum(Objective(self._cells(rounded), layout, self.mixing)))

    def fit(self, options: Options, near: np.ndarray | None) -> SpectralFit:
        if near is None and options.solver == "auto":
            near = self._start()
        return fit_spectral(self.objective(), options, near=near)

    def cleaned(self, fit: SpectralFit) -> CleanedSky:
        return _Cleaned(self, fit)


class _Cleaned:
    def __init__(self, cleaning: FromReducedSky, fit: SpectralFit) -> None:
        self.cleaning, self.fit = cleaning, fit
        weights, variance = group_weights(cleaning.mixing, fit.table, cleaning.cells.noise, fit.expansion.rows())
        self.weights = weights.reshape(-1, cleaning.channels.size) @ cleaning.sky.seds  # [field, basis]
        matrix = cleaning.mixing.matrices(fit.table)[:, :, 0]
        shape = partial(noise_shape, cleaning.channels, matrix, 1.0)
        self.noise = PixelNoise(cleaning.coverage.pixel_area * variance[0], shape)

    def in_dense_modes(self, dense: DenseModes) -> np.ndarray:
        return self.cleaning.sky.in_dense_modes(
            dense, np.broadcast_to(self.weights, (dense.lmax + 1, *self.weights.shape))
        )

    def cross_spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        return congruence(self.cleaning.sky.spectra(window, ell), self.weights)

    def _components(self) -> np.ndarray:
        """W, as [component, channel]."""
        cleaning = self.cleaning
        weights = group_weights(cleaning.mixing, self.fit.table, cleaning.cells.noise, EMPTY)[0]
        return weights.reshape(-1, cleaning.channels.size)

    def component_spectra(self, ell: np.ndarray) -> np.ndarray:
        cleaning = self.cleaning
        foregrounds = self._components()[1:] @ cleaning.sky.seds
        return np.einsum("lcc->cl", congruence(cleaning.sky.spectra(cleaning.mask, ell), foregrounds))

    def cmb_response(self, response: np.ndarray, window: Window, ell: np.ndarray) -> tuple[Any, Any]:
        gamma = self._components()[0] @ response
        return gamma.real**2, gamma.imag**2

    def residuals(self, modes: Modes, wanted: Wanted) -> Residuals:
        return global_residuals(self, self.fit, modes, wanted)
