"""How a description declares its keys, and stays as it was built.

A key's reading, checking, saving and help all follow from its one declaration. Descriptions are frozen because work
is cached by description, so a later edit would be ignored.
"""

import inspect
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import MISSING, dataclass, field, fields, replace
from functools import cache, partial
from typing import Any, NoReturn, TypeVar

import numpy as np

from ..support import limits
from ..support.errors import InputError, choice, integer
from ..support.units import in_depth_unit, in_unit

Description = TypeVar("Description")
DescriptionClass = TypeVar("DescriptionClass", bound=type)
Value = TypeVar("Value")
REQUIRED = MISSING  # in place of a default
PER_CHANNEL = list[float] | float | None  # the type of a key that takes one number, or one for each channel
DEPTH_UNIT = "µK_CMB·arcmin"
DECLARED: dict[type, dict[str, "Key"]] = {}  # for each description, every key that its table may hold

multipole = partial(integer, least=2, most=limits.LMAX)  # the checks that many keys share
random_seed = partial(integer, least=0, most=limits.SEED)


@dataclass(frozen=True)
class Key:
    """One key of a set-up's table.

    Attributes:
        meaning: Its help, as whole sentences.
        default: Its value when it is left out.
        type: What a file may give, if that is not the field's annotation. `Any` leaves all to the description.
        unit: Of bare numbers. An astropy Quantity is converted to it.
        check: `check(dotted_key, value)` returns the value to keep, or raises an `InputError`.
        choices: In place of `check`, the words that it takes.
        file: The kind of file that it may name, from `_READERS` in io/setups/build.py.
        always_saved: Whether format 1 writes it even at its default. Never for a new key: scans hash what is written.
    """

    meaning: str
    default: Any = None
    type: Any = None
    unit: str = ""
    check: Callable[[str, Any], Any] | None = None
    choices: Sequence[str] = ()
    file: str = ""
    always_saved: bool = False

    def checked(self, dotted_key: str, value: Any) -> Any:
        """The value to keep for the one that was given."""
        if value is None and self.default is None:
            return None
        if self.choices:
            return choice(dotted_key, value, self.choices)
        if self.unit:
            is_depth = self.unit == DEPTH_UNIT
            value = in_depth_unit(value, dotted_key) if is_depth else in_unit(value, self.unit, dotted_key)
        return self.check(dotted_key, value) if self.check else value

    def is_default(self, value: Any) -> bool:
        """Whether a checked value is the default, in every channel if it has several."""
        return bool((value == self.default).all() if isinstance(value, np.ndarray) else value == self.default)


def one_or_per_channel(key: str, given: Any) -> np.ndarray:
    """A read-only array of one number, or of one for each channel. None is 0."""
    given = 0.0 if given is None else in_unit(given, "", key)
    try:
        values = np.array(given, float)
    except (ValueError, TypeError):
        values = None
    if values is None or values.ndim > 1:
        raise InputError(f"{key} must be one number, or one for each channel")
    values.flags.writeable = False
    return values


def setup_key(default: Any, meaning: str, **details: Any) -> Any:
    """A field of a description that is also a key of its table. The `details` are further attributes of `Key`."""
    return field(default=default, metadata={"key": Key(meaning, default, **details)})


@cache
def keys_of(kind: type) -> dict[str, Key]:
    """The keys that are fields of a description, each with its type."""
    declared = [(each, each.metadata["key"]) for each in fields(kind) if "key" in each.metadata]
    return {each.name: replace(key, type=key.type or each.type) for each, key in declared}


@cache
def per_channel_keys(kind: type) -> tuple[str, ...]:
    """The names of the keys that take one number, or one for each channel."""
    return tuple(name for name, key in keys_of(kind).items() if key.type == PER_CHANNEL)


def checked_keys(description: Any, where: str) -> dict[str, Any]:
    """The value to keep for each key of a description. `where` is the dotted name of its table."""
    keys = keys_of(description.__class__)
    return {name: key.checked(f"{where}.{name}", getattr(description, name)) for name, key in keys.items()}


def setup_table(**file_only: Key) -> Callable[[DescriptionClass], DescriptionClass]:
    """Decorate a dataclass whose `setup_key` fields make a table, and list them in its docstring as "Args".

    The keys that are `file_only` are no fields: the table's builder makes fields of them.
    """

    def declare(kind: DescriptionClass) -> DescriptionClass:
        keys = keys_of(kind)
        DECLARED[kind] = keys | file_only
        entries = [f"{name}: {key.meaning}" + (f" In {key.unit}." if key.unit else "") for name, key in keys.items()]
        lines = [textwrap.fill(entry, 110, initial_indent=4 * " ", subsequent_indent=8 * " ") for entry in entries]
        summary, heading, example = inspect.cleandoc(kind.__doc__ or "").partition("\n\nExamples:")
        kind.__doc__ = "\n".join([summary, "", "Args:", *lines]) + heading + example
        return kind

    return declare


def settle(description: Any, **values: Any) -> None:
    """Set fields of a frozen dataclass. Only the module that is building it may call this."""
    for name, value in values.items():
        object.__setattr__(description, name, value)


def with_source(description: Description, source: Any) -> Description:
    """Finish building spectra, by noting the set-up keys that named their files. `replace` does not copy those."""
    settle(description, source=source)
    return description


class ReadOnlyDict(dict[str, Value]):
    """A dict that refuses edits. Unlike `types.MappingProxyType` it can be pickled, and so sent to a worker."""

    def _refuse(self, *arguments: Any, **keys: Any) -> NoReturn:
        raise TypeError("A set-up is read-only. Make a changed copy with fastcast.override or dataclasses.replace.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return ReadOnlyDict, (dict(self),)
