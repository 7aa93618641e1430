// Search over all the paths of a CTC space. Nothing ties a frame to the next, so
//
//   total = sum over t of  reduce over c of  emissions[t, c]
//
// and the marginals are each frame's softmax. This is O(T C), and keeps one frame in memory.
#pragma once

#include <cmath>
#include <optional>
#include <span>

#include "common/ctc_scores.h"
#include "cpu/math/dual.h"
#include "cpu/spaces/paths.h"

namespace ssvm {

template <class N>
class CtcLabellings {
 public:
  using T = typename N::Scalar;
  using Scalar = T;
  using V = Vec<T>;
  static constexpr bool kDual = kIsDual<N>;

  explicit CtcLabellings(const Call& call) : scores_(call), blocks_(blocks_for<N>(frames_.labels)) {
    row_.resize(1, blocks_);
  }

  void check() const { scores_.check(); }
  const CtcScores<T>& scores() const { return scores_; }

  void select(Index b) {
    scores_.select(b);
    scores_.emissions.clear();
  }

  template <bool kMaximise>
  double forward() {
    return sweep<kMaximise>(nullptr);
  }

  void backward() { sweep<false>(scores_.emissions.gradient); }

  // select(), forward() and backward() in one pass over the scores and the gradient. Where the
  // result is not finite, the caller must clear the gradient.
  double sum_with_marginals(Index b) {
    scores_.select(b);
    T* gradient = scores_.emissions.gradient;
    if (gradient)
      std::fill(gradient + frames_.length * frames_.labels,
                gradient + frames_.width * frames_.labels, T(0));
    return sweep<false>(gradient);
  }

  bool only_path(std::vector<Index>&) const { return false; }

  // The best path or all the samples, in one pass over the scores. The total is a best path's.
  [[gnu::flatten]] std::optional<double> find_directly(Index n, const Index* seeds, Index* paths) {
    if (!seeds && n > 1) return {};
    if (!seeds && !frames_.reference && has_exact_places<T>(frames_.labels))
      return find_best(paths);
    Categorical<T> labels;
    std::vector<std::mt19937_64> randoms;
    for (Index k = 0; seeds && k < n; ++k) randoms.emplace_back(seeds[k]);
    watch_ = {};
    double total = 0;
    for (Index t = frames_.length - 1; t >= 0; --t) {
      prefetch(scores_.emissions.value, (t - 2) * frames_.labels, frames_.labels);
      const auto [removed, top] = load(t);
      total += double(removed) + top;
      if (!std::isfinite(top)) continue;
      if (!seeds) {
        paths[t] = 2 * argmax(row());
        continue;
      }
      labels.weigh(row());
      for (Index k = 0; k < n; ++k) paths[k * frames_.width + t] = 2 * labels.draw(randoms[k]);
    }
    return checked(total);
  }

  // A node is the frame whose label is still to be chosen.
  Index last() const { return frames_.length - 1; }
  bool done(Index t) const { return t < 0; }

  std::span<const T> choices(Index t) {
    load(t);
    return row();
  }

  Index follow(Index t, Index choice, Index* path) const {
    path[t] = 2 * choice;
    return t - 1;
  }

 private:
  // With no costs, the scores are read in place.
  [[gnu::noinline]] double find_best(Index* path) {
    Watch<T> watch;
    double total = 0;
    argmax_rows(scores_.emissions.value, frames_.length, frames_.labels, watch,
                [&](Index t, Index label, T score) { path[t] = 2 * label, total += score; });
    watch_ = watch;
    return checked(total);
  }

  template <bool kMaximise>
  [[gnu::flatten]] double sweep(T* marginals) {
    const Index labels = frames_.labels, blocks = blocks_;
    N* row = row_[0];
    watch_ = {};
    double total = 0;
    for (Index t = 0; t < frames_.length; ++t) {
      const auto [removed, top] = load(t);
      total += double(removed) + top;
      if constexpr (kMaximise) continue;
      N sum = N::fill(0);
      for (Index k = 0; k < blocks; ++k) sum = sum + (row[k] = exp(row[k] - V::fill(top)));
      sum = across_sum(sum);
      total += std::log(double(sum.value().raw[0]));
      if (!marginals) continue;
      const N scale = N::fill(1) / sum;
      for_blocks([&](Index k, Index count) {
        answer(row[k] * scale).store(marginals + t * labels + k * V::kLanes, count);
      });
    }
    return checked(total);
  }

  double checked(double total) const {
    return !watch_.undefined() && total < -kForbidden<double> ? total : kUndefined;
  }

  std::span<const T> row() {
    return {reinterpret_cast<const T*>(row_[0]), std::size_t(frames_.labels)};
  }

  // Calls visit(block, how many labels it holds). All but the last call have a constant count.
  template <class Visit>
  SSVM_INLINE void for_blocks(Visit visit) const {
    const Index last = blocks_ - 1;
    for (Index k = 0; k < last; ++k) visit(k, V::kLanes);
    visit(last, frames_.labels - last * V::kLanes);
  }

  struct Loaded {
    T removed, top;  // what was taken off the row, and the largest of what remains
  };

  // Puts frame t's emissions and costs into the row.
  [[gnu::flatten]] Loaded load(Index t) {
    const Slot<T> emissions = scores_.emissions;
    const Index first = t * frames_.labels;
    Watch<T> watch = watch_;
    V largest = V::fill(kForbidden<T>);
    N* row = row_[0];
    for_blocks([&](Index k, Index count) {
      const N x = row[k] = watch(read<N>(emissions, [&](const T* p, T rest) {
        return V::load(p + first + k * V::kLanes, count, rest);
      }));
      largest = max(largest, x.value());
    });
    watch_ = watch;
    const T top = across_max(largest).raw[0];
    if (!frames_.known(t)) return {0, top};
    // A finite cost comes after the subtraction, where huge scores cannot round it away.
    const T removed = frames_.margin > kForbidden<double> && top > kForbidden<T> ? top : 0;
    const N own = N::element(row, frames_.reference[t]) - V::fill(removed);
    for (Index k = 0; k < blocks_; ++k)
      row[k] = row[k] - V::fill(removed) + V::fill(frames_.margin);
    N::set_element(row, frames_.reference[t], own);
    return {removed, row_max(row, blocks_)};
  }

  CtcScores<T> scores_;
  const Frames& frames_ = scores_.frames;
  const Index blocks_;
  Watch<T> watch_;
  Table<N> row_;
};

}  // namespace ssvm
