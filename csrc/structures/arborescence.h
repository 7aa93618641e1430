// The best dependency tree, by Chu and Liu (1965) and Edmonds (1967), in O(n^2) as Tarjan (1977).
//
// Each group of words takes its best arc from outside. Groups that then form a cycle become one, in
// which an arc is worth what it gains over the one that it would replace. With a single root, an
// arc from the root is worse than any other whatever its score, so the best tree has the fewest.
#pragma once

#include "structures/numbers.h"

namespace ssvm::structures {

class Arborescence {
  struct Arc {
    double score;
    int roots, word;

    SSVM_KERNEL bool beats(const Arc& other) const {
      if (!(score > kForbidden<double> && other.score > kForbidden<double>))
        return score > other.score;
      return roots != other.roots ? roots < other.roots : score > other.score;
    }
  };

 public:
  static SSVM_SHARED Index bytes(Index n) {
    return 2 * (n + 1) * ((n + 1) * sizeof(Arc) + 4 * sizeof(int));
  }

  // Group 0 is the root, and the groups from 1 to n are the words.
  SSVM_KERNEL Arborescence(int n, char* memory)
      : n_(n),
        arcs_(reinterpret_cast<Arc*>(memory)),
        heads_(reinterpret_cast<int*>(arcs_ + 2 * Index(n + 1) * (n + 1))),
        parents_(heads_ + 2 * (n + 1)),
        groups_(parents_ + 2 * (n + 1)) {}

  // Returns whether there is a tree. The scores must be defined.
  template <class T>
  SSVM_KERNEL bool search(const T* scores, Index pitch, bool single_root) {
    for (int d = 0; d <= n_; ++d) groups_[d] = d, parents_[d] = heads_[d] = -1;
    for (int d = 1; d <= n_; ++d) {
      for (int h = 0; h <= n_; ++h)
        into(d)[h] = {scores[(d - 1) * pitch + h], single_root && !h, d};
    }
    int roots = 0;
    count_ = n_ + 1;
    for (int group = 1; group < count_; ++group) {
      Arc best{kForbidden<double>, 0, 0};
      for (int h = 0; h <= n_; ++h) {
        if (groups_[h] != group && into(group)[h].beats(best))
          best = into(group)[heads_[group] = h];
      }
      if (heads_[group] < 0) return false;
      roots += best.roots;
      int reached = above(group);
      while (reached != group && heads_[reached] >= 0) reached = above(reached);
      if (reached == group) contract(group);
    }
    return roots <= 1;
  }

  // A group's arc stands, and replaces those of the groups within it that hold its word.
  SSVM_KERNEL void write(Index* codes) const {
    for (int group = count_ - 1; group > 0; --group) {
      if (heads_[group] < 0) continue;
      const int head = heads_[group], word = into(group)[head].word;
      codes[word - 1] = 2 * head + 1;
      for (int inner = word; inner != group; inner = parents_[inner]) heads_[inner] = -1;
    }
  }

 private:
  SSVM_KERNEL Arc* into(int group) const { return arcs_ + Index(group) * (n_ + 1); }
  SSVM_KERNEL int above(int group) const { return groups_[heads_[group]]; }

  SSVM_KERNEL void contract(int first) {
    const int cycle = count_++;
    parents_[cycle] = heads_[cycle] = -1;
    for (int h = 0; h <= n_; ++h) into(cycle)[h] = {kForbidden<double>, 0, 0};
    for (int member = first; parents_[member] < 0; member = above(member)) {
      parents_[member] = cycle;
      const Arc taken = into(member)[heads_[member]];
      for (int h = 0; h <= n_; ++h) {
        if (groups_[h] == member) continue;
        const Arc arc = into(member)[h];
        const Arc gain{arc.score - taken.score, arc.roots - taken.roots, arc.word};
        if (gain.beats(into(cycle)[h])) into(cycle)[h] = gain;
      }
    }
    for (int h = 1; h <= n_; ++h) {
      if (parents_[groups_[h]] == cycle) groups_[h] = cycle;
    }
  }

  const int n_;
  int count_ = 0;
  Arc* const arcs_;                    // into each group, the best from each head
  int *const heads_, *const parents_;  // of each group
  int* const groups_;                  // of each word, the outermost
};

}  // namespace ssvm::structures
