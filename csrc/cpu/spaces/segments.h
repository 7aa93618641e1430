// Search over labelled segmentations: SemiMarkov in both its forms, and Chain, which is D = 1.
//
//   enter[t, c] = reduce over i of  leave[t - 1, i] + transitions[i, c]      (start[c] at t = 0)
//   leave[t, c] = reduce over d < D of  enter[t - d, c] + onset[t - d, c] + segments[t - d, d, c]
//                   + durations[d, c] + emissions[t - d .. t, c] + offset[t, c]
//   total       = reduce over c of  leave[T - 1, c] + end[c]
//
// This is O(T (D C + C^2)). All but emissions and transitions are optional. The first line belongs
// to `Labels`: FreeLabels, or TranscriptLabels, whose states are positions in a transcript.
// On a chain with transitions for each position, VaryingSteps takes that line over. The second
// line belongs to Durations.
//
// Stored scores stay near 0 however long the sequence: each frame's emissions lose their maximum,
// and every D frames the best score of that stretch is taken out. What was removed is summed in
// float64. The backward pass hands posteriors down the same recurrence, in reverse.
#pragma once

#include <cmath>
#include <span>

#include "common/segment_scores.h"
#include "cpu/spaces/durations.h"
#include "cpu/spaces/queries.h"
#include "cpu/spaces/varying_steps.h"

namespace ssvm {

template <class N, template <class> class Labels>
class SegmentSearch {
 public:
  using T = typename N::Scalar;
  using Scalar = T;
  using V = Vec<T>;
  static constexpr bool kDual = kIsDual<N>;

  explicit SegmentSearch(const Call& call)
      : scores_(call),
        labels_(call, frames_.labels),
        varying_(scores_, labels_),
        durations_(scores_, labels_, watch_,
                   call.maximises() && call.result_shape().volume(1) == 1),
        chain_(!scores_.segmental()),
        kept_(frames_.mask_memory()) {}

  void check() const {
    frames_.check();
    labels_.check();
  }

  const SegmentScores<T>& scores() const { return scores_; }

  void select(Index b) {
    scores_.select(b);
    scores_.frames.apply_mask(kept_.data());
    scores_.for_slots([](const Slot<T>& slot) { slot.clear(); });
    labels_.select(b);
    blocks_ = blocks_for<N>(labels_.size());
  }

  template <bool kMaximise>
  double forward() {
    const Index length = frames_.length;
    if (length == 0) return labels_.allows_empty() ? 0 : kForbidden<double>;
    if (labels_.size() == 0) return kForbidden<double>;
    watch_ = {};
    defined_ = scores_.steps || labels_.prepare(scores_.transitions) || length == 1;
    allocate(!kMaximise);
    const double removed = sweep<kMaximise>();
    const double total = removed + finish<kMaximise>();
    return defined_ && !watch_.undefined() && total < -kForbidden<double> ? total : kUndefined;
  }

  void backward() {
    if (frames_.length == 0) return;
    if (!chain_) durations_.begin_backward();
    scores_.steps ? varying_.begin_backward() : labels_.begin_backward();
    N *left = final_[0], *entered = rows_[0], *occupied = rows_[1];
    const N sum = exponentiate(left);
    for (Index k = 0; k < blocks_; ++k) {
      left[k] = left[k] / sum;
      labels_.store(scores_.end, 0, k, left[k]);
    }
    for (Index t = frames_.length - 1; t >= 0; --t) {
      if (chain_) {
        for (Index k = 0; k < blocks_; ++k) entered[k] = occupied[k] = left[k];
      } else {
        durations_.open(t, left, entered, occupied);
      }
      // A frame's posteriors sum to 1. Enforcing that keeps rounding from drifting over an hour.
      V mass = V::fill(0);
      for (Index k = 0; k < blocks_; ++k) mass = mass + occupied[k].value();
      const V correction = V::fill(1) / across_sum(mass);
      const Index place = frames_.at(t);
      for (Index k = 0; k < blocks_; ++k) {
        labels_.store(scores_.emissions, place * frames_.labels, k, occupied[k] * correction);
        if constexpr (!Labels<N>::kFree) store_position(place, k, occupied[k] * correction);
        if (t == 0) labels_.store(scores_.start, 0, k, entered[k]);
      }
      if (t > 0 && scores_.steps) {
        varying_.backward(t, leave_[t - 1], entered, left);
      } else if (t > 0) {
        labels_.backward(leave_[t - 1], sums_[t], entered, left);
      }
      for (Index k = 0; k < blocks_; ++k) left[k] = left[k] * correction;
    }
    scores_.steps ? varying_.end_backward() : labels_.end_backward(scores_.transitions);
    if (!chain_) durations_.end_backward();
  }

  bool only_path(std::vector<Index>& path) const { return scores_.only_path(path); }

  // A walk alternates: which state ends at frame t, given the `state` that follows (-1 at the
  // end); and, where `sized` is false, how long the segment of `state` that ends at t is.
  struct Node {
    Index t, state;
    bool sized;
    bool operator==(const Node&) const = default;
  };

  Node last() const { return {frames_.length - 1, -1, true}; }
  bool done(Node node) const { return node.t < 0; }

  SSVM_INLINE std::span<const T> choices(Node node) {
    if (!node.sized) return durations_.choices(node.t, node.state);
    N* row = final_[node.state < 0 ? 0 : 1];
    if (node.state >= 0 && scores_.steps) {
      varying_.arrivals(node.t + 1, leave_[node.t], node.state, row);
    } else if (node.state >= 0) {
      labels_.arrivals(leave_[node.t], node.state, row);
    }
    return {reinterpret_cast<const T*>(row), std::size_t(labels_.size())};
  }

