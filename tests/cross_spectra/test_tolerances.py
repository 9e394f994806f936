"""`tolerances` for an analysis that fits its calibration, checked by forecasts at the sizes that it gives."""

import numpy as np
import pytest

import fastcast
from fastcast.cli import reports
from fastcast.studies.calibration_priors import needed_priors
from tests.helpers import example

BUDGET = 2e-5
KEYS = {
    "instrument": {"frequency": [30, 90, 150, 220, 280], "depth_p": [20, 3, 3, 5, 12]},
    "options.cleaning": "cross_spectra",
    "cross_spectra.bin_width": 30,
    "cosmology": {"r": 0.01, "lmin": 30, "lmax": 149},
    "sky.components.dust.terms": [{"beta": 1.59, "temp": 20}],
    "model.dust.temp": 20,
    "calibration": {"gain": [0, 0.01, 0.01, 0.01, 0.01], "angle": 1},
}


def r_of(changes):
    return fastcast.forecast(example("spectra", KEYS | changes)).cosmology["r"]


def test_priors_of_the_needed_width_add_the_budget_to_the_error():
    setup = example("spectra", KEYS)
    alone, together = needed_priors(setup, setup.calibration, BUDGET)
    assert list(alone) == ["gain", "angle"]
    for key, width in (("calibration.gain.2", alone["gain"][2]), ("calibration.gain", together["gain"])):
        added = np.sqrt(r_of({key: width}).sigma ** 2 - r_of({key: 0}).sigma ** 2)
        assert added == pytest.approx(BUDGET, rel=0.02)
    assert alone["angle"][1] == np.inf  # the EB spectra measure it
    assert r_of({"calibration.angle.1": np.inf}).sigma ** 2 - r_of({"calibration.angle.1": 0}).sigma ** 2 < BUDGET**2


@pytest.mark.slow
def test_an_error_that_is_fitted_may_be_far_larger():
    gains = {"calibration": {"gain": [0, 0, 0.002, 0, 0]}}
    fitted = fastcast.tolerances(example("spectra", KEYS | gains), 10 * BUDGET, draws=2)
    ignored = fastcast.tolerances(example("spectra", KEYS | {"calibration": None}), 10 * BUDGET, draws=2)
    size = fitted.alone["gain"][2]
    assert ignored.alone["gain"][2] < size / 2 and ignored.prior_alone is None
    shifts = [r_of(gains | {"systematics.gain": [0, 0, x, 0, 0]}).value - fitted.r for x in (size, -size)]
    assert np.max(np.abs(shifts)) == pytest.approx(10 * BUDGET, rel=0.01)
    assert "Priors of [calibration]" in reports.tolerances_text(fitted)
    assert reports.tolerances_csv(fitted).splitlines()[0].endswith("angle,gain_prior")
    assert list(fitted.to_dict()["prior_together"]) == ["gain"]
