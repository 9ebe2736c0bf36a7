// Rows that the inner loops cannot read in place (strided, Fortran-ordered, byte-swapped,
// unaligned, of another type, or shorter than a vector) are copied, a cache-sized tile at a time,
// into rows of T.
#pragma once

#include "simd.hpp"

namespace phaseless {
namespace {

// Returns visit(S{}) for the scalar type S that `storage` names.
template <class Visitor>
auto with_storage(Storage storage, Visitor visit) {
  switch (storage) {
    case Storage::f32: return visit(float{});
    case Storage::f64: return visit(double{});
    case Storage::i8: return visit(std::int8_t{});
    case Storage::u8: return visit(std::uint8_t{});
    case Storage::i16: return visit(std::int16_t{});
    case Storage::u16: return visit(std::uint16_t{});
    case Storage::i32: return visit(std::int32_t{});
    case Storage::u32: return visit(std::uint32_t{});
    case Storage::i64: return visit(std::int64_t{});
    default: return visit(std::uint64_t{});
  }
}

inline Index scalar_bytes(const Matrix& a) {
  return with_storage(a.storage, [](auto scalar) { return Index{sizeof scalar}; });
}

inline Index entry_bytes(const Matrix& a) { return scalar_bytes(a) * (a.is_complex ? 2 : 1); }
inline Index row_scalars(const Matrix& a) { return a.columns * (a.is_complex ? 2 : 1); }

// Only then is there one instruction that loads a vector from bytes.
constexpr bool widens_bytes = vector_bytes > 16;

template <class T>
bool readable_in_place(const Matrix& a) {
  const Index size = scalar_bytes(a);
  const Storage own = std::is_same_v<T, float> ? Storage::f32 : Storage::f64;
  const bool aligned =
      reinterpret_cast<std::uintptr_t>(a.data) % size == 0 && a.row_stride % size == 0;
  return (a.storage == own || (widens_bytes && size == 1)) && aligned && !a.byte_swapped &&
         a.column_stride == entry_bytes(a) && row_scalars(a) >= lanes<T>;
}

template <class S, bool Swapped>
S read_scalar(const char* from) {
  char bytes[sizeof(S)];
  std::memcpy(bytes, from, sizeof bytes);
  char ordered[sizeof(S)];
  for (std::size_t i = 0; i < sizeof(S); ++i) ordered[i] = bytes[Swapped ? sizeof(S) - 1 - i : i];
  S scalar;
  std::memcpy(&scalar, Swapped ? ordered : bytes, sizeof scalar);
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
      const auto copy = [&](Index columns) {
        for (Index j = 0; j < columns; ++j) {
          for (int part = 0; part < Parts; ++part) {
            to[j * Parts + part] = T(read_scalar<S, Swapped>(from + j * step + part * sizeof(S)));
          }
        }
      };
      width == span ? copy(span) : copy(width);  // a constant count unrolls
    }
  }
}

template <class T>
[[gnu::noinline]] void gather(const Matrix& a, const Index* rows, Index count, T* tile,
                              Index stride) {
  with_storage(a.storage, [&](auto scalar) {
    using S = decltype(scalar);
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

}  // namespace
}  // namespace phaseless
