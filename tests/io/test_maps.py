"""Each way of saving a map gives the clean map, or a message that names the file, the key and the remedy."""

import dataclasses
import gzip

import healpy as hp
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose, assert_array_equal

import fastcast
from tests import naive
from tests.helpers import FREQUENCY, SHARED, assert_same, needs_shared, run, small

KEY = "sky.components.dust.template"
QU = np.round(np.random.default_rng(3).normal(0, 40, (2, 768)))  # whole numbers survive every format
IQU, SEEN = np.array([0 * QU[0] + 1, *QU]), small().sky.mask > 0
RJ = naive.planck_slope(353.0) / 353**2
JANSKY = 2 * 1.380649e-23 * (353e9 / 299792458) ** 2 * 1e14 * RJ  # MJy/sr in 1 µK_CMB


def write(path, maps=IQU, unit="uK_CMB", cards=(), **options):
    hp.write_map(
        path,
        maps,
        column_units=unit,
        extra_header=list(dict(cards).items()),
        overwrite=True,
        **{"dtype": float} | options,
    )
    return str(path)


def keys(template, **more):
    return {KEY: template, "sky.components.dust.nu0": 353} | {f"sky.components.dust.{k}": x for k, x in more.items()}


def observed(template, **more):
    setup = small(keys(template, **more))
    return setup.sky.observe(setup.instrument)[..., SEEN]


def with_card(path, **cards):
    name = write(path)
    with fits.open(name, "update") as hdus:
        for key, value in cards.items():
            hdus[1].header.remove(key) if value is None else hdus[1].header.set(key, value)
    return name


def saved(path, array):
    np.save(path.with_suffix(".npy"), array)
    return {"file": str(path.with_suffix(".npy")), "unit": "uK_CMB"}


PLANCK = ["I_STOKES", "HITS", "U_STOKES", "II_COV", "Q_STOKES", "QQ_COV"]
FORMS = {
    "nested": lambda p: write(p, hp.reorder(IQU, r2n=True), nest=True),
    "float32": lambda p: write(p, dtype=np.float32),
    "int16": lambda p: write(p, IQU.astype(np.int16), dtype=np.int16),
    "gzip": lambda p: write(p.with_suffix(".fits.gz")),
    "partial": lambda p: write(p, np.where(SEEN, IQU, hp.UNSEEN), partial=True),
    "partial nested": lambda p: write(p, hp.reorder(np.where(SEEN, IQU, hp.UNSEEN), r2n=True), partial=True, nest=True),
    "Q and U only": lambda p: write(p, QU),
    "many columns": lambda p: write(p, IQU[[0, 0, 2, 0, 1, 0]], column_names=PLANCK),
    "named columns": lambda p: {"file": write(p, QU[::-1], column_names=["b", "a"]), "columns": ["A", "b"]},
    "string NSIDE": lambda p: with_card(p, NSIDE="8"),
    "ordering by key": lambda p: {"file": with_card(p, ORDERING=None), "ordering": "ring"},
    "IAU": lambda p: write(p, IQU * [[1], [1], [-1]], cards={"POLCCONV": "IAU"}),
    "same frame": lambda p: write(p, cards={"COORDSYS": "GALACTIC"}),
    "K_CMB": lambda p: write(p, IQU / 1e6, "K_CMB"),
    "Kcmb": lambda p: write(p, IQU / 1e6, "Kcmb"),
    "mK thermodynamic": lambda p: write(p, IQU / 1e3, "mK, thermodynamic"),
    "uK_RJ": lambda p: write(p, IQU * RJ, "uK_RJ"),
    "muK_RJ": lambda p: write(p, IQU * RJ, "muK_RJ"),
    "K_RJ": lambda p: write(p, IQU * RJ / 1e6, "K_RJ"),
    "MJy/sr": lambda p: write(p, IQU * JANSKY, "MJy/sr"),
    "Jy sr-1": lambda p: write(p, IQU * JANSKY * 1e6, "Jy sr-1"),
    "unit beats header": lambda p: {"file": write(p, unit="K"), "unit": "µK_CMB"},
    "npy": lambda p: saved(p, IQU),
    "big-endian npy": lambda p: saved(p, QU.astype(">f4")),
    "npy with pixels first": lambda p: saved(p, QU.T),
}


