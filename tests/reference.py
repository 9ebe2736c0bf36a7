"""The pointwise losses in plain NumPy and double precision, from their published formulas.

Each gives the term of the loss and psi, where the gradient is A^H psi(A z). Derivatives of psi are taken
from it numerically, so the kernels' own algebra is never repeated here.
"""

import numpy as np

from phaseless._backends.protocol import Kind


def _over(top, bottom):
    return top / np.where(bottom == 0, 1, bottom)


def _amplitude_term(u, y):
    return (abs(u) - y) ** 2 / 2


def smoothed_amplitude(u, y, beta):
    t = _over(abs(u), y)
    inner = (t <= beta) & (y > 0)
    gamma = t**2 / (2 * beta) + beta / 2
    outer_value, outer_psi = amplitude(u, y)
    return (
        np.where(inner, (gamma - 1) ** 2 * y**2 / 2, outer_value),
        np.where(inner, (t**2 / (2 * beta**2) + 1 / 2 - 1 / beta) * u, outer_psi),
    )


def amplitude(u, y):
    return _amplitude_term(u, y), u - y * _over(u, abs(u))


def intensity(u, y):
    r = abs(u) ** 2 - y**2
    return r**2 / 4, r * u


def truncated_intensity(u, y, low, high, reach):
    s = abs(u) ** 2
    kept = (low <= s) & (s <= high) & ((s - y**2) ** 2 <= reach * s)
    return _amplitude_term(u, y), kept * 2 * (s - y**2) * _over(u, s)


def truncated_amplitude(u, y, threshold):
    return _amplitude_term(u, y), (abs(u) > threshold * y) * amplitude(u, y)[1]


def reweighted_amplitude(u, y, damping):
    return _amplitude_term(u, y), _over(abs(u), abs(u) + damping * y) * amplitude(u, y)[1]


def perturbed_amplitude(u, y, alpha):
    predicted, measured = np.sqrt(abs(u) ** 2 + alpha * y**2), np.sqrt(y**2 + alpha * y**2)
    return (predicted - measured) ** 2 / 2, u * (1 - _over(measured, predicted))


_SMOOTH_STEP = np.polynomial.Polynomial([1, 0, 0, -10, 15, -6])


def _activation(q, start, end, order=0):
    return _SMOOTH_STEP.deriv(order)(np.clip((q - start) / (end - start), 0, 1)) / (end - start) ** order


def activated_intensity(u, y, start, end, norm):
    value, psi = intensity(u, y)
    q, gate = abs(u) ** 2 / norm, _activation(y**2, start, end)
    active, slope = _activation(q, start, end), _activation(q, start, end, 1)
    return gate * active * value, gate * (active * psi + value * slope * 2 * u / norm)


def quadratic(u, y):
    return y * abs(u) ** 2 / 2, y * u


def poisson(u, y, offset):
    mean, count = abs(u) ** 2 + offset, y**2 + offset
    return (mean - count - count * np.log(mean / count)) / 4, (1 - count / mean) * u / 2


def cauchy(u, y, beta, scale):
    value, psi = smoothed_amplitude(u, y, beta)
    return scale**2 / 2 * np.log1p(2 * value / scale**2), psi / (1 + 2 * value / scale**2)


# With parameters that put data of mean square 1 on both sides of every threshold.
LOSSES = {
    Kind.SMOOTHED_AMPLITUDE: (smoothed_amplitude, (0.6,)),
    Kind.AMPLITUDE: (amplitude, ()),
    Kind.INTENSITY: (intensity, ()),
    Kind.TRUNCATED_INTENSITY: (truncated_intensity, (0.09, 2.5, 1.7)),
    Kind.TRUNCATED_AMPLITUDE: (truncated_amplitude, (0.59,)),
    Kind.REWEIGHTED_AMPLITUDE: (reweighted_amplitude, (10.0,)),
    Kind.PERTURBED_AMPLITUDE: (perturbed_amplitude, (2.0,)),
    Kind.ACTIVATED_INTENSITY: (activated_intensity, (0.8, 3.0, 1.1)),
    Kind.QUADRATIC: (quadratic, ()),
    Kind.LINEARISED: (lambda u, y: (0 * y, 0 * u), ()),
    Kind.POISSON: (poisson, (0.3,)),
    Kind.CAUCHY: (cauchy, (0.6, 0.4)),
}
# Those whose psi is the gradient of their term, and those of them whose curvature the kernels report.
SMOOTH = [kind for kind in Kind if not kind.name.startswith(("TRUNCATED", "REWEIGHTED", "LINEARISED"))]
CURVED = [kind for kind in SMOOTH if kind != Kind.ACTIVATED_INTENSITY]


