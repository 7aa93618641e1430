// Answers a call about trees or grids on the CPU. The recurrences are in csrc/structures.
#include <span>

#include "cpu/math/parallel.h"
#include "cpu/spaces/any_trees.h"
#include "cpu/spaces/chart_lanes.h"
#include "cpu/spaces/searches.h"
#include "structures/names.h"

namespace ssvm::structures {
namespace {

// Bytes of a chart in lanes, beyond which sequences go one at a time: with under half of the lanes
// in use, and with any number.
constexpr Index kMostWasted = 1 << 25, kMostInLanes = 1 << 29;

template <class Grammar, class N, class T>
void answer_group(const Call& call, const Problem<T>& problem, const Answers& answers,
                  std::span<const Index> members, Extent extent) {
  const ChartLanes<Grammar, N, T> chart(problem, members, extent);
  using X = typename decltype(plain(N()))::Scalar;
  if constexpr (!kIsTangent<N> && std::is_same_v<X, T>) {
    if (call.query == Query::kBest) chart.template inside<true>();
  }
  if constexpr (std::is_same_v<X, double>) {
    if (call.query != Query::kBest) chart.template inside<false>();
    if (!call.gradients.empty()) chart.write_gradients();
  }
  for (int lane = 0; lane < int(members.size()); ++lane) {
    const Index b = members[lane];
    if (!answers.finds) answers.totals[b] = chart.total(lane);
    for (Index place = b * answers.count; answers.finds && place < (b + 1) * answers.count;
         ++place) {
      Random random(answers.seeds ? answers.seeds[place] : 0);
      write_found<Grammar>(problem, answers, b, place, chart.total(lane), [&](Index* codes) {
        chart.trace(lane, answers.seeds ? &random : nullptr, codes);
      });
    }
  }
}

// Sequences of similar sizes share a chart. X is what it is computed in.
template <class Grammar, class X, bool kTangent, class T>
void answer_in_groups(const Call& call, const Problem<T>& problem, const Answers& answers) {
  using Lanes = std::conditional_t<kTangent, Tangent<Vec<X>>, Vec<X>>;
  using Alone = std::conditional_t<kTangent, Tangent<One<X>>, One<X>>;
  constexpr Index kLanes = Vec<X>::kLanes;
  Sequences order = call.sequences();
  std::ranges::stable_sort(order, std::greater<>(), [&](Index b) { return problem.length(b); });
  struct Group {
    std::span<const Index> members;
    Extent extent;
    bool alone;
  };
  std::vector<Group> groups;
  for (Index first = 0; first < problem.batch; first += kLanes) {
    const auto members = std::span(order).subspan(first, std::min(kLanes, problem.batch - first));
    Extent extent = problem.extent(members[0]);
    for (Index b : members) extent.width = std::max(extent.width, problem.extent(b).width);
    const Index bytes = Grammar(problem, extent).size() * sizeof(Lanes);
    if (bytes <= (2 * Index(members.size()) < kLanes ? kMostWasted : kMostInLanes)) {
      groups.push_back({members, extent, false});
    } else {
      for (const Index& b : members) groups.push_back({{&b, 1}, problem.extent(b), true});
    }
  }
  for_each_in_parallel(groups.size(), call.threads, [&](Index i) {
    const auto& [members, extent, alone] = groups[i];
    (alone ? answer_group<Grammar, Alone, T>
           : answer_group<Grammar, Lanes, T>)(call, problem, answers, members, extent);
  });
}

template <class Kind, class T>
void answer_call(const Call& call) {
  const Problem<T> problem(call, Kind::layout(call));
  const Answers answers(call, problem.positions);
  for (Index b = 0; b < problem.batch; ++b) {
    require_range("lengths", problem.length(b), 0, problem.most.length);
    require_range("widths", problem.width(b), 0, problem.most.width);
  }
  if (call.query == Query::kCounts) {
    return for_each_in_parallel(problem.batch, call.threads, [&](Index b) {
      for (int slot = 0; slot < 2; ++slot) problem.slot(slot, b).clear();
      add_counts<Kind>(problem, answers, b);
    });
  }
  const bool moves = call.query == Query::kCovariance && std::is_same_v<T, double>;
  require(moves || answers.finds || call.query == Query::kTotal, "this space has no such query");
  if constexpr (!kHasGrammar<Kind>) {
    answer_any_trees(call, problem, answers, Kind::kSingleRoot);
  } else if (call.query == Query::kBest) {
    answer_in_groups<Kind, T, false>(call, problem, answers);
  } else if (!moves) {
    answer_in_groups<Kind, double, false>(call, problem, answers);
  } else if constexpr (std::is_same_v<T, double>) {
    answer_in_groups<Kind, double, true>(call, problem, answers);
  }
}

}  // namespace
}  // namespace ssvm::structures

void ssvm::search_structures(std::string_view name, const Call& call) {
  using namespace structures;
  if (call.scores.size("emissions", 0) == 0) return;
  with_kind(name, call, [&]<class Kind>(std::type_identity<Kind>) {
    (call.in_float32() ? answer_call<Kind, float> : answer_call<Kind, double>)(call);
  });
}
