"""What step II returns, and how it follows from the cross-spectra of y, z and each Y."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..fit.spectral import SpectralFit
from ..observation.window import Window
from .modes import DenseModes, Modes
from .patch_operator import PatchOperator

_NEGATIVE_POWER = 0.2  # of the CMB plus noise, beyond which it is worth a warning


@dataclass(frozen=True, eq=False)
class ResidualSpectra:
    """At each multipole, in µK_CMB². `variance` is that of the residual spectrum."""

    stat: np.ndarray
    bias: np.ndarray
    variance: np.ndarray
    stat_error: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class OffDiagonal:
    """The residuals' correlations between modes. V_c is the rows of V = Y L for the modes of column c."""

    vy: np.ndarray  # V_cᵗ y_c as [parameter, column]
    vz: np.ndarray
    gram: np.ndarray  # lower triangles of G_c = V_cᵗ V_c as [column, pair], or weighted sums of them as [sum, pair]


@dataclass(frozen=True, eq=False)
class Residuals:
    """The spectra that are reported, and the terms of the likelihood."""

    spectra: ResidualSpectra
    stat: np.ndarray  # the statistical residual's spectrum in each column, as if it were isotropic
    bias: np.ndarray  # the mean of y (y + 2z) over the modes of each column
    off_diagonal: OffDiagonal | None
    dense: np.ndarray | None = None  # y, z and any V in the dense modes, as [field, mode], if the sky has maps
    operator: PatchOperator | None = None  # in place of `off_diagonal`

    @property
    def is_correlated(self) -> bool:
        """Whether it holds the correlations between modes, in either form."""
        return self.off_diagonal is not None or self.operator is not None


@dataclass(frozen=True, eq=False)
class Wanted:
    """What a way of evaluating the likelihood needs from step II."""

    off_diagonal: bool
    gram_weights: np.ndarray | None = None  # [column, sum]. Without them, every column's G is kept.
    as_operator: bool = False  # whether products with V Vᵗ are wanted, and no G


def congruence(spectra: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """weights @ spectra[ℓ] @ weightsᵗ, for symmetric spectra, as two large products."""
    fields, size = weights.shape
    half = (spectra.reshape(-1, size) @ weights.T).reshape(-1, size, fields)
    return (half.swapaxes(1, 2).reshape(-1, size) @ weights.T).reshape(-1, fields, fields)


def whitening(fit: SpectralFit) -> np.ndarray:
    """The matrix from y, z and each Y to y, z and the columns of Y L, where L Lᵗ = Σ."""
    n = fit.layout.size
    turn = np.zeros((2 + n, 2 + len(fit.layout.index)))
    turn[0, 0] = turn[1, 1] = 1
    turn[2:, 2:] = fit.covariance.times_root(np.eye(n))[fit.layout.index[:, 0]].T
    return turn


def bias_of(products: np.ndarray) -> np.ndarray:
    """⊗(y, y) + 2 ⊗(y, z) (eqn:psResFinal)."""
    return products[:, 0, 0] + 2 * products[:, 0, 1]


def residual_spectra(whitened: np.ndarray) -> ResidualSpectra:
    """bias and stat = tr[Σ ⊗(Y, Y)] (eqn:psResFinal), and variance = 2 tr[(Σ ⊗(Y, Y))²] + 4 ⊗(y, Y) Σ ⊗(Y, y).

    The last is eqn:varResFinal, corrected. `whitened` is [ℓ, field, field].
    """
    gram = whitened[:, 2:, 2:]
    vy = whitened[:, 2:, 0]
    variance = 2 * np.einsum("lij,lij->l", gram, gram) + 4 * np.einsum("li,li->l", vy, vy)
    return ResidualSpectra(np.einsum("lii->l", gram), bias_of(whitened), variance)


def expansion_notes(spectra: ResidualSpectra, ell: np.ndarray, cmb_and_noise: np.ndarray) -> list[str]:
    """A warning if the residual's mean power is negative, which only the neglect of ⊗(z, z) can make it."""
    share = (spectra.bias + spectra.stat) / cmb_and_noise
    if not share.min() < -_NEGATIVE_POWER:
        return []
    return [
        f"The residual power is negative at ℓ = {ell[share.argmin()]}, so the spectral parameters are too uncertain "
        "for an expansion about their best fit, and r comes out too low. Use larger patches or tighter priors."
    ]


def _off_diagonal(whitened: np.ndarray, modes: Modes, weights: np.ndarray | None) -> OffDiagonal:
    """From the mean products over the modes of each column, as [column, field, field]."""
    sums = whitened * modes.counts[:, None, None]
    root = np.sqrt(modes.covariance_scale)
    gram = modes.covariance_scale * sums[:, 2:, 2:][:, np.tri(sums.shape[1] - 2, dtype=bool)]
    return OffDiagonal(root * sums[:, 2:, 0].T, root * sums[:, 2:, 1].T, gram if weights is None else weights.T @ gram)


class GlobalFields(Protocol):
    """y, z and each Y of a fit that has one value of each parameter."""

    def cross_spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        """⊗_ℓ of their B modes, as [ℓ, field, field]."""
        ...

    def in_dense_modes(self, dense: DenseModes) -> np.ndarray:
        """Their values as [mode, field] or, for a sky of spectra, their mean products as [mode, field, field]."""
        ...


def global_residuals(fields: GlobalFields, fit: SpectralFit, modes: Modes, wanted: Wanted) -> Residuals:
    """Step II for a few parameters."""
    turn = whitening(fit)
    reported = columns = congruence(fields.cross_spectra(modes.window, modes.ell), turn)
    if modes.stat_window is not None and not wanted.off_diagonal:
        reported = congruence(fields.cross_spectra(modes.stat_window, modes.ell), turn)
    spectra = residual_spectra(reported)
    values = None
    if modes.dense is not None:
        products = fields.in_dense_modes(modes.dense)
        if products.ndim == 2:
            values = turn @ products.T
            products = products[:, :, None] * products[:, None]
        columns = modes.joined(congruence(products, turn), columns)
    off_diagonal = _off_diagonal(columns, modes, wanted.gram_weights) if wanted.off_diagonal else None
    return Residuals(spectra, modes.in_columns(spectra.stat), bias_of(columns), off_diagonal, values)
