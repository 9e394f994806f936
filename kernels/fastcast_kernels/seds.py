"""The built-in SEDs, integrated over bandpasses: pixel by pixel for the sky, and with derivatives for the model.

In Rayleigh-Jeans units, with ν in GHz, the laws and their three parameters are

    modified black body    (ν/ν₀)^(β + 1) (e^(hν₀/kT) - 1)/(e^(hν/kT) - 1)    β, T, and one that is unused
    power law              (ν/ν₀)^(β + running × ln(ν/pivot))                 β, running, pivot

A bandpass's integral is a weighted sum over `nodes`, which has rows ν, ln ν and weight. Bandpass k has the columns from
`edges[k]` to before `edges[k + 1]`.
"""

import math

from scipy import constants

from .blocks import read, stride, take, write
from .elementary import exp, expm1, log
from .jit import In1, In2, Index, Kernel, Out2, inline
from .lanes import WIDTH, Lanes, splat, table

MODIFIED_BLACKBODY, POWER_LAW = 0, 1
KELVIN_PER_GHZ = constants.h * 1e9 / constants.k

_NU, _LOG_NU, _WEIGHT = range(3)  # rows of `nodes`

# The quantities of `mixing_column`: a value, its derivatives in the three parameters, and the six second ones, packed.
_QUANTITIES = 10
_VALUE, _FIRST, _SECOND = 0, 1, 4
_D_BETA, _D_TEMP, _D_RUNNING, _D_PIVOT = 1, 2, 2, 3
_D_TEMP_TEMP, _D_PIVOT_RUNNING, _D_PIVOT_PIVOT = 6, 8, 9


@inline
def _unnormalised(law: int, nu: float, log_nu: float, log_nu0: float, beta: Lanes, bend: Lanes) -> Lanes:
    """A law up to a factor. `bend` is h/kT; or else the running, and `beta` then includes -running ln pivot."""
    if law == MODIFIED_BLACKBODY:
        return exp((beta + 1.0) * (log_nu - log_nu0)) / expm1(bend * nu)
    return exp((beta + bend * log_nu) * (log_nu - log_nu0))


@inline
def _parameter(values: In2, pixels: Index, start: int, count: int, step: int) -> Lanes:
    """A parameter in a block of pixels, from a row that has one value or one for each pixel."""
    return splat(values[0, 0]) if values.shape[1] == 1 else take(values, 0, pixels, start, count, step)


@Kernel
def add_emission(
    law: int,
    nu0: float,
    nodes: In2,
    edges: Index,
    first: In2,
    second: In2,
    third: In2,
    weight: float,
    template: In2,
    pixels: Index,
    out: Out2,
) -> None:
    """Add weight × template × SED at each of `pixels`, to `out[2 * channel + stokes, place in pixels]`.

    `first`, `second` and `third` are the law's parameters, each a row with one value or a whole map. `template` is
    [stokes, pixel]. Bandpass 0 is the template's own, in which the SED is 1; the channels follow it.
    """
    log_nu0 = math.log(nu0)
    for start in range(0, pixels.size, WIDTH):
        count = min(WIDTH, pixels.size - start)
        step = stride(pixels, start, count)
        beta = _parameter(first, pixels, start, count, step)
        bend = _parameter(second, pixels, start, count, step)
        if law == MODIFIED_BLACKBODY:
            bend = KELVIN_PER_GHZ / bend
        else:
            beta = beta - bend * log(_parameter(third, pixels, start, count, step))
        q = weight * take(template, 0, pixels, start, count, step)
        u = weight * take(template, 1, pixels, start, count, step)
        for bandpass in range(edges.size - 1):
            sed = splat(0.0)
            for j in range(edges[bandpass], edges[bandpass + 1]):
                sed += nodes[_WEIGHT, j] * _unnormalised(law, nodes[_NU, j], nodes[_LOG_NU, j], log_nu0, beta, bend)
            if bandpass == 0:
                q, u = q / sed, u / sed
            else:
                row = 2 * bandpass - 2  # of the channel, which is one less than its bandpass
                write(out, row, start, count, read(out, row, start, count) + sed * q)
                write(out, row + 1, start, count, read(out, row + 1, start, count) + sed * u)


