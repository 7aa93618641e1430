// Forward-backward on plain chains, side by side, with no logarithm in the loop.
//
//   s[t, j] = sum over i of x[t - 1, i] E[i, j]       with E and top as in chain_factors.h
//   x[t, j] = s[t, j] q[t, j]                         q[t, j] = exp(emissions[t, j] + top[j]) r[t]
//
// r[t] takes out the largest emission, the largest transition, and the power of two of the largest
// x[t - 1]. The result is exact to rounding if every s stays above kTrusted. A sequence where one
// does not is doubtful, until the way back has bounded its loss (chain_underflow.h).
//
//   w[t, j] = b[t, j] q[t, j]       b[t - 1, i] = sum over j of E[i, j] w[t, j]
//
// The marginals are x b, and the transitions' counts are
//
//   E[i, j] times the sum over t of x[t - 1, i] w[t, j]
//
// Scalar products are fused by std::fma, since a compiler may fuse them in one layout and not
// another.
#pragma once

#include <cmath>
#include <numbers>

#include "cpu/spaces/chain_factors.h"
#include "cpu/spaces/chain_frames.h"
#include "cpu/spaces/chain_underflow.h"

namespace ssvm {

// What the way back leaves behind, beside the marginals of the frames.
struct Keeps {
  bool counts = false;  // of the transitions
  bool rows = false;    // b, at every frame
};

// The sums over one stretch of the frames. The last half runs backwards, on transposed transitions.
template <class Layout, class Score>
class ChainSweep {
  using W = typename Layout::W;
  using T = typename W::Scalar;
  using V = Vec<T>;
  using Scores = SegmentScores<Score>;
  static constexpr int kSequences = Layout::kSequences;

 public:
  static constexpr Index kRun = 64;  // frames between checks, and in one product for the counts

  ChainFrames<Layout, Score> frames;
  ChainFactors<Layout> factors;
  double removed[kSequences];  // log Z, less the log of the sum of x b
  unsigned doubtful = 0;       // a bit for each member
  Table<W> counts;             // by the direction of the sweep

  // Returns a bit for each member that has not failed. In a half, a doubtful one fails, since
  // the other half gives no upper bound on b.
  unsigned forward(typename ChainFrames<Layout, Score>::Members members, double margin,
                   Stretch stretch) {
    frames.assign(members, margin, stretch);
    frames.list(0, frames.longest);
    const Scores& scores = *frames.scores[0];
    const bool reversed = stretch == Stretch::kLastHalf;
    factors.assign(scores.transitions.value, frames.labels, reversed);
    edges_.resize(2, frames.blocks), rows_.resize(2, frames.blocks);
    ending_.resize(1, frames.blocks);
    const double first = exponentiate(reversed ? scores.end : scores.start, edges_[0]);
    for (int s = 0; s < kSequences; ++s)
      removed[s] = std::fma(frames.lengths[s] - 1.0, double(factors.top), first);
    return std::isfinite(first + factors.top) ? sweep(stretch == Stretch::kWhole) : 0;
  }

  const W* x(Index t) const { return x_[t]; }
  const W* q(Index t) const { return q_[t]; }
  const W* b(Index t) const { return b_[t]; }
  const W* ending() const { return ending_[0]; }
  T last(int s, Index i) const { return Layout::at(x_[frames.lengths[s] - 1], s, i); }

  // Makes the end scores b at the last frames, and returns what it took off them.
  double end_with(const Slot<Score>& end) {
    const double top = exponentiate(end, edges_[1]);
    std::copy_n(edges_[1], frames.blocks, ending_[0]);
    return top;
  }

  // Makes what the other half brings to the frame between them b at the last frames.
  void end_with(const ChainSweep& other) {
    W *given = rows_[0], *ending = ending_[0];
    std::fill_n(given, frames.blocks, W::fill(0));
    for (int s = 0; s < kSequences; ++s) {
      for (Index i = 0; i < frames.labels; ++i) Layout::at(given, s, i) = other.last(s, i);
    }
    other.factors.forward.template ordered_product<SumProduct, Layout>(given, ending, 0);
    for (Index k = 0; k < frames.blocks; ++k) ending[k] = ending[k] * other.factors.entering[0][k];
  }

  // Follows end_with(). The sum of x b at the last frame.
  double mass(int s) const {
    double sum = 0;
    for (Index i = 0; i < frames.labels; ++i)
      sum = std::fma(double(last(s, i)), double(Layout::at(ending_[0], s, i)), sum);
    return sum;
  }

