"""Mollweide views of a result's maps."""

import math
from typing import Any

import numpy as np

from ..descriptions.result import Result
from ..sphere.maps import is_missing
from .axes import literal


def draw_maps(figure: Any, result: Result) -> None:
    """Q and U of the residual, then each parameter in patches beside its error. Outliers do not set the scales."""
    import healpy

    residual = result.residual_map()
    panels = [
        (f"systematic residual, {name} [µK$_\\mathrm{{CMB}}$]", x) for name, x in zip("QU", residual, strict=True)
    ]
    for name, estimate in result.spectral.items():
        if estimate.patch is not None:
            panels += zip((literal(name), literal(f"error on {name}")), result.parameter_maps(name), strict=True)
    longitude = np.linspace(-np.pi, np.pi, 600)
    latitude = np.linspace(-np.pi / 2, np.pi / 2, 300)
    pixel = healpy.ang2pix(math.isqrt(residual.shape[1] // 12), np.pi / 2 - latitude[:, None], -longitude)
    figure.set_size_inches(10, 1.3 * len(panels) + 0.3)
    figure.suptitle("Synthetic sky" * result.synthetic)
    for i, (title, values) in enumerate(panels):
        axes = figure.add_subplot(len(panels) // 2, 2, i + 1, projection="mollweide")
        image = np.ma.masked_where(is_missing(values[pixel]), values[pixel])
        seen = values[~is_missing(values)]
        low, high = np.percentile(seen, [2, 98])
        style: dict[str, Any] = {"vmin": low, "vmax": high} if low < high else {}
        if i < 2:
            limit = float(np.percentile(abs(seen), 99)) or 1.0
            style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
        elif i % 2 and 0 < 10 * low < high:
            style["norm"] = "log"
        mesh = axes.pcolormesh(longitude, latitude, image, rasterized=True, **style)
        axes.set(title=title, xticks=[], yticks=[], facecolor="0.8")
        figure.colorbar(mesh, ax=axes, shrink=0.7, extend="both")
