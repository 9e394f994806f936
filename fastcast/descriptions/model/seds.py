"""Spectral energy distributions in Rayleigh-Jeans units: the built-in two, and the user's own."""

import inspect
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastcast_kernels.seds import MODIFIED_BLACKBODY, POWER_LAW

from ...support import limits
from ...support.errors import InputError, UnknownKeyError, choice, number, suggestion
from ...support.units import in_unit, parameter_unit
from ..keys import ReadOnlyDict, settle

# Keys that stand beside an SED's parameters in a set-up.
_RESERVED = {"sed", "template", "spectrum", "terms", "unit", "weight", "bandwidth", "bandpass"}


@dataclass(frozen=True, eq=False)
class SED:
    """A law and its parameters' defaults (None if required). Only `register_sed` makes new ones."""

    name: str
    defaults: Mapping[str, float | None]
    positive: frozenset[str] = frozenset()
    law: int | None = None  # the kernels' number for a built-in law
    typical: Mapping[str, float] = field(default_factory=dict)  # a second start for the fit
    function: Callable[..., Any] | None = None
    takes_nu0: bool = False
    steps: Mapping[str, float] = field(default_factory=dict)
    token: str = ""  # tells a user's law from an earlier one of the same name, in any process

    def __post_init__(self) -> None:
        settle(self, **{key: ReadOnlyDict(getattr(self, key)) for key in ("defaults", "typical", "steps")})

    @property
    def digest(self) -> tuple[str, str]:
        """Equal only for the same law."""
        return self.name, self.token

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SED) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __call__(self, nu: np.ndarray, nu0: float, values: Mapping[str, Any]) -> np.ndarray:
        """A user's law, not normalised, with frequency along the first axis and sets of values second."""
        assert self.function is not None
        extra = {"nu0": nu0} if self.takes_nu0 else {}
        shape = (nu.size, max((np.size(value) for value in values.values()), default=1))
        try:
            with np.errstate(all="ignore"):
                law = self.function(nu[:, None], **extra, **values)
            unit = getattr(law, "unit", None)
            if unit is not None and not unit.is_equivalent(("", "K")):
                raise TypeError(f"it returns {unit}, which is not a Rayleigh-Jeans brightness")
            return np.broadcast_to(np.asarray(law, float), shape)
        except Exception as error:
            raise InputError(f"SED '{self.name}' failed on NumPy arrays: {error!r}") from error

    def complete(self, given: Mapping[str, Any], where: str) -> dict[str, Any]:
        """All parameters in order, with defaults filled in."""
        for name in given:
            if name not in self.defaults:
                known = [*self.defaults, "nu0", *sorted(_RESERVED)]
                raise UnknownKeyError(
                    f"{where}.{name} is not a key here; {self.name} takes {', '.join(self.defaults)}. "
                    + suggestion(name, known)
                )
        values = {name: given.get(name, default) for name, default in self.defaults.items()}
        for name, value in values.items():
            if value is None:
                raise InputError(f"{where}.{name} is missing; {self.name} needs it")
        return values

    def checked(self, name: str, value: Any, where: str) -> float:
        """One value of a parameter, as a bare number in its unit."""
        value = in_unit(value, parameter_unit(name), f"{where}.{name}")
        return number(f"{where}.{name}", value, above=0 if name in self.positive else -np.inf)

    def signature(self, nu0: float, values: Mapping[str, float]) -> str:
        """The name, and for a user's law a sample of it, so that a redefined law is not taken for the old."""
        if self.function is None:
            return self.name
        return f"{self.name} {self(np.geomspace(10, 1000, 7), nu0, values).ravel().tolist()}"


_DUST, _SYNCHROTRON = {"beta": 1.55, "temp": 20.0}, {"beta": -3.0, "running": 0.0}
_BUILT_IN = {
    sed.name: sed
    for sed in (
        SED("modified_blackbody", {"beta": None, "temp": None}, frozenset({"temp"}), MODIFIED_BLACKBODY, _DUST),
        SED("power_law", {"beta": None, "running": 0.0, "pivot": 70.0}, frozenset({"pivot"}), POWER_LAW, _SYNCHROTRON),
    )
}
_registry = dict(_BUILT_IN)


def register_sed(
    function: Callable[..., Any], *, name: str | None = None, steps: Mapping[str, float] | None = None
) -> SED:
    """Make `function(nu, parameter, ...)` an SED that set-ups can name. Also a decorator.

    The function should depend on its arguments alone. If it reads a global that you then change, register it again
    and reload the set-up. Cached work notices such a change only if it shows at the set-up's own parameter values.

    Args:
        function: Returns Rayleigh-Jeans brightness at `nu` GHz in any normalisation, and broadcasts over NumPy
            arrays. An argument called `nu0` receives the reference frequency.
        name: What set-ups call it. The default is the function's own name.
        steps: For each parameter, the step of the fourth-order differences that give its derivatives. The
            default is 0.001 × max(|value|, 1).

    Returns:
        The SED, which a `Foreground` or a `Component` takes in place of its name.

    Examples:
        >>> @fastcast.register_sed
        ... def plain_power_law(nu, beta):
        ...     return nu**beta
        >>> result = fastcast.forecast(fastcast.load(None, {"model.synchrotron.sed": "plain_power_law"}))
        >>> print(f"{result.spectral['synchrotron.beta'].value:.2f}")
        -3.10
    """
    name = name or function.__name__
    arguments = dict(list(inspect.signature(function).parameters.items())[1:])
    takes_nu0 = arguments.pop("nu0", None) is not None
    if name in _BUILT_IN:
        raise InputError(f"'{name}' is a built-in SED. Choose another name.")
    if len(arguments) > limits.SED_PARAMETERS or _RESERVED & set(arguments):
        raise InputError(
            f"SED '{name}' may have up to {limits.SED_PARAMETERS} parameters, none called {sorted(_RESERVED)}"
        )
    defaults = {key: None if p.default is p.empty else number(key, p.default) for key, p in arguments.items()}
    sizes = {choice("steps", k, defaults): number(f"steps.{k}", v, above=0) for k, v in (steps or {}).items()}
    _registry[name] = SED(name, defaults, function=function, takes_nu0=takes_nu0, steps=sizes, token=uuid.uuid4().hex)
    return _registry[name]


def find_sed(sed: "str | SED", key: str) -> SED:
    """The SED of that name. `key` is for the error."""
    return sed if isinstance(sed, SED) else _registry[choice(key, sed, _registry)]


def users_sed(name: str) -> SED | None:
    """The law that `register_sed` last gave this name, if any."""
    return None if name in _BUILT_IN else _registry.get(name)


def law_of(component: Any) -> SED:
    """The SED of a `Foreground` or a model's `Component`."""
    return find_sed(component.sed, "sed")