@Kernel
def add_template(sed: In1, template: In2, pixels: Index, out: Out2) -> None:
    """As `add_emission`, for an SED that is the same in every pixel, and is given as `sed[channel]`."""
    for start in range(0, pixels.size, WIDTH):
        count = min(WIDTH, pixels.size - start)
        step = stride(pixels, start, count)
        for stokes in range(2):
            amplitude = take(template, stokes, pixels, start, count, step)
            for k in range(sed.size):
                row = 2 * k + stokes
                write(out, row, start, count, read(out, row, start, count) + sed[k] * amplitude)


@inline
def _planck(nu: float, temp: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Planck's denominator eˣ - 1, where x = hν/kT; and the first two derivatives of -ln(eˣ - 1) in T."""
    x = KELVIN_PER_GHZ * nu / temp
    denominator = expm1(x)
    slope = (x + x / denominator) / temp
    return denominator, slope, slope * (x / denominator - 2.0) / temp


@Kernel
def mixing_column(law: int, nu0: float, nodes: In2, edges: Index, values: In2, rows: Index, out: Out2) -> None:
    """Write one column of A, with its first and second derivatives, for many values of the law's parameters.

    With f the law and l = ln f, what is summed over a bandpass is f, f ∂_i l and f (∂_i l ∂_j l + ∂_ij l).

    Args:
        law: `MODIFIED_BLACKBODY` or `POWER_LAW`.
        nu0: The frequency at which f is 1.
        nodes: Of the channels' bandpasses.
        edges: Of each channel's nodes.
        values: As [parameter, group].
        rows: Where to put each of the ten quantities: the value, the derivatives in parameters 0, 1 and 2, and those
            in 00, 10, 11, 20, 21 and 22. One with a negative row is not written.
        out: As [row * channels + channel, group].
    """
    channels = edges.size - 1
    log_nu0 = math.log(nu0)
    sums = table(1, _QUANTITIES)
    dl = table(1, _QUANTITIES)  # the derivatives of l
    for start in range(0, values.shape[1], WIDTH):
        count = min(WIDTH, values.shape[1] - start)
        beta = read(values, 0, start, count)
        temp = running = read(values, 1, start, count)  # whichever the law has
        pivot = read(values, 2, start, count)
        log_pivot = log(pivot)
        denominator0, slope0, curvature0 = _planck(nu0, temp if law == MODIFIED_BLACKBODY else splat(1.0))
        for quantity in range(_QUANTITIES):
            dl[0, quantity] = splat(0.0)
        for k in range(channels):
            for quantity in range(_QUANTITIES):
                sums[0, quantity] = splat(0.0)
            for node in range(edges[k], edges[k + 1]):
                log_ratio = nodes[_LOG_NU, node] - log_nu0
                dl[0, _D_BETA] = splat(log_ratio)
                if law == MODIFIED_BLACKBODY:
                    denominator, slope, curvature = _planck(nodes[_NU, node], temp)
                    f = nodes[_WEIGHT, node] * exp((beta + 1.0) * log_ratio) * denominator0 / denominator
                    dl[0, _D_TEMP] = slope - slope0
                    dl[0, _D_TEMP_TEMP] = curvature - curvature0
                else:
                    dl[0, _D_RUNNING] = (nodes[_LOG_NU, node] - log_pivot) * log_ratio
                    f = nodes[_WEIGHT, node] * exp(beta * log_ratio + running * dl[0, _D_RUNNING])
                    dl[0, _D_PIVOT_RUNNING] = -log_ratio / pivot
                    dl[0, _D_PIVOT] = running * dl[0, _D_PIVOT_RUNNING]
                    dl[0, _D_PIVOT_PIVOT] = (0.0 - dl[0, _D_PIVOT]) / pivot
                sums[0, _VALUE] += f
                for i in range(3):
                    sums[0, _FIRST + i] += f * dl[0, _FIRST + i]
                    for j in range(i + 1):
                        quantity = _SECOND + i * (i + 1) // 2 + j
                        sums[0, quantity] += f * (dl[0, _FIRST + i] * dl[0, _FIRST + j] + dl[0, quantity])
            for quantity in range(_QUANTITIES):
                if rows[quantity] >= 0:
                    write(out, rows[quantity] * channels + k, start, count, sums[0, quantity])
