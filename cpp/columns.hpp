// The passes over an A in Fortran order, with nothing transposed.
//
// A window is some consecutive rows, of which each column holds a contiguous line. One walk over
// the columns does two things: the window before, still in cache, gives its part of the gradient,
// and the next one, from memory, gives its u. In a sweep each unknown is updated between the two.
//
// The loops conjugate when they accumulate, and here that makes u. So for a complex A all signals
// are held as their conjugates, which no loss can tell from the signals themselves.
#pragma once

#include "arena.hpp"
#include "gather.hpp"
#include "pointwise.hpp"
#include "products.hpp"
#include "tasks.hpp"

namespace phaseless {
namespace {
namespace by_columns {

// With fewer rows in a window, the fixed costs of a line outweigh those of gathering.
template <class T>
constexpr Index least_window = Index{2} * lanes<T>;

template <class T>
bool suits(const Matrix& a) {
  const Matrix transposed{a.data,       a.columns, a.rows,       a.column_stride,
                          a.row_stride, a.storage, a.is_complex, a.byte_swapped};
  return a.rows >= least_window<T> && readable_in_place<T>(transposed) && !readable_in_place<T>(a);
}

// Each block has to be a window.
template <class T>
bool suits(const Matrix& a, const Sweep<T>& task) {
  if (!suits<T>(a) || task.block < least_window<T>) return false;
  for (Range block = block_at(task, 0); !block.empty(); block = block_at(task, block.end)) {
    for (Index i = block.begin + 1; i < block.end; ++i) {
      if (task.order[i] != task.order[i - 1] + 1) return false;
    }
  }
  return true;
}

// What a walk does with each unknown: target += factor * gradient, and then u gains from `source`.
// Each holds z and then v, as plain arrays.
template <class T>
struct Exchange {
  T* target;
  T factor;
  const T* source;
};

template <class T>
class Pass {
 public:
  Pass(const Matrix& a, bool complex_signal, int signals, int threads, Index window)
      : a_(a),
        signals_(signals),
        threads_(threads),
        parts_(complex_signal || a.is_complex ? 2 : 1),
        signal_parts_(complex_signal ? 2 : 1),
        window_(window),
        entry_bytes_(entry_bytes(a)),
        length_(window * (a.is_complex ? 2 : 1)),
        stride_(round_up(length_, line)),
        vectors_(stride_ * signals * (a.is_complex ? 1 : parts_)),
        unknowns_(round_up(a.columns * parts_, line)),
        // The gap keeps one thread's prefetcher out of the next one's sums.
        spacing_(2 * vectors_ + stride_ + signals * unknowns_ + 16 * line),
        products_(a.storage, a.is_complex, complex_signal, signals),
        storage_(spacing_ * threads + signals * unknowns_) {}

  // Each rank has psi, u and the rows' squares for one window, and a partial gradient.
  [[nodiscard]] T* psi(int rank) const { return storage_.data() + rank * spacing_; }
  [[nodiscard]] T* u(int rank) const { return psi(rank) + vectors_; }
  [[nodiscard]] T* squares(int rank) const { return u(rank) + vectors_; }
  [[nodiscard]] T* gradient(int rank) const { return squares(rank) + stride_; }
  [[nodiscard]] T* z() const { return psi(threads_); }

  // Calls visit(before, rows) for each window of this thread's share, and once more after the last.
  template <class Visitor>
  void for_each_window(Team team, Visitor visit) const {
    const Range mine = team.share({0, a_.rows}, least_window<T>);
    for (Range before{}, rows{mine.begin, mine.begin};; before = rows) {
      rows = {rows.end, smaller(rows.end + window_, mine.end)};
      if (before.empty() && rows.empty()) return;
      visit(before, rows);
    }
  }

