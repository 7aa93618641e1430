// Which of a batch's plain chains are searched side by side, and on which threads.
#pragma once

#include <numeric>

#include "cpu/math/parallel.h"
#include "cpu/spaces/chain_frames.h"

namespace ssvm {

inline constexpr Index kLong = 4096;  // frames, from which a sequence is shared among threads
inline constexpr int kMostMembers = 16;

// The sequences, longest first, in groups for a search in T.
template <class T>
class ChainGroups {
 public:
  // A group takes as long as its longest member, so it is formed only where that is a gain. The
  // last sequences stay alone, so that the threads finish together. Unless `wide`, the groups are
  // pairs at most.
  template <class Score>
  ChainGroups(const Call& call, const SegmentScores<Score>& scores, Sequences sequences, bool wide)
      : lengths_(call.structure.get<Index>("lengths", {scores.frames.batch})),
        order_(std::move(sequences)),
        threads_(call.threads) {
    std::sort(order_.begin(), order_.end(), [&](Index a, Index b) {
      return std::pair(lengths_[b], a) < std::pair(lengths_[a], b);
    });
    constexpr Index kLanes = Vec<T>::kLanes;
    const Index count = order_.size(), labels = scores.frames.labels;
    const bool alike = scores.emissions.none_shared() && scores.transitions.all_shared() &&
                       scores.start.all_shared() && scores.end.all_shared();
    firsts_.reserve(count + 1);
    for (Index first = 0, size; first < count; first += size) {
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
      size = left >= 2 * threads_ && pays(2, 1.7) ? 2 : 1;
      if (wide && has_many_labels(labels) && left >= 4 * threads_ && pays(4, 3.4)) size = 4;
      if (wide && has_few_labels(labels) && (tiny || count >= kLanes * threads_) && lanes > 2 &&
          pays(lanes, (tiny ? 0.5 : 0.75) * kLanes))
        size = lanes;
      firsts_.push_back(first);
    }
    firsts_.push_back(count);
  }

  // With a sequence in each lane, a transition fills a vector, and they must all stay in the cache.
  static bool has_few_labels(Index labels) { return labels * labels * kVectorBytes <= 26 << 10; }
  static bool has_many_labels(Index labels) { return labels * labels * sizeof(T) >= 256 << 10; }

  // Calls make(threads).answer(sequences) for each group. One long sequence can use `ways` threads.
  template <class Make>
  void answer(int ways, Make make) const {
    const Index count = firsts_.size() - 1;
    auto group = [&](Index g) { return std::span(&order_[firsts_[g]], size(g)); };
    auto work = [&](Index g) { return length(firsts_[g]); };
    Index first = 0, rest = 0;
    for (Index g = 0; g < count; ++g) rest += work(g);
    // A long sequence takes the threads for itself where the others would not keep them busy.
    for (; first < count && work(first) >= kLong && work(first) * ways > rest; ++first) {
      make(threads_).answer(group(first));
      rest -= work(first);
    }
    in_parallel(count - first, threads_, [&](auto next) {
      auto worker = make(1);
      for (Index g; (g = next()) >= 0;) worker.answer(group(first + g));
    });
  }

 private:
  Index length(Index place) const { return lengths_[order_[place]]; }
  Index size(Index g) const { return firsts_[g + 1] - firsts_[g]; }

  const Index* lengths_;
  Sequences order_;
  std::vector<Index> firsts_;  // each group's place in the order, and one past the last
  const int threads_;
};

}  // namespace ssvm
