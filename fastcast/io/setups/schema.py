"""Check the keys and types of a set-up's tables. Ranges are checked by the descriptions that the tables become.

A table that has a description is declared there, and `schema_of` derives its schema. The rest are declared here.
"""

import operator
from functools import cache, reduce
from types import GenericAlias, NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, create_model

from ...descriptions.keys import DECLARED, REQUIRED
from ...descriptions.setup import TABLES
from ...support.errors import InputError, UnknownKeyError, suggestion
from ...support.units import in_unit

FORMAT_VERSION = 1
STUDIES = ("scan", "family", "optimize")


def _builtin(value: Any) -> Any:
    if type(value) in (float, int, list):
        return value
    if getattr(value, "unit", None) is not None:  # pydantic would take one number's value, whatever its unit
        value = in_unit(value, "", "A Quantity in a set-up's table")
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, str) and value in ("inf", "-inf"):  # as strict JSON holds them
        return float(value)
    return value.tolist() if type(value) is np.ndarray or isinstance(value, np.generic) else value


def _whole(value: Any) -> Any:
    value = _builtin(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


Number = Annotated[float, BeforeValidator(_builtin)]
Whole = Annotated[int, BeforeValidator(_whole)]
Numbers = Annotated[list[Number], BeforeValidator(_builtin)]
Pair = Annotated[Numbers, Field(min_length=2, max_length=2)]
PerChannel = Annotated[Numbers | Number, BeforeValidator(_builtin)]
Keys = dict[str, Any]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, defer_build=True)

    def given(self) -> dict[str, Any]:
        return {key: value for key, value in self if value is not None}


class WithParameters(Table):
    """Further keys are the parameters of the SED."""

    model_config = ConfigDict(extra="allow")


def _lenient(kind: Any) -> Any:
    """The pydantic type for a key's declared type. It also takes tuples and NumPy's values, and 4.0 for 4."""
    parts: list[Any] = [_lenient(each) for each in get_args(kind) if each is not NoneType]
    origin = get_origin(kind)
    if origin is UnionType:
        return parts[0] if len(parts) == 1 else Annotated[reduce(operator.or_, parts), BeforeValidator(_builtin)]
    if origin is list:
        return Annotated[GenericAlias(list, parts[0]), BeforeValidator(_builtin)]
    if origin is dict:
        return GenericAlias(dict, tuple(parts))
    return {float: Number, int: Whole, tuple[float, float]: Pair}.get(kind, kind)


@cache
def schema_of(description: Any) -> type[Table]:
    """The schema of the keys that a description declares."""
    fields: dict[str, Any] = {}
    for name, key in DECLARED[description].items():
        kind = (
            Annotated[Any, BeforeValidator(_builtin)] if key.choices else _lenient(key.type)
        )  # whose error lists them
        is_required = key.default is REQUIRED and NoneType not in get_args(key.type)
        fields[name] = (kind, ...) if is_required else (kind | None, None)
    base = WithParameters if "parameters" in description.__dataclass_fields__ else Table
    return create_model(description.__name__, __base__=base, **fields)


_TABLES: dict[str, Any] = dict.fromkeys((*TABLES, *STUDIES), (Keys | None, None))
Document = create_model("Document", __base__=Table, format_version=(Whole, FORMAT_VERSION), **_TABLES)


class SyntheticTable(Table):
    mean: Annotated[Number, Field(allow_inf_nan=False)]
    rms: Annotated[Number, Field(ge=0, allow_inf_nan=False)]


class CorrelationTable(Table):
    between: Annotated[list[str], Field(min_length=2, max_length=2)]
    value: Number | None = None
    spectrum: Any = None


class File(Table):
    file: Any


class MapFile(File):
    hdu: int | str | None = None
    columns: list[int | str] | None = None
    unit: str | None = None
    ordering: str | None = None
    polcconv: str | None = None
    frame: str | None = None
    threshold: Number | None = None
    blank: Number | Literal["none"] | None = None
    holds: str | None = None


class TableFile(File):
    hdu: int | str | None = None
    sheet: str | None = None


class ChannelFile(TableFile):
    experiment: str | None = None
    columns: dict[str, str] | None = None
    rows: dict[str, Any] | None = None


class BandpassFile(TableFile):
    range: Pair | None = None
    column: int | str | None = None
    unit: str | None = None


class SpectrumFile(TableFile):
    kind: str | None = None
    unit: str | None = None
    column: int | str | None = None
    r: Annotated[Number, Field(gt=0, allow_inf_nan=False)] | None = None


class NoiseFile(TableFile):
    kind: str | None = None
    unit: str | None = None
    column: int | str | None = None
    columns: list[int | str] | None = None


class ResponseFile(TableFile):
    kind: str | None = None
    column: int | str | None = None
    columns: list[int | str] | None = None
    normalise: bool | None = None


FILE_TABLES = (MapFile, ChannelFile, BandpassFile, SpectrumFile, NoiseFile, ResponseFile)


class FamilyTable(WithParameters):
    draws: Annotated[Whole, Field(ge=1)]
    seed: Annotated[Whole, Field(ge=0)] = 0


class DistributionTable(Table):
    normal: Pair | None = None
    lognormal: Pair | None = None
    uniform: Pair | None = None
    integers: Pair | None = None
    per_channel: bool | None = None


class OptimizeTable(Table):
    objective: Literal["sigma", "total"] = "sigma"
    cost: PerChannel = 1.0
    budget: Annotated[Number, Field(gt=0, allow_inf_nan=False)] | None = None
    min_share: Annotated[Number, Field(ge=1e-8, lt=1)] = 1e-4
    starts: Annotated[Whole, Field(ge=1, le=1000)] | None = None
    frequency_limits: Annotated[list[Pair], BeforeValidator(_builtin)] | None = None


Kind = TypeVar("Kind", bound=Table)


def validate(kind: type[Kind], data: Any, where: str) -> Kind:
    """Check one table. An unknown key is reported first, since it often explains a missing one."""
    try:
        return kind.model_validate(data)
    except ValidationError as error:
        problems = error.errors()
    problem = max(problems, key=lambda each: (each["type"] == "extra_forbidden", len(each["loc"])))
    path = [*problem["loc"][:1], *(part for part in problem["loc"][1:] if isinstance(part, int))]
    key = ".".join(str(part) for part in (where, *path) if part != "")
    if problem["type"] == "extra_forbidden":
        raise UnknownKeyError(f"{key} is not a known key. {suggestion(path[0], kind.model_fields)}")
    if problem["type"] == "missing":
        import difflib

        near = difflib.get_close_matches(str(path[0]), [name for name in data if name not in kind.model_fields], 1)
        raise InputError(f"{key} is missing" + (f". Did you mean it by '{near[0]}'?" if near else ""))
    if problem["type"] == "value_error":  # from `_builtin`, whose message is whole
        raise InputError(f"{key}: {problem['ctx']['error']}")
    if problem["type"] in ("model_type", "dict_type"):
        wanted = "input should be a table"
    else:  # a key that takes several types has a problem for each
        alike = [x for x in problems if len(x["loc"]) == len(problem["loc"]) and x["loc"][:-1] == problem["loc"][:-1]]
        messages = [x["msg"] for x in alike] if len(problem["loc"]) > len(path) else [problem["msg"]]
        wanted = " or ".join(dict.fromkeys(messages)).lower().replace(" or input should be", " or")
    raise InputError(f"{key}: {wanted}, not {problem['input']!r:.60}")
