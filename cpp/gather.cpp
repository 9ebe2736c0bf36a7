// Compiled once for all instruction sets, as it is bound by memory.

#include "gather.hpp"

namespace phaseless {
namespace {

template <class S, bool Swapped>
S read_scalar(const char* from) {
  S scalar;
  if constexpr (Swapped && sizeof(S) > 1) {
    std::uint64_t bits = 0;
    std::memcpy(reinterpret_cast<char*>(&bits + 1) - sizeof scalar, from, sizeof scalar);
    bits = __builtin_bswap64(bits);
    std::memcpy(&scalar, &bits, sizeof scalar);
  } else {
    std::memcpy(&scalar, from, sizeof scalar);
  }
  return scalar;
}

// Goes through a few columns at a time, so that in either order each cache line is used up while
// it is at hand. In Fortran order every column is a new stream, which the hardware does not
// foresee.
template <class S, bool Swapped, int Parts, class T>
void gather_as(const Matrix& a, const Index* rows, Index count, T* tile, Index stride) {
  constexpr Index span = 8;
  const Index step = a.column_stride;
  for (Index first = 0; first < a.columns; first += span) {
    const Index width = smaller(span, a.columns - first);
    for (Index i = 0; i < count; ++i) {
      const char* from = a.data + rows[i] * a.row_stride + first * step;
      const Index ahead = 2 * span + i % span;
      if (first + ahead < a.columns) __builtin_prefetch(from + ahead * step);
      T* to = tile + i * stride + first * Parts;
      const auto copy = [&](Index j) {
        to[j * Parts] = T(read_scalar<S, Swapped>(from + j * step));
        if (Parts == 2) to[j * 2 + 1] = T(read_scalar<S, Swapped>(from + j * step + sizeof(S)));
      };
      if (width == span) {
#pragma GCC unroll 8
        for (Index j = 0; j < span; ++j) copy(j);
      } else {
        for (Index j = 0; j < width; ++j) copy(j);
      }
    }
  }
}

template <class S, class T>
void convert_rows(const Matrix& a, const Index* rows, Index count, T* tile, Index stride) {
  const Index length = row_scalars(a);
  for (Index i = 0; i < count; ++i) {
    const char* from = a.data + rows[i] * a.row_stride;
    T* to = tile + i * stride;
#pragma omp simd
    for (Index j = 0; j < length; ++j) to[j] = T(read_scalar<S, false>(from + j * sizeof(S)));
  }
}

}  // namespace

template <class T>
void gather(const Matrix& a, const Index* rows, Index count, T* tile, Index stride) {
  with_storage(a.storage, [&](auto scalar) {
    using S = decltype(scalar);
    if (a.column_stride == entry_bytes(a) && !a.byte_swapped) {
      return convert_rows<S>(a, rows, count, tile, stride);
    }
    if constexpr (std::is_floating_point_v<S>) {
      if (a.is_complex) {
        return a.byte_swapped ? gather_as<S, true, 2>(a, rows, count, tile, stride)
                              : gather_as<S, false, 2>(a, rows, count, tile, stride);
      }
    }
    return a.byte_swapped ? gather_as<S, true, 1>(a, rows, count, tile, stride)
                          : gather_as<S, false, 1>(a, rows, count, tile, stride);
  });
}

template void gather(const Matrix&, const Index*, Index, float*, Index);
template void gather(const Matrix&, const Index*, Index, double*, Index);

}  // namespace phaseless
