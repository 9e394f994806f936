"""Gains, band shifts and angles, against known limits, altered maps and simulations."""

import dataclasses

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from tests.helpers import FREQUENCY, PRIORS, UNIFORM, assert_same, in_patches, small

HITS = {"instrument.hits": 1.5 + np.sin(np.arange(8 * 768)).reshape(8, -1)}
SETTINGS = [{}, {"options.domain": "harmonic"}, in_patches(1, 0, 2), HITS, {"options.partial_sky": "coupled"}]
PATTERN = np.array([1, -0.5, 0.3, -1, 0.8, -0.2, 0.6, -0.9])
TRUE_MODEL = {"model.dust.beta": 1.6, "model.dust.temp": 19.0, "model.synchrotron.beta": -3.1}


@pytest.mark.parametrize("more", [x for x in SETTINGS if "model.dust.beta.nside" not in x])
def test_a_common_gain_scales_the_recovered_spectrum_by_its_square(more):
    changes = UNIFORM | more | {"cosmology.fit": ["r", "a_lens"], "instrument.depth_scale": 0.003, "cosmology.r": 0.01}
    result = fastcast.forecast(small(changes | TRUE_MODEL | {"systematics.gain": 0.05}))
    assert_allclose(result.spectra.leakage, (1.05**2 - 1) * result.spectra.cmb, rtol=1e-9)
    assert_allclose([x.value for x in result.cosmology.values()], 1.05**2 * np.array([0.01, 1]), rtol=2e-4)


@pytest.mark.parametrize("more", SETTINGS)
def test_a_common_angle_turns_e_modes_into_b_modes(more):
    spectra = fastcast.forecast(small(more | {"systematics.angle": 3.0})).spectra
    turned = np.sin(np.radians(6)) ** 2
    assert_allclose(spectra.leakage, turned * (fastcast.CMBSpectra.built_in().ee[2:17] - spectra.cmb), rtol=1e-8)


@pytest.mark.parametrize("more", SETTINGS)
@pytest.mark.parametrize("sky", [{}, UNIFORM])
def test_foregrounds_pass_through_the_true_instrument(more, sky):
    offsets = fastcast.Systematics(0.01 * PATTERN, 0.02 * np.roll(PATTERN, 1), np.roll(PATTERN, 2))
    setup = small(PRIORS | more | sky)
    shifted = dataclasses.replace(setup.instrument, frequency=np.array(FREQUENCY) * (1 + offsets.band_shift))
    q, u = setup.sky.observe(shifted).swapaxes(0, 1)
    turned = (q + 1j * u) * ((1 + offsets.gain) * np.exp(2j * np.radians(offsets.angle)))[:, None]
    maps = fastcast.Sky.from_maps(np.stack([turned.real, turned.imag], 1), mask=setup.sky.mask)
    wanted = fastcast.forecast(dataclasses.replace(setup, sky=maps))
    got = fastcast.forecast(dataclasses.replace(setup, systematics=offsets))
    assert_same(dataclasses.replace(got, cosmology={}), dataclasses.replace(wanted, cosmology={}))
    if not more:  # the maps lack only the CMB's leakage, which then stands in for more lensing
        table = fastcast.CMBSpectra.built_in()
        leaked = fastcast.CMBSpectra(table.lensing[:17] + np.r_[0, 0, got.spectra.leakage], table.tensor)
        true = fastcast.forecast(fastcast.override(dataclasses.replace(setup, sky=maps), {"cosmology.spectra": leaked}))
        r, shift = true.cosmology["r"], got.cosmology["r"].value - wanted.cosmology["r"].value
        weights = (
            (2 * got.spectra.ell + 1) * table.tensor[2:17] / (r.value * table.tensor[2:17] + true.spectra.noise) ** 2
        )
        assert shift == pytest.approx(weights @ got.spectra.leakage / (weights @ table.tensor[2:17]), rel=0.2)


def test_a_sky_of_spectra_has_the_residual_of_maps_with_those_spectra(random):
    """The maps' E and B modes are made uncorrelated, as such a sky's are."""
    e, b = (hp.almxfl(hp.map2alm(random.normal(size=3072), 16), np.arange(17) > 1) for _ in range(2))
    b -= hp.almxfl(e, hp.alm2cl(e, b) / np.maximum(hp.alm2cl(e), 1e-300))
    e *= 3
    law = fastcast.Tabulated(ee=hp.alm2cl(e), bb=hp.alm2cl(b))
    values = {"beta": 1.6, "temp": 19.0}
    setup = small(
        TRUE_MODEL | {"systematics.angle": 5 * PATTERN, "systematics.gain": 0.02, "options.sht_iterations": 6}
    )
    maps = fastcast.Foreground("modified_blackbody", 150, hp.alm2map([0 * e, e, b], 32), values, unit="uK_CMB")
    spectra = fastcast.Foreground("modified_blackbody", 150, None, values, spectrum=law)
    skies = fastcast.Sky.from_components({"dust": maps}), fastcast.Sky.from_spectra({"dust": spectra}, 1.0, nside=32)
    assert_same(*(fastcast.forecast(dataclasses.replace(setup, sky=sky)) for sky in skies), 1e-4)


@pytest.mark.parametrize("domain", ["pixel", "harmonic"])
@pytest.mark.parametrize(("kind", "size"), [("gain", 0.02), ("band_shift", 0.02), ("angle", 2.0)])
def test_simulations_confirm_the_bias(kind, size, domain):
    changes = UNIFORM | {
        "sky.f_sky": 1.0,
        "sky.nside": 16,
        "cosmology.lmax": 32,
        "cosmology.lmin": 5,
        "cosmology.r": 0.03,
    }
    changes |= {"model.dust.temp": 19.0, "options.domain": domain, "instrument.depth_scale": 0.3}
    found = fastcast.validate(small(changes | {f"systematics.{kind}": size * PATTERN}), 150, seed=3)
    forecast, samples = found.forecast.cosmology["r"], found.cosmology["r"]
    error = samples.std / 150**0.5
    assert abs(forecast.bias) > 10 * error and abs(samples.mean - forecast.value) < 4 * error


def test_offsets_as_keys_of_scans_and_families():
    setup = small(UNIFORM)
    law = {"normal": [0, 0.01], "per_channel": True}
    table = fastcast.scan(setup, {"systematics.angle": [0, 1]}, family={"draws": 2, "systematics.gain": law})
    for row in table:
        gains = [row[f"systematics.gain.{k}"] for k in range(8)]
        alone = fastcast.override(setup, {"systematics.gain": gains, "systematics.angle": row["systematics.angle"]})
        assert len(set(gains)) == 8
        assert row["r"] == pytest.approx(fastcast.forecast(alone).cosmology["r"].value, rel=1e-6)


def test_bad_offsets_are_refused():
    for key, value, words in [
        ("gain", [0.1, 0.2], "2 values, but .* 8"),
        ("angle", np.nan, "degrees"),
        ("band_shift", 2, "fraction"),
    ]:
        with pytest.raises(fastcast.InputError, match=f"systematics.{key}.*{words}"):
            small({f"systematics.{key}": value})
    setup = small({"systematics.band_shift": 0.01})
    with pytest.raises(fastcast.InputError, match=r"band_shift needs sky\.components"):
        dataclasses.replace(setup, sky=fastcast.Sky.from_maps(setup.sky.observe(setup.instrument)))
