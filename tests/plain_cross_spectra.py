"""A slow, obvious twin of the fit to cross-spectra. It keeps whole matrices, and imports nothing that it checks.

It reads the tables of a set-up as plain dicts. Maps are each channel's B modes and then, if a rotation is fitted, each
channel's E modes. Matrices are [ℓ or bin, map, map].
"""

import itertools
from functools import cache

import healpy as hp
import numpy as np
from scipy import linalg, optimize, special

from tests import naive

LAWS = {"modified_blackbody": naive.modified_blackbody, "power_law": naive.power_law}
NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(16)
SUMMED = np.arange(2, 384)  # the multipoles of the moments' sums
NO_BOUNDS = (-np.inf, np.inf)
BOUNDS = {"amplitude": (0, np.inf), "alpha": (-2, 1), "decorrelation": (0.5, 1)}
BOUNDS |= {"beta_amplitude": (0, np.inf), "beta_slope": (-6, -2), "amplitude_ee": (0, np.inf), "alpha_ee": (-2, 1)}


def sed(law, nu0, values, centres, width):
    """What top-hats see, in µK_CMB, of a law that is 1 µK_CMB at `nu0`, as [any axis of `values`, channel]."""
    nu = centres[:, None] * (1 + width / 2 * NODES)
    brightness = law(nu, nu0, **{key: np.asarray(x)[..., None, None] for key, x in values.items()})
    in_band = (brightness * nu**2) @ NODE_WEIGHTS / (naive.planck_slope(nu) @ NODE_WEIGHTS)
    return in_band * naive.planck_slope(nu0) / nu0**2


