// A loss applied to many measurements at once: the middle of every fused kernel, and the whole
// kernel where A is applied by BLAS or FFTs.
#pragma once

#include "simd.hpp"

namespace phaseless {
namespace {

inline void operator+=(Sums& total, const Sums& part) {
  total.value += part.value;
  total.misfit += part.misfit;
  total.extra += part.extra;
  total.slope += part.slope;
}

}  // namespace

inline namespace PHASELESS_ISA {

// The most measurements in a stretch: its sums are kept in T, so long ones would lose digits.
constexpr Index max_stretch = 512;

// A loss sees intensities alone, so one copy of it serves every layout of u.
template <class T>
struct Stretch {
  T* intensity;  // predicted, without the level; replaced by the squared residual of the amplitude
  const T *y, *weights;
  T *weight, *bend;  // receive those of Term, times `weights`; a null `bend` is not worked out
  Index length;
};

template <class T>
Sums apply_loss(LossKind kind, const double* parameters, const Stretch<T>& stretch);

// At most max_stretch measurements, with complex entries interleaved. See Pointwise.
template <class T>
struct Response {
  T *u, *v;
  const T *y, *weights;
  Index length;
  const T *gain = nullptr, *background = nullptr;
  T* tallies = nullptr;
  Index tally_stride = 0;
};

template <class T>
Sums respond(LossKind kind, const double* parameters, bool is_complex, const Response<T>& r);

template <class T>
void pointwise(const Pointwise<T>& task);

}  // namespace PHASELESS_ISA
}  // namespace phaseless
