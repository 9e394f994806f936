"""What every figure promises: the user's axes and style, and labels that can be read in a journal's column."""

import re
from itertools import pairwise

import matplotlib
import numpy as np
import pytest
from cycler import cycler
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.text import Text

import fastcast
from fastcast.plots.forecasts import binned
from fastcast.plots.names import short_names
from fastcast.plots.sheets import plain_log_ticks
from fastcast.plots.skies import draw_map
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
    background, picture = fastcast.plot_maps(run(in_patches(0, 0, 0) | {"sky.mask": 1 - mask})).axes[0].images
    y, x = np.mean(np.nonzero(picture.get_array().mask & ~background.get_array().mask), axis=1) / (400, 800)
    assert (4 * x - 2, 2 * y - 1) == pytest.approx((-0.915, 0.404), abs=0.05)


def test_a_scan_has_words_logarithmic_colours_and_its_best_point():
    table = fastcast.scan(small(UNIFORM), GRID)
    axes = fastcast.plot(table).axes[1]
    best = np.argmin(np.hypot(table["r"] - 0.002, table["sigma_r"]))
    assert isinstance(axes.images[0].norm, LogNorm) and axes.get_xlabel() == "factor on the map noise"
    assert not any("times" in text.get_text() for text in axes.images[0].colorbar.ax.get_yticklabels(which="both"))
    assert lines_of(axes)["least total error"].get_xydata().tolist() == [list(divmod(best, 2))]


def test_a_familys_histogram_has_the_truth_and_its_quantiles():
    table = fastcast.scan(small(), family={"draws": 5, "sky.seed": {"integers": [0, 99]}})
    places = [line.get_xdata()[0] for line in fastcast.plot(table).axes[0].lines]
    assert places == pytest.approx([*np.percentile(table["r"] - 0.002, [50, 16, 84]), 0])


def overlaps(labels):
    """Whether neighbouring labels overprint. Slanted ones lie side by side, and need only room for their height."""
    if labels[0].get_rotation():
        places = [label.get_transform().transform(label.get_position())[0] for label in labels]
        height = labels[0].get_fontsize() / 72 * labels[0].figure.dpi
        return min(np.diff(places)) * np.sin(np.radians(labels[0].get_rotation())) < height
    return any(a.get_window_extent().overlaps(b.get_window_extent()) for a, b in pairwise(labels))


def test_the_foregrounds_before_cleaning_are_those_of_the_faintest_channel(result):
    import healpy as hp

    setup = small(UNIFORM)
    maps = setup.sky.observe(setup.instrument) * setup.sky.mask
    wanted = np.array([hp.anafast([0 * q, q, u], lmax=16, iter=0)[2, 2:] for q, u in maps]) / setup.sky.mask.mean()
    assert result.foregrounds == pytest.approx(wanted, rel=1e-6)
    drawn = lines_of(fastcast.plot(result, spectra="Cl").axes[0])["foregrounds, 70 GHz"].get_ydata()
    assert drawn[0] == pytest.approx(wanted[2, 0]) and np.argmin(wanted @ np.arange(5, 35, 2)) == 2


@pytest.mark.parametrize(
    ("cells", "wanted"),
    [
        (["../masks/planck_gal060.fits", "../masks/planck_gal070.fits.gz"], ["planck_gal060", "planck_gal070"]),
        (["/data/d1s1/sky.fits", "/data/d10s5/sky.fits"], ["d1s1", "d10s5"]),
        (['["d1", "s1"]', '["d10", "s1"]', "[]"], ["d1, s1", "d10, s1", "none"]),
        (["HFI_Mask_GalPlane-apo0_2048_R2.00.fits", "HFI_Mask_GalPlane-apo5_2048_R2.00.fits"], ["apo0", "apo5"]),
        (["[30, 20, 12, 7, 5, 7, 12, 25]", "[30, 20, 12, 3.5, 5, 7, 12, 25]"], ["7", "3.5"]),
        (["a.fits", "a.txt"], ["0: a", "1: a"]),
    ],
)
def test_short_names_keep_what_differs(cells, wanted):
    assert short_names(cells) == wanted


def test_a_scan_over_lists_does_not_overprint():
    depths = [[depth * (1 + k / 7) for depth in range(3, 11)] for k in range(5)]
    figure = fastcast.plot(fastcast.scan(small(), {"instrument.depth_p": [np.round(x, 1).tolist() for x in depths]}))
    figure.draw_without_rendering()
    labels = figure.axes[0].get_xticklabels()
    assert len(labels) == 5 and not overlaps(labels) and figure.get_tightbbox().x0 > -0.02


def test_a_small_field_fills_its_picture_with_east_to_the_left():
    import healpy as hp

    longitude, latitude = hp.pix2ang(32, np.arange(12288), lonlat=True)
    is_inside = hp.ang2vec(longitude, latitude, lonlat=True) @ hp.ang2vec(200, -40, lonlat=True) > np.cos(0.25)
    pictures = []
    for values in (longitude, latitude):
        axes = Figure().subplots()
        pictures.append(draw_map(np.where(is_inside, values, hp.UNSEEN), "", "G", {}, axes).get_array())
    assert 0.5 < np.mean(~pictures[0].mask) < np.pi / 4 and "(200°, −40°)" in axes.get_xlabel()
    assert pictures[0][200, 200] > 205 > 195 > pictures[0][200, 600]
    assert pictures[1][300, 400] > -35 > -45 > pictures[1][100, 400]


@pytest.mark.parametrize("limits", [(5.5, 9), (2, 30), (3e-7, 4e-6), (0.01, 500)])
def test_a_logarithmic_axis_has_plain_ticks(limits):
    axes = Figure().subplots()
    axes.set(yscale="log", ylim=limits)
    plain_log_ticks(axes.yaxis)
    shown = [x.get_text() for x in axes.get_yticklabels(which="both") if limits[0] <= x.get_position()[1] <= limits[1]]
    assert len(list(filter(None, shown))) >= 3 and (limits[0] < 1e-4 or not any("$" in text for text in shown))


def test_labels_suit_a_style_that_uses_tex():
    name = "du_st & <5%>"
    model = {name: {"sed": "modified_blackbody", "beta": {"start": 1.5, "nside": 1}, "temp": 19}}
    result = run(UNIFORM | {"model": model | {"s": {"sed": "power_law", "beta": -3.1}}, "cosmology.r": 0})
    with matplotlib.rc_context({"text.usetex": True}):
        own = Figure().subplots()
        own.set_title("5% mine")
        figures = (
            fastcast.plot(result),
            fastcast.plot_maps(result),
            fastcast.plot_maps(result, ax=own.inset_axes([0, 0, 1, 1])),
        )
        labels = {text.get_text() for figure in figures for text in figure.findobj(Text)}
    assert all(label.isascii() and not re.search(r"(?<!\\)[%&]", label) for label in labels - {"5% mine"})
    assert {"5% mine", r"68\% interval", r"du\_st \& \textless{}5\%\textgreater{} $\beta$"} <= labels


def test_the_faintest_channel_is_named_among_those_that_are_present():
    instrument = {"frequency": [30, 45, 220, 280, 350], "depth_p": [np.inf, 9, 9, 9, 9]}
    result = run(UNIFORM | {"instrument": instrument | {"add": [{"frequency": [150, 80, 20], "depth_p": 9}]}})
    assert "foregrounds, 80 GHz" in lines_of(fastcast.plot(result).axes[0])
