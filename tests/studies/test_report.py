"""A report's rows: each can be run again, and the budget and the detection agree with what is known without them."""

import json
import math

import numpy as np
import pytest
from scipy.optimize import brentq

import fastcast
from fastcast.studies.report.budget import budget_notes
from fastcast.studies.report.rows import Row
from tests import naive
from tests.helpers import UNIFORM, in_patches, slow, small, tables

FREQUENCY = np.array([30.0, 70, 100, 150, 220, 350])
DEPTH = np.array([30.0, 12, 7, 5, 7, 25])
TABLE = fastcast.CMBSpectra.built_in()
ELL = np.arange(2, 17)
FEW = {"instrument": {"frequency": FREQUENCY, "depth_p": DEPTH, "fwhm": 200, "ell_knee": 5, "alpha_knee": -2}}
QUICK = FEW | {"options.partial_sky": "f_sky", "model.dust.temp": 19}


def rows_of(found):
    """Every row of a report's JSON."""
    lists = (found[key] for key in ("budget", "methods", "without_channel", "detection_rows"))
    return [found, found["delensed"], *found["bias"]["rows"], *(row for rows in lists for row in rows)]


def assert_reproduced(setup, report):
    """From the JSON alone, and with no shared work."""
    for row in rows_of(json.loads(json.dumps(report.to_dict(), allow_nan=False))):
        if "error" in row:
            with pytest.raises(fastcast.FastcastError):
                fastcast.forecast(fastcast.override(setup, row["changes"]))
            assert row["sigma"] is None
            continue
        r = fastcast.forecast(fastcast.override(setup, row["changes"])).cosmology["r"]
        wanted = [row[key] for key in ("sigma", "r", "upper_95")]
        assert [r.sigma, r.value, r.upper_95] == pytest.approx(wanted, abs=2e-3 * r.sigma), row.get("name")


def assert_rises_without_bias(report):
    sigma = np.array([row.sigma for row in report.budget])
    assert sigma.size == 6 and (np.diff(sigma) > -1e-4 * sigma[1:]).all() and sigma[-1] > 1.01 * sigma[0]
    assert all(abs(row.bias) < 1e-3 * row.sigma for row in report.budget)


@pytest.fixture(scope="module")
def matched():
    return fastcast.report(small(QUICK | UNIFORM))


def test_the_keys_of_the_json(matched):
    found = matched.to_dict()
    assert found["changes"] == {"options.auto": True}
    assert set(found["detection"]) == {"significance", "r_for_3_sigma", "r_for_5_sigma", "false_detection"}
    assert [len(found[key]) for key in ("budget", "methods", "without_channel")] == [6, 7, 6]
    assert all({"name", "sigma", "changes"} <= set(row) for row in rows_of(found)[1:])
    assert [row.get("noticed") for row in found["methods"]] == [False, False, False, None, None, False, False]
    assert found["without_channel"][1]["changes"]["instrument.depth_p.1"] == "inf"
    assert fastcast.Result.from_dict(found["forecast"]).cosmology["r"].sigma == found["sigma"]


def test_every_row_can_be_run_again(matched):
    assert not any(row.error for row in (*matched.budget, *matched.methods, *matched.without_channel))
    assert_reproduced(small(QUICK | UNIFORM), matched)


def noise_by_channel(is_coloured):
    """N_ℓ as [channel, ℓ]."""
    colour = np.exp(ELL * (ELL + 1) * (200 * naive.ARCMIN) ** 2 / (8 * np.log(2))) * (1 + (ELL / 5) ** -2.0)
    return (DEPTH[:, None] * naive.ARCMIN) ** 2 * (colour if is_coloured else np.ones(ELL.size))


def cleaned_noise(channels=slice(None)):
    a, noise = naive.mixing(FREQUENCY, 0, 1.6, 19, -3.1)[channels], noise_by_channel(True)[channels]
    return np.linalg.inv(np.einsum("kc,kl,kd->lcd", a, 1 / noise, a))[:, 0, 0]


