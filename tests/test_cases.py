"""The reference cases: real sky maps, with the results of an independent implementation."""

import json
import runpy

import pytest

from tests.helpers import SHARED, needs_shared

CASES = """one_term two_terms four_terms varying_sky varying_sky_diagonal null_r ground sandwich high_ell patches
multi_resolution uneven_noise""".split()
REALISM = """tapered_field coupled_null coupled_biased coupled_patches coupled_field harmonic_field harmonic_space
dust_marginalised systematics delensed_internal delensed_external per_pixel""".split()
NOISY = ["priors", "multiresolution", "fine_temperature", "noisy_pixels", "ground_patches", "ground_ilc"]
CROSS_SPECTRA = """bbpower matched wide field wide_decorrelation wide_moments satellite calibration
birefringence filtered beam_errors""".split()
NAMES = {"cases": CASES, "realism": REALISM, "noisy": NOISY, "cross-spectra": CROSS_SPECTRA}


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("name", [f"{folder}/{name}" for folder, names in NAMES.items() for name in names])
def test_case_agrees(name, cli):
    code, out, _ = cli("run", SHARED / f"{name}.toml", "--json", "-")
    wanted = json.loads((SHARED / f"{name}.expected.json").read_text())
    assert code == 0
    assert runpy.run_path(str(SHARED / "check_case.py"))["mismatches"](json.loads(out), wanted) == []
