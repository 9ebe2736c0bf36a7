// What the bindings and the kernels agree on: plain data and function pointers.
// Kernels are compiled once per instruction set, so nothing here may hold code.
#pragma once

#include <cstdint>

namespace phaseless {

using Index = std::int64_t;

// In bytes, as this machine reports it.
Index second_level_cache();

// The scalar type of a stored entry; a complex entry is two of them.
enum class Storage : std::uint8_t { f32, f64, i8, u8, i16, u16, i32, u32, i64, u64 };

// A as it lies in memory, with any strides (in bytes), alignment and byte order.
struct Matrix {
  const char* data;
  Index rows, columns, row_stride, column_stride;
  Storage storage;
  bool is_complex, byte_swapped;
};

// Numbered as `Kind` in python/phaseless/_backends/protocol.py.
enum class LossKind : std::uint8_t {
  smoothed_amplitude,
  amplitude,
  intensity,
  truncated_intensity,
  truncated_amplitude,
  reweighted_amplitude,
  perturbed_amplitude,
  activated_intensity,
  quadratic,
  poisson,
  cauchy,
  linearised,
  count
};

// A loss has three parameters of its own. Then come a background level, which adds to every
// predicted intensity, and a ceiling, from which on an amplitude y only says "at least this".
inline constexpr int level_parameter = 3;
inline constexpr int ceiling_parameter = 4;
inline constexpr int parameter_count = 5;

// Totals over measurements. `misfit` is the unweighted sum of (|u| - y)^2, whatever the loss;
// `extra` is a statistic that the loss defines; `slope` is the derivative by the background level.
struct Sums {
  double value, misfit, extra, slope;
};

// Vectors are contiguous, with complex entries interleaved. A NaN in y drops that measurement.
template <class T>
struct Data {
  LossKind loss;
  const double* parameters;
  const T* y;
  const T* weights;  // null: all ones
};

// gradient = scale * A^H psi(A z) and, unless v is null, product = scale * (Hessian at z) v.
template <class T>
struct Evaluation {
  Data<T> data;
  bool complex_signal;
  const T *z, *v;
  T *gradient, *product;
  double scale;
};

// For each block of `order` in turn: z -= step * sum of conj(a_i) psi_i / |a_i|^2. Unless null, v
// follows the linearised update. Ends after a block whose mean misfit is below `goal`.
template <class T>
struct Sweep {
  Data<T> data;
  bool complex_signal;
  T *z, *v;
  T* row_energy;  // |a_i|^2: written when `measure` is set, else read
  bool measure;
  const Index* order;
  Index length, block;
  double step, goal;
};

struct SweepReport {
  Index rows_visited;
  double misfit;
};

// In place, for each signal: u <- psi(u) and, unless v is null, v <- (derivative of psi) v.
// u, v and y are (signals, length); parameters and sums go by signal; the rest is shared.
// The predicted intensity is gain * |u|^2 + background + level.
template <class T>
struct Pointwise {
  Data<T> data;
  bool is_complex;
  T *u, *v;
  Index signals, length;
  Sums* sums;
  const T *gain, *background;  // null: ones and zeros
  // Null, or (3, length), and added to: the derivatives by gain and by background, and the misfit.
  T* tallies;
};

// The sum of sqrt(|forward differences|^2 + corner^2) - corner over an image z of `size` entries.
// Its gradient, times `weight`, is added to `gradient`.
template <class T>
struct Variation {
  bool is_complex;
  const T* z;
  T* gradient;
  const Index* shape;
  Index axes, size;
  double corner, weight;
};

template <class T>
struct Kernels {
  Sums (*evaluate)(const Matrix&, const Evaluation<T>&, int threads);
  SweepReport (*sweep)(const Matrix&, const Sweep<T>&, int threads);
  void (*forward)(const Matrix&, const T* z, bool complex_signal, T* u, int threads);
  void (*adjoint)(const Matrix&, const T* u, bool complex_signal, T* z, int threads);
  void (*row_energy)(const Matrix&, T* energy, int threads);
  void (*pointwise)(const Pointwise<T>&);
  double (*variation)(const Variation<T>&);
};

struct KernelSet {
  Kernels<float> single_precision;
  Kernels<double> double_precision;
};

}  // namespace phaseless
