"""Slow, obvious twins in plain NumPy and healpy. Nothing here imports the code that it checks."""

import math

import healpy as hp
import numpy as np
from scipy import constants, special

H_OVER_K = constants.h * 1e9 / constants.k
ARCMIN = np.pi / 10800


def modified_blackbody(nu, nu0, beta, temp):
    return (nu / nu0) ** (beta + 1) * (np.exp(H_OVER_K * nu0 / temp) - 1) / (np.exp(H_OVER_K * nu / temp) - 1)


def power_law(nu, nu0, beta, running=0.0, pivot=70.0):
    return (nu / nu0) ** (beta + running * np.log(nu / pivot))


def planck_slope(nu):
    """∂B/∂T of the CMB, in units where a Rayleigh-Jeans temperature t has intensity ν² t."""
    x = H_OVER_K * nu / 2.7255
    return nu**2 * x**2 * np.exp(-x) / np.expm1(-x) ** 2


def in_band(law, centre, width, nodes=40):
    """µK_CMB that a top-hat sees of `law(nu)` in µK_RJ. Frequency is the law's last axis."""
    x, weight = np.polynomial.legendre.leggauss(nodes if width else 1)
    nu = centre * (1 + width / 2 * x)
    return (law(nu) * nu**2) @ weight / (planck_slope(nu) @ weight)


def mixing(frequency, width, beta_d, temp, beta_s):
    """A[..., channel, component] for CMB, dust and synchrotron, each 1 µK_CMB at 150 GHz."""
    beta_d, temp, beta_s = (np.asarray(x)[..., None] for x in np.broadcast_arrays(beta_d, temp, beta_s))
    laws = (lambda nu: modified_blackbody(nu, 150, beta_d, temp), lambda nu: power_law(nu, 150, beta_s))
    columns = [np.stack([in_band(law, nu, width, 12) for nu in frequency], -1) for law in laws]
    return np.stack([np.ones_like(columns[0]), *(x * planck_slope(150.0) / 150**2 for x in columns)], -1)


def weights(a, inverse_noise):
    """W, P and M, for `inverse_noise[..., channel]`."""
    weighted = np.swapaxes(a * inverse_noise[..., None], -1, -2)
    m = np.linalg.inv(weighted @ a)
    w = m @ weighted
    return w, inverse_noise[..., None] * (np.eye(a.shape[-2]) - a @ w), m


def chi2(a, inverse_noise, d):
    """Σ dᵗ P d in each pixel, for `d[pixel, channel, stokes]`."""
    left = d - a @ (weights(a, inverse_noise)[0] @ d)
    return np.sum(inverse_noise[..., None] * left**2, axis=(-1, -2))


def gradient(a, slopes, inverse_noise, d):
    """½∂S in each pixel for each of `slopes`, the derivatives of A: the benchmarks' baseline."""
    s = weights(a, inverse_noise)[0] @ d
    left = inverse_noise[..., None] * (d - a @ s)
    return np.array([-np.sum(left * (slope @ s), axis=(-1, -2)) for slope in slopes])


def derivatives(function, point, steps):
    """f, ∂f by complex steps, and ∂²f by fourth-order differences of those. `point` is a list of arrays."""

    def first(at):
        return np.array(
            [function(*(x + 1e-30j * (k == i) for k, x in enumerate(at))).imag / 1e-30 for i in range(len(at))]
        )

    def shifted(i, size):
        return first([x + size * (k == i) for k, x in enumerate(point)])

    second = [
        (8 * (shifted(i, h) - shifted(i, -h)) - shifted(i, 2 * h) + shifted(i, -2 * h)) / (12 * h)
        for i, h in enumerate(steps)
    ]
    return function(*point), first(point), np.array(second)


def differences(function, point, steps):
    """∂f and ∂²f of a real function of one vector, by central differences."""
    moves = np.diag(steps)

    def first(at):
        return np.array([function(at + move) - function(at - move) for move in moves]) / (2 * steps)

    return first(point), np.array([first(point + move) - first(point - move) for move in moves]) / (2 * steps[:, None])


