"""Bounds on the cosmological parameters, and ranges that end where the trial covariance is not positive."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import fastcast
from fastcast.likelihood.function import LikelihoodSlice
from fastcast.likelihood.intervals import Peak
from tests.helpers import UNIFORM, example, in_patches, run, slow, small

BASE = UNIFORM | {"cosmology.r": 0, "cosmology.bounds": {"r": [-0.1, 1]}}
TEMPLATE = {"cosmology.fit": ["r", "a_dust"], "cosmology.bounds": {"r": [-0.1, 1], "a_dust": [-1, 1]}}
WIDE = {"cosmology.lmin": 8, "cosmology.lmax": 45, "sky.nside": 16}
DIAGONAL, COUPLED = {"options.likelihood": "diagonal"}, {"options.partial_sky": "coupled"}
PATCHES = in_patches(1, 1, 1)


def relative(result, **point):
    """exp(-S/2) from the exact likelihood, or 0 where it is not defined."""
    try:
        best = {name: each.value for name, each in result.cosmology.items()}
        return np.exp((result.likelihood(**best) - result.likelihood(**point)) / 2)
    except fastcast.InputError:
        return 0.0


def limit(grid, density):
    total = cumulative_trapezoid(density, grid, initial=0)
    return np.interp(0.95 * total[-1], total, grid)


def test_a_negative_r_is_the_one_that_the_spectrum_lacks():
    """A low gain takes some of the lensing. Against Knox's likelihood on a grid."""
    result = run(BASE | DIAGONAL | {"systematics.gain": -0.1})
    spectra, fit, tensor = result.spectra, result.cosmology["r"], fastcast.CMBSpectra.built_in().tensor[2:17]
    rest = spectra.cmb + spectra.noise + spectra.stat
    edge = -np.min(rest / tensor)
    grid = np.linspace(0.999 * edge, 0.02, 200_001)
    trial = rest + grid[:, None] * tensor
    s = result.f_sky * ((rest + spectra.leakage + spectra.bias) / trial + np.log(trial)) @ (2 * spectra.ell + 1)
    inside = grid[s < s.min() + 1]
    wanted = grid[s.argmin()], inside[0], inside[-1], limit(grid, np.exp((s.min() - s) / 2))
    assert fit.value < 0 and (fit.value, *fit.interval_68, fit.upper_95) == pytest.approx(wanted, abs=0.01 * fit.sigma)
    assert any(f"range of r ends at {edge:.3g}" in note for note in result.warnings)


@pytest.mark.parametrize("keys", [{}, PATCHES, COUPLED, COUPLED | DIAGONAL, slow(COUPLED | PATCHES), {"probes": 1}])
def test_every_likelihood_goes_below_zero(keys, monkeypatch):
    if "probes" in keys:
        monkeypatch.setattr("fastcast.likelihood.methods.MOST_SUMMED", 0)
        keys = PATCHES
    result = run(BASE | keys)
    fit = result.cosmology["r"]
    grid = fit.value + fit.sigma * np.sinh(np.linspace(np.arcsinh((fit.grid[0] - fit.value) / fit.sigma), 4, 150))
    density = np.array([relative(result, r=r) for r in grid])
    assert fit.interval_68[0] < 0 and any("range of r ends" in x for x in result.warnings)
    assert (density[0] > np.exp(-4.5)) == any("within 3σ" in note for note in result.warnings)
    assert fit.upper_95 == pytest.approx(limit(grid, density), abs=0.02 * fit.sigma)
    assert [relative(result, r=r) for r in fit.interval_68] == pytest.approx([np.exp(-0.5)] * 2, rel=0.01)


@pytest.mark.parametrize("keys", [WIDE | DIAGONAL, {}, slow(WIDE | PATCHES)])
def test_a_template_with_no_bound_at_zero_against_a_grid(keys):
    result = run(BASE | TEMPLATE | keys)
    r, dust = (np.interp(np.linspace(0, 128, 50), range(129), each.grid) for each in result.cosmology.values())
    density = np.trapezoid([[relative(result, r=x, a_dust=y) for y in dust] for x in r], dust)
    fit = result.cosmology["r"]
    assert fit.upper_95 == pytest.approx(limit(r, density), rel=0.03) and result.cosmology["a_dust"].grid[0] < 0


def test_a_bound_at_zero_that_tightens_the_limit_is_named():
    keys = UNIFORM | WIDE | DIAGONAL | {"cosmology.r": 0}
    alone, bounded = run(keys), run(keys | {"cosmology.fit": ["r", "a_dust"]})
    free = run(keys | TEMPLATE | {"cosmology.bounds": {"a_dust": [-1, 1]}})
    limits = [each.cosmology["r"].upper_95 for each in (bounded, alone, free)]
    assert limits == sorted(limits)
    assert [any("cosmology.bounds" in x for x in each.warnings) for each in (bounded, alone, free)] == [1, 0, 0]


def test_an_upper_bound_holds_and_bounds_are_saved(tmp_path):
    fastcast.save_setup(small({"cosmology.bounds.r": [-np.inf, 0.2]}), tmp_path / "a.toml")
    fit = fastcast.forecast(fastcast.load(tmp_path / "a.toml")).cosmology["r"]
    assert run().cosmology["r"].value > 0.2 == fit.value == fit.interval_68[1] > fit.upper_95


def test_simulations_scatter_below_zero():
    found = fastcast.validate(small(BASE | WIDE | {"sky.f_sky": 1.0}), sims=80)
    assert 0.3 < np.mean(found.cosmology["r"].values < 0) < 0.7 and not found.disagreements


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"cosmology.bounds": {"a_dust": [-1, 1]}}, "a_dust is not fitted"),
        ({"cosmology.bounds": {"r": [1, -1]}}, "around the true value"),
        ({"cosmology.bounds": {"r": [0.1, 1]}}, "around the true value"),
        ({"cosmology.bounds": {"r": [np.nan, 1]}}, "cosmology.bounds.r"),
        ({"cosmology.bounds": {"r": 1}}, "cosmology.bounds"),
        ({"cosmology.fit": ["r", "dust"]}, "a_dust"),
    ],
)
def test_bad_bounds_and_names(keys, words):
    with pytest.raises(fastcast.InputError, match=words):
        small(keys)


def test_a_negative_template_ends_before_rounding_rules_the_off_diagonal_terms():
    """The statistical residual is slight here, so the yardstick is the diagonal likelihood, which rises there."""
    changes = {"cosmology.fit": ["r", "a_dust"], "cosmology.bounds.a_dust": [-1, np.inf], "sky.nside": 64}
    changes["cosmology.lmax"] = 150
    full, diagonal = (
        fastcast.forecast(example("so-sat", changes | {"options.likelihood": name})).cosmology["r"]
        for name in ("woodbury", "diagonal")
    )
    assert full.upper_95 == pytest.approx(diagonal.upper_95, rel=0.06)


def test_a_marginal_that_rounding_rules_is_refused():
    """S is a unit parabola, but plunges far from its valley, as it can where the trial spectrum nears 0."""

    def evaluate(points, gradient=False):
        s = np.where(points[:, 1] < -4, -500, np.sum(points**2, axis=1))
        return np.column_stack([s, 2 * points]) if gradient else s[:, None]

    likelihood = LikelihoodSlice(
        ("r", "a_dust"), evaluate, np.ones_like, np.zeros(2), np.full(2, -9.0), np.full(2, 9.0)
    )
    with pytest.raises(fastcast.NumericalError, match="Raise the lower bounds"):
        Peak(likelihood, np.zeros(2), 0.0, np.eye(2)).upper_95(0)
