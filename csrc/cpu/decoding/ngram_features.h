// A weight for each listed n-gram. A word earns those of all that end with it.
#pragma once

#include <unordered_map>

#include "common/call.h"

namespace ssvm {

inline constexpr Index kSentenceBegin = -2, kSentenceEnd = -3;

// Row n of the table is (the n-gram without its last word, that word, the n-gram without its first
// word), and refers to earlier rows only. Row 0 is the empty n-gram, which ends with every word.
class NgramFeatures {
 public:
  NgramFeatures(const Index* table, const double* weights, Index size)
      : table_(table), weights_(weights), is_history_(size) {
    require(size > 0, "ngrams must hold the empty n-gram");
    for (Index n = 1; n < size; ++n) {
      require_range("ngrams (a history)", table[3 * n], 0, n - 1);
      require_range("ngrams (a word)", table[3 * n + 1], kSentenceEnd, kWords + kSentenceEnd - 1);
      require_range("ngrams (a suffix)", table[3 * n + 2], 0, n - 1);
      longer_[key(table[3 * n], table[3 * n + 1])] = n;
      is_history_[table[3 * n]] = true;
    }
  }

  // The weights that `word` earns, and the longest history that it leaves.
  std::pair<double, Index> step(Index history, Index word) const {
    double total = weights_[0];
    Index next = 0;
    for (;; history = table_[3 * history + 2]) {
      if (const auto found = longer_.find(key(history, word)); found != longer_.end()) {
        total += weights_[found->second];
        if (next == 0 && is_history_[found->second]) next = found->second;
      }
      if (history == 0) return {total, next};
    }
  }

 private:
  static constexpr Index kWords = Index(1) << 31;
  static Index key(Index history, Index word) { return history * kWords + word - kSentenceEnd; }

  const Index* table_;
  const double* weights_;
  std::vector<bool> is_history_;
  std::unordered_map<Index, Index> longer_;
};

}  // namespace ssvm