def meat(a, slopes, inverse_noise, d):
    """The sandwich's J[i, j, pixel]."""
    w, p, m = weights(a, inverse_noise)
    moved, left = slopes @ (w @ d), p @ d
    leak = np.swapaxes(slopes, -1, -2) @ left
    signal = np.einsum("ipks,pkl,jpls->ijp", moved, p, moved)
    noise = d.shape[-1] * np.einsum("ipkc,pkl,jple,pec->ijp", slopes, p, slopes, m, optimize=True)
    return signal + noise + np.einsum("ipcs,pce,jpes->ijp", leak, m, leak)


def wigner_d(ell, m, n, x):
    """d^ℓ_mn at cos θ = x, for m ≥ |n|, from a Jacobi polynomial."""
    if ell < m:
        return 0 * x
    ratio = math.factorial(ell + m) * math.factorial(ell - m) / (math.factorial(ell + n) * math.factorial(ell - n))
    halves = (-np.sqrt((1 - x) / 2)) ** (m - n) * np.sqrt((1 + x) / 2) ** (m + n)
    return np.sqrt(ratio) * halves * special.eval_jacobi(ell - m, m - n, m + n, x)


def real_modes(alm, lmin, lmax):
    modes = []
    for ell in range(lmin, lmax + 1):
        own = alm[hp.Alm.getidx(lmax, ell, np.arange(ell + 1))]
        modes += [own[:1].real, np.sqrt(2) * np.column_stack([own[1:].real, own[1:].imag]).ravel()]
    return np.concatenate(modes)


def b_modes(qu, lmin, lmax, iterations=0):
    return real_modes(hp.map2alm([0 * qu[0], *qu], lmax, iter=iterations)[2], lmin, lmax)


def noise_at(a, depth, fwhm, knee, slope, ell):
    """[(Aᵗ N_ℓ⁻¹ A)⁻¹]₀₀."""
    level = depth**2 * np.exp(ell * (ell + 1) * (fwhm * ARCMIN) ** 2 / (8 * np.log(2)))
    return weights(a, 1 / (level * (1 + np.where(knee > 0, (ell / np.maximum(knee, 1e-9)) ** slope, 0))))[2][0, 0]


def explicit_likelihood(trial, true, y, v):
    """tr C⁻¹ E + ln det C (Eq. 35), less its value for C = E = the true diagonal. Spectra are per mode."""
    c = np.diag(trial) + v @ v.T
    e = np.diag(true) + v @ v.T + np.outer(y, y)
    return np.trace(np.linalg.solve(c, e)) + np.linalg.slogdet(c)[1] - true.size - np.log(true).sum()


def woodbury(ell, trial, slopes, true, bias, gram, vy):
    """S/f_sky and its gradient, from `gram[ℓ, i, j]` and `vy[ℓ, i]`."""
    modes = 2 * ell + 1
    inverse = np.linalg.inv(k := np.eye(gram.shape[1]) + np.einsum("lij,l->ij", gram, 1 / trial))
    q = np.einsum("lij,l->ij", gram, (true - trial) / trial**2)
    a = vy.T @ (1 / trial)
    x = inverse @ a
    value = modes @ ((true - trial + bias) / trial + np.log(trial / true))
    value += np.linalg.slogdet(k)[1] - np.trace(inverse @ q) - x @ a
    inner = np.einsum("lij,ij->l", gram, inverse @ q @ inverse + np.outer(x, x))
    slope = (modes * (trial - true - bias) - inner + 2 * vy @ x) / trial**2
    return value, slopes @ (slope + 2 * np.einsum("lij,ij->l", gram, inverse) * (true - trial) / trial**3)


