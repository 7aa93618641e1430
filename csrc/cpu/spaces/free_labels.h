// The step between segments when any label may follow any other. A state is a label.
//
//   enter[j] = reduce over i of  leave[i] + transitions[i, j]
//
// The log-sum runs on rescaled probabilities, at C exponentials a frame:
//
//   p[i] = exp(leave[i] - top)        E[i, j] = exp(transitions[i, j] - column_top[j])
//   s[j] = sum_i p[i] E[i, j]         enter[j] = log s[j] + top + column_top[j]
//
// s[j] is exact to rounding while it stays above kTrusted. A label with a smaller sum is redone in
// the log domain, for that frame alone: by itself, or with its vector if that is quicker. Scores
// stay logarithms from frame to frame, so no path is ever lost.
#pragma once

#include "cpu/math/panel_matrix.h"

namespace ssvm {

template <class N>
class FreeLabels {
 public:
  using T = typename N::Scalar;
  using V = Vec<T>;
  static constexpr bool kFree = true;

  FreeLabels(const Call& call, Index labels)
      : size_(labels), blocks_(blocks_for<N>(labels)), maximise_(call.maximises()) {}

  void check() const {}
  void select(Index) { redone_ = false; }

  Index size() const { return size_; }
  bool allows_empty() const { return true; }
  V may_start(Index k) const { return padding(k); }
  V may_end(Index k) const { return padding(k); }

  // 0 in the lanes of block k that stand for `label`, and `others` in the rest.
  SSVM_INLINE V unless_label(Index k, Index label, T others) const {
    const V gap = V::lanes() - V::fill(T(label - k * V::kLanes));
    return where_greater(gap * gap, V::fill(0), V::fill(others), V::fill(0));
  }

  // Block k of the row of per-label scores at `offset`.
  SSVM_INLINE N load(const Slot<T>& slot, Index offset, Index k) const {
    const Index first = k * V::kLanes;
    return read<N>(
        slot, [&](const T* p, T rest) { return V::load(p + offset + first, size_ - first, rest); });
  }

  // Each place of a gradient is written by one block, so plain stores do.
  SSVM_INLINE void store(const Slot<T>& slot, Index offset, Index k, N posterior) const {
    const Index first = k * V::kLanes;
    if (slot.gradient) answer(posterior).store(slot.gradient + offset + first, size_ - first);
  }

  // Reads the transitions: once if the sequences share them, unless each has its own direction.
  // Returns whether they are all defined.
  bool prepare(const Slot<T>& transitions) {
    if (prepared_ == transitions.value && !kIsDual<N>) return defined_;
    transposed_ = reversed_ = false;
    Watch<T> watch;
    scores_.resize(size_, blocks_);
    for (Index i = 0; i < size_; ++i) {
      for (Index k = 0; k < blocks_; ++k) scores_[i][k] = watch(load(transitions, i * size_, k));
    }
    if (maximise_) {
      forward_.template assign<MaxPlus>(scores_, size_, blocks_);
    } else {
      exponentiate();
    }
    prepared_ = transitions.value;
    return defined_ = !watch.undefined();
  }

  SSVM_INLINE void best(const N* leave, N* enter) const {
    forward_.template product<MaxPlus>(leave, enter);
  }

  // `top` is finite and at least max(leave). `sums` is kept for the backward step: s, then p.
  SSVM_INLINE void sum(const N* leave, T top, N* enter, N* sums) {
    N* p = sums + blocks_;
    for (Index k = 0; k < blocks_; ++k) p[k] = exp(leave[k] - V::fill(top));
    forward_.template product<SumProduct>(p, sums);
    V lost = V::fill(0);
    for (Index k = 0; k < blocks_; ++k) {
      enter[k] = log(sums[k]) + (column_top_[0][k] + V::fill(top));
      lost = max(lost, untrusted(sums[k]));
    }
    if (across_max(lost).raw[0] > 0) redo_in_logs(leave, enter, sums);
  }

