"""The harmonic domain against the pixel domain, explicit matrices and simulations."""

import dataclasses

import healpy as hp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import fastcast
from fastcast.pipeline import run_steps
from tests import naive
from tests.helpers import DEPTH, FREQUENCY, FWHM, KINDS, UNIFORM, assert_same, example, in_patches, small, tables

HARMONIC = {"options.domain": "harmonic"}
KNEES = {"instrument.ell_knee": [60, 50, 40, 30, 30, 40, 50, 60], "instrument.alpha_knee": -2.4}
WHITE = {"instrument.fwhm": 0}
FIXED = {"model.dust.beta": 1.56, "model.dust.temp": 20.0, "model.synchrotron.beta": -3.02}
FULL_SKY = {"sky.f_sky": 1.0, "sky.nside": 16}


def band_limited(changes, lmax=16):
    """Frequency maps of the small sky, with nothing above `lmax`."""
    setup = small(FULL_SKY | changes)
    alm = [hp.map2alm([0 * qu[0], *qu], lmax) for qu in setup.sky.observe(setup.instrument)]
    maps = np.array([hp.alm2map(each, 32)[1:] for each in alm])
    return dataclasses.replace(setup, sky=fastcast.Sky.from_maps(maps)), np.array(alm)[:, 1:]


@pytest.mark.parametrize("covariance", ["curvature", "sandwich"])
def test_white_noise_and_a_band_limited_sky_fit_alike_in_both_domains(covariance):
    setup, _ = band_limited(WHITE | UNIFORM | {"options.sht_iterations": 6, "model.dust.temp": 21.0})
    setup = fastcast.override(setup, {"instrument.depth_scale": 0.01, "options.beta_covariance": covariance})
    assert_same(fastcast.forecast(fastcast.override(setup, HARMONIC)), fastcast.forecast(setup), 2e-4)


def curves(ell):
    """N_ℓ of the small instrument with its knees, as [channel, ℓ]."""
    depth, fwhm, knee = np.array([DEPTH, FWHM, KNEES["instrument.ell_knee"]])[..., None]
    beam = np.exp(ell * (ell + 1) * (fwhm * naive.ARCMIN) ** 2 / (8 * np.log(2)))
    return (depth * naive.ARCMIN) ** 2 * beam * (1 + (np.maximum(ell, 1) / knee) ** -2.4)


def test_the_fit_and_its_residual_by_explicit_matrices():
    setup, alm = band_limited(HARMONIC | KNEES | {"options.sht_iterations": 6, "model.dust.temp": 20.0})
    ell = np.arange(2, 17)
    modes = [
        np.array([[naive.real_modes(x, at, 16)[: 2 * at + 1] for x in both] for both in alm]) for at in ell
    ]  # [k, E or B, m]
    weights = 1 / curves(ell).T

    def chi2(beta):
        a = naive.mixing(FREQUENCY, setup.instrument.bandwidth[0], beta[0], 20.0, beta[1])
        whitened = [
            (a * np.sqrt(w)[:, None], d.reshape(8, -1) * np.sqrt(w)[:, None])
            for w, d in zip(weights, modes, strict=True)
        ]
        return sum(np.linalg.lstsq(*pair, rcond=None)[1].sum() for pair in whitened)

    best = minimize(chi2, [1.55, -3], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10})
    result = fastcast.forecast(setup)
    estimates = result.spectral.values()
    assert_allclose([x.value for x in estimates], best.x, atol=1e-5)
    assert result.chi2 == pytest.approx(best.fun, rel=1e-4)
    hessian = naive.differences(chi2, best.x, np.array([1e-3, 1e-3]))[1]
    assert_allclose(result.spectral_covariance, np.linalg.inv(hessian / 2), rtol=2e-3)
    a = naive.mixing(FREQUENCY, setup.instrument.bandwidth[0], best.x[0], 20.0, best.x[1])
    inverses = [np.linalg.inv(a.T * w @ a) for w in weights]
    assert_allclose(result.spectra.noise, [x[0, 0] for x in inverses], rtol=1e-4)
    residual = [np.mean(((x @ a.T * w)[0] @ d[:, 1]) ** 2) for x, w, d in zip(inverses, weights, modes, strict=True)]
    fixed = fastcast.override(setup, {"model.dust.beta": best.x[0], "model.synchrotron.beta": best.x[1]})
    assert_allclose(fastcast.forecast(fixed).spectra.bias, residual, rtol=1e-3)


