"""Plain simulations: add noise, fit by brute force, and clean. Nothing here expands, or imports the code it checks."""

import healpy as hp
import numpy as np
from scipy.interpolate import CubicSpline

from tests import naive


def lowest(grid, chi2):
    """Where each row of χ² is least on an even grid, refined by a parabola unless that is at an end."""
    best = np.argmin(chi2, axis=1)
    middle = np.clip(best, 1, grid.size - 2)
    left, centre, right = (chi2[np.arange(best.size), middle + k] for k in (-1, 0, 1))
    offset = (left - right) / (2 * (left + right - 2 * centre))
    return grid[best] + np.where(best == middle, offset, 0) * (grid[1] - grid[0])


def per_pixel_index(sky, frequency, depth, grid, prior, sims, random, temp=19.0, beta_s=-3.1):
    """Fit β_d in every pixel of `sky[channel, Q or U, pixel]`, as the lowest χ² on a fine grid between its bounds.

    Returns β_d as [simulation, pixel] and the cleaned maps as [simulation, Q or U, pixel]. Simulations come in pairs
    with opposite noise.
    """
    level = np.array(depth) * naive.ARCMIN / hp.nside2resol(hp.npix2nside(sky.shape[2]))
    w, p, _ = naive.weights(naive.mixing(frequency, 0, grid, temp, beta_s), level**-2)
    weights_at = CubicSpline(grid, w[:, 0])
    penalty = 0 if prior is None else ((grid - prior[0]) / prior[1]) ** 2
    values, maps = [], []
    for _ in range(sims // 2):
        noise = level[:, None, None] * random.standard_normal(sky.shape)
        for d in (sky + noise, sky - noise):
            products = np.einsum("ksp,lsp->pkl", d, d).reshape(d.shape[2], -1)
            values.append(lowest(grid, products @ p.reshape(grid.size, -1).T + penalty))
            maps.append(np.einsum("pk,ksp->sp", weights_at(values[-1]), d))
    return np.array(values), np.array(maps)


def mean_by_second_differences(sky, frequency, depth, places, start, priors, fraction=0.02):
    """The mean cleaned map to second order in the noise, from fits to the sky moved along each direction of it.

    `places[kind, pixel]` indexes the parameters `start`, and `priors` holds their means and precisions.
    """
    level = np.array(depth) * naive.ARCMIN / hp.nside2resol(hp.npix2nside(sky.shape[2]))
    weight, d = level**-2, np.moveaxis(sky, 2, 0)
    moves = fraction * np.eye(d.size).reshape(-1, *d.shape) * level[:, None]
    data = np.concatenate([d[None], d + moves, d - moves])
    owner = np.eye(start.size)[places]  # [kind, pixel, parameter]

    def gradient(values, data):
        slopes = []
        for kind in range(3):
            own = [values[..., places[k]] + 1e-30j * (k == kind) for k in range(3)]
            slopes.append(naive.chi2(naive.mixing(frequency, 0, *own), weight, data).imag / 2e-30)
        return np.einsum("k...p,kpn->...n", slopes, owner) + priors[1] * (values - priors[0])

    steps = 1e-5 * np.eye(start.size)
    hessian = (gradient(start + steps, d) - gradient(start - steps, d)) / 2e-5
    values = np.tile(start, (len(data), 1))
    for _ in range(6):
        values = values - np.linalg.solve(hessian, gradient(values, data).T).T
    w = naive.weights(naive.mixing(frequency, 0, *values[:, places].swapaxes(0, 1)), weight)[0]
    cleaned = np.einsum("npk,npks->nsp", w[:, :, 0], data)
    return cleaned[0], cleaned[0] + np.sum(cleaned[1:] - cleaned[0], axis=0) / (2 * fraction**2)
