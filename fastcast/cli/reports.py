"""The text that the command line shows."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from ..descriptions.auto import choices_made
from ..descriptions.instrument.systematics import OFFSETS
from ..descriptions.options import DOMAINS
from ..descriptions.result import (
    NOTICED,
    CrossBandPowers,
    Estimate,
    Result,
    Spectra,
    fits_a_model,
    has_upper_limit,
    heading,
    headline,
    is_limit,
    options_used,
    present_frequencies,
    spectral_words,
)
from ..descriptions.setup import Setup
from ..io.results.scan_file import cell
from ..io.setups.assumptions import assumptions
from ..studies.scan_table import best_point
from ..support.display import cell_text, counted, to_digits, with_error

if TYPE_CHECKING:
    from ..studies.calibration import Tolerances
    from ..studies.design import Optimum
    from ..studies.report.reporting import Report
    from ..studies.scan_table import ScanTable
    from ..studies.simulations.validation import Validation
    from ..studies.timing import Timing
    from ..studies.tuning.search import Tuning

_UNITS = {"temp": " K", "pivot": " GHz", "amplitude": " µK²", "amplitude_ee": " µK²"}
_ROWS_SHOWN = 20


def _table(rows: Iterable[Sequence[Any]]) -> list[str]:
    """Lines with aligned columns."""
    cells = [[cell_text(x) for x in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def _method_words(options: Mapping[str, Any]) -> str:
    fit = DOMAINS[options.get("domain", "pixel")].words
    modes = "those of the observed pixels" if options.get("partial_sky") == "coupled" else "the full sky's, times f_sky"
    if options.get("cleaning") == "cross_spectra":
        return f"Foregrounds and CMB are fitted together to the spectra between channels. The modes are {modes}."
    is_diagonal = options.get("likelihood") == "diagonal"
    residual = "as noise, in a diagonal likelihood" if is_diagonal else "with its correlations"
    if "cleaning" in options:
        return f"Foregrounds are removed {fit}, by an ILC from the expected covariance. The modes are {modes}."
    return f"Foregrounds are fitted {fit}. The modes are {modes}. The statistical residual is counted {residual}."


def unstated_text(setup: Setup, is_scanned: bool = False) -> str:
    """What was assumed for the tables that were left out, and what `options.auto` chose and why. It may be empty."""
    assumed = [
        [f"[{name}]" * (i == 0), line] for name, lines in assumptions(setup).items() for i, line in enumerate(lines)
    ]
    chosen = [[f'{name} = "{x.value}"', f"since {x.reason}"] for name, x in (choices_made(setup) or {}).items()]
    when = ", before the scan's changes (it chooses afresh at each point)" * is_scanned
    blocks = {"Assumed for the tables that were left out": assumed, f"Chosen by options.auto{when}": chosen}
    return "".join("\n".join(["", "", title, *_table(rows)]) for title, rows in blocks.items() if rows)


def _estimate_lines(name: str, fit: Estimate) -> list[str]:
    low, high, limit = (to_digits(x, fit.sigma) for x in (*fit.interval_68, fit.upper_95))
    shifts = {"bias": fit.bias, "  the priors' pull": fit.prior_pull}
    rows = [
        [label, f"{to_digits(shift, fit.sigma)}  ({round(shift / fit.sigma, 2) + 0.0:+.2f}σ)"]
        for label, shift in shifts.items()
        if shift is not None
    ]
    rows.append(["68% interval", f"{low} to {high}"])
    if is_limit(fit):
        rows.insert(
            0, ["best fit", f"{name} = {with_error(fit.value, fit.sigma)}, an error that misleads so close to 0"]
        )
    elif has_upper_limit(name, fit):
        rows.append(["95% upper limit", limit])
    if fit.significance is not None and (fit.true > 0 or round(fit.significance, 1)):
        rows.append(["significance", f"{fit.significance:.1f}σ above 0" + ", from the bias alone" * (fit.true == 0)])
    return [f"{headline(name, fit)}   (true value {fit.true:g})", *_table(rows), ""]


def _misfit_words(result: Result) -> str:
    verdict = "would notice it" if result.misfit_sigma > NOTICED else "would not notice it"
    return f"χ² = {result.chi2:.1f} above the noise: {result.misfit_sigma:.1f}σ, so a goodness-of-fit test {verdict}"


def _cleaned_map_lines(spectra: Spectra) -> list[str]:
    """Its spectra at the first multipole, and at the one nearest to the peak of the tensors."""
    picks = sorted({0, int(np.argmin(abs(spectra.ell - 80)))})
    columns = {"CMB": spectra.cmb, "noise": spectra.noise, "statistical": spectra.stat, "systematic": spectra.bias}
    columns |= {} if spectra.leakage is None else {"leakage": spectra.leakage}
    levels = [[f"ℓ = {spectra.ell[i]}", *(f"{x[i]:.3g}" for x in columns.values())] for i in picks]
    return ["B-mode C_ℓ in µK_CMB²", *_table([["", *columns], *levels])]


def _band_power_lines(result: Result, band_powers: CrossBandPowers) -> list[str]:
    maps, bins = band_powers.noise.shape
    kinds = "B" if maps == present_frequencies(result.setup).size else "B and E"
    return [
        f"The data are {counted(maps * (maps + 1) // 2, 'spectrum', 'spectra')} of {kinds} modes in "
        f"{counted(bins, 'bin')}, which leave {result.dof:,.0f} degrees of freedom."
    ]


def _unit(name: str) -> str:
    """That of a spectral parameter, after a space."""
    first, _, last = name.partition(".")
    return " deg" if first == "angle" and last.isdecimal() else _UNITS.get(last, "")


def forecast_text(result: Result) -> str:
    """What `fastcast run` shows."""
    lines = [heading(result), ""]
    for name, fit in result.cosmology.items():
        lines += _estimate_lines(name, fit)
    rows = [[name, spectral_words(each, _unit(name))] for name, each in result.spectral.items()]
    if fits_a_model(result):
        lines += ["Spectral parameters", *_table([*rows, ["misfit", _misfit_words(result)]]), ""]
    spectra = result.spectra
    lines += _band_power_lines(result, result.band_powers) if result.band_powers else _cleaned_map_lines(spectra)
    if result.bands is not None:
        lines += ["", f"The needlet bands peak at ℓ = {', '.join(map(str, result.bands.peaks))}."]
    if spectra.lensing_left is not None:
        lines += [
            "",
            f"Delensing leaves {spectra.lensing_left.mean():.1%} of the lensing power, averaged over these ℓ.",
        ]
    return "\n".join([*lines, "", textwrap.fill(_method_words(options_used(result)), 100)])


def _simulated_spectra_lines(validation: "Validation") -> list[str]:
    """Those of the cleaned map, if there is one."""
    residual, bias, scatter = validation.residual, validation.bias, validation.noise_and_stat
    if residual is None or bias is None or scatter is None:
        return []
    lines, variance = [], validation.forecast.spectra.variance
    if variance.all():
        mean = np.median(residual.mean / validation.expected_residual)
        spread = np.median(residual.std / np.sqrt(variance))
        lines.append(f"  residual spectrum over forecast, median in ℓ: mean {mean:.3f}, scatter {spread:.3f}")
    rows = [["ℓ", "bias: forecast", "simulated", "noise + stat: forecast", "simulated"]]
    for i, (first, last) in enumerate(bias.ranges):
        cells = ((f"{x.forecast[i]:.3g}", f"{x.simulated[i]:.3g} ± {x.error[i]:.1g}") for x in (bias, scatter))
        rows.append([f"{first} to {last}", *(text for pair in cells for text in pair)])
    return [*lines, "", "B-mode C_ℓ in µK_CMB², of the mean cleaned map and of the scatter about it", *_table(rows)]


def validation_text(validation: "Validation") -> str:
    """What `fastcast validate` shows."""
    result = validation.forecast
    rows: list[list[Any]] = [["", "forecast", "simulated mean", "forecast σ", "simulated scatter"]]
    estimates: Mapping[str, Any] = {**result.spectral, **result.cosmology}
    patches = []
    for name, sample in {**validation.spectral, **validation.cosmology}.items():
        each = estimates[name]
        if not np.any(each.sigma):  # held by a bound
            continue
        if np.ndim(sample.mean):
            free = each.sigma > 0
            sigma = each.sigma[free]
            shift = (sample.mean - each.value)[free] / sigma
            ratio = sample.std[free] / sigma
            shift_error = np.mean(sample.mean_error[free] / sigma)
            ratio_error = np.mean(sample.std_error[free] / sigma)
            patches.append(
                f"  {name} in {counted(ratio.size, 'patch', 'patches')}: "
                f"means differ by {np.sqrt(np.mean(shift**2)):.2f}σ rms "
                f"(Monte Carlo error {shift_error:.2f}σ); scatter over forecast has median {np.median(ratio):.2f}, "
                f"from {ratio.min():.2f} to {ratio.max():.2f} (each ± {ratio_error:.2f})"
            )
        else:
            value = to_digits(each.value, sample.mean_error)
            rows.append(
                [
                    name,
                    value,
                    with_error(sample.mean, sample.mean_error),
                    f"{each.sigma:.3g}",
                    with_error(sample.std, sample.std_error),
                ]
            )
    lines = [
        f"{validation.sims:,} simulations with seed {validation.seed}",
        heading(result),
        "",
        *_table(rows),
        *patches,
    ]
    lines += _simulated_spectra_lines(validation)
    if not validation.disagreements:
        return "\n".join([*lines, "", "Forecast and simulations agree within their Monte Carlo errors."])
    return "\n".join([*lines, "", "Forecast and simulations disagree:", *(f"  {x}" for x in validation.disagreements)])


def scan_text(table: "ScanTable") -> str:
    """What `fastcast scan` shows: its first rows, or the family's statistics."""
    failed, first = 0, ""
    for row in table:
        failed = failed + bool(row["error"])
        first = first or row["error"]
    sky = " on the synthetic sky" if table.synthetic else ""
    lines = [f"{counted(len(table), 'point')}{sky}: {table.resumed:,} from an earlier run, {failed:,} failed", ""]
    if table.draws:
        rows: list[list[Any]] = [
            [*table.scanned, "skies", "", "mean", "scatter", "2.5%", "16%", "median", "84%", "97.5%"]
        ]
        entries = table.summary()
        for entry in entries[:_ROWS_SHOWN]:
            for name, each in ((name, entry[name]) for name in ("bias", "sigma_r") if name in entry):
                numbers = (f"{x:.3g}" for x in (each["mean"], each["std"], *each["percentiles"].values()))
                rows.append([*(entry[key] for key in table.scanned), entry["draws"], name, *numbers])
        hidden = len(entries) - _ROWS_SHOWN
    else:
        rows = [
            ["row", *table.columns],
            *([i, *list(row.values())[:-1], row["error"][:40]] for i, row in enumerate(islice(table, _ROWS_SHOWN))),
        ]
        hidden = len(table) - _ROWS_SHOWN
    lines += _table(rows) + ([f"  and {hidden:,} more; --csv keeps every row"] if hidden > 0 else [])
    best = best_point(table)
    if best is not None:
        index, total = best
        draws = table.draws
        row = next(islice(table, index * (draws or 1), None))
        keys = ", ".join(f"{key} = {cell_text(row[key])}" for key in table.scanned)
        which = "Best point, by the root mean square over its skies" if draws else f"Best row, {index}"
        lines += ["", f"{which}: {keys}, with a total error √(bias² + σ²) of {total:.3g}"]
    return "\n".join(lines + (["", f"First failure: {first}"] if failed else []))


