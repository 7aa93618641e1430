// The step from entering a segment to leaving it, over its D durations.
//
//   leave[t] = reduce over d < D of  enter[t - d] + emitted[t - d .. t] + durations[d]
//                                      + segments[t - d, d]
//
// For free labels without `segments`, the log-sum runs on rescaled probabilities, at one
// exponential a label and frame. bound[t] is the best score of a segment of any length so far:
//
//   bound[t] = max(bound[t - 1] + emitted[t - 1], enter[t])
//   fade[t]  = exp(bound[t - 1] + emitted[t - 1] - bound[t])
//   fresh[t] = exp(enter[t] - bound[t])
//   sum[t]   = sum over d of  fresh[t - d] fade[t - d + 1] ... fade[t] exp(durations[d] - top)
//
// top is the largest of the durations. No factor exceeds 1, so the sum is exact to rounding while
// it stays above kTrusted. A label with a smaller one is redone in logarithms, for that frame
// alone.
//
// That stops at the duration from which the bound shows that no longer segment can matter, and a
// maximum stops where none can win.
#pragma once

#include <bit>
#include <span>

#include "common/segment_scores.h"
#include "cpu/math/matrix.h"

namespace ssvm {

template <class N, class Labels>
class Durations {
 public:
  using T = typename N::Scalar;
  using V = Vec<T>;

  Durations(const SegmentScores<T>& scores, const Labels& labels, Watch<T>& watch, bool best_alone)
      : scores_(scores),
        labels_(labels),
        watch_(watch),
        best_alone_(best_alone),
        longest_(scores.longest),
        ring_(std::bit_ceil(std::size_t(longest_)) - 1) {}

  void begin_forward(Index blocks, bool sums) {
    const Index length = scores_.frames.length;
    blocks_ = blocks;
    factored_ = !kIsDual<N> && !scores_.segments && !scores_.frames.starts;
    rescaled_ = factored_ && sums && Labels::kFree;
    enter_.resize(length, blocks), emitted_.resize(length, blocks);
    terms_.resize(1, longest_), by_duration_.resize(longest_);
    durations_.assign(longest_, blocks, scores_.durations ? kForbidden<T> : 0);
    for (Index d = 0; scores_.durations && d < std::min(longest_, length); ++d) {
      for (Index k = 0; k < blocks; ++k) durations_[d][k] = load(scores_.durations, d, k);
    }
    if (rescaled_ || (factored_ && !sums)) begin_bounds();
    if (rescaled_) begin_rescaled();
  }

  // The caller fills these two before close(t).
  N* enter(Index t) const { return enter_[t]; }
  N* emitted(Index t) const { return emitted_[t]; }

  template <bool kMaximise>
  void close(Index t, N* leave) {
    for (Index k = 0; scores_.onset && k < blocks_; ++k)
      enter_[t][k] = enter_[t][k] + load(scores_.onset, t, k);
    if (!close_factored<kMaximise>(t, leave)) {
      for (Index k = 0; k < blocks_; ++k) leave[k] = close_in_logs<kMaximise>(t, k);
    }
    for (Index k = 0; scores_.offset && k < blocks_; ++k)
      leave[k] = leave[k] + load(scores_.offset, t, k);
  }

  // The score of each segment of a state that ends at t, by duration.
  std::span<const T> choices(Index t, Index state) {
    const Index most = factored_ && best_alone_ ? contenders(t, state) : longest_;
    const Index count = candidates(t, state / V::kLanes, most);
    const T* terms = reinterpret_cast<const T*>(terms_[0]) + state % V::kLanes;
    for (Index d = 0; d < count; ++d) by_duration_[d] = terms[d * V::kLanes];
    return {by_duration_.data(), std::size_t(count)};
  }

  void begin_backward() {
    entered_.assign(ring_ + 1, blocks_, 0);
    counts_.assign(2 * longest_, blocks_, 0);
  }

  // Shares the posterior of leaving at t among the segments that end there, as t falls. That
  // completes the posteriors of entering at t, and of being in a segment there.
  void open(Index t, const N* left, N* entered, N* occupied) {
    const Index row = t * scores_.frames.labels;
    if (rescaled_ && t + 1 >= longest_) expand(t + 1 - longest_);
    for (Index k = 0; k < blocks_; ++k) {
      labels_.store(scores_.offset, row, k, left[k]);
      occupied[k] = rescaled_ ? open_rescaled(t, k, left[k]) : open_in_logs(t, k, left[k]);
      entered[k] = std::exchange(entered_[t & ring_][k], N::fill(0));
      labels_.store(scores_.onset, row, k, entered[k]);
    }
    if (t % 256 != 0) return;
    // Two levels of sums keep the counts of a long sequence precise.
    N *recent = counts_[0], *total = counts_[longest_];
    for (Index i = 0; i < longest_ * blocks_; ++i)
      total[i] = total[i] + std::exchange(recent[i], N::fill(0));
  }

