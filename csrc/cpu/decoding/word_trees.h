// Spells a back-off automaton of words as a deterministic graph of units.
//
// The words that leave one history form a prefix tree. Weights are pushed towards its root, so that
// an arc holds  best word through it - best word through its source,  and an arc out of the root
// holds the best word through it. A tree is built from its leaves, and a node whose arcs equal an
// earlier node's is that node (Daciuk, Mihov, Watson and Watson, 2000), so trees share their tails.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <span>
#include <vector>

#include "common/call.h"

namespace ssvm {

class WordTrees {
 public:
  using Id = std::int32_t;

  // One pronunciation of a word that leaves a history. None may be a prefix of another.
  struct Word {
    std::span<const Index> units;
    Index rank;  // of `units`, in dictionary order
    Id target;
    double weight;
  };

  // The histories are the first states, and the nodes inside words follow.
  explicit WordTrees(Index histories) : histories_(histories), slots_(1 << 10, -1), open_(1) {}

  Index histories() const { return histories_; }
  Index states() const { return histories_ + inner_.size(); }
  Index arcs() const { return roots_.arcs.size() + inner_.arcs.size(); }

  // Builds the next history's tree.
  void add(std::vector<Word>& words) {
    require(roots_.size() < histories_, "there are more trees than histories");
    std::sort(words.begin(), words.end(), [](auto& a, auto& b) { return a.rank < b.rank; });
    std::span<const Index> last;
    for (const Word& word : words) {
      const auto units = word.units;
      const std::size_t shared =
          std::mismatch(last.begin(), last.end(), units.begin(), units.end()).first - last.begin();
      if (shared == units.size() || (shared > 0 && shared == last.size())) {
        require(false, "a pronunciation is empty, or a prefix of another");
      }
      close(last.size(), shared);
      if (open_.size() < units.size()) open_.resize(units.size());
      for (std::size_t depth = shared; depth < units.size(); ++depth) {
        open_[depth].push_back({word.target, Id(units[depth]), word.weight});
      }
      last = units;
    }
    close(last.size(), 0);
    roots_.push(settle(open_[0], 0));
  }

  // Fills rows of (source, target, unit) and their weights: by source, and then the best first.
  void write(Id* rows, float* weights) const {
    require(roots_.size() == histories_, "a history has no tree yet");
    Id source = 0;
    for (const Nodes* nodes : {&roots_, &inner_}) {
      for (Index n = 0; n < nodes->size(); ++n, ++source) {
        for (const Arc& arc : (*nodes)[n]) {
          *rows++ = source, *rows++ = arc.target, *rows++ = arc.unit;
          *weights++ = arc.weight;
        }
      }
    }
  }

 private:
  struct OpenArc {
    Id target, unit;
    double best;  // word through it
  };

  struct Arc {
    Id target, unit;
    float weight;
    bool operator==(const Arc&) const = default;
  };

  struct Nodes {
    std::vector<Arc> arcs;
    std::vector<Id> first{0};

    Index size() const { return first.size() - 1; }
    std::span<const Arc> operator[](Index n) const {
      return {arcs.data() + first[n], arcs.data() + first[n + 1]};
    }
    void push(std::span<const Arc> node) {
      arcs.insert(arcs.end(), node.begin(), node.end());
      first.push_back(Id(arcs.size()));
    }
  };

  // Finishes the nodes along the last word, of `length` units, that lie deeper than `depth`.
  void close(std::size_t length, std::size_t depth) {
    for (; length > depth + 1; --length) {
      std::vector<OpenArc>& node = open_[length - 1];
      OpenArc& entry = open_[length - 2].back();
      entry.best = kForbidden<double>;
      for (const OpenArc& arc : node) entry.best = std::max(entry.best, arc.best);
      entry.target = Id(histories_ + find_or_add(settle(node, entry.best)));
    }
  }

  // Empties an open node, and gives its arcs in their final order, less the weight already paid.
  std::span<const Arc> settle(std::vector<OpenArc>& node, double paid) {
    settled_.clear();
    for (const OpenArc& x : node) settled_.push_back({x.target, x.unit, float(x.best - paid)});
    node.clear();
    std::sort(settled_.begin(), settled_.end(), [](const Arc& a, const Arc& b) {
      return a.weight != b.weight ? a.weight > b.weight : a.unit < b.unit;
    });
    if (arcs() + Index(settled_.size()) + histories_ > std::numeric_limits<Id>::max()) {
      require(false, "the graph is too large for 32-bit indices");
    }
    return settled_;
  }

  Id find_or_add(std::span<const Arc> node) {
    if (2 * inner_.size() > Index(slots_.size())) {
      slots_.assign(2 * slots_.size(), -1);
      for (Index n = 0; n < inner_.size(); ++n) slot(inner_[n]) = Id(n);
    }
    Id& found = slot(node);
    if (found < 0) {
      found = Id(inner_.size());
      inner_.push(node);
    }
    return found;
  }

  // Where the hash table has this node, or would put it.
  Id& slot(std::span<const Arc> node) {
    std::uint64_t hash = 0;
    for (const Arc& arc : node) {
      for (std::uint32_t part : std::bit_cast<std::array<std::uint32_t, 3>>(arc)) {
        hash = (std::rotl(hash, 29) ^ part) * 0x9e3779b97f4a7c15;
      }
    }
    for (std::size_t place = hash >> 32;; ++place) {
      Id& id = slots_[place & (slots_.size() - 1)];
      if (id < 0 || std::ranges::equal(inner_[id], node)) return id;
    }
  }

  Index histories_;
  Nodes roots_, inner_;
  std::vector<Id> slots_;                   // the inner nodes, by hash
  std::vector<std::vector<OpenArc>> open_;  // the nodes along the last word, by depth
  std::vector<Arc> settled_;
};

}  // namespace ssvm
