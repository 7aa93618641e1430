// One thread's share of a call on plain chains: best paths, sums and losses, a group at a time.
#pragma once

#include <optional>

#include "cpu/spaces/chain_groups.h"
#include "cpu/spaces/chain_references.h"
#include "cpu/spaces/chain_summed_counts.h"
#include "cpu/spaces/chain_sums.h"
#include "cpu/spaces/chain_viterbi.h"
#include "cpu/spaces/path_scores.h"
#include "cpu/spaces/results.h"

namespace ssvm {

enum class Outcome : char {
  kAnswered,
  kFailed,    // it has an undefined score or no path, or underflow has harmed it
  kDeclined,  // it is empty, or the question is not for these searches
};

// The call's arrays, checked once for all threads.
template <class Score>
struct ChainBatch {
  explicit ChainBatch(const Call& call)
      : call(call),
        scores(call),
        results(call, scores.frames.width),
        sets(call.structure.find<bool>("sets", call.scores.at("emissions").shape)),
        outcomes(scores.frames.batch) {
    scores.frames.check();
    require(!sets || (call.query == Query::kTotalGap && call.margin == 0),
            "sets serve only the gap between two sums, with no margin");
    if (call.results.has("summed")) summed.emplace(call, scores);
  }

  const Call& call;
  const SegmentScores<Score> scores;
  const Results results;
  const bool* sets;  // [B, T, C], the labels that the reference allows
  std::optional<SummedCounts<Score>> summed;
  std::vector<Outcome> outcomes;
  const bool learning = !call.gradients.empty() || call.results.has("summed");
};

// What path_scores.h asks of SegmentScores, at a third of the instructions.
template <class T>
struct PlainScores {
  explicit PlainScores(const SegmentScores<T>& all)
      : frames(all.frames),
        emissions(all.emissions),
        transitions(all.transitions),
        start(all.start),
        end(all.end) {}

  static bool segmental() { return false; }
  static Index label(Index state) { return state; }

  // The terms come in the order of SegmentScores::terms, so that their sum is rounded alike.
  template <class Visit>
  SSVM_INLINE double visit_path(const Index* path, Index first, Index stop, Visit visit) const {
    const Frames own = frames;  // a copy, which can stay in registers
    Index t = first, before = path[std::max<Index>(first - 1, 0)] >> 1;
    if (first == 0) {
      visit(emissions, own.at(t++) * own.labels + before);
      if (start) visit(start, before);
    }
    for (; t < stop; ++t) {
      const Index label = path[t] >> 1;
      visit(emissions, own.at(t) * own.labels + label);
      visit(transitions, std::exchange(before, label) * own.labels + label);
    }
    if (stop == own.length && end) visit(end, before);
    double cost = 0;
    for (t = first; own.margin != 0 && t < stop; ++t) cost += own.cost(t, path[t] >> 1);
    return cost;
  }

  const Frames& frames;
  const Slot<T>&emissions, &transitions, &start, &end;
};

// It searches in T. If that is wider than Score, it only sums, and two sequences at most at once.
template <class Score, class T = Score>
class ChainWorker {
  using Member = ChainMember<Score>;

 public:
  static constexpr bool kWidened = !std::is_same_v<T, Score>;

  // If `halving`, it sums a long sequence from both ends.
  ChainWorker(ChainBatch<Score>& batch, bool halving, int threads)
      : batch_(batch), call_(batch.call), halving_(halving), threads_(threads) {}

  void answer(std::span<const Index> sequences) {
    members_.reserve(sequences.size());
    while (members_.size() < sequences.size()) members_.emplace_back(batch_.scores);
    codes_.resize(call_.query == Query::kBest ? 0 : 2 * sequences.size(),
                  batch_.scores.frames.width);
    count_ = 0;
    for (Index b : sequences) {
      (chosen_[count_] = &members_[count_])->select(b);
      const bool taken = takes(count_);
      batch_.outcomes[b] = taken ? Outcome::kFailed : Outcome::kDeclined;
      count_ += taken;
    }
    if constexpr (!kWidened) {
      if (count_ > 2) {
        const bool few = ChainGroups<T>::has_few_labels(batch_.scores.frames.labels);
        return few ? answer_in(by_sequence_) : answer_in(fours_);
      }
    }
    if (count_ > 0) count_ == 2 ? answer_in(paired_) : answer_in(single_);
  }

 private:
  template <class Layout>
  struct Searches {
    ChainViterbi<Layout> viterbi;
    ChainSums<Layout, Score> sums;
  };

  const SegmentScores<Score>& scores(int s) const { return chosen_[s]->scores; }
  Index* reference_path(int s) const { return codes_[2 * s]; }
  Index row(int s) const { return chosen_[s]->index * batch_.scores.frames.width; }

  // Whether member s is for these searches. Writes its reference's path, if it has just one.
  bool takes(int s) {
    const Frames frames = scores(s).frames;
    if (s == 0) halved_ = halving_ && frames.extent() >= kLong;
    if (frames.length <= halved_) return false;
    const bool confined = call_.margin == kForbidden<double>;
    if (call_.query == Query::kBest || (call_.query == Query::kTotal && !confined)) return true;
    Index *path = reference_path(s), signs = 0;
    for (Index t = 0; frames.reference && t < frames.length; ++t) {
      signs |= frames.reference[t];
      path[t] = 2 * std::max<Index>(frames.reference[t], 0) + 1;
    }
    timed_[s] = frames.reference && signs >= 0;
    if (call_.query == Query::kTotal) return !timed_[s];  // a sum over one path needs no search
    if (call_.query == Query::kBestGap || timed_[s]) return true;
    references_.resize(members_.size());
    const bool* sets = batch_.sets ? batch_.sets + row(s) * frames.labels : nullptr;
    return references_[s].assign(frames, sets);
  }

