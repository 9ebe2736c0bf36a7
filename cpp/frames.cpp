// The passes over frames: which thread takes what, and how overlapping windows add up. Compiled
// once for each instruction set; PHASELESS_FRAME_KERNEL_SET names the copy.

#include "frame_steps.hpp"

namespace phaseless {
namespace {

// A crew takes one frame at a time. It is a single thread if frames are small and many, else all.
struct Staffing {
  int threads, crews;
};

template <class T>
Staffing staffing_for(const FramePass<T>& task, int threads) {
  constexpr Index pixels_to_wake = 16384, pixels_to_join = 4096;  // what makes a thread worth it
  constexpr Index largest_private_bytes = 1 << 20;
  const Index area = task.optics.frame.height * task.optics.frame.width;
  const Index pixels = area * task.optics.modes;
  const Index frames = task.bounds[task.blocks], block = frames / task.blocks;
  const Index woken = smaller(threads, task.signals * frames * pixels / pixels_to_wake);
  const auto team_for = [&](Index most) {
    return static_cast<int>(larger(1, smaller(woken, most)));
  };
  const int apart = team_for(smaller(block, block * pixels / pixels_to_join));
  const int together = team_for(pixels / pixels_to_join);
  // Sharing a frame moves it between caches, which is taken to cost a quarter more.
  const bool sharing_is_faster = 5 * block < 4 * divide_up(block, apart) * together;
  const bool large = 2 * area * Index{sizeof(T)} > largest_private_bytes;
  return large || sharing_is_faster ? Staffing{together, 1} : Staffing{apart, apart};
}

// A part of the signal.
struct Box {
  Range rows, columns;
  [[nodiscard]] Index width() const { return columns.end - columns.begin; }
  [[nodiscard]] Index area() const { return rows.empty() ? 0 : (rows.end - rows.begin) * width(); }
  void include(Box other) {
    rows = {smaller(rows.begin, other.rows.begin), larger(rows.end, other.rows.end)};
    columns = {smaller(columns.begin, other.columns.begin), larger(columns.end, other.columns.end)};
  }
};

constexpr Box no_box{{INT64_MAX, 0}, {INT64_MAX, 0}};

template <class T>
class Pass {
 public:
  Pass(const FramePass<T>& task, int threads, Arena& arena)
      : task_(task),
        optics_(task.optics),
        staffing_(staffing_for(task, threads)),
        vectors_(task.sources[1] ? 2 : 1),
        steps_(task, staffing_.threads / staffing_.crews, arena),
        accounts_(arena.take<Account>(staffing_.crews)) {
    for (int c = 0; c < staffing_.crews; ++c) {
      const Index room = pending_scalars(c);
      const bool own_gradient = c > 0 && task.factor_gradient && task.shared_factors;
      const Account account{steps_.take_workspace(arena),
                            {arena.take<T>(room), arena.take<T>(vectors_ == 2 ? room : 0)},
                            room,
                            arena.take<T>(own_gradient ? factor_scalars() : 0),
                            {},
                            {}};
      if (accounts_) accounts_[c] = account;
    }
  }

  [[nodiscard]] int threads() const { return staffing_.threads; }

  void run() const {
    for_crews([&](int number) { open(accounts_[number]); });
    for (Index signal = 0; signal < task_.signals; ++signal) {
      for (Index block = 0; block < task_.blocks; ++block) {
        for_crews([&](int number) { run_share(number, signal, block); });
        for (int c = 0; c < staffing_.crews && task_.sums; ++c) {
          task_.sums[signal] += accounts_[c].sums;
        }
        add_pending(signal);
      }
    }
    for (int c = 0; c < staffing_.crews; ++c) {
      const Account& account = accounts_[c];
      if (account.space.tallies) steps_.exposure().add_pixel_tallies(account.space.tallies);
      if (account.factor_gradient) {
        move_onto(task_.factor_gradient, account.factor_gradient, factor_scalars());
      }
    }
  }

 private:
  // What a crew has added up.
  struct alignas(cache_line) Account {
    Workspace<T> space;
    T* pending[2];  // what the targets are yet to get, over `box`; zero between blocks
    Index pending_scalars;
    T* factor_gradient;  // null if the crew adds straight to the caller's
    Box box;             // empty if it adds straight to the targets
    Sums sums;
  };

  [[nodiscard]] Index factor_scalars() const {
    return 2 * optics_.modes * optics_.window.height * optics_.window.width;
  }

  [[nodiscard]] const Index* corner_of(Index turn) const {
    return optics_.corners + 2 * task_.order[turn];
  }

  [[nodiscard]] Range share(Index block, int crew) const {
    const Index first = task_.bounds[block], count = task_.bounds[block + 1] - first;
    return {first + divide_up(count * crew, staffing_.crews),
            first + divide_up(count * (crew + 1), staffing_.crews)};
  }

  // One crew may add straight to the targets, unless frames of the block are yet to read them.
  [[nodiscard]] Box pending_box(Index block, int crew) const {
    const bool read_later =
        task_.targets[0] == task_.sources[0] && task_.bounds[block + 1] - task_.bounds[block] > 1;
    Box box = no_box;
    if (!task_.targets[0] || (crew == 0 && !read_later)) return box;
    const Range mine = share(block, crew);
    for (Index turn = mine.begin; turn < mine.end; ++turn) {
      const Index* corner = corner_of(turn);
      box.include({{corner[0], corner[0] + optics_.window.height},
                   {corner[1], corner[1] + optics_.window.width}});
    }
    return box;
  }

