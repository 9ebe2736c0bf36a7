// What the passes by rows and by columns read alike in a task: its weights and its blocks.
#pragma once

#include "threads.hpp"

namespace phaseless {
namespace {

// An evaluation is given its weights. A sweep divides by each row's energy, and may measure it.
template <class T>
struct RowWeights {
  const T* given;
  T* energy;
  bool measuring;

  // For rows row(0), ..., row(count - 1).
  template <class Row, class Measured>
  void fill(T* weights, Index count, Row row, Measured measured) const {
    for (Index i = 0; measuring && i < count; ++i) energy[row(i)] = measured(i);
    if (energy) {
      for (Index i = 0; i < count; ++i) weights[i] = energy[row(i)] > 0 ? 1 / energy[row(i)] : T(0);
    } else if (given) {
      for (Index i = 0; i < count; ++i) weights[i] = given[row(i)];
    } else {
#pragma omp simd
      for (Index i = 0; i < count; ++i) weights[i] = 1;
    }
  }
};

template <class T>
RowWeights<T> weights_of(const Evaluation<T>& task) {
  return {task.data.weights, nullptr, false};
}

template <class T>
RowWeights<T> weights_of(const Sweep<T>& task) {
  return {nullptr, task.row_energy, task.measure};
}

// As positions in the task's order.
template <class T>
Range block_at(const Sweep<T>& task, Index first) {
  return {first, smaller(first + task.block, task.length)};
}

// Adds a block to the report, and says whether it has met the goal.
template <class T>
bool ends_with(const Sweep<T>& task, Range block, double misfit, SweepReport& report) {
  report = {block.end, report.misfit + misfit};
  return misfit < task.goal * static_cast<double>(block.end - block.begin);
}

}  // namespace
}  // namespace phaseless
