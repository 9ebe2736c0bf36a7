// phaseless._core.pass_over_frames: check the arrays, release the GIL, call the kernel.
// python/phaseless/_backends/frames.py says what the arguments are.

#include "frames_bindings.hpp"

#include <array>

#include "arrays.hpp"
#include "dispatch.hpp"

namespace phaseless {
namespace {

constexpr Index largest_side = Index{1} << 24;

void require(bool condition, const std::string& message) {
  if (!condition) throw py::value_error(message);
}

// Hands out the members of a tuple in turn. The tuple keeps its arrays alive.
class Members {
 public:
  explicit Members(py::tuple tuple) : tuple_(std::move(tuple)) {}

  template <class Value>
  Value next() {
    return tuple_[index_++].cast<Value>();
  }

  Extent extent() {
    Members sides(next<py::tuple>());
    const Extent found{sides.next<Index>(), sides.next<Index>()};
    require(0 < found.height && found.height <= largest_side && 0 < found.width &&
                found.width <= largest_side,
            "a side is out of range");
    return found;
  }

  OptionalArray optional_array() {
    const py::object member = tuple_[index_++];
    if (member.is_none()) return {};
    if (!py::isinstance<py::array>(member)) throw py::type_error("an array is needed");
    return py::reinterpret_borrow<py::array>(member);
  }

  py::array array() {
    const OptionalArray found = optional_array();
    if (!found) throw py::type_error("an array is needed, not None");
    return *found;
  }

