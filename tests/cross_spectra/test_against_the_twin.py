"""The band powers, S, the best fit, the errors and the limits, against a twin that keeps whole matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, interpolate

from tests.cross_spectra.cases import CASES, case, estimates_of, values_of
from tests.helpers import slow

every_case = pytest.mark.parametrize("name", CASES)


def assert_same_matrices(got, wanted, twin):
    """To a small part of √(C_kk C_jj). The twin's bins come first."""
    root = np.sqrt(np.einsum("bkk->bk", wanted) + 1e-6 * twin.noise)
    assert np.max(abs(np.moveaxis(got, 2, 0) - wanted) / root[:, None] / root[:, :, None]) < 2e-7


@every_case
def test_the_expected_band_powers(name):
    result, twin = case(name)
    assert_same_matrices(result.band_powers.expected, twin.expected, twin)
    assert_allclose(result.band_powers.noise.T, twin.noise, rtol=1e-7)
    assert_allclose(result.band_powers.modes, twin.modes, rtol=1e-7)
    assert result.band_powers.ranges.tolist() == [twin.ell[row > 0][[0, -1]].tolist() for row in twin.binning]
    assert result.effective_f_sky == pytest.approx(twin.f_sky)


@every_case
def test_the_model_and_chi2_at_the_best_fit(name):
    result, twin = case(name)
    assert set(values_of(result)) == set(twin.bounds)
    assert_same_matrices(result.band_powers.best_fit, twin.model(values_of(result)), twin)
    assert result.chi2 == pytest.approx(twin.s(values_of(result)), rel=1e-6, abs=1e-5)


@every_case
def test_s_and_its_gradient_away_from_the_best_fit(name, random):
    result, twin = case(name)
    point = {}
    for key, each in estimates_of(result).items():
        low, high = twin.bounds[key]
        inwards = 1 if each.value - low <= high - each.value else -1
        point[key] = each.value + inwards * random.uniform(0.05, 0.2) * each.sigma
    value, gradient = result.likelihood.value_and_gradient(**point)
    assert value == pytest.approx(twin.s(point), rel=1e-6, abs=1e-5)
    assert result.likelihood(**point) == pytest.approx(value)
    for key, each in estimates_of(result).items():
        got = gradient[result.likelihood.parameters.index(key)]
        assert got == pytest.approx(twin.slope(twin.s, point, key), rel=1e-4, abs=1e-4 / each.sigma), key


@every_case
def test_the_errors_are_those_of_the_fisher_matrix(name):
    result, twin = case(name)
    estimates = estimates_of(result)
    covariance = twin.covariance(values_of(result), list(estimates))
    sigma = np.sqrt(covariance.diagonal())
    assert_allclose([each.sigma for each in estimates.values()], sigma, rtol=1e-4)
    if result.spectral:
        own = slice(len(result.cosmology), None)
        assert np.max(abs(result.spectral_covariance - covariance[own, own]) / np.outer(sigma[own], sigma[own])) < 1e-4


QUICK = ("lensing fitted", "r on its bound", "r below 0", "decorrelation", "priors, bounds and fixed values")


@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in CASES])
def test_a_generic_optimiser_finds_the_same_best_fit(name):
    """It starts a third of a σ away in every parameter."""
    result, twin = case(name)
    start = {key: np.clip(x.value + x.sigma / 3, *twin.bounds[key]) for key, x in estimates_of(result).items()}
    values, least = twin.minimum(start)
    assert result.chi2 == pytest.approx(least, rel=1e-6, abs=1e-4)
    for key, each in estimates_of(result).items():
        assert each.value == pytest.approx(values[key], abs=0.01 * each.sigma), key


def test_the_cases_reach_their_bounds():
    assert case("r on its bound")[0].cosmology["r"].value == 0
    assert case("r below 0")[0].cosmology["r"].value < 0
    assert case("priors, bounds and fixed values")[0].spectral["dust.alpha"].value == -0.3
    assert case("decorrelation")[0].spectral["dust.decorrelation"].value < 1
    assert case("moments")[0].spectral["dust.beta_amplitude"].value > 0


PROFILES = [("r on its bound", "r"), ("one map", "r"), ("few modes", "r"), slow("r below 0", "r")]
PROFILES += [slow("lensing fitted", "a_lens"), slow("ready-made maps", "birefringence")]


def rise(name, key, value):
    """The twin's S, profiled over all but `key`, less its minimum."""
    result, twin = case(name)
    best = values_of(result)
    return (twin.s({key: value}) if len(best) == 1 else twin.minimum(best, **{key: value})[1]) - result.chi2


@pytest.mark.parametrize(("name", "key"), [*PROFILES, slow("moments", "r")])
def test_the_interval_ends_on_a_bound_or_where_the_profile_has_risen_by_1(name, key):
    result, twin = case(name)
    for end in result.cosmology[key].interval_68:
        risen = rise(name, key, end)
        assert risen < 1 if end in twin.bounds[key] else risen == pytest.approx(1, abs=0.04)  # 0.02σ


@pytest.mark.parametrize(("name", "key"), PROFILES)
def test_the_curve_and_the_limit_are_those_of_the_profile(name, key):
    result, twin = case(name)
    found = result.cosmology[key]
    stride = 4 if name == "few modes" else 16  # whose profile is far from a parabola
    nodes = found.grid[::stride]
    rises = [rise(name, key, each) for each in nodes]
    assert all(rises[i] > 18 or nodes[i] == pytest.approx(twin.bounds[key][i]) for i in (0, -1))
    assert_allclose(found.likelihood[::stride], np.exp(-np.array(rises) / 2), atol=5e-3)
    assert found.likelihood[2] == pytest.approx(np.exp(-rise(name, key, found.grid[2]) / 2), abs=1e-3)  # near a bound
    fine = np.linspace(nodes[0], nodes[-1], 4000)
    probability = integrate.cumulative_simpson(
        np.exp(-interpolate.CubicSpline(nodes, rises)(fine) / 2), x=fine, initial=0
    )
    assert found.upper_95 == pytest.approx(np.interp(0.95, probability / probability[-1], fine), abs=0.02 * found.sigma)


def test_the_likelihood_takes_the_best_fit_for_a_spectral_parameter_that_is_left_out():
    result, twin = case("lensing fitted")
    r, alpha = [0.0, 0.02], [-0.5, -0.4, 1.5]
    grid = result.likelihood.grid(r=r, **{"dust.alpha": alpha})
    wanted = [[twin.s(values_of(result) | {"a_lens": 0.6, "r": x, "dust.alpha": y}) for y in alpha[:2]] for x in r]
    assert_allclose(grid[:, :2], wanted, rtol=1e-6)
    assert np.isposinf(grid[:, 2]).all()  # beyond its bounds, so that a sampler turns back
