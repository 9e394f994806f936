"""What a report says in sentences, on its page and in the terminal."""

from itertools import pairwise

from ...descriptions.result import Result, is_limit, present_frequencies
from ...studies.report.reporting import Report
from ...support.display import counted, to_digits

_NEGLIGIBLE = 0.05  # chosen: a bias, in sigmas, that is not worth its digits
_AGREE = 0.5  # chosen: the spread of the fitted r, in sigmas, within which methods are said to agree
_ESTIMATED = "estimated from"  # marks a warning that only gives the precision of a sum


def two_digits(value: float) -> str:
    """As a decimal, such as 0.0030."""
    return to_digits(value, abs(value)) if value else "0"


def sky_words(result: Result) -> str:
    """Which foregrounds were forecast for."""
    sky = result.setup["sky"]
    if "pysm" in sky:
        return f"PySM's {' and '.join(sky['pysm'])} foregrounds"
    return "synthetic foregrounds" if result.synthetic else "the foregrounds" if sky.get("scale", 1) else "an empty sky"


def sentence_to_quote(report: Report) -> str:
    """The experiment, the headline, and what it could detect."""
    result, detection = report.forecast, report.detection
    r, frequency, ell = result.cosmology["r"], present_frequencies(result.setup), result.spectra.ell
    span = f"from {frequency.min():g} to {frequency.max():g}" if frequency.size > 1 else f"at {frequency[0]:g}"
    left = result.spectra.lensing_left
    delensing = "" if left is None else f" and removing {1 - left.mean():.0%} of the lensing power"
    bias = "a negligible bias" if abs(r.bias) < _NEGLIGIBLE * r.sigma else f"a bias of {to_digits(r.bias, r.sigma)}"
    if is_limit(r):
        outcome = f"r < {two_digits(r.upper_95)} at 95% confidence"
    else:
        outcome = f"r = {to_digits(r.value, r.sigma)} ± {two_digits(r.sigma)}"
    sentence = (
        f"With {counted(frequency.size, 'channel')} {span} GHz on {100 * result.f_sky:.3g}% of the sky, at multipoles "
        f"{ell[0]} to {ell[-1]}, and after cleaning {sky_words(result)}{delensing}, we forecast "
        f"σ(r) = {two_digits(r.sigma)} with {bias}. A true r of {r.true:g} would give {outcome}"
    )
    reach = detection.r_for_3_sigma
    return sentence + (f", and r ≥ {two_digits(reach)} would be detected at 3σ." if reach else ".")


def is_about_precision(warning: str) -> bool:
    """Whether a warning only says how well a sum was estimated. It then goes with the method."""
    return _ESTIMATED in warning


def warnings_that_matter(report: Report) -> list[str]:
    """Those that stand beneath the sentence to quote."""
    return [each for each in report.warnings if not is_about_precision(each)]


def _budget(report: Report) -> list[str]:
    r, sentences = report.forecast.cosmology["r"], []
    sigmas = [row.sigma for row in report.budget if row.sigma is not None]
    if len(sigmas) == len(report.budget):
        steps = [after - before for before, after in pairwise([0.0, *sigmas])]
        largest = max(range(1, len(steps)), key=steps.__getitem__)
        sentences.append(
            f"The CMB alone would give σ(r) = {two_digits(sigmas[0])}, which is {sigmas[0] / sigmas[-1]:.0%} of the "
            f"whole. The largest step from there is {report.budget[largest].name}, "
            f"with {steps[largest] / sigmas[-1]:.0%}."
        )
        if abs(r.sigma / sigmas[-1] - 1) > 0.01:
            sentences.append(
                f"The budget leaves out the bias, which takes σ(r) from {two_digits(sigmas[-1])} to the "
                f"headline's {two_digits(r.sigma)}."
            )
    delensed = report.delensed
    if delensed.sigma is not None and delensed.bias is not None:
        bias = f", with a bias of {to_digits(delensed.bias, delensed.sigma)}"
        is_biased = abs(delensed.bias) >= _NEGLIGIBLE * delensed.sigma
        sentences.append(f"Full delensing would give σ(r) = {two_digits(delensed.sigma)}{bias * is_biased}.")
    parts = {
        "foregrounds": report.bias.foregrounds,
        "priors": report.bias.priors,
        "systematics": report.bias.systematics,
    }
    known = {name: part for name, part in parts.items() if part is not None}
    if any(abs(part) >= _NEGLIGIBLE * r.sigma for part in (r.bias, *known.values())):
        shares = ", ".join(f"{to_digits(part, r.sigma)} from {name}" for name, part in known.items())
        sentences.append(f"The bias is {to_digits(r.bias, r.sigma)}" + f": {shares}" * bool(known) + ".")
    else:
        sentences.append("The bias is negligible, from foregrounds, priors and systematics alike.")
    return sentences


