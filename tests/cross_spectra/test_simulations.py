"""`validate` for cross-spectra: simulated maps, their spectra under the mask, and a fit to each."""

import json

import healpy as hp
import numpy as np
import pytest

import fastcast
from fastcast.cli import reports
from fastcast.cross_spectra import expected
from fastcast.pipeline import fit_cross_spectra
from fastcast.studies.simulations.band_powers import band_power_simulator, scatter_on_one_sky
from tests.helpers import PRIORS, SHARED, UNIFORM, needs_shared, slow, small

KEYS = PRIORS | {
    "options.cleaning": "cross_spectra",
    "cross_spectra.bin_width": 5,
    "sky.nside": 16,
    "sky.apodise": 15,
    "cosmology": {"r": 0.05, "lmin": 10, "lmax": 39},
}
TURNED = UNIFORM | {
    "cosmology.birefringence": 3.0,
    "cosmology.fit": ["r", "birefringence"],
    "systematics": {"angle": [0, 1, 2, 0, -1, 0, 2, 0], "gain": [0, 0, 0, 0.01, 0, 0, 0, 0]},
    "calibration": {"angle": 2, "gain": 0.01},
}
UNEVEN = {"instrument.hits": 1.3 + hp.pix2vec(16, np.arange(3072))[0], "instrument.ell_knee": 15}
UNEVEN |= {"instrument.alpha_knee": -2}


@pytest.mark.parametrize("changes", [UNEVEN, TURNED])
def test_the_mean_of_simulated_band_powers_is_the_expected_one(changes, random):
    findings = fit_cross_spectra(small(KEYS | changes))
    simulator = band_power_simulator(findings, 0)
    sky = np.array([simulator.data(random).sky for _ in range(60)])
    pulls = (sky.mean(axis=0) - findings.likelihood.data.sky) / (sky.std(axis=0) / np.sqrt(60))
    assert abs(pulls).max() < 4.5 and 0.7 < pulls.std() < 1.3


@pytest.mark.parametrize(("changes", "sims"), [({}, 60), slow(UNEVEN, 300), slow(TURNED, 200)])
def test_simulations_agree(changes, sims):
    setup = small(KEYS | changes)
    found = fastcast.validate(setup, sims)
    assert (found.failed, found.disagreements) == (0, ())
    findings = fit_cross_spectra(setup)
    predicted = dict(zip(findings.parameters.place, scatter_on_one_sky(findings), strict=True))
    for name in ("dust.amplitude", "dust.alpha"):  # whose errors are mostly sample variance
        second_order = 0.02 * found.forecast.spectral[name].sigma  # the prediction is linear in the noise
        assert found.spectral[name].std == pytest.approx(predicted[name], rel=0.35, abs=second_order)
        assert predicted[name] < 0.9 * found.forecast.spectral[name].sigma
    assert "agree" in reports.validation_text(found) and len(fastcast.plot(found).axes) == 2
    assert list(json.loads(json.dumps(found.to_dict()))["simulated"]["cosmology"]) == list(found.cosmology)


def test_a_forecast_from_wrong_band_powers_is_caught(monkeypatch):
    right = expected.cmb_band_powers
    monkeypatch.setattr(expected, "cmb_band_powers", lambda *arguments: 1.1 * right(*arguments))
    lines = fastcast.validate(small(KEYS), 40).disagreements
    assert any("mean of r" in line and "This matters for r" in line for line in lines)


@pytest.mark.slow
def test_workers_give_the_same_fits():
    alone, shared = (fastcast.validate(small(KEYS), 4, workers=workers).cosmology["r"].values for workers in (1, 2))
    assert alone == pytest.approx(shared, rel=1e-9)


@pytest.mark.slow
@needs_shared
def test_the_wide_reference_case():
    found = fastcast.validate(SHARED / "cross-spectra" / "wide.toml", 300)
    assert (found.failed, found.disagreements) == (0, ())