  template <class Layout>
  void answer_in(Searches<Layout>& searches) {
    if constexpr (!kWidened) {
      if (call_.maximises()) return maximise(searches.viterbi);
    }
    sum(searches.sums);
  }

  template <class Layout>
  void maximise(ChainViterbi<Layout>& viterbi) {
    const std::span<Member* const> members(chosen_, count_);
    Index* paths[kMostMembers];
    unsigned done = ~0u;
    if (call_.query == Query::kBestGap && !std::all_of(timed_, timed_ + count_, std::identity())) {
      for (int s = 0; s < count_; ++s) paths[s] = reference_path(s), timed_[s] = true;
      done = viterbi.find(members, kForbidden<double>, paths, threads_);
    }
    for (int s = 0; s < count_; ++s)
      paths[s] = batch_.results.paths ? batch_.results.paths + row(s) : codes_[2 * s + 1];
    done &= viterbi.find(members, call_.margin, paths, threads_);
    for (int s = 0; s < count_; ++s) {
      if (!(done >> s & 1)) continue;
      const PlainScores<Score> own(scores(s));
      if (batch_.results.paths) {
        std::fill(paths[s] + own.frames.length, paths[s] + own.frames.width, kPadding);
        describe_path(own, paths[s], batch_.results.labels + row(s), batch_.results.starts + row(s),
                      threads_);
      } else if (batch_.learning) {
        chosen_[s]->scores.for_slots([](const Slot<Score>& slot) { slot.clear(); });
        count(s, paths[s], 1);
      }
      finish(s, score_path(own, paths[s], threads_));
    }
  }

  template <class Layout>
  void sum(ChainSums<Layout, Score>& sums) {
    const std::span<Member* const> members(chosen_, count_);
    const bool learning = batch_.learning, summing = batch_.summed.has_value();
    double totals[kMostMembers];
    const unsigned done =
        halved_ ? sums.sum_in_halves(members, call_.margin, learning, totals, threads_)
                : sums.sum(members, call_.margin, learning, {.rows = summing}, totals);
    for (int s = 0; s < count_; ++s) {
      if (!(done >> s & 1)) continue;
      if constexpr (!kWidened && Layout::kLabelLanes) {
        if (summing) batch_.summed->add_marginals(chosen_[s]->index, sums.sweep(), s);
      }
      clear_skipped(scores(s).frames, scores(s).emissions.gradient);
      finish(s, totals[s]);
    }
  }

  // Adds to the gradient of one of member s's scores.
  SSVM_INLINE void add(int s, const Slot<Score>& slot, Index i, Score amount) const {
    if (slot.gradient) {
      slot.gradient[i] += amount;
    } else if (batch_.summed && &slot == &scores(s).transitions) {
      batch_.summed->add(chosen_[s]->index, i, amount);
    }
  }

  void count(int s, const Index* path, Score weight) const {
    const PlainScores<Score> own(scores(s));
    if (!batch_.summed) return count_path(own, path, weight, threads_);
    own.visit_path(path, 0, own.frames.length,
                   [&](const auto& slot, Index i) { add(s, slot, i, weight); });
  }

  // The score or the sum of member s's reference. Takes its marginals from the gradients.
  double subtract_reference(int s) {
    if (timed_[s]) {
      const double own = score_path(PlainScores<Score>(scores(s)), reference_path(s), threads_);
      if (batch_.learning) count(s, reference_path(s), -1);
      return own;
    }
    const double own = references_[s].sum(scores(s));
    if (batch_.learning && std::isfinite(own)) {
      references_[s].count(scores(s), [&](const auto& slot, Index i, double marginal) {
        add(s, slot, i, -marginal);
      });
    }
    return own;
  }

  void finish(int s, double total) {
    const Index b = chosen_[s]->index;
    if (call_.measures_gap()) total -= subtract_reference(s);
    if (!std::isfinite(total)) {
      if (batch_.summed) batch_.summed->forget(b);
      return;
    }
    // A gap below 0 is rounding.
    batch_.results.totals[b] = call_.measures_gap() ? std::max(total, 0.0) : total;
    weigh_gradients<Score>(call_, b);
    batch_.outcomes[b] = Outcome::kAnswered;
  }

  ChainBatch<Score>& batch_;
  const Call& call_;
  const bool halving_;
  const int threads_;
  std::vector<Member> members_;
  std::vector<SparseReference<Score>> references_;
  Member* chosen_[kMostMembers];
  bool timed_[kMostMembers];  // whether the reference is one path
  bool halved_ = false;
  int count_ = 0;
  Table<Index> codes_;  // for each member, its reference's path and its best one
  Searches<LabelLanes<T, 1>> single_;
  Searches<LabelLanes<T, 2>> paired_;
  Searches<LabelLanes<T, 4>> fours_;
  Searches<SequenceLanes<T>> by_sequence_;
};

}  // namespace ssvm
