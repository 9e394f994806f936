"""A warning's size is that of the error, and its remedy works."""

import re

import healpy as hp
import numpy as np
import pytest

import fastcast
from tests import naive, plain
from tests.drawn_setups import blobs
from tests.helpers import DEPTH, FREQUENCY, SHARED, UNIFORM, example, needs_shared, round_field, run, slow, small

COUPLED = {"options.partial_sky": "coupled"}
ADVICE = 'Set options.partial_sky = "coupled"'
Z = hp.pix2vec(16, np.arange(3072))[2]


def said_factor(result, subject):
    """The quoted error over the true one, as the warning on `subject` gives it, or None if there is no warning."""
    pattern = rf"{re.escape(subject)} \w+ likely to be about (\S+) times too (small|large)"
    found = re.search(pattern, " ".join(result.warnings))
    return found and float(found[1].replace(",", "")) ** (1 if found[2] == "large" else -1)


@pytest.mark.parametrize(
    ("name", "lmin"), [slow("Galactic cut, 70%", 2), slow("Galactic cut, 40%", 2), ("round field, 3%", 21)]
)
def test_what_an_edge_costs_against_the_exact_likelihood(name, lmin):
    setup, exact = round_field(name, 2.0, 1.0, lmin, 100)
    result = fastcast.forecast(fastcast.override(setup, {"options.partial_sky": "f_sky"}))
    assert said_factor(result, "σ(r)") == pytest.approx(result.cosmology["r"].sigma / exact, rel=0.2)


def assert_sized_and_mended(setup):
    paper, coupled = fastcast.forecast(setup), fastcast.forecast(fastcast.override(setup, COUPLED))
    ratio = paper.cosmology["r"].sigma / coupled.cosmology["r"].sigma
    assert said_factor(paper, "σ(r)") == pytest.approx(ratio, rel=0.2)
    assert any("not weighted by their noise" in note and ADVICE in note for note in paper.warnings)
    assert not any("partial_sky" in note for note in coupled.warnings)
    return ratio


@pytest.mark.parametrize(("steepness", "least"), [(4.5, 2), (21, 1000)])
def test_what_unweighted_pixels_cost_against_the_observed_pixels(steepness, least):
    keys = UNIFORM | {"sky.nside": 16, "sky.f_sky": 1.0, "cosmology.lmin": 21, "cosmology.lmax": 40, "cosmology.r": 0.0}
    assert assert_sized_and_mended(small(keys | {"instrument.hits": np.exp(-steepness * Z**2)})) > least


@pytest.mark.slow
@needs_shared
def test_hits_that_fall_to_zero():
    assert assert_sized_and_mended(fastcast.load(SHARED / "laws" / "tapered_hits.toml")) > 1e4


def test_a_fit_that_shallow_pixels_swamp_blames_the_weights_and_not_the_priors():
    setup = example("so-sat", {"options.partial_sky": "f_sky", "sky.nside": 64, "cosmology.lmax": 128})
    with pytest.raises(fastcast.NumericalError, match="not weighted by their noise") as caught:
        fastcast.forecast(setup)
    assert ADVICE in str(caught.value) and "prior" not in str(caught.value)
    mended = fastcast.forecast(fastcast.override(setup, COUPLED))
    assert mended.cosmology["r"].sigma < 0.005 and not mended.warnings


def test_a_fit_that_survives_the_shallow_pixels_blames_them_too():
    keys = UNIFORM | {"sky.nside": 16, "sky.f_sky": 1.0, "cosmology.lmin": 21, "cosmology.lmax": 40}
    keys |= {"options.domain": "harmonic", "instrument.hits": np.exp(-13 * Z**2)}
    (note,) = (each for each in run(keys).warnings if "far noisier than it need be" in each)
    assert ADVICE in note and not any("far noisier" in each or "prior" in each for each in run(keys | COUPLED).warnings)


def test_the_remedy_for_a_tapered_mask_is_one_that_the_coupled_rule_accepts():
    keys = UNIFORM | {"sky.nside": 16, "cosmology.lmax": 40, "cosmology.lmin": 21, "sky.f_sky": 0.4}
    tapered, sharp = run(keys | {"sky.apodise": 60}), run(keys | COUPLED)
    assert any(ADVICE in note and "no sky.apodise" in note for note in tapered.warnings)
    assert said_factor(tapered, "σ(r)") == pytest.approx(
        tapered.cosmology["r"].sigma / sharp.cosmology["r"].sigma, rel=0.2
    )


def scatter_of_a_fit_of_multipoles(sky, hits, random, sims=300):
    """Of the dust's index, from the E and B modes of full-sky maps whose noise follows the hits."""

    def modes(maps):
        return np.array([np.concatenate([naive.real_modes(x, 2, 16) for x in hp.map2alm([0 * q, q, u], 16, iter=0)[1:]])
                         for q, u in maps])  # fmt: skip

    level, grid = np.array(DEPTH) * naive.ARCMIN, np.linspace(1.5, 1.7, 201)
    projectors, signal = naive.weights(naive.mixing(FREQUENCY, 0, grid, 19, -3.1), level**-2)[1], modes(sky)
    white = modes(random.normal(size=(sims, 2, hits.size)) / np.sqrt(hits / hits.mean()) / hp.nside2resol(16))
    data = (signal + level[:, None] * white[random.choice(sims, 8, replace=False)] for _ in range(4 * sims))
    return np.std(plain.lowest(grid, np.array([np.einsum("kl,gkl->g", x @ x.T, projectors) for x in data])))


