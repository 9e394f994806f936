"""Limits in which the answer is in the textbooks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from tests import plain_cross_spectra
from tests.cross_spectra.cases import CMB, DUST, MASK, NO_FOREGROUNDS, NSIDE, case, forecast, template, white_noise
from tests.drawn_setups import blobs
from tests.helpers import UNIFORM, small

ELL = np.arange(30, 125)
MODES = 0.3 * (2 * ELL + 1)
NOISE = white_noise(3.0) * 16 / 25  # of the two channels together
NOISE_ALONE = NO_FOREGROUNDS | {"instrument": {"frequency": [90, 150], "depth_p": [3.0, 4.0]}, "cross_spectra": {}}
BB = 0.01 * CMB.tensor[ELL] + CMB.lensing[ELL]


def test_a_sky_that_the_model_matches_gives_back_its_parameters():
    result = forecast({"model.synchrotron.beta": {"start": -2.8}, "cross_spectra": {}} | {
        f"sky.components.{name}.spectrum": fastcast.Tabulated(ee=spectrum, bb=spectrum)
        for name, law in {"dust": (30, -0.4), "synchrotron": (2, -0.8)}.items()
        for spectrum in [plain_cross_spectra.power_law_in_ell(np.arange(125).clip(2), *law)]
    })  # fmt: skip
    truth = {"dust.beta": 1.6, "dust.amplitude": 30, "dust.alpha": -0.4, "correlation.dust.synchrotron": 0.2}
    truth |= {"synchrotron.beta": -3.1, "synchrotron.amplitude": 2, "synchrotron.alpha": -0.8}
    assert {name: each.value for name, each in result.spectral.items()} == pytest.approx(truth, rel=1e-5)
    assert result.cosmology["r"].value == pytest.approx(0.01, rel=1e-5)
    assert result.chi2 < 1e-7 and not result.warnings


def test_without_foregrounds_the_error_is_knoxs():
    r = forecast(NOISE_ALONE).cosmology["r"]
    assert r.value == pytest.approx(0.01)
    assert r.sigma == pytest.approx(np.sum(MODES / 2 * (CMB.tensor[ELL] / (BB + NOISE)) ** 2) ** -0.5, rel=1e-6)


@pytest.mark.parametrize("true", [0.0, -7.0])
def test_birefringence_alone_has_the_error_of_the_eb_spectrum(true):
    """EB = ½ sin 4β (EE - BB), with a variance of (EE + N)(BB + N)/modes in the CMB's own frame."""
    found = forecast(NOISE_ALONE | {"cosmology.fit": ["birefringence"], "cosmology.birefringence": true})
    ee, angle = CMB.ee[ELL], found.cosmology["birefringence"]
    fisher = np.sum(MODES * 4 * (ee - BB) ** 2 / ((ee + NOISE) * (BB + NOISE)))
    assert list(found.cosmology) == ["birefringence"]
    assert (angle.true, angle.value) == pytest.approx((true, true), abs=1e-7)
    assert angle.sigma == pytest.approx(np.degrees(fisher**-0.5), rel=1e-6)


def test_without_foregrounds_the_prior_on_the_angle_limits_birefringence():
    keys = NOISE_ALONE | {"instrument": {"frequency": [150], "depth_p": 3.0}, "cosmology.fit": ["birefringence"]}
    known, unknown = (forecast(keys | {"calibration.angle": x}).cosmology["birefringence"].sigma for x in (0, 0.05))
    assert unknown == pytest.approx(np.hypot(known, 0.05), rel=1e-6)


ILC = {"options.domain": "needlet", "options.cleaning": "ilc"}
CLEANINGS = [{}, {"options.domain": "harmonic"}, {"options.domain": "needlet"}, {"options.partial_sky": "coupled"}]
CLEANINGS += [ILC, ILC | {"options.cleaning": "constrained_ilc"}]


@pytest.mark.parametrize("changes", CLEANINGS, ids=lambda changes: "-".join(changes.values()) or "pixel")
def test_every_cleaning_sees_birefringence_as_leakage(changes):
    plain, turned = (fastcast.forecast(small(UNIFORM | changes | {"cosmology.birefringence": x})) for x in (0, 2.0))
    ell = plain.spectra.ell
    leakage = np.sin(np.radians(4)) ** 2 * (CMB.ee[ell] - plain.spectra.cmb)
    already = 0 if plain.spectra.leakage is None else plain.spectra.leakage
    assert_allclose(turned.spectra.leakage - already, leakage, rtol=1e-6)
    assert turned.cosmology["r"].value > plain.cosmology["r"].value + 0.1 * plain.cosmology["r"].sigma


