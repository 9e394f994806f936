"""Seeded simulations against forecasts."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from fastcast.fit.expansion import Expansion
from fastcast.pipeline import run_steps
from fastcast.studies.simulations.domains import draw_alm
from fastcast.studies.simulations.samples import MapSums
from fastcast.studies.simulations.simulator import _Cmb, simulator_for
from tests import naive
from tests.helpers import DEPTH, FREQUENCY, KINDS, SHARED, UNIFORM, example, in_patches, needs_shared, small

FULL_SKY = {"sky.f_sky": 1.0, "sky.nside": 16, "cosmology.lmax": 32, "cosmology.r": 0.01}


def analysis_of(setup):
    return simulator_for(setup, run_steps(setup), 0, 2).analysis


def pulls(found):
    """Each parameter's shift in sigmas, and its scatter over the forecast's."""
    estimates = {**found.forecast.spectral, **found.forecast.cosmology}
    samples = {**found.spectral, **found.cosmology}
    return {
        name: ((x.mean - estimates[name].value) / estimates[name].sigma, x.std / estimates[name].sigma)
        for name, x in samples.items()
    }


@pytest.mark.slow
def test_a_full_sky_with_a_small_bias():
    setup = example("two-terms", {"sky.f_sky": 1.0})
    found = fastcast.validate(setup, 1000, seed=1)
    for shift, ratio in pulls(found).values():
        assert abs(shift) < 0.15 and abs(ratio - 1) < 0.12
    spectra = found.forecast.spectra
    assert_allclose(found.residual.mean, spectra.stat + spectra.bias, rtol=0.15)
    assert np.median(found.residual.std / np.sqrt(spectra.variance)) == pytest.approx(1, abs=0.12)
    assert np.ptp(spectra.noise) == 0 and "no beams" in found.warnings[0] and not found.disagreements


@pytest.mark.parametrize("hits", [(), (3072,), (8, 3072)])
def test_patches_priors_and_hit_maps(hits, random):
    changes = (
        FULL_SKY
        | UNIFORM
        | in_patches(1, 1, 0)
        | {"model.dust.temp.prior": [19, 0.1], "options.beta_covariance": "sandwich"}
    )
    found = fastcast.validate(
        small(changes | ({"instrument.hits": random.uniform(0.3, 3, hits)} if hits else {})), 250, seed=2
    )
    for shift, ratio in pulls(found).values():
        assert np.max(abs(shift)) < 4 / 250**0.5 and np.max(abs(ratio - 1)) < 4 / 500**0.5
    assert np.median(found.forecast.spectral["dust.temp"].sigma) > 0.07  # so the prior's own scatter is needed


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"sky.apodise": 15},
        {"options.partial_sky": "coupled"},
        {"options.partial_sky": "coupled", "instrument.hits": np.linspace(1, 6, 3072)} | in_patches(1, 0, 1),
    ],
)
def test_a_masked_sky(changes):
    found = fastcast.validate(small(FULL_SKY | UNIFORM | {"sky.f_sky": 0.6} | changes), 400, seed=3)
    shift, ratio = pulls(found)["r"]
    assert abs(shift) < 0.15 and abs(ratio - 1) < 0.12 and not found.disagreements
    assert ("E and B modes" in found.warnings[0]) == ("options.partial_sky" in changes)


def check_sandwich(setup, sims):
    sandwich, curvature = (
        fastcast.validate(fastcast.override(setup, {"options.beta_covariance": x}), sims)
        for x in ("sandwich", "curvature")
    )
    assert pulls(sandwich)["synchrotron.beta"][1] == pytest.approx(1, abs=3 / (2 * sims) ** 0.5)
    assert pulls(curvature)["synchrotron.beta"][1] > 1.8
    assert any("scatter of synchrotron.beta" in each for each in curvature.disagreements)
    assert not any("synchrotron.beta" in each for each in sandwich.disagreements)


@pytest.mark.slow
def test_noisy_pixels_need_the_sandwich():
    check_sandwich(
        small(
            UNIFORM | {"sky.nside": 32, "sky.components.synchrotron.terms": [{"weight": 0.03}], "model.dust.temp": 19}
        ),
        200,
    )


@pytest.mark.slow
@needs_shared
def test_the_sandwich_case():
    check_sandwich(fastcast.load(SHARED / "cases" / "sandwich.toml"), 150)


def test_a_seed_gives_one_result_on_any_number_of_workers():
    one, two, other = (
        fastcast.validate(small(in_patches(1, 1, 0)), 12, seed, workers=n).to_dict()["simulated"]
        for seed, n in ((3, 1), (3, 2), (4, 1))
    )
    assert one == two != other


@pytest.mark.parametrize("changes", [{}, in_patches(1, 1, 0), {"options.likelihood": "diagonal"}])
def test_one_maps_likelihood_against_explicit_matrices(changes, random):
    setup = small(changes)
    analysis, result = analysis_of(setup), fastcast.forecast(setup)
    s = result.spectra
    modes, count = 2e-3 * random.normal(size=17**2 - 4), 2 * s.ell + 1

    def explicit(r):
        c = np.diag(np.repeat(s.cmb + s.noise + (r / 0.002 - 1) * s.tensor + s.stat * (analysis.v is None), count))
        diagonal = np.linalg.slogdet(c)[1]
        c += 0 if analysis.v is None else analysis.v.T @ analysis.v
        return result.f_sky * (modes @ np.linalg.solve(c, modes) + diagonal) + np.linalg.slogdet(c)[1] - diagonal

    values, slopes = analysis.likelihood_of(modes).evaluate(np.array([[0.001], [0.05]]), True).T
    assert np.diff(values)[0] == pytest.approx(explicit(0.05) - explicit(0.001), rel=1e-7)
    assert slopes[1] == pytest.approx((explicit(0.05001) - explicit(0.04999)) / 2e-5, rel=1e-5)


def test_the_simulated_cmb_has_its_e_and_b_modes_apart(random):
    spectra = np.array([[1.0], [9.0]]) * (np.arange(21) > 1)
    cmb = _Cmb.of(draw_alm(spectra, random), 16)
    for part, expected in ((cmb.b, [0, 1]), (cmb.e, [9, 0])):
        found = hp.anafast([0 * part.real, part.real, part.imag], lmax=20)[1:3, 2:]
        assert_allclose(found.mean(axis=1), expected, rtol=0.25, atol=1e-6)


def test_separate_recovers_parameters_and_components(random):
    truth, true = np.array([1.6, 19, -3.1]), random.normal(size=(3, 2, 3072)) * np.array([0.1, 8, 0.3])[:, None, None]
    a, level = naive.mixing(FREQUENCY, 0, *truth), np.array(DEPTH) * naive.ARCMIN / hp.nside2resol(16)
    maps, mask = (
        np.tensordot(a, true, 1) + level[:, None, None] * random.normal(size=(8, 2, 3072)),
        np.arange(3072) > 99,
    )
    found = fastcast.separate(maps, {"frequency": FREQUENCY, "depth_p": DEPTH}, small().model, mask)
    values = np.array([found.spectral[kind].value for kind in KINDS])
    assert (values - truth) @ np.linalg.solve(found.covariance, values - truth) < 14  # χ² with 3 degrees, at 99.7%
    assert abs(found.chi2 - found.dof) < 3 * np.sqrt(2 * found.dof)
    got, w = np.array(list(found.components.values())), naive.weights(naive.mixing(FREQUENCY, 0, *values), level**-2)[0]
    assert list(found.components) == ["cmb", "dust", "synchrotron"] and (got[..., ~mask] == hp.UNSEEN).all()
    assert_allclose(got[..., mask], np.tensordot(w, maps, 1)[..., mask], atol=1e-9)


def test_the_sandwich_of_noisy_maps_is_their_scatter(random):
    """The synchrotron is below the noise in every pixel, where J's second term rules and must count only once."""
    setup = small(UNIFORM | {"sky.nside": 32, "sky.components.synchrotron.terms": [{"weight": 0.03}]})
    model, options = small({"model.dust.temp": 19}).model, fastcast.Options(beta_covariance="sandwich")
    sky, level = setup.sky.observe(setup.instrument), np.array(DEPTH) * naive.ARCMIN / hp.nside2resol(32)
    noisy = (sky + level[:, None, None] * random.normal(size=sky.shape) for _ in range(300))
    fits = [fastcast.separate(x, setup.instrument, model, options=options).spectral["synchrotron.beta"] for x in noisy]
    assert np.std([x.value for x in fits]) / np.mean([x.sigma for x in fits]) == pytest.approx(1, abs=0.12)


