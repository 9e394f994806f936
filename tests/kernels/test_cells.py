"""W, P and their derivatives against a matrix per pixel, and the identities that they obey."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fastcast.fit.cells import Noise
from fastcast.observation.channels import channels_of
from fastcast.observation.mixing import Mixing
from fastcast.observation.survey import ONES
from fastcast.residuals.fields import group_weights
from fastcast_kernels import cells
from tests import naive
from tests.helpers import DEPTH, FREQUENCY, small

SETUP = small()
MIXING = Mixing(SETUP.model, channels_of(SETUP.instrument).bandpasses)
LOWER = np.tril_indices(3)


def matrix(*values):
    return naive.mixing(FREQUENCY, 0, *values)


def close(got, wanted, tolerance=1e-7):
    for a, b in zip(got, wanted, strict=True):
        assert_allclose(a, b, rtol=0, atol=tolerance * abs(b).max())


@pytest.mark.parametrize("size", [1, 15, 16, 17, 70])
@pytest.mark.parametrize("groups", ["one", "runs", "each"])
def test_cell_kernels(size, groups, random):
    group = {"one": np.zeros(size, int), "runs": np.arange(size) // 5, "each": np.arange(size)}[groups]
    values = random.normal([[1.5], [20], [-3]], [[0.1], [2], [0.1]], (3, group[-1] + 1))
    hits, rows, pixel = random.uniform(0.3, 2, (2, size)), np.arange(8) % 2, np.arange(size)
    weight = hits[rows].T / np.square(DEPTH)
    d = matrix(1.6, 18, -3.2) @ random.normal(0, 30, (size, 3, 2)) + random.normal(size=(size, 8, 2))
    shared = (*Noise(1 / np.array(DEPTH), rows, np.sqrt(hits)).arguments(MIXING, MIXING.table(values)), pixel, group)
    data, point, steps = d.reshape(size, 16).T.copy(), list(values[:, group]), (1e-3, 1e-2, 1e-3)

    out = np.zeros((29, group[-1] + 1))
    cells.spectral_terms(*shared, data, pixel, np.full((1, 1), 2.0), out)
    value, first, second = naive.derivatives(lambda *x: naive.chi2(matrix(*x), weight, d), point, steps)
    a, slopes, _ = naive.derivatives(matrix, point, steps)
    w, p, m = naive.weights(a, weight)
    gauss = np.einsum("ipks,pkl,jpls->ijp", slopes @ (w @ d), p, slopes @ (w @ d))
    each = [value, *first / 2, *second[LOWER] / 2, *gauss[LOWER], *naive.meat(a, slopes, weight, d)[LOWER]]
    close([out[0], *out[2:17], *(out[17:23] + out[23:])], [np.bincount(group, x) for x in each])
    close(naive.gradient(a, slopes, weight, d), first / 2)
    assert not out[1].any()

    sigma, inverse = (np.cov(random.normal(size=(3, 9))) for _ in range(2))
    drift = random.normal(size=3)
    fields, variance = np.empty((8, size)), np.empty((1, size))
    expansion = np.concatenate([sigma[LOWER], inverse[LOWER], drift])
    cells.clean(*shared, data, pixel, np.tile(expansion[:, None], out.shape[1]), fields, variance)
    y, first, second = naive.derivatives(lambda *x: (naive.weights(matrix(*x), weight)[0] @ d)[:, 0].T, point, steps)
    w_i = naive.derivatives(lambda *x: naive.weights(matrix(*x), weight)[0][:, 0], point, steps)[1]
    pd_i = naive.derivatives(lambda *x: naive.weights(matrix(*x), weight)[1] @ d, point, steps)[1]
    y += np.einsum("ij,ijsp->sp", sigma, second) / 2 + np.tensordot(drift, first, 1)
    y -= np.einsum("ik,ipn,kpns->sp", inverse, w_i / weight, pd_i)
    close(fields.reshape(4, 2, size), [y, *first])
    assert_allclose(variance[0], m[:, 0, 0], rtol=1e-10)
    cells.clean(*shared, data, pixel, ONES, fields[:6], variance)
    close(fields[:6].reshape(3, 2, size), np.moveaxis(w @ d, 0, 2), 1e-10)


@given(st.floats(0.8, 2.5), st.floats(8, 50), st.floats(-4, -2), st.lists(st.floats(0.1, 100), min_size=8, max_size=8))
def test_w_inverts_a_and_p_annuls_it(beta_d, temp, beta_s, depth):
    table, noise = MIXING.table(np.array([[beta_d], [temp], [beta_s]])), Noise(1 / np.array(depth), np.zeros(8, int))
    a, zero = matrix(beta_d, temp, beta_s), np.zeros(1, int)
    assert_allclose(group_weights(MIXING, table, noise, ONES)[0].reshape(3, 8) @ a, np.eye(3), atol=1e-9)
    moved = group_weights(MIXING, table, noise, np.ones((15, 1)))[0].reshape(4, 8)
    assert_allclose(moved.sum(axis=1), [1, 0, 0, 0], atol=1e-9)  # no parameter moves the CMB
    out = np.zeros((29, 1))
    cells.spectral_terms(*noise.arguments(MIXING, table), zero, zero, a.reshape(-1, 1), zero, np.ones((1, 1)), out)
    assert out[0, 0] < 1e-24 * np.sum((a.T / depth) ** 2)
