"""The SED, pixel, harmonic, noise and likelihood kernels against their twins, at sizes around a block's."""

import healpy as hp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fastcast.observation.bandpasses import bandpasses_of
from fastcast.sphere import transforms
from fastcast_kernels import elementary, likelihood, noise, pixels, seds
from fastcast_kernels.blocks import read, write
from fastcast_kernels.jit import In2, Kernel, Out2
from tests import naive

SIZES = [1, 15, 16, 17, 100]
HATS = ((353.0, 0.0), (30.0, 0.3), (150.0, 0.0), (400.0, 0.25))
LAWS = {
    "modified_blackbody": (seds.MODIFIED_BLACKBODY, [(1, 2), (8, 40), (1, 1)]),
    "power_law": (seds.POWER_LAW, [(-3.5, -2), (-0.2, 0.2), (20, 100)]),
}


def elementary_functions(x: In2, out: Out2) -> None:
    for start in range(0, x.shape[1], 16):
        write(out, 0, start, 16, elementary.exp(read(x, 0, start, 16)))
        write(out, 1, start, 16, elementary.expm1(read(x, 0, start, 16)))
        write(out, 2, start, 16, elementary.log(read(x, 1, start, 16)))


def test_elementary_functions(random, monkeypatch):
    monkeypatch.setattr("fastcast_kernels.cache.folder", lambda: None)
    sizes = 10 ** random.uniform(-20, 2.84, 4096) * random.choice([-1, 1], 4096)
    x, out = np.array([sizes, np.exp(sizes)]), np.empty((3, 4096))
    x[:, :3] = [[np.nan, 800, -np.inf], [np.nan, -1, 0]]
    Kernel(elementary_functions)(x, out)
    assert_allclose(out[:, 3:], [np.exp(x[0, 3:]), np.expm1(x[0, 3:]), np.log(x[1, 3:])], rtol=1e-15)
    assert np.isnan(out[:, 0]).all() and np.isnan(out[2, :3]).all()
    assert out[0, 1] == np.inf and out[0, 2] < 1e-300


def seen(name, nu0, hats, *values):
    used = [np.asarray(x)[:, None] for x in values[: 2 if name == "modified_blackbody" else 3]]
    return np.array([naive.in_band(lambda nu: getattr(naive, name)(nu, nu0, *used), *hat) for hat in hats])


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("name", LAWS)
def test_add_emission(name, size, random):
    law, ranges = LAWS[name]
    values, template = [random.uniform(*each, (1, 120)) for each in ranges], random.normal(size=(2, 120))
    chosen, bands, out = np.sort(random.choice(120, size, replace=False)), bandpasses_of(HATS), np.ones((6, size))
    seds.add_emission(law, 353.0, bands.nodes, bands.edges, *values, 0.5, template, chosen, out)
    sed = seen(name, 353.0, HATS, *(x[0, chosen] for x in values))
    assert_allclose(out - 1, (0.5 * (sed[1:] / sed[0])[:, None] * template[:, chosen]).reshape(6, size), 1e-9, 1e-15)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("name", LAWS)
def test_mixing_column_and_its_derivatives(name, size, random):
    law, ranges = LAWS[name]
    values, bands, out = (
        np.array([random.uniform(*each, size) for each in ranges]),
        bandpasses_of(HATS),
        np.empty((40, size)),
    )
    seds.mixing_column(law, 150.0, bands.nodes, bands.edges, values, np.arange(10), out)
    f, first, second = naive.derivatives(lambda *x: seen(name, 150.0, HATS, *x), list(values), [1e-3] * 3)
    assert_allclose(out.reshape(10, 4, size) / f, np.array([f, *first, *second[np.tril_indices(3)]]) / f, 1e-7, 1e-9)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("order", ["consecutive", "scattered"])
