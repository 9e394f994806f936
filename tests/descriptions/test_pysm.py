"""PySM's own code, on small local templates."""

from unittest import mock

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from fastcast.descriptions.sky.pysm import _decorrelation
from tests import naive
from tests.helpers import assert_same, run, small

pysm3 = pytest.importorskip("pysm3")
u = pysm3.units
ONES = np.ones((3, 48)) * u.uK_RJ
DUST = {"freq_ref_I": 353 * u.GHz, "freq_ref_P": 353 * u.GHz, "map_mbb_index": 1.5 * u.one, "nside": 2}
DUST |= {"map_I": ONES[0], "map_Q": ONES[1], "map_U": ONES[2], "map_mbb_temperature": 20 * u.K}
DUST |= dict.fromkeys(("unit_I", "unit_Q", "unit_U"), u.uK_RJ)


def seen(model, frequency, **keys):
    instrument = fastcast.Instrument(frequency, 1.0, **keys)
    return fastcast.Sky.from_pysm(model, instrument).observe(instrument)[:, 0, 0]


def carbon_monoxide():
    """1 K_CMB km/s or so of the first line, fully polarised, without the files that the class would download."""
    lines = object.__new__(pysm3.COLines)
    vars(lines).update(nside=2, lines=["10"], line_frequency={"10": 115.271 * u.GHz}, has_polarization=True)
    vars(lines).update(planck_templatemap={"10": np.ones(48) * u.K_CMB}, include_high_galactic_latitude_clouds=False)
    vars(lines).update(polangle=np.zeros(48), depolmap=np.ones(48), polarization_fraction=1.0)
    return lines


def test_a_line_is_seen_in_the_bands_that_hold_it():
    nu = np.linspace(102, 138, 5001)
    wanted = 1e6 * naive.planck_slope(115.271) / np.trapezoid(naive.planck_slope(nu), nu)
    assert_allclose(seen(carbon_monoxide(), [120, 150], bandwidth=0.3), [wanted, 0], rtol=1e-3)
    assert_allclose(seen(carbon_monoxide(), [120], bandpass=[(nu, np.ones(5001))]), wanted, rtol=1e-3)


def test_decorrelation_has_the_covariance_of_pysms_own():
    model, nu = pysm3.DecorrelatedModifiedBlackBody(**DUST, correlation_length=2), np.array([40.0, 100, 220])
    root, mean = pysm3.models.dust.get_decorrelation_matrix(353 * u.GHz, nu * u.GHz, model.correlation_length)
    centre = _decorrelation(model, nu, np.zeros(30))
    response = np.array([_decorrelation(model, nu, draws) - centre for draws in np.eye(30)])
    assert_allclose(centre, mean.ravel(), rtol=1e-6)
    assert_allclose(response.T @ response, root @ root.T, atol=1e-6)


def test_a_decorrelated_sky_is_one_function_of_frequency(local_templates):
    def maps(models, frequency, **keys):
        setup = small({"sky.pysm": models} | keys)
        return setup.sky.observe(fastcast.Instrument(frequency, 1.0, bandwidth=[0, 0.01, 0]))

    state = np.random.get_state()[1].copy()
    first = maps(["d6", "s1"], [100, 100, 353])
    assert_allclose(maps(["s1", "d6"], [100 + 2e-10, 100, 353]), first, rtol=1e-6, atol=1e-9)
    assert_allclose(first[1], first[0], atol=1e-3 * abs(first[0]).max())
    plain, other = maps(["d1", "s1"], [100, 100, 353]), maps(["d6", "s1"], [100, 100, 353], **{"sky.seed": 1})
    assert_allclose(first[2], plain[2], rtol=1e-5)
    assert min(np.std(first[0] - plain[0]), np.std(first[0] - other[0])) > 1e-3 * first[0].std()
    assert (np.random.get_state()[1] == state).all()


@pytest.mark.parametrize(("name", "kind"), [("s6", "PowerLawRealization"), ("d11", "ModifiedBlackBodyRealization")])
def test_a_realisation_follows_the_seed(name, kind, monkeypatch):
    """Their templates are large, so a stand-in draws as they do."""

    def realisation(seeds=None, **keys):
        np.random.seed(seeds and seeds[0])
        return pysm3.ModifiedBlackBody(**DUST | {"map_Q": np.random.randn(48) * u.uK_RJ})

    monkeypatch.setattr(pysm3.sky, kind, realisation)
    monkeypatch.setattr("fastcast.support.limits.available_memory", lambda: 1e11)
    state, keys = np.random.get_state()[1].copy(), {"sky.pysm": name, "sky.nside": 2, "cosmology.lmax": 5}
    first, other, again = (small(keys | {"sky.seed": x}).sky.observe(small().instrument) for x in (0, 1, 0))
    assert (first == again).all() and not np.allclose(first, other) and (np.random.get_state()[1] == state).all()


@pytest.mark.parametrize("name", ["d1", "d6", "s1"])
@pytest.mark.parametrize("nu", [0.408, 23.0, 353.0, 545.0])
def test_a_channel_at_a_templates_frequency_is_like_its_neighbours(name, nu, local_templates):
    instrument = fastcast.Instrument(nu * np.array([1 - 1e-5, 1, 1 + 1e-5]), 1.0)
    below, at, above = small({"sky.pysm": name}).sky.observe(instrument)
    assert_allclose(at, (below + above) / 2, rtol=1e-4)


