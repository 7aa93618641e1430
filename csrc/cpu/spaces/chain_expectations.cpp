// Expectations over the paths of plain chains, in float64 whatever the scores are.
//
// Query::kExpectation writes log Z to results["totals"], and to results["expected"] the expected
// sum of the directions less those whose names end in '. It writes the marginals to `gradients`,
// and that expectation's gradient to those whose names end in '. A sequence that it leaves, for
// whatever is unusual about it, gets a total of NaN.
#include "cpu/spaces/chain_groups.h"
#include "cpu/spaces/chain_sums.h"
#include "cpu/spaces/chain_tangents.h"
#include "cpu/spaces/searches.h"

namespace ssvm {
namespace {

template <class Score>
struct Batch {
  explicit Batch(const Call& call)
      : call(call),
        scores(call),
        size(scores.frames.batch),
        width(scores.frames.width),
        labels(scores.frames.labels),
        totals(call.results.get<double>("totals", {size})),
        expected(call.results.find<double>("expected", {size})),
        covariances{call.gradients.find<Score>("emissions'", {size, width, labels}),
                    call.gradients.find<Score>("transitions'", {size, labels, labels}),
                    call.gradients.find<Score>("start'", {size, labels}),
                    call.gradients.find<Score>("end'", {size, labels})} {
    scores.frames.check();
  }

  bool covaries() const {
    return covariances.emissions || covariances.transitions || covariances.start || covariances.end;
  }

  Covariances<Score> covariances_of(Index b) const {
    auto row = [b](Score* values, Index count) { return values ? values + b * count : nullptr; };
    return {row(covariances.emissions, width * labels),
            row(covariances.transitions, labels * labels), row(covariances.start, labels),
            row(covariances.end, labels)};
  }

  const Call& call;
  const SegmentScores<Score> scores;
  const Index size, width, labels;
  double *const totals, *const expected;
  const Covariances<Score> covariances;
};

template <class Score>
class Worker {
  using Member = ChainMember<Score>;

 public:
  explicit Worker(const Batch<Score>& batch)
      : batch_(batch), members_{Member(batch.scores), Member(batch.scores)} {}

  void answer(std::span<const Index> sequences) {
    count_ = 0;
    for (Index b : sequences) {
      (chosen_[count_] = &members_[count_])->select(b);
      if (members_[count_].scores.frames.length > 0) {
        ++count_;
      } else {
        answer_empty(b);
      }
    }
    if (count_ > 0) count_ == 2 ? answer_in(paired_) : answer_in(single_);
  }

 private:
  template <class Layout>
  struct Searches {
    ChainSums<Layout, Score> sums;
    ChainTangents<Layout, Score> tangents{sums.sweep()};
  };

  void answer_empty(Index b) const {
    batch_.totals[b] = 0;
    if (batch_.expected) batch_.expected[b] = 0;
    batch_.call.gradients.template for_each_value<Score>(b, [](Score& x) { x = 0; });
  }

  template <class Layout>
  void answer_in(Searches<Layout>& searches) {
    const Call& call = batch_.call;
    auto& tangents = searches.tangents;
    const bool directed = !call.directions.empty() || batch_.covaries();
    const bool moves = tangents.moves(chosen_[0]->scores.transitions, batch_.labels);
    const Keeps keeps{.counts = moves && batch_.covariances.transitions, .rows = batch_.covaries()};
    double totals[2];
    const unsigned done = searches.sums.sum(std::span(chosen_, count_), call.margin,
                                            !call.gradients.empty(), keeps, totals);
    Covariances<Score> out[2] = {};
    for (int s = 0; s < count_; ++s) out[s] = batch_.covariances_of(chosen_[s]->index);
    if (done && directed) tangents.forward();
    if (done && batch_.covaries()) tangents.backward(out);
    for (int s = 0; s < count_; ++s) {
      const Index b = chosen_[s]->index;
      const double expected = done >> s & 1 ? (directed ? tangents.expected[s] : 0) : kUndefined;
      batch_.totals[b] = std::isfinite(expected) ? totals[s] : kUndefined;
      if (batch_.expected) batch_.expected[b] = expected;
      const auto& scores = chosen_[s]->scores;
      clear_skipped(scores.frames, scores.emissions.gradient);
      clear_skipped(scores.frames, out[s].emissions);
    }
  }

  const Batch<Score>& batch_;
  Member members_[2];
  Member* chosen_[2];
  int count_ = 0;
  Searches<LabelLanes<double, 1>> single_;
  Searches<LabelLanes<double, 2>> paired_;
};

template <class Score>
Sequences expect(const Call& call) {
  const Batch<Score> batch(call);
  Sequences left = call.sequences();
  ChainGroups<double>(call, batch.scores, left, false).answer(1, [&](int) {
    return Worker(batch);
  });
  std::erase_if(left, [&](Index b) { return !std::isnan(batch.totals[b]); });
  return left;
}

}  // namespace

Sequences expect_on_plain_chains(const Call& call) {
  if (call.query == Query::kExpectation)
    return call.in_float32() ? expect<float>(call) : expect<double>(call);
  Call renamed = call;
  renamed.gradients = {};
  for (const auto& [name, array] : call.gradients) renamed.gradients.set(name + "'", array);
  return expect<double>(renamed);
}

}  // namespace ssvm
