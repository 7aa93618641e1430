// Chooses the search for a Graph or a Lattice.
#include "cpu/spaces/arcs.h"

#include "cpu/spaces/queries.h"
#include "cpu/spaces/searches.h"

namespace ssvm {

void search_arcs(const Call& call) {
  if (call.query == Query::kCovariance) return answer_batch<ArcSearch<double, 1>>(call);
  if (call.query == Query::kSkewness) return answer_batch<ArcSearch<double, 2>>(call);
  const auto left = search_shared_graph(call);
  if (left && left->empty()) return;
  (call.in_float32() ? answer_batch<ArcSearch<float, 0>>
                     : answer_batch<ArcSearch<double, 0>>)(call, left ? &*left : nullptr);
}

}  // namespace ssvm
