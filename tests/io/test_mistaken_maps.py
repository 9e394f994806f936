"""A map with an ordinary mistake gives the clean result, or a message that names the cause. A clean one gets none."""

import healpy as hp
import numpy as np
import pytest
from astropy import units
from numpy.testing import assert_allclose, assert_array_equal

import fastcast
from fastcast.io.maps import read_map
from fastcast.sphere.arrays import as_map
from fastcast.sphere.inspection import SedParameter
from tests.helpers import PRIORS, assert_same, run, slow, small
from tests.io.mistakes import DUST, channel_files, directions, said, saved, warns

X, Y, Z = directions(8)
NORTH = Z > 0.2
MAPS = small().sky.observe(small().instrument)
TEMPLATES = {name: each.template.rows_at(8) for name, each in small().sky.components.items()}


def template(name, values, **keys):
    return {f"sky.components.{name}.template": {"values": values, "unit": "uK_CMB", **keys}} | {
        f"sky.components.{name}.nu0": {"dust": 353, "synchrotron": 30}[name]
    }


@pytest.mark.parametrize(
    ("fill", "changes"),
    [(0, {}), (0, {"options.domain": "harmonic"}), (0, {"sky.nside": 4, "cosmology.lmax": 8}), (-9999, {})],
)
def test_filled_frequency_maps_are_masked(fill, changes):
    got, wanted = (run({"sky.maps": np.where(NORTH, MAPS, x)} | changes) for x in (fill, hp.UNSEEN))
    assert_same(got, wanted, 1e-9)
    assert said(got, "masked", "-9999" if fill else "zeros") == 1


def test_one_filled_channel_is_masked_unless_it_has_no_hits_there(tmp_path):
    maps = MAPS.copy()
    maps[2] *= NORTH
    files = channel_files(tmp_path, maps)
    got = run({"sky.maps": files})
    assert said(got, "zeros", ": c.fits.") and got.f_sky == np.mean(NORTH * small().sky.mask)
    hits = ["even"] * 2 + [1.0 * NORTH] + ["even"] * 5
    assert run({"sky.maps": files, "instrument.hits": hits}).f_sky == run().f_sky
    files[2] = {"file": files[2], "blank": "none"}
    assert run({"sky.maps": files} | PRIORS).f_sky == run().f_sky


def test_zeros_that_are_no_gap_change_nothing(random):
    assert run({"sky.maps": MAPS * small().sky.mask}).warnings == run({"sky.maps": MAPS}).warnings
    rounded = np.round(random.normal(0, 0.6, (2, 3072)))
    assert not any(as_map(x, "polarisation", "m", "uK_CMB").zero_filled for x in (rounded, 0 * rounded))


def test_templates_are_masked_where_all_are_zero_and_doubted_where_one_is():
    dust, synchrotron = (template(name, NORTH * qu) for name, qu in TEMPLATES.items())
    wanted = run(template("dust", TEMPLATES["dust"] * NORTH, blank=0))
    assert_same(run(dust | synchrotron), wanted, 1e-9)
    assert wanted.f_sky < 0.5 and warns(dust, "dust.template", "zeros", "blank = 0")
    assert not said(run(template("dust", TEMPLATES["dust"] * NORTH, blank="none")), "zeros")


@pytest.mark.parametrize(
    ("name", "values", "fill"),
    [("beta", 1.5 + Z / 50, 0), ("temp", 20 + X, 0), ("beta", 1.5 + Z / 50, -999), ("temp", 20 + X, 1e20)],
)
def test_a_filled_parameter_map_is_masked(name, values, fill, tmp_path):
    file = saved(tmp_path / "p.fits", np.where(Y < 0.8, values, fill).astype(np.float32))
    got = run({DUST + name: file})
    assert_same(got, run({DUST + name: np.where(Y < 0.8, values, np.nan).astype(np.float32)}), 1e-9)
    assert said(got, "masked", "p.fits")


def test_zeros_that_were_blurred_are_named():
    assert warns({"sky.components.synchrotron.beta": -3 * np.clip(3 * (0.8 - Y), 0, 1)} | PRIORS, "exactly 0", "blank")


def test_a_parameter_that_can_be_zero_keeps_its_zeros():
    for parameter, values in (("running", -0.05 * NORTH), ("beta", np.maximum(Z, 0))):
        assert as_map(values, "parameter", "m", parameter=SedParameter("power_law", parameter)).blank is None


@pytest.mark.parametrize(
    ("unit", "factor", "keys"),
    [("mK", 1e3, {}), ("uK", 1e6, {}), ("K", 1, {}), ("uK_RJ", 1, {}), ("K", 1e3, {"unit": "mK"})],
)
def test_a_temperature_map_is_converted_unless_its_unit_is_stale(unit, factor, keys, tmp_path):
    file = saved(tmp_path / "t.fits", factor * (20 + X), unit)
    temp = small({DUST + "temp": {"file": file, **keys}}).sky.components["dust"].terms[0]["temp"]
    assert_allclose(temp.values[0], 20 + X)


