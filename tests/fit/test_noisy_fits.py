"""What a fit to noisy maps leaves, against simulations that share no formula with the forecast."""

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastcast
from fastcast.fit.scatter import clipped
from fastcast.pipeline import run_steps
from tests import naive, plain
from tests.helpers import DEPTH, FREQUENCY, KINDS, UNIFORM, assert_same, in_patches, run, small

SCATTER = {"options.beta_covariance": "scatter", "options.likelihood": "diagonal"}
ONLY_THE_INDEX = UNIFORM | SCATTER | {"model.dust.temp": 19.0, "model.synchrotron.beta": -3.1, "instrument.fwhm": 0}


def test_the_mean_residual_is_that_of_second_differences_along_the_noise(random):
    halves = np.arange(12) // 6
    amplitudes = random.normal(size=(12, 3, 2)) * np.array([0, 3, 0.3])[:, None]
    truth = random.normal([[1.6], [19], [-3.1]], [[0.05], [1], [0.1]], (3, 12))
    sky = np.moveaxis(naive.mixing(FREQUENCY, 0, *truth) @ amplitudes, 0, 2)
    keys = {
        "sky": {"maps": sky},
        "cosmology.lmax": 2,
        "instrument.depth_scale": 3,
        "model.dust.beta.prior": [1.5, 0.02],
    }
    result = run(in_patches(1, 0, halves) | SCATTER | keys)
    places = np.array([np.arange(12), np.full(12, 12), 13 + halves])
    priors = np.repeat([[1.5, 21, -3], [0.02**-2, 5.0**-2, 0.3**-2]], [12, 1, 2], axis=1)
    start = np.concatenate([np.ravel(result.spectral[kind].value) for kind in KINDS])
    first, mean = plain.mean_by_second_differences(sky, FREQUENCY, 3 * np.array(DEPTH), places, start, priors)
    assert_allclose(result.residual_map() - first, mean - first, atol=5e-3 * abs(mean - first).max())


@pytest.mark.parametrize(
    ("beta", "scale"),
    [
        ({"prior": [1.55, 0.15]}, 3),
        ({"start": 1.6, "bounds": [0.5, 3]}, 1),
        ({"start": 1.6, "bounds": [1.57, 1.75]}, 3),
    ],
    ids=["a prior", "wide bounds", "tight bounds"],
)
def test_an_index_in_every_pixel_against_plain_simulations(beta, scale, random):
    """With the paper's z alone, the mean map is wrong by more than its own size."""
    keys = {"model.dust.beta": beta | {"nside": 8}, "instrument.depth_scale": scale, "sky.f_sky": 1.0}
    setup = small(ONLY_THE_INDEX | keys)
    result, sky = fastcast.forecast(setup), setup.sky.observe(setup.instrument)
    grid = np.linspace(*beta.get("bounds", [0.9, 2.3]), 500)
    values, maps = plain.per_pixel_index(sky, FREQUENCY, scale * np.array(DEPTH), grid, beta.get("prior"), 300, random)
    mean, error = maps.mean(axis=0), maps.reshape(-1, 2, 2, 768).mean(axis=1).std(axis=0) / np.sqrt(150)
    assert np.sum((result.residual_map() - mean) ** 2) < 1.3 * np.sum(error**2) + 0.15**2 * np.sum(mean**2)
    assert np.median(result.spectral["dust.beta"].sigma / values.std(axis=0)) == pytest.approx(1, abs=0.05)
    scatter = np.mean([hp.anafast([0 * x[0], *(x - mean)], lmax=16, iter=0)[2, 2:] for x in maps[::2]], axis=0)
    assert np.mean(scatter) == pytest.approx(np.mean(result.spectra.noise + result.spectra.stat), rel=0.05)


def test_a_temperature_between_bounds_has_the_scatter_of_plain_fits(random):
    """It is far from Gaussian in T, and the fits pile up on the upper bound."""
    keys = {"model.dust.beta": 1.6, "model.dust.temp": {"start": 19, "bounds": [6, 40], "nside": 4}, "sky.nside": 4}
    setup = small(ONLY_THE_INDEX | keys | {"cosmology.lmax": 8, "instrument.depth_scale": 25, "sky.f_sky": 1.0})
    result, sky = fastcast.forecast(setup), setup.sky.observe(setup.instrument)
    level, grid = 25 * np.array(DEPTH) * naive.ARCMIN / hp.nside2resol(4), np.linspace(6, 40, 200)
    p = naive.weights(naive.mixing(FREQUENCY, 0, 1.6, grid, -3.1), level**-2)[1].reshape(200, -1)
    d = sky + level[:, None, None] * random.standard_normal((300, *sky.shape))
    fits = grid[np.argmin(np.einsum("nksp,nlsp->npkl", d, d).reshape(300, 192, -1) @ p.T, axis=2)]
    left = naive.weights(naive.mixing(FREQUENCY, 0, 1.6, fits, -3.1), level**-2)[0][:, :, 0]
    mean = np.einsum("npk,nksp->sp", left, d) / 300 - np.einsum("pk,ksp->sp", left.mean(axis=0), d.mean(axis=0) - sky)
    assert np.vdot(result.residual_map(), mean) / np.vdot(mean, mean) == pytest.approx(1, abs=0.25)
    wide = fits.std(axis=0) > 5
    assert wide.sum() > 30
    assert np.median(result.spectral["dust.temp"].sigma[wide] / fits.std(axis=0)[wide]) == pytest.approx(1, abs=0.08)


