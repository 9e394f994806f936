"""No forecast depends on what its cache has seen, whichever key of the set-up differs."""

import dataclasses

import healpy as hp
import numpy as np
import pytest

import fastcast
from fastcast.descriptions.keys import DECLARED
from fastcast.io.setups import schema
from fastcast.io.setups.schema import schema_of
from fastcast.support.cache import key_of, size_of
from tests.helpers import DEPTH, FREQUENCY, PRIORS, UNIFORM, assert_same, in_patches, small

X, Y, Z = hp.pix2vec(4, np.arange(192))
TABLE = fastcast.CMBSpectra.built_in()
BASE = PRIORS | {"sky.nside": 4, "cosmology.lmax": 8}
SETTINGS = {
    "reduced": UNIFORM | {"sky.components.synchrotron.running": 0.05},
    "patches": in_patches(1, 0, 0),
    "harmonic, coupled": {"options.domain": "harmonic", "options.partial_sky": "coupled"},
}

DUST, BETA = "sky.components.dust.", "model.dust.beta."
HITS, KNEE = {"instrument.hits": 2 + X}, {"instrument.ell_knee": 5, "instrument.alpha_knee": -1}
IN_PIXELS, PAPER = {"options.domain": "pixel"}, {"options.partial_sky": "f_sky"}
GLOBAL = {BETA + "nside": 0}
HARMONIC = GLOBAL | {"options.domain": "harmonic"}
NEEDLET = KNEE | {"options.domain": "needlet", "instrument.ell_knee": [3, 9] * 4}
CROSS = GLOBAL | PAPER | {"options.cleaning": "cross_spectra"}
MAPS = {"sky.maps": small(BASE).sky.observe(small().instrument)}
TEMPLATE = {DUST + "template": {"values": 20 * np.array([X * Y, Z]), "unit": "uK_CMB"}, DUST + "nu0": 353}
LAW = {"bb": 30, "ee": 60, "slope": -2.5}
SPECTRA = GLOBAL | {
    "sky.components": {
        "dust": {"sed": "modified_blackbody", "nu0": 353, "beta": 1.6, "temp": 12.0, "spectrum": LAW},
        "synchrotron": {"sed": "power_law", "nu0": 30, "beta": -3.1, "spectrum": LAW},
    }
}
PAIR = {"between": ["dust", "synchrotron"], "value": 0.1}
THIRD = {"sky.components.other": {"sed": "power_law", "nu0": 30, "beta": -2, "spectrum": LAW}}
DRAWS = IN_PIXELS | {BETA + "nside": 1, "options.likelihood": "diagonal", "options.stat_draws": 4}
CLUSTERS = IN_PIXELS | {BETA + "clusters": 3}
DELENSED = {"delensing": {"lmax": 300, "depth_p": 0.1}, "instrument.depth_scale": 0.1}
BAND = fastcast.Bandpass([300, 350, 420], [1, 2, 1])
FLAT = fastcast.Tabulated(ee=np.full(9, 1e-3), bb=np.full(9, 1e-3))
MODEL = fastcast.BModeModel(
    lambda ell, r: (r * TABLE.tensor[ell] + 1e-5, {"r": TABLE.tensor[ell]}), {"r": 0.1}, {"r": (0, 9)}
)


def table_file(name, factor):
    """Stands for a file that holds a built-in spectrum times a factor."""
    return lambda folder: _written(folder / f"{name}.txt", factor * getattr(TABLE, name))


def _written(path, values):
    np.savetxt(path, np.transpose([np.arange(2, 400), values[2:400]]))
    return {"file": str(path), "kind": "Cl"} | ({"r": 1} if "tensor" in path.name else {})


