"""Lay columns of patches out along the rings that they touch.

A *column* is a weighted sum of parameters' fields, held as in a CSC matrix: `starts`, `parameters`
and `weights`. Parameter p owns `runs[edges[p]:edges[p + 1]]`, each (field, ring, first pixel, length).
`rings` has rows for each ring's first pixel and size. Other arrays count rings from `north`.
"""

from numba import uint64  # an index that cannot be negative needs no test for it

from .jit import In1, In2, Index, Index2, Kernel, Modes2, Out1, Out2, OutIndex2


@Kernel
def find_arcs(
    runs: Index2,
    edges: Index,
    rings: Index2,
    starts: Index,
    parameters: Index,
    north: int,
    first: OutIndex2,
    length: OutIndex2,
) -> None:
    """For each [column, ring], an arc that covers the column's pixels. `length` must start as zeros.

    `first` counts from the start of the ring, and is negative for an arc that wraps around it.
    """
    for column in range(starts.size - 1):
        for i in range(starts[column], starts[column + 1]):
            for run in range(edges[parameters[i]], edges[parameters[i] + 1]):
                ring, size = runs[run, 1], runs[run, 3]
                at, around = runs[run, 2] - rings[0, ring], rings[1, ring]
                low, span = first[column, ring - north], length[column, ring - north]
                ahead = (at - low) % around
                forwards, backwards = max(span, ahead + size), max(span + around - ahead, size)
                if span == 0:
                    low, forwards, backwards = at, size, size
                elif backwards < forwards:
                    low += ahead - around
                first[column, ring - north] = low
                length[column, ring - north] = min(min(forwards, backwards), around)


@Kernel
def paint(
    fields: In2,
    runs: Index2,
    edges: Index,
    rings: Index2,
    starts: Index,
    parameters: Index,
    weights: In1,
    north: int,
    first: Index2,
    offsets: Index2,
    out: Out2,
) -> None:
    """Add each column to `out[offsets[block, ring] + pixel's place on its arc, stokes * lanes + lane]`.

    Each block has as many columns as there are lanes.
    """
    lanes = out.shape[1] // 2
    for column in range(starts.size - 1):
        block, lane = column // lanes, column % lanes
        for i in range(starts[column], starts[column + 1]):
            for run in range(edges[parameters[i]], edges[parameters[i] + 1]):
                field, ring, pixel = runs[run, 0], runs[run, 1], runs[run, 2]
                offset = offsets[block, ring - north]
                at = (pixel - rings[0, ring] - first[column, ring - north]) % rings[1, ring]
                for k in range(runs[run, 3]):
                    out[offset + at, lane] += weights[i] * fields[2 * field, pixel + k]
                    out[offset + at, lanes + lane] += weights[i] * fields[2 * field + 1, pixel + k]
                    at = at + 1 if at + 1 < rings[1, ring] else 0


@Kernel
def spread(fields: In2, pixels: Index, group: Index, index: Index2, shifts: In1, mean: float, out: Modes2) -> None:
    """`mean` × y + Σ_slot δβ × Y at each of `pixels`, whose δβ is `shifts[index[group, slot]]`.

    Rows 0 and 1 of `fields` hold y, and each further pair a slot's Y.
    """
    for i in range(pixels.size):
        pixel, own = uint64(pixels[i]), uint64(group[i])
        q = u = 0.0
        if mean:
            q, u = mean * fields[0, pixel], mean * fields[1, pixel]
        for slot in range(index.shape[1]):
            shift = shifts[uint64(index[own, slot])]
            q += shift * fields[2 * slot + 2, pixel]
            u += shift * fields[2 * slot + 3, pixel]
        out[0, pixel], out[1, pixel] = q, u


@Kernel
def gather(fields: In2, pixels: Index, group: Index, index: Index2, maps: Modes2, out: Out1) -> None:
    """The transpose of `spread` without y. It adds to `out`."""
    for i in range(pixels.size):
        pixel, own = uint64(pixels[i]), uint64(group[i])
        q, u = maps[0, pixel], maps[1, pixel]
        for slot in range(index.shape[1]):
            out[uint64(index[own, slot])] += q * fields[2 * slot + 2, pixel] + u * fields[2 * slot + 3, pixel]


spread_in_single, gather_in_single = spread.in_single(), gather.in_single()
