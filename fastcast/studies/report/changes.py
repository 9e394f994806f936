"""Changes to a set-up that several of a report's questions need. Each names only the keys that must differ."""

from collections.abc import Callable, Mapping

from ...descriptions.cosmology import fitted_names
from ...descriptions.model.model import free_parameters
from ...descriptions.options import is_open
from ...descriptions.setup import Setup
from .rows import Changes

AUTO: Changes = {"options.auto": True}  # which gives the headline


def like_the_headline(setup: Setup) -> Changes:
    """`auto`, with the rule for the sky that it chose for the headline's `setup`, so that rows can be compared."""
    return AUTO | (
        {"options.partial_sky": str(setup.options.partial_sky)} if is_open(setup.options, "partial_sky") else {}
    )


def without_tables(setup: Setup, *names: str) -> Changes:
    """Remove those of these optional tables that the set-up has."""
    return {name: None for name in names if getattr(setup, name) is not None}


def without_systematics(setup: Setup) -> Changes:
    """A perfect instrument, and a CMB that nothing turns."""
    return without_tables(setup, "systematics") | (
        {"cosmology.birefringence": 0} if setup.cosmology.birefringence else {}
    )


def fitting_only(setup: Setup, is_kept: Callable[[str], bool]) -> Changes:
    """Drop some of the fitted cosmological parameters, with their bounds."""
    names = fitted_names(setup.cosmology)
    kept = [name for name in names if is_kept(name)]
    bounds = {f"cosmology.bounds.{name}": None for name in setup.cosmology.bounds or {} if name not in kept}
    return {"cosmology.fit": kept, **bounds} if len(kept) < len(names) else {}


def seds_fixed_at(setup: Setup, fitted: Mapping[str, float]) -> Changes:
    """Fix each free parameter of the model at its `fitted` value or, if it has none, where it would start."""
    return {f"model.{x.label}": fitted.get(x.label, x.parameter.start) for x in free_parameters(setup.model)}


def cleaned_by(setup: Setup, cleaning: str) -> Changes:
    """Choose a way to clean."""
    return {} if setup.options.cleaning == cleaning else {"options.cleaning": cleaning}
