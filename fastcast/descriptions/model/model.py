"""The model that is fitted to the sky: its components, and which parameters are free and where."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import Any

from ...sphere.maps import SkyMap
from ...support import limits
from ...support.errors import InputError, choice, integer, listing, number
from ...support.units import in_unit, parameter_unit
from ..keys import REQUIRED, ReadOnlyDict, checked_keys, random_seed, settle, setup_key, setup_table
from .patches import Division, checked_patches, division_of
from .seds import SED, find_sed, law_of


@setup_table()
@dataclass(frozen=True, eq=False)
class Parameter:
    """A free spectral parameter of a `Component`, in its SED's own unit (K for a temperature).

    Examples:
        >>> beta = fastcast.Parameter(prior=(1.59, 0.1), nside=1)
        >>> result = fastcast.forecast(fastcast.load(None, {"model.dust.beta": beta}))
        >>> result.spectral["dust.beta"].value.shape
        (12,)
    """

    start: float | None = setup_key(None, "Where the fit starts. The default is the prior's mean.")
    prior: tuple[float, float] | None = setup_key(None, "(mean, sigma) of a Gaussian, applied to each patch.")
    bounds: tuple[float, float] | None = setup_key(None, "(low, high).")
    nside: Any = setup_key(
        0,
        "It takes a value in each HEALPix pixel of this Nside. 0 is one value for the whole sky.",
        type=list[int] | int,
        always_saved=True,
    )
    patches: Any = setup_key(
        None, "In place of `nside`, a RING map of whole numbers. It takes a value for each label.", file="labels"
    )
    regions: Any = setup_key(
        None,
        'A RING map of labels, or {"brightness": "dust", "quantiles": [0.2, 0.6]}. `nside` is then a list, with one '
        "for each region in ascending order of label or brightness. The default quantiles are even.",
        file="regions",
    )
    clusters: int | None = setup_key(
        None,
        "In place of `nside`, this many compact patches of about equal constraining power.",
        check=partial(integer, least=1, most=limits.CLUSTERS),
    )
    seed: int | None = setup_key(None, "Of the clusters. The default is 0.", check=random_seed)


def checked_nu0(key: str, given: Any) -> float:
    """The frequency at which an SED is 1."""
    nu0 = number(key, given)
    if not 0.1 <= nu0 <= 10_000:
        raise InputError(f"{key} must be in GHz, from 0.1 to 10,000, not {given}")
    return nu0


@setup_table()
@dataclass(frozen=True, eq=False)
class Component:
    """A foreground that is fitted: one column of the mixing matrix.

    `parameters` gives each of the SED's parameters a number that fixes it, or a `Parameter` that frees it.

    Examples:
        >>> dust = fastcast.Component("modified_blackbody", {"beta": fastcast.Parameter(start=1.5), "temp": 19.6})
    """

    sed: str | SED = setup_key(REQUIRED, '"modified_blackbody", "power_law", or one from `register_sed`.', type=Any)
    parameters: Mapping[str, float | Parameter] = field(default_factory=dict)
    nu0: float = setup_key(
        150.0, "The frequency at which its amplitude is given.", unit="GHz", check=checked_nu0, always_saved=True
    )
    moments: Sequence[str] = setup_key(
        (),
        "Parameters, fixed or with a prior. Each adds a component whose SED is the derivative in it.",
        type=list[str] | str,
    )


def _pair(given: Any, name: str, key: str) -> list[Any] | None:
    if given is None:
        return None
    if not hasattr(given, "__len__") or len(given) != 2:
        raise InputError(f"{key} must be two numbers")
    return in_unit(list(given), parameter_unit(name), key)


def _checked_parameter(given: Parameter, sed: SED, name: str, where: str) -> Parameter:
    key = f"{where}.{name}"
    prior = bounds = None
    if pair := _pair(given.prior, name, f"{key}.prior"):
        prior = sed.checked(name, pair[0], where), number(f"{key}.prior's sigma", pair[1], above=1e-100)
    start = given.start
    if start is None:
        start = prior[0] if prior else sed.defaults[name]
    if start is None:
        raise InputError(f"{key} is free, so it needs a start or a prior")
    start = sed.checked(name, start, where)
    if pair := _pair(given.bounds, name, f"{key}.bounds"):
        bounds = float(pair[0]), float(pair[1])
        if not (bounds[0] <= start <= bounds[1] and bounds[0] < bounds[1]):
            raise InputError(f"{key}.bounds {list(bounds)} must be [low, high] around the start, {start:g}")
    keys = checked_keys(given, key)
    keys.update(checked_patches(keys, key), start=start, prior=prior, bounds=bounds)
    return Parameter(**keys)


def _checked_component(given: Component, where: str) -> Component:
    """A copy with its SED found, and all its parameters in order."""
    sed = find_sed(given.sed, f"{where}.sed")
    parameters: dict[str, float | Parameter] = {}
    for name, value in sed.complete(given.parameters, where).items():
        is_free = isinstance(value, Parameter)
        parameters[name] = _checked_parameter(value, sed, name, where) if is_free else sed.checked(name, value, where)
    moments = (given.moments,) if isinstance(given.moments, str) else tuple(given.moments)
    for name in moments:
        value = parameters[choice(f"{where}.moments", name, parameters)]
        if isinstance(value, Parameter) and value.prior is None:
            raise InputError(
                f"{where}.moments: {name} must be fixed or have a prior, as its moment can stand in for it"
            )
    keys = checked_keys(given, where)
    keys.update(sed=sed, parameters=ReadOnlyDict(parameters), moments=moments)
    return Component(**keys)


def start_of(component: Component) -> dict[str, Any]:
    """Each parameter's fixed value or start."""
    return {name: x.start if isinstance(x, Parameter) else x for name, x in component.parameters.items()}


