"""Move blocks of up to `WIDTH` columns between arrays and `Lanes`.

A block is `count` columns from `start`. A short one repeats its last column, so that spare lanes hold harmless numbers.
"""

from .jit import In2, Index, Out2, helper, inline
from .lanes import WIDTH, Lanes, lane, load, prefetch, splat, store, with_lane

SCATTERED = -1  # the `stride` of indices that follow no rule
_PREFETCH = 2 * WIDTH  # chosen: how many columns ahead of a block to ask for


@helper
def _read_short(array: In2, row: int, start: int, count: int) -> Lanes:
    """`read` for fewer than `WIDTH` columns. It is kept out of line, as it is rare."""
    x = splat(array[row, start + count - 1])
    for b in range(count - 1):
        x = with_lane(x, array[row, start + b], b)
    return x


@inline
def read(array: In2, row: int, start: int, count: int) -> Lanes:
    """`array[row, start:start + count]`."""
    return load(array, row, start) if count == WIDTH else _read_short(array, row, start, count)


@inline
def write(array: Out2, row: int, start: int, count: int, x: Lanes) -> None:
    """`array[row, start:start + count] = x`."""
    if count == WIDTH:
        store(array, row, start, x)
    else:
        for b in range(count):
            array[row, start + b] = lane(x, b)


@helper
def stride(index: Index, start: int, count: int) -> int:
    """0 if a block of indices are all equal, 1 if they are a full consecutive run, or `SCATTERED`."""
    equal = True
    consecutive = count == WIDTH
    for b in range(count):
        step = index[start + b] - index[start]
        equal &= step == 0
        consecutive &= step == b
    return 0 if equal else 1 if consecutive else SCATTERED


@helper
def _gather(array: In2, row: int, index: Index, start: int, count: int) -> Lanes:
    """`take` for scattered indices, one lane at a time."""
    x = splat(0.0)
    for b in range(WIDTH):
        x = with_lane(x, array[row, index[start + min(b, count - 1)]], b)
    return x


@inline
def take(array: In2, row: int, index: Index, start: int, count: int, step: int) -> Lanes:
    """`array[row, index[start:start + count]]`, where `step` is the `stride` of those indices."""
    if step == 1:
        prefetch(array, row, index[start] + _PREFETCH)  # a pass reads more rows at once than processors follow
        return load(array, row, index[start])
    if step == 0:
        return splat(array[row, index[start]])
    return _gather(array, row, index, start, count)


@inline
def live(count: int) -> Lanes:
    """1 in the first `count` lanes and 0 in the rest."""
    x = splat(1.0)
    for b in range(count, WIDTH):
        x = with_lane(x, 0.0, b)
    return x
