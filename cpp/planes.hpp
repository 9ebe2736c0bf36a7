// The two-dimensional transform, in steps that each stay in cache.
//
// A band is as many rows as a vector has lanes, and a strip as many columns. Bands are read from
// the signal, transformed along their rows, and spread over a plane, which keeps each strip
// contiguous. Strips are then transformed in place. Their lanes are neighbouring pixels of the
// frame, and only their rows are out of order, so that data can be read as the camera stored them.
#pragma once

#include "fft.hpp"
#include "stacks.hpp"
#include "threads.hpp"

namespace phaseless {
namespace {

// Interleaved complex numbers, `stride` scalars from row to row.
template <class T>
struct Image {
  T* data;
  Index stride;
  [[nodiscard]] T* at(Index row, Index column) const { return data + row * stride + 2 * column; }
  [[nodiscard]] Image from(Index row, Index column) const { return {at(row, column), stride}; }
};

// One of several that lie end to end.
template <class T>
Image<T> image_in(T* images, Extent extent, Index index) {
  return {images + 2 * index * extent.height * extent.width, 2 * extent.width};
}

// What a plane is the transform of: factor * window.
template <class T>
struct Source {
  Image<const T> window;
  Stack factor;
};

// Where its adjoint transform, b, goes: target += scale * boost * conj(factor) * b, and
// factor_gradient += scale * conj(window) * b.
template <class T>
struct Sink {
  Image<T> target;
  Source<T> source;
  T scale = 1;
  bool real_part = false;
  Stack boost{};
  Image<T> factor_gradient{};
};

template <class T>
class PlaneTransform {
 public:
  static constexpr Index side = lanes<T>;

  PlaneTransform(Extent frame, Extent window, bool inverse, bool centered, Arena& arena)
      : frame_(frame),
        window_(window),
        strip_stride_(round_up(frame.height, side) + 1),  // odd, to spread over the cache's sets
        along_rows_(frame.width, arena),
        along_columns_(frame.height, arena),
        positions_(arena.take<Index>(line_length())),
        rows_(arena.take<Index>(frame.height)),
        norm_(T(1 / root(static_cast<double>(frame.height * frame.width)))) {
    if (!rows_) return;
    // The inverse transform is the forward one at the opposite frequency.
    const auto frequency = [&](Index pixel, Index length) {
      const Index shifted = centered ? (pixel + length - length / 2) % length : pixel;
      return inverse ? (length - shifted) % length : shifted;
    };
    for (Index column = 0; column < line_length(); ++column) {
      positions_[column] =
          column < frame.width ? along_rows_.position(frequency(column, frame.width)) : column;
    }
    for (Index row = 0; row < frame.height; ++row) {
      rows_[along_columns_.position(frequency(row, frame.height))] = row;
    }
  }

  [[nodiscard]] Index bands() const { return divide_up(window_.height, side); }
  [[nodiscard]] Range rows_of(Index band) const {
    return {band * side, smaller((band + 1) * side, window_.height)};
  }
  [[nodiscard]] Index strips() const { return divide_up(frame_.width, side); }
  [[nodiscard]] Index line_length() const { return strips() * side; }
  [[nodiscard]] Index plane_length() const { return strips() * strip_stride_; }
  [[nodiscard]] Element<T>* strip(Element<T>* plane, Index index) const {
    return plane + index * strip_stride_;
  }
  // The row of the frame that each element of a transformed strip holds.
  [[nodiscard]] const Index* rows() const { return rows_; }

  // The first step, for one band of the window.
  void spread(const Source<T>& source, Index band, Element<T>* plane, Element<T>* line,
              Lookahead& ahead) const {
    read_band(source, band * side, line);
    along_rows_.forward(line, ahead);
    exchange<true>(line, plane + band * side);
  }

  void collect(Element<T>* plane, Index band, Element<T>* line, const Sink<T>& sink,
               Lookahead& ahead) const {
    exchange<false>(line, plane + band * side);
    along_rows_.adjoint(line, ahead);
    add_band(line, band * side, sink);
  }

