// Forward-backward on plain chains, side by side, with no logarithm in the loop.
//
//   s[t, j] = sum over i of x[t - 1, i] E[i, j]       E[i, j] = exp(transitions[i, j] - top[j])
//   x[t, j] = s[t, j] q[t, j]                         q[t, j] = exp(emissions[t, j] + top[j]) r[t]
//
// top[j] is the largest transition into j. r[t] takes out the largest emission, the largest
// transition, and the power of two of the largest x[t - 1]. Underflow then takes less than 1e-37
// from any x in float32, so the result is exact to rounding if every s stays above kTrusted. A
// sequence where one does not is left to segments.h, which can fall back on logarithms.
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

#include "cpu/math/parallel.h"
#include "cpu/spaces/chain_frames.h"

namespace ssvm {

// The sums over one stretch of the frames. The last half runs backwards, on transposed transitions.
template <class Layout>
class ChainSweep {
  using W = typename Layout::W;
  using T = typename W::Scalar;
  using V = Vec<T>;
  static constexpr int kSequences = Layout::kSequences;

 public:
  ChainFrames<Layout> frames;
  double removed[kSequences];  // log Z, less the log of the sum of x b
  Table<W> counts;             // of the transitions, by the direction of the sweep

  // Returns a bit for each member whose sums can be trusted.
  unsigned forward(typename ChainFrames<Layout>::Members members, double margin, Stretch stretch) {
    frames.assign(members, margin, stretch);
    frames.list(0, frames.longest);
    const SegmentScores<T>& scores = *frames.scores[0];
    const bool reversed = stretch == Stretch::kLastHalf;
    prepare(scores.transitions.value, reversed);
    const double first = exponentiate(reversed ? scores.end : scores.start, edges_[0]);
    for (int s = 0; s < kSequences; ++s)
      removed[s] = std::fma(frames.lengths[s] - 1.0, double(top_), first);
    return std::isfinite(first + top_) ? sweep() : 0;
  }

  T last(int s, Index i) const { return Layout::at(x_[frames.lengths[s] - 1], s, i); }
  T top() const { return top_; }

  // Makes the end scores b at the last frames, and returns what it took off them.
  double end_with(const Slot<T>& end) {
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
    other.forward_.template ordered_product<SumProduct, Layout>(given, ending);
    for (Index k = 0; k < frames.blocks; ++k) ending[k] = ending[k] * other.entering_[0][k];
  }

  // Follows end_with(). The sum of x b at the last frame.
  double mass(int s) const {
    double sum = 0;
    for (Index i = 0; i < frames.labels; ++i)
      sum = std::fma(double(last(s, i)), double(Layout::at(ending_[0], s, i)), sum);
    return sum;
  }

  // Follows end_with(). Writes the marginals, also to those of the scores that it `began` with,
  // and those that it `ended` with unless that is null. Fills `counts`.
  void backward(Slot<T> SegmentScores<T>::* began, Slot<T> SegmentScores<T>::* ended) {
    const Index blocks = frames.blocks, longest = frames.longest;
    const bool counting = frames.scores[0]->transitions.gradient;
    prepare_backward();
    w_.resize(kRun, blocks);
    W *b = rows_[0], *marginals = rows_[1];
    const W zero = W::fill(0), scale = Layout::each([&](int s) { return T(1 / mass(s)); });
    std::fill_n(b, blocks, zero);
    counts.assign(counting ? frames.labels : 0, blocks, 0);
    for (Index t = longest - 1, ending = longest; t >= 0; --t) {
      W *x = x_[t], *q = q_[t], *w = w_[t % kRun];
      x_.prefetch(t - kAhead), q_.prefetch(t - kAhead);
      const bool ends = t + 1 == ending;
      if (ends) {
        const W here = Layout::each([&](int s) { return T(frames.lengths[s] == t + 1); });
        for (Index k = 0; k < blocks; ++k)
          b[k] = where_greater(here, zero, ending_[0][k] * scale, b[k]);
        ending = 0;
        for (Index length : frames.lengths) ending = std::max(ending, length <= t ? length : 0);
      }
      if (t % kRun == 0) normalise(x, b, marginals);
      for (Index k = 0; k < blocks; ++k) marginals[k] = x[k] * b[k], w[k] = q[k] * b[k];
      if (t > 0) backward_.template ordered_product<SumProduct, Layout>(w, b);
      frames.write(t, marginals);
      if (ends && ended) write_edge(marginals, ended, t);
      if (t % kRun == 0 && counting) count(std::max<Index>(t, 1), std::min(t + kRun, longest));
    }
    write_edge(marginals, began, -1);
    for (Index i = 0; counting && i < frames.labels; ++i) {
      for (Index k = 0; k < blocks; ++k) counts[i][k] = counts[i][k] * factors_[i][k];
    }
  }

