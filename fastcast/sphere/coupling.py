"""How a weight map W couples the spin-2 harmonics."""

import numpy as np

from fastcast_kernels import threads
from fastcast_kernels.coupling import couple
from fastcast_kernels.lanes import WIDTH

from . import transforms
from .wigner import Correlations


def _harmonics(theta: np.ndarray, lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """The two real functions of θ of each gradient harmonic, in the order of ℓ from 2 and then of m."""
    import ducc0

    ell = transforms.multipoles(lmax)
    rows = []
    for each in range(2, lmax + 1):
        alm = np.array([ell == each, 0 * ell], complex)
        rows.append(ducc0.sht.alm2leg(alm=alm, lmax=lmax, theta=theta, spin=2)[:, :, : each + 1])
    q, u = np.concatenate(rows, axis=2)
    return q.real.T, u.imag.T


def _padded(rows: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.pad(rows, ((0, 0), (0, -rows.shape[1] % WIDTH))))


def coupling(weight: np.ndarray, nside: int, lmax: int) -> np.ndarray:
    """F = Σ_p Ω W_p Y_pᵗ Y_p among the real modes from ℓ = 2 to `lmax`, as [B mode, B modes and then E modes].

    The rows of the E modes mirror these: F_EE = F_BB and F_EB = -F_BE. F needs only W's multipoles up to
    2 `lmax`, so its cost hardly depends on Nside. The part of W that covers the whole sphere evenly is taken
    as a true integral, without the error of summing over pixels.
    """
    import ducc0

    even = weight.min()  # the part of W that covers the whole sphere
    rings = 2 * lmax + 1
    theta = ducc0.misc.GL_thetas(rings)
    alm = transforms.analyse_scalar(weight - even, nside, 2 * lmax)
    fourier = ducc0.sht.alm2leg(alm=alm[None], lmax=2 * lmax, theta=theta, spin=0)[0].T.conj()
    fourier *= ducc0.misc.GL_weights(rings, 1)  # ∫ W e^(inφ) dφ × the ring's weight, as [n, ring]
    parts = np.stack([fourier.real, fourier.imag], axis=1).reshape(-1, rings)

    ell, order = np.concatenate([[[each] * (each + 1), range(each + 1)] for each in range(2, lmax + 1)], axis=1)
    place = ell**2 - 4 + np.maximum(2 * order - 1, 0)  # the real mode that is each harmonic's real part
    shared = (*map(_padded, _harmonics(theta, lmax)), order, place, _padded(parts))
    modes = transforms.mode_count(2, lmax)
    out = np.empty((modes, 2 * modes))
    threads.run(lambda span: couple(*shared, span.start, span.stop, out), threads.spans(order.size, 64))
    out[np.arange(modes), np.arange(modes)] += even
    return out


def b_mode_transfer(weight: np.ndarray, nside: int, spectrum: np.ndarray) -> np.ndarray:
    """The mean B spectrum of W × a field that has only B modes, over ⟨W²⟩. Both spectra run from ℓ = 0."""
    lmax = spectrum.size - 1
    mask_lmax = min(2 * lmax, 3 * nside - 1)
    mask_alm = transforms.analyse_scalar(weight, nside, mask_lmax)
    mask_spectrum = transforms.cross_spectra(mask_alm[None], mask_lmax)[:, 0, 0]
    nodes = Correlations(2 * lmax + mask_lmax)
    # The correlation function of a product of independent fields is the product of theirs.
    product = nodes.of_spectrum(spectrum, 2, 2) * nodes.of_spectrum(mask_spectrum, 0, 0)[0]
    return nodes.to_spectrum(product, 2, 2, lmax) / (2 * np.mean(weight**2))