  // Fills `out` with leave[i] + transitions[i, state].
  void arrivals(const N* leave, Index state, N* out) {
    if (!transposed_) transpose(scores_, size_, kForbidden<T>, columns_);
    transposed_ = true;
    for (Index k = 0; k < blocks_; ++k) out[k] = leave[k] + columns_[state][k];
  }

  void begin_backward() {
    counts_.assign(size_, blocks_, 0);
    pending_ = 0;
    counted_columns_ = false;
    if (reversed_) return;
    Table<N> columns;
    transpose(factors_, size_, 0, columns);
    backward_.template assign<SumProduct>(columns, size_, blocks_);
    reversed_ = true;
  }

  // From the posterior of entering each state to that of leaving each state one frame earlier:
  //   left[i] = p[i] sum_j E[i, j] w[j],   w[j] = entered[j] / s[j]
  SSVM_INLINE void backward(const N* leave, const N* sums, const N* entered, N* left) {
    N *p = sources_[pending_], *w = weights_[pending_];
    for (Index k = 0; k < blocks_; ++k) {
      p[k] = sums[blocks_ + k];
      w[k] = share(entered[k], sums[k]);
    }
    backward_.template product<SumProduct>(w, left);
    for (Index k = 0; k < blocks_; ++k) left[k] = left[k] * p[k];
    for (Index k = 0; redone_ && k < blocks_; ++k) {
      const N own = where_greater(sums[k].value(), V::fill(0), N::fill(0), entered[k]);
      if (row_max(&own, 1) > 0) backward_in_logs(leave, k, own, left);
    }
    if (++pending_ == kBatch) count_pending();
  }

  void end_backward(const Slot<T>& transitions) {
    count_pending();
    Table<N> more;
    if (counted_columns_) transpose(column_counts_, size_, 0, more);
    for (Index i = 0; i < size_; ++i) {
      for (Index k = 0; k < blocks_; ++k)
        store(transitions, i * size_, k,
              counted_columns_ ? counts_[i][k] + more[i][k] : counts_[i][k]);
    }
  }

 private:
  static constexpr Index kBatch = 48;  // frames in one product for the transition counts

  V padding(Index k) const {
    return where_greater(V::fill(T(size_ - k * V::kLanes)), V::lanes(), V::fill(0),
                         V::fill(kForbidden<T>));
  }

  static SSVM_INLINE V untrusted(N sums) {
    return where_greater(sums.value(), V::fill(kTrusted<T>), V::fill(0), V::fill(1));
  }

  void exponentiate() {
    column_top_.resize(1, blocks_);
    factors_.resize(size_, blocks_);
    exponentiate_columns(scores_, size_, blocks_, factors_, column_top_[0]);
    allowed_.assign(blocks_, {});
    for (Index i = 0; i < size_; ++i) {
      for (Index k = 0; k < blocks_; ++k) {
        if (row_max(scores_[i] + k, 1) > kForbidden<T>) allowed_[k].push_back(i);
      }
    }
    forward_.template assign<SumProduct>(factors_, size_, blocks_);
    sources_.resize(kBatch, blocks_);
    weights_.resize(kBatch, blocks_);
    terms_.resize(1, size_);
    live_.resize(size_);
  }

  struct LogSum {
    V top;
    N sum;
    Index count;  // of live_ sources, whose rescaled terms are in terms_
  };

  LogSum log_sum(const N* leave, Index k) {
    LogSum result{V::fill(kForbidden<T>), N::fill(0), 0};
    N* terms = terms_[0];
    for (Index i : allowed_[k]) {
      const N source = N::element(leave, i);
      live_[result.count] = i;
      terms[result.count] = source + scores_[i][k];
      result.top = max(result.top, terms[result.count].value());
      result.count += source.value().raw[0] > kForbidden<T>;
    }
    for (Index n = 0; n < result.count; ++n) {
      terms[n] = exp(terms[n] - result.top);
      result.sum = result.sum + terms[n];
    }
    return result;
  }