class Forecast:
    """Steps I and II about given parameters, with a matrix per pixel and a whole transform per parameter.

    `places[kind, observed pixel]` indexes `values`, for the kinds β_d, T_d and β_s.
    """

    def __init__(
        self, maps, mask, frequency, width, inverse_noise, values, places, priors, lmin, lmax, sandwich, iterations=0
    ):
        seen, size = np.flatnonzero(mask), values.size
        d, point, steps = np.moveaxis(maps[:, :, seen], 2, 0), list(values[places]), (1e-3, 2e-2, 1e-3)
        self.f_sky, self.scale = seen.size / mask.size, np.mean(mask**2) ** 2 / np.mean(mask**4)

        def matrix(*x):
            return mixing(frequency, width, *x)

        def assembled(blocks):
            out = np.diag(priors[1])
            np.add.at(out, (places[:, None], places[None]), blocks)
            return out

        own, slope, bend = derivatives(lambda *x: chi2(matrix(*x), inverse_noise, d), point, steps)
        self.chi2 = own.sum() + priors[1] @ (values - priors[0]) ** 2
        self.gradient = np.bincount(places.ravel(), slope.ravel() / 2, size) + priors[1] * (values - priors[0])
        self.covariance = inverse = np.linalg.inv(assembled(bend / 2))
        a, a_slopes, _ = derivatives(matrix, point, steps)
        if sandwich:
            self.covariance = self.covariance @ assembled(meat(a, a_slopes, inverse_noise, d)) @ self.covariance
        y, first, second = derivatives(lambda *x: (weights(matrix(*x), inverse_noise)[0] @ d)[:, 0], point, steps)
        sigma, response = (x[places[:, None], places[None]] for x in (self.covariance, inverse))
        _, w_i, _ = derivatives(lambda *x: weights(matrix(*x), inverse_noise)[0][:, 0], point, steps)

        def projected(*x):
            return weights(matrix(*x), inverse_noise)[1] @ d

        def bent(*x):
            """Σ_jk Σ_jk ∂_j ∂_k χ² in each pixel, by fourth-order differences along the axes of its Σ."""
            total = 0
            for axis in np.linalg.cholesky(sigma.T).T:
                size = 3 / np.max(abs(axis) / np.array(steps)[:, None], axis=0)
                at = [chi2(matrix(*(np.array(x) + k * size * axis)), inverse_noise, d) for k in range(-2, 3)]
                total = total + np.tensordot([-1, 16, -30, 16, -1], at, 1) / (12 * size**2)
            return total

        _, pd_i, pd_ij = derivatives(projected, point, steps)
        noise = np.divide(1, inverse_noise, out=np.zeros(np.shape(inverse_noise)), where=inverse_noise > 0)
        c = -np.einsum("ikp,kpns->ipns", response, noise[..., None] * pd_i)  # E[δβ_i n]
        third = np.array([bent(*(x + 1e-30j * (k == i) for k, x in enumerate(point))).imag / 1e-30 for i in range(3)])
        g = np.einsum("ijpns,jpns->ip", pd_ij, c) + third / 4
        b = -inverse @ np.bincount(places.ravel(), g.ravel(), size)
        y = y + np.einsum("ips,ip->ps", first, b[places]) + np.einsum("ipn,ipns->ps", w_i, c)
        y = y + np.einsum("ijps,ijp->ps", second, sigma) / 2

        def transform(field):
            whole = np.zeros((2, mask.size))
            whole[:, seen] = field.T * mask[seen]
            return b_modes(whole, lmin, lmax, iterations) / np.sqrt(np.mean(mask**2))

        self.residual, self.y = y.T, transform(y)
        columns = [transform(np.einsum("ips,ip->ps", first, places == p)) for p in range(size)]
        root = np.linalg.cholesky((self.covariance + self.covariance.T) / 2)
        self.v = np.transpose(columns) @ root
        slopes = np.array([np.einsum("ips,ip->sp", first, places == p).ravel() for p in range(size)])
        self.in_pixels = y.T.ravel(), slopes.T @ root  # Q and then U of the observed pixels
        self.variance = weights(a, inverse_noise)[2][:, 0, 0]
        self.ell = np.arange(lmin, lmax + 1)
        self.white = 4 * np.pi / mask.size * np.average(weights(a, inverse_noise)[2][:, 0, 0], weights=mask[seen] ** 2)
        self.mean_mixing = a.mean(axis=0)

    def spectra(self):
        """stat, bias and variance."""
        rows = []
        for ell in self.ell:
            own = slice(ell**2 - self.ell[0] ** 2, (ell + 1) ** 2 - self.ell[0] ** 2)
            v, y = (x[own] / np.sqrt(2 * ell + 1) for x in (self.v, self.y))
            rows.append([np.sum(v**2), y @ y, 2 * np.sum((v.T @ v) ** 2) + 4 * np.sum((y @ v) ** 2)])
        return np.transpose(rows)

    def likelihood(self, trial, true):
        trial, true = (np.repeat(x, 2 * self.ell + 1) for x in (trial, true))
        return self.scale * explicit_likelihood(trial, true, self.y, np.sqrt(self.f_sky) * self.v)
