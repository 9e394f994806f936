"""A whole forecast's description, and the checks that span its parts."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, get_args

import numpy as np

from ..sphere.maps import SkyMap
from ..sphere.resampling import check_together
from ..support.display import counted, html_table
from ..support.errors import InputError, UnknownKeyError, choice, listing, suggestion
from .auto import choices_of, filters_lowest_modes, naming_auto
from .cosmology import Cosmology, fits_birefringence, fitted_names, template_names, truth_of
from .cross_spectra import Calibration, CrossSpectra
from .instrument.delensing import Delensing, check_delensing, is_internal
from .instrument.instrument import Instrument, as_instrument, bandpass_of_each, experiments_of, has_beams
from .instrument.joined import frequencies_of, joined, named_experiments
from .instrument.noise_curves import check_curves_cover
from .instrument.responses import check_cover, least_transfer
from .instrument.systematics import Systematics
from .keys import keys_of, per_channel_keys, settle
from .model.model import Model, column_names, free_parameters, label_maps_of, start_of
from .model.patches import finest_nside
from .options import DENSE_LMAX, Options, domain_of, fits_cross_spectra, with_choices
from .sky.sky import (
    Sky,
    SpectraSky,
    follows_bandpasses,
    is_synthetic,
    maps_of_sky,
    matched,
)

_NO_MODEL = Model({})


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
        cross_spectra: The bins and the foregrounds' spectra of a fit to cross-spectra, as `CrossSpectra`.
        calibration: The errors of calibration that such a fit allows for, as `Calibration`.
        studies: The [scan], [family] and [optimize] tables that `load` read.

    Examples:
        >>> instrument = fastcast.Instrument.from_preset("litebird")
        >>> sky = fastcast.Sky.synthetic(nside=16, f_sky=0.7)
        >>> setup = fastcast.Setup(instrument, sky, fastcast.load().model, fastcast.Cosmology(r=0.01, lmax=32))
        >>> print(f"{fastcast.forecast(setup).cosmology['r'].value:.3f}")
        0.010
    """

    instrument: Instrument
    sky: Sky
    model: Model
    cosmology: Cosmology
    options: Options = field(default=Options())
    systematics: Systematics | None = field(default=None, kw_only=True)
    delensing: Delensing | None = field(default=None, kw_only=True)
    cross_spectra: CrossSpectra | None = field(default=None, kw_only=True)
    calibration: Calibration | None = field(default=None, kw_only=True)
    studies: Studies = field(default=Studies(), repr=False, kw_only=True)

    def __post_init__(self) -> None:
        settle(self, instrument=as_instrument(self.instrument))
        for name, kind in TABLES.items():
            given = getattr(self, name)
            if not isinstance(given, kind) and not (given is None and name in OPTIONAL_TABLES):
                raise InputError(f"Setup.{name} must be a fastcast.{kind.__name__}, not {type(given).__name__}")
            if given is not None and name != "instrument":
                _check_channel_counts(name, given, frequencies_of(self.instrument).size)
        settle(self, sky=matched(self.sky, self.instrument))
        if self.options.auto:
            settle(self, options=with_choices(self.options, choices_of(self)))
        (_check_cross_spectra if fits_cross_spectra(self.options) else _check_cleaned_map)(self)
        check_separable(self.instrument, self.sky, model_in_use(self))
        _check_resolved(self.sky, self.cosmology.lmax, "cosmology.lmax")
        _check_templates(self.cosmology, model_in_use(self))
        with _naming_auto(self):
            _check_domain(self)
            _check_beams(self)
            _check_transfer(self)
        if self.options.partial_sky == "coupled" and self.sky.masks.apodise:
            raise InputError('sky.apodise is for the paper\'s rule: partial_sky = "coupled" finds its own weights')
        if self.systematics is not None and self.systematics.band_shift.any() and not follows_bandpasses(self.sky):
            raise InputError("systematics.band_shift needs sky.components: ready-made sky.maps cannot follow a band")
        if self.delensing is not None:
            for each in experiments_of(self.instrument):
                check_delensing(self.delensing, self.cosmology, each.noise)

    def __repr__(self) -> str:
        return f"<Setup: {'; '.join(words for _, words in _outline(self)[:4])}>"

    def _repr_html_(self) -> str:
        return html_table("Set-up", [("table", "what it holds"), *_outline(self)])


