// Rows that the inner loops cannot read in place (strided, byte-swapped,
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

template <class T>
constexpr Storage storage_for = std::is_same_v<T, float> ? Storage::f32 : Storage::f64;

template <class T>
bool readable_in_place(const Matrix& a) {
  const Index size = scalar_bytes(a);
  const bool aligned =
      reinterpret_cast<std::uintptr_t>(a.data) % size == 0 && a.row_stride % size == 0;
  return (a.storage == storage_for<T> || (loops_read_bytes && size == 1)) && aligned &&
         !a.byte_swapped && a.column_stride == entry_bytes(a) && row_scalars(a) >= lanes<T>;
}

}  // namespace

template <class T>
void gather(const Matrix& a, const Index* rows, Index count, T* tile, Index stride);

}  // namespace phaseless
