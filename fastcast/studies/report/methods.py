"""Whether the answer depends on the method: each way to clean, on each sky.

Every method starts from the headline's model, without what another method added to it. The method that the headline
itself uses is left as the set-up has it.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ...descriptions.cosmology import fits_birefringence, fitted_names, template_names
from ...descriptions.instrument.joined import joined
from ...descriptions.model.model import Parameter, free_parameters, start_of
from ...descriptions.model.seds import law_of
from ...descriptions.options import DENSE_LMAX, fits_cross_spectra, is_open
from ...descriptions.setup import Setup
from ...support.errors import InputError, listing
from .changes import AUTO, cleaned_by, fitting_only, like_the_headline, seds_fixed_at, without_tables
from .rows import Changes, Row

Fitted = Mapping[str, float]  # the parametric fit's spectral parameters on one sky, by name

# Chosen values.
_LOW_CHANNELS, _LOW_GHZ = 3, 70  # the synchrotron's moment needs this many channels below this frequency
_SHALLOW = 20  # times the best depth, beyond which a channel does not count as one of those
_WIDE_PRIOR = 0.5  # several times the spread of any β over the sky
_TEMPLATE_BOUNDS = [-1, math.inf]  # a bound at 0 would tighten the limit on r, where a template should widen it


class _Method(NamedTuple):
    changes: Changes
    note: str = ""


def _without_moments(setup: Setup) -> Changes:
    """A parameter that was fixed for the sake of its moment is fitted instead."""
    changes: Changes = {}
    for name, component in setup.model.components.items():
        for moment in component.moments:
            changes[f"model.{name}.moments"] = []
            if not isinstance(value := component.parameters[moment], Parameter):
                changes[f"model.{name}.{moment}"] = {"start": value}
    return changes


def _of_a_map(setup: Setup, cleaning: str) -> _Method:
    """Clean a map, without a template or moments, and without what only cross-spectra can fit."""
    changes = cleaned_by(setup, cleaning) | without_tables(setup, "calibration") | _without_moments(setup)
    changes |= fitting_only(setup, lambda name: name in ("r", "a_lens"))
    if cleaning != "parametric" and not is_open(setup.options, "domain") and setup.options.domain != "needlet":
        changes["options.domain"] = "needlet"
    lost = ["the calibration"] * bool(setup.calibration) + ["birefringence"] * fits_birefringence(setup.cosmology)
    return _Method(changes, f"A cleaned map cannot fit {' or '.join(lost)}." if lost else "")


def _dust(setup: Setup) -> str:
    """The name of the model's dust."""
    components = setup.model.components
    names = [name for name in components if "dust" in name.lower()]
    names += [name for name, each in components.items() if law_of(each).name == "modified_blackbody"]
    if not names:
        raise InputError("The model has no dust: no component is named for it, or is a modified blackbody.")
    return names[0]


def _with_beta(setup: Setup) -> list[str]:
    """The model's components that have a spectral index."""
    names = [name for name, each in setup.model.components.items() if "beta" in each.parameters]
    if not names:
        raise InputError("Moments need a component of the model that has a parameter beta.")
    return names


def _parametric(setup: Setup, _: Fitted) -> _Method:
    return _of_a_map(setup, "parametric")


def _template(setup: Setup, _: Fitted) -> _Method:
    changes, note = _of_a_map(setup, "parametric")
    amplitude = f"a_{_dust(setup)}"
    fit = [*changes.get("cosmology.fit", fitted_names(setup.cosmology)), amplitude]
    return _Method(changes | {"cosmology.fit": fit, f"cosmology.bounds.{amplitude}": _TEMPLATE_BOUNDS}, note)


def _moments(setup: Setup, fitted: Fitted) -> _Method:
    """A moment stands in for its index, which is then fixed. The dust's alone is taken if channels are too few."""
    changes, note = _of_a_map(setup, "parametric")
    names, components = _with_beta(setup), setup.model.components
    present = joined(setup.instrument).instrument
    is_low_and_deep = (present.frequency < _LOW_GHZ) & (present.depth_p < _SHALLOW * present.depth_p.min())
    unknowns = 1 + len(components) + len(names) + sum(each.name != "beta" for each in free_parameters(setup.model))
    if (
        np.unique(present.frequency).size < unknowns
        or np.unique(present.frequency[is_low_and_deep]).size < _LOW_CHANNELS
    ):
        names = [_dust(setup)]
    for name in names:
        beta = fitted.get(f"{name}.beta", start_of(components[name])["beta"])
        changes |= {f"model.{name}.beta": beta, f"model.{name}.moments": ["beta"]}
    return _Method(changes, f"The moments are in β of {listing(names)}, about the parametric fit. {note}".strip())


def _ilc(setup: Setup, _: Fitted) -> _Method:
    changes, note = _of_a_map(setup, "ilc")
    return _Method({key: value for key, value in changes.items() if not key.startswith("model.")}, note)


