// An axis at a time, in runs of neighbouring entries: the loops are the same for any number of
// axes.

#include "variation.hpp"

#include "simd.hpp"

namespace phaseless {
namespace {

constexpr Index summed_in_t = 512;  // longer sums would lose digits

// visit(first, count, stride) covers every entry that has a next one along an axis, `stride` on.
template <class T, class Visitor>
void for_runs(const Variation<T>& task, Visitor visit) {
  Index stride = task.size;
  for (Index axis = 0; axis < task.axes; ++axis) {
    const Index block = stride;
    stride /= task.shape[axis];
    for (Index first = 0; first < task.size; first += block) visit(first, block - stride, stride);
  }
}

// Replaces the squared lengths by weight / the rounded lengths, and returns the variation.
template <class T>
double invert_lengths(T* squares, Index size, T corner, T weight) {
  double total = 0;
  for (Index first = 0; first < size; first += summed_in_t) {
    const Index end = smaller(size, first + summed_in_t);
    T part = 0;
#pragma omp simd reduction(+ : part)
    for (Index i = first; i < end; ++i) {
      const T length = root(squares[i] + corner * corner);
      part += squares[i] / (length + corner);  // length - corner, without the cancellation
      squares[i] = weight / length;
    }
    total += part;
  }
  return total;
}

// An entry has so many Parts.
template <class T, int Parts>
double variation_of(const Variation<T>& task) {
  const Buffer<T> scratch(task.size);
  for_runs(task, [&](Index first, Index count, Index stride) {
    const T *here = task.z + Parts * first, *next = here + Parts * stride;
    T* squares = &scratch[first];
#pragma omp simd
    for (Index i = 0; i < count; ++i) {
      for (Index k = 0; k < Parts; ++k) {
        const T step = next[Parts * i + k] - here[Parts * i + k];
        squares[i] += step * step;
      }
    }
  });
  const double total = invert_lengths(scratch.data(), task.size, T(task.corner), T(task.weight));
  for_runs(task, [&](Index first, Index count, Index stride) {
    const T *here = task.z + Parts * first, *next = here + Parts * stride;
    const T* inverse = &scratch[first];
    // One end of each step at a time, since they overlap.
    for (Index end = 0; end < 2; ++end) {
      T* gradient = task.gradient + Parts * (first + end * stride);
      const T sign = end == 0 ? -1 : 1;
#pragma omp simd
      for (Index i = 0; i < count; ++i) {
        for (Index k = 0; k < Parts; ++k) {
          const Index at = Parts * i + k;
          gradient[at] += sign * inverse[i] * (next[at] - here[at]);
        }
      }
    }
  });
  return total;
}

}  // namespace

inline namespace PHASELESS_ISA {

template <class T>
double variation(const Variation<T>& task) {
  return task.is_complex ? variation_of<T, 2>(task) : variation_of<T, 1>(task);
}

template double variation(const Variation<float>&);
template double variation(const Variation<double>&);

}  // namespace PHASELESS_ISA
}  // namespace phaseless
