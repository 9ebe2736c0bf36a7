// Reading images as they are stored: any real type, any strides.
#pragma once

#include "frames_interface.hpp"
#include "gather.hpp"
#include "lookahead.hpp"
#include "shuffles.hpp"
#include "threads.hpp"

namespace phaseless {
namespace {

// One image of a stack.
inline Stack image_of(Stack stack, Index first, Index second) {
  if (stack.data) stack.data += first * stack.strides[0] + second * stack.strides[1];
  return stack;
}

// Only rows whose entries lie close together are worth fetching ahead.
inline void expect(Lookahead& ahead, const Stack& image, Range rows, Range columns) {
  const Index step = image.strides[3];
  if (!image.data || rows.empty() || columns.empty() || step <= 0 || step > 16) return;
  ahead.add(image.data + rows.begin * image.strides[2] + columns.begin * step,
            rows.end - rows.begin, (columns.end - columns.begin) * step, image.strides[2]);
}

// Some columns of some rows of an image.
struct Patch {
  const Index* rows;
  Index height, first_column, width;
};

template <class S, class T>
[[gnu::noinline]] void read_as(const Stack& image, const Patch patch, T* to, Index strip_stride,
                               T padding) {
  const Index step = image.strides[3], row_stride = image.strides[2];
  const char* corner = image.data + patch.first_column * step;
  // Wide integers are rare, and have no conversion of whole vectors before AVX-512.
  constexpr bool vectorised = std::is_same_v<S, T> || sizeof(S) <= 2;
  const bool adjacent = vectorised && step == sizeof(S);
  const Index whole = adjacent ? patch.width / lanes<T> : 0;
  if constexpr (vectorised) {
    for (Index i = 0; i < patch.height; ++i) {
      const S* row = reinterpret_cast<const S*>(corner + patch.rows[i] * row_stride);
      for (Index strip = 0; strip < whole; ++strip) {
        store(to + strip * strip_stride + i * lanes<T>, load<T>(row + strip * lanes<T>));
      }
    }
  }
  for (Index column = whole * lanes<T>; column < round_up(patch.width, lanes<T>); ++column) {
    T* lane = to + column / lanes<T> * strip_stride + column % lanes<T>;
    for (Index i = 0; i < patch.height; ++i) {
      lane[i * lanes<T>] =
          column < patch.width
              ? T(*reinterpret_cast<const S*>(corner + patch.rows[i] * row_stride + column * step))
              : padding;
    }
  }
}

// Converts a patch to strips of one vector a row, `strip_stride` apart, and pads the last one.
template <class T>
void read(const Stack& image, const Patch& patch, T* to, Index strip_stride, T padding) {
  with_storage(image.storage, [&](auto zero) {
    read_as<decltype(zero)>(image, patch, to, strip_stride, padding);
  });
}

template <class T>
[[gnu::noinline]] const T* widened_row(const Stack& image, Index row, Index first_column,
                                       Index count, T* spare) {
  T* __restrict reals = spare + 2 * round_up(count, lanes<T>);
  if (image.data) read(image, {&row, 1, first_column, count}, reals, lanes<T>, T(0));
  for (Index i = 0; i < count; i += lanes<T>) {
    const Vector<T> zeros{}, values = image.data ? load<T>(reals + i) : zeros + T(1);
    store(spare + 2 * i, shuffle<T, Zip<lanes<T>, 1, 0>>(values, zeros));
    store(spare + 2 * i + lanes<T>, shuffle<T, Zip<lanes<T>, 1, 1>>(values, zeros));
  }
  return spare;
}

// `count` entries of a row as interleaved complex numbers: where they lie, or else in `spare`,
// which has room for three times as many scalars, in whole vectors. No image stands for ones.
template <class T>
[[gnu::always_inline]] inline const T* complex_row(const Stack& image, Index row,
                                                   Index first_column, Index count, T* spare) {
  if (!image.is_complex) return widened_row(image, row, first_column, count, spare);
  return reinterpret_cast<const T*>(image.data + row * image.strides[2]) + 2 * first_column;
}

}  // namespace
}  // namespace phaseless
