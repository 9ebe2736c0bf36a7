// The inner loops: a group of lines against a few vectors, with all sums held in registers.
// Compiled once for each instruction set.

#include "products.hpp"

namespace phaseless {

template <class T>
struct PHASELESS_ISA::Products<T>::Call : Operands<T> {
  int parts;   // of each of a panel's values
  int signal;  // the first that this call is about
};

namespace {

template <class T>
using Call = typename Products<T>::Call;

// What a loop does; combine with |.
enum Job : std::uint8_t { multiplies = 1, accumulates = 2, measures = 4 };

// Calls step(j, keep) for each vector of the lines, and prefetches. The last, partial vector is
// read as a whole one that ends with the line; `keep` zeroes its repeated lanes.
template <class T, class S, int Rows, class Step>
[[gnu::always_inline]] inline void along_lines(const Operands<T>& operands,
                                               const char* const* lines,
                                               const char* const* following, Step step) {
  constexpr Index width = lanes<T>;
  constexpr Index line = cache_line / sizeof(S);
  // More unrolling gains nothing, and takes long to compile.
  constexpr bool pairs = width < line && sizeof(S) > 1;
  const auto whole = [](Vector<T> v) { return v; };
  const Index length = operands.length;
  const Index lines_end = length / line * line;
  const Index lead = smaller(operands.lead / cache_line * line, lines_end);
  Index j = 0;
#pragma GCC unroll 1
  for (int near_end = lead == lines_end; near_end < 2; ++near_end) {
    const char* const* from = near_end ? following : lines;
    const S* ahead[Rows];
#pragma GCC unroll 4
    for (int r = 0; r < Rows; ++r)
      ahead[r] = reinterpret_cast<const S*>(from[r]) + (near_end ? -j : lead);
    for (const Index end = lines_end - (near_end ? 0 : lead); j < end; j += line) {
#pragma GCC unroll 4
      for (int r = 0; r < Rows; ++r) __builtin_prefetch(ahead[r] + j);
#pragma GCC unroll 1
      for (Index part = 0; part < line; part += (pairs ? 2 : 1) * width) {
        step(j + part, whole);
        if constexpr (pairs) step(j + part + width, whole);
      }
    }
  }
#pragma GCC unroll 4
  for (int r = 0; r < Rows; ++r) __builtin_prefetch(following[r] + length * sizeof(S) - 1);
  for (; j < length; j += width) {
    const Vector<T> unseen = last_lanes<T>(length - j);
    step(smaller(j, length - width), [unseen](Vector<T> v) { return v * unseen; });
  }
}

template <int Jobs, class T, class S, bool ComplexLines, int Vectors>
struct Group {
  // Numbers for each line: a vector meets a complex line in a real and an imaginary part.
  static constexpr int outputs = ComplexLines ? 2 * Vectors : Vectors;
  // The sums may take half of the registers: AVX-512 has 32, the others 16.
  static constexpr int rows = outputs > (vector_bytes == 64 ? 4 : 2) ? group_rows / 2 : group_rows;

  template <class Keep>
  [[gnu::always_inline]] static void multiply_at(const S* const (&lines)[rows], Index j,
                                                 const T* input, Index stride, Keep keep,
                                                 Vector<T> (&sums)[rows][outputs],
                                                 Vector<T> (&squares)[rows]) {
    Vector<T> z[outputs];
    if constexpr ((Jobs & multiplies) != 0) {
#pragma GCC unroll 4
      for (int k = 0; k < outputs; ++k) {
        if (ComplexLines && k % 2 == 1) {
          z[k] = swap_pairs<T>(z[k - 1]);  // one shuffle serves the whole group
        } else {
          z[k] = keep(load<T>(input + k / (outputs / Vectors) * stride + j));
        }
      }
    }
#pragma GCC unroll 4
    for (int r = 0; r < rows; ++r) {
      const Vector<T> a = in_register(load<T>(lines[r] + j));
      if constexpr ((Jobs & measures) != 0) squares[r] += keep(a) * a;
      if constexpr ((Jobs & multiplies) != 0) {
#pragma GCC unroll 4
        for (int k = 0; k < outputs; ++k) sums[r][k] += a * z[k];
      }
    }
  }

