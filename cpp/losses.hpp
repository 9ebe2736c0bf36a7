// Pointwise losses. Each sees one measurement: the predicted intensity s = a^2 and the amplitude y.
// They select instead of branching, so that the loops around them vectorise.
#pragma once

#include "simd.hpp"

namespace phaseless {
namespace {

// psi = weight * u, whose derivative along v is weight * v + bend * Re(conj(u) v) * u.
template <class T>
struct Term {
  T value, weight, bend, extra;
};

// For a denominator whose numerator, or whose product with u, vanishes with it.
template <class T>
T nonzero(T x) {
  return x > 0 ? x : T(1);
}

// Of a positive, finite number. The library's would keep the loop around it from vectorising.
template <class T>
[[gnu::always_inline]] inline T logarithm(T x) {
  constexpr bool single = sizeof(T) == 4;
  using Bits = std::conditional_t<single, std::uint32_t, std::uint64_t>;
  constexpr int mantissa = single ? 23 : 52;
  constexpr T whole = Bits{1} << mantissa;  // its last bit counts ones
  const auto bits = [](T number) { return __builtin_bit_cast(Bits, number); };
  // x = 2^k m, with m between the roots of 1/2 and 2.
  const Bits low = bits(T(0.7071067811865476));
  const Bits shifted = bits(x) + (bits(1) - low);
  const T m = __builtin_bit_cast(T, (shifted & ((Bits{1} << mantissa) - 1)) + low);
  const T k =
      __builtin_bit_cast(T, (shifted >> mantissa) | bits(whole)) - (whole + (single ? 127 : 1023));
  const T t = (m - 1) / (m + 1);
  T series = 0;
#pragma GCC unroll 10
  for (int n = single ? 9 : 19; n > 0; n -= 2) series = series * (t * t) + T(2) / T(n);
  return k * T(0.6931471805599453) + t * series;
}

template <class T>
struct Amplitude {
  explicit Amplitude(const double*) {}
  Term<T> operator()(T s, T a, T y) const {
    const T inverse = 1 / nonzero(a);
    const T weight = a > 0 ? (a - y) * inverse : T(1);
    return {(a - y) * (a - y) / 2, weight, (1 - weight) / nonzero(s), 0};
  }
};

template <class T>
struct SmoothedAmplitude {
  T beta, inverse_beta;
  explicit SmoothedAmplitude(const double* p) : beta(T(p[0])), inverse_beta(T(1 / p[0])) {}
  Term<T> operator()(T, T a, T y) const {
    const T knee = beta * y;
    const bool inner = a < knee;
    const T inverse = 1 / nonzero(inner ? knee : a);  // one division serves both pieces
    const T rise = (a * inverse * a * inverse + 1) / 2;
    const T gap = (inner ? knee * rise : a) - y;
    const T outer_weight = a > 0 ? gap * inverse : T(1);
    return {gap * gap / 2, inner ? rise - inverse_beta : outer_weight,
            (inner ? T(1) : y * inverse) * inverse * inverse, 0};
  }
};

// `extra` sums |s - y^2|, which the truncated form needs.
template <class T>
struct Intensity {
  explicit Intensity(const double*) {}
  Term<T> operator()(T s, T, T y) const {
    const T r = s - y * y;
    return {r * r / 4, r, 2, r < 0 ? -r : r};
  }
};

// The next three are search directions, not gradients of a smooth loss: they report the amplitude
// loss as their value, and no curvature.

// The Poisson gradient, kept where low <= s <= high and (s - y^2)^2 <= reach * s.
template <class T>
struct TruncatedIntensity {
  T low, high, reach;
  explicit TruncatedIntensity(const double* p) : low(T(p[0])), high(T(p[1])), reach(T(p[2])) {}
  Term<T> operator()(T s, T a, T y) const {
    const T r = s - y * y;
    const bool kept = (s >= low) & (s <= high) & (r * r <= reach * s);
    return {(a - y) * (a - y) / 2, kept ? 2 * r / nonzero(s) : T(0), 0, 0};
  }
};

template <class T>
struct TruncatedAmplitude {
  T threshold;
  explicit TruncatedAmplitude(const double* p) : threshold(T(p[0])) {}
  Term<T> operator()(T, T a, T y) const {
    return {(a - y) * (a - y) / 2, a > threshold * y ? (a - y) / nonzero(a) : T(0), 0, 0};
  }
};

template <class T>
struct ReweightedAmplitude {
  T damping;
  explicit ReweightedAmplitude(const double* p) : damping(T(p[0])) {}
  Term<T> operator()(T, T a, T y) const {
    return {(a - y) * (a - y) / 2, (a - y) / nonzero(a + damping * y), 0, 0};
  }
};

template <class T>
struct PerturbedAmplitude {
  T alpha;
  explicit PerturbedAmplitude(const double* p) : alpha(T(p[0])) {}
  Term<T> operator()(T s, T, T y) const {
    const T shifted = s + alpha * y * y;
    const T predicted = root(shifted);
    const T gap = predicted - root(1 + alpha) * y;
    const T weight = shifted > 0 ? gap / nonzero(predicted) : T(1);
    return {gap * gap / 2, weight, (1 - weight) / nonzero(shifted), 0};
  }
};

// (s - y^2)^2 h(s / norm) h(y^2) / 4, for y of unit mean square, where h falls smoothly from 1 at
// `start` to 0 at `end`. `extra` sums the derivative by `norm` (the squared norm of z), which adds
// a term along z to the gradient. No curvature is reported.
template <class T>
struct ActivatedIntensity {
  T start, inverse_width, inverse_norm;
  explicit ActivatedIntensity(const double* p)
      : start(T(p[0])), inverse_width(T(1 / (p[1] - p[0]))), inverse_norm(T(1 / nonzero(p[2]))) {}
  [[nodiscard]] T ramp(T q) const {
    const T t = (q - start) * inverse_width;
    const T above = t > 0 ? t : T(0);
    return above < 1 ? above : T(1);
  }
  static T activation(T t) { return 1 - t * t * t * (10 - 15 * t + 6 * t * t); }
  Term<T> operator()(T s, T, T y) const {
    const T r = s - y * y;
    const T q = s * inverse_norm;
    const T t = ramp(q);
    const T gate = activation(ramp(y * y));
    const T slope = -30 * t * t * (1 - t) * (1 - t) * inverse_width;
    const T by_s = r * r / 4 * gate * slope * inverse_norm;
    return {r * r / 4 * gate * activation(t), r * gate * activation(t) + 2 * by_s, 0, -by_s * q};
  }
};

// y s / 2, for y of any sign: the gradient is A^H diag(y) A z.
template <class T>
struct Quadratic {
  explicit Quadratic(const double*) {}
  Term<T> operator()(T s, T, T y) const { return {y * s / 2, y, 0, 0}; }
};

// A quarter of the deviance of a count y^2, for a variance that goes as `offset` + s. With no
// offset it equals the amplitude loss near a fit.
template <class T>
struct Poisson {
  T offset;
  explicit Poisson(const double* p) : offset(T(p[0])) {}
  Term<T> operator()(T s, T, T y) const {
    const T r = s - y * y;
    const T count = y * y + offset;
    const T inverse = 1 / nonzero(s + offset);
    const T share = count * inverse;
    // Near a fit the two terms cancel, so there it takes their series.
    const T q = r * inverse;
    T series = 0;
#pragma GCC unroll 10
    for (int n = sizeof(T) == 4 ? 7 : 11; n > 1; --n) series = series * q + T(1) / T(n * (n - 1));
    const bool near = (q < T(0.06)) & (q > T(-0.06));
    const T deviance = near ? r * q * series : r + count * logarithm(nonzero(share));
    return {deviance / 4, q / 2, share * inverse, 0};
  }
};

// The smoothed amplitude loss, levelling off beyond residuals of `scale`. `extra` sums the shares
// that the measurements keep of their weight.
template <class T>
struct Cauchy {
  SmoothedAmplitude<T> inner;
  T knee, inverse_knee;
  explicit Cauchy(const double* p)
      : inner(p), knee(T(p[1] * p[1] / 2)), inverse_knee(1 / nonzero(knee)) {}
  Term<T> operator()(T s, T a, T y) const {
    const Term<T> plain = inner(s, a, y);
    const T growth = 1 + plain.value * inverse_knee;
    const T kept = 1 / growth;
    const T weight = kept * plain.weight;
    return {knee * logarithm(growth), weight, kept * plain.bend - weight * weight * inverse_knee,
            kept};
  }
};

// A loss against data that u fits exactly: its curvature is the Gauss-Newton matrix. The variance
// of an intensity goes as `offset` + s, over 1 + `excess`.
template <class T>
struct Linearised {
  T offset, excess;
  explicit Linearised(const double* p) : offset(T(p[0])), excess(T(p[1])) {}
  Term<T> operator()(T s, T, T) const {
    return {0, s + offset > 0 ? T(0) : T(1), (1 + excess) / nonzero(s + offset), 0};
  }
};

// Returns visit(loss) for the loss of that kind.
template <class T, class Visitor>
auto with_loss(LossKind kind, const double* parameters, Visitor visit) {
  switch (kind) {
    case LossKind::smoothed_amplitude: return visit(SmoothedAmplitude<T>(parameters));
    case LossKind::amplitude: return visit(Amplitude<T>(parameters));
    case LossKind::intensity: return visit(Intensity<T>(parameters));
    case LossKind::truncated_intensity: return visit(TruncatedIntensity<T>(parameters));
    case LossKind::truncated_amplitude: return visit(TruncatedAmplitude<T>(parameters));
    case LossKind::reweighted_amplitude: return visit(ReweightedAmplitude<T>(parameters));
    case LossKind::perturbed_amplitude: return visit(PerturbedAmplitude<T>(parameters));
    case LossKind::activated_intensity: return visit(ActivatedIntensity<T>(parameters));
    case LossKind::poisson: return visit(Poisson<T>(parameters));
    case LossKind::cauchy: return visit(Cauchy<T>(parameters));
    case LossKind::linearised: return visit(Linearised<T>(parameters));
    default: return visit(Quadratic<T>(parameters));
  }
}

}  // namespace
}  // namespace phaseless
