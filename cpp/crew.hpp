// Threads that work on one frame together.
#pragma once

#include "arena.hpp"
#include "threads.hpp"

namespace phaseless {
namespace {

// Counts the attempts to take an item from one thread's share.
struct alignas(cache_line) Claims {
  Index count;
};

struct Assignment {
  int rank;  // of the thread
  Index item;
  Index next;  // its next item, to be fetched ahead; the number of items if there is none
};

// Each thread works through its own share of the items, and then through its neighbour's from the
// far end, since cores that are shared run at uneven speeds. So an item's result must not depend on
// who works it out.
class Crew {
 public:
  Crew(int threads, Arena& arena) : threads_(threads), claims_(arena.take<Claims>(threads)) {}

  [[nodiscard]] Index first_item(int rank, Index count) const { return count * rank / threads_; }

  // Calls work(assignment) for each item below `count`.
  template <class Work>
  void each(Index count, Work work) const {
    clear(claims_, threads_);
    in_parallel(threads_, [&](Team team) {
      const int neighbour = (team.rank + 1) % team.size;
      const Range own = share(team.rank, team.size, count),
                  other = share(neighbour, team.size, count);
      Index front = own.begin, back = other.end;
      const auto take = [&] {
        if (team.size == 1 || claim(team.rank, own)) return ++front;
        return claim(neighbour, other) ? --back : count;
      };
      for (Index item = own.empty() ? take() : front; item < count;) {
        const Index next = take();
        work(Assignment{team.rank, item, next});
        item = next;
      }
    });
  }

 private:
  static Range share(int rank, int size, Index count) {
    return {count * rank / size, count * (rank + 1) / size};
  }

  // The first item of a share is its owner's without a claim.
  [[nodiscard]] bool claim(int owner, Range items) const {
    return __atomic_add_fetch(&claims_[owner].count, 1, __ATOMIC_RELAXED) < items.end - items.begin;
  }

  int threads_;
  Claims* claims_;
};

}  // namespace
}  // namespace phaseless
