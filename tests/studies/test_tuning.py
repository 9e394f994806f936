"""The search for patches."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest

import fastcast
from fastcast.studies.tuning import search, trials
from tests.helpers import UNIFORM, example, small

SCATTER = {"options.beta_covariance": "scatter"}
VARYING = {"sky.components.dust.temp": 20.0, "model.dust.temp": 20.0, "options.likelihood": "diagonal"}
VARYING |= {"model.dust.beta.bounds": [0.5, 5], "model.synchrotron.beta.prior": [-3, 1], "sky.nside": 16}


def total(setup):
    r = fastcast.forecast(setup).cosmology["r"]
    return np.hypot(r.bias, r.sigma)


@pytest.fixture(scope="module")
def found():
    return fastcast.tune(small(VARYING), trials=40)


def test_it_does_as_well_as_a_grid_of_even_patches(found):
    keys = "model.dust.beta.nside", "model.synchrotron.beta.nside"
    grid = itertools.product([4, 8, 16], [0, 2, 4])
    best = min(total(small(VARYING | SCATTER | dict(zip(keys, sizes, strict=True)))) for sizes in grid)
    assert found.after.total < 1.01 * best < 0.2 * found.before.total
    assert found.before.total == pytest.approx(total(small(VARYING | SCATTER)))


def test_the_saved_setup_gives_the_result_and_changes_only_patches(found, tmp_path):
    fastcast.save_setup(found.setup, tmp_path / "tuned.toml")
    saved = fastcast.load(tmp_path / "tuned.toml")
    assert total(saved) == pytest.approx(found.after.total) and saved.options.beta_covariance == "scatter"
    dust, synchrotron = (each.parameters["beta"] for each in saved.model.components.values())
    assert (dust.bounds, dust.prior, synchrotron.prior, saved.options.stat_draws) == ((0.5, 5), None, (-3, 1), 0)
    assert not any("disagree" in note for note in found.warnings)


def test_it_says_if_it_ran_out_of_trials(found):
    assert len(found.trials) < 40 and not any("its limit" in note for note in found.warnings)
    assert any("its limit, trials = 1." in note for note in fastcast.tune(small(VARYING), trials=1).warnings)


@pytest.mark.slow
def test_workers_change_nothing(found):
    assert fastcast.tune(small(VARYING), trials=40, workers=2).to_dict() == found.to_dict()


def test_the_command_with_a_fixed_parameter_and_a_family(cli):
    family = {"family": {"draws": 2, "sky.seed": {"integers": [0, 1000]}}}
    fastcast.save_setup(small(VARYING | family | {"sky.nside": 8, "model.synchrotron.beta.nside": 1}), "a.toml")
    code, out, _ = cli(
        "tune", "a.toml", "--fixed", "synchrotron.beta", "--trials", 5, "--json", "a.json", "--plot", "a.png"
    )
    saved, tuned = json.loads(Path("a.json").read_text()), fastcast.load("a.tuned.toml")
    assert code == 0 and "held out" in out and tuned.model.components["synchrotron"].parameters["beta"].nside == 1
    rows = fastcast.scan(tuned, family=family["family"] | {"draws": 4})
    squares = ((rows["r"] - 0.002) ** 2 + rows["sigma_r"] ** 2).reshape(2, 2)
    assert [saved["after"]["total"], saved["held_out"][1]["total"]] == pytest.approx(np.sqrt(squares.mean(axis=1)))


def test_a_start_that_nothing_beats_is_kept_and_failures_are_rows():
    faint = {"sky.components.synchrotron.terms": [{"weight": 0.02}], "model.dust.temp": 19.0, "cosmology.r": 0}
    found = fastcast.tune(small(UNIFORM | faint | {"options.likelihood": "diagonal"}), trials=8)
    assert found.after is found.before and any("Nothing that was tried" in note for note in found.warnings)
    assert any("cannot constrain" in each.error or "expansion" in each.error for each in found.trials)


def test_a_bias_behind_the_bound_counts():
    keys = UNIFORM | {"model.dust.temp": 19.0, "systematics.gain": -0.05, "options.likelihood": "diagonal"}
    hidden = fastcast.tune(small(keys | {"cosmology.r": 0}), trials=1).before
    seen = fastcast.forecast(small(keys | {"cosmology.r": 1e-4})).cosmology["r"]
    assert seen.value > 0 and hidden.bias == pytest.approx(seen.bias, rel=0.3) and hidden.bias < 0


def test_ctrl_c_gives_the_best_so_far(monkeypatch):
    calls, run_steps = itertools.count(), trials.run_steps

    def interrupted(setup, **keys):
        if next(calls) == 3:
            raise KeyboardInterrupt
        return run_steps(setup, **keys)

    monkeypatch.setattr(trials, "run_steps", interrupted)
    found = fastcast.tune(small(VARYING))
    assert len(found.trials) == 3 and found.after.total < found.before.total and "interrupted" in found.warnings[0]


def test_it_says_if_simulations_disagree(monkeypatch):
    monkeypatch.setattr(trials, "expansion_notes", lambda steps: [])
    monkeypatch.setattr(search._Search, "run", lambda self, start: None)
    keys = {"model.dust.temp": {"start": 19, "nside": 16, "bounds": [6, 40]}, "model.dust.beta.nside": 16}
    found = fastcast.tune(small(VARYING | UNIFORM | keys | {"cosmology.lmax": 32, "instrument.depth_scale": 4}))
    assert any("Simulations of the chosen patches disagree" in note for note in found.warnings)


@pytest.mark.parametrize(
    ("keys", "arguments", "words"),
    [
        ({"model.dust.beta": 1.5, "model.dust.temp": 20, "model.synchrotron.beta": -3}, {}, "no free parameter"),
        ({"options.domain": "needlet", "options.cleaning": "ilc"}, {}, "no free parameter"),
        ({"options.domain": "harmonic"}, {}, '"needlet"'),
        ({}, {"fixed": ["dust.bta"]}, "dust.beta"),
        ({}, {"skies": [example("spectra")] * 2, "family": {"draws": 1}}, "not both"),
    ],
)
def test_what_cannot_be_tuned(keys, arguments, words):
    with pytest.raises(fastcast.InputError, match=words):
        fastcast.tune(small(keys), **arguments)


def test_a_global_start_reaches_fine_patches_in_a_few_trials():
    keys = VARYING | {"sky.nside": 32, "sky.components.dust.beta.rms": 0.1}
    assert fastcast.tune(small(keys), trials=6).after.patches["dust.beta"] == "Nside 32"
