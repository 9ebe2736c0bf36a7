// Factors that are moved by a fraction of a pixel, differently for each frame: their spectra are
// multiplied by a phase ramp and transformed back. The way home gives the gradients by the spectra
// and by the shift. Both borrow the crew's planes while the frame itself is not in them.
#pragma once

#include "crew.hpp"
#include "planes.hpp"

namespace phaseless {
namespace {

// A crew's room. Images have the frame's shape.
template <class T>
struct ShiftRoom {
  T* across;  // the ramp along a row
  T *ramp, *spare;
  T *factors, *factor_gradients;  // an image for each mode
  T* transfer;                    // in the near field: it also moves the frame back
  double* slopes;                 // two for each row, so that their sum does not depend on timing
};

template <class T>
class Shifter {
 public:
  Shifter(const FramePass<T>& task, Arena& arena)
      : task_(task),
        frame_(task.optics.shifts ? task.optics.frame : Extent{1, 1}),
        length_(2 * frame_.width),
        transform_(frame_, frame_, true, false, arena),
        frequencies_(arena.take<T>(length_)) {
    for (Index i = 0; i < length_ && frequencies_; ++i) {
      frequencies_[i] = T(angular_frequency(i / 2, frame_.width));
    }
  }

  ShiftRoom<T> take_room(Arena& arena) const {
    const Index scalars = frame_.height * length_, modes = task_.optics.modes;
    return {arena.take<T>(length_),
            arena.take<T>(scalars),
            arena.take<T>(scalars),
            arena.take<T>(modes * scalars),
            arena.take<T>(task_.factor_gradient ? modes * scalars : 0),
            arena.take<T>(task_.optics.transfer.data ? scalars : 0),
            arena.take<double>(2 * frame_.height)};
  }

  [[nodiscard]] Stack as_stack(const T* images, Index number) const {
    return {reinterpret_cast<const char*>(image_in(images, frame_, number).data),
            {0, 0, length_ * Index{sizeof(T)}, 2 * sizeof(T)},
            sizeof(T) == 4 ? Storage::f32 : Storage::f64,
            true};
  }

  // Fills in the room's factors and transfer, and clears its gradients.
  void shift(const Crew& crew, const ShiftRoom<T>& room, Element<T>* planes, Element<T>* lines,
             Index frame) const {
    const double* by = task_.optics.shifts + 2 * frame;
    for (Index column = 0; column < frame_.width; ++column) {
      const double angle = -angular_frequency(column, frame_.width) * by[1];
      room.across[2 * column] = T(__builtin_cos(angle));
      room.across[2 * column + 1] = T(__builtin_sin(angle));
    }
    clear(room.slopes, 2 * frame_.height);
    crew.each(transform_.bands(), [&](Assignment mine) {
      make_ramp(room, transform_.rows_of(mine.item), by[0]);
      for (Index mode = 0; mode < task_.optics.modes; ++mode) {
        Lookahead ahead;
        transform_.spread(source(room, mode), mine.item, plane(planes, mode),
                          lines + mine.rank * transform_.line_length(), ahead);
        if (task_.factor_gradient)
          clear_band(image_in(room.factor_gradients, frame_, mode), mine.item);
      }
    });
    for_strips(crew, [&](Index mode, Index strip) {
      transform_.write_strip(plane(planes, mode), strip, strip + 1,
                             image_in(room.factors, frame_, mode).data);
    });
  }

  // From the room's gradients by the shifted factors to `spectra_gradient` and the frame's slopes.
  void shift_back(const Crew& crew, const ShiftRoom<T>& room, Element<T>* planes, Element<T>* lines,
                  Index frame, T* spectra_gradient) const {
    for_strips(crew, [&](Index mode, Index strip) {
      transform_.read_strip(image_in(room.factor_gradients, frame_, mode).data, strip, strip + 1,
                            plane(planes, mode));
    });
    const Image<T> ramp_gradient = image_in(room.spare, frame_, 0);
    crew.each(transform_.bands(), [&](Assignment mine) {
      clear_band(ramp_gradient, mine.item);
      for (Index mode = 0; mode < task_.optics.modes; ++mode) {
        Sink<T> sink{ramp_gradient, source(room, mode)};
        sink.factor_gradient = image_in(spectra_gradient, frame_, mode);
        Lookahead ahead;
        transform_.collect(plane(planes, mode), mine.item,
                           lines + mine.rank * transform_.line_length(), sink, ahead);
      }
      add_slopes(room, transform_.rows_of(mine.item), room.ramp, room.spare, -1);
    });
    for (Index i = 0; i < 2 * frame_.height && task_.shift_gradient; ++i) {
      task_.shift_gradient[2 * frame + i % 2] += room.slopes[i];
    }
  }

