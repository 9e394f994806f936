"""What keeps a description as it was built. Work is cached by description, so a later edit would be ignored."""

from typing import Any, NoReturn, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")
Description = TypeVar("Description")


def settle(description: Any, **values: Any) -> None:
    """Set fields of a frozen dataclass. Only the module that is building it may call this."""
    for name, value in values.items():
        object.__setattr__(description, name, value)


def with_source(description: Description, source: Any) -> Description:
    """Finish building spectra, by noting the set-up keys that named their files. `replace` does not copy those."""
    settle(description, source=source)
    return description


class ReadOnlyDict(dict[Key, Value]):
    """A dict that refuses edits. Unlike `types.MappingProxyType` it can be pickled, and so sent to a worker."""

    def _refuse(self, *arguments: Any, **keys: Any) -> NoReturn:
        raise TypeError("A set-up is read-only. Make a changed copy with fastcast.override or dataclasses.replace.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return ReadOnlyDict, (dict(self),)