  template <class Keep>
  [[gnu::always_inline]] static void accumulate_at(const S* const (&lines)[rows], Index j,
                                                   T* output, Index stride, Keep keep,
                                                   const Vector<T> (&factors)[rows][outputs]) {
    Vector<T> a[rows];
#pragma GCC unroll 4
    for (int r = 0; r < rows; ++r) a[r] = in_register(keep(load<T>(lines[r] + j)));
#pragma GCC unroll 4
    for (int k = 0; k < outputs; k += outputs / Vectors) {
      T* target = output + k / (outputs / Vectors) * stride + j;
      Vector<T> sum = load<T>(target);
#pragma GCC unroll 4
      for (int r = 0; r < rows; ++r) sum += a[r] * factors[r][k];
      if constexpr (ComplexLines) {
        Vector<T> crossed = a[0] * factors[0][k + 1];
#pragma GCC unroll 4
        for (int r = 1; r < rows; ++r) crossed += a[r] * factors[r][k + 1];
        sum += swap_pairs<T>(crossed);
      }
      store(target, sum);
    }
  }

  // Number k of a line, among a panel's values.
  template <class AnyPanel>
  [[gnu::always_inline]] static auto& value(const Call<T>& call, AnyPanel& panel, Index line,
                                            int k) {
    const bool in_pairs = outputs == 4 || ComplexLines || (outputs == 2 && call.parts == 2);
    const int signal = Jobs == multiplies || Jobs == accumulates ? call.signal : 0;
    return in_pairs ? panel.values[signal + k / 2][2 * line + k % 2]
                    : panel.values[signal + k][line];
  }

  static constexpr Vector<T> sign(int k) {
    return ComplexLines && k % 2 == 0 ? conjugator<T>() : Vector<T>{} + T(1);
  }

  // Multiplies the group of lines at `at`, and accumulates the one at `i`.
  [[gnu::always_inline]] static void run(Panel<T>& multiplied, Index at,
                                         const Panel<T>& accumulated, Index i,
                                         const Call<T>& call) {
    const S *first[rows], *second[rows];
    Vector<T> sums[rows][outputs], squares[rows], factors[rows][outputs];
#pragma GCC unroll 4
    for (int r = 0; r < rows; ++r) {
      const bool adds = i + r < accumulated.count;
      first[r] = reinterpret_cast<const S*>(multiplied.line[at + r]);
      second[r] = reinterpret_cast<const S*>(accumulated.line[adds ? i + r : 0]);
      squares[r] = Vector<T>{};
#pragma GCC unroll 4
      for (int k = 0; k < outputs; ++k) {
        sums[r][k] = Vector<T>{};
        factors[r][k] = (adds ? value(call, accumulated, i + r, k) : T(0)) * sign(k);
      }
    }
    const auto step = [&](Index j, auto keep) __attribute__((always_inline)) {
      if constexpr (Jobs != accumulates) {
        multiply_at(first, j, call.input, call.stride, keep, sums, squares);
      }
      if constexpr ((Jobs & accumulates) != 0) {
        accumulate_at(second, j, call.output, call.stride, keep, factors);
      }
    };
    along_lines<T, S, rows>(call, multiplied.line + at, multiplied.ahead + at, step);
#pragma GCC unroll 4
    for (int r = 0; r < rows; ++r) {
      if constexpr ((Jobs & measures) != 0) multiplied.energy[at + r] = sum_lanes<T>(squares[r]);
      if constexpr ((Jobs & multiplies) != 0) {
#pragma GCC unroll 4
        for (int k = 0; k < outputs; ++k) {
          value(call, multiplied, at + r, k) = sum_lanes<T>(sums[r][k] * sign(k));
        }
      }
    }
  }