def optimum_text(optimum: "Optimum") -> str:
    """What `fastcast optimize` shows."""
    before, after = optimum.before, optimum.after
    rows = [["GHz before", "after", "µK·arcmin before", "after", "share before", "after"]]
    for k in range(before.frequency.size):
        pairs = (("frequency", ".4g"), ("depth_p", ".4g"), ("share", ".2%"))
        rows.append([format(getattr(design, key)[k], style) for key, style in pairs for design in (before, after)])
    goal = "σ(r)" if optimum.objective == "sigma" else "√(σ² + bias²)"
    sky = "synthetic " * optimum.synthetic
    over = f"as a root mean square over {optimum.skies} {sky}skies" if optimum.skies > 1 else f"on one {sky}sky"
    scores = [
        [name, getattr(before, key), getattr(after, key)]
        for name, key in (("σ(r)", "sigma_r"), ("bias", "bias"), ("objective", "objective"))
    ]
    title = f"Minimised {goal} {over}, for Σ cost/depth² = {optimum.budget:.4g}, in {optimum.forecasts:,} forecasts"
    return "\n".join([title, "", *_table(rows), "", *_table([["", "before", "after"], *scores])])


def tuning_text(found: "Tuning") -> str:
    """What `fastcast tune` shows."""
    trials = found.before, found.after
    rows: list[list[Any]] = [["", "before", "after"]]
    rows += [[label, *(each.patches[label] for each in trials)] for label in found.before.patches]
    for name, key in (("parameters", "parameters"), ("bias", "bias"), ("σ(r)", "sigma_r"), ("total", "total")):
        rows.append([name, *(getattr(each, key) for each in trials)])
    if found.held_out:
        rows.append(["total, on skies held out", *(each.total for each in found.held_out)])
    sky = "synthetic " * found.synthetic
    over = f"as a root mean square over {found.skies} {sky}skies" if found.skies > 1 else f"on one {sky}sky"
    set_aside = sum(bool(each.error) for each in found.trials)
    title = f"Minimised √(σ² + bias²) {over}, in {counted(len(found.trials), 'trial')}, with {set_aside} set aside"
    return "\n".join([title, "", *_table(rows)])


