// Scores stretches of frames under left-to-right HMMs, each a chain of K labels with self-loops.
//
//   alpha[t, k] = emissions[t, chain[k]] + combine(alpha[t - 1, k], alpha[t - 1, k - 1])
//
// A stretch scores alpha[its last frame, K - 1]. Combining takes the max (Viterbi) or the log-sum
// (forward). A stretch of fewer than K frames has no such path, and takes evenly spaced states.
#pragma once

#include <cmath>
#include <numeric>
#include <span>

#include "common/call.h"

namespace ssvm {

// Stretch n is frames spans[n, 0] up to spans[n, 1], under each of the chains rows[n, :].
struct HmmSegments {
  const double* emissions;  // [T, labels], finite
  const Index* chains;      // [count, longest], padded with -1
  const Index* spans;       // [size, 2]
  const Index* rows;        // [size, width]
  Index labels, count, longest, size, width;
  bool summed;

  std::span<const Index> chain(Index q) const {
    const Index* first = chains + q * longest;
    return {first, std::find(first, first + longest, -1)};
  }
};

// The forward table of one chain from one first frame, extended as later frames are asked for.
class ChainSweep {
 public:
  explicit ChainSweep(const HmmSegments& segments) : segments_(&segments) {}

  void restart(Index chain, Index first) {
    chain_ = segments_->chain(chain);
    first_ = first;
    frames_ = 0;
  }

  Index first() const { return first_; }

  double score(Index end) {
    const Index frames = end - first_;
    if (frames >= states()) return extend(frames)[states() - 1];
    double total = 0;
    visit(end, [&](Index cell, double) { total += segments_->emissions[cell]; });
    return total;
  }

  // Calls add(cell of the emissions, its posterior) along the stretch that stops before `end`.
  template <class Add>
  void visit(Index end, Add add) {
    const Index frames = end - first_, size = states();
    if (frames < size) {
      for (Index t = 0; t < frames; ++t) add(cell(t, (2 * t + 1) * size / (2 * frames)), 1.0);
      return;
    }
    extend(frames);
    shares_.assign(size, 0);
    shares_.back() = 1;
    for (Index t = frames - 1; t > 0; --t) {
      const double* before = &alpha_[(t - 1) * size];
      for (Index k = 0; k < size; ++k) {
        if (shares_[k] < kNegligible) continue;
        add(cell(t, k), shares_[k]);
        if (k == 0) continue;
        const double lead = before[k - 1] - before[k];
        const double moved =
            shares_[k] * (segments_->summed ? 1 / (1 + std::exp(-lead)) : lead > 0);
        shares_[k] -= moved;
        shares_[k - 1] += moved;
      }
    }
    add(cell(0, 0), 1.0);
  }

 private:
  static constexpr double kNegligible = 1e-13, kFar = 30;  // about the same ratio

  Index states() const { return chain_.size(); }
  Index cell(Index t, Index k) const { return (first_ + t) * segments_->labels + chain_[k]; }

  double combine(double a, double b) const {
    const double high = std::max(a, b), gap = high - std::min(a, b);
    return segments_->summed && gap < kFar ? high + std::log(1 + std::exp(-gap)) : high;
  }

  const double* extend(Index frames) {
    const Index size = states();
    if (Index(alpha_.size()) < frames * size) alpha_.resize(frames * size);
    for (; frames_ < frames; ++frames_) {
      double* row = &alpha_[frames_ * size];
      row[0] = (frames_ ? row[-size] : 0) + segments_->emissions[cell(frames_, 0)];
      for (Index k = 1; k < size; ++k) {
        row[k] = k > frames_ ? kForbidden<double>
                             : combine(row[k - size], row[k - size - 1]) +
                                   segments_->emissions[cell(frames_, k)];
      }
    }
    return &alpha_[(frames - 1) * size];
  }

  const HmmSegments* segments_;
  std::span<const Index> chain_;
  Index first_ = -1, frames_ = 0;
  std::vector<double> alpha_, shares_;
};

// Calls use(place in rows, sweep, end frame). Stretches that start together share their sweeps.
template <class Use>
void for_each_segment(const HmmSegments& segments, Use use) {
  std::vector<Index> order(segments.size);
  std::iota(order.begin(), order.end(), 0);
  std::ranges::sort(order, {}, [&](Index n) { return segments.spans[2 * n]; });
  std::vector<ChainSweep> sweeps(segments.count, ChainSweep(segments));
  for (Index n : order) {
    for (Index i = n * segments.width; i < (n + 1) * segments.width; ++i) {
      ChainSweep& sweep = sweeps[segments.rows[i]];
      if (sweep.first() != segments.spans[2 * n]) {
        sweep.restart(segments.rows[i], segments.spans[2 * n]);
      }
      use(i, sweep, segments.spans[2 * n + 1]);
    }
  }
}

}  // namespace ssvm
