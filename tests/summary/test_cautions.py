"""The priors' pull, the limits of the expansion, and advice that leads somewhere."""

import re

import numpy as np
import pytest

import fastcast
from fastcast.cli.reports import forecast_text
from tests.helpers import KINDS, UNIFORM, in_patches, run, small

SCATTER = {"options.beta_covariance": "scatter"}
TRUTH = dict(zip(KINDS, (1.6, 19.0, -3.1), strict=True))


def priors(**means):
    widths = dict(zip(KINDS, (0.02, 2, 0.1), strict=True))
    return {f"model.{kind}.prior": [means.get(kind.replace(".", "_"), TRUTH[kind]), widths[kind]] for kind in KINDS}


@pytest.mark.parametrize(
    "more",
    [
        in_patches(0, 0, 0) | {"instrument.depth_scale": 3},
        in_patches(0, 0, 0) | {"instrument.depth_scale": 3, "options.domain": "harmonic"},
        in_patches(1, 0, 0),
        in_patches(2, 1, 0),
        in_patches(2, 1, 0) | {"cosmology.fit": ["r", "a_lens"], "options.likelihood": "diagonal"},
        in_patches(2, 1, 0) | {"options.partial_sky": "coupled"},
        in_patches(2, 1, 0) | {"probed": True},
    ],
)
def test_the_pull_is_the_change_in_r_from_a_prior_on_the_truth(more, monkeypatch):
    """The model fits this sky, so with centred priors of the same widths there is no pull, and Σ is the same."""
    if (more := dict(more)).pop("probed", False):
        monkeypatch.setattr("fastcast.likelihood.methods.MOST_SUMMED", 0)
    centred, pulled = (run(UNIFORM | SCATTER | more | priors(dust_beta=mean)) for mean in (1.6, 1.66))
    r, unpulled = pulled.cosmology["r"], centred.cosmology["r"]
    assert r.prior_pull == pytest.approx(r.value - unpulled.value, abs=0.03 * r.sigma, rel=0.1)
    assert abs(unpulled.prior_pull) < 1e-3 * r.sigma < r.prior_pull / 20
    assert not any("priors pull" in note for note in centred.warnings)
    assert any("dust.beta (prior = [1.66, 0.02])" in note for note in pulled.warnings) == (r.prior_pull > 0.3 * r.sigma)


def test_the_pull_is_shown_and_saved(tmp_path):
    result = run(
        UNIFORM | SCATTER | in_patches(2, 1, 0) | priors(synchrotron_beta=-1.5) | {"model.synchrotron.beta.nside": 4}
    )
    (note,) = (each for each in result.warnings if "priors pull" in each)
    assert "synchrotron.beta (prior = [-1.5, 0.1])" in note and "dust" not in note
    assert "the priors' pull" in forecast_text(result) and "pull" not in forecast_text(run())
    fastcast.save_result(result, tmp_path / "r.json")
    assert fastcast.load_result(tmp_path / "r.json").cosmology["r"].prior_pull == result.cosmology["r"].prior_pull
    assert run().cosmology["r"].prior_pull is None


FAINT_SYNCHROTRON = {"model.dust.beta": 1.6, "model.dust.temp": 19.0, "model.synchrotron.beta": {"nside": 2}}
FAINT_SYNCHROTRON["model.synchrotron.beta"] |= {"start": -3.1, "bounds": [-7, -0.5]}


@pytest.mark.parametrize(("scale", "holds"), [(1, True), (40, False)])
def test_the_warning_on_noise_and_stat_comes_where_simulations_differ(scale, holds):
    keys = FAINT_SYNCHROTRON | {"instrument.depth_scale": scale, "options.likelihood": "diagonal"}
    found = fastcast.validate(small(UNIFORM | SCATTER | keys), 100)
    ratio = found.noise_and_stat.simulated / found.noise_and_stat.forecast
    assert (abs(ratio - 1) < 0.08).all() == holds
    assert any("too low" in note and "fastcast validate" in note for note in found.warnings) != holds
    assert any("noise + stat" in line for line in found.disagreements) != holds


@pytest.mark.slow
@pytest.mark.parametrize(("nside", "holds"), [(1, True), (16, False)])
def test_the_warning_on_the_bias_comes_where_simulations_differ(nside, holds):
    keys = {"model.dust.beta": {"start": 1.6, "nside": 16, "bounds": [0.5, 5]}, "model.synchrotron.beta": -3.1}
    keys |= {"model.dust.temp": {"start": 19, "nside": nside, "bounds": [6, 40]}, "options.likelihood": "diagonal"}
    found = fastcast.validate(small(UNIFORM | SCATTER | keys | {"sky.nside": 16, "cosmology.lmax": 32}), 20)
    assert any("may be wrong by" in note for note in found.warnings) != holds
    assert any("bias spectrum" in line for line in found.disagreements) != holds


def followed(message, changes):
    """The keys after doing what a message says."""
    changes = dict(changes)
    if 'beta_covariance = "scatter"' in message:
        changes |= SCATTER
    if "bounds = [low, high]" in message:
        ends = dict(zip(KINDS, ([0.5, 5], [6, 40], [-7, -0.5]), strict=True))
        changes |= {f"model.{kind}.bounds": ends[kind] for kind in KINDS if kind in message}
    return changes


@pytest.mark.parametrize("rule", ["curvature", "sandwich", "scatter"])
@pytest.mark.parametrize("prior", [None, [-3, 3]])
@pytest.mark.parametrize(("weight", "nside"), [(0.0, 0), (1e-3, 0), (0.03, 0), (0.01, 8), (0.1, 8)])
def test_following_the_advice_gives_a_forecast_that_asks_for_nothing_more(weight, nside, prior, rule):
    changes = UNIFORM | {"sky.components.synchrotron.terms": [{"weight": weight}], "options.beta_covariance": rule}
    changes |= {
        "model.synchrotron.beta": {"start": -3, "nside": nside, "prior": prior},
        "options.likelihood": "diagonal",
    }

    def advice(keys):
        try:
            return " ".join(note for note in run(keys).warnings if re.search("beta_covariance|Give it", note))
        except fastcast.NumericalError as error:
            return str(error)

    first = advice(changes)
    assert first or weight > 0.02 or rule == "scatter" or prior
    after = run(followed(first, changes))
    assert np.isfinite(after.cosmology["r"].sigma) and advice(followed(first, changes)) == ""