def fisher_error(f_sky, noise, a_lens=1):
    total = 0.002 * TABLE.tensor[ELL] + a_lens * TABLE.lensing[ELL] + noise
    return (f_sky * (ELL + 0.5) @ (TABLE.tensor[ELL] / total) ** 2) ** -0.5


def test_the_first_rows_of_the_budget_are_textbook_errors(matched):
    noises = [0, *(1 / np.sum(1 / noise_by_channel(each), axis=0) for each in (False, True)), cleaned_noise()]
    wanted = [fisher_error(matched.forecast.f_sky, noise) for noise in noises]
    assert [row.sigma for row in matched.budget[:4]] == pytest.approx(wanted, rel=1e-4)
    assert matched.budget[-1].sigma == pytest.approx(matched.forecast.cosmology["r"].sigma, rel=1e-3)
    assert_rises_without_bias(matched)


@pytest.fixture(scope="module")
def known_seds():
    """The model is the sky and fits nothing, so the cleaned map is Gaussian modes of known variance."""
    model = {"model.dust.beta": 1.6, "model.synchrotron.beta": -3.1}
    return fastcast.report(small(QUICK | UNIFORM | model))


def test_a_lost_channel_and_full_delensing_give_textbook_errors(known_seds):
    f_sky = known_seds.forecast.f_sky
    wanted = [fisher_error(f_sky, cleaned_noise(np.arange(6) != k)) for k in range(6)]
    assert [row.sigma for row in known_seds.without_channel] == pytest.approx(wanted, rel=1e-4)
    assert known_seds.delensed.sigma == pytest.approx(fisher_error(f_sky, cleaned_noise(), a_lens=0), rel=1e-4)


def test_the_detection_of_gaussian_modes(known_seds):
    def significance(r):
        ratio = 1 + r * TABLE.tensor[ELL] / (TABLE.lensing[ELL] + cleaned_noise())
        return np.sqrt(known_seds.forecast.f_sky * (2 * ELL + 1) @ (ratio - 1 - np.log(ratio)))

    found = known_seds.detection
    least = [brentq(lambda r, n=n: significance(r) - n, 0, 1) for n in (3, 5)]
    assert [found.r_for_3_sigma, found.r_for_5_sigma] == pytest.approx(least, rel=2e-3)
    assert found.significance == pytest.approx(significance(0.002), rel=1e-4) and found.false_detection < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"options.cleaning": "cross_spectra"}])
def test_the_parts_of_the_bias(changes):
    """This sky is the model's, so a wrong prior and an error in the angles make all of the bias."""
    setup = small(QUICK | UNIFORM | changes | {"systematics.angle": 1, "model.dust.beta.prior": [1.5, 0.003]})
    report = fastcast.report(setup)
    bias = report.bias
    perfect = fastcast.forecast(fastcast.override(setup, report.changes | {"systematics": None})).cosmology["r"]
    without = fastcast.override(setup, report.changes | {"systematics": None, "model.dust.beta.prior": None})
    assert bias.foregrounds == pytest.approx(fastcast.forecast(without).cosmology["r"].bias, abs=0.02 * perfect.sigma)
    assert bias.foregrounds + bias.priors == pytest.approx(perfect.bias) and abs(bias.priors) > 0.05 * perfect.sigma
    assert bias.systematics == pytest.approx(bias.total - perfect.bias) and bias.systematics > 0.2 * perfect.sigma
    assert_rises_without_bias(report)


def curves():
    ell = np.maximum(np.arange(40), 1)
    return (DEPTH[:, None] * naive.ARCMIN) ** 2 * (1 + (ell / 5) ** -2.0) * np.exp(ell**2 / 900)


def in_memory_maps():
    setup = small(FEW)
    maps = setup.sky.observe(setup.instrument)
    maps[:, :, 300:340] = np.nan
    return {"sky.maps": maps}


