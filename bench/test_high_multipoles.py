"""Patches to the lensing peak: whole commands against one transform, and their answers against the exact sums."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from bench import checks, yardsticks
from bench.yardsticks import seconds
from fastcast.likelihood import methods

TARGETS = {("fine_lmax_1000", 1000): (500, 4), ("fine_lmax_1000", 2000): (500, 8)}  # transforms, and GB
NSIDE = {250: 128, 500: 256, 1000: 512, 2000: 1024}


@pytest.mark.parametrize("lmax", NSIDE)
@pytest.mark.parametrize("name", ["patches_lmax_1000", "fine_lmax_1000"])
def test_patches_against_lmax(name, lmax, as_file, benchmark, report, request):
    if lmax > 1000:
        request.getfixturevalue("long")
    path = as_file(name, {"sky.nside": NSIDE[lmax], "cosmology.lmax": lmax})
    saved = path.with_suffix(".json")
    (_, peak, _), (one,) = yardsticks.beside(
        benchmark,
        lambda: yardsticks.command("run", path, "--json", saved),
        1,
        lambda: yardsticks.transform(NSIDE[lmax], lmax, 5),
    )
    transforms, gigabytes = TARGETS.get((name, lmax), (None, None))
    report(f"{seconds(benchmark):.1f} s, over a transform of {one:.3f} s", seconds(benchmark) / one, transforms)
    report("peak GB", peak, gigabytes)
    checks.against_its_spectra(fastcast.load_result(saved), fastcast.load(path))


def binned(spectra, name):
    """Sums over octaves of ℓ."""
    return np.bincount(np.log2(spectra.ell).astype(int) - 1, (2 * spectra.ell + 1) * getattr(spectra, name))


def test_against_the_exact_sums(long, source, benchmark, report, monkeypatch):
    """These need 9 GB."""
    setup = fastcast.load(source("patches_lmax_1000"))
    found = fastcast.forecast(setup)
    monkeypatch.setattr(methods, "AFFORDABLE", np.inf)
    exact = benchmark.pedantic(fastcast.forecast, (setup,), rounds=1)
    got, wanted = found.cosmology["r"], exact.cosmology["r"]
    assert got.value == pytest.approx(wanted.value, abs=0.02 * wanted.sigma)
    assert got.sigma == pytest.approx(wanted.sigma, rel=0.02)
    report(
        f"r moves by {(got.value - wanted.value) / wanted.sigma:+.3f}σ, and σ(r) by {got.sigma / wanted.sigma - 1:+.2%}"
    )
    for name in ("bias", "stat", "variance"):
        ratio = binned(found.spectra, name) / binned(exact.spectra, name)
        report(f"per cent by which {name} differs, in the worst octave", 100 * abs(ratio - 1).max(), 1)
    assert_allclose(binned(found.spectra, "stat"), binned(exact.spectra, "stat"), rtol=0.01)