# For the table of each prefix, and each of its keys: another value, and any keys that it needs beside it.
VARIATIONS = {
    ("instrument.", schema_of(fastcast.Instrument)): {
        "preset": ("litebird", {}),
        "table": ({"frequency": FREQUENCY, "depth_p": DEPTH[::-1]}, {}),
        "frequency": ([25.0, *FREQUENCY[1:]], {}),
        "depth_p": (DEPTH[::-1], {}),
        "fwhm": (500, {}),
        "bandwidth": (0.3, {}),
        "ell_knee": (9, KNEE),
        "alpha_knee": (-2, KNEE),
        "bandpass": ([""] * 7 + [BAND], {}),
        "hits": (2 + Y, HITS),
        "lmin": ([5, 0] * 4, HARMONIC | {"instrument.lmin": [3, 0] * 4}),
        "add": (["pico"], {"instrument.add": ["litebird"]}),
        "depth_scale": (2, {}),
        "depth_f_sky": (0.1, HITS),
        "noise": (np.full((8, 12), 1e-5), HARMONIC),
        "beam": (0.9 ** np.arange(20), {"instrument.beam": 0.95 ** np.arange(20)}),
        "transfer": (np.linspace(0.2, 1, 20), HARMONIC | PAPER | {"instrument.transfer": np.linspace(0.5, 1, 20)}),
    },
    ("sky.", schema_of(fastcast.Sky)): {
        "nside": (8, {}),
        "mask": (Z > -0.5, {}),
        "f_sky": (0.5, {}),
        "fit_mask": (np.ones(192), {}),
        "apodise": (30, PAPER),
        "seed": (1, {}),
        "components": (SPECTRA["sky.components"], GLOBAL),
        "maps": (2 * MAPS["sky.maps"], MAPS),
        "pysm": (["d1", "s1"], {"sky.pysm": ["d1"]}),
        "unit": ("uK_RJ", MAPS),
        "smoothed": (200, MAPS | {"sky.smoothed": 100}),
        "lmin": (4, HARMONIC),
        "lmax": (11, HARMONIC),
        "fit_modes": ("B", HARMONIC),
        "scale": (2, {}),
        "correlation": (0.5, SPECTRA),
    },
    (DUST, schema_of(fastcast.Foreground)): {
        "sed": (fastcast.register_sed(lambda nu, beta, temp: nu**beta, name="flat"), {}),
        "nu0": (300, TEMPLATE),
        "template": ({"values": 20 * np.array([Z, X]), "unit": "uK_CMB"}, TEMPLATE),
        "spectrum": (FLAT, SPECTRA),
        "unit": ("uK_RJ", TEMPLATE),
        "terms": ([{"weight": 2}], {}),
        "bandwidth": (0.3, TEMPLATE),
        "bandpass": (BAND, TEMPLATE),
    },
    (DUST + "spectrum.", schema_of(fastcast.PowerLaw)): {
        key: (value, SPECTRA) for key, value in {"bb": 9, "ee": 9, "slope": -2, "slope_ee": -2, "ell0": 9}.items()
    },
    (DUST + "beta.", schema.SyntheticTable): {
        key: (value, {DUST + "beta": {"mean": 1.5, "rms": 0.02}}) for key, value in {"mean": 1.6, "rms": 0.05}.items()
    },
    ("sky.correlation.0.", schema.CorrelationTable): {
        "between": (["dust", "other"], SPECTRA | THIRD | {"sky.correlation": [PAIR]}),
        "value": (0.7, SPECTRA | {"sky.correlation": [PAIR]}),
        "spectrum": (
            fastcast.Tabulated(ee=1e3 * FLAT.ee, bb=1e3 * FLAT.bb),
            SPECTRA | {"sky.correlation": [{"between": PAIR["between"], "spectrum": FLAT}]},
        ),
    },
    ("model.dust.", schema_of(fastcast.Component)): {
        "sed": (
            fastcast.register_sed(lambda nu, beta, temp: nu ** (beta + 1) / np.expm1(nu / 25 / temp), name="bent"),
            {},
        ),
        "nu0": (300, {"cosmology.fit": ["r", "a_dust"]}),
        "moments": (["beta"], {}),
    },
    (BETA, schema_of(fastcast.Parameter)): {
        "start": (1.7, {}),
        "prior": ([1.4, 0.01], {}),
        "bounds": ([1.4, 1.7], {"options.beta_covariance": "scatter", "instrument.depth_scale": 300}),
        "nside": (2, IN_PIXELS),
        "patches": (X > 0, IN_PIXELS | {BETA + "patches": Y > 0}),
        "regions": (X > 0, IN_PIXELS | {BETA + "regions": Y > 0, BETA + "nside": [0, 1]}),
        "clusters": (4, CLUSTERS),
        "seed": (1, CLUSTERS),
    },
    ("cosmology.", schema_of(fastcast.Cosmology)): {
        "r": (0.1, {}),
        "a_lens": (0.3, {}),
        "bounds": ({"r": [0, 0.01]}, {}),
        "lmin": (4, {}),
        "lmax": (10, {}),
        "fit": (["a_lens"], {}),
        "spectra": (fastcast.CMBSpectra(2 * TABLE.lensing, TABLE.tensor), {}),
        "lensing": (table_file("lensing", 2), {}),
        "tensor": (table_file("tensor", 2), {}),
        "ee": (table_file("ee", 2), DELENSED),
        "potential": (table_file("potential", 2), DELENSED),
        "model": (MODEL, {}),
        "birefringence": (2.0, {"cosmology.birefringence": 1.0}),
    },
    ("options.", schema_of(fastcast.Options)): {
        "likelihood": ("diagonal", {}),
        "beta_covariance": ("scatter", {}),
        "sht_iterations": (2, PAPER),
        "solver": ("newton", {}),
        "bias": (False, {}),
        "stat_draws": (6, DRAWS),
        "seed": (1, DRAWS),
        "partial_sky": ("coupled", PAPER),
        "domain": ("harmonic", GLOBAL | IN_PIXELS | KNEE),
        "bands": ([2, 4, 8], NEEDLET | {"options.bands": [2, 8]}),
        "cleaning": ("constrained_ilc", NEEDLET | {"options.cleaning": "ilc"}),
        "ilc_nside": (1, NEEDLET | {"options.cleaning": "ilc"}),
        "auto": (True, KNEE),
    },
    ("systematics.", schema_of(fastcast.Systematics)): {
        key: (np.linspace(0, 0.02, 8), {f"systematics.{key}": 0.01}) for key in ("gain", "band_shift", "angle")
    }
    | {"fwhm": (np.linspace(0, 0.2, 8), HARMONIC | {"instrument.fwhm": 300, "systematics.fwhm": 0.1})},
    ("cross_spectra.", schema_of(fastcast.CrossSpectra)): {"bin_width": (3, CROSS), "correlation": (0.5, CROSS)},
    ("calibration.", schema_of(fastcast.Calibration)): {
        key: (np.linspace(0, 0.02, 8), CROSS | {f"calibration.{key}": 0.01}) for key in ("gain", "band_shift", "angle")
    },
    ("delensing.", schema_of(fastcast.Delensing)): {
        "lmin": (60, DELENSED),
        "lmax": (200, DELENSED),
        "depth_p": (9, DELENSED),
        "fwhm": (200, DELENSED),
        "noise": (np.full(301, 1e-9), DELENSED | {"delensing": {"lmax": 300, "noise": np.full(301, 1e-5)}}),
    },
}
SAME_ANSWER = {"options.solver", BETA + "start"}
NO_FORECAST = {schema.Document, schema.FamilyTable, schema.DistributionTable, schema.OptimizeTable}


