// The vectorised searches. Compiled once for each instruction set, as the module SSVM_MODULE.
#include "bindings/arrays.h"
#include "bindings/beam.h"
#include "bindings/hmm_graph.h"
#include "cpu/spaces/arcs.h"
#include "cpu/spaces/ctc.h"
#include "cpu/spaces/free_labels.h"
#include "cpu/spaces/queries.h"
#include "cpu/spaces/segments.h"
#include "cpu/spaces/transcript_labels.h"

namespace ssvm {
namespace {

template <template <class> class Labels>
void search_with(const Call& call) {
  if (call.query == Query::kCovariance) {
    answer_batch<SegmentSearch<Dual<double>, Labels>>(call);
  } else if (call.query == Query::kSkewness) {
    answer_batch<SegmentSearch<NestedDual, Labels>>(call);
  } else if (call.scores.at("emissions").dtype == Dtype::kFloat32) {
    answer_batch<SegmentSearch<Vec<float>, Labels>>(call);
  } else {
    answer_batch<SegmentSearch<Vec<double>, Labels>>(call);
  }
}

void search_segments(const Call& call) {
  if (call.structure.has("transcript")) {
    search_with<TranscriptLabels>(call);
  } else {
    search_with<FreeLabels>(call);
  }
}

void search_arcs(const Call& call) {
  if (call.query == Query::kCovariance) {
    answer_batch<ArcSearch<double, 1>>(call);
  } else if (call.query == Query::kSkewness) {
    answer_batch<ArcSearch<double, 2>>(call);
  } else if (call.scores.at("emissions").dtype == Dtype::kFloat32) {
    answer_batch<ArcSearch<float, 0>>(call);
  } else {
    answer_batch<ArcSearch<double, 0>>(call);
  }
}

void search_ctc(const Call& call) {
  if (call.query == Query::kCovariance) {
    answer_ctc<Dual<double>>(call);
  } else if (call.query == Query::kSkewness) {
    answer_ctc<NestedDual>(call);
  } else if (call.scores.at("emissions").dtype == Dtype::kFloat32) {
    answer_ctc<Vec<float>>(call);
  } else {
    answer_ctc<Vec<double>>(call);
  }
}

}  // namespace
}  // namespace ssvm

// One more expansion, so that NB_MODULE pastes the name and not the macro.
#define SSVM_DEFINE_MODULE(name) NB_MODULE(name, module)

SSVM_DEFINE_MODULE(SSVM_MODULE) {
  ssvm::bind_beam_search(module);
  ssvm::bind_mixtures(module);
  ssvm::bind_search(module, "segments", &ssvm::search_segments);
  ssvm::bind_search(module, "arcs", &ssvm::search_arcs);
  ssvm::bind_search(module, "ctc", &ssvm::search_ctc);
  ssvm::bind_hmm_graph(module);
}