 private:
  static constexpr Index kRun = 64;  // frames between checks, and in one product for the counts

  // exp(scores - their largest), which it returns. That is NaN if one of them is undefined.
  T exponentiate(const Slot<T>& slot, V* row) {
    const Index labels = frames.labels;
    const T* scores = slot ? slot.value : zeros_.data();
    const T top = defined_max(scores, labels);
    Layout::spread(scores, labels, kForbidden<T>, row);
    for (Index k = 0; k < frames.blocks; ++k) row[k] = exp(row[k] - V::fill(top));
    return top;
  }

  void prepare(const T* transitions, bool reversed) {
    if (prepared_ == transitions && reversed_ == reversed) return;
    const Index labels = frames.labels, blocks = frames.blocks;
    prepared_ = transitions, reversed_ = reversed, has_backward_ = false;
    top_ = defined_max(transitions, labels * labels);
    std::vector<T> columns(reversed ? labels * labels : 0);
    if (reversed)
      copy_columns(transitions, labels, labels, columns.data()), transitions = columns.data();
    factors_.resize(labels, blocks);
    entering_.resize(1, blocks);
    for (Index i = 0; i < labels; ++i)
      Layout::spread(transitions + i * labels, labels, kForbidden<T>, factors_[i]);
    V* tops = entering_[0];
    exponentiate_columns(factors_, labels, blocks, factors_, tops);
    for (Index k = 0; k < blocks; ++k) tops[k] = exp(tops[k] - V::fill(top_));
    forward_.assign(factors_, labels, blocks);
    zeros_.resize(labels);
    edges_.resize(2, blocks), rows_.resize(2, blocks), ending_.resize(1, blocks);
  }

  void prepare_backward() {
    if (std::exchange(has_backward_, true)) return;
    const Index labels = frames.labels, blocks = frames.blocks;
    const Index step = blocks * V::kLanes / Layout::padded(labels);  // between two labels of a row
    std::vector<T> column(labels);
    Table<V> columns;
    columns.resize(labels, blocks);
    for (Index j = 0; j < labels; ++j) {
      for (Index i = 0; i < labels; ++i)
        column[i] = reinterpret_cast<const T*>(factors_[i])[j * step];
      Layout::spread(column.data(), labels, 0, columns[j]);
    }
    backward_.assign(columns, labels, blocks);
  }

  unsigned sweep() {
    const Index blocks = frames.blocks, longest = frames.longest;
    x_.resize(longest, blocks), q_.resize(longest, blocks);
    const W zero = W::fill(0), one = W::fill(1);
    W peak = one, least = one;
    unsigned trusted = ~0u;
    for (Index first = 0; first < longest && trusted; first += kRun) {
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
        if (t > 0) {
          forward_.template ordered_product<SumProduct, Layout>(x - blocks, x);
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
      const W sound = where_greater(one, seen, least, zero);  // 0 after a NaN
      const W faults = Layout::largest(where_greater(sound, W::fill(kTrusted<T>), zero, one));
      trusted = 0;
      for (int s = 0; s < kSequences; ++s) {
        removed[s] = std::fma(double(Layout::of(powers, s)), std::numbers::ln2, removed[s]);
        trusted |= unsigned(Layout::of(faults, s) == 0) << s;
      }
      least = where_greater(faults, zero, zero, one);
    }
    return trusted;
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
      for (int s = 0; s < kSequences; ++s)
        tops[s] += double(Layout::of(taken, s)) + Layout::of(added, s);
    }
    constexpr int kParts = sizeof(W) / sizeof(V);
    V* q = reinterpret_cast<V*>(q_[first]);
    for (Index t = first; t < end; ++t) {
      const V* entering = t ? entering_[0] : edges_[0];
      for (Index k = 0; k < blocks; ++k) {
#pragma GCC unroll 2
        for (int part = 0; part < kParts; ++part, ++q) *q = exp(*q) * entering[k];
      }
    }
    for (int s = 0; s < kSequences; ++s) removed[s] += tops[s];
    return seen;
  }

  // A frame's marginals sum to 1. Enforcing that keeps rounding from drifting over an hour.
  void normalise(const W* x, W* b, W* scratch) const {
    for (Index k = 0; k < frames.blocks; ++k) scratch[k] = x[k] * b[k];
    W sum = W::fill(0);
    for (Index i = 0; i < frames.labels; ++i) sum = sum + Layout::element(scratch, i);
    const W correction = where_greater(sum, W::fill(0), W::fill(1) / sum, W::fill(0));
    for (Index k = 0; k < frames.blocks; ++k) b[k] = b[k] * correction;
  }

