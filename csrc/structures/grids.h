// The grammars of paths through a grid, from its first cell to its last. See chart.h.
//
// A row is a position, and its label is the column at which the path leaves it.
#pragma once

#include "structures/chart.h"

namespace ssvm::structures {

// Cell[r, c] is the score of the paths up to there. It is the first table of the chart.
class Grid {
 public:
  static Layout layout(const Call& call) {
    const Index rows = call.scores.size("emissions", 1), columns = call.scores.size("emissions", 2);
    return {rows, columns, {int(rows), int(columns)}};
  }

  SSVM_SHARED Index depth() const { return 4; }
  SSVM_KERNEL Index index(Node x) const { return (Index(x.kind) * rows_ + x.i) * stride_ + x.j; }
  SSVM_KERNEL bool has_one_term(Node) const { return false; }
  SSVM_KERNEL bool is_axiom(Node x) const { return x.i == 0 && x.j == 0; }

  // By diagonals, on which no cell depends on another.
  SSVM_KERNEL int levels() const { return rows_ && columns_ ? rows_ + columns_ - 1 : 0; }
  SSVM_KERNEL int width(int level) const {
    return (level < rows_ ? level + 1 : rows_) - first(level);
  }
  SSVM_KERNEL Node node(int level, int k) const {
    return {kCell, first(level) + k, level - first(level) - k};
  }

 protected:
  static constexpr int kCell = 0;

  // An odd step along a diagonal keeps its cells in different sets of the CPU's cache.
  SSVM_SHARED Grid(int rows, int columns, Index pitch)
      : rows_(rows), columns_(columns), stride_(columns + columns % 2), pitch_(pitch) {}

  SSVM_SHARED Index table() const { return Index(rows_) * stride_; }
  SSVM_KERNEL int first(int level) const { return level < columns_ ? 0 : level - columns_ + 1; }

  int rows_, columns_;
  Index stride_, pitch_;
};

// Monotonic alignment (Kim and others 2020): each row takes one column, the same or the next.
//
//   Cell[r, c] = its score + sum of  Cell[r - 1, c], Cell[r - 1, c - 1]
class Monotone : public Grid {
 public:
  template <class T>
  SSVM_SHARED Monotone(const Problem<T>& problem, Extent extent)
      : Grid(extent.length, extent.width, problem.labels) {}

  SSVM_SHARED Index size() const { return table(); }
  SSVM_KERNEL Sheet sheet(int, Extent own) const {
    return {0, stride_, pitch_, own.length, own.width};
  }

  SSVM_KERNEL int levels() const { return rows_; }
  SSVM_KERNEL int width(int row) const { return row < columns_ ? row + 1 : columns_; }
  SSVM_KERNEL Node node(int row, int column) const { return {kCell, row, column}; }
  SSVM_KERNEL bool is_scored(Node) const { return true; }

  template <class Visit>
  SSVM_KERNEL void for_terms(Node x, Visit visit) const {
    if (x.j < x.i) visit(Node{kCell, x.i - 1, x.j});
    if (x.j > 0) visit(Node{kCell, x.i - 1, x.j - 1});
  }

  template <class Visit>
  SSVM_KERNEL bool goal(Extent own, Visit visit) const {
    if (own.width == 0 || own.width > own.length) return own.length == own.width;
    return visit(Node{kCell, own.length - 1, own.width - 1}), true;
  }

  SSVM_KERNEL void mark(Node x, Node after, Index* codes) const {
    codes[x.i] = 2 * x.j + (x.i == 0);
    if (after.j > x.j) codes[after.i] += 1;
  }

  template <class T, class Visit>
  static SSVM_KERNEL void for_parts(const Problem<T>& problem, Extent own, const Index* codes,
                                    Visit visit) {
    for_labels(problem, own.length, codes, visit);
  }
};

// Dynamic time warping. "ends", if kEnds, scores the last cell of each row. A row starts a run if
// the path enters it by a diagonal step.
//
//   Cell[r, c] = its score + sum of  Cell[r, c - 1], Left[r - 1, c - 1], Left[r - 1, c]
//   where Left[r, c] stands for Cell[r, c] + ends[r, c]
template <bool kEnds>
class Warping : public Grid {
  static constexpr int kEnd = 1;

 public:
  static Layout layout(const Call& call) {
    Layout found = Grid::layout(call);
    found.second = "ends", found.second_shape = {found.positions, found.labels};
    return found;
  }

  template <class T>
  SSVM_SHARED Warping(const Problem<T>& problem, Extent extent)
      : Grid(extent.length, extent.width, problem.labels) {}

