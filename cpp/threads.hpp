// Teams of threads. Work is split by rank alone, whichever thread then does it, so the same thread
// count always adds in the same order.
#pragma once

#include "pool.hpp"
#include "simd.hpp"

namespace phaseless {
namespace {

struct Range {
  Index begin, end;
  [[nodiscard]] bool empty() const { return begin >= end; }
};

struct Team {
  int rank, size;

  // This thread's part of `range`, cut at multiples of `grain`.
  [[nodiscard]] Range share(Range range, Index grain) const {
    const Index each = round_up(divide_up(range.end - range.begin, size), grain);
    return {smaller(range.begin + rank * each, range.end),
            smaller(range.begin + (rank + 1) * each, range.end)};
  }
};

// A thread costs a few microseconds to wake and join, which is about this much reading.
constexpr Index bytes_per_thread = Index{128} * 1024;

constexpr int useful_threads(int threads, Index bytes) {
  return static_cast<int>(larger(1, smaller(threads, bytes / bytes_per_thread)));
}

// Runs work(team) for each rank of a team of at most `threads`. It must not throw, nor nest.
template <class Work>
void in_parallel(int threads, Work work) {
  const int size = threads > 1 ? enlist(threads) : 1;
  auto as_rank = [&](int rank) { work(Team{rank, size}); };
  if (size == 1) return as_rank(0);
  const auto call = [](void* context, int rank) {
    (*static_cast<decltype(as_rank)*>(context))(rank);
  };
  run_shares(size, call, &as_rank);
}

}  // namespace
}  // namespace phaseless
