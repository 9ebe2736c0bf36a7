#include "placement.hpp"

#ifdef __linux__
#include <pthread.h>
#include <sched.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <atomic>
#include <ctime>
#include <utility>

#include "process.hpp"

namespace phaseless {

namespace {

std::chrono::nanoseconds time_on(clockid_t clock) {
  timespec time{};
  clock_gettime(clock, &time);
  return std::chrono::seconds{time.tv_sec} + std::chrono::nanoseconds{time.tv_nsec};
}

long preemptions() {
  rusage usage{};
  getrusage(RUSAGE_THREAD, &usage);
  return usage.ru_nivcsw;
}

}  // namespace

void IdleWatch::start() {
  began_ = time_on(CLOCK_MONOTONIC);
  used_ = time_on(CLOCK_THREAD_CPUTIME_ID);
  preemptions_ = preemptions();
}

std::chrono::nanoseconds IdleWatch::time_in_the_way() const {
  const auto spun = time_on(CLOCK_THREAD_CPUTIME_ID) - used_;
  const bool is_long =
      spun > std::chrono::milliseconds{1} && 8 * spun > time_on(CLOCK_MONOTONIC) - began_;
  return is_long && preemptions() > preemptions_ ? spun : std::chrono::nanoseconds{};
}

struct Placement::Seat {
  std::atomic<pid_t> thread{0};  // none, once it has ended
  std::atomic<clockid_t> clock{};
  std::atomic<bool> lent{false};
  cpu_set_t cores{};
  std::chrono::nanoseconds used{};  // of the processor, at the leader's last look

  void move_to(const cpu_set_t& set) const {
    if (const pid_t id = thread) sched_setaffinity(id, sizeof set, &set);
  }
};

void Placement::arrange(int threads) {
  cpu_set_t cores;
  const int core = sched_getcpu();
  taken_ = 0;
  if (openmp_binds() || core < 0 || sched_getaffinity(0, sizeof cores, &cores) != 0) return;
  if (CPU_COUNT(&cores) > 1) CPU_CLR(core, &cores);
  while (static_cast<int>(seats_.size()) < threads) seats_.push_back(std::make_shared<Seat>());
  taken_ = threads;
  for (int rank = 1; rank < threads; ++rank) {
    Seat& seat = *seats_[rank];
    if (!seat.lent.exchange(false) && CPU_EQUAL(&cores, &seat.cores)) continue;
    seat.cores = cores;
    seat.move_to(cores);
  }
}

void Placement::take_seat(int rank) {
  // OpenMP ends threads, and gives them other ranks, without telling.
  struct Occupant {
    pid_t thread = static_cast<pid_t>(syscall(SYS_gettid));
    std::shared_ptr<Seat> seat;
    void leave() const {
      if (pid_t own = thread; seat) seat->thread.compare_exchange_strong(own, 0);
    }
    ~Occupant() { leave(); }
  };
  if (rank >= taken_) return;
  thread_local Occupant self;
  Seat& seat = *seats_[rank];
  if (seat.thread != self.thread) {
    self.leave();
    self.seat = seats_[rank];
    if (clockid_t clock{}; pthread_getcpuclockid(pthread_self(), &clock) == 0) seat.clock = clock;
    seat.thread = self.thread;
  } else if (!seat.lent || !seat.lent.exchange(false)) {
    return;
  }
  seat.move_to(seat.cores);
}

bool Placement::lend_core_if_stalled(int rank) {
  if (rank >= taken_ || seats_[rank]->thread == 0) return false;
  Seat& seat = *seats_[rank];
  const int core = sched_getcpu();
  const auto used = time_on(seat.clock);
  if (core < 0 || used != std::exchange(seat.used, used)) return false;
  cpu_set_t own{};
  CPU_SET(core, &own);
  seat.move_to(own);
  seat.lent = true;
  return true;
}

}  // namespace phaseless
#else
namespace phaseless {

void IdleWatch::start() {}
std::chrono::nanoseconds IdleWatch::time_in_the_way() const { return {}; }
void Placement::arrange(int /*threads*/) {}
void Placement::take_seat(int /*rank*/) {}
bool Placement::lend_core_if_stalled(int /*rank*/) { return false; }

}  // namespace phaseless
#endif
