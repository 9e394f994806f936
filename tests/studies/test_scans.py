import csv
import dataclasses
import gc
import itertools
import multiprocessing
import os
import signal
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import tomli_w
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fastcast
from fastcast.cli.reports import scan_text
from fastcast.io.setups import loading as setup_file
from fastcast.parallel import backends
from fastcast.residuals.cleanings import pixels as from_pixels
from fastcast.studies import scanning
from tests import naive
from tests.helpers import DEPTH, FREQUENCY, KINDS, UNIFORM, in_patches, run, small, tables

DEPTHS = {"instrument.depth_scale": np.linspace(0.5, 2, 12).tolist()}


def test_rows_equal_single_runs():
    grid = {
        "instrument.frequency.0": [25, 30],
        "model.dust.beta.nside": [0, 1],
        "sky.f_sky": [0.5, 0.7],
        "cosmology.r": [0, 0.01],
    }
    table = fastcast.scan(small(), grid)
    assert table.columns == (*grid, "r", "sigma_r", "upper_95", *KINDS, "error") and len(table) == 16
    for row in table:
        result = run({key: row[key] for key in grid})
        fit = result.cosmology["r"]
        assert_allclose(
            [row["r"], row["sigma_r"], row["upper_95"]], [fit.value, fit.sigma, fit.upper_95], atol=1e-5 * fit.sigma
        )
        assert_allclose(
            [row[kind] for kind in KINDS], [np.mean(result.spectral[kind].value) for kind in KINDS], rtol=1e-7
        )
    assert pd.DataFrame(dict(table)).shape == (16, 11)


def test_failed_points_get_a_message_and_text_stays_text(tmp_path):
    grid = {"instrument.depth_scale": [-1, 1e9, 1], "options.likelihood": ["=1+1", "diagonal"]}
    table = fastcast.scan(small(), grid, csv=tmp_path / "s.csv")
    assert [bool(each) for each in table["error"]] == [True] * 5 + [False]
    assert (
        "depth_scale" in table["error"][1]
        and "cannot constrain" in table["error"][3]
        and np.isnan(table["r"][:5]).all()
    )
    assert list(csv.reader((tmp_path / "s.csv").read_text().splitlines()))[1][:2] == ["-1", "'=1+1"]
    assert table["options.likelihood"][0] == "=1+1"


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"instrument.depth_scal": [1]}, "'depth_scale'"),
        ({"cosmology.r": 1}, "list"),
        ({"cosmology.r": []}, "at least one"),
        ({}, "nothing to scan"),
        ({key: range(1000) for key in ("cosmology.r", "cosmology.a_lens", "sky.seed")}, "limit"),
    ],
)
def test_bad_grids(grid, message):
    with pytest.raises(fastcast.InputError, match=message):
        fastcast.scan(small(), grid)


