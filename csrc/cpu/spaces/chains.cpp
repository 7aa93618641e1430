// Plain chains: those with only emissions, one matrix of transitions, start and end.
//
// Each sequence takes the first of these ways that can answer for it:
//
//   1. side by side with others, in the scores' dtype, and a long sum from both ends
//   2. a long sum from one end, which can bound what it loses to underflow
//   3. a sum in float64
//   4. segments.h, which knows every case
#include <list>

#include "cpu/spaces/chain_worker.h"
#include "cpu/spaces/searches.h"
#include "cpu/spaces/unbatched.h"

namespace ssvm {
namespace {

template <class Score>
class PlainChains {
 public:
  explicit PlainChains(const Call& call) : call_(call), batch_(call) {}

  void answer(Sequences left) {
    attempt<Score>(left, !batch_.summed);
    if (batch_.summed) return finish_summing(left);
    if (!call_.maximises() && !left.empty()) {
      Sequences again = with_outcome(left, Outcome::kFailed);
      std::erase_if(again, [&](Index b) { return length(b) < kLong; });
      attempt<Score>(again, false);
      if constexpr (sizeof(Score) == 4) {
        again = with_outcome(left, Outcome::kFailed);
        attempt<double>(again, false);
      }
      drop_answered(left);
    }
    if (call_.query == Query::kTotalGap && !left.empty()) {
      subtract_sums(batch_.sets ? left : with_outcome(left, Outcome::kDeclined));
      drop_answered(left);
    }
    search_all_segments(call_, &left);
  }

 private:
  Index length(Index b) const {
    return call_.structure.get<Index>("lengths", {batch_.scores.frames.batch})[b];
  }

  Sequences with_outcome(Sequences sequences, Outcome outcome) const {
    std::erase_if(sequences, [&](Index b) { return batch_.outcomes[b] != outcome; });
    return sequences;
  }

  void drop_answered(Sequences& sequences) const {
    std::erase_if(sequences, [&](Index b) { return batch_.outcomes[b] == Outcome::kAnswered; });
  }

  // Searches in T, and drops the sequences that it answers.
  template <class T>
  void attempt(Sequences& left, bool halving) {
    using Worker = ChainWorker<Score, T>;
    if (left.empty()) return;
    const int ways = call_.maximises() ? call_.threads : std::min(call_.threads, 1 + halving);
    ChainGroups<T>(call_, batch_.scores, left, !Worker::kWidened).answer(ways, [&](int threads) {
      return Worker(batch_, halving, threads);
    });
    drop_answered(left);
  }

  // The gap to a reference that leaves many labels open, from two searches.
  void subtract_sums(const Sequences& chosen) {
    if (chosen.empty()) return;
    Call all = call_;
    all.query = Query::kTotal;
    all.structure.erase("sets");
    Call own = all.confined();
    std::list<Memory> memory;
    auto like = [&](Array array, std::size_t item_size) {
      memory.emplace_back().reserve(array.shape.volume() * item_size);
      array.data = memory.back().data();
      return array;
    };
    for (const auto& [name, array] : all.gradients)
      own.gradients.set(name, like(array, sizeof(Score)));
    own.results.set("totals", like(all.results.at("totals"), sizeof(double)));
    if (batch_.sets) own.scores.set("emissions", like(all.scores.at("emissions"), sizeof(Score)));
    if (batch_.sets) forbid_outside_sets(chosen, own.scores.at("emissions"));
    PlainChains(all).answer(chosen);
    PlainChains(own).answer(chosen);
    const double* correct = static_cast<const double*>(own.results.at("totals").data);
    for_each_in_parallel(chosen.size(), call_.threads, [&](Index i) {
      const Index b = chosen[i];
      double& total = batch_.results.totals[b];
      const bool finite = std::isfinite(total + correct[b]);
      total = finite                           ? std::max(total - correct[b], 0.0)
              : std::isnan(total + correct[b]) ? kUndefined
                                               : -kForbidden<double>;
      for (const auto& [name, array] : all.gradients) {
        const Index size = array.shape.volume(1);
        Score* x = static_cast<Score*>(array.data) + b * size;
        const Score* y = static_cast<const Score*>(own.gradients.at(name).data) + b * size;
        finite ? add_scaled(y, size, Score(-1), x) : void(std::fill_n(x, size, Score(0)));
      }
      batch_.outcomes[b] = Outcome::kAnswered;
    });
  }

  void forbid_outside_sets(const Sequences& chosen, const Array& confined) const {
    for_each_in_parallel(chosen.size(), call_.threads, [&](Index n) {
      const Index first = chosen[n] * confined.shape.volume(1);
      const Index count = length(chosen[n]) * confined.shape[2];
      const Score* __restrict scores = batch_.scores.emissions.value + first;
      const char* __restrict sets = reinterpret_cast<const char*>(batch_.sets) + first;
      Score* __restrict out = static_cast<Score*>(confined.data) + first;
#pragma omp simd
      for (Index i = 0; i < count; ++i) out[i] = scores[i] + (sets[i] ? 0 : kForbidden<Score>);
    });
  }

  // The sequences that are `left` are searched alone, a thread each, with a matrix of their own.
  void finish_summing(const Sequences& left) {
    batch_.summed->write();
    const Index labels = batch_.scores.frames.labels, count = left.size();
    Table<Score> counts;
    counts.resize(std::min<Index>(count, call_.threads), labels * labels);
    for (Index first = 0; first < count; first += call_.threads) {
      const Index size = std::min<Index>(call_.threads, count - first);
      for_each_in_parallel(size, call_.threads, [&](Index i) {
        Call one = only_sequence(call_, left[first + i]);
        one.gradients.set("transitions", {counts[i], kDtype<Score>, {1, labels, labels}});
        PlainChains(one).answer({0});
      });
      for (Index i = 0; i < size; ++i) batch_.summed->add_gradient(left[first + i], counts[i]);
    }
  }

  // The call for sequence b's total, on one thread.
  static Call only_sequence(const Call& call, Index b) {
    Call one{call.query, {}, {}, {}, {}, {}, call.margin, 1, call.weight};
    auto cut = [b](const std::string& name, const Array& array) {
      return is_unbatched(name, array.shape.size()) || array.shape[0] == 1 ? array : array.row(b);
    };
    for (const auto& [name, array] : call.scores) one.scores.set(name, cut(name, array));
    for (const auto& [name, array] : call.structure) one.structure.set(name, array.row(b));
    for (const auto& [name, array] : call.gradients) one.gradients.set(name, array.row(b));
    one.results.set("totals", call.results.at("totals").row(b));
    return one;
  }

  const Call& call_;
  ChainBatch<Score> batch_;
};

}  // namespace

void search_plain_chains(const Call& call) {
  call.in_float32() ? PlainChains<float>(call).answer(call.sequences())
                    : PlainChains<double>(call).answer(call.sequences());
}

}  // namespace ssvm
