"""Maps in the forms that projects publish."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

import fastcast
from fastcast.io.maps import read_map
from tests.helpers import run, small

PIXELS = np.arange(700, 100, -3)
HEADER = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": 8}


def table(columns, **cards):
    kinds = {name: "J" if values.dtype.kind == "i" else "D" for name, values in columns.items()}
    hdu = fits.BinTableHDU.from_columns([fits.Column(x, kinds[x], "uK_CMB", array=y) for x, y in columns.items()])
    hdu.header.update(HEADER | cards)
    return hdu


def written(path, *tables):
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(path)
    return {"file": path}


def assert_partial(found, wanted):
    assert_allclose(found.values[:, PIXELS], wanted)
    assert np.isnan(found.values).sum() == len(wanted) * (768 - PIXELS.size)


@pytest.mark.parametrize(
    ("names", "order"), [(["SIGNAL"] * 3, [1, 2]), (["TEMPERATURE", "U_POLARISATION", "Q_POLARISATION"], [2, 1])]
)
def test_a_cut_sky_file_has_a_table_for_each_stokes_parameter(names, order, tmp_path, random):
    values, hits = random.random((3, PIXELS.size)), PIXELS % 7
    columns = [
        {"PIXEL": PIXELS, name: x, "N_OBS": hits, "SERROR": 2 * x} for name, x in zip(names, values, strict=True)
    ]
    spec = written(tmp_path / "cut.fits", *(table(each, INDXSCHM="EXPLICIT") for each in columns))
    assert_partial(read_map(spec, "polarisation"), values[order])
    assert_allclose(np.nan_to_num(read_map(spec, "hits").values)[0, PIXELS], hits)


@pytest.mark.parametrize("index", ["IPIX", "hpx_index", "where"])
@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("cards", [{}, {"INDXSCHM": "EXPLICIT"}])
def test_an_index_column_of_any_name(index, first, cards, tmp_path, random):
    q, u = values = random.random((2, PIXELS.size))
    columns = {index: PIXELS, "Q": q, "U": u} if first else {"Q": q, "U": u, index: PIXELS}
    assert_partial(read_map(written(tmp_path / "part.fits", table(columns, **cards)), "polarisation"), values)


def test_a_car_image_is_refused_as_one(tmp_path):
    fits.writeto(tmp_path / "car.fits", np.ones((19, 36)), fits.Header({"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR"}))
    with pytest.raises(fastcast.InputError, match=r"CAR projection.*map2healpix"):
        small({"sky.mask": tmp_path / "car.fits"})


def test_a_map_with_no_frame_is_warned_of(tmp_path):
    hp.write_map(tmp_path / "hits.fits", np.ones(768), dtype=float)
    for keys, count in (({}, 1), ({"frame": "galactic"}, 0)):
        notes = run({"instrument.hits": {"file": tmp_path / "hits.fits", **keys}}).warnings
        assert sum("hits.fits" in note and "Galactic" in note and "frame =" in note for note in notes) == count


@pytest.mark.parametrize("more", [{}, {"options.domain": "harmonic"}, {"model.dust.beta.nside": 1}])
def test_a_fit_that_fails_on_maps_in_kelvin_blames_the_unit(more):
    setup = small()
    sky = {"maps": setup.sky.observe(setup.instrument) * 1e-6, "mask": setup.sky.mask}
    with pytest.raises(fastcast.NumericalError, match=r"Check its unit\. That is the likely cause"):
        run({"sky": sky} | more)
    with pytest.raises(fastcast.NumericalError) as failure:
        run({"instrument.depth_scale": 1e6} | more)
    assert "likely cause" not in str(failure.value)
