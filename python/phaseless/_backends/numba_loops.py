"""The loops that Numba compiles. They share a file because Numba's cache only watches the caller's.

A complex problem is put in real terms: `a` holds rows of scalars, and the signal is one or two real
"planes" whose products with a row are the real and the imaginary part of u.

The first call waits for the compiler, so these keep to what compiles fast: one loop serves every pass,
and nothing here slices or allocates an array.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from .._base.arrays import Array
from .protocol import BY_BACKGROUND, BY_GAIN, CEILING, EXTRA, LEVEL, MISFIT, SLOPE, SQUARES, VALUE, Kind

_F = TypeVar("_F", bound=Callable[..., Any])


def _compiled(function: _F) -> _F:
    # These two flags let sums vectorise; NaN and infinity keep their meaning.
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    options |= {"no_cfunc_wrapper": True, "no_cpython_wrapper": function.__name__.startswith("_")}
    try:
        return cast(_F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to write a cache
        return cast(_F, numba.njit(**options)(function))


@_compiled
def _over(top: float, bottom: float) -> float:
    return top / bottom if bottom > 0 else top


@_compiled
def _ramp(q: float, start: float, end: float) -> tuple[float, float]:
    """The activation function and its slope."""
    t = 0.0 if q < start else 1.0 if q > end else (q - start) / (end - start)
    return 1 - t * t * t * (10 - 15 * t + 6 * t * t), -30 * t * t * (1 - t) * (1 - t) / (end - start)


@_compiled
def _term(
    kind: int, p0: float, p1: float, p2: float, s: float, a: float, y: float
) -> tuple[float, float, float, float]:
    """(value, weight, bend, extra) at s = a^2, as in cpp/losses.hpp; `respond` finishes Cauchy's."""
    r = s - y * y
    plain = (a - y) * (a - y) / 2
    smoothed = kind == Kind.SMOOTHED_AMPLITUDE or kind == Kind.CAUCHY
    if smoothed and a < p0 * y:
        knee = p0 * y
        t = a / knee
        rise = (t * t + 1) / 2
        gap = knee * rise - y
        return gap * gap / 2, rise - 1 / p0, 1 / (knee * knee), 0.0
    if smoothed or kind == Kind.AMPLITUDE:
        return (plain, (a - y) / a, y / a / s, 0.0) if s > 0 else (plain, 1.0, 0.0, 0.0)
    if kind == Kind.INTENSITY:
        return r * r / 4, r, 2.0, abs(r)
    if kind == Kind.TRUNCATED_INTENSITY:
        return plain, _over(2 * r, s) if p0 <= s <= p1 and r * r <= p2 * s else 0.0, 0.0, 0.0
    if kind == Kind.TRUNCATED_AMPLITUDE:
        return plain, _over(a - y, a) if a > p0 * y else 0.0, 0.0, 0.0
    if kind == Kind.REWEIGHTED_AMPLITUDE:
        return plain, _over(a - y, a + p0 * y), 0.0, 0.0
    if kind == Kind.PERTURBED_AMPLITUDE:
        shifted = s + p0 * y * y
        gap = math.sqrt(shifted) - math.sqrt(1 + p0) * y
        weight = gap / math.sqrt(shifted) if shifted > 0 else 1.0
        return gap * gap / 2, weight, _over(1 - weight, shifted), 0.0
    if kind == Kind.ACTIVATED_INTENSITY:
        q = _over(s, p2)
        active, slope = _ramp(q, p0, p1)
        gate = _ramp(y * y, p0, p1)[0]
        by_s = _over(r * r / 4 * gate * slope, p2)
        return r * r / 4 * gate * active, r * gate * active + 2 * by_s, 0.0, -by_s * q
    if kind == Kind.POISSON:
        share = _over(y * y + p0, s + p0)
        value = (r + (y * y + p0) * math.log1p(-_over(r, s + p0) if share > 0 else 0.0)) / 4
        return value, _over(r, s + p0) / 2, _over(share, s + p0), 0.0
    if kind == Kind.LINEARISED:
        return (0.0, 0.0, (1 + p1) / (s + p0), 0.0) if s + p0 > 0 else (0.0, 1.0, 0.0, 0.0)
    return y * s / 2, y, 0.0, 0.0


@_compiled
def respond(
    kind: int,
    p: Array,
    y: Array,
    weights: Array,
    u: Array,
    v: Array,
    detector: Array,
    tallies: Array,
    sums: Array,
    first: int,
    stride: int,
) -> None:
    """For y[first::stride]. u and v hold a row of one or two parts for each; `detector` holds a row of gains
    and one of backgrounds. It, v and `tallies` may have no rows."""
    is_complex = u.shape[1] == 2
    value = misfit = extra = slope = 0.0
    for i in range(first, len(y), stride):
        gain, background = (detector[0, i], detector[1, i]) if detector.shape[0] else (1.0, 0.0)
        re, im = np.float64(u[i, 0]), u[i, 1] if is_complex else 0.0
        power = re * re + im * im
        s = gain * power + background + p[LEVEL]
        s = 0.0 if s < 0 else s
        a = math.sqrt(s)
        present = y[i] < p[CEILING] or a < y[i]  # both fail for NaN
        measured, share = (y[i], weights[i]) if present else (0.0, 0.0)
        term, weight, bend, more = _term(kind, p[0], p[1], p[2], s, a, measured)
        if kind == Kind.CAUCHY:
            knee = p[1] * p[1] / 2
            more = 1 / (1 + _over(term, knee))
            term, weight = -knee * math.log(more), more * weight
            bend = more * bend - _over(weight * weight, knee)
        square = (a - measured) * (a - measured) if present else 0.0
        value += share * term
        misfit += square
        extra += share * more
        slope += share * weight / 2
        if tallies.shape[0]:
            tallies[BY_GAIN, i] += share * weight * power / 2
            tallies[BY_BACKGROUND, i] += share * weight / 2
            tallies[SQUARES, i] += square
        share *= gain
        if v.shape[0]:
            along = gain * bend * (re * v[i, 0] + (im * v[i, 1] if is_complex else 0.0))
            v[i, 0] = share * (weight * v[i, 0] + along * re)
            if is_complex:
                v[i, 1] = share * (weight * v[i, 1] + along * im)
        u[i, 0] = share * weight * re
        if is_complex:
            u[i, 1] = share * weight * im
    sums[VALUE] += value
    sums[MISFIT] += misfit
    sums[EXTRA] += extra
    sums[SLOPE] += slope