  // Follows end_with(). Writes the marginals, also to those of the scores that it `began` with,
  // and those that it `ended` with unless that is null. Returns a bit for each member that
  // underflow has not harmed.
  unsigned backward(Slot<Score> Scores::* began, Slot<Score> Scores::* ended, Keeps keeps) {
    const Index blocks = frames.blocks, longest = frames.longest;
    factors.prepare_backward();
    w_.resize(kRun, blocks), b_.resize(keeps.rows ? longest : 0, blocks);
    W *b = rows_[0], *marginals = rows_[1];
    const W zero = W::fill(0), scale = Layout::each([&](int s) { return T(1 / mass(s)); });
    std::fill_n(b, blocks, zero);
    counts.assign(keeps.counts ? frames.labels : 0, blocks, 0);
    UnderflowBound<Layout> bound(frames.labels, doubtful);
    const bool bounding = doubtful;
    auto edge = [&](Slot<Score> Scores::* slot) {
      return [this, slot](int s) { return (frames.scores[s]->*slot).gradient; };
    };
    for (Index t = longest - 1, ending = t; t >= 0; --t) {
      W *x = x_[t], *q = q_[t], *w = w_[t % kRun];
      x_.prefetch(t - kAhead), q_.prefetch(t - kAhead);
      const bool ends = t == ending;
      if (ends) {
        const W here = frames.ends_at(t);
        for (Index k = 0; k < blocks; ++k)
          b[k] = where_greater(here, zero, ending_[0][k] * scale, b[k]);
        if (bounding) bound.begin(here, scale, b);
        ending = frames.end_before(t);
      }
      if (t % kRun == 0) normalise(x, b, marginals);
      for (Index k = 0; k < blocks; ++k) {
        const W later = b[k];
        marginals[k] = x[k] * later, w[k] = q[k] * later;
      }
      if (keeps.rows) std::copy_n(b, blocks, b_[t]);
      bounding ? step_back_within(bound, t, keeps) : step_back(t);
      frames.write(t, marginals, frames.scores[0]->emissions.gradient);
      if (ends && ended) frames.write_edge(t, marginals, edge(ended));
      if (t % kRun == 0 && keeps.counts) {
        const Index first = std::max<Index>(t, 1), end = std::min(t + kRun, longest);
        factors.add_products(end - first, x_[first - 1], w_[first % kRun], counts);
      }
    }
    frames.write_edge(-1, marginals, edge(began));
    for (Index i = 0; keeps.counts && i < frames.labels; ++i) {
      for (Index k = 0; k < blocks; ++k) counts[i][k] = counts[i][k] * factors.rows[i][k];
    }
    return bound.sound();
  }

 private:
  // exp(scores - their largest), which it returns. That is NaN if one of them is undefined.
  T exponentiate(const Slot<Score>& slot, V* row) {
    const Index labels = frames.labels;
    if (!slot) zeros_.resize(labels);
    const Score* scores = slot ? slot.value : zeros_.data();
    const T top = defined_max(scores, labels);
    for (Index k = 0; k < frames.blocks; ++k)
      row[k] = exp(Layout::shared(scores, labels, kForbidden<T>, k) - V::fill(top));
    return top;
  }

  // From w at frame t to b at the frame before.
  SSVM_INLINE void step_back(Index t) const {
    if (t > 0)
      factors.backward.template ordered_product<SumProduct, Layout>(w_[t % kRun], rows_[0], t);
  }

  // The same with the slack, which it keeps out of what frame t leaves behind.
  [[gnu::noinline]] void step_back_within(UnderflowBound<Layout>& bound, Index t,
                                          Keeps keeps) const {
    W *b = rows_[0], *marginals = rows_[1], *w = w_[t % kRun];
    const W slack = bound.step(t ? x_[t - 1] : nullptr, b);
    step_back(t);
    for (Index k = 0, blocks = frames.blocks; k < blocks; ++k) {
      const W marginal = marginals[k];
      b[k] = b[k] + slack;
      w[k] = bound.unless_slack(marginal, w[k]);
      marginals[k] = bound.unless_slack(marginal, marginal);
      if (keeps.rows) b_[t][k] = bound.unless_slack(marginal, b_[t][k]);
    }
  }

