"""What a person reads: summaries, notebooks, warnings and figures."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from fastcast.cli.reports import forecast_text
from fastcast.descriptions import examples
from fastcast.plots.forecasts import joint_likelihood
from fastcast.support.display import with_error
from tests.helpers import UNIFORM, example, in_patches, run, small


@pytest.mark.parametrize("name", examples.presets())
def test_each_mission_gives_no_warning(name):
    setup, preset = example(name), examples.presets()[name]
    result = fastcast.forecast(setup)
    assert result.warnings == ()
    assert setup.cosmology.lmin == preset.get("lmin", 2) and result.f_sky < 2 * preset.get("f_sky", 1)
    assert list(result.choices) == ["domain", "partial_sky", "beta_covariance", "likelihood"]


def test_the_modes_of_the_simons_observatory():
    base, goal, both = (fastcast.Instrument.from_preset(f"so-sat{x}") for x in ("", "-goal", "-goal-optimistic"))
    assert_allclose(
        goal.depth_p / base.depth_p, [15 / 21, 10 / 13, 2.4 / 3.4, 2.7 / 4.3, 5.7 / 8.6, 14 / 22], rtol=1e-4
    )
    assert (both.depth_p == goal.depth_p).all() and (both.ell_knee < goal.ell_knee).all()


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.0213, "1.235 ± 0.021"),
        (-1e-9, 3.78e-4, "0.00000 ± 0.00038"),
        (0.5, 0.0996, "0.50 ± 0.10"),
        (321.2, 45.6, "321 ± 46"),
    ],
)
def test_value_and_error_have_matching_digits(value, error, text):
    assert with_error(value, error) == text


def test_the_summary_leads_with_a_limit_only_at_zero():
    null, detected = (forecast_text(run(UNIFORM | {"cosmology.r": r})).splitlines()[2] for r in (0, 0.1))
    assert re.match(r"r < 0\.\d+ at 95%", null) and re.match(r"r = 0\.1\d+ ± ", detected)
    assert "woodbury" not in forecast_text(run())


def test_an_obvious_misfit_is_warned_of():
    for scale, is_obvious in ((10, False), (3, True)):
        result = run({"instrument.depth_scale": scale})
        assert (result.misfit_sigma > 5) == is_obvious == any("misfits the sky" in note for note in result.warnings)


def test_notebooks_get_short_text_and_sound_tables():
    setup = small(in_patches(4, 0, 1) | {"delensing.lmax": 200, "systematics.gain": 0.01})
    table = fastcast.scan(small(), {"cosmology.r": [*np.linspace(0, 0.01, 30), "<b>"]})
    result = fastcast.forecast(setup)
    for subject, word in (
        (setup, "gain"),
        (result, "patches"),
        (table, "sigma_r"),
        (fastcast.validate(setup, 3), "dust.temp"),
    ):
        page = ElementTree.fromstring(subject._repr_html_())
        assert len(repr(subject)) < 300 and 3 < len(page.findall("table/tr")) < 15 and word in "".join(page.itertext())
    assert len(repr(result.spectral)) < 400
    for converted in (table.to_astropy(), table.to_pandas()):
        assert_allclose(converted["sigma_r"], table["sigma_r"])
        assert "number" in converted["error"][30]


def test_a_negative_bias_is_marked_and_legends_hide_no_curve():
    result = run({"systematics.gain": -0.01, "cosmology.fit": ["r", "a_lens"]})
    result.spectra.bias[3:5] *= -1
    figure = fastcast.plot(result)
    figure.draw_without_rendering()
    marks = [line.get_xdata().tolist() for line in figure.axes[0].lines if "negative" in line.get_label()]
    assert marks[0] == [5, 6] and len(figure.axes) == 3
    assert not any(axes.get_legend().get_window_extent().overlaps(axes.bbox) for axes in figure.axes)


def test_contours_have_the_marginal_errors():
    changes = {"cosmology.fit": ["r", "a_lens", "a_dust"], "cosmology.r": 0.05, "sky.nside": 32, "cosmology.lmax": 90}
    result = run(UNIFORM | changes)
    _, a_lens, likelihood = joint_likelihood(result, "r", "a_lens")
    wanted = result.cosmology["a_lens"]
    assert_allclose(
        likelihood.sum(axis=0) / likelihood.sum(axis=0).max(),
        np.interp(a_lens, wanted.grid, wanted.likelihood),
        atol=0.05,
    )


def test_one_outlier_does_not_flatten_a_map_of_errors():
    result = run(in_patches(4, 0, 0))
    errors = result.spectral["dust.beta"].sigma
    errors[0] = 1e3
    low, high = fastcast.plot_maps(result).axes[3].images[-1].get_clim()
    assert low < np.median(errors) < high < 1
