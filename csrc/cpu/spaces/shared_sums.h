// Log Z and the marginals of a Graph that a batch shares.
//
// An underflow takes at most kTiny from a node, and so kTiny times its backward value from a total
// of 1. The backward values are rounded up, and a sequence fails if they allow a loss that matters.
#pragma once

#include "cpu/spaces/shared_trellis.h"

namespace ssvm {

template <class V, class Score>
class SharedSums : SharedTrellis<V, Score, false> {
  using Trellis = SharedTrellis<V, Score, false>;
  using T = typename V::Scalar;
  using Trellis::count, Trellis::length, Trellis::gather, Trellis::inverse, Trellis::kTiny;
  using Trellis::graph_, Trellis::lanes_, Trellis::labels_, Trellis::sums_, Trellis::failed_;
  using Trellis::read_ahead;
  static constexpr T kHarmless = sizeof(T) == 4 ? 1e-6 : 1e-14;

 public:
  struct Weights {
    explicit Weights(const FoldedGraph& graph)
        : forward(graph, [&](const auto& x) { return probability(graph, x, 0); }),
          outward(
              graph, false, [](const auto&) { return true; },
              [&](const auto& x) { return probability(graph, x, kTiny); }) {}

    static T probability(const FoldedGraph& graph, const FoldedGraph::Link& link, T least) {
      if (link.to >= graph.cells()) return 1;
      const T value = std::exp(T(link.weight - graph.top_weight));
      return value > kTiny ? value : least;
    }

    ForwardLinks<T> forward;
    Fans<T> outward;
  };

  SharedSums(const ArcScores<Score>& scores, const FoldedGraph& graph, const Weights& weights)
      : Trellis(scores, graph, weights.forward),
        outward_(weights.outward),
        slack_(kTiny * std::max(weights.forward.inward.widest, weights.outward.widest)),
        shares_(labels_) {}

  // Writes the gradients, and calls answer(lane, log Z) for each sequence that has not failed.
  template <class Answer>
  void run(std::span<const Index> sequences, Answer answer) {
    this->forward(sequences);
    for (auto& own : lanes_) own.for_slots([](const Slot<Score>& slot) { slot.clear(); });
    ahead_.assign(2, graph_.size, 0);
    used_.assign(this->all_.weights.learnt() ? graph_.links.size() : 0, V::fill(0));
    exposure_ = V::fill(0);
    for (Index t = this->frames_; t > 0; --t) retreat(t);
    finish();
    failed_ = where_greater(V::fill(kHarmless / slack_), exposure_, failed_, V::fill(1));
    for (int lane = 0; lane < count(); ++lane) {
      if (!failed_.raw[lane]) answer(lane, this->totals_[lane]);
    }
  }

 private:
  // `later` holds each cell's backward value at t + 1 with its emission there, and gains the
  // junctions' values at t. Then `earlier` gets the same for the cells at t.
  void retreat(Index t) {
    const V *row = this->recall(t), *emitted = row + graph_.size, *ends = this->ends_[0];
    V *later = ahead_[t & 1], *earlier = ahead_[~t & 1], *shares = shares_.data();
    count_arcs(row, later);
    const Index cells = graph_.cells(), size = graph_.size;
    const V tiny = V::fill(kTiny), slack = V::fill(slack_), one = V::fill(1);
    const V rescale = this->rescale(t), lost = tiny * (rescale + one);
    V ending = V::fill(0), sum = ending;
    const bool any_ends = end_sequences(t, row, ending);
    const auto backward = [&](Index i) SSVM_ALWAYS {
      const V value = gather(outward_[i], later) + slack;
      return any_ends ? value + (ends[i] + tiny) * ending : value;
    };
    for (Index i = cells; i < size; ++i) {
      if (graph_.entered[i]) later[i] = backward(i);
    }
    std::fill(shares_.begin(), shares_.end(), V::fill(0));
    const std::uint32_t* labels = graph_.labels.data();
    for (Index i = 0; i < cells; ++i) {
      read_ahead(row, i), read_ahead(later, i), read_ahead(earlier, i);
      const V value = backward(i);
      earlier[i] = value * (emitted[labels[i]] + lost);
      shares[labels[i]] = shares[labels[i]] + value * row[i];
      sum = sum + value;
    }
    exposure_ = exposure_ + sum * (rescale + sums_[t - 1] + V::fill(3)) +
                V::fill(size) * sums_[t] * (one + ending);
    for (Index c = 0; c < labels_; ++c) shares[c] = cleaned(shares[c]);
    for (int lane = 0; lane < count(); ++lane) {
      Score* gradient = lanes_[lane].emissions.gradient;
      if (!gradient || t > length(lane)) continue;
      for (Index c = 0; c < labels_; ++c) gradient[(t - 1) * labels_ + c] = shares[c].raw[lane];
    }
  }

