"""Both ways of transforming patches, against one healpy transform per column."""

from types import SimpleNamespace

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from fastcast.observation.records import observe
from fastcast.observation.window import even_window
from fastcast.residuals.patches import zones
from fastcast.residuals.patches.modes import PixelPatches, patch_maps
from fastcast.sphere import transforms
from fastcast_kernels import patches
from tests import naive
from tests.helpers import engine_of, in_patches, small


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize(("nside", "lmin", "lmax"), [(1, 2, 2), (8, 2, 23), (16, 11, 30)])
def test_columns_of_patches(nside, lmin, lmax, together, random, monkeypatch):
    size = 12 * nside**2
    mask = random.uniform(0.2, 1, size) * (random.random(size) < 0.9)
    layouts = in_patches(min(nside, 2), random.integers(0, 4, size), 0)
    setup = small({"sky.nside": nside, "sky.mask": mask, "cosmology.lmax": lmax} | layouts)
    engine, fields = engine_of(setup), random.normal(size=(8, size))
    survey, layout = engine.survey, engine.layout
    monkeypatch.setattr(zones, "_kernel_is_faster", lambda *_: together)
    modes = PixelPatches(
        patch_maps(lambda span: (fields, survey.pixels[span]), survey, observe(setup).sky.mask, layout, lmax, 0)
    )
    columns = np.hstack(
        [np.eye(layout.size), random.normal(size=(layout.size, 9)) * (random.random((layout.size, 9)) < 0.1)]
    )
    got = modes.of(sparse.csc_array(columns), lmin, lmax)
    for column, found in zip(columns.T, got.T, strict=True):
        whole = np.zeros((2, size))
        whole[:, survey.pixels] = np.einsum(
            "tsp,tp->sp", fields.reshape(4, 2, -1)[1:, :, survey.pixels], column[layout.index[:, layout.group]]
        )
        assert_allclose(found, naive.b_modes(whole * mask, lmin, lmax) / np.sqrt(np.mean(mask**2)), atol=1e-12)


def test_shared_transform_holds_at_its_highest_multipole(random, monkeypatch):
    """Near sin θ = 1/e, the starting values that are dropped come closest to mattering."""
    nside, lmax = 512, patches.LMAX
    pixels = np.sort(hp.query_disc(nside, hp.ang2vec(np.arcsin(1 / np.e), 0.0), 0.01))
    survey = SimpleNamespace(nside=nside, pixels=pixels)
    window = even_window(1.0)
    layout = SimpleNamespace(
        size=1, groups=1, index=np.zeros((1, 1), int), groups_in=lambda span: np.zeros(pixels.size, int)
    )
    fields = random.normal(size=(4, pixels.size))
    modes = PixelPatches(
        patch_maps(lambda span: (fields, np.arange(span.start, span.stop)), survey, window, layout, lmax, 0)
    )
    monkeypatch.setattr(zones, "_kernel_is_faster", lambda *_: True)
    wanted = transforms.real_modes(transforms.analyse(modes.maps.values[2:], transforms.rings(nside), lmax)[0], 2, lmax)
    assert_allclose(modes.of(sparse.csc_array([[1.0]]), 2, lmax)[:, 0], wanted, atol=1e-10 * abs(wanted).max())


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-6)])
def test_zones_of_small_patches_leave_out_only_what_is_lost_in_rounding(dtype, tolerance, random):
    """There are several blocks to a zone, and near the poles most orders m are dropped."""
    nside, lmax = 32, 90
    setup = small({"sky.nside": nside, "sky.f_sky": 1, "cosmology.lmax": lmax} | in_patches(16, 0, 0))
    engine, fields = engine_of(setup), random.normal(size=(8, 12 * nside**2))
    survey, layout = engine.survey, engine.layout
    modes = PixelPatches(
        patch_maps(lambda span: (fields, survey.pixels[span]), survey, observe(setup).sky.mask, layout, lmax, 0)
    )
    for chosen, most_m in ((np.arange(40), 60), (np.arange(1400, 1549), lmax)):
        out = np.full(((lmax + 1) ** 2 - 4, chosen.size + 1), np.nan, dtype)
        highest_m = modes.fill(sparse.eye_array(layout.size, format="csc")[:, chosen], 2, lmax, out)
        patch = layout.index[0, layout.group]
        wanted = np.transpose([naive.b_modes(fields[2:4] * (patch == each), 2, lmax) for each in chosen])
        assert_allclose(out[:, :-1], wanted, atol=tolerance * abs(wanted).max(), rtol=0)
        assert np.isnan(out[:, -1]).all() and highest_m[lmax] <= most_m
        assert not any(out[ell**2 - 3 + 2 * highest_m[ell] : (ell + 1) ** 2 - 4, :-1].any() for ell in range(2, lmax))
