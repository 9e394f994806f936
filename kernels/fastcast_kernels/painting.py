"""Lay columns of patches out along the rings that they touch.

A *column* is a weighted sum of parameters' fields, held as in a CSC matrix: `starts`, `parameters`
and `weights`. Parameter p owns `runs[edges[p]:edges[p + 1]]`, each (field, ring, first pixel, length).
`rings` has rows for each ring's first pixel and size. Other arrays count rings from `north`.
"""

from numba import uint64  # an index that cannot be negative needs no test for it

from .jit import In1, In2, Index, Index2, Kernel, Out1, Out2, OutIndex2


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
def spread(fields: In2, runs: Index2, edges: Index, moves: Index, shifts: In1, out: Out2) -> None:
    """Add Σ_p `shifts[p]` × the field of parameter p to `out[stokes]`, where a ring's pixels lie `moves[ring]` on."""
    for p, shift in enumerate(shifts):
        for run in range(edges[p], edges[p + 1]):
            row, first, to = uint64(2 * runs[run, 0]), uint64(runs[run, 2]), uint64(runs[run, 2] + moves[runs[run, 1]])
            for k in range(uint64(runs[run, 3])):
                out[0, to + k] += shift * fields[row, first + k]
                out[1, to + k] += shift * fields[row + uint64(1), first + k]


@Kernel
def gather(fields: In2, runs: Index2, edges: Index, moves: Index, maps: In2, out: Out1) -> None:
    """The transpose of `spread`."""
    for p in range(out.size):
        q = u = 0.0
        for run in range(edges[p], edges[p + 1]):
            row, first, to = uint64(2 * runs[run, 0]), uint64(runs[run, 2]), uint64(runs[run, 2] + moves[runs[run, 1]])
            for k in range(uint64(runs[run, 3])):
                q += fields[row, first + k] * maps[0, to + k]
                u += fields[row + uint64(1), first + k] * maps[1, to + k]
        out[p] = q + u