  // Either of `before` and `rows` may be empty. The psi of `before` is that of rank `reader`.
  void walk(int rank, int reader, Range columns, Range before, Range rows, Exchange<T> exchange,
            bool measuring) const {
    const Operands<T> operands{length_, psi(reader), u(rank), stride_, whole_line};
    Panel<T> panels[2] = {};
    Panel<T>* waiting = nullptr;
    for (int turn = 0; waiting || !columns.empty(); turn ^= 1) {
      Panel<T>& panel = panels[turn];
      const Range own = take_panel(columns);
      if (!before.empty() && !own.empty()) {
        // Memory is needed for the lines that are being accumulated, if there are any.
        point(panel, own, before, rows.empty() ? before : rows,
              lead - (rows.empty() ? 0 : panel_columns));
        waiting ? products_.overlap(panel, *waiting, operands)
                : products_.multiply(panel, operands);
        add_gradient(panel, own.begin, exchange);
      } else if (waiting) {
        products_.accumulate(*waiting, operands);
      }
      if (waiting && measuring) products_.add_squares(*waiting, squaring(rank));
      waiting = rows.empty() || own.empty() ? nullptr : &panel;
      if (waiting) {
        point(panel, own, rows, rows, lead);
        take_coefficients(panel, own.begin, exchange);
      }
    }
  }

  // Moves the other ranks' u and squares into those of rank 0.
  void collect() const {
    for (int rank = 1; rank < threads_; ++rank) move_into(u(0), u(rank), vectors_ + stride_);
  }

  // Turns this rank's u into its psi.
  [[nodiscard]] Sums apply_loss_to(int rank, Range rows, const Data<T>& data,
                                   const RowWeights<T>& weight) const {
    clear(psi(rank), vectors_);
    Sums sums{};
    for (Range part{0, rows.begin}; part.end < rows.end;) {
      part = {part.end, smaller(part.end + max_stretch, rows.end)};
      const Index count = part.end - part.begin;
      const Index at = part.begin - first_row(rows);
      T values[2][2 * max_stretch], weights[max_stretch];
      weight.fill(
          weights, count, [&](Index i) { return part.begin + i; },
          [&](Index i) { return energy(rank, at + i); });
      for (int s = 0; s < signals_; ++s) unpack(u(rank), s, at, count, values[s]);
      const Response<T> response{values[0], signals_ == 2 ? values[1] : nullptr,
                                 data.y + part.begin, weights, count};
      sums += respond(data.loss, data.parameters, parts_ == 2, response);
      for (int s = 0; s < signals_; ++s) pack(values[s], s, at, count, psi(rank));
    }
    clear(u(rank), vectors_ + stride_);
    return sums;
  }

  // Moves this rank's u to those rows of `to`.
  void take_u(int rank, Range rows, T* to) const {
    const Index count = rows.end - rows.begin;
    unpack(u(rank), 0, rows.begin - first_row(rows), count, to + rows.begin * parts_);
    conjugate(to + rows.begin * parts_, count);
    clear(u(rank), vectors_);
  }

  void put_psi(int rank, Range rows, const T* from) const {
    clear(psi(rank), vectors_);
    pack(from + rows.begin * parts_, 0, rows.begin - first_row(rows), rows.end - rows.begin,
         psi(rank));
    conjugate(psi(rank), window_);
  }

  void measure(int rank, Range rows, T* to) const {
    Panel<T> panel{};
    for (Range columns{0, a_.columns}; !columns.empty();) {
      point(panel, take_panel(columns), rows, rows, lead);
      products_.add_squares(panel, squaring(rank));
    }
    for (Index i = rows.begin; i < rows.end; ++i) to[i] = energy(rank, i - first_row(rows));
    clear(squares(rank), stride_);
  }

  void put(const T* z_from, const T* v_from) const {
    for (int signal = 0; signal < signals_; ++signal) {
      const T* from = signal == 0 ? z_from : v_from;
      T* to = z() + signal * unknowns_;
      const Index step = parts_ / signal_parts_;
      for (Index j = 0; j < a_.columns * signal_parts_; ++j) to[j * step] = from[j];
      conjugate(to, a_.columns);
    }
  }

  // This spoils `held`.
  void get(T* held, T* z_to, T* v_to) const {
    for (int signal = 0; signal < signals_; ++signal) {
      T* from = held + signal * unknowns_;
      T* to = signal == 0 ? z_to : v_to;
      const Index step = parts_ / signal_parts_;
      conjugate(from, a_.columns);
      for (Index j = 0; j < a_.columns * signal_parts_; ++j) to[j] = from[j * step];
    }
  }

  [[nodiscard]] T* total_gradient() const {
    for (int rank = 1; rank < threads_; ++rank) {
      move_into(gradient(0), gradient(rank), signals_ * unknowns_);
    }
    return gradient(0);
  }

 private:
  static constexpr Index line = cache_line / sizeof(T);
  static constexpr Index panel_columns = 8;
  static constexpr Index whole_line = INT64_MAX / cache_line;
  static constexpr Index lead = 4;  // columns that the prefetch is ahead