  // The second step.
  void finish(Element<T>* strip, Lookahead& ahead) const {
    clear(strip + bands() * side, frame_.height - bands() * side);
    along_columns_.forward(strip, ahead);
  }

  void unfinish(Element<T>* strip, Lookahead& ahead) const { along_columns_.adjoint(strip, ahead); }

  // The second step, into a frame of interleaved complex numbers.
  void write_strip(Element<T>* plane, Index index, Index next, T* frame) const {
    Lookahead ahead;
    expect_columns(ahead, frame, index);
    expect_strip(ahead, plane, next);
    Element<T>* elements = strip(plane, index);
    finish(elements, ahead);
    const Index scalars = 2 * (frame_.width - index * side);
    for (Index i = 0; i < frame_.height; ++i) {
      T* to = frame + 2 * (rows_[i] * frame_.width + index * side);
      const Vector<T> low = shuffle<T, Zip<side, 1, 0>>(elements[i].re, elements[i].im);
      const Vector<T> high = shuffle<T, Zip<side, 1, 1>>(elements[i].re, elements[i].im);
      if (scalars >= 2 * side) {
        store(to, low);
        store(to + side, high);
      } else {
        store_part(to, low, scalars);
        store_part(to + smaller(side, scalars), high, scalars - side);
      }
    }
  }

  void read_strip(const T* frame, Index index, Index next, Element<T>* plane) const {
    Element<T>* elements = strip(plane, index);
    const Index scalars = 2 * (frame_.width - index * side);
    const bool whole = scalars >= 2 * side;
    for (Index i = 0; i < frame_.height; ++i) {
      const T* from = frame + 2 * (rows_[i] * frame_.width + index * side);
      const Vector<T> low = whole ? load<T>(from) : load_part(from, scalars);
      const Vector<T> high =
          whole ? load<T>(from + side) : load_part(from + smaller(side, scalars), scalars - side);
      elements[i] = {shuffle<T, Unzip<0>>(low, high), shuffle<T, Unzip<1>>(low, high)};
    }
    clear(elements + frame_.height, strip_stride_ - frame_.height);
    Lookahead ahead;
    expect_columns(ahead, frame, next);
    expect_strip(ahead, plane, next);
    unfinish(elements, ahead);
  }

  // What to fetch ahead. Bands and strips beyond the last are ignored.

  void expect_strip(Lookahead& ahead, Element<T>* plane, Index index) const {
    if (!outgrows_cache() || index >= strips()) return;
    ahead.add(strip(plane, index), 1, frame_.height * element_bytes, 0);
  }

  void expect_band(Lookahead& ahead, const Element<T>* plane, Index band) const {
    if (!outgrows_cache() || band >= bands()) return;
    ahead.add(plane + band * side, strips(), side * element_bytes, strip_stride_ * element_bytes);
  }

  template <class S>
  void expect_rows(Lookahead& ahead, Image<S> image, Index band) const {
    if (band >= bands()) return;
    const Range rows = rows_of(band);
    ahead.add(image.at(rows.begin, 0), rows.end - rows.begin, window_.width * entry_bytes,
              image.stride * Index{sizeof(T)});
  }

  void expect_rows(Lookahead& ahead, const Stack& image, Index band) const {
    expect(ahead, image, rows_of(band), {0, window_.width});
  }

 private:
  // A band passes between its rows and the line in pieces of this many columns.
  static constexpr Index piece = 1024 / (2 * sizeof(T));
  using Rows = T[side][2 * piece];
  static constexpr Index element_bytes = sizeof(Element<T>), entry_bytes = 2 * sizeof(T);

  [[nodiscard]] bool outgrows_cache() const { return plane_length() * element_bytes > 1 << 18; }

  void expect_columns(Lookahead& ahead, const T* frame, Index index) const {
    if (index >= strips()) return;
    ahead.add(frame + 2 * side * index, frame_.height, element_bytes, frame_.width * entry_bytes);
  }

