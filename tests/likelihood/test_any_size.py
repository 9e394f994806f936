"""The probed likelihood, against the one that sums every G."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from fastcast.likelihood.any_size import FOR_SEARCHES
from fastcast.likelihood.probes import ProbedTerms
from fastcast.pipeline import run_steps
from fastcast.residuals.patches.residuals import v_modes
from fastcast.support.cores import limited
from tests.helpers import UNIFORM, in_patches, run, slow, small

BASE = in_patches(8, 1, 2) | {"sky.nside": 16, "cosmology.lmax": 32, "instrument.depth_scale": 0.5}
COUPLED = {"options.partial_sky": "coupled"}
TABLE = fastcast.CMBSpectra.built_in()


def tilted(ell, r, n_t):
    tensor = TABLE.tensor[ell] * (ell / 10) ** n_t
    return r * tensor + TABLE.lensing[ell], {"r": tensor, "n_t": r * tensor * np.log(ell / 10)}


@pytest.fixture
def probed(monkeypatch):
    def call(function, changes):
        with monkeypatch.context() as patch:
            patch.setattr("fastcast.likelihood.methods.MOST_SUMMED", 0)
            return function(changes)

    return call


@pytest.mark.parametrize(
    "more",
    [
        {},
        UNIFORM | {"cosmology.r": 0},
        in_patches(1, 0, 1),
        COUPLED,
        slow(COUPLED | {"cosmology.lmax": 16, "instrument.hits": np.linspace(0.5, 2, 3072)}),
        slow({"cosmology.fit": ["r", "a_lens"], "options.beta_covariance": "sandwich", "sky.apodise": 15}),
        slow(UNIFORM | {"cosmology.r": 0.3, "cosmology.fit": ["r", "a_lens"]}),
        slow({"systematics.angle": 1.0, "model.dust.moments": ["beta"]}),  # its fit meets a saddle
        slow(
            UNIFORM
            | {"cosmology.model": fastcast.BModeModel(tilted, {"r": 0.3, "n_t": 0}, {"r": (0.01, 3), "n_t": (-1, 1)})}
        ),
    ],
)
def test_probes_give_the_exact_likelihood_to_two_percent(more, probed):
    exact, result = run(BASE | more), probed(run, BASE | more)
    for name, wanted in exact.cosmology.items():
        got = result.cosmology[name]
        assert_allclose([got.value, got.sigma], [wanted.value, wanted.sigma], rtol=0, atol=0.02 * wanted.sigma)
        assert got.upper_95 == pytest.approx(wanted.upper_95, abs=0.06 * wanted.sigma)
    assert_allclose(result.spectra.stat, exact.spectra.stat, rtol=1e-6)
    assert any("seeded probes" in note for note in result.warnings)


@pytest.mark.parametrize("iterations", [0, 2])
def test_the_operator_is_the_product_of_explicit_modes(iterations, probed, random):
    changes = BASE | in_patches(2, 0, 1) | {"options.sht_iterations": iterations, "cosmology.lmin": 5}
    steps = probed(lambda x: run_steps(small(x)), changes)
    v, x = v_modes(steps.cleaned, steps.modes, iterations), random.normal(size=33**2 - 25)
    wanted = steps.modes.covariance_scale * (v @ x) @ v
    assert_allclose(steps.residuals.operator(x), wanted, atol=1e-9 * abs(wanted).max())


@pytest.mark.slow
def test_the_reported_error_is_the_scatter_over_seeds(probed):
    results = [probed(run, BASE | {"options.seed": seed}) for seed in range(10)]
    fits = np.array([[x.cosmology["r"].value, x.cosmology["r"].sigma] for x in results])
    reported = np.mean([float(x.warnings[-1].split(" to ")[1].split("%")[0]) / 100 for x in results])
    assert 0.4 < fits.std(axis=0, ddof=1).max() / fits[0, 1] / reported < 1.8
    with limited(1):
        assert probed(run, BASE).cosmology["r"].sigma == pytest.approx(fits[0, 1], rel=1e-6)


def test_it_is_refused_where_it_was_not_prepared(probed):
    likelihood = probed(run, BASE).likelihood
    slope = (likelihood(r=0.0041) - likelihood(r=0.0039)) / 2e-4
    assert likelihood.value_and_gradient(r=0.004)[1][0] == pytest.approx(slope, rel=1e-2)
    for point in ({"r": 1e4}, {"r": 0.002, "a_lens": 0.5}):
        with pytest.raises(fastcast.NumericalError, match="prepared only"):
            likelihood(**point)


def test_the_key_modes_cut_the_scatter_of_the_probes(probed, monkeypatch):
    made, make = [], ProbedTerms.__init__
    monkeypatch.setattr(ProbedTerms, "__init__", lambda terms, *given: made.append(terms) or make(terms, *given))
    probed(run, BASE | COUPLED | UNIFORM | {"cosmology.r": 0})
    terms, point = made[-1], made[-1].signal.with_fitted(np.array([[1e-3]]))[0]
    corrected = terms.traces(point).std()
    monkeypatch.setattr(terms.solver, "control_variates", lambda *_: 0)
    assert corrected < 0.7 * terms.traces(point).std()


def test_a_search_takes_few_probes_and_a_dense_block_of_explicit_modes(probed):
    exact = run(BASE | COUPLED).cosmology["r"]
    steps = probed(lambda x: run_steps(small(x), precision=FOR_SEARCHES), BASE | COUPLED)
    assert "from 6 seeded probes" in steps.surface.notes[0]
    assert_allclose(steps.peak.estimate("r"), [exact.value, exact.sigma], atol=FOR_SEARCHES.error * exact.sigma)
    v = steps.residuals.dense.v()
    assert_allclose(steps.residuals.operator.among_dense_modes(), v.T @ v, atol=1e-8 * np.max(v.T @ v))
