// What the bindings and the kernels for frames agree on. As in interface.hpp, nothing holds code.
#pragma once

#include "interface.hpp"

namespace phaseless {

// A four-dimensional array as it lies in memory. Strides are in bytes, and 0 along an axis that is
// broadcast. Complex entries have the kernels' precision, and lie side by side in each row.
struct Stack {
  const char* data;  // null: there is none
  Index strides[4];
  Storage storage;
  bool is_complex;
};

struct Extent {
  Index height, width;
};

// Mode j of frame k is the unitary transform of factors[k, j] times the window of the signal at
// corners[k], padded with zeros. The sides of a frame have no prime factor above 5.
struct Optics {
  Extent signal, window, frame;
  Index frames, modes;
  Stack factors;         // (frames, modes, window); none: ones
  Stack transfer;        // (1, 1, frame): multiplies the spectrum, which is then transformed back
  const Index* corners;  // (frames, 2)
  bool inverse;          // the last transform is the inverse one
  bool centered;         // its index 0 lies at (height / 2, width / 2)
  // Null, or (frames, 2). The factors are then complex spectra that all frames share, and each
  // frame sees their inverse transform, moved by its shift. In the near field the frame is moved
  // back.
  const double* shifts;
};

// The predicted intensity is gain * (sum over modes of |u|^2) + both backgrounds + level.
template <class T>
struct Camera {
  LossKind loss;
  const double* parameters;  // by signal
  Stack y, good;             // (signals, frames, frame); NaN in y or 0 in `good` drops a pixel
  const double* units;       // null, or by signal: y holds counts, to be clipped at 0 and scaled
  bool intensities;          // of which the root is taken in between
  Stack weights;             // (1, frames, frame)
  Stack pixel_background;    // (1, 1, frame)
  const T *gain, *frame_background;
  double *frame_tallies, *pixel_tallies;  // both null, or (3, frames) and (3, frame), and added to
};

// With `sources` and `fields`: fields = A source. With `fields` and `targets`: the adjoint. Else
// the camera's sums and, given targets, target += scale * boost * A^H psi(A source), one block of
// frames after another. A target that is its own source makes that a sweep. A second source and
// target follow by the derivative. Signals and fields are complex and interleaved.
template <class T>
struct FramePass {
  Optics optics;
  Camera<T> camera;
  Index signals;
  const T* sources[2];
  T* targets[2];
  T* fields;               // (signals, frames, modes, frame)
  T* factor_gradient;      // null, or shaped like the factors, and added to; times `scale`
  double* shift_gradient;  // null, or (frames, 2); likewise, and only beside the factors'
  bool shared_factors;     // all frames have the same
  const Index* order;      // the frames; threads need least memory if neighbours follow each other
  const Index* bounds;     // block b is order[bounds[b]] up to order[bounds[b + 1]]
  Index blocks;
  double scale;
  const T* boost;    // null, or a real factor for each unknown
  bool real_signal;  // the targets get only real parts
  Sums* sums;        // by signal, and added to
};

// The caller provides the scratch space, so that NumPy accounts for it and backs it with huge
// pages.
template <class T>
struct FrameKernels {
  Index (*scratch_bytes)(const FramePass<T>&, int threads);
  void (*run)(const FramePass<T>&, int threads, char* scratch);
};

struct FrameKernelSet {
  FrameKernels<float> single_precision;
  FrameKernels<double> double_precision;
};

}  // namespace phaseless
