// Dynamic programming over a chart, written once for every grammar, semiring and machine.
//
//   value[node] = its own score, if it has one, + the best or the log-sum over its terms
//   a term      = the value of one earlier node, or the sum of two
//
// The chart begins as the scores. Going back, each node hands its posterior to its terms in
// proportion to their weights, and those of the scored nodes are the marginals.
//
// A grammar is made for an `Extent`, and has
//
//   size(), index(node)        the nodes, and each one's place in the chart
//   sheet(slot)                where a score tensor lies in the chart
//   levels(), width(level), node(level, i)      nodes that depend only on earlier levels
//   is_scored(node), has_one_term(node)
//   is_axiom(node)             whether it has no terms, and so is worth its own score, or 0
//   for_terms(node, visit)     visit(a) or visit(a, b) for each term
//   goal(extent, visit)        likewise for the one term of a whole structure within the extent.
//                              An empty one has none. It returns whether there is a structure
//   mark(node, parent, codes)  notes a node of a structure in its codes
//   for_parts(problem, extent, codes, visit)    visit(slot, index) for each score of a structure
//
// A team has each(count, visit), which ends in a barrier, and add(place, x).
#pragma once

#include "structures/problem.h"

namespace ssvm::structures {

struct Node {
  int kind, i, j;
};

// Row r of a score tensor lies in the chart from base + r * stride on, and in the tensor from
// r * pitch. Only the columns from r * slope to `end` count, and not column r + skipped.
struct Sheet {
  Index base, stride, pitch;
  Index rows, end;
  Index slope = 0, skipped = std::numeric_limits<int>::max();

  SSVM_KERNEL bool has(Index r, Index c) const {
    return r < rows && c >= r * slope && c < end && c != r + skipped;
  }
};

#if defined(__CUDACC__)
#define SSVM_LAMBDA
#else
#define SSVM_LAMBDA __attribute__((always_inline))
#endif

template <class Grammar, class N>
class Chart {
  using V = decltype(plain(N()));

 public:
  SSVM_KERNEL Chart(const Grammar& grammar, N* values) : grammar_(grammar), values_(values) {}

  template <bool kBest, class Team>
  SSVM_KERNEL void inside(Team team) const {
    for (int level = 0; level < grammar_.levels(); ++level) {
      team.each(grammar_.width(level), [&](int i) SSVM_LAMBDA {
        const Node node = grammar_.node(level, i);
        N total = N::fill(0);
        if constexpr (kBest) {
          if (!grammar_.is_axiom(node)) total = top(node);
        } else {
          if (!grammar_.is_axiom(node)) total = log_sum(node);
        }
        N& value = values_[grammar_.index(node)];
        value = grammar_.is_scored(node) ? value + total : total;
      });
    }
  }

  // `posteriors` holds those of the goal's nodes, and otherwise 0.
  template <class Team>
  SSVM_KERNEL void outside(Team team, N* posteriors) const {
    for (int level = grammar_.levels() - 1; level >= 0; --level) {
      team.each(grammar_.width(level), [&](int i) SSVM_LAMBDA {
        const Node node = grammar_.node(level, i);
        const Index place = grammar_.index(node);
        auto hand = [&](N share, auto... nodes)
                        SSVM_LAMBDA { (team.add(posteriors[grammar_.index(nodes)], share), ...); };
        if (grammar_.has_one_term(node)) {
          grammar_.for_terms(node,
                             [&](auto... nodes) SSVM_LAMBDA { hand(posteriors[place], nodes...); });
        } else if (!grammar_.is_scored(node)) {
          const N posterior = posteriors[place], total = values_[place];
          grammar_.for_terms(node, [&](auto... nodes) SSVM_LAMBDA {
            hand(posterior * exp(term(nodes...) - total), nodes...);
          });
        } else {  // its own score has been added to the total
          const V most = top(node);
          const N share = posteriors[place] / at_least_one(sum(node, most));
          grammar_.for_terms(node, [&](auto... nodes) SSVM_LAMBDA {
            hand(share * exp(term(nodes...) - most), nodes...);
          });
        }
      });
    }
  }

  template <class... Nodes>
  SSVM_KERNEL N term(Nodes... nodes) const {
    return (values_[grammar_.index(nodes)] + ...);
  }

 private:
  SSVM_KERNEL V top(Node node) const {
    V most = V::fill(kForbidden<typename V::Scalar>);
    grammar_.for_terms(node,
                       [&](auto... nodes) SSVM_LAMBDA { most = max(plain(term(nodes...)), most); });
    return most;
  }

  SSVM_KERNEL N sum(Node node, V most) const {
    N total = N::fill(0);
    grammar_.for_terms(
        node, [&](auto... nodes) SSVM_LAMBDA { total = total + exp(term(nodes...) - most); });
    return total;
  }

  SSVM_KERNEL N log_sum(Node node) const {
    if (grammar_.has_one_term(node)) {
      N only = N::fill(kForbidden<double>);
      grammar_.for_terms(node, [&](auto... nodes) SSVM_LAMBDA { only = term(nodes...); });
      return only;
    }
    const V most = top(node);
    return log(sum(node, most)) + most;
  }

  // A sum is less only if it is 0.
  static SSVM_KERNEL N at_least_one(N x) { return x + (max(plain(x), V::fill(1)) - plain(x)); }

  const Grammar grammar_;
  N* const values_;
};

// Follows one structure down from its goal, and writes its codes. value(node) reads a chart of best
// scores, or with `random` one of log-sums. `stack` has room for grammar.depth() nodes.
template <class Grammar, class Value>
SSVM_KERNEL void trace(const Grammar& grammar, Extent extent, Value value, Random* random,
                       Node* stack, Index* codes) {
  int size = 0;
  Node parent{-1, -1, -1};
  auto take = [&](auto... nodes) {
    ((grammar.mark(nodes, parent, codes), stack[size++] = nodes), ...);
  };
  grammar.goal(extent, take);
  while (size > 0) {
    parent = stack[--size];
    double most = kForbidden<double>, total = 0;
    int place = 0, chosen = -1;
    grammar.for_terms(parent, [&](auto... nodes) {
      if (const double x = (value(nodes) + ...); x > most) most = x, chosen = place;
      ++place;
    });
    if (random && place > 1) {  // each term in turn takes over with its share of those so far
      place = 0;
      grammar.for_terms(parent, [&](auto... nodes) {
        const double weight = ::exp((value(nodes) + ...) - most);
        if ((*random)() * (total += weight) < weight) chosen = place;
        ++place;
      });
    }
    grammar.for_terms(parent, [&](auto... nodes) {
      if (chosen-- == 0) take(nodes...);
    });
  }
}

}  // namespace ssvm::structures