def _constrained_ilc(setup: Setup, fitted: Fitted) -> _Method:
    changes, note = _of_a_map(setup, "constrained_ilc")
    return _Method(changes | seds_fixed_at(setup, fitted), note)


def _cross_spectra(setup: Setup, _: Fitted) -> _Method:
    templates, notes = template_names(setup.cosmology), []
    changes = cleaned_by(setup, "cross_spectra") | _without_moments(setup)
    changes |= fitting_only(setup, lambda name: name not in templates)
    in_patches = [each for each in free_parameters(setup.model) if not each.is_global]
    for each in in_patches:
        values = {key: getattr(each.parameter, key) for key in ("start", "prior", "bounds")}
        changes[f"model.{each.label}"] = {
            key: x if key == "start" else list(x) for key, x in values.items() if x is not None
        }
    if in_patches:
        notes.append("Cross-spectra have no patches, so every parameter is global.")
    if setup.options.partial_sky == "coupled" and setup.cosmology.lmin <= DENSE_LMAX:
        changes["cosmology.lmin"] = DENSE_LMAX + 1
        notes.append(
            f"Cross-spectra start at ℓ = {DENSE_LMAX + 1}, since band powers cannot hold a cut sky's lowest modes. "
            "So they lack the reionisation bump."
        )
    return _Method(changes, " ".join(notes))


def _cross_spectra_with_moments(setup: Setup, fitted: Fitted) -> _Method:
    """A moment can stand in for its index, so one that is free gets a wide prior if it has none."""
    changes, note = _cross_spectra(setup, fitted)
    given_priors = []
    for name in _with_beta(setup):
        component = setup.model.components[name]
        beta = component.parameters["beta"]
        changes[f"model.{name}.moments"] = ["beta"]
        if beta.prior is None if isinstance(beta, Parameter) else "beta" in component.moments:
            centre = fitted.get(f"{name}.beta", start_of(component)["beta"])
            changes[f"model.{name}.beta.prior"] = [round(centre, 3), _WIDE_PRIOR]
            given_priors.append(name)
    if given_priors:
        note = f"{note} Moments need a prior on β, so one of ±{_WIDE_PRIOR} is put about the parametric fit.".strip()
    return _Method(changes, note)


_METHODS: dict[str, Callable[[Setup, Fitted], _Method]] = {
    "parametric fit": _parametric,
    "parametric fit with a dust template": _template,
    "parametric fit with moments": _moments,
    "ILC": _ilc,
    "constrained ILC": _constrained_ilc,
    "cross-spectra": _cross_spectra,
    "cross-spectra with moments": _cross_spectra_with_moments,
}
PARAMETRIC = next(iter(_METHODS))
OTHER_METHODS = tuple(_METHODS)[1:]


def _headlines_method(setup: Setup) -> Callable[[Setup, Fitted], _Method]:
    has_moments = any(each.moments for each in setup.model.components.values())
    if fits_cross_spectra(setup.options):
        return _cross_spectra_with_moments if has_moments else _cross_spectra
    if setup.options.cleaning != "parametric":
        return _ilc if setup.options.cleaning == "ilc" else _constrained_ilc
    return _moments if has_moments else _template if template_names(setup.cosmology) else _parametric


def method_row(setup: Setup, name: str, sky: str, to_sky: Changes, fitted: Fitted) -> Row:
    """One method on one sky.

    Args:
        setup: The headline's.
        name: Of the method.
        sky: The sky's name.
        to_sky: The changes that bring that sky.
        fitted: What the parametric fit found on it, if that is known.
    """
    if _METHODS[name] is _headlines_method(setup):
        return Row(name, like_the_headline(setup) | to_sky if to_sky else dict(AUTO), sky)
    try:
        changes, note = _METHODS[name](setup, fitted)
    except InputError as error:
        return Row(name, AUTO | to_sky, sky, error=str(error))
    name += f", from ℓ = {changes['cosmology.lmin']}" if "cosmology.lmin" in changes else ""
    return Row(name, like_the_headline(setup) | to_sky | changes, sky, note)


def second_try(setup: Setup, row: Row) -> Row:
    """A template's row that failed, with its amplitude and r bounded at 0, where the fit is surer. Others stay."""
    key = next((key for key, value in row.changes.items() if value is _TEMPLATE_BOUNDS), None)
    if key is None or not row.error:
        return row
    low, high = (setup.cosmology.bounds or {}).get("r", (0, math.inf))
    bounds = {key: [0, math.inf]} | ({"cosmology.bounds.r": [0, high]} if low < 0 else {})
    note = "The template's amplitude and r are bounded at 0, which tightens the limit. Below 0 the forecast failed."
    return Row(row.name, row.changes | bounds, row.sky, f"{note} {row.note}".strip())