@pytest.mark.parametrize(("name", "values"), [("temp", 2e4 + X), ("temp", 1.5 + X / 9), ("beta", X / 50 - 1.5)])
def test_an_implausible_parameter_is_named(name, values):
    assert warns({DUST + name: values} | PRIORS, DUST + name, "implausible for", "unit")


@pytest.mark.parametrize("dtype", [np.int16, np.int32, np.int64, np.uint8, np.uint16])
def test_the_end_of_an_integer_type_is_a_blank_label(dtype, tmp_path):
    blank = np.iinfo(dtype).min or np.iinfo(dtype).max
    np.save(tmp_path / "p.npy", np.where(Y < 0.5, (X > 0) + 2 * (Z > 0), blank).astype(dtype))
    got = run({"model.dust.beta.patches": str(tmp_path / "p.npy")})
    assert got.spectral["dust.beta"].patch.tolist() == [0, 1, 2, 3]
    assert got.f_sky == np.mean(small().sky.mask * (Y < 0.5)) and said(got, "masked", "blank", "p.npy")


def test_labels_that_only_reach_such_a_value_are_kept():
    assert as_map(np.arange(768) // 3, "labels", "p").labels.size == 256


def test_the_label_minus_one_is_doubted_only_where_it_is_observed():
    labels = (X > 0) + 2 * (Z > 0)
    assert warns({"model.dust.beta.patches": np.where(Y < 0.5, labels, -1)}, "label -1", "blank = -1")
    assert not said(run({"model.dust.beta.patches": np.where(small().sky.mask, labels, -1)}), "label -1")
    got = run({"model.dust.beta.patches": {"values": np.where(Y < 0.5, labels, -1), "blank": -1}})
    assert got.spectral["dust.beta"].patch.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("blank", [hp.UNSEEN, np.nan, -1, -(2**31)])
def test_regions_may_be_blank_outside_the_mask(blank):
    def forecast(outside):
        regions = np.where(small().sky.mask, 1 + NORTH, outside)
        return run({"model.dust.beta": {"nside": [0, 1], "regions": regions, "prior": [1.55, 0.2]}})

    got, wanted = forecast(blank), forecast(1)
    assert_same(got, wanted, 1e-12)
    assert got.warnings == wanted.warnings


def maps_in_each_role(nside, random):
    x, _, z = directions(nside)
    np.random.seed(random.integers(100))
    field = hp.synfast(np.arange(1, 3 * nside) ** -2.6, nside)
    return [
        ("mask", 1.0 * (abs(z) > 0.3)),
        ("mask", 1.0 * (x > 0.8)),
        ("mask", np.clip(5 * (x + z - 0.5), 0, 1)),
        ("hits", np.maximum(x - 0.5, 0)),
        ("labels", hp.vec2pix(2, *directions(nside)) * 1.0),
        ("parameter", 1.5 + field / 100),
        ("polarisation", np.array([field, field[::-1]])),
    ]


@pytest.mark.parametrize("nside", [16, slow(128)])
def test_the_other_ordering_is_noticed_in_every_role(nside, random, tmp_path):
    for kind, values in maps_in_each_role(nside, random):
        nested, unit = hp.reorder(values, r2n=True), "uK_CMB" if kind == "polarisation" else None
        for data, nest, other in (
            (values, False, ""),
            (nested, True, ""),
            (nested, False, "nested"),
            (values, True, "ring"),
        ):
            spec = {"file": saved(tmp_path / "m.fits", data, unit, nest=nest)}
            notes = read_map(spec, kind).notes
            assert [f'ordering = "{other}"' in note for note in notes] == [True] * bool(other), (kind, nest)
        settled = as_map({"values": nested, "ordering": "nested"}, kind, "m", unit)
        assert not settled.notes and (settled.values == values).all()
        assert not as_map({"values": nested, "ordering": "ring"}, kind, "m", unit).notes


def test_a_list_of_maps_in_the_other_ordering_warns_once():
    nested = hp.ud_grade(MAPS.reshape(16, -1), 8, order_in="RING", order_out="NESTED").reshape(MAPS.shape)
    assert warns({"sky.maps": list(nested), "sky.unit": "uK_CMB"}, "sky.maps.", "ordering")


@pytest.mark.parametrize("f_sky", [0.2, 0.6, 0.9])
def test_a_tapered_cut_in_latitude_is_in_its_own_ordering(f_sky):
    mask = small({"sky.nside": 64, "sky.f_sky": f_sky, "sky.apodise": 8}).sky.mask
    assert not as_map(mask, "mask", "m").notes


@pytest.mark.parametrize("coarse", [1, 4, 16])
def test_healpix_patches_are_in_their_own_ordering(coarse, random):
    labels = hp.vec2pix(coarse, *directions(128))
    assert not as_map(labels, "labels", "m").notes
    assert not as_map(random.normal(size=12 * coarse**2)[labels], "parameter", "m").notes


def test_noise_and_point_sources_are_in_no_ordering(random):
    for nside in (1, 2, 4, 12, 64):
        noise = random.random(12 * nside**2)
        assert not any(as_map(x, "mask", "m").notes for x in (noise, noise > 0.02, noise > 0.5, 0 * noise))


HITS = np.where(X > 0, 0.05 + X**2, 0)
VARIANCE = np.where(X > 0, 3 / (0.05 + X**2), hp.UNSEEN)
RMS = np.sqrt(np.maximum(VARIANCE, 0))


@pytest.mark.parametrize(
    ("values", "column", "unit", "keys", "is_noted"),
    [
        (VARIANCE, "T", "Kcmb^2", {}, True),
        (VARIANCE, "UU_COV", None, {}, True),
        (VARIANCE, "T", "(mK_CMB)^2", {}, True),
        (RMS, "SIGMA_Q", "uK", {}, True),
        (RMS, "T", "uK.arcmin", {}, True),
        (RMS, "T", None, {"holds": "rms"}, False),
        (HITS, "IVAR", "uK^-2", {}, False),
        (HITS, "T", "1/uK^2", {}, False),
        (HITS, "N_OBS", "mK", {}, False),
        (HITS, "VAR", None, {"holds": "hits"}, False),
    ],
)
def test_a_map_of_noise_becomes_hits(values, column, unit, keys, is_noted, tmp_path):
    found = read_map({"file": saved(tmp_path / "n.fits", values, unit, column_names=[column]), **keys}, "hits")
    assert_allclose(found.values[0] / found.values.max(), HITS / HITS.max(), atol=1e-12)
    assert len(found.notes) == is_noted


def test_a_map_that_may_be_of_noise_is_named(tmp_path):
    assert warns({"instrument.hits": np.maximum(VARIANCE, 0)}, "rises towards its edge", "holds =")
    assert warns({"instrument.hits": RMS * units.uK}, "unit uK", "taken as hits")
    assert warns({"sky.mask": saved(tmp_path / "v.fits", HITS / 2, "uK^2")}, "v.fits", "noise")


@pytest.mark.parametrize("ringing", [1e-6, 1e-4, 1e-2])
def test_ringing_hits_are_named_and_can_be_cut(ringing):
    field = np.where(Z > 0.6, 1000 * Z, 0)
    smoothed = field + (Z <= 0.6) * 1000 * ringing * np.sin(40 * Z + X) * np.exp(2 * (Z - 1))
    assert warns({"instrument.hits": np.maximum(smoothed, 0)}, "typical hits", "threshold =")
    assert not said(run({"instrument.hits": np.maximum(smoothed, 0), "sky.mask": Z > 0.6}), "threshold")
    assert_array_equal(
        small({"instrument.hits": {"values": smoothed, "threshold": 20}}).instrument.hits[0].values[0], field
    )
    if ringing > 1e-5:
        with pytest.raises(fastcast.InputError, match=r"negative hits.*threshold ="):
            small({"instrument.hits": smoothed})


def test_the_shallow_tier_of_a_survey_is_no_ringing():
    assert not as_map(np.where(Z > 0.9, 500, 1 + X / 3), "hits", "h").doubts


@pytest.mark.parametrize(
    ("values", "threshold", "words"),
    [
        (1.0 * NORTH, 0, "every pixel"),
        (1000 + 500 * Z, 0.5, "every pixel"),
        (np.where(X > 0, NORTH, np.nan), 0, "hold 0"),
        (np.where(NORTH, Z, np.nan), 0, None),
        (Z, 0, None),
        (1.0 * NORTH, 1, None),
    ],
)
def test_a_threshold_that_cuts_nothing_is_named(values, threshold, words):
    notes = as_map({"values": values, "threshold": threshold}, "mask", "m").notes
    assert [words in note and "threshold" in note for note in notes] == [True] * bool(words)


def test_a_guessed_blank_keeps_a_scans_hash_and_a_stated_one_does_not():
    values = np.where(NORTH, 1.5, 0)
    parameter = SedParameter("modified_blackbody", "beta")
    guessed, stated = (
        as_map({"values": values, "blank": x}, "parameter", "m", parameter=parameter) for x in (None, "none")
    )
    assert guessed.blank == 0 and stated.blank is None
    assert guessed.digest == as_map(values, "parameter", "m").digest != stated.digest
