"""Skies with no foregrounds, likelihoods with no bias, and the significance of r."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import fastcast
from tests import naive
from tests.helpers import DEPTH, FREQUENCY, UNIFORM, assert_same, example, in_patches, run, slow, small, tables

TABLE = fastcast.CMBSpectra.built_in()
CROSS = {"options.cleaning": "cross_spectra", "cosmology.lmin": 6}
BARE = {"sky.scale": 0, "model": {}, "instrument.fwhm": 0}


def fisher_error(result, noise):
    ell = result.spectra.ell
    total = result.setup["cosmology"]["r"] * TABLE.tensor[ell] + TABLE.lensing[ell] + noise
    return (result.f_sky * (ell + 0.5) @ (TABLE.tensor[ell] / total) ** 2) ** -0.5


def of_maps(changes=None):
    maps = small().sky.observe(small().instrument)
    return small({"sky.maps": maps} | (changes or {}))


@pytest.mark.parametrize("setup", [small, of_maps, lambda changes: example("spectra", changes)])
@pytest.mark.parametrize("depth_scale", [1, 1e-6])
def test_any_sky_without_foregrounds_gives_the_textbook_error(setup, depth_scale):
    setup = setup(BARE | {"instrument.depth_scale": depth_scale})
    result = fastcast.forecast(setup)
    noise = 1 / np.sum((depth_scale * setup.instrument.depth_p * naive.ARCMIN) ** -2.0)
    assert result.cosmology["r"].sigma == pytest.approx(fisher_error(result, noise), rel=1e-4)
    assert not result.spectra.bias.any() and not result.synthetic


def test_a_file_may_list_no_foregrounds(cli):
    with open("bare.toml", "w") as file:
        file.write(f"[instrument]\nfrequency = {FREQUENCY}\ndepth_p = {DEPTH}\n[sky]\ncomponents = {{}}\n[model]\n")
    code, out, error = cli("run", "bare.toml", "--json", "bare.json")
    result = fastcast.load_result("bare.json")
    noise = 1 / np.sum((np.array(DEPTH) * naive.ARCMIN) ** -2.0)
    assert (code, error) == (0, "") and "sky without foregrounds" in out
    assert result.cosmology["r"].sigma == pytest.approx(fisher_error(result, noise), rel=1e-4)
    assert fastcast.forecast(result.setup).cosmology["r"].sigma == result.cosmology["r"].sigma


@pytest.mark.parametrize("changes", [{}, {"options.domain": "harmonic"}, in_patches(1, 0, 0)])
def test_a_scale_is_the_same_as_brighter_maps(changes):
    maps = small().sky.observe(small().instrument)
    maps[:, :, :30] = np.nan
    scaled = small(changes | {"sky.maps": maps, "sky.scale": 3})
    assert_same(fastcast.forecast(scaled), run(changes | {"sky.maps": 3 * maps}))
    assert scaled.sky.observe(scaled.instrument) == pytest.approx(3 * maps, nan_ok=True)


@pytest.mark.parametrize(
    "changes",
    [
        {"systematics.angle": 0.5},
        {"options.domain": "harmonic", "options.likelihood": "diagonal"},
        in_patches(1, 0, 0),
        in_patches(1, 0, 0) | {"options.likelihood": "diagonal"},
        slow(in_patches(2, 0, 0) | {"options.partial_sky": "coupled"}),
        CROSS,
    ],
)
def test_without_the_bias_r_is_true(changes):
    biased, unbiased = (run(changes | {"options.bias": bias}).cosmology["r"] for bias in (True, False))
    assert abs(biased.bias) > 0.2 * biased.sigma and abs(unbiased.bias) < 1e-3 * unbiased.sigma


@pytest.mark.parametrize("changes", [{}, CROSS])
def test_without_the_bias_sigma_is_that_of_the_sky_that_was_fitted(changes):
    unbiased = run(changes | {"options.bias": False})
    assert any("options.bias is false" in note for note in unbiased.warnings)
    fitted = {f"sky.components.{name}": unbiased.spectral[name].value for name in (x[15:] for x in UNIFORM)}
    matched = run(changes | fitted | {"options.bias": False} if changes else fitted)
    assert unbiased.cosmology["r"].sigma == pytest.approx(matched.cosmology["r"].sigma, rel=0.02)
    assert run(changes).cosmology["r"].sigma > 1.3 * matched.cosmology["r"].sigma
    with pytest.raises(fastcast.InputError, match="Simulations keep the bias"):
        fastcast.validate(small({"options.bias": False}), 2)


@pytest.mark.parametrize("fit", [["r"], ["r", "a_lens"]])
@pytest.mark.parametrize("changes", [{}, {"options.cleaning": "cross_spectra"}])
def test_the_significance_of_gaussian_modes(fit, changes):
    result = run(BARE | changes | {"cosmology.r": 0.01, "cosmology.fit": fit, "cosmology.lmax": 23})
    ell, noise = result.spectra.ell, 1 / np.sum((np.array(DEPTH) * naive.ARCMIN) ** -2.0)

    def rise(a_lens):
        ratio = (0.01 * TABLE.tensor[ell] + TABLE.lensing[ell] + noise) / (a_lens * TABLE.lensing[ell] + noise)
        return result.f_sky * (2 * ell + 1) @ (ratio - 1 - np.log(ratio))

    least = minimize_scalar(rise, bounds=(0, 100)).fun if "a_lens" in fit else rise(1)
    assert result.cosmology["r"].significance == pytest.approx(np.sqrt(least), rel=1e-3)


@pytest.mark.slow
def test_the_significance_beyond_the_range_of_an_interpolated_likelihood():
    result = run(in_patches(2, 0, 0) | UNIFORM | {"cosmology.r": 0.3, "cosmology.lmax": 23})
    r = result.cosmology["r"]
    assert result.likelihood.over_fitted.lower[0] > 0
    assert r.significance**2 == pytest.approx(result.likelihood(0) - result.likelihood(r.value), rel=1e-6)
    assert run({"cosmology.bounds.r": [1e-3, 1]}).cosmology["r"].significance is None


def test_run_prints_the_significance_where_r_is_above_zero(cli):
    fastcast.save_setup(fastcast.load(tables(), UNIFORM), "setup.toml")
    found = run(UNIFORM).cosmology["r"].significance
    assert f"{found:.1f}σ above 0\n" in cli("run", "setup.toml")[1]
    assert "significance" not in cli("run", "setup.toml", "--set", "cosmology.r=0")[1]
    assert "from the bias alone" in cli("run", "setup.toml", "--set", "cosmology.r=0", "systematics.angle=1")[1]
