// Plain chains: those with only emissions, one matrix of transitions, start and end.
//
// Sequences of similar lengths are searched side by side. One that is empty, has an undefined score
// or no path, or comes near underflow is left to segments.h, which knows every case.
#include "cpu/spaces/chain_sums.h"
#include "cpu/spaces/chain_viterbi.h"
#include "cpu/spaces/path_scores.h"
#include "cpu/spaces/results.h"
#include "cpu/spaces/searches.h"

namespace ssvm {
namespace {

constexpr Index kLong = 4096;  // frames, from which a sequence is shared among threads
constexpr int kMostMembers = 16;

// Sequences that are searched together: those at these places of the order by length.
struct Group {
  Index first, size;
};

// The call's arrays, checked once for all threads.
template <class T>
struct Batch {
  explicit Batch(const Call& call)
      : call(call),
        scores(call),
        results(call, scores.frames.width),
        lengths(call.structure.get<Index>("lengths", {scores.frames.batch})) {
    scores.frames.check();
  }

  const Call& call;
  const SegmentScores<T> scores;
  const Results results;
  const Index* lengths;
  const bool learning = !call.gradients.empty();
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

// One thread's searches and working memory.
template <class T>
class Worker {
  using Member = ChainMember<T>;

 public:
  Worker(const Batch<T>& batch, char* answered, int threads)
      : batch_(batch), call_(batch.call), answered_(answered), threads_(threads) {}

  void answer(std::span<const Index> sequences) {
    members_.reserve(sequences.size());
    while (members_.size() < sequences.size()) members_.emplace_back(batch_.scores);
    codes_.resize(call_.query == Query::kBest ? 0 : 2 * sequences.size(),
                  batch_.scores.frames.width);
    halved_ = batch_.lengths[sequences[0]] >= kLong;
    count_ = 0;
    for (Index b : sequences) {
      members_[count_].select(b);
      chosen_[count_] = &members_[count_];
      count_ += takes(count_);
    }
    if (count_ > 2) return answer_in(by_sequence_);
    if (count_ > 0) count_ == 2 ? answer_in(paired_) : answer_in(single_);
  }

 private:
  template <class Layout>
  struct Searches {
    ChainViterbi<Layout> viterbi;
    ChainSums<Layout> sums;
  };

  const SegmentScores<T>& scores(int s) const { return chosen_[s]->scores; }
  Index* reference_path(int s) const { return codes_[2 * s]; }

  // Whether member s is for the quick way. Writes its reference's path, if it has just one.
  bool takes(int s) {
    const Frames frames = scores(s).frames;
    if (frames.length <= halved_) return false;
    const bool confined = call_.margin == kForbidden<double>;
    if (call_.query == Query::kBest || (call_.query == Query::kTotal && !confined)) return true;
    Index *path = reference_path(s), signs = 0;
    for (Index t = 0; frames.reference && t < frames.length; ++t) {
      signs |= frames.reference[t];
      path[t] = 2 * std::max<Index>(frames.reference[t], 0) + 1;
    }
    timed_[s] = frames.reference && signs >= 0;
    // A sum over one path needs no search, and a gap between two sums needs two gradients.
    return call_.query == Query::kBestGap || timed_[s] == call_.measures_gap();
  }

  template <class Layout>
  void answer_in(Searches<Layout>& searches) {
    const std::span<Member* const> members(chosen_, count_);
    Index* paths[kMostMembers];
    double totals[kMostMembers];
    unsigned done = ~0u;
    if (call_.query == Query::kBestGap && !std::all_of(timed_, timed_ + count_, std::identity())) {
      for (int s = 0; s < count_; ++s) paths[s] = reference_path(s);
      done = searches.viterbi.find(members, kForbidden<double>, paths, threads_);
    }
    if (call_.maximises()) {
      for (int s = 0; s < count_; ++s)
        paths[s] = batch_.results.paths ? batch_.results.paths + row(s) : codes_[2 * s + 1];
      done &= searches.viterbi.find(members, call_.margin, paths, threads_);
    } else {
      done = searches.sums.sum(members, call_.margin, halved_, batch_.learning, totals, threads_);
    }
    for (int s = 0; s < count_; ++s) {
      if (!(done >> s & 1)) continue;
      answered_[chosen_[s]->index] =
          call_.maximises() ? finish_path(s, paths[s]) : finish_sum(s, totals[s]);
    }
  }

  Index row(int s) const { return chosen_[s]->index * batch_.scores.frames.width; }

  // These three return whether the member's answer stands.
  bool finish_path(int s, Index* path) {
    const PlainScores<T> own(scores(s));
    if (batch_.results.paths) {
      std::fill(path + own.frames.length, path + own.frames.width, kPadding);
      describe_path(own, path, batch_.results.labels + row(s), batch_.results.starts + row(s),
                    threads_);
    } else if (batch_.learning) {
      chosen_[s]->scores.for_slots([](const Slot<T>& slot) { slot.clear(); });
      count_path(own, path, T(1), threads_);
    }
    return finish(s, score_path(own, path, threads_));
  }