RESPONSES = {"instrument.beam": np.exp(-((np.arange(40) / 20) ** 2)), "instrument.transfer": np.linspace(0.5, 1, 40)}
ADDED = [{"frequency": [45, 150], "depth_p": 9, "fwhm": 100, "lmin": 4, "depth_scale": 2}]
CALIBRATED = {"options.cleaning": "cross_spectra", "calibration.angle": 0.1, "calibration.gain": 0.01}
SPECTRA = {
    "dust": {"spectrum": {"bb": 97, "ee": 176, "slope": -2.5}, "nu0": 353, "sed": "modified_blackbody", "beta": 1.6},
    "synchrotron": {"spectrum": {"bb": 0.5, "ee": 2, "slope": -2.9}, "nu0": 30, "sed": "power_law", "beta": -3.1},
}
SPECTRA["dust"]["temp"] = 21


@pytest.mark.parametrize(
    "changes",
    [
        slow(lambda: {"cosmology.fit": ["r", "a_lens", "a_dust"], "cosmology.bounds.a_lens": [0, 900]}),
        slow(lambda: in_patches(1, 0, 0) | {"model.dust.temp": {"prior": [21, 5]}}),
        slow(lambda: {"instrument": {"frequency": FREQUENCY, "noise": curves()}, "options.domain": "harmonic"}),
        slow(lambda: RESPONSES | {"instrument.fwhm": 0, "systematics.fwhm": 0.01, "options.domain": "harmonic"}),
        slow(lambda: {"instrument.add": ADDED, "instrument.depth_p.1": math.inf, "options.domain": "harmonic"}),
        slow(lambda: CALIBRATED | {"cosmology.fit": ["r", "birefringence"], "cosmology.birefringence": 0.3}),
        slow(lambda: {"options.cleaning": "ilc", "options.domain": "needlet", "delensing.lmax": 200}),
        slow(lambda: {"model.dust.beta": 1.55, "model.dust.moments": ["beta"]} | in_memory_maps()),
        slow(lambda: {"sky.maps": small(FEW).sky.observe(small(FEW).instrument), "sky.smoothed": True}),
        slow(lambda: {"sky.components": SPECTRA, "sky.nside": None}),
    ],
    ids=["fitted", "patches", "curves", "responses", "added", "calibration", "ilc", "maps", "smoothed", "spectra"],
)
def test_other_kinds_of_set_up(changes):
    setup = small(QUICK | changes())
    report = fastcast.report(setup)
    assert_rises_without_bias(report)
    assert_reproduced(setup, report)
    assert len({row.sigma for row in report.without_channel} | {report.forecast.cosmology["r"].sigma}) > 5
    assert [row.name for row in report.methods if row.error and "ILC" not in row.name] == []
    white = fastcast.override(setup, report.budget[1].changes)
    assert np.ptp(np.log(fastcast.forecast(white).spectra.noise)) < 1e-9
    found = report.detection
    for threshold, r in ((3, found.r_for_3_sigma), (5, found.r_for_5_sigma)):
        reached = fastcast.forecast(fastcast.override(setup, report.changes | {"cosmology.r": r})).cosmology["r"]
        assert reached.significance == pytest.approx(threshold, rel=3e-3) or (
            r == 0 and reached.significance > threshold
        )


@pytest.mark.slow
def test_a_satellites_cross_spectra_start_above_the_dense_modes():
    report = fastcast.report(small(FEW | UNIFORM | {"cosmology.lmax": 23, "instrument.fwhm": 0, "model.dust.temp": 19}))
    for row in report.methods[-2:]:
        assert row.changes["cosmology.lmin"] == 21 and "ℓ = 21" in row.name and "ℓ = 21" in row.note
    assert report.forecast.choices["partial_sky"].value == "coupled"
    assert report.methods[-2].sigma > 3 * report.methods[0].sigma
    assert_rises_without_bias(report)


@pytest.mark.slow
def test_workers_change_nothing(matched):
    parallel = fastcast.report(small(QUICK | UNIFORM), workers=2)
    one, other = ([row["sigma"] for row in rows_of(each.to_dict())] for each in (matched, parallel))
    assert one == pytest.approx(other, rel=1e-4)


