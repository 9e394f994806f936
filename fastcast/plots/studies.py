"""The figures of `validate`, `tolerances` and `tune`."""

from functools import partial
from typing import Any

import numpy as np

from ..descriptions.instrument.systematics import OFFSETS
from ..descriptions.options import DOMAINS
from ..descriptions.result import options_used
from ..studies.calibration import Tolerances
from ..studies.simulations.validation import Validation
from ..studies.tuning.search import Tuning
from ..support.display import counted
from .forecasts import draw_cmb, draw_curve, title_of
from .sheets import GREY, Sheet, colour, ink, legend_below, literal, plain_log_ticks, spans_decades, symbol
from .skies import draw_map


def _draw_parameters(validation: Validation, axes: Any) -> None:
    """Contours for the first and last spectral parameters, each in its first patch."""
    result = validation.forecast
    names = [name for name, each in result.spectral.items() if np.ravel(each.sigma)[0] > 0]
    if not names:
        axes.set_axis_off()
        return
    chosen = [result.spectral[name] for name in (names[0], names[-1])]
    labels = [
        symbol(name) + ("" if x.patch is None else f", patch {x.patch[0]}")
        for name, x in zip((names[0], names[-1]), chosen, strict=True)
    ]
    centre, sigma = (np.array([np.ravel(getattr(x, key))[0] for x in chosen]) for key in ("value", "sigma"))
    x, y = (
        validation.spectral[name].values.reshape(validation.spectral[name].values.shape[0], -1)[:, 0]
        for name in (names[0], names[-1])
    )
    axes.set_xlabel(labels[0])
    axes.locator_params(axis="x", nbins=4)
    axes.ticklabel_format(useOffset=False)
    if len(names) == 1 or result.spectral_covariance is None:
        axes.hist(x, "auto", density=True, color=GREY, alpha=0.5, label="simulations")
        pull = np.linspace(-4, 4, 200)
        axes.plot(
            centre[0] + sigma[0] * pull,
            np.exp(-(pull**2) / 2) / (sigma[0] * np.sqrt(2 * np.pi)),
            color=colour(1),
            label="forecast",
        )
    else:
        sizes = [np.size(each.value) for each in result.spectral.values()]
        places = [sum(sizes[: list(result.spectral).index(name)]) for name in (names[0], names[-1])]
        angle = np.linspace(0, 2 * np.pi, 200)
        circle = np.linalg.cholesky(result.spectral_covariance[np.ix_(places, places)]) @ [np.cos(angle), np.sin(angle)]
        axes.plot(x, y, ".", color=GREY, ms=3, label="simulations")
        for k in (1, 2, 3):
            axes.plot(*(centre[:, None] + k * circle), color=colour(1), label="forecast, 1 to 3σ" if k == 1 else None)
        axes.set_ylabel(labels[1])
    legend_below(axes)


def _draw_spectra(validation: Validation, as_dl: bool, axes: Any) -> None:
    result, sample, mean = validation.forecast, validation.residual, validation.expected_residual
    assert sample is not None and mean is not None
    ell, two_sigma = result.spectra.ell, 2 * np.sqrt(result.spectra.variance)
    factor = draw_cmb(axes, result, [abs(mean), sample.mean], as_dl)
    axes.plot(ell, (factor * sample.values[:60]).T, color=GREY, lw=0.4, alpha=0.4)
    axes.fill_between(ell, factor * (mean - two_sigma), factor * (mean + two_sigma), color=colour(1), alpha=0.25, lw=0)
    axes.plot(ell, factor * mean, color=colour(1), label="forecast residual ± 2σ")
    axes.plot(ell, factor * sample.mean, "--", color=colour(0), label="simulated mean")
    legend_below(axes)


def _draw_fits(validation: Validation, axes: Any) -> None:
    values = validation.cosmology[draw_curve(axes, validation.forecast, normalised=True)].values
    heights = axes.hist(values, "auto", density=True, color=GREY, alpha=0.5, label="simulations")[0]
    axes.set_xlim(min(axes.get_xlim()[0], values.min()), max(axes.get_xlim()[1], values.max()))
    axes.set(ylabel="probability density", ylim=(0, max(axes.get_ylim()[1], 1.1 * heights.max())))
    legend_below(axes)