def _offset_lines(frequency: np.ndarray, alone: Mapping[str, np.ndarray], together: Mapping[str, float]) -> list[str]:
    """A row for each channel and a last for all of them, with a column for each kind of offset."""

    def sizes(values: Iterable[float]) -> list[str]:
        scaled = (value * OFFSETS[kind][1] for kind, value in zip(alone, values, strict=True))
        return [f"{each:.3g}" if each < np.inf else "any" for each in scaled]

    rows = [["channel", "GHz", *(OFFSETS[kind][0] for kind in alone)]]
    for k, nu in enumerate(frequency):
        rows.append([str(k), f"{nu:g}", *sizes(each[k] for each in alone.values())])
    return _table([*rows, ["all, rms", "", *sizes(together.values())]])


def tolerances_text(found: "Tolerances") -> str:
    """What `fastcast tolerances` shows."""
    sky = " on the synthetic sky" if found.synthetic else ""
    title = f"Offsets that alone move r by {found.budget:g}{sky}, where r = {with_error(found.r, found.sigma_r)}"
    ending = f"The last row is for independent offsets in every channel at once, from {found.draws} draws."
    lines = [title, "", *_offset_lines(found.frequency, found.alone, found.together), "", ending]
    if found.prior_alone and found.prior_together:
        title = f"Priors of [calibration] that would add {found.budget:g} to σ(r) in quadrature"
        lines += ["", title, "", *_offset_lines(found.frequency, found.prior_alone, found.prior_together)]
    return "\n".join(lines)


