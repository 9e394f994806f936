"""`partial_sky = "coupled"`, against the explicit covariance of the observed pixels."""

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from fastcast.cut_sky import low_multipoles, observed_pixels
from fastcast.sphere.coupling import coupling
from tests import cut_sky, naive
from tests.helpers import (
    UNIFORM,
    assert_same,
    example,
    from_pixels,
    in_patches,
    reference,
    round_field,
    run,
    slow,
    small,
)

TABLE = fastcast.CMBSpectra.built_in()
COUPLED = {"options.partial_sky": "coupled"}
MILD = {"sky.components.dust.beta.rms": 0.003, "sky.components.dust.temp": 20.0}


def ragged(nside):
    x, y, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    return (abs(z + 0.15 * np.sin(5 * x) + 0.1 * y) > 0.42) * ((x - 0.3) ** 2 + (y - 0.2) ** 2 > 0.02) * 1.0


def hits(nside):
    x, _, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    return 0.3 + (z + 1) ** 2 + 2 * x**2


def exact(setup, result, changes):
    twin, _ = reference(setup, result, changes)
    cosmology, instrument, s = setup.cosmology, setup.instrument, result.spectra
    level = np.array(instrument.depth_p), instrument.fwhm, instrument.ell_knee, instrument.alpha_knee
    colour = np.array([naive.noise_at(twin.mean_mixing, *level, max(x, 2)) for x in range(3 * setup.sky.nside)])
    colour /= naive.weights(twin.mean_mixing, level[0] ** -2)[2][0, 0]
    bb, (y, v) = cosmology.r * TABLE.tensor + cosmology.a_lens * TABLE.lensing, twin.in_pixels
    if setup.options.likelihood == "diagonal":
        bb[s.ell], v = bb[s.ell] + twin.spectra()[0], v[:, :0]
    return cut_sky.Pixels(setup.sky.mask, twin.variance, TABLE.ee, bb, colour, s.ell[0], s.ell[-1], y, v)


def along_r(changes):
    setup = small(changes)
    result = fastcast.forecast(setup)
    return result, exact(setup, result, changes)


ALL_DENSE = {
    "global": {},
    "from a reduced sky": UNIFORM | {"sky.components.synchrotron.running": 0.02},
    "hits": {"instrument.hits": hits(8)},
    "few patches": in_patches(1, 0, 0),
    "hits, patches and sandwich": in_patches(2, 1, 1)
    | {"instrument.hits": np.array([hits(8)] * 4 + [hits(8)[::-1]] * 4), "options.beta_covariance": "sandwich"},
    "diagonal": {"options.likelihood": "diagonal", "cosmology.lmax": 20},
    "diagonal patches": in_patches(2, 1, 0) | {"options.likelihood": "diagonal"},
    "lmin": {"cosmology.lmin": 5},
}


@pytest.mark.parametrize("name", ALL_DENSE)
def test_where_every_mode_is_dense_it_is_the_explicit_likelihood(name):
    """At Nside 8 the sky ends within the reach, so all that is lost is what the other modes say of δβ."""
    base = {"sky.mask": ragged(8), "instrument.fwhm": 0, "cosmology.lmax": 20}
    result, explicit = along_r(COUPLED | base | (MILD if "reduced" not in name else {}) | ALL_DENSE[name])
    fit, (value, sigma) = result.cosmology["r"], explicit.along(TABLE.tensor, 0.002)
    assert fit.sigma == pytest.approx(sigma, rel=0.01) and abs(fit.value - value) < 0.02 * sigma
    trials = np.array([0.0005, 0.01])
    wanted = [explicit((r - 0.002) * TABLE.tensor) for r in trials]
    assert_allclose(result.likelihood(trials) - result.likelihood(0.002), wanted, rtol=0.03)


BOTH_RANGES = {
    "no tensors": UNIFORM | {"cosmology.r": 0.0},
    "hits, knees and patches": MILD
    | in_patches(2, 1, 0)
    | {"instrument.hits": hits(16), "instrument.ell_knee": 10, "instrument.alpha_knee": -1},
    "a large r": MILD | {"cosmology.r": 0.05},
}


@pytest.mark.parametrize("name", [name if "knees" in name else slow(name) for name in BOTH_RANGES])
def test_both_ranges_against_the_explicit_likelihood(name):
    changes = COUPLED | {"sky.nside": 16, "sky.mask": ragged(16), "cosmology.lmax": 32} | BOTH_RANGES[name]
    result, explicit = along_r(changes)
    fit = result.cosmology["r"]
    value, sigma = explicit.along(TABLE.tensor, fit.true)
    assert fit.sigma == pytest.approx(sigma, rel=0.03)
    assert abs(fit.value - value) < 0.1 * (sigma + abs(value - fit.true))


