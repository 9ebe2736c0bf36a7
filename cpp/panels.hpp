// A is read a panel at a time: as many rows as stay in cache from their product with z to their
// share of the gradient. That is what makes one read of A enough.
#pragma once

#include "gather.hpp"
#include "products.hpp"
#include "threads.hpp"

namespace phaseless {
namespace {

template <class T>
struct RowPanel : Panel<T> {
  Index index[max_panel_rows];  // row numbers in A
};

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
        row_bytes_(length_ * scalar_bytes(a)),
        panel_rows_(choose_panel_rows()),
        tiles_(in_place_ ? 0 : threads * panel_rows_ * tile_stride_) {}

  [[nodiscard]] Index length() const { return length_; }

  // How the rows of a panel are stored.
  [[nodiscard]] Storage storage() const { return in_place_ ? a_.storage : storage_for<T>; }

  // A gathered panel is gone once the next is read.
  [[nodiscard]] bool panels_last() const { return in_place_; }

  // Moves the first rows of `range` into `panel`: order[i] for each i, or i where order is null.
  // `following` is what this thread reads after `range`, so that prefetching runs on into it.
  void take(Team team, const Index* order, Range& range, Range following,
            RowPanel<T>& panel) const {
    const auto row_at = [order](Index i) { return order ? order[i] : i; };
    const Index first = range.begin;
    const Index count = panel.count = smaller(panel_rows_, range.end - first);
    range.begin += count;
    if (in_place_) {
      const auto address = [data = a_.data, stride = a_.row_stride](Index row) {
        return data + row * stride;
      };
      for (Index i = 0; i < count; ++i) panel.line[i] = address(panel.index[i] = row_at(first + i));
      const Index within = larger(count - group_rows, 0);
#pragma omp simd
      for (Index i = 0; i < within; ++i) panel.ahead[i] = panel.line[i + group_rows];
      const Range next = range.empty() ? following : range;
      for (Index i = within, at = next.begin; i < count; ++i, ++at) {
        panel.ahead[i] = at < next.end ? address(row_at(at)) : panel.line[i];
      }
    } else {
      T* tile = tiles_.data() + team.rank * panel_rows_ * tile_stride_;
      for (Index i = 0; i < count; ++i) {
        panel.index[i] = row_at(first + i);
        panel.line[i] = panel.ahead[i] = reinterpret_cast<const char*>(tile + i * tile_stride_);
      }
      gather(a_, panel.index, count, tile, tile_stride_);
    }
    fill_group(panel);
  }

  // Calls visit(panel) on this thread's share of all rows, in order.
  template <class Visitor>
  void for_each_panel(Team team, Visitor visit) const {
    RowPanel<T> panel{};
    for (Range rest = team.share({0, a_.rows}, group_rows); !rest.empty();) {
      take(team, nullptr, rest, {}, panel);
      visit(panel);
    }
  }

 private:
  static constexpr Index line = cache_line / sizeof(T);

  // In place, enough rows to outweigh a panel's fixed costs. Gathered, as many as the second-level
  // cache holds, since in Fortran order that is the length of each contiguous read.
  [[nodiscard]] Index choose_panel_rows() const {
    const Index fit = in_place_ ? Index{32} * 1024 / row_bytes_
                                : second_level_cache() / 2 / (length_ * Index{sizeof(T)});
    // Two panels, z and the gradient should fit that cache too, even with half-empty groups.
    const Index rows_in_cache = second_level_cache() / row_bytes_;
    if (in_place_ && rows_in_cache >= 6 && rows_in_cache < 10) return 2;
    const Index least = in_place_ ? group_rows : 4 * group_rows;
    const Index most = smaller(max_panel_rows, round_up(larger(a_.rows, 1), group_rows));
    return smaller(larger(fit / group_rows * group_rows, least), most);
  }

  Matrix a_;
  bool in_place_;
  Index length_, tile_stride_, row_bytes_, panel_rows_;
  Buffer<T> tiles_;
};

}  // namespace
}  // namespace phaseless
