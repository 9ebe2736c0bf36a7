// The passes over frames: which thread takes what, and how overlapping windows add up. Compiled
// once for each instruction set; PHASELESS_FRAME_KERNEL_SET names the copy.

#include "exposure.hpp"

namespace phaseless {
namespace {

// A crew takes one frame at a time. It is a single thread if frames are small and many, else all.
struct Staffing {
  int threads, crews;
};

template <class T>
Staffing staffing_for(const FramePass<T>& task, int threads) {
  constexpr Index pixels_per_wake = 16384, pixels_per_barrier = 4096,
                  largest_private_bytes = 1 << 20;
  const Index pixels = task.optics.frame.height * task.optics.frame.width * task.optics.modes;
  const Index frames = task.bounds[task.blocks], block = frames / task.blocks;
  const Index woken = larger(1, smaller(threads, task.signals * frames * pixels / pixels_per_wake));
  const Index apart =
      larger(1, smaller(smaller(woken, block), block * pixels / pixels_per_barrier));
  const Index together = larger(1, smaller(woken, pixels / pixels_per_barrier));
  const bool large = 2 * task.optics.frame.height * task.optics.frame.width * Index{sizeof(T)} >
                     largest_private_bytes;
  const Index rounds = divide_up(block, apart);
  // Sharing a frame moves it between caches, which is taken to cost a quarter more.
  if (large || 5 * block < 4 * rounds * together) {
    return {static_cast<int>(together), 1};
  }
  return {static_cast<int>(apart), static_cast<int>(apart)};
}

// A part of the signal.
struct Box {
  Range rows, columns;
  [[nodiscard]] Index width() const { return columns.end - columns.begin; }
  [[nodiscard]] Index area() const { return rows.empty() ? 0 : (rows.end - rows.begin) * width(); }
};

template <class T>
class Pass {
 public:
  Pass(const FramePass<T>& task, int threads, Arena& arena)
      : task_(task),
        optics_(task.optics),
        staffing_(staffing_for(task, threads)),
        near_field_(optics_.transfer.data != nullptr),
        vectors_(task.sources[1] ? 2 : 1),
        last_(optics_.frame, near_field_ ? optics_.frame : optics_.window, optics_.inverse,
              optics_.centered, arena),
        first_(near_field_ ? optics_.frame : Extent{1, 1}, optics_.window, false, false, arena),
        exposure_(task, last_),
        crews_(arena.take<Crew>(staffing_.crews)),
        members_(arena.take<Member>(staffing_.threads)) {
    for (int c = 0; c < staffing_.crews; ++c) {
      const Index room = pending_scalars(c);
      const Crew crew{arena.take<Element<T>>(vectors_ * optics_.modes * last_.plane_length()),
                      arena.take<T>(near_field_ ? frame_scalars() : 0),
                      {arena.take<T>(room), arena.take<T>(vectors_ == 2 ? room : 0)},
                      room,
                      arena.take<T>(c > 0 ? shared_factor_scalars() : 0),
                      arena.take<T>(exposure_.tally_scalars()),
                      {},
                      {}};
      if (crews_) crews_[c] = crew;
    }
    for (int rank = 0; rank < staffing_.threads; ++rank) {
      const Member member{arena.take<Element<T>>(last_.line_length()),
                          arena.take<T>(task.fields ? 0 : exposure_.panel_scalars()),
                          {}};
      if (members_) members_[rank] = member;
    }
  }

  void run() const {
    in_parallel(staffing_.threads, [&](Team team) {
      for (int c = team.rank; c < staffing_.crews; c += team.size) clear_totals(crews_[c]);
      team.wait();
      for (Index signal = 0; signal < task_.signals; ++signal) {
        for (Index block = 0; block < task_.blocks; ++block) run_block(team, signal, block);
      }
    });
    for (int c = 0; c < staffing_.crews; ++c) {
      if (crews_[c].tallies) exposure_.add_pixel_tallies(crews_[c].tallies);
      if (crews_[c].factor_gradient) {
        move_onto(task_.factor_gradient, crews_[c].factor_gradient, shared_factor_scalars());
      }
    }
  }

 private:
  struct alignas(cache_line) Crew {
    Element<T>* planes;
    T* spectrum;    // in the near field, between the two transforms
    T* pending[2];  // what the targets are yet to get, over `box`; zero between blocks
    Index pending_scalars;
    T *factor_gradient, *tallies;
    Box box;  // empty if the crew adds straight to the targets
    Sums sums;
  };

  struct Member {
    Element<T>* line;
    T* panel;
    FrameTotals totals;
  };

  // One frame of one signal, and who works on it.
  struct Job {
    Team team;
    Crew& crew;
    Member& member;
    Index signal, frame;
  };