MANY = UNIFORM | in_patches(8, 1, 2) | {"options.beta_covariance": "scatter", "cosmology.r": 0.03}


def test_scatter_keeps_the_priors_as_they_are_given():
    found = fastcast.validate(small(MANY | {"options.likelihood": "diagonal", "model.dust.temp.prior": [21, 0.3]}), 150)
    shift, ratio = pulls(found)["dust.temp"]
    assert np.median(found.forecast.spectral["dust.temp"].sigma) < 0.15 and abs(ratio - 1).max() < 0.2
    assert abs(shift).max() < 0.4 and not found.disagreements
    for spectrum in (found.bias, found.noise_and_stat):
        assert (abs(spectrum.simulated - spectrum.forecast) < 4 * spectrum.error).all()
        assert (spectrum.error < 0.1 * spectrum.forecast).all()
    assert found.to_dict()["simulated"]["bias"]["ranges"] == [[2, 12], [13, 16]]


def test_the_papers_mean_residual_is_shown_to_be_wrong(monkeypatch):
    keys = {"model.dust.beta": {"nside": 8, "prior": [1.6, 0.3]}, "model.dust.temp": {"nside": 8, "prior": [19, 5]}}
    keys |= {"model.synchrotron.beta": -3.1, "options.likelihood": "diagonal", "instrument.depth_scale": 0.3}
    setup = small(UNIFORM | keys | {"options.beta_covariance": "scatter"})
    assert not any("bias spectrum" in line for line in fastcast.validate(setup, 100).disagreements)
    rows = Expansion.rows
    monkeypatch.setattr(Expansion, "rows", lambda self: rows(replace(self.of_other_noise(), drift=0 * self.drift)))
    assert any("bias spectrum" in line for line in fastcast.validate(setup, 100).disagreements)