def test_an_interrupted_scan_resumes_and_another_is_refused(tmp_path, monkeypatch):
    path, calls, forecast = tmp_path / "s.csv", [], scanning.analyse
    fastcast.scan(small(), DEPTHS, csv=tmp_path / "whole.csv")

    def interrupted(setup):
        calls.append(1)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return forecast(setup)

    monkeypatch.setattr(scanning, "analyse", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fastcast.scan(small(), DEPTHS, csv=path)
    path.write_bytes(kept := path.read_bytes() + b"1.18,0.0")
    for other, grid in ((small({"sky.seed": 1}), DEPTHS), (small(), {"instrument.depth_scale": [0.5]})):
        with pytest.raises(fastcast.InputError, match="another set-up"):
            fastcast.scan(other, grid, csv=path)
    assert path.read_bytes() == kept
    assert fastcast.scan(small(), DEPTHS, csv=path).resumed == 5 and len(calls) == 13
    assert path.read_bytes() == (tmp_path / "whole.csv").read_bytes()


def test_a_changed_map_file_or_a_strangers_file_is_refused(tmp_path):
    np.save(mask := tmp_path / "mask.npy", np.ones(768))
    scans = [lambda: fastcast.scan(small({"sky.mask": mask}), DEPTHS, csv=tmp_path / "a.csv")]
    scans += [lambda: fastcast.scan(small(), {"sky.mask": [str(mask)]}, csv=tmp_path / "b.csv")]
    assert [len(each()) for each in scans] == [12, 1]
    np.save(mask, np.arange(768) > 9)
    (tmp_path / "c.csv").write_text("mine\n")
    for each in (*scans, lambda: fastcast.scan(small(), DEPTHS, csv=tmp_path / "c.csv")):
        with pytest.raises(fastcast.InputError, match="left as it is"):
            each()
    assert (tmp_path / "c.csv").read_text() == "mine\n"


def test_any_iterable_of_setups(tmp_path):
    def setups(r=0.002):
        yield from (small({"model.dust.temp": 20, "cosmology.r": r}), {"sky": {"nside": 3}}, tables())

    table = fastcast.scan(setups(), csv=tmp_path / "s.csv")
    assert table["r"][2] == pytest.approx(run().cosmology["r"].value) and "lmax" in table["error"][1]
    assert np.isnan(table["dust.temp"][0]) and table["dust.temp"][2] > 0
    assert fastcast.scan(setups(), csv=tmp_path / "s.csv").resumed == 3
    with pytest.raises(fastcast.InputError, match="point 0 differs"):
        fastcast.scan(setups(0.1), csv=tmp_path / "s.csv")


def test_a_family_of_skies():
    laws = {"sky.components.dust.temp": {"normal": [19, 2]}, "sky.seed": {"integers": [0, 2]}}
    setup = small(UNIFORM | {"model.dust.temp": 19})
    table = fastcast.scan(setup, {"cosmology.r": [0.01, 0.02]}, family={"draws": 60, "seed": 4, **laws})
    drawn = table["sky.components.dust.temp"].reshape(2, 60)
    assert_array_equal(*drawn)
    assert abs(drawn.mean() - 19) < 0.8 and 1.4 < drawn.std() < 2.6 and set(table["sky.seed"]) == {0, 1, 2}
    row = list(table)[70]
    assert row["r"] == pytest.approx(
        fastcast.forecast(fastcast.override(setup, {k: row[k] for k in ("cosmology.r", *laws)})).cosmology["r"].value
    )
    summary = table.summary()[1]
    assert summary["bias"]["mean"] == pytest.approx(table["r"][60:].mean() - 0.02)
    assert summary["sigma_r"]["percentiles"][50] == np.median(table["sigma_r"][60:])
    for seed, same in ((4, True), (5, False)):
        again = fastcast.scan(setup, family={"draws": 3, "seed": seed, **laws})
        assert (again["sky.components.dust.temp"] == drawn[0, :3]).all() == same


@pytest.mark.parametrize(
    ("law", "distribution"),
    [
        ({"normal": [20, 2]}, stats.norm(20, 2)),
        ({"lognormal": [20, 0.1]}, stats.lognorm(0.1, scale=20)),
        ({"uniform": [15, 25]}, stats.uniform(15, 10)),
    ],
)
def test_draws_follow_their_laws(law, distribution):
    drawn = fastcast.scan(small(UNIFORM), family={"draws": 200, "sky.components.dust.temp": law})
    assert stats.kstest(drawn["sky.components.dust.temp"], distribution.cdf).pvalue > 0.003


@pytest.mark.slow
def test_memory_does_not_grow_with_the_points(monkeypatch):
    held, calls, forecast = [], itertools.count(), scanning.analyse

    def watched(setup):
        if next(calls) in (199, 799):
            gc.collect()  # which also empties the interpreter's free lists
            held.append(tracemalloc.get_traced_memory()[0])
        return forecast(setup)

    monkeypatch.setattr(scanning, "analyse", watched)
    tracemalloc.start()
    try:
        fastcast.scan(small(), {"cosmology.r": np.linspace(0, 1, 20), "cosmology.a_lens": np.linspace(0, 1, 40)})
    finally:
        tracemalloc.stop()
    assert held[1] - held[0] < 600 * 100  # bytes; the index of rows takes eight a point


def map_setup():
    setup = small()
    return dataclasses.replace(setup, sky=fastcast.Sky.from_maps(setup.sky.observe(setup.instrument), setup.sky.mask))


def test_workers_give_the_same_rows_and_get_each_sky_once(tmp_path, monkeypatch):
    sent, submit = [], backends.Processes.submit

    def counted(self, lane, parcel, wanted):
        sent.extend((lane, token) for token in wanted)
        assert len(parcel.payload) < 5000 * 12  # the maps alone are 98,304 bytes
        return submit(self, lane, parcel, wanted)

    monkeypatch.setattr(backends.Processes, "submit", counted)
    for workers in (1, 2):
        fastcast.scan(map_setup(), DEPTHS, csv=tmp_path / f"{workers}.csv", workers=workers)
    pd.testing.assert_frame_equal(*(pd.read_csv(tmp_path / f"{workers}.csv") for workers in (1, 2)), rtol=1e-9, atol=0)
    assert len(sent) == len(set(sent)) == 2 * 3  # maps, mask and cache


@pytest.mark.slow
def test_a_point_that_kills_its_worker_takes_no_other_with_it(monkeypatch):
    monkeypatch.setattr("fastcast.parallel.runner._TRIES", 2)

    def fatal(nu, beta):
        if np.any(beta == -9):
            os.kill(os.getpid(), signal.SIGKILL)
        return nu**beta

    fastcast.register_sed(fatal)
    table = fastcast.scan(
        small(UNIFORM | {"sky.components.synchrotron.sed": "fatal"}),
        {"sky.components.synchrotron.beta": [-3, -3.1, -3.2, -9, -2.9]},
        workers=2,
    )
    assert ["died" in each for each in table["error"]] == [False, False, False, True, False]
    assert_allclose(table["synchrotron.beta"], [-3, -3.1, -3.2, np.nan, -2.9], rtol=1e-6)


def test_the_callers_own_executor():
    wanted = fastcast.scan(small(in_patches(1, 0, 0)), DEPTHS)["r"]
    for executor in (ThreadPoolExecutor(2), ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))):
        with executor:
            assert_allclose(
                fastcast.scan(small(in_patches(1, 0, 0)), DEPTHS, executor=executor)["r"], wanted, rtol=1e-9
            )
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as forking,
        pytest.raises(fastcast.InputError, match="forks"),
    ):
        fastcast.scan(small(), DEPTHS, executor=forking)


