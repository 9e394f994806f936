"""Plain simulations of cleaning in needlet bands, by healpy and explicit matrices. They import nothing of fastcast."""

import healpy as hp
import numpy as np

from tests import naive, plain
from tests.helpers import FREQUENCY


class Survey:
    """Foregrounds as [channel, Q or U, pixel], a mask, hits, N_ℓ as [channel, ℓ], and the filters as [band, ℓ]."""

    def __init__(self, sky, mask, hits, curves, psi):
        self.mask, self.seen, self.psi, self.curves = mask, mask > 0, psi, curves
        self.nside, self.lmax = hp.npix2nside(mask.size), psi.shape[1] - 1
        towards = np.transpose(hp.pix2vec(self.nside, np.arange(mask.size)))
        self.nearest = np.flatnonzero(self.seen)[np.argmax(towards @ towards[self.seen].T, axis=1)]  # observed pixel
        self.hits = hits / hits[self.seen].mean()
        self.sky = self.alm(sky * mask)
        modes = (2 * np.arange(self.lmax + 1) + 1) * psi**2
        self.band_noise = modes @ curves.T / modes.sum(axis=1)[:, None] * np.average(1 / self.hits, weights=mask**2)

    def alm(self, maps):
        return np.array([hp.map2alm([0 * q, q, u], self.lmax, iter=0)[1:] for q, u in maps])

    def band(self, alm, psi, parts=(1, 1)):
        filtered = ([hp.almxfl(x, psi * part) for x, part in zip(each, parts, strict=True)] for each in alm)
        return np.array([hp.alm2map([0 * e, e, b], self.nside)[1:] for e, b in filtered])

    def noise(self, random):
        white = random.standard_normal((len(self.curves), 2, self.mask.size)) / hp.nside2resol(self.nside)
        alm = self.alm(white * self.mask / np.sqrt(self.hits))
        return np.array([[hp.almxfl(x, curve**0.5) for x in own] for own, curve in zip(alm, self.curves, strict=True)])

    def patches(self, nside):
        return hp.ud_grade(np.arange(12.0 * nside**2), self.nside).astype(int)

    def moments(self, maps, patch):
        """Σ d dᵗ over the observed pixels of each patch."""
        own = (maps[..., (patch == i) & self.seen] for i in range(patch.max() + 1))
        return np.array([np.einsum("ksp,lsp->kl", each, each) for each in own])

    def cleaned(self, alm, weights):
        """The B modes that `weights[band, pixel, channel]` give, over √⟨w²⟩."""
        bands = zip(weights, self.psi, strict=True)
        maps = (np.einsum("pk,ksp->sp", w[self.nearest], self.band(alm, psi)) for w, psi in bands)
        modes = sum(hp.almxfl(self.alm([x])[0, 1], psi) for x, psi in zip(maps, self.psi, strict=True))
        return modes / np.sqrt(np.mean(self.mask**2))

    def parametric(self, nside, prior, random):
        """The dust's index in each patch, from a grid, and the cleaned B modes."""
        alm, patch, grid = self.sky + self.noise(random), self.patches(nside), np.linspace(1.35, 1.75, 161)
        scale = np.mean(self.mask**2) / np.mean(self.mask**4) * hp.nside2pixarea(self.nside)
        a, chi2 = naive.mixing(FREQUENCY, 0, grid, 21, -3), ((grid - prior[0]) / prior[1]) ** 2
        for psi, noise in zip(self.psi, self.band_noise, strict=True):
            chi2 = chi2 + scale * np.einsum(
                "ikl,gkl->ig", self.moments(self.band(alm, psi), patch), naive.weights(a, 1 / noise)[1]
            )
        values = plain.lowest(grid, chi2)
        a = naive.mixing(FREQUENCY, 0, values, 21, -3)
        return values, self.cleaned(alm, [naive.weights(a, 1 / noise)[0][patch, 0] for noise in self.band_noise])


def spectra(alm, lmin):
    """The spectra of the mean map and of the scatter about it, from `alm[simulation]`."""
    scatter = np.sum([hp.alm2cl(x) for x in alm - alm.mean(axis=0)], axis=0) / (len(alm) - 1)
    return (hp.alm2cl(alm.mean(axis=0)) - scatter / len(alm))[lmin:], scatter[lmin:]
