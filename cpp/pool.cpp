#include "pool.hpp"

#ifdef _OPENMP
#include <omp.h>
#endif
#include <pthread.h>
#include <sched.h>

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <csignal>
#include <cstdint>
#include <ctime>
#include <deque>
#include <exception>
#include <mutex>
#include <optional>
#include <thread>
#include <utility>

namespace phaseless {
namespace {

using Microseconds = std::chrono::microseconds;
using Nanoseconds = std::chrono::nanoseconds;

// Waiting goes from spinning to offering the core to others, and then to sleep.
struct Patience {
  Microseconds spinning, awake;
};
// Through the Python between two kernel calls. It never yields: beside a thread that does not, such
// as one of BLAS's, that loses a whole time slice, whereas a sleeper is let in as soon as it wakes.
constexpr Patience when_idle{Microseconds{200}, Microseconds{200}};
constexpr Patience between_looks{Microseconds{60}, Microseconds{60}};
constexpr Patience when_lending{Microseconds{0}, Microseconds{2000}};

// False if it is time to sleep.
template <class Condition>
bool watch(Patience patience, Condition met) {
  const auto began = std::chrono::steady_clock::now();
  while (!met()) {
    const auto waited = std::chrono::steady_clock::now() - began;
    if (waited > patience.awake) return false;
    if (waited > patience.spinning) std::this_thread::yield();
#ifdef __x86_64__
    __builtin_ia32_pause();
#endif
  }
  return true;
}

template <class Condition>
void await(Condition met, Patience patience) {
  if (watch(patience, met)) return;
  while (!met()) std::this_thread::sleep_for(Microseconds{50});
}

// A thread inherits its mask, and signals are for the program's own threads.
class SignalsBlocked {
 public:
  SignalsBlocked() {
    sigset_t blocked;
    sigfillset(&blocked);
    for (const int fault : {SIGSEGV, SIGBUS, SIGILL, SIGFPE}) sigdelset(&blocked, fault);
    pthread_sigmask(SIG_BLOCK, &blocked, &before_);
  }
  ~SignalsBlocked() { pthread_sigmask(SIG_SETMASK, &before_, nullptr); }
  SignalsBlocked(const SignalsBlocked&) = delete;
  SignalsBlocked& operator=(const SignalsBlocked&) = delete;

 private:
  sigset_t before_{};
};

#ifdef __linux__
// Where OpenMP would bind a team. If it does, it may have pinned the caller to one of these cores.
std::optional<cpu_set_t> bound_cores() {
#ifdef _OPENMP
  const auto binding = static_cast<int>(omp_get_proc_bind());
  constexpr int to_primary = 2;  // the whole team shares the first place
  if (binding != 0 && omp_get_num_places() > 0) {
    cpu_set_t cores{};
    for (int place = 0; place < (binding == to_primary ? 1 : omp_get_num_places()); ++place) {
      int numbers[CPU_SETSIZE];
      const int count = omp_get_place_num_procs(place);
      if (count > CPU_SETSIZE) return {};
      omp_get_place_proc_ids(place, numbers);
      for (int i = 0; i < count; ++i) CPU_SET(numbers[i], &cores);
    }
    return cores;
  }
#endif
  return {};
}
#endif

struct Share {
  void (*work)(void*, int);
  void* context;
  int number;
  void run() const { work(context, number); }
};

class alignas(128) Helper {
 public:
  Helper() {
    const SignalsBlocked blocked;
    thread_ = std::thread([this] { serve(); });
  }
  ~Helper() {
    announce(State::dismissed);
    thread_.join();
  }
  Helper(const Helper&) = delete;
  Helper& operator=(const Helper&) = delete;

  void offer(Share share) {
    keep_off_this_core();
    share_ = share;
    announce(State::offered);
  }

  void run_here_unless_begun() {
    if (claim(State::idle)) share_.run();
  }

