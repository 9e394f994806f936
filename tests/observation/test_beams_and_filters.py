"""Measured beams, filters and errors of a beam's width, against limits with known answers and plain simulations."""

import dataclasses

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import fastcast
from tests import naive
from tests.helpers import DEPTH, FWHM, PRIORS, UNIFORM, assert_same, in_patches, run, slow, small

HARMONIC, NEEDLET = {"options.domain": "harmonic"}, {"options.domain": "needlet", "options.bands": [4, 10, 16]}
CROSS = {"options.cleaning": "cross_spectra", "model.dust.temp": 19.0}
IN_MULTIPOLES = {
    "harmonic": HARMONIC,
    "needlet patches": NEEDLET | in_patches(1, 0, 0),
    "diagonal": NEEDLET | in_patches(1, 0, 0) | {"options.likelihood": "diagonal"},
    "ilc": NEEDLET | {"options.cleaning": "ilc", "options.ilc_nside": 1},
    "cross-spectra": CROSS,
}
WIDE = 8 * np.array(FWHM)  # beams that matter by ℓ = 16
WIDTH_ERRORS = 0.05 * np.cos(np.arange(8.0) ** 2)
CMB = fastcast.CMBSpectra.built_in()


def gaussians(fwhm, lmax):
    return np.array([hp.gauss_beam(np.radians(each / 60), lmax) for each in fwhm])


def by_name(settings):
    return pytest.mark.parametrize("setting", settings.values(), ids=settings)


@by_name({"pixel": {}, "pixel patches": in_patches(1, 0, 0), **IN_MULTIPOLES})
def test_a_table_of_gaussian_beams_equals_their_widths(setting):
    setting = setting | {"instrument.fwhm": WIDE}
    if setting.keys() & {"options.domain", "options.cleaning"}:
        setting["systematics.fwhm"] = WIDTH_ERRORS  # which stretches some beyond the table's end
    beams = list(gaussians(WIDE, 16))
    beams[2] = None
    measured = run(setting | {"instrument.beam": beams})
    assert_same(measured, run(setting))
    assert not any("instrument.beam" in note for note in measured.warnings)


@pytest.mark.parametrize("domain", ["pixel", "harmonic"])
def test_the_noise_is_divided_by_the_square_of_any_beam(domain):
    beam = 1 / (1 + np.arange(17.0) ** 2 / 90)
    plain, measured = (run({"options.domain": domain, "model": {}, "instrument.beam": x}) for x in (beam**0, beam))
    assert_allclose(measured.spectra.noise, plain.spectra.noise / beam[2:] ** 2, rtol=1e-9)


def test_a_beam_that_has_died_away_serves_any_delensing_and_another_is_refused():
    setting = HARMONIC | {"instrument.depth_scale": 0.05, "instrument.fwhm": 30, "delensing.lmax": 1200}
    beam = hp.gauss_beam(np.radians(0.5), 1050)
    measured, gaussian = run(setting | {"instrument.beam": beam}), run(setting)
    assert gaussian.spectra.lensing_left.max() < 0.8
    assert_allclose(measured.spectra.lensing_left, gaussian.spectra.lensing_left, rtol=1e-8)
    with pytest.raises(fastcast.InputError, match=r"from ℓ = 0 to 600 .* to 1200\. .* delensing\.lmax"):
        small(setting | {"instrument.beam": beam[:601]})


# Filters


@by_name({"harmonic": HARMONIC, "needlet": NEEDLET, "ilc": NEEDLET | {"options.cleaning": "ilc"}, "crossed": CROSS})
def test_a_filter_that_removes_whole_multipoles_equals_a_higher_lmin(setting):
    setting = setting | {"cosmology.r": 0.05, "systematics.fwhm": WIDTH_ERRORS, "instrument.fwhm": WIDE}
    filtered = run(setting | {"instrument.transfer": 1.0 * (np.arange(17) >= 6)})
    shorter = run(setting | {"cosmology.lmin": 6})
    for name, wanted in {**shorter.spectral, **shorter.cosmology}.items():
        found = {**filtered.spectral, **filtered.cosmology}[name]
        assert (found.value, found.sigma) == pytest.approx((wanted.value, wanted.sigma), abs=1e-3 * wanted.sigma)