@_compiled
def measure(a: Array, rows: Array, out: Array) -> None:
    """out[i] = squared norm of row rows[i]."""
    real = out.dtype.type
    for i in range(len(out)):
        row, total = rows[i], real(0)
        for j in range(a.shape[1]):
            entry = real(a[row, j])
            total += entry * entry
        out[i] = total


@_compiled
def fuse(
    a: Array,
    rows: Array,
    planes: Array,
    products: Array,
    coefficients: Array,
    out: Array,
    kind: int,
    p: Array,
    y: Array,
    weights: Array,
    u: Array,
    v: Array,
    detector: Array,
    sums: Array,
) -> None:
    """products = A planes and out += A^H coefficients, for each signal along their first axes. Unless y is
    empty, the loss turns the products u and v into the coefficients on the way.

    Each four rows are added up while the next four are multiplied, so that memory never sits idle. They come
    one from each quarter, which makes four long streams for the processor to fetch ahead. `products` and
    `coefficients` have one spare row of zeros, which stands for every place outside `rows`.
    """
    real, old, new, count = planes.dtype.type, coefficients, products, len(rows)
    steps = (count + 3) // 4
    h0 = h1 = h2 = h3 = count
    e0 = e1 = e2 = e3 = rows[0]
    for step in range(steps + 1):
        i0 = step if step < steps else count
        i1, i2, i3 = min(i0 + steps, count), min(i0 + 2 * steps, count), min(i0 + 3 * steps, count)
        f0, f1 = rows[min(i0, count - 1)], rows[min(i1, count - 1)]
        f2, f3 = rows[min(i2, count - 1)], rows[min(i3, count - 1)]
        for k in range(planes.shape[0]):
            c0, c1, c2, c3 = old[k, h0, 0], old[k, h1, 0], old[k, h2, 0], old[k, h3, 0]
            p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = real(0)
            if planes.shape[1] == 1:
                for j in range(a.shape[1]):
                    z = planes[k, 0, j]
                    p0, p1 = p0 + real(a[f0, j]) * z, p1 + real(a[f1, j]) * z
                    p2, p3 = p2 + real(a[f2, j]) * z, p3 + real(a[f3, j]) * z
                    b0, b1, b2, b3 = real(a[e0, j]), real(a[e1, j]), real(a[e2, j]), real(a[e3, j])
                    out[k, 0, j] += c0 * b0 + c1 * b1 + c2 * b2 + c3 * b3
            else:
                d0, d1, d2, d3 = old[k, h0, 1], old[k, h1, 1], old[k, h2, 1], old[k, h3, 1]
                for j in range(a.shape[1]):
                    z, w = planes[k, 0, j], planes[k, 1, j]
                    a0, a1, a2, a3 = real(a[f0, j]), real(a[f1, j]), real(a[f2, j]), real(a[f3, j])
                    p0, p1, p2, p3 = p0 + a0 * z, p1 + a1 * z, p2 + a2 * z, p3 + a3 * z
                    q0, q1, q2, q3 = q0 + a0 * w, q1 + a1 * w, q2 + a2 * w, q3 + a3 * w
                    b0, b1, b2, b3 = real(a[e0, j]), real(a[e1, j]), real(a[e2, j]), real(a[e3, j])
                    out[k, 0, j] += c0 * b0 + c1 * b1 + c2 * b2 + c3 * b3
                    out[k, 1, j] += d0 * b0 + d1 * b1 + d2 * b2 + d3 * b3
                new[k, i0, 1], new[k, i1, 1], new[k, i2, 1], new[k, i3, 1] = q0, q1, q2, q3
                new[k, count, 1] = 0
            new[k, i0, 0], new[k, i1, 0], new[k, i2, 0], new[k, i3, 0] = p0, p1, p2, p3
            new[k, count, 0] = 0
        respond(kind, p, y, weights, u, v, detector, detector, sums, i0, steps)
        h0, h1, h2, h3, e0, e1, e2, e3 = i0, i1, i2, i3, f0, f1, f2, f3


@_compiled
def variation(z: Array, shape: Array, corner: float, weight: float, scratch: Array, gradient: Array) -> float:
    """z and its gradient are (entries, parts). As in cpp/variation.cpp, the zeros in `scratch` become the
    squared lengths in a first visit, and are inverted for the second."""
    total = 0.0
    for visit in range(2):
        stride = len(z)
        for length in shape:
            block, stride = stride, stride // length
            for first in range(0, len(z), block):
                for i in range(first, first + block - stride):
                    for k in range(z.shape[1]):
                        step = z[i + stride, k] - z[i, k]
                        if visit == 0:
                            scratch[i] += step * step
                        else:
                            gradient[i, k] -= scratch[i] * step
                            gradient[i + stride, k] += scratch[i] * step
        for i in range(len(z) if visit == 0 else 0):
            rounded = math.sqrt(scratch[i] + corner * corner)
            total += scratch[i] / (rounded + corner)
            scratch[i] = weight / rounded
    return total