  [[nodiscard]] Index frame_scalars() const {
    return 2 * optics_.frame.height * optics_.frame.width;
  }
  [[nodiscard]] Index window_scalars() const {
    return 2 * optics_.window.height * optics_.window.width;
  }
  [[nodiscard]] Index shared_factor_scalars() const {
    return task_.factor_gradient && task_.shared_factors ? optics_.modes * window_scalars() : 0;
  }

  template <class S>
  Image<S> whole(S* signals, Index signal) const {
    const auto [height, width] = optics_.signal;
    return {signals + 2 * signal * height * width, 2 * width};
  }

  [[nodiscard]] Range share(Index block, int crew) const {
    return Team{crew, staffing_.crews, nullptr}.share(
        {task_.bounds[block], task_.bounds[block + 1]}, 1);
  }

  // One crew may add straight to the targets, unless frames of the block are yet to read them.
  [[nodiscard]] Box pending_box(Index block, int crew) const {
    const bool read_later =
        task_.targets[0] == task_.sources[0] && task_.bounds[block + 1] - task_.bounds[block] > 1;
    Box box{{optics_.signal.height, 0}, {optics_.signal.width, 0}};
    if (!task_.targets[0] || (crew == 0 && !read_later)) return box;
    const auto include = [](Range& range, Index first, Index length) {
      range = {smaller(range.begin, first), larger(range.end, first + length)};
    };
    const Range mine = share(block, crew);
    for (Index i = mine.begin; i < mine.end; ++i) {
      const Index* corner = optics_.corners + 2 * task_.order[i];
      include(box.rows, corner[0], optics_.window.height);
      include(box.columns, corner[1], optics_.window.width);
    }
    return box;
  }

  [[nodiscard]] Index pending_scalars(int crew) const {
    Index most = 0;
    for (Index b = 0; b < task_.blocks; ++b) most = larger(most, pending_box(b, crew).area());
    return 2 * most;
  }

  void clear_totals(const Crew& crew) const {
    for (Index k = 0; k < vectors_; ++k) clear(crew.pending[k], crew.pending_scalars);
    if (crew.factor_gradient) clear(crew.factor_gradient, shared_factor_scalars());
    clear(crew.tallies, exposure_.tally_scalars());
  }

  void run_block(Team team, Index signal, Index block) const {
    const bool shared = staffing_.crews == 1;
    // OpenMP may grant fewer threads than there are crews.
    for (int c = shared ? 0 : team.rank; c < staffing_.crews; c += team.size) {
      const Team crew = shared ? team : Team{0, 1, nullptr};
      if (crew.rank == 0) crews_[c].box = pending_box(block, c);
      const Range mine = share(block, c);
      for (Index i = mine.begin; i < mine.end; ++i) {
        run_frame({crew, crews_[c], members_[team.rank], signal, task_.order[i]});
      }
    }
    team.wait();
    for (int c = 0; c < staffing_.crews && task_.sums && team.rank == 0; ++c) {
      task_.sums[signal] += crews_[c].sums;
      crews_[c].sums = {};
    }
    add_pending(team, signal);
    team.wait();
  }

  static void move_onto(T* total, T* part, Index count) {
    map_row(total, count, [](Vector<T> a, Vector<T> b) { return a + b; }, total, part);
    clear(part, count);
  }

  // Each row gets the crews' parts in their order, so the sum does not depend on timing.
  void add_pending(Team team, Index signal) const {
    Range rows{optics_.signal.height, 0};
    for (int c = 0; c < staffing_.crews; ++c) {
      rows = {smaller(rows.begin, crews_[c].box.rows.begin),
              larger(rows.end, crews_[c].box.rows.end)};
    }
    if (rows.empty()) return;
    const Range mine = team.share(rows, 1);
    for (int c = 0; c < staffing_.crews; ++c) {
      const Box box = crews_[c].box;
      const Index end = smaller(mine.end, box.rows.end), scalars = 2 * box.width();
      for (Index k = 0; k < vectors_; ++k) {
        for (Index row = larger(mine.begin, box.rows.begin); row < end; ++row) {
          move_onto(whole(task_.targets[k], signal).at(row, box.columns.begin),
                    crews_[c].pending[k] + (row - box.rows.begin) * scalars, scalars);
        }
      }
    }
  }

  void run_frame(const Job& job) const {
    const Index fields = vectors_ * optics_.modes;
    const auto stored = [&](Index mode) {
      const Index image = (job.signal * optics_.frames + job.frame) * optics_.modes + mode;
      return task_.fields + image * frame_scalars();
    };
    for (Index f = 0; f < fields && task_.sources[0]; ++f) spread(job, f);
    job.team.wait();
    if (!task_.fields) {
      job.member.totals = exposure_.respond(job.team, job.signal, job.frame, job.crew.planes,
                                            job.member.panel, job.crew.tallies);
    } else if (task_.sources[0]) {
      for (Index f = 0; f < fields; ++f) last_.write_frame(job.team, plane(job, f), stored(f));
    } else {
      for (Index f = 0; f < fields; ++f) last_.read_frame(job.team, stored(f), plane(job, f));
    }
    job.team.wait();
    if (!task_.fields && job.team.rank == 0) add_totals(job);
    for (Index f = 0; f < fields && task_.targets[0]; ++f) collect(job, f);
  }

