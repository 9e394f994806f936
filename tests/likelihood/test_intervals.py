"""Errors, intervals and limits against direct integration of the likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, optimize

import fastcast
from fastcast.likelihood.function import LikelihoodSlice
from fastcast.likelihood.peak import find_peak
from tests.helpers import UNIFORM, assert_same, in_patches, run

TABLE = fastcast.CMBSpectra.built_in()
WIDE = {"sky.nside": 32, "cosmology.lmax": 90}


@pytest.mark.parametrize(
    "changes",
    [WIDE, WIDE | UNIFORM | {"cosmology.r": 0.0}, UNIFORM | {"cosmology.lmax": 4}, WIDE | in_patches(2, 0, 0)],
)
def test_one_parameter(changes):
    result = run(changes)
    fit, function = result.cosmology["r"], result.likelihood
    best, h = function(fit.value), 1e-4 * fit.sigma
    slopes = function.value_and_gradient([fit.value, fit.value + h])[1][:, 0]
    assert abs(slopes[0] * fit.sigma) < 1e-3
    assert (np.diff(slopes)[0] / (2 * h)) ** -0.5 == pytest.approx(fit.sigma, rel=1e-3)
    assert function(fit.interval_68[1]) - best == pytest.approx(1, abs=2e-4)
    assert function(fit.interval_68[0]) - best == pytest.approx(1, abs=2e-4) or (
        fit.interval_68[0] == 0 and function(0.0) < best + 1
    )

    def mass(low, high):
        return integrate.quad(lambda r: np.exp((best - function(r)) / 2), low, high, epsabs=0, epsrel=1e-7, limit=200)[
            0
        ]

    below = mass(0, fit.value) + mass(fit.value, fit.upper_95)
    above = mass(fit.upper_95, 3 * fit.upper_95) + mass(3 * fit.upper_95, 1000 * fit.upper_95)
    assert below / (below + above) == pytest.approx(0.95, abs=2e-5)
    assert fit.bias == fit.value - fit.true


@pytest.mark.parametrize("truth", [{}, {"cosmology.r": 0.0, "cosmology.a_lens": 0.05}])
def test_two_parameters_are_profiled_and_marginalised(truth):
    result = run(WIDE | UNIFORM | truth | {"cosmology.fit": ["r", "a_lens"]})
    fits, function = list(result.cosmology.values()), result.likelihood
    axes = [np.linspace(0, 1, 500) ** 2 * (each.value + 25 * each.sigma) for each in fits]
    best = function(*(each.value for each in fits))
    density = np.exp((best - function.grid(r=axes[0], a_lens=axes[1])) / 2)
    for i, fit in enumerate(fits):
        total = integrate.cumulative_simpson(
            integrate.simpson(density, x=axes[1 - i], axis=1 - i), x=axes[i], initial=0
        )
        assert np.interp(0.95, total / total[-1], axes[i]) == pytest.approx(fit.upper_95, abs=3e-3 * fit.sigma)

        def profile(other, i=i, fit=fit):
            return function(*[fit.interval_68[1], other][:: 1 - 2 * i])

        lowest = optimize.minimize_scalar(profile, bounds=(0, axes[1 - i][-1]), options={"xatol": 1e-12}).fun
        assert lowest - best == pytest.approx(1, abs=3e-3)


def tilted(ell, r, n_t, a_lens):
    tensor = TABLE.tensor[ell] * (ell / 50) ** n_t
    return r * tensor + a_lens * TABLE.lensing[ell], {
        "r": tensor,
        "n_t": r * tensor * np.log(ell / 50),
        "a_lens": TABLE.lensing[ell],
    }


def model(r):
    bounds = {"r": (0, np.inf), "n_t": (-2, 2), "a_lens": (0, np.inf)}
    return fastcast.BModeModel(tilted, {"r": r, "n_t": 0.0, "a_lens": 1.0}, bounds)


@pytest.mark.parametrize("changes", [{}, in_patches(1, 1, 0)])
def test_a_users_b_mode_model_equals_the_built_in_one(changes):
    assert_same(run(changes | {"cosmology.model": model(0.002), "cosmology.fit": ["r"]}), run(changes), 1e-4)


@pytest.mark.slow
def test_three_parameters_of_a_users_model_match_fisher_errors_and_a_grid():
    result = run(WIDE | UNIFORM | {"cosmology.model": model(0.1)})
    s, (_, slopes) = result.spectra, tilted(result.spectra.ell, 0.1, 0.0, 1.0)
    scaled = np.array(list(slopes.values())) / (s.cmb + s.noise)
    errors = np.sqrt(np.linalg.inv(result.f_sky * scaled * (s.ell + 0.5) @ scaled.T).diagonal())
    fits = list(result.cosmology.values())
    assert_allclose([each.value for each in fits], [0.1, 0, 1], atol=1e-5)
    assert_allclose([each.sigma for each in fits], errors, rtol=0.01)
    axes = [np.linspace(0.03, 0.18, 41), np.linspace(-0.7, 0.5, 41), np.linspace(0, 4, 41)]
    density = np.exp(-result.likelihood.grid(**dict(zip(result.cosmology, axes, strict=True))) / 2)
    for i, fit in enumerate(fits):
        marginal = integrate.simpson(integrate.simpson(np.moveaxis(density, i, 0)))
        total = interpolate.CubicSpline(axes[i], marginal).antiderivative()
        assert total(fit.upper_95) / total(axes[i][-1]) == pytest.approx(0.95, abs=1e-3)


def test_a_users_model_with_wrong_derivatives_is_refused():
    def wrong(ell, r):
        return r * TABLE.tensor[ell] + TABLE.lensing[ell], {"r": 2 * TABLE.tensor[ell]}

    with pytest.raises(fastcast.InputError, match="derivative in r"):
        run({"cosmology.model": fastcast.BModeModel(wrong, {"r": 0.01}, {"r": (0, 1)})})


def test_grids_and_calls_agree():
    function = run().likelihood
    grid = function.grid(a_lens=[0.5, 1.0, 2.0], r=[0.0, 0.01])
    assert grid.shape == (3, 2) and grid[2, 1] == function(0.01, 2.0) == function(a_lens=2, r=0.01)
    assert function.grid(r=[0.0, 0.01]).tolist() == grid[1].tolist()
    with pytest.raises(fastcast.InputError, match="not defined"):
        function(-5.0)
    with pytest.raises(fastcast.InputError, match="a_lens"):
        function(alens=1)


def test_likelihoods_without_an_answer_are_errors():
    with pytest.raises(fastcast.NumericalError, match="no peak"):
        run(UNIFORM | {"cosmology.lmax": 2, "cosmology.fit": ["r", "a_lens"]})
    with pytest.raises(fastcast.NumericalError, match="no upper limit"):
        run(UNIFORM | {"cosmology.lmax": 2, "sky.f_sky": 0.2})


@pytest.mark.parametrize("near", [None, 0.0, 2.9, 3.7, 9.0])
@pytest.mark.parametrize("upper", [np.inf, 2.5])
def test_the_peak_of_a_curve_that_is_convex_only_near_it(near, upper):
    """S = 10 ln[1 + (x - 3)²]. Newton steps overshoot from 3.7, and lead away from 0 and 9."""

    def evaluate(points, gradient=False):
        x = points - 3
        return np.hstack([10 * np.log1p(x**2), 20 * x / (1 + x**2)][: 1 + gradient])

    target = LikelihoodSlice(("x",), evaluate, lambda _: np.array([0.3]), np.ones(1), np.zeros(1), np.array([upper]))
    point, _, curvature = find_peak(target, None if near is None else np.array([near]))
    assert point[0] == pytest.approx(min(upper, 3), abs=1e-5)
    assert curvature[0, 0] == pytest.approx(10 if upper > 3 else 4.8, rel=1e-4)


@pytest.mark.slow
def test_a_ridge_that_ends_on_a_bound_of_an_interpolated_likelihood():
    """With so little noise, the interpolant's slope at a_lens = 0 is all error."""
    changes = {"sky.nside": 16, "cosmology.lmax": 32, "instrument.depth_scale": 1e-3, "cosmology.fit": ["r", "a_lens"]}
    result = run(changes | in_patches(2, 2, 1))
    r, a_lens = np.linspace(0.001, 0.125, 63), np.linspace(0, 8, 65)
    s = result.likelihood(*np.meshgrid(r, a_lens, indexing="ij"))
    mass = interpolate.CubicSpline(r, integrate.simpson(np.exp((s.min() - s) / 2), x=a_lens)).antiderivative()
    assert mass(result.cosmology["r"].upper_95) / mass(r[-1]) == pytest.approx(0.95, abs=1e-3)
    end = result.cosmology["a_lens"].interval_68[1]
    lowest = optimize.minimize_scalar(lambda x: result.likelihood(x, end), bounds=(0.05, 0.1), options={"xatol": 1e-8})
    assert lowest.fun - result.likelihood(result.cosmology["r"].value, 0.0) == pytest.approx(1, abs=1e-3)


def test_a_narrow_valley_that_ends_on_a_bound_is_followed_to_its_peak():
    """So few multipoles hardly tell r from a_lens. The valley is flatter than the error of the interpolated S."""
    keys = {"options.partial_sky": "coupled", "options.likelihood": "diagonal", "sky.f_sky": 0.35}
    keys["cosmology"] = {"r": 0.0, "fit": ["r", "a_lens"], "lmin": 8, "lmax": 16}
    keys |= {"instrument.depth_scale": 0.3, "systematics.angle": list(0.02 * np.cos(np.arange(8.0) ** 2))}
    result = run(UNIFORM | keys)
    r, a_lens = result.cosmology["r"], result.cosmology["a_lens"]

    def profile(value):
        found = optimize.minimize_scalar(lambda x: result.likelihood(r=value, a_lens=x), bounds=(0, 3))
        return found.fun - result.likelihood(r=r.value, a_lens=a_lens.value)

    assert min(profile(value) for value in (0, 1e-4, 1e-3, 1e-2)) > -1e-6
    assert profile(r.interval_68[1]) == pytest.approx(1, abs=0.02)
