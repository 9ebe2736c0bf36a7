// Takes one frame there and back, on one thread or on several together.
#pragma once

#include "crew.hpp"
#include "exposure.hpp"
#include "shifts.hpp"

namespace phaseless {
namespace {

// A crew's space. A field is one mode of one source: first all modes of the first source.
template <class T>
struct Workspace {
  Crew crew;
  Element<T>* planes;  // by field
  T* spectra;          // by field, in the near field: what lies between the two transforms
  Element<T>* lines;   // by thread
  T* panels;           // by thread
  T* tallies;
  PanelTotals* totals;  // by panel
  ShiftRoom<T> shifted;
};

template <class T>
struct Job {
  const Workspace<T>& space;
  Index signal, frame;
  Index following;      // the crew's next frame, or this one if there is none
  bool is_spread;       // the job before has seen to that
  bool relays;          // this one sees to it for the following frame
  Image<T> targets[2];  // at the window's corner
  T* factor_gradient;   // this frame's
};

template <class T>
class FrameSteps {
 public:
  FrameSteps(const FramePass<T>& task, int threads_to_a_frame, Arena& arena)
      : task_(task),
        optics_(task.optics),
        threads_(threads_to_a_frame),
        near_field_(optics_.transfer.data != nullptr),
        fields_(optics_.modes * (task.sources[1] ? 2 : 1)),
        last_(optics_.frame, near_field_ ? optics_.frame : optics_.window, optics_.inverse,
              optics_.centered, arena),
        first_(near_field_ ? optics_.frame : Extent{1, 1}, optics_.window, false, false, arena),
        exposure_(task, last_, threads_to_a_frame),
        shifter_(task, arena) {}

  [[nodiscard]] const Exposure<T>& exposure() const { return exposure_; }

  Workspace<T> take_workspace(Arena& arena) const {
    return {Crew(threads_, arena),
            arena.take<Element<T>>(fields_ * last_.plane_length()),
            arena.take<T>(near_field_ ? fields_ * frame_scalars() : 0),
            arena.take<Element<T>>(threads_ * last_.line_length()),
            arena.take<T>(task_.fields ? 0 : threads_ * exposure_.panel_scalars()),
            arena.take<T>(exposure_.tally_scalars()),
            arena.take<PanelTotals>(exposure_.panels()),
            shifter_.take_room(arena)};
  }

  [[nodiscard]] Sums run(const Job<T>& job) const {
    const Workspace<T>& space = job.space;
    Sums sums{};
    if (optics_.shifts)
      shifter_.shift(space.crew, space.shifted, space.planes, space.lines, job.frame);
    if (task_.sources[0] && !job.is_spread) go_out(job);
    if (!task_.fields) {
      sums = respond(job);
    } else {
      const Index image = (job.signal * optics_.frames + job.frame) * optics_.modes;
      cross_strips(job, last_, task_.fields + image * frame_scalars(), task_.sources[0]);
    }
    if (task_.targets[0]) come_back(job);
    if (optics_.shifts && job.factor_gradient) {
      shifter_.shift_back(space.crew, space.shifted, space.planes, space.lines, job.frame,
                          job.factor_gradient);
    }
    return sums;
  }

 private:
  // One band of one field.
  struct Unit {
    Index band, field;
  };

  [[nodiscard]] Index frame_scalars() const {
    return 2 * optics_.frame.height * optics_.frame.width;
  }

  [[nodiscard]] Element<T>* plane(const Job<T>& job, Index field) const {
    return job.space.planes + field * last_.plane_length();
  }

  [[nodiscard]] Image<T> spectrum(const Job<T>& job, Index field) const {
    return {job.space.spectra + field * frame_scalars(), 2 * optics_.frame.width};
  }

  [[nodiscard]] Source<T> source(const Job<T>& job, Index frame, Index field) const {
    const bool second = field >= optics_.modes;
    const Index mode = second ? field - optics_.modes : field;
    Source<T> found{{},
                    optics_.shifts ? shifter_.as_stack(job.space.shifted.factors, mode)
                                   : image_of(optics_.factors, frame, mode)};
    if (const T* signals = task_.sources[second]) {
      const Index* corner = optics_.corners + 2 * frame;
      found.window = image_in(signals, optics_.signal, job.signal).from(corner[0], corner[1]);
    }
    return found;
  }

  [[nodiscard]] Stack transfer(const Job<T>& job) const {
    return optics_.shifts ? shifter_.as_stack(job.space.shifted.transfer, 0) : optics_.transfer;
  }

  [[nodiscard]] Sink<T> sink(const Job<T>& job, Index field) const {
    const bool second = field >= optics_.modes;
    Sink<T> found{job.targets[second], source(job, job.frame, field), T(task_.scale),
                  task_.real_signal};
    if (task_.boost) {
      const Index width = optics_.signal.width, *corner = optics_.corners + 2 * job.frame;
      found.boost = {reinterpret_cast<const char*>(task_.boost + corner[0] * width + corner[1]),
                     {0, 0, width * Index{sizeof(T)}, sizeof(T)},
                     sizeof(T) == 4 ? Storage::f32 : Storage::f64,
                     false};
    }
    if (job.factor_gradient && !second) {
      T* gradients = optics_.shifts ? job.space.shifted.factor_gradients : job.factor_gradient;
      found.factor_gradient = image_in(gradients, optics_.window, field);
    }
    return found;
  }

  // One thread takes all fields of a band, since modes add to the same rows.
  template <class Work>
  void for_units(const Job<T>& job, const PlaneTransform<T>& transform, Work work) const {
    job.space.crew.each(transform.bands(), [&](Assignment mine) {
      Element<T>* line = job.space.lines + mine.rank * last_.line_length();
      for (Index field = 0; field < fields_; ++field) {
        const Unit next = field + 1 < fields_ ? Unit{mine.item, field + 1} : Unit{mine.next, 0};
        work(Unit{mine.item, field}, next, line);
      }
    });
  }

