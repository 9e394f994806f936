"""What `options.auto` chooses: it runs wherever any choice could, and its quicker routes change little."""

import dataclasses
import itertools
import tomllib
from random import Random

import healpy as hp
import numpy as np
import pytest

import fastcast
from fastcast.descriptions import examples
from fastcast.descriptions.auto import choices_of
from tests.drawn_setups import BOUNDS, cross_spectra_setups, setups
from tests.helpers import KINDS, SHARED, UNIFORM, needs_shared, slow, small

CHOSEN = ("domain", "partial_sky", "beta_covariance", "likelihood")
AUTO = {"options.auto": True}
LEFT_TO_AUTO = AUTO | {f"options.{name}": None for name in CHOSEN}
TINY = UNIFORM | {"sky.nside": 4, "cosmology.lmax": 8}
Z = hp.pix2vec(4, np.arange(192))[2]
ELL = np.arange(40)

WHITE, WHOLE = {"instrument.fwhm": 0}, {"sky.f_sky": 1}
WIDE_BEAMS = {"instrument.fwhm": 300}
KNEE = {"instrument.ell_knee": 5, "instrument.alpha_knee": -2}
FIELD = {"centre": [0, -50], "radius": 70, "frame": "galactic"}
SPECTRA = {"sky": tomllib.loads(examples.example("spectra"))["sky"]}
ABOVE_DENSE = {"sky.nside": 16, "cosmology.lmin": 21, "cosmology.lmax": 40}
CROSS = {"options.cleaning": "cross_spectra"}


def patches(nside):
    return {"model.dust.beta.nside": nside, "model.dust.beta.bounds": BOUNDS["dust.beta"]}


def with_a_gap():
    maps = small(TINY).sky.observe(small().instrument)
    maps[3, :, :20] = hp.UNSEEN
    return {"sky": {"maps": maps}}


# The changes, and then the domain, the rule for the sky and the covariance of β. None is left alone, as it is unused.
CASES = {
    "white": (WHITE, "pixel", "coupled", "scatter"),
    "narrow beams": ({}, "pixel", "coupled", "scatter"),
    "wide beams": (WIDE_BEAMS, "harmonic", "coupled", "scatter"),
    "measured beams": ({"instrument.beam": np.exp(-ELL / 20)}, "harmonic", "coupled", "scatter"),
    "knees": (KNEE, "harmonic", "coupled", "scatter"),
    "knees of another experiment": ({"instrument.add": ["so-sat"]}, "harmonic", "coupled", "scatter"),
    "no large scales": ({"cosmology.lmin": 4}, "harmonic", "coupled", "scatter"),
    "a channel's lmin": ({"instrument.lmin": [4] + [0] * 7}, "harmonic", "coupled", "scatter"),
    "sky.lmin": ({"sky.lmin": 3}, "harmonic", "coupled", "scatter"),
    "sky.lmax": ({"sky.lmax": 6} | patches(1), "needlet", "coupled", "scatter"),
    "B modes alone": ({"sky.fit_modes": "B"}, "harmonic", "coupled", "scatter"),
    "noise curves": ({"instrument.noise": np.full((8, 12), 1e-5)}, "harmonic", "coupled", "scatter"),
    "an error of the beams": ({"systematics.fwhm": 0.01}, "harmonic", "coupled", "scatter"),
    "filters": ({"instrument.transfer": np.full(40, 0.5)}, "harmonic", "f_sky", "scatter"),
    "spectra": (SPECTRA, "harmonic", "coupled", "scatter"),
    "white patches": (patches(1), "pixel", "coupled", "scatter"),
    "patches and knees": (KNEE | patches(4), "needlet", "coupled", "scatter"),
    "wide patches": (WIDE_BEAMS | patches(1), "needlet", "coupled", "scatter"),
    "narrow patches": (WIDE_BEAMS | patches(4), "pixel", "coupled", "scatter"),
    "patches within the beams": ({"instrument.fwhm": 1500} | patches(4), "needlet", "coupled", "scatter"),
    "bands": ({"options.bands": [2, 8]}, "needlet", "coupled", "scatter"),
    "ILC": ({"options.cleaning": "ilc"} | WHOLE, "needlet", "f_sky", None),
    "ILC in cells": (
        {"options.cleaning": "constrained_ilc", "options.ilc_nside": 1} | WHOLE,
        "needlet",
        "coupled",
        None,
    ),
    "cross-spectra from 2": (CROSS, None, "f_sky", None),
    "cross-spectra from 21": (CROSS | ABOVE_DENSE, None, "coupled", None),
    "whole sky": (WHOLE, "pixel", "f_sky", "scatter"),
    "whole sky with hits": (WHOLE | {"instrument.hits": 2 + Z}, "pixel", "coupled", "scatter"),
    "whole sky with patches": (WHOLE | patches(1), "pixel", "coupled", "scatter"),
    "maps with a gap": (with_a_gap(), "pixel", "coupled", "scatter"),
    "apodised": ({"sky.apodise": 30}, "pixel", "f_sky", "scatter"),
    "tapered field": ({"sky.mask": FIELD | {"taper": 30}}, "pixel", "f_sky", "scatter"),
    "tapered map": ({"sky.mask": abs(Z)}, "pixel", "f_sky", "scatter"),
    "rounded map": ({"sky.mask": (abs(Z) > 0.3) * (1 - 1e-7)}, "pixel", "coupled", "scatter"),
    "a global prior": ({"model.dust.temp.prior": [19, 2]}, "pixel", "coupled", "sandwich"),
    "a prior on patches": (patches(1) | {"model.dust.beta.prior": [1.6, 0.2]}, "pixel", "coupled", "scatter"),
    "nothing fitted": ({f"model.{x}": UNIFORM[f"sky.components.{x}"] for x in KINDS}, "pixel", "coupled", None),
}