@pytest.mark.parametrize(
    ("hits", "is_warned"), [(0.05 + Z**2, True), (np.exp(-3 * Z**2), True), (1 + 0.3 * Z, False)],
    ids=["a shallow Galaxy", "a deep Galaxy", "mild"],
)  # fmt: skip
def test_what_uneven_weights_do_to_a_fit_of_multipoles_against_plain_simulations(hits, is_warned, random):
    keys = UNIFORM | {"sky.nside": 16, "sky.f_sky": 1.0, "options.domain": "harmonic", "instrument.hits": hits}
    setup = small(keys | {"model.dust.temp": 19.0, "model.synchrotron.beta": -3.1, "instrument.fwhm": 0})
    result = fastcast.forecast(setup)
    scatter = scatter_of_a_fit_of_multipoles(setup.sky.observe(setup.instrument), hits, random)
    said = said_factor(result, "The errors of the spectral parameters")
    assert (said is not None) == is_warned
    assert (said or 1) == pytest.approx(result.spectral["dust.beta"].sigma / scatter, rel=0.2)


def in_fine_patches(temp_nside, bounds, depth_scale):
    keys = UNIFORM | {"options.beta_covariance": "scatter", "options.likelihood": "diagonal"}
    keys |= {"model.dust.beta": {"start": 1.6, "nside": 8, "bounds": [0.5, 5]}, "instrument.depth_scale": depth_scale}
    return keys | {"model.dust.temp": {"start": 19, "nside": temp_nside, "bounds": bounds}}


def test_tight_bounds_are_named_and_wider_ones_end_the_warning():
    tight, wide = (run(in_fine_patches(2, bounds, 3)) for bounds in ([17, 21], [6, 40]))
    assert np.median(wide.spectral["dust.temp"].sigma) > 2  # which the tight bounds do not leave room for
    assert any("bounds of dust.temp are as tight as its scatter" in note for note in tight.warnings)
    assert not any("as tight as" in note for note in wide.warnings)


def test_a_bias_that_noise_makes_is_named_and_larger_patches_end_the_warning():
    """The model fits this sky, so all of its bias spectrum comes from the noise on the spectral parameters."""
    fine, larger = (run(in_fine_patches(nside, [6, 40], 3)) for nside in (8, 2))
    (note,) = (each for each in fine.warnings if "most of the bias spectrum" in each)
    assert "ℓ ≤ 12" in note and "larger patches for dust.temp" in note
    assert not any("most of the bias spectrum" in each for each in larger.warnings)


def test_a_bias_that_the_sky_makes_brings_no_such_warning():
    result = run(in_fine_patches(8, [6, 40], 3) | {"sky.components.synchrotron.beta": {"mean": -3.1, "rms": 2.0}})
    assert result.spectra.bias[0] > 0.1 * result.spectra.stat[0]
    assert not any("most of the bias spectrum" in note for note in result.warnings)


def said_sigmas(result, words):
    (note,) = (note for note in result.warnings if words in note)
    return float(re.search(r"([\d.]+)σ", note)[1])


BIASED = UNIFORM | {"sky.nside": 16, "cosmology.r": 0.01, "cosmology.lmax": 32, "instrument.fwhm": 0}
BIASED |= {"sky.components.dust.beta": {"mean": 1.6, "rms": 0.01}, "instrument.depth_scale": 0.3}


@pytest.mark.slow
def test_the_bias_that_leaks_from_below_lmin_against_the_exact_likelihood_of_simulations():
    keys = BIASED | COUPLED | {"sky.mask": 1.0 * (abs(Z) > 0.2) * (blobs(16, 1) > -0.7), "cosmology.lmin": 21}
    found = fastcast.validate(small(keys), 60)
    r = found.forecast.cosmology["r"]
    overstated = (r.value - found.cosmology["r"].mean) / r.sigma
    assert overstated == pytest.approx(said_sigmas(found.forecast, "carries up from"), rel=0.5)
    assert not any("carries up" in note for note in run(keys | {"cosmology.lmin": 4}).warnings)


@pytest.mark.slow
def test_the_bias_that_the_papers_rule_misses_with_an_index_in_every_pixel():
    keys = BIASED | {"sky.f_sky": 0.5, "options.beta_covariance": "scatter", "instrument.depth_scale": 3}
    keys |= {"model.dust.beta": {"nside": 16, "prior": [1.3, 0.3]}, "model.dust.temp": 19.0}
    found = fastcast.validate(small(keys), 80)
    r = found.forecast.cosmology["r"]
    missed = (found.cosmology["r"].mean - r.value) / r.sigma
    said = said_sigmas(found.forecast, "spreads the statistical residual")
    assert missed == pytest.approx(said, rel=0.5)
    assert not any("spreads" in note for note in run(keys | COUPLED).warnings)