  void spread(const Job<T>& job, const PlaneTransform<T>& transform, bool spectra) const {
    const auto source_of = [&](Index field) {
      if (!spectra) return source(job, job.frame, field);
      const Image<T> between = spectrum(job, field);
      return Source<T>{{between.data, between.stride}, transfer(job)};
    };
    for_units(job, transform, [&](Unit unit, Unit next, Element<T>* line) {
      Lookahead ahead;
      const Source<T> upcoming = source_of(next.field);
      transform.expect_band(ahead, plane(job, unit.field), unit.band);
      transform.expect_rows(ahead, upcoming.window, next.band);
      transform.expect_rows(ahead, upcoming.factor, next.band);
      transform.spread(source_of(unit.field), unit.band, plane(job, unit.field), line, ahead);
    });
  }

  // Between the planes and whole frames.
  void cross_strips(const Job<T>& job, const PlaneTransform<T>& transform, T* frames,
                    bool out) const {
    // Neighbouring strips share cache lines of a frame, so one thread takes several.
    constexpr Index run = 4;
    job.space.crew.each(divide_up(transform.strips(), run), [&](Assignment mine) {
      const Index end = smaller(run * (mine.item + 1), transform.strips());
      for (Index field = 0; field < fields_; ++field) {
        T* frame = frames + field * frame_scalars();
        for (Index s = run * mine.item; s < end; ++s) {
          const Index next = s + 1 < end ? s + 1 : run * mine.next;
          if (out) {
            transform.write_strip(plane(job, field), s, next, frame);
          } else {
            transform.read_strip(frame, s, next, plane(job, field));
          }
        }
      }
    });
  }

  void go_out(const Job<T>& job) const {
    if (near_field_) {
      spread(job, first_, false);
      cross_strips(job, first_, job.space.spectra, true);
    }
    spread(job, last_, near_field_);
  }

  [[nodiscard]] Sums respond(const Job<T>& job) const {
    const Index panels = exposure_.panels();
    const Workspace<T>& space = job.space;
    space.crew.each(panels, [&](Assignment mine) {
      const Place next = mine.next < panels ? Place{job.signal, job.frame, mine.next}
                                            : Place{job.signal, job.following,
                                                    space.crew.first_item(mine.rank, panels)};
      space.totals[mine.item] =
          exposure_.respond({job.signal, job.frame, mine.item}, next, space.planes,
                            space.panels + mine.rank * exposure_.panel_scalars(), space.tallies);
    });
    Sums sums{};
    for (Index panel = 0; panel < panels; ++panel) {
      const PanelTotals& totals = job.space.totals[panel];
      sums += totals.sums;
      if (double* tallies = task_.camera.frame_tallies) {
        tallies[job.frame] += totals.by_gain;
        tallies[optics_.frames + job.frame] += totals.sums.slope;
        tallies[2 * optics_.frames + job.frame] += totals.sums.misfit;
      }
    }
    return sums;
  }

  void come_back(const Job<T>& job) const {
    if (near_field_) {
      for_units(job, last_, [&](Unit unit, Unit next, Element<T>* line) {
        const Image<T> between = spectrum(job, unit.field);
        const Range rows = last_.rows_of(unit.band);
        const Index first = rows.begin * between.stride,
                    count = (rows.end - rows.begin) * between.stride;
        // Moving the frame back adds to the gradient by the shift, which takes the outward
        // spectrum.
        const ShiftRoom<T>& room = job.space.shifted;
        const bool sloped = task_.shift_gradient && unit.field < optics_.modes;
        if (sloped) __builtin_memcpy(room.spare + first, between.data + first, count * sizeof(T));
        clear(between.data + first, count);
        Lookahead ahead;
        last_.expect_rows(ahead, transfer(job), unit.band);
        last_.expect_band(ahead, plane(job, next.field), next.band);
        last_.collect(plane(job, unit.field), unit.band, line, {between, {{}, transfer(job)}},
                      ahead);
        if (sloped) shifter_.add_slopes(room, rows, room.spare, between.data, task_.scale);
      });
      cross_strips(job, first_, job.space.spectra, false);
    }
    const PlaneTransform<T>& transform = near_field_ ? first_ : last_;
    for_units(job, transform, [&](Unit unit, Unit next, Element<T>* line) {
      const Sink<T> to = sink(job, unit.field);
      const Source<T> relayed = source(job, job.following, unit.field);
      // In the order of need. With two transforms to a band, the second has time for the target.
      Lookahead ahead;
      if (!job.relays) transform.expect_rows(ahead, to.target, unit.band);
      if (unit.field < optics_.modes) {
        transform.expect_rows(ahead, to.source.factor, unit.band);
        if (job.relays) transform.expect_rows(ahead, relayed.factor, unit.band);
      }
      transform.expect_band(ahead, plane(job, next.field), next.band);
      if (job.relays)
        transform.expect_rows(ahead, job.targets[next.field >= optics_.modes], next.band);
      transform.collect(plane(job, unit.field), unit.band, line, to, ahead);
      // The band of the plane is still in cache, and so is the window if it was just added to.
      if (job.relays) transform.spread(relayed, unit.band, plane(job, unit.field), line, ahead);
    });
  }

  const FramePass<T>& task_;
  const Optics& optics_;
  int threads_;
  bool near_field_;
  Index fields_;
  PlaneTransform<T> last_, first_;  // the far field has only the last
  Exposure<T> exposure_;
  Shifter<T> shifter_;
};

}  // namespace
}  // namespace phaseless
