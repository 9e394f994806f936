"""Passes over maps: find missing values, reduce cells to their moments, and combine channels."""

import math

from .blocks import live, stride, take, write
from .jit import In2, In3, Index, Kernel, Out2, Out3, OutFlags
from .lanes import WIDTH, if_less, lane, scalar_table, splat, store, table, total

HUGE = 1e29  # HEALPix's UNSEEN is -1.6375e30
_RANK_CUT = 2e-15  # what is left of a channel's power, as a fraction, when only rounding remains


@Kernel
def flag_missing(maps: In2, pixels: Index, out: OutFlags) -> None:
    """Set `out[i]` where any row is NaN, infinite or UNSEEN at `pixels[i]`."""
    for start in range(0, pixels.size, WIDTH):
        count = min(WIDTH, pixels.size - start)
        step = stride(pixels, start, count)
        power = splat(0.0)
        for row in range(maps.shape[0]):
            x = take(maps, row, pixels, start, count, step)
            power += x * x
        missing = if_less(power, HUGE * HUGE, 0.0, 1.0)
        if total(missing) > 0:
            for b in range(count):
                out[start + b] |= lane(missing, b) > 0


@Kernel
def moments(maps: In2, columns: Index, hits: In2, pixels: Index, edges: Index, out: Out3) -> None:
    """`out[c]` = Σ hits d dᵗ over Q, U and entries `edges[c]:edges[c + 1]`.

    Entry i has its data in `maps[:, columns[i]]` and its weight in `hits[0, pixels[i]]`, or 1 if `hits`
    is empty.
    """
    channels = maps.shape[0] // 2
    d, sums = table(channels, 2), table(1, channels * (channels + 1) // 2)
    for cell in range(edges.size - 1):
        for pair in range(channels * (channels + 1) // 2):
            sums[0, pair] = splat(0.0)
        for start in range(edges[cell], edges[cell + 1], WIDTH):
            count = min(WIDTH, edges[cell + 1] - start)
            step = stride(columns, start, count)
            weight = live(count)
            if hits.size:
                weight *= take(hits, 0, pixels, start, count, stride(pixels, start, count))
            for k in range(channels):
                d[k, 0] = take(maps, 2 * k, columns, start, count, step)
                d[k, 1] = take(maps, 2 * k + 1, columns, start, count, step)
            pair = 0
            for k in range(channels):
                q, u = weight * d[k, 0], weight * d[k, 1]
                for j in range(k + 1):
                    sums[0, pair] += q * d[j, 0] + u * d[j, 1]
                    pair += 1
        pair = 0
        for k in range(channels):
            for j in range(k + 1):
                out[cell, k, j] = out[cell, j, k] = total(sums[0, pair])
                pair += 1


@Kernel
def factor_moments(moment: In3, out: Out2) -> int:
    """Vectors with Σ d dᵗ = `moment[c]`, by pivoted Cholesky; returns the most that a cell needs.

    Vector r of cell c goes to `out[k * channels + r, c]`, which must start as zeros. They stand in for
    the cell's pixels, so that χ² is summed from what P leaves and not as a difference of large traces.
    """
    channels, rank = moment.shape[1], 0
    rest, vector = scalar_table(channels, channels), scalar_table(1, channels)
    for cell in range(moment.shape[0]):
        for k in range(channels):
            for j in range(channels):
                rest[k, j] = moment[cell, k, j]
        for r in range(channels):
            pivot, largest = -1, _RANK_CUT
            for k in range(channels):
                if rest[k, k] > largest * moment[cell, k, k]:
                    pivot, largest = k, rest[k, k] / moment[cell, k, k]
            if pivot < 0:
                break
            rank = max(rank, r + 1)
            scale = 1 / math.sqrt(rest[pivot, pivot])
            for k in range(channels):
                vector[0, k] = out[k * channels + r, cell] = rest[pivot, k] * scale
            for k in range(channels):
                for j in range(channels):
                    rest[k, j] -= vector[0, k] * vector[0, j]
    return rank


@Kernel
def combine(weights: In2, groups: Index, maps: In2, columns: Index, out: Out2) -> None:
    """`out[2 * f + s, i]` = Σ_k `weights[f * channels + k, groups[i]]` × `maps[2 * k + s, columns[i]]`."""
    channels = maps.shape[0] // 2
    d = table(channels, 2)
    for start in range(0, columns.size, WIDTH):
        count = min(WIDTH, columns.size - start)
        step, group_step = stride(columns, start, count), stride(groups, start, count)
        for k in range(channels):
            d[k, 0] = take(maps, 2 * k, columns, start, count, step)
            d[k, 1] = take(maps, 2 * k + 1, columns, start, count, step)
        for field in range(weights.shape[0] // channels):
            q = u = splat(0.0)
            if group_step == 0:  # by far the commonest case
                for k in range(channels):
                    q += weights[field * channels + k, groups[start]] * d[k, 0]
                    u += weights[field * channels + k, groups[start]] * d[k, 1]
            else:
                for k in range(channels):
                    weight = take(weights, field * channels + k, groups, start, count, group_step)
                    q += weight * d[k, 0]
                    u += weight * d[k, 1]
            write(out, 2 * field, start, count, q)
            write(out, 2 * field + 1, start, count, u)


@Kernel
def place_rotated(fields: In2, columns: Index, mask: In2, pixels: Index, shift: int, out: Out2) -> None:
    """Write mask × (U, -Q) of `fields[:, columns[i]]` to `out[:, pixels[i] + shift]`.

    An empty mask is 1. The gradient part of a field turned in this way is its B mode.
    """
    for start in range(0, pixels.size, WIDTH):
        count = min(WIDTH, pixels.size - start)
        step, pixel_step = stride(columns, start, count), stride(pixels, start, count)
        weight = take(mask, 0, pixels, start, count, pixel_step) if mask.size else splat(1.0)
        for row in range(fields.shape[0]):
            x = (1.0 if row % 2 else -1.0) * weight * take(fields, row, columns, start, count, step)
            if pixel_step == 1:
                store(out, row ^ 1, pixels[start] + shift, x)
            else:
                for b in range(count):
                    out[row ^ 1, pixels[start + b] + shift] = lane(x, b)
