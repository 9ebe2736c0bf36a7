// The passes over A, by rows or by columns as it lies. Compiled once for each instruction set;
// PHASELESS_KERNEL_SET names the copy.

#include "columns.hpp"
#include "rows.hpp"

namespace phaseless {
namespace {

template <class T>
Sums evaluate(const Matrix& a, const Evaluation<T>& task, int threads) {
  return (by_columns::suits<T>(a) ? by_columns::evaluate<T> : by_rows::evaluate<T>)(a, task,
                                                                                    threads);
}

template <class T>
SweepReport sweep(const Matrix& a, const Sweep<T>& task, int threads) {
  return (by_columns::suits(a, task) ? by_columns::sweep<T> : by_rows::sweep<T>)(a, task, threads);
}

template <class T>
void forward(const Matrix& a, const T* z, bool complex_signal, T* u, int threads) {
  const auto pass = by_columns::suits<T>(a) ? by_columns::forward<T> : by_rows::forward<T>;
  pass(a, z, complex_signal, u, threads);
}

template <class T>
void adjoint(const Matrix& a, const T* u, bool complex_signal, T* z, int threads) {
  const auto pass = by_columns::suits<T>(a) ? by_columns::adjoint<T> : by_rows::adjoint<T>;
  pass(a, u, complex_signal, z, threads);
}

template <class T>
void row_energy(const Matrix& a, T* energy, int threads) {
  (by_columns::suits<T>(a) ? by_columns::row_energy<T> : by_rows::row_energy<T>)(a, energy,
                                                                                 threads);
}

template <class T>
constexpr Kernels<T> kernels{evaluate<T>, sweep<T>,      forward<T>,
                             adjoint<T>,  row_energy<T>, pointwise<T>};

}  // namespace

extern const KernelSet PHASELESS_KERNEL_SET;
const KernelSet PHASELESS_KERNEL_SET{kernels<float>, kernels<double>};

}  // namespace phaseless
