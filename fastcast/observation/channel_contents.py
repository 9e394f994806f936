"""Judge ready-made frequency maps side by side: whether they hold foregrounds alone, in the order of the channels."""

import numpy as np

from ..support.errors import listing
from ..support.units import rj_per_cmb

# Chosen values, which lie between what skies with and without a CMB give.
_SAMPLES_PER_CHANNEL = 8  # fewer let a combination of channels cancel anything by chance
_FAINTEST_CMB = 0.005  # µK in Q or U. Lensing's B modes alone give 0.02 µK in pixels of Nside 16.
_FAINTEST_E_MODES = 0.1  # µK. A whole CMB gives 0.2 µK there. Of PySM's d1 and s1, three channels leave up to 0.08.
_DECOY = 0.2  # the change in the slope, or in the curvature, of an SED that is slightly different from the CMB's
_DISTINCT, _PREFERRED = 30.0, 1.3  # the variance with the CMB's SED over that with any such. Foregrounds give up to 1.
_CONTRAST = 2.5  # the least ratio of power between the brightest third of the sky and the faintest
_FOLLOWS = 0.45  # a foreground's residual goes as about the first power of that ratio, and a CMB's as the zeroth

_SLOPES = (-4.5, 2.5)  # of any foreground's brightness temperature in ln ν
_LEEWAY = 1.5  # a factor on an amplitude, for lines, beams and bandpasses


def _least_variance(covariance: np.ndarray, seds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of `seds[channel, sed]`, the weights of an ILC that keeps it, and the variance that they leave."""
    scale = np.sqrt(covariance.diagonal())[:, None]
    ridge = 1e-12 * np.eye(len(scale))  # above the rounding of maps in single precision
    weights = np.linalg.solve(covariance / (scale * scale.T) + ridge, seds / scale) / scale
    variance = 1 / np.sum(weights * seds, axis=0)
    return weights * variance, variance


def _is_even(left: np.ndarray, brightness: np.ndarray) -> bool:
    """Whether the power that is `left` fails to follow the sky's `brightness`. Both are [Q or U, pixel].

    Q is ranked by the brightness of U and U by that of Q, so that a Gaussian sky's chance peaks make no contrast.
    """
    faint, _, bright = np.array_split(np.argsort(brightness[::-1].ravel()), 3)
    of_sky, of_left = (np.median(x.flat[bright]) / max(np.median(x.flat[faint]), 1e-30) for x in (brightness, left))
    return bool(of_sky > _CONTRAST and of_left < of_sky**_FOLLOWS)


def cmb_notes(qu: np.ndarray, frequency: np.ndarray) -> list[str]:
    """A warning if `qu[channel, Q or U, pixel]`, in µK_CMB, holds a component that no foreground can be.

    An ILC cancels foregrounds, and leaves any CMB. What it leaves is a CMB if an ILC for a slightly different SED
    leaves less. With too few channels to tell, it is a CMB or noise if it is as strong in faint sky as in bright.
    """
    typical = np.median(qu**2, axis=(1, 2), keepdims=True)
    if qu[0].size < _SAMPLES_PER_CHANNEL * len(qu) or len(qu) < 3 or not typical.all():
        return []
    brightness = np.mean(qu**2 / typical, axis=0)
    weight = 1 / (1 + brightness.mean(axis=0))  # of each pixel, or the Galactic plane would set the ILC's weights
    data = (qu * np.sqrt(weight / weight.mean())).reshape(len(qu), -1)
    x = np.log(frequency / 100)
    seds = np.exp(_DECOY * np.array([0 * x, x, -x, x**2, -(x**2)]).T)
    weights, variance = _least_variance(data @ data.T / data.shape[1], seds)
    rms, preference = np.sqrt(abs(variance[0])), variance[0] / variance[1:].max()
    if (rms > _FAINTEST_CMB and preference > _DISTINCT) or (rms > _FAINTEST_E_MODES and preference > _PREFERRED):
        return [
            f"sky.maps hold a component with the CMB's spectrum, of {rms:.2g} µK rms. They must be foregrounds alone: "
            "the forecast adds the CMB of [cosmology], and counts this one as a residual. Make them without it."
        ]
    if rms > _FAINTEST_E_MODES and _is_even(np.tensordot(weights[:, 0], qu, 1) ** 2, brightness):
        return [
            f"sky.maps seem to hold a CMB or noise: any cleaning leaves {rms:.2g} µK rms, however faint the "
            "foregrounds are. They must be foregrounds alone, since the forecast adds its own CMB and noise."
        ]
    return []


def sequence_notes(qu: np.ndarray, frequency: np.ndarray) -> list[str]:
    """A warning if the amplitudes of `qu[channel, Q or U, pixel]` follow no foreground's spectrum.

    In µK_CMB the Galaxy falls to one minimum and then rises, and it does neither faster than its steepest component.
    """
    order = np.argsort(frequency, kind="stable")
    nu, rms = frequency[order], np.sqrt(np.mean(qu[order] ** 2, axis=(1, 2)))
    if not rms.all():
        return []
    step, span = np.diff(np.log(rms * rj_per_cmb(nu))), np.diff(np.log(nu))
    is_steep = (step < _SLOPES[0] * span - np.log(_LEEWAY)) | (step > _SLOPES[1] * span + np.log(_LEEWAY))
    least_below, least_above = np.minimum.accumulate(rms), np.minimum.accumulate(rms[::-1])[::-1]
    is_peak = rms > _LEEWAY * np.maximum(least_below, least_above)
    if not (is_steep.any() or is_peak.any()):
        return []
    found = listing((f"{x:.2g} µK at {each:g} GHz" for each, x in zip(nu, rms, strict=True)), 8)
    return [
        f"sky.maps may be in the wrong order or unit, since no foreground has their spectrum: {found}. List them in "
        "the order of instrument.frequency."
    ]
