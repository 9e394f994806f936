"""A report's paragraph on its method, with the works to cite."""

from typing import NamedTuple

from ...descriptions.examples import presets
from ...descriptions.instrument.instrument import experiments_of
from ...descriptions.options import DOMAINS
from ...descriptions.result import options_used
from ...io.setups.assumptions import assumptions
from ...studies.report.reporting import Report
from ...support.errors import listing
from ...version import __version__
from .words import is_about_precision

_ARXIV = {
    "Stompor, Errard & Poletti 2016": "1609.03807",
    "Smith et al. 2012": "1010.0048",
    "Chluba, Hill & Abitbol 2017": "1701.00274",
    "Delabrouille et al. 2009": "0807.0773",
    "Remazeilles, Delabrouille & Cardoso 2011": "1006.5599",
    "BICEP/Keck Collaboration 2018": "1810.05216",
    "Azzoni et al. 2021": "2011.11575",
    "Thorne et al. 2017": "1608.02841",
}


class Method(NamedTuple):
    """The paragraph; each work that it cites, with its arXiv number; and what was chosen or assumed for the user."""

    paragraph: str
    references: dict[str, str]
    choices: list[str]


def _cleaning(report: Report) -> str:
    result = report.forecast
    options = options_used(result)
    cleaning = options.get("cleaning", "parametric")
    if cleaning == "cross_spectra":
        return "One model of the CMB and the foregrounds is fitted to the expected spectra between all channels."
    if cleaning != "parametric":
        kind = "an ILC" if cleaning == "ilc" else "a constrained ILC"
        return f"The foregrounds are removed by {kind} in needlet bands, with weights from the expected covariance."
    how = DOMAINS[options.get("domain", "pixel")].words
    if not result.spectral:
        return f"The foregrounds are removed {how}, with fixed SEDs. What they leave gives the bias."
    names = [name if x.patch is None else f"{name} in {x.patch.size:,} patches" for name, x in result.spectral.items()]
    counted = "as a further noise" if options.get("likelihood") == "diagonal" else "with its correlations between modes"
    return (
        f"The foregrounds' spectral parameters ({listing(names)}) are fitted {how}. The mismatch of sky and model "
        f"leaves a residual in the cleaned map, which biases r. The parameters' scatter leaves another, which the "
        f"likelihood counts {counted}."
    )


def _paragraph(report: Report) -> str:
    result, sky = report.forecast, report.forecast.setup["sky"]
    is_coupled = options_used(result).get("partial_sky") == "coupled"
    others = [name for name in result.cosmology if name != "r"]
    sentences = [
        f"The forecast was made with fastcast {__version__}, which follows Stompor, Errard & Poletti 2016.",
        _cleaning(report),
        "The likelihood of r is averaged over the CMB and the noise, and is "
        + ("that of the observed pixels." if is_coupled else "that of the full sky, scaled by the sky fraction."),
        "Its peak gives the bias, and its curvature there gives σ(r)"
        + (f", marginalised over {listing(others)}." if others else "."),
        "A significance is the square root of the rise in −2 ln L from the best fit to r = 0.",
    ]
    if result.spectra.lensing_left is not None:
        sentences.append("Delensing is by iterated EB reconstruction (Smith et al. 2012), and ignores foregrounds.")
    if "pysm" in sky:
        sentences.append(f"The sky is PySM's {' and '.join(sky['pysm'])} (Thorne et al. 2017).")
    elif result.synthetic:
        sentences.append("The sky is a Gaussian one, with amplitudes fitted to PySM's (Thorne et al. 2017).")
    for name in dict.fromkeys(each.origin.preset for each in experiments_of(report.setup.instrument)):
        if name is not None:
            sentences.append(f"The source of the channels of {name} is: {presets()[name]['source']}.")
    sentences.append(
        "The methods that are compared use moments of the SEDs (Chluba, Hill & Abitbol 2017), the needlet ILC "
        "(Delabrouille et al. 2009), its constrained form (Remazeilles, Delabrouille & Cardoso 2011), and a fit to "
        "cross-spectra (BICEP/Keck Collaboration 2018) with its own moments (Azzoni et al. 2021)."
    )
    return " ".join([*sentences, *filter(is_about_precision, result.warnings)])


def method_of(report: Report) -> Method:
    """What a proposal needs to say of how the numbers were made."""
    paragraph = _paragraph(report)
    choices = [
        f'options.{name} is "{x.value}", since {x.reason}.' for name, x in (report.forecast.choices or {}).items()
    ]
    choices += [
        f"[{name}] was left out, so it is: {'; '.join(lines)}." for name, lines in assumptions(report.setup).items()
    ]
    return Method(paragraph, {work: number for work, number in _ARXIV.items() if work in paragraph}, choices)
