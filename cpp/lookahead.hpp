// Fetches what the next step will read while this one computes.
//
// A pass over frames alternates between copying and arithmetic. The processor's own prefetcher only
// runs during the copying, so without this the waits for memory would add to the arithmetic.
#pragma once

#include "simd.hpp"

namespace phaseless {
namespace {

class Lookahead {
 public:
  // Rows of `bytes` each, `stride` bytes apart. It is only a hint, and may be dropped.
  void add(const void* first, Index rows, Index bytes, Index stride) {
    if (!first || rows <= 0 || count_ == capacity) return;
    const auto start = reinterpret_cast<std::uintptr_t>(first);
    if (stride == bytes) {
      bytes *= rows;
      rows = 1;
    }
    regions_[count_++] = {start, bytes, stride, rows};
  }

  // Asks for two cache lines. Call it every dozen cycles or so.
  [[gnu::always_inline]] void step() {
    if (at_ >= end_) {
      if (current_ == count_) return;
      Region& region = regions_[current_];
      at_ = region.row / cache_line * cache_line;
      end_ = region.row + region.bytes;
      region.row += region.stride;
      current_ += --region.rows == 0;
    }
    for (int i = 0; i < 2; ++i) {
      // NOLINTNEXTLINE(performance-no-int-to-ptr): the address may lie outside any array
      __builtin_prefetch(reinterpret_cast<const void*>(at_));
      at_ += cache_line;
    }
  }

 private:
  struct Region {
    std::uintptr_t row;
    Index bytes, stride, rows;
  };
  static constexpr int capacity = 8;

  std::uintptr_t at_ = 0, end_ = 0;
  int current_ = 0, count_ = 0;
  Region regions_[capacity];
};

}  // namespace
}  // namespace phaseless