  [[nodiscard]] Operands<T> squaring(int rank) const {
    return {length_, nullptr, squares(rank), 0, whole_line};
  }

  static Range take_panel(Range& columns) {
    const Index first = columns.begin;
    columns.begin = smaller(first + panel_columns, columns.end);
    return {first, columns.begin};
  }

  static void move_into(T* total, T* part, Index count) {
    for (Index j = 0; j < count; j += lanes<T>) {
      store(total + j, load<T>(total + j) + load<T>(part + j));
      store(part + j, Vector<T>{});
    }
  }

  void conjugate(T* entries, Index count) const {
    for (Index j = 0; a_.is_complex && j < count; ++j) entries[2 * j + 1] = -entries[2 * j + 1];
  }

  // All windows have one length, so the last reaches back; rows that it only covers have no psi.
  [[nodiscard]] Index first_row(Range rows) const { return smaller(rows.begin, a_.rows - window_); }

  [[nodiscard]] T energy(int rank, Index i) const {
    const T* sums = squares(rank);
    return a_.is_complex ? sums[2 * i] + sums[2 * i + 1] : sums[i];
  }

  // At these columns of `rows`, and ahead to those `shift` further on of `coming`.
  void point(Panel<T>& panel, Range columns, Range rows, Range coming, Index shift) const {
    const char* lines = a_.data + first_row(rows) * entry_bytes_;
    const char* ahead = a_.data + first_row(coming) * entry_bytes_;
    panel.count = columns.end - columns.begin;
    for (Index i = 0, j = columns.begin; j < columns.end; ++i, ++j) {
      panel.line[i] = lines + j * a_.column_stride;
      panel.ahead[i] = ahead + larger(0, smaller(j + shift, a_.columns - 1)) * a_.column_stride;
    }
    fill_group(panel);
  }

  void add_gradient(const Panel<T>& panel, Index first, Exchange<T> exchange) const {
    const Index step = parts_ / signal_parts_;  // a real signal stays so
    for (int signal = 0; signal < signals_; ++signal) {
      T* target = exchange.target + signal * unknowns_ + first * parts_;
      for (Index j = 0; j < panel.count * parts_; j += step) {
        target[j] += exchange.factor * panel.values[signal][j];
      }
    }
  }

  void take_coefficients(Panel<T>& panel, Index first, Exchange<T> exchange) const {
    for (int signal = 0; signal < signals_; ++signal) {
      std::memcpy(panel.values[signal], exchange.source + signal * unknowns_ + first * parts_,
                  sizeof(T) * panel.count * parts_);
    }
  }

  // Between a plain array and entries at, ..., at + count of the vectors that the loops take.
  void unpack(const T* vectors, int signal, Index at, Index count, T* plain) const {
    const T* from = vectors + signal * (vectors_ / signals_);
    if (a_.is_complex || parts_ == 1) {
      std::memcpy(plain, from + at * parts_, sizeof(T) * count * parts_);
      return;
    }
    for (Index i = 0; i < 2 * count; ++i) plain[i] = from[i % 2 * stride_ + at + i / 2];
  }

  void pack(const T* plain, int signal, Index at, Index count, T* vectors) const {
    T* to = vectors + signal * (vectors_ / signals_);
    if (a_.is_complex || parts_ == 1) {
      std::memcpy(to + at * parts_, plain, sizeof(T) * count * parts_);
      return;
    }
    for (Index i = 0; i < 2 * count; ++i) to[i % 2 * stride_ + at + i / 2] = plain[i];
  }

