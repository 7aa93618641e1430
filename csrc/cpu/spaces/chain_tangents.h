// The derivative of a sweep of chain_sweep.h along a direction, in float64. With de the direction
// of the emissions, and F[i, j] = E[i, j] times that of the transitions:
//
//   dx[t]     = (dx[t - 1] E + x[t - 1] F) q[t] + x[t] de[t]
//   dw[t]     = (db[t] + b[t] de[t]) q[t]
//   db[t - 1] = E dw[t] + F w[t]
//
// The derivative of log Z is the expected sum of the direction on a path. The last db has that
// taken off, so dx b + x db is the derivative of the marginals: their covariance with the
// direction.
//
// The direction is a slot's `direction` less its `second_direction`. It is 0 where either is
// absent, and where the score is -inf.
#pragma once

#include "cpu/spaces/chain_sweep.h"

namespace ssvm {

// Where one sequence's covariances go. Each may be null.
template <class Score>
struct Covariances {
  Score *emissions, *transitions, *start, *end;
};

template <class Layout, class Score>
class ChainTangents {
  using W = typename Layout::W;
  using V = Vec<double>;
  using Sweep = ChainSweep<Layout, Score>;
  static constexpr int kSequences = Layout::kSequences;

 public:
  double expected[kSequences];

  explicit ChainTangents(const Sweep& sweep) : sweep_(sweep), frames_(sweep.frames) {}

  // Whether the direction of these transitions is anything but 0.
  bool moves(const Slot<Score>& transitions, Index labels) {
    const std::array source{transitions.value, transitions.direction, transitions.second_direction};
    if (std::exchange(source_, source) == source) return moves_;
    const Index blocks = Layout::blocks(labels);
    V size = V::fill(0);
    moves_ = transitions.direction || transitions.second_direction;
    steps_.resize(moves_ ? labels : 0, blocks);
    for (Index i = 0; moves_ && i < labels; ++i) {
      read_shared(transitions, i * labels, labels, steps_[i]);
      for (Index k = 0; k < blocks; ++k) size = size + max(V::fill(0) - steps_[i][k], steps_[i][k]);
    }
    has_forward_ = has_backward_ = false;
    finite_ = std::isfinite(across_sum(size).raw[0]);
    return moves_ = across_sum(size).raw[0] != 0;
  }

  // Follows moves(), and a sweep forward. Fills `expected`.
  void forward() {
    const Index blocks = frames_.blocks, labels = frames_.labels;
    const auto& scores = *frames_.scores[0];
    if (moves_ && !std::exchange(has_forward_, true)) {
      weighted_.resize(labels, blocks);
      for (Index i = 0; i < labels; ++i) {
        for (Index k = 0; k < blocks; ++k)
          weighted_[i][k] = steps_[i][k] * sweep_.factors.rows[i][k];
      }
      forward_.template assign<SumProduct>(weighted_, labels, blocks);
    }
    dx_.resize(frames_.longest, blocks), rows_.resize(4, blocks), edges_.resize(2, blocks);
    read_shared(scores.start, 0, labels, edges_[0]);
    read_shared(scores.end, 0, labels, edges_[1]);
    W *de = rows_[0], *more = rows_[1];
    for (Index t = 0; t < frames_.longest; ++t) {
      const W *x = sweep_.x(t), *q = sweep_.q(t);
      W* dx = dx_[t];
      read_frame(t, de);
      if (t == 0) {
        for (Index k = 0; k < blocks; ++k) dx[k] = x[k] * (de[k] + edges_[0][k]);
        continue;
      }
      multiply(sweep_.factors.forward, dx - blocks, forward_, x - blocks, t, more, dx);
      for (Index k = 0; k < blocks; ++k) dx[k] = dx[k] * q[k] + x[k] * de[k];
    }
    for (int s = 0; s < kSequences; ++s) {
      const Index last = frames_.lengths[s] - 1;
      const W *x = sweep_.x(last), *dx = dx_[last], *ending = sweep_.ending();
      for (Index k = 0; k < blocks; ++k) more[k] = (dx[k] + x[k] * edges_[1][k]) * ending[k];
      double sum = 0;
      for (Index i = 0; i < labels; ++i) sum += Layout::at(more, s, i);
      expected[s] = finite_ ? sum / sweep_.mass(s) : kUndefined;
    }
  }

