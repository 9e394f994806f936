"""What every way to clean a sky provides. `cleaning.choose_cleaning` picks one."""

from typing import Any, Protocol

import numpy as np

from ..descriptions.options import Options
from ..fit.objective import Objective
from ..fit.spectral import SpectralFit
from ..observation.noise import PixelNoise
from ..observation.survey import Coverage
from ..observation.window import Window
from .modes import Modes
from .spectra import Residuals, Wanted


class CleanedSky(Protocol):
    """The CMB map that a fit recovers."""

    noise: PixelNoise

    def cross_spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        """⊗_ℓ of the B modes of y and of each kind's Y over the whole sky, as [ℓ, field, field]."""
        ...

    def component_spectra(self, ell: np.ndarray) -> np.ndarray:
        """C_ℓ^BB of each recovered foreground under the mask, in µK_CMB² at its nu0, as [component, ℓ]."""
        ...

    def cmb_response(self, response: np.ndarray, window: Window, ell: np.ndarray) -> tuple[Any, Any]:
        """The means of Re²γ and Im²γ, where γ = Σ_k W_0k `response[k]` is what cleaning makes of the CMB."""
        ...

    def residuals(self, modes: Modes, wanted: Wanted) -> Residuals:
        """The foregrounds that are left in it."""
        ...


class Cleaning(Protocol):
    """A way to fit the spectral parameters and to weigh the channels."""

    coverage: Coverage
    mask: Window
    notes: list[str]

    def objective(self) -> Objective:
        """What step I minimises."""
        ...

    def fit(self, options: Options, near: np.ndarray | None) -> SpectralFit:
        """Step I. `near` is the best fit of a set-up that is nearly the same."""
        ...

    def cleaned(self, fit: SpectralFit) -> CleanedSky:
        """Where step II starts."""
        ...
