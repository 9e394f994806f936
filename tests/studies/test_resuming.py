"""A scan never hands back rows that are stale, and never loses one."""

import json
import pickle
import shutil
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastcast
from fastcast.io.results.scan_file import Identity, ScanFile, ScanWarnings
from tests.helpers import ROOT, UNIFORM, python, small

GRID = {"instrument.depth_scale": [1, 2]}
TABLE = fastcast.CMBSpectra.built_in()


def curved(pivot):
    fastcast.register_sed(lambda nu, beta, c=0.0: nu**beta * np.exp(c * np.log(nu / pivot) ** 2), name="curved")
    return {"model.synchrotron.sed": "curved", "model.synchrotron.c": {"prior": [0, 0.1]}}


def line(centre):
    fastcast.register_sed(lambda nu, beta: nu**beta * (1 + (abs(nu - centre) < 3)), name="line")
    return {"sky.components.synchrotron.sed": "line"}


def bounded(upper):
    def model(ell, r):
        return r * TABLE.tensor[ell] + TABLE.lensing[ell], {"r": TABLE.tensor[ell]}

    return {"cosmology.model": fastcast.BModeModel(model, {"r": 0.002}, {"r": (0, upper)})}


SCANS = {
    "grid": lambda keys, csv: fastcast.scan(small(keys), GRID, csv=csv),
    "list": lambda keys, csv: fastcast.scan([small(keys)] * 2, csv=csv),
    "axis": lambda keys, csv: fastcast.scan(small(), GRID | {k: [x] for k, x in keys.items()}, csv=csv),
}


@pytest.mark.parametrize("scan", SCANS.values(), ids=SCANS)
@pytest.mark.parametrize("keys", [curved, line, bounded])
def test_an_edited_function_is_another_scan(keys, scan, tmp_path):
    assert not any(scan(keys(70), tmp_path / "s.csv")["error"])
    assert scan(keys(70), tmp_path / "s.csv").resumed == 2
    with pytest.raises(fastcast.InputError, match=r"came from (an)?other set-up"):
        scan(keys(150), tmp_path / "s.csv")


@pytest.mark.parametrize("name", SCANS)
def test_scans_with_functions_that_the_first_release_saved_resume(name, tmp_path):
    for suffix in ("csv", "csv.scan.json"):
        shutil.copy(ROOT / "tests" / "data" / "format-1" / f"functions-{name}.{suffix}", tmp_path)
    fastcast.register_sed(
        lambda nu, beta: (1 + beta / nu) / (nu * nu * nu), name="exact"
    )  # the same bits on any machine
    keys = {"model.synchrotron": {"sed": "exact", "beta": 1.0}, "model.dust.temp": 20.0}
    table = SCANS[name](keys, tmp_path / f"functions-{name}.csv")
    assert table.resumed == 2 and any("fastcast 0.1" in each for each in table.warnings)


def test_a_scan_of_an_older_version_resumes_and_says_so(tmp_path):
    fastcast.scan(small(), GRID, csv=(path := tmp_path / "s.csv"))
    assert not any("older version" in each for each in fastcast.scan(small(), GRID, csv=path).warnings)
    beside = json.loads((tmp_path / "s.csv.scan.json").read_text())
    del beside["version"]  # which leaves it as 0.2 wrote it
    (tmp_path / "s.csv.scan.json").write_text(json.dumps(beside))
    for _ in range(2):
        table = fastcast.scan(small(), GRID, csv=path)
        assert table.resumed == 2 and any("older version" in each for each in table.warnings)


def test_a_table_keeps_its_rows_when_its_file_is_reused(tmp_path):
    first = fastcast.scan(small(), GRID, csv=tmp_path / "s.csv")
    wanted, pickled = first["sigma_r"], pickle.dumps(first)
    (tmp_path / "s.csv").unlink()
    fastcast.scan(small({"cosmology.r": 0.5}), GRID, csv=tmp_path / "s.csv")
    assert_array_equal(first["sigma_r"], wanted)
    del first
    assert_array_equal(pickle.loads(pickled)["sigma_r"], wanted)


def test_a_header_without_a_newline_loses_no_row(tmp_path):
    fastcast.scan(small(), GRID, csv=(path := tmp_path / "s.csv"))
    whole = path.read_bytes()
    path.write_bytes(whole.splitlines()[0])
    assert len(fastcast.scan(small(), GRID, csv=path)["r"]) == 2 and path.read_bytes() == whole


def test_warnings_outlive_the_run_that_gave_them(tmp_path):
    setup = small({"sky.mask": np.ones(48)})
    first, again = (fastcast.scan(setup, GRID, csv=tmp_path / "s.csv") for _ in range(2))
    assert again.resumed == 2 and again.warnings == first.warnings and "upsampled" in again.warnings[0]
    assert json.loads((tmp_path / "s.csv.scan.json").read_text())["format_version"] == 1