def _extra(kind, u, y, parameters):
    if kind == Kind.INTENSITY:
        return abs(abs(u) ** 2 - y**2)
    if kind == Kind.ACTIVATED_INTENSITY:  # the derivative of the term by `norm`
        start, end, norm = parameters
        slope = _activation(abs(u) ** 2 / norm, start, end, 1)
        return intensity(u, y)[0] * _activation(y**2, start, end) * slope * -(abs(u) ** 2) / norm**2
    if kind == Kind.CAUCHY:
        return 1 / (1 + 2 * smoothed_amplitude(u, y, parameters[0])[0] / parameters[1] ** 2)
    return np.zeros(np.shape(u))


def _derivative(psi, u, v):
    """Of psi(u) = w(|u|) u along v. Across u it is w. Along u it is the slope of psi on the real axis,
    by a fourth-order difference in extended precision."""
    a = abs(u).astype(np.longdouble)
    h = 1e-5 * a
    slope = _over(8 * (psi(a + h) - psi(a - h)) - (psi(a + 2 * h) - psi(a - 2 * h)), 12 * h)
    unit = _over(u, abs(u))
    along = (unit.conj() * v).real * unit
    return slope.astype(float) * along + _over(psi(a), a).astype(float) * (v - along)


def widened(a):
    return None if a is None else np.asarray(a, complex if np.iscomplexobj(a) else float)


def pointwise(kind, parameters, y, weights, u, v=None):
    """(sums, psi, its derivative along v). The sums are the loss, the misfit, the loss's statistic and
    the derivative of the loss by a background, NaN where some u is 0."""
    loss = LOSSES[kind][0]
    y, u, v = widened(y), widened(u), widened(v)
    good = ~np.isnan(y)
    y, share = np.where(good, y, 0), good * (1.0 if weights is None else widened(weights))
    value, psi = loss(u, y, *parameters)
    terms = share * value, good * (abs(u) - y) ** 2, share * _extra(kind, u, y, parameters)
    change = None if v is None else share * _derivative(lambda a: loss(a, y, *parameters)[1], u, v)
    by_background = np.where(share > 0, share * (_over(psi, u)).real / 2 + np.where(u == 0, np.nan, 0), 0)
    return np.sum([*terms, by_background], axis=-1), share * psi, change


def evaluate(A, kind, parameters, y, weights, z, v=None):
    """(sums, A^H psi(A z), its derivative along v), of the field of z."""
    A = widened(A)
    sums, *responses = pointwise(kind, parameters, y, weights, A @ z, None if v is None else A @ v)
    in_field = np.asarray if np.iscomplexobj(z) else np.real
    return sums, *(None if each is None else in_field(A.conj().T @ each) for each in responses)


def sweep(A, kind, parameters, y, z, v, order, block, step):
    """(z, v, each block's misfit) after one pass over the rows in `order`."""
    energy = (abs(widened(A)) ** 2).sum(axis=1)
    z, v, misfits = widened(z), widened(v), []
    for first in range(0, len(order), block):
        rows = order[first : first + block]
        weights = _over(energy[rows] > 0, energy[rows])
        sums, gradient, product = evaluate(A[rows], kind, parameters, y[rows], weights, z, v)
        z, v = z - step * gradient, None if v is None else v - step * product
        misfits.append(sums[1])
    return z, v, np.array(misfits)


def layouts(A):
    """The same matrix as it may lie in memory, by name."""
    m, n = A.shape

    def holding(view):
        view[...] = A
        return view

    read_only = A.copy()
    read_only.flags.writeable = False
    return {
        "c": A.copy(),
        "fortran": np.asfortranarray(A),
        "row-strided": holding(np.zeros((2 * m, n + 3), A.dtype)[::2, 1 : n + 1]),
        "column-strided": holding(np.zeros((m, 3 * n), A.dtype)[:, ::3]),
        "reversed": holding(np.zeros_like(A)[::-1, ::-1]),
        "rows-reversed": holding(np.zeros_like(A)[::-1]),
        "byte-swapped": A.astype(A.dtype.newbyteorder()),
        "unaligned": holding(np.zeros(A.nbytes + 1, np.uint8)[1:].view(A.dtype).reshape(m, n)),
        "read-only": read_only,
    }