def test_the_drift_where_pixels_are_noisier_than_their_foreground(random):
    """The square of the noise then rules J, and without it the drift is nearly three times too large."""
    keys = {"sky.nside": 32, "sky.f_sky": 1.0, "model.dust.beta": 1.6, "instrument.depth_scale": 120}
    keys["model.synchrotron.beta"] = {"start": -3.1}
    setup = small(ONLY_THE_INDEX | keys)
    fit, sky = run_steps(setup).fit, setup.sky.observe(setup.instrument).reshape(8, -1)
    level, grid = 120 * np.array(DEPTH) * naive.ARCMIN / hp.nside2resol(32), np.linspace(-4.5, -1.7, 201)
    p = naive.weights(naive.mixing(FREQUENCY, 0, 1.6, 19, grid), level**-2)[1].reshape(grid.size, -1)
    signal = np.linalg.svd(sky, full_matrices=False)
    d = signal[0] * signal[1] + level[:, None] * random.standard_normal((40_000, 8, 8))
    rest = stats.wishart.rvs(sky.shape[1] - 8, np.diag(level**2), 40_000, random)
    moments = (d @ d.swapaxes(1, 2) + rest).reshape(-1, 64)
    fits = np.concatenate([plain.lowest(grid, part @ p.T) for part in np.split(moments, 20)])
    assert fit.sigma[0] == pytest.approx(fits.std(), rel=0.03)
    assert abs(fit.expansion.drift[0, 0] - (fits.mean() + 3.1)) < 3 * fits.std() / 200


@pytest.mark.parametrize("free", [[2], [0, 2]], ids=["one index", "two indices"])
def test_the_rise_in_noise_is_its_mean_over_the_scatter_of_the_parameters(free, random):
    truth = [1.6, 19.0, -3.1]
    keys = {f"model.{KINDS[i]}": {"start": true} if i in free else true for i, true in enumerate(truth)}
    fit = run_steps(small(ONLY_THE_INDEX | keys | {"instrument.depth_scale": 30})).fit
    offsets = random.multivariate_normal(np.zeros(len(free)), fit.covariance.dense, 5000)
    draws = np.tile(truth, (1 + 2 * len(offsets), 1))
    draws[1:, free] += fit.expansion.drift[:, 0] + np.vstack([offsets, -offsets])
    variance = naive.weights(naive.mixing(FREQUENCY, 0, *draws.T), np.array(DEPTH) ** -2.0)[2][:, 0, 0]
    assert fit.nonlinearity.noise_excess == pytest.approx(variance[1:].mean() / variance[0] - 1, rel=0.1)


def test_an_index_in_every_pixel_converges_where_its_component_is_below_the_noise(random):
    """The Gauss-Newton curvature is then far too small, and its steps go to and fro unless they are damped."""
    keys = {"model.dust.beta": 1.6, "model.synchrotron.beta": {"start": -3.0, "bounds": [-7, -0.5], "nside": 8}}
    setup = small(ONLY_THE_INDEX | keys | {"sky.f_sky": 1.0, "sky.components.synchrotron.terms": [{"weight": 0.003}]})
    level = np.array(DEPTH) * naive.ARCMIN / hp.nside2resol(8)
    maps = setup.sky.observe(setup.instrument) + level[:, None, None] * random.normal(size=(8, 2, 768))
    found = fastcast.separate(maps, setup.instrument, setup.model, options=setup.options)
    fitted = found.parameter_maps("synchrotron.beta")[0]

    def chi2(beta):
        return naive.chi2(naive.mixing(FREQUENCY, 0, 1.6, 19.0, beta), level**-2, np.moveaxis(maps, 2, 0))

    for step in (-0.01, 0.01):
        assert (chi2(np.clip(fitted + step, -7, -0.5)) >= chi2(fitted) - 1e-7).all()


@pytest.mark.parametrize("ends", [(-np.inf, np.inf), (-1, 0.5), (0.2, np.inf), (-np.inf, -3), (1e-3, 2e-3)])
def test_the_moments_of_a_clipped_gaussian(ends):
    values = np.clip(0.3 + 2 * stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000), *ends)
    found = clipped(*(np.array([x]) for x in (0.3, 2.0, *ends)))
    assert_allclose(np.ravel(found), [values.mean(), values.std()], rtol=1e-3)


@pytest.mark.parametrize("more", [{}, {"options.domain": "harmonic"}, {"options.partial_sky": "coupled"}])
def test_scatter_is_the_sandwich_with_no_prior_and_no_near_bound(more):
    far = {"model.dust.beta.bounds": [0, 3], "model.synchrotron.beta.bounds": [-9, np.inf]}
    got, wanted = (
        run(more | far | {"options.beta_covariance": "scatter"}),
        run(more | {"options.beta_covariance": "sandwich"}),
    )
    assert_same(got, wanted, 1e-4)


