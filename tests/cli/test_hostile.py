"""Odd names, deep nesting, and a machine that fails."""

import os
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import psutil
import pytest

import fastcast
from tests.helpers import python, small, tables


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        (".".join(["a"] * 30_000) + " = 1", ["run"]),
        ("[sky]\nmask = " + "[" * 200 + "]" * 200, ["run"]),
        ('[scan]\n"sky' + ".a" * 3000 + '" = [1, 2]', ["scan"]),
        ("", ["run", "--set", "sky.mask=" + "[" * 5000 + "]" * 5000]),
        ("", ["run", "--set", "sky" + ".a" * 3000 + "=1"]),
    ],
    ids=range(5),
)
def test_deep_nesting_is_refused(text, arguments, cli):
    Path("a.toml").write_text(text)
    code, _, error = cli(arguments[0], "a.toml", *arguments[1:])
    assert code == 2 and "nested too deeply" in error


@pytest.mark.parametrize("name", [r"$\oops$", "=cmd()", "two\nlines"])
def test_a_name_stays_text(name, tmp_path):
    given = tables()
    given["model"][name] = given["model"].pop("dust") | {"beta": {"nside": 1, "prior": [1.5, 0.2]}}
    setup = fastcast.load(given, {"cosmology.fit": ["r", f"a_{name}"], "options.likelihood": "diagonal"})
    result = fastcast.forecast(setup)
    fastcast.save_result(result, tmp_path / "r.fits")
    assert f"{name}.beta" in fastcast.load_result(tmp_path / "r.fits").spectral
    for resumed in (0, 2):
        table = fastcast.scan(setup, {f"model.{name}.nu0": [100, 150]}, csv=tmp_path / "s.csv")
        assert table.resumed == resumed and not any(table["error"])
    header = (tmp_path / "s.csv").read_text().splitlines()[0]
    assert ",=" not in header and header.endswith("error")
    if "$" in name:
        for draw, subject in ((fastcast.plot, result), (fastcast.plot_maps, result), (fastcast.plot, table)):
            draw(subject, tmp_path / "a.png")


@pytest.mark.parametrize("redirection", ["> /dev/full", ">&-"])
def test_standard_output_that_cannot_be_written(redirection):
    found = subprocess.run(
        f"{sys.executable} -m fastcast presets {redirection}", shell=True, capture_output=True, text=True
    )
    assert found.returncode == 2 and found.stderr.startswith("fastcast: error:") and found.stderr.count("\n") == 1


def test_a_full_disk_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "r.json").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(fastcast.InputError, match="No space left"):
        fastcast.save_result(fastcast.forecast(small()), path)
    assert path.read_text() == "earlier" and len(list(tmp_path.iterdir())) == 1


@pytest.mark.slow
def test_an_emptied_kernel_cache_is_repaired(tmp_path):
    code = (
        "import logging; logging.basicConfig(level='INFO'); from fastcast_kernels import seds; seds.add_template.load()"
    )
    env = {"NUMBA_CACHE_DIR": str(tmp_path)}
    python("-c", code, env=env)
    for path in tmp_path.rglob("*.nb[ic]"):
        path.write_bytes(b"")
    assert ["compiling" in python("-c", code, env=env).stderr for _ in range(2)] == [True, False]


@pytest.mark.slow
def test_the_compiling_helper_ends_with_its_parent(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_NUM_THREADS": "2"}
    parent = psutil.Popen([sys.executable, "-m", "fastcast", "run"], env=env, stderr=subprocess.DEVNULL)
    while parent.poll() is None and not (helpers := parent.children()):
        time.sleep(0.05)
    parent.terminate()
    parent.wait()
    while helpers[0].is_running() and helpers[0].status() != psutil.STATUS_ZOMBIE:
        time.sleep(0.05)
    assert not list(tmp_path.rglob("*transform_zone*.nbc"))  # the last of its share


@pytest.mark.slow
def test_a_control_character_leaves_svg_well_formed(tmp_path):
    name, given = "du\x01\x1b\ufffest", tables()
    given["model"][name] = given["model"].pop("dust") | {"beta": {"nside": 1, "prior": [1.5, 0.2]}}
    setup = fastcast.load(given, {"cosmology.fit": ["r", f"a_{name}"], "options.likelihood": "diagonal"})
    result, table = fastcast.forecast(setup), fastcast.scan(setup, {f"model.{name}.nu0": [100, 150]})
    for draw, subject in ((fastcast.plot, result), (fastcast.plot_maps, result), (fastcast.plot, table)):
        draw(subject, tmp_path / "a.svg")
        assert ElementTree.parse(tmp_path / "a.svg").getroot().tag.endswith("svg")