  void end_backward() const {
    for (Index d = 0; d < longest_; ++d) {
      for (Index k = 0; k < blocks_; ++k)
        labels_.store(scores_.durations, d * scores_.frames.labels, k, counts_[longest_ + d][k]);
    }
  }

 private:
  static constexpr T kNegligible = sizeof(T) == 4 ? -30 : -50;  // the log of a share of a sum

  struct Factors {
    V fade, fresh;
  };

  SSVM_INLINE N load(const Slot<T>& slot, Index row, Index k) {
    return watch_(labels_.load(slot, row * scores_.frames.labels, k));
  }

  Index count_at(Index t) const { return std::min(longest_, t + 1); }

  // Puts into terms_ the score of each segment that ends at t, by duration, for block k. Their
  // maximum goes into top_. Returns how many there are.
  SSVM_INLINE Index candidates(Index t, Index k, Index most = INT64_MAX) {
    const Index count = std::min(count_at(t), most), stride = blocks_;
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
    const bool timed = scores_.frames.starts;
    if (scores_.segments || timed) {
      const Index only = timed ? scores_.frames_since_start(t) : -1;
      top = V::fill(kForbidden<T>);
      for (Index d = 0; d < count; ++d) {
        if (scores_.segments)
          terms[d] = terms[d] + load(scores_.segments, scores_.segment_row(t - d, d), k);
        if (timed && d != only) terms[d] = N::fill(kForbidden<T>);
        top = max(top, terms[d].value());
      }
    }
    top_ = top;
    return count;
  }

  // Replaces the candidates by exp(candidate - top_), and returns their sum.
  SSVM_INLINE N exponentiate(Index count) {
    const V top = top_;
    N sum = N::fill(0), *terms = terms_[0];
    for (Index d = 0; d < count; ++d) sum = sum + (terms[d] = exp(terms[d] - top));
    return sum;
  }

  template <bool kMaximise>
  N close_in_logs(Index t, Index k) {
    const Index count = candidates(t, k);
    return (kMaximise ? N::fill(0) : log(exponentiate(count))) + top_;
  }

  // Several blocks at a time, where the scores allow it. Returns whether they do.
  template <bool kMaximise>
  SSVM_INLINE bool close_factored(Index t, N* leave) {
    if constexpr (!kIsDual<N> && kMaximise) {
      if (factored_) for_panels(blocks_, [&](Index k, auto width) { best(t, k, width, leave); });
      return factored_;
    } else if constexpr (!kIsDual<N> && Labels::kFree) {
      if (rescaled_) close_rescaled(t, leave);
      return rescaled_;
    }
    return false;
  }

  // bound[t] + emitted[t] from the same one frame earlier.
  static SSVM_INLINE V next_bound(V before, V enter, V emitted) {
    return max(before, enter) + emitted;
  }

  // The bounds of the frames before t. A backtrace needs them all, and the sums a ring of them.
  SSVM_INLINE V* bounds(Index t) const { return bounds_[rescaled_ ? t & (2 * ring_ + 1) : t]; }

  void begin_bounds() {
    bounds_.resize(rescaled_ ? 2 * ring_ + 2 : scores_.frames.length + 1, blocks_);
    std::fill_n(bounds_[0], blocks_, V::fill(kForbidden<T>));
    tails_.assign(longest_ + 1, blocks_, kForbidden<T>);
    for (Index d = longest_ - 1; d >= 0; --d) {
      for (Index k = 0; k < blocks_; ++k)
        tails_[d][k] = max(tails_[d + 1][k], durations_[d][k].value());
    }
  }

  // By how much a segment of more than d frames that ends at t might beat `top`, where `running` is
  // the sum of those d frames.
  SSVM_INLINE V headroom(Index t, Index d, Index k, V running, V top) const {
    return running + (bounds(t - d + 1)[k] + tails_[d][k]) - top;
  }