def test_a_point_that_ran_out_of_memory_is_tried_again(tmp_path, monkeypatch):
    grid = {"sky.nside": [8, 256, -1]}
    with monkeypatch.context() as patch:
        patch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 1000}))
        first = fastcast.scan(small(UNIFORM), grid, csv=tmp_path / "s.csv")
        assert "GB of memory" in first["error"][1]
    again = fastcast.scan(small(UNIFORM), grid, csv=tmp_path / "s.csv")
    assert again.resumed == 2 and [bool(each) for each in again["error"]] == [False, False, True]


@pytest.mark.parametrize(
    ("grid", "truths"),
    [
        ({"cosmology": [{"r": 0.05, "lmax": 16}, {"lmax": 16}]}, [0.05, 0]),
        ({"cosmology.r": [0.05, None]}, [0.05, 0]),
        ({"sky.seed": [0, 1], "cosmology.model": [bounded(9)["cosmology.model"]], "cosmology.r": [0.5]}, [0.002] * 2),
    ],
)
def test_a_familys_bias_is_from_each_points_own_truth(grid, truths):
    table = fastcast.scan(small(UNIFORM), grid, family={"draws": 2, "sky.components.dust.temp": {"normal": [19, 1]}})
    assert_allclose(table["r"], np.repeat(truths, 2), atol=1e-6)
    assert_allclose([entry["bias"]["mean"] for entry in table.summary()], 0, atol=1e-6)


def test_a_family_that_draws_r():
    table = fastcast.scan(small(UNIFORM), GRID, family={"draws": 3, "cosmology.r": {"uniform": [0.1, 0.2]}})
    assert_allclose([entry["bias"]["std"] for entry in table.summary()], 0, atol=1e-6)


def warned_of(index):
    return [f"Every third row, such as {index}."] * (index % 3 == 0) + ["Most rows."] * (index != 4)


def scan_file(path):
    return ScanFile(path, ["point"], Identity("a", ""), lambda cells: int(cells[0]))


def add_rows(file, indices):
    for index in indices:
        file.warn(warned_of(index), index, [str(index)])
        file.append(index, [str(index)], {"r": 0.0})


@pytest.mark.parametrize("torn", [b"", b"[9, [", b"[9, [0, 1]],\nnu"])
def test_a_scan_that_dies_after_any_row_keeps_the_rows_of_its_warnings(torn, tmp_path):
    """A copy of its files, made while it runs, is what a kill would leave. A `torn` write was cut short."""
    order = [3, 6, 1, 0, 2, 4, 5, 7, 9, 8]
    (running := tmp_path / "running").mkdir()
    with closing(scan_file(running / "s.csv")) as file:
        for done, index in enumerate(order, 1):
            add_rows(file, [index])
            shutil.copytree(running, tmp_path / str(done))
        wanted = file.warnings.with_rows(10)
    assert "such as 0. [Rows 0, 3, 6, 9." in wanted[0] and "[Rows 0 to 3, 5 to 9." in wanted[1]
    for done in range(1, 11):
        beside = tmp_path / str(done) / "s.csv.scan.json"
        assert json.loads(beside.read_bytes())["format_version"] == 1
        if torn:
            beside.write_bytes(beside.read_bytes().removesuffix(b"null]}\n") + torn)
        with closing(scan_file(beside.with_name("s.csv"))) as file:
            add_rows(file, order[done:])
            assert file.rows == 10 and file.warnings.with_rows(10) == wanted


def test_no_row_looks_clean_because_a_scan_has_too_many_kinds_of_warning():
    warnings, restored = ScanWarnings(), ScanWarnings()
    for row in range(130):
        warnings.add(["a" * (row + 1)], row)
    restored.restore(warnings.saved())
    assert restored.with_rows(130) == warnings.with_rows(130)
    assert "not kept" in (last := warnings.with_rows(130)[-1]) and "[Rows 100 to 129." in last


KILLED_AT_THE_FIFTH_ROW = """
import os, sys, fastcast
from tests.helpers import small

def setups():
    for i in range(8):
        if i == 5 and int(sys.argv[2]):
            os.kill(os.getpid(), int(sys.argv[2]))
        yield small({"sky.mask": [1.0] * (48 if i % 2 == 0 else 768), "sky.f_sky": None})

print(*fastcast.scan(setups(), csv=sys.argv[1]).warnings)
"""


@pytest.mark.slow
def test_a_scan_that_is_killed_resumes_with_the_rows_of_its_warnings(tmp_path):
    killed, resumed = (python("-c", KILLED_AT_THE_FIFTH_ROW, tmp_path / "s.csv", sent, cwd=ROOT) for sent in (15, 0))
    assert killed.returncode == -15 and "[Rows 0, 2, 4, 6." in resumed.stdout
