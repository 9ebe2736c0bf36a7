// The cores that a team's threads run on. Only on Linux, and only if OpenMP is not told to bind
// them.
#pragma once

#include <chrono>
#include <memory>
#include <vector>

namespace phaseless {

class Placement {
 public:
  // The leader's, before each region: it confines the team to the cores that it may use now, but
  // for its own. Linux likes to wake a thread on the core of its waker, above all in a virtual
  // machine or while BLAS's threads spin, and the two would take turns for milliseconds.
  void arrange(int threads);

  // Each other thread's, as it joins the region and after each share.
  void take_seat(int rank);

  // The leader's, every few dozen microseconds while it waits for this thread. One that has lost
  // its core would get it back only milliseconds later, so it is moved to the leader's. Says if it
  // was.
  bool lend_core_if_stalled(int rank);

 private:
  struct Seat;
  std::vector<std::shared_ptr<Seat>> seats_;  // by rank
  int taken_ = 0;
};

// Between regions a thread spins for as long as OpenMP was told to, by whoever loaded it first.
class IdleWatch {
 public:
  void start();

  // The processor time that this thread has used since, if others wanted its core, and if that was
  // long, also beside the time that has passed.
  [[nodiscard]] std::chrono::nanoseconds time_in_the_way() const;

 private:
  [[maybe_unused]] std::chrono::nanoseconds began_{}, used_{};
  [[maybe_unused]] long preemptions_ = 0;
};

}  // namespace phaseless
