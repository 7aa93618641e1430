// Answers a call on a CTC space, with the search over all labellings or that along a transcript.
#include "cpu/spaces/ctc_alignments.h"
#include "cpu/spaces/ctc_labellings.h"
#include "cpu/spaces/queries.h"
#include "cpu/spaces/searches.h"

namespace ssvm {
namespace {

// The CTC loss, which is a gap between the two searches. The transcript's marginals are taken
// from each frame's softmax in place, so the second search touches T U cells of the gradient.
template <class N>
void measure_ctc_losses(const Call& call) {
  require(call.query == Query::kTotalGap && !call.structure.has("transcript"),
          "reference_transcript serves only the gap from log Z of all labellings");
  const Call confined = call.confined();
  const CtcScores<typename N::Scalar> checked(confined);
  checked.check();
  double* losses = call.results.get<double>("totals", {checked.frames.batch});
  in_parallel(checked.frames.batch, call.threads, [&](auto next) {
    CtcLabellings<N> all(call);
    CtcAlignments<N> own(confined);
    for (Index b; (b = next()) >= 0;) {
      const double total = all.sum_with_marginals(b);
      own.select_uncleared(b);
      const double correct = own.template forward<false>();
      if (std::isfinite(total + correct)) {
        own.backward(-1);
        losses[b] = std::max(total - correct, 0.0);  // anything below 0 is rounding
        weigh_gradients<typename N::Scalar>(call, b);
      } else {
        all.scores().emissions.clear();
        losses[b] = std::isnan(total + correct) ? kUndefined : -kForbidden<double>;
      }
    }
  });
}

template <class N>
void answer_ctc(const Call& call) {
  if constexpr (!kIsDual<N>) {
    if (call.measures_gap() && call.structure.has("reference_transcript"))
      return measure_ctc_losses<N>(call);
  }
  if (call.structure.has("transcript")) return answer_batch<CtcAlignments<N>>(call);
  answer_batch<CtcLabellings<N>>(call);
}

}  // namespace

void search_ctc(const Call& call) {
  if (call.query == Query::kCovariance) return answer_ctc<Dual<double>>(call);
  if (call.query == Query::kSkewness) return answer_ctc<NestedDual>(call);
  call.in_float32() ? answer_ctc<Vec<float>>(call) : answer_ctc<Vec<double>>(call);
}

}  // namespace ssvm
