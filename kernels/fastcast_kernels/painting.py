"""Maps of the residual Y δβ, where the spectral parameters take one value in each patch of the sky.

`fields` has two rows, Q and U, for the mean residual y and then for each Y. There is one Y for each *derivative*: that
of one column of A in one parameter. A *pattern* is a sparse δβ, and to *paint* it is to lay Y δβ along the rings of
pixels that it touches. The arguments that describe them are:

    starts, parameters, weights    the patterns, as the columns of a CSC matrix over the parameters
    runs                           stretches of one ring, each a row (field, ring, first pixel, length)
    edges                          parameter p acts on `runs[edges[p]:edges[p + 1]]`
    rings                          two rows: each ring's first pixel, and its count of pixels
    north                          the ring from which all other arrays count their rings
"""

from numba import uint64  # an index that cannot be negative needs no test for it

from .jit import In1, In2, Index, Index2, Kernel, Modes2, Out1, Out2, OutIndex2

_FIELD, _RING, _PIXEL, _LENGTH = range(4)  # columns of `runs`
_RING_START, _RING_SIZE = range(2)  # rows of `rings`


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
    """For each [pattern, ring], write the `first` pixel and the `length` of an arc that covers the pattern there.

    `length` must start as zeros. `first` counts from the start of the ring, and may be negative if the arc wraps round.
    """
    for pattern in range(starts.size - 1):
        for i in range(starts[pattern], starts[pattern + 1]):
            for run in range(edges[parameters[i]], edges[parameters[i] + 1]):
                ring = runs[run, _RING]
                run_length = runs[run, _LENGTH]
                run_start = runs[run, _PIXEL] - rings[_RING_START, ring]
                ring_size = rings[_RING_SIZE, ring]
                arc_start = first[pattern, ring - north]
                arc_length = length[pattern, ring - north]
                # The arc's length if it grew forwards or backwards to take in the run. The shorter is chosen.
                ahead = (run_start - arc_start) % ring_size
                forwards = max(arc_length, ahead + run_length)
                backwards = max(arc_length + ring_size - ahead, run_length)
                if arc_length == 0:
                    arc_start = run_start
                    forwards = backwards = run_length
                elif backwards < forwards:
                    arc_start += ahead - ring_size
                first[pattern, ring - north] = arc_start
                length[pattern, ring - north] = min(min(forwards, backwards), ring_size)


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
    """Add each pattern's Y δβ to `out[offsets[block, ring] + place, stokes * lanes + lane]`.

    The patterns go in blocks, one to a lane. A pixel's place on its arc counts from `first[pattern, ring]`.
    """
    lanes = out.shape[1] // 2
    for pattern in range(starts.size - 1):
        block, lane = pattern // lanes, pattern % lanes
        for i in range(starts[pattern], starts[pattern + 1]):
            for run in range(edges[parameters[i]], edges[parameters[i] + 1]):
                field, ring, pixel = runs[run, _FIELD], runs[run, _RING], runs[run, _PIXEL]
                offset = offsets[block, ring - north]
                place = (pixel - rings[_RING_START, ring] - first[pattern, ring - north]) % rings[_RING_SIZE, ring]
                for k in range(runs[run, _LENGTH]):
                    out[offset + place, lane] += weights[i] * fields[2 * field, pixel + k]
                    out[offset + place, lanes + lane] += weights[i] * fields[2 * field + 1, pixel + k]
                    place = place + 1 if place + 1 < rings[_RING_SIZE, ring] else 0


@Kernel
def spread(fields: In2, pixels: Index, groups: Index, index: Index2, shifts: In1, mean: float, out: Modes2) -> None:
    """Write the map `mean` × y + Y δβ, for a δβ that is not sparse.

    Args:
        fields: y and each Y, over the whole sphere.
        pixels: Those to write.
        groups: The group of each: the pixels of a group share all their parameters.
        index: As [group, derivative], the parameter that multiplies that derivative's Y.
        shifts: δβ for each parameter.
        mean: The weight of y.
        out: As [stokes, pixel of the sphere].
    """
    for i in range(pixels.size):
        pixel = uint64(pixels[i])
        group = uint64(groups[i])
        q = u = 0.0
        if mean:
            q, u = mean * fields[0, pixel], mean * fields[1, pixel]
        for derivative in range(index.shape[1]):
            shift = shifts[uint64(index[group, derivative])]
            q += shift * fields[2 * derivative + 2, pixel]
            u += shift * fields[2 * derivative + 3, pixel]
        out[0, pixel], out[1, pixel] = q, u


@Kernel
def gather(fields: In2, pixels: Index, groups: Index, index: Index2, maps: Modes2, out: Out1) -> None:
    """Add Yᵗ `maps` to `out[parameter]`. It is the transpose of `spread`, without y."""
    for i in range(pixels.size):
        pixel = uint64(pixels[i])
        group = uint64(groups[i])
        q, u = maps[0, pixel], maps[1, pixel]
        for derivative in range(index.shape[1]):
            row = 2 * derivative + 2
            out[uint64(index[group, derivative])] += q * fields[row, pixel] + u * fields[row + 1, pixel]


spread_in_single = spread.in_single()
gather_in_single = gather.in_single()
