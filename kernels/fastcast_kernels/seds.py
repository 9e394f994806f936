"""The built-in SEDs, integrated over bands: per pixel for the sky, with derivatives for the model.

`nodes` has rows ν, ln ν and weight, and band k owns its columns `edges[k]:edges[k + 1]`. A law has
three parameters: (β, T, unused) for the modified black body and (β, running, pivot) for the power law.
"""

import math

from scipy import constants

from .blocks import read, stride, take, write
from .elementary import exp, expm1, log
from .jit import In1, In2, Index, Kernel, Out2, inline
from .lanes import WIDTH, Lanes, splat, table

MODIFIED_BLACKBODY, POWER_LAW = 0, 1
KELVIN_PER_GHZ = constants.h * 1e9 / constants.k


@inline
def _shape(law: int, nu: float, log_nu: float, log_nu0: float, beta: Lanes, other: Lanes) -> Lanes:
    """The law up to a constant. `other` is h/kT, or the running (with -running ln pivot added to β)."""
    if law == MODIFIED_BLACKBODY:
        return exp((beta + 1.0) * (log_nu - log_nu0)) / expm1(other * nu)
    return exp((beta + other * log_nu) * (log_nu - log_nu0))


@inline
def _parameter(values: In2, pixels: Index, start: int, count: int, step: int) -> Lanes:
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
    """Add weight × template × SED to `out[2 * channel + stokes, :]` at `pixels`.

    Each parameter is a row with one value or one per pixel. Band 0 is the template's own, in which the
    SED is 1; the channels follow.
    """
    log_nu0 = math.log(nu0)
    for start in range(0, pixels.size, WIDTH):
        count = min(WIDTH, pixels.size - start)
        step = stride(pixels, start, count)
        beta = _parameter(first, pixels, start, count, step)
        other = _parameter(second, pixels, start, count, step)
        if law == MODIFIED_BLACKBODY:
            other = KELVIN_PER_GHZ / other
        else:
            beta = beta - other * log(_parameter(third, pixels, start, count, step))
        q = weight * take(template, 0, pixels, start, count, step)
        u = weight * take(template, 1, pixels, start, count, step)
        for band in range(edges.size - 1):
            sed = splat(0.0)
            for j in range(edges[band], edges[band + 1]):
                sed += nodes[2, j] * _shape(law, nodes[0, j], nodes[1, j], log_nu0, beta, other)
            if band == 0:
                q, u = q / sed, u / sed
            else:
                row = 2 * band - 2
                write(out, row, start, count, read(out, row, start, count) + sed * q)
                write(out, row + 1, start, count, read(out, row + 1, start, count) + sed * u)


@Kernel
def add_template(sed: In1, template: In2, pixels: Index, out: Out2) -> None:
    """As `add_emission`, for an SED that is the same in every pixel."""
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
    """eˣ - 1, and the first two derivatives of -ln(eˣ - 1) in T."""
    x = KELVIN_PER_GHZ * nu / temp
    occupation = expm1(x)
    slope = (x + x / occupation) / temp
    return occupation, slope, slope * (x / occupation - 2.0) / temp


@Kernel
def mixing_column(law: int, nu0: float, nodes: In2, edges: Index, values: In2, rows: Index, out: Out2) -> None:
    """A column of A, with its derivatives, for each column of `values[parameter, :]`.

    `rows` places the value, the three first derivatives and the second ones (00, 10, 11, 20, 21, 22):
    quantity q of channel k goes to `out[rows[q] * channels + k]`, or nowhere if `rows[q]` is negative.
    """
    channels, log_nu0 = edges.size - 1, math.log(nu0)
    sums, d = table(1, 10), table(1, 10)  # d holds the derivatives of the law's logarithm
    for start in range(0, values.shape[1], WIDTH):
        count = min(WIDTH, values.shape[1] - start)
        beta, second = read(values, 0, start, count), read(values, 1, start, count)
        pivot = read(values, 2, start, count)
        log_pivot = log(pivot)
        occupation0, slope0, bend0 = _planck(nu0, second if law == MODIFIED_BLACKBODY else splat(1.0))
        for q in range(10):
            d[0, q] = splat(0.0)
        for k in range(channels):
            for q in range(10):
                sums[0, q] = splat(0.0)
            for j in range(edges[k], edges[k + 1]):
                x = nodes[1, j] - log_nu0
                d[0, 1] = splat(x)
                if law == MODIFIED_BLACKBODY:
                    occupation, slope, bend = _planck(nodes[0, j], second)
                    f = nodes[2, j] * exp((beta + 1.0) * x) * occupation0 / occupation
                    d[0, 2], d[0, 6] = slope - slope0, bend - bend0
                else:
                    d[0, 2] = (nodes[1, j] - log_pivot) * x
                    f = nodes[2, j] * exp(beta * x + second * d[0, 2])
                    d[0, 8] = -x / pivot
                    d[0, 3] = second * d[0, 8]
                    d[0, 9] = (0.0 - d[0, 3]) / pivot
                sums[0, 0] += f
                for a in range(3):
                    sums[0, 1 + a] += f * d[0, 1 + a]
                    for b in range(a + 1):
                        q = 4 + a * (a + 1) // 2 + b
                        sums[0, q] += f * (d[0, 1 + a] * d[0, 1 + b] + d[0, q])
            for q in range(10):
                if rows[q] >= 0:
                    write(out, rows[q] * channels + k, start, count, sums[0, q])