def _are_duplicates(first: Component, second: Component) -> bool:
    """Only a running index makes the shape of an SED depend on `nu0`."""
    same = first.sed == second.sed and start_of(first) == start_of(second)
    return same and (first.nu0 == second.nu0 or not start_of(first).get("running"))


@dataclass(frozen=True, eq=False)
class Model:
    """What is fitted to the sky.

    Args:
        components: A `Component` for each foreground, by name. The CMB is always fitted, and is not listed.

    Examples:
        >>> import dataclasses
        >>> dust = fastcast.Component("modified_blackbody", {"beta": fastcast.Parameter(start=1.5), "temp": 19.6})
        >>> model = fastcast.Model({"dust": dust, "synchrotron": fastcast.Component("power_law", {"beta": -3.1})})
        >>> list(fastcast.forecast(dataclasses.replace(fastcast.load(), model=model)).spectral)
        ['dust.beta']
    """

    components: Mapping[str, Component]

    def __post_init__(self) -> None:
        found: dict[str, Component] = {}
        for name, given in self.components.items():
            if not isinstance(name, str) or name.lower() in ("cmb", "") or "." in name:
                raise InputError(f"model.{name}: the CMB is always fitted, and a name may not hold a dot")
            component = _checked_component(given, f"model.{name}")
            for other, earlier in found.items():
                if _are_duplicates(earlier, component):
                    raise InputError(
                        f"model.{other} and model.{name} are duplicates, so the mixing matrix is singular. "
                        "Remove one, or give them different values."
                    )
            found[name] = component
        settle(self, components=ReadOnlyDict(found))
        for free in free_parameters(self):
            if isinstance(free.parameter.regions, Mapping):
                choice(f"model.{free.label}.regions.brightness", free.parameter.regions["brightness"], found)
        names = column_names(self)
        if repeated := {name for name in names if names.count(name) > 1}:
            raise InputError(
                f"model: {listing(repeated)} names two components. A moment is called COMPONENT_PARAMETER."
            )
        if len(names) - 1 > limits.COMPONENTS or len(derivatives_of(free_parameters(self))) > limits.DERIVATIVES:
            raise InputError(
                f"A model may have {limits.COMPONENTS} components and {limits.DERIVATIVES} free "
                "parameters, not counting patches. Both count again for each moment."
            )


def column_names(model: Model) -> list[str]:
    """Of the mixing matrix: the CMB, the components, and then their moments."""
    moments = [f"{name}_{moment}" for name, each in model.components.items() for moment in each.moments]
    return ["cmb", *model.components, *moments]


@dataclass(frozen=True, eq=False)
class Free:
    """One free parameter, such as dust.beta, with the column of A that it moves."""

    label: str
    name: str
    column: int
    parameter: Parameter
    positive: bool
    moment_columns: tuple[int, ...] = ()  # it moves those of its component's moments too

    @cached_property
    def division(self) -> Division:
        """How it is divided over the sky."""
        return division_of(self.parameter, self.label.partition(".")[0])

    @property
    def is_global(self) -> bool:
        """Whether it has one value for the whole sky."""
        return self.division == 0

    @property
    def bounds(self) -> tuple[float, float]:
        """Infinite where none were given."""
        return self.parameter.bounds or (-math.inf, math.inf)

    @property
    def is_confined(self) -> bool:
        """Whether it lies between two finite bounds."""
        return math.isfinite(self.bounds[1] - self.bounds[0])


@lru_cache(maxsize=8)
def free_parameters(model: Model) -> tuple[Free, ...]:
    """The free parameters, in the order of the results."""
    all_free = []
    first_moment = 1 + len(model.components)
    for column, (label, component) in enumerate(model.components.items(), 1):
        moments = tuple(range(first_moment, first_moment + len(component.moments)))
        first_moment += len(moments)
        for name, value in component.parameters.items():
            if isinstance(value, Parameter):
                all_free.append(
                    Free(f"{label}.{name}", name, column, value, name in law_of(component).positive, moments)
                )
    return tuple(all_free)


def derivatives_of(all_free: Sequence[Free]) -> list[tuple[int, int]]:
    """Each first *derivative* of A that is not 0, as a free parameter and a column of A that it moves.

    The free parameters' own columns come first, so without moments there is one derivative for each.
    """
    own = [(t, free.column) for t, free in enumerate(all_free)]
    return own + [(t, column) for t, free in enumerate(all_free) for column in free.moment_columns]


def label_maps_of(all_free: Iterable[Free]) -> list[SkyMap]:
    """The maps that define patches."""
    given = (each for free in all_free for each in (free.parameter.patches, free.parameter.regions))
    return [each for each in given if isinstance(each, SkyMap)]