@pytest.mark.slow
def test_another_sky_brings_its_foregrounds_and_not_its_survey():
    other = tables() | {"sky": tables()["sky"] | {"nside": 4, "f_sky": 0.2, "seed": 3}}
    setup = small(QUICK | in_memory_maps())
    report = fastcast.report(setup, skies={"drawn": other, "object": small({"sky.seed": 3}).sky})
    wanted = fastcast.forecast(small(QUICK | {"sky.seed": 3, "options.auto": True})).cosmology["r"]
    assert [row.sky for row in report.methods] == ["given"] * 7 + ["drawn"] * 7 + ["object"] * 7
    assert [row.r for row in report.methods[7::7]] == pytest.approx([wanted.value] * 2, rel=1e-4)
    assert_reproduced(setup, report)


def test_a_row_that_cannot_be_made_has_its_reason_and_the_rest_go_on():
    instrument = {"frequency": [30, 70, 150, 220, 350], "depth_p": 5}
    report = fastcast.report(small(QUICK | UNIFORM | {"instrument": instrument}))
    assert all("4 distinct channels cannot" in row.error and row.sigma is None for row in report.without_channel)
    assert report.methods[0].sigma and report.detection.r_for_5_sigma and "5 rows could not" in report.warnings[-1]


def test_what_a_report_refuses():
    with pytest.raises(fastcast.InputError, match="must include r"):
        fastcast.report(small({"cosmology.fit": "a_lens"}))
    with pytest.raises(fastcast.InputError, match="sky gives no foregrounds"):
        fastcast.report(small(), skies=[{"sky": {"nside": 8}}])
    with pytest.raises(fastcast.InputError, match="must be a list"):
        fastcast.report(small(), skies="sky.toml")


def test_a_budget_that_falls_says_so():
    rows = [Row(name, {}, sigma=sigma) for name, sigma in zip("abcd", (1.0, 2.0, None, 1.9), strict=True)]
    assert budget_notes(rows[:3]) == [] and 'falls by 5.0% at "d"' in budget_notes(rows)[0]


def test_a_template_that_fails_below_zero_is_bounded_there(monkeypatch):
    def forecast(setup, cache):
        if (setup.cosmology.bounds or {}).get("a_dust", (0,))[0] < 0:
            raise fastcast.NumericalError("no peak")
        return fastcast.forecast(setup, cache=cache)

    monkeypatch.setattr("fastcast.studies.report.rows.forecast", forecast)
    row = fastcast.report(small(QUICK | UNIFORM)).methods[1]
    assert row.sigma and "bounded at 0" in row.note and row.changes["cosmology.bounds.a_dust"] == [0, math.inf]


@pytest.mark.slow
def test_its_figure_has_a_panel_for_each_question(matched):
    figure = fastcast.plot(matched)
    figure.draw_without_rendering()
    assert figure.get_tightbbox().x0 > -0.02
    budget, methods, channels, detection = figure.axes
    ends = [bar.get_x() + bar.get_width() for bar in budget.containers[1]]
    assert ends == pytest.approx([row.sigma for row in matched.budget])
    assert [label.get_text() for label in methods.get_yticklabels()] == [row.name for row in matched.methods]
    assert [bar.get_width() for bar in channels.containers[0]] == [row.sigma for row in matched.without_channel]
    found = matched.detection
    assert np.interp([found.r_for_3_sigma, found.r_for_5_sigma], *detection.lines[0].get_data()) == pytest.approx(
        [3, 5], rel=2e-3
    )


@pytest.mark.slow
def test_a_pysm_sky_as_the_set_ups_and_as_another(local_templates):
    pysm = {"sky.pysm": ["d1", "s1"]}
    own = fastcast.report(small(QUICK | pysm), skies=[small()])
    other = fastcast.report(small(QUICK), skies=[{"sky": {"pysm": ["d1", "s1"]}}])
    assert_rises_without_bias(own)
    assert [row.r for row in own.methods] == pytest.approx(
        [row.r for row in other.methods[7:] + other.methods[:7]], rel=1e-3
    )
    assert own.methods[0].sky == "PySM d1+s1" and "PySM&#39;s d1 and s1 foregrounds" in own.to_html()
