"""Patches by region and by cluster."""

import healpy as hp
import numpy as np
import pytest

import fastcast
from tests.helpers import PRIORS, assert_same, run, small

BASE = PRIORS | {"sky.nside": 32}
VECTORS = np.array(hp.pix2vec(32, np.arange(12288)))


def beta(**keys):
    return BASE | {f"model.dust.beta.{key}": value for key, value in keys.items()}


def healpix(nside):
    return hp.vec2pix(nside, *VECTORS)


def same_patches(first, second):
    return len(set(zip(first, second, strict=True))) == len(set(first)) == len(set(second))


def test_regions_from_a_label_map():
    regions = np.array([7, -2, 30])[np.digitize(VECTORS[0], [-0.4, 0.3])]
    labels = np.select([regions == -2, regions == 7], [healpix(2), -1], 100 + healpix(1))
    result = run(beta(regions=regions, nside=[2, 0, 1]))
    places = result.patch_map("dust.beta")
    assert same_patches(places[places >= 0], labels[places >= 0])
    assert_same(run(beta(patches=places)), result)


def test_regions_from_quantiles_of_brightness(tmp_path):
    template = np.array([[20], [10]]) * np.exp(VECTORS[0])
    dust = {"template": template, "unit": "uK_CMB", "nu0": 353, "sed": "modified_blackbody", "beta": 1.6, "temp": 20}
    keys = beta(nside=[0, 0, 2], regions={"brightness": "dust", "quantiles": [0.2, 0.5]}) | {"sky.f_sky": 1.0}
    places = run(keys | {"sky.components.dust": dust}).patch_map("dust.beta")
    assert np.mean(np.minimum(places, 2) == np.digitize(VECTORS[0], [-0.6, 0])) > 0.99
    assert same_patches(places[places > 1], healpix(2)[places > 1])
    fastcast.save_setup(small(keys), tmp_path / "setup.toml")
    assert_same(fastcast.forecast(fastcast.load(tmp_path / "setup.toml")), run(keys))


@pytest.mark.parametrize("count", [7, 60])
@pytest.mark.parametrize("hits", [{}, {"instrument.hits": np.exp(2 * VECTORS[1])}])
def test_clusters_are_compact_and_equally_constrained(count, hits):
    keys = beta(clusters=count) | hits | {"model.dust.temp": 20.9, "model.synchrotron.beta": -3.0}
    result = run({key: x for key, x in keys.items() if not key.endswith(("temp.prior", "synchrotron.beta.prior"))})
    errors, places = result.spectral["dust.beta"].sigma, result.patch_map("dust.beta")
    assert errors.size == count and errors.max() < 1.25 * errors.min()
    spread = [np.sum(VECTORS[:, places == i].var(axis=1)) / (2 * np.mean(places == i)) for i in range(count)]
    assert np.median(spread) < 1.6  # a disc has about 1, and patches drawn at random would have count/2


def test_clusters_follow_their_seed_and_not_the_depths():
    first, again, deeper, other = (
        run(beta(clusters=20) | more).patch_map("dust.beta")
        for more in ({}, {"model.dust.beta.seed": 0}, {"instrument.depth_p.7": 3}, {"model.dust.beta.seed": 1})
    )
    assert (first == again).all() and (first == deeper).all() and not same_patches(first, other)


def test_as_many_clusters_as_pixels():
    assert run(PRIORS | {"sky.f_sky": 0.125, "model.dust.beta.clusters": 96}).spectral["dust.beta"].patch.size == 96


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"nside": [1, 2]}, "go together"),
        ({"nside": [1, 2], "regions": healpix(1)}, "2 values, but its regions have 12"),
        ({"nside": [1, 2], "regions": {"brightness": "dusty"}}, "'dust'"),
        ({"nside": [1, 2], "regions": {"brightness": "dust", "quantiles": [0.2, 0.5]}}, "1 rising number between"),
        ({"nside": [1, 64], "regions": {"brightness": "dust"}}, "nside is 64"),
        ({"clusters": 0}, "whole number"),
        ({"clusters": 10_000}, "outnumber"),
        ({"seed": 1}, "goes with clusters"),
    ],
)
def test_bad_divisions_are_refused(keys, words):
    with pytest.raises(fastcast.InputError, match=words):
        run(beta(**keys))