  // For a spectrum that carries exp(i f . shift), given the gradient by it. `scale` may turn the
  // sign.
  void add_slopes(const ShiftRoom<T>& room, Range rows, const T* spectrum, const T* gradient,
                  double scale) const {
    for (Index row = rows.begin; row < rows.end; ++row) {
      Vector<T> plain{}, weighted{};
      const auto add = [&](Vector<T> value, Vector<T> slope, Vector<T> frequency) {
        // Neighbouring lanes add up to Im(conj(value) slope).
        const Vector<T> turn = value * swap_pairs<T>(slope) * conjugator<T>();
        plain += turn;
        weighted += turn * frequency;
      };
      const T *a = spectrum + row * length_, *b = gradient + row * length_;
      Index i = 0;
      for (; i + lanes<T> <= length_; i += lanes<T>) {
        add(load<T>(a + i), load<T>(b + i), load<T>(frequencies_ + i));
      }
      if (const Index rest = length_ - i; rest > 0) {
        add(load_part(a + i, rest), load_part(b + i, rest), load_part(frequencies_ + i, rest));
      }
      room.slopes[2 * row] += scale * angular_frequency(row, frame_.height) * sum_lanes<T>(plain);
      room.slopes[2 * row + 1] += scale * sum_lanes<T>(weighted);
    }
  }

 private:
  static double angular_frequency(Index index, Index length) {
    const Index signed_index = 2 * index < length ? index : index - length;
    return 6.283185307179586 * static_cast<double>(signed_index) / static_cast<double>(length);
  }

  [[nodiscard]] Element<T>* plane(Element<T>* planes, Index mode) const {
    return planes + mode * transform_.plane_length();
  }

  [[nodiscard]] Source<T> source(const ShiftRoom<T>& room, Index mode) const {
    return {{room.ramp, length_}, image_of(task_.optics.factors, 0, mode)};
  }

  void clear_band(Image<T> image, Index band) const {
    const Range rows = transform_.rows_of(band);
    clear(image.at(rows.begin, 0), (rows.end - rows.begin) * length_);
  }

  // Neighbouring strips share cache lines of an image, so one thread takes several.
  template <class Work>
  void for_strips(const Crew& crew, Work work) const {
    constexpr Index run = 4;
    crew.each(divide_up(transform_.strips(), run), [&](Assignment mine) {
      const Index end = smaller(run * (mine.item + 1), transform_.strips());
      for (Index mode = 0; mode < task_.optics.modes; ++mode) {
        for (Index strip = run * mine.item; strip < end; ++strip) work(mode, strip);
      }
    });
  }

  // exp(-i f . shift)
  void make_ramp(const ShiftRoom<T>& room, Range rows, double down) const {
    for (Index row = rows.begin; row < rows.end; ++row) {
      const double angle = -angular_frequency(row, frame_.height) * down;
      const T cosine = T(__builtin_cos(angle)), sine = T(__builtin_sin(angle));
      const auto turned = [&](Vector<T> value) {
        return value * cosine - swap_pairs<T>(value) * conjugator<T>() * sine;
      };
      T* ramp = room.ramp + row * length_;
      map_row(ramp, length_, turned, room.across);
      if (const Stack& transfer = task_.optics.transfer; transfer.data) {
        const auto undone = [](Vector<T> a, Vector<T> b) { return complex_product<T, true>(a, b); };
        map_row(room.transfer + row * length_, length_, undone,
                reinterpret_cast<const T*>(transfer.data + row * transfer.strides[2]), ramp);
      }
    }
  }

  const FramePass<T>& task_;
  Extent frame_;
  Index length_;  // scalars in a row
  PlaneTransform<T> transform_;
  T* frequencies_;  // of a row, each twice
};

}  // namespace
}  // namespace phaseless
