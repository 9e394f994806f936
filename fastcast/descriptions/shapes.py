"""Judge a CMB spectrum by its shape beside the built-in one, which shows mistakes that its size does not."""

from functools import lru_cache

import numpy as np

from .cosmology import CMBSpectra, Cosmology

_JUDGED = 300  # the multipole up to which cosmologies and delensing keep a spectrum's shape
_STEEP = 1.2  # a slope of the ratio in ln ℓ. Taking D_ℓ for C_ℓ gives 2.
_MIXED = 1000  # the multipole up to which lensing and tensors are told apart
_BUMP = 30  # the multipole below which reionisation shapes EE and the tensors' B modes, as the optical depth decides
_TENSOR_PEAK = 100  # the multipole up to which r alone sets the tensors' B modes, to within a pivot and a slight tilt
_SAME_R, _SAME_SHAPE = (0.6, 1.7), 0.3  # chosen: ratios to the built-in tensors there, and a slope of that ratio


def _log_ratio(values: np.ndarray, key: str, lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """The multipoles at which a spectrum is positive, and ln of it over the built-in one there."""
    ell = 2 + np.flatnonzero((values[2 : lmax + 1] > 0) & np.isfinite(values[2 : lmax + 1]))
    return ell, np.log(values[ell]) - np.log(getattr(CMBSpectra.built_in(), key)[ell])


def _tilt(ell: np.ndarray, log_ratio: np.ndarray) -> tuple[float, float]:
    """The slope of a power law through the ratio, and the rms about it. Each octave counts alike."""
    if ell.size < 5:
        return 0.0, 0.0
    line = np.polynomial.Polynomial.fit(np.log(ell), log_ratio, 1, w=ell**-0.5).convert()
    return line.deriv()(0.0), np.sqrt(np.average((log_ratio - line(np.log(ell))) ** 2, weights=1 / ell))


def is_better_read_as(other: np.ndarray, values: np.ndarray, key: str) -> bool:
    """Whether another reading of a file is closer to the built-in spectrum `key`, in both shape and size."""
    (ell, ratio), (_, other_ratio) = (_log_ratio(each, key, _JUDGED) for each in (values, other))
    slope, other_slope = abs(_tilt(ell, ratio)[0]), abs(_tilt(ell, other_ratio)[0])
    return bool(slope > _STEEP > other_slope and abs(other_ratio).mean() < abs(ratio).mean())


def _holds(values: np.ndarray, key: str, other: str) -> bool:
    """Whether a share of the `other` B spectrum explains its shape much better than a tilt does."""
    ell, log_ratio = _log_ratio(values, key, _MIXED)
    if ell.size < 10:
        return False
    table = CMBSpectra.built_in()
    shares = np.array([getattr(table, each)[ell] / values[ell] for each in (key, other)]).T
    shares /= shares.max(axis=0)
    amounts = np.linalg.lstsq(shares * ell[:, None] ** -0.5, ell**-0.5, rcond=None)[0]
    misfit = np.sqrt(np.average((shares @ amounts - 1) ** 2, weights=1 / ell))
    return bool(amounts[1] > 0.2 and misfit < _tilt(ell, log_ratio)[1] / 2.5)


def _beyond_bump(values: np.ndarray, key: str, lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """`_log_ratio` without the multipoles that the optical depth changes, unless too few would be left."""
    ell, log_ratio = _log_ratio(values, key, lmax)
    is_beyond = ell >= _BUMP
    is_enough = key in ("ee", "tensor") and np.count_nonzero(is_beyond) >= 10
    return (ell[is_beyond], log_ratio[is_beyond]) if is_enough else (ell, log_ratio)


def _r_note(values: np.ndarray, stated_r: float) -> str | None:
    """Words for tensors that have the built-in shape, but not the size that their file's `r` should give them."""
    ell, log_ratio = _beyond_bump(values, "tensor", _TENSOR_PEAK)
    if not ell.size or abs(_tilt(ell, log_ratio)[0]) > _SAME_SHAPE:
        return None
    ratio = np.exp(np.median(log_ratio))
    if _SAME_R[0] < ratio < _SAME_R[1]:
        return None
    return (
        f"is {ratio:.2g} times the built-in one, as if its file was made with r = {ratio * stated_r:.2g} and not "
        f"{stated_r:g}. Check the r and the unit of the tensor file."
    )


def _note(values: np.ndarray, key: str, lmin: int, lmax: int, stated_r: float | None) -> str | None:
    other = {"tensor": "lensing", "lensing": "tensor"}.get(key)
    if other and _holds(values, key, other):
        return f"is shaped as if it held {other} B modes too, which would count twice. Give it without them."
    slope = _tilt(*_log_ratio(values, key, _JUDGED))[0]
    if abs(slope) > _STEEP and abs(_tilt(*_beyond_bump(values, key, _JUDGED))[0]) > _STEEP / 2:
        return f"goes as ℓ^{slope:.1f} times the built-in one. Check its kind: whether it is C_ℓ or D_ℓ."
    if key == "tensor" and stated_r and (wrong_r := _r_note(values, stated_r)):
        return wrong_r
    last = min(max(_JUDGED, lmin) if key == "ee" else lmax, max(_JUDGED, lmin), CMBSpectra.built_in().lensing.size - 1)
    ell, log_ratio = _beyond_bump(values, key, last)
    peak = np.exp(log_ratio[ell >= lmin].max()) if (ell >= lmin).any() else 1.0
    is_free = other or (key == "ee" and ell.size and ell[0] < _BUMP)  # B modes may be scaled on purpose
    low, high = (1e-3, 10) if is_free else (0.7, 1.4)
    if not low < peak < high:
        return f"peaks at {peak:.2g} times the built-in one. Check its unit, its r, and whether it is C_ℓ or D_ℓ."
    zero = values[lmin : lmax + 1] == 0
    if zero.any():
        return f"is cut to zero at ℓ = {lmin + zero.argmax()}, inside the ℓ range. Extend it, or lower cosmology.lmax."
    return None


@lru_cache(maxsize=8)
def _notes(spectra: CMBSpectra, lmin: int, lmax: int) -> tuple[str, ...]:
    given = {key: x for key in ("lensing", "tensor", "ee", "potential") if (x := getattr(spectra, key)) is not None}
    files = spectra.source or {}
    file = files.get("tensor") or files.get("spectra")
    notes = {key: _note(x, key, lmin, lmax, file and file.get("r", 1.0)) for key, x in given.items()}
    return tuple(f"The {key} spectrum {note}" for key, note in notes.items() if note)


def table_notes(cosmology: Cosmology) -> tuple[str, ...]:
    """Warnings for CMB spectra that are unlike the built-in ones."""
    if cosmology.spectra is None or cosmology.model is not None:
        return ()
    return _notes(cosmology.spectra, cosmology.lmin, cosmology.lmax)