  // Transposing interleaved rows also parts the real from the imaginary.
  template <bool ToLine>
  static void turn(Rows& rows, Element<T>* line, Index count) {
    auto* vectors = reinterpret_cast<Vector<T>*>(line);
    for (Index first = 0; first < 2 * count; first += side) {
      Vector<T> square[side];
#pragma GCC unroll 16
      for (Index i = 0; i < side; ++i) {
        square[i] = ToLine ? load<T>(rows[i] + first) : vectors[first + i];
      }
      transpose<T>(square);
#pragma GCC unroll 16
      for (Index i = 0; i < side; ++i) {
        if constexpr (ToLine) {
          vectors[first + i] = square[i];
        } else {
          store(rows[i] + first, square[i]);
        }
      }
    }
  }

  void read_band(const Source<T>& source, Index top, Element<T>* line) const {
    alignas(cache_line) Rows rows;
    alignas(cache_line) T spare[3 * piece];
    const auto product = [norm = norm_](Vector<T> value, Vector<T> factor) {
      return complex_product<T, false>(value * norm, factor);
    };
    for (Index first = 0; first < window_.width; first += piece) {
      const Index count = smaller(piece, window_.width - first);
      for (Index i = 0; i < side; ++i) {
        const Index filled = top + i < window_.height ? count : 0;
        if (filled > 0) {
          map_row(rows[i], 2 * count, product, source.window.at(top + i, first),
                  complex_row(source.factor, top + i, first, count, spare));
        }
        clear(rows[i] + 2 * filled, 2 * (round_up(count, side) - filled));
      }
      turn<true>(rows, line + first, count);
    }
    clear(line + window_.width, line_length() - window_.width);
  }

  void add_band(Element<T>* line, Index top, const Sink<T>& sink) const {
    alignas(cache_line) Rows rows;
    for (Index first = 0; first < window_.width; first += piece) {
      const Index count = smaller(piece, window_.width - first);
      turn<false>(rows, line + first, count);
      for (Index i = 0; i < smaller(side, window_.height - top); ++i) {
        add_row(rows[i], top + i, first, count, sink);
      }
    }
  }

  void add_row(T* values, Index row, Index first, Index count, const Sink<T>& sink) const {
    alignas(cache_line) T spare[3 * piece];
    const auto add_product = [&](T* to, const T* factors, Vector<T> scale) {
      const auto sum = [scale](Vector<T> total, Vector<T> value, Vector<T> factor) {
        return total + scale * complex_product<T, true>(value, factor);
      };
      map_row(to, 2 * count, sum, to, values, factors);
    };
    const Vector<T> scale = Vector<T>{} + sink.scale * norm_;
    if (sink.factor_gradient.data) {
      add_product(sink.factor_gradient.at(row, first), sink.source.window.at(row, first), scale);
    }
    if (sink.boost.data) {
      const auto boosted = [](Vector<T> value, Vector<T> boost) {
        return value * shuffle<T, Doubled<0>>(boost, boost);
      };
      map_row(values, 2 * count, boosted, values,
              complex_row(sink.boost, row, first, count, spare));
    }
    add_product(sink.target.at(row, first),
                complex_row(sink.source.factor, row, first, count, spare),
                sink.real_part ? scale * (conjugator<T>() + T(1)) / T(2) : scale);
  }

  // Between a transformed line and its band of every strip.
  template <bool ToPlane>
  void exchange(Element<T>* line, Element<T>* band) const {
    constexpr Vector<T> Element<T>::* parts[] = {&Element<T>::re, &Element<T>::im};
    const Index* positions = positions_;
    const Index stride = strip_stride_;
    for (Index left = strips(); left > 0; --left, band += stride, positions += side) {
#pragma GCC unroll 2
      for (const auto part : parts) {
        Vector<T> square[side];
#pragma GCC unroll 16
        for (Index i = 0; i < side; ++i) square[i] = (ToPlane ? line[positions[i]] : band[i]).*part;
        transpose<T>(square);
#pragma GCC unroll 16
        for (Index i = 0; i < side; ++i) (ToPlane ? band[i] : line[positions[i]]).*part = square[i];
      }
    }
  }

  Extent frame_, window_;
  Index strip_stride_;
  Fft<T> along_rows_, along_columns_;
  Index *positions_, *rows_;  // of each column in a transformed line; see rows()
  T norm_;
};

}  // namespace
}  // namespace phaseless
