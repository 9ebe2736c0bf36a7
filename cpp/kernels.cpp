// The passes over A, by rows or by columns as it lies. Compiled once for each instruction set;
// PHASELESS_KERNEL_SET names the copy.

#include "columns.hpp"
#include "rows.hpp"
#include "variation.hpp"

namespace phaseless {
namespace {

// With a team for steps that each read so many rows.
template <class Kernel>
void reading(const Matrix& a, Index rows, int threads, Kernel kernel) {
  with_team(threads, useful_threads(threads, rows * a.columns * entry_bytes(a)), kernel);
}

template <class T>
Sums evaluate(const Matrix& a, const Evaluation<T>& task, int threads) {
  const auto pass = by_columns::suits<T>(a) ? by_columns::evaluate<T> : by_rows::evaluate<T>;
  Sums sums{};
  reading(a, a.rows, threads, [&] { sums = pass(a, task, threads); });
  return sums;
}

template <class T>
SweepReport sweep(const Matrix& a, const Sweep<T>& task, int threads) {
  const auto pass = by_columns::suits(a, task) ? by_columns::sweep<T> : by_rows::sweep<T>;
  SweepReport report{};
  reading(a, task.block, threads, [&] { report = pass(a, task, threads); });
  return report;
}

template <class T>
void forward(const Matrix& a, const T* z, bool complex_signal, T* u, int threads) {
  const auto pass = by_columns::suits<T>(a) ? by_columns::forward<T> : by_rows::forward<T>;
  reading(a, a.rows, threads, [&] { pass(a, z, complex_signal, u, threads); });
}

template <class T>
void adjoint(const Matrix& a, const T* u, bool complex_signal, T* z, int threads) {
  const auto pass = by_columns::suits<T>(a) ? by_columns::adjoint<T> : by_rows::adjoint<T>;
  reading(a, a.rows, threads, [&] { pass(a, u, complex_signal, z, threads); });
}

template <class T>
void row_energy(const Matrix& a, T* energy, int threads) {
  const auto pass = by_columns::suits<T>(a) ? by_columns::row_energy<T> : by_rows::row_energy<T>;
  reading(a, a.rows, threads, [&] { pass(a, energy, threads); });
}

template <class T>
constexpr Kernels<T> kernels{evaluate<T>,   sweep<T>,     forward<T>,  adjoint<T>,
                             row_energy<T>, pointwise<T>, variation<T>};

}  // namespace

extern const KernelSet PHASELESS_KERNEL_SET;
const KernelSet PHASELESS_KERNEL_SET{kernels<float>, kernels<double>};

}  // namespace phaseless
