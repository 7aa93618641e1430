// Search over the CTC paths that collapse to a transcript l of U tokens (Graves et al. 2006, eq. 6
// to 8). token[u] and blank[u] score the paths so far that are in token u, or in the blank before:
//
//   ready[u] = reduce( blank[u], token[u - 1] )
//   token[u] = reduce( token[u], l[u] == l[u - 1] ? blank[u] : ready[u] ) + emissions[t, l[u]]
//   blank[u] = ready[u] + emissions[t, blank]
//   total    = ready[U], after the last frame
//
// This is O(T U). Each reduction has two terms, and the trellis holds the lead of the first over
// the second, which is what a detour loses. A sum also keeps their odds, by which a posterior is
// shared between them.
//
// It computes in float64 whatever the scores are. The paths that will reach the transcript's end
// can lie thousands below a frame's best, so taking that best out would not keep float32 precise.
#pragma once

#include <array>
#include <optional>
#include <span>

#include "common/ctc_scores.h"
#include "cpu/math/dual.h"
#include "cpu/spaces/ctc_long_alignment.h"

namespace ssvm {

template <class N>
class CtcAlignments {
 public:
  using T = typename N::Scalar;
  using Scalar = T;
  using V = Vec<double>;
  static constexpr bool kDual = kIsDual<N>;
  using W = std::conditional_t<kDual, N, V>;

  explicit CtcAlignments(const Call& call) : scores_(call) {}

  void check() const { scores_.check(); }
  const CtcScores<T>& scores() const { return scores_; }

  void select(Index b) {
    select_uncleared(b);
    scores_.emissions.clear();
  }

  // For a gradient that already holds something, which backward() then adds to.
  void select_uncleared(Index b) {
    scores_.select(b);
    size_ = scores_.text.size;
    blocks_ = blocks_for<W>(size_ + 1);
  }

  template <bool kMaximise>
  double forward() {
    prepare(!kMaximise);
    const Index blocks = blocks_;
    W *token = rows_[0], *blank = rows_[1], *ready = rows_[2];
    const V* skips = skips_[0];
    Watch<double> watch;
    for (Index t = 0;; ++t) {
      reduce<kMaximise>(blank, blank_leads_[t], blank_odds_[t], ready, [&](Index k) {
        const W earlier = k ? token[k - 1] : W::fill(kForbidden<double>);
        return earlier.template window<V::kLanes - 1>(token[k]);
      });
      if (t == frames_.length) break;
      reduce<kMaximise>(token, token_leads_[t], token_odds_[t], token, [&](Index k) {
        return where_greater(skips[k], V::fill(0), ready[k], blank[k]);
      });
      const W pause = emitted(t, watch, [&](int) { return scores_.blank; });
      for (Index k = 0; k < blocks; ++k) {
        const Index* labels = labels_.data() + k * V::kLanes;
        token[k] = token[k] + emitted(t, watch, [&](int lane) { return labels[lane]; });
        blank[k] = ready[k] + pause;
      }
    }
    const double total = W::element(ready, size_).value().raw[0];
    return !watch.undefined() && total < -kForbidden<double> ? total : kUndefined;
  }

  // Adds the marginals, times `weight`, to the gradient.
  void backward(double weight = 1) {
    if (!scores_.emissions.gradient) return;
    // The posteriors of the states at frame t. All paths end in a blank after the last frame.
    rows_.assign(2, blocks_, 0);
    W *token = rows_[0], *blank = rows_[1];
    W::set_element(blank, size_, W::fill(weight));
    for (W* row : {token_leads_[frames_.length], token_odds_[frames_.length]})
      std::fill_n(row, blocks_, W::fill(0));
    const W zero = W::fill(0);
    const V* skips = skips_[0];
    const Index blocks = blocks_;
    for (Index t = frames_.length; t > 0; --t) {
      const W *blank_leads = blank_leads_[t], *token_leads = token_leads_[t];
      const W *blank_odds = blank_odds_[t], *token_odds = token_odds_[t];
      W later = zero, pause = zero;
      for (Index k = blocks - 1; k >= 0; --k) {
        const auto [stayed, entered] = divide(token[k], token_leads[k], token_odds[k]);
        const W ready = blank[k] + where_greater(skips[k], V::fill(0), entered, zero);
        const auto [waited, left] = divide(ready, blank_leads[k], blank_odds[k]);
        blank[k] = waited + where_greater(skips[k], V::fill(0), zero, entered);
        token[k] = stayed + left.template window<1>(later);
        later = left;
        pause = pause + blank[k];
      }
      T* out = scores_.emissions.gradient + (t - 1) * frames_.labels;
      out[scores_.blank] += answer(across_sum(pause)).raw[0];
      for (Index u = 0; u < size_; ++u)
        out[labels_[u]] += answer(token[u / V::kLanes]).raw[u % V::kLanes];
    }
  }