@by_name(IN_MULTIPOLES | {"coupled": HARMONIC | {"options.partial_sky": "coupled", "cosmology.lmin": 21}})
def test_a_quarter_of_the_modes_doubles_every_error(setting):
    """Faint noise keeps the fits linear, and their residual far below the lensing."""
    setting = {key: x for key, x in setting.items() if key not in PRIORS} | UNIFORM | {"model.dust.temp": 19.0}
    setting = {key: x for key, x in setting.items() if not key.startswith("model.dust.temp.")}
    setting |= {"instrument.depth_scale": 0.02, "cosmology.r": 0.05, "cosmology.lmax": 23, "sky.f_sky": 1.0}
    channels = [None] * 6 + [np.full(24, 0.5), np.full(24, 0.25)]  # of which the least holds
    whole, filtered = run(setting), run(setting | {"instrument.transfer": channels})
    assert filtered.cosmology["r"].sigma == pytest.approx(2 * whole.cosmology["r"].sigma, rel=0.01)
    for name in {"dust.beta", "synchrotron.beta"} & set(whole.spectral):
        assert_allclose(filtered.spectral[name].sigma, 2 * whole.spectral[name].sigma, rtol=0.01)
    assert_allclose(filtered.spectra.noise, whole.spectra.noise, rtol=1e-3)


LMIN, LMAX, NU, DEPTHS = 12, 30, [90.0, 150.0, 220.0, 280.0, 350.0], np.array([3.0, 3.0, 5.0, 9.0, 20.0])
SIMS = 200
ELL, M = hp.Alm.getlm(LMAX)
DUST = 3e-4 * (np.maximum(np.arange(LMAX + 1), 2) / 20) ** -2.5 * (np.arange(LMAX + 1) >= 2)  # EE and BB, at 150 GHz


def mixing(beta):
    return naive.mixing(NU, 0, beta, 19.0, -3.0)[:, :2]


def draw(spectrum):
    return hp.synalm(spectrum[: LMAX + 1], LMAX)


def mean_power(alm, chosen):
    """At each ℓ, over the chosen modes. It is tiny where there are none."""
    weights = chosen * np.where(M == 0, 1, 2)
    return 1e-300 + np.bincount(ELL, weights * abs(alm) ** 2) / np.maximum(np.bincount(ELL, weights), 1)


def dust_in_channels(beta):
    """As [E or B, channel, alm]."""
    return mixing(beta)[:, 1, None] * np.array([[draw(DUST)], [draw(DUST)]])


def dusty_setup(dust, changes):
    maps = [hp.alm2map([0 * e, e, b], 32, lmax=LMAX)[1:] for e, b in zip(*dust, strict=True)]
    tables = {
        "instrument": {"frequency": NU, "depth_p": DEPTHS},
        "sky": {"maps": np.array(maps)},
        "model": {"dust": {"sed": "modified_blackbody", "nu0": 150, "beta": {"start": 1.5}, "temp": 19.0}},
        "cosmology": {"r": 0.1, "lmin": LMIN, "lmax": LMAX},
        "options": {"domain": "harmonic"},
    }
    return fastcast.load(tables, changes)


def plain_simulation(dust, is_kept, true_beams, assumed_beams):
    """Observe, filter, divide out the beams, fit β, clean and fit r. Returns β and r."""
    used = is_kept & (ELL >= LMIN)
    counts = np.bincount(ELL, used * np.where(M == 0, 1, 2))[LMIN:]
    white = (DEPTHS * naive.ARCMIN) ** 2
    cmb = np.array([[draw(CMB.ee)], [draw(CMB.lensing + 0.1 * CMB.tensor)]])
    noise = np.array([[draw(np.full(LMAX + 1, level)) for level in white] for _ in "EB"])
    data = used * ((cmb + dust) * true_beams[:, ELL] + noise) / assumed_beams[:, ELL]
    products = np.einsum("pkm,pjm->mpkj", data * np.where(M == 0, 1, 2), data.conj()).real
    sums = np.array([products[ell == ELL].sum(axis=0) for ell in range(LMIN, LMAX + 1)])  # [ℓ, E or B, k, j]
    inverse_noise = assumed_beams[:, LMIN:].T ** 2 / white

    def chi2(beta):
        return np.einsum("lkj,lpkj->", naive.weights(mixing(beta), inverse_noise)[1], sums)

    beta = minimize_scalar(chi2, (1.4, 1.8), tol=1e-5).x
    w, _, m = naive.weights(mixing(beta), inverse_noise)
    power = np.einsum("lk,lkj,lj->l", w[:, 0], sums[:, 1], w[:, 0])

    def minus_2_ln_l(r):
        total = (CMB.lensing + r * CMB.tensor)[LMIN : LMAX + 1] + m[:, 0, 0]
        return np.sum(power / total + counts * np.log(total))

    return beta, minimize_scalar(minus_2_ln_l, bounds=(0, 9)).x


