// The passes over A. Compiled once for each instruction set; PHASELESS_KERNEL_SET names the copy.

#include "panels.hpp"
#include "pointwise.hpp"
#include "vectors.hpp"

namespace phaseless {
namespace {

// What every pass needs: threads, panels of A, and the vectors that they meet.
template <class T>
struct Pass {
  Pass(const Matrix& a, bool complex_signal, int signals, int max_threads, Index rows_at_once)
      : threads(useful_threads(max_threads, rows_at_once * a.columns * entry_bytes(a))),
        parts(complex_signal || a.is_complex ? 2 : 1),
        reader(a, threads),
        vectors(a, complex_signal, signals, threads) {}

  [[nodiscard]] Operands<T> operands(Team team) const {
    return {reader.length(), vectors.signals(), vectors.partial(team.rank), vectors.stride()};
  }

  int threads;
  Index parts;
  PanelReader<T> reader;
  Vectors<T> vectors;
};

// A pass that takes z to A^H psi(A z) and, given v, takes v along by the derivative.
template <class T>
class FusedPass : public Pass<T> {
 public:
  template <class Task>
  FusedPass(const Matrix& a, const Task& task, bool measuring, int max_threads, Index rows_at_once)
      : Pass<T>(a, task.complex_signal, task.v ? 2 : 1, max_threads, rows_at_once),
        data_(task.data),
        tangent_(task.v != nullptr),
        advance_(measuring ? loop<multiply | accumulate | measure>(task.complex_signal)
                           : loop<multiply | accumulate>(task.complex_signal)),
        finish_(loop<accumulate>(task.complex_signal)),
        sums_(this->threads) {
    this->vectors.put(0, task.z);
    if (tangent_) this->vectors.put(1, task.v);
  }