# Every field of `Setup` but `studies` is a table of a set-up file. One that may be None has no effect when absent.
TABLES: dict[str, Any] = {x.name: (*get_args(x.type), x.type)[0] for x in fields(Setup) if x.name != "studies"}
OPTIONAL_TABLES = tuple(each.name for each in fields(Setup) if each.default is None)


def _changed_keys(part: Any) -> str:
    """The keys of one table that are not at their defaults. Those with one word or number are given with it."""
    values = {name: getattr(part, name) for name in keys_of(part.__class__)}
    changed = {name: values[name] for name, key in keys_of(part.__class__).items() if not key.is_default(values[name])}
    return listing(f"{name} = {x}" if isinstance(x, str | int | float | tuple) else name for name, x in changed.items())


def _outline(setup: Setup) -> list[tuple[str, str]]:
    """A few words on each table."""
    nu, sky, cosmology = joined(setup.instrument).instrument.frequency, setup.sky, setup.cosmology
    parts = list(sky.components) or [f"PySM {name}" for name in getattr(sky, "models", ())] or ["frequency maps"]
    synthetic = "synthetic " if is_synthetic(sky) else ""
    place = "as spectra" if isinstance(sky, SpectraSky) else f"at Nside {sky.nside}"
    within = f", within {sky.masks.mask.name}" if sky.masks.mask else ""
    free = [
        each.label if each.is_global else f"{each.label} in patches" for each in free_parameters(model_in_use(setup))
    ]
    truth = [f"{name} = {value:g}" for name, value in truth_of(cosmology).items()]
    words = {
        "instrument": f"{counted(nu.size, 'channel')} from {nu.min():g} to {nu.max():g} GHz",
        "sky": f"{synthetic}{listing(parts)} {place}{within}",
        "model": f"fits {listing([*free, *fitted_names(cosmology)])}",
        "cosmology": f"{listing(truth)}, ℓ {cosmology.lmin} to {cosmology.lmax}",
    }
    if setup.delensing is not None:
        words["delensing"] = "by this instrument" if is_internal(setup.delensing) else "by another telescope"
    given = [name for name in TABLES if getattr(setup, name) is not None]
    rows = [(name, words.get(name) or _changed_keys(getattr(setup, name)) or "the defaults") for name in given]
    return rows + [(name, listing(setup.studies.table(name))) for name in setup.studies.names]


def model_in_use(setup: Setup) -> Model:
    """The components that are columns of the mixing matrix.

    An ILC fits nothing: the constrained one nulls the components at their start, and the plain one knows none. In a
    fit of cross-spectra, moments are terms of the spectra and no columns.
    """
    if setup.options.cleaning == "parametric":
        return setup.model
    if fits_cross_spectra(setup.options):
        return _without_moments(setup.model)
    return _held_at_start(setup.model if setup.options.cleaning == "constrained_ilc" else _NO_MODEL)


@lru_cache(maxsize=8)
def _held_at_start(model: Model) -> Model:
    return Model({name: replace(each, parameters=start_of(each)) for name, each in model.components.items()})


@lru_cache(maxsize=8)
def _without_moments(model: Model) -> Model:
    return Model({name: replace(each, moments=()) for name, each in model.components.items()})


def without_studies(setup: Setup) -> Setup:
    """A copy for one point of a study."""
    return replace(setup, studies=Studies(folder=setup.studies.folder))


def maps_of(instrument: Instrument, sky: Sky, model: Model) -> list[SkyMap]:
    """Every map that a forecast reads, once each."""
    labels = label_maps_of(free_parameters(model))
    return list(dict.fromkeys([*maps_of_sky(sky), *(joined(instrument).instrument.hits or ()), *labels]))


