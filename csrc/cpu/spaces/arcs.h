// Exact search over weighted arcs: Graph, where an arc takes one frame and may be used at any,
// and Lattice, where an arc has its own stretch of frames.
//
//   Graph     reach[t + 1, j] = reduce over arcs a = (i, j, c) of
//                                 reach[t, i] + weights[a] + emissions[t, c]
//   Lattice   reach[j]        = reduce over arcs a = (i, j, c) of
//                                 reach[i] + weights[a] + emissions[times[i] .. times[j] - 1, c]
//
// That is O(T A) for a graph, and the arcs' total length for a lattice. Scores are stored as
// float64 logarithms, also where rescaled_arcs.h takes a frame. The backward pass shares each
// state's posterior among its arcs.
//
// With an order above 0, each quantity also carries its derivatives along the call's directions,
// and the gradients receive the derivatives of the marginals.
#pragma once

#include <cmath>
#include <span>

#include "common/arc_scores.h"
#include "cpu/math/simd.h"
#include "cpu/math/tangents.h"
#include "cpu/spaces/rescaled_arcs.h"

namespace ssvm {

template <class T, int kOrder>
class ArcSearch {
  using Tangents = ssvm::Tangents<kOrder>;
  using Posterior = ssvm::Posterior<kOrder>;

 public:
  using Scalar = T;
  static constexpr bool kDual = kOrder > 0;

  explicit ArcSearch(const Call& call) : scores_(call) {}

  void check() const {
    frames_.check();
    table_.check(frames_.labels);
    transcripts_.check(scores_.vocabulary());
  }

  const ArcScores<T>& scores() const { return scores_; }

  void select(Index b) {
    scores_.select(b);
    scores_.for_slots([](const Slot<T>& slot) { slot.clear(); });
  }

  template <bool kMaximise>
  double forward() {
    if (frames_.length == 0) return transcripts_.size == 0 ? 0 : kForbidden<double>;
    if (whole_.states.empty() || !table_.same_for_all()) whole_.assign(table_, frames_.length);
    if (!scores_.defined()) return kUndefined;
    prepare();
    if (!kMaximise && rescales()) rescaled_.begin(*net_, fixed_, frames_.length);
    for (Index t = 1; t <= frames_.length; ++t) advance<kMaximise>(step(t));
    const double* last = reach_.data() + row(frames_.length);
    double top = kForbidden<double>, sum = 0;
    for (Index s = 0; s < net_->size(); ++s) {
      const auto& state = net_->states[s];
      final_[s] = state.may_end ? last[s] + scores_.leaving(state.origin) : kForbidden<double>;
      top = std::max(top, final_[s]);
    }
    if (kMaximise || !std::isfinite(top)) return top;
    for (double score : final_) sum += std::exp(score - top);
    return total_ = top + std::log(sum);
  }

  void backward() {
    if (frames_.length == 0) return;
    // A lattice needs one row of posteriors, and a graph the rows of two frames.
    const Index size = net_->size(), other = table_.timed ? 0 : size;
    std::vector<Posterior> posteriors(size + other);
    Posterior *later = posteriors.data(), *earlier = later + other;
    seed_backward(later);
    used_.assign(net_->edges.size(), 0);
    for (Index t = frames_.length; t > 0; --t) {
      retreat(step(t), later, earlier);
      std::fill_n(later, other, Posterior{});
      std::swap(later, earlier);
    }
    for (Index s = 0; s < size; ++s) {
      const Index origin = net_->states[s].origin;
      if (table_.time(origin) == 0) add(scores_.start, origin, later[s].answer());
    }
    for (std::size_t i = 0; i < used_.size(); ++i) {
      const auto& edge = net_->edges[i];
      add(scores_.weights, edge.arc, used_[i]);
      for (Index t = table_.first(edge.arc); t < table_.end(edge.arc); ++t) {
        add(scores_.emissions, t * frames_.labels + edge.label, used_[i]);
      }
    }
  }

  bool only_path(std::vector<Index>&) const { return false; }

  // The state reached after t frames, or -1 while the last state is still to be chosen.
  struct Node {
    Index t, state;
    bool operator==(const Node&) const = default;
  };

  Node last() const { return {frames_.length, -1}; }
  bool done(Node node) const { return node.t == 0; }

  std::span<const double> choices(Node node) {
    if (node.state < 0) return final_;
    const Index first = net_->first_edge[node.state], end = net_->first_edge[node.state + 1];
    for (Index i = first; i < end; ++i) {
      const auto& edge = net_->edges[i];
      const double emitted = table_.timed ? 0 : scores_.emitted(node.t - 1, edge.label);
      terms_[i] = reach_[row(node.t - 1) + edge.source] + fixed_[i] + emitted;
    }
    return {terms_.data() + first, std::size_t(end - first)};
  }