def rows_in(path):
    return path.read_bytes().count(b"\n") - 1 if path.exists() else 0


def start_scan(tmp_path, points, *options):
    """Start the command, and return it once it is under way."""
    (tmp_path / "s.toml").write_text(
        tomli_w.dumps(tables() | {"scan": {"cosmology.r": np.linspace(0, 1, points).tolist()}})
    )
    # A shell's background job inherits an ignored SIGINT, so the usual handler is put back.
    code = "import runpy, signal; signal.signal(2, signal.default_int_handler)"
    code += "; runpy.run_module('fastcast', run_name='__main__')"
    command = [sys.executable, "-c", code, "scan", "s.toml", "--csv", "s.csv", *options]
    process = subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    for _ in range(20_000):
        if rows_in(tmp_path / "s.csv") >= 200 or process.poll() is not None:
            break
        time.sleep(0.01)
    return process


def check_rows(path, points):
    table = pd.read_csv(path, converters={"cosmology.r": float})
    assert table["cosmology.r"].tolist() == np.linspace(0, 1, points).tolist() and table["error"].isna().all()
    assert table["r"].iloc[-1] == pytest.approx(run({"cosmology.r": 1}).cosmology["r"].value)


@pytest.mark.slow
def test_ctrl_c_keeps_finished_rows(tmp_path):
    process = start_scan(tmp_path, 2500, "--workers", "2")
    process.send_signal(signal.SIGINT)
    error = process.communicate(timeout=100)[1]
    assert process.returncode == 130 and "Traceback" not in error, error
    assert 200 <= (kept := rows_in(tmp_path / "s.csv")) < 2500
    assert fastcast.scan(tmp_path / "s.toml", csv=tmp_path / "s.csv").resumed == kept
    check_rows(tmp_path / "s.csv", 2500)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_gives_every_row_once(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=0, **options) as cluster, distributed.Client(cluster) as client:
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--nthreads",
            "1",
            "--no-nanny",
        ]
        command += [
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            "--local-directory",
            str(tmp_path),
        ]
        processes = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=120)
            processes.append(scan := start_scan(tmp_path, 3000, "--scheduler", cluster.scheduler_address))
            processes[0].kill()
            at_kill = rows_in(tmp_path / "s.csv")
            error = scan.communicate(timeout=200)[1]
            assert scan.returncode == 0 and 200 <= at_kill < 3000, error
        finally:
            for process in processes:
                process.kill()
                process.wait()
    check_rows(tmp_path / "s.csv", 3000)


