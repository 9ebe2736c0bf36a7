// Signals laid out as the inner loops want them, and one partial gradient for each thread.
#pragma once

#include "gather.hpp"
#include "threads.hpp"

namespace phaseless {
namespace {

// As Operands describes them; against complex rows even a real signal is interleaved. Padding is
// zero.
template <class T>
class Vectors {
 public:
  Vectors(const Matrix& a, bool complex_signal, int signals, int threads)
      : threads_(threads),
        columns_(a.columns),
        signal_parts_(complex_signal ? 2 : 1),
        interleaved_(a.is_complex),
        stride_(round_up(larger(row_scalars(a), 1), cache_line / sizeof(T))),
        per_signal_(stride_ * (complex_signal && !a.is_complex ? 2 : 1)),
        size_(per_signal_ * signals),
        // The gap keeps one thread's prefetcher out of the next one's sums.
        spacing_(size_ + 1024 / sizeof(T)),
        storage_(spacing_ * (threads + 1)) {}

  [[nodiscard]] Index stride() const { return stride_; }
  [[nodiscard]] T* signals() const { return storage_.data(); }
  [[nodiscard]] T* partial(int rank) const { return storage_.data() + spacing_ * (rank + 1); }

  void put(int signal, const T* from) const {
    for_each_entry(signal, [&](Index packed, Index plain) { storage_[packed] = from[plain]; });
  }

  void get(int signal, T* to) const {
    for_each_entry(signal, [&](Index packed, Index plain) { to[plain] = storage_[packed]; });
  }

  // signals = keep * signals + factor * (sum of the partials), which are cleared. Each thread takes
  // a slice, so the cost does not grow with their number.
  void combine(bool keep, T factor) const {
    in_parallel(threads_, [&](Team team) { combine_slice(team, keep, factor); });
  }

 private:
  void combine_slice(Team team, bool keep, T factor) const {
    const Range mine = team.share({0, size_}, cache_line / sizeof(T));
    Vector<T> factors = Vector<T>{} + factor;
    const bool stays_real = interleaved_ && signal_parts_ == 1;
    if (stays_real) factors *= (conjugator<T>() + T(1)) / T(2);
    for (Index j = mine.begin; j < mine.end; j += lanes<T>) {
      Vector<T> sum{};
      for (int rank = 0; rank < threads_; ++rank) {
        sum += load<T>(partial(rank) + j);
        store(partial(rank) + j, Vector<T>{});
      }
      store(signals() + j, keep ? load<T>(signals() + j) + factors * sum : factors * sum);
    }
  }

  template <class Visitor>
  void for_each_entry(int signal, Visitor visit) const {
    const Index first = signal * per_signal_;
    if (interleaved_ == (signal_parts_ == 2)) {
      for (Index j = 0; j < columns_ * signal_parts_; ++j) visit(first + j, j);
    } else if (interleaved_) {
      for (Index j = 0; j < columns_; ++j) visit(first + 2 * j, j);
    } else {
      for (Index j = 0; j < columns_; ++j) {
        visit(first + j, 2 * j);
        visit(first + stride_ + j, 2 * j + 1);
      }
    }
  }

  int threads_;
  Index columns_, signal_parts_;
  bool interleaved_;
  Index stride_, per_signal_, size_, spacing_;
  Buffer<T> storage_;
};

}  // namespace
}  // namespace phaseless
