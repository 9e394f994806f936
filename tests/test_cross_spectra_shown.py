"""What a person sees and keeps of a fit to cross-spectra."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

import fastcast
from fastcast.cli.reports import forecast_text
from tests.helpers import example

ROTATED = {"cosmology.birefringence": 0.3, "cosmology.fit": ["birefringence"], "cosmology.bounds": None}


def forecast(changes=None):
    return fastcast.forecast(example("cross-spectra", {"sky.nside": 32, "cosmology.lmax": 89} | (changes or {})))


@pytest.fixture(scope="module")
def result():
    return forecast()


def in_cell(axes, row, column):
    """The values of the dots, the errors and the best fit, as a reader gets them from the cell's two rules."""
    cell = row * (row + 1) // 2 + column
    zeros, marks, _, bars = (each.get_segments() for each in axes.collections)
    zero, mark = zeros[cell][0, 1], marks[cell][0, 1]
    per_unit = (mark - zero) / float(axes.texts[cell].get_text().replace("\N{MINUS SIGN}", "-"))

    def inside(points):
        return (np.floor(points[:, 0]) == column) & (np.floor(-points[:, 1]) == row)

    dots, fit = (line.get_xydata() for line in axes.lines[:2])
    errors = np.diff(np.array(bars)[inside(dots), :, 1]).ravel() / 2
    return (dots[inside(dots), 1] - zero) / per_unit, errors / per_unit, (fit[inside(fit), 1] - zero) / per_unit


def test_the_triangle_shows_the_band_powers(result):
    triangle, likelihood = fastcast.plot(result).axes
    powers = result.band_powers
    for row, column in ((0, 0), (4, 2), (5, 5)):
        wanted = [each[row, column] for each in (powers.expected, powers.errors(), powers.best_fit)]
        assert_allclose(in_cell(triangle, row, column), wanted)
    assert_allclose(likelihood.lines[0].get_ydata(), result.cosmology["r"].likelihood)
    ell = powers.ranges.mean(axis=1)
    as_cl = in_cell(fastcast.plot(result, spectra="Cl").axes[0], 4, 2)[0]
    assert_allclose(as_cl * ell * (ell + 1) / (2 * np.pi), powers.expected[4, 2])


def test_single_multipoles_are_drawn_as_the_bins_that_they_would_make():
    drawn = in_cell(fastcast.plot(forecast({"cross_spectra.bin_width": 1})).axes[0], 3, 2)
    powers = forecast({"cross_spectra.bin_width": 5}).band_powers
    assert_allclose(drawn[:2], [powers.expected[3, 2], powers.errors()[3, 2]], rtol=0.05)


def test_birefringence_alone_has_e_modes_and_its_own_curve():
    result = forecast(ROTATED)
    triangle, likelihood = fastcast.plot(result).axes
    assert [each.get_text() for each in triangle.get_yticklabels()][5:7] == ["B 280", "E 27"]
    assert_allclose(in_cell(triangle, 8, 3)[0], result.band_powers.expected[8, 3])
    assert likelihood.get_xlabel() == "birefringence [deg]"
    for text in (forecast_text(result), result._repr_html_()):
        assert "birefringence = 0.3" in text and "dust.amplitude_ee" in text
    assert len(fastcast.plot(forecast(ROTATED | {"cosmology.fit": ["r", "birefringence"]})).axes) == 3


@pytest.mark.parametrize("width", [None, 3.5])
def test_nothing_is_cut_off_or_too_small(result, width):
    figure = fastcast.plot(result, width=width)
    figure.draw_without_rendering()
    box = figure.get_tightbbox()
    assert min(box.x0, box.y0, figure.get_figwidth() - box.x1, figure.get_figheight() - box.y1) > -0.02
    assert min(text.get_fontsize() for text in figure.findobj(Text) if text.get_text()) >= 8
    assert ("5 of 6 channels" in figure.axes[0].get_ylabel()) == (width is not None)


def test_it_draws_on_the_users_axes_and_subfigures(result):
    axes = Figure().subplots(1, 2)
    assert fastcast.plot(result, ax=axes) is axes[0].figure and axes[1].get_xlabel() == "$r$"
    half = Figure(figsize=(20, 10)).subfigures(1, 2)[1]
    assert fastcast.plot(result, fig=half) is half and len(half.axes) == 2


def test_a_saved_result_is_whole(result, tmp_path):
    fastcast.save_result(result, tmp_path / "a.json")
    again = fastcast.load_result(tmp_path / "a.json")
    assert again.to_dict() == result.to_dict() and forecast_text(again) == forecast_text(result)
    assert_allclose(*(in_cell(fastcast.plot(each).axes[0], 5, 1) for each in (again, result)))


def test_there_are_no_maps_to_save_or_draw(result, tmp_path):
    for attempt in (lambda: fastcast.plot_maps(result), lambda: fastcast.save_result(result, tmp_path / "a.fits")):
        with pytest.raises(fastcast.InputError, match="cross-spectra clean none"):
            attempt()
    assert not list(tmp_path.iterdir())
