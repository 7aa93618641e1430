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

#include "cpu/math/simd.h"

namespace ssvm {

// The first of the largest.
template <class T>
SSVM_INLINE Index argmax(std::span<const T> scores) {
  using V = Vec<T>;
  const Index count = scores.size();
  if (sizeof(T) == 4 && count > 1 << 24) {  // positions would not be exact as floats
    return std::max_element(scores.begin(), scores.end()) - scores.begin();
  }
  V top = V::fill(kForbidden<T>), place = V::fill(0), here = V::fill(0) - V::lanes();
  for (Index i = 0; i < count; i += V::kLanes, here = here - V::fill(V::kLanes)) {
    const V x = V::load(scores.data() + i, count - i, kForbidden<T>);
    place = where_greater(x, top, here, place);
    top = max(x, top);
  }
  place = where_greater(across_max(top), top, V::fill(kForbidden<T>), place);
  return Index(-across_max(place).raw[0]);
}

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
    weights_.resize(blocks), sums_.resize(blocks);
    V top = V::fill(kForbidden<T>);
    for (Index k = 0, i = 0; k < blocks; ++k, i += V::kLanes)
      top = max(top, weights_[k] = V::load(scores.data() + i, count - i, kForbidden<T>));
    top = across_max(top);
    double sum = 0;
    for (Index k = 0; k < blocks; ++k)
      sums_[k] = sum += across_sum(weights_[k] = exp(weights_[k] - top)).raw[0];
  }

  // Never an index whose weight is 0.
  SSVM_INLINE Index draw(std::mt19937_64& random) const {
    const double aim = double(random() >> 11) * 0x1p-53 * sums_.back();
    const Index block = std::upper_bound(sums_.begin(), sums_.end() - 1, aim) - sums_.begin();
    double sum = block ? sums_[block - 1] : 0;
    Index chosen = 0;
    for (int lane = 0; lane < V::kLanes; ++lane) {
      const T weight = weights_[block].raw[lane];
      chosen = sum <= aim && weight > 0 ? lane : chosen;
      sum += weight;
    }
    return block * V::kLanes + chosen;
  }

 private:
  std::vector<V> weights_;
  std::vector<double> sums_;  // of the weights up to each block's end
};

// Needs a trellis filled with log-sums.
template <class Trellis>
void trace_sample(Trellis& trellis, Index seed, Index* path) {
  std::mt19937_64 random(seed);
  Categorical<typename decltype(trellis.choices(trellis.last()))::value_type> choices;
  for (auto node = trellis.last(); !trellis.done(node);) {
    choices.weigh(trellis.choices(node));
    node = trellis.follow(node, choices.draw(random), path);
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