def assert_as_simulated(result, simulated, errors=3.0):
    """Means and scatters agree, within so many Monte Carlo errors."""
    for found, values in zip((result.spectral["dust.beta"], result.cosmology["r"]), simulated.T, strict=True):
        assert found.value == pytest.approx(values.mean(), abs=errors * values.std() / np.sqrt(values.size))
        assert found.sigma == pytest.approx(values.std(), rel=errors / np.sqrt(2 * values.size))


@pytest.fixture
def seeded_healpy():
    state = np.random.get_state()
    np.random.seed(1)
    yield
    np.random.set_state(state)


@pytest.mark.slow
def test_the_rule_for_modes_agrees_with_simulations_that_remove_low_m(seeded_healpy):
    m0, dust, no_beams = 12, dust_in_channels(1.6), np.ones((5, LMAX + 1))
    is_kept = m0 <= M
    for each in dust.reshape(-1, ELL.size):  # the kept modes have the power of the rest, as they do on average
        each[~is_kept] *= np.sqrt(mean_power(each, is_kept) / mean_power(each, ~is_kept))[ELL[~is_kept]]
    simulated = np.array([plain_simulation(dust, is_kept, no_beams, no_beams) for _ in range(SIMS)])
    transfer = np.maximum(1 - (2 * m0 - 1) / (2 * np.arange(LMAX + 1) + 1), 0)
    for domain in ("harmonic", "needlet"):
        setup = dusty_setup(dust, {"instrument.transfer": transfer, "options.domain": domain})
        assert_as_simulated(fastcast.forecast(setup), simulated)
    unfiltered = fastcast.forecast(dusty_setup(dust, {}))
    assert unfiltered.cosmology["r"].sigma < 0.75 * simulated[:, 1].std()
    crossed = fastcast.forecast(fastcast.override(setup, {"options.cleaning": "cross_spectra"}))
    assert_allclose(crossed.band_powers.modes, 2 * np.bincount(ELL, is_kept)[LMIN:])
    assert crossed.cosmology["r"].sigma == pytest.approx(simulated[:, 1].std(), rel=0.05 + 3 / np.sqrt(2 * SIMS))


def test_separate_counts_the_modes_of_maps_that_are_filtered_already():
    setup = small(NEEDLET | {"instrument.fwhm": 0})
    maps, filtered = setup.sky.observe(setup.instrument), dataclasses.replace(setup.instrument, transfer=[0.25] * 17)
    plain, found = (
        fastcast.separate(maps, x, setup.model, options=setup.options) for x in (setup.instrument, filtered)
    )
    assert found.dof + 3 == pytest.approx((plain.dof + 3) / 4)
    assert found.chi2 == pytest.approx(plain.chi2, rel=1e-6)
    with pytest.raises(fastcast.InputError, match=r"instrument\.transfer"):
        fastcast.separate(maps, filtered, setup.model)


def test_validate_says_that_it_leaves_the_filter_out():
    found = fastcast.validate(small(HARMONIC | {"instrument.transfer": np.full(17, 0.5)}), 3)
    assert "leave out instrument.transfer" in found.warnings[0]
    assert_same(found.forecast, run(HARMONIC))


def test_warnings_of_a_beam_given_as_a_filter_and_of_delensing_with_filtered_maps():
    assert "belongs in instrument.beam" in " ".join(
        run(HARMONIC | {"instrument.transfer": 0.9 ** np.arange(17)}).warnings
    )
    keys = HARMONIC | {"instrument.transfer": np.full(17, 0.5), "delensing.lmax": 100}
    assert "supposes unfiltered maps" in " ".join(run(keys).warnings)
    assert "instrument.transfer" not in " ".join(run(keys | {"delensing.depth_p": 1}).warnings)