def validation_sheet(validation: Validation, as_dl: bool) -> Sheet:
    """Spectral parameters, residual spectra and r."""
    result = validation.forecast
    has_cleaned_map = validation.residual is not None
    is_white = has_cleaned_map and not DOMAINS[options_used(result).get("domain", "pixel")].has_multipoles
    title = f"{validation.sims:,} simulations; {title_of(result)}" + "; white noise and no beams" * is_white
    spectra = [partial(_draw_spectra, validation, as_dl)] if has_cleaned_map else []
    return Sheet(title, [partial(_draw_parameters, validation), *spectra, partial(_draw_fits, validation)], 3.2)


def _draw_offsets(found: Tolerances, kind: str, axes: Any) -> None:
    label, factor = OFFSETS[kind]
    sizes = found.alone[kind]
    axes.plot(found.frequency, factor * sizes, "o", color=colour(0), label="one channel alone")
    axes.axhline(factor * found.together[kind], color=colour(1), ls="--", label="rms of all together")
    axes.set(xscale="log", xlabel="frequency [GHz]", ylabel=label)
    if np.isfinite(sizes).any():
        axes.set_yscale("log")
        plain_log_ticks(axes.yaxis)
    plain_log_ticks(axes.xaxis)
    legend_below(axes)


def tolerances_sheet(found: Tolerances) -> Sheet:
    """A panel for each kind of offset."""
    title = f"Offsets that move $r$ by {found.budget:g}" + ", synthetic sky" * found.synthetic
    return Sheet(title, [partial(_draw_offsets, found, kind) for kind in found.alone], 2.9)


def _draw_trials(found: Tuning, axes: Any) -> None:
    """The front joins the trusted trials that no other beats in both."""
    sigma, bias = np.array([(each.sigma_r, abs(each.bias)) for each in (*found.trials, found.before, found.after)]).T
    trusted = np.array([not each.error for each in found.trials])
    good, doubtful = np.flatnonzero(trusted), np.flatnonzero(~trusted)
    axes.plot(sigma[good], bias[good], ".", color=colour(5), label="trials")
    if np.isfinite(bias[doubtful]).any():
        axes.plot(sigma[doubtful], bias[doubtful], "x", color=GREY, ms=4, label="set aside")
    order = good[np.argsort(sigma[good])]
    front = order[bias[order] <= np.minimum.accumulate(bias[order])]
    axes.step(sigma[front], bias[front], where="post", color=colour(0), label="front")
    axes.plot(sigma[-2], bias[-2], "s", color=ink(), mfc="none", ms=7, label="start")
    axes.plot(sigma[-1], bias[-1], "*", color=colour(1), ms=11, label="chosen")
    axes.set(xlabel=r"$\sigma(r)$", ylabel="size of the bias on $r$")
    axes.locator_params(axis="x", nbins=4)
    axes.set(xscale="log" if spans_decades(sigma) else "linear", yscale="log" if spans_decades(bias) else "linear")
    legend_below(axes, 3)


def _patch_widths(places: np.ndarray) -> np.ndarray:
    """From a label map with -1 where unobserved, to the root of the area of each pixel's patch, in degrees."""
    areas = np.bincount(places[places >= 0]) * 4 * np.pi / places.size
    return np.append(np.degrees(np.sqrt(areas)), np.nan)[places]


def _draw_widths(widths: np.ndarray, title: str, frame: str | None, style: dict[str, Any], axes: Any) -> None:
    bar = axes.figure.colorbar(draw_map(widths, title, frame, style, axes), ax=axes, shrink=0.6)
    bar.set_label("width of a patch [°]")
    plain_log_ticks(bar.ax.yaxis)


def tuning_sheet(found: Tuning) -> Sheet:
    """The trials, and then a map of the size of each parameter's patches, all on one scale."""
    result = found.forecast
    panels = [partial(_draw_trials, found)]
    if result is not None:
        frame = result.map_frame() or ("G" if result.synthetic else None)
        widths = {name: _patch_widths(result.patch_map(name)) for name in found.after.patches}
        least, most = np.nanmin(list(widths.values())), np.nanmax(list(widths.values()))
        style = {"norm": "log", "vmin": min(least, most / 2), "vmax": most}
        for name, words in found.after.patches.items():
            panels.append(partial(_draw_widths, widths[name], literal(f"{name}:\n{words}"), frame, style))
    return Sheet(counted(len(found.trials), "trial") + " on the synthetic sky" * found.synthetic, panels, 2.9, 2)
