"""A set-up stays as it was when loaded, whatever its caller and its files do afterwards."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest

import fastcast
from tests.helpers import DEPTH, FREQUENCY, UNIFORM, assert_same, example, in_patches, small, tables

IDLE = {"instrument.depth_scale": 1, "sky.nside": 8, "model.synchrotron.nu0": 150, "cosmology.lmin": 2}


def check_frozen(setup, tamper):
    """After `tamper`, a forecast, an override of every table and a scan all give the first answer."""
    wanted = fastcast.forecast(setup)
    tamper()
    for each in (setup, fastcast.override(setup, IDLE), fastcast.override(fastcast.override(setup, IDLE), IDLE)):
        assert_same(fastcast.forecast(each), wanted, 1e-12)
    table = fastcast.scan(setup, {key: [value] for key, value in IDLE.items()})
    assert table["sigma_r"][0] == pytest.approx(wanted.cosmology["r"].sigma, rel=1e-6)
    assert table.warnings == wanted.warnings


ARRAYS = {
    "instrument.depth_p": lambda: np.array(DEPTH),
    "instrument.hits": lambda: np.linspace(1, 5, 768),
    "sky.mask": lambda: np.linspace(0.5, 1, 768),
    "sky.maps": lambda: small().sky.observe(small().instrument),
    "sky.components.dust.beta": lambda: np.linspace(1.5, 1.6, 768),
    "model.dust.beta.patches": lambda: np.arange(768.0) // 400,
}


@pytest.mark.parametrize("key", ARRAYS)
def test_arrays(key):
    array = ARRAYS[key]()
    check_frozen(small({key: array}), lambda: np.copyto(array, np.roll(array, 101, axis=-1)))


def test_arrays_given_to_constructors():
    setup = small()
    maps, mask, hits = setup.sky.observe(setup.instrument), setup.sky.mask, np.linspace(1, 5, 768)
    instrument = fastcast.Instrument(FREQUENCY, DEPTH, hits=hits)
    built = fastcast.Setup(instrument, fastcast.Sky.from_maps(maps, mask), setup.model, setup.cosmology)
    check_frozen(built, lambda: [each.fill(1) for each in (maps, mask, hits)])


def test_the_callers_dict_and_its_lists():
    document = tables()
    document["instrument"]["depth_p"] = depths = list(DEPTH)

    def tamper():
        depths[4] = 50.0
        document["sky"]["components"]["dust"]["beta"]["rms"] = 0.2
        document["model"]["dust"]["temp"] = 15
        document["cosmology"]["r"] = 0.1

    check_frozen(fastcast.load(document), tamper)


def test_a_data_frame():
    frame = pd.DataFrame({"frequency": FREQUENCY, "depth_p": DEPTH})
    check_frozen(small({"instrument": {"table": frame}}), lambda: frame.update(frame * 1.1))


def test_files_that_change_or_vanish(tmp_path):
    table, band, mask = (tmp_path / name for name in ("t.csv", "band.txt", "mask.npy"))
    pd.DataFrame({"frequency": FREQUENCY, "depth_p": DEPTH}).to_csv(table)
    np.savetxt(band, [[25, 1], [30, 2], [35, 1]])
    np.save(mask, np.arange(768) < 300)
    setup = small({"instrument": {"table": str(table), "bandpass": [str(band)] + [""] * 7}, "sky.mask": str(mask)})

    def tamper():
        pd.DataFrame({"frequency": FREQUENCY, "depth_p": 100}).to_csv(table)
        np.save(mask, np.arange(768) < 384)
        band.unlink()

    check_frozen(setup, tamper)
    assert fastcast.override(setup, {"sky.mask": str(mask)}).sky.mask.mean() == 0.5  # named anew, so read anew


def test_an_sed_that_is_registered_again():
    fastcast.register_sed(lambda nu, beta: nu**beta, name="again")
    setup = small(UNIFORM | {"sky.components.synchrotron.sed": "again"})
    check_frozen(setup, lambda: fastcast.register_sed(lambda nu, beta: nu**beta * np.log(nu), name="again"))


def reachable(value):
    """Every object that a user reaches from `value` by public attributes, keys and indices."""
    yield value
    if isinstance(value, dict):
        parts = value.values()
    elif isinstance(value, list | tuple):
        parts = value
    elif dataclasses.is_dataclass(value):
        names = (each.name for each in dataclasses.fields(value))
        parts = [getattr(value, name) for name in names if name[0] != "_" and name != "source"]
    else:
        parts = []
    for part in parts:
        yield from reachable(part)


def rich_setups():
    regions = {"nside": [0, 1], "regions": {"brightness": "dust"}, "start": 1.5}
    band = fastcast.Bandpass([25, 30, 35], [1, 2, 1])
    own = fastcast.BModeModel(lambda ell, a: (a + 0 * ell, {"a": 1}), {"a": 1e-6}, {"a": (0, 1)})
    yield small({"model.dust.beta": regions, "cosmology.bounds": {"r": [-1, 1]}, "instrument.hits": np.ones(768)})
    yield small({"instrument.bandpass": [band] + [""] * 7, "systematics.gain": 0.01, "cosmology.model": own})
    yield small({"instrument.noise": np.ones((8, 20)), "options.domain": "harmonic", "delensing.depth_p": 1})
    yield example("spectra")


def test_no_part_of_a_setup_can_be_edited():
    for setup in rich_setups():
        for each in (setup, pickle.loads(pickle.dumps(setup.sky)).components):
            for part in reachable(each):
                assert not isinstance(part, list)
                assert each is not setup or not (isinstance(part, np.ndarray) and part.flags.writeable)
                if isinstance(part, dict):
                    with pytest.raises(TypeError, match=r"read-only.*override"):
                        part["temp"] = 12


@pytest.mark.parametrize(
    "changes",
    [
        {"systematics.angle": 0.1, "delensing": {"lmax": 200}},
        in_patches(1, 0, 1),
        in_patches(2, 0, 1) | {"options.likelihood": "diagonal", "options.stat_draws": 4},
        {"instrument.hits": np.linspace(1, 5, 768), "options.partial_sky": "coupled"},
        {"options.domain": "harmonic"},
        in_patches(1, 0, 0) | {"options.domain": "needlet"},
    ],
)
def test_writing_to_a_result_does_not_reach_the_next_forecast(changes):
    setup, cache = small(changes), fastcast.SkyCache()
    first = fastcast.forecast(setup, cache=cache)
    wanted = first.to_dict()
    for array in (each for each in reachable(first) if isinstance(each, np.ndarray)):
        array[...] = 7
    assert fastcast.forecast(setup, cache=cache).to_dict() | {"timings": 0} == wanted | {"timings": 0}


@pytest.mark.parametrize("table", ["model", "sky.components"])
def test_an_sed_that_reads_a_changed_global_is_not_taken_from_a_cache(table):
    bend = [0.0]
    sed = fastcast.register_sed(lambda nu, beta: nu ** (beta + bend[0] * np.log(nu)), name="bent")
    setup, cache = small(in_patches(1, 0, 0) | {f"{table}.synchrotron.sed": sed}), fastcast.SkyCache()
    before = fastcast.forecast(setup, cache=cache)
    bend[0] = 0.05
    again = fastcast.register_sed(sed.function, name="bent")
    wanted = fastcast.forecast(fastcast.override(setup, {f"{table}.synchrotron.sed": again}))
    assert_same(fastcast.forecast(setup, cache=cache), wanted, 1e-9)
    assert abs(before.chi2 / wanted.chi2 - 1) > 1e-3


def test_a_studys_table_is_handed_out_as_a_copy():
    setup = small({"scan.cosmology.r": [0, 0.1]})
    setup.studies.table("scan")["cosmology.r"].append(0.2)
    assert setup.studies.table("scan") == {"cosmology.r": [0, 0.1]} and setup.studies.table("family") == {}
