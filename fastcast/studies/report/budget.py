"""What limits σ(r), where the bias comes from, and what each channel is worth."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...cross_spectra.parameters import fits_a_rotation
from ...descriptions.cosmology import fitted_names
from ...descriptions.cross_spectra import Calibration
from ...descriptions.instrument.instrument import Instrument
from ...descriptions.instrument.joined import frequencies_of, joined, named_experiments
from ...descriptions.model.model import Parameter, free_parameters
from ...descriptions.options import fits_cross_spectra
from ...descriptions.setup import Setup, model_in_use
from ...descriptions.sky.sky import MapSky
from ...support.errors import listing
from .changes import (
    AUTO,
    cleaned_by,
    fitting_only,
    like_the_headline,
    seds_fixed_at,
    without_systematics,
    without_tables,
)
from .rows import Changes, Row

# Chosen values.
_NO_NOISE = 1e-3  # multiplies the depths, which leaves a millionth of the noise's power
_KNOWN_ANGLE = 1e-6  # degrees: a prior that fixes the angles, yet keeps the E modes in a fit of cross-spectra
_NO_PRIOR = 100  # multiplies a prior's width
_ROUNDING = 2e-3  # the fraction by which σ may fall between rows without a warning

_OF_SEDS = ("decorrelation", "beta_amplitude", "beta_slope")  # the keys of [cross_spectra] that describe an SED


def _white(key: str, experiment: Instrument) -> Changes:
    """One experiment with white noise, in every mode. A noise curve gives way to the depth of its lowest point."""
    changes: Changes = {name: None for name in ("noise", "beam", "transfer") if getattr(experiment, name)}
    if experiment.noise:  # which has hidden any beams and knees that were given beside it
        changes |= {"depth_p": experiment.depth_p.tolist(), "fwhm": 0, "ell_knee": 0, "beam": None}
    if experiment.beam:
        changes["fwhm"] = 0
    changes |= {name: 0 for name in ("fwhm", "ell_knee", "lmin") if getattr(experiment, name).any()}
    return {f"{key}.{name}": value for name, value in changes.items()}


def _r_alone(setup: Setup) -> Changes:
    """A perfect instrument, and no fitted parameter but r and the foregrounds'."""
    only_r = fitting_only(setup, lambda name: name == "r") | without_tables(setup, "calibration")
    return like_the_headline(setup) | without_systematics(setup) | only_r


def rows_without_foregrounds(setup: Setup) -> list[Row]:
    """The first three rows of the budget."""
    experiments = named_experiments(setup.instrument)
    coloured = _r_alone(setup) | {"sky.scale": 0, "model": {}}
    coloured |= cleaned_by(setup, "parametric") | without_tables(setup, "cross_spectra")
    if isinstance(setup.sky, MapSky) and setup.sky.smoothed is not None:  # which may stand for the instrument's beams
        coloured["sky.smoothed"] = None
    white = coloured.copy()
    for key, experiment in experiments.items():
        white |= _white(key, experiment)
    quiet = white | {f"{key}.depth_scale": _NO_NOISE * each.depth_scale for key, each in experiments.items()}
    has_filters = any(each.transfer or each.lmin.any() for each in experiments.values())
    has_curves = any(each.noise for each in experiments.values())
    return [
        Row(
            "the CMB alone",
            quiet,
            note="Its own variance, with the lensing that delensing leaves." * bool(setup.delensing),
        ),
        Row("white noise", white, note="Each noise curve is taken at its lowest point." * has_curves),
        Row("beams and 1/f noise", coloured, note="With the modes that filtering removes." * has_filters),
    ]


def _with_cleaning(setup: Setup) -> Changes:
    """The real sky and model, with r as the only other parameter, and without the bias."""
    changes = _r_alone(setup) | {"options.bias": False}
    if fits_a_rotation(setup.cosmology, setup.calibration or Calibration()):
        changes["calibration"] = {"angle": _KNOWN_ANGLE}
    return changes


def rows_with_fits(setup: Setup) -> list[Row]:
    """The last two rows of the budget."""
    others = [name for name in fitted_names(setup.cosmology) if name != "r"] + ["the calibration"] * bool(
        setup.calibration
    )
    seds = [each.label for each in free_parameters(model_in_use(setup))]
    everything = like_the_headline(setup) | without_systematics(setup) | {"options.bias": False}
    return [
        Row("fitting the SEDs", _with_cleaning(setup), note=_listed(seds)),
        Row("the other fitted parameters", everything, note=_listed(others)),
    ]


def _listed(names: Sequence[str]) -> str:
    return f"Fits {listing(names)}." if names else "This set-up fits none."