@pytest.mark.parametrize("name", FORMS)
def test_forms_of_a_template(name, tmp_path):
    assert_allclose(observed(FORMS[name](tmp_path / "m.fits")), observed(QU, unit="uK_CMB"), rtol=1e-9, atol=1e-10)


def cut(path, size, zipped=False):
    write(path)
    data = gzip.compress(path.read_bytes()) if zipped else path.read_bytes()
    path.write_bytes(data[:size])
    return str(path)


REFUSED = {
    "no unit": (lambda p: write(p, unit=None), "unit ="),
    "bare K": (lambda p: write(p, unit="K"), 'unit = "K_CMB"'),
    "bare muK": (lambda p: write(p, unit="muK"), 'unit = "muK_CMB"'),
    "strange unit": (lambda p: write(p, unit="counts"), "unit ="),
    "mixed units": (lambda p: write(p, unit=["K_CMB", "K_CMB", "K_RJ"]), "unit ="),
    "intensity only": (lambda p: write(p, IQU[0]), "columns ="),
    "intensity and its errors": (lambda p: write(p, column_names=["I_STOKES", "HITS", "II_COV"]), "columns ="),
    "no ordering": (lambda p: with_card(p, ORDERING=None), "ordering ="),
    "wrong NSIDE": (lambda p: with_card(p, NSIDE=16), "NSIDE"),
    "strange convention": (lambda p: write(p, cards={"POLCCONV": "XYZ"}), "polcconv ="),
    "cut in the data": (lambda p: cut(p, 9000), "truncated"),
    "cut in the header": (lambda p: cut(p, 3500), "truncated"),
    "cut gzip": (lambda p: cut(p, -20, True), "truncated"),
    "empty": (lambda p: cut(p, 0), "truncated"),
    "absent": (str, "No such file"),
    "pickle": (lambda p: saved(p, np.array([{}, {}])), "pickled"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_the_file_the_key_and_the_remedy(name, tmp_path):
    make, remedy = REFUSED[name]
    with pytest.raises(fastcast.InputError) as error:
        observed(make(tmp_path / "m.fits"))
    assert all(word in str(error.value) for word in (KEY, str(tmp_path / "m."), remedy))


def test_damaged_fits_files_never_crash(tmp_path, random):
    write(path := tmp_path / "m.fits")
    clean, refused = path.read_bytes(), 0
    for _ in range(150):
        data = bytearray(clean)
        for at in 2880 + random.integers(0, 1900, 3):
            data[at] = random.choice(list(b"0189 '=EXTZ-\x00\xff"))
        path.write_bytes(data)
        try:
            assert observed(str(path)).shape == (8, 2, SEEN.sum())
        except fastcast.InputError:
            refused += 1
    assert 0 < refused < 150


@pytest.mark.parametrize("blank", [hp.UNSEEN, np.nan, np.inf])
@pytest.mark.parametrize("key", ["template", "beta"])
def test_missing_pixels(key, blank, tmp_path):
    clean = {"template": QU, "beta": np.linspace(1.5, 1.625, 768).astype(np.float32).astype(float)}

    def forecast(lost, **more):
        files = {
            k: write(tmp_path / f"{k}.fits", np.where(lost & (k == key), blank, x), dtype=np.float32)
            for k, x in clean.items()
        }
        return run(keys(**files) | more)

    outside = forecast(~SEEN)
    assert not any("masked" in each for each in outside.warnings)
    assert_same(outside, forecast(np.zeros(768, bool)), 1e-12)
    lost = np.arange(768) < 7
    assert any(each.startswith("7 pixels") and f"{key}.fits" in each for each in forecast(lost).warnings)
    assert_same(forecast(lost), forecast(~SEEN, **{"sky.mask": SEEN & ~lost}), 1e-12)


@pytest.mark.parametrize(("unit", "power"), [("uK_RJ", 2), ("MJy/sr", 0)])
def test_frequency_maps_are_converted_with_their_bands(unit, power, tmp_path):
    setup = small({"instrument.bandwidth": 0.4})
    scale = 1 if power else 1 / (JANSKY / RJ / 353**2)
    factors = [naive.in_band(lambda nu: scale * nu ** (power - 2.0), centre, 0.4) for centre in FREQUENCY]
    files = [
        write(tmp_path / f"{k}.fits", m / factors[k], unit) for k, m in enumerate(setup.sky.observe(setup.instrument))
    ]
    assert_same(run({"instrument.bandwidth": 0.4, "sky.maps": files}), fastcast.forecast(setup))


def test_a_band_integrated_template_is_itself_in_its_own_band():
    channel = {
        "instrument.frequency.7": 353,
        "instrument.bandwidth": 0.3,
        "sky.components.synchrotron.terms": [{"weight": 0}],
    }
    setup = small(keys(QU, unit="uK_CMB", bandwidth=0.3) | channel)
    assert_allclose(setup.sky.observe(setup.instrument)[7], QU, rtol=1e-12)


def test_warnings_for_upsampling_and_implausible_amplitudes():
    assert any("upsampled" in each for each in run(keys(QU, unit="uK_CMB") | {"sky.nside": 16}).warnings)
    for unit, warned in (("uK_CMB", False), ("mK_CMB", True), ("nK_CMB", True)):
        notes = run(
            keys(QU, unit=unit) | {"model.dust.beta": 1.5, "model.dust.temp": 20, "model.synchrotron.beta": -3}
        ).warnings
        assert any("implausible" in each for each in notes) == warned


def test_label_files_keep_their_labels(tmp_path):
    labels = np.where(np.arange(768) < 400, 10**9 + 1, -3).astype(np.int32)
    file = write(tmp_path / "p.fits", hp.reorder(labels, r2n=True), None, dtype=np.int32, nest=True)
    assert run({"model.dust.beta.patches": file}).spectral["dust.beta"].patch.tolist() == [-3, 10**9 + 1]


def read_only(maps):
    maps.flags.writeable = False
    return maps


ARRAYS = {
    "lists": lambda m: m.tolist(),
    "list of arrays": list,
    "I, Q, U": lambda m: m[:, [0, 0, 1]],
    "Fortran order": np.asfortranarray,
    "strided": lambda m: np.repeat(m, 2, axis=2)[..., ::2],
    "read-only": read_only,
    "big-endian": lambda m: m.astype(">f8"),
    "masked": lambda m: np.ma.array(np.where(SEEN, m, 1e9), mask=np.broadcast_to(~SEEN, m.shape)),
    "Quantity": lambda m: m / 1e6 * units.def_unit("K_CMB"),
    "masked Quantity": lambda m: Masked(m / 1e3 * units.def_unit("mK_CMB"), mask=np.broadcast_to(~SEEN, m.shape)),
    "UNSEEN": lambda m: np.where(SEEN, m, hp.UNSEEN),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_arrays_from_python(name):
    setup = small()
    given = ARRAYS[name](setup.sky.observe(setup.instrument))
    before = np.array(given)
    mask = None if name in ("masked", "masked Quantity", "UNSEEN") else SEEN.tolist()
    assert_same(fastcast.forecast(dataclasses.replace(setup, sky=fastcast.Sky.from_maps(given, mask))), run())
    assert_array_equal(np.array(given), before)


def test_unseen_survives_a_change_of_unit():
    setup = small()
    sky = fastcast.Sky.from_maps(np.where(SEEN, setup.sky.observe(setup.instrument) * 1e3, hp.UNSEEN), unit="nK_CMB")
    assert np.isnan(sky.observe(setup.instrument)[..., ~SEEN]).all()


def test_a_quantity_in_bare_kelvin_asks_for_a_unit():
    with pytest.raises(fastcast.InputError, match="uK_CMB"):
        fastcast.Sky.from_maps(np.ones((8, 2, 768)) * units.uK)


@needs_shared
def test_wmap_files():
    template, mask = (str(SHARED / "data" / f"wmap_{name}.fits") for name in ("w_masked", "mask"))
    changes = {"sky.nside": 32, "sky.f_sky": None, KEY: template, "sky.components.dust.nu0": 94}
    with pytest.raises(fastcast.InputError, match=r"wmap_w_masked\.fits has no unit"):
        small(changes)
    changes["sky.components.dust.unit"] = "mK_CMB"
    bare, masked = run(changes), run(changes | {"sky.mask": mask})
    lost = (hp.read_map(template, (1, 2)) < -1e29).any(axis=0).sum()
    assert any(each.startswith(f"{lost:,} pixels") for each in bare.warnings)
    assert not any("masked for being" in each for each in masked.warnings)
    assert_same(bare, masked)
