"""The panels of one forecast."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps, rcParams

from ..descriptions.result import Estimate, Result, f_sky_words, has_upper_limit, headline, is_limit
from ..support.display import counted, to_digits, with_error
from .axes import colour, ink, legend_below, literal, plain_log_ticks, symbol
from .contours import draw_contours
from .sheets import Sheet
from .spectra import draw_residuals


def title_of(result: Result) -> str:
    """What was forecast."""
    channels = counted(len(result.setup["instrument"]["frequency"]), "channel")
    return f"{channels}, {'synthetic sky, ' * result.synthetic}$f_\\mathrm{{sky}}$ = {f_sky_words(result)}"


def _leading(result: Result) -> str:
    return "r" if "r" in result.cosmology else next(iter(result.cosmology))


def draw_curve(axes: Any, result: Result, normalised: bool) -> str:
    """The likelihood of the leading parameter, whose name is returned."""
    fit = result.cosmology[name := _leading(result)]
    curve = fit.likelihood / (np.trapezoid(fit.likelihood, fit.grid) if normalised else 1)
    axes.plot(fit.grid, curve, color=colour(1), label="marginalised" if len(result.cosmology) > 1 else "likelihood")
    axes.axvline(fit.true, color=ink(), ls=":", label="true value")
    visible = fit.grid[fit.likelihood > 1e-3]
    low, high = min(visible[0], fit.true), max(visible[-1], fit.true)
    margin = 0.03 * (high - low)
    axes.set(xlabel=symbol(name), xlim=(low - margin, high + margin), ylim=(0, 1.08 * curve.max()))
    axes.locator_params(axis="x", nbins=4)
    return name


def _summit(fit: Estimate) -> float:
    """Where the curve peaks, from a parabola through its three highest points."""
    top = int(np.argmax(fit.likelihood))
    if top in (0, fit.grid.size - 1):
        return float(fit.grid[top])
    near = slice(top - 1, top + 2)
    square, slope, _ = np.polyfit((fit.grid[near] - fit.grid[top]) / fit.sigma, fit.likelihood[near], 2)
    return float(fit.grid[top] - fit.sigma * slope / (2 * square))


def _draw_likelihood(result: Result, axes: Any) -> None:
    fit = result.cosmology[name := draw_curve(axes, result, normalised=False)]
    axes.axvspan(*fit.interval_68, color=colour(1), alpha=0.15, lw=0, label="68% interval")
    if has_upper_limit(name, fit):
        axes.axvline(fit.upper_95, color=colour(1), ls="--", label="95% upper limit")
    title = headline(name, fit)
    if len(result.cosmology) > 1:  # the joint best fit is not the marginalised peak
        axes.axvline(fit.value, color=colour(0), ls="-.", label=f"joint best fit,\n{with_error(fit.value, fit.sigma)}")
        title = title if is_limit(fit) else f"marginalised peak at {name} = {to_digits(_summit(fit), fit.sigma)}"
    axes.set_ylabel("relative likelihood")
    axes.set_title(literal(title), fontsize="medium")
    legend_below(axes)


def _draw_weights(result: Result, axes: Any) -> None:
    bands = result.bands
    assert bands is not None
    frequency = np.array(result.setup["instrument"]["frequency"])
    order = np.argsort(frequency)
    shades = colormaps[rcParams["image.cmap"]](np.linspace(0, 0.9, bands.peaks.size))
    for peak, weights, shade in zip(bands.peaks, bands.weights, shades, strict=True):
        axes.plot(frequency[order], weights[order], "o-", color=shade, ms=3, label=f"$\\ell$ = {peak}")
    axes.set(xscale="log", xlabel="frequency [GHz]", ylabel="mean weight in the cleaned map")
    plain_log_ticks(axes.xaxis)
    legend_below(axes, 3)


def sheet(result: Result, as_dl: bool) -> Sheet:
    """The spectra, the likelihood of r, its contours against any other fitted parameter, and any bands' weights."""
    name = _leading(result)
    others = [each for each in result.cosmology if each != name and result.has_likelihood]
    panels = [partial(draw_residuals, result, as_dl), partial(_draw_likelihood, result)]
    panels += [partial(draw_contours, result, name, other) for other in others]
    return Sheet(title_of(result), panels + [partial(_draw_weights, result)] * (result.bands is not None))
