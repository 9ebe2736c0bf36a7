// The private module phaseless._core: check the arrays, release the GIL, call a kernel.
// python/phaseless/_backends/protocol.py says what each method does.

#include <pybind11/complex.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <complex>

#include "arrays.hpp"
#include "dispatch.hpp"
#include "frames_bindings.hpp"
#include "process.hpp"

namespace phaseless {
namespace {

constexpr Index sum_count = sizeof(Sums) / sizeof(double);

template <class T>
py::array new_array(std::vector<Index> shape, bool complex) {
  return {complex ? py::dtype::of<std::complex<T>>() : py::dtype::of<T>(), std::move(shape)};
}

template <class T>
T* scalars(py::array& fresh) {
  return static_cast<T*>(fresh.mutable_data());
}

template <class T>
Data<T> data_of(int loss, const py::array& parameters, const py::array& y,
                const OptionalArray& weights, Index signals, Index length) {
  if (loss < 0 || loss >= static_cast<int>(LossKind::count)) throw py::value_error("unknown loss");
  return {static_cast<LossKind>(loss),
          entries<double>(parameters, "parameters", signals * parameter_count),
          entries<T>(y, "y", signals * length),
          weights ? entries<T>(*weights, "weights", length) : nullptr};
}

template <class Kernel, class... Arguments>
auto without_gil(Kernel kernel, const Arguments&... arguments) {
  const py::gil_scoped_release released;
  return kernel(arguments...);
}

template <class T>
const Kernels<T>& kernels(const KernelSet& set) {
  if constexpr (std::is_same_v<T, float>) {
    return set.single_precision;
  } else {
    return set.double_precision;
  }
}

// OpenMP keeps a limit for each thread, so one that threadpoolctl was given on the first does not
// reach the others. Python finds it out for them.
int process_limit() {
  return py::module_::import("phaseless._backends.blas").attr("process_limit")().cast<int>();
}

class NativeKernels {
 public:
  NativeKernels(const std::string& instruction_set, int threads, bool follow_openmp)
      : instruction_set_(instruction_set), threads_(threads), follow_openmp_(follow_openmp) {
    if (threads < 1) throw py::value_error("threads must be at least 1");
    for (const InstructionSet& set : instruction_sets()) {
      if (set.name == instruction_set && set.available) set_ = set.kernels;
    }
    if (set_ == nullptr) throw py::value_error("no instruction set " + instruction_set + " here");
  }

  [[nodiscard]] const std::string& instruction_set() const { return instruction_set_; }

  [[nodiscard]] int threads() const {
    const int most = std::min(threads_, thread_limit());
    if (!follow_openmp_ || most == 1) return most;
    const bool told = has_openmp() && is_first_thread();
    return std::min({most, allowed_threads(), told ? most : process_limit()});
  }

  [[nodiscard]] py::tuple evaluate(const py::array& matrix, int loss, const py::array& parameters,
                                   const py::array& y, const OptionalArray& weights,
                                   const py::array& z, const OptionalArray& v, double scale) const {
    return with_precision(y, [&](auto zero) -> py::tuple {
      using T = decltype(zero);
      const Matrix a = matrix_of(matrix);
      const bool complex = is_complex(z);
      py::array gradient = new_array<T>({1, a.columns}, complex);
      OptionalArray product;
      if (v) product = new_array<T>({1, a.columns}, complex);
      const Evaluation<T> task{data_of<T>(loss, parameters, y, weights, 1, a.rows),
                               complex,
                               entries<T>(z, "z", a.columns, complex),
                               v ? entries<T>(*v, "v", a.columns, complex) : nullptr,
                               scalars<T>(gradient),
                               product ? scalars<T>(*product) : nullptr,
                               scale};
      py::array sums = new_array<double>({1, sum_count}, false);
      *scalars<Sums>(sums) = without_gil(kernels<T>(*set_).evaluate, a, task, threads());
      return py::make_tuple(sums, gradient, product);
    });
  }

  py::tuple sweep(const py::array& matrix, int loss, const py::array& parameters,
                  const py::array& y, py::array& z, OptionalArray& v, py::array& row_energy,
                  bool measure, const py::array& order, Index block, double step,
                  double goal) const {
    return with_precision(y, [&](auto zero) -> py::tuple {
      using T = decltype(zero);
      const Matrix a = matrix_of(matrix);
      const bool complex = is_complex(z);
      const Index length = order.size();
      const auto* rows = entries<Index>(order, "order", length);
      if (block < 1 ||
          !std::all_of(rows, rows + length, [&](Index i) { return 0 <= i && i < a.rows; })) {
        throw py::value_error("order must hold rows of A, and block must be positive");
      }
      const Sweep<T> task{data_of<T>(loss, parameters, y, {}, 1, a.rows),
                          complex,
                          writable_entries<T>(z, "z", a.columns, complex),
                          v ? writable_entries<T>(*v, "v", a.columns, complex) : nullptr,
                          writable_entries<T>(row_energy, "row_energy", a.rows),
                          measure,
                          rows,
                          length,
                          std::min(block, length),
                          step,
                          goal};
      const SweepReport report = without_gil(kernels<T>(*set_).sweep, a, task, threads());
      return py::make_tuple(report.rows_visited, report.misfit);
    });
  }

