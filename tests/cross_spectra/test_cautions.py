"""What a fit of cross-spectra warns of, and where it refuses to trust its own arithmetic."""

import pytest

import fastcast
from tests.helpers import UNIFORM, run

KEYS = UNIFORM | {"options.cleaning": "cross_spectra", "sky.f_sky": 1.0, "model.dust.temp": 19.0}


def said(changes, words):
    return [note for note in run(KEYS | changes).warnings if words in note]


def test_noise_that_rounding_would_lose_is_refused_and_a_very_deep_survey_still_finds_its_minimum():
    with pytest.raises(fastcast.NumericalError, match="rounding would lose the noise"):
        run(KEYS | {"instrument.depth_scale": 1e-5})
    deep, deeper = (run(KEYS | {"instrument.depth_scale": scale}).cosmology["r"] for scale in (1e-1, 3e-3))
    assert (deeper.value, deeper.sigma) == pytest.approx((deep.value, deep.sigma), rel=0.01)


def test_a_bound_that_shapes_the_limit_is_named_until_it_is_lifted():
    both = {"cosmology.fit": ["r", "a_lens"], "cosmology.lmin": 10}
    assert said(both, "a_lens is within 2σ of its bound")
    assert not said(both | {"cosmology.bounds.a_lens": [-1, float("inf")]}, "within 2σ")


def test_the_pull_of_a_wrong_prior_is_what_a_right_one_would_undo():
    right, wrong = ({"model.dust.beta": {"prior": [mean, 1e-4]}, "cosmology.r": 0.02} for mean in (1.6, 1.603))
    (note,) = said(wrong, "priors pull r")
    before, after = (run(KEYS | keys).cosmology["r"] for keys in (right, wrong))
    assert float(note.split()[5]) == pytest.approx(after.value - before.value, rel=0.05) and "dust.beta" in note
    assert not said(right, "priors pull")


@pytest.mark.parametrize("factor", [100, 0.3])
def test_bounds_on_the_moments_hold_only_where_they_are_met(factor):
    keys = KEYS | {"sky.components.dust.beta": {"mean": 1.6, "rms": 0.02}, "model.dust.moments": ["beta"]}
    keys |= {"model.dust.beta": {"prior": [1.6, 0.2]}, "sky.nside": 16, "cosmology.lmax": 32, "cosmology.r": 0.02}
    free = run(keys)
    upper = factor * free.spectral["dust.beta_amplitude"].value
    bounded = run(keys | {"cross_spectra.dust.beta_amplitude": {"bounds": [0, upper]}})
    wanted = free if factor > 1 else run(keys | {"cross_spectra.dust.beta_amplitude": upper})
    assert upper > 0 and bounded.chi2 == pytest.approx(wanted.chi2, abs=1e-4)
    assert (bounded.chi2 > free.chi2 + 1e-3) == (factor < 1)
