"""The matrix by which a weight map W couples the real spin-2 harmonics."""

import math

from .jit import In2, Index, Kernel, Out2
from .lanes import WIDTH, load, splat, total


@Kernel
def couple(q: In2, u: In2, order: Index, place: Index, weight: In2, first: int, last: int, out: Out2) -> None:
    """Write rows of ∫ W Y_jᵗ Y_k dΩ, where each Y is the (Q, U) map of a real mode.

    A complex gradient harmonic is the map (q(θ), i u(θ)) e^(imφ). Times √2, its real and imaginary parts are two real
    modes; for m = 0 it is one. A product of two such parts holds e^(i(m - m')φ) and e^(i(m + m')φ), so the integral
    over φ needs only those two Fourier coefficients of W. That over θ is a sum over rings.

    Args:
        q: As [harmonic, ring]. In every array the rings are padded with zeros to a multiple of WIDTH.
        u: Likewise.
        order: Each harmonic's m.
        place: The mode that is each harmonic's real part. Its imaginary part is the next.
        weight: Rows 2n and 2n + 1 hold the real and imaginary parts of ∫ W e^(inφ) dφ, times the ring's weight.
        first: The first harmonic j whose rows are written.
        last: The one after the last.
        out: As [gradient mode, gradient modes and then curl modes].
    """
    modes = out.shape[0]
    for j in range(first, last):
        for k in range(order.size):
            difference_row = 2 * abs(order[j] - order[k])
            sum_row = 2 * (order[j] + order[k])
            # With k as a gradient and as a curl harmonic: the terms in m - m', and then those in m + m'.
            grad_re = grad_im = curl_re = curl_im = splat(0.0)
            grad_sum_re = grad_sum_im = curl_sum_re = curl_sum_im = splat(0.0)
            for at in range(0, q.shape[1], WIDTH):
                qq = load(q, j, at) * load(q, k, at)
                uu = load(u, j, at) * load(u, k, at)
                qu = load(q, j, at) * load(u, k, at)
                uq = load(u, j, at) * load(q, k, at)
                grad_re += (qq + uu) * load(weight, difference_row, at)
                grad_im += (qq + uu) * load(weight, difference_row + 1, at)
                curl_re += (qu + uq) * load(weight, difference_row, at)
                curl_im += (qu + uq) * load(weight, difference_row + 1, at)
                grad_sum_re += (qq - uu) * load(weight, sum_row, at)
                grad_sum_im += (qq - uu) * load(weight, sum_row + 1, at)
                curl_sum_re += (uq - qu) * load(weight, sum_row, at)
                curl_sum_im += (uq - qu) * load(weight, sum_row + 1, at)
            sign = 1.0 if order[j] >= order[k] else -1.0  # W's coefficient at -n is the conjugate of that at n
            # Re x Re y = ½ Re(x y* + x y), and each real mode with m > 0 has its √2.
            norm = 0.5 * (math.sqrt(2.0) if order[j] else 1.0) * (math.sqrt(2.0) if order[k] else 1.0)
            for is_curl in range(2):
                if is_curl == 0:
                    difference_re, difference_im = total(grad_re), sign * total(grad_im)
                    sum_re, sum_im = total(grad_sum_re), total(grad_sum_im)
                else:  # times i
                    difference_re, difference_im = -sign * total(curl_im), total(curl_re)
                    sum_re, sum_im = -total(curl_sum_im), total(curl_sum_re)
                row = place[j]
                column = is_curl * modes + place[k]
                out[row, column] = norm * (difference_re + sum_re)
                if order[k]:
                    out[row, column + 1] = norm * (difference_im - sum_im)
                if order[j]:
                    out[row + 1, column] = -norm * (difference_im + sum_im)
                if order[j] and order[k]:
                    out[row + 1, column + 1] = norm * (difference_re - sum_re)
