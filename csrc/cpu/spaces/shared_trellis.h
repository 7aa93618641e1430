// The forward pass over a Graph that a batch shares, with a sequence in each lane of a vector.
//
//   row[t, cell]     = emitted[t - 1, label] * the sum over its links of weight * row[t - 1, from]
//   row[t, junction] = the sum of row[t, cell] over its cells
//
// Sums are taken over probabilities that are rescaled at each frame, and maxima over logarithms.
// Of a large trellis only every sqrt(T)-th row is kept, and the rows between are computed again on
// the way back.
#pragma once

#include <array>
#include <cmath>

#include "common/arc_scores.h"
#include "cpu/math/table.h"
#include "cpu/spaces/folded_graph.h"

namespace ssvm {

// V is the vector in which it computes, and Score the caller's type.
template <class V, class Score, bool kMaximise>
class SharedTrellis {
 public:
  using T = typename V::Scalar;
  static constexpr T kTiny = ssvm::kTiny<T>;

  SharedTrellis(const ArcScores<Score>& scores, const FoldedGraph& graph,
                const ForwardLinks<T>& links)
      : all_(scores), graph_(graph), links_(links), labels_(scores.frames.labels) {
    lanes_.reserve(V::kLanes);
  }

 protected:
  static constexpr T kNone = kMaximise ? kForbidden<T> : 0;

  // Fills the rows for up to V::kLanes sequences, each of at least one frame.
  void forward(std::span<const Index> sequences) {
    begin(sequences);
    V* first = row(0);
    const V start_top = read_states(first, &ArcScores<Score>::entering);
    const V end_top = read_states(ends_[0], &ArcScores<Score>::leaving);
    sums_[0] = V::fill(1);
    for (int lane = 0; lane < count(); ++lane)
      totals_[lane] = double(start_top.raw[lane]) + end_top.raw[lane];
    for (Index t = 1; t <= frames_; ++t) {
      const V top = advance(t);
      for (int lane = 0; !kMaximise && lane < count(); ++lane) {
        if (t > length(lane)) continue;
        totals_[lane] +=
            top.raw[lane] + graph_.top_weight + std::log(double(sums_[t - 1].raw[lane]));
        if (!(sums_[t].raw[lane] > kTiny)) failed_.raw[lane] = 1;
      }
    }
  }

  // row(t), as t falls from the last frame. The row after it stays valid.
  const V* recall(Index t) {
    if (t % span_ == span_ - 1 && t < frames_) {
      for (Index u = t - span_ + 2; u <= t; ++u) advance(u);
    }
    return row(t);
  }

  // What a row's emissions were multiplied by, so that the row before sums to 1.
  V rescale(Index t) const { return inverse(sums_[t - 1]); }

  // Links mostly join cells that lie near each other, but the processor cannot foresee their loads.
  static SSVM_INLINE void read_ahead(const V* row, Index i) {
    if constexpr (sizeof(V) >= 32) prefetch(row, i + 2048 / sizeof(V), 1);
  }

  static V inverse(V x) { return where_greater(x, V::fill(kTiny), V::fill(1) / x, V::fill(0)); }

  static SSVM_INLINE V gather(std::span<const typename Fans<T>::Link> links, const V* values) {
    const auto term = [&](std::size_t i) SSVM_ALWAYS {
      return times(V::fill(links[i].weight), values[links[i].other]);
    };
    V a = V::fill(kNone);
    std::size_t i = 0;
    if (links.size() >= 8) {
      V b = a, c = a, d = a;
      for (; i + 4 <= links.size(); i += 4) {
        a = plus(a, term(i)), b = plus(b, term(i + 1));
        c = plus(c, term(i + 2)), d = plus(d, term(i + 3));
      }
      a = plus(plus(a, b), plus(c, d));
    }
    for (; i < links.size(); ++i) a = plus(a, term(i));
    return a;
  }

  int count() const { return lanes_.size(); }
  Index length(int lane) const { return lanes_[lane].frames.length; }

  const ArcScores<Score> all_;
  const FoldedGraph& graph_;
  const ForwardLinks<T>& links_;
  const Index labels_;
  std::vector<ArcScores<Score>> lanes_;
  Index frames_ = 0;
  Table<V> ends_;                           // by node
  std::vector<V> sums_;                     // of each row's cells
  V lengths_{}, failed_{};                  // a lane has failed if it is not 0
  std::array<double, V::kLanes> totals_{};  // all that rescaling has taken out

 private:
  static constexpr Index kWholeTrellisBytes = 48 << 20;

