"""Round and rectangular fields, as recipes for a mask or a hit map at any Nside and in any frame."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastcast_kernels import threads

from ..support.errors import InputError, UnknownKeyError, number, suggestion
from ..support.units import in_unit
from .edges import smooth_step
from .frames import stated_frame
from .maps import SkyMap

_KEYS = ("centre", "frame", "radius", "size", "taper")


@dataclass(frozen=True)
class Footprint:
    """A field on the sky, with angles in degrees. Its repr enters the hashes of saved scans, so must not change."""

    frame: str
    centre: tuple[float, float]  # longitude and latitude
    radius: float | None
    size: tuple[float, float] | None  # between two meridians, and between two parallels
    taper: float

    def _depth(self, vectors: np.ndarray) -> np.ndarray:
        """How far inside the edge each direction lies. It is negative outside."""
        import healpy

        if self.size is None:
            cosine = healpy.ang2vec(*self.centre, lonlat=True) @ vectors
            return (self.radius or 0.0) - np.degrees(np.arccos(np.clip(cosine, -1, 1)))
        longitude, latitude = healpy.vec2ang(vectors.T, lonlat=True)
        depth = np.full(longitude.size, np.inf)
        for sign in (1, -1):
            edge = self.centre[1] + sign * self.size[1] / 2
            if sign * edge < 90:  # a pole is no edge
                depth = np.minimum(depth, sign * (edge - latitude))
        if self.size[0] < 360:
            across = self.size[0] / 2 - abs((longitude - self.centre[0] + 180) % 360 - 180)
            sine = np.sin(np.radians(np.clip(across, -90, 90))) * np.cos(np.radians(latitude))
            depth = np.minimum(depth, np.degrees(np.arcsin(sine)))
        return depth

    def __call__(self, nside: int, frame: str | None = None) -> np.ndarray:
        """The field as one row of a map in `frame`. Each pixel takes the value at its centre."""
        import healpy

        rotation = np.eye(3) if frame in (None, self.frame) else healpy.Rotator(coord=[frame, self.frame]).mat

        def values(span: slice) -> np.ndarray:
            depth = self._depth(rotation @ healpy.pix2vec(nside, np.arange(span.start, span.stop)))
            return smooth_step(depth / self.taper) if self.taper else (depth > 0) * 1.0

        return np.concatenate(threads.run(values, threads.spans(12 * nside**2, 2**16)))[None]


def is_footprint(given: Any) -> bool:
    """Whether a set-up's value describes a field, and names no file or array."""
    if not isinstance(given, Mapping) or "file" in given or "values" in given:
        return False
    return any(key in given for key in _KEYS if key != "frame")


def _angle(value: Any, key: str, low: float, high: float) -> float:
    angle = number(key, in_unit(value, "deg", key))
    if not low <= angle <= high:
        raise InputError(f"{key} must be in degrees, from {low:g} to {high:g}, not {angle:g}")
    return angle


def _two_angles(given: Any, key: str, low: tuple[float, float], high: tuple[float, float]) -> tuple[float, float]:
    if isinstance(given, str | Mapping) or not hasattr(given, "__len__") or len(given) != 2:
        raise InputError(f"{key} must be two angles: [longitude, latitude]")
    return _angle(given[0], f"{key}.0", low[0], high[0]), _angle(given[1], f"{key}.1", low[1], high[1])


def footprint_map(table: Mapping[str, Any], kind: str, name: str) -> SkyMap:
    """The mask or hit map of a table such as { centre = [0, -50], radius = 20, frame = "equatorial" }."""
    for key in table.keys() - _KEYS:
        raise UnknownKeyError(f"{name}.{key} is not a key of a field. {suggestion(key, _KEYS)}")
    if kind not in ("mask", "hits"):
        raise InputError(f"{name}: only a mask or a hit map can be a field")
    if not {"centre", "frame"} <= set(table) or ("radius" in table) == ("size" in table):
        raise InputError(f"{name}: a field needs a centre, its frame, and either a radius or a size")
    field = Footprint(
        frame=stated_frame(table["frame"], name),
        centre=_two_angles(table["centre"], f"{name}.centre", (-360, -90), (360, 90)),
        radius=_angle(table["radius"], f"{name}.radius", 0, 180) if "radius" in table else None,
        size=_two_angles(table["size"], f"{name}.size", (0, 0), (360, 180)) if "size" in table else None,
        taper=_angle(table.get("taper", 0), f"{name}.taper", 0, 180),
    )
    if field.taper > (field.radius or min(field.size or [0]) / 2):
        raise InputError(f"{name}.taper is {field.taper:g}°, which is more than the distance from edge to centre")
    source = {key: value for key, value in vars(field).items() if value is not None} | {"frame": table["frame"]}
    return SkyMap(kind, "the field", frame=field.frame, source=source, generate=field)
