// The loops around the losses. Compiled once for each instruction set.

#include "pointwise.hpp"

#include "losses.hpp"

namespace phaseless {
namespace {

template <bool Bend, class T, class Loss>
Sums loss_loop(const Loss loss, const double* parameters, const Stretch<T>& stretch) {
  T* __restrict intensity = stretch.intensity;
  const T* __restrict measured = stretch.y;
  const T* __restrict weights = stretch.weights;
  T* __restrict weight = stretch.weight;
  T* __restrict bend = stretch.bend;
  const T level = T(parameters[level_parameter]);
  const T ceiling = T(parameters[ceiling_parameter]);
  const Index length = stretch.length;
  T value = 0, misfit = 0, extra = 0, slope = 0;
#pragma omp simd reduction(+ : value, misfit, extra, slope)
  for (Index i = 0; i < length; ++i) {
    const T lit = intensity[i] + level;
    const T s = lit < 0 ? T(0) : lit;
    const T a = root(s);
    // Both comparisons fail for NaN.
    const bool present = (measured[i] < ceiling) | (a < measured[i]);
    const T y = present ? measured[i] : T(0);
    const T kept = present ? T(1) : T(0);
    const T share = kept * weights[i];
    const auto [term_value, term_weight, term_bend, term_extra] = loss(s, a, y);
    const T square = kept * (a - y) * (a - y);
    value += share * term_value;
    misfit += square;
    extra += share * term_extra;
    slope += share * term_weight;
    intensity[i] = square;
    weight[i] = share * term_weight;
    if constexpr (Bend) bend[i] = share * term_bend;
  }
  return {value, misfit, extra, slope / 2};
}

template <int Parts, class T>
[[gnu::noinline]] Sums respond_as(LossKind kind, const double* parameters, const Response<T>& r) {
  T* __restrict u = r.u;
  T* __restrict v = r.v;
  const Index length = r.length;
  const auto dot = [](const T* a, const T* b, Index i) {
    return Parts == 2 ? a[2 * i] * b[2 * i] + a[2 * i + 1] * b[2 * i + 1] : a[i] * b[i];
  };
  alignas(cache_line) T intensity[max_stretch], weight[max_stretch], bend[max_stretch];
  for (Index i = 0; i < length; ++i) intensity[i] = dot(u, u, i);
  for (Index i = 0; r.gain && i < length; ++i) intensity[i] *= r.gain[i];
  for (Index i = 0; r.background && i < length; ++i) intensity[i] += r.background[i];
  const Sums sums = apply_loss(
      kind, parameters, Stretch<T>{intensity, r.y, r.weights, weight, v ? bend : nullptr, length});
  if (T* __restrict tallies = r.tallies) {
    const Index stride = r.tally_stride;
#pragma omp simd
    for (Index i = 0; i < length; ++i) {
      tallies[i] += weight[i] * dot(u, u, i) / 2;
      tallies[stride + i] += weight[i] / 2;
      tallies[2 * stride + i] += intensity[i];
    }
  }
  for (Index i = 0; r.gain && i < length; ++i) weight[i] *= r.gain[i];
  if (v) {
    for (Index i = 0; r.gain && i < length; ++i) bend[i] *= r.gain[i] * r.gain[i];
    for (Index i = 0; i < length; ++i) {
      const T along = bend[i] * dot(u, v, i);
      for (Index j = Parts * i; j < Parts * (i + 1); ++j) v[j] = weight[i] * v[j] + along * u[j];
    }
  }
  for (Index i = 0; i < length; ++i) {
    for (Index j = Parts * i; j < Parts * (i + 1); ++j) u[j] *= weight[i];
  }
  return sums;
}

}  // namespace

inline namespace PHASELESS_ISA {

template <class T>
Sums apply_loss(LossKind kind, const double* parameters, const Stretch<T>& stretch) {
  return with_loss<T>(kind, parameters, [&](auto loss) {
    return stretch.bend ? loss_loop<true>(loss, parameters, stretch)
                        : loss_loop<false>(loss, parameters, stretch);
  });
}

template <class T>
Sums respond(LossKind kind, const double* parameters, bool is_complex, const Response<T>& r) {
  return is_complex ? respond_as<2>(kind, parameters, r) : respond_as<1>(kind, parameters, r);
}

// On one thread: the caller's BLAS or FFT threads may still be spinning, and a second pool would
// fight them for the cores.
template <class T>
void pointwise(const Pointwise<T>& task) {
  const Index parts = task.is_complex ? 2 : 1;
  T ones[max_stretch];
  for (T& one : ones) one = 1;
  const auto from = [](auto* values, Index first) { return values ? values + first : nullptr; };
  for (Index signal = 0; signal < task.signals; ++signal) {
    task.sums[signal] = {};
    for (Index first = 0; first < task.length; first += max_stretch) {
      const Index at = signal * task.length + first;
      const Response<T> response{task.u + parts * at,
                                 from(task.v, parts * at),
                                 task.data.y + at,
                                 task.data.weights ? task.data.weights + first : ones,
                                 smaller(max_stretch, task.length - first),
                                 from(task.gain, first),
                                 from(task.background, first),
                                 from(task.tallies, first),
                                 task.length};
      task.sums[signal] += respond(task.data.loss, task.data.parameters + signal * parameter_count,
                                   task.is_complex, response);
    }
  }
}

template Sums apply_loss(LossKind, const double*, const Stretch<float>&);
template Sums respond(LossKind, const double*, bool, const Response<float>&);
template void pointwise(const Pointwise<float>&);
template Sums apply_loss(LossKind, const double*, const Stretch<double>&);
template Sums respond(LossKind, const double*, bool, const Response<double>&);
template void pointwise(const Pointwise<double>&);

}  // namespace PHASELESS_ISA
}  // namespace phaseless
