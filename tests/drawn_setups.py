"""Small set-ups drawn across every option, mask, hit pattern and lmin, as dotted changes to `helpers.small`.

Each function takes a `random.Random`, so a seed gives the same set-up on every machine.
"""

from random import Random

import healpy as hp
import numpy as np

from tests.helpers import DEPTH, FREQUENCY, FWHM, KINDS

TRUTH = dict(zip(KINDS, (1.6, 19.0, -3.1), strict=True))
BOUNDS = dict(zip(KINDS, ([0.5, 5], [6, 40], [-7, -0.5]), strict=True))
WIDTHS = dict(zip(KINDS, (0.2, 4, 0.3), strict=True))

# A value is drawn for every key of [options], and a test fails for a key that is missing here.
OPTIONS = {
    "domain": ["needlet", "harmonic", "pixel"],
    "cleaning": ["parametric", "parametric", "ilc", "constrained_ilc"],
    "partial_sky": ["coupled", "f_sky"],
    "likelihood": ["woodbury", "diagonal"],
    "beta_covariance": ["scatter", "sandwich", "curvature"],
    "bands": [None, [6, 12, 20], [10]],
    "ilc_nside": [0, 1],
    "sht_iterations": [0, 0, 1],
    "solver": ["auto", "tnc", "newton"],
    "stat_draws": [0, 0, 400],
    "seed": [0, 1],
}


def blobs(nside, seed):
    """A smooth random field of unit variance, which is the same at any Nside."""
    directions = np.random.default_rng(seed).normal(size=(6, 3)) * 2
    field = np.cos(directions @ hp.pix2vec(nside, np.arange(12 * nside**2)) + np.arange(6)[:, None]).sum(axis=0)
    return (field - field.mean()) / field.std()


def _mask(pick, nside, is_coupled):
    kind = pick("galactic", "field", "ragged", "full")
    if kind == "field":
        keys = {"sky.mask": {"centre": [pick(0, 100), pick(90, -50)], "radius": pick(45, 70), "frame": "galactic"}}
    elif kind == "ragged":
        off_plane = abs(hp.pix2vec(nside, np.arange(12 * nside**2))[2]) > 0.2
        keys = {"sky.mask": 1.0 * (off_plane & (blobs(nside, pick(0, 1, 2)) > pick(-0.7, 0)))}
    else:
        keys = {"sky.f_sky": 1.0 if kind == "full" else pick(0.6, 0.35, 0.8)}
    return keys if is_coupled else keys | {"sky.apodise": pick(0, 0, 15)}


def _hits(pick, nside, patterns):
    kind = pick(*patterns)
    if kind == "by channel":
        return {"instrument.hits": np.exp([0.5 * blobs(nside, 10 + k % 3) for k in range(len(FREQUENCY))])}
    return {"instrument.hits": np.exp({"mild": 0.4, "steep": 1.5}[kind] * blobs(nside, 7))} if kind != "even" else {}


def _options(pick, fixed):
    options = {key: fixed[key] if key in fixed else pick(*values) for key, values in OPTIONS.items()}
    if options["domain"] != "needlet":
        options |= {"cleaning": "parametric", "bands": None}
    return {f"options.{key}": value for key, value in options.items() if value is not None}


def _model(pick, kind, has_patches):
    """The sky and the model, which is "fixed", "matched" or "any"."""
    keys = {f"sky.components.{name}": true for name, true in TRUTH.items()}
    if kind != "matched":
        keys["sky.components.dust.beta"] = {"mean": 1.6, "rms": pick(0.003, 0.01)}
    if kind == "fixed":
        return keys | {f"model.{name}": true for name, true in (TRUTH | {"dust.beta": pick(1.6, 1.605)}).items()}
    for name, true in TRUTH.items():
        free = {"start": true} | pick({}, {"bounds": BOUNDS[name]})
        if kind == "any":
            free |= pick({}, {}, {"prior": [true, WIDTHS[name]]})
            free |= (
                pick({}, {"nside": 1, "bounds": BOUNDS[name]}, {"nside": 2, "bounds": BOUNDS[name]})
                if has_patches
                else {}
            )
        keys[f"model.{name}"] = pick(free, free, true) if name != "dust.beta" else free
    if not isinstance(keys["model.dust.temp"], dict):
        keys["model.dust.moments"] = pick([], [], ["temp"])
    return keys


