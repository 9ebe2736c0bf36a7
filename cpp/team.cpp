#include "team.hpp"

#ifdef _OPENMP
#include <omp.h>
#endif

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <exception>
#include <thread>
#include <vector>

#include "placement.hpp"
#include "process.hpp"

namespace phaseless {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

// False if the condition is not met within that time.
template <class Condition>
bool spin(Clock::duration patience, Condition met) {
  if (met()) return true;
  for (const auto began = Clock::now(); !met();) {
    if (Clock::now() - began > patience) return false;
#ifdef __x86_64__
    __builtin_ia32_pause();
#endif
  }
  return true;
}

// Steps are a few dozen microseconds apart, so this spins first. It never yields: beside a thread
// that does not, that loses a whole time slice, whereas a sleeper is let in as soon as it wakes.
template <class Condition>
void await(Condition met, Clock::duration spinning = 300us) {
  if (spin(spinning, met)) return;
  while (!met()) std::this_thread::sleep_for(20us);
}

// What the other threads have lately saved a leader, less the waiting that they caused. A thread
// that loses its core holds up a region for milliseconds; where that keeps happening, the leader
// does all shares itself for a while. The shares stay the same, and so do the bits.
class Payoff {
 public:
  [[nodiscard]] bool worthwhile(Clock::time_point now) const { return now >= alone_until_; }

  void add(Clock::duration saved, Clock::time_point now) {
    balance_ = std::min<Clock::duration>(balance_ + saved, most_credit);
    if (balance_ == most_credit) rest_per_loss_ = 1;
    if (balance_ > -most_debt) return;
    alone_until_ = now + std::min<Clock::duration>(-balance_ * rest_per_loss_, longest_rest);
    rest_per_loss_ = std::min(2 * rest_per_loss_, 16);
    balance_ = {};
  }

 private:
  static constexpr auto most_credit = 10ms, most_debt = 2ms, longest_rest = 200ms;
  int rest_per_loss_ = 1;
  Clock::duration balance_{};
  Clock::time_point alone_until_;
};

class Region;

// What a calling thread keeps from one region to the next. So solves side by side share nothing.
struct Leader {
  Payoff payoff;
  Placement placement;
  Region* region = nullptr;  // the one that it is in
  int team = 1;              // the threads that OpenMP has had for it
  int forks = 0;
};

Leader& this_leader() {
  thread_local Leader leader;
  return leader;
}

class Region {
 public:
  Region(Leader& leader, int shares) : leader_(leader), shares_(shares) {}

  [[nodiscard]] int size() const { return static_cast<int>(shares_.size()); }

  // How long the team, going by one of it, held up other threads since the last region.
  [[nodiscard]] Clock::duration obstruction() const { return obstruction_; }

  // For each thread but the leader, until the leader closes the region.
  void help(int rank, int threads) {
    const auto served = [&] {
      bool any = false;
      for (int share = rank; share < size(); share += threads) {
        any |= shares_[share].run_unless_begun(share);
      }
      return any;
    };
    if (rank >= size()) return;
    thread_local IdleWatch idle;
    if (rank == 1) obstruction_ = std::min<Clock::duration>(idle.time_in_the_way(), 10ms);
    while (!closed_) {
      leader_.placement.take_seat(rank);
      await([&] { return served() || closed_; });
    }
    shares_[rank].left = true;
    if (rank == 1) idle.start();
  }

  // Runs the kernel, and returns what it throws: nothing may be thrown out of a parallel region.
  std::exception_ptr lead(Job kernel, int threads) {
    std::exception_ptr failure;
    threads_ = threads;
    leader_.region = this;
    try {
      kernel(0);
    } catch (...) {
      failure = std::current_exception();
    }
    leader_.region = nullptr;
    return failure;
  }

  // A region ends only when each thread has got to its end.
  void close() {
    closed_ = true;
    for (int rank = 1; rank < std::min(threads_, size()); ++rank) {
      watch(rank, [&] { return shares_[rank].left.load(); });
    }
  }