  // The first durations, up to where no longer one can be the best.
  Index contenders(Index t, Index state) {
    const Index k = state / V::kLanes, lane = state % V::kLanes, count = count_at(t);
    V running = V::fill(0), top = V::fill(kForbidden<T>);
    for (Index d = 0; d < count; ++d) {
      if (headroom(t, d, k, running, top).raw[lane] < 0) return std::max<Index>(d, 1);
      running = running + emitted_[t - d][k].value();
      top = max(top, running + (enter_[t - d][k] + durations_[d][k]).value());
    }
    return count;
  }

  // As candidates(), for its maximum alone.
  template <int kWidth>
  void best(Index t, Index first, std::integral_constant<int, kWidth>, V* leave) const {
    const Index stride = blocks_, count = count_at(t);
    const V *emitted = emitted_[t] + first, *enter = enter_[t] + first,
            *durations = durations_[0] + first;
    V running[kWidth], top[kWidth];
    unrolled<kWidth>([&](auto k) SSVM_ALWAYS {
      running[k] = V::fill(0), top[k] = V::fill(kForbidden<T>);
      bounds_[t + 1][first + k] = next_bound(bounds_[t][first + k], enter[k], emitted[k]);
    });
    for (Index d = 0, stop = 4;; stop *= 2) {
      for (; d < std::min(stop, count);
           ++d, emitted -= stride, enter -= stride, durations += stride) {
        unrolled<kWidth>([&](auto k) SSVM_ALWAYS {
          running[k] = running[k] + emitted[k];
          top[k] = max(top[k], running[k] + (enter[k] + durations[k]));
        });
      }
      if (d == count) break;
      V most = V::fill(kForbidden<T>);  // max() passes over the NaN of a label that is forbidden
      unrolled<kWidth>([&](auto k) SSVM_ALWAYS {
        most = max(headroom(t, d, first + k, running[k], top[k]), most);
      });
      if (across_max(most).raw[0] < 0) break;
    }
    unrolled<kWidth>([&](auto k) SSVM_ALWAYS { leave[first + k] = top[k]; });
  }

  void begin_rescaled() {
    const Index length = scores_.frames.length;
    leads_.resize(length, blocks_), sums_.resize(length, blocks_);
    factors_.resize(ring_ + 1, blocks_), odds_.resize(longest_, blocks_);
    for (Index k = 0; k < blocks_; ++k) {
      const V top = tails_[0][k];
      for (Index d = 0; d < longest_; ++d)
        odds_[d][k] = where_greater(top, V::fill(kForbidden<T>),
                                    exp(durations_[d][k].value() - top), V::fill(1));
    }
  }

  // Puts a frame's factors into their ring. One of the two is 1.
  SSVM_INLINE void expand(Index t) {
    const V *leads = leads_[t], zero = V::fill(0), one = V::fill(1);
    Factors* factors = factors_[t & ring_];
    for (Index k = 0, blocks = blocks_; k < blocks; ++k) {
      const V lead = leads[k], lesser = exp(min(lead, zero - lead));
      factors[k] = {where_greater(lead, zero, one, lesser), where_greater(lead, zero, lesser, one)};
    }
  }

  void close_rescaled(Index t, V* leave) {
    const V *enter = enter_[t], *emitted = emitted_[t], *before = bounds(t);
    V *after = bounds(t + 1), *sums = sums_[t], least = V::fill(1);
    const Index blocks = blocks_;
    for (Index k = 0; k < blocks; ++k) {
      leads_[t][k] = before[k] - enter[k];
      after[k] = next_bound(before[k], enter[k], emitted[k]);
    }
    expand(t);
    for_panels(blocks, [&](Index k, auto width) { add_up(t, k, width, sums); });
    for (Index k = 0; k < blocks; ++k) {
      sums[k] = where_greater(after[k], V::fill(kForbidden<T>), sums[k], V::fill(1));
      leave[k] = log(sums[k]) + (after[k] + tails_[0][k]);
      least = min(least, sums[k]);
    }
    if (all_trusted(least)) return;
    for (Index k = 0; k < blocks; ++k) {
      if (!all_trusted(sums[k])) redo_in_logs(t, k, sums[k], leave[k]);
    }
  }

  static SSVM_INLINE bool all_trusted(V sums) {
    return across_max(where_greater(sums, V::fill(kTrusted<T>), V::fill(0), V::fill(1))).raw[0] ==
           0;
  }

