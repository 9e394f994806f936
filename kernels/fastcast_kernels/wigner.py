"""Sums over Wigner's d^ℓ_mn(θ), by its recurrence in ℓ. For m and n up to 3 it is stable to any ℓ.

Here ℓ is counted from its lowest value. Even and odd ℓ are kept apart, since their difference gives the sum for -n at
π - θ. Both kernels work on the nodes from `first` to before `last`, and take

    nodes         two rows: cos θ, and d at the lowest ℓ; padded to a multiple of WIDTH
    recurrence    for an even count of ℓ, rows (a, b, c) such that d^(ℓ+1) = (a cos θ - b) d^ℓ - c d^(ℓ-1)
"""

from .jit import In1, In2, Kernel, Out2
from .lanes import WIDTH, load, splat, store


@Kernel
def sum_over_multipoles(nodes: In2, recurrence: In2, values: In1, first: int, last: int, out: Out2) -> None:
    """Write Σ_ℓ `values[ℓ]` d^ℓ to `out[parity of ℓ, node]`."""
    for at in range(first, last, WIDTH):
        cosine = load(nodes, 0, at)
        d_even, d_odd = load(nodes, 1, at), splat(0.0)
        even_sum = odd_sum = splat(0.0)
        for i in range(0, values.size, 2):
            even_sum += values[i] * d_even
            d_odd = (recurrence[i, 0] * cosine - recurrence[i, 1]) * d_even - recurrence[i, 2] * d_odd
            odd_sum += values[i + 1] * d_odd
            d_even = (recurrence[i + 1, 0] * cosine - recurrence[i + 1, 1]) * d_odd - recurrence[i + 1, 2] * d_even
        store(out, 0, at, even_sum)
        store(out, 1, at, odd_sum)


@Kernel
def sum_over_nodes(nodes: In2, recurrence: In2, values: In2, first: int, last: int, out: Out2) -> None:
    """Add Σ_nodes `values[parity of ℓ, node]` d^ℓ to `out[ℓ, lane]`. The caller sums over its WIDTH lanes."""
    for at in range(first, last, WIDTH):
        cosine = load(nodes, 0, at)
        d_even, d_odd = load(nodes, 1, at), splat(0.0)
        even_values, odd_values = load(values, 0, at), load(values, 1, at)
        for i in range(0, out.shape[0], 2):
            store(out, i, 0, load(out, i, 0) + even_values * d_even)
            d_odd = (recurrence[i, 0] * cosine - recurrence[i, 1]) * d_even - recurrence[i, 2] * d_odd
            store(out, i + 1, 0, load(out, i + 1, 0) + odd_values * d_odd)
            d_even = (recurrence[i + 1, 0] * cosine - recurrence[i + 1, 1]) * d_odd - recurrence[i + 1, 2] * d_even
