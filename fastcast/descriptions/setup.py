"""A whole forecast's description, and the checks that span its parts."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from ..sphere.maps import SkyMap
from ..sphere.resampling import check_together
from ..support.display import html_table
from ..support.errors import InputError, choice, listing
from ..support.frozen import settle
from .cosmology import Cosmology, fitted_names, template_names, truth_of
from .instrument.delensing import Delensing, check_delensing, is_internal
from .instrument.instrument import Instrument, as_instrument, band_of_each
from .instrument.noise_curves import check_curves_cover
from .instrument.systematics import OFFSETS, Systematics, check_systematics
from .model.model import Model, column_names, free_parameters, label_maps_of, start_of
from .model.patches import finest_nside
from .options import Options, domain_of
from .sky.sky import (
    Sky,
    SpectraSky,
    follows_bands,
    is_synthetic,
    maps_of_sky,
    matched,
)

_PARTS = {"sky": Sky, "model": Model, "cosmology": Cosmology, "options": Options}
_NO_MODEL = Model({})
_OPTIONAL_PARTS = {"systematics": Systematics, "delensing": Delensing}


def _copied(value: Any) -> Any:
    """A copy of nested tables and lists, which shares the objects in them."""
    if isinstance(value, dict):
        return {key: _copied(each) for key, each in value.items()}
    return list(map(_copied, value)) if isinstance(value, list) else value


@dataclass(frozen=True, eq=False)
class Studies:
    """The [scan], [family] and [optimize] tables of a set-up, and the `folder` where their paths start."""

    folder: Path | None = None
    _tables: Mapping[str, Any] = field(default_factory=dict)

    @property
    def names(self) -> tuple[str, ...]:
        """The tables that were given."""
        return tuple(self._tables)

    def table(self, name: str) -> dict[str, Any]:
        """Returns a copy of the table `name`, which is empty if it was not given."""
        return _copied(self._tables.get(name, {}))

    def with_tables(self, tables: Mapping[str, Any]) -> "Studies":
        """Returns these studies with other `tables`, by name. An empty one is dropped."""
        return Studies(self.folder, {name: table for name, table in {**self._tables, **tables}.items() if table})


@dataclass(frozen=True, eq=False)
class Setup:
    """Everything that a forecast needs. Change one with `dataclasses.replace` or `fastcast.override`.

    Args:
        instrument: An `Instrument`, or a table of channels as FGBuster takes it.
        sky: The true foregrounds and the mask, as a `Sky`.
        model: The `Model` that is fitted to them.
        cosmology: The true CMB and what is fitted to it, as a `Cosmology`.
        options: Choices of method, as `Options`.
        systematics: How the true instrument differs from `instrument`, as `Systematics`.
        delensing: The maps from which lensing is measured and removed, as `Delensing`.
        studies: The [scan], [family] and [optimize] tables that `load` read.
    """

    instrument: Instrument
    sky: Sky
    model: Model
    cosmology: Cosmology
    options: Options = field(default=Options())
    systematics: Systematics | None = field(default=None, kw_only=True)
    delensing: Delensing | None = field(default=None, kw_only=True)
    studies: Studies = field(default=Studies(), repr=False, kw_only=True)

    def __post_init__(self) -> None:
        for key, kind in (_PARTS | _OPTIONAL_PARTS).items():
            given = getattr(self, key)
            if not isinstance(given, kind) and not (given is None and key in _OPTIONAL_PARTS):
                raise InputError(f"Setup.{key} must be a fastcast.{kind.__name__}, not {type(given).__name__}")
        settle(self, instrument=as_instrument(self.instrument))
        settle(self, sky=matched(self.sky, self.instrument))
        check_separable(self.instrument, self.sky, model_in_use(self))
        _check_resolved(self.sky, self.cosmology.lmax, "cosmology.lmax")
        _check_templates(self.cosmology, model_in_use(self))
        _check_domain(self)
        if self.options.partial_sky == "coupled" and self.sky.masks.apodise:
            raise InputError('sky.apodise is for the paper\'s rule: partial_sky = "coupled" finds its own weights')
        if self.systematics is not None:
            check_systematics(self.systematics, self.instrument.frequency.size, follows_bands(self.sky))
        if self.delensing is not None:
            check_delensing(self.delensing, self.cosmology, self.instrument.noise)

    def __repr__(self) -> str:
        return f"<Setup: {'; '.join(words for _, words in _outline(self)[:4])}>"

    def _repr_html_(self) -> str:
        return html_table("Set-up", [("table", "what it holds"), *_outline(self)])


def _outline(setup: Setup) -> list[tuple[str, str]]:
    """A few words on each part."""
    nu, sky, cosmology = setup.instrument.frequency, setup.sky, setup.cosmology
    parts = list(sky.components) or [f"PySM {name}" for name in getattr(sky, "models", ())] or ["frequency maps"]
    mask = sky.masks.mask
    place = "as spectra" if isinstance(sky, SpectraSky) else f"at Nside {sky.nside}"
    free = [each.label + " in patches" * (not each.is_global) for each in free_parameters(setup.model)]
    truth = [f"{name} = {value:g}" for name, value in truth_of(cosmology).items()]
    options = [f"{key} = {value}" for key, value in vars(setup.options).items() if value != getattr(Options(), key)]
    rows = [
        ("instrument", f"{nu.size} channels from {nu.min():g} to {nu.max():g} GHz"),
        (
            "sky",
            f"{'synthetic ' * is_synthetic(sky)}{listing(parts)} {place}" + (f", within {mask.name}" if mask else ""),
        ),
        ("model", f"fits {listing([*free, *fitted_names(cosmology)])}"),
        ("cosmology", f"{listing(truth)}, ℓ {cosmology.lmin} to {cosmology.lmax}"),
        ("options", listing(options) or "the defaults"),
    ]
    if setup.systematics is not None:
        rows.append(("systematics", listing(key for key in OFFSETS if getattr(setup.systematics, key).any()) or "none"))
    if setup.delensing is not None:
        rows.append(("delensing", "by this instrument" if is_internal(setup.delensing) else "by another telescope"))
    return rows + [(name, listing(setup.studies.table(name))) for name in setup.studies.names]


def model_in_use(setup: Setup) -> Model:
    """An ILC fits nothing. The constrained one nulls the components at their start, and the plain one knows none."""
    if setup.options.cleaning == "parametric":
        return setup.model
    return _held_at_start(setup.model if setup.options.cleaning == "constrained_ilc" else _NO_MODEL)


@lru_cache(maxsize=8)
def _held_at_start(model: Model) -> Model:
    return Model({name: replace(each, parameters=start_of(each)) for name, each in model.components.items()})


def without_studies(setup: Setup) -> Setup:
    """A copy for one point of a study."""
    return replace(setup, studies=Studies(folder=setup.studies.folder))


def maps_of(instrument: Instrument, sky: Sky, model: Model) -> list[SkyMap]:
    """Every map that a forecast reads, once each."""
    labels = label_maps_of(free_parameters(model))
    return list(dict.fromkeys([*maps_of_sky(sky), *(instrument.hits or ()), *labels]))


def _check_resolved(sky: Sky, lmax: int, key: str) -> None:
    if not isinstance(sky, SpectraSky) and sky.nside is not None and lmax > 3 * sky.nside - 1:
        raise InputError(f"{key} is {lmax}, above 3 × Nside - 1 = {3 * sky.nside - 1}. Lower it, or raise sky.nside.")


def _check_templates(cosmology: Cosmology, model: Model) -> None:
    amplitudes = [f"a_{name}" for name in column_names(model)[1:]]
    for name in template_names(cosmology):
        if not amplitudes:
            raise InputError(f"cosmology.fit: {name} needs a recovered foreground, and this cleaning recovers none")
        choice("cosmology.fit", name, [*truth_of(cosmology), *amplitudes])


def fit_range_of(setup: Setup) -> tuple[int, int]:
    """The multipoles of the spectral fit, in a domain that has them."""
    return setup.sky.lmin or setup.cosmology.lmin, setup.sky.lmax or setup.cosmology.lmax


def _check_domain(setup: Setup) -> None:
    domain = domain_of(setup.options)
    patched = [free.label for free in free_parameters(setup.model) if not free.is_global]
    if patched and not domain.has_patches:
        raise InputError(
            f'options.domain = "{setup.options.domain}" needs global parameters, but {listing(patched)} is in patches. '
            'Use "needlet", which takes patches with beams and knees.'
        )
    if domain.has_multipoles and domain.has_patches and isinstance(setup.sky, SpectraSky):
        raise InputError('Needlet bands are fitted in pixels, which a sky of spectra lacks. Use domain = "harmonic".')
    if domain.has_multipoles:
        _check_fit_range(setup)
    elif setup.instrument.noise is not None:
        raise InputError('instrument.noise needs options.domain = "harmonic" or "needlet"')
    elif setup.sky.fit_modes != "EB":
        raise InputError('sky.fit_modes = "B" needs options.domain = "harmonic" or "needlet": a pixel holds E and B')
    elif (setup.sky.lmin or setup.sky.lmax) and not isinstance(setup.sky, SpectraSky):
        raise InputError('sky.lmin and sky.lmax need a sky of spectra, or options.domain = "harmonic" or "needlet"')


def _check_fit_range(setup: Setup) -> None:
    lmin, lmax = fit_range_of(setup)
    if lmin > lmax:
        raise InputError(f"The spectral fit's range is empty, from ℓ = {lmin} to {lmax}. See sky.lmin and sky.lmax.")
    _check_resolved(setup.sky, lmax, "sky.lmax")
    _check_resolved(setup.sky, max(setup.options.bands or [0]), "The last of options.bands")
    if (curves := setup.instrument.noise) is not None:
        check_curves_cover(curves, lmin, lmax, "instrument.noise")
        check_curves_cover(curves, setup.cosmology.lmin, setup.cosmology.lmax, "instrument.noise")


def check_separable(instrument: Instrument, sky: Sky, model: Model) -> None:
    """Refuse a model that these channels or pixels cannot support."""
    kinds = free_parameters(model)
    bands = len(set(band_of_each(instrument)))
    columns = column_names(model)
    unaided = [free.label for free in kinds if free.parameter.prior is None and not free.is_confined]
    if len(columns) + len(unaided) > bands:
        raise InputError(
            f"{bands} distinct channels cannot constrain {len(columns)} components "
            f"({', '.join(columns)}) and {len(unaided)} parameters without priors or bounds"
            f"{' (' + ', '.join(unaided) + ')' if unaided else ''}. "
            "Add channels, drop a component, or fix parameters or give them priors. A wrong value or prior biases r."
        )
    if isinstance(sky, SpectraSky) or sky.nside is None:
        if instrument.hits is not None or not all(free.is_global for free in kinds):
            raise InputError("Patches and instrument.hits need a sky of maps or templates, not of spectra alone")
        return
    check_together(maps_of(instrument, sky, model), sky.nside)
    for free in kinds:
        finest = finest_nside(free.division)
        if finest > sky.nside or (finest and sky.nside & (sky.nside - 1)):
            raise InputError(
                f"model.{free.label}.nside is {finest}; sky.nside ({sky.nside}) must be a power of 2 and no smaller"
            )
