// Chooses the search for a Graph or a Lattice.
#include "cpu/spaces/arcs.h"

#include "cpu/spaces/queries.h"
#include "cpu/spaces/searches.h"

namespace ssvm {

void search_arcs(const Call& call) {
  if (call.query == Query::kCovariance) return answer_batch<ArcSearch<double, 1>>(call);
  if (call.query == Query::kSkewness) return answer_batch<ArcSearch<double, 2>>(call);
  if (call.in_float32()) return answer_batch<ArcSearch<float, 0>>(call);
  answer_batch<ArcSearch<double, 0>>(call);
}

}  // namespace ssvm