  static SSVM_INLINE V plus(V a, V b) { return kMaximise ? max(a, b) : a + b; }
  static SSVM_INLINE V times(V a, V b) { return kMaximise ? a + b : a * b; }

  void begin(std::span<const Index> sequences) {
    lanes_.clear();
    lengths_ = failed_ = V::fill(0);
    frames_ = 0;
    for (const Index b : sequences) {
      lanes_.emplace_back(all_).select(b);
      lengths_.raw[count() - 1] = length(count() - 1);
      frames_ = std::max(frames_, length(count() - 1));
    }
    const Index width = graph_.size + labels_;
    const bool whole = width * frames_ * Index(sizeof(V)) <= kWholeTrellisBytes;
    span_ = whole ? frames_ + 1 : Index(std::sqrt(frames_)) + 1;
    rows_.resize(span_ + frames_ / span_, width);
    ends_.resize(1, graph_.size);
    sums_.resize(frames_ + 1);
  }

  // The nodes, and then the emissions. The first row of each span has a place of its own.
  V* row(Index t) const { return rows_[t % span_ ? t % span_ - 1 : span_ - 1 + t / span_]; }

  // Fails the lanes that hold a NaN or +inf. For sums, it takes exp(x - top) and returns the top.
  V convert(V* x, Index size) {
    V top = V::fill(std::numeric_limits<T>::lowest()), failed = failed_;
    for (Index i = 0; i < size; ++i) {
      failed = where_greater(V::fill(-kForbidden<T>), x[i], failed, V::fill(1));
      top = max(top, x[i]);
    }
    failed_ = failed;
    if (kMaximise) return V::fill(0);
    for (Index i = 0; i < size; ++i) x[i] = exp(x[i] - top);
    return top;
  }

  V read_states(V* x, Score (ArcScores<Score>::*score)(Index) const) {
    std::fill_n(x, graph_.size, V::fill(kForbidden<T>));
    const bool shared = (!all_.start || all_.start.shared()) && (!all_.end || all_.end.shared());
    for (Index s = 0; s < graph_.net.size(); ++s) {
      V& own = x[graph_.nodes[s]] = V::fill((lanes_[0].*score)(s));
      for (int lane = 1; !shared && lane < count(); ++lane)
        own.raw[lane] = (lanes_[lane].*score)(s);
    }
    return convert(x, graph_.size);
  }

  // A lane that has ended reads one that has not, and gets -inf.
  V read_frame(Index t, V* x) {
    int live = 0;
    while (t >= length(live)) ++live;
    const Score* rows[V::kLanes];
    V reference = V::fill(0), margin = reference;
    for (int lane = 0; lane < V::kLanes; ++lane) {
      const auto& own = lanes_[lane < count() && t < length(lane) ? lane : live];
      rows[lane] = own.emissions.value + t * labels_;
      if (!own.frames.known(t)) continue;
      reference.raw[lane] = own.frames.reference[t];
      margin.raw[lane] = own.frames.margin;
    }
    const V now = V::fill(t), zero = V::fill(0);
    for (Index c = 0; c < labels_; ++c) {
      const V score = [&]<int... k>(std::integer_sequence<int, k...>) SSVM_ALWAYS {
        return V{typename V::Raw{T(rows[k][c])...}};
      }(std::make_integer_sequence<int, V::kLanes>());
      const V distance = reference - V::fill(c);
      const V cost = where_greater(distance * distance, zero, margin, zero);
      x[c] = where_greater(lengths_, now, score + cost, V::fill(kForbidden<T>));
    }
    return convert(x, labels_);
  }

  // Fills row(t), and returns what was taken from its emissions.
  V advance(Index t) {
    V *now = row(t), *emitted = now + graph_.size, sum = V::fill(0);
    const V *past = row(t - 1), top = read_frame(t - 1, emitted), factor = rescale(t);
    for (Index c = 0; !kMaximise && c < labels_; ++c) emitted[c] = emitted[c] * factor;
    const Index cells = graph_.cells(), size = graph_.size;
    const std::uint32_t* labels = graph_.labels.data();
    const Fans<T>&inward = t == 1 ? links_.inward : links_.later, &joining = links_.joining;
    std::fill(now + cells, now + size, V::fill(kNone));
    for (Index i = 0; i < cells; ++i) {
      read_ahead(past, i), read_ahead(now, i);
      const V value = now[i] = times(gather(inward[i], past), emitted[labels[i]]);
      for (const auto link : joining[i]) now[link.other] = plus(now[link.other], value);
      if constexpr (!kMaximise) sum = sum + value;
    }
    sums_[t] = sum;
    return top;
  }

  Table<V> rows_;
  Index span_ = 1;
};

}  // namespace ssvm
