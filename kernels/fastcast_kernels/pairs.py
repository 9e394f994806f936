"""Correlation functions of polarised maps that have few pixels, from every pair of those pixels.

A pixel is a row of six numbers: the real and imaginary parts of its value, and those of its spinor
(cos θ/2 e^(-iφ/2), sin θ/2 e^(iφ/2)). Products of two spinors give the pair's separation, and turn both values to
the line that joins them.
"""

import math

from .jit import In2, Index, Kernel, Out2, inline


@inline
def _turned(re: float, im: float, value_re: float, value_im: float) -> float:
    """The real part of a value times the fourth power of the phase of re + i im."""
    norm = 1.0 / (re * re + im * im + 1e-100)
    c, s = (re * re - im * im) * norm, 2.0 * re * im * norm
    return value_re * (c * c - s * s) - value_im * 2.0 * c * s


@Kernel
def correlate(left: In2, left_starts: Index, right: In2, right_starts: Index, step: float, out: Out2) -> None:
    """Add ξ₊ and ξ₋ between each left map and its right one to `out[node]`, at separations of (node - 1) × `step`.

    The maps are held as in a CSC matrix, with a row of `left` or `right` for each pixel. A pair is shared among
    four nodes, so that a sum over the nodes interpolates any smooth function to third order.
    """
    for column in range(left_starts.size - 1):
        for i in range(left_starts[column], left_starts[column + 1]):
            p, q, a, b, c, d = left[i, 0], left[i, 1], left[i, 2], left[i, 3], left[i, 4], left[i, 5]
            for j in range(right_starts[column], right_starts[column + 1]):
                u, v, e, f, g, h = right[j, 0], right[j, 1], right[j, 2], right[j, 3], right[j, 4], right[j, 5]
                far_re, far_im = a * g - b * h - c * e + d * f, a * h + b * g - c * f - d * e
                near_re, near_im = a * e + b * f + c * g + d * h, a * f - b * e + c * h - d * g
                plus = _turned(near_re, near_im, p * u + q * v, p * v - q * u)
                minus = _turned(far_re, far_im, p * u - q * v, p * v + q * u)
                place = 2.0 * math.asin(min(math.sqrt(far_re * far_re + far_im * far_im), 1.0)) / step
                node = int(place)
                x = place - node
                outer, inner = x * (x - 1.0) / 6.0, (x + 1.0) * (x - 2.0) / 2.0
                for k, share in enumerate((outer * (2.0 - x), inner * (x - 1.0), -inner * x, outer * (x + 1.0))):
                    out[node + k, 0] += share * plus
                    out[node + k, 1] += share * minus
