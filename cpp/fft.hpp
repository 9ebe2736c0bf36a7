// The discrete Fourier transform of as many lines at once as a vector has lanes.
//
// A vector holds the same element of each line, and real and imaginary parts are kept apart, so no
// butterfly needs a shuffle. The transform works in place by decimation in frequency, and leaves
// the frequencies in digit-reversed order. Its adjoint takes them in that order, so nothing is
// sorted.
#pragma once

#include "arena.hpp"
#include "lookahead.hpp"

namespace phaseless {
namespace {

template <class T>
struct Element {
  Vector<T> re, im;

  [[gnu::always_inline]] Element operator+(Element b) const { return {re + b.re, im + b.im}; }
  [[gnu::always_inline]] Element operator-(Element b) const { return {re - b.re, im - b.im}; }
  [[gnu::always_inline]] Element operator*(T factor) const { return {re * factor, im * factor}; }
  [[gnu::always_inline]] [[nodiscard]] Element times_minus_i() const { return {im, -re}; }
  [[gnu::always_inline]] [[nodiscard]] Element times(T real, T imaginary) const {
    return {re * real - im * imaginary, re * imaginary + im * real};
  }
};

// The transforms of length 2, 3, 4, 5 and 8, in natural order.

template <class T>
[[gnu::always_inline]] inline void butterfly(Element<T> (&x)[2]) {
  const Element<T> difference = x[0] - x[1];
  x[0] = x[0] + x[1];
  x[1] = difference;
}

template <class T>
[[gnu::always_inline]] inline void butterfly(Element<T> (&x)[3]) {
  const Element<T> sum = x[1] + x[2], even = x[0] - sum * T(0.5);
  const Element<T> odd = (x[1] - x[2]).times_minus_i() * T(0.8660254037844386);
  x[0] = x[0] + sum;
  x[1] = even + odd;
  x[2] = even - odd;
}

template <class T>
[[gnu::always_inline]] inline void butterfly(Element<T> (&x)[4]) {
  const Element<T> a = x[0] + x[2], b = x[0] - x[2];
  const Element<T> c = x[1] + x[3], d = (x[1] - x[3]).times_minus_i();
  x[0] = a + c;
  x[1] = b + d;
  x[2] = a - c;
  x[3] = b - d;
}

template <class T>
[[gnu::always_inline]] inline void butterfly(Element<T> (&x)[5]) {
  constexpr T cos1 = T(0.30901699437494745), cos2 = T(-0.8090169943749475);
  constexpr T sin1 = T(0.9510565162951535), sin2 = T(0.5877852522924731);
  const Element<T> a = x[1] + x[4], b = x[2] + x[3], c = x[1] - x[4], d = x[2] - x[3];
  const Element<T> even1 = x[0] + a * cos1 + b * cos2, even2 = x[0] + a * cos2 + b * cos1;
  const Element<T> odd1 = (c * sin1 + d * sin2).times_minus_i();
  const Element<T> odd2 = (c * sin2 - d * sin1).times_minus_i();
  x[0] = x[0] + a + b;
  x[1] = even1 + odd1;
  x[2] = even2 + odd2;
  x[3] = even2 - odd2;
  x[4] = even1 - odd1;
}

template <class T>
[[gnu::always_inline]] inline void butterfly(Element<T> (&x)[8]) {
  constexpr T half_root = T(0.7071067811865476);
  Element<T> even[4] = {x[0], x[2], x[4], x[6]}, odd[4] = {x[1], x[3], x[5], x[7]};
  butterfly(even);
  butterfly(odd);
  odd[1] = (odd[1] + odd[1].times_minus_i()) * half_root;
  odd[2] = odd[2].times_minus_i();
  odd[3] = (odd[3].times_minus_i() - odd[3]) * half_root;
#pragma GCC unroll 4
  for (int k = 0; k < 4; ++k) {
    x[k] = even[k] + odd[k];
    x[k + 4] = even[k] - odd[k];
  }
}

// The adjoint of a step is the same arithmetic on swapped real and imaginary parts.
template <bool Swap, class T>
[[gnu::always_inline]] inline Element<T> swapped_if(Vector<T> re, Vector<T> im) {
  return Swap ? Element<T>{im, re} : Element<T>{re, im};
}

// One butterfly on elements `part` apart, with the twiddles `w` after it, or before its adjoint.
template <int Radix, bool Adjoint, bool Twiddled, class T>
[[gnu::always_inline]] inline void twiddled_butterfly(Element<T>* x, Index part, const T* w) {
  Element<T> e[Radix];
#pragma GCC unroll 8
  for (Index k = 0; k < Radix; ++k) {
    e[k] = swapped_if<Adjoint, T>(in_register(x[k * part].re), in_register(x[k * part].im));
    if (Adjoint && Twiddled && k > 0) e[k] = e[k].times(w[2 * k - 2], w[2 * k - 1]);
  }
  butterfly(e);
#pragma GCC unroll 8
  for (Index k = 0; k < Radix; ++k) {
    if (!Adjoint && Twiddled && k > 0) e[k] = e[k].times(w[2 * k - 2], w[2 * k - 1]);
    x[k * part] = swapped_if<Adjoint, T>(e[k].re, e[k].im);
  }
}

// Splits each transform of length Radix * part, in [x, end), into Radix of length `part`.
template <int Radix, bool Adjoint, bool Twiddled, class T>
void split(Element<T>* x, const Element<T>* end, Index part, const T* twiddles, Lookahead& ahead) {
  if constexpr (!Twiddled) part = 1;
  for (; x < end; x += Radix * part) {
    for (Index j = 0; j < part; ++j) {
      for (int k = 0; k < Radix; k += 4) ahead.step();
      twiddled_butterfly<Radix, Adjoint, Twiddled>(x + j, part, twiddles + j * 2 * (Radix - 1));
    }
  }
}

// Not normalised. The length must have no prime factor above 5.
template <class T>
class Fft {
 public:
  Fft(Index length, Arena& arena) {
    for (; length > 1; length = stages_[count_++].part) {
      Stage& stage = stages_[count_];
      stage = stage_for(length);
      stage.twiddles = arena.take<T>(2 * (stage.radix - 1) * stage.part);
      if (stage.twiddles) fill_twiddles(stage);
    }
  }