def spectra_sky(changes):
    given = tables()
    law = {"ee": 60, "bb": 30, "slope": -2.5}
    dust = {"sed": "modified_blackbody", "nu0": 353, "beta": 1.6, "temp": 19.0, "spectrum": law}
    synchrotron = {"sed": "power_law", "nu0": 30, "beta": -3.1, "spectrum": law}
    given["sky"] = {"f_sky": 0.3, "components": {"dust": dust, "synchrotron": synchrotron}}
    return fastcast.load(given, changes)


def test_a_sky_of_spectra_fits_alike_in_both_domains():
    changes = WHITE | {"sky.lmax": 100, "cosmology.lmax": 100, "model.dust.temp": 21.0}
    pixel, harmonic = (fastcast.forecast(spectra_sky(changes | more)) for more in ({}, HARMONIC))
    assert_same(harmonic, pixel)


def test_beams_that_span_hundreds_of_decades():
    fwhm = [130.0, 90, 60, 40, 20, 10, 5, 2]
    setup = spectra_sky(HARMONIC | {"instrument.fwhm": fwhm, "cosmology.lmax": 2000})
    result = fastcast.forecast(setup)
    assert_allclose([result.spectral[kind].value for kind in KINDS], [1.6, 19, -3.1], rtol=1e-6)
    with mpmath.workdps(600):
        a = mpmath.matrix(naive.mixing(FREQUENCY, setup.instrument.bandwidth[0], 1.6, 19.0, -3.1).tolist())
        for ell in (100, 1000, 2000):
            beams = [mpmath.exp(-ell * (ell + 1) * (x * naive.ARCMIN) ** 2 / (8 * np.log(2))) for x in fwhm]
            weights = mpmath.diag([b / (d * naive.ARCMIN) ** 2 for b, d in zip(beams, DEPTH, strict=True)])
            assert result.spectra.noise[ell - 2] == pytest.approx(float(((a.T * weights * a) ** -1)[0, 0]), rel=1e-4)
        assert mpmath.log10(beams[0] / beams[-1]) < -400


@pytest.mark.parametrize("uneven", [False, True])
def test_coupled_with_white_noise_and_fixed_parameters_is_the_pixel_route(uneven):
    hits = {"instrument.hits": 1.2 + hp.pix2vec(16, np.arange(3072))[0]} if uneven else {}
    changes = WHITE | FIXED | hits | {"sky.nside": 16, "cosmology.lmax": 40, "options.partial_sky": "coupled"}
    pixel, harmonic = (fastcast.forecast(small(changes | more)) for more in ({}, HARMONIC))
    assert pixel.cosmology["r"].bias > pixel.cosmology["r"].sigma / 10
    assert_same(dataclasses.replace(harmonic, chi2=pixel.chi2), pixel)
    if not uneven:  # the harmonic χ² lacks only the multipoles above ℓmax
        assert 0.8 < harmonic.chi2 / pixel.chi2 < 1


def test_the_noise_follows_the_hits_of_the_channels_that_make_it():
    x, y, _ = hp.pix2vec(8, np.arange(768))
    hits = np.array([1.1 + x] * 4 + [1.1 + y] * 4)
    setup = small(HARMONIC | WHITE | FIXED | {"instrument.hits": hits, "sky.f_sky": 1.0})
    relative = hits / hits.mean(axis=1, keepdims=True)
    variance = (np.array(DEPTH) * naive.ARCMIN)[:, None] ** 2 / relative
    w = naive.weights(naive.mixing(FREQUENCY, 0, 1.56, 20, -3.02), 1 / variance.mean(axis=1))[0][0]
    noise = run_steps(setup).cleaned.noise
    assert_allclose(noise.level * noise.shape(np.array([9])), w**2 @ variance, rtol=1e-6)