  Node follow(Node node, Index choice, Index* path) const {
    if (node.state < 0) return {node.t, choice};
    const auto& edge = net_->edges[net_->first_edge[node.state] + choice];
    const Index first = table_.timed ? table_.first(edge.arc) : node.t - 1;
    std::fill(path + first, path + node.t, 2 * Index(edge.arc));
    path[first] += 1;
    return {first, edge.source};
  }

 private:
  using V = Vec<double>;

  // The states that are reached after t frames, and the edges into them.
  struct Step {
    Index t, first_state, end_state, first_edge, end_edge;
  };

  static void add(const Slot<T>& slot, Index i, double x) {
    if (slot.gradient) slot.gradient[i] += x;
  }

  template <class Function>
  static SSVM_INLINE void transform(double* x, Index first, Index end, Function function) {
    map_vectors(x + first, end - first, x + first, function);
  }

  // Along a transcript, the scores of one frame lie too far apart to be rescaled together.
  bool rescales() const { return !kDual && !table_.timed && !transcripts_; }

  void read_frame(Index t) {
    for (Index c = 0; !table_.timed && c < frames_.labels; ++c) emitted_[c] = scores_.emitted(t, c);
  }

  Index row(Index t) const { return table_.timed ? 0 : t * net_->size(); }

  Step step(Index t) const {
    auto first_at = [&](Index time) {
      auto before = [&](const auto& state) { return table_.time(state.origin) < time; };
      return std::partition_point(net_->states.begin(), net_->states.end(), before) -
             net_->states.begin();
    };
    const Index first = table_.timed ? first_at(t) : 0,
                end = table_.timed ? first_at(t + 1) : net_->size();
    return {t, first, end, net_->first_edge[first], net_->first_edge[end]};
  }

  void prepare() {
    net_ = transcripts_ ? &product_ : &whole_;
    if (transcripts_) {
      product_.assign_product(whole_, table_, transcripts_,
                              [&](Index s) { return scores_.leaving(s) > kForbidden<double>; });
    }
    const Index size = net_->size(), edges = net_->edges.size();
    reach_.assign(row(frames_.length) + size, kForbidden<double>);
    if constexpr (kDual) reach_tangents_.assign(reach_.size(), {}), fixed_tangents_.resize(edges);
    for (auto* x : {&final_, &sums_}) x->resize(size);
    for (auto* x : {&fixed_, &terms_}) x->resize(edges);
    for (auto* x : {&emitted_, &occupied_}) x->assign(frames_.labels, 0);
    for (Index s = 0; s < size; ++s) {
      const auto& state = net_->states[s];
      if (state.may_start) reach_[s] = scores_.entering(state.origin);
      if (kDual && reach_[s] > kForbidden<double>)
        reach_tangents_[s] = Tangents::of(scores_.start, state.origin);
    }
    for (Index i = 0; i < edges; ++i) {
      const auto& edge = net_->edges[i];
      fixed_[i] = scores_.weights.value[edge.arc] + scores_.spanned(edge.arc);
      if constexpr (!kDual) continue;
      fixed_tangents_[i] = Tangents::of(scores_.weights, edge.arc);
      for (Index t = table_.first(edge.arc); t < table_.end(edge.arc); ++t) {
        fixed_tangents_[i].add(Tangents::of(scores_.emissions, t * frames_.labels + edge.label));
      }
    }
  }

  // Calls use(i, edge, score of the paths that end with it).
  template <class Use>
  SSVM_INLINE void for_edges(Step step, Use use) {
    const double *from = reach_.data() + row(step.t - 1), *fixed = fixed_.data(),
                 *emitted = emitted_.data();
    const auto* edges = net_->edges.data();
    for (Index i = step.first_edge; i < step.end_edge; ++i) {
      use(i, edges[i], from[edges[i].source] + fixed[i] + emitted[edges[i].label]);
    }
  }

  Tangents edge_tangents(Index t, Index i) const {
    const auto& edge = net_->edges[i];
    Tangents sum = reach_tangents_[row(t - 1) + edge.source];
    if (!table_.timed)
      sum.add(Tangents::of(scores_.emissions, (t - 1) * frames_.labels + edge.label));
    return sum.add(fixed_tangents_[i]);
  }

