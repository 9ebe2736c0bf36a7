// The passes over A, a panel of rows at a time. They take any layout.
#pragma once

#include "panels.hpp"
#include "pointwise.hpp"
#include "tasks.hpp"
#include "vectors.hpp"

namespace phaseless {
namespace {
namespace by_rows {

constexpr Index bytes_ahead = 512;

// What every pass needs: threads, panels of A, and the vectors that they meet.
template <class T>
struct Pass {
  Pass(const Matrix& a, bool complex_signal, int signals, int max_threads, Index rows_at_once)
      : threads(useful_threads(max_threads, rows_at_once * a.columns * entry_bytes(a))),
        parts(complex_signal || a.is_complex ? 2 : 1),
        reader(a, threads),
        products(reader.storage(), a.is_complex, complex_signal, signals),
        vectors(a, complex_signal, signals, threads) {}

  [[nodiscard]] Operands<T> operands(Team team) const {
    return {reader.length(), vectors.signals(), vectors.partial(team.rank), vectors.stride(),
            bytes_ahead};
  }

  int threads;
  Index parts;
  PanelReader<T> reader;
  Products<T> products;
  Vectors<T> vectors;
};

// A pass that takes z to A^H psi(A z) and, given v, takes v along by the derivative.
template <class T>
class FusedPass : public Pass<T> {
 public:
  template <class Task>
  FusedPass(const Matrix& a, const Task& task, int max_threads, Index rows_at_once)
      : Pass<T>(a, task.complex_signal, task.v ? 2 : 1, max_threads, rows_at_once),
        data_(task.data),
        weights_(weights_of(task)),
        tangent_(task.v != nullptr),
        sums_(this->threads) {
    this->vectors.put(0, task.z);
    if (tangent_) this->vectors.put(1, task.v);
  }

  // Adds these rows to this thread's partial gradient.
  void add_rows(Team team, const Index* order, Range rows, Range following) const {
    const Operands<T> operands = this->operands(team);
    RowPanel<T> panels[2] = {};
    const RowPanel<T>* earlier = nullptr;
    Sums sums{};
    for (int turn = 0; !rows.empty(); turn ^= 1) {
      RowPanel<T>& fresh = panels[turn];
      this->reader.take(team, order, rows, following, fresh);
      if (earlier) {
        this->products.overlap(fresh, *earlier, operands, weights_.measuring);
      } else {
        this->products.multiply(fresh, operands, weights_.measuring);
      }
      sums += apply_loss_to(fresh);
      if (rows.empty() || !this->reader.panels_last()) {
        this->products.accumulate(fresh, operands);
      } else {
        earlier = &fresh;
      }
    }
    sums_[team.rank] = sums;
  }

  // Of each thread's latest add_rows.
  [[nodiscard]] Sums total() const {
    Sums all{};
    for (int rank = 0; rank < this->threads; ++rank) all += sums_[rank];
    return all;
  }

  void get(T* z, T* v) const {
    this->vectors.get(0, z);
    if (tangent_) this->vectors.get(1, v);
  }

 private:
  Sums apply_loss_to(RowPanel<T>& panel) const {
    // Filled up with missing measurements to whole vectors, which cost no more than one scalar.
    const Index padded = round_up(panel.count, lanes<T>);
    T y[max_panel_rows];
    T weights[max_panel_rows];
    for (Index i = 0; i < panel.count; ++i) y[i] = data_.y[panel.index[i]];
    weights_.fill(
        weights, panel.count, [&](Index i) { return panel.index[i]; },
        [&](Index i) { return panel.energy[i]; });
    for (Index i = panel.count; i < padded; ++i) {
      y[i] = T(__builtin_nan(""));
      weights[i] = 0;
    }
    const Response<T> response{panel.values[0], tangent_ ? panel.values[1] : nullptr, y, weights,
                               padded};
    return respond(data_.loss, data_.parameters, this->parts == 2, response);
  }

  Data<T> data_;
  RowWeights<T> weights_;
  bool tangent_;
  Buffer<Sums> sums_;
};

template <class T>
Sums evaluate(const Matrix& a, const Evaluation<T>& task, int threads) {
  const FusedPass<T> pass(a, task, threads, a.rows);
  in_parallel(pass.threads, [&](Team team) {
    pass.add_rows(team, nullptr, team.share({0, a.rows}, group_rows), {});
  });
  pass.vectors.combine(false, T(task.scale));
  pass.get(task.gradient, task.product);
  return pass.total();
}

template <class T>
SweepReport sweep(const Matrix& a, const Sweep<T>& task, int threads) {
  const FusedPass<T> pass(a, task, threads, task.block);
  SweepReport report{};
  for (Range block = block_at(task, 0); !block.empty(); block = block_at(task, block.end)) {
    in_parallel(pass.threads, [&](Team team) {
      pass.add_rows(team, task.order, team.share(block, group_rows),
                    team.share(block_at(task, block.end), group_rows));
    });
    pass.vectors.combine(true, T(-task.step));
    if (ends_with(task, block, pass.total().misfit, report)) break;
  }
  pass.get(task.z, task.v);
  return report;
}

template <class T>
void forward(const Matrix& a, const T* z, bool complex_signal, T* u, int threads) {
  const Pass<T> pass(a, complex_signal, 1, threads, a.rows);
  pass.vectors.put(0, z);
  in_parallel(pass.threads, [&](Team team) {
    pass.reader.for_each_panel(team, [&](RowPanel<T>& panel) {
      pass.products.multiply(panel, pass.operands(team));
      std::memcpy(u + pass.parts * panel.index[0], panel.values[0],
                  sizeof(T) * pass.parts * panel.count);
    });
  });
}

template <class T>
void adjoint(const Matrix& a, const T* u, bool complex_signal, T* z, int threads) {
  const Pass<T> pass(a, complex_signal, 1, threads, a.rows);
  in_parallel(pass.threads, [&](Team team) {
    pass.reader.for_each_panel(team, [&](RowPanel<T>& panel) {
      std::memcpy(panel.values[0], u + pass.parts * panel.index[0],
                  sizeof(T) * pass.parts * panel.count);
      pass.products.accumulate(panel, pass.operands(team));
    });
  });
  pass.vectors.combine(false, 1);
  pass.vectors.get(0, z);
}

template <class T>
void row_energy(const Matrix& a, T* energy, int threads) {
  const Pass<T> pass(a, false, 1, threads, a.rows);
  in_parallel(pass.threads, [&](Team team) {
    pass.reader.for_each_panel(team, [&](RowPanel<T>& panel) {
      pass.products.measure(panel, pass.operands(team));
      std::memcpy(energy + panel.index[0], panel.energy, sizeof(T) * panel.count);
    });
  });
}

}  // namespace by_rows
}  // namespace
}  // namespace phaseless
