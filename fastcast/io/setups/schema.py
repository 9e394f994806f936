"""The keys and types of a set-up file. Ranges are checked by the descriptions that the tables become."""

from dataclasses import fields
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, create_model

from ...descriptions.options import Options
from ...support.errors import InputError, UnknownKeyError, suggestion
from ...support.units import in_unit

FORMAT_VERSION = 1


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
    return int(value) if isinstance(value := _builtin(value), float) and value.is_integer() else value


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


class Document(Table):
    format_version: Whole = FORMAT_VERSION
    instrument: Keys | None = None
    sky: Keys | None = None
    model: Keys | None = None
    cosmology: Keys | None = None
    options: Keys | None = None
    systematics: Keys | None = None
    delensing: Keys | None = None
    scan: Keys | None = None
    family: Keys | None = None
    optimize: Keys | None = None


class InstrumentTable(Table):
    preset: str | None = None
    table: Any = None
    frequency: PerChannel | None = None
    depth_p: PerChannel | None = None
    fwhm: PerChannel | None = None
    bandwidth: PerChannel | None = None
    ell_knee: PerChannel | None = None
    alpha_knee: PerChannel | None = None
    bandpass: list[Any] | None = None
    hits: Any = None
    depth_scale: Number | None = None
    depth_f_sky: Number | None = None
    noise: Any = None


class SkyTable(Table):
    nside: Whole | None = None
    mask: Any = None
    f_sky: Number | None = None
    fit_mask: Any = None
    apodise: Number = 0.0
    seed: Whole = 0
    components: dict[str, Keys] | None = None
    maps: Any = None
    pysm: Annotated[list[str] | str, BeforeValidator(_builtin)] | None = None
    unit: str | None = None
    lmin: Whole | None = None
    lmax: Whole | None = None
    fit_modes: str = "EB"
    correlation: list[Keys] | Number | None = None


class ForegroundTable(WithParameters):
    sed: Any
    nu0: Number | None = None
    template: Any = None
    spectrum: Any = None
    unit: str | None = None
    terms: Annotated[list[Keys], Field(min_length=1)] | None = None
    bandwidth: Number = 0.0
    bandpass: Any = None


class PowerLawTable(Table):
    bb: Number
    ee: Number
    slope: Number
    slope_ee: Number | None = None
    ell0: Number = 80.0


class SyntheticTable(Table):
    mean: Annotated[Number, Field(allow_inf_nan=False)]
    rms: Annotated[Number, Field(ge=0, allow_inf_nan=False)]


class CorrelationTable(Table):
    between: Annotated[list[str], Field(min_length=2, max_length=2)]
    value: Number | None = None
    spectrum: Any = None


class ComponentTable(WithParameters):
    sed: Any
    nu0: Number = 150.0
    moments: Annotated[list[str] | str, BeforeValidator(_builtin)] = []


class ParameterTable(Table):
    start: Number | None = None
    prior: Pair | None = None
    bounds: Pair | None = None
    nside: Annotated[list[Whole] | Whole, BeforeValidator(_builtin)] = 0
    patches: Any = None
    regions: Any = None
    clusters: Whole | None = None
    seed: Whole | None = None


class CosmologyTable(Table):
    r: Number | None = None
    a_lens: Number | None = None
    lmin: Whole | None = None
    lmax: Whole | None = None
    fit: Annotated[list[str] | str, BeforeValidator(_builtin)] | None = None
    bounds: dict[str, Pair] | None = None
    spectra: Any = None
    lensing: Any = None
    tensor: Any = None
    ee: Any = None
    potential: Any = None
    model: Any = None


_OPTIONS: Keys = {key.name: (Annotated[Any, BeforeValidator(_builtin)], None) for key in fields(Options)}
OptionsTable = create_model("OptionsTable", __base__=Table, **_OPTIONS)


class SystematicsTable(Table):
    gain: PerChannel | None = None
    band_shift: PerChannel | None = None
    angle: PerChannel | None = None


class DelensingTable(Table):
    lmin: Whole | None = None
    lmax: Whole | None = None
    depth_p: Any = None
    fwhm: Any = None
    noise: Any = None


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


class TableFile(File):
    hdu: int | str | None = None
    sheet: str | None = None


class ChannelFile(TableFile):
    experiment: str | None = None
    columns: dict[str, str] | None = None
    rows: dict[str, Any] | None = None


class BandpassFile(TableFile):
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


FILE_TABLES = (MapFile, ChannelFile, BandpassFile, SpectrumFile, NoiseFile)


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
    wanted = "input should be a table" if problem["type"] in ("model_type", "dict_type") else problem["msg"].lower()
    raise InputError(f"{key}: {wanted}, not {problem['input']!r:.60}")
