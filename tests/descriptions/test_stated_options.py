"""An option that is stated stays, and one that is left out is chosen afresh, by whatever route a set-up changes."""

import copy
import dataclasses
import pickle

import pytest

import fastcast
from fastcast import Options
from fastcast.descriptions import describe
from fastcast.descriptions.options import held
from fastcast.studies.fingerprints import fingerprint
from tests.helpers import small

WHITE = {"instrument.fwhm": 0, "cosmology.lmin": 2}
KNEE = {"instrument.ell_knee": 10, "instrument.alpha_knee": -2}
AUTO = {"options.auto": True}


def saved(setup, folder):
    fastcast.save_setup(setup, folder / "saved.toml")
    return fastcast.load(folder / "saved.toml")


def recorded(setup, folder):
    fastcast.save_result(fastcast.forecast(setup), folder / "result.json")
    return fastcast.load(fastcast.load_result(folder / "result.json").setup)


ROUTES = {
    "as it is": lambda setup, _: setup,
    "replace": lambda setup, _: dataclasses.replace(setup, options=dataclasses.replace(setup.options, seed=1)),
    "override": lambda setup, _: fastcast.override(setup, {"options.seed": 1}),
    "pickle": lambda setup, _: pickle.loads(pickle.dumps(setup)),
    "deepcopy": lambda setup, _: dataclasses.replace(setup, options=copy.deepcopy(setup.options)),
    "saved": saved,
    "recorded": recorded,
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("auto_before", [False, True])
def test_what_is_stated_survives_and_the_rest_is_chosen_afresh(route, auto_before, tmp_path):
    for given, expected in [
        ({}, ("harmonic", "coupled", "scatter")),
        ({"options.domain": "pixel"}, ("pixel", "coupled", "scatter")),
        ({"options.partial_sky": "f_sky", "options.beta_covariance": "sandwich"}, ("harmonic", "f_sky", "sandwich")),
        ({"options.beta_covariance": "curvature"}, ("harmonic", "coupled", "scatter")),
    ]:
        first = small(WHITE | given | {"sky.nside": 4, "cosmology.lmax": 8, "options.auto": auto_before})
        assert first.options.domain == "pixel"
        moved = fastcast.override(ROUTES[route](first, tmp_path), KNEE)
        by_replace = dataclasses.replace(moved, options=dataclasses.replace(moved.options, auto=True))
        for options in (by_replace.options, fastcast.override(moved, AUTO).options):
            assert (options.domain, options.partial_sky, options.beta_covariance) == expected


def test_options_in_python_read_as_they_did():
    released = "woodbury", "curvature", 0, "auto", 0, 0, "f_sky", "pixel", None, "parametric", 0
    assert dataclasses.astuple(Options())[: len(released)] == released
    assert Options() == Options(domain="pixel") == Options(**dataclasses.asdict(Options()))
    assert len({Options(), Options(domain="pixel"), Options(auto=True), Options(auto=True, domain="pixel")}) == 3
    assert "domain='pixel'" in repr(Options())


def test_a_choice_can_be_stated_held_or_dropped():
    chosen = small(WHITE | KNEE | AUTO)
    white = {"instrument.ell_knee": 0}
    assert fastcast.override(chosen, white).options.domain == "pixel"
    word = chosen.options.domain
    assert fastcast.override(chosen, white | {"options.domain": word}).options.domain == "harmonic"
    for options in (Options(domain=word), dataclasses.replace(chosen.options, domain="harmonic"), held(chosen.options)):
        assert fastcast.override(dataclasses.replace(chosen, options=options), white).options.domain == "harmonic"
    assert dataclasses.replace(chosen.options, auto=False) == Options()
    assert fastcast.override(chosen, {"options.auto": False}).options == Options()
    stated = fastcast.override(chosen, {"options.domain": "needlet"})
    assert fastcast.override(stated, {"options.domain": None}).options.domain == "harmonic"


def test_a_hash_tells_a_stated_default_only_under_auto():
    pixel = {"options.domain": "pixel"}
    assert fingerprint(small()) == fingerprint(small(pixel)) == fingerprint(small({"options.auto": False}))
    assert len({fingerprint(small(keys)) for keys in ({}, AUTO, AUTO | pixel)}) == 3


def test_a_result_records_the_choices_apart_from_what_was_stated(tmp_path):
    setup = small(KNEE | AUTO | {"options.likelihood": "diagonal"})
    assert describe.resolved(setup)["options"] == {"likelihood": "diagonal", "auto": True}
    result = fastcast.forecast(setup)
    values = {name: each.value for name, each in result.choices.items()}
    assert values == {"domain": "harmonic", "partial_sky": "coupled", "beta_covariance": "scatter"}
    assert "1/f noise" in result.choices["domain"].reason
    for name in ("result.json", "result.fits"):
        fastcast.save_result(result, tmp_path / name)
        assert fastcast.load_result(tmp_path / name).choices == result.choices
    by_hand = fastcast.forecast(dataclasses.replace(setup, options=Options("diagonal", **values)))
    assert by_hand.choices is None
    assert by_hand.cosmology["r"].sigma == result.cosmology["r"].sigma


@pytest.mark.parametrize("given", ["yes", 1, None])
def test_auto_is_true_or_false(given):
    with pytest.raises(fastcast.InputError, match=r"options\.auto must be true or false"):
        Options(auto=given)
