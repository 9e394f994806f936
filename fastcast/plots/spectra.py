"""B-mode spectra: the CMB, the noise and the residuals."""

import math
from typing import Any

import numpy as np

from ..descriptions.result import Result
from .axes import GREY, colour, ink, legend_below, plain_log_ticks

_BIN_WIDTH = 0.2  # in ln ℓ
_UNIT = r" [µK$_\mathrm{CMB}^2$]"


def binned(ell: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Means along the last axis, in bins that widen with ℓ, weighted by their modes."""
    starts = np.unique(np.floor(np.log(ell / ell[0]) / _BIN_WIDTH), return_index=True)[1]
    return np.add.reduceat(values * (2 * ell + 1), starts, axis=-1) / np.add.reduceat(2 * ell + 1, starts)


def _reference_tensors(result: Result) -> list[tuple[float, np.ndarray]]:
    """Each r that is drawn, with its spectrum: the true one, or else the two decades about what can be detected."""
    spectra, true = result.spectra, result.setup["cosmology"]["r"]
    if spectra.tensor is not None and spectra.tensor.any():
        return [(true, spectra.tensor)]
    if spectra.unit_tensor is None:
        return []
    lower = math.floor(math.log10(3 * result.cosmology["r"].sigma)) if "r" in result.cosmology else -3
    return [(10.0**power, 10.0**power * spectra.unit_tensor) for power in (lower + 1, lower)]


def draw_cmb(axes: Any, result: Result, shown: list[np.ndarray], as_dl: bool) -> np.ndarray:
    """Also set limits that suit the `shown` residuals. Returns what multiplies C_ℓ on these axes."""
    spectra = result.spectra
    ell, lensed = spectra.ell, spectra.cmb
    factor = ell * (ell + 1) / (2 * np.pi) if as_dl else np.ones(ell.size)
    axes.plot(ell, factor * spectra.cmb, color=ink(), label="CMB" if spectra.lensing_left is None else "CMB, delensed")
    if spectra.lensing_left is not None and spectra.tensor is not None:
        lensed = spectra.tensor + (spectra.cmb - spectra.tensor) / spectra.lensing_left
        axes.plot(ell, factor * lensed, color=GREY, label="CMB, before delensing")
    tensors = _reference_tensors(result)
    for (r, tensor), shade in zip(tensors, (ink(), GREY), strict=False):
        axes.plot(ell, factor * tensor, ":", color=shade, label=f"tensors, $r$ = {r:g}")
    white = np.minimum(spectra.noise, 3 * spectra.noise[0])
    curves = [binned(ell, factor * each) for each in (white, *shown)]
    top = 3 * max(np.max(each) for each in (factor * lensed, *curves, *(factor * x for _, x in tensors)))
    bottom = min(np.percentile(each, 5) for each in curves if each.max() > 1e-7 * top or each is curves[0])
    bottom = min([bottom, *(np.max(factor * x) for _, x in tensors)])
    axes.set(xscale="log", yscale="log", ylim=(max(bottom / 5, 1e-8 * top), top), xlabel=r"multipole $\ell$")
    axes.set_ylabel((r"$\ell(\ell+1)\,C_\ell^{BB}/2\pi$" if as_dl else r"$C_\ell^{BB}$") + _UNIT)
    axes.margins(x=0)
    plain_log_ticks(axes.xaxis)
    return factor


def draw_residuals(result: Result, as_dl: bool, axes: Any) -> None:
    """The residuals are those of one sky, so they are noisy in ℓ, and are binned."""
    spectra = result.spectra
    ell = spectra.ell
    factor = draw_cmb(axes, result, [spectra.stat, abs(spectra.bias)], as_dl)
    axes.plot(ell, factor * np.minimum(spectra.noise, 1e100), "--", color=colour(2), label="cleaned noise")
    curves: list[tuple] = [
        ("statistical residual", spectra.stat, 0, "-."),
        ("systematic residual", spectra.bias, 1, "-"),
    ]
    if spectra.leakage is not None and spectra.leakage.any():
        curves.append(("CMB leakage", spectra.leakage, 3, (0, (1, 1, 4, 1, 1, 1))))
    for name, values, index, dashes in curves:
        x, y = binned(ell, np.array([ell, factor * values]))
        is_hidden = abs(y).max() < axes.get_ylim()[0]
        axes.plot(x, abs(y), color=colour(index), ls=dashes, label=name + "\n(below the axis)" * int(is_hidden))
        if (y < 0).any() and not is_hidden:
            axes.plot(x[y < 0], -y[y < 0], "o", color=colour(index), mfc="none", ms=4, label="where it is negative")
    legend_below(axes)