  template <bool kMaximise>
  void advance(Step step) {
    double *to = reach_.data() + row(step.t), *terms = terms_.data(), *sums = sums_.data();
    read_frame(step.t - 1);
    if (!kMaximise && rescales() && rescaled_.advance(step.t - 1, to - net_->size(), emitted_, to))
      return;
    for_edges(step, [&](Index i, const auto& edge, double score) {
      to[edge.target] = std::max(to[edge.target], score);
      if constexpr (!kMaximise) terms[i] = score;
    });
    if constexpr (kMaximise) return;
    const auto* edges = net_->edges.data();
    const Index first = step.first_edge, end = step.end_edge;
    for (Index i = first; i < end; ++i) terms[i] -= to[edges[i].target];
    transform(terms, first, end, [](V x) { return exp(x); });
    std::fill(sums + step.first_state, sums + step.end_state, 0.0);
    for (Index i = first; i < end; ++i) sums[edges[i].target] += terms[i];
    for (Index i = first; kDual && i < end; ++i) {
      const Index target = edges[i].target;
      if (terms[i] > 0)
        reach_tangents_[row(step.t) + target].add(edge_tangents(step.t, i).exponential(),
                                                  terms[i] / sums[target]);
    }
    for (Index s = step.first_state; kOrder > 1 && s < step.end_state; ++s) {
      Tangents& own = reach_tangents_[row(step.t) + s];
      own = own.logarithm();
    }
    transform(sums, step.first_state, step.end_state, [](V x) { return log(x); });
    for (Index s = step.first_state; s < step.end_state; ++s) to[s] += sums[s];
  }

  void seed_backward(Posterior* last) const {
    auto ending = [&](Index s) {
      Tangents own = Tangents::of(scores_.end, net_->states[s].origin);
      return own.add(reach_tangents_[row(frames_.length) + s]);
    };
    Tangents total;
    for (Index s = 0; s < net_->size(); ++s) {
      last[s].value = std::exp(final_[s] - total_);
      if (kDual && last[s].value > 0) total.add(ending(s).exponential(), last[s].value);
    }
    for (Index s = 0; s < net_->size(); ++s) {
      if (kDual && last[s].value > 0)
        last[s] = last[s].times(1, ending(s).add(total.logarithm(), -1));
      add(scores_.end, net_->states[s].origin, last[s].answer());
    }
  }

  void retreat(Step step, const Posterior* later, Posterior* earlier) {
    const double* to = reach_.data() + row(step.t);
    double *used = used_.data(), *occupied = occupied_.data();
    auto share = [=](Index i, const Network::Edge& edge, double posterior) {
      earlier[edge.source].value += posterior, used[i] += posterior,
          occupied[edge.label] += posterior;
    };
    read_frame(step.t - 1);
    if (!rescales() || !rescaled_.retreat(
                           step.t - 1, to - net_->size(), emitted_, to,
                           [=](Index s) { return later[s].value; }, share)) {
      retreat_in_logs(step, later, earlier);
    }
    for (Index c = 0; !table_.timed && c < frames_.labels; ++c) {
      add(scores_.emissions, (step.t - 1) * frames_.labels + c, std::exchange(occupied[c], 0));
    }
  }

  void retreat_in_logs(Step step, const Posterior* later, Posterior* earlier) {
    const double* to = reach_.data() + row(step.t);
    double *shares = terms_.data(), *used = used_.data(), *occupied = occupied_.data();
    for_edges(step, [&](Index i, const auto& edge, double score) {
      shares[i] = score - to[edge.target];
    });
    transform(shares, step.first_edge, step.end_edge, [](V x) { return exp(x); });
    const auto* edges = net_->edges.data();
    for (Index i = step.first_edge; i < step.end_edge; ++i) {
      const Posterior arrived = later[edges[i].target];
      Posterior p{shares[i] * arrived.value, {}};
      earlier[edges[i].source].value += p.value;
      if (kDual && shares[i] > 0) {
        const Tangents& reached = reach_tangents_[row(step.t) + edges[i].target];
        p = arrived.times(shares[i], edge_tangents(step.t, i).add(reached, -1));
        earlier[edges[i].source].tangents.add(p.tangents);
      }
      used[i] += p.answer();
      occupied[edges[i].label] += p.answer();
    }
  }

  ArcScores<T> scores_;
  const Frames& frames_ = scores_.frames;
  const ArcTable& table_ = scores_.table;
  const Transcripts& transcripts_ = scores_.text;
  Network whole_, product_;
  RescaledArcs rescaled_;
  const Network* net_ = nullptr;
  double total_ = 0;
  std::vector<Tangents> reach_tangents_, fixed_tangents_;
  std::vector<double> reach_, final_, sums_;  // by state
  std::vector<double> fixed_, terms_, used_;  // by edge
  std::vector<double> emitted_, occupied_;    // by label, for a graph's frame
};

}  // namespace ssvm
