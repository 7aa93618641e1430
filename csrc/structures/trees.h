// The grammars of projective dependency trees and of labelled binary trees. See chart.h.
#pragma once

#include "structures/chart.h"

namespace ssvm::structures {

// What all dependency trees share. emissions[d, h] scores head h for word d, where head 0 is the
// root and head 1 + i is word i.
struct Heads {
  static Layout layout(const Call& call) {
    const Index words = call.scores.size("emissions", 1);
    return {words, words + 1, {int(words), 0}};
  }

  template <class T, class Visit>
  static SSVM_KERNEL void for_parts(const Problem<T>& problem, Extent extent, const Index* codes,
                                    Visit visit) {
    for_labels(problem, extent.length, codes, visit);
  }
};

// Eisner (1996), over the words from i to j. Right[i, j] has its head at i, and Left[i, j] at j.
//
//   Gap[i, j]   = sum over i <= k < j of  Right[i, k] + Left[k + 1, j]
//   Arc[h -> d] = its score + Gap[min(h, d), max(h, d)]
//   Right[i, j] = sum over i < k <= j of  Arc[i -> k] + Right[k, j]
//   Left[i, j]  = sum over i <= k < j of  Left[i, k] + Arc[j -> k]
//   Root[m]     = its score + Left[0, m], or with many roots also Whole[s] + Left[s, m]
//   Whole[n]    = sum over m < n of  Root[m] + Right[m, n - 1]
template <bool kSingleRoot>
class Eisner : public Heads {
  enum Kind { kArc, kGap, kRight, kLeft, kRoot, kWhole };

 public:
  template <class T>
  SSVM_SHARED Eisner(const Problem<T>& problem, Extent extent)
      : n_(extent.length), pitch_(problem.labels) {}

  SSVM_SHARED Index size() const { return 4 * square() + n_ + 1; }
  SSVM_SHARED Index depth() const { return 2 * n_ + 4; }

  SSVM_KERNEL Index index(Node x) const {
    if (x.kind == kRoot) return Index(x.i) * (n_ + 1);
    if (x.kind == kWhole) return 4 * square() + x.i;
    return x.kind * square() + Index(x.i) * (n_ + 1) + x.j + 1;
  }

  SSVM_KERNEL Sheet sheet(int, Extent own) const {
    return {0, n_ + 1, pitch_, own.length, own.length + 1, 0, 1};
  }

  // The single words, then three levels for each width of a span, and two for each word.
  SSVM_KERNEL int levels() const { return n_ ? 5 * n_ - 2 : 0; }

  SSVM_KERNEL int width(int level) const {
    if (level > 3 * (n_ - 1)) return 1;
    return (n_ - (level + 2) / 3) * (level % 3 == 1 ? 1 : 2);
  }

  SSVM_KERNEL Node node(int level, int k) const {
    if (const int late = level - (3 * n_ - 2); late >= 0)
      return late % 2 ? Node{kWhole, late / 2 + 1, 0} : Node{kRoot, late / 2, 0};
    const int span = (level + 2) / 3, i = k / 2, j = i + span;
    if (level % 3 == 1) return {kGap, k, k + span};
    if (level % 3 == 2) return k % 2 ? Node{kArc, i, j} : Node{kArc, j, i};
    return {k % 2 ? kLeft : kRight, i, j};
  }

  SSVM_KERNEL bool is_scored(Node x) const { return x.kind == kArc || x.kind == kRoot; }
  SSVM_KERNEL bool is_axiom(Node x) const {
    return (x.kind == kLeft || x.kind == kRight) && x.i == x.j;
  }
  SSVM_KERNEL bool has_one_term(Node x) const { return x.kind == kArc; }

  // An arc is named by its dependent and its head.
  template <class Visit>
  SSVM_KERNEL void for_terms(Node x, Visit visit) const {
    const int i = x.i, j = x.j;
    if (x.kind == kGap) {
      for (int k = i; k < j; ++k) visit(Node{kRight, i, k}, Node{kLeft, k + 1, j});
    } else if (x.kind == kArc) {
      visit(i < j ? Node{kGap, i, j} : Node{kGap, j, i});
    } else if (x.kind == kRight) {
      for (int k = i + 1; k <= j; ++k) visit(Node{kArc, k, i}, Node{kRight, k, j});
    } else if (x.kind == kLeft) {
      for (int k = i; k < j; ++k) visit(Node{kLeft, i, k}, Node{kArc, k, j});
    } else if (x.kind == kRoot) {
      visit(Node{kLeft, 0, i});
      for (int s = 1; !kSingleRoot && s <= i; ++s) visit(Node{kWhole, s, 0}, Node{kLeft, s, i});
    } else {
      for (int m = 0; m < i; ++m) visit(Node{kRoot, m, 0}, Node{kRight, m, i - 1});
    }
  }

