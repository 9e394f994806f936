"""exp, expm1 and log on `Lanes`, within a few units in the last place. Numba's own do not vectorise.

Each takes out a power of 2, which is the exponent of a double, and sums a short series for the rest.
"""

import math

from .jit import inline
from .lanes import Lanes, from_exponent, if_less, splat, to_exponent

# ln 2 in two parts (Cody and Waite's reduction), the first short enough that its product with an exponent is exact.
_LN2_HIGH = float.fromhex("0x1.62e42feep-1")
_LN2_LOW = 1.9082149292705877e-10

_BIAS = 1023  # that a double adds to its exponent
# Doubles near 1.5 × 2**52 are 1 apart, so adding this rounds to an integer n, with n + bias in the lowest bits.
_ROUNDER = 1.5 * 2.0**52 + _BIAS
_LEAST_ARGUMENT, _MOST_ARGUMENT = -708.0, 709.0  # between which eˣ is a normal double

# Coefficients, highest first. The first term that each series leaves out is below 2**-53 of its sum.
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, 0, -1))  # of (eʳ - 1)/r, for |r| ≤ ½ ln 2
_ATANH_SERIES = tuple(2 / n for n in range(21, 0, -2))  # of 2 atanh(t)/t in t², for |t| ≤ (√2 - 1)/(√2 + 1)


@inline
def _reduce(x: Lanes) -> tuple[Lanes, Lanes]:
    """2ⁿ and eʳ - 1, where x = n ln 2 + r. It clips x to the arguments above, but NaN stays NaN."""
    x = if_less(x, _LEAST_ARGUMENT, _LEAST_ARGUMENT, if_less(_MOST_ARGUMENT, x, _MOST_ARGUMENT, x))
    rounded = x * (1 / math.log(2.0)) + _ROUNDER
    n = rounded - _ROUNDER
    r = x - n * _LN2_HIGH - n * _LN2_LOW
    series = splat(0.0)
    for coefficient in _EXP_SERIES:
        series = series * r + coefficient
    return to_exponent(rounded), series * r


@inline
def exp(x: Lanes) -> Lanes:
    """eˣ. It is infinite above x = 709, and stays at e**-708 below -708."""
    power, rest = _reduce(x)
    return if_less(_MOST_ARGUMENT, x, math.inf, power * rest + power)


@inline
def expm1(x: Lanes) -> Lanes:
    """eˣ - 1, accurate near 0. It stays at e**709 above x = 709."""
    power, rest = _reduce(x)
    return power * rest + (power - 1.0)


@inline
def log(x: Lanes) -> Lanes:
    """ln x for x between 1e-300 and 1e300, and NaN for any other.

    With x = 2ⁿ m, and m between 1/√2 and √2, it is n ln 2 + 2 atanh t, where t = (m - 1)/(m + 1).
    """
    n = from_exponent(x * math.sqrt(2.0)) - (2.0**52 + _BIAS)
    mantissa = x * to_exponent(_ROUNDER - n)
    t = (mantissa - 1.0) / (mantissa + 1.0)
    series = splat(0.0)
    for coefficient in _ATANH_SERIES:
        series = series * (t * t) + coefficient
    value = n * _LN2_HIGH + (series * t + n * _LN2_LOW)
    return if_less(1e-300, x, if_less(x, 1e300, value, math.nan), math.nan)
