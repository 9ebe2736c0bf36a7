// Products of a panel, which is a few contiguous lines of A, with a few vectors. The lines are rows
// of A, or stretches of its columns.
#pragma once

#include "simd.hpp"

namespace phaseless {
inline namespace PHASELESS_ISA {

constexpr int group_rows = 4;
constexpr Index max_panel_rows = 64;

template <class T>
struct Panel {
  // For z and for v: first the products with these lines, then their coefficients in the sum.
  // Complex entries are interleaved.
  alignas(cache_line) T values[2][2 * max_panel_rows];
  T energy[max_panel_rows];
  Index count;
  // Both are filled up by `fill_group`. Prefetching runs on from each line into its `ahead`: the
  // hardware stops at each page, and cannot know where a shuffled sweep goes next.
  const char *line[max_panel_rows], *ahead[max_panel_rows];
};

template <class T>
void fill_group(Panel<T>& panel) {
  for (Index i = panel.count; i % group_rows != 0; ++i)
    panel.line[i] = panel.ahead[i] = panel.line[0];
}

// Against complex lines a signal is one interleaved vector. Against real lines a complex signal is
// two vectors, its real and its imaginary part.
template <class T>
struct Operands {
  Index length;  // of a line, in scalars; at least lanes<T>
  const T* input;
  T* output;
  Index stride;  // between the vectors of each
  Index lead;    // bytes that prefetching is ahead; at most a line's length is used
};

template <class T>
class Products {
 public:
  // Lines of bytes stay so if `storage` names them; all others are of T. One signal is z; two are z
  // and v.
  Products(Storage storage, bool complex_lines, bool complex_signal, int signals);

  // values = lines times input; with `measuring`, also energy = their squared norms.
  void multiply(Panel<T>& panel, const Operands<T>& operands, bool measuring = false) const;
  // output += conj(lines) times values.
  void accumulate(Panel<T>& panel, const Operands<T>& operands) const;
  // Both in one loop: as two, memory would sit idle during the one whose lines are in cache.
  void overlap(Panel<T>& multiplied, const Panel<T>& accumulated, const Operands<T>& operands,
               bool measuring = false) const;
  void measure(Panel<T>& panel, const Operands<T>& operands) const;
  // output[j] += the squares of scalar j of the lines.
  void add_squares(Panel<T>& panel, const Operands<T>& operands) const;

  struct Call;
  using Loop = void (*)(Panel<T>&, const Panel<T>&, const Call&);
  struct Loops {
    Loop multiply, accumulate, overlap, measuring_overlap, measure, add_squares;
  };

 private:
  void each_signal(Loop loop, Panel<T>& panel, const Operands<T>& operands) const;

  Loops loops_;
  int parts_, vectors_per_signal_, signals_;
};

}  // namespace PHASELESS_ISA
}  // namespace phaseless
