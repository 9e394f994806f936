"""Maps in different frames, against the same sky made in each."""

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastcast
from tests.helpers import SHARED, UNIFORM, needs_shared, run, small

NSIDE = 32
THETA, PHI = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2))


def polarised_along(direction):
    """Q and U of the tensor d dᵗ projected on the sky, which has a meaning in any frame."""
    south = np.array([np.cos(THETA) * np.cos(PHI), np.cos(THETA) * np.sin(PHI), -np.sin(THETA)])
    east = np.array([-np.sin(PHI), np.cos(PHI), 0 * PHI])
    a, b = direction @ south, direction @ east
    return 30 * np.array([a * a - b * b, 2 * a * b])


@pytest.mark.parametrize(("name", "code"), [("equatorial", "C"), ("Ecliptic", "E")])
def test_q_and_u_turn_with_the_axes(name, code):
    direction = np.array([0.6, 0.0, 0.8])

    def sky(values, frame):
        template = {"values": values, "frame": frame, "unit": "uK_CMB"}
        keys = {
            "sky.nside": NSIDE,
            "sky.components.synchrotron.template": template,
            "sky.components.synchrotron.nu0": 30,
        }
        return small(UNIFORM | keys)

    given = sky(polarised_along(hp.Rotator(coord=["G", code])(direction)), name)
    wanted = sky(polarised_along(direction), "galactic")
    difference = given.sky.observe(given.instrument) - wanted.sky.observe(given.instrument)
    assert difference[0].std() < 0.01 and abs(difference[0]).max() < 0.3  # of 30
    assert any("rotated to the sky's Galactic frame" in each for each in fastcast.forecast(given).warnings)


def test_a_field_keeps_its_place_and_its_values(tmp_path):
    field = (THETA < 0.6) * (2 + np.cos(PHI))
    hp.write_map(path := tmp_path / "hits.fits", field, coord="C", dtype=float)
    setup = small({"sky.nside": NSIDE, "instrument.hits": str(path), "sky.mask": {"file": path, "threshold": 0.5}})
    mask = setup.sky.mask
    centre = np.array(hp.pix2vec(NSIDE, np.flatnonzero(mask))).mean(axis=1)
    assert_allclose(np.ravel(hp.vec2ang(centre, lonlat=True)), [122.93, 27.13], atol=0.3)  # the celestial pole
    assert set(mask) == {0, 1} and not any("masked" in each for each in fastcast.forecast(setup).warnings)
    assert_array_equal(fastcast.override(setup, {"sky.mask.frame": "galactic"}).sky.mask, field > 0)


def test_frames_that_are_not_known(tmp_path):
    hp.write_map(path := tmp_path / "hits.fits", np.ones(768), extra_header=[("COORDSYS", "HORIZON")], dtype=float)
    with pytest.raises(fastcast.InputError, match=r"hits\.fits is in HORIZON.*frame ="):
        small({"instrument.hits": str(path)})
    with pytest.raises(fastcast.InputError, match="equatorial"):
        run({"instrument.hits": {"file": path, "frame": "up"}})


@needs_shared
def test_the_simons_observatorys_hits_need_no_preparation():
    instrument = {"preset": "so-sat", "hits": "../data/so_sat_hits.fits", "depth_f_sky": 0.1}
    changes = {"instrument": instrument, "sky.mask": None, "cosmology.a_lens": 1.0}
    result = fastcast.forecast(fastcast.load(SHARED / "realism" / "coupled_field.toml", changes))
    assert 1.5e-3 < result.cosmology["r"].sigma < 4e-3 and any("from equatorial" in x for x in result.warnings)


def test_missing_pixels_turn_with_the_map():
    values = np.where(THETA < 0.5, np.nan, polarised_along(np.array([0.6, 0.0, 0.8])))
    template = {"values": values, "frame": "equatorial", "unit": "uK_CMB"}
    keys = {"sky.nside": NSIDE, "sky.components.synchrotron.template": template, "sky.components.synchrotron.nu0": 30}
    setup = small(UNIFORM | keys)
    missing = np.flatnonzero(np.isnan(setup.sky.observe(setup.instrument)[0, 0]))
    centre = np.array(hp.pix2vec(NSIDE, missing)).mean(axis=1)
    assert_allclose(np.ravel(hp.vec2ang(centre, lonlat=True)), [122.93, 27.13], atol=0.3)  # the celestial pole
