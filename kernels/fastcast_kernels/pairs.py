"""The correlation functions ξ₊ and ξ₋ of polarised maps that have few pixels, from every pair of those pixels.

A pixel is a row of six numbers: the real and imaginary parts of its polarisation P, and of the two components of its
spinor, (α, β) = (cos θ/2 e^(-iφ/2), sin θ/2 e^(iφ/2)). For two pixels a distance γ apart,

    inner = α* α' + β* β'    has modulus cos γ/2,    and ξ₊ = Re[P* P' (inner/|inner|)⁴]
    outer = α β' - β α'      has modulus sin γ/2,    and ξ₋ = Re[P P' (outer/|outer|)⁴]

Those phases rotate both polarisations to the great circle that joins the pixels, with no trigonometry.
"""

import math

from .jit import In2, Index, Kernel, Out2, inline


@inline
def _rotated(z_re: float, z_im: float, value_re: float, value_im: float) -> float:
    """Re[value × (z/|z|)⁴], or 0 if z is."""
    inverse_norm2 = 1.0 / (z_re * z_re + z_im * z_im + 1e-100)
    cos2 = (z_re * z_re - z_im * z_im) * inverse_norm2  # of twice the phase
    sin2 = 2.0 * z_re * z_im * inverse_norm2
    return value_re * (cos2 * cos2 - sin2 * sin2) - value_im * 2.0 * cos2 * sin2


@Kernel
def correlate(left: In2, left_starts: Index, right: In2, right_starts: Index, step: float, out: Out2) -> None:
    """Add up ξ₊ and ξ₋ between each left map and its right one, on an even grid of separations.

    Each pair is shared among its four nearest nodes, with the weights of cubic Lagrange interpolation. A sum over the
    nodes of ξ times any smooth function of γ then stands for the sum over the pairs.

    Args:
        left: A row for each pixel of each map.
        left_starts: Map n has the rows from `left_starts[n]` to before `left_starts[n + 1]`.
        right: Likewise.
        right_starts: Likewise.
        step: Between the nodes, in radians.
        out: As [node, ξ₊ or ξ₋]. Node n is at γ = (n - 1) × `step`.
    """
    for n in range(left_starts.size - 1):
        for i in range(left_starts[n], left_starts[n + 1]):
            p_re, p_im = left[i, 0], left[i, 1]
            alpha_re, alpha_im = left[i, 2], left[i, 3]
            beta_re, beta_im = left[i, 4], left[i, 5]
            for j in range(right_starts[n], right_starts[n + 1]):
                p2_re, p2_im = right[j, 0], right[j, 1]
                alpha2_re, alpha2_im = right[j, 2], right[j, 3]
                beta2_re, beta2_im = right[j, 4], right[j, 5]
                outer_re = alpha_re * beta2_re - alpha_im * beta2_im - beta_re * alpha2_re + beta_im * alpha2_im
                outer_im = alpha_re * beta2_im + alpha_im * beta2_re - beta_re * alpha2_im - beta_im * alpha2_re
                inner_re = alpha_re * alpha2_re + alpha_im * alpha2_im + beta_re * beta2_re + beta_im * beta2_im
                inner_im = alpha_re * alpha2_im - alpha_im * alpha2_re + beta_re * beta2_im - beta_im * beta2_re
                xi_plus = _rotated(inner_re, inner_im, p_re * p2_re + p_im * p2_im, p_re * p2_im - p_im * p2_re)
                xi_minus = _rotated(outer_re, outer_im, p_re * p2_re - p_im * p2_im, p_re * p2_im + p_im * p2_re)

                half_sine = min(math.sqrt(outer_re * outer_re + outer_im * outer_im), 1.0)
                position = 2.0 * math.asin(half_sine) / step
                node = int(position)
                x = position - node
                # The factors that Lagrange's weights share: those of the nodes at x = -1 and 2, and at x = 0 and 1.
                ends = x * (x - 1.0) / 6.0
                middle = (x + 1.0) * (x - 2.0) / 2.0
                for k, share in enumerate((ends * (2.0 - x), middle * (x - 1.0), -middle * x, ends * (x + 1.0))):
                    out[node + k, 0] += share * xi_plus
                    out[node + k, 1] += share * xi_minus