  bool finish_sum(int s, double total) {
    const Frames& frames = scores(s).frames;
    if (T* gradient = scores(s).emissions.gradient; gradient && frames.length < frames.width) {
      for (Index t = 0, next = 0; t <= frames.length; ++t) {
        const Index kept = t < frames.length ? frames.at(t) : frames.width;
        if (next < kept)
          std::fill(gradient + next * frames.labels, gradient + kept * frames.labels, T(0));
        next = kept + 1;
      }
    }
    return finish(s, total);
  }

  bool finish(int s, double total) {
    if (call_.measures_gap()) {
      const PlainScores<T> own(scores(s));
      total -= score_path(own, reference_path(s), threads_);
      if (batch_.learning) count_path(own, reference_path(s), T(-1), threads_);
      if (std::isfinite(total)) total = std::max(total, 0.0);  // anything below 0 is rounding
    }
    batch_.results.totals[chosen_[s]->index] = total;
    weigh_gradients<T>(call_, chosen_[s]->index);
    return std::isfinite(total);
  }

  const Batch<T>& batch_;
  const Call& call_;
  char* const answered_;
  const int threads_;
  std::vector<Member> members_;
  Member* chosen_[kMostMembers];
  bool timed_[kMostMembers], halved_ = false;
  int count_ = 0;
  Table<Index> codes_;  // for each member, its reference's path and its best one
  Searches<LabelLanes<T, 1>> single_;
  Searches<LabelLanes<T, 2>> paired_;
  Searches<SequenceLanes<T>> by_sequence_;
};

// A group takes as long as its longest member, so it is formed only where that is a gain. The last
// sequences stay alone, so that the threads finish together.
template <class T>
std::vector<Group> form_groups(const Batch<T>& batch, const std::vector<Index>& order) {
  constexpr Index kLanes = Vec<T>::kLanes;
  const auto& scores = batch.scores;
  const Index count = order.size(), threads = batch.call.threads, labels = scores.frames.labels;
  const bool alike = scores.transitions.shared() && (!scores.start || scores.start.shared()) &&
                     (!scores.end || scores.end.shared());
  // With a sequence in each lane, a transition fills a vector, and they must all stay in the cache.
  const bool few = labels * labels * kVectorBytes <= 26 << 10;
  auto length = [&](Index i) { return batch.lengths[order[i]]; };
  std::vector<Group> groups;
  groups.reserve(count);
  for (Index first = 0; first < count; first += groups.back().size) {
    const Index longest = length(first), left = count - first;
    auto pays = [&](Index size, double least) {  // how many longest members they must amount to
      if (!alike || size > left || (longest >= kLong) != (length(first + size - 1) >= kLong))
        return false;
      Index frames = 0;
      for (Index i = first; i < first + size; ++i) frames += length(i);
      return frames >= least * longest;
    };
    const Index lanes = std::min(kLanes, left);
    const bool tiny = labels <= 12 && longest < kLong;  // too little work to miss idle threads
    Index size = left >= 2 * threads && pays(2, 1.7) ? 2 : 1;
    if (few && (tiny || count >= kLanes * threads) && lanes > 2 &&
        pays(lanes, (tiny ? 0.5 : 0.75) * kLanes))
      size = lanes;
    groups.push_back({first, size});
  }
  return groups;
}

template <class T>
std::vector<Index> search(const Call& call) {
  const Batch<T> batch(call);
  std::vector<Index> order(batch.scores.frames.batch);
  std::iota(order.begin(), order.end(), 0);
  std::sort(order.begin(), order.end(), [&](Index a, Index b) {
    return std::pair(batch.lengths[b], a) < std::pair(batch.lengths[a], b);
  });
  const std::vector<Group> groups = form_groups(batch, order);
  std::vector<char> answered(order.size());
  auto sequences = [&](Index g) {
    return std::span(order.data() + groups[g].first, groups[g].size);
  };
  auto work = [&](Index g) { return batch.lengths[order[groups[g].first]]; };
  Index first = 0, rest = 0;
  for (std::size_t g = 0; g < groups.size(); ++g) rest += work(g);
  // A long sequence takes the threads for itself where the others would not keep them busy.
  const int ways = call.maximises() ? call.threads : std::min(call.threads, 2);
  for (; first < Index(groups.size()) && work(first) >= kLong && work(first) * ways > rest;
       ++first) {
    Worker<T>(batch, answered.data(), call.threads).answer(sequences(first));
    rest -= work(first);
  }
  in_parallel(groups.size() - first, call.threads, [&](auto next) {
    Worker<T> worker(batch, answered.data(), 1);
    for (Index g; (g = next()) >= 0;) worker.answer(sequences(first + g));
  });
  std::erase_if(order, [&](Index b) { return answered[b]; });
  return order;
}

}  // namespace

std::optional<std::vector<Index>> search_plain_chains(const Call& call) {
  auto only = [](const Arrays& arrays, std::initializer_list<std::string_view> names) {
    return std::all_of(arrays.begin(), arrays.end(), [&](const auto& entry) {
      return std::find(names.begin(), names.end(), entry.first) != names.end();
    });
  };
  const bool asked =
      call.maximises() || call.query == Query::kTotal || call.query == Query::kTotalGap;
  if (!asked || call.result_shape().volume(1) != 1 ||
      !only(call.scores, {"emissions", "transitions", "start", "end"}) ||
      !only(call.structure, {"lengths", "mask", "reference"})) {
    return std::nullopt;
  }
  return call.in_float32() ? search<float>(call) : search<double>(call);
}

}  // namespace ssvm