  void step(int shares, Job work) {
    const auto began = Clock::now();
    for (int share = 1; share < shares; ++share) shares_[share].offer(work);
    work(0);
    int own = 1;
    for (int share = 1; share < shares; ++share) own += shares_[share].run_unless_begun(share);
    const auto worked = Clock::now();
    for (int share = 1; share < shares; ++share) {
      const auto done = [&] { return shares_[share].done(); };
      if (!watch(share % threads_, done)) await(done, 0us);
    }
    const auto ended = Clock::now();
    leader_.payoff.add((worked - began) * (shares - own) / own - (ended - worked), ended);
  }

 private:
  // Spins for another thread. False if the leader had better leave its core.
  template <class Condition>
  bool watch(int rank, Condition met) {
    for (int looks = 0; !spin(50us, met); ++looks) {
      if (looks == 100 || leader_.placement.lend_core_if_stalled(rank)) return false;
    }
    return true;
  }

  class alignas(128) Share {
   public:
    std::atomic<bool> left{false};  // the thread of this rank, the region

    [[nodiscard]] bool done() const { return state_ == State::done; }

    void offer(Job work) {
      work_ = work;
      state_.store(State::offered, std::memory_order_release);
    }

    bool run_unless_begun(int number) {
      State seen = state_;
      if (seen != State::offered || !state_.compare_exchange_strong(seen, State::begun)) {
        return false;
      }
      work_(number);
      state_.store(State::done, std::memory_order_release);
      return true;
    }

   private:
    enum class State : std::uint8_t { done, offered, begun };
    std::atomic<State> state_{State::done};
    Job work_{};
  };

  Leader& leader_;
  std::vector<Share> shares_;
  int threads_ = 1;
  Clock::duration obstruction_{};
  std::atomic<bool> closed_{false};
};

// Starts up to `count` threads on member(1), member(2), ...: as many as the system allows.
template <class Member>
std::vector<std::thread> start_threads(int count, Member member) {
  std::vector<std::thread> threads;
  for (int rank = 1; rank <= count; ++rank) {
    try {
      threads.emplace_back(member, rank);
    } catch (const std::exception&) {
      break;
    }
  }
  return threads;
}

#ifdef _OPENMP
// OpenMP ends the process if the system refuses it a thread, so each new one is tried out first.
int obtainable(int threads) {
  int& proven = this_leader().team;
  if (threads > proven) {
    std::atomic<bool> counted{false};
    auto trial =
        start_threads(threads - proven, [&](int) { await([&] { return counted.load(); }); });
    counted = true;
    for (std::thread& thread : trial) thread.join();
    proven += static_cast<int>(trial.size());
  }
  return proven = std::min(threads, proven);
}
#endif

// Calls member(rank, size) on each thread of a team, with this one as rank 0.
template <class Member>
void on_each_thread(int threads, int useful, Member member) {
#ifdef _OPENMP
  if (openmp_is_usable()) {
#pragma omp parallel num_threads(obtainable(std::min(threads, omp_get_thread_limit())))
    member(omp_get_thread_num(), omp_get_num_threads());
    return;
  }
#endif
  threads = useful;
  auto others = start_threads(threads - 1, [&](int rank) { member(rank, threads); });
  member(0, threads);
  for (std::thread& thread : others) thread.join();
}

}  // namespace

void run_team(int threads, int useful, Job lead) {
  Leader& leader = this_leader();
  const auto asked = Clock::now();
  if (!leader.payoff.worthwhile(asked)) {
    lead(0);
    return;
  }
  if (leader.forks != forks()) leader = {{}, {}, nullptr, 1, forks()};
  Region region(leader, useful);
  leader.placement.arrange(useful);
  std::exception_ptr failure;
  Clock::duration leading{};
  on_each_thread(threads, useful, [&](int rank, int size) {
    if (rank > 0) {
      region.help(rank, size);
      return;
    }
    const auto began = Clock::now();
    failure = region.lead(lead, size);
    leading = Clock::now() - began;
    region.close();
  });
  const auto ended = Clock::now();
  leader.payoff.add(leading - (ended - asked) - region.obstruction(), ended);
  if (failure) std::rethrow_exception(failure);
}

void run_shares(int shares, Job work) {
  const Leader& leader = this_leader();
  if (leader.region && shares <= leader.region->size() && leader.payoff.worthwhile(Clock::now())) {
    leader.region->step(shares, work);
  } else {
    for (int share = 0; share < shares; ++share) work(share);
  }
}

}  // namespace phaseless
