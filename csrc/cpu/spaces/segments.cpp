// Chooses the search for a Chain or a SemiMarkov.
#include "cpu/spaces/segments.h"

#include "cpu/spaces/searches.h"

namespace ssvm {
namespace {

bool is_plain_chain(const Call& call) {
  auto only = [](const Arrays& arrays, std::initializer_list<std::string_view> names) {
    return std::all_of(arrays.begin(), arrays.end(), [&](const auto& entry) {
      return std::find(names.begin(), names.end(), entry.first) != names.end();
    });
  };
  return only(call.scores, {"emissions", "transitions", "start", "end"}) &&
         only(call.structure, {"lengths", "mask", "reference", "sets"});
}

}  // namespace

void search_all_segments(const Call& call, const Sequences* chosen) {
  if (chosen && chosen->empty()) return;
  (call.in_float32() ? answer_segments<Vec<float>> : answer_segments<Vec<double>>)(call, chosen);
}

void search_segments(const Call& call) {
  const bool plain = is_plain_chain(call);
  if (call.query == Query::kExpectation) {
    require(plain, "only a plain chain takes this query");
    expect_on_plain_chains(call);
  } else if (call.query == Query::kCovariance && plain) {
    if (const Sequences left = expect_on_plain_chains(call); !left.empty())
      differentiate_segments(call, &left);
  } else if (call.differentiates()) {
    differentiate_segments(call, nullptr);
  } else if (plain && call.query != Query::kSample && call.query != Query::kCounts &&
             call.result_shape().volume(1) == 1) {
    search_plain_chains(call);
  } else {
    search_all_segments(call, nullptr);
  }
}

}  // namespace ssvm
