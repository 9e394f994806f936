"""Views of maps: the whole sphere in Mollweide's projection, or a small field from above."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..descriptions.result import Result
from ..sphere.frames import FRAME_NAMES
from ..sphere.maps import is_missing
from .sheets import Sheet, ink, spans_decades, symbol

_PIXELS = 800  # across a picture
_WIDEST_FIELD = 75  # degrees from its centre, beyond which the whole sky is drawn


def _frame_words(frame: str | None) -> str:
    return f"{FRAME_NAMES.get(frame, frame)} frame" if frame else "frame not stated"


def _degrees(angle: float) -> str:
    return f"{round(angle)}°".replace("-", "\N{MINUS SIGN}")


class _WholeSky:
    """Mollweide's projection. Longitude is 0 at the centre, and rises to the left."""

    extent = (-2.0, 2.0, -1.0, 1.0)

    def directions(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The unit vector at each point of the picture, as [3, ...], or NaN beyond the sphere."""
        angle = np.arcsin(y)  # Mollweide's auxiliary angle
        longitude = -np.pi / 2 * x / np.cos(angle)
        latitude = np.arcsin(np.clip((2 * angle + np.sin(2 * angle)) / np.pi, -1, 1))
        return np.where(abs(longitude) > np.pi, np.nan, _unit_vectors(longitude, latitude))

    def draw_graticule(self, axes: Any, frame: str | None) -> None:
        angle = np.linspace(-np.pi / 2, np.pi / 2, 200)
        latitude = np.degrees(np.arcsin(np.clip((2 * angle + np.sin(2 * angle)) / np.pi, -1, 1)))
        for longitude in range(-180, 181, 60):
            alpha = 1 if abs(longitude) == 180 else 0.5
            axes.plot(longitude / 90 * np.cos(angle), np.sin(angle), color=ink(), lw=0.4, alpha=alpha)
        for degrees in range(-60, 61, 30):
            own = np.interp(degrees, latitude, angle)
            axes.plot(np.array([-2, 2]) * np.cos(own), [np.sin(own)] * 2, color=ink(), lw=0.4, alpha=0.5)
            margin = -2 * np.cos(own) - 0.06 - 0.002 * abs(degrees)
            axes.text(margin, np.sin(own), _degrees(degrees), ha="right", va="center", size="small")
        axes.set(xlim=(-2.02, 2.02), ylim=(-1.02, 1.02), xticks=[], yticks=[], frame_on=False)
        axes.set_xlabel(f"{_frame_words(frame)}; meridians every 60°", fontsize="small")


def _unit_vectors(longitude: Any, latitude: Any) -> np.ndarray:
    """From radians, as [3, ...]."""
    longitude, latitude = np.broadcast_arrays(longitude, latitude)
    return np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])


class _Field:
    """Lambert's equal-area projection about the `centre` of some `pixels`. North is up, and east is to the left."""

    def __init__(self, centre: np.ndarray, pixels: np.ndarray, pixel_width: float) -> None:
        self._longitude, self._latitude = np.arctan2(centre[1], centre[0]), np.arcsin(centre[2])
        west = _unit_vectors(self._longitude - np.pi / 2, 0.0)
        north = _unit_vectors(self._longitude, self._latitude + np.pi / 2)
        self._basis = np.array([west, north, centre])
        x, y = self._projected(pixels)
        margin = pixel_width + 0.03 * max(np.ptp(x), np.ptp(y))
        self.extent = (x.min() - margin, x.max() + margin, y.min() - margin, y.max() + margin)

    def _projected(self, vectors: np.ndarray) -> np.ndarray:
        """x and y of unit vectors [3, ...], or NaN for those far behind the field."""
        *across, along = np.tensordot(self._basis, vectors, 1)
        return across * np.sqrt(2 / (1 + np.where(along > -0.9, along, np.nan)))

    def directions(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The unit vector at each point of the picture, as [3, ...], or NaN beyond the sphere."""
        square = np.where(x**2 + y**2 < 4, x**2 + y**2, np.nan)
        shrink = np.sqrt(1 - square / 4)
        return np.tensordot(self._basis.T, [shrink * x, shrink * y, 1 - square / 2], 1)

    def draw_graticule(self, axes: Any, frame: str | None) -> None:
        left, right, bottom, top = self.extent
        step = next((each for each in (1, 2, 5, 10, 15) if np.degrees(top - bottom) < 5 * each), 30)
        meridians = _unit_vectors(np.radians(np.arange(0, 360, step)), np.radians(np.linspace(-90, 90, 361))[:, None])
        parallels = _unit_vectors(np.radians(np.arange(361.0))[:, None], np.radians(np.arange(step - 90, 90, step)))
        for lines in (meridians, parallels):
            axes.plot(*self._projected(lines), color=ink(), lw=0.4, alpha=0.35)
        axes.set(xlim=(left, right), ylim=(bottom, top), xticks=[], yticks=[])
        centre = f"{_degrees(round(np.degrees(self._longitude)) % 360)}, {_degrees(np.degrees(self._latitude))}"
        axes.set_xlabel(f"{_frame_words(frame)}, about ({centre});\nlines every {step}°", fontsize="small")


def _view_of(values: np.ndarray) -> _WholeSky | _Field:
    """The field, if a map's observed pixels lie near enough to their centre. Otherwise the whole sky."""
    import healpy

    nside, observed = math.isqrt(values.size // 12), np.flatnonzero(~is_missing(values))
    if not 0 < observed.size < values.size / 2:
        return _WholeSky()
    pixels = np.array(healpy.pix2vec(nside, observed))
    total = pixels.sum(axis=1)
    length = np.linalg.norm(total)
    if not (total @ pixels).min() > length * np.cos(np.radians(_WIDEST_FIELD)):
        return _WholeSky()
    return _Field(total / length, pixels, healpy.max_pixrad(nside))


def draw_map(values: np.ndarray, title: str, frame: str | None, style: dict[str, Any], axes: Any) -> Any:
    """A RING map, grey where it is missing. A small field fills the picture. Returns the image."""
    import healpy

    view = _view_of(values)
    left, right, bottom, top = view.extent
    across, up = (np.arange(count) / count + 0.5 / count for count in (_PIXELS, _PIXELS // 2))  # the dots' centres
    directions = view.directions(*np.meshgrid(left + (right - left) * across, bottom + (top - bottom) * up))
    outside = np.isnan(directions[0])
    picture = values[healpy.vec2pix(math.isqrt(values.size // 12), *np.where(outside, 1.0, directions))]
    show = partial(axes.imshow, origin="lower", extent=view.extent, interpolation="nearest")
    show(np.ma.masked_where(outside, np.full(outside.shape, 0.8)), cmap="gray", vmin=0, vmax=1)
    image = show(np.ma.masked_where(outside | is_missing(picture), picture), **style)
    view.draw_graticule(axes, frame)
    axes.set_title(title, fontsize="medium")
    return image


def _with_scale(values: np.ndarray, title: str, frame: str | None, style: dict[str, Any], axes: Any) -> None:
    image = draw_map(values, title, frame, style, axes)
    axes.figure.colorbar(image, ax=axes, shrink=0.75, extend="both").ax.tick_params(labelsize="small")


def _style(kind: str, maps: list[np.ndarray]) -> dict[str, Any]:
    """One scale for all these maps. Outliers do not set it."""
    seen = np.concatenate([each[~is_missing(each)] for each in maps])
    if kind == "residual":
        limit = float(np.percentile(abs(seen), 99)) or 1.0
        return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    ends = np.percentile(seen, [2, 98])
    scale = {"vmin": ends[0], "vmax": ends[1]} if ends[0] < ends[1] else {}
    return scale | {"norm": "log" if spans_decades(ends) else None}


def _maps_of(result: Result) -> list[tuple[str, str, np.ndarray]]:
    """Each map's kind, which settles its scale; its title; and its values."""
    stokes = zip("QU", result.residual_map(), strict=True)
    found = [("residual", f"systematic residual, ${name}$ [µK$_\\mathrm{{CMB}}$]", x) for name, x in stokes]
    for name in (name for name, estimate in result.spectral.items() if estimate.patch is not None):
        titles = symbol(name), f"error on {symbol(name)}"
        found += zip(titles, titles, result.parameter_maps(name), strict=True)
    return found


def sheet(results: Sequence[Result]) -> Sheet:
    """Q and U of the residual, then each parameter in patches beside its error."""
    maps = [(i, *each) for i, result in enumerate(results) for each in _maps_of(result)]
    kinds = list(dict.fromkeys(each[1] for each in maps))
    panels = []
    for kind in kinds:
        alike = [each for each in maps if each[1] == kind]
        style = _style(kind, [each[3] for each in alike])
        for i, _, title, values in alike:
            frame = results[i].map_frame() or ("G" if results[i].synthetic else None)
            panels.append(partial(_with_scale, values, f"({i + 1}) " * (len(results) > 1) + title, frame, style))
    height = 2.8 if any(isinstance(_view_of(each[3]), _Field) for each in maps) else 1.95
    return Sheet("Synthetic sky" * any(each.synthetic for each in results), panels, height, 2)
