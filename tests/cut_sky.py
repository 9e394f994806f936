"""Exact likelihoods of a cut sky. Nothing here imports the code that it checks."""

from functools import cache

import ducc0
import healpy as hp
import numpy as np
from scipy import linalg, optimize

UNBOUNDED = 1e9  # the variance of the multipoles below lmin, over the white noise of the best pixel


@cache
def harmonics(nside):
    """Every real harmonic from ℓ = 2 to 3 Nside - 1, as [E or B, mode, Q or U, pixel], and each one's ℓ."""
    lmax, maps, ells = 3 * nside - 1, [], []
    for ell in range(2, lmax + 1):
        for m, value in [(0, 1)] + [(m, x / np.sqrt(2)) for m in range(1, ell + 1) for x in (1, 1j)]:
            alm = np.zeros((3, hp.Alm.getsize(lmax)), complex)
            alm[1, hp.Alm.getidx(lmax, ell, m)] = value
            maps.append(hp.alm2map(alm, nside)[1:])
            ells.append(ell)
    e = np.array(maps)
    return np.array([e, np.stack([-e[:, 1], e[:, 0]], axis=1)]), np.array(ells)


class Pixels:
    """S = tr[C⁻¹ E] + ln det C for Q and U on the observed pixels.

    `ee`, `bb` and `colour` run from ℓ = 0. `y` and the columns of `v` are residuals in those pixels.
    """

    def __init__(self, mask, variance, ee, bb, colour, lmin, lmax, y, v):
        (e, b), ell = harmonics(hp.npix2nside(mask.size))
        e, b = (x[:, :, mask > 0].reshape(ell.size, -1).T for x in (e, b))
        area, sigma = 4 * np.pi / mask.size, np.tile(np.sqrt(variance), 2)
        removed = (ell < lmin) * UNBOUNDED * area * variance.min()
        c = np.diag(sigma**2) + v @ v.T
        for modes, spectrum in ((e, ee), (b, bb)):
            c += (modes * (spectrum[ell] + removed)) @ modes.T
            c += np.outer(sigma, sigma) * area * ((modes * (colour[ell] - 1)) @ modes.T)
        used = (ell >= lmin) & (ell <= lmax)
        solved = linalg.cho_solve(linalg.cho_factor(c), b[:, used])
        self.ell, self.information, self.y = ell[used], b[:, used].T @ solved, y @ solved

    def __call__(self, change):
        """S less its value at the truth, when the trial B spectrum exceeds the true one by `change`."""
        step = change[self.ell]
        inner = np.eye(step.size) + self.information * step
        data = self.information + np.outer(self.y, self.y)
        return np.linalg.slogdet(inner)[1] - step @ np.linalg.solve(inner, data).diagonal()

    def along(self, template, true):
        """The best value of one amplitude, and its error."""
        root = np.sqrt(template[self.ell])
        sizes, axes = np.linalg.eigh(self.information * np.outer(root, root))
        y = root * self.y @ axes
        data = sizes + y**2

        def function(x):
            return np.sum(np.log1p((x - true) * sizes) - (x - true) * data / (1 + (x - true) * sizes))

        best = optimize.minimize_scalar(function, bounds=(0, 1), options={"xatol": 1e-12}).x
        total = 1 + (best - true) * sizes
        return best, np.sum(data * sizes / total**3 - sizes**2 / total**2 / 2) ** -0.5


def round_field_error(zones, hits, white, ee, bb, tensor, lmin, lmax):
    """σ(r) for a sky that does not depend on longitude, where each m is a small problem of its own.

    `zones` are pairs of cos θ. The noise is `white`/`hits(θ)`. The sky has every ℓ that `ee` has.
    """
    reach, theta, weight = ee.size - 1, [], []
    for first, last in np.arccos(zones):
        x, w = np.polynomial.legendre.leggauss(int(0.7 * reach * abs(last - first)) + 8)
        theta.append(first + (x + 1) / 2 * (last - first))
        weight.append(np.pi * w * abs(last - first) * np.sin(theta[-1]))
    theta, weight = np.concatenate(theta), np.concatenate(weight)
    ell = hp.Alm.getlm(reach)[0]
    units = (np.array([ell == x, 0 * ell], complex) for x in range(2, reach + 1))
    legs = np.array([ducc0.sht.alm2leg(alm=x, lmax=reach, theta=theta, spin=2) for x in units])
    legs *= np.sqrt(weight * hits(theta) / white)[:, None]
    removed = (np.arange(reach + 1) < lmin) * UNBOUNDED * white / hits(theta).max()
    roots, used, fisher = np.sqrt([ee + removed, bb + removed])[:, 2:, None], slice(lmin - 2, lmax - 1), 0
    for m in range(lmax + 1):
        p, q = legs[:, 0, :, m].real, legs[:, 1, :, m].imag
        e, b = np.hstack([p, q]), np.hstack([q, p])
        factor = np.linalg.qr(np.vstack([roots[0] * e, roots[1] * b, np.eye(2 * theta.size)]), mode="r")
        half = linalg.solve_triangular(factor, b[used].T * np.sqrt(tensor[lmin : lmax + 1]), trans="T")
        fisher += (1 if m else 0.5) * np.sum((half.T @ half) ** 2)
    return fisher**-0.5