@contextmanager
def _naming_auto(setup: Setup) -> Iterator[None]:
    """A refusal that a default has caused says what `auto` would choose."""
    try:
        yield
    except InputError as error:
        sentence = f"{str(error).removesuffix('.')}."
        (named,) = naming_auto(setup, [sentence])
        raise error if named == sentence else InputError(named) from None


def _check_channel_counts(table: str, part: Any, channels: int) -> None:
    for name in per_channel_keys(part.__class__):
        values = getattr(part, name)
        if values.ndim and values.size != channels:
            given, needed = counted(values.size, "value"), counted(channels, "channel")
            raise InputError(f"{table}.{name} has {given}, but the instrument has {needed}")


def _check_resolved(sky: Sky, lmax: int, key: str) -> None:
    if not isinstance(sky, SpectraSky) and sky.nside is not None and lmax > 3 * sky.nside - 1:
        raise InputError(f"{key} is {lmax}, above 3 × Nside - 1 = {3 * sky.nside - 1}. Lower it, or raise sky.nside.")


def _check_templates(cosmology: Cosmology, model: Model) -> None:
    amplitudes = [f"a_{name}" for name in column_names(model)[1:]]
    for name in template_names(cosmology):
        if not amplitudes:
            raise InputError(f"cosmology.fit: {name} needs a recovered foreground, and this cleaning recovers none")
        choice("cosmology.fit", name, [*truth_of(cosmology), *amplitudes])


def _check_cleaned_map(setup: Setup) -> None:
    """Refuse what only a fit of cross-spectra can do."""
    remedy = 'needs options.cleaning = "cross_spectra"'
    if setup.calibration is not None:
        raise InputError(f"[calibration] {remedy}: no other analysis fits it. Errors go in [systematics].")
    if fits_birefringence(setup.cosmology):
        raise InputError(f"Fitting birefringence {remedy}. Any other analysis sees it only as leakage.")


def _check_cross_spectra(setup: Setup) -> None:
    """Refuse what a fit of cross-spectra cannot do."""
    components = setup.model.components
    patched = [free.label for free in free_parameters(setup.model) if not free.is_global]
    if patched:
        raise InputError(
            f"Cross-spectra are taken over the whole field, but {listing(patched)} is in patches. Make it global, and "
            'allow for its variation with moments = ["beta"] or a free decorrelation.'
        )
    for name in template_names(setup.cosmology):
        raise InputError(f"Remove {name} from cosmology.fit: cross-spectra fit each component's amplitude already")
    for name, component in components.items():
        if set(component.moments) - {"beta"}:
            raise InputError(f'model.{name}.moments: cross-spectra have moments of beta alone. Set moments = ["beta"].')
    if setup.options.partial_sky == "coupled" and setup.cosmology.lmin <= DENSE_LMAX:
        raise InputError(
            f'Cross-spectra under "coupled" need a cosmology.lmin above {DENSE_LMAX}, since band powers cannot hold '
            'the lowest modes of a cut sky. Raise it, or set options.partial_sky = "f_sky".'
        )
    for name in setup.cross_spectra.parameters if setup.cross_spectra else ():
        if name not in components:
            raise UnknownKeyError(f"cross_spectra.{name} is no component of [model]. {suggestion(name, components)}")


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
        if setup.options.cleaning != "parametric":
            raise InputError("An ILC needs a sky of maps or templates, not of spectra alone")
        raise InputError('Needlet bands are fitted in pixels, which a sky of spectra lacks. Use domain = "harmonic".')
    if domain.has_multipoles:
        _check_fit_range(setup)
    elif joined(setup.instrument).curves is not None:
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
    for key, each in named_experiments(setup.instrument).items():
        for first, last in ((lmin, lmax), (setup.cosmology.lmin, setup.cosmology.lmax)) if each.noise else ():
            check_curves_cover(each.noise, max(first, int(each.lmin.min())), last, f"{key}.noise")