  unsigned sweep(bool may_doubt) {
    const Index blocks = frames.blocks, longest = frames.longest;
    x_.resize(longest, blocks), q_.resize(longest, blocks);
    const W zero = W::fill(0), one = W::fill(1);
    W peak = one, least = one, most_scale = one;
    unsigned alive = ~0u;
    for (Index first = 0; first < longest && alive; first += kRun) {
      const Index end = std::min(first + kRun, longest);
      W left = Layout::each([&](int s) { return T(std::min(frames.lengths[s] - first, kRun)); });
      W powers = zero;
      const W seen = read_run(first, end, left);
      for (Index t = first; t < end; ++t, left = left - one) {
        W *x = x_[t], *q = q_[t];
        x_.template prefetch<true>(t + kAhead);
        peak = Layout::largest(peak);
        const W scale = where_greater(left, zero, inverse_power(peak), zero);
        powers = powers + where_greater(left, zero, exponent(peak), zero);
        most_scale = max(most_scale, scale);
        if (t > 0) {
          factors.forward.template ordered_product<SumProduct, Layout>(x - blocks, x, t);
        } else {
          std::fill_n(x, blocks, one);
        }
        W low = one;
        peak = zero;
        for (Index k = 0; k < blocks; ++k) {
          const W sum = x[k], factor = q[k] = q[k] * scale;
          low = min(low, sum);
          peak = max(peak, x[k] = sum * factor);
        }
        least = where_greater(left, zero, min(least, low), least);
      }
      const W doubts = Layout::largest(where_greater(least, W::fill(kTrusted<T>), zero, one));
      const W undefined = Layout::largest(where_greater(one, seen, zero, one));
      doubtful = 0;
      for (int s = 0; s < kSequences; ++s) {
        removed[s] = std::fma(double(Layout::of(powers, s)), std::numbers::ln2, removed[s]);
        const bool doubt = Layout::of(doubts, s) > 0;
        const bool hopeless = !may_doubt || Layout::of(most_scale, s) > 1 / kTrusted<T>;
        doubtful |= unsigned(doubt) << s;
        if (Layout::of(undefined, s) > 0 || (doubt && hopeless)) alive &= ~(1u << s);
      }
      alive &= (1u << kSequences) - 1;
    }
    doubtful &= alive;
    return alive;
  }

  // Fills these rows of q but for their powers of two, of which each member has `left`. No frame
  // waits for another here. Returns a sum that is NaN if a score is undefined.
  [[gnu::noinline]] W read_run(Index first, Index end, W left) {
    const Index blocks = frames.blocks;
    const W zero = W::fill(0);
    W seen = zero;
    double tops[kSequences] = {};
    for (Index t = first; t < end; ++t, left = left - W::fill(1)) {
      W top, *q = q_[t];
      q_.template prefetch<true>(t + kAhead);
      const W cost = frames.most_cost(t), excess = frames.read(t, q, top) + cost;
      for (Index k = 0; k < blocks; ++k) seen = seen + (q[k] = q[k] - excess);
      const W taken = where_greater(left, zero, top, zero),
              added = where_greater(left, zero, cost, zero);
#pragma GCC unroll 16
      for (int s = 0; s < kSequences; ++s)
        tops[s] += double(Layout::of(taken, s)) + Layout::of(added, s);
    }
    constexpr int kParts = sizeof(W) / sizeof(V);
    V* q = reinterpret_cast<V*>(q_[first]);
    for (Index t = first; t < end; ++t) {
      const V* entering = t ? factors.entering[0] : edges_[0];
      for (Index k = 0; k < blocks; ++k) {
#pragma GCC unroll 4
        for (int part = 0; part < kParts; ++part, ++q) *q = exp(*q) * entering[k];
      }
    }
    for (int s = 0; s < kSequences; ++s) removed[s] += tops[s];
    return seen + zero;  // or it would be built in memory, where each addition waits for the last
  }

  // A frame's marginals sum to 1. Enforcing that keeps rounding from drifting over an hour.
  void normalise(const W* x, W* b, W* scratch) const {
    for (Index k = 0; k < frames.blocks; ++k) scratch[k] = x[k] * b[k];
    W sum = W::fill(0);
    for (Index i = 0; i < frames.labels; ++i) sum = sum + Layout::element(scratch, i);
    const W correction = where_greater(sum, W::fill(0), W::fill(1) / sum, W::fill(0));
    for (Index k = 0; k < frames.blocks; ++k) b[k] = b[k] * correction;
  }

  std::vector<Score> zeros_;
  Table<V> edges_;  // the first and the last scores, as probabilities
  Table<W> x_, q_, w_, b_, rows_, ending_;
};

}  // namespace ssvm
