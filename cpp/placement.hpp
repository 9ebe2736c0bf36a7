// The cores that a team's threads run on. Only on Linux, and only if OpenMP is not told to bind
// them.
#pragma once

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

}  // namespace phaseless
