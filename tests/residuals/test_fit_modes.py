"""Spectral parameters that are fitted to B modes alone."""

import healpy as hp
import numpy as np
import pytest

import fastcast
from tests.helpers import UNIFORM, example, slow, small

B = {"sky.fit_modes": "B"}
SMOOTH = {"sky.nside": 32, "cosmology.lmin": 30, "cosmology.lmax": 64, "sky.f_sky": 0.7, "sky.apodise": 20}


def dust_of(parity, beta):
    """Dust that has only E modes (1) or only B modes (2), with the same coefficients in either."""
    random = np.random.default_rng(0)
    alm = np.zeros((3, hp.Alm.getsize(16)), complex)
    alm[parity] = (random.normal(size=alm.shape[1]) + 1j * random.normal(size=alm.shape[1])) * (hp.Alm.getlm(16)[0] > 1)
    template = {"values": hp.alm2map(alm, 16)[1:], "unit": "uK_CMB"}
    return {"template": template, "nu0": 350, "sed": "modified_blackbody", "beta": beta, "temp": 20}


@pytest.mark.parametrize("domain", ["harmonic", "needlet"])
def test_e_modes_of_another_index_are_left_out(domain):
    keys = {"sky.components": {"e": dust_of(1, 1.8), "b": dust_of(2, 1.5)}, "sky.nside": 16, "sky.f_sky": 1.0}
    keys |= {"model": {"dust": {"sed": "modified_blackbody", "beta": {"start": 1.6}, "temp": 20}}}
    keys |= {"options.domain": domain, "options.sht_iterations": 3}
    alone, both = (fastcast.forecast(small(keys | modes)) for modes in (B, {}))
    assert alone.spectral["dust.beta"].value == pytest.approx(1.5, abs=1e-3) and both.spectral["dust.beta"].value > 1.6
    assert alone.dof + 1 == (both.dof + 1) / 2
    same = fastcast.forecast(small(keys | {"sky.components.e.beta": 1.5}))
    assert alone.spectral["dust.beta"].sigma == pytest.approx(2**0.5 * same.spectral["dust.beta"].sigma, rel=1e-3)


def test_a_sky_of_spectra_is_fitted_as_if_it_had_no_e_modes():
    keys = {"options.domain": "harmonic", "options.beta_covariance": "curvature"}
    no_e = {f"sky.components.{name}.spectrum.ee": 0 for name in ("dust", "synchrotron")}
    got, wanted = (fastcast.forecast(example("spectra", keys | x)).spectral["dust.beta"] for x in (B, no_e))
    assert got.sigma == pytest.approx(wanted.sigma, rel=1e-6)


@pytest.mark.parametrize(
    "keys", [{"options.domain": "harmonic"}, slow({"options.domain": "needlet", "model.dust.beta.nside": 1} | SMOOTH)]
)
def test_against_simulations(keys):
    keys = {"sky.nside": 16, "cosmology.lmin": 10, "cosmology.lmax": 32, "sky.f_sky": 1.0, "model.dust.temp": 19} | keys
    found = fastcast.validate(small(UNIFORM | B | keys | {"options.beta_covariance": "sandwich"}), sims=150)
    ratio = found.spectral["dust.beta"].std / found.forecast.spectral["dust.beta"].sigma
    assert np.median(ratio) == pytest.approx(1, abs=0.15)
    overstated = [x for x in found.disagreements if "dust.beta" in x and keys["options.domain"] == "needlet"]
    assert list(found.disagreements) == overstated and np.max(ratio) < 1.2  # the limit that docs/domains.md gives


def test_it_is_saved_and_refused_by_name(tmp_path):
    fastcast.save_setup(small(B | {"options.domain": "harmonic"}), tmp_path / "a.toml")
    with pytest.raises(fastcast.InputError, match=r"sky\.fit_modes.*harmonic"):
        fastcast.load(tmp_path / "a.toml", {"options.domain": "pixel"})
    with pytest.raises(fastcast.InputError, match=r"sky\.fit_modes"):
        small({"sky.fit_modes": "E"})