  // Puts the rescaled terms of one label's sum into terms_.
  LogSum column_sum(const N* leave, Index label) {
    N* terms = terms_[0];
    arrivals(leave, label, terms);
    const V top = V::fill(row_max(terms, blocks_));
    N sum = N::fill(0);
    for (Index k = 0; k < blocks_; ++k) sum = sum + (terms[k] = exp(terms[k] - top));
    return {top, across_sum(sum), 0};
  }

  // Calls visit(label) for the lanes of block k whose flag is above 0, and returns true, if that is
  // quicker than a sum for the whole block.
  template <class Visit>
  SSVM_INLINE bool for_few(Index k, V flags, Visit visit) {
    const V ones = where_greater(flags, V::fill(0), V::fill(1), V::fill(0));
    Index count = across_sum(ones).raw[0];
    if (count * (blocks_ + 6) > Index(allowed_[k].size())) return false;
    for (V places = ones * (V::lanes() + V::fill(1)); count > 0; --count) {
      const V last = across_max(places);
      visit(k * V::kLanes + Index(last.raw[0]) - 1);
      places = where_greater(last, places, places, V::fill(0));
    }
    return true;
  }

  // A redone label is marked by a sum of 0, which also keeps it out of the backward product.
  void redo_in_logs(const N* leave, N* enter, N* sums) {
    redone_ = true;
    for (Index k = 0; k < blocks_; ++k) {
      const V flags = untrusted(sums[k]), zero = V::fill(0);
      auto take = [&](V chosen, LogSum exact) SSVM_ALWAYS {
        enter[k] = where_greater(chosen, zero, log(exact.sum) + exact.top, enter[k]);
      };
      auto redo = [&](Index label) SSVM_ALWAYS {
        take(unless_label(k, label, -1) + V::fill(1), column_sum(leave, label));
      };
      if (!for_few(k, flags, redo)) take(flags, log_sum(leave, k));
      sums[k] = where_greater(flags, zero, N::fill(0), sums[k]);
    }
  }

  void backward_in_logs(const N* leave, Index k, N entered, N* left) {
    auto share_column = [&](Index label) {
      if (!std::exchange(counted_columns_, true)) column_counts_.assign(size_, blocks_, 0);
      const N weight = share(N::element(&entered, label % V::kLanes), column_sum(leave, label).sum);
      for (Index n = 0; n < blocks_; ++n) {
        const N posterior = terms_[0][n] * weight;
        left[n] = left[n] + posterior;
        column_counts_[label][n] = column_counts_[label][n] + posterior;
      }
    };
    if (for_few(k, entered.value(), share_column)) return;
    const LogSum exact = log_sum(leave, k);
    const N weight = share(entered, exact.sum);
    for (Index n = 0; n < exact.count; ++n) {
      const Index i = live_[n];
      const N posterior = terms_[0][n] * weight;
      counts_[i][k] = counts_[i][k] + posterior;
      N::set_element(left, i, N::element(left, i) + across_sum(posterior));
    }
  }

  // counts[i, j] += E[i, j] sum_t p_t[i] w_t[j]
  void count_pending() {
    outer_products<N>(
        pending_, size_, blocks_, [&](Index t, Index i) { return N::element(sources_[t], i); },
        [&](Index t, Index k) { return weights_[t][k]; },
        [&](Index i, Index k, N sum) { counts_[i][k] = counts_[i][k] + sum * factors_[i][k]; });
    pending_ = 0;
  }

  const Index size_, blocks_;
  const bool maximise_;
  const T* prepared_ = nullptr;
  bool defined_ = false, transposed_ = false, reversed_ = false;
  bool redone_ = false, counted_columns_ = false;  // in this sequence
  Table<N> column_counts_;                         // of the labels that were redone by themselves
  Table<N> scores_, columns_, factors_, counts_, sources_, weights_, terms_;
  Table<V> column_top_;
  PanelMatrix<N> forward_, backward_;
  std::vector<std::vector<Index>> allowed_;  // the sources that lead into each block
  std::vector<Index> live_;
  Index pending_ = 0;
};

}  // namespace ssvm
