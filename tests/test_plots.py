"""What every figure promises: the user's axes and style, and labels that can be read in a journal's column."""

import matplotlib
import numpy as np
import pytest
from cycler import cycler
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.text import Text

import fastcast
from fastcast.plots.forecasts import binned
from tests.helpers import UNIFORM, in_patches, run, small

GRID = {"instrument.depth_scale": [0.1, 1, 30], "cosmology.lmax": [8, 16]}


@pytest.fixture(scope="module")
def result():
    return run(UNIFORM | in_patches(1, 0, 0) | {"cosmology.r": 0, "cosmology.fit": ["r", "a_dust"]})


def lines_of(axes):
    return {line.get_label(): line for line in axes.lines}


def test_it_fits_a_column_with_nothing_cut_off(result):
    for figure in (fastcast.plot(result), fastcast.plot_maps(result), fastcast.plot(fastcast.scan(small(), GRID))):
        figure.draw_without_rendering()
        box = figure.get_tightbbox()
        assert figure.get_figwidth() == 3.5 and box.x0 > -0.02 and box.x1 < 3.52 and box.y0 > -0.02
        assert min(text.get_fontsize() for text in figure.findobj(Text) if text.get_text()) >= 8


def test_it_draws_on_the_users_axes_in_the_users_style(result):
    figure = Figure(figsize=(7, 3))
    left, right = figure.subplots(1, 2)
    with matplotlib.rc_context({"axes.prop_cycle": cycler(color=["red", "blue"]), "text.color": "green"}):
        assert fastcast.plot(result, ax=left) is figure and fastcast.plot_maps(result, ax=right) is figure
        assert matplotlib.colors.same_color(lines_of(left)["statistical residual"].get_color(), "red")
    assert lines_of(left)["CMB"].get_color() == "green" and right.images and figure.get_figwidth() == 7
    half = Figure(figsize=(8, 9)).subfigures(1, 2)[0]
    assert fastcast.plot(result, fig=half) is half and len(half.axes) == 3
    with pytest.raises(fastcast.InputError, match="3 panels"):
        fastcast.plot(result, ax=Figure().subplots(2, 2))


def test_reference_tensors_and_both_kinds_of_spectrum(result):
    ell, tensor = result.spectra.ell, fastcast.CMBSpectra.built_in().tensor[2:17]
    for kind, factor in (("Cl", 1), ("Dl", ell * (ell + 1) / 2 / np.pi)):
        drawn = {k: x for k, x in lines_of(fastcast.plot(result, spectra=kind).axes[0]).items() if "tensors" in k}
        assert len(drawn) == 2
        for label, line in drawn.items():
            assert line.get_ydata() == pytest.approx(float(label.split("=")[1]) * factor * tensor)


def test_bins_keep_the_power():
    ell = np.arange(2, 300)
    noisy = np.random.default_rng(0).chisquare(1, ell.size)
    assert binned(ell, np.ones(ell.size)) == pytest.approx(1) and binned(ell, noisy)[-5:-1] == pytest.approx(1, abs=0.5)


def test_the_title_names_the_peak_of_its_curve():
    axes = fastcast.plot(run({"cosmology.fit": ["r", "a_lens"]})).axes[1]
    x, y = lines_of(axes)["marginalised"].get_data()
    assert x[y.argmax() - 1] < float(axes.get_title().split("=")[1]) < x[y.argmax() + 1]


def test_maps_that_are_compared_share_a_scale(result):
    other = run(in_patches(1, 0, 0))
    maps = [axes for axes in fastcast.plot_maps([result, other]).axes if axes.images]
    scales = [axes.images[-1].get_clim() for axes in maps]
    assert len(maps) == 8 and len(set(scales[:4])) == 1 and scales[4] == scales[5] != scales[6] == scales[7]
    assert all("Galactic" in axes.get_xlabel() for axes in maps) and "µK" in maps[0].get_title()


def test_longitude_rises_to_the_left_and_north_is_up():
    import healpy as hp

    mask = np.zeros(768)
    mask[hp.query_disc(8, hp.ang2vec(90, 30, lonlat=True), 0.5)] = 1
    picture = fastcast.plot_maps(run(in_patches(0, 0, 0) | {"sky.mask": mask})).axes[0].images[-1].get_array()
    y, x = np.mean(np.nonzero(~picture.mask), axis=1) / picture.shape
    assert (4 * x - 2, 2 * y - 1) == pytest.approx((-0.915, 0.404), abs=0.05)


def test_a_scan_has_words_logarithmic_colours_and_its_best_point():
    table = fastcast.scan(small(UNIFORM), GRID)
    axes = fastcast.plot(table).axes[1]
    best = np.argmin(np.hypot(table["r"] - 0.002, table["sigma_r"]))
    assert isinstance(axes.images[0].norm, LogNorm) and axes.get_xlabel() == "factor on the map noise"
    assert lines_of(axes)["least total error"].get_xydata().tolist() == [list(divmod(best, 2))]


def test_a_familys_histogram_has_the_truth_and_its_quantiles():
    table = fastcast.scan(small(), family={"draws": 5, "sky.seed": {"integers": [0, 99]}})
    places = [line.get_xdata()[0] for line in fastcast.plot(table).axes[0].lines]
    assert places == pytest.approx([*np.percentile(table["r"] - 0.002, [50, 16, 84]), 0])