  template <class Visit>
  SSVM_KERNEL bool goal(Extent own, Visit visit) const {
    if (own.length) visit(Node{kWhole, own.length, 0});
    return true;
  }

  SSVM_KERNEL void mark(Node x, Node, Index* codes) const {
    if (is_scored(x)) codes[x.i] = 2 * (x.kind == kArc ? x.j + 1 : 0) + 1;
  }

 private:
  SSVM_SHARED Index square() const { return Index(n_) * (n_ + 1); }

  int n_;
  Index pitch_;
};

// CKY. emissions[i * N + j, c] scores the words from i to j under label c.
//
//   Any[i, j]  = sum over c of  its score
//   Tree[i, j] = Any[i, j] + Pair[i, j], or Any[i, i] for one word
//   Pair[i, j] = sum over i <= k < j of  Tree[i, k] + Tree[k + 1, j]
class Spans {
  enum Kind { kAny, kPair, kTree, kLabel };

 public:
  static Layout layout(const Call& call) {
    const Index cells = call.scores.size("emissions", 1), words = std::llround(std::sqrt(cells));
    const Index labels = call.scores.size("emissions", 2);
    require(words * words == cells && words * labels < 1 << 30, "emissions has the wrong shape");
    return {cells, labels, {int(words), 0}};
  }

  template <class T>
  SSVM_SHARED Spans(const Problem<T>& problem, Extent extent)
      : n_(extent.length), labels_(problem.labels), most_(problem.most.length) {}

  SSVM_SHARED Index size() const { return Index(n_) * n_ * (3 + labels_); }
  SSVM_SHARED Index depth() const { return 2 * n_ + 4; }

  // A label's j is its last word times the labels, plus its own number.
  SSVM_KERNEL Index index(Node x) const {
    return Index(x.kind) * n_ * n_ + Index(x.i) * n_ * (x.kind == kLabel ? labels_ : 1) + x.j;
  }

  SSVM_KERNEL Sheet sheet(int, Extent own) const {
    const Index labels = labels_;
    return {index({kLabel, 0, 0}), n_ * labels, most_ * labels, own.length,
            own.length * labels,   labels};
  }

  SSVM_KERNEL int levels() const { return 3 * n_; }
  SSVM_KERNEL int width(int level) const { return level == kPair ? 0 : n_ - level / 3; }
  SSVM_KERNEL Node node(int level, int i) const { return {level % 3, i, i + level / 3}; }

  SSVM_KERNEL bool is_scored(Node) const { return false; }
  SSVM_KERNEL bool is_axiom(Node) const { return false; }
  SSVM_KERNEL bool has_one_term(Node x) const {
    return x.kind == kTree || (x.kind == kAny && labels_ == 1);
  }

  template <class Visit>
  SSVM_KERNEL void for_terms(Node x, Visit visit) const {
    const int i = x.i, j = x.j;
    if (x.kind == kAny) {
      for (int c = 0; c < labels_; ++c) visit(Node{kLabel, i, j * labels_ + c});
    } else if (x.kind == kPair) {
      for (int k = i; k < j; ++k) visit(Node{kTree, i, k}, Node{kTree, k + 1, j});
    } else if (x.kind == kTree) {
      i == j ? visit(Node{kAny, i, j}) : visit(Node{kAny, i, j}, Node{kPair, i, j});
    }
  }

  template <class Visit>
  SSVM_KERNEL bool goal(Extent own, Visit visit) const {
    if (own.length) visit(Node{kTree, 0, own.length - 1});
    return true;
  }

  SSVM_KERNEL void mark(Node x, Node, Index* codes) const {
    if (x.kind == kLabel) codes[Index(x.i) * most_ + x.j / labels_] = 2 * (x.j % labels_) + 1;
  }

  template <class T, class Visit>
  static SSVM_KERNEL void for_parts(const Problem<T>& problem, Extent, const Index* codes,
                                    Visit visit) {
    for_labels(problem, problem.positions, codes, visit);
  }

 private:
  int n_, labels_, most_;
};

}  // namespace ssvm::structures
