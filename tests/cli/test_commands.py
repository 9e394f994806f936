import json
import sys
from pathlib import Path

import pytest
import tomli_w

import fastcast
from fastcast.descriptions import examples
from fastcast.support import progress
from tests.helpers import python, run, tables

PNG = b"\x89PNG"


def write(**more):
    Path("s.toml").write_text(tomli_w.dumps(tables() | more))
    return "s.toml"


def test_the_demonstration(cli):
    code, out, err = cli("run", "--plot", "a.png", "--json", "a.json")
    assert code == 0 and err.count("warning") == err.count('choose "coupled"') == 1  # its σ(r) is 22% from the pixels'
    assert all(word in out for word in ("synthetic", "µK", "r = 0.00100 ±", "95%"))
    assert Path("a.png").read_bytes().startswith(PNG) and fastcast.load_result("a.json").synthetic


def test_standard_output_holds_only_the_file(cli):
    code, out, err = cli(
        "run", write(), "--json", "-", "--set", "cosmology.r=0.01", "options.likelihood=diagonal", "--set", "sky.f_sky="
    )
    wanted = run({"cosmology.r": 0.01, "options.likelihood": "diagonal", "sky.f_sky": None})
    assert code == 0 and json.loads(out)["cosmology"] == wanted.to_dict()["cosmology"] and "upper limit" in err


def test_maps_are_saved_and_drawn(cli):
    assert cli("run", write(), "--set", "model.dust.beta.nside=1", "--fits", "a.fits", "--plot-maps", "a.png")[0] == 0
    assert fastcast.load_result("a.fits").parameter_maps("dust.beta").shape == (2, 768) and Path(
        "a.png"
    ).read_bytes().startswith(PNG)


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["run", "absent.toml"], 2, "absent.toml"),
        (["run", "--set", "sky.nsde=4"], 2, "'nside'"),
        (["run", "--set", "nonsense"], 2, "KEY=VALUE"),
        (["run", "--json", "no/folder.json"], 2, "does not exist"),
        (["run", "--json", "-", "--plot", "-"], 2, "place of its own"),
        (["run", "s.toml", "--json", "s.toml"], 2, "would overwrite s.toml"),
        (["run", "--plot", "a.docx"], 2, ".png"),
        (["run", "--set", "instrument.depth_scale=1e9"], 1, "cannot constrain"),
        (["validate", "--sims", "1"], 2, "sims"),
        (["scan", "--set", "cosmology.r=0", "s.toml"], 2, "nothing to scan"),
        (["scan"], 2, "needs a set-up file"),
        (["optimize", "s.toml", "--workers", "0"], 2, "workers"),
        (["example", "litebrd"], 2, "'litebird'"),
    ],
)
def test_failures_have_a_code_and_a_message(arguments, code, message, cli):
    write()
    got, out, err = cli(*arguments)
    assert (got, out) == (code, "") and message in err


def test_presets_and_examples(cli):
    out = cli("presets")[1]
    assert all(name in out and preset["source"] in out for name, preset in examples.presets().items())
    Path("so.toml").write_text(cli("example", "so-sat")[1])
    result = fastcast.forecast(fastcast.load("so.toml"))
    assert result.spectra.ell[0] == 30 and result.f_sky == pytest.approx(0.1, abs=1e-4)
    assert "are for f_sky = 0.1" in cli("run", "--set", "instrument.preset=so-sat")[2]


@pytest.mark.parametrize("changes", [[], ["model.dust.beta.nside=1"], ["model.dust.beta=1.5", "model.dust.temp=20"]])
def test_validate(changes, cli):
    code, out, err = cli(
        "validate", write(), "--sims", 20, "--json", "-", "--plot", "v.png", "--set", "sky.seed=0", *changes
    )
    found = json.loads(out)
    assert code == 0 and "no beams" in err and Path("v.png").read_bytes().startswith(PNG)
    assert {"mean", "std"} <= set(found["simulated"]["spectral"]["synchrotron.beta"]) & set(
        found["simulated"]["cosmology"]["r"]
    )
    assert found["forecast"]["cosmology"]["r"]["sigma"] > 0


FAMILY = {"draws": 5, "sky.components.dust.beta": {"normal": [1.5, 0.1]}}


@pytest.mark.parametrize(
    ("more", "rows"),
    [
        ({"scan": {"instrument": {"depth_scale": [1, -1, 2]}}}, 3),
        ({"scan": {"options.likelihood": ["diagonal", "woodbury"], "cosmology.r": [0, 0.1]}}, 4),
        ({"family": FAMILY}, 5),
        ({"family": FAMILY, "scan": {"cosmology.r": [0, 0.1]}}, 10),
    ],
)
def test_scan(more, rows, cli):
    code, out, err = cli("scan", write(**more), "--csv", "-", "--plot", "s.png")
    assert (
        code == 0
        and len(out.splitlines()) == rows + 1
        and f"{rows} points" in err
        and Path("s.png").read_bytes().startswith(PNG)
    )


def test_optimize_writes_a_setup_that_gives_its_result(cli):
    Path("s.optimized.toml").write_text("mine")
    code, out, err = cli("optimize", write(), "--json", "-")
    after = json.loads(out)["after"]
    assert code == 0 and "before" in err and Path("s.optimized.toml").read_text() == "mine"
    assert fastcast.forecast(fastcast.load("s.optimized-2.toml")).cosmology["r"].sigma == pytest.approx(
        after["sigma_r"], rel=1e-6
    )


def test_bench(cli):
    code, out, _ = cli("bench", write())
    assert code == 0 and all(word in out for word in ("1 thread", "residuals", "GB"))


def test_long_work_reports_its_progress():
    done = {}

    class Bar:
        def __init__(self, label, total):
            self.count = done.setdefault(label, [total, 0])

        def update(self, amount):
            self.count[1] += amount

        def close(self):
            pass

    token = progress.display.set(Bar)
    try:
        fastcast.validate(tables(), 5)
        fastcast.scan(tables(), {"cosmology.r": [0, 1]})
    finally:
        progress.display.reset(token)
    assert done["Simulating"] == [5, 5] and done["Scanning"] == [2, 2]


def test_help_imports_nothing_heavy():
    found = python("-X", "importtime", "-m", "fastcast", "--help")
    loaded = {line.split("|")[-1].strip() for line in found.stderr.splitlines()}
    assert found.returncode == 0 and "argparse" in loaded
    assert not loaded & {"numpy", "scipy", "numba", "healpy", "matplotlib", "pydantic"}


def test_the_public_names_all_exist():
    assert all(getattr(fastcast, name) is not None for name in fastcast.__all__)
    assert callable(fastcast.scan) and "fastcast.studies.scanning" in sys.modules
