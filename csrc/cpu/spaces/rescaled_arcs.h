// A frame of a Graph's log-sum on rescaled probabilities, at an exponential a state and not an arc:
//
//   s[j] = sum over arcs a = (i, j, c) of  exp(reach[t, i] - their top) exp(weights[a] - their top)
//                                            exp(emissions[t, c] - their top)
//
// No factor exceeds 1, so s[j] is exact to rounding while it stays above kTrusted. A frame where a
// state that can be reached has a smaller one is left to arcs.h, which works in logarithms.
#pragma once

#include <span>

#include "cpu/math/dual.h"
#include "cpu/spaces/network.h"

namespace ssvm {

// out[i] = function(x[i]) for i < count, a vector at a time. The two may be the same.
template <class Function>
SSVM_INLINE void map_vectors(const double* x, Index count, double* out, Function function) {
  using V = Vec<double>;
  Index i = 0;
  for (; i + V::kLanes <= count; i += V::kLanes)
    function(V::load(x + i, V::kLanes, 0)).store(out + i, V::kLanes);
  if (i < count) function(V::load(x + i, count - i, 0)).store(out + i, count - i);
}

class RescaledArcs {
  using V = Vec<double>;

 public:
  // `weights` are by edge.
  void begin(const Network& net, std::span<const double> weights, Index frames) {
    net_ = &net;
    weights_ = weights;
    weight_top_ = exponentiate(weights, factors_);
    taken_.assign(frames, false);
    next_try_ = 0;
  }

  // Fills `to`, which holds -inf, with the row after frame t. Returns false if it has left it so.
  bool advance(Index t, const double* from, std::span<const double> emitted, double* to) {
    if (t < next_try_) return false;
    const Index size = net_->size();
    const double top = rescale(from, emitted);
    sums_.assign(size, 0);
    double* sums = sums_.data();
    for_edges([=](Index, const Network::Edge& edge, double term) { sums[edge.target] += term; });
    for (Index s = 0; s < size; ++s) {
      if (sums[s] > kTrusted<double> || !is_reached(s, from, emitted)) continue;
      next_try_ = t + 16;  // the next frames would most likely fail as well
      return false;
    }
    map_vectors(sums, size, to, [=](V x) { return log(x) + V::fill(top); });
    return taken_[t] = true;
  }

  // Shares the posteriors after frame t among the edges, if it advanced that frame. Calls
  // use(i, edge, posterior) for each.
  template <class Later, class Use>
  bool retreat(Index t, const double* from, std::span<const double> emitted, const double* to,
               Later later, Use use) {
    if (!taken_[t]) return false;
    const V top = V::fill(rescale(from, emitted));
    double* shares = sums_.data();
    map_vectors(to, net_->size(), shares, [=](V x) {
      return where_greater(x, V::fill(kForbidden<double>), exp(top - x), V::fill(0));
    });
    for (Index s = 0; s < net_->size(); ++s) shares[s] *= later(s);
    for_edges([=](Index i, const Network::Edge& edge, double term) {
      use(i, edge, term * shares[edge.target]);
    });
    return true;
  }

 private:
  // exp(scores - their largest), which it returns.
  static double exponentiate(std::span<const double> scores, std::vector<double>& out) {
    const double top = std::max(defined_max(scores.data(), Index(scores.size())), -1e300);
    out.resize(scores.size());
    map_vectors(scores.data(), scores.size(), out.data(),
                [=](V x) { return exp(x - V::fill(top)); });
    return top;
  }

  double rescale(const double* from, std::span<const double> emitted) {
    return exponentiate({from, std::size_t(net_->size())}, reached_) +
           (exponentiate(emitted, emitted_) + weight_top_);
  }

  template <class Use>
  SSVM_INLINE void for_edges(Use use) const {
    const Network::Edge* edges = net_->edges.data();
    const double *reached = reached_.data(), *factors = factors_.data(), *emitted = emitted_.data();
    for (Index i = 0, count = net_->edges.size(); i < count; ++i)
      use(i, edges[i], reached[edges[i].source] * factors[i] * emitted[edges[i].label]);
  }

  bool is_reached(Index state, const double* from, std::span<const double> emitted) const {
    for (Index i = net_->first_edge[state]; i < net_->first_edge[state + 1]; ++i) {
      const Network::Edge& edge = net_->edges[i];
      if (from[edge.source] + weights_[i] + emitted[edge.label] > kForbidden<double>) return true;
    }
    return false;
  }

  const Network* net_ = nullptr;
  std::span<const double> weights_;
  double weight_top_ = 0;
  Index next_try_ = 0;
  std::vector<bool> taken_;  // by frame
  std::vector<double> factors_, reached_, emitted_, sums_;
};

}  // namespace ssvm