  // For the members whose last frame is t, or for all if that is -1.
  void write_edge(W* marginals, Slot<T> SegmentScores<T>::* slot, Index t) const {
    for (int s = 0; s < kSequences; ++s) {
      T* gradient = (frames.scores[s]->*slot).gradient;
      if (!gradient || (t >= 0 && frames.lengths[s] != t + 1)) continue;
      for (Index i = 0; i < frames.labels; ++i) gradient[i] = Layout::at(marginals, s, i);
    }
  }

  // The steps into these frames, which lie in one run.
  [[gnu::noinline]] void count(Index first, Index end) {
    if (first >= end) return;
    constexpr int kParts = sizeof(W) / sizeof(V);
    const Index blocks = frames.blocks;
    for (int part = 0; part < kParts; ++part) {
      const W* x = x_[first - 1];
      const V* w = reinterpret_cast<const V*>(w_[first % kRun]) + part;
      V* sums = reinterpret_cast<V*>(counts[0]) + part;
      outer_products<V>(
          end - first, frames.labels, blocks,
          [=](Index t, Index i) { return Layout::part_element(x + t * blocks, part, i); },
          [=](Index t, Index k) { return w[(t * blocks + k) * kParts]; },
          [=](Index i, Index k, V more) {
            V& sum = sums[(i * blocks + k) * kParts];
            sum = sum + more;
          });
    }
  }

  const T* prepared_ = nullptr;
  bool reversed_ = false, has_backward_ = false;
  T top_ = 0;
  std::vector<T> zeros_;
  Table<V> factors_, entering_, edges_;  // E; exp(top[j] - top_); the first and the last scores
  PanelMatrix<V> forward_, backward_;
  Table<W> x_, q_, w_, rows_, ending_;
};

// log Z and the marginals. Long sequences run from both ends, on two threads if there are two.
template <class Layout>
class ChainSums {
  using T = typename Layout::W::Scalar;
  using Scores = SegmentScores<T>;
  using Members = typename ChainFrames<Layout>::Members;

 public:
  // Writes the members' totals, and their gradients but for the frames that they skip. Returns a
  // bit for each member for which they can be trusted.
  unsigned sum(Members members, double margin, bool halved, bool learning, double* totals,
               int threads) {
    unsigned trusted =
        halved ? meet(members, margin, threads) : head_.forward(members, margin, Stretch::kWhole);
    if (!trusted) return 0;
    const double end = halved ? head_.top() : head_.end_with(members[0]->scores.end);
    for (std::size_t s = 0; s < members.size(); ++s) {
      const double mass = head_.mass(s);
      totals[s] = head_.removed[s] + (halved ? tail_.removed[s] : 0) + end + std::log(mass);
      if (!(mass > kTrusted<T> && std::isfinite(totals[s]))) trusted &= ~(1u << s);
    }
    if (!learning || !trusted) return trusted;
    for_each_in_parallel(1 + halved, threads, [&](Index half) {
      half ? tail_.backward(&Scores::end, nullptr)
           : head_.backward(&Scores::start, halved ? nullptr : &Scores::end);
    });
    if (members[0]->scores.transitions.gradient) write_counts(members, halved);
    return trusted;
  }

 private:
  unsigned meet(Members members, double margin, int threads) {
    unsigned trusted[2];
    for_each_in_parallel(2, threads, [&](Index half) {
      trusted[half] = half ? tail_.forward(members, margin, Stretch::kLastHalf)
                           : head_.forward(members, margin, Stretch::kFirstHalf);
    });
    if (!(trusted[0] & trusted[1])) return 0;
    head_.end_with(tail_);
    tail_.end_with(head_);
    return trusted[0] & trusted[1];
  }

  void write_counts(Members members, bool halved) const {
    const Index labels = head_.frames.labels;
    for (Index i = 0; i < labels; ++i) {
      Layout::store(head_.counts[i], labels, [&](int s) {
        return head_.frames.scores[s]->transitions.gradient + i * labels;
      });
    }
    for (std::size_t s = 0; halved && s < members.size(); ++s) {
      const Slot<T>& transitions = members[s]->scores.transitions;
      const double mass = head_.mass(s);
      for (Index i = 0; i < labels; ++i) {
        for (Index j = 0; j < labels; ++j) {
          const double factor = std::exp(double(transitions.value[i * labels + j]) - head_.top());
          const double between = factor * head_.last(s, i) * tail_.last(s, j) / mass;
          transitions.gradient[i * labels + j] += Layout::at(tail_.counts[j], s, i) + between;
        }
      }
    }
  }

  ChainSweep<Layout> head_, tail_;
};

}  // namespace ssvm