  Matrix a_;
  int signals_, threads_;
  Index parts_, signal_parts_, window_, entry_bytes_;
  Index length_, stride_, vectors_, unknowns_, spacing_;  // in scalars
  Products<T> products_;
  Buffer<T> storage_;
};

// For a pass over all of A, in which each thread takes some of the rows.
struct Division {
  int threads;
  Index window;
};

// A window that is read twice should stay in cache, but memory is slow to give lines of less than
// a kilobyte or two. The longest keep u and psi in the first-level cache.
template <class T>
Division divide(const Matrix& a, int max_threads, bool twice) {
  const Index bytes = entry_bytes(a);
  const int threads = useful_threads(max_threads, a.rows * a.columns * bytes);
  const Index longest = 8192 / (sizeof(T) * (a.is_complex ? 2 : 1));
  const Index fit = larger(second_level_cache() / 4 / a.columns, 1536) / bytes;
  const Index share = smaller(round_up(divide_up(a.rows, threads), least_window<T>), a.rows);
  const Index windows = divide_up(share, twice ? smaller(fit, longest) : 2 * longest);
  return {threads, smaller(round_up(divide_up(share, windows), least_window<T>), share)};
}

template <class T>
Sums evaluate(const Matrix& a, const Evaluation<T>& task, int threads) {
  const Division division = divide<T>(a, threads, true);
  const Pass<T> pass(a, task.complex_signal, task.v ? 2 : 1, division.threads, division.window);
  const Buffer<Sums> sums(division.threads);
  pass.put(task.z, task.v);
  in_parallel(division.threads, [&](Team team) {
    const int rank = team.rank;
    const Exchange<T> exchange{pass.gradient(rank), T(task.scale), pass.z()};
    pass.for_each_window(team, [&](Range before, Range rows) {
      pass.walk(rank, rank, {0, a.columns}, before, rows, exchange, false);
      sums[rank] += pass.apply_loss_to(rank, rows, task.data, weights_of(task));
    });
  });
  pass.get(pass.total_gradient(), task.gradient, task.product);
  for (int rank = 1; rank < division.threads; ++rank) sums[0] += sums[rank];
  return sums[0];
}

// Here the threads share out the columns, which keeps the lines as long as a block.
template <class T>
SweepReport sweep(const Matrix& a, const Sweep<T>& task, int max_threads) {
  const int threads = useful_threads(max_threads, task.block * a.columns * entry_bytes(a));
  const Pass<T> pass(a, task.complex_signal, task.v ? 2 : 1, threads, task.block);
  const auto walk = [&](Range before, Range rows) {
    in_parallel(threads, [&](Team team) {
      pass.walk(team.rank, 0, team.share({0, a.columns}, cache_line / sizeof(T)), before, rows,
                {pass.z(), T(-task.step), pass.z()}, task.measure);
    });
  };
  pass.put(task.z, task.v);
  SweepReport report{};
  Range before{};
  for (Range block = block_at(task, 0); !block.empty(); block = block_at(task, block.end)) {
    const Range rows{task.order[block.begin], task.order[block.end - 1] + 1};
    walk(before, rows);
    before = rows;
    pass.collect();
    const Sums sums = pass.apply_loss_to(0, rows, task.data, weights_of(task));
    if (ends_with(task, block, sums.misfit, report)) break;
  }
  walk(before, {});
  pass.get(pass.z(), task.z, task.v);
  return report;
}

template <class T>
void forward(const Matrix& a, const T* z, bool complex_signal, T* u, int threads) {
  const Division division = divide<T>(a, threads, false);
  const Pass<T> pass(a, complex_signal, 1, division.threads, division.window);
  pass.put(z, nullptr);
  in_parallel(division.threads, [&](Team team) {
    pass.for_each_window(team, [&](Range /*before*/, Range rows) {
      if (rows.empty()) return;
      pass.walk(team.rank, team.rank, {0, a.columns}, {}, rows, {nullptr, 0, pass.z()}, false);
      pass.take_u(team.rank, rows, u);
    });
  });
}

template <class T>
void adjoint(const Matrix& a, const T* u, bool complex_signal, T* z, int threads) {
  const Division division = divide<T>(a, threads, false);
  const Pass<T> pass(a, complex_signal, 1, division.threads, division.window);
  in_parallel(division.threads, [&](Team team) {
    const int rank = team.rank;
    pass.for_each_window(team, [&](Range /*before*/, Range rows) {
      if (rows.empty()) return;
      pass.put_psi(rank, rows, u);
      pass.walk(rank, rank, {0, a.columns}, rows, {}, {pass.gradient(rank), 1, nullptr}, false);
    });
  });
  pass.get(pass.total_gradient(), z, nullptr);
}

template <class T>
void row_energy(const Matrix& a, T* energy, int threads) {
  const Division division = divide<T>(a, threads, false);
  const Pass<T> pass(a, false, 1, division.threads, division.window);
  in_parallel(division.threads, [&](Team team) {
    pass.for_each_window(team, [&](Range /*before*/, Range rows) {
      if (!rows.empty()) pass.measure(team.rank, rows, energy);
    });
  });
}

}  // namespace by_columns
}  // namespace
}  // namespace phaseless