  SSVM_INLINE Node follow(Node node, Index choice, Index* path) const {
    if (node.sized) {
      if (!chain_) return {node.t, choice, false};
      path[node.t] = 2 * choice + 1;
      return {node.t - 1, choice, true};
    }
    std::fill_n(path + node.t - choice, choice + 1, 2 * node.state);
    path[node.t - choice] += 1;
    return {node.t - choice - 1, node.state, true};
  }

 private:
  static SSVM_INLINE T finite_or_zero(T x) { return x > kForbidden<T> ? x : 0; }

  N edge(const Slot<T>& slot, Index k) {
    return slot ? watch_(labels_.load(slot, 0, k)) : N::fill(0);
  }

  void allocate(bool sums) {
    leave_.resize(frames_.length, blocks_);
    if (sums) sums_.resize(frames_.length, Labels<N>::kFree ? 2 * blocks_ : 0);
    final_.resize(2, blocks_), rows_.resize(2, blocks_);
    if (!chain_) durations_.begin_forward(blocks_, sums);
  }

  // The emissions of frame t with their cost, less their maximum and `shift`. Returns those two.
  SSVM_INLINE double emit(Index t, T shift, N* row) {
    const Index blocks = blocks_;
    auto each = [&](auto change) SSVM_ALWAYS {
      for (Index k = 0; k < blocks; ++k) row[k] = change(k);
    };
    const Index place = frames_.at(t), first = place * frames_.labels;
    each([&](Index k) { return watch_(labels_.load(scores_.emissions, first, k)); });
    const bool known = frames_.known(t), confined = frames_.margin == kForbidden<double>;
    auto with_cost = [&](Index k) SSVM_ALWAYS {
      return row[k] + labels_.unless_label(k, frames_.reference[t], frames_.margin);
    };
    // A finite cost comes after the subtraction, where huge scores cannot round it away.
    if (known && confined) each(with_cost);
    const T top = finite_or_zero(row_max(row, blocks));
    each([&](Index k) { return row[k] - V::fill(top); });
    if (known && !confined) each(with_cost);
    if constexpr (!Labels<N>::kFree)
      each([&](Index k) { return row[k] + load_position(place, k); });
    each([&](Index k) { return row[k] - V::fill(shift); });
    return double(top) + shift;
  }

  // Fills the trellis. Returns the sum of what it took off the scores.
  template <bool kMaximise>
  double sweep() {
    double removed = 0;
    T top = 0, stretch = 0;  // the best score of the frame before, and since the last shift
    for (Index t = 0, due = 0; t < frames_.length; ++t) {
      N *enter = chain_ ? rows_[0] : durations_.enter(t),
        *emitted = chain_ ? rows_[1] : durations_.emitted(t);
      if (t == 0) {
        for (Index k = 0; k < blocks_; ++k)
          enter[k] = edge(scores_.start, k) + labels_.may_start(k);
      } else if (scores_.steps) {
        defined_ &= varying_.template forward<kMaximise>(t, leave_[t - 1], enter);
      } else if constexpr (kMaximise) {
        labels_.best(leave_[t - 1], enter);
      } else {
        labels_.sum(leave_[t - 1], top, enter, sums_[t]);
      }
      T shift = 0;
      if (t == due) {
        shift = finite_or_zero(stretch);
        stretch = kForbidden<T>;
        due += scores_.longest;
      }
      removed += emit(t, shift, emitted);
      if (chain_) {
        for (Index k = 0; k < blocks_; ++k) leave_[t][k] = enter[k] + emitted[k];
      } else {
        durations_.template close<kMaximise>(t, leave_[t]);
      }
      top = row_max(leave_[t], blocks_);
      stretch = std::max(stretch, top);
      top = finite_or_zero(top);
    }
    return removed;
  }

  N load_position(Index t, Index k) {
    if (!scores_.positions) return N::fill(0);
    const Index first = k * V::kLanes;
    return watch_(read<N>(scores_.positions, [&](const T* p, T rest) {
      return V::load(p + t * scores_.places + first, labels_.size() - first, rest);
    }));
  }

  void store_position(Index t, Index k, N posterior) const {
    const Index first = k * V::kLanes;
    if (T* p = scores_.positions.gradient) {
      answer(posterior).store(p + t * scores_.places + first, labels_.size() - first);
    }
  }

  // Replaces a row by exp(row - max), and returns its sum in every lane.
  N exponentiate(N* row) const {
    const V top = V::fill(row_max(row, blocks_));
    N sum = N::fill(0);
    for (Index k = 0; k < blocks_; ++k) sum = sum + (row[k] = exp(row[k] - top));
    return across_sum(sum);
  }

  template <bool kMaximise>
  double finish() {
    for (Index k = 0; k < blocks_; ++k) {
      final_[0][k] = final_[1][k] =
          leave_[frames_.length - 1][k] + edge(scores_.end, k) + labels_.may_end(k);
    }
    const double top = row_max(final_[0], blocks_);
    return kMaximise ? top : top + std::log(double(exponentiate(final_[1]).value().raw[0]));
  }

  SegmentScores<T> scores_;
  const Frames& frames_ = scores_.frames;
  Labels<N> labels_;
  VaryingSteps<Labels<N>> varying_;
  Watch<T> watch_;
  Durations<N, Labels<N>> durations_;
  const bool chain_;
  bool defined_ = true;  // whether no transition was NaN or +inf
  std::vector<Index> kept_;
  Index blocks_ = 0;
  Table<N> leave_, sums_, final_, rows_;
};

template <class N>
void answer_segments(const Call& call, const Sequences* chosen) {
  if (call.structure.has("transcript"))
    return answer_batch<SegmentSearch<N, TranscriptLabels>>(call, chosen);
  answer_batch<SegmentSearch<N, FreeLabels>>(call, chosen);
}

}  // namespace ssvm