  // Where `forward` leaves this frequency.
  [[nodiscard]] Index position(Index frequency) const {
    Index at = 0;
    for (int s = 0; s < count_; frequency /= stages_[s++].radix) {
      at += frequency % stages_[s].radix * stages_[s].part;
    }
    return at;
  }

  void forward(Element<T>* x, Lookahead& ahead) const { transform<false>(x, 0, ahead); }
  void adjoint(Element<T>* x, Lookahead& ahead) const { transform<true>(x, 0, ahead); }

 private:
  using Split = void (*)(Element<T>*, const Element<T>*, Index, const T*, Lookahead&);
  struct Stage {
    Index radix, part;
    Split splits[2];  // forward and adjoint
    T* twiddles;
  };
  static constexpr Index cached_elements = 16384 / sizeof(Element<T>);

  template <int Radix, bool Twiddled = true>
  static Stage stage_of(Index length) {
    return {Radix,
            length / Radix,
            {split<Radix, false, Twiddled, T>, split<Radix, true, Twiddled, T>},
            nullptr};
  }

  // The last stage needs no twiddles, so it gets the largest radix. On elements far apart, radix 8
  // would put more lines into one set of the cache than it holds.
  static Stage stage_for(Index length) {
    if (length == 8) return stage_of<8, false>(length);
    if (length == 4) return stage_of<4, false>(length);
    if (length % 5 == 0) return stage_of<5>(length);
    if (length % 3 == 0) return stage_of<3>(length);
    if (length == 2) return stage_of<2>(length);
    return length == 64 ? stage_of<8>(length) : stage_of<4>(length);
  }

  static void fill_twiddles(const Stage& stage) {
    const double turn = -6.283185307179586 / static_cast<double>(stage.radix * stage.part);
    T* to = stage.twiddles;
    for (Index j = 0; j < stage.part; ++j) {
      for (Index k = 1; k < stage.radix; ++k) {
        *to++ = T(__builtin_cos(turn * static_cast<double>(j * k)));
        *to++ = T(__builtin_sin(turn * static_cast<double>(j * k)));
      }
    }
  }

  // Depth first, until a part fits the first-level cache.
  template <bool Adjoint>
  void transform(Element<T>* x, int first, Lookahead& ahead) const {  // NOLINT(misc-no-recursion)
    if (first == count_) return;
    const Stage& top = stages_[first];
    const Index length = top.radix * top.part;
    const auto apply = [&](const Stage& s) {
      s.splits[Adjoint](x, x + length, s.part, s.twiddles, ahead);
    };
    if (length <= cached_elements) {
      for (int s = first; s < count_; ++s) apply(stages_[Adjoint ? count_ - 1 + first - s : s]);
      return;
    }
    if (!Adjoint) apply(top);
    for (Index k = 0; k < top.radix; ++k) transform<Adjoint>(x + k * top.part, first + 1, ahead);
    if (Adjoint) apply(top);
  }

  Stage stages_[40];  // 3^40 is beyond an Index
  int count_ = 0;
};

}  // namespace
}  // namespace phaseless
