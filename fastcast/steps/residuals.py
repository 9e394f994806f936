"""Step II in multipoles: the residual spectra, and the terms that the likelihood needs."""

from dataclasses import dataclass

import numpy as np

from .covariance import Covariance


@dataclass(frozen=True, eq=False)
class Residuals:
    """Per multipole. V = Y L with L Lᵗ = f_sky Σ; the Woodbury terms are absent for the diagonal likelihood."""

    stat: np.ndarray
    bias: np.ndarray
    variance: np.ndarray
    stat_error: np.ndarray | None = None
    vy: np.ndarray | None = None  # V_ℓᵗ y_ℓ as [parameter, ℓ]
    vz: np.ndarray | None = None
    gram: np.ndarray | None = None  # lower triangles of G_ℓ as [pair, ℓ], or sums of them as [basis, pair]


def from_cross_spectra(spectra: np.ndarray, ell: np.ndarray, covariance: Covariance, f_sky: float) -> Residuals:
    """From ⊗_ℓ among y, z and the Y_i, as [ℓ, field, field] (eqn:psResFinal, eqn:varResFinal)."""
    n = covariance.size
    turn = np.eye(n + 2)
    turn[2:, 2:] = covariance.times_root(np.eye(n))
    whitened = congruence(spectra, turn.T)
    yy, vy, vz = whitened[:, 2:, 2:], whitened[:, 2:, 0].T, whitened[:, 2:, 1].T
    modes, lower = 2.0 * ell + 1, np.tri(n, dtype=bool)
    return Residuals(
        stat=np.einsum("lii->l", yy),
        bias=spectra[:, 0, 0] + 2 * spectra[:, 0, 1],
        variance=2 * np.einsum("lij,lij->l", yy, yy) + 4 * np.einsum("il,il->l", vy, vy),
        vy=np.sqrt(f_sky) * modes * vy,
        vz=np.sqrt(f_sky) * modes * vz,
        gram=f_sky * modes * yy[:, lower].T,
    )


def congruence(spectra: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """weights @ spectra[ℓ] @ weightsᵗ, for symmetric spectra, as two large products."""
    fields, size = weights.shape
    half = (spectra.reshape(-1, size) @ weights.T).reshape(-1, size, fields)
    return (half.swapaxes(1, 2).reshape(-1, size) @ weights.T).reshape(-1, fields, fields)