def test_the_residual_map_is_that_of_the_pixel_domain():
    setup, _ = band_limited(WHITE | FIXED)
    pixel, harmonic = (fastcast.forecast(fastcast.override(setup, more)).residual_map() for more in ({}, HARMONIC))
    assert_allclose(harmonic, pixel, atol=2e-3 * abs(pixel).max())


def test_coupled_on_an_even_full_sky_is_the_papers_rule():
    changes = HARMONIC | KNEES | FULL_SKY | {"sky.nside": 32, "cosmology.lmax": 40}
    paper, coupled = (fastcast.forecast(small(changes | {"options.partial_sky": x})) for x in ("f_sky", "coupled"))
    assert_same(coupled, paper, 3e-4)


@pytest.mark.parametrize("more", [{}, {"sky.f_sky": 0.7, "sky.apodise": 10}])
def test_simulations_confirm_the_errors_with_a_knee(more):
    changes = HARMONIC | KNEES | UNIFORM | FULL_SKY | {"cosmology.lmax": 32, "cosmology.lmin": 6, "cosmology.r": 0.3}
    setup = small(changes | more | {"model.dust.temp": 19.0, "instrument.depth_scale": 0.3})
    found = fastcast.validate(setup, 300, seed=5)
    for name, forecast in (found.forecast.spectral | found.forecast.cosmology).items():
        samples = (found.spectral | found.cosmology)[name]
        assert abs(samples.mean - forecast.value) < 4 * forecast.sigma / 300**0.5
        assert abs(samples.std / forecast.sigma - 1) < 4 / 600**0.5
    white = fastcast.forecast(fastcast.override(setup, {"options.domain": "pixel"}))
    assert white.spectral["synchrotron.beta"].sigma < found.spectral["synchrotron.beta"].std / 3
    assert any('options.domain = "harmonic"' in note for note in white.warnings)
    assert not any("harmonic" in note for note in (*found.warnings, *fastcast.forecast(small()).warnings))


def with_curves(noise, changes=None):
    return fastcast.load(
        tables() | {"instrument": {"frequency": FREQUENCY, "noise": noise}}, HARMONIC | (changes or {})
    )


def test_noise_curves_equal_depths_beams_and_knees(tmp_path):
    ell = np.arange(2, 30)
    np.savetxt(tmp_path / "all.txt", np.vstack([ell, curves(ell)]).T)
    np.savetxt(tmp_path / "dl.txt", np.vstack([ell, curves(ell) * ell * (ell + 1) / (2 * np.pi)]).T)
    each = [str(tmp_path / f"{k}.txt") for k in range(8)]
    for name, curve in zip(each, curves(ell), strict=True):
        np.savetxt(name, np.transpose([ell, curve]))
    deeper = {"instrument.depth_scale": 0.5}
    wanted = fastcast.forecast(small(HARMONIC | KNEES | deeper))
    for given in (
        str(tmp_path / "all.txt"),
        {"file": str(tmp_path / "dl.txt"), "kind": "Dl"},
        each,
        curves(np.arange(30)),
    ):
        setup = with_curves(given, deeper)
        assert_same(fastcast.forecast(setup), wanted)
        if not isinstance(given, np.ndarray):
            fastcast.save_setup(setup, tmp_path / "saved.toml")
            assert_same(fastcast.forecast(fastcast.load(tmp_path / "saved.toml")), wanted)


def test_noise_curves_that_cannot_serve_are_refused(tmp_path):
    ell = np.arange(5, 30)
    np.savetxt(tmp_path / "late.txt", np.vstack([ell, curves(ell)]).T)
    for given, changes, words in [
        (str(tmp_path / "late.txt"), {}, "instrument.noise must cover ℓ = 2 to 16"),
        (curves(np.arange(16)), {}, "instrument.noise must cover"),
        (curves(np.arange(20)), {"sky.lmax": 22}, "must cover ℓ = 2 to 22"),
        (curves(np.arange(20))[1:], {}, "7 curves, but needs 8"),
        (curves(np.arange(20)), {"options.domain": "pixel"}, 'needs options.domain = "harmonic"'),
    ]:
        with pytest.raises(fastcast.InputError, match=words):
            with_curves(given, changes)


