"""The same work in this checkout and in another, in turns. The other's answer is printed, and ours is checked."""

import json
import resource

import numpy as np
import pytest

import fastcast
from bench import checks, workloads, yardsticks
from tests.helpers import KINDS, ROOT, python

SCRIPT = """
import json, sys, time
sys.path[:0] = sys.argv[1], sys.argv[1] + "/kernels"
import fastcast, numpy as np
setup = fastcast.load(*json.loads(sys.argv[2]))
fastcast.forecast(fastcast.override(setup, {{"sky.nside": 64, "cosmology.lmax": 16}}))
start = time.perf_counter()
found = fastcast.{}
print(json.dumps([time.perf_counter() - start, {}]))
"""
LAST_ROW = "list(found)[-1]"
TARGETS = {"demonstration": (1.6, None), "proposal_64": (4, 2), "patches_lmax_1000": (3, 3), "global_2048": (1.4, 4)}
ROUNDS = {"demonstration": 9, "global_2048": 1}


@pytest.fixture
def race(release, benchmark, report):
    """Times `call` in both, and returns our `answer`, which is a dict that holds σ(r)."""

    def run(arguments, call, answer, target, rounds):
        def once(folder):
            found = python("-c", SCRIPT.format(call, answer), folder, json.dumps(arguments), check=True)
            return json.loads(found.stdout)

        runs = []
        benchmark.pedantic(lambda: runs.append([once(ROOT), once(release)]), rounds=rounds)
        ours, theirs = np.min([[each[0] for each in pair] for pair in runs], axis=0)
        got, other = (each[1] for each in runs[-1])
        text = f"{ours:.2f} s against {theirs:.2f} s, with σ(r) = {got['sigma_r']:.8g} and {other['sigma_r']:.8g}"
        report(text, theirs / ours, at_least=target)
        return got

    return run


@pytest.mark.parametrize("name", ["demonstration", *workloads.BUILT_IN, "proposal_64", "patches_lmax_1000"])
def test_whole_command(name, release, as_file, benchmark, report):
    """`fastcast run`, with its start-up. A small run first warms both sets of kernels."""
    files = [] if name == "demonstration" else [as_file(name)]
    runs = []

    def both(*changes):
        return [yardsticks.command("run", *files, *changes, folder=each) for each in (ROOT, release)]

    both("--set", "sky.nside=64", "cosmology.lmax=30")
    benchmark.pedantic(lambda: runs.append(both()), rounds=ROUNDS.get(name, 2))
    (ours, our_peak), (theirs, their_peak) = np.min([[each[:2] for each in pair] for pair in runs], axis=0)
    speed, gigabytes = TARGETS.get(name, (1, round(their_peak, 2)))
    report(f"{ours:.2f} s against {theirs:.2f} s", theirs / ours, at_least=speed)
    report(f"peak GB, against {their_peak:.2f}", our_peak, gigabytes)
    checks.printed(fastcast.load(*files), runs[-1][0][2])


def test_a_forecast_as_tune_repeats_it(source, race):
    arguments = [source("priors"), {"options.beta_covariance": "sandwich"}]
    answer = "{'r': found.cosmology['r'].value, 'sigma_r': found.cosmology['r'].sigma}"
    checks.row(fastcast.load(*arguments), race(arguments, "forecast(setup)", answer, 3, rounds=5))


def test_ten_values_of_r(source, race):
    row = race([source("patches_256")], "scan(setup, {'cosmology.r': np.linspace(0, 0.01, 10)})", LAST_ROW, 1, rounds=2)
    checks.row(fastcast.load(source("patches_256"), {"cosmology.r": 0.01}), row)


def test_a_thousand_depths(small_source, race):
    row = race(small_source, "scan(setup, {'instrument.depth_p.3': np.linspace(5, 40, 1000)})", LAST_ROW, 1, rounds=5)
    setup = fastcast.override(fastcast.load(*small_source), {"instrument.depth_p.3": 40})
    checks.global_fit(setup, [row[kind] for kind in KINDS], row["r"], row["sigma_r"])


def test_optimize(small_source, race):
    answer = "{'sigma_r': found.after.sigma_r, 'bias': found.after.bias, 'depth_p': found.after.depth_p.tolist()}"
    best, given = race(small_source, "optimize(setup)", answer, 1, rounds=5), fastcast.load(*small_source)
    assert np.sum(np.power(best["depth_p"], -2)) == pytest.approx(np.sum(given.instrument.depth_p**-2))
    setup = fastcast.override(given, {"instrument.depth_p": best["depth_p"]})
    values = [each.value for each in fastcast.forecast(setup).spectral.values()]
    checks.global_fit(setup, values, setup.cosmology.r + best["bias"], best["sigma_r"])


def test_tune(release, as_file, benchmark, report, tmp_path):
    """`fastcast tune` from LiteBIRD's published patches, in CPU time. A small search first warms the kernels."""

    def tune(folder, path):
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        files = "--output", tmp_path / "tuned.toml", "--json", tmp_path / "tuning.json"
        yardsticks.command("tune", path, *files, folder=folder)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        found = json.loads((tmp_path / "tuning.json").read_text())
        return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, found

    small = as_file("multiresolution", {"sky.nside": 16, "cosmology.lmax": 32, "model.dust.beta.nside": 16})
    for folder in (release, ROOT):
        tune(folder, small)
    path, runs = as_file("multiresolution"), []
    benchmark.pedantic(lambda: runs.extend(tune(folder, path) for folder in (release, ROOT)), rounds=1)
    (theirs, their_search), (ours, our_search) = runs
    r = fastcast.forecast(tmp_path / "tuned.toml").cosmology["r"]
    assert np.hypot(r.bias, r.sigma) == pytest.approx(our_search["after"]["total"], rel=1e-3)
    report(f"{ours:.0f} s of CPU time against {theirs:.0f} s", theirs / ours, at_least=2)
    left, their_left = (each["after"]["total"] / each["before"]["total"] for each in (our_search, their_search))
    report(f"the total error over the start's, against {their_left:.3f}", left, round(their_left, 3))