@pytest.mark.slow
def test_several_parameters_of_a_users_model():
    def tilted(ell, r, n_t):
        tensor = TABLE.tensor[ell] * (ell / 10) ** n_t
        return r * tensor + TABLE.lensing[ell], {"r": tensor, "n_t": r * tensor * np.log(ell / 10)}

    model = fastcast.BModeModel(tilted, {"r": 0.05, "n_t": 0.0}, {"r": (0, np.inf), "n_t": (-2, 2)})
    changes = COUPLED | UNIFORM | {"sky.mask": ragged(8), "cosmology.lmax": 20, "cosmology.r": 0.05}
    result, explicit = along_r(changes | {"cosmology.model": model})
    slopes = [np.pad(x, (2, 0))[explicit.ell] for x in tilted(np.arange(2, 21), 0.05, 0.0)[1].values()]
    fisher = np.array(slopes) @ explicit.information**2 @ np.transpose(slopes) / 2
    errors = [each.sigma for each in result.cosmology.values()]
    assert_allclose(errors, np.sqrt(np.linalg.inv(fisher).diagonal()), rtol=0.03)


def test_r_and_a_lens_together():
    result, explicit = along_r(COUPLED | UNIFORM | {"sky.mask": ragged(8), "instrument.fwhm": 0, "cosmology.lmax": 20}
                               | {"cosmology.fit": ["r", "a_lens"]})  # fmt: skip
    slopes = np.array([TABLE.tensor[explicit.ell], TABLE.lensing[explicit.ell]])
    errors = np.sqrt(np.linalg.inv(slopes @ explicit.information**2 @ slopes.T / 2).diagonal())
    assert_allclose([each.sigma for each in result.cosmology.values()], errors, rtol=0.03)


@pytest.mark.parametrize(
    ("name", "lmin"), [("Galactic cut, 70%", 2), ("round field, 10%", 30), ("tapered field, 30° radius", 30)]
)
def test_round_fields_to_high_multipoles(name, lmin):
    setup, sigma = round_field(name, 4.0, 0.7, lmin, 100)
    found = fastcast.forecast(setup).cosmology["r"]
    assert found.sigma == pytest.approx(sigma, rel=0.03) and found.value < 1e-3 * sigma


@pytest.mark.parametrize(
    "changes",
    [
        {"instrument.ell_knee": 20, "instrument.alpha_knee": -2},
        {"cosmology.lmin": 7, "cosmology.fit": ["r", "a_lens"]},
        {"options.likelihood": "diagonal"},
        UNIFORM | {"cosmology.lmax": 9},
        UNIFORM | in_patches(1, 1, 0) | {"model.dust.beta.prior": [1.6, 0.2], "model.dust.temp.prior": [19, 5]},
    ],
)
def test_on_an_even_full_sky_it_is_the_papers_rule(changes):
    changes = {"sky.f_sky": 1.0, "sky.nside": 16, "cosmology.lmax": 32} | changes
    assert_same(run(changes | COUPLED), run(changes), 1e-6)


def test_the_weights_are_the_inverse_of_noise_plus_cmb():
    """On a deep field the CMB evens them out."""
    keys = {"instrument": {"frequency": [150], "depth_p": 2.0, "hits": hits(8) ** 2}, "model": {}, "sky.f_sky": 1.0}
    result = run(COUPLED | keys | {"sky.maps": np.zeros((1, 2, 768))})
    noise = (2 * naive.ARCMIN) ** 2 * np.mean(hits(8) ** 2) / hits(8) ** 2
    assert_allclose(result.spectra.noise, np.average(noise, weights=(noise + result.spectra.cmb[-1]) ** -2), rtol=1e-5)


def test_a_full_sky_of_spectra_is_the_papers_rule():
    assert_same(*(fastcast.forecast(example("spectra", {"sky.f_sky": 1.0} | x)) for x in (COUPLED, {})), 1e-7)


def test_a_sky_of_spectra_takes_a_mask_or_makes_the_galactic_one():
    matching = {"sky.components.dust.terms": [{"beta": 1.59, "temp": 19.6}], "cosmology": {"lmax": 100}} | COUPLED
    mask = fastcast.Sky.synthetic(64, 0.7).mask
    made, given = (fastcast.forecast(example("spectra", matching | x)).cosmology["r"] for x in ({}, {"sky.mask": mask}))
    maps = fastcast.forecast(example("litebird", {"cosmology": {"lmax": 100}, "sky.f_sky": 0.7} | COUPLED))
    assert made.sigma == pytest.approx(given.sigma, rel=1e-4) == pytest.approx(maps.cosmology["r"].sigma, rel=0.03)
    assert fastcast.forecast(example("spectra", {"sky.mask": ragged(16)})).f_sky == ragged(16).mean()