def row_with_fixed_seds(setup: Setup, fit: Row, headline: Row) -> Row:
    """The fourth row of the budget, given the fifth, which is the `fit` of the SEDs."""
    fitted = fit.fitted or headline.fitted
    all_free = free_parameters(model_in_use(setup))
    changes = _with_cleaning(setup) | (seds_fixed_at(setup, fitted) if all_free else {})
    if fits_cross_spectra(setup.options):
        changes |= {f"cross_spectra.{name}": x for name, x in fitted.items() if name.partition(".")[2] in _OF_SEDS}
    has_patches = not all(each.is_global for each in all_free)
    note = "Parameters in patches are fixed at their mean." * has_patches
    return Row("cleaning with the SEDs fixed", changes, note=note)


def budget_notes(rows: Sequence[Row]) -> list[str]:
    """A warning wherever σ falls, which only the approximations of the forecast can make it do."""
    made = [(row.name, row.sigma) for row in rows if row.sigma is not None]
    return [
        f'In the budget σ(r) falls by {1 - after / before:.1%} at "{name}". A further effect cannot lower it, so the '
        "forecast's approximations are at least that large."
        for (_, before), (name, after) in pairwise(made)
        if after < (1 - _ROUNDING) * before
    ]


def delensed_row(setup: Setup) -> Row:
    """The headline with no lensing left, and so with no amplitude of lensing to fit."""
    changes = {"cosmology.a_lens": 0} | fitting_only(setup, lambda name: name != "a_lens")
    return Row("full delensing", AUTO | changes | without_tables(setup, "delensing"))


@dataclass(frozen=True, eq=False)
class Bias:
    """The bias on r, and three parts that sum to it. A part that could not be found is None.

    Attributes:
        total: The headline's.
        foregrounds: What is left with a perfect instrument and without the priors.
        priors: What those on the foregrounds' parameters add to that.
        systematics: What [systematics] and any birefringence add to both.
        rows: The forecasts from which the parts follow.
    """

    total: float
    foregrounds: float | None
    priors: float | None
    systematics: float | None
    rows: tuple[Row, ...]


def _without_priors(setup: Setup) -> Changes:
    """Widen every prior on the foregrounds until it holds nothing."""
    tables = {f"model.{name}": each.parameters for name, each in setup.model.components.items()}
    if setup.cross_spectra:
        tables |= {f"cross_spectra.{name}": each for name, each in setup.cross_spectra.parameters.items()}
        tables["cross_spectra"] = {"correlation": setup.cross_spectra.correlation}  # type: ignore[dict-item]
    return {
        f"{key}.{name}.prior": [each.prior[0], _NO_PRIOR * each.prior[1]]
        for key, table in tables.items()
        for name, each in table.items()
        if isinstance(each, Parameter) and each.prior
    }


def bias_rows(setup: Setup) -> list[Row]:
    """The headline without systematics. A forecast that cleans a map gives the priors' pull itself."""
    perfect = Row("without systematics", AUTO | without_systematics(setup))
    if not fits_cross_spectra(setup.options):
        return [perfect]
    return [perfect, Row("without systematics or priors", perfect.changes | _without_priors(setup))]


def bias_parts(total: float, rows: Sequence[Row]) -> Bias:
    """Split the headline's bias, by the forecasts of `bias_rows`."""
    perfect, bare = rows[0].bias, rows[-1].bias
    if perfect is None:
        return Bias(total, None, None, None, tuple(rows))
    if bare is None:
        return Bias(total, None, None, total - perfect, tuple(rows))
    foregrounds = bare - (rows[-1].prior_pull or 0.0)
    return Bias(total, foregrounds, perfect - foregrounds, total - perfect, tuple(rows))


def rows_without_a_channel(setup: Setup) -> list[Row]:
    """One for each channel that is present. Those that share a frequency are told apart by their places."""
    frequencies, present = frequencies_of(setup.instrument), joined(setup.instrument).places
    listed = [
        (key, k, "" if key == "instrument" else f" of {each.origin.preset or f'added experiment {n - 1}'}")
        for n, (key, each) in enumerate(named_experiments(setup.instrument).items())
        for k in range(each.frequency.size)
    ]
    names = np.array([f"{nu:g} GHz{owner}" for nu, (_, _, owner) in zip(frequencies, listed, strict=True)])
    rows = []
    for place in present:
        key, k, _ = listed[place]
        name = names[place] + f" (channel {k})" * int(np.count_nonzero(names == names[place]) > 1)
        rows.append(Row(str(name), like_the_headline(setup) | {f"{key}.depth_p.{k}": math.inf}))
    return rows