def _measured(random, keys, systematics):
    """Beams with a wide wing, a filter, and errors of the beams' widths. They have a random stream of their own."""
    pick = Random(str(random.getstate())).choice
    ell, widths, measured = np.arange(60), np.radians(np.reshape(keys["instrument.fwhm"], (-1, 1)) / 60), {}
    if widths.any() and pick([False, True]):
        core = np.exp(-ell * (ell + 1) * widths**2 / (16 * np.log(2)))
        measured["instrument.beam"] = 0.9 * core + 0.1 * core**4
    if keys["options.domain"] == "pixel":
        return measured
    if pick([False, True]):
        rising = np.maximum(1 - pick([3, 9]) / (2 * ell + 1), 0)
        has_dense_modes = keys["options.partial_sky"] == "coupled" and keys["cosmology.lmin"] <= 20
        measured["instrument.transfer"] = np.where(ell <= 20, 1, rising) if has_dense_modes else rising
    if systematics and widths.any() and pick([False, True]):
        measured["systematics.fwhm"] = list(pick([0.003, 0.03]) * np.sin(np.arange(8.0) ** 2))
    return measured


def _left_to_auto(random, fixed):
    """One set-up in four leaves options to `auto`. That has a random stream of its own too."""
    if Random(f"auto {random.getstate()}").random() > 0.25:
        return {}
    left = [key for key in ("domain", "likelihood", "beta_covariance") if key not in fixed]
    return {"options.auto": True} | {f"options.{key}": None for key in left}


def setups(random, model="any", colour=True, hits=("even", "mild", "steep", "by channel"), systematics=True, **options):
    """`options` are held fixed, and `colour` allows beams, knees and filters."""

    def pick(*values):
        return random.choice(values)

    nside = pick(8, 16)
    keys = _options(pick, options)
    domain, lmax = keys["options.domain"], pick(2 * nside, 2 * nside + 5)
    keys |= {"sky.nside": nside, "cosmology.lmax": lmax, "cosmology.lmin": min(pick(2, 3, 4, 7, 12, 20, 21), lmax - 8)}
    keys |= {"cosmology.r": pick(0.01, 0.0, 0.05), "instrument.depth_p": list(np.multiply(DEPTH, pick(0.3, 0.1)))}
    keys |= _mask(pick, nside, keys["options.partial_sky"] == "coupled") | _hits(pick, nside, hits)
    keys |= _model(pick, model, has_patches=domain != "harmonic")
    keys["instrument.fwhm"] = 0
    if colour:
        keys["instrument.fwhm"] = list(np.multiply(FWHM, pick(0, 1, 5)))
        knees = pick([0] * 8, [20, 10, 5, 5, 8, 15, 30, 40])
        keys |= {"instrument.ell_knee": knees, "instrument.alpha_knee": -2.0}
    if domain != "pixel" and model != "fixed":
        keys["sky.fit_modes"] = pick("EB", "EB", "B")
    if systematics:
        errors = np.cos(np.arange(8.0) ** 2)
        keys |= pick({}, {}, {"systematics.gain": list(2e-4 * errors)}, {"systematics.angle": list(0.02 * errors)})
    keys |= pick({}, {}, {"delensing": {"lmax": 200, "depth_p": 0.5}})
    has_template = keys["options.cleaning"] != "ilc"
    keys["cosmology.fit"] = pick(["r"], ["r"], ["r"], ["r", "a_lens"], ["r", "a_dust" if has_template else "a_lens"])
    if systematics:
        keys["cosmology.birefringence"] = pick(0.0, 0.0, 0.1)
    keys |= _measured(random, keys, systematics) if colour else {}
    return keys | _left_to_auto(random, options)


# The same for each key of [cross_spectra], of a component's table in it, and of [calibration]. None leaves it out.
CROSS_SPECTRA = {"bin_width": [1, 3, 5], "correlation": [None, None, {"prior": [0.1, 0.3]}]}
OF_A_SPECTRUM = {
    "amplitude": [None, None, {"start": 10.0}],
    "alpha": [None, {"prior": [-0.5, 0.5]}, {"bounds": [-3, 2]}],
    "decorrelation": [None, None, {}],
    "beta_amplitude": [None, {"bounds": [0, 10]}],
    "beta_slope": [None, -3.0],
    "amplitude_ee": [None, {"start": 10.0}],
    "alpha_ee": [None, {"prior": [-0.5, 0.5]}],
}
CALIBRATION = {"gain": [0, 0, 0.005], "band_shift": [0, 0, 0, 0.005], "angle": [0, 0, 0, 0.3]}