def _methods(report: Report) -> list[str]:
    unit = report.forecast.cosmology["r"].sigma
    made = [(row.r, row.sigma, row) for row in report.methods if row.r is not None and row.sigma is not None]
    if len(made) < 2:
        return ["Too few methods could be tried to tell."]
    r, sigma, rows = zip(*made, strict=True)
    skies = len({row.sky for row in rows})
    verdict = "agree on r" if max(r) - min(r) < _AGREE * unit else "disagree on r"
    sentences = [
        f"{'The methods' if skies == 1 else f'The methods and the {skies} skies'} {verdict}, which runs from "
        f"{to_digits(min(r), unit)} to {to_digits(max(r), unit)}. σ(r) runs from {two_digits(min(sigma))} to "
        f"{two_digits(max(sigma))}."
    ]
    if max(r) - min(r) >= _AGREE * unit:
        worst = max(rows, key=lambda row: abs(row.bias))
        sentences.append(f"The largest bias is that of the {worst.name}{f', on the {worst.sky} sky' * (skies > 1)}.")
    biased = [row for row in rows if abs(row.bias) > row.sigma]
    if biased:
        noticed = sum(bool(row.noticed) for row in biased)
        seen = (
            f"would notice {noticed or 'none'} of those"
            if len(biased) > 1
            else f"would {'not ' * (not noticed)}notice it"
        )
        sentences.append(f"The bias exceeds σ(r) in {len(biased)} of the {len(rows)} forecasts, and a χ² test {seen}.")
    return sentences


def _without_channel(report: Report) -> list[str]:
    r, rows, sentences = report.forecast.cosmology["r"], report.without_channel, []
    if needed := [row.name for row in rows if row.error]:
        which = "any one of the channels" if len(needed) == len(rows) else " or ".join(needed)
        sentences.append(f"This analysis could not be forecast without {which}.")
    made = [(row.sigma, row.bias, row.name) for row in rows if row.sigma is not None and row.bias is not None]
    if made:
        sigma, _, name = max(made)
        sentences.append(
            f"{'Of the others, the' if needed else 'The'} loss of {name} costs most: σ(r) becomes {two_digits(sigma)}, "
            f"{sigma / r.sigma:.2f} times the headline's."
        )
        _, bias, name = max(made, key=lambda each: abs(each[1]))
        if abs(bias) - abs(r.bias) > _AGREE * r.sigma:
            sentences.append(f"The bias is largest without {name}, at {to_digits(bias, r.sigma)}.")
    return sentences


def _detection(report: Report) -> list[str]:
    detection, true, sentences = report.detection, report.forecast.cosmology["r"].true, []
    if true and detection.significance is not None:
        sentences.append(f"The true r of {true:g} would stand {detection.significance:.1f}σ above 0.")
    for threshold, r in ((3, detection.r_for_3_sigma), (5, detection.r_for_5_sigma)):
        if r is not None:
            needs = f"needs r ≥ {two_digits(r)}" if r else "would be claimed whatever the true r"
            sentences.append(f"A detection at {threshold}σ {needs}.")
    if detection.false_detection is not None:
        is_false = round(detection.false_detection, 1) > 0
        seen = f"the bias would look like {detection.false_detection:.1f}σ, and it counts towards those detections too"
        sentences.append(f"If r is 0, {seen if is_false else 'no false detection is expected'}.")
    return sentences + ([detection.error] if detection.error else [])


def answers(report: Report) -> dict[str, tuple[str, list[str]]]:
    """Each question and the sentences of its answer, by its key in the report."""
    return {
        "budget": ("What limits σ(r)?", _budget(report)),
        "methods": ("Does the answer depend on the method?", _methods(report)),
        "without_channel": ("What if a channel is lost?", _without_channel(report)),
        "detection": ("What could be detected?", _detection(report)),
    }
