"""Mollweide views of maps."""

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


def _draw_graticule(axes: Any, frame: str | None) -> None:
    """Longitude is 0 at the centre, and rises to the left."""
    angle = np.linspace(-np.pi / 2, np.pi / 2, 200)  # Mollweide's auxiliary angle
    latitude = np.degrees(np.arcsin(np.clip((2 * angle + np.sin(2 * angle)) / np.pi, -1, 1)))
    faint = {"color": ink(), "lw": 0.4, "alpha": 0.5}
    for longitude in range(-180, 181, 60):
        axes.plot(
            longitude / 90 * np.cos(angle), np.sin(angle), **faint | {"alpha": 1 if abs(longitude) == 180 else 0.5}
        )
    for degrees in range(-60, 61, 30):
        own = np.interp(degrees, latitude, angle)
        axes.plot(np.array([-2, 2]) * np.cos(own), [np.sin(own)] * 2, **faint)
        margin = -2 * np.cos(own) - 0.06 - 0.002 * abs(degrees)
        axes.text(
            margin, np.sin(own), f"{degrees}°".replace("-", "\N{MINUS SIGN}"), ha="right", va="center", size="small"
        )
    axes.set(xlim=(-2.02, 2.02), ylim=(-1.02, 1.02), xticks=[], yticks=[], frame_on=False)
    name = f"{FRAME_NAMES.get(frame, frame)} frame" if frame else "frame not stated"
    axes.set_xlabel(f"{name}; meridians every 60°", fontsize="small")


def draw_map(values: np.ndarray, title: str, frame: str | None, style: dict[str, Any], axes: Any) -> Any:
    """A RING map, grey where it is missing. Returns the image."""
    import healpy

    y, x = np.meshgrid(np.linspace(-1, 1, _PIXELS // 2), np.linspace(-2, 2, _PIXELS), indexing="ij")
    angle = np.arcsin(y)
    longitude = -np.pi / 2 * x / np.cos(angle)
    colatitude = np.arccos(np.clip((2 * angle + np.sin(2 * angle)) / np.pi, -1, 1))
    outside = abs(longitude) > np.pi
    picture = values[healpy.ang2pix(math.isqrt(values.size // 12), colatitude, np.where(outside, 0, longitude))]
    show = partial(axes.imshow, origin="lower", extent=(-2, 2, -1, 1), interpolation="nearest")
    show(np.ma.masked_where(outside, np.full(x.shape, 0.8)), cmap="gray", vmin=0, vmax=1)
    image = show(np.ma.masked_where(outside | is_missing(picture), picture), **style)
    _draw_graticule(axes, frame)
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
    return Sheet("Synthetic sky" * any(each.synthetic for each in results), panels, 1.95, 2)
