"""The search for patches."""

import itertools
import json
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fastcast
from fastcast.studies.tuning import descent, search, trials
from fastcast.support import limits
from tests.helpers import KINDS, UNIFORM, example, slow, small

SCATTER = {"options.beta_covariance": "scatter"}
VARYING = {"sky.components.dust.temp": 20.0, "model.dust.temp": 20.0, "options.likelihood": "diagonal"}
VARYING |= {"model.dust.beta.bounds": [0.5, 5], "model.synchrotron.beta.prior": [-3, 1]}
BOUNDS = dict(zip((f"model.{kind}.bounds" for kind in KINDS), ([0.5, 5], [6, 40], [-7, -0.5]), strict=True))
DEEP = {"frequency": [21, 30, 43, 62, 90, 129, 186, 268, 385], "depth_p": [17, 9, 6, 4, 2, 1.6, 2.8, 2.2, 3.2]}
GROUND = {"frequency": [27, 39, 93, 145, 225, 280], "depth_p": [25, 17, 2.5, 3, 6, 14]}


def total(setup):
    r = fastcast.forecast(setup).cosmology["r"]
    return np.hypot(r.bias, r.sigma)


def has_note(found, words):
    return any(words in note for note in found.warnings)


@pytest.fixture(scope="module")
def found():
    return fastcast.tune(small(VARYING))


@pytest.fixture
def unsimulated(monkeypatch):
    monkeypatch.setattr(search, "simulated_spectra_notes", lambda *_: (0, []))