def _power_laws(keys):
    """The same set-up on a sky of spectra, which is the only kind that a model of power laws can match."""
    of_maps = ("sky.components", "sky.apodise", "instrument.hits")
    keys = {key: value for key, value in keys.items() if not key.startswith(of_maps)}
    dust = {"sed": "modified_blackbody", "nu0": 353, "beta": TRUTH["dust.beta"], "temp": TRUTH["dust.temp"]}
    synchrotron = {"sed": "power_law", "nu0": 30, "beta": TRUTH["synchrotron.beta"]}
    dust["spectrum"] = {"bb": 90, "ee": 160, "slope": -2.5}
    synchrotron["spectrum"] = {"bb": 0.5, "ee": 1.8, "slope": -2.9}
    return keys | {"sky.components": {"dust": dust, "synchrotron": synchrotron}, "sky.correlation": 0.1}


def cross_spectra_setups(random, model="any", calibration=True):
    """Fits of cross-spectra. `model` is "matched" or "any", and `calibration` allows it to be fitted."""
    keys = setups(random, model, systematics=model == "any", domain="harmonic")

    def pick(*values):
        return random.choice(values)

    del keys["sky.fit_modes"]
    keys |= {"options.cleaning": "cross_spectra", "options.domain": pick(*OPTIONS["domain"]), "model.dust.moments": []}
    if keys["options.partial_sky"] == "coupled":
        keys |= {"sky.nside": 16, "cosmology.lmin": 21, "cosmology.lmax": 45}
        for key in ("sky.mask", "instrument.hits"):
            if np.ndim(keys.get(key)):
                keys[key] = hp.ud_grade(keys[key], 16)
    if model == "matched" or pick(False, False, True):
        keys = _power_laws(keys)
    for name in ("dust", "synchrotron"):
        keys[f"model.{name}.nu0"] = {"dust": 353, "synchrotron": 30}[name]
        keys |= {f"cross_spectra.{name}.{key}": pick(*values) for key, values in OF_A_SPECTRUM.items()}
    if pick(False, False, True):
        keys |= {
            "model.dust.moments": ["beta"],
            "model.dust.beta": {"prior": [TRUTH["dust.beta"], WIDTHS["dust.beta"]]},
        }
    keys |= {f"cross_spectra.{key}": pick(*values) for key, values in CROSS_SPECTRA.items()}
    if calibration:
        keys |= {f"calibration.{key}": pick(*values) for key, values in CALIBRATION.items()}
    keys["cosmology.fit"] = pick(["r"], ["r"], ["r", "a_lens"], ["r", "birefringence"])
    if "birefringence" in keys["cosmology.fit"]:
        keys["cosmology.birefringence"] = pick(0.0, 0.3)
    keys["cosmology.bounds"] = pick(None, {"r": [-1, 9]})
    return {key: value for key, value in keys.items() if value is not None}


def _coverage(pick, nside):
    """A hit map, or None for even noise."""
    x, _, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    height = pick(z, -z, 0.6 * x - 0.8 * z)
    return pick(None, 1.0 * (height > 0.2), np.maximum(height - 0.1, 0) ** 4, np.exp(2 * blobs(nside, 20)))


def other_experiment(random, keys):
    """The [instrument] table of an experiment that could stand alone, to join the set-up that has these keys."""

    def pick(*values):
        return random.choice(values)

    frequency = [25, 40, 90, 150, 230, 300, 400]
    depth = np.multiply([40, 20, 5, 5, 8, 15, 60], pick(0.03, 0.2, 0.2, 3))
    table = {"frequency": frequency, "depth_p": list(depth), "hits": _coverage(pick, keys["sky.nside"])}
    if keys["options.domain"] != "pixel":
        table |= {"fwhm": pick(0, 200), "ell_knee": pick(0, 15), "alpha_knee": -3.0}
        table["lmin"] = pick(0, 0, keys["cosmology.lmin"] + 4)
    return {key: value for key, value in table.items() if value is not None}


def joined_setups(random, **fixed):
    """Two experiments, of which either or both may see only a part of the sky."""
    keys = setups(random, **fixed)
    if random.random() < 0.5:
        keys["instrument.hits"] = _coverage(lambda *values: random.choice(values), keys["sky.nside"])
    keys = {key: np.resize(x, 15).tolist() if key.startswith("systematics.") else x for key, x in keys.items()}
    return keys | {"instrument.add": [other_experiment(random, keys)]}