  [[nodiscard]] Index pending_scalars(int crew) const {
    Index most = 0;
    for (Index b = 0; b < task_.blocks; ++b) most = larger(most, pending_box(b, crew).area());
    return 2 * most;
  }

  void open(const Account& account) const {
    for (Index k = 0; k < vectors_; ++k) clear(account.pending[k], account.pending_scalars);
    if (account.factor_gradient) clear(account.factor_gradient, factor_scalars());
    clear(account.space.tallies, steps_.exposure().tally_scalars());
  }

  // Whether a lone crew can spread the next frame as it collects the one at this turn of the block.
  [[nodiscard]] bool relays(Index block, Index turn) const {
    if (staffing_.crews > 1 || optics_.transfer.data || optics_.shifts || task_.fields ||
        !task_.targets[0] || turn + 1 == task_.bounds[task_.blocks]) {
      return false;
    }
    if (turn + 1 < task_.bounds[block + 1] || task_.targets[0] != task_.sources[0]) return true;
    // The next frame reads what this one adds, so each band must be final as soon as it is added.
    const Index *corner = corner_of(turn), *next = corner_of(turn + 1);
    return turn == task_.bounds[block] && optics_.modes == 1 && corner[0] == next[0] &&
           corner[1] == next[1];
  }

  // Where the frame at this turn adds its window.
  [[nodiscard]] Image<T> target(const Account& account, Index signal, Index turn, Index k) const {
    if (!task_.targets[k]) return {};
    const Index* corner = corner_of(turn);
    const Box box = account.box;
    if (box.rows.empty()) {
      return image_in(task_.targets[k], optics_.signal, signal).from(corner[0], corner[1]);
    }
    const Image<T> pending{account.pending[k], 2 * box.width()};
    return pending.from(corner[0] - box.rows.begin, corner[1] - box.columns.begin);
  }

  [[nodiscard]] T* factor_gradient(const Account& account, Index frame) const {
    if (account.factor_gradient || !task_.factor_gradient) return account.factor_gradient;
    return task_.factor_gradient + (task_.shared_factors ? 0 : frame * factor_scalars());
  }

  template <class Work>
  void for_crews(Work work) const {
    in_parallel(staffing_.crews, [&](Team team) { work(team.rank); });
  }

  void run_share(int number, Index signal, Index block) const {
    Account& account = accounts_[number];
    account.box = pending_box(block, number);
    account.sums = {};
    const Range mine = share(block, number);
    for (Index turn = mine.begin; turn < mine.end; ++turn) {
      const Index frame = task_.order[turn];
      const Index following = task_.order[smaller(turn + 1, task_.bounds[task_.blocks] - 1)];
      const bool is_spread =
          turn > 0 && relays(turn > task_.bounds[block] ? block : block - 1, turn - 1);
      account.sums +=
          steps_.run({account.space,
                      signal,
                      frame,
                      following,
                      is_spread,
                      relays(block, turn),
                      {target(account, signal, turn, 0), target(account, signal, turn, 1)},
                      factor_gradient(account, frame)});
    }
  }

  static void move_onto(T* total, T* part, Index count) {
    const auto sum = [](Vector<T> a, Vector<T> b) { return a + b; };
    map_row(total, count, sum, total, part);
    clear(part, count);
  }

  // Each row gets the crews' parts in their order, so the sum does not depend on timing.
  void add_pending(Index signal) const {
    Box all = no_box;
    for (int c = 0; c < staffing_.crews; ++c) all.include(accounts_[c].box);
    if (all.rows.empty()) return;
    in_parallel(staffing_.threads,
                [&](Team team) { add_pending(signal, team.share(all.rows, 1)); });
  }

  void add_pending(Index signal, Range mine) const {
    for (int c = 0; c < staffing_.crews; ++c) {
      const Box box = accounts_[c].box;
      const Index end = smaller(mine.end, box.rows.end);
      for (Index k = 0; k < vectors_; ++k) {
        for (Index row = larger(mine.begin, box.rows.begin); row < end; ++row) {
          move_onto(image_in(task_.targets[k], optics_.signal, signal).at(row, box.columns.begin),
                    accounts_[c].pending[k] + 2 * (row - box.rows.begin) * box.width(),
                    2 * box.width());
        }
      }
    }
  }

  const FramePass<T>& task_;
  const Optics& optics_;
  Staffing staffing_;
  Index vectors_;
  FrameSteps<T> steps_;
  Account* accounts_;
};

template <class T>
Index scratch_bytes(const FramePass<T>& task, int threads) {
  Arena arena(nullptr);
  const Pass<T> pass(task, threads, arena);
  return arena.bytes();
}

template <class T>
void run(const FramePass<T>& task, int threads, char* scratch) {
  Arena arena(scratch);
  const Pass<T> pass(task, threads, arena);
  with_team(threads, pass.threads(), [&] { pass.run(); });
}

}  // namespace

extern const FrameKernelSet PHASELESS_FRAME_KERNEL_SET;
const FrameKernelSet PHASELESS_FRAME_KERNEL_SET{{scratch_bytes<float>, run<float>},
                                                {scratch_bytes<double>, run<double>}};

}  // namespace phaseless
