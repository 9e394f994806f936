"""What a mask does to the noise and to the fit."""

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from tests import naive
from tests.helpers import DEPTH, FREQUENCY, KINDS, UNIFORM, assert_same, in_patches, run, small

X, _, Z = hp.pix2vec(16, np.arange(3072))
TAPERED = np.clip(Z, 0, 1) ** 2
FINER = {"sky.nside": 16, "cosmology.lmax": 24}


@pytest.mark.parametrize("hits", [TAPERED, [TAPERED] * 4 + [TAPERED * (1.2 + X)] * 4], ids=["one", "per channel"])
@pytest.mark.parametrize("model", [{}, in_patches(1, 0, 0)], ids=["global", "patches"])
def test_the_noise_spectrum_is_that_of_masked_noise_maps(hits, model, random):
    hits = np.array(hits)
    result = run(FINER | UNIFORM | model | {"instrument.fwhm": 0, "instrument.hits": hits, "sky.mask": TAPERED})
    seen = TAPERED >= 0.001
    relative = np.broadcast_to(hits, (8, 3072))[:, seen].T
    level = np.array(DEPTH) * naive.ARCMIN / hp.nside2resol(16) / np.sqrt(relative / relative.mean(axis=0))
    values = [result.parameter_maps(kind)[0, seen] for kind in KINDS]
    cmb_weights = naive.weights(naive.mixing(FREQUENCY, 0, *values), level**-2)[0][:, 0]
    spectra, cleaned = [], np.zeros((3, 3072))
    for _ in range(60):
        cleaned[1:, seen] = np.sum(cmb_weights * level * random.normal(size=(2, *level.shape)), axis=2)
        spectra.append(hp.anafast(cleaned * TAPERED, lmax=24, iter=0)[2, 2:] / np.mean(TAPERED**2))
    simulated = np.average(np.mean(spectra, axis=0), weights=2 * result.spectra.ell + 1)
    assert_allclose(result.spectra.noise, simulated, rtol=0.05)  # three Monte Carlo errors


def test_the_tail_of_a_smoothed_mask_is_unobserved():
    mask = small(FINER).sky.mask
    for floor in (1e-12, 9e-4):
        assert_same(run(FINER | {"sky.mask": np.maximum(mask, floor)}), run(FINER), 1e-9)
    assert run(FINER | {"sky.mask": np.maximum(mask, 1e-3)}).f_sky == 1


def test_faint_pixels_that_rule_the_fit_bring_a_warning():
    def warned(mask, cache=None):
        result = fastcast.forecast(small(FINER | {"sky.mask": mask}), cache=cache)
        return any("below 0.1 supply" in each for each in result.warnings)

    leaky = np.maximum(small(FINER).sky.mask, 0.01)
    assert warned(leaky) and warned(leaky, fastcast.SkyCache())
    assert not warned(np.clip((abs(Z) - 0.3) * 5, 0, 1))


def test_a_threshold_acts_at_the_files_resolution(tmp_path):
    np.save(path := tmp_path / "hits.npy", np.where(X > 0.9, np.nan, 500 * TAPERED))
    wanted = hp.ud_grade(((TAPERED >= 0.1) & (X <= 0.9)) * 1.0, 8) >= 0.5
    for keys in ({"sky.mask": {"file": path, "threshold": 50}}, {"sky.mask": str(path), "sky.mask.threshold": 50}):
        assert (small(keys).sky.mask == wanted).all()
    assert (small({"sky.mask": {"values": np.load(path), "threshold": 50}}).sky.mask == wanted).all()
    with pytest.raises(fastcast.InputError, match="only a mask or a hit map"):
        small({"model.dust.beta.patches": {"file": path, "threshold": 50}})


@pytest.mark.parametrize("mask", [Z > 0.6, Z > 0.8])
def test_a_depth_quoted_for_a_fraction_of_the_sky_holds_whatever_the_mask(mask):
    hits = (Z > 0.5) * 7.0
    quoted = run(FINER | {"instrument.hits": hits, "instrument.depth_f_sky": 0.1, "sky.mask": mask})
    assert_same(quoted, run(FINER | {"instrument.depth_scale": np.sqrt(np.mean(Z > 0.5) / 0.1), "sky.mask": mask}))
    with pytest.raises(fastcast.InputError, match=r"needs instrument\.hits"):
        small({"instrument.depth_f_sky": 0.1})


@pytest.mark.parametrize("model", [{}, in_patches(1, 0, 0)])
@pytest.mark.parametrize("rule", ["f_sky", "coupled"])
def test_a_fit_mask_serves_step_one_and_the_mask_the_rest(model, rule):
    wide, narrow, keys = abs(Z) > 0.2, abs(Z) > 0.6, FINER | model | {"options.partial_sky": rule}
    both, fitted = run(keys | {"sky.mask": narrow, "sky.fit_mask": wide}), run(keys | {"sky.mask": wide})
    assert (both.chi2, both.dof, both.f_sky) == (pytest.approx(fitted.chi2), fitted.dof, narrow.mean())
    assert_allclose(both.spectral_covariance, fitted.spectral_covariance, rtol=1e-6)
    residual = np.where(narrow, fitted.residual_map(), hp.UNSEEN)
    assert_allclose(both.residual_map(), residual, atol=1e-8)
    if not model:  # the same values, fixed, leave the same systematic residual up to z
        fixed = run(keys | {"sky.mask": narrow} | {f"model.{kind}": both.spectral[kind].value for kind in KINDS})
        assert_allclose([both.spectra.bias, both.spectra.noise], [fixed.spectra.bias, fixed.spectra.noise], rtol=0.01)
    with pytest.raises(fastcast.InputError, match="must contain"):
        run(keys | {"sky.mask": wide, "sky.fit_mask": narrow})


def test_a_mask_is_apodised_inwards_over_its_degrees():
    theta = np.degrees(hp.pix2ang(64, np.arange(49152))[0])
    setup = small({"sky.nside": 64, "sky.mask": theta < 50, "sky.apodise": 15})
    x = np.clip((theta[theta >= 50].min() - theta) / 15, 0, 1)
    assert_allclose(setup.sky.mask, x - np.sin(2 * np.pi * x) / (2 * np.pi), atol=0.005)
    assert_same(fastcast.forecast(setup), run({"sky.nside": 64, "sky.mask": setup.sky.mask}), 1e-9)
