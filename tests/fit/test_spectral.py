import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastcast
from tests import naive
from tests.helpers import KINDS, UNIFORM, assert_same, in_patches, run


@given(st.floats(0.3, 3), st.floats(5, 90), st.floats(-5, -1), st.sampled_from(["tnc", "newton"]))
def test_the_start_does_not_matter(beta_d, temp, beta_s, solver):
    starts = {f"model.{kind}.start": x for kind, x in zip(KINDS, (beta_d, temp, beta_s), strict=True)}
    assert_same(run(starts | {"options.solver": solver}), run())


def test_components_that_swap_roles_are_set_right():
    swapped = {"model.dust.beta.start": -3.0, "model.dust.temp": 20.0, "model.synchrotron.beta.start": 1.3}
    result = run(swapped)
    assert_same(result, run({"model.dust.temp": 20.0}))
    assert any("start missed" in each for each in result.warnings)


def test_a_bound_acts_as_a_fixed_value():
    bounded, fixed = run({"model.dust.temp": {"start": 15, "bounds": [10, 18]}}), run({"model.dust.temp": 18.0})
    assert bounded.spectral["dust.temp"].value == 18 and any("bounds of dust.temp" in x for x in bounded.warnings)
    assert_allclose(bounded.spectral["dust.beta"].value, fixed.spectral["dust.beta"].value, rtol=1e-8)
    assert_same(run({"model.dust.temp.bounds": [5, np.inf]}), run())


@pytest.mark.parametrize("covariance", ["curvature", "sandwich"])
@pytest.mark.parametrize("others", [{}, {"model.synchrotron.beta": {"nside": 8, "prior": [-3, 0.3]}}])
def test_a_parameter_pinned_by_a_bound_counts_as_fixed(covariance, others):
    def demonstration(beta):
        keys = {"sky.nside": 16, "cosmology.lmax": 32, "options.beta_covariance": covariance, "model.dust.beta": beta}
        return fastcast.forecast(fastcast.load(None, keys | others))

    pinned, fixed = demonstration({"start": 1.5, "bounds": [1, 1.585]}), demonstration(1.585)
    assert_same(pinned, fixed)
    assert pinned.spectral["dust.beta"].sigma == 0 and any("counts as fixed" in x for x in pinned.warnings)
    if not others and covariance == "curvature":
        assert pinned.cosmology["r"].bias == pytest.approx(0.0055, abs=1e-4)


@pytest.mark.parametrize(("sigmas", "is_pinned"), [(2.9, False), (3.1, True)])
def test_a_bound_pins_beyond_three_sigma(sigmas, is_pinned):
    free = run(UNIFORM).spectral["dust.beta"]
    bounded = run(UNIFORM | {"model.dust.beta.bounds": [1, free.value - sigmas * free.sigma]})
    assert bounded.spectral["dust.beta"].sigma == pytest.approx(0 if is_pinned else free.sigma, rel=0.05)


def test_pinned_patches_are_simulated_and_drawn(cli):
    bound = "model.dust.beta={start=1.5,bounds=[1,1.585],nside=1}"
    code, out, _ = cli("validate", "--sims", 5, "--plot", "v.png", "--set", "sky.nside=16", "cosmology.lmax=32", bound)
    assert code == 0 and "nan" not in out and "inf" not in out


def test_a_prior_adds_its_precision():
    free, tied = (run(UNIFORM | keys).spectral["dust.temp"] for keys in ({}, {"model.dust.temp.prior": [19, 0.1]}))
    assert tied.sigma**-2 == pytest.approx(free.sigma**-2 + 100)


def test_running_and_a_third_component_are_recovered():
    extra = {"sed": "power_law", "beta": -1.0}
    keys = {
        "sky.components.synchrotron.running": 0.05,
        "model.synchrotron.running": {"start": 0.0},
        "model.synchrotron.nu0": 30,
        "sky.components.flat": {
            "template": np.random.default_rng(0).normal(size=(2, 768)),
            "unit": "uK_RJ",
            "nu0": 100,
            **extra,
        },
        "model.flat": extra,
    }
    result = run(UNIFORM | keys | {"instrument.depth_scale": 0.01})
    assert result.spectral["synchrotron.running"].value == pytest.approx(0.05, abs=1e-6) and result.chi2 < 1e-3


def test_a_model_with_nothing_free():
    result = run({key.replace("sky.components", "model"): x for key, x in UNIFORM.items()} | UNIFORM)
    assert not result.spectral and not result.spectra.stat.any()
    assert result.cosmology["r"].value == pytest.approx(0.002)


@pytest.mark.parametrize("changes", [{}, in_patches(1, 0, 1) | {"instrument.bandwidth": 0.3}])
def test_a_users_sed_equals_the_built_in_one(changes):
    fastcast.register_sed(lambda nu, beta, temp: naive.modified_blackbody(nu, 1.0, beta, temp), name="grey")
    assert_same(run(changes | {"model.dust.sed": "grey", "sky.components.dust.sed": "grey"}), run(changes))


def test_a_users_sed_with_a_badly_scaled_parameter_asks_for_a_step():
    def tiny(nu, beta):
        return nu ** (300 * beta)

    keys = {"model.synchrotron": {"sed": "tiny", "beta": {"start": -0.01}}}
    fastcast.register_sed(tiny)
    with pytest.raises(fastcast.NumericalError, match=r"synchrotron\.beta"):
        run(keys)
    fastcast.register_sed(tiny, steps={"beta": 1e-6})
    assert run(keys).spectral["synchrotron.beta"].value * 300 == pytest.approx(run().spectral["synchrotron.beta"].value)


def test_a_singular_mixing_matrix_names_its_components():
    fastcast.register_sed(lambda nu: naive.planck_slope(nu) / nu**2, name="thermal")
    with pytest.raises(fastcast.NumericalError, match=r"singular.*cmb and twin"):
        run({"model.twin": {"sed": "thermal"}})


@pytest.mark.slow
def test_a_fit_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr("fastcast.fit.solvers.ITERATIONS", 1)
    with pytest.raises(fastcast.NumericalError, match=r"did not converge for .*dust\."):
        run({"options.solver": "newton"})


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        (UNIFORM | {"sky.components.synchrotron.terms": [{"weight": 0.0}]}, "synchrotron.beta"),
        ({"model.synchrotron.pivot": {"start": 70}}, "synchrotron.pivot"),
        ({"model.synchrotron.pivot": {"start": 70}, "model.synchrotron.running": 0.1}, "synchrotron."),
    ],
)
def test_a_start_is_never_returned_for_a_parameter_without_information(changes, name):
    with pytest.raises(fastcast.NumericalError, match=name):
        run(changes)


def test_noisy_pixels_bring_a_warning_that_names_the_sandwich():
    keys = UNIFORM | {"sky.nside": 64, "instrument.depth_scale": 10}
    assert any("sandwich" in each for each in run(keys).warnings)
    assert not any("sandwich" in each for each in run(keys | {"options.beta_covariance": "sandwich"}).warnings)
    assert not run(UNIFORM | {"sky.f_sky": 1}).warnings
