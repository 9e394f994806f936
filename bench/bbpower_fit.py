"""BBPower's best fit and errors as a black box, for a Python of its own. Prints its seconds, and each value and σ.

Its argument is a folder that holds sky.sacc, sky.noise.sacc, and the CMB's tables lensing.txt and r1.txt.
"""

import json
import sys
import time
from pathlib import Path

import numdifftools
import numpy as np
from bbpower import BBCompSep


def component(letter, sed, sed_parameters, amplitude, alpha):
    spectrum = {
        f"amplitude_{letter}": ["amp", "tophat", [0, amplitude, "inf"]],
        f"alpha_{letter}": ["alpha", "tophat", [-2, alpha, 1]],
        f"pivot_{letter}": ["ell0", "fixed", [80]],
    }
    return {"sed": sed, "sed_parameters": sed_parameters, "cl": {"BB": "ClPowerLaw"}, "cl_parameters": {"BB": spectrum}}


def configuration(folder):
    """The model of `workloads.pipeline_a`. The search starts from that sky's true values, which favours BBPower."""
    dust = {
        "beta_d": ["beta_d", "gaussian", [1.54, 0.11]],
        "temp_d": ["temp", "fixed", [20]],
        "nu0_d": ["nu0", "fixed", [353]],
    }
    synchrotron = {"beta_s": ["beta_pl", "gaussian", [-3, 0.3]], "nu0_s": ["nu0", "fixed", [23]]}
    correlation = {"cross": {"epsilon": ["component_2", "tophat", [-1, 0, 1]]}}
    return {
        "likelihood_type": "h&l",
        "pol_channels": ["B"],
        "l_min": 2,
        "l_max": 1000,
        "cmb_model": {
            "cmb_templates": [str(folder / "lensing.txt"), str(folder / "r1.txt")],
            "params": {"r_tensor": ["r_tensor", "tophat", [-0.1, 0, 0.1]], "A_lens": ["A_lens", "tophat", [0, 1, 2]]},
        },
        "fg_model": {
            "component_1": component("d", "Dust", dust, 28, -0.16) | correlation,
            "component_2": component("s", "Synchrotron", synchrotron, 1.6, -0.93),
        },
    }


def fit(folder, settings):
    """The seconds leave out imports, and the reading of the files.

    Its own `fisher` tries many steps, which takes several times as long and crosses r's bounds. So we take one.
    """
    (folder / "config.yml").write_text(json.dumps({"BBCompSep": settings}))
    files = dict.fromkeys(("cells_coadded", "cells_coadded_cov", "cells_fiducial"), "sky.sacc")
    files |= {"cells_noise": "sky.noise.sacc", "config": "config.yml", "config_copy": "copy.yml", "output_dir": "."}
    paths = {key: str(folder / name) for key, name in files.items()}
    stage = BBCompSep(dict.fromkeys(BBCompSep.config_options) | paths)
    stage.setup_compsep()
    start = time.perf_counter()
    values = stage.minimizer()
    fisher = -numdifftools.Hessian(stage.lnprob, step=1e-4)(values)
    seconds = time.perf_counter() - start
    sigmas = np.sqrt(np.diag(np.linalg.inv(fisher)))
    return seconds, dict(zip(stage.params.p_free_names, zip(values, sigmas, strict=True), strict=True))


if __name__ == "__main__":
    print(json.dumps(fit(Path(sys.argv[1]), configuration(Path(sys.argv[1])))))
