// log Z and the marginals of plain chains. Long sequences run from both ends, on two threads if
// there are two.
#pragma once

#include "cpu/math/parallel.h"
#include "cpu/spaces/chain_sweep.h"

namespace ssvm {

template <class Layout, class Score>
class ChainSums {
  using T = typename Layout::W::Scalar;
  using Scores = SegmentScores<Score>;
  using Members = typename ChainFrames<Layout, Score>::Members;

 public:
  // These two write the members' totals, and return a bit for each whose answers can be trusted.
  // If `learning`, they write the gradients too, but for the frames that the members skip.
  unsigned sum(Members members, double margin, bool learning, Keeps keeps, double* totals) {
    unsigned trusted = head_.forward(members, margin, Stretch::kWhole);
    if (!trusted) return 0;
    const double end = head_.end_with(members[0]->scores.end);
    for (std::size_t s = 0; s < members.size(); ++s) totals[s] = head_.removed[s] + end;
    trusted &= add_masses(members.size(), totals);
    if (!trusted || !(learning || trusted & head_.doubtful)) return trusted;
    const bool counting = members[0]->scores.transitions.gradient;
    keeps.counts |= counting;
    trusted &= head_.backward(&Scores::start, &Scores::end, keeps);
    if (counting) write_counts();
    return trusted;
  }

  unsigned sum_in_halves(Members members, double margin, bool learning, double* totals,
                         int threads) {
    unsigned halves[2];
    for_each_in_parallel(2, threads, [&](Index half) {
      halves[half] = half ? tail_.forward(members, margin, Stretch::kLastHalf)
                          : head_.forward(members, margin, Stretch::kFirstHalf);
    });
    if (!(halves[0] & halves[1])) return 0;
    head_.end_with(tail_);
    tail_.end_with(head_);
    for (std::size_t s = 0; s < members.size(); ++s)
      totals[s] = head_.removed[s] + tail_.removed[s] + head_.factors.top;
    const unsigned trusted = halves[0] & halves[1] & add_masses(members.size(), totals);
    if (!learning || !trusted) return trusted;
    const Keeps keeps{.counts = members[0]->scores.transitions.gradient != nullptr};
    for_each_in_parallel(2, threads, [&](Index half) {
      half ? tail_.backward(&Scores::end, nullptr, keeps)
           : head_.backward(&Scores::start, nullptr, keeps);
    });
    if (keeps.counts) write_counts(), add_later_counts(members);
    return trusted;
  }

  // Follows sum().
  const ChainSweep<Layout, Score>& sweep() const { return head_; }

 private:
  unsigned add_masses(int count, double* totals) const {
    unsigned trusted = 0;
    for (int s = 0; s < count; ++s) {
      const double mass = head_.mass(s);
      totals[s] += std::log(mass);
      trusted |= unsigned(mass > kTrusted<T> && std::isfinite(totals[s])) << s;
    }
    return trusted;
  }

  void write_counts() const {
    const Index labels = head_.frames.labels;
    for (Index i = 0; i < labels; ++i) {
      Layout::store(head_.counts[i], labels, [&](int s) {
        return head_.frames.scores[s]->transitions.gradient + i * labels;
      });
    }
  }

  // Those of the last half, and of the step between the halves.
  void add_later_counts(Members members) const {
    const Index labels = head_.frames.labels;
    const double top = head_.factors.top;
    for (std::size_t s = 0; s < members.size(); ++s) {
      const Slot<Score>& transitions = members[s]->scores.transitions;
      const double mass = head_.mass(s);
      for (Index i = 0; i < labels; ++i) {
        for (Index j = 0; j < labels; ++j) {
          const double factor = std::exp(transitions.value[i * labels + j] - top);
          const double between = factor * head_.last(s, i) * tail_.last(s, j) / mass;
          transitions.gradient[i * labels + j] += Layout::at(tail_.counts[j], s, i) + between;
        }
      }
    }
  }

  ChainSweep<Layout, Score> head_, tail_;
};

}  // namespace ssvm
