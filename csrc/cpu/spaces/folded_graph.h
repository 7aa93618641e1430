// A Graph in the form that shared_trellis.h searches, where no product is taken twice.
//
// A cell stands for the arcs that have one label and one target. Cells whose arcs have the same
// sources and weights are merged, as are the ways into an HMM state and into the state after it.
// A state that has a cell to itself is that cell. Any other is a junction: the sum of its cells.
#pragma once

#include <bit>
#include <span>

#include "cpu/math/simd.h"
#include "cpu/spaces/network.h"

namespace ssvm {

struct FoldedGraph {
  struct Link {
    std::uint32_t from, to, arc;  // a link into a junction has no arc
    double weight;
  };

  Network net;
  std::vector<std::uint32_t> labels;  // of each cell
  std::vector<std::uint32_t> nodes;   // of each state. The junctions are numbered after the cells.
  std::vector<Link> links;            // in order of `to`
  std::vector<char> entered;          // whether any link leads to each node
  Index size = 0;                     // cells and junctions
  double top_weight = std::numeric_limits<double>::lowest();

  Index cells() const { return labels.size(); }

  // Without `merges`, each link into a cell is a single arc, and so can count its uses.
  template <class T>
  FoldedGraph(const ArcTable& table, const T* weights, bool merges) {
    net.assign(table, 0);
    std::vector<Link> endings;  // from a cell to a state
    std::vector<Network::Edge> edges;
    for (std::uint32_t s = 0; s < net.size(); ++s) {
      edges.assign(net.edges.begin() + net.first_edge[s],
                   net.edges.begin() + net.first_edge[s + 1]);
      std::erase_if(edges, [=](const auto& edge) { return weights[edge.arc] == kForbidden<T>; });
      const auto earlier = [](const auto& a, const auto& b) {
        return std::tie(a.label, a.source, a.arc) < std::tie(b.label, b.source, b.arc);
      };
      if (!std::is_sorted(edges.begin(), edges.end(), earlier))
        std::sort(edges.begin(), edges.end(), earlier);
      for (std::size_t i = 0; i < edges.size(); ++i) {
        const auto& edge = edges[i];
        links.push_back({edge.source, std::uint32_t(cells()), edge.arc, weights[edge.arc]});
        top_weight = std::max(top_weight, links.back().weight);
        if (i + 1 == edges.size() || edges[i + 1].label != edge.label)
          endings.push_back({close_cell(edge.label, merges), s, 0, 0});
      }
    }
    place_states(endings);
  }

 private:
  // The links since the last cell become a new one, unless an earlier one has the same.
  std::uint32_t close_cell(std::uint32_t label, bool merges) {
    const auto own = links.begin() + first_link_.back();
    if (merges) {
      std::uint64_t hash = label;
      for (auto x = own; x != links.end(); ++x)
        hash = (hash * 0x9E3779B97F4A7C15u + x->from) ^ std::bit_cast<std::uint64_t>(x->weight);
      const auto [known, added] = by_hash_.try_emplace(hash, cells());
      const std::uint32_t cell = known->second;
      const auto same = [](const Link& a, const Link& b) {
        return a.from == b.from && a.weight == b.weight;
      };
      if (!added && labels[cell] == label &&
          std::equal(own, links.end(), links.begin() + first_link_[cell],
                     links.begin() + first_link_[cell + 1], same)) {
        links.erase(own, links.end());
        return cell;
      }
    }
    labels.push_back(label);
    first_link_.push_back(links.size());
    return cells() - 1;
  }

  void place_states(const std::vector<Link>& endings) {
    const std::size_t into_cells = links.size();
    std::vector<bool> taken(cells());
    size = cells();
    auto next = endings.begin();
    for (std::uint32_t s = 0; s < net.size(); ++s) {
      const auto end = std::find_if(next, endings.end(), [=](const Link& x) { return x.to != s; });
      if (end - next == 1 && !taken[next->from]) {
        taken[next->from] = true;
        nodes.push_back(next->from);
      } else {
        nodes.push_back(size++);
        for (; next != end; ++next) links.push_back({next->from, nodes.back(), 0, 0});
      }
      next = end;
    }
    require(std::max<Index>(size, links.size()) <= UINT32_MAX, "the graph is too large");
    for (std::size_t i = 0; i < into_cells; ++i) links[i].from = nodes[links[i].from];
    entered.resize(size);
    for (const Link& x : links) entered[x.to] = true;
  }

  std::vector<std::size_t> first_link_{0};  // into each cell
  std::unordered_map<std::uint64_t, std::uint32_t> by_hash_;
};

// A folded graph's links, grouped by one of their ends.
template <class T>
class Fans {
 public:
  struct Link {
    std::uint32_t other;
    T weight;
  };

  Index widest = 1;

  // Groups those that are `chosen` by `to` if `inward`, and else by `from`.
  template <class Chosen, class Weigh>
  Fans(const FoldedGraph& graph, bool inward, Chosen chosen, Weigh weigh) : first_(graph.size + 2) {
    for (const auto& x : graph.links) first_[(inward ? x.to : x.from) + 2] += chosen(x);
    for (Index node = 0; node < graph.size; ++node) {
      widest = std::max<Index>(widest, first_[node + 2]);
      first_[node + 2] += first_[node + 1];
    }
    links_.resize(first_.back());
    for (const auto& x : graph.links) {
      if (chosen(x))
        links_[first_[(inward ? x.to : x.from) + 1]++] = {inward ? x.from : x.to, weigh(x)};
    }
  }

  SSVM_INLINE std::span<const Link> operator[](Index node) const {
    return {links_.data() + first_[node], links_.data() + first_[node + 1]};
  }

 private:
  std::vector<std::uint32_t> first_;
  std::vector<Link> links_;
};

// The links as a forward pass reads them. weigh(link) gives each one's weight.
template <class T>
struct ForwardLinks {
  template <class Weigh>
  ForwardLinks(const FoldedGraph& graph, Weigh weigh)
      : inward(
            graph, true, [&](const auto& x) { return x.to < graph.cells(); }, weigh),
        later(
            graph, true,
            [&](const auto& x) { return x.to < graph.cells() && graph.entered[x.from]; }, weigh),
        joining(graph, false, [&](const auto& x) { return x.to >= graph.cells(); }, weigh) {}

  Fans<T> inward;   // into each cell
  Fans<T> later;    // those that a path can take after its first frame
  Fans<T> joining;  // from each cell into its junctions
};

}  // namespace ssvm