@pytest.mark.parametrize(
    ("key", "fits", "transforms"), [("cosmology.r", 1, 1), ("instrument.depth_p.2", 3, 3), ("systematics.gain", 3, 3)]
)
def test_a_scan_of_patches_redoes_only_what_changed(key, fits, transforms):
    setup, values = small(in_patches(1, 1, 1)), [0.1, 0.2, 0.3] if key != "cosmology.r" else [0, 0.01, 0.3]
    with (
        mock.patch.object(from_pixels, "fit_spectral", wraps=from_pixels.fit_spectral) as fit,
        mock.patch.object(from_pixels, "patch_residuals", wraps=from_pixels.patch_residuals) as transform,
    ):
        table = fastcast.scan(setup, {key: values})
    assert (fit.call_count, transform.call_count) == (fits, transforms)
    alone = [fastcast.forecast(fastcast.override(setup, {key: value})).cosmology["r"].sigma for value in values]
    assert table["sigma_r"] == pytest.approx(alone, rel=1e-7)


def test_a_row_is_the_twins_minimum_whatever_came_before_it():
    """Neighbouring depths share the point from which their fits start."""
    depths = np.geomspace(0.3, 300, 24)
    forward, backward = (fastcast.scan(small(), {"instrument.depth_p.3": x}) for x in (depths, depths[::-1]))
    for column in (*KINDS, "r", "sigma_r", "upper_95"):
        assert_array_equal(forward[column], backward[column][::-1])
    setup = small()
    d = np.moveaxis(setup.sky.observe(setup.instrument)[:, :, setup.sky.mask > 0], 2, 0)
    for depth, row in zip(depths, forward, strict=True):
        weight = 4 * np.pi / 768 / (np.r_[DEPTH[:3], depth, DEPTH[4:]] * naive.ARCMIN) ** 2

        def chi2(*x, weight=weight):
            return naive.chi2(naive.mixing(FREQUENCY, 0, *x), weight, d).sum()

        _, slope, bend = naive.derivatives(chi2, [row[kind] for kind in KINDS], (1e-3, 2e-2, 1e-3))
        assert 0 <= slope @ np.linalg.solve(2 * bend, slope) < 1e-8  # the squared distance, in σ


def test_dropping_a_point_runs_no_python_that_could_swallow_a_ctrl_c():
    setup = small()
    gc.collect()
    before, points, calls = len(setup_file._WRITTEN), [fastcast.override(setup, {"instrument.depth_scale": 2})], []
    assert len(setup_file._WRITTEN) == before + 1
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code.co_name))
    points.clear()
    sys.setprofile(None)
    assert calls == [] and len(setup_file._WRITTEN) == before


def test_a_row_is_the_forecast_alone_where_the_fit_has_several_minima():
    second = {"sed": "modified_blackbody", "beta": {"start": 2.2}, "temp": 10}
    setup, scales = small({"model.dust.temp": 19.6, "model.cold": second}), [0.1, 0.3, 1, 3]
    alone = [fastcast.forecast(fastcast.override(setup, {"instrument.depth_scale": x})) for x in scales]
    table = fastcast.scan(setup, {"instrument.depth_scale": scales})
    assert table["cold.beta"] == pytest.approx([each.spectral["cold.beta"].value for each in alone], rel=1e-9)
    assert any("several minima" in note for note in alone[-1].warnings)
    assert not any("several minima" in note for note in fastcast.forecast(small()).warnings)


def test_warnings_name_their_rows_after_a_resume_too_and_the_best_row_is_named(tmp_path):
    grid = {"instrument.depth_scale": [300, 1, 0.5, 200, 0.1]}
    table = fastcast.scan(small(), grid, csv=tmp_path / "a.csv")
    (misfit,) = (note for note in table.warnings if "misfits" in note)
    assert misfit.endswith("[Rows 1 to 2, 4. The figures are those of row 1, instrument.depth_scale = 1]")
    assert fastcast.scan(small(), grid, csv=tmp_path / "a.csv").warnings == table.warnings
    assert f"Best row, {np.nanargmin(np.hypot(table['r'] - 0.002, table['sigma_r']))}:" in scan_text(table)
