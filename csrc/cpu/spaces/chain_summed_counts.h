// The gradient of transitions that a batch shares, summed over the batch as it is made.
//
// With many labels, a matrix for each sequence would cost more than the search. A call asks for the
// sum with results["summed"], [C, C], and may weigh each sequence by results["factors"], [B]. The
// searches leave their rows here, and one product over all frames follows. Its order is fixed, so
// the threads change no bit.
#pragma once

#include "cpu/spaces/chain_groups.h"
#include "cpu/spaces/chain_sweep.h"

namespace ssvm {

template <class T>
class SummedCounts {
  using V = Vec<T>;

 public:
  SummedCounts(const Call& call, const SegmentScores<T>& scores)
      : call_(call),
        transitions_(scores.transitions.value),
        labels_(scores.frames.labels),
        blocks_(blocks_for<V>(labels_)),
        out_(call.results.get<T>("summed", {labels_, labels_})),
        factors_(call.results.find<double>("factors", {scores.frames.batch})),
        sequences_(scores.frames.batch) {
    require(scores.transitions.shared() && !ChainGroups<T>::has_few_labels(labels_),
            "only the shared transitions of many labels can be summed");
  }

  // Member s of a sweep that has kept its rows is sequence b.
  template <class Layout>
  void add_marginals(Index b, const ChainSweep<Layout, T>& sweep, int s) {
    Sequence& own = sequences_[b];
    own.steps = sweep.frames.lengths[s] - 1;
    own.x.resize(own.steps, blocks_), own.w.resize(own.steps, blocks_);
    for (Index t = 0; t < own.steps; ++t) {
      for (Index k = 0; k < blocks_; ++k) {
        auto block = [&](auto* row) { return Layout::block(row, s, k); };
        own.x[t][k] = block(sweep.x(t));
        own.w[t][k] = block(sweep.q(t + 1)) * block(sweep.b(t + 1));
      }
    }
  }

  void add(Index b, Index place, T amount) { sequences_[b].terms.push_back({place, amount}); }
  void forget(Index b) { sequences_[b].steps = 0, sequences_[b].terms.clear(); }

  // Writes the sum of all that was added.
  void write() {
    if (std::any_of(sequences_.begin(), sequences_.end(), [](auto& own) { return own.steps; })) {
      write_products();
    } else {
      std::fill_n(out_, labels_ * labels_, T(0));
    }
    for (std::size_t b = 0; b < sequences_.size(); ++b) {
      for (const auto& [place, amount] : sequences_[b].terms) out_[place] += weight(b) * amount;
    }
  }

  // Follows write(), for a sequence's own gradient [C, C], which has the call's weight.
  void add_gradient(Index b, const T* gradient) const {
    add_scaled(gradient, labels_ * labels_, T(factors_ ? factors_[b] : 1), out_);
  }

 private:
  struct Sequence {
    Index steps = 0;
    Table<V> x, w;  // before and after each step
    std::vector<std::pair<Index, T>> terms;
  };

  T weight(Index b) const { return call_.weight * (factors_ ? factors_[b] : 1); }

  void write_products() {
    using Factors = ChainFactors<LabelLanes<T, 1>>;
    constexpr Index kRun = ChainSweep<LabelLanes<T, 1>, T>::kRun;
    Factors factors;
    factors.assign(transitions_, labels_);
    in_parallel(factors.strips(), call_.threads, [&](auto next) {
      Table<V> sums;
      for (Index strip; (strip = next()) >= 0;) {
        sums.assign(Factors::kStrip, blocks_, 0);
        for (std::size_t b = 0; b < sequences_.size(); ++b) {
          const Sequence& own = sequences_[b];
          for (Index t = 0; t < own.steps; t += kRun) {
            factors.add_products(strip, std::min(kRun, own.steps - t), own.x[t], own.w[t],
                                 weight(b) / most_weight_, sums[0]);
          }
        }
        const Index first = strip * Factors::kStrip;
        for (Index i = first; i < std::min(first + Factors::kStrip, labels_); ++i) {
          for (Index k = 0, j = 0; k < blocks_; ++k, j += V::kLanes) {
            const V counts = sums[i - first][k] * factors.rows[i][k] * V::fill(most_weight_);
            counts.store(out_ + i * labels_ + j, labels_ - j);
          }
        }
      }
    });
  }

  // The sums can be far larger than the counts, so a large weight must come after E.
  T most_weight() const {
    T most = std::numeric_limits<T>::min();
    for (std::size_t b = 0; b < sequences_.size(); ++b) most = std::max(most, std::abs(weight(b)));
    return most;
  }

  const Call& call_;
  const T* transitions_;
  const Index labels_, blocks_;
  T* out_;
  const double* factors_;
  std::vector<Sequence> sequences_;
  const T most_weight_ = most_weight();
};

}  // namespace ssvm