def three_j_squared(a, b, c):
    """(a b c; 0 0 0)², from its factorials."""
    total = a + b + c
    exists = (total % 2 == 0) & (abs(a - b) <= c) & (c <= a + b)
    log_factorial = special.gammaln(np.arange(total.max() + 2) + 1.0)
    log = 2 * log_factorial[total // 2] - log_factorial[total + 1]
    for each in (a, b, c):
        excess = np.where(exists, total - 2 * each, 0)
        log = log + log_factorial[excess] - 2 * log_factorial[excess // 2]
    return np.exp(np.where(exists, log, -np.inf))


@cache
def coupling(ell):
    """(2ℓ′+1)(2L+1)/4π (ℓ ℓ′ L; 0 0 0)², as [ℓ′, L]."""
    return np.outer(2 * SUMMED + 1, 2 * SUMMED + 1) / (4 * np.pi) * three_j_squared(ell, SUMMED[:, None], SUMMED)


def power_law_in_ell(ell, amplitude, alpha):
    return amplitude * (ell / 80) ** alpha * 2 * np.pi / (ell * (ell + 1))


def turned(bb, ee, gain, degrees):
    """The spectra of B and E after each channel's E + iB is multiplied by (1 + gain) exp(2i × degrees)."""
    factor = (1 + gain) * np.exp(2j * np.radians(degrees))
    real, imaginary = np.diag(factor.real), np.diag(factor.imag)
    turn = np.block([[real, imaginary], [-imaginary, real]])
    return turn @ np.block([[bb, 0 * bb], [0 * bb, ee]]) @ turn.T


class CrossSpectra:
    """One analysis. `cmb` has the spectra `tensor`, `lensing` and `ee`, and `laws` adds SEDs by name.

    `b_modes(ell, **values)` may replace the CMB's B spectrum, and `truth` then holds those values.
    """

    def __init__(self, tables, cmb, lensing_left=1.0, laws=None, b_modes=None, truth=None):
        self.tables, self.laws = tables, LAWS | (laws or {})
        cosmology, instrument = tables["cosmology"], tables["instrument"]
        self.nu, self.width = np.array(instrument["frequency"], float), instrument.get("bandwidth", 0.0)
        self.ell = ell = np.arange(cosmology["lmin"], cosmology["lmax"] + 1)
        self.ee = cmb.ee[ell]
        self.b_modes = b_modes or (
            lambda ell, r, a_lens: r * cmb.tensor[ell] + a_lens * lensing_left * cmb.lensing[ell]
        )
        self.truth = truth or {"r": cosmology.get("r", 0.0), "a_lens": cosmology.get("a_lens", 1.0)}
        self.with_e = "birefringence" in cosmology["fit"] or self.per_channel("calibration", "angle").any()
        self.maps = self.nu.size * (2 if self.with_e else 1)
        self.fixed, self.bounds, self.priors = {}, {}, {}
        self.read_parameters()

        bin_of = (ell - ell[0]) // tables.get("cross_spectra", {}).get("bin_width", 1)
        in_bin = bin_of == np.unique(bin_of)[:, None]
        self.binning = in_bin * ell * (ell + 1) / (2 * np.pi) / in_bin.sum(axis=1, keepdims=True)
        self.mask = w = tables["sky"].get("mask")
        self.f_sky = tables["sky"]["f_sky"] if w is None else np.mean(w**2) ** 2 / np.mean(w**4)
        self.modes = self.f_sky * in_bin @ (2 * ell + 1)
        self.noise = self.binning @ np.tile(self.noise_spectra(), 2)[:, : self.maps]
        self.expected = self.binned(self.true_spectra())

    def per_channel(self, table, key):
        return np.broadcast_to(np.array(self.tables.get(table, {}).get(key, 0.0), float), self.nu.shape)

    def declare(self, name, given, bounds):
        """A number fixes a parameter, and a table frees it."""
        if not isinstance(given, dict):
            self.fixed[name] = given
            return
        self.bounds[name] = tuple(given.get("bounds", bounds))
        if "prior" in given:
            self.priors[name] = given["prior"]

    def read_parameters(self):
        cosmology, own = self.tables["cosmology"], self.tables.get("cross_spectra", {})
        for name, value in (self.truth | {"birefringence": 0.0}).items():
            bounds = cosmology.get("bounds", {}).get(name, NO_BOUNDS if name == "birefringence" else (0, np.inf))
            self.declare(name, {} if name in cosmology["fit"] else value, bounds)
        for name, component in self.tables["model"].items():
            for key, given in sed_values(component).items():
                self.declare(f"{name}.{key}", given, NO_BOUNDS)
            keys = ["amplitude", "alpha", "decorrelation"] + ["amplitude_ee", "alpha_ee"] * int(self.with_e)
            for key in keys + ["beta_amplitude", "beta_slope"] * len(component.get("moments", ())):
                given = own.get(name, {}).get(key, 1.0 if key == "decorrelation" else {})
                self.declare(f"{name}.{key}", given, BOUNDS[key])
        for first, second in itertools.combinations(self.tables["model"], 2):
            self.declare(f"correlation.{first}.{second}", own.get("correlation", {}), (-1, 1))
        for key in ("gain", "band_shift", "angle"):
            for k, sigma in enumerate(self.per_channel("calibration", key)):
                self.declare(f"{key}.{k}", {"prior": [0.0, sigma]} if sigma else 0.0, NO_BOUNDS)

    def noise_spectra(self):
        """N_ℓ as [ℓ, channel]."""
        depth, fwhm, knee, slope = (
            self.per_channel("instrument", key) for key in ("depth_p", "fwhm", "ell_knee", "alpha_knee")
        )
        ell = self.ell[:, None]
        noise = (depth * naive.ARCMIN) ** 2 * np.exp(ell * (ell + 1) * (fwhm * naive.ARCMIN) ** 2 / (8 * np.log(2)))
        if knee.any():
            noise = noise * (1 + (ell / knee) ** slope)
        if "hits" in self.tables["instrument"]:
            hits = np.atleast_2d(self.tables["instrument"]["hits"])[:, self.mask > 0]
            noise = noise * np.average(hits.mean(axis=1)[:, None] / hits, axis=1, weights=self.mask[self.mask > 0] ** 2)
        return noise

    def binned(self, spectra):
        return np.tensordot(self.binning, spectra[:, : self.maps, : self.maps], 1)

    def cmb_spectra(self, values, gain, degrees):
        everywhere = np.ones((self.nu.size, self.nu.size))
        bb = self.b_modes(self.ell, **{name: values[name] for name in self.truth})
        return turned(np.multiply.outer(bb, everywhere), np.multiply.outer(self.ee, everywhere), gain, degrees)

    def true_spectra(self):
        sky = self.tables["sky"]
        gain, shift, angle = (self.per_channel("systematics", key) for key in ("gain", "band_shift", "angle"))
        cmb = self.cmb_spectra(self.truth, gain, angle + self.tables["cosmology"].get("birefringence", 0.0))
        parts = list(sky.get("components", {}).values())
        seds = [sed(self.laws[x["sed"]], x["nu0"], sed_values(x), self.nu * (1 + shift), self.width) for x in parts]
        if parts and "spectrum" in parts[0]:
            laws = [each["spectrum"] for each in parts]
            correlation = np.where(np.eye(len(parts)), 1, sky.get("correlation", 0.0))
            bb, ee = (
                np.einsum("ck,cl,cd,dl,dj->lkj", seds, roots, correlation, roots, seds)
                for key in ("bb", "ee")
                for roots in [np.sqrt([x[key] * 2 * np.pi / (80 * 81) * (self.ell / 80) ** x["slope"] for x in laws])]
            )
            return cmb + turned(bb, ee, gain, angle)
        maps = sky.get("maps", 0) + sum(
            np.atleast_2d(f).T[:, None] * each["template"]["values"] for f, each in zip(seds, parts, strict=True)
        )
        seen = (maps[:, 0] + 1j * maps[:, 1]) * ((1 + gain) * np.exp(2j * np.radians(angle)))[:, None] * self.mask
        alms = [hp.map2alm([0 * p.real, p.real, p.imag], self.ell[-1], iter=0) for p in seen]
        alms = [each[2] for each in alms] + [each[1] for each in alms]
        spectra = np.array([[hp.alm2cl(a, b)[self.ell] for a in alms] for b in alms])
        return cmb + spectra.T / np.mean(self.mask**2)

    def model(self, values):
        """The model's band powers, without noise. `values` has each free parameter by name."""
        p = self.fixed | values
        gain, shift, angle = (
            np.array([p[f"{key}.{k}"] for k in range(self.nu.size)]) for key in ("gain", "band_shift", "angle")
        )
        components = self.tables["model"]

        def sed_of(name, beta_step=0.0):
            each = components[name]
            own = {key: p[f"{name}.{key}"] + beta_step * (key == "beta") for key in sed_values(each)}
            return sed(self.laws[each["sed"]], each["nu0"], own, self.nu * (1 + shift), self.width)

        def spectrum_of(name, suffix="", ell=self.ell):
            return power_law_in_ell(ell, p[f"{name}.amplitude{suffix}"], p[f"{name}.alpha{suffix}"])

        f = {name: sed_of(name) for name in components}
        bb, ee, moments = np.zeros((3, self.ell.size, self.nu.size, self.nu.size))
        for total, suffix in [(bb, ""), (ee, "_ee")][: 1 + self.with_e]:
            for name, each in components.items():
                pivots = 217 / 353 if each["sed"] == "modified_blackbody" else 23 / 33
                delta = p[f"{name}.decorrelation"] ** ((np.log(self.nu[:, None] / self.nu) / np.log(pivots)) ** 2)
                total += np.multiply.outer(spectrum_of(name, suffix), np.outer(f[name], f[name]) * delta)
            for c, d in itertools.combinations(components, 2):
                cross = p[f"correlation.{c}.{d}"] * np.sqrt(spectrum_of(c, suffix) * spectrum_of(d, suffix))
                total += np.multiply.outer(cross, np.outer(f[c], f[d]) + np.outer(f[d], f[c]))
        for name in (name for name, each in components.items() if each.get("moments")):
            h = 4e-3
            far_below, below, above, far_above = (sed_of(name, step * h) for step in (-2, -1, 1, 2))
            first = (8 * (above - below) - far_above + far_below) / (12 * h)
            second = (16 * (above + below) - far_above - far_below - 30 * f[name]) / (12 * h**2)
            of_beta = 1e-6 * p[f"{name}.beta_amplitude"] * (SUMMED / 80) ** p[f"{name}.beta_slope"]
            of_component = spectrum_of(name, ell=SUMMED)
            convolved = [of_component @ coupling(ell) @ of_beta for ell in self.ell]
            variance = (2 * SUMMED + 1) @ of_beta / (4 * np.pi)
            moments += np.multiply.outer(convolved, np.outer(first, first))
            moments += np.multiply.outer(spectrum_of(name) * variance, np.outer(second, f[name]) / 2)
            moments += np.multiply.outer(spectrum_of(name) * variance, np.outer(f[name], second) / 2)
        cmb = self.cmb_spectra(p, gain, angle + p["birefringence"])
        return self.binned(cmb + turned(bb, ee, gain, angle) + turned(moments, 0 * moments, gain, 0 * angle))

    def over_noise(self, band_powers):
        root = np.sqrt(self.noise)
        return band_powers / root[:, :, None] / root[:, None, :]

    def s(self, values):
        """S = Σ_b n_b [tr(C⁻¹Ĉ) − m − ln det(C⁻¹Ĉ)], plus the priors."""
        model, data = self.over_noise(self.model(values)), self.over_noise(self.expected)
        total = np.eye(self.maps) + model
        if np.linalg.eigvalsh(total).min() <= 0:
            return np.inf
        excess = np.linalg.eigvals(np.linalg.solve(total, data - model)).real  # those of C⁻¹Ĉ, less 1
        priors = sum(((values[name] - mean) / sigma) ** 2 for name, (mean, sigma) in self.priors.items())
        return self.modes @ (excess - np.log1p(excess)).sum(axis=1) + priors

    def slope(self, function, values, name):
        """A derivative by fourth-order central differences."""
        h = 1e-5 if name.endswith(".decorrelation") else 1e-4
        if name.endswith((".amplitude", ".amplitude_ee")):  # whose root is taken
            h = 1e-3 * values[name]
        at = [function(values | {name: values[name] + step * h}) for step in (-2, -1, 1, 2)]
        return (8 * (at[2] - at[1]) - at[3] + at[0]) / (12 * h)

    def covariance(self, values, names):
        """The inverse of the Fisher matrix of `names`, with the precision of priors and of pairs of bounds."""
        total = np.eye(self.maps) + self.over_noise(self.model(values))
        slopes = [np.linalg.solve(total, self.over_noise(self.slope(self.model, values, name))) for name in names]
        fisher = np.einsum("b,ibkl,jblk->ij", self.modes / 2, slopes, slopes)
        for i, name in enumerate(names):
            fisher[i, i] += self.priors.get(name, (0, np.inf))[1] ** -2.0
            if "." in name:
                fisher[i, i] += 12 / np.ptp(self.bounds[name]) ** 2
        scale = np.outer(*[np.diag(fisher) ** -0.5] * 2)
        return np.linalg.inv(fisher * scale) * scale

    def minimum(self, start, **held):
        """The best values and their S, by SLSQP in coordinates that the Fisher matrix at `start` makes round."""
        names = [name for name in self.bounds if name not in held]
        origin, root = np.array([start[name] for name in names]), linalg.cholesky(self.covariance(start, names)).T
        low, high = np.transpose([self.bounds[name] for name in names])
        sigma = np.linalg.norm(root, axis=1)
        has_bound = np.isfinite(low) | np.isfinite(high)
        rows = (root / sigma[:, None], (low - origin) / sigma, (high - origin) / sigma)
        inside = [optimize.LinearConstraint(*(each[has_bound] for each in rows))] if has_bound.any() else []

        def values_at(x):
            values = origin + root @ x
            values = np.where([".amplitude" in name for name in names], abs(values), values)
            return dict(zip(names, values, strict=True)) | held

        found = optimize.minimize(
            lambda x: min(self.s(values_at(x)), 1e12) / 2,
            np.zeros(len(names)),
            method="SLSQP",
            constraints=inside,
            options={"ftol": 1e-9, "eps": 1e-5, "maxiter": 300},
        )
        return values_at(found.x), 2 * found.fun


def sed_values(component):
    return {key: x for key, x in component.items() if key not in ("sed", "nu0", "moments", "template", "spectrum")}