def tables_below(kind):
    return {each for child in kind.__subclasses__() for each in (child, *tables_below(child))}


def test_every_table_is_walked():
    """Those that say how to read a file are left out: what is read enters a key by its contents."""
    walked = {kind for _, kind in VARIATIONS} | NO_FORECAST | {schema.WithParameters, schema.File}
    assert set(map(schema_of, DECLARED)) <= walked
    assert tables_below(schema.Table) - tables_below(schema.File) == walked


@pytest.mark.parametrize(
    ("prefix", "kind", "key"), [(prefix, kind, key) for prefix, kind in VARIATIONS for key in kind.model_fields]
)
def test_a_cache_that_has_seen_another_value_changes_nothing(prefix, kind, key, tmp_path, request):
    value, needs = VARIATIONS[prefix, kind][key]
    value = value(tmp_path) if getattr(value, "__name__", "") == "<lambda>" else value
    if key == "pysm":
        request.getfixturevalue("local_templates")
    for setting in SETTINGS.values():
        if needs.keys() & {"sky.maps", "sky.pysm", "sky.components"} or prefix + key == "sky.components":
            setting = {name: each for name, each in setting.items() if not name.startswith("sky.")}
        first, cache = small(BASE | setting | needs), fastcast.SkyCache()
        second = fastcast.override(first, {prefix + key: value})
        before, alone = fastcast.forecast(first, cache=cache), fastcast.forecast(second)
        after = fastcast.forecast(second, cache=cache)
        assert_same(after, alone)
        assert [note[:30] for note in after.warnings] == [note[:30] for note in alone.warnings]
        if prefix + key not in SAME_ANSWER:
            with pytest.raises((AssertionError, KeyError, ValueError)):  # the other value must matter
                assert_same(before, alone, 1e-7)


IN_CROSS_SPECTRA = [
    {"options.cleaning": "parametric", "options.domain": "harmonic"},
    {"instrument.depth_scale": 2},
    {"instrument.bandwidth": 0.3},
    HITS,
    {"sky.f_sky": 0.5},
    {"sky.seed": 1},
    {DUST + "beta": 1.7},
    {"cosmology.lmin": 4},
    {"cosmology.lmax": 10},
    {"cosmology.birefringence": 2.0},
    {"cosmology.fit": ["birefringence"]},
    {"systematics.angle": np.linspace(0, 2, 8)},
    {"systematics.gain": np.linspace(0, 0.02, 8)},
    {"model.dust.moments": ["beta"]},
    {"cross_spectra.dust.alpha": 0.5},
]


@pytest.mark.parametrize("changes", IN_CROSS_SPECTRA, ids=lambda changes: next(iter(changes)))
@pytest.mark.parametrize("setting", [UNIFORM, {"calibration.angle": 1.0}], ids=["uniform", "varying, with E"])
def test_cross_spectra_share_a_cache_with_other_forecasts(changes, setting):
    if "options.cleaning" in changes:
        setting = {key: value for key, value in setting.items() if key != "calibration.angle"}
    both = [small(BASE | CROSS | setting), small(BASE | CROSS | setting | changes)]
    alone = [fastcast.forecast(each) for each in both]
    for first, second in ((0, 1), (1, 0)):
        cache = fastcast.SkyCache()
        fastcast.forecast(both[first], cache=cache)
        assert_same(fastcast.forecast(both[second], cache=cache), alone[second], 1e-4)


def test_a_closure_cannot_be_part_of_a_key():
    with pytest.raises(TypeError):
        key_of(lambda: X)
    assert key_of([X, {"a": 1}]) == key_of((X.copy(), {"a": 1})) != key_of([Y, {"a": 1}])


def test_records_that_share_an_array_or_refer_to_each_other_are_measured_once():
    record = dataclasses.make_dataclass("Record", ["values", "other"])
    first = record(np.zeros(10), None)
    first.other = record((first.values, np.zeros(5)), first)
    assert size_of(first) == 8 * 15
