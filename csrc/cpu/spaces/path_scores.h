// What a path that was found scores, counts and spells, for the score tensors of any space.
#pragma once

#include <functional>
#include <numeric>

#include "cpu/math/parallel.h"

namespace ssvm {

// Frames in one part of a long path. Threads take whole parts, so their number changes no sum.
inline constexpr Index kPathPart = 2048;

// Calls visit(part, first frame, end frame).
template <class Visit>
SSVM_INLINE void for_path_parts(Index length, int threads, Visit visit) {
  const Index parts = (length + kPathPart - 1) / kPathPart;
  auto one = [&](Index part) {
    visit(part, part * kPathPart, std::min(length, (part + 1) * kPathPart));
  };
  parts == 1 ? one(0) : for_each_in_parallel(parts, threads, one);
}

// Calls visit(slot, index) for each score that a path takes in these frames, and returns its cost
// there. `Scores` may offer a quicker way.
template <class Scores, class Visit>
SSVM_INLINE double visit_path(const Scores& scores, const Index* path, Index first, Index end,
                              Visit visit) {
  if constexpr (requires { scores.visit_path(path, first, end, visit); }) {
    return scores.visit_path(path, first, end, visit);
  } else {
    double cost = 0;
    for (Index t = first; t < end; ++t) cost += scores.terms(path, t, visit);
    return cost;
  }
}

// Summed afresh in float64, so that one path scores the same whichever search found it.
template <class Scores>
double score_path(const Scores& scores, const Index* path, int threads = 1) {
  double head = 0;
  std::vector<double> rest((scores.frames.length - 1) / kPathPart);
  for_path_parts(scores.frames.length, threads, [&](Index part, Index first, Index end) {
    double sum = 0;
    const double cost = visit_path(scores, path, first, end,
                                   [&](const auto& slot, Index i) { sum += slot.value[i]; });
    (part ? rest[part - 1] : head) = sum + cost;
  });
  return std::accumulate(rest.begin(), rest.end(), head);
}

// Adds `weight` to the gradient of each score on a path. Threads can share the emissions alone.
template <class Scores, class T>
void count_path(const Scores& scores, const Index* path, T weight, int threads = 1) {
  auto count = [&](Index first, Index end, auto chosen) {
    visit_path(scores, path, first, end, [&](const auto& slot, Index i) {
      if (chosen(&slot == &scores.emissions) && slot.gradient) slot.gradient[i] += weight;
    });
  };
  if (threads == 1) return count(0, scores.frames.length, [](bool) { return true; });
  for_path_parts(scores.frames.length, threads,
                 [&](Index, Index first, Index end) { count(first, end, std::identity()); });
  count(0, scores.frames.length, std::logical_not());
}

// Applies the call's weight to sequence b's gradients, while they are still in the cache.
template <class T>
void weigh_gradients(const Call& call, Index b) {
  using V = Vec<T>;
  if (call.weight == 1) return;
  const V weight = V::fill(call.weight);
  for (const auto& [name, array] : call.gradients) {
    const Index size = array.shape.volume(1);
    T* x = static_cast<T*>(array.data) + b * size;
    Index i = 0;
#pragma GCC unroll 4
    for (; i + V::kLanes <= size; i += V::kLanes)
      (V::load(x + i, V::kLanes, 0) * weight).store(x + i, V::kLanes);
    for (; i < size; ++i) x[i] *= T(call.weight);
  }
}

// Writes each frame's label, and whether a segment starts there.
template <class Scores>
void describe_path(const Scores& scores, const Index* path, Index* labels, bool* starts,
                   int threads = 1) {
  const Index length = scores.frames.length, width = scores.frames.width;
  const bool absent = length > 0 && path[0] == kPadding;
  if (length < width || absent) {
    std::fill_n(labels, width, -1);
    std::fill_n(starts, width, false);
  }
  for_path_parts(absent ? 0 : length, threads, [&](Index, Index first, Index end) {
    const bool segmental = scores.segmental();
    const auto frames = scores.frames;  // a copy, which the writes below cannot alias
    Index previous = first > 0 ? scores.label(path[first - 1] >> 1) : -1;
    for (Index t = first; t < end; ++t) {
      const Index place = frames.at(t), label = scores.label(path[t] >> 1);
      labels[place] = label;
      starts[place] = segmental ? path[t] & 1 : label >= 0 && label != previous;
      previous = label;
    }
  });
}

}  // namespace ssvm