  bool only_path(std::vector<Index>&) const { return false; }

  std::optional<double> find_directly(Index n, const Index* seeds, Index* path) const {
    if (seeds || n > 1 || frames_.length * size_ < kLongCells) return {};
    return LongCtcAlignment<T>(scores_).find(path);
  }

  // A walk stands at one of the two reductions of frame t, for place u of the transcript.
  struct Node {
    Index t, u;
    bool in_token;
    bool operator==(const Node&) const = default;
  };

  Node last() const { return {frames_.length, size_, false}; }
  bool done(Node node) const { return node.t == 0; }

  std::span<const double> choices(Node node) {
    const W* leads = (node.in_token ? token_leads_ : blank_leads_)[node.t];
    const double lead = W::element(leads, node.u).value().raw[0];
    choices_ = {std::min(lead, 0.0), std::min(-lead, 0.0)};
    return choices_;
  }

  Node follow(Node node, Index choice, Index* path) const {
    const auto [t, u, in_token] = node;
    if (in_token && choice == 1 && scores_.skips_blank(u)) return {t, u, false};
    const Index state = 2 * u + in_token - choice;
    path[t - 1] = 2 * state;
    return {t - 1, state >> 1, bool(state & 1)};
  }

 private:
  static constexpr Index kLongCells = 1 << 23;  // from which the trellis would exceed 128 MB

  struct Shares {
    W first, second;
  };

  // The lesser term's weight, where the greater has 1.
  static SSVM_INLINE W odds(W lead) {
    return exp(where_greater(lead.value(), V::fill(0), lead * V::fill(-1), lead));
  }

  // out[k] = reduce(first[k], second(k)). Short loops let the processor overlap their rounds.
  template <bool kMaximise, class Second>
  SSVM_INLINE void reduce(const W* first, W* leads, W* ratios, W* out, Second second) const {
    const Index blocks = blocks_;
    for (Index k = 0; k < blocks; ++k) {
      const W other = second(k), lead = leads[k] = first[k] - other;
      out[k] = where_greater(lead.value(), V::fill(0), first[k], other);
    }
    if constexpr (kMaximise) return;
    for (Index k = 0; k < blocks; ++k) ratios[k] = odds(leads[k]);
    for (Index k = 0; k < blocks; ++k) out[k] = out[k] + log(ratios[k] + V::fill(1));
  }

  static SSVM_INLINE Shares divide(W posterior, W lead, W ratio) {
    const W more = posterior / (ratio + V::fill(1)), less = more * ratio;
    const V x = lead.value(), zero = V::fill(0);
    return {where_greater(x, zero, more, less), where_greater(x, zero, less, more)};
  }

  // Places past the last token read the blank. No path from them reaches the end.
  void prepare(bool sums) {
    labels_.assign(blocks_ * V::kLanes, scores_.blank);
    std::copy_n(scores_.text.tokens, size_, labels_.begin());
    skips_.assign(1, blocks_, 0);
    for (Index u = 0; u < size_; ++u) V::set_element(skips_[0], u, V::fill(scores_.skips_blank(u)));
    rows_.assign(3, blocks_, kForbidden<double>);
    W::set_element(rows_[1], 0, W::fill(0));
    blank_leads_.resize(frames_.length + 1, blocks_);
    token_leads_.resize(frames_.length + 1, blocks_);
    blank_odds_.resize(frames_.length + 1, sums * blocks_);
    token_odds_.resize(frames_.length + 1, sums * blocks_);
  }

  template <class Get>
  static SSVM_INLINE V gather(Get get) {
    return [&]<int... lane>(std::integer_sequence<int, lane...>) SSVM_ALWAYS {
      return V{typename V::Raw{double(get(lane))...}};
    }(std::make_integer_sequence<int, V::kLanes>());
  }

  // The emissions and costs at frame t of label(lane).
  template <class Label>
  SSVM_INLINE W emitted(Index t, Watch<double>& watch, Label label) const {
    auto load = [&](const T* p, T) SSVM_ALWAYS {
      return gather([&](int lane) { return p[t * frames_.labels + label(lane)]; });
    };
    W x;
    if constexpr (kDual) {
      x = watch(read<W>(scores_.emissions, load));
    } else {
      x = watch(load(scores_.emissions.value, 0));
    }
    if (!frames_.known(t)) return x;
    return x + gather([&](int lane) { return frames_.cost(t, label(lane)); });
  }

  CtcScores<T> scores_;
  const Frames& frames_ = scores_.frames;
  Index size_ = 0, blocks_ = 0;
  std::vector<Index> labels_;
  Table<V> skips_;  // 1 where a token may follow the one before with no blank
  Table<W> rows_, blank_leads_, token_leads_, blank_odds_, token_odds_;
  std::array<double, 2> choices_;
};

}  // namespace ssvm
