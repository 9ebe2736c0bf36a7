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

class alignas(cache_line) Barrier {
 public:
  void wait(int threads) {
    const unsigned round = __atomic_load_n(&round_, __ATOMIC_ACQUIRE);
    if (__atomic_add_fetch(&arrived_, 1, __ATOMIC_ACQ_REL) == threads) {
      __atomic_store_n(&arrived_, 0, __ATOMIC_RELAXED);
      __atomic_store_n(&round_, round + 1, __ATOMIC_RELEASE);
      return;
    }
    await_change(round_, round);
  }

 private:
  int arrived_ = 0;
  unsigned round_ = 0;
};

struct Team {
  int rank, size;
  Barrier* barrier;

  // This thread's part of `range`, cut at multiples of `grain`.
  [[nodiscard]] Range share(Range range, Index grain) const {
    const Index each = round_up(divide_up(range.end - range.begin, size), grain);
    return {smaller(range.begin + rank * each, range.end),
            smaller(range.begin + (rank + 1) * each, range.end)};
  }

  // This needs every thread at once. Where cores are short, another `in_parallel` costs less.
  void wait() const {
    if (size > 1) barrier->wait(size);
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
  Barrier barrier;
  auto as_rank = [&](int rank) { work(Team{rank, size, &barrier}); };
  if (size == 1) return as_rank(0);
  const auto call = [](void* context, int rank) {
    (*static_cast<decltype(as_rank)*>(context))(rank);
  };
  run_shares(size, call, &as_rank);
}

}  // namespace
}  // namespace phaseless