def test_the_two_spectra_of_known_maps(random):
    ell, sums = np.arange(2, 41), MapSums(np.arange(2, 41))
    mean = 0.5 * random.choice([-1, 1], 41**2 - 4)
    for _ in range(60):
        sums.add(mean + 3 * random.normal(size=mean.size))
    bias, scatter = sums.beside(0.25 + 0 * ell, 9.0 + 0 * ell)
    counts = np.array([13**2 - 4, 31**2 - 13**2, 41**2 - 31**2])
    assert_allclose(scatter.error, 9 * np.sqrt(2 / counts / 59), rtol=0.5)
    for each in (bias, scatter):
        assert (abs(each.simulated - each.forecast) < 3.5 * each.error).all()


@pytest.mark.parametrize("rule", ["f_sky", "coupled"])
def test_the_probed_likelihood_of_one_map_is_the_summed_one(rule, monkeypatch, random):
    setup = small(MANY | {"options.partial_sky": rule, "model.dust.beta.nside": 4})
    summed = analysis_of(setup)
    monkeypatch.setattr("fastcast.studies.simulations.analysis._MOST_V_BYTES", 0)
    probed = analysis_of(setup)
    assert probed.v is None and summed.v is not None
    size = summed.modes.sizes.sum()
    points, differences = np.linspace(0.01, 0.06, 6)[:, None], []
    for _ in range(2):
        data = random.normal(size=size) * (1 if rule == "coupled" else 3e-2)
        got, wanted = (each.likelihood_of(data).evaluate(points, True) for each in (probed, summed))
        differences.append(got - wanted)
    sigma = summed.likelihood_of(data).fisher_error(points[2])[0]
    assert abs(differences[0][:, 1]).max() * sigma < 0.5  # the determinant's tilt, which is the same for every map
    assert abs(differences[0] - differences[1])[:, 1].max() * sigma < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["f_sky", "coupled"])
def test_many_parameters_on_a_cut_sky_leave_the_mean_of_r_where_it_is_forecast(rule, monkeypatch):
    monkeypatch.setattr("fastcast.cut_sky.observed_pixels.MOST_DENSE", 0)
    keys = in_patches(16, 0, 0) | {"sky.nside": 16, "sky.f_sky": 0.5, "cosmology.lmax": 32, "instrument.depth_scale": 4}
    keys |= {f"model.{kind}.prior": None for kind in KINDS} | {"model.dust.beta.prior": [1.6, 0.3], "cosmology.r": 0.1}
    found = fastcast.validate(small(MANY | keys | {"options.partial_sky": rule}), 100)
    assert abs(pulls(found)["r"][0]) < 0.4 and not found.failed


@pytest.mark.parametrize("domain", ["pixel", "needlet"])
def test_a_model_with_nothing_free_can_be_simulated(domain):
    fixed = {"model.dust.beta": 1.54, "model.dust.temp": 20.0, "model.synchrotron.beta": -3.0}
    setup = small(fixed | {"options.domain": domain})
    r = fastcast.forecast(setup).cosmology["r"]
    assert fastcast.validate(setup, 3).cosmology["r"].mean == pytest.approx(r.value, abs=r.sigma)
