// Walks from the end of a filled trellis to its start: the best path, the n best, random ones.
//
// A trellis offers
//   Node last()                       where a walk begins
//   bool done(Node)                   whether it has reached the start
//   span choices(Node)                the forward score through each way into the node
//   Node follow(Node, choice, path)   records the choice in `path`, and steps back
// Only differences between the choices of one node matter. No back-pointers are stored.
#pragma once

#include <cmath>
#include <map>
#include <random>
#include <span>

#include "cpu/math/argmax.h"

namespace ssvm {

template <class Trellis>
void trace_best(Trellis& trellis, Index* path) {
  for (auto node = trellis.last(); !trellis.done(node);) {
    node = trellis.follow(node, argmax(trellis.choices(node)), path);
  }
}

// Draws an index with the softmax of its score. Some score must be finite.
template <class T>
class Categorical {
  using V = Vec<T>;

 public:
  SSVM_INLINE void weigh(std::span<const T> scores) {
    const Index count = scores.size();
    const Index blocks = (count + V::kLanes - 1) / V::kLanes;
    weights_.resize(blocks), sums_.resize(blocks + 1);
    V top = V::fill(kForbidden<T>);
    for (Index k = 0, i = 0; k < blocks; ++k, i += V::kLanes)
      top = max(top, weights_[k] = V::load(scores.data() + i, count - i, kForbidden<T>));
    top = across_max(top);
    for (V& weight : weights_) weight = exp(weight - top);
    double sum = 0;
    for (Index k = 0; k < blocks; ++k) sums_[k + 1] = sum += across_sum(weights_[k]).raw[0];
  }

  // Counts the sums that the aim reaches, since a search's branches cannot be foreseen.
  SSVM_INLINE Index draw(std::mt19937_64& random) const {
    const double aim = double(Index(random() >> 11)) * 0x1p-53 * sums_.back();
    Index block = 0, lane = 0, size = weights_.size();
    for (Index half; size > 32; size -= half)
      half = size / 2, block += (sums_[block + half] <= aim) * half;
    const double* sums = sums_.data() + block;
#pragma GCC unroll 4
    for (Index k = 1; k < size; ++k) block += sums[k] <= aim;
    const T* weights = reinterpret_cast<const T*>(&weights_[block]);
    double sum = sums_[block];
#pragma GCC unroll 16
    for (int n = 0; n < V::kLanes; ++n) lane += (sum += weights[n]) <= aim;
    if (lane == V::kLanes) lane = argmax<T>({weights, V::kLanes});  // by rounding alone
    return block * V::kLanes + lane;
  }

 private:
  std::vector<V> weights_;
  std::vector<double> sums_;  // of the weights before each block, and of all
};

// Writes a path for each seed, `stride` apart. Needs a trellis filled with log-sums. Several walks
// take turns, so that each hides the others' waits, and those at one node share its weights.
template <class Trellis>
void trace_samples(Trellis& trellis, std::span<const Index> seeds, Index* paths, Index stride) {
  constexpr std::size_t kTogether = 16;
  using Node = decltype(trellis.last());
  using T = typename decltype(trellis.choices(trellis.last()))::value_type;
  Categorical<T> choices[kTogether];
  std::vector<std::mt19937_64> randoms;
  randoms.reserve(std::min(kTogether, seeds.size()));
  for (std::size_t first = 0; first < seeds.size(); first += kTogether) {
    const int count = std::min(kTogether, seeds.size() - first);
    Node nodes[kTogether], weighed[kTogether];
    int places[kTogether];
    randoms.clear();
    for (int k = 0; k < count; ++k)
      nodes[k] = trellis.last(), randoms.emplace_back(seeds[first + k]);
    for (int distinct = 1; distinct > 0;) {
      distinct = 0;
      for (int k = 0; k < count; ++k) {
        if (trellis.done(nodes[k])) continue;
        weighed[distinct] = nodes[k];
        places[k] = 0;
        while (weighed[places[k]] != nodes[k]) ++places[k];
        distinct += places[k] == distinct;
      }
      for (int n = 0; n < distinct; ++n) choices[n].weigh(trellis.choices(weighed[n]));
      for (int k = 0; k < count; ++k) {
        if (trellis.done(nodes[k])) continue;
        const Index choice = choices[places[k]].draw(randoms[k]);
        nodes[k] = trellis.follow(nodes[k], choice, paths + (first + k) * stride);
      }
    }
  }
}

// Writes up to n paths, `stride` apart, and returns how many exist. Every path but the best is an
// earlier one up to some step, one worse choice there, and best choices from then on; so the next
// path is always the waiting detour of least regret.
template <class Trellis>
Index trace_nbest(Trellis& trellis, Index n, Index* paths, Index stride) {
  struct Detour {
    Index parent, step, choice;
  };
  std::multimap<double, Detour> waiting{{0.0, {-1, 0, 0}}};
  std::vector<std::vector<Index>> found;
  while (Index(found.size()) < n && !waiting.empty()) {
    const auto [regret, detour] = *waiting.begin();
    waiting.erase(waiting.begin());
    const Index index = found.size();
    const std::size_t room = n - index - 1;
    Index* path = paths + index * stride;
    std::vector<Index> steps;
    if (detour.parent >= 0) {
      steps.assign(found[detour.parent].begin(), found[detour.parent].begin() + detour.step);
      steps.push_back(detour.choice);
    }
    auto node = trellis.last();
    for (Index choice : steps) node = trellis.follow(node, choice, path);
    while (!trellis.done(node)) {
      const auto scores = trellis.choices(node);
      const Index best = argmax(scores);
      for (Index k = 0; room > 0 && k < Index(scores.size()); ++k) {
        if (k == best || scores[k] == kForbidden<double>) continue;
        const double total = regret + (double(scores[best]) - scores[k]);
        if (waiting.size() == room) {
          if (total >= waiting.rbegin()->first) continue;
          waiting.erase(std::prev(waiting.end()));
        }
        waiting.insert({total, {index, Index(steps.size()), k}});
      }
      steps.push_back(best);
      node = trellis.follow(node, best, path);
    }
    found.push_back(std::move(steps));
  }
  return found.size();
}

}  // namespace ssvm