def test_it_does_as_well_as_a_grid_of_even_patches_and_ends_by_itself(found):
    keys = "model.dust.beta.nside", "model.synchrotron.beta.nside"
    grid = itertools.product([4, 8], [0, 4, 8])
    best = min(total(small(VARYING | SCATTER | dict(zip(keys, sizes, strict=True)))) for sizes in grid)
    assert found.after.total < 1.01 * best < 0.2 * found.before.total and not has_note(found, "its limit")
    assert found.before.total == pytest.approx(total(small(VARYING | SCATTER)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "rms", "keys"),
    [
        ("dust.beta", 0.1, {"sky.seed": 1}),
        ("dust.temp", 2, {"sky.seed": 2, "sky.f_sky": 0.5}),
        ("synchrotron.beta", 0.3, {"sky.seed": 3}),
        ("dust.beta", 0.02, {"instrument": GROUND, "sky.seed": 4, "sky.f_sky": 0.3}),
        ("dust.temp", 1, {"instrument": DEEP, "sky.seed": 5, "options.likelihood": "woodbury", "sky.nside": 8}),
        ("synchrotron.beta", 0.1, {"instrument": DEEP, "sky.seed": 6, "options.domain": "needlet", "sky.nside": 8}),
    ],
)
def test_it_matches_the_best_simple_guess_and_what_does_not_vary_stays_global(kind, rms, keys, unsimulated):
    varying = {f"sky.components.{kind}": {"mean": UNIFORM[f"sky.components.{kind}"], "rms": rms}}
    base = {"sky.nside": 16, "cosmology.r": 0, "options.likelihood": "diagonal"}
    setup = small(base | UNIFORM | BOUNDS | SCATTER | varying | keys)
    sizes = [setup.sky.nside // 2, setup.sky.nside]
    guesses = [fastcast.override(setup, {f"model.{each}.nside": size}) for each in KINDS for size in sizes]
    found = fastcast.tune(setup)
    assert found.after.total < 1.05 * min(map(total, guesses)) and not has_note(found, "its limit")
    assert [name for name, words in found.after.patches.items() if words != "global"] == [kind]


def test_the_saved_setup_gives_the_result_and_changes_only_patches(found, tmp_path):
    fastcast.save_setup(found.setup, tmp_path / "tuned.toml")
    saved = fastcast.load(tmp_path / "tuned.toml")
    assert total(saved) == pytest.approx(found.after.total) and saved.options.beta_covariance == "scatter"
    dust, synchrotron = (each.parameters["beta"] for each in saved.model.components.values())
    assert (dust.bounds, dust.prior, synchrotron.prior, saved.options.stat_draws) == ((0.5, 5), None, (-3, 1), 0)
    assert not has_note(found, "disagree") and "bounds = [0.5, 5.0]\n" in (tmp_path / "tuned.toml").read_text()


def test_the_figure_shows_the_size_of_the_patches(found):
    figure = fastcast.plot(found)
    (axes,) = (each for each in figure.axes if each.get_title().startswith("dust.beta"))
    assert "Nside 8" in axes.get_title() or ", 8 by" in axes.get_title()
    assert axes.images[-1].get_array().min() == pytest.approx(np.sqrt(41253 / 768), rel=1e-4)


def test_it_says_if_it_ran_out_of_trials(unsimulated):
    assert has_note(fastcast.tune(small(VARYING), trials=1), "its limit, trials = 1.")


@pytest.mark.slow
def test_workers_change_nothing(monkeypatch):
    monkeypatch.setattr(descent, "_BORNE_OUT", 0)  # so that batches of trials are made
    alone = fastcast.tune(small(VARYING), trials=5)
    assert len(alone.trials) == 5 and fastcast.tune(small(VARYING), trials=5, workers=2).to_dict() == alone.to_dict()


@pytest.mark.slow
def test_the_command_with_a_fixed_parameter_and_a_family(cli):
    family = {"family": {"draws": 2, "sky.seed": {"integers": [0, 1000]}}}
    fastcast.save_setup(small(VARYING | family | {"model.synchrotron.beta.nside": 1}), "a.toml")
    code, out, _ = cli(
        "tune", "a.toml", "--fixed", "synchrotron.beta", "--trials", 5, "--json", "a.json", "--plot", "a.png"
    )
    saved, tuned = json.loads(Path("a.json").read_text()), fastcast.load("a.tuned.toml")
    assert code == 0 and "held out" in out and tuned.model.components["synchrotron"].parameters["beta"].nside == 1
    rows = fastcast.scan(tuned, family=family["family"] | {"draws": 4})
    squares = ((rows["r"] - 0.002) ** 2 + rows["sigma_r"] ** 2).reshape(2, 2)
    assert [saved["after"]["total"], saved["held_out"][1]["total"]] == pytest.approx(np.sqrt(squares.mean(axis=1)))


def test_a_family_is_not_built_before_it_is_needed(monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(search, "_planner", stop)
    with pytest.raises(KeyboardInterrupt):
        fastcast.tune(small(VARYING), family={"draws": 10**7, "sky.seed": {"integers": [0, 1000]}})


def test_other_skies_lend_only_their_foregrounds(unsimulated):
    real = fastcast.Sky.from_maps(small({"sky.seed": 1}).sky.observe(small().instrument))
    coarse = small({"sky.seed": 2, "sky.f_sky": 0.3, "sky.nside": 4, "cosmology.lmax": 8})
    found = fastcast.tune(small(VARYING), skies=[real, coarse], trials=2)
    on_each = [total(replace(found.setup, sky=small({"sky.seed": seed}).sky)) for seed in (1, 2)]
    assert [found.after.total, found.held_out[1].total] == pytest.approx(on_each)
    assert has_note(found, "Sky 2 of 2 was brought from Nside 4") and not found.synthetic


@pytest.mark.parametrize(("scan", "is_kept"), [("model.dust.beta.nside", False), ("instrument.depth_scale", True)])
def test_a_scan_of_the_old_patches_is_left_out(scan, is_kept, unsimulated):
    found = fastcast.tune(small(VARYING | {"scan": {scan: [1, 2]}}), trials=1)
    assert bool(found.setup.studies.table("scan")) == is_kept != has_note(found, "leaves out [scan]")


def test_a_start_that_nothing_beats_is_kept(unsimulated):
    found = fastcast.tune(small(UNIFORM | {"options.likelihood": "diagonal"}))
    assert found.after is found.before and has_note(found, "Nothing that was tried")


def test_a_start_that_fails_is_a_row(unsimulated):
    faint = {"sky.components.synchrotron.terms": [{"weight": 1e-3}], "model.dust.temp": 19.0}
    found = fastcast.tune(small(UNIFORM | faint | {"model.synchrotron.beta.nside": 8, "instrument.depth_scale": 0.1}))
    assert found.trials[0].error and not found.after.error and has_note(found, "The given patches were set aside")


def test_a_bias_behind_the_bound_counts(unsimulated):
    keys = UNIFORM | {"model.dust.temp": 19.0, "systematics.gain": -0.05, "options.likelihood": "diagonal"}
    hidden = fastcast.tune(small(keys | {"cosmology.r": 0}), trials=1).before
    seen = fastcast.forecast(small(keys | {"cosmology.r": 1e-4})).cosmology["r"]
    assert seen.value > 0 and hidden.bias == pytest.approx(seen.bias, rel=0.3) and hidden.bias < 0


def interrupt(*_, **__):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("owner", "step"),
    [
        slow(descent.Descent, "_is_borne_out"),
        (search, "simulated_spectra_notes"),
        slow(trials.Scorer, "is_in_full"),
        slow(search, "forecast"),
    ],
)
def test_ctrl_c_loses_nothing(owner, step, found, cli, unsimulated, monkeypatch):
    monkeypatch.setattr(owner, step, interrupt)
    fastcast.save_setup(small(VARYING), "a.toml")
    code, _, error = cli("tune", "a.toml", *["--plot", "a.png"] * (step == "forecast"))
    assert code == 0 and "interrupted" in error and total("a.tuned.toml") < 1.05 * found.after.total


def test_a_set_up_that_cannot_be_saved_is_printed(found, cli, monkeypatch):
    def search_while_the_folder_goes(*_, **__):
        Path("out").rmdir()
        return found

    monkeypatch.setattr(search, "tune", search_while_the_folder_goes)
    Path("out").mkdir()
    fastcast.save_setup(small(VARYING), "a.toml")
    code, out, error = cli("tune", "a.toml", "--output", "out/b.toml")
    assert code == 2 and "printed above" in error
    assert total(tomllib.loads(out[out.index("format_version") :])) == pytest.approx(found.after.total)


@pytest.mark.slow
def test_it_says_if_trials_do_not_fit_in_memory(found, unsimulated, monkeypatch):
    run_steps = trials.run_steps

    def in_little_memory(setup, **keys):
        steps = run_steps(setup, **keys)
        limits.require_memory(1e18 * (steps.fit.layout.size > 300), "This", "")
        return steps

    monkeypatch.setattr(trials, "run_steps", in_little_memory)
    short = fastcast.tune(small(VARYING), trials=4)
    assert has_note(short, "did not fit in memory") and not has_note(found, "memory")


@pytest.mark.slow
def test_a_winner_whose_simulations_cannot_be_fitted_is_set_aside(found, monkeypatch):
    failures = iter([5, 0])
    monkeypatch.setattr(search, "simulated_spectra_notes", lambda *_: (next(failures), []))
    wary = fastcast.tune(small(VARYING), trials=len(found.trials) + 2)
    assert has_note(wary, "set aside. 5 of 8 simulations could not be fitted") and not wary.after.error
    assert wary.after.parameters < found.after.parameters and wary.after.total < wary.before.total


@pytest.mark.slow
def test_it_says_if_simulations_disagree(monkeypatch):
    monkeypatch.setattr(trials, "expansion_notes", lambda steps: [])
    keys = {"model.dust.temp": {"start": 19, "nside": 16, "bounds": [6, 40]}, "model.dust.beta.nside": 16}
    keys |= {"sky.nside": 16, "cosmology.lmax": 32, "instrument.depth_scale": 4}
    found = fastcast.tune(small(VARYING | UNIFORM | keys), trials=1)
    assert has_note(found, "Simulations of the chosen patches disagree")


@pytest.mark.parametrize(
    ("keys", "arguments", "words"),
    [
        ({"model.dust.beta": 1.5, "model.dust.temp": 20, "model.synchrotron.beta": -3}, {}, "no free parameter"),
        ({"options.domain": "needlet", "options.cleaning": "ilc"}, {}, "ILC.*options.cleaning"),
        ({"options.domain": "harmonic"}, {}, '"needlet"'),
        ({"options.bias": False}, {}, "options.bias"),
        ({}, {"fixed": ["dust.bta"]}, "dust.beta"),
        ({}, {"skies": [example("spectra")] * 2, "family": {"draws": 1}}, "not both"),
        ({}, {"skies": [small(), example("spectra")]}, "Sky 2 of 2 is given by spectra"),
    ],
)
def test_what_cannot_be_tuned(keys, arguments, words):
    with pytest.raises(fastcast.InputError, match=words):
        fastcast.tune(small(keys), **arguments)


def test_a_sky_that_cannot_fit_is_refused_before_any_map_is_made(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 8e9)
    monkeypatch.setattr("fastcast.observation.region.survey_of", None)
    with pytest.raises(fastcast.InputError, match="Tuning patches at Nside 4096 needs about"):
        fastcast.tune(small({"sky.nside": 4096}))