@pytest.mark.parametrize(
    ("changes", "domain", "rule"),
    [
        ({"instrument.beam": 0.99 ** np.arange(24)}, "harmonic", "coupled"),
        ({"instrument.beam": np.ones(24)}, "pixel", "coupled"),
        ({"instrument.transfer": np.full(24, 0.5)}, "harmonic", "f_sky"),
        ({"instrument.transfer": np.full(24, 0.5), "cosmology.lmin": 21, "cosmology.lmax": 23}, "harmonic", "coupled"),
        ({"instrument.fwhm": 1, "systematics.fwhm": 0.1}, "harmonic", "coupled"),
    ],
)
def test_auto_chooses_what_can_take_them(changes, domain, rule):
    options = small({"options.auto": True, "instrument.fwhm": 0} | changes).options
    assert (options.domain, options.partial_sky) == (domain, rule)


# Errors of the beams' widths


@pytest.mark.slow
def test_an_error_of_width_agrees_with_simulations_through_the_true_beams(seeded_healpy):
    """The CMB's E modes no longer cancel between the channels, and move β too."""
    fwhm, errors = np.array([260.0, 200, 160, 140, 120]), np.array([0.3, -0.2, 0.1, 0, 0])
    dust = 0.2 * dust_in_channels(1.6)  # faint enough for that to show
    beams = gaussians(fwhm * (1 + errors), LMAX), gaussians(fwhm, LMAX)
    simulated = np.array([plain_simulation(dust, M >= 0, *beams) for _ in range(SIMS)])
    keys = {"instrument.fwhm": fwhm, "systematics.fwhm": errors}
    a_band_for_each_multipole = {"options.domain": "needlet", "options.bands": list(range(LMIN, LMAX + 1))}
    for domain in ({}, a_band_for_each_multipole):
        assert_as_simulated(fastcast.forecast(dusty_setup(dust, keys | domain)), simulated)


def test_an_ilc_cancels_some_of_a_cmb_that_wrong_beams_change():
    keys = {"options.domain": "needlet", "options.cleaning": "ilc", "options.bands": [10], "instrument.fwhm": WIDE}
    keys |= {"sky.scale": 1e-9, "systematics.fwhm": WIDTH_ERRORS, "instrument.depth_scale": 0.02, "cosmology.r": 0.1}
    result, ell = run(keys), np.arange(2, 17)
    assumed, true = (gaussians(x, 16)[:, ell] for x in (WIDE, WIDE * (1 + WIDTH_ERRORS)))
    gains, noise = true / assumed, (0.02 * naive.ARCMIN * np.array(DEPTH)[:, None] / assumed) ** 2
    covariance = (gains * (2 * ell + 1) * result.spectra.cmb) @ gains.T + np.diag(noise @ (2 * ell + 1))
    weights = np.linalg.solve(covariance, np.ones(8))
    leakage = ((weights @ gains / weights.sum()) ** 2 - 1) * result.spectra.cmb
    assert_allclose(result.spectra.leakage, leakage, rtol=1e-4)


@pytest.mark.parametrize("setting", [HARMONIC, CROSS, *(slow(IN_MULTIPOLES[x]) for x in ("needlet patches", "ilc"))])
def test_an_error_of_width_equals_maps_that_healpy_has_smoothed(setting):
    """With no CMB to leak, and on the whole sky."""
    setting = setting | {"sky.nside": 16, "sky.f_sky": 1.0, "instrument.fwhm": WIDE, "sky.fit_modes": "B"}
    setting |= {"cosmology.r": 0, "cosmology.a_lens": 0, "options.sht_iterations": 3}
    setup = small(setting)
    alm = [hp.map2alm([0 * q, q, u], lmax=16, iter=0) for q, u in setup.sky.observe(setup.instrument)]

    def with_gains(gains, errors):
        maps = [hp.alm2map([hp.almxfl(x, gain) for x in each], 16)[1:] for each, gain in zip(alm, gains, strict=True)]
        sky = {"maps": np.array(maps), "fit_modes": "B"}
        return fastcast.forecast(fastcast.override(setup, {"sky": sky, "systematics.fwhm": errors}))

    smoothed = with_gains(gaussians(WIDE * (1 + WIDTH_ERRORS), 16) / gaussians(WIDE, 16), 0)
    found = with_gains(np.ones((8, 17)), WIDTH_ERRORS)
    assert_same(found, smoothed, 3e-4)
    if found.band_powers is None:
        assert_allclose(found.residual_map(), smoothed.residual_map(), atol=1e-2 * smoothed.residual_map().std())
    with pytest.raises(AssertionError):
        assert_same(with_gains(np.ones((8, 17)), 0), smoothed, 3e-3)