def of_case(name):
    keys = CASES[name][0]
    base = {"cosmology.lmax": 8} if "sky" in keys else TINY
    return small(base | keys | AUTO)


@pytest.mark.parametrize("name", CASES)
def test_the_choices(name):
    setup = of_case(name)
    expected = dict(zip(CHOSEN, [*CASES[name][1:], CASES[name][3] and "woodbury"], strict=True))
    assert {key: x.value for key, x in choices_of(setup).items()} == {key: x for key, x in expected.items() if x}
    assert all(getattr(setup.options, key) == value for key, value in expected.items() if value)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_each_choice_runs(name):
    assert 0 < fastcast.forecast(of_case(name)).cosmology["r"].sigma < np.inf


def r_of(keys):
    try:
        return fastcast.forecast(small(keys)).cosmology["r"]
    except fastcast.FastcastError:
        return None


@pytest.mark.slow
def test_auto_is_refused_only_where_every_choice_is():
    for seed in range(100, 116):
        keys = (cross_spectra_setups if seed % 8 == 7 else setups)(Random(seed)) | LEFT_TO_AUTO
        if r_of(keys) is None:
            for domain, rule in itertools.product(["pixel", "harmonic", "needlet"], ["f_sky", "coupled"]):
                assert r_of(keys | {"options.domain": domain, "options.partial_sky": rule}) is None, keys


@pytest.mark.parametrize("seeds", [[100], slow(range(101, 115))])
def test_the_quicker_routes_are_close_to_the_exact_ones(seeds):
    """They are the pixel domain for white noise, and the paper's rule for a whole sky.

    With patches the needlet domain is an approximation too, so the allowance is that of the law between the domains.
    """
    for seed in seeds:
        keys = setups(Random(seed), colour=False, hits=["even"], cleaning="parametric", bands=None) | LEFT_TO_AUTO
        keys |= {"cosmology.lmin": 2, "sky.fit_modes": None, "sky.apodise": None}
        keys |= {} if seed % 2 else {"sky.mask": None, "sky.f_sky": 1}
        has_patches = any(isinstance(x, dict) and "nside" in x for x in keys.values())
        assert small(keys).options.domain == "pixel"
        assert (small(keys).options.partial_sky == "f_sky") == (keys.get("sky.f_sky") == 1 and not has_patches)
        quick = r_of(keys)
        exact = r_of(
            keys | {"options.domain": "needlet" if has_patches else "harmonic", "options.partial_sky": "coupled"}
        )
        shift, ratio = (0.1 * exact.sigma + 0.05 * abs(exact.bias), 0.04) if has_patches else (0.05 * exact.sigma, 0.01)
        assert quick.value == pytest.approx(exact.value, abs=shift), keys
        assert quick.sigma == pytest.approx(exact.sigma, rel=ratio), keys