def test_cross_spectra_see_birefringence_that_they_do_not_fit_as_leakage():
    plain, turned = (forecast(NOISE_ALONE | {"cosmology.birefringence": x}).band_powers.expected for x in (0, 2.0))
    leakage = np.sin(np.radians(4)) ** 2 * (CMB.ee[ELL] - BB) * ELL * (ELL + 1) / (2 * np.pi)
    assert_allclose(turned - plain, np.broadcast_to(leakage, plain.shape), rtol=1e-9)


def test_the_skys_own_eb_biases_birefringence_by_the_angle_that_would_make_it():
    """Dust that is turned by γ looks like channels that are turned by γ, so the CMB seems turned by -γ."""

    def fit(degrees):
        q, u = template(1, 300)["values"]
        turned = (q + 1j * u) * np.exp(2j * np.radians(degrees))
        dust = DUST | {"template": {"values": np.array([turned.real, turned.imag]), "unit": "uK_CMB"}}
        sky = {
            "sky": {"mask": MASK, "components": {"dust": dust}},
            "model": {"dust": DUST},
            "calibration.angle": np.inf,
        }
        return forecast(sky | {"cosmology": {"lmin": 8, "lmax": 30, "fit": ["birefringence"], "birefringence": 0.3}})

    plain, turned = fit(0), fit(1.5)
    assert turned.cosmology["birefringence"].bias - plain.cosmology["birefringence"].bias == pytest.approx(-1.5, 1e-4)
    assert turned.spectral["angle.3"].value - plain.spectral["angle.3"].value == pytest.approx(1.5, 1e-4)


def test_free_gains_shifts_and_angles_find_the_true_ones():
    errors = {"gain": [0, 0, 0, 0.02, 0, 0], "band_shift": [0, 0, 0, 0, -0.01, 0], "angle": [0, 0, 0.7, 0, 0, 0]}
    free = {key: np.where(each, np.inf, 0) for key, each in errors.items()}
    found = forecast({"systematics": errors, "calibration": free, "model.synchrotron.beta": -3.1}).spectral
    for name, true in {"gain.3": 0.02, "band_shift.4": -0.01, "angle.2": 0.7}.items():
        assert found[name].value == pytest.approx(true, abs=0.01 * found[name].sigma)
        assert found[name].sigma < abs(true) * 3


def test_on_an_even_full_sky_the_two_rules_agree():
    paper, coupled = (forecast({"sky.f_sky": 1.0, "options.partial_sky": rule}) for rule in ("f_sky", "coupled"))
    assert_allclose(coupled.band_powers.modes, paper.band_powers.modes, rtol=1e-6)
    assert coupled.cosmology["r"].sigma == pytest.approx(paper.cosmology["r"].sigma, rel=1e-6)


def test_one_channel_under_coupled_is_the_likelihood_of_its_map():
    """With nothing to clean, both analyses see the same foreground under the same weights."""
    keys = {"instrument": {"frequency": [150], "depth_p": 3.0, "hits": np.exp(blobs(NSIDE, 3))}, "model": {}}
    keys |= {"sky": {"maps": template(1, 1e-3)["values"][None], "mask": 1.0 * (MASK > 0.5)}, "cross_spectra": {}}
    keys |= {"cosmology.lmin": 21, "cosmology.lmax": 32, "options.partial_sky": "coupled"}
    crossed = forecast(keys).cosmology["r"]
    cleaned = forecast(keys | {"options.cleaning": "parametric", "options.domain": "harmonic"}).cosmology["r"]
    assert crossed.bias == pytest.approx(cleaned.bias, rel=1e-4) and crossed.bias > crossed.sigma
    assert crossed.upper_95 == pytest.approx(cleaned.upper_95, abs=0.01 * cleaned.sigma)


def test_with_known_seds_and_bright_foregrounds_the_error_is_that_of_a_cleaned_map():
    """Under either rule. Only the foregrounds' few amplitudes are left to fit."""
    bright = {f"sky.components.{name}.spectrum.bb": 1e5 for name in ("dust", "synchrotron")}
    for rule in ("f_sky", "coupled"):
        keys = bright | {"model.dust.beta": 1.6, "model.synchrotron.beta": -3.1, "options.partial_sky": rule}
        crossed = forecast(keys | {"cross_spectra": {}})
        cleaned = forecast(keys | {"options.cleaning": "parametric", "options.domain": "harmonic"})
        assert crossed.cosmology["r"].sigma == pytest.approx(cleaned.cosmology["r"].sigma, rel=2e-3)
        assert_allclose(crossed.spectra.noise, cleaned.spectra.noise, rtol=1e-6)


def test_the_degrees_of_freedom_are_the_band_powers_less_the_parameters_without_priors():
    result = case("spectra")[0]
    assert result.dof == 10 * 21 - 7
    assert result.misfit_sigma == pytest.approx(result.chi2 / np.sqrt(2 * result.dof))
