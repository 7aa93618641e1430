// A trie of strings, byte by byte. Nodes are numbered breadth first, from the root 0.
#pragma once

#include <numeric>

#include "common/arrays.h"

namespace ssvm::ctc {

using Id = std::int32_t;
inline constexpr Id kNone = -1;

class ByteTrie {
 public:
  explicit ByteTrie(const std::vector<std::string>& keys) {
    std::vector<Id> order(keys.size());
    std::iota(order.begin(), order.end(), 0);
    std::sort(order.begin(), order.end(), [&](Id a, Id b) { return keys[a] < keys[b]; });
    struct Range {  // of the sorted keys, which share their first `depth` bytes
      std::size_t first, end, depth;
    };
    std::vector<Range> ranges{{0, keys.size(), 0}};
    bytes_.push_back(0);
    parents_.push_back(kNone);
    for (Id node = 0; node < Id(ranges.size()); ++node) {
      auto [first, end, depth] = ranges[node];
      keys_.push_back(kNone);
      while (first < end && keys[order[first]].size() == depth) keys_[node] = order[first++];
      first_child_.push_back(Id(ranges.size()));
      while (first < end) {
        const char byte = keys[order[first]][depth];
        const std::size_t from = first;
        while (first < end && keys[order[first]][depth] == byte) ++first;
        ranges.push_back({from, first, depth + 1});
        bytes_.push_back(byte);
        parents_.push_back(node);
      }
    }
    first_child_.push_back(Id(ranges.size()));
  }

  Id size() const { return Id(keys_.size()); }
  Id parent(Id node) const { return parents_[node]; }
  char byte(Id node) const { return bytes_[node]; }

  // These two take kNone for a string that has left the trie, and then return it.
  Id key(Id node) const { return node == kNone ? kNone : keys_[node]; }

  Id child(Id node, char byte) const {
    if (node == kNone) return kNone;
    for (Id next = first_child_[node]; next < first_child_[node + 1]; ++next) {
      if (bytes_[next] == byte) return next;
    }
    return kNone;
  }

  // For each node, the greatest value among the keys that begin with it, and at least `floor`.
  std::vector<double> maxima(const std::vector<double>& values, double floor) const {
    std::vector<double> best(size(), floor);
    for (Id node = size() - 1; node > 0; --node) {
      if (keys_[node] != kNone) best[node] = std::max(best[node], values[keys_[node]]);
      best[parents_[node]] = std::max(best[parents_[node]], best[node]);
    }
    return best;
  }

 private:
  std::vector<char> bytes_;
  std::vector<Id> parents_, first_child_, keys_;
};

}  // namespace ssvm::ctc