@pytest.mark.parametrize("changes", [{}, {"instrument.hits": hits(16)}])
def test_a_scan_keeps_the_masks_work_and_gives_the_direct_rows(changes, monkeypatch):
    setup = small(COUPLED | UNIFORM | changes | {"sky.nside": 16, "cosmology.lmax": 32})
    calls, original = [], observed_pixels.coupling
    monkeypatch.setattr(observed_pixels, "coupling", lambda *arguments: calls.append(1) or original(*arguments))
    grid = {"instrument.depth_scale": [1.0, 1.02], "cosmology.r": [0, 0.01]}
    rows = list(fastcast.scan(setup, grid))
    assert len(calls) == 1
    direct = from_pixels(fastcast.override(setup, {key: rows[3][key] for key in grid})).cosmology["r"]
    assert (rows[3]["r"], rows[3]["sigma_r"]) == pytest.approx((direct.value, direct.sigma), rel=1e-6)


def test_a_design_is_optimised_over_a_family():
    changes = {"instrument": {"frequency": [40, 100, 150, 300], "depth_p": 8.0}, "cosmology.lmax": 8}
    setup = small(COUPLED | UNIFORM | changes | {"model.dust.temp": 19.0, "model.synchrotron.beta": -3.1})
    found = fastcast.optimize(setup, family={"draws": 2, "sky.components.dust.beta": {"normal": [1.6, 0.1]}})
    paper = fastcast.forecast(fastcast.override(found.setup, {"options.partial_sky": "f_sky"})).cosmology["r"]
    assert 1.2 * paper.sigma < found.after.sigma_r < found.before.sigma_r


@pytest.mark.parametrize(
    ("changes", "message"), [({"sky.mask": hits(8) / 7}, "threshold"), ({"sky.apodise": 5}, "sky.apodise")]
)
def test_a_tapered_mask_is_refused(changes, message):
    with pytest.raises(fastcast.InputError, match=message):
        run(COUPLED | changes)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"cosmology.r": 0.0}, "too small"),
        ({"cosmology.r": 0.05}, None),
        ({"cosmology.r": 0.0, "sky.f_sky": 1.0}, None),
        ({"cosmology.r": 0.0, "cosmology.lmin": 25}, None),
        ({"cosmology.r": 0.0, "cosmology.lmin": 25, "instrument.hits": hits(16) ** 4}, "too large"),
    ],
)
def test_the_papers_rule_warns_where_it_is_off(changes, words):
    changes = UNIFORM | {"sky.nside": 16, "cosmology.lmax": 40} | changes
    paper, coupled = run(changes), run(changes | COUPLED)
    ratio = paper.cosmology["r"].sigma / coupled.cosmology["r"].sigma
    assert words == ("too small" if ratio < 1 / 1.2 else "too large" if ratio > 1.2 else None)
    assert [words in each for each in paper.warnings if '"coupled"' in each] == [True] * bool(words)


def test_a_filter_too_large_to_sum_by_multipole_gives_the_explicit_likelihood_too(monkeypatch):
    monkeypatch.setattr("fastcast.cut_sky.low_multipoles._MOST_KEPT_BYTES", 0)
    test_where_every_mode_is_dense_it_is_the_explicit_likelihood("lmin")


def test_the_filter_keeps_all_the_information_whatever_the_signs_of_the_other_variances():
    upper, ell = coupling(0.1 + 0.9 * ragged(8), 8, 6), np.repeat(np.arange(2, 7), 2 * np.arange(2, 7) + 1)
    variances = np.array([[0, 0, 2, -0.3, 1], [5, -0.4, 3, -0.2, -0.1]])
    same, cross = np.hsplit(upper, 2)
    response, own = np.block([[same, cross], [-cross, same]]), variances[:, ell - 2].ravel()
    covariance = response + (response * own) @ response
    rows = low_multipoles.filter_for(upper, np.array([2, 3]), variances).rows
    assert_allclose(rows @ covariance @ rows.T, np.eye(12), atol=1e-9)
    signal = response[:, :12]
    assert_allclose((rows @ signal).T @ rows @ signal, signal.T @ np.linalg.solve(covariance, signal), atol=1e-9)