  void finish() {
    const auto done = [this] { return state_ == State::idle; };
    if (watch(between_looks, done)) return;
    for (Nanoseconds before = time_used(); !watch(between_looks, done);) {
      const Nanoseconds now = time_used();
      if (now - std::exchange(before, now) < between_looks.awake / 4) {
        lend_this_core();
        await(done, when_lending);
      }
    }
  }

 private:
  enum class State : std::uint8_t { idle, offered, working, dismissed };

  bool claim(State next) {
    State expected = State::offered;
    return state_.compare_exchange_strong(expected, next);
  }

  void announce(State state) {
    state_ = state;
    if (!asleep_) return;
    const std::scoped_lock lock(mutex_);
    alarm_.notify_one();
  }

  void serve() {
    const auto called = [this] { return state_ != State::idle; };
    while (state_ != State::dismissed) {
      if (borrowing_.exchange(false) || !watch(when_idle, called)) {
        std::unique_lock lock(mutex_);
        asleep_ = true;
        // One wake-up is enough to watch again, even if the caller has taken that share back.
        if (!called()) alarm_.wait(lock);
        asleep_ = false;
      }
      if (claim(State::working)) {
        share_.run();
        state_ = State::idle;
      }
    }
  }

  // Linux likes to wake a thread on the core of its waker, above all in a virtual machine or while
  // BLAS's threads spin on the others. The two would then take turns for milliseconds.
  void keep_off_this_core() {
#ifdef __linux__
    const int core = sched_getcpu();
    if (core == avoided_core_) return;
    avoided_core_ = core;
    cpu_set_t cores;
    if (core < 0 || sched_getaffinity(0, sizeof cores, &cores) != 0) return;
    cores = bound_cores().value_or(cores);
    if (CPU_COUNT(&cores) > 1) CPU_CLR(core, &cores);
    pthread_setaffinity_np(thread_.native_handle(), sizeof cores, &cores);
#endif
  }

  // For a helper that has lost its own core halfway, and would get it back only milliseconds later.
  void lend_this_core() {
#ifdef __linux__
    const int core = sched_getcpu();
    if (core < 0 || core >= CPU_SETSIZE) return;
    cpu_set_t cores{};
    CPU_SET(core, &cores);
    borrowing_ = true;
    pthread_setaffinity_np(thread_.native_handle(), sizeof cores, &cores);
    avoided_core_ = -1;
#endif
  }

  // Of the processor; zero where the system does not tell.
  Nanoseconds time_used() {
    timespec used{};
#ifdef __linux__
    clockid_t clock{};
    if (pthread_getcpuclockid(thread_.native_handle(), &clock) == 0) clock_gettime(clock, &used);
#endif
    return std::chrono::seconds{used.tv_sec} + Nanoseconds{used.tv_nsec};
  }

  std::atomic<State> state_{State::idle};
  std::atomic<bool> asleep_{false};
  std::atomic<bool> borrowing_{false};  // the caller's core, on which it must not spin
  Share share_{};
  [[maybe_unused]] int avoided_core_ = -1;
  std::mutex mutex_;
  std::condition_variable alarm_;
  std::thread thread_;
};

// Each calling thread has its own, which end with it, so solves side by side share nothing.
std::deque<Helper>& helpers() {
  thread_local std::deque<Helper> own;
  return own;
}

}  // namespace

int enlist(int threads) {
  std::deque<Helper>& own = helpers();
  try {
    while (static_cast<int>(own.size()) < threads - 1) own.emplace_back();
  } catch (const std::exception&) {
    return static_cast<int>(own.size()) + 1;
  }
  return threads;
}

void run_shares(int shares, void (*work)(void*, int), void* context) {
  std::deque<Helper>& own = helpers();
  for (int share = 1; share < shares; ++share) own[share - 1].offer({work, context, share});
  work(context, 0);
  for (int share = 1; share < shares; ++share) own[share - 1].run_here_unless_begun();
  for (int share = 1; share < shares; ++share) own[share - 1].finish();
}

void prepare_for_fork() {
  pthread_atfork([] { helpers().clear(); }, nullptr, nullptr);
}

}  // namespace phaseless
