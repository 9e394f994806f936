"""Whole forecasts against explicit matrices, and the identities that they must obey."""

import copy
import dataclasses

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastcast
from tests.helpers import (
    DEPTH,
    FREQUENCY,
    FWHM,
    KINDS,
    PRIORS,
    UNIFORM,
    assert_same,
    in_patches,
    reference,
    run,
    slow,
    small,
)

RANDOM = np.random.default_rng(5)
Z = hp.pix2vec(8, np.arange(768))[2]
APODISED = np.clip((abs(Z) - 0.2) * 3, 0, 1)
STRIPES, BANDS = (
    (hp.pix2ang(8, np.arange(768))[1] // 0.5).astype(int) * 7 - 20,
    np.digitize(Z, [-0.8, -0.5, 0, 0.55, 0.9]),
)
HITS = RANDOM.uniform(0.3, 3, (8, 768))
GAPS = HITS * (RANDOM.random((8, 768)) > 0.1)
LAYOUTS = {
    "global": {},
    "bands and knees": {"instrument.bandwidth": 0.3, "instrument.ell_knee": 20, "instrument.alpha_knee": -2},
    "apodised": {"sky.mask": APODISED},
    "sandwich": {"options.beta_covariance": "sandwich", "instrument.depth_scale": 10},
    "iterated": {"options.sht_iterations": 3},
    "one hit map": {"instrument.hits": HITS[0]},
    "hits per channel": {"instrument.hits": HITS},
    "channels with gaps": {"instrument.hits": GAPS},
    "apodised, with gaps": {"instrument.hits": GAPS, "sky.mask": APODISED},
    "few patches": in_patches(1, 0, 0),
    "nested patches": in_patches(2, 1, 0) | {"instrument.hits": HITS[0]},
    "labels that do not nest": in_patches(STRIPES, BANDS, 1) | {"sky.mask": APODISED},
    "labels, hits and sandwich": in_patches(STRIPES, 1, BANDS)
    | {"instrument.hits": HITS, "options.beta_covariance": "sandwich"},
    "iterated patches": in_patches(1, 0, 1) | {"options.sht_iterations": 2},
    "a patch per pixel": in_patches(8, 1, 0),
}


@pytest.mark.parametrize("name", [slow(name) if "per pixel" in name else name for name in LAYOUTS])
def test_against_explicit_matrices(name):
    setup = small(LAYOUTS[name] | {"cosmology.fit": ["r", "a_lens"]})
    result = fastcast.forecast(setup)
    wanted, noise = reference(setup, result, LAYOUTS[name])
    assert wanted.gradient @ wanted.covariance @ wanted.gradient < 1e-8
    assert_allclose(result.chi2, wanted.chi2, rtol=1e-6)
    sigma = np.concatenate([np.ravel(result.spectral[kind].sigma) for kind in KINDS])
    assert_allclose(sigma, np.sqrt(wanted.covariance.diagonal()), rtol=1e-6)
    assert_allclose([result.spectra.stat, result.spectra.bias, result.spectra.variance], wanted.spectra(), rtol=1e-5)
    assert_allclose(result.spectra.noise, noise, rtol=1e-8)
    assert_allclose(result.residual_map()[:, setup.sky.mask > 0], wanted.residual, atol=1e-7)
    table = fastcast.CMBSpectra.built_in()

    def explicit(r, a_lens):
        return wanted.likelihood(
            r * table.tensor[2:17] + a_lens * table.lensing[2:17] + noise, result.spectra.cmb + noise
        )

    best = np.array([each.value for each in result.cosmology.values()])
    for point in (best, np.array([0.0, 1.0]), np.array([0.3, 0.2])):
        value, gradient = result.likelihood.value_and_gradient(*point)
        assert_allclose(value, explicit(*point), rtol=1e-6, atol=1e-5)
    steps = np.diag([1e-5, 1e-4])
    assert_allclose(gradient, [(explicit(*point + h) - explicit(*point - h)) / (2 * h.sum()) for h in steps], rtol=1e-4)
    nearby = [
        np.maximum(best + 0.02 * sign * np.eye(2)[i] * each.sigma, 0)
        for i, each in enumerate(result.cosmology.values())
        for sign in (1, -1)
    ]
    assert min(explicit(*x) for x in nearby) >= explicit(*best) - 1e-9


def test_diagonal_likelihood():
    result = run({"options.likelihood": "diagonal"})
    s, r = result.spectra, np.array([0.0, 0.01, 0.1])
    trial = s.cmb + s.noise + s.stat + (r[:, None] / 0.002 - 1) * s.tensor
    wanted = result.f_sky * ((s.cmb + s.noise + s.stat + s.bias) / trial + np.log(trial)) @ (2 * s.ell + 1)
    assert_allclose(np.diff(result.likelihood(r)), np.diff(wanted), rtol=1e-10)


@given(st.permutations(range(8)))
def test_channel_order_does_not_matter(order):
    keys = {"frequency": FREQUENCY, "depth_p": DEPTH, "fwhm": FWHM}
    assert_same(run({f"instrument.{key}": [x[i] for i in order] for key, x in keys.items()}), run())


@given(st.integers(0, 2**32), st.floats(0.01, 100), st.booleans())
def test_a_cmb_in_the_maps_leaves_step_one_unchanged(seed, level, patches):
    setup = small(in_patches(1, 0, 0) if patches else {})
    maps = setup.sky.observe(setup.instrument) + np.random.default_rng(seed).normal(0, level, (2, 768))
    got = fastcast.separate(maps, setup.instrument, setup.model, setup.sky.mask)
    wanted = fastcast.forecast(setup)
    assert_allclose(got.chi2, wanted.chi2, rtol=1e-6)
    for name, each in wanted.spectral.items():
        assert np.max(abs(got.spectral[name].value - each.value) / each.sigma) < 1e-4
        assert_allclose(got.spectral[name].sigma, each.sigma, rtol=1e-6)


@given(st.floats(20, 500), st.floats(20, 500))
def test_reference_frequencies_of_the_model_do_not_matter(first, second):
    assert_same(run({"model.dust.nu0": first, "model.synchrotron.nu0": second}), run())


def test_a_channel_split_in_two_is_the_same_channel():
    depth = [DEPTH[0] * 2**0.5, *DEPTH[1:], DEPTH[0] * 2**0.5]
    split = {
        "instrument.frequency": FREQUENCY + FREQUENCY[:1],
        "instrument.depth_p": depth,
        "instrument.fwhm": FWHM + FWHM[:1],
    }
    assert_same(run(split), run())


@pytest.mark.parametrize("changes", [{}, UNIFORM, in_patches(2, 0, 1)])
def test_maps_give_what_their_components_give(changes):
    setup = small(changes | {"instrument.bandwidth": 0.2})
    maps = setup.sky.observe(setup.instrument)
    kept = maps.copy()
    got = fastcast.forecast(dataclasses.replace(setup, sky=fastcast.Sky.from_maps(maps, mask=setup.sky.mask)))
    assert_same(got, fastcast.forecast(setup))
    assert_array_equal(maps, kept)


def test_streaming_in_zones_changes_nothing(monkeypatch):
    changes = {
        "sky.nside": 32,
        "options.sht_iterations": 1,
        "instrument.hits": np.arange(8 * 12288.0).reshape(8, -1) + 1,
    }
    wanted = run(changes)
    monkeypatch.setattr("fastcast.residuals.fields.ZONE_PIXELS", 1500)
    monkeypatch.setattr("fastcast.fit.cells.KEPT_BYTES", 0)
    assert_same(run(changes), wanted, 1e-9)


def test_a_matching_model_finds_the_truth_and_no_misfit():
    result = run(UNIFORM)
    assert_allclose([result.spectral[kind].value for kind in KINDS], [1.6, 19.0, -3.1], rtol=1e-7)
    assert result.chi2 < 1e-6 and abs(result.cosmology["r"].bias) < 1e-4 * result.cosmology["r"].sigma
    misfit = run()
    assert misfit.dof == 2 * round(0.7 * 768) * 5 - 3
    assert misfit.misfit_sigma == pytest.approx(misfit.chi2 / np.sqrt(2 * misfit.dof))


def test_multipoles_whose_noise_overflows_carry_nothing():
    changes = {"sky.nside": 128, "instrument.fwhm": 900.0}
    far, near = (run(changes | {"cosmology.lmax": lmax}) for lmax in (380, 100))
    assert far.spectra.noise[-1] == np.inf and far.to_dict()["spectra"]["noise"][-1] is None
    assert_allclose(far.cosmology["r"].sigma, near.cosmology["r"].sigma, rtol=1e-7)


def test_the_library_prints_nothing(capfd):
    result = run(in_patches(2, 0, 0) | {"sky.mask": np.ones(48)})
    assert result.warnings and capfd.readouterr() == ("", "")


def test_writing_into_a_result_does_not_change_the_next():
    setup = small()
    wanted, first = copy.deepcopy(fastcast.forecast(setup)), fastcast.forecast(setup)
    for array in vars(first.spectra).values():
        if array is not None:
            array[:] = 7
    again = fastcast.forecast(setup)
    assert_same(again, wanted, 1e-12)
    assert again.spectra.ell[0] == 2 and (again.spectra.cmb == wanted.spectra.cmb).all()


def test_a_channel_with_even_hits_keeps_its_depth(tmp_path):
    hits = 1.0 + (np.arange(768) < 300)
    keys = {"sky.f_sky": 1.0, "instrument.depth_f_sky": 0.25}
    fastcast.save_setup(small(keys | {"instrument.hits": ["even"] * 8}), tmp_path / "a.toml")
    assert_same(fastcast.forecast(fastcast.load(tmp_path / "a.toml")), run({"sky.f_sky": 1.0}))
    assert_same(*(run({"instrument.hits": [first, *[hits] * 7]}) for first in ("even", np.ones(768))))


def test_the_effective_fraction_is_that_of_the_weights():
    mask = np.where(np.arange(768) < 96, 1.0, 0.1)
    result = run({"sky.mask": mask})
    assert result.effective_f_sky == pytest.approx(np.mean(mask**2) ** 2 / np.mean(mask**4))
    assert "f_sky 1 (effective 0.14)" in result._repr_html_()
    in_multipoles = run({"sky.mask": mask / 2 + mask**2 / 2, "options.domain": "harmonic"})
    notes = [
        any("not weighted by the mask" in x for x in each.warnings)
        for each in (run({"sky.mask": mask**2}), in_multipoles)
    ]
    assert notes == [True, False]


@pytest.mark.parametrize("keys", [{}, in_patches(16, 2, 0), {"instrument.hits": [2 + Z] * 4 + [2 - Z] * 4}])
def test_coarse_templates_give_what_their_upsampled_maps_give(keys):
    random = np.random.default_rng(0)
    maps = {"template": 30 * random.normal(size=(2, 192)), "beta": random.normal(1.55, 0.02, 192)}

    def at(nside):
        own = {key: hp.ud_grade(each, nside) for key, each in maps.items()}
        own["template"] = {"values": own["template"], "unit": "uK_CMB"}
        dust = {"sed": "modified_blackbody", "nu0": 353, "temp": 20, **own}
        return run(
            keys | PRIORS | {"sky.nside": 16, "sky.components": {"dust": dust}, "options.likelihood": "diagonal"}
        )

    assert_same(coarse := at(4), at(16), 1e-7)
    assert any("upsampled" in note for note in coarse.warnings)
