"""Passes over maps: find missing values, reduce cells to their moments, and combine channels."""

import math

from .blocks import live, stride, take, write
from .jit import In2, In3, Index, Kernel, Out2, Out3, OutFlags
from .lanes import WIDTH, if_less, lane, scalar_table, splat, store, table, total

HUGE = 1e29  # a value this large is taken as missing: HEALPix's UNSEEN is -1.6375e30
_RANK_CUT = 2e-15  # chosen: the fraction of a channel's power that is only rounding, about 10 machine epsilons


@Kernel
def flag_missing(maps: In2, pixels: Index, out: OutFlags) -> None:
    """Set `out[i]` if any row of `maps` is NaN, infinite or UNSEEN at `pixels[i]`. Other flags stay as they are."""
    for start in range(0, pixels.size, WIDTH):
        count = min(WIDTH, pixels.size - start)
        step = stride(pixels, start, count)
        power = splat(0.0)
        for row in range(maps.shape[0]):
            x = take(maps, row, pixels, start, count, step)
            power += x * x
        missing = if_less(power, HUGE * HUGE, 0.0, 1.0)  # a NaN fails the comparison too
        if total(missing) > 0:
            for b in range(count):
                out[start + b] |= lane(missing, b) > 0


@Kernel
def moments(maps: In2, columns: Index, hits: In2, pixels: Index, edges: Index, out: Out3) -> None:
    """Write each cell's Σ hits × d dᵗ over its pixels and over Q and U, where d runs over the channels.

    Args:
        maps: The data.
        columns: Each pixel's column of `maps`. The pixels are sorted by cell.
        hits: The weights, as one row; or empty, for weights of 1.
        pixels: Each pixel's column of `hits`.
        edges: Cell c has the pixels from `edges[c]` to before `edges[c + 1]`.
        out: As [cell, channel, channel].
    """
    channels = maps.shape[0] // 2
    pairs = channels * (channels + 1) // 2
    d = table(channels, 2)  # Q and U
    sums = table(1, pairs)
    for cell in range(edges.size - 1):
        for pair in range(pairs):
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
    """Find vectors d with Σ d dᵗ = `moment[cell]`, by pivoted Cholesky. Returns the most that any cell needs.

    They go to `out[channel * channels + vector, cell]`, which must start as zeros. They then take the place of the
    cell's pixels, so that χ² is summed from the small P d, and is not a difference of large traces.
    """
    channels = moment.shape[1]
    rank = 0
    rest = scalar_table(channels, channels)  # the moment, less the vectors found so far
    vector = scalar_table(1, channels)
    for cell in range(moment.shape[0]):
        for k in range(channels):
            for j in range(channels):
                rest[k, j] = moment[cell, k, j]
        for r in range(channels):
            pivot = -1  # the channel with the largest fraction of its power left, whatever its units
            largest = _RANK_CUT
            for k in range(channels):
                if rest[k, k] > largest * moment[cell, k, k]:
                    pivot = k
                    largest = rest[k, k] / moment[cell, k, k]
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
    """Write *fields*, which are weighted sums of the channels, such as the cleaned CMB.

    Args:
        weights: As [field * channels + channel, group].
        groups: Each pixel's column of `weights`.
        maps: The data.
        columns: Each pixel's column of `maps`.
        out: As [2 * field + stokes, pixel].
    """
    channels = maps.shape[0] // 2
    d = table(channels, 2)
    for start in range(0, columns.size, WIDTH):
        count = min(WIDTH, columns.size - start)
        step = stride(columns, start, count)
        group_step = stride(groups, start, count)
        for k in range(channels):
            d[k, 0] = take(maps, 2 * k, columns, start, count, step)
            d[k, 1] = take(maps, 2 * k + 1, columns, start, count, step)
        for field in range(weights.shape[0] // channels):
            q = u = splat(0.0)
            if group_step == 0:  # the whole block is in one group, which is by far the commonest case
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
    """Write `mask[0, pixels[i]]` × (U, -Q) of `fields[:, columns[i]]` to `out[:, pixels[i] + shift]`.

    That rotates the polarisation by 45°, so that a transform for E modes alone gives the B modes. An empty mask is 1.
    """
    for start in range(0, pixels.size, WIDTH):
        count = min(WIDTH, pixels.size - start)
        step = stride(columns, start, count)
        pixel_step = stride(pixels, start, count)
        weight = take(mask, 0, pixels, start, count, pixel_step) if mask.size else splat(1.0)
        for row in range(fields.shape[0]):
            sign = 1.0 if row % 2 else -1.0
            partner = row ^ 1  # U's row for Q, and Q's for U
            x = sign * weight * take(fields, row, columns, start, count, step)
            if pixel_step == 1:
                store(out, partner, pixels[start] + shift, x)
            else:
                for b in range(count):
                    out[partner, pixels[start + b] + shift] = lane(x, b)
