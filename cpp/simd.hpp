// Vectors as wide as the instruction set that this translation unit is compiled for.
//
// This header and those built on it use an unnamed namespace and no standard containers: the linker
// keeps one copy of anything with external linkage, and that could be the AVX-512 one.
// What units share goes in the namespace PHASELESS_ISA, which is named after the instruction set.
#pragma once

#include <cstddef>
#include <cstring>
#include <new>
#include <type_traits>
#include <utility>

#include "interface.hpp"

namespace phaseless {
namespace {

#if defined(__AVX512F__) || defined(PHASELESS_WIDE)
constexpr int vector_bytes = 64;
#elif defined(__AVX2__)
constexpr int vector_bytes = 32;
#else
constexpr int vector_bytes = 16;
#endif
constexpr int cache_line = 64;
// Without a widening load, converting a tile of bytes beforehand is faster.
constexpr bool loops_read_bytes = vector_bytes > 16;

template <class T, int Lanes>
struct VectorOf {
  using type __attribute__((vector_size(Lanes * sizeof(T)))) = T;
};

template <class T>
constexpr int lanes = vector_bytes / sizeof(T);

template <class T, int Lanes = lanes<T>>
using Vector = typename VectorOf<T, Lanes>::type;

constexpr Index smaller(Index a, Index b) { return a < b ? a : b; }
constexpr Index larger(Index a, Index b) { return a < b ? b : a; }
constexpr Index divide_up(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return divide_up(a, b) * b; }

inline float root(float x) { return __builtin_sqrtf(x); }
inline double root(double x) { return __builtin_sqrt(x); }

// Listing the lanes gives one widening load, where GCC splits up a __builtin_convertvector.
template <class S, int... Lane>
[[gnu::always_inline]] inline auto widen(const S* from, std::integer_sequence<int, Lane...>) {
  return Vector<std::int32_t, sizeof...(Lane)>{from[Lane]...};
}

// Loads a vector of T from scalars stored as T or as bytes.
template <class T, class S>
[[gnu::always_inline]] inline Vector<T> load(const S* from) {
  if constexpr (std::is_same_v<S, T>) {
    Vector<T> loaded;
    std::memcpy(&loaded, from, sizeof loaded);
    return loaded;
  } else {
    return __builtin_convertvector(widen(from, std::make_integer_sequence<int, lanes<T>>{}),
                                   Vector<T>);
  }
}

// For a vector that is used several times: GCC would rather read it from memory for each use.
template <class V>
[[gnu::always_inline]] inline V in_register(V value) {
#if defined(__AVX2__) && !defined(PHASELESS_WIDE)
  asm("" : "+v"(value));
#endif
  return value;
}

template <class T>
[[gnu::always_inline]] inline void store(T* to, Vector<T> value) {
  std::memcpy(to, &value, sizeof value);
}

template <class T, int... Lane>
[[gnu::always_inline]] inline Vector<T> swap_pairs(Vector<T> v,
                                                   std::integer_sequence<int, Lane...>) {
  return Vector<T>{v[Lane ^ 1]...};
}

// (a, b, c, d, ...) -> (b, a, d, c, ...)
template <class T>
[[gnu::always_inline]] inline Vector<T> swap_pairs(Vector<T> v) {
  return swap_pairs<T>(v, std::make_integer_sequence<int, lanes<T>>{});
}

template <class T, int... Lane>
constexpr Vector<T> lane_numbers(std::integer_sequence<int, Lane...>) {
  return Vector<T>{T(Lane)...};
}

template <class T, int... Lane>
constexpr Vector<T> alternating_signs(std::integer_sequence<int, Lane...>) {
  return Vector<T>{T(Lane % 2 == 0 ? 1 : -1)...};
}

// (1, -1, 1, -1, ...): multiplying by it conjugates interleaved complex numbers.
template <class T>
constexpr Vector<T> conjugator() {
  return alternating_signs<T>(std::make_integer_sequence<int, lanes<T>>{});
}

// Ones in the last `count` lanes, zeros before.
template <class T>
[[gnu::always_inline]] inline Vector<T> last_lanes(Index count) {
  const Vector<T> zeros{};
  const Vector<T> numbers = lane_numbers<T>(std::make_integer_sequence<int, lanes<T>>{});
  return numbers >= T(lanes<T> - count) ? zeros + T(1) : zeros;
}

template <class T, int Lanes = lanes<T>>
[[gnu::always_inline]] inline T sum_lanes(Vector<T, Lanes> v) {
  if constexpr (Lanes == 2) {
    return v[0] + v[1];
  } else {
    Vector<T, Lanes / 2> halves[2];
    std::memcpy(halves, &v, sizeof v);
    return sum_lanes<T, Lanes / 2>(halves[0] + halves[1]);
  }
}

// Zeroed, cache-aligned scratch space. Make it outside parallel regions: it can throw.
template <class T>
class Buffer {
 public:
  explicit Buffer(Index size)
      : data_(static_cast<T*>(::operator new(sizeof(T) * size, std::align_val_t{cache_line}))) {
    std::memset(data_, 0, sizeof(T) * size);
  }
  ~Buffer() { ::operator delete(data_, std::align_val_t{cache_line}); }
  Buffer(const Buffer&) = delete;
  Buffer& operator=(const Buffer&) = delete;

  [[nodiscard]] T* data() const { return data_; }
  T& operator[](Index i) const { return data_[i]; }

 private:
  T* data_;
};

}  // namespace
}  // namespace phaseless
