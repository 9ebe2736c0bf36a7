// Teams of threads. Work is split by rank alone, whichever thread then does it, so the same thread
// count always adds in the same order.
#pragma once

#include "simd.hpp"
#include "team.hpp"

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

template <class Function>
Job job_of(Function& function) {
  return {[](void* context, int share) { (*static_cast<Function*>(context))(share); }, &function};
}

// Runs a kernel in one parallel region, whose steps have at most `useful` shares.
template <class Kernel>
void with_team(int threads, int useful, Kernel kernel) {
  auto lead = [&](int /*share*/) { kernel(); };
  useful > 1 ? run_team(threads, useful, job_of(lead)) : lead(0);
}

// One step of a kernel: work(team) for each rank below `size`. It must not throw, nor nest.
template <class Work>
void in_parallel(int size, Work work) {
  auto as_rank = [&](int rank) { work(Team{rank, size}); };
  size > 1 ? run_shares(size, job_of(as_rank)) : as_rank(0);
}

}  // namespace
}  // namespace phaseless
