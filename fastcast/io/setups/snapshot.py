"""Private copies of what a caller hands in, so that later changes to it cannot reach a set-up."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...descriptions.model.model import Parameter
from ...descriptions.model.seds import users_sed
from ...sphere.arrays import IN_PLACE_BYTES
from ...support import limits
from ...support.errors import InputError


def too_deep(what: str) -> InputError:
    """The error for a key of too many parts, or a value that is nested too deeply."""
    return InputError(f"{what:.60} is nested too deeply: the limit is {limits.NESTING} levels, or parts of a key")


def snapshot(value: Any, key: object = None, depth: int = 0) -> Any:
    """A deep copy of the `value` of a set-up's `key`. Large arrays and frozen descriptions are shared."""
    if depth > limits.NESTING:
        raise too_deep("A value of the set-up")
    if isinstance(value, str):
        return (users_sed(value) or value) if key == "sed" else value  # a name can be registered again
    if isinstance(value, Mapping):
        return {name: snapshot(each, name, depth + 1) for name, each in value.items()}
    if isinstance(value, list | tuple):
        copies = {id(each): each for each in value}  # channels that share one map keep sharing it
        copies = {identity: snapshot(each, None, depth + 1) for identity, each in copies.items()}
        items = [copies[id(each)] for each in value]
        return items if isinstance(value, list) else tuple(items)
    if isinstance(value, np.ndarray):
        return value if value.nbytes >= IN_PLACE_BYTES else value.copy()
    if isinstance(value, Parameter):
        return replace(value, **snapshot(vars(value)))
    if hasattr(value, "keys"):  # a DataFrame, a Series or an astropy Table
        return copy.deepcopy(value)
    return value