def test_pixel_passes(size, order, random):
    maps, hits = random.normal(size=(8, 120)), random.uniform(0.5, 2, (1, 120))
    chosen = np.arange(3, 3 + size) if order == "consecutive" else random.permutation(120)[:size]
    d = maps[:, chosen].reshape(4, 2, size)

    out = np.ones((8, size))
    seds.add_template(np.arange(4.0), maps[:2], chosen, out)
    assert_allclose(out, 1 + np.kron(np.arange(4.0)[:, None], d[0]), atol=1e-15)

    edges, sums = np.array([0, size // 3, size]), np.empty((2, 4, 4))
    pixels.moments(maps, chosen, hits, chosen, edges, sums)
    each = np.einsum("ksp,lsp,p->pkl", d, d, hits[0, chosen])
    assert_allclose(sums, [each[: size // 3].sum(0), each[size // 3 :].sum(0)], atol=1e-12)

    vectors = np.zeros((16, 2))
    assert pixels.factor_moments(sums, vectors) == np.linalg.matrix_rank(sums).max()
    assert_allclose(np.einsum("krc,lrc->ckl", *[vectors.reshape(4, 4, 2)] * 2), sums, atol=1e-12)

    weights, groups, out = random.normal(size=(12, 5)), random.integers(0, 5, size), np.empty((6, size))
    pixels.combine(weights, groups, maps, chosen, out)
    assert_allclose(
        out.reshape(3, 2, size), np.einsum("fkp,ksp->fsp", weights.reshape(3, 4, 5)[..., groups], d), atol=1e-13
    )

    placed, wanted = np.zeros((2, 8, 125))
    pixels.place_rotated(maps, chosen, hits, chosen, 5, placed)
    wanted[:, chosen + 5] = (np.stack([d[:, 1], -d[:, 0]], axis=1) * hits[0, chosen]).reshape(8, size)
    assert_array_equal(placed, wanted)

    maps[[0, 3, 7], random.choice(chosen, 3)] = np.nan, -np.inf, hp.UNSEEN
    flags = np.zeros(size, bool)
    pixels.flag_missing(maps, chosen, flags)
    assert_array_equal(flags, ~(abs(maps[:, chosen]) < 1e20).all(axis=0))


@pytest.mark.parametrize("lmax", [2, 17, 40])
def test_cross_spectra_and_real_modes(lmax, random):
    alm = np.array([transforms.draw_alm(random, lmax) for _ in range(3)])
    wanted = [[hp.alm2cl(a, b) for a in alm] for b in alm]
    assert_allclose(transforms.cross_spectra(alm, lmax), np.transpose(wanted), atol=1e-14)
    assert_allclose(transforms.real_modes(alm[0], 2, lmax), naive.real_modes(alm[0], 2, lmax), rtol=1e-15)


def test_noise_is_accurate_over_hundreds_of_decades():
    frequency, fwhm = np.array([40.0, 70, 100, 100, 150, 280, 280]), np.array([70.0, 50, 38, 30, 31, 21, 20])
    band, depth = np.array([0, 1, 2, 2, 3, 4, 4]), np.array([37.0, 17, 9, 10, 5, 14, 20])
    a, ell = naive.mixing(frequency, 0, 1.5, 20, -3), np.array([[2.0, 30, 500, 2000, 4000, 6000, 50_000]])
    shape = np.array([(fwhm * naive.ARCMIN) ** 2 / (8 * np.log(2)), np.full(7, 40.0), np.full(7, -2.0)])
    out = np.empty_like(ell)
    noise.cleaned_noise(a[[0, 1, 2, 4, 5], ::-1].copy(), band, depth**-2, shape, np.empty((0, 0)), ell, out)
    with mpmath.workdps(900):
        for x, got in zip(ell[0, :-1], out[0], strict=False):
            weight = mpmath.diag(
                [
                    mpmath.exp(-x * (x + 1) * s) / d**2 / (1 + (x / 40) ** -2)
                    for s, d in zip(shape[0], depth, strict=True)
                ]
            )
            assert_allclose(got, float(((mpmath.matrix(a).T * weight * mpmath.matrix(a)) ** -1)[0, 0]), rtol=1e-10)
    assert out[0, -2] > 1e200 and out[0, -1] == np.inf


def woodbury_kernel(ell, noise_level, true, bias, gram, vy, basis, theta, averaged=True):
    def padded(rows):
        return np.pad(np.array(rows, float), ((0, 0), (0, -ell.size % 16)))

    spectra = padded([2 * ell + 1, noise_level, true, bias, *gram[:, np.tri(gram.shape[1], dtype=bool)].T, *vy.T])
    spectra[likelihood.NOISE, ell.size :] = 1
    out = np.empty((1, 3))
    likelihood.woodbury(spectra, gram.shape[1], averaged, 0.7, padded([0 * ell, *basis]), np.array([theta]), out)
    return out[0] / 0.7


@pytest.mark.parametrize("n", [0, 1, 4])
@pytest.mark.parametrize("lmax", [2, 17, 20])
def test_woodbury_against_explicit_matrices(n, lmax, random):
    ell = np.arange(2, lmax + 1)
    count, basis, level = 2 * ell + 1, random.uniform(0.5, 2, (2, ell.size)), random.uniform(0.5, 2, ell.size)
    v, y = random.normal(size=(count.sum(), n)), random.normal(size=count.sum())
    parts = list(zip(*(np.split(x, np.cumsum(count)[:-1]) for x in (v, y)), strict=True))
    gram, vy = (np.array([part[0].T @ part[i] for part in parts]) for i in range(2))
    true, theta = basis.T @ [1.0, 1.0], np.array([0.6, 1.3])
    bias = np.array([b @ b for _, b in parts]) / count

    def explicit(theta):
        return naive.explicit_likelihood(np.repeat(theta @ basis + level, count), np.repeat(true + level, count), y, v)

    def one_map(theta):
        c = np.diag(np.repeat(theta @ basis + level, count)) + v @ v.T
        diagonal = count @ np.log(theta @ basis + level)
        log_k = np.linalg.slogdet(c)[1] - diagonal
        return y @ np.linalg.solve(c, y) + log_k / 0.7 + diagonal - count @ (1 + np.log(true + level))

    got = woodbury_kernel(ell, level, true, bias, gram, vy, basis, theta)
    twin = naive.woodbury(ell, theta @ basis + level, basis, true + level, bias, gram, vy)
    assert_allclose(got, np.append(*twin), rtol=1e-11)
    excess = bias - true - level
    single = woodbury_kernel(ell, level, true, excess, gram, vy, basis, theta, averaged=False)
    for found, function in ((got, explicit), (single, one_map)):
        assert_allclose(found[0], function(theta), rtol=1e-11)
        assert_allclose(found[1:], [(function(theta + h) - function(theta - h)) / 2e-5 for h in 1e-5 * np.eye(2)], 1e-6)