def test_a_prior_narrows_the_scatter_and_adds_none_of_its_own():
    free, tied = (
        run(ONLY_THE_INDEX | keys).spectral["dust.beta"] for keys in ({}, {"model.dust.beta.prior": [1.6, 1e-4]})
    )
    curvature = run(ONLY_THE_INDEX | {"options.beta_covariance": "curvature"}).spectral["dust.beta"].sigma ** -2
    assert tied.sigma == pytest.approx(free.sigma * curvature / (curvature + 1e8), rel=1e-4)


def test_scatter_counts_a_parameter_far_beyond_its_bound_as_fixed():
    pinned = run(UNIFORM | SCATTER | {"model.dust.beta.bounds": [1, 1.55]})
    assert pinned.spectral["dust.beta"].sigma == 0 and any("counts as fixed" in x for x in pinned.warnings)
    assert_same(pinned, run(UNIFORM | SCATTER | {"model.dust.beta": 1.55}), 1e-4)


@pytest.mark.parametrize("rule", ["curvature", "sandwich", "scatter"])
@pytest.mark.parametrize(
    ("changes", "name"),
    [
        (UNIFORM | {"sky.components.synchrotron.terms": [{"weight": 0.0}]}, "synchrotron.beta"),
        ({"model.synchrotron.pivot": {"start": 70}}, "synchrotron.pivot"),
        ({"model.synchrotron.pivot": {"start": 70}, "model.synchrotron.running": 0.1}, "synchrotron.pivot"),
        ({"instrument": {"frequency": [30, 90, 150, 220, 350], "depth_p": 5}}, "dust.temp"),
    ],
)
def test_a_parameter_with_two_bounds_is_never_refused(changes, name, rule):
    low, high = {"synchrotron.beta": (-4, -2), "synchrotron.pivot": (50, 90), "dust.temp": (15, 25)}[name]
    result = run(changes | {f"model.{name}.bounds": [low, high], "options.beta_covariance": rule})
    assert np.isfinite(result.cosmology["r"].sigma)
    if rule == "scatter":
        assert result.spectral[name].sigma <= 0.505 * (high - low)
    else:
        assert any('"scatter"' in note or "within the bounds" in note for note in result.warnings)


@pytest.mark.parametrize("rule", ["curvature", "sandwich"])
def test_the_older_rules_name_scatter_where_the_choice_matters(rule):
    def names_it(changes):
        changes = changes | {"options.likelihood": "diagonal"}
        return any('"scatter"' in note for note in run(UNIFORM | changes | {"options.beta_covariance": rule}).warnings)

    centred = {"model.dust.beta.prior": [1.6, 0.2], "model.dust.temp.prior": [19, 5]}
    centred["model.synchrotron.beta.prior"] = [-3.1, 0.3]
    assert names_it(in_patches(8, 8, 8) | centred)
    assert names_it({"model.dust.temp": {"start": 19, "bounds": [18.98, 19.02]}})
    assert not names_it({"model.dust.temp.prior": [19, 0.01]})  # which may be a measurement
    assert not names_it({"model.dust.beta": {"nside": 1, "prior": [1.6, 1]}})


@pytest.mark.parametrize("rule", ["curvature", "sandwich", "scatter"])
def test_separate_fits_noisy_maps_with_bounds_alone(rule, random):
    bounds = dict(zip(KINDS, ([0.5, 5], [6, 40], [-7, -0.5]), strict=True))
    keys = {f"model.{kind}.bounds": pair for kind, pair in bounds.items()} | {
        "sky.nside": 16,
        "instrument.depth_scale": 3,
    }
    setup = small(UNIFORM | keys | {f"model.{kind}.nside": n for kind, n in zip(KINDS, (16, 4, 2), strict=True)})
    level = 3 * np.array(DEPTH) * naive.ARCMIN / hp.nside2resol(16)
    maps = setup.sky.observe(setup.instrument) + level[:, None, None] * random.normal(size=(8, 2, 3072))
    found = fastcast.separate(maps, setup.instrument, setup.model, options=fastcast.Options(beta_covariance=rule))
    values = [found.parameter_maps(kind)[0] for kind in KINDS]
    assert np.isin(values[0], bounds["dust.beta"]).any() and np.isfinite(found.spectral["dust.beta"].sigma).all()

    def chi2(beta):
        return naive.chi2(naive.mixing(FREQUENCY, 0, beta, *values[1:]), level**-2, np.moveaxis(maps, 2, 0))

    assert found.chi2 == pytest.approx(chi2(values[0]).sum(), rel=1e-9) and abs(found.chi2 / found.dof - 1) < 0.03
    for step in (-0.01, 0.01):
        assert (chi2(np.clip(values[0] + step, 0.5, 5)) >= chi2(values[0]) - 1e-7).all()
