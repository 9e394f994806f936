import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastcast
from tests.helpers import KINDS, PRIORS, UNIFORM, assert_same, in_patches, run, slow, small

FINER = {"sky.nside": 16, "cosmology.lmax": 32}
STRIPES = (hp.pix2ang(16, np.arange(3072))[1] // 0.3).astype(int)


def labels(nside, size=8):
    return hp.ud_grade(np.arange(12.0 * nside**2), size).astype(int)


def test_one_patch_is_the_global_fit():
    assert_same(run(in_patches(*[np.full(768, 7)] * 3)), run(PRIORS))


def test_a_label_map_is_the_same_healpix_patches():
    got, wanted = run(in_patches(labels(2), labels(1, 1), labels(2, 16))), run(in_patches(2, 1, 2))
    assert_same(got, wanted, 1e-8)
    assert_array_equal(got.spectral["dust.beta"].patch, wanted.spectral["dust.beta"].patch)


def test_a_sky_constant_within_each_patch_gives_no_bias(random):
    truth = [random.normal(mean, sigma, 48) for mean, sigma in ((1.55, 0.05), (20, 1), (-3, 0.1))]
    sky = {f"sky.components.{kind}": x[labels(2)] for kind, x in zip(KINDS, truth, strict=True)}
    result = run(sky | {f"model.{kind}.nside": 2 for kind in KINDS} | {"instrument.depth_scale": 0.1})
    for kind, true in zip(KINDS, truth, strict=True):
        assert_allclose(result.spectral[kind].value, true[result.spectral[kind].patch], rtol=1e-6)
    assert abs(result.cosmology["r"].bias) < 1e-4 * result.cosmology["r"].sigma
    assert run(sky).cosmology["r"].bias > run(sky).cosmology["r"].sigma


@pytest.mark.parametrize("covariance", ["curvature", "sandwich"])
@pytest.mark.parametrize("layout", [(4, 2, 1), (4, 0, 0), (4, STRIPES, 1)])
def test_sparse_and_streamed_paths_are_the_dense_one(layout, covariance, monkeypatch):
    changes = FINER | in_patches(*layout) | {"options.likelihood": "diagonal", "options.beta_covariance": covariance}
    dense = run(changes)
    monkeypatch.setattr("fastcast.observation.layout.DENSE", 0)
    monkeypatch.setattr("fastcast.residuals.memory.mode_budget", lambda reserved: 2e5)
    assert_same(run(changes), dense, 1e-7)
    monkeypatch.setattr("fastcast.residuals.patches.by_patterns.PATTERNS_ABOVE", 0)
    monkeypatch.setattr("fastcast.residuals.patches.by_patterns.BATCH_BYTES", 200_000)
    assert_same(run(changes), dense, 1e-7)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("options", [{}, {"options.beta_covariance": "sandwich"}])
def test_single_precision_keeps_six_figures_at_any_depth(options, scale, monkeypatch):
    changes = (
        FINER | in_patches(4, 2, 1) | options | {"options.likelihood": "diagonal", "instrument.depth_scale": scale}
    )
    wanted = run(changes).spectra
    monkeypatch.setattr("fastcast.residuals.patches.by_patterns.PATTERNS_ABOVE", 0)
    monkeypatch.setattr("fastcast.residuals.patches.modes._SINGLE_ABOVE", 0)
    got = run(changes).spectra
    assert_allclose([got.stat, got.variance], [wanted.stat, wanted.variance], rtol=1e-6)
    assert not np.allclose(got.stat, wanted.stat, rtol=1e-10, atol=0)


def test_tiles_and_ranges_of_multipoles_change_nothing(monkeypatch):
    wanted = run(FINER | in_patches(2, 1, 0))
    monkeypatch.setattr("fastcast.residuals.patches.by_multipole._TILE", 11)
    monkeypatch.setattr("fastcast.residuals.memory.mode_budget", lambda reserved: 1e5)
    assert_same(run(FINER | in_patches(2, 1, 0)), wanted, 1e-7)


def test_draws_estimate_the_statistical_residual_within_their_error():
    changes = FINER | in_patches(4, 1, 0) | {"options.likelihood": "diagonal"}
    exact, drawn = run(changes).spectra, run(changes | {"options.stat_draws": 400})
    pull = (drawn.spectra.stat - exact.stat) / drawn.spectra.stat_error
    assert abs(pull).max() < 4 and pull.std() > 0.3
    assert_allclose(np.mean(drawn.spectra.variance / exact.variance), 1, atol=0.1)
    assert any("400 draws" in each for each in drawn.warnings)


def test_tnc_and_newton_agree_on_patches():
    assert_same(*(run(in_patches(2, 1, 0) | {"options.solver": name}) for name in ("tnc", "newton")))


def test_tens_of_thousands_of_parameters():
    changes = in_patches(64, 64, 1) | {"sky.nside": 64, "cosmology.lmax": 24}
    result = run(changes | {"options.likelihood": "diagonal"})
    drawn = run(changes | {"options.likelihood": "diagonal", "options.stat_draws": 100}).spectra
    assert sum(np.size(each.value) for each in result.spectral.values()) > 50_000
    assert np.max(abs(drawn.stat - result.spectra.stat) / drawn.stat_error) < 4.5


def test_an_unconstrained_patch_is_named_and_a_prior_cures_it():
    setup = small({"model.dust.beta.nside": 1})
    maps = {"values": setup.sky.observe(setup.instrument) * (labels(1) != 9), "blank": "none"}
    keys = {"sky": {"maps": maps}, "model.dust.beta.nside": 1}
    with pytest.raises(fastcast.NumericalError, match=r"dust\.beta in patch 9\. Give it a prior"):
        run(keys)
    cured = run(keys | {"model.dust.beta.prior": [1.5, 0.1]}).spectral["dust.beta"]
    assert (cured.value[9], cured.sigma[9]) == pytest.approx((1.5, 0.1))


def test_parameter_maps_and_dropped_patches():
    setup = small(in_patches(2, 0, 0) | {"sky.f_sky": 0.3})
    result, seen = fastcast.forecast(setup), setup.sky.mask > 0
    estimate, (value, sigma) = result.spectral["dust.beta"], result.parameter_maps("dust.beta")
    assert estimate.patch.tolist() == sorted(set(labels(2)[seen])) and estimate.patch.size < 48
    own = np.searchsorted(estimate.patch, labels(2)[seen])
    assert_array_equal([value[seen], sigma[seen]], [estimate.value[own], estimate.sigma[own]])
    assert (value[~seen] == hp.UNSEEN).all() and (result.residual_map()[:, ~seen] == hp.UNSEEN).all()


def test_pixels_with_too_few_channels_are_masked(random):
    hits, mask = random.uniform(1, 2, (8, 768)), small().sky.mask
    hits[2:, :10] = 0
    got = run({"instrument.hits": hits})
    mask[:10] = 0
    assert any("10 pixels were masked" in each for each in got.warnings)
    assert_same(got, run({"instrument.hits": hits, "sky.mask": mask}), 1e-9)


def test_a_map_may_be_blank_where_its_channel_has_no_hits(random):
    setup, hits = small(), random.uniform(1, 2, (8, 768))
    hits[3, :50] = 0
    maps = setup.sky.observe(setup.instrument)
    maps[3, :, :50] = hp.UNSEEN
    assert_same(run({"instrument.hits": hits, "sky.maps": maps}), run({"instrument.hits": hits}))


def test_a_prior_that_pulls_against_the_second_order_term_leaves_no_negative_power():
    changes = UNIFORM | in_patches(32, 32, 32) | {"sky.nside": 32, "sky.f_sky": 0.4, "cosmology.lmax": 8}
    changes |= {"options.likelihood": "diagonal", "model.dust.temp.prior": [19, 5], "cosmology.r": 0.0}
    result = run(changes | {"model.dust.beta.prior": [1.75, 0.2]})
    assert result.spectra.bias.min() > 0 and result.cosmology["r"].bias > 0


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"instrument.depth_scale": 1e-4, "cosmology.a_lens": 0.0, "cosmology.r": 0.0} | UNIFORM,
        slow({"instrument.depth_scale": 1e-3, "cosmology.fit": ["r", "a_lens"]}),
        {"options.beta_covariance": "sandwich", "options.partial_sky": "coupled", "sky.nside": 8, "cosmology.lmax": 23},
        {f"model.{kind}.prior": None for kind in KINDS},
    ],
)
def test_sums_of_g_in_single_precision_move_no_result(more, monkeypatch):
    changes = FINER | in_patches(2, 2, 1) | more
    wanted = run(changes)
    monkeypatch.setattr("fastcast.residuals.patches.modes._SINGLE_ABOVE", 0)
    got = run(changes)
    assert_same(got, wanted, 1e-5)
    assert not np.allclose(got.spectra.variance, wanted.spectra.variance, rtol=1e-10, atol=0)