def tolerances_csv(found: "Tolerances") -> str:
    """What `fastcast tolerances --csv` writes: a row for each channel, and a last one for all together."""
    alone = {**found.alone, **{f"{kind}_prior": each for kind, each in (found.prior_alone or {}).items()}}
    rows: list[list[Any]] = [["channel", "frequency", *alone]]
    rows += [[k, nu, *(each[k] for each in alone.values())] for k, nu in enumerate(found.frequency)]
    rows.append(["all", "", *found.together.values(), *(found.prior_together or {}).values()])
    return "".join(",".join(map(cell, row)) + "\n" for row in rows)


def report_text(report: "Report") -> str:
    """What `fastcast report` shows: the sentence to quote, and each question's answer."""
    from ..plots.page import words

    lines = [textwrap.fill(words.sentence_to_quote(report), 100)]
    for question, sentences in words.answers(report).values():
        lines += ["", question, textwrap.indent(textwrap.fill(" ".join(sentences), 98), "  ")]
    return "\n".join(lines)


def timing_text(timing: "Timing") -> str:
    """What `fastcast bench` shows."""
    counts = list(timing.seconds)
    rows = [["step", *(f"{counted(n, 'thread')}, ms" for n in counts), "gain"]]
    for step in sorted(timing.result.timings, key=lambda name: name == "total"):
        times = [timing.seconds[n][step] for n in counts]
        rows.append([step.replace("_", " "), *(f"{1e3 * x:,.2f}" for x in times), f"{times[0] / times[-1]:.2f}×"])
    memory = (
        f"Memory: arrays estimated at {timing.estimated_bytes / 1e9:.2f} GB; this process peaked at "
        f"{timing.peak_bytes / 1e9:.2f} GB with its libraries; {timing.available_bytes / 1e9:.1f} GB was free."
    )
    return "\n".join([heading(timing.result), "", *_table(rows), "", memory])