  void add_totals(const Job& job) const {
    for (int rank = 0; rank < job.team.size; ++rank) {
      const FrameTotals& totals = (&job.member)[rank].totals;
      job.crew.sums += totals.sums;
      if (double* tallies = task_.camera.frame_tallies) {
        tallies[job.frame] += totals.by_gain;
        tallies[optics_.frames + job.frame] += totals.sums.slope;
        tallies[2 * optics_.frames + job.frame] += totals.sums.misfit;
      }
    }
  }

  [[nodiscard]] Element<T>* plane(const Job& job, Index field) const {
    return job.crew.planes + field * last_.plane_length();
  }

  [[nodiscard]] Source<T> source(const Job& job, Index field) const {
    const Index* corner = optics_.corners + 2 * job.frame;
    Source<T> found{{}, image_of(optics_.factors, job.frame, field % optics_.modes)};
    if (const T* signals = task_.sources[field / optics_.modes]) {
      const Image<const T> image = whole(signals, job.signal);
      found.window = {image.at(corner[0], corner[1]), image.stride};
    }
    return found;
  }

  [[nodiscard]] Sink<T> sink(const Job& job, Index field) const {
    const Index row = optics_.corners[2 * job.frame], column = optics_.corners[2 * job.frame + 1];
    const Index vector = field / optics_.modes;
    const Box box = job.crew.box;
    Sink<T> found{whole(task_.targets[vector], job.signal), source(job, field), T(task_.scale),
                  task_.real_signal};
    if (box.rows.empty()) {
      found.target.data = found.target.at(row, column);
    } else {
      found.target = {job.crew.pending[vector], 2 * box.width()};
      found.target.data = found.target.at(row - box.rows.begin, column - box.columns.begin);
    }
    if (task_.boost) {
      const Index width = optics_.signal.width;
      found.boost = {reinterpret_cast<const char*>(task_.boost + row * width + column),
                     {0, 0, width * Index{sizeof(T)}, sizeof(T)},
                     sizeof(T) == 4 ? Storage::f32 : Storage::f64,
                     false};
    }
    if (task_.factor_gradient && vector == 0) {
      T* gradient = job.crew.factor_gradient ? job.crew.factor_gradient : task_.factor_gradient;
      const Index image = (task_.shared_factors ? 0 : job.frame * optics_.modes) + field;
      found.factor_gradient = {gradient + image * window_scalars(), 2 * optics_.window.width};
    }
    return found;
  }

  void spread(const Job& job, Index field) const {
    Source<T> from = source(job, field);
    if (near_field_) {
      first_.spread(job.team, from, plane(job, field), job.member.line);
      job.team.wait();
      first_.write_frame(job.team, plane(job, field), job.crew.spectrum);
      job.team.wait();
      from = {{job.crew.spectrum, 2 * optics_.frame.width}, optics_.transfer};
    }
    last_.spread(job.team, from, plane(job, field), job.member.line);
  }

  void collect(const Job& job, Index field) const {
    if (near_field_) {
      const Image<T> spectrum{job.crew.spectrum, 2 * optics_.frame.width};
      const Range rows = job.team.share({0, optics_.frame.height}, lanes<T>);
      clear(spectrum.at(rows.begin, 0), (rows.end - rows.begin) * spectrum.stride);
      last_.collect(job.team, plane(job, field), job.member.line,
                    {spectrum, {{}, optics_.transfer}});
      job.team.wait();
      first_.read_frame(job.team, spectrum.data, plane(job, field));
      job.team.wait();
    }
    (near_field_ ? first_ : last_)
        .collect(job.team, plane(job, field), job.member.line, sink(job, field));
  }

  const FramePass<T>& task_;
  const Optics& optics_;
  Staffing staffing_;
  bool near_field_;
  Index vectors_;
  PlaneTransform<T> last_, first_;  // the far field has only the last
  Exposure<T> exposure_;
  Crew* crews_;
  Member* members_;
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
  Pass<T>(task, threads, arena).run();
}

}  // namespace

extern const FrameKernelSet PHASELESS_FRAME_KERNEL_SET;
const FrameKernelSet PHASELESS_FRAME_KERNEL_SET{{scratch_bytes<float>, run<float>},
                                                {scratch_bytes<double>, run<double>}};

}  // namespace phaseless
