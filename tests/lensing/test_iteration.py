"""The lensing sums and their iteration, against 3j symbols, CAMB and published figures."""

from functools import cache
from itertools import pairwise
from math import factorial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from fastcast.lensing import iteration
from fastcast.lensing.iteration import LensingSums
from fastcast.lensing.prediction import lensing_noise, tables_of

TABLES = tables_of(fastcast.Cosmology(), 3000)
LMAX = 14


def three_j(a, b, c, x, y):
    """(a b c; x y -x-y) up to its sign, by Racah's sum."""
    z = -x - y
    if not abs(a - b) <= c <= a + b or abs(x) > a or abs(y) > b:
        return 0.0
    total = 0.0
    for k in range(a + b + 1):
        terms = [k, c - b + k + x, c - a + k - y, a + b - c - k, a - k - x, b - k + y]
        if min(terms) >= 0:
            total += (-1) ** k / np.prod([float(factorial(each)) for each in terms])
    above = [a + b - c, a - b + c, b + c - a, a + x, a - x, b + y, b - y, c + z, c - z]
    return total * np.sqrt(np.prod([float(factorial(each)) for each in above]) / factorial(a + b + c + 1))


@cache
def f_squared():
    """[ℓ, ℓ′, L]."""
    out = np.zeros((LMAX + 1,) * 3)
    for b, e, p in np.ndindex(out.shape):
        bracket = e * (e + 1) + p * (p + 1) - b * (b + 1)
        modes = (2 * b + 1) * (2 * e + 1) * (2 * p + 1) / (16 * np.pi)
        out[b, e, p] = (b + e + p) % 2 * modes * (bracket * three_j(b, e, p, -2, 2)) ** 2
    return out


def lensed(ee, potential):
    return f_squared() @ potential @ ee / (2 * np.arange(LMAX + 1) + 1)


def information(ee, weight):
    return np.einsum("bep,b,e->p", f_squared(), weight, ee) / (2 * np.arange(LMAX + 1) + 1)


def test_the_sums_are_those_of_3j_symbols(random):
    ee, potential, weight = random.random((3, LMAX + 1))
    sums = LensingSums(ee, 3 * LMAX)
    assert_allclose(sums.lensed(potential, LMAX), lensed(ee, potential), rtol=1e-9)
    assert_allclose(sums.information(weight, LMAX), information(ee, weight), rtol=1e-9)


def test_the_fixed_point_is_that_of_plain_iteration(random):
    ee, potential = random.random((2, LMAX + 1)) * (np.arange(LMAX + 1) > 1)
    bb = lensed(ee, potential * 1e-6)
    ell = np.arange(LMAX + 1)
    noise = np.where((ell >= 3) & (ell <= 12), bb.mean() / 30, np.inf)
    left = np.ones(LMAX + 1)
    for _ in range(300):
        found = information(ee**2 / (ee + noise), 1 / (left * bb + noise)) * (ell <= 12)
        seen = 1e-12 * potential**2 * found / (1 + 1e-6 * potential * found)
        left[2:] = 1 - lensed(ee**2 / (ee + noise), seen)[2:] / bb[2:]
    got = iteration.delens(iteration.Tables(ee, potential * 1e-6, bb), noise[:13], LMAX)
    assert left.min() < 0.9
    assert_allclose(got.left, left, rtol=1e-7)
    assert_allclose(got.reconstruction_noise[2:], 1 / found[2:13], rtol=1e-7)


def test_first_order_lensing_is_cambs_to_one_percent():
    """Beyond ℓ = 2000 the higher orders pass 1%."""
    assert_allclose(iteration.whole_lensing(TABLES, 2000)[2:], TABLES.bb[2:2001], rtol=0.01)


def delens(depth, fwhm, lmin=20, lmax=3000):
    return iteration.delens(TABLES, lensing_noise(fastcast.Delensing(lmin, lmax, depth, fwhm), None), 200)


@pytest.mark.parametrize(("depth", "wanted"), [(1.0, 0.137), (0.5, 0.069)])
def test_published_points(depth, wanted):
    assert delens(depth, 2.0).left[20:201].mean() == pytest.approx(wanted, abs=5e-4)


@pytest.mark.parametrize(
    "improving",
    [
        [(depth, 4, 30, 1500) for depth in (1e20, 300, 30, 3, 0.3, 0.03, 1e-4)],
        [(1, fwhm, 30, 1500) for fwhm in (3000, 300, 60, 15, 4, 0)],
        [(1, 2, 300, 1000), (1, 2, 30, 1000), (1, 2, 2, 1500)],
    ],
)
def test_less_noise_never_leaves_more_lensing(improving):
    left = [delens(*each).left[:1001] for each in improving]
    assert all((after <= before + 1e-9).all() for before, after in pairwise(left))
    assert 0 < left[-1].min() < left[0].min() - 0.1 and left[0].max() <= 1


@pytest.mark.parametrize("fwhm", [0, 30, 200])
def test_rounding_does_not_pass_for_information(fwhm):
    """Other nodes round differently. The range ends where the table does."""
    noise = lensing_noise(fastcast.Delensing(2, 8000, 0.3, fwhm), None)
    arguments = 1 / (TABLES.bb + noise), 8000
    first, second = (LensingSums(TABLES.ee**2 / (TABLES.ee + noise), n).information(*arguments) for n in (24000, 25000))
    both = (first > 0) & (second > 0) & (np.arange(8001) > 1)
    assert both[2:300].all()
    assert_allclose(first[both], second[both], rtol=0.01)


def test_an_iteration_that_does_not_settle_is_an_error(monkeypatch):
    monkeypatch.setattr(iteration, "_MOST_ITERATIONS", 2)
    with pytest.raises(fastcast.NumericalError, match="did not settle"):
        delens(0.5, 2.0, lmax=1500)