  // Follows forward(), and a sweep backward that has kept its rows, and its counts if the
  // transitions move and their covariances are wanted. Writes each sequence's covariances, but for
  // the frames that it skips.
  void backward(const Covariances<Score>* out) {
    constexpr Index kRun = Sweep::kRun;
    const Index blocks = frames_.blocks, labels = frames_.labels, longest = frames_.longest;
    const auto& factors = sweep_.factors;
    if (moves_ && !std::exchange(has_backward_, true)) {
      Table<V> columns;
      Layout::transpose(weighted_, labels, 0, columns);
      backward_.template assign<SumProduct>(columns, labels, blocks);
    }
    const bool counting = out[0].transitions;
    counts_.assign(counting ? labels : 0, blocks, 0);
    w_.resize(kRun, blocks), dw_.resize(kRun, blocks);
    W *de = rows_[0], *more = rows_[1], *db = rows_[2], *moved = rows_[3];
    const W zero = W::fill(0), mean = Layout::each([&](int s) { return expected[s]; });
    std::fill_n(db, blocks, zero);
    for (Index t = longest - 1, ending = t; t >= 0; --t) {
      const W *x = sweep_.x(t), *q = sweep_.q(t), *b = sweep_.b(t), *dx = dx_[t];
      W *w = w_[t % kRun], *dw = dw_[t % kRun];
      const bool ends = t == ending;
      if (ends) {
        const W here = frames_.ends_at(t);
        for (Index k = 0; k < blocks; ++k)
          db[k] = where_greater(here, zero, b[k] * (W(edges_[1][k]) - mean), db[k]);
        ending = frames_.end_before(t);
      }
      read_frame(t, de);
      for (Index k = 0; k < blocks; ++k) {
        moved[k] = dx[k] * b[k] + x[k] * db[k];
        w[k] = b[k] * q[k], dw[k] = (db[k] + b[k] * de[k]) * q[k];
      }
      if (t > 0) multiply(factors.backward, dw, backward_, w, t, more, db);
      frames_.write(t, moved, out[0].emissions);
      if (ends) frames_.write_edge(t, moved, [=](int s) { return out[s].end; });
      if (t % kRun == 0 && counting) {
        const Index first = std::max<Index>(t, 1), count = std::min(t + kRun, longest) - first;
        factors.add_products(count, dx_[first - 1], w_[first % kRun], counts_);
        factors.add_products(count, sweep_.x(first - 1), dw_[first % kRun], counts_);
      }
    }
    frames_.write_edge(-1, moved, [=](int s) { return out[s].start; });
    for (Index i = 0; counting && i < labels; ++i) {
      for (Index k = 0; k < blocks; ++k) {
        more[k] = counts_[i][k] * factors.rows[i][k];
        if (moves_) more[k] = more[k] + sweep_.counts[i][k] * steps_[i][k];
      }
      Layout::store(more, labels, [=](int s) { return out[s].transitions + i * labels; });
    }
  }

 private:
  // The direction of a row of scores that the sequences share.
  static void read_shared(const Slot<Score>& slot, Index first, Index labels, V* row) {
    const V zero = V::fill(0), never = V::fill(kForbidden<double>);
    for (Index k = 0; k < Layout::blocks(labels); ++k) {
      auto get = [&](const Score* p) { return p ? Layout::shared(p + first, labels, 0, k) : zero; };
      const V direction = get(slot.direction) - get(slot.second_direction);
      row[k] = where_greater(get(slot.value), never, direction, zero);
    }
  }

  SSVM_INLINE void read_frame(Index t, W* row) const {
    const Slot<Score>& slot = frames_.scores[0]->emissions;
    const W zero = W::fill(0), never = W::fill(kForbidden<double>);
    auto each = [&](const Score* values, auto take) SSVM_ALWAYS {
      frames_.load(t, values, 0, [&](Index k, W x) SSVM_ALWAYS { row[k] = take(k, x); });
    };
    if (!slot.direction && slot.second_direction == slot.value)  // as for the entropy
      return each(slot.value, [&](Index, W x) { return where_greater(x, never, zero - x, zero); });
    if (slot.direction) {
      each(slot.direction, [](Index, W x) { return x; });
    } else {
      std::fill_n(row, frames_.blocks, zero);
    }
    if (slot.second_direction)
      each(slot.second_direction, [&](Index k, W x) { return row[k] - x; });
    each(slot.value, [&](Index k, W x) { return where_greater(x, never, row[k], zero); });
  }

  // out = x first + y second, where the second matrix is 0 unless the transitions move.
  SSVM_INLINE void multiply(const PanelMatrix<V>& first, const W* x, const PanelMatrix<V>& second,
                            const W* y, Index turn, W* scratch, W* out) const {
    first.template ordered_product<SumProduct, Layout>(x, out, turn);
    if (!moves_) return;
    second.template ordered_product<SumProduct, Layout>(y, scratch, turn);
    for (Index k = 0; k < frames_.blocks; ++k) out[k] = out[k] + scratch[k];
  }

  const Sweep& sweep_;
  const ChainFrames<Layout, Score>& frames_;
  std::array<const Score*, 3> source_{};
  bool moves_ = false, finite_ = true, has_forward_ = false, has_backward_ = false;
  Table<V> steps_, weighted_, edges_;  // the transitions' direction; F; that of start and end
  PanelMatrix<V> forward_, backward_;
  Table<W> dx_, w_, dw_, counts_, rows_;
};

}  // namespace ssvm