  // Where the multiplied panel is the shorter, its final group just repeats.
  static void loop(Panel<T>& multiplied, const Panel<T>& accumulated, const Call<T>& asked) {
    const Call<T> call = asked;  // which no store can then be suspected of changing
    const Index end = larger(multiplied.count, accumulated.count);
    const Index last = (multiplied.count - 1) / rows * rows;
    for (Index i = 0; i < end; i += rows) run(multiplied, smaller(i, last), accumulated, i, call);
  }
};

template <class T, class S>
void square_loop(Panel<T>& /*unused*/, const Panel<T>& panel, const Call<T>& call) {
  T* totals = call.output;
  for (Index i = 0; i < panel.count; i += group_rows) {
    const S* lines[group_rows];
    T counted[group_rows];
#pragma GCC unroll 4
    for (int r = 0; r < group_rows; ++r) {
      lines[r] = reinterpret_cast<const S*>(panel.line[i + r]);
      counted[r] = i + r < panel.count ? 1 : 0;
    }
    const auto step = [&](Index j, auto keep) __attribute__((always_inline)) {
      Vector<T> sum = load<T>(totals + j);
#pragma GCC unroll 4
      for (int r = 0; r < group_rows; ++r) {
        const Vector<T> a = keep(load<T>(lines[r] + j) * counted[r]);
        sum += a * a;
      }
      store(totals + j, sum);
    };
    along_lines<T, S, group_rows>(call, panel.line + i, panel.ahead + i, step);
  }
}

// Each loop costs compile time, so only the overlap comes for two signals, and only a first
// sweep, which has one, measures on the way.
template <class T, class S, bool ComplexLines, int Vectors>
typename Products<T>::Loops loops_for(int signals) {
  constexpr int overlaps = multiplies | accumulates;
  typename Products<T>::Loops loops{Group<multiplies, T, S, ComplexLines, Vectors>::loop,
                                    Group<accumulates, T, S, ComplexLines, Vectors>::loop,
                                    Group<overlaps, T, S, ComplexLines, Vectors>::loop,
                                    nullptr,
                                    Group<measures, T, S, false, 1>::loop,
                                    square_loop<T, S>};
  if (signals == 2) {
    loops.overlap = Group<overlaps, T, S, ComplexLines, 2 * Vectors>::loop;
  } else {
    loops.measuring_overlap = Group<overlaps | measures, T, S, ComplexLines, Vectors>::loop;
  }
  return loops;
}

template <class T>
typename Products<T>::Loops choose_loops([[maybe_unused]] Storage storage, bool complex_lines,
                                         bool complex_signal, int signals) {
  if (complex_lines) return loops_for<T, T, true, 1>(signals);
  const auto for_real = [=](auto scalar) {
    using S = decltype(scalar);
    return complex_signal ? loops_for<T, S, false, 2>(signals) : loops_for<T, S, false, 1>(signals);
  };
  if constexpr (loops_read_bytes) {
    if (storage == Storage::i8) return for_real(std::int8_t{});
    if (storage == Storage::u8) return for_real(std::uint8_t{});
  }
  return for_real(T{});
}

}  // namespace

inline namespace PHASELESS_ISA {

template <class T>
Products<T>::Products(Storage storage, bool complex_lines, bool complex_signal, int signals)
    : loops_(choose_loops<T>(storage, complex_lines, complex_signal, signals)),
      parts_(complex_lines || complex_signal ? 2 : 1),
      vectors_per_signal_(complex_lines ? 1 : parts_),
      signals_(signals) {}

template <class T>
void Products<T>::each_signal(Loop loop, Panel<T>& panel, const Operands<T>& operands) const {
  for (int signal = 0; signal < signals_; ++signal) {
    Call call{operands, parts_, signal};
    call.input += operands.stride * signal * vectors_per_signal_;
    call.output += operands.stride * signal * vectors_per_signal_;
    loop(panel, panel, call);
  }
}

template <class T>
void Products<T>::multiply(Panel<T>& panel, const Operands<T>& operands, bool measuring) const {
  each_signal(loops_.multiply, panel, operands);
  if (measuring) measure(panel, operands);
}

template <class T>
void Products<T>::accumulate(Panel<T>& panel, const Operands<T>& operands) const {
  each_signal(loops_.accumulate, panel, operands);
}

template <class T>
void Products<T>::overlap(Panel<T>& multiplied, const Panel<T>& accumulated,
                          const Operands<T>& operands, bool measuring) const {
  const bool at_once = measuring && loops_.measuring_overlap;
  const Loop loop = at_once ? loops_.measuring_overlap : loops_.overlap;
  loop(multiplied, accumulated, {operands, parts_, 0});
  if (measuring && !at_once) measure(multiplied, operands);
}

template <class T>
void Products<T>::measure(Panel<T>& panel, const Operands<T>& operands) const {
  loops_.measure(panel, panel, {operands, 1, 0});
}

template <class T>
void Products<T>::add_squares(Panel<T>& panel, const Operands<T>& operands) const {
  loops_.add_squares(panel, panel, {operands, 1, 0});
}

template class Products<float>;
template class Products<double>;

}  // namespace PHASELESS_ISA
}  // namespace phaseless