  // A redone label is marked by a sum below 0: minus the number of durations that it took.
  void redo_in_logs(Index t, Index k, V& sums, V& leave) {
    const V trusted = V::fill(kTrusted<T>), never = V::fill(kForbidden<T>);
    const Index most = count_at(t);
    V running = V::fill(0), top = never;
    Index count = 0;
    while (count < most) {
      running = running + emitted_[t - count][k];
      top = max(top, terms_[0][count] = running + (enter_[t - count][k] + durations_[count][k]));
      if (++count % 4 != 0) continue;
      const V room = max(headroom(t, count, k, running, top), never);  // passes over a NaN
      if (across_max(where_greater(sums, trusted, never, room)).raw[0] < kNegligible) break;
    }
    top_ = top;
    leave = where_greater(sums, trusted, leave, log(exponentiate(count)) + top);
    sums = where_greater(sums, trusted, sums, V::fill(-count));
  }

  // By Horner's rule, from the longest segment to the shortest.
  template <int kWidth>
  void add_up(Index t, Index first, std::integral_constant<int, kWidth>, V* sums) const {
    V own[kWidth];
#pragma GCC unroll 6
    for (int k = 0; k < kWidth; ++k) own[k] = V::fill(0);
    for (Index d = count_at(t) - 1; d >= 0; --d) {
      const Factors* factors = factors_[(t - d) & ring_] + first;
      const V* odds = odds_[d] + first;
#pragma GCC unroll 6
      for (int k = 0; k < kWidth; ++k)
        own[k] = own[k] * factors[k].fade + factors[k].fresh * odds[k];
    }
#pragma GCC unroll 6
    for (int k = 0; k < kWidth; ++k) sums[first + k] = own[k];
  }

  // Adds posterior(d, row of the rings) to the segments of block k that end at t. The segments
  // that have been entered by t and end no earlier are those that cover it: returns their sum.
  template <class Posterior>
  SSVM_INLINE N add_segments(Index t, Index k, Index count, Posterior posterior) {
    const Index stride = blocks_, ring = ring_;
    N *entered = entered_[0] + k, *counts = counts_[0] + k, covering = N::fill(0);
    for (Index d = 0; d < count; ++d, counts += stride) {
      const Index row = ((t - d) & ring) * stride;
      const N own = posterior(d, row);
      covering = covering + (entered[row] = entered[row] + own);
      *counts = *counts + own;
    }
    return covering;
  }

  SSVM_INLINE N open_rescaled(Index t, Index k, N left) {
    const V sums = sums_[t][k], zero = V::fill(0);
    if (const N redone = where_greater(sums, zero, N::fill(0), left); row_max(&redone, 1) > 0)
      open_in_logs(t, k, redone, Index(across_max(zero - sums).raw[0]));
    N weight = left * max(V::fill(1) / sums, zero);
    const Factors* factors = factors_[0] + k;
    const V* odds = odds_[0] + k;
    return add_segments(t, k, count_at(t), [&, stride = blocks_](Index d, Index row) SSVM_ALWAYS {
      return std::exchange(weight, weight * factors[row].fade) *
             (factors[row].fresh * odds[d * stride]);
    });
  }

  N open_in_logs(Index t, Index k, N left, Index most = INT64_MAX) {
    if (row_max(&left, 1) == 0)
      return add_segments(t, k, count_at(t), [](Index, Index) { return N::fill(0); });
    const Index count = candidates(t, k, most);
    const N weight = share(left, exponentiate(count));
    N* terms = terms_[0];
    const N covering =
        add_segments(t, k, count, [&](Index d, Index) { return terms[d] = terms[d] * weight; });
    for (Index d = 0; scores_.segments.gradient && d < count; ++d)
      labels_.store(scores_.segments, scores_.segment_row(t - d, d) * scores_.frames.labels, k,
                    terms[d]);
    return covering;
  }

  const SegmentScores<T>& scores_;
  const Labels& labels_;
  Watch<T>& watch_;
  const bool best_alone_;       // whether choices() may leave out those that cannot be the best
  const Index longest_, ring_;  // a ring holds the last D frames, at their number & ring_
  Index blocks_ = 0;
  bool factored_ = false, rescaled_ = false;
  V top_ = V::fill(0);
  Table<N> enter_, emitted_, durations_, terms_, entered_, counts_;
  Table<V> leads_, sums_, odds_;  // a lead is log(fade / fresh)
  Table<V> bounds_;               // bound + emitted
  Table<V> tails_;                // the best duration from d on
  Table<Factors> factors_;
  std::vector<T> by_duration_;
};

}  // namespace ssvm
