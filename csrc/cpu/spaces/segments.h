// Search over labelled segmentations: SemiMarkov in both its forms, and Chain, which is D = 1.
//
//   enter[t, c] = reduce over i of  leave[t - 1, i] + transitions[i, c]      (start[c] at t = 0)
//   leave[t, c] = reduce over d < D of  enter[t - d, c] + onset[t - d, c] + segments[t - d, d, c]
//                   + durations[d, c] + emissions[t - d .. t, c] + offset[t, c]
//   total       = reduce over c of  leave[T - 1, c] + end[c]
//
// This is O(T (D C + C^2)). All but emissions and transitions are optional. The first line belongs
// to `Labels`: FreeLabels, or TranscriptLabels, whose states are positions in a transcript.
// On a chain with transitions for each position, VaryingSteps takes that line over.
//
// Stored scores stay near 0 however long the sequence: each frame's emissions lose their maximum,
// and every D frames the best score of that stretch is taken out. What was removed is summed in
// float64. The backward pass hands posteriors down the same recurrence, in reverse.
#pragma once

#include <bit>
#include <cmath>
#include <span>

#include "common/segment_scores.h"
#include "cpu/math/matrix.h"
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
    double removed = 0;
    bool swept = false;
    if constexpr (kMaximise && Labels<N>::kFree && !kDual) {
      if ((swept = chain_ && !scores_.steps && blocks_ <= kPanel)) {
        for_panels(blocks_, [&](Index, auto width) { removed = sweep_in_registers(width); });
      }
    }
    if (!swept) removed = sweep<kMaximise>();
    const double total = removed + finish<kMaximise>();
    return defined_ && !watch_.undefined() && total < -kForbidden<double> ? total : kUndefined;
  }

  void backward() {
    if (frames_.length == 0) return;
    // Posteriors of the last D frames wait in rings until no later segment can reach them.
    const Index rows = std::bit_ceil(std::size_t(scores_.longest));
    ring_ = rows - 1;
    entered_.assign(rows, blocks_, 0);
    occupied_.assign(rows, blocks_, 0);
    duration_counts_.assign(2 * scores_.longest, blocks_, 0);
    scores_.steps ? varying_.begin_backward() : labels_.begin_backward();
    N* left = final_[0];
    const N sum = exponentiate(left);
    for (Index k = 0; k < blocks_; ++k) {
      left[k] = left[k] / sum;
      labels_.store(scores_.end, 0, k, left[k]);
    }
    for (Index t = frames_.length - 1; t >= 0; --t) {
      N *entered = entered_[t & ring_], *occupied = occupied_[t & ring_];
      if (chain_) {
        for (Index k = 0; k < blocks_; ++k) entered[k] = occupied[k] = left[k];
      } else {
        open_segments(t, left);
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
      for (Index k = 0; k < blocks_; ++k) {
        left[k] = left[k] * correction;
        entered[k] = occupied[k] = N::fill(0);
      }
    }
    scores_.steps ? varying_.end_backward() : labels_.end_backward(scores_.transitions);
    for (Index d = 0; d < scores_.longest; ++d) {
      for (Index k = 0; k < blocks_; ++k) {
        labels_.store(scores_.durations, d * frames_.labels, k,
                      duration_counts_[scores_.longest + d][k]);
      }
    }
  }

  bool only_path(std::vector<Index>& path) const { return scores_.only_path(path); }

  // A walk alternates: which state ends at frame t, given the `state` that follows (-1 at the
  // end); and, where `sized` is false, how long the segment of `state` that ends at t is.
  struct Node {
    Index t, state;
    bool sized;
  };

  Node last() const { return {frames_.length - 1, -1, true}; }
  bool done(Node node) const { return node.t < 0; }

  SSVM_INLINE std::span<const T> choices(Node node) {
    if (!node.sized) {
      const Index count = candidates(node.t, node.state / V::kLanes);
      for (Index d = 0; d < count; ++d) by_duration_[d] = terms_[0][d].raw[node.state % V::kLanes];
      return {by_duration_.data(), std::size_t(count)};
    }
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

  SSVM_INLINE N load(const Slot<T>& slot, Index row, Index k) {
    return watch_(labels_.load(slot, row * frames_.labels, k));
  }

  N edge(const Slot<T>& slot, Index k) { return slot ? load(slot, 0, k) : N::fill(0); }

  void allocate(bool sums) {
    const Index length = frames_.length, longest = scores_.longest;
    leave_.resize(length, blocks_);
    if (sums) sums_.resize(length, Labels<N>::kFree ? 2 * blocks_ : 0);
    enter_.resize(chain_ ? 1 : length, blocks_);
    emitted_.resize(chain_ ? 1 : length, blocks_);
    final_.resize(2, blocks_);
    terms_.resize(1, longest);
    by_duration_.resize(longest);
    durations_.assign(longest, blocks_, 0);
    for (Index d = 0; scores_.durations && d < std::min(longest, length); ++d) {
      for (Index k = 0; k < blocks_; ++k) durations_[d][k] = load(scores_.durations, d, k);
    }
  }

  // The emissions of frame t with their cost, less their maximum and `shift`. Returns those two.
  SSVM_INLINE double emit(Index t, T shift, N* row, Index blocks, Watch<T>& watch) {
    auto each = [&](auto change) __attribute__((always_inline)) {
#pragma GCC unroll 6
      for (Index k = 0; k < blocks; ++k) row[k] = change(k);
    };
    const Index place = frames_.at(t), first = place * frames_.labels;
    each([&](Index k) { return watch(labels_.load(scores_.emissions, first, k)); });
    const bool known = frames_.known(t), confined = frames_.margin == kForbidden<double>;
    auto with_cost = [&](Index k) __attribute__((always_inline)) {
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
      N *enter = enter_[chain_ ? 0 : t], *emitted = emitted_[chain_ ? 0 : t];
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
      removed += emit(t, shift, emitted, blocks_, watch_);
      if (chain_) {
        for (Index k = 0; k < blocks_; ++k) leave_[t][k] = enter[k] + emitted[k];
      } else {
        close_segments<kMaximise>(t);
      }
      top = row_max(leave_[t], blocks_);
      stretch = std::max(stretch, top);
      top = finite_or_zero(top);
    }
    return removed;
  }

  // Viterbi on a chain whose labels fit in registers, where loads and loops would be half the work.
  template <int kWidth>
  [[gnu::noinline, gnu::flatten]] double sweep_in_registers(
      std::integral_constant<int, kWidth> width) {
    N enter[kWidth], row[kWidth];
#pragma GCC unroll 6
    for (int k = 0; k < kWidth; ++k) enter[k] = edge(scores_.start, k) + labels_.may_start(k);
    Watch<T> watch = watch_;
    double removed = 0;
    T shift = 0;
    for (Index t = 0; t < frames_.length; ++t) {
      removed += emit(t, shift, row, width, watch);
      N* leave = leave_[t];
#pragma GCC unroll 6
      for (int k = 0; k < kWidth; ++k) leave[k] = row[k] = enter[k] + row[k];
      shift = finite_or_zero(row_max(row, kWidth));
      labels_.template best_of_one_panel<kWidth>(leave, enter);
    }
    watch_ = watch;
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

  // Puts into terms_ the score of each segment that ends at t, by duration, for block k. Their
  // maximum goes into top_. Returns how many there are.
  SSVM_INLINE Index candidates(Index t, Index k) {
    const Index count = std::min(scores_.longest, t + 1), stride = blocks_;
    const N *emitted = emitted_[t] + k, *enter = enter_[t] + k, *durations = durations_[0] + k;
    N* terms = terms_[0];
    N running = N::fill(0);
    V top = V::fill(kForbidden<T>);
    for (Index d = 0; d < count; ++d) {
      running = running + emitted[-d * stride];
      const N term = running + (enter[-d * stride] + durations[d * stride]);
      terms[d] = term;
      top = max(top, term.value());
    }
    if (scores_.segments || frames_.starts) {
      const Index only = frames_.starts ? scores_.frames_since_start(t) : -1;
      top = V::fill(kForbidden<T>);
      for (Index d = 0; d < count; ++d) {
        if (scores_.segments)
          terms[d] = terms[d] + load(scores_.segments, scores_.segment_row(t - d, d), k);
        if (frames_.starts && d != only) terms[d] = N::fill(kForbidden<T>);
        top = max(top, terms[d].value());
      }
    }
    top_ = top;
    return count;
  }

  // Replaces the candidates by exp(candidate - top_), and returns their sum.
  SSVM_INLINE N exponentiate_candidates(Index count) {
    const V top = top_;
    N sum = N::fill(0), *terms = terms_[0];
    for (Index d = 0; d < count; ++d) sum = sum + (terms[d] = exp(terms[d] - top));
    return sum;
  }

  template <bool kMaximise>
  void close_segments(Index t) {
    for (Index k = 0; k < blocks_; ++k) {
      if (scores_.onset) enter_[t][k] = enter_[t][k] + load(scores_.onset, t, k);
      const Index count = candidates(t, k);
      N leave = (kMaximise ? N::fill(0) : log(exponentiate_candidates(count))) + top_;
      if (scores_.offset) leave = leave + load(scores_.offset, t, k);
      leave_[t][k] = leave;
    }
  }

  // Shares the posterior of leaving at t among the segments that end there.
  void open_segments(Index t, const N* left) {
    const Index labels = frames_.labels, longest = scores_.longest;
    for (Index k = 0; k < blocks_; ++k) {
      labels_.store(scores_.offset, t * labels, k, left[k]);
      if (row_max(left + k, 1) > 0) {
        const Index count = candidates(t, k), stride = blocks_, ring = ring_;
        const N weight = share(left[k], exponentiate_candidates(count));
        N *terms = terms_[0], *entered = entered_[0] + k, *occupied = occupied_[0] + k;
        N *durations = duration_counts_[0] + k, covering = N::fill(0);
        for (Index d = count - 1; d >= 0; --d) {
          const Index row = ((t - d) & ring) * stride;
          const N posterior = terms[d] = terms[d] * weight;
          covering = covering + posterior;
          entered[row] = entered[row] + posterior;
          occupied[row] = occupied[row] + covering;
          durations[d * stride] = durations[d * stride] + posterior;
        }
        for (Index d = 0; scores_.segments.gradient && d < count; ++d) {
          labels_.store(scores_.segments, scores_.segment_row(t - d, d) * labels, k, terms[d]);
        }
      }
      labels_.store(scores_.onset, t * labels, k, entered_[t & ring_][k]);
    }
    if (t % 256 != 0) return;
    // Two levels of sums keep the counts of a long sequence precise.
    N *recent = duration_counts_[0], *total = duration_counts_[longest];
    for (Index i = 0; i < longest * blocks_; ++i)
      total[i] = total[i] + std::exchange(recent[i], N::fill(0));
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
  const bool chain_;
  bool defined_ = true;  // whether no transition was NaN or +inf
  std::vector<Index> kept_;
  Index blocks_ = 0, ring_ = 0;
  Watch<T> watch_;
  V top_ = V::fill(0);
  Table<N> enter_, leave_, emitted_, sums_, final_, durations_, terms_;
  Table<N> entered_, occupied_, duration_counts_;
  std::vector<T> by_duration_;
};

}  // namespace ssvm
