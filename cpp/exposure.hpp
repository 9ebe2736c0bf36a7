// The middle of a pass over frames: finish the transform of a strip, compare it with the camera's
// data, and start on the way back while it is still in cache.
#pragma once

#include "planes.hpp"
#include "pointwise.hpp"

namespace phaseless {
namespace {

constexpr Index tally_count = 3;

struct Place {
  Index signal, frame, panel;
};

struct alignas(cache_line) PanelTotals {
  Sums sums;
  double by_gain;
};

template <class T>
class Exposure {
 public:
  // The planes of a frame lie end to end: every mode of the first source, then of the second.
  Exposure(const FramePass<T>& task, const PlaneTransform<T>& transform, int threads_to_a_frame)
      : task_(task),
        camera_(task.camera),
        transform_(transform),
        strip_scalars_(task.optics.frame.height * side),
        // 32 columns fill whole cache lines, even of 16-bit counts.
        panel_strips_(smaller(32 / side, divide_up(transform.strips(), threads_to_a_frame))),
        modes_(task.optics.modes),
        tangent_(task.sources[1] != nullptr) {}

  // A thread's room for the data of a few strips.
  [[nodiscard]] Index panel_scalars() const {
    const bool more = camera_.good.data || camera_.weights.data || camera_.pixel_background.data;
    return (more ? 3 : 1) * panel_strips_ * strip_scalars_;
  }

  [[nodiscard]] Index tally_scalars() const {
    return camera_.pixel_tallies ? tally_count * transform_.strips() * strip_scalars_ : 0;
  }

  // Strips are taken a few at a time, as a panel.
  [[nodiscard]] Index panels() const { return divide_up(transform_.strips(), panel_strips_); }

  // `next` is the panel that this thread takes afterwards.
  PanelTotals respond(Place place, Place next, Element<T>* planes, T* data, T* tallies) const {
    PanelTotals totals{};
    const Range strips = strips_of(place.panel);
    const Index fields = modes_ * (tangent_ ? 2 : 1), apart = transform_.plane_length();
    const Index height = task_.optics.frame.height, count = strips.end - strips.begin;
    read_panel(place, data);
    for (Index k = 0, s = strips.begin; k < count; ++k, ++s) {
      Lookahead ahead;
      const Index upcoming = k + 1 < count ? s + 1 : next.panel * panel_strips_;
      for (Index f = 0; f < fields; ++f)
        transform_.expect_strip(ahead, planes + f * apart, upcoming);
      expect(ahead, image_of(camera_.y, next.signal, next.frame),
             {k * height / count, (k + 1) * height / count}, columns_of(next.panel));
      Element<T>* strip = transform_.strip(planes, s);
      for (Index f = 0; f < fields; ++f) transform_.finish(strip + f * apart, ahead);
      for (Index first = 0; first < height; first += stretch) {
        const Index at = first * side;
        apply(place, strip + first, smaller(stretch, height - first),
              data + k * strip_scalars_ + at,
              tallies ? tallies + tally_count * (s * strip_scalars_ + at) : nullptr, totals);
      }
      for (Index f = 0; f < fields && task_.targets[0]; ++f)
        transform_.unfinish(strip + f * apart, ahead);
    }
    return totals;
  }

  // From the order of the strips to the camera's.
  void add_pixel_tallies(const T* tallies) const {
    const auto [height, width] = task_.optics.frame;
    for (Index i = 0; i < height; ++i) {
      for (Index k = 0; k < tally_count; ++k) {
        double* row = camera_.pixel_tallies + (k * height + transform_.rows()[i]) * width;
        for (Index column = 0; column < width; ++column) {
          const Index element = column / side * height + i;
          row[column] += tallies[(tally_count * element + k) * side + column % side];
        }
      }
    }
  }

 private:
  static constexpr Index side = lanes<T>;
  static constexpr Index stretch = max_stretch / side;

  [[nodiscard]] Range strips_of(Index panel) const {
    return {panel * panel_strips_, smaller((panel + 1) * panel_strips_, transform_.strips())};
  }

  [[nodiscard]] Range columns_of(Index panel) const {
    const Range strips = strips_of(panel);
    return {strips.begin * side, smaller(strips.end * side, task_.optics.frame.width)};
  }

