"""The set-ups that are timed, on the synthetic sky."""

import dataclasses

import healpy as hp
import numpy as np

import fastcast
from tests import helpers

# LiteBIRD's fifteen frequencies, with channels that share one combined.
INSTRUMENT = {
    "frequency": [40, 50, 60, 68, 78, 89, 100, 119, 140, 166, 195, 235, 280, 337, 402],
    "depth_p": [37.42, 33.46, 21.31, 16.87, 12.07, 11.30, 6.56, 4.58, 4.79, 5.57, 5.85, 10.79, 13.8, 21.95, 47.45],
    "fwhm": [70.5, 58.5, 51.1, 47.1, 43.8, 41.5, 37.8, 33.6, 30.8, 28.9, 28.6, 24.7, 22.5, 20.9, 17.9],
}
BUILT_IN = {  # Nside, ℓmax, and the Nside of each parameter's patches
    "global_512": (512, 1024, None),
    "global_2048": (2048, 4000, None),
    "uneven_noise_512": (512, 1024, None),
    "coupled_256": (256, 300, None),
    "patches_256": (256, 300, (4, 4, 4)),
    "patches_512": (512, 300, (8, 8, 8)),
    "fine_patches_512": (512, 200, (64, 4, 2)),
    "per_pixel_64": (64, 128, (64, 4, 2)),
}
OTHERS = {  # which only their own benchmarks time
    "priors": (64, 100, (64, 16, 16)),
    "proposal_64": (64, 100, (64, 16, 16)),
    "multiresolution": (64, 129, None),
    "patches_lmax_1000": (512, 1000, (8, 8, 8)),
    "fine_lmax_1000": (512, 1000, (64, 4, 2)),
}


def tables(name):
    nside, lmax, patches = (BUILT_IN | OTHERS)[name]
    document = helpers.tables() | {"instrument": dict(INSTRUMENT), "cosmology": {"r": 0.001, "lmax": lmax}}
    document["sky"]["nside"] = nside
    for kind, size in zip(helpers.KINDS, patches or (), strict=False):
        component, parameter = kind.split(".")
        document["model"][component][parameter] |= {"nside": size, "prior": helpers.PRIORS[f"model.{kind}.prior"]}
    if name.endswith("lmax_1000"):
        document["instrument"]["fwhm"] = 8
    if name in ("priors", "proposal_64", "multiresolution"):
        del document["instrument"]["fwhm"]
        document["sky"]["f_sky"] = 0.6
    if name == "proposal_64":
        document["model"]["dust"]["beta"]["prior"] = [1.55, 1.0]
        document["cosmology"]["r"] = 0
        document["options"] = {"partial_sky": "coupled", "beta_covariance": "sandwich"}
    if name == "multiresolution":  # LiteBIRD's published sizes, in regions of the synthetic sky
        zones = {"regions": {"brightness": "dust"}}
        document["model"]["dust"]["beta"] |= {"nside": 64, "bounds": [0.5, 5]}
        document["model"]["dust"]["temp"] |= {"nside": [0, 4, 8], "bounds": [6, 40]} | zones
        document["model"]["synchrotron"]["beta"] |= {"nside": [2, 2, 4], "bounds": [-7, -0.5]} | zones
        document["cosmology"]["r"] = 0
    if name == "fine_patches_512":
        document["options"] = {"likelihood": "diagonal"}
    if name in ("priors", "multiresolution"):
        document["options"] = {"likelihood": "diagonal", "beta_covariance": "scatter"}
    if name.startswith("coupled"):
        document["options"] = {"partial_sky": "coupled"}
    if name.startswith("uneven"):
        x, _, z = hp.pix2vec(64, np.arange(49152))
        document["instrument"]["hits"] = [1 + 2 * z**2] * 7 + [1 + 3 * x**2] * 8
    return document


def ground_patches():
    """A wide survey from the ground, with beams, knees and patches."""
    document = helpers.tables() | {
        "instrument": {"preset": "so-sat"},
        "cosmology": {"r": 0.005, "lmin": 30, "lmax": 300},
    }
    document["sky"] |= {"nside": 256, "apodise": 6}
    document["options"] = {"domain": "needlet", "bands": [30, 45, 67, 100, 150], "likelihood": "diagonal"}
    return fastcast.load(document, helpers.in_patches(4, 0, 2) | {"options.beta_covariance": "scatter"})


def pipeline_a():
    """The Simons Observatory on the Gaussian sky of Wolz et al. 2024 (arXiv:2302.04276), in BBPower's own bins."""
    dust, synchrotron = {"sed": "modified_blackbody", "nu0": 353, "temp": 20}, {"sed": "power_law", "nu0": 23}
    return {
        "instrument": {
            "frequency": [27, 39, 93, 145, 225, 280],
            "depth_p": [33, 22, 2.5, 2.8, 5.5, 14],
            "fwhm": [91, 63, 30, 17, 11, 9],
            "ell_knee": [15, 15, 25, 25, 35, 40],
            "alpha_knee": [-2.4, -2.4, -2.5, -3.0, -3.0, -3.0],
        },
        "sky": {
            "f_sky": 0.1,
            "components": {
                "dust": dust | {"beta": 1.54, "spectrum": {"bb": 28, "ee": 56, "slope": -2.152}},
                "synchrotron": synchrotron | {"beta": -3.0, "spectrum": {"bb": 1.6, "ee": 6.4, "slope": -2.915}},
            },
        },
        "model": {
            "dust": dust | {"beta": {"prior": [1.54, 0.11]}},
            "synchrotron": synchrotron | {"beta": {"prior": [-3.0, 0.3]}},
        },
        "cosmology": {"r": 0, "lmin": 32, "lmax": 301, "fit": ["r", "a_lens"], "bounds": {"r": [-0.1, 0.1]}},
        "options": {"cleaning": "cross_spectra"},
        "cross_spectra": {"bin_width": 10},
    }


def in_memory(setup):
    """The frequency maps, and a function that forecasts from them, keeping nothing between calls."""
    maps, mask = setup.sky.observe(setup.instrument), setup.sky.mask
    return maps, lambda base=setup: fastcast.forecast(dataclasses.replace(base, sky=fastcast.Sky.from_maps(maps, mask)))


def loader(source, name, changes=None):
    """Code that loads a workload in another process."""
    found = source(name)
    return f"fastcast.load({repr(found) if isinstance(found, str) else f'workloads.tables({name!r})'}, {changes})"
