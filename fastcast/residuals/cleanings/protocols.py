"""What every way to clean a sky provides. `choice.choose_cleaning` picks one."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ...cut_sky.modes import Modes
from ...descriptions.result import NeedletBands
from ...fit.expansion import Expansion
from ...fit.spectral import SpectralFit
from ...observation.noise import PixelNoise
from ...observation.window import Window
from ..spectra import Residuals, Wanted

# From a fractional change in the cleaned map's power at each multipole to the shift that it gives r, in σ.
ShiftBy = Callable[[np.ndarray], float]
Weigh = Callable[[PixelNoise, Window], Window]  # from the cleaned map's noise and a mask to the weights within it


def fixed_weights(mask: Window, window: Window, fit_window: Window) -> Weigh:
    """A `Weigh` for windows that are already chosen: `window` within `mask`, and `fit_window` within the fit's."""
    return lambda noise, given: window if given is mask else fit_window


class CleanedSky(Protocol):
    """The CMB map that a fit recovers."""

    @property
    def noise(self) -> PixelNoise:
        """The noise that is left in the map."""
        ...

    @property
    def bands(self) -> NeedletBands | None:
        """Any needlet bands in which it was cleaned, for the result."""
        ...

    def cross_spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        """⊗_ℓ of y and each Y, with no division into patches, under a window, as [ℓ, field, field]."""
        ...

    def component_spectra(self, ell: np.ndarray) -> np.ndarray:
        """C_ℓ^BB of each recovered foreground under the mask, in µK_CMB² at its nu0, as [component, ℓ]."""
        ...

    def cmb_response(self, response: np.ndarray, window: Window, ell: np.ndarray) -> tuple[Any, Any]:
        """The fractions of the CMB's B and of its E power that reach the cleaned B modes, at each ℓ or at all.

        They are the means of Re²γ and Im²γ, where γ = Σ_k W_0k `response[k]` multiplies the CMB's Q + iU.
        """
        ...

    def residuals(self, modes: Modes, wanted: Wanted) -> Residuals:
        """The foregrounds that are left in the map, in the form that the likelihood has `wanted`."""
        ...


class Cleaning(Protocol):
    """A way to fit the spectral parameters and to weigh the channels."""

    @property
    def samples(self) -> float:
        """How many numbers the fit uses, less the amplitudes that are fitted to them."""
        ...

    @property
    def fitted_fraction(self) -> float:
        """The fraction of a full sky's modes that the fit counts."""
        ...

    def notes(self, shift_by: ShiftBy) -> list[str]:
        """Warnings, where this way does not suit the set-up."""
        ...

    def fit(self, near: np.ndarray | None) -> SpectralFit:
        """Step I. `near` is the best fit of a set-up that is nearly the same."""
        ...

    def cleaned(self, fit: SpectralFit) -> CleanedSky:
        """The sky as this fit cleans it, from which step II starts."""
        ...

    def residual_map(self, values: np.ndarray, expansion: Expansion) -> np.ndarray:
        """Q and U of y at these spectral parameters, for a sky that has pixels. Outside the mask they mean nothing."""
        ...
