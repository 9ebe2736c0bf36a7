// Moving numbers between lanes: transposes, and rows of interleaved complex numbers.
#pragma once

#include "simd.hpp"

namespace phaseless {
namespace {

template <class T, class Pattern, int... Lane>
[[gnu::always_inline]] inline Vector<T> shuffle(Vector<T> a, Vector<T> b,
                                                std::integer_sequence<int, Lane...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Pattern::source(Lane, lanes<T>)...);
#else
  using Whole = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;
  return __builtin_shuffle(a, b, Vector<Whole>{Pattern::source(Lane, lanes<T>)...});
#endif
}

// Lane i of the result is lane Pattern::source(i, lanes) of a followed by b.
template <class T, class Pattern>
[[gnu::always_inline]] inline Vector<T> shuffle(Vector<T> a, Vector<T> b) {
  return shuffle<T, Pattern>(a, b, std::make_integer_sequence<int, lanes<T>>{});
}

// Within each Group of lanes, alternates runs of Run lanes from one Half of a and of b.
template <int Group, int Run, int Half>
struct Zip {
  static constexpr int source(int i, int n) {
    const int run = i % Group / Run;
    return run % 2 * n + i / Group * Group + Half * Group / 2 + run / 2 * Run + i % Run;
  }
};

// The real (0) or imaginary (1) parts of interleaved numbers.
template <int Part>
struct Unzip {
  static constexpr int source(int i, int) { return 2 * i + Part; }
};

// The same, each twice over, of a alone.
template <int Part>
struct Doubled {
  static constexpr int source(int i, int) { return i / 2 * 2 + Part; }
};

template <class T, int Group, int Run, int Distance>
[[gnu::always_inline]] inline void zip_rows(Vector<T> (&rows)[lanes<T>]) {
#pragma GCC unroll 16
  for (int i = 0; i < lanes<T>; ++i) {
    if (i & Distance) continue;
    const Vector<T> a = rows[i], b = rows[i + Distance];
    rows[i] = shuffle<T, Zip<Group, Run, 0>>(a, b);
    rows[i + Distance] = shuffle<T, Zip<Group, Run, 1>>(a, b);
  }
}

// Shuffles within 16 bytes are the cheap ones, so those squares are turned first, then exchanged.
template <class T>
[[gnu::always_inline]] inline void transpose(Vector<T> (&rows)[lanes<T>]) {
  constexpr int square = 16 / sizeof(T);
  if constexpr (square == 4) zip_rows<T, square, 1, 2>(rows);
  zip_rows<T, square, 1, 1>(rows);
  if constexpr (lanes<T> >= 2 * square) zip_rows<T, 2 * square, square, square>(rows);
  if constexpr (lanes<T> >= 4 * square) zip_rows<T, 4 * square, 2 * square, 2 * square>(rows);
}

// a * b, or a * conj(b), for interleaved complex numbers.
template <class T, bool Conjugate>
[[gnu::always_inline]] inline Vector<T> complex_product(Vector<T> a, Vector<T> b) {
  const Vector<T> straight = a * shuffle<T, Doubled<0>>(b, b);
  const Vector<T> crossed = swap_pairs<T>(a) * shuffle<T, Doubled<1>>(b, b);
  return Conjugate ? straight + crossed * conjugator<T>() : straight - crossed * conjugator<T>();
}

// Loads the first `count` lanes, and zeros after them.
template <class T>
[[gnu::noinline]] Vector<T> load_part(const T* from, Index count) {
  Vector<T> loaded{};
  if (count > 0) std::memcpy(&loaded, from, sizeof(T) * smaller(count, lanes<T>));
  return loaded;
}

template <class T>
[[gnu::noinline]] void store_part(T* to, Vector<T> value, Index count) {
  if (count > 0) std::memcpy(to, &value, sizeof(T) * smaller(count, lanes<T>));
}

// to[i] = formula(from[i]...) for `count` scalars, a vector at a time.
template <class T, class Formula, class... Pointers>
[[gnu::always_inline]] inline void map_row(T* to, Index count, Formula formula, Pointers... from) {
  Index i = 0;
  for (; i + lanes<T> <= count; i += lanes<T>) store(to + i, formula(load<T>(from + i)...));
  if (i < count) store_part(to + i, formula(load_part<T>(from + i, count - i)...), count - i);
}

}  // namespace
}  // namespace phaseless