def _ranges_in_use(setup: Setup) -> dict[str, tuple[int, int]]:
    """The multipoles that are fitted, by the keys that set them."""
    ranges = {"cosmology.lmin or lmax": (setup.cosmology.lmin, setup.cosmology.lmax)}
    if domain_of(setup.options).has_multipoles:
        ranges["sky.lmin or lmax"] = fit_range_of(setup)
    return ranges


def _check_beams(setup: Setup) -> None:
    """Refuse a table that ends too soon, and an error of width that could have no effect."""
    ranges = _ranges_in_use(setup)
    if setup.delensing is not None and is_internal(setup.delensing):
        ranges["delensing.lmax"] = setup.delensing.lmin, setup.delensing.lmax
    for keys, ends in ranges.items():
        for key, each in named_experiments(setup.instrument).items():
            check_cover(each.beam, f"{key}.beam", *ends, keys)
    if setup.systematics is None or not setup.systematics.fwhm.any():
        return
    if not domain_of(setup.options).has_multipoles:
        raise InputError('systematics.fwhm needs options.domain = "harmonic" or "needlet": it depends on ℓ')
    if not has_beams(setup.instrument):
        raise InputError(
            "systematics.fwhm is a fraction of a beam's width, so it needs instrument.fwhm or instrument.beam. "
            "Curves in instrument.noise replace those."
        )


def _check_transfer(setup: Setup) -> None:
    """Refuse filters where no modes are counted by multipole, and a table that leaves a range with none."""
    present = joined(setup.instrument).instrument
    transfers = present.transfer
    if transfers is None:
        return
    if not domain_of(setup.options).has_multipoles:
        raise InputError('instrument.transfer needs options.domain = "harmonic" or "needlet": it depends on ℓ')
    for keys, (lmin, lmax) in _ranges_in_use(setup).items():
        for key, each in named_experiments(setup.instrument).items():
            check_cover(each.transfer, f"{key}.transfer", max(lmin, int(each.lmin.min())), lmax, keys)
        ell = np.arange(lmin, lmax + 1)
        if least_transfer(transfers, ell, present.lmin) @ (2 * ell + 1) < 1:
            raise InputError(f"instrument.transfer keeps no mode from ℓ = {lmin} to {lmax}. Change {keys}.")
    if setup.options.partial_sky == "coupled" and filters_lowest_modes(setup):
        raise InputError(
            f'instrument.transfer under "coupled" needs a cosmology.lmin above {DENSE_LMAX}. Below that each mode is '
            "treated exactly, and T_ℓ does not say which are lost. Raise it, or the filtered experiment's "
            'own lmin, or set options.partial_sky = "f_sky".'
        )


def check_separable(instrument: Instrument, sky: Sky, model: Model) -> None:
    """Refuse a model that these channels or pixels cannot support."""
    all_free = free_parameters(model)
    present = joined(instrument).instrument
    distinct = len(set(bandpass_of_each(present)))
    columns = column_names(model)
    unaided = [free.label for free in all_free if free.parameter.prior is None and not free.is_confined]
    if len(columns) + len(unaided) > distinct:
        raise InputError(
            f"{counted(distinct, 'distinct channel')} cannot constrain {counted(len(columns), 'component')} "
            f"({', '.join(columns)}) and {counted(len(unaided), 'parameter')} without priors or bounds"
            f"{' (' + ', '.join(unaided) + ')' if unaided else ''}. "
            "Add channels, drop a component, or fix parameters or give them priors. A wrong value or prior biases r."
        )
    if isinstance(sky, SpectraSky) or sky.nside is None:
        if present.hits is not None or not all(free.is_global for free in all_free):
            raise InputError("Patches and instrument.hits need a sky of maps or templates, not of spectra alone")
        return
    check_together(maps_of(instrument, sky, model), sky.nside)
    for free in all_free:
        finest = finest_nside(free.division)
        if finest > sky.nside or (finest and sky.nside & (sky.nside - 1)):
            raise InputError(
                f"model.{free.label}.nside is {finest}; sky.nside ({sky.nside}) must be a power of 2 and no smaller"
            )
