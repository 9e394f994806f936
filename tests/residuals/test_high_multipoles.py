"""Patches to a large ℓmax: pairs of pixels, draws, and a likelihood that sums only the low multipoles exactly."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import fastcast
from fastcast.likelihood import methods
from fastcast.pipeline import run_steps
from fastcast.residuals.patches import by_draws, by_patterns, high_multipoles, stat_spectra
from fastcast.residuals.patches.operator import YOperator
from tests.helpers import UNIFORM, in_patches, run, slow, small

SIZE = {"sky.nside": 128, "cosmology.lmax": 300, "instrument.fwhm": 5}
WIDE = SIZE | in_patches(2, 1, 1)


@pytest.fixture
def split_at(monkeypatch):
    def at(lmax):
        for name in ("ALWAYS_EXACT", "_LOWEST_SPLIT", "_LOWEST_SPLIT_WITH_PROBES"):
            monkeypatch.setattr(methods, name, lmax)
        monkeypatch.setattr(methods, "AFFORDABLE", 0)

    return at


def binned(result, key):
    return np.add.reduceat(getattr(result.spectra, key)[::-1] * result.spectra.ell[::-1] ** 3, [0, 50, 100])


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"options.likelihood": "diagonal"},
        slow({"cosmology.fit": ["r", "a_lens"], "cosmology.lmin": 10}),
        slow({"options.partial_sky": "coupled", "options.beta_covariance": "sandwich"}),
        slow({"options.domain": "needlet", "options.sht_iterations": 1}),
        slow(UNIFORM | {"cosmology.r": 0}),
    ],
)
def test_a_split_gives_what_the_exact_sums_give(keys, split_at):
    exact = run(WIDE | keys)
    split_at(200)
    found = run(WIDE | keys)
    for name, wanted in exact.cosmology.items():
        got = found.cosmology[name]
        assert got.value == pytest.approx(wanted.value, abs=0.02 * wanted.sigma)
        assert (got.sigma, got.upper_95) == pytest.approx((wanted.sigma, wanted.upper_95), rel=0.02)
        assert got.prior_pull == pytest.approx(wanted.prior_pull, abs=0.03 * wanted.sigma)
    assert_allclose(found.spectra.bias, exact.spectra.bias)
    assert_allclose(binned(found, "stat"), binned(exact, "stat"), rtol=0.01)
    assert_allclose(binned(found, "variance"), binned(exact, "variance"), rtol=0.1)
    high = exact.spectra.ell > 200
    pulls = (found.spectra.stat - exact.spectra.stat)[high] / found.spectra.stat_error[high]
    assert 0.3 < pulls.std() < 1.2 and any("From ℓ = 201 on" in note for note in found.warnings)


def test_the_gain_stands_in_for_the_high_multipoles(split_at, monkeypatch):
    keys = in_patches(2, 2, 1) | SIZE | {"sky.nside": 64, "cosmology.lmax": 190}
    exact = run(keys).cosmology["r"].sigma
    split_at(120)
    error = run(keys).cosmology["r"].sigma - exact
    monkeypatch.setattr(high_multipoles, "_STAND_INS", 0)
    assert abs(error) < 0.4 * abs(run(keys).cosmology["r"].sigma - exact)


@pytest.mark.parametrize("unit", [1e-40, 1, 1e40])
def test_single_precision_gives_the_pulls_of_double_at_any_scale(unit, random):
    steps = run_steps(small(in_patches(2, 1, 0)))
    patches, x = steps.cleaned.patch_modes(steps.modes.window, 16, 0), unit * random.normal(size=17**2 - 4)
    wanted = x @ patches.of(sparse.eye_array(patches.size, format="csc"), 2, 16)
    got = YOperator(patches, 2, 16, single=True).transposed_times(x)
    assert_allclose(got, wanted, atol=1e-5 * abs(wanted).max())


@pytest.mark.slow
def test_probes_in_coarser_pixels(split_at, monkeypatch):
    keys = WIDE | {"sky.nside": 256, "cosmology.lmax": 200}
    wanted = run(keys).cosmology["r"]
    split_at(128)
    monkeypatch.setattr("fastcast.likelihood.methods.MOST_SUMMED", 0)
    got = run(keys).cosmology["r"]
    assert (got.value, got.sigma) == pytest.approx((wanted.value, wanted.sigma), abs=0.03 * wanted.sigma)


def test_the_seed_settles_the_estimate(split_at):
    split_at(10)
    first, again, other = (run(in_patches(1, 1, 1) | {"options.seed": seed}).spectra.stat for seed in (0, 0, 1))
    assert (first == again).all() and (first[:9] == other[:9]).all() and (first[9:] != other[9:]).all()


def test_simulations_have_the_whole_likelihood(split_at):
    setup = small(UNIFORM | in_patches(1, 1, 1))
    wanted = fastcast.validate(setup, 4).cosmology["r"].values
    split_at(10)
    assert_allclose(fastcast.validate(setup, 4).cosmology["r"].values, wanted, atol=3e-4)


@pytest.mark.parametrize(
    "keys",
    [
        in_patches(8, 4, 0),
        in_patches(8, 8, 4) | {"options.beta_covariance": "sandwich", "sky.apodise": 20},
        in_patches(np.arange(768) % 384, 0, 0) | {"sky.f_sky": 1.0},
        in_patches(np.minimum(np.arange(768), np.arange(768)[::-1] ^ 2), 0, 0) | {"sky.f_sky": 1.0},
    ],
    ids=["with wide patterns", "sandwich", "far apart", "antipodes"],
)
def test_pairs_of_pixels_give_the_spectrum_of_the_transforms(keys, monkeypatch):
    keys = keys | {"options.likelihood": "diagonal", "cosmology.lmax": 23}
    wanted = run(keys).spectra
    monkeypatch.setattr(by_patterns, "PATTERNS_ABOVE", 0)
    got = run(keys).spectra
    assert callable(vars(got)["variance"])
    assert_allclose(got.stat, wanted.stat, rtol=1e-6)
    assert_allclose(got.variance, wanted.variance, rtol=1e-6)


def test_the_variance_is_made_once_when_it_is_asked_for_and_is_saved(monkeypatch, tmp_path):
    monkeypatch.setattr(by_patterns, "PATTERNS_ABOVE", 0)
    calls, whole = [], stat_spectra._by_transforms
    monkeypatch.setattr(stat_spectra, "_by_transforms", lambda *arguments: calls.append(1) or whole(*arguments))
    result = run(in_patches(8, 8, 8) | {"options.likelihood": "diagonal"})
    copied = pickle.loads(pickle.dumps(result))
    assert not calls
    fastcast.save_result(result, tmp_path / "a.json")
    assert_allclose(fastcast.load_result(tmp_path / "a.json").spectra.variance, result.spectra.variance)
    assert len(calls) == 1 and result.spectra.variance.min() > 0
    assert_allclose(copied.spectra.variance, result.spectra.variance)


def test_the_signs_of_a_set_cancel_between_the_parameters_of_a_patch():
    layout = run_steps(small(in_patches(1, 1, 1))).fit.layout
    signs = by_draws._signs(layout, 4000, np.random.default_rng(0))
    products = np.einsum("sdi,sdj->sij", signs, signs) / 4
    assert_allclose(products.mean(axis=0), np.eye(36), atol=0.07)
    assert not products.diagonal(12, 1, 2).any() and not products.diagonal(24, 1, 2).any()


def test_control_variates_take_out_what_the_known_bin_shows_of_the_draws(random):
    """Each set is too strong or too weak in all bins alike, and these are 20% too strong on average."""
    strength = np.array([0.9, 1.5, 1.0, 1.4, 1.1, 1.3])
    sums = strength[:, None] * [4.0, 2.0, 1.0] + 1e-4 * random.normal(size=(6, 3))
    factors, errors = by_draws._control_variates(sums, 4.0)
    assert_allclose((factors * sums.mean(axis=0))[1:], [2, 1], rtol=1e-3)
    assert errors.max() < 1e-3
