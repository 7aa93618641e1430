// Chooses the search for a Chain or a SemiMarkov.
#include "cpu/spaces/segments.h"

#include "cpu/spaces/searches.h"

namespace ssvm {

void search_segments(const Call& call) {
  if (call.differentiates()) return differentiate_segments(call);
  const auto left = search_plain_chains(call);
  if (left && left->empty()) return;
  (call.in_float32() ? answer_segments<Vec<float>>
                     : answer_segments<Vec<double>>)(call, left ? &*left : nullptr);
}

}  // namespace ssvm
