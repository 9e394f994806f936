"""`fastcast new`, and what the terminal says of whatever a set-up leaves out."""

from pathlib import Path

import pytest

import fastcast
from fastcast.descriptions.examples import presets
from fastcast.descriptions.model.model import free_parameters
from fastcast.io.setups.assumptions import assumptions

TINY = ("--set", "sky.nside=4", "cosmology.lmax=8")


def table(frequencies, name="channels.csv"):
    Path(name).write_text("frequency,depth_p\n" + "".join(f"{nu},5\n" for nu in frequencies))
    return name


def new(cli, *arguments):
    code, out, error = cli("new", *arguments)
    assert code == 0, error
    Path("new.toml").write_text(out)
    return fastcast.load("new.toml")


@pytest.mark.parametrize("name", presets())
def test_a_preset_needs_no_site(cli, name):
    setup = new(cli, name)
    assert setup.options.auto and not assumptions(setup)
    assert setup.cosmology.lmin == presets()[name].get("lmin", 2)
    assert setup.sky.mask.mean() == pytest.approx(presets()[name].get("f_sky", 0.6), abs=0.01)


def test_the_site_and_the_sky(cli):
    ground = new(cli, table([30, 90, 150, 220]), "--ground", "--field", 20, -45, 30)
    assert (ground.cosmology.lmin, ground.sky.mask.mean()) == (30, pytest.approx(0.067, abs=0.001))
    assert "no 1/f noise" in Path("new.toml").read_text()
    space = new(cli, "so-sat", "--space", "--f-sky", 0.5)
    assert (space.cosmology.lmin, space.sky.mask.mean()) == (2, pytest.approx(0.5, abs=0.01))


# The frequencies, the components, and the parameters that are fitted with no prior.
MODELS = [
    ([150], [], []),
    ([150, 150, 220], ["dust"], []),
    ([20, 30, 40], ["synchrotron"], ["synchrotron.beta"]),
    ([150, 220, 280], ["dust"], ["dust.beta"]),
    ([95, 150, 220], ["dust", "synchrotron"], []),
    ([40, 90, 150, 220], ["dust", "synchrotron"], ["dust.beta"]),
    ([27, 39, 93, 145, 225, 280], ["dust", "synchrotron"], ["dust.beta", "synchrotron.beta"]),
    ([40, 60, 100, 140, 200, 280, 400], ["dust", "synchrotron"], ["dust.beta", "dust.temp", "synchrotron.beta"]),
]


@pytest.mark.parametrize(("frequencies", "components", "measured"), MODELS)
def test_the_model_is_what_the_channels_can_measure(cli, frequencies, components, measured):
    setup = new(cli, table(frequencies), "--ground")
    assert list(setup.model.components) == components
    assert [free.label for free in free_parameters(setup.model) if not free.parameter.prior] == measured
    assert Path("new.toml").read_text().count("cannot remove") == 2 - len(components)
    r = fastcast.forecast(fastcast.override(setup, {"sky.nside": 16, "cosmology.lmax": 45})).cosmology["r"]
    assert abs(r.bias) < 0.1 * r.sigma or len(components) < 2


def test_the_table_is_found_from_the_new_file_and_no_file_is_overwritten(cli):
    Path("runs").mkdir()
    name = table([30, 90, 150, 220], 'my "best" µ.csv')
    assert cli("new", name, "--space", "--output", "runs/a.toml")[0] == 0
    assert fastcast.load("runs/a.toml").instrument.frequency.size == 4
    Path("runs/a.toml").write_text("# edited")
    code, _, error = cli("new", name, "--space", "--output", "runs/a.toml")
    assert (code, Path("runs/a.toml").read_text()) == (2, "# edited") and "exists" in error


def test_odd_headings_can_be_named_as_the_error_says(cli):
    Path("odd.csv").write_text("frequency,Goal\n40,9\n90,3\n150,3\n220,8\n")
    code, out, error = cli("new", "odd.csv", "--ground")
    assert (code, out) == (2, "") and "columns = {" in error
    setup = new(cli, '{ file = "odd.csv", columns = { "depth_p [uK arcmin]" = "Goal" } }', "--ground")
    assert setup.instrument.depth_p.tolist() == [9, 3, 3, 8]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["channels.csv"], "--ground or --space"),
        (["litebrid"], "Did you mean 'litebird'"),
        (["{ file = "], "not a valid TOML table"),
        (["litebird", "--f-sky", 60], "at most 1"),
        (["litebird", "--f-sky", "nan"], "f_sky"),
        (["litebird", "--field", 0, -100, 10], "from -90 to 90"),
        (["litebird", "--field", 0, "nan", 10], "centre"),
        (["litebird", "--field", 0, 0, 0], "radius"),
    ],
)
def test_a_bad_setup_is_never_written(cli, arguments, words):
    table([90, 150])
    code, _, error = cli("new", *arguments, "--output", "new.toml")
    assert code == 2 and words in error and not Path("new.toml").exists()


def test_the_terminal_says_what_was_assumed_and_what_was_chosen(cli):
    Path("a.toml").write_text('[instrument]\npreset = "pico"\n[sky]\nf_sky = 1\n[options]\nauto = true\n')
    _, out, _ = cli("run", "a.toml", *TINY, "options.likelihood=diagonal")
    assumed, chosen = out.partition("Assumed")[2].split("Chosen by options.auto")
    assert "temp fixed at 19.6 K" in assumed and "r = 0.001" in assumed and "synthetic dust" in assumed
    assert not any(name in assumed for name in ("[instrument]", "[sky]", "[options]"))
    assert [line.split()[0] for line in chosen.strip().splitlines()] == ["domain", "partial_sky", "beta_covariance"]
    assert 'domain = "pixel"' in chosen and "the noise is white" in chosen


def test_nothing_is_said_of_a_table_that_was_given_replaced_or_unused():
    assert list(assumptions(fastcast.load())) == [
        "instrument",
        "sky",
        "sky.components",
        "model",
        "cosmology",
        "options",
    ]
    changes = {"instrument.preset": "pico", "model": {}, "sky.pysm": ["d1"], "options.seed": 1}
    assert list(assumptions(fastcast.load({"cosmology": {"lmax": 8}}, changes))) == ["sky"]
    assert "model" not in assumptions(fastcast.load(None, {"options": {"auto": True, "cleaning": "ilc"}}))
    assert "fixed at 25 K" in assumptions(fastcast.load(None, {"model.dust.temp": 25}))["model"][0]