@by_name({name: IN_MULTIPOLES[name] for name in ("harmonic", "needlet patches", "ilc")})
def test_a_common_error_of_width_scales_the_cmb_whatever_the_weights(setting):
    """The beam is no Gaussian, and stretches: b(ℓ) = 1/[1 + ℓ(ℓ+1)/900]."""
    ell = np.arange(40.0)
    beam, true = (1 / (1 + width**2 * ell * (ell + 1) / 900) for width in (1, 1.2))
    spectra = run(setting | {"instrument.beam": beam, "systematics.fwhm": 0.2}).spectra
    assert_allclose(spectra.leakage, spectra.cmb * ((true / beam)[2:17] ** 2 - 1), rtol=5e-3)


@pytest.mark.parametrize(
    "setting", [HARMONIC, slow(NEEDLET), slow(CROSS), slow(HARMONIC | {"options.partial_sky": "coupled"})]
)
def test_validate_simulates_an_error_of_width(setting):
    keys = setting | UNIFORM | {"instrument.fwhm": 300, "instrument.depth_scale": 0.05, "cosmology.r": 0.05}
    keys |= {"systematics.fwhm": 0.5 + WIDTH_ERRORS / 50, "sky.f_sky": 1.0, "model.dust.temp": 19.0}
    found = fastcast.validate(small(keys), 40)
    forecast, simulated = found.forecast.cosmology["r"], found.cosmology["r"]
    assert forecast.bias < -8 * simulated.mean_error
    assert simulated.mean == pytest.approx(forecast.value, abs=3 * simulated.mean_error)


def test_an_error_of_width_under_a_sharp_edge_brings_a_warning():
    def is_warned(changes):
        return "sharp edge" in " ".join(run(HARMONIC | {"systematics.fwhm": 0.1} | changes).warnings)

    assert is_warned({})
    assert not any(map(is_warned, [{"sky.apodise": 20}, {"sky.f_sky": 1.0}, {"systematics.fwhm": 0}]))


@pytest.mark.slow
def test_the_tolerance_on_a_width_moves_r_by_the_budget():
    instrument = {"frequency": NU, "depth_p": DEPTHS, "fwhm": [300, 0, 200, 200, 200]}
    keys = HARMONIC | UNIFORM | {"instrument": instrument, "model.dust.temp": 19.0, "model.synchrotron.beta": -3.1}
    found = fastcast.tolerances(small(keys), 1e-4, draws=2)
    width, *others = found.alone["fwhm"]
    shifts = [run(keys | {"systematics.fwhm": [x, 0, 0, 0, 0]}).cosmology["r"].value - found.r for x in (width, -width)]
    assert np.abs(shifts).max() == pytest.approx(1e-4, rel=0.01)
    assert others[0] == np.inf and 0 < found.together["fwhm"] < np.inf
    assert "sharp edge" in found.warnings[-1]


HALF = np.full(17, 0.5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"instrument.transfer": HALF}, "instrument.transfer needs options.domain"),
        ({"systematics.fwhm": 0.1}, "systematics.fwhm needs options.domain"),
        (HARMONIC | {"systematics.fwhm": 0.1, "instrument.fwhm": 0}, "needs instrument.fwhm or instrument.beam"),
        (HARMONIC | {"systematics.fwhm": 5}, "must be a fraction"),
        (HARMONIC | {"instrument.transfer": HALF, "options.partial_sky": "coupled"}, "lmin above 20"),
        (HARMONIC | {"instrument.transfer": 0 * HALF}, "keeps no mode"),
        (HARMONIC | {"instrument.transfer": HALF[:12]}, "0 to 11 .* change cosmology.lmin or lmax"),
        (HARMONIC | {"instrument.transfer": HALF, "sky.lmax": 20}, "change sky.lmin or lmax"),
        (HARMONIC | {"instrument.transfer": 100 * HALF}, "per cent"),
        ({"instrument.beam": np.ones(12)}, "0 to 11"),
        ({"instrument.beam": 30}, "goes in instrument.fwhm"),
        ({"instrument.beam": FWHM}, "goes in instrument.fwhm"),
        ({"instrument.beam": np.ones((17, 8))}, "has 17 curves"),
        ({"instrument.beam": 1.1 ** np.arange(17)}, "1/b_ℓ"),
        ({"instrument.beam": ["", 3, *[""] * 6]}, r"instrument\.beam\.1"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(fastcast.InputError, match=message):
        small(changes)