  SSVM_SHARED Index size() const { return (1 + kEnds) * table(); }
  SSVM_KERNEL bool is_scored(Node) const { return true; }

  SSVM_KERNEL Sheet sheet(int slot, Extent own) const {
    return {slot * table(), stride_, pitch_, own.length, own.width};
  }

  template <class Visit>
  SSVM_KERNEL void for_terms(Node x, Visit visit) const {
    if (x.kind != kCell) return;
    if (x.i > 0 && x.j > 0) leaving(x.i - 1, x.j - 1, visit);
    if (x.i > 0) leaving(x.i - 1, x.j, visit);
    if (x.j > 0) visit(Node{kCell, x.i, x.j - 1});
  }

  template <class Visit>
  SSVM_KERNEL bool goal(Extent own, Visit visit) const {
    if (own.length == 0 || own.width == 0) return own.length == own.width;
    return leaving(own.length - 1, own.width - 1, visit), true;
  }

  SSVM_KERNEL void mark(Node x, Node after, Index* codes) const {
    if (x.kind != kCell || x.i == after.i) return;
    codes[x.i] = 2 * x.j + (x.i == 0);
    if (after.j > x.j) codes[after.i] += 1;
  }

  template <class T, class Visit>
  static SSVM_KERNEL void for_parts(const Problem<T>& problem, Extent own, const Index* codes,
                                    Visit visit) {
    for (Index r = 0, last = -1; r < own.length; ++r) {
      const Index first = r == 0 ? 0 : last + (codes[r] & 1), row = r * problem.labels;
      if ((last = problem.label(codes[r])) < 0) return;
      for (Index c = first; c <= last; ++c) visit(0, row + c);
      if (kEnds) visit(1, row + last);
    }
  }

 private:
  template <class Visit>
  SSVM_KERNEL void leaving(int r, int c, Visit visit) const {
    if constexpr (kEnds) {
      visit(Node{kCell, r, c}, Node{kEnd, r, c});
    } else {
      visit(Node{kCell, r, c});
    }
  }
};

// A transducer's alignments (Graves 2012). A row is a token and a column a frame. emissions[u, t]
// scores token u at frame t, and blanks[u, t] a blank at that frame after u tokens.
//
//   Cell[u, t] = sum of  Cell[u, t - 1] + blanks[u, t - 1], Cell[u - 1, t] + emissions[u - 1, t]
class Transduction : public Grid {
  static constexpr int kToken = 1, kBlank = 2;

 public:
  static Layout layout(const Call& call) {
    Layout found = Grid::layout(call);
    require(call.scores.has("blanks"), "blanks is missing");
    found.second = "blanks", found.second_shape = {found.positions + 1, found.labels};
    return found;
  }

  template <class T>
  SSVM_SHARED Transduction(const Problem<T>& problem, Extent extent)
      : Grid(extent.length + 1, extent.width, problem.labels) {}

  SSVM_SHARED Index size() const { return 3 * table(); }
  SSVM_KERNEL bool is_scored(Node) const { return false; }

  SSVM_KERNEL Sheet sheet(int slot, Extent own) const {
    return {(1 + slot) * table(), stride_, pitch_, own.length + slot, own.width};
  }

  template <class Visit>
  SSVM_KERNEL void for_terms(Node x, Visit visit) const {
    if (x.kind != kCell) return;
    if (x.j > 0) visit(Node{kCell, x.i, x.j - 1}, Node{kBlank, x.i, x.j - 1});
    if (x.i > 0) visit(Node{kCell, x.i - 1, x.j}, Node{kToken, x.i - 1, x.j});
  }

  template <class Visit>
  SSVM_KERNEL bool goal(Extent own, Visit visit) const {
    if (own.width == 0) return own.length == 0;
    const int u = own.length, t = own.width - 1;
    return visit(Node{kCell, u, t}, Node{kBlank, u, t}), true;
  }

  SSVM_KERNEL void mark(Node x, Node, Index* codes) const {
    if (x.kind == kToken) codes[x.i] = 2 * x.j + 1;
  }

  template <class T, class Visit>
  static SSVM_KERNEL void for_parts(const Problem<T>& problem, Extent own, const Index* codes,
                                    Visit visit) {
    for_labels(problem, own.length, codes, visit);
    for (Index u = 0, t = 0; u <= own.length; ++u) {
      const Index end = u < own.length ? problem.label(codes[u]) : own.width;
      for (; t < end; ++t) visit(1, u * problem.labels + t);
    }
  }
};

}  // namespace ssvm::structures
