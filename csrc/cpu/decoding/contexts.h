// The left-to-right HMMs of phones in context, as one network of nodes.
//
// A phone is entered before the next one is known. So its HMMs for all right neighbours are
// searched together, as a tree that branches where their labels part. A path that ends in a leaf
// may go on with that leaf's neighbours only. Equal subtrees are stored once.
#pragma once

#include <map>
#include <span>
#include <vector>

#include "common/call.h"

namespace ssvm {

using Id = std::int32_t;

// A set of neighbours that errs on the large side beyond 64 of them. It only saves work.
using Sketch = std::uint64_t;

class Contexts {
 public:
  static constexpr Id kEdge = 0;  // the neighbour before the first phone and after the last
  static constexpr Id kAll = 0;   // the set of all right neighbours

  struct Node {
    Sketch rights;  // of the leaves below it
    Id label;
    Id first, last;  // where its children are listed
    Id set;          // of a leaf's right neighbours; negative for any other node
  };

  // table [kinds, lefts, rights, states] holds the labels. An axis of 1 ignores that neighbour.
  Contexts(const Id* table, Index kinds, Index lefts, Index rights, Index states)
      : kinds(kinds),
        lefts(lefts),
        rights(rights),
        states(states),
        table_(table, table + kinds * lefts * rights * states) {
    Builder builder{*this, {}, {}};
    std::vector<Id> all(rights);
    for (Id r = 0; r < rights; ++r) all[r] = r;
    builder.set(all);
    for (Index i = 0; i < kinds * lefts; ++i)
      roots_.push_back(list(builder.branch(&table_[i * rights * states], all, 0)));
    for (Id label : table_) labels = std::max<Index>(labels, label + 1);
  }

  Id as_left(Id neighbour) const { return lefts > 1 ? neighbour : 0; }
  Id as_right(Id neighbour) const { return rights > 1 ? neighbour : 0; }
  Sketch sketch(Id right) const { return Sketch(1) << right % 64; }
  bool holds(Id set, Id right) const { return members_[set * rights + right]; }

  Index size() const { return nodes_.size(); }
  const Node& node(Id i) const { return nodes_[i]; }
  std::span<const Id> children(const Node& x) const { return listed({x.first, x.last}); }
  std::span<const Id> roots(Id kind, Id left) const { return listed(roots_[kind * lefts + left]); }

  const Id* chain(Id kind, Id left, Id right) const {
    return &table_[((kind * lefts + left) * rights + right) * states];
  }

  const Index kinds, lefts, rights, states;
  Index labels = 0;

 private:
  using Range = std::pair<Id, Id>;

  struct Builder {
    Contexts& made;
    std::map<std::vector<Id>, Id> sets;
    std::map<std::tuple<Id, Id, std::vector<Id>>, Id> nodes;

    Id set(const std::vector<Id>& members) {
      const auto [place, added] = sets.try_emplace(members, sets.size());
      if (added) {
        made.members_.resize(sets.size() * made.rights);
        for (Id r : members) made.members_[place->second * made.rights + r] = true;
      }
      return place->second;
    }

    // The nodes for state k of the HMMs of these right neighbours.
    std::vector<Id> branch(const Id* chains, const std::vector<Id>& members, Index k) {
      std::map<Id, std::vector<Id>> groups;
      for (Id r : members) groups[chains[r * made.states + k]].push_back(r);
      std::vector<Id> found;
      for (const auto& [label, group] : groups) {
        const bool leaf = k + 1 == made.states;
        const auto children = leaf ? std::vector<Id>() : branch(chains, group, k + 1);
        const Id own = leaf ? set(group) : -1;
        const auto [place, added] = nodes.try_emplace({label, own, children}, nodes.size());
        if (added) {
          Sketch rights = 0;
          for (Id r : group) rights |= made.sketch(r);
          const auto [first, last] = made.list(children);
          made.nodes_.push_back({rights, label, first, last, own});
        }
        found.push_back(place->second);
      }
      return found;
    }
  };

  Range list(const std::vector<Id>& nodes) {
    lists_.insert(lists_.end(), nodes.begin(), nodes.end());
    return {lists_.size() - nodes.size(), lists_.size()};
  }

  std::span<const Id> listed(Range range) const {
    return {lists_.data() + range.first, lists_.data() + range.second};
  }

  std::vector<Id> table_, lists_;
  std::vector<Node> nodes_;
  std::vector<Range> roots_;
  std::vector<char> members_;
};

}  // namespace ssvm