  // Whether any sequence has t frames. In its lane, `ending` gets 1 / the sum over its end states.
  bool end_sequences(Index t, const V* row, V& ending) {
    const auto ends_here = [=](const auto& own) { return own.frames.length == t; };
    if (std::none_of(lanes_.begin(), lanes_.end(), ends_here)) return false;
    const V* ends = this->ends_[0];
    V total = V::fill(0);
    for (const Index i : graph_.nodes) total = total + row[i] * ends[i];
    for (int lane = 0; lane < count(); ++lane) {
      if (length(lane) != t) continue;
      ending.raw[lane] = inverse(total).raw[lane];
      if (!(ending.raw[lane] > 0)) failed_.raw[lane] = 1;
      this->totals_[lane] += std::log(double(total.raw[lane]));
      Score* gradient = lanes_[lane].end.gradient;
      for (Index s = 0; gradient && s < graph_.net.size(); ++s)
        gradient[s] = (row[graph_.nodes[s]] * ends[graph_.nodes[s]] * ending).raw[lane];
    }
    return true;
  }

  // The arcs that are taken after `row`.
  void count_arcs(const V* row, const V* later) {
    V* used = used_.data();
    for (Index i = 0; !used_.empty() && i < graph_.cells(); ++i) {
      for (const auto link : this->links_.inward[i]) {
        *used = *used + row[link.other] * V::fill(link.weight) * later[i];
        ++used;
      }
    }
  }

  // What lies before the first frame, where a junction has its own score and not its cells'.
  void finish() {
    const V* row = this->recall(0);
    V* later = ahead_[0];
    std::fill(later + graph_.cells(), later + graph_.size, V::fill(0));
    count_arcs(row, later);
    for (Index s = 0; s < graph_.net.size(); ++s) {
      const V value = gather(outward_[graph_.nodes[s]], later);
      exposure_ = exposure_ + value;
      if (this->all_.start.learnt())
        write(&ArcScores<Score>::start, s, value * row[graph_.nodes[s]]);
    }
    for (std::size_t i = 0; i < used_.size() && graph_.links[i].to < graph_.cells(); ++i)
      write(&ArcScores<Score>::weights, graph_.links[i].arc, used_[i]);
  }

  void write(Slot<Score> ArcScores<Score>::* slot, Index i, V marginals) {
    const V x = cleaned(marginals);
    for (int lane = 0; lane < count(); ++lane) (lanes_[lane].*slot).gradient[i] = x.raw[lane];
  }

  // Rounding up must not give a share to what no path takes.
  SSVM_INLINE V cleaned(V x) const {
    return where_greater(x, exposure_ * V::fill(4 * slack_), x, V::fill(0));
  }

  const Fans<T>& outward_;
  const T slack_;  // the most that the links of one node lose
  Table<V> ahead_;
  std::vector<V> shares_, used_;  // by label, and by link
  V exposure_{};                  // times `slack_`, it bounds the error of the total
};

}  // namespace ssvm
