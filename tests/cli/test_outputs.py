"""No command writes over a file that it reads, or writes one file twice."""

import os
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import tomli_w

from fastcast.cli import _parser
from fastcast.io import claims, disk
from fastcast.support.errors import InputError
from tests.helpers import DEPTH, FREQUENCY, tables

MASK = ["--set", "sky.f_sky=", "sky.mask=mask.fits"]
SCAN = ["scan", "s.toml", "--set", 'scan={"cosmology.r"=[0.01]}']


@pytest.fixture
def refused(cli):
    """Run a command among some inputs. It must exit with 2 before any work, and leave every file as it was."""
    hp.write_map("mask.fits", np.ones(768), dtype=float)
    Path("band").write_text("".join(f"{nu} 1\n" for nu in (28, 30, 32)))
    Path("beam").write_text("".join(f"{ell} {np.exp(-(ell**2) / 1e4)}\n" for ell in range(40)))
    Path("noise").write_text("".join(f"{ell} 1e-5\n" for ell in range(2, 40)))
    rows = [f"{nu},{depth},{'band' * (nu == 30)}\n" for nu, depth in zip(FREQUENCY, DEPTH, strict=True)]
    Path("channels.csv").write_text("frequency,depth_p,bandpass\n" + "".join(rows))
    Path("s.toml").write_text(tomli_w.dumps(tables()))
    sky = {key: value for key, value in tables()["sky"].items() if key != "f_sky"}
    Path("sky.toml").write_text(tomli_w.dumps({"sky": sky | {"mask": "mask.fits"}}))
    os.symlink("mask.fits", "soft.png")
    os.link("mask.fits", "hard.png")
    os.symlink("new.json", "dangling.png")
    os.symlink(".", "here")

    def call(*arguments):
        before = {each: each.read_bytes() for each in Path().iterdir() if each.is_file()}
        code, out, err = cli(*arguments)
        assert {each: each.read_bytes() for each in Path().iterdir() if each.is_file()} == before
        assert code == 2 and not out
        return err

    return call


def output_flags():
    """Every command that takes a set-up, with each of its flags that names a file to write."""
    for command, parser in _parser()._subparsers._group_actions[0].choices.items():
        if any(action.dest == "setup" for action in parser._actions):
            flags = [action.option_strings[0] for action in parser._actions if action.metavar == "FILE"]
            yield from ((command, flag) for flag in flags if flag != "--sky")


@pytest.mark.parametrize(("command", "flag"), list(output_flags()))
def test_every_output_of_every_command(command, flag, refused):
    if flag == "--sacc":
        pytest.importorskip("sacc")
    assert f"{flag} soft.png would overwrite" in refused(command, "s.toml", *MASK, flag, "soft.png")


@pytest.mark.parametrize(
    "arguments",
    [
        ["run", "s.toml", *MASK, "--fits", "mask.fits"],
        ["run", "s.toml", *MASK, "--plot", "hard.png"],
        ["run", "sky.toml", "--json", "here/mask.fits"],
        ["run", "s.toml", "--json", "./s.toml"],
        ["run", "--set", "instrument={table='channels.csv'}", "--json", "band"],
        ["run", "--set", "instrument.add=[{table='channels.csv'}]", "--json", "channels.csv"],
        ["run", "--set", "instrument={frequency=[30,90,300],depth_p=1,beam='beam'}", "--json", "beam"],
        ["run", "--set", "instrument={frequency=[30,90],noise=['noise','noise']}", "--json", "noise"],
        ["run", "s.toml", "--set", 'scan={"sky.mask"=["mask.fits"]}', "--fits", "mask.fits"],
        ["scan", "s.toml", "--set", "sky.f_sky=", 'scan={"sky.mask"=[{file="mask.fits"}]}', "--plot", "soft.png"],
        ["scan", "s.toml", "--set", 'scan={"instrument"=[{table="channels.csv"}]}', "--csv", "a", "--plot", "band"],
        ["report", "s.toml", "--sky", "sky.toml", "--output", "mask.fits"],
        ["tune", "s.toml", "--sky", "sky.toml", "--output", "sky.toml"],
        ["tune", "s.toml", "--sky", "sky.toml", "--json", "mask.fits"],
    ],
    ids=" ".join,
)
def test_inputs_however_they_are_named(arguments, refused):
    assert "would overwrite" in refused(*arguments)


def test_pysms_own_templates(refused, local_templates):
    template = Path("pysm_2/dust_q_new.fits")
    before = template.read_bytes()
    assert "would overwrite" in refused("run", "s.toml", "--set", "sky.components=", "sky.pysm=d1", "--fits", template)
    assert template.read_bytes() == before


@pytest.mark.parametrize(
    "arguments",
    [
        ["run", "--json", "new.json", "--plot", "dangling.png"],
        ["run", "--json", "new", "--fits", "here/new"],
        ["run", "--json", "soft.png", "--plot", "hard.png"],
        ["run", "--json", "-", "--fits", "/dev/stdout"],
        ["tune", "s.toml", "--json", "s.tuned.toml"],
        ["report", "s.toml", "--json", "s.report.html"],
        ["optimize", "s.toml", "--json", "s.optimized.toml"],
    ],
    ids=" ".join,
)
def test_two_outputs_that_are_one_file(arguments, refused):
    assert "place of its own" in refused(*arguments)


def test_the_file_beside_a_scan_is_an_output(refused):
    os.symlink("a.csv.scan.json", "a.png")
    assert "place of its own" in refused(*SCAN, "--csv", "a.csv", "--plot", "a.png")


def test_a_new_set_up_spares_its_table(refused):
    assert "channels.csv exists" in refused("new", "channels.csv", "--space", "--output", "channels.csv")


def test_outputs_may_be_replaced_resumed_or_discarded(cli):
    Path("s.toml").write_text(tomli_w.dumps(tables()))
    for resumed in (0, 1):
        assert cli("run", "s.toml", "--json", "a.json")[0] == 0
        code, out, _ = cli(*SCAN, "--csv", "a.csv")
        assert code == 0 and f"{resumed} from an earlier run" in out
    assert cli("run", "s.toml", "--json", os.devnull, "--fits", os.devnull)[0] == 0


def test_an_output_that_nobody_claimed_still_spares_the_inputs(tmp_path):
    (path := tmp_path / "input").write_text("kept")
    with pytest.raises(InputError, match="would overwrite"), claims.guarding():
        disk.write_text(disk.read_text(path).upper(), path)
    assert path.read_text() == "kept"
    disk.write_text("outside a command, the caller decides", path)


def test_a_scan_whose_every_point_fails_is_a_failure(cli):
    Path("s.toml").write_text(tomli_w.dumps(tables()))
    for _ in range(2):  # and when it is resumed
        code, _, err = cli("scan", "s.toml", "--set", 'scan={"sky.nside"=[-1,-2]}', "--csv", "a.csv")
        assert code == 1 and "Every point" in err and Path("a.csv").read_text().count("sky.nside must") == 2
    assert cli("scan", "s.toml", "--set", 'scan={"sky.nside"=[-1,8]}')[0] == 0