def test_patches_are_refused():
    with pytest.raises(fastcast.InputError, match=r"harmonic.*dust\.beta is in patches"):
        small(HARMONIC | in_patches(1, 0, 0))


def test_scans_and_optimize():
    setup = small(HARMONIC | KNEES | UNIFORM | {"model.dust.temp": 19.0})
    table = fastcast.scan(setup, {"instrument.ell_knee": [0, 30], "sky.lmax": [12, 20]})
    for row in table:
        alone = fastcast.forecast(
            fastcast.override(setup, {key: row[key] for key in ("instrument.ell_knee", "sky.lmax")})
        )
        assert row["sigma_r"] == pytest.approx(alone.cosmology["r"].sigma, rel=1e-6)
    best = fastcast.optimize(setup)
    assert fastcast.forecast(best.setup).cosmology["r"].sigma < 0.97 * fastcast.forecast(setup).cosmology["r"].sigma


def test_an_apodised_mask_and_hits_set_the_noise_and_the_count_of_modes():
    """The masked maps are analysed as a full sky, by hand: errors grow as 1/√f, and V = Y L stays as it is."""
    hits = 1.2 + hp.pix2vec(16, np.arange(3072))[0]
    setup = small(HARMONIC | UNIFORM | {"sky.nside": 16, "sky.apodise": 25, "model.dust.temp": 19.0})
    w, maps = setup.sky.mask, setup.sky.observe(setup.instrument)
    w = np.where(w < 1e-3, 0, w)
    f, variance = np.mean(w**2) ** 2 / np.mean(w**4), np.average(hits[w > 0].mean() / hits, weights=w**2)
    windowed = {"values": maps * w / np.mean(w**2) ** 0.5, "blank": "none"}
    whole = dataclasses.replace(setup, sky=fastcast.Sky.from_maps(windowed))
    wanted = fastcast.forecast(fastcast.override(whole, {"instrument.depth_scale": variance**0.5}))
    got, r = fastcast.forecast(fastcast.override(setup, {"instrument.hits": hits})), [0, 0.02, 0.5]
    assert_allclose(got.spectral_covariance, wanted.spectral_covariance / f, rtol=1e-4)
    assert_allclose(got.spectra.noise, wanted.spectra.noise, rtol=1e-6)
    assert_allclose(np.diff(got.likelihood(r)), f * np.diff(wanted.likelihood(r)), rtol=1e-4)


def test_beyond_the_fitted_multipoles_the_noise_is_independent_of_the_fit():
    keys = {"model.dust.temp": 19.0, "model.synchrotron.beta": -3.1, "sky.lmax": 4, "instrument.depth_scale": 300}
    setup = small(HARMONIC | WHITE | UNIFORM | FULL_SKY | keys)
    steps = run_steps(setup)
    betas = 1.6 + steps.fit.expansion.drift[0, 0] + steps.fit.sigma[0] * np.array([-1, 1])
    w = naive.weights(naive.mixing(FREQUENCY, 0, betas, 19, -3.1), np.array(DEPTH) ** -2.0)[0][:, 0].mean(axis=0)
    q, u = np.tensordot(w, setup.sky.observe(setup.instrument), 1)
    assert_allclose(steps.residuals.spectra.bias[3:], hp.anafast([0 * q, q, u], lmax=16, iter=0)[2, 5:], rtol=0.02)


def test_a_sky_of_spectra_takes_an_apodised_mask():
    """Its spectra are those of the observed sky, so the fit depends only on the count of modes."""
    mask = np.clip(2 * abs(hp.pix2vec(16, np.arange(3072))[2]) - 0.5, 0, 1)
    keys = HARMONIC | {"sky.f_sky": None, "sky.mask": mask}
    fraction = np.mean(mask**2) ** 2 / np.mean(mask**4)
    got, wanted = (fastcast.forecast(example("spectra", x)) for x in (keys, HARMONIC | {"sky.f_sky": fraction}))
    assert got.spectral["dust.beta"].sigma == pytest.approx(wanted.spectral["dust.beta"].sigma, rel=1e-4)
