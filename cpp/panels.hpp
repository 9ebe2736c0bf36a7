// A is read a panel at a time: as many rows as stay in cache from their product with z to their
// share of the gradient. That is what makes one read of A enough.
#pragma once

#include "gather.hpp"
#include "products.hpp"
#include "threads.hpp"

namespace phaseless {
namespace {

constexpr Index max_panel_rows = 64;
constexpr Index second_level_cache = Index{1024} * 1024;

template <class T>
struct Panel {
  // For u and for v: first the products with these rows, then their coefficients in the sum.
  // Complex entries are interleaved.
  alignas(cache_line) T values[2][2 * max_panel_rows];
  T energy[max_panel_rows];
  Index count;
  Index index[max_panel_rows];  // row numbers in A
  // Where the rows are read, filled up to whole groups, and then the group to prefetch after them.
  const char* row[max_panel_rows + group_rows];
};

template <class T>
struct Operands {
  Index length;  // of a row, in scalars
  const T* input;
  T* output;
  Index stride;  // between the vectors of each
};

// Multiplies or measures the rows of `fresh`, and accumulates those of `earlier`.
template <class T>
using PanelLoop = void (*)(Panel<T>& fresh, const Panel<T>& earlier, const Operands<T>&);

// Parts is 1 where u is real and 2 where it is complex; Signals is 1 for z, 2 for z and v.
template <int Jobs, class T, class S, bool ComplexRows, int Parts, int Signals>
void panel_loop(Panel<T>& fresh, const Panel<T>& earlier, const Operands<T>& operands) {
  using Rows = Group<T, S, ComplexRows, ComplexRows ? Signals : Parts * Signals>;
  const auto row = [](const Panel<T>& panel, Index i) {
    return reinterpret_cast<const S*>(panel.row[i]);
  };
  // Only a last panel is shorter than the one before it; its final group then just repeats.
  const Index last_fresh = (fresh.count - 1) / Rows::rows * Rows::rows;
  for (Index i = 0; i < larger(fresh.count, earlier.count); i += Rows::rows) {
    const Index at = smaller(i, last_fresh);
    Rows group;
    for (int r = 0; r < Rows::rows; ++r) {
      const bool adds = i + r < earlier.count;
      group.fresh[r] = row(fresh, at + r);
      group.next[r] = row(fresh, at + r + Rows::rows);
      group.earlier[r] = adds ? row(earlier, i + r) : group.fresh[r];
      for (int k = 0; k < Rows::outputs; ++k) {
        group.coefficients[r][k] =
            adds ? earlier.values[k / Parts][(i + r) * Parts + k % Parts] : 0;
      }
    }
    T products[Rows::rows][Rows::outputs];
    group.template run<Jobs>(operands.length, operands.input, operands.output, operands.stride,
                             products, fresh.energy + at);
    for (int r = 0; r < Rows::rows && (Jobs & multiply) != 0; ++r) {
      for (int k = 0; k < Rows::outputs; ++k) {
        fresh.values[k / Parts][(at + r) * Parts + k % Parts] = products[r][k];
      }
    }
  }
}

// Hands out the rows of A as panels, to each of up to `threads` threads.
template <class T>
class PanelReader {
 public:
  PanelReader(const Matrix& a, int threads)
      : a_(a),
        in_place_(readable_in_place<T>(a)),
        length_(larger(row_scalars(a), lanes<T>)),
        // An odd number of cache lines keeps a tile's rows out of each other's cache sets.
        tile_stride_((divide_up(length_, line) | 1) * line),
        panel_rows_(choose_panel_rows()),
        tiles_(in_place_ ? 0 : threads * panel_rows_ * tile_stride_) {}

  [[nodiscard]] Index length() const { return length_; }

  // A gathered panel is gone once the next is read.
  [[nodiscard]] bool panels_last() const { return in_place_; }

  template <int Jobs, int Signals>
  [[nodiscard]] PanelLoop<T> loop(bool complex_signal) const {
    if (a_.is_complex) return panel_loop<Jobs, T, T, true, 2, Signals>;
    const auto for_storage = [=](auto scalar) -> PanelLoop<T> {
      using S = decltype(scalar);
      return complex_signal ? panel_loop<Jobs, T, S, false, 2, Signals>
                            : panel_loop<Jobs, T, S, false, 1, Signals>;
    };
    if constexpr (widens_bytes) {
      if (in_place_ && a_.storage == Storage::i8) return for_storage(std::int8_t{});
      if (in_place_ && a_.storage == Storage::u8) return for_storage(std::uint8_t{});
    }
    return for_storage(T{});
  }

  // Moves the first rows of `range` into `panel`: order[i] for each i, or i where order is null.
  // `following` is what this thread reads after `range`, so that prefetching runs on into it.
  void take(Team team, const Index* order, Range& range, Range following, Panel<T>& panel) const {
    const auto row_at = [order](Index i) { return order ? order[i] : i; };
    panel.count = smaller(panel_rows_, range.end - range.begin);
    T* tile = tiles_.data() + (in_place_ ? 0 : team.rank * panel_rows_ * tile_stride_);
    for (Index i = 0; i < panel.count; ++i) {
      panel.index[i] = row_at(range.begin + i);
      panel.row[i] = in_place_ ? address(panel.index[i])
                               : reinterpret_cast<const char*>(tile + i * tile_stride_);
    }
    if (!in_place_) gather(a_, panel.index, panel.count, tile, tile_stride_);
    range.begin += panel.count;

    const Range next = range.empty() ? following : range;
    const Index filled = round_up(panel.count, group_rows);
    for (Index i = panel.count; i < filled + group_rows; ++i) {
      const Index ahead = next.begin + i - filled;
      const bool known = in_place_ && i >= filled && ahead < next.end;
      panel.row[i] = known ? address(row_at(ahead)) : panel.row[0];
    }
  }

  // Calls visit(panel) on this thread's share of all rows, in order.
  template <class Visitor>
  void for_each_panel(Team team, Visitor visit) const {
    Panel<T> panel{};
    for (Range rest = team.share({0, a_.rows}, group_rows); !rest.empty();) {
      take(team, nullptr, rest, {}, panel);
      visit(panel);
    }
  }

 private:
  static constexpr Index line = cache_line / sizeof(T);

  [[nodiscard]] const char* address(Index row) const { return a_.data + row * a_.row_stride; }

  // In place, enough rows to outweigh a panel's fixed costs. Gathered, as many as the second-level
  // cache holds, since in Fortran order that is the length of each contiguous read.
  [[nodiscard]] Index choose_panel_rows() const {
    const Index fit = in_place_ ? Index{32} * 1024 / (length_ * scalar_bytes(a_))
                                : second_level_cache / 2 / (length_ * Index{sizeof(T)});
    // Two panels, z and the gradient should fit that cache too, even with half-empty groups.
    const Index rows_in_cache = second_level_cache / (length_ * scalar_bytes(a_));
    if (in_place_ && rows_in_cache >= 6 && rows_in_cache < 10) return 2;
    const Index least = in_place_ ? group_rows : 4 * group_rows;
    const Index most = smaller(max_panel_rows, round_up(larger(a_.rows, 1), group_rows));
    return smaller(larger(fit / group_rows * group_rows, least), most);
  }

  Matrix a_;
  bool in_place_;
  Index length_, tile_stride_, panel_rows_;
  Buffer<T> tiles_;
};

}  // namespace
}  // namespace phaseless