  // Amplitudes, then weights, then backgrounds.
  void read_panel(Place place, T* panel) const {
    const auto [signal, frame, index] = place;
    const Range columns = columns_of(index);
    const Patch patch{transform_.rows(), task_.optics.frame.height, columns.begin,
                      columns.end - columns.begin};
    const Index room = panel_strips_ * strip_scalars_;
    const Index count = divide_up(patch.width, side) * strip_scalars_;
    const T missing = T(__builtin_nan(""));
    T* __restrict y = panel;
    read(image_of(camera_.y, signal, frame), patch, y, strip_scalars_, missing);
    if (camera_.units) {
      const T unit = T(camera_.units[signal]);
      const bool intensities = camera_.intensities;
      for (Index i = 0; i < count; ++i) {
        const T clipped = y[i] < 0 ? T(0) : y[i];
        y[i] = unit * (intensities ? root(clipped) : clipped);
      }
    }
    if (camera_.good.data) {
      T* __restrict good = panel + room;
      read(image_of(camera_.good, signal, frame), patch, good, strip_scalars_, T(0));
      for (Index i = 0; i < count; ++i) y[i] = good[i] != 0 ? y[i] : missing;
    }
    if (camera_.weights.data) {
      read(image_of(camera_.weights, 0, frame), patch, panel + room, strip_scalars_, T(0));
    }
    if (camera_.pixel_background.data) {
      read(camera_.pixel_background, patch, panel + 2 * room, strip_scalars_, T(0));
    }
  }

  // to = the sum over modes of Re(conj(a) b).
  void dot(const Element<T>* a, const Element<T>* b, Index count, Vector<T>* to) const {
    const Index apart = transform_.plane_length();
    for (Index i = 0; i < count; ++i) to[i] = a[i].re * b[i].re + a[i].im * b[i].im;
    for (Index mode = 1; mode < modes_; ++mode) {
      a += apart;
      b += apart;
      for (Index i = 0; i < count; ++i) to[i] += a[i].re * b[i].re + a[i].im * b[i].im;
    }
  }

  // What respond_as in pointwise.cpp does, for `count` elements of every mode.
  void apply(Place place, Element<T>* u, Index count, const T* y, T* tallies,
             PanelTotals& totals) const {
    Vector<T> power[stretch], intensity[stretch], weight[stretch], bend[stretch];
    const auto scalars = [](Vector<T>* vectors) { return reinterpret_cast<T*>(vectors); };
    const Index room = panel_strips_ * strip_scalars_, apart = transform_.plane_length();
    const T gain = camera_.gain ? camera_.gain[place.frame] : T(1);
    const T level = camera_.frame_background ? camera_.frame_background[place.frame] : T(0);
    const bool plain = gain == 1 && level == 0 && !tallies;
    dot(u, u, count, plain ? intensity : power);
    for (Index i = 0; i < count && !plain; ++i) intensity[i] = gain * power[i] + level;
    for (Index i = 0; i < count && camera_.pixel_background.data; ++i) {
      intensity[i] += load<T>(y + 2 * room + i * side);
    }
    const T* weights = camera_.weights.data ? y + room : ones_.values;
    totals.sums += apply_loss(camera_.loss, camera_.parameters + place.signal * parameter_count,
                              Stretch<T>{scalars(intensity), y, weights, scalars(weight),
                                         tangent_ ? scalars(bend) : nullptr, count * side});
    if (tallies) {
      auto* each = reinterpret_cast<Vector<T>*>(tallies);
      Vector<T> by_gain{};
      for (Index i = 0; i < count; ++i, each += tally_count) {
        const Vector<T> half = weight[i] * T(0.5);
        by_gain += half * power[i];
        each[0] += half * power[i];
        each[1] += half;
        each[2] += intensity[i];
      }
      totals.by_gain += sum_lanes<T>(by_gain);
    }
    if (!task_.targets[0]) return;
    if (tangent_) dot(u, u + modes_ * apart, count, power);
    for (Index mode = 0; mode < modes_; ++mode, u += apart) {
      for (Index i = 0; i < count && tangent_; ++i) {
        Element<T>& v = u[modes_ * apart + i];
        const Vector<T> kept = gain * weight[i], along = gain * gain * bend[i] * power[i];
        v = {kept * v.re + along * u[i].re, kept * v.im + along * u[i].im};
      }
      for (Index i = 0; i < count; ++i) {
        const Vector<T> kept = gain * weight[i];
        u[i] = {kept * u[i].re, kept * u[i].im};
      }
    }
  }

  struct Ones {
    Ones() {
      for (T& one : values) one = 1;
    }
    alignas(cache_line) T values[max_stretch];
  };

  const FramePass<T>& task_;
  const Camera<T>& camera_;
  const PlaneTransform<T>& transform_;
  Index strip_scalars_, panel_strips_, modes_;
  bool tangent_;
  Ones ones_;
};

}  // namespace
}  // namespace phaseless
