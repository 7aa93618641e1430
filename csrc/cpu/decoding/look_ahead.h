// Acoustic look-ahead (Nolden, Schlueter and Ney, 2011): a guess at what the frames to come hold
// for a token. It ranks the tokens for pruning, and enters no path's score. After seek(t):
//
//   of_node(node, score)       for a token in an HMM state, whose scaled score at frame t is given
//   of_junction(left, leaf's)  for one that has just left a phone
//   most_entry(left)           a bound on score + of_node, for a phone that begins at frame t
#pragma once

#include "cpu/decoding/beam_graph.h"
#include "cpu/decoding/emissions.h"

namespace ssvm {

// The next `frames` frames are taken to score like this one. With 0 there is no look-ahead.
struct MoreOfTheSame {
  static constexpr bool kBounds = false;
  double frames;

  void seek(Index) {}
  double of_node(Id, double score) const { return frames > 0 ? frames * score : 0; }
  double of_junction(Id, double of_leaf) const { return of_leaf; }
};

// The best path onwards if any phone may follow any other, for HMMs that depend on the left
// neighbour alone. With take[n] = the score of node n at frame t + 1, plus ahead[t + 1, n]:
//
//   ahead[t, junction] = max over the first nodes n of phones of  take[n] - kEntry
//   ahead[t, n] = max of take[n], and take[n's child] or ahead[t, the junction after n]
class PhoneLoop {
  static constexpr float kEntry = 2.5;    // about what a language model charges for a phone
  static constexpr float kFloor = -1e4;   // keeps a rank finite where scores are -inf
  static constexpr Index kBlock = 128;    // frames worked out at once
  static constexpr Index kFarthest = 16;  // frames beyond a block that it looks at

 public:
  static constexpr bool kBounds = true;

  PhoneLoop(const BeamGraph& graph, DenseEmissions emissions, Index frames, float scale,
            const float* transitions)
      : contexts_(*graph.contexts),
        emissions_(emissions),
        frames_(frames),
        nodes_(contexts_.size()),
        width_(nodes_ + 2 * contexts_.lefts),
        scale_(scale),
        transitions_(transitions),
        next_(nodes_),
        table_((kBlock + kFarthest) * width_) {
    for (Id left = 0; left < contexts_.lefts; ++left) {
      for (Id kind = 0; kind < contexts_.kinds; ++kind) {
        Id n = roots_.emplace_back(contexts_.roots(kind, left)[0]);
        for (; contexts_.node(n).set < 0; n = next_[n])
          next_[n] = contexts_.children(contexts_.node(n))[0];
        next_[n] = nodes_ + graph.neighbours[kind];
      }
    }
  }

  void seek(Index t) {
    if (t % kBlock == 0) fill(t, std::min(t + kBlock + kFarthest, frames_));
    row_ = &table_[t % kBlock * width_];
  }

  double of_node(Id n, double) const { return row_[n]; }
  double of_junction(Id left, double) const { return row_[nodes_ + left]; }
  double most_entry(Id left) const { return row_[nodes_ + contexts_.lefts + left]; }

 private:
  // A row holds the nodes, the junctions and the bounds, less what the best of them is to gain.
  void fill(Index first, Index end) {
    const Index lefts = contexts_.lefts, kinds = contexts_.kinds;
    std::vector<float> take(nodes_ + lefts);
    std::fill_n(&table_[(end - 1 - first) * width_], width_, 0.f);
    for (Index t = end - 1; t >= first; --t) {
      float *row = &table_[(t - first) * width_], top = kForbidden<float>;
      emissions_.seek(t);
      for (Id n = 0; n < nodes_; ++n) {
        const Id label = contexts_.node(n).label;
        take[n] = scale_ * (emissions_(label) + transitions_[2 * label + 1]) + row[n];
        top = std::max(top, take[n]);
      }
      for (Id left = 0; left < lefts; ++left) {
        float best = kForbidden<float>;
        for (Id k = 0; k < kinds; ++k) best = std::max(best, take[roots_[left * kinds + k]]);
        row[nodes_ + lefts + left] = best;
        take[nodes_ + left] = best - kEntry;
      }
      for (Id n = 0; t > first && n < nodes_ + lefts; ++n) {
        const float best = n < nodes_ ? std::max(take[n], take[next_[n]]) : take[n];
        row[n - width_] = best - top > kFloor ? best - top : kFloor;
      }
    }
  }

  const Contexts& contexts_;
  DenseEmissions emissions_;
  const Index frames_, nodes_, width_;
  const float scale_;
  const float* transitions_;
  std::vector<Id> next_, roots_;  // after each node; the first node for each left and kind
  std::vector<float> table_;
  const float* row_ = nullptr;
};

}  // namespace ssvm