  [[nodiscard]] py::array forward(const py::array& matrix, const py::array& z) const {
    return with_precision(z, [&](auto zero) {
      using T = decltype(zero);
      const Matrix a = matrix_of(matrix);
      const bool complex = is_complex(z);
      py::array u = new_array<T>({a.rows}, complex || a.is_complex);
      without_gil(kernels<T>(*set_).forward, a, entries<T>(z, "z", a.columns, complex), complex,
                  scalars<T>(u), threads());
      return u;
    });
  }

  [[nodiscard]] py::array adjoint(const py::array& matrix, const py::array& u) const {
    return with_precision(u, [&](auto zero) {
      using T = decltype(zero);
      const Matrix a = matrix_of(matrix);
      const bool complex = is_complex(u) || a.is_complex;
      py::array z = new_array<T>({a.columns}, complex);
      without_gil(kernels<T>(*set_).adjoint, a, entries<T>(u, "u", a.rows, complex), complex,
                  scalars<T>(z), threads());
      return z;
    });
  }

  void row_energy(const py::array& matrix, py::array& out) const {
    with_precision(out, [&](auto zero) {
      using T = decltype(zero);
      const Matrix a = matrix_of(matrix);
      without_gil(kernels<T>(*set_).row_energy, a, writable_entries<T>(out, "out", a.rows),
                  threads());
    });
  }

  py::array pointwise(int loss, const py::array& parameters, const py::array& y,
                      const OptionalArray& weights, py::array& u, OptionalArray& v,
                      const OptionalArray& gain, const OptionalArray& background,
                      OptionalArray& tallies) const {
    if (y.ndim() != 2) throw py::value_error("y must have one row for each signal");
    return with_precision(y, [&](auto zero) {
      using T = decltype(zero);
      const bool complex = is_complex(u);
      py::array sums = new_array<double>({y.shape(0), sum_count}, false);
      const Pointwise<T> task{
          data_of<T>(loss, parameters, y, weights, y.shape(0), y.shape(1)),
          complex,
          writable_entries<T>(u, "u", y.size(), complex),
          v ? writable_entries<T>(*v, "v", y.size(), complex) : nullptr,
          y.shape(0),
          y.shape(1),
          scalars<Sums>(sums),
          gain ? entries<T>(*gain, "gain", y.shape(1)) : nullptr,
          background ? entries<T>(*background, "background", y.shape(1)) : nullptr,
          tallies ? writable_entries<T>(*tallies, "tallies", 3 * y.shape(1)) : nullptr};
      without_gil(kernels<T>(*set_).pointwise, task);
      return sums;
    });
  }

  double variation(const py::array& image, double corner, double weight,
                   py::array& gradient) const {
    if (image.size() == 0) throw py::value_error("the image is empty");
    return with_precision(image, [&](auto zero) {
      using T = decltype(zero);
      const bool complex = is_complex(image);
      const std::vector<Index> shape(image.shape(), image.shape() + image.ndim());
      const Variation<T> task{complex,
                              entries<T>(image, "image", image.size(), complex),
                              writable_entries<T>(gradient, "gradient", image.size(), complex),
                              shape.data(),
                              image.ndim(),
                              image.size(),
                              corner,
                              weight};
      return without_gil(kernels<T>(*set_).variation, task);
    });
  }

 private:
  const KernelSet* set_ = nullptr;
  std::string instruction_set_;
  int threads_;
  bool follow_openmp_;
};

py::dict availability() {
  py::dict sets;
  for (const InstructionSet& set : instruction_sets()) sets[set.name.c_str()] = set.available;
  return sets;
}

}  // namespace

}  // namespace phaseless

// Nothing here changes after loading, but for what each thread keeps to itself.
PYBIND11_MODULE(_core, module, pybind11::mod_gil_not_used()) {
  using phaseless::NativeKernels;
  phaseless::prepare_openmp();
  module.attr("openmp") = phaseless::has_openmp();
  module.attr("compiler") = PHASELESS_COMPILER;
  module.def("instruction_sets", &phaseless::availability);
  phaseless::define_frames(module);
  pybind11::class_<NativeKernels>(module, "NativeKernels")
      .def(pybind11::init<const std::string&, int, bool>())
      .def_property_readonly("instruction_set", &NativeKernels::instruction_set)
      .def_property_readonly("threads", &NativeKernels::threads)
      .def_property_readonly("name", [](const NativeKernels&) { return "native"; })
      .def("evaluate", &NativeKernels::evaluate)
      .def("sweep", &NativeKernels::sweep)
      .def("forward", &NativeKernels::forward)
      .def("adjoint", &NativeKernels::adjoint)
      .def("row_energy", &NativeKernels::row_energy)
      .def("pointwise", &NativeKernels::pointwise)
      .def("variation", &NativeKernels::variation);
}
