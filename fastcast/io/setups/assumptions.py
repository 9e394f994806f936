"""What was assumed for the tables that a set-up left out, in words."""

from ...descriptions.cosmology import fitted_names, truth_of
from ...descriptions.model.model import Component, Parameter
from ...descriptions.model.seds import law_of
from ...descriptions.options import stated
from ...descriptions.setup import Setup
from ...support.display import counted
from ...support.errors import listing
from ...support.units import parameter_unit
from .loading import left_out


def _instrument(setup: Setup) -> list[str]:
    nu = setup.instrument.frequency
    return [f"the paper's satellite, with {counted(nu.size, 'channel')} from {nu.min():g} to {nu.max():g} GHz"]


def _sky(setup: Setup) -> list[str]:
    mask = setup.sky.masks.mask
    f_sky = 1.0 if mask is None else (mask.source or {}).get("f_sky")
    within = "" if f_sky is None else f", on {100 * f_sky:g}% of the sky"
    return [f"maps at Nside {setup.sky.nside}{within}"]


def _foregrounds(setup: Setup) -> list[str]:
    return [f"synthetic {' and '.join(setup.sky.components)}, as in `fastcast example one-term`"]


def _component(name: str, component: Component) -> str:
    words = []
    for key, value in component.parameters.items():
        if isinstance(value, Parameter):
            words.append(f"{key} fitted")
        elif value != law_of(component).defaults[key]:
            words.append(f"{key} fixed at {value:g} {parameter_unit(key)}".strip())
    return f"{name} is a {law_of(component).name.replace('_', ' ')}, with {' and '.join(words)}"


def _model(setup: Setup) -> list[str]:
    if setup.options.cleaning == "ilc":  # which uses no model
        return []
    return [_component(name, each) for name, each in setup.model.components.items()]


def _cosmology(setup: Setup) -> list[str]:
    cosmology = setup.cosmology
    truth = " and ".join(f"{name} = {value:g}" for name, value in truth_of(cosmology).items())
    return [f"{truth}, with {listing(fitted_names(cosmology))} fitted from ℓ = {cosmology.lmin} to {cosmology.lmax}"]


_WORDS = {
    "instrument": _instrument,
    "sky": _sky,
    "sky.components": _foregrounds,
    "model": _model,
    "cosmology": _cosmology,
}


def assumptions(setup: Setup) -> dict[str, list[str]]:
    """For each table that `load` filled in, some lines that say what it holds."""
    found = {name: _WORDS[name](setup) for name in left_out(setup)}
    if not stated(setup.options):
        found["options"] = ["the paper's idealisations; auto = true chooses options that are fit to quote"]
    return {name: lines for name, lines in found.items() if lines}
