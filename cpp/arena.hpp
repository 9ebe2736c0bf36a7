// Scratch space cut from one block of the caller's.
#pragma once

#include "simd.hpp"

namespace phaseless {
namespace {

// Without a block it hands out null pointers, and only counts how large the block must be.
class Arena {
 public:
  explicit Arena(char* block)
      : block_(block),
        used_(static_cast<Index>(-reinterpret_cast<std::uintptr_t>(block) % cache_line)) {}

  // Cache-aligned, and not cleared.
  template <class T>
  T* take(Index count) {
    const Index at = used_;
    used_ += round_up(count * Index{sizeof(T)}, cache_line);
    return block_ && count > 0 ? reinterpret_cast<T*>(block_ + at) : nullptr;
  }

  [[nodiscard]] Index bytes() const { return used_ + cache_line; }

 private:
  char* block_;
  Index used_;
};

template <class T>
void clear(T* values, Index count) {
  if (count > 0) std::memset(values, 0, sizeof(T) * count);
}

}  // namespace
}  // namespace phaseless