@needs_shared
def test_tapered_hits_get_the_error_of_the_observed_pixels():
    path = SHARED / "laws" / "tapered_hits.toml"
    assert fastcast.forecast(fastcast.load(path, AUTO)).cosmology["r"].sigma == pytest.approx(0.0021, rel=0.02)


def warning(keys, words):
    (found,) = (each for each in fastcast.forecast(small(keys)).warnings if words in each)
    return found


@pytest.mark.parametrize(
    ("keys", "words", "ending"),
    [
        ({"cosmology.r": 0}, "tell B modes from E", 'would choose "coupled".'),
        ({"cosmology.r": 0, "sky.apodise": 20}, "tell B modes from E", 'would keep "f_sky".'),
        ({"cosmology.r": 0} | CROSS, "tell B modes from E", 'would keep "f_sky".'),
        (KNEE | {"instrument.ell_knee": 30}, "the fit uses large scales", 'would choose "harmonic".'),
        (KNEE | {"instrument.ell_knee": 30} | patches(1), "the fit uses large scales", 'would choose "needlet".'),
        ({"model.dust.temp.bounds": [19, 25]}, "stopped at the bounds", 'would choose "scatter".'),
    ],
)
def test_a_warning_about_a_default_says_what_auto_would_choose(keys, words, ending):
    assert warning(TINY | {"sky.f_sky": 0.4} | keys, words).endswith(f"options.auto = true {ending}")


def test_a_warning_about_a_stated_option_does_not_name_auto():
    keys = TINY | {"sky.f_sky": 0.4, "cosmology.r": 0, "options.partial_sky": "f_sky"}
    assert "auto" not in warning(keys, "tell B modes from E")


def test_each_point_of_a_scan_is_chosen_for():
    setup = small(TINY | WHOLE | AUTO | {"instrument.alpha_knee": -2})
    table = fastcast.scan(setup, {"instrument.ell_knee": [0, 30]})
    for row, domain in zip(table, ["pixel", "harmonic"], strict=True):
        keys = {"instrument.ell_knee": row["instrument.ell_knee"], "options": {"beta_covariance": "scatter"}}
        by_domain = {
            each: fastcast.forecast(fastcast.override(setup, keys | {"options.domain": each})).cosmology["r"].sigma
            for each in ("pixel", "harmonic")
        }
        assert row["sigma_r"] == pytest.approx(by_domain[domain], rel=1e-5)
    assert by_domain["pixel"] != pytest.approx(by_domain["harmonic"], rel=1e-3)


@pytest.mark.slow
def test_the_studies_leave_the_choices_to_auto():
    varying = {"sky.components.dust.beta": {"mean": 1.6, "rms": 0.1}, "model.dust.beta.bounds": BOUNDS["dust.beta"]}
    setup = small(TINY | varying | KNEE | AUTO | {"options.partial_sky": "f_sky"})
    assert fastcast.validate(setup, 3).forecast.choices["domain"].value == "harmonic"
    tuned = fastcast.tune(setup, trials=4)
    assert tuned.after.total < tuned.before.total and tuned.forecast.choices["domain"].value == "needlet"
    for found in (tuned.setup, fastcast.optimize(setup).setup):
        assert found.options.auto and "domain" in choices_of(found) and "partial_sky" not in choices_of(found)


def test_separate_does_not_suppose_that_the_beams_are_divided_out():
    setup = small(TINY | WIDE_BEAMS | patches(1) | AUTO)
    assert setup.options.domain == "needlet"
    given = setup.sky.observe(setup.instrument), setup.instrument, setup.model
    found, expected = (
        fastcast.separate(*given, options=each) for each in (setup.options, fastcast.Options(beta_covariance="scatter"))
    )
    assert dataclasses.astuple(found.spectral["dust.temp"]) == dataclasses.astuple(expected.spectral["dust.temp"])


@pytest.mark.parametrize(
    ("name", "domain"), [("noise curves", "harmonic"), ("sky.lmax", "needlet"), ("ILC", "needlet")]
)
def test_a_refusal_of_the_default_domain_names_auto(name, domain):
    with pytest.raises(
        fastcast.InputError, match=f'auto = true would choose "{domain}"|"{domain}", which options.auto'
    ):
        small(TINY | CASES[name][0])
    with pytest.raises(fastcast.InputError) as refusal:
        small(TINY | CASES[name][0] | {"options.domain": "pixel"})
    assert "auto" not in str(refusal.value)