  // Adds these rows to this thread's partial gradient, row i of a panel times weight(panel, i).
  template <class Weight>
  void add_rows(Team team, const Index* order, Range rows, Range following, Weight weight) const {
    const Operands<T> operands = this->operands(team);
    Panel<T> panels[2] = {};
    Panel<T>* fresh = &panels[0];
    Panel<T>* earlier = &panels[1];
    Sums sums{};
    while (!rows.empty()) {
      this->reader.take(team, order, rows, following, *fresh);
      advance_(*fresh, *earlier, operands);
      sums += apply_loss_to(*fresh, weight);
      if (rows.empty() || !this->reader.panels_last()) {
        finish_(*fresh, *fresh, operands);
      } else {
        Panel<T>* spent = earlier;
        earlier = fresh;
        fresh = spent;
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
  template <int Jobs>
  [[nodiscard]] PanelLoop<T> loop(bool complex_signal) const {
    return tangent_ ? this->reader.template loop<Jobs, 2>(complex_signal)
                    : this->reader.template loop<Jobs, 1>(complex_signal);
  }

  template <class Weight>
  Sums apply_loss_to(Panel<T>& panel, Weight weight) const {
    // Filled up with missing measurements to whole vectors, which cost no more than one scalar.
    const Index padded = round_up(panel.count, lanes<T>);
    T y[max_panel_rows];
    T weights[max_panel_rows];
    for (Index i = 0; i < padded; ++i) {
      y[i] = i < panel.count ? data_.y[panel.index[i]] : T(__builtin_nan(""));
      weights[i] = i < panel.count ? weight(panel, i) : T(0);
    }
    const Response<T> response{panel.values[0], tangent_ ? panel.values[1] : nullptr, y, weights,
                               padded};
    return respond(data_.loss, data_.parameters, this->parts == 2, response);
  }

  Data<T> data_;
  bool tangent_;
  PanelLoop<T> advance_, finish_;
  Buffer<Sums> sums_;
};

template <class T>
Sums evaluate(const Matrix& a, const Evaluation<T>& task, int threads) {
  const FusedPass<T> pass(a, task, false, threads, a.rows);
  const auto weight = [weights = task.data.weights](const Panel<T>& panel, Index i) {
    return weights ? weights[panel.index[i]] : T(1);
  };
  in_parallel(pass.threads, [&](Team team) {
    pass.add_rows(team, nullptr, team.share({0, a.rows}, group_rows), {}, weight);
    team.wait();
    pass.vectors.combine(team, false, T(task.scale));
  });
  pass.get(task.gradient, task.product);
  return pass.total();
}

template <class T>
SweepReport sweep(const Matrix& a, const Sweep<T>& task, int threads) {
  const FusedPass<T> pass(a, task, task.measure, threads, task.block);
  const auto weight = [&](const Panel<T>& panel, Index i) {
    T& energy = task.row_energy[panel.index[i]];
    if (task.measure) energy = panel.energy[i];
    return energy > 0 ? 1 / energy : T(0);
  };
  const auto block_at = [&](Index first) {
    return Range{first, smaller(first + task.block, task.length)};
  };
  SweepReport report{};
  in_parallel(pass.threads, [&](Team team) {
    for (Range block = block_at(0); !block.empty(); block = block_at(block.end)) {
      pass.add_rows(team, task.order, team.share(block, group_rows),
                    team.share(block_at(block.end), group_rows), weight);
      team.wait();
      const double misfit = pass.total().misfit;
      pass.vectors.combine(team, true, T(-task.step));
      if (team.rank == 0) report = {block.end, report.misfit + misfit};
      team.wait();
      if (misfit < task.goal * static_cast<double>(block.end - block.begin)) break;
    }
  });
  pass.get(task.z, task.v);
  return report;
}

template <class T>
void forward(const Matrix& a, const T* z, bool complex_signal, T* u, int threads) {
  const Pass<T> pass(a, complex_signal, 1, threads, a.rows);
  const PanelLoop<T> loop = pass.reader.template loop<multiply, 1>(complex_signal);
  pass.vectors.put(0, z);
  in_parallel(pass.threads, [&](Team team) {
    pass.reader.for_each_panel(team, [&](Panel<T>& panel) {
      loop(panel, panel, pass.operands(team));
      std::memcpy(u + pass.parts * panel.index[0], panel.values[0],
                  sizeof(T) * pass.parts * panel.count);
    });
  });
}

template <class T>
void adjoint(const Matrix& a, const T* u, bool complex_signal, T* z, int threads) {
  const Pass<T> pass(a, complex_signal, 1, threads, a.rows);
  const PanelLoop<T> loop = pass.reader.template loop<accumulate, 1>(complex_signal);
  in_parallel(pass.threads, [&](Team team) {
    pass.reader.for_each_panel(team, [&](Panel<T>& panel) {
      std::memcpy(panel.values[0], u + pass.parts * panel.index[0],
                  sizeof(T) * pass.parts * panel.count);
      loop(panel, panel, pass.operands(team));
    });
    team.wait();
    pass.vectors.combine(team, false, 1);
  });
  pass.vectors.get(0, z);
}

template <class T>
void row_energy(const Matrix& a, T* energy, int threads) {
  const Pass<T> pass(a, false, 1, threads, a.rows);
  const PanelLoop<T> loop = pass.reader.template loop<measure, 1>(false);
  in_parallel(pass.threads, [&](Team team) {
    pass.reader.for_each_panel(team, [&](Panel<T>& panel) {
      loop(panel, panel, pass.operands(team));
      std::memcpy(energy + panel.index[0], panel.energy, sizeof(T) * panel.count);
    });
  });
}

template <class T>
constexpr Kernels<T> kernels{evaluate<T>, sweep<T>,      forward<T>,
                             adjoint<T>,  row_energy<T>, pointwise<T>};

}  // namespace

extern const KernelSet PHASELESS_KERNEL_SET;
const KernelSet PHASELESS_KERNEL_SET{kernels<float>, kernels<double>};

}  // namespace phaseless