 private:
  py::tuple tuple_;
  std::size_t index_ = 0;
};

Index product(std::initializer_list<Index> sizes) {
  Index total = 1;
  for (const Index size : sizes) {
    require(!__builtin_mul_overflow(total, size, &total) && total < Index{1} << 56, "too large");
  }
  return total;
}

template <class T>
const T* readable(const OptionalArray& array, const char* name, Index size, bool complex = false) {
  return array ? entries<T>(*array, name, size, complex) : nullptr;
}

template <class T>
T* writable(OptionalArray array, const char* name, Index size, bool complex = false) {
  return array ? writable_entries<T>(*array, name, size, complex) : nullptr;
}

// An array that broadcasts to `shape`. It may be complex only in the precision `complex_bytes`.
Stack stack_of(const OptionalArray& array, const std::string& name, std::array<Index, 4> shape,
               Index complex_bytes = 0) {
  if (!array) return {};
  Stack stack{
      static_cast<const char*>(array->data()), {}, storage_of(array->dtype()), is_complex(*array)};
  const Index size = array->itemsize(), scalar = stack.is_complex ? size / 2 : size;
  require(array->ndim() == 4, name + " must have four dimensions");
  bool aligned = reinterpret_cast<std::uintptr_t>(stack.data) % scalar == 0;
  for (int axis = 0; axis < 4; ++axis) {
    require(array->shape(axis) == shape[axis] || array->shape(axis) == 1,
            name + " has the wrong shape");
    stack.strides[axis] = array->shape(axis) == 1 ? 0 : array->strides(axis);
    aligned = aligned && stack.strides[axis] % scalar == 0;
  }
  require(aligned && !is_swapped(array->dtype()), name + " must be aligned, in native byte order");
  require(
      !stack.is_complex || (size == complex_bytes && (shape[3] == 1 || stack.strides[3] == size)),
      name + " cannot be complex, or not in this precision, or only with contiguous rows");
  return stack;
}

bool has_fast_transform(Index length) {
  for (const Index prime : {2, 3, 5}) {
    while (length % prime == 0) length /= prime;
  }
  return length == 1;
}

// Also tells whether all frames share their factors.
Optics optics_of(Members members, Index complex_bytes, bool& shared_factors) {
  Optics optics{};
  const Extent signal = optics.signal = members.extent();
  const Extent window = optics.window = members.extent();
  const Extent frame = optics.frame = members.extent();
  require(window.height <= frame.height && window.width <= frame.width &&
              has_fast_transform(frame.height) && has_fast_transform(frame.width),
          "a frame must hold the window, and its sides have no prime factor above 5");
  const py::array corners = members.array();
  optics.frames = corners.size() / 2;
  optics.corners = entries<Index>(corners, "corners", 2 * optics.frames);
  for (Index k = 0; k < optics.frames; ++k) {
    const Index row = optics.corners[2 * k], column = optics.corners[2 * k + 1];
    if (row < 0 || row > signal.height - window.height || column < 0 ||
        column > signal.width - window.width) {
      throw py::value_error("a window leaves the signal");
    }
  }
  const OptionalArray factors = members.optional_array();
  const bool stacked = factors && factors->ndim() == 4;
  optics.modes = stacked ? factors->shape(1) : 1;
  shared_factors = !stacked || factors->shape(0) == 1;
  require(optics.modes > 0, "there must be a mode");
  optics.factors =
      stack_of(factors, "factors", {optics.frames, optics.modes, window.height, window.width},
               complex_bytes);
  optics.transfer = stack_of(members.optional_array(), "transfer",
                             {1, 1, frame.height, frame.width}, complex_bytes);
  optics.inverse = members.next<bool>();
  optics.centered = members.next<bool>();
  optics.shifts = readable<double>(members.optional_array(), "shifts", 2 * optics.frames);
  require(!optics.shifts ||
              (factors && shared_factors && optics.factors.is_complex && factors->shape(3) > 1 &&
               (!optics.transfer.data ||
                (optics.transfer.is_complex && optics.transfer.strides[3] != 0)) &&
               window.height == frame.height && window.width == frame.width),
          "shifts need complex, shared factors that fill the frame, and no real transfer");
  return optics;
}

template <class T>
Camera<T> camera_of(Members members, const Optics& optics, Index signals) {
  const auto [height, width] = optics.frame;
  const Index frames = optics.frames;
  Camera<T> camera{};
  const int loss = members.next<int>();
  require(0 <= loss && loss < static_cast<int>(LossKind::count), "unknown loss");
  camera.loss = static_cast<LossKind>(loss);
  camera.parameters = entries<double>(members.array(), "parameters", signals * parameter_count);
  camera.y = stack_of(members.array(), "y", {signals, frames, height, width});
  camera.good = stack_of(members.optional_array(), "good", {signals, frames, height, width});
  camera.units = readable<double>(members.optional_array(), "units", signals);
  camera.intensities = members.next<bool>();
  camera.weights = stack_of(members.optional_array(), "weights", {1, frames, height, width});
  camera.gain = readable<T>(members.optional_array(), "gain", frames);
  camera.frame_background = readable<T>(members.optional_array(), "frame_background", frames);
  camera.pixel_background =
      stack_of(members.optional_array(), "pixel_background", {1, 1, height, width});
  camera.frame_tallies = writable<double>(members.optional_array(), "frame_tallies", 3 * frames);
  camera.pixel_tallies =
      writable<double>(members.optional_array(), "pixel_tallies", 3 * height * width);
  require(!camera.frame_tallies == !camera.pixel_tallies, "give both tallies or neither");
  return camera;
}

template <class T>
void read_schedule(Members members, FramePass<T>& task) {
  const py::array order = members.array(), bounds = members.array();
  task.order = entries<Index>(order, "order", order.size());
  task.bounds = entries<Index>(bounds, "bounds", bounds.size());
  task.blocks = bounds.size() - 1;
  bool sound = task.blocks > 0 && task.bounds[0] == 0 && task.bounds[task.blocks] == order.size();
  for (Index b = 0; b < task.blocks; ++b) sound = sound && task.bounds[b] < task.bounds[b + 1];
  for (Index i = 0; i < order.size(); ++i) {
    sound = sound && 0 <= task.order[i] && task.order[i] < task.optics.frames;
  }
  require(sound, "order must hold frames, and bounds must rise from 0 to its length");
}

template <class T>
void read_operands(Members members, FramePass<T>& task) {
  const Optics& optics = task.optics;
  const Index unknowns = optics.signal.height * optics.signal.width;
  const Index size = product({task.signals, unknowns});
  for (auto& source : task.sources) {
    source = readable<T>(members.optional_array(), "a source", size, true);
  }
  for (auto& target : task.targets) {
    target = writable<T>(members.optional_array(), "a target", size, true);
  }
  const Index fields =
      product({task.signals, optics.frames, optics.modes, optics.frame.height, optics.frame.width});
  const OptionalArray stored = members.optional_array();
  // The adjoint only reads them.
  task.fields = task.sources[0] ? writable<T>(stored, "fields", fields, true)
                                : const_cast<T*>(readable<T>(stored, "fields", fields, true));
  const Index factors = (task.shared_factors ? 1 : optics.frames) * optics.modes *
                        optics.window.height * optics.window.width;
  task.factor_gradient = writable<T>(members.optional_array(), "factor_gradient", factors, true);
  task.scale = members.next<double>();
  task.boost = readable<T>(members.optional_array(), "boost", unknowns);
  task.real_signal = members.next<bool>();
  task.shift_gradient =
      writable<double>(members.optional_array(), "shift_gradient", 2 * optics.frames);
  require(!task.shift_gradient || (optics.shifts && task.factor_gradient),
          "the shifts' gradient needs shifts and the factors' gradient");

  const bool source = task.sources[0], target = task.targets[0];
  const bool in_place = task.targets[0] == task.sources[0];
  require(task.fields ? source != target && !task.sources[1] && !task.sums : source && task.sums,
          "a pass needs a camera and a source, or fields and either a source or a target");
  require(!task.sources[1] == !task.targets[1] &&
              (!task.targets[1] || (target && in_place == (task.targets[1] == task.sources[1]))),
          "a second source needs a second target, and both pairs or neither must be in place");
  require(!task.factor_gradient || (source && target && !in_place),
          "the factors' gradient needs a source and another target");
}

template <class T>
py::object run(const FrameKernels<T>& kernels, int threads, Index signals, const py::tuple& optics,
               const py::tuple& schedule, const py::tuple& operands, const py::object& camera) {
  FramePass<T> task{};
  task.signals = signals;
  task.optics = optics_of(Members(optics), 2 * sizeof(T), task.shared_factors);
  py::object sums = py::none();
  if (!camera.is_none()) {
    if (!py::isinstance<py::tuple>(camera)) throw py::type_error("camera must be a tuple");
    task.camera = camera_of<T>(Members(camera), task.optics, signals);
    py::array table(py::dtype::of<double>(), {signals, Index{sizeof(Sums) / sizeof(double)}});
    task.sums = static_cast<Sums*>(table.mutable_data());
    for (Index signal = 0; signal < signals; ++signal) task.sums[signal] = {};
    sums = std::move(table);
  }
  read_schedule(Members(schedule), task);
  read_operands(Members(operands), task);
  py::array scratch(py::dtype::of<std::uint8_t>(),
                    std::vector<Index>{kernels.scratch_bytes(task, threads)});
  char* room = static_cast<char*>(scratch.mutable_data());
  {
    const py::gil_scoped_release released;
    kernels.run(task, threads, room);
  }
  return sums;
}

py::object pass_over_frames(const std::string& instruction_set, int threads, bool single,
                            Index signals, const py::tuple& optics, const py::tuple& schedule,
                            const py::tuple& operands, const py::object& camera) {
  require(threads > 0 && 0 < signals && signals <= Index{1} << 40,
          "threads and signals must be at least 1");
  for (const InstructionSet& set : instruction_sets()) {
    if (set.name != instruction_set || !set.available) continue;
    const FrameKernelSet& kernels = *set.frame_kernels;
    return single
               ? run(kernels.single_precision, threads, signals, optics, schedule, operands, camera)
               : run(kernels.double_precision, threads, signals, optics, schedule, operands,
                     camera);
  }
  throw py::value_error("no instruction set " + instruction_set + " here");
}

}  // namespace

void define_frames(py::module_& module) { module.def("pass_over_frames", &pass_over_frames); }

}  // namespace phaseless
