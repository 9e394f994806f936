"""Refusals that name their remedy, and fits with flat directions, which must end."""

import re
from unittest import mock

import numpy as np
import pytest

import fastcast
from fastcast.cross_spectra.likelihood import BandPowerLikelihood
from tests.cross_spectra.cases import IN_MAPS, MOMENTS, NO_FOREGROUNDS, THIRD, case, estimates_of, forecast, setup_of

DUST = "cross_spectra.dust."
OTHER = {"options.cleaning": "parametric"}
REFUSED = [
    (IN_MAPS | {"model.dust.beta.nside": 1}, r"dust.beta is in patches. Make it global.*moments"),
    ({"cosmology.fit": ["r", "a_dust"]}, "Remove a_dust from cosmology.fit"),
    ({"model.dust.moments": ["temp"]}, r'model.dust.moments.*Set moments = \["beta"\]'),
    ({"model.dust.moments": ["beta"]}, "beta must be fixed or have a prior"),
    ({"options.partial_sky": "coupled", "cosmology.lmin": 20}, 'lmin above 20.*Raise it, or .*"f_sky"'),
    (OTHER | {"calibration.gain": 0.01}, r'\[calibration\] needs options.cleaning = "cross_spectra"'),
    (OTHER | {"cosmology.fit": ["birefringence"]}, 'birefringence needs options.cleaning = "cross_spectra"'),
    ({"calibration.gain": np.inf, "cosmology.fit": ["r", "a_lens"]}, "cannot tell apart.*gain.0.*Fix one of them"),
    (NO_FOREGROUNDS | {"calibration.angle": np.inf, "cosmology.fit": ["birefringence"]}, "apart birefringence, angle"),
    ({"cross_spectra.bin_width": 200, "cosmology.fit": ["r", "a_lens"]}, "cannot tell apart r.* a_lens"),
    ({"cross_spectra.dusty.alpha": 0}, "cross_spectra.dusty is no component.*dust"),
    ({"cross_spectra.binwidth": 3}, "cross_spectra.binwidth.*bin_width"),
    ({DUST + "alfa": 0}, "cross_spectra.dust.alfa.*alpha"),
    ({DUST + "alpha": {"priors": [0, 1]}}, "cross_spectra.dust.alpha.priors.*prior"),
    ({DUST + "alpha": {"nside": 1}}, "dust.alpha.*takes no nside"),
    ({DUST + "alpha": "free"}, "cross_spectra.dust.alpha"),
    ({DUST + "alpha": np.nan}, "cross_spectra.dust.alpha"),
    ({DUST + "alpha": True}, "cross_spectra.dust.alpha"),
    ({DUST + "alpha": [0, 1]}, "cross_spectra.dust.alpha"),
    ({DUST + "alpha": {"start": 1.5}}, "alpha.start must be from -2 to 1"),
    ({DUST + "alpha": {"bounds": [1, -1]}}, r"alpha.bounds must be \[low, high\]"),
    ({DUST + "alpha": {"prior": [0, 0]}}, "alpha.prior's sigma"),
    ({DUST + "amplitude": -1}, "amplitude must be from 0"),
    ({DUST + "amplitude": np.inf}, "cross_spectra.dust.amplitude"),
    ({DUST + "amplitude": {"bounds": [-1, 50]}}, "amplitude.bounds must be"),
    ({DUST + "decorrelation": 0}, "decorrelation must be from"),
    ({"cross_spectra.correlation": 1.1}, "correlation must be from -1 to 1"),
    ({"cross_spectra.bin_width": 0}, "cross_spectra.bin_width"),
    ({"cross_spectra.bin_width": 2.5}, "cross_spectra.bin_width"),
    ({"calibration.gains": 0.1}, "calibration.gains.*gain"),
    ({"calibration.gain": -0.01}, "calibration.gain must be the σ of a prior"),
    ({"calibration.angle": np.nan}, "calibration.angle"),
    ({"calibration.band_shift": [0.01, 0.02]}, "band_shift has 2 values, but the instrument has 6 channels"),
    ({"cosmology.birefringence": 50}, "birefringence must be in degrees"),
    ({"cosmology.bounds": {"birefringence": [-1, 1]}}, "birefringence is not fitted"),
]


