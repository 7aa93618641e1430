// The search for a Chain or a SemiMarkov, on dual numbers.
#include "cpu/spaces/searches.h"
#include "cpu/spaces/segments.h"

namespace ssvm {

void differentiate_segments(const Call& call, const Sequences* chosen) {
  const bool once = call.query == Query::kCovariance;
  (once ? answer_segments<Dual<double>> : answer_segments<NestedDual>)(call, chosen);
}

}  // namespace ssvm