def test_upsampled_templates_and_memory(local_templates, monkeypatch):
    assert not any("upsampled" in note for note in run({"sky.pysm": ["d1", "s1"]}).warnings)
    assert any("PySM's d1, PySM's s1" in note for note in run({"sky.pysm": ["d1", "s1"], "sky.nside": 16}).warnings)
    monkeypatch.setattr("fastcast.support.limits.available_memory", lambda: 1e9)
    with pytest.raises(fastcast.InputError, match=r"templates of PySM's d10 needs"):
        run({"sky.pysm": ["d10"]})


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"sky.pysm": name}, "could not get the templates") for name in ("rg3", "cib1")]
    + [({"sky.pysm": "dip1"}, "is a CMB"), ({"sky.pysm": "d1", "sky.nside": 24}, "power of 2")],
)
def test_what_pysm_cannot_make_is_refused(keys, words, local_templates, monkeypatch):
    monkeypatch.setattr("fastcast.support.limits.available_memory", lambda: 1e11)
    with pytest.raises(fastcast.InputError, match=words):
        run(keys)


@pytest.mark.parametrize("unit", [u.uK_RJ, u.K_CMB, u.MJy / u.sr])
def test_any_output_unit_and_a_long_measured_band(unit, random):
    model = pysm3.Sky(nside=2, component_objects=[pysm3.ModifiedBlackBody(**DUST)], output_unit=unit)
    nu = np.linspace(1, 900, 12_000)
    tau = np.exp(-(((nu - 150) / 20) ** 6)) + 1e-7 * random.random(nu.size)
    wanted = (naive.modified_blackbody(nu, 353, 1.5, 20) * nu**2) @ tau / (naive.planck_slope(nu) @ tau)
    assert_allclose(seen(model, [150], bandpass=[(nu, tau)]), wanted, rtol=1e-5)


def test_a_cmb_is_found_inside_a_nested_sky():
    inner = pysm3.Sky(nside=2, component_objects=[pysm3.CMBMap(2, map_IQU=np.ones((3, 48)) * u.uK_CMB)])
    with pytest.raises(fastcast.InputError, match="holds a CMB"):
        seen(pysm3.Sky(nside=2, component_objects=[pysm3.ModifiedBlackBody(**DUST), inner]), [100])


def test_the_maps_are_galactic(tmp_path):
    setup = fastcast.load(None, {"cosmology.lmax": 5, "model.synchrotron.beta": -3})
    sky = fastcast.Sky.from_pysm(pysm3.ModifiedBlackBody(**DUST), setup.instrument)
    result = fastcast.forecast(fastcast.Setup(setup.instrument, sky, setup.model, setup.cosmology))
    fastcast.save_result(result, tmp_path / "r.fits")
    assert dict(hp.read_map(tmp_path / "r.fits", h=True)[1])["COORDSYS"] == "G"


PYSM = {"sky.pysm": ["d1", "s1"], "instrument.bandwidth": 0.2}


@pytest.mark.parametrize("more", [{}, {"systematics.band_shift": np.linspace(-0.01, 0.01, 8)}])
def test_presets_by_name_are_their_templates_times_their_seds(more, local_templates, tmp_path, caplog):
    x = local_templates
    dust = {"template": np.array([x["dust_q_new"], x["dust_u_new"]]), "beta": x["dust_beta"], "temp": x["dust_temp"]}
    synchrotron = {"template": np.array([x["synch_q_new"], x["synch_u_new"]]), "beta": x["synch_beta"]}
    dust |= {"sed": "modified_blackbody", "nu0": 353, "unit": "uK_RJ"}
    synchrotron |= {"sed": "power_law", "nu0": 23, "unit": "uK_RJ"}
    wanted = run(more | {"sky.components": {"dust": dust, "synchrotron": synchrotron}, "instrument.bandwidth": 0.2})
    fastcast.save_setup(small(PYSM | more), tmp_path / "setup.toml")
    assert not caplog.records
    result = fastcast.forecast(fastcast.load(tmp_path / "setup.toml"))
    assert_same(result, wanted, 1e-4)
    assert "downloads any templates" in caplog.text and not result.synthetic


def test_a_scan_remakes_maps_only_for_new_bands(local_templates):
    grid = {"instrument.frequency.0": [28, 30], "sky.f_sky": [0.5, 0.7], "instrument.depth_scale": [1, 2]}
    with mock.patch.object(
        law := pysm3.PowerLaw, "get_emission", autospec=True, side_effect=law.get_emission
    ) as emission:
        table = fastcast.scan(small(PYSM), grid)
    assert emission.call_count == 9 and len(set(table["r"])) == 8


def test_missing_templates_offline_and_bad_names(local_templates):
    with pytest.raises(fastcast.InputError, match=r"could not get the templates of a1.*PYSM_LOCAL_DATA"):
        run({"sky.pysm": ["d1", "a1"]})
    for names, words in ((["d99"], "not known"), (["d1", "c1"], "is a CMB"), (["d1", "d1"], "once"), ([], "once")):
        with pytest.raises(fastcast.InputError, match=words):
            small({"sky.pysm": names})