@pytest.mark.parametrize(("changes", "message"), REFUSED, ids=[message[:40] for _, message in REFUSED])
def test_refusals(changes, message):
    with pytest.raises(fastcast.InputError, match=message):
        forecast(changes)


def test_a_model_that_is_no_covariance_is_refused():
    with pytest.raises(fastcast.NumericalError, match=r"not positive.*decorrelation above 1"):
        forecast({DUST + "decorrelation": 1.5})


def test_every_gain_may_be_free_where_known_lensing_sets_the_scale():
    r = forecast({"calibration.gain": np.inf}).cosmology["r"]
    assert r.sigma > 2 * case("spectra")[0].cosmology["r"].sigma and abs(r.bias) < 0.01 * r.sigma


def test_coupled_is_taken_from_a_lowest_multipole_of_21():
    assert forecast({"options.partial_sky": "coupled", "cosmology.lmin": 21}).band_powers.ranges[0, 0] == 21


def test_other_cleanings_leave_the_table_unused():
    plain, with_table = (forecast(OTHER | keys).cosmology["r"] for keys in ({}, {DUST + "amplitude": 1.0}))
    assert (with_table.value, with_table.sigma) == (plain.value, plain.sigma)


@pytest.mark.parametrize("domain", ["harmonic", "needlet"])
def test_the_domain_makes_no_difference(domain):
    found = fastcast.forecast(fastcast.override(setup_of(), {"options.domain": domain}))
    assert found.cosmology["r"].sigma == case("spectra")[0].cosmology["r"].sigma


@pytest.mark.parametrize(
    ("changes", "note"),
    [
        ({DUST + "beta_slope": -3}, "does not use cross_spectra.dust.beta_slope"),
        ({DUST + "alpha_ee": 0}, "does not use cross_spectra.dust.alpha_ee"),
        ({"model.dust.beta": 1.2}, "Free a decorrelation"),
    ],
)
def test_warnings(changes, note):
    assert any(re.search(note, each) for each in forecast(changes).warnings)


def test_birefringence_that_is_barely_measured_is_profiled_over_one_period():
    keys = NO_FOREGROUNDS | {"instrument.depth_scale": 1e3, "cosmology.fit": ["birefringence"]}
    angle = forecast(keys).cosmology["birefringence"]
    assert angle.interval_68 == pytest.approx((-45, 45))
    assert angle.upper_95 == pytest.approx(-45 + 0.95 * 90, abs=0.1)


ABSENT = {key: value for key, value in NO_FOREGROUNDS.items() if key != "model"}
WITH_PRIORS = {"model.dust.beta": {"prior": [1.6, 0.1]}, "model.synchrotron.beta": {"prior": [-3.1, 0.3]}}
FLAT = {
    "moments on a uniform sky": MOMENTS | {"model.synchrotron.moments": ["beta"]},
    "decorrelation free at 1": {f"cross_spectra.{name}.decorrelation": {} for name in ("dust", "synchrotron")},
    "a component that the sky lacks": {"model.third": THIRD},
    "no synchrotron": {"sky.components.synchrotron.spectrum.bb": 0.0},
    "no foregrounds": ABSENT,
    "no foregrounds, with moments and decorrelation": ABSENT | MOMENTS | {DUST + "decorrelation": {}},
    "no foregrounds in E or B": ABSENT | {"cosmology.fit": ["r", "birefringence"]},
    "an amplitude fixed at 0": ABSENT | {DUST + "amplitude": 0.0},
    "fully correlated components": {"sky.correlation": 1.0},
}


@pytest.mark.parametrize("name", FLAT)
def test_a_fit_with_a_flat_direction_ends_soon_at_the_true_r(name):
    evaluate = BandPowerLikelihood.__call__
    with mock.patch.object(BandPowerLikelihood, "__call__", autospec=True, side_effect=evaluate) as calls:
        result = forecast(WITH_PRIORS | FLAT[name])
    r = result.cosmology["r"]
    assert abs(r.bias) < 0.02 * r.sigma
    assert r.interval_68[0] < r.value < r.interval_68[1] < r.upper_95 < r.value + 3 * r.sigma
    assert all(0 < each.sigma < np.inf for each in estimates_of(result).values())
    assert 0 < calls.call_count < 300
