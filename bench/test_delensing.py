"""Delensing against pytempura, where it can be imported, and its Wigner sums against ducc0."""

import dataclasses

import ducc0
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from bench.yardsticks import fastest, seconds
from fastcast.lensing import iteration
from fastcast.lensing.prediction import lensing_noise, tables_of
from fastcast.sphere.wigner import Correlations
from fastcast.support.cache import Store
from fastcast_kernels import threads

LMIN, LMAX = 20, 3000


def test_delensing(benchmark, report, monkeypatch):
    tables = tables_of(fastcast.Cosmology(), LMAX)
    # pytempura subtracts first-order B modes where we scale the table, so both get a table of first order.
    tables = dataclasses.replace(tables, bb=iteration.whole_lensing(tables, LMAX))
    noise = lensing_noise(fastcast.Delensing(LMIN, LMAX, 1.0, 2.0), None)

    def again():
        return iteration.delens(tables, noise, LMAX, tolerance=1e-4)

    def first():
        monkeypatch.setattr(iteration, "_WHOLE_LENSING", Store())
        return again()

    found = benchmark.pedantic(first, rounds=7)
    later = fastest(again, 7)
    report(f"{seconds(benchmark):.3f} s, and {later:.3f} s once the tables' own lensing is known")
    peer = pytest.importorskip("pytempura").norm_lens.qeb_iter
    ee, potential, bb = (each[: LMAX + 1] for each in (tables.ee, tables.potential, tables.bb))
    finite = np.where(np.isfinite(noise), noise, 1e30)
    theirs = []
    ends = LMAX, LMAX, LMIN, LMAX, LMIN, LMAX
    baseline = fastest(
        lambda: theirs.append(peer(*ends, ee, ee, ee + finite, bb + finite, potential, iter=12, conv=0)), 1
    )
    ratio = theirs[0][0][100] / found.reconstruction_noise[100]
    report(f"their N^φ at L = 100 is {ratio:.4f} times ours")
    assert ratio == pytest.approx(1, abs=0.02)
    report(f"against twelve iterations of pytempura, {baseline:.1f} s", baseline / seconds(benchmark), at_least=100)


def test_wigner_sums(benchmark, report):
    nodes, spectrum = Correlations(3 * LMAX), np.ones(LMAX + 1)
    ell = np.arange(LMAX + 1)
    alm = np.array([np.sqrt((2 * ell + 1) / (4 * np.pi)) * (ell > 1), 0 * ell], complex)
    where = {"theta": np.arccos(nodes.x), "mval": np.uint64([2]), "mstart": np.uint64([0]), "nthreads": threads.count()}

    def theirs():
        return ducc0.sht.alm2leg(alm=alm, lmax=LMAX, spin=2, **where)

    ours = benchmark.pedantic(lambda: nodes.of_spectrum(spectrum, 2, 2), rounds=15)
    assert_allclose(abs(theirs()[0, :, 0]), abs(ours.mean(axis=0)), atol=1e-7 * abs(ours).max())
    report("against ducc0's Legendre transform of one m", fastest(theirs, 15) / seconds(benchmark), at_least=1)
